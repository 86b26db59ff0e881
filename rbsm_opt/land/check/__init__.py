"""The conditions of equilibrium once more, from the input as read and the answer alone.

Nothing here comes from the solvers' side, and nothing there calls these equations, so that an error on
either side shows as a residual. Each residual is relative: a share of a count, or money times mu or lambda.
"""

from rbsm_opt.land.check.answer import Answer as Answer
from rbsm_opt.land.check.conditions import residuals as residuals
from rbsm_opt.land.check.conditions import supply_residuals as supply_residuals

TOLERANCE = 1e-8


def failures(errors: dict[str, float]) -> dict[str, float]:
    """The residuals that are too large. NaN is a failure."""
    return {name: value for name, value in errors.items() if not value <= TOLERANCE}
