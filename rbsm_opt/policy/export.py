"""The planner's problem as one nonlinear program, for any solver."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr.visitor import identify_variables

from rbsm_opt.policy.criteria import Criteria
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.search import state_market, tie_break
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.policy.variables import OutcomeVariables
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.external import self_contained

HELD = (
    "This export holds fixed which limits bind, as they do at the optimum. "
    "A cold export leaves that to the solver."
)


def state_program(
    model: Any,
    outcomes: OutcomeVariables,
    criteria: Criteria,
    baseline: Quantities,
    start: StartingPolicy,
    cold: bool,
) -> None:
    """Tie every quantity to the market in full algebra, and give the objective the search's tie-break."""
    outcomes.show(start.quantities)
    used = ComponentSet(criteria.variables)
    for part in model.component_map(pyo.Expression).values():
        for _, member in part.defined() if isinstance(part, Quantity) else part.items():
            used.update(identify_variables(member))
    conditions = state_market(model, "clearing", start, outcomes.among(used))
    market, prices = model.market, conditions.by_limit(start.state.point)
    market.complementarity = pyo.ConstraintList()
    for key, slack in market.headroom.items():
        if cold:
            market.complementarity.add(market.gamma[key] * slack <= 0)
        else:
            (slack if prices[key] > slack.value else market.gamma[key]).fix(0.0)
    weights, signs = tie_break(start.space, baseline)
    weights = weights * criteria.sign * criteria.size / np.sum(baseline.economy.layout.active)
    terms = zip(weights.tolist(), signs.tolist(), model.scaled_decision.values(), strict=True)
    criteria.objective.expr -= sum(w * (x**2 / 2 + sign * x) for w, sign, x in terms)


def exported(model: Any, cold: bool) -> Any:
    description = [
        "A planner's problem, subject to a land market's equilibrium in the formulation clearing.",
        "The variables start " + ("at the mildest policy." if cold else "at the proved local optimum."),
        "decision, units, new_units, located, rent and benefit are in the model's own units.",
        "The objective has a tiny term that prefers the smallest of equally good policies.",
    ]
    return self_contained(model, description, "" if cold or not len(model.market.headroom) else HELD)
