"""Markets for indivisible goods among buyers whose wealth matters (Caplin and Leahy 2009)."""

from rbsm_opt.assignment.chains import Structure, count_structures
from rbsm_opt.assignment.market import AssignmentMarket
from rbsm_opt.assignment.result import AssignmentResult
from rbsm_opt.assignment.verdict import Verdict

__all__ = ["AssignmentMarket", "AssignmentResult", "Structure", "Verdict", "count_structures"]
