"""The conditions of an extreme equilibrium, from the input as read and the answer alone.

The solvers work with bids, which invert the utility of money. Nothing here inverts it: every condition is
a question of which of two offers a buyer prefers. No solver calls this code, and it calls none of theirs.
"""

from rbsm_opt.assignment.certificate.conditions import Certificate as Certificate
from rbsm_opt.assignment.certificate.conditions import certify as certify
from rbsm_opt.assignment.certificate.preferences import TOLERANCE as TOLERANCE
