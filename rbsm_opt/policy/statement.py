"""An objective and constraints as the user wrote them, to be evaluated under any policy in any market.

The user's own variables, such as a t with t >= x and t >= -x, are no part of a policy. So with the decisions
and the market's outcomes given, they take the values that are best for the objective.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables, replace_expressions

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.policy.criteria import TOLERANCE, ConstraintRow, Criteria
from rbsm_opt.policy.variables import OutcomeVariables, PartsOf
from rbsm_opt.solvers.expressions import value_of
from rbsm_opt.solvers.ipopt import solve_nlp


class Statement:
    """A copy, so later edits of the planner's model do not reach a result.

    It has the objective, and every constraint but the policy's own `rules`. `decided` are the variables of
    the decisions and the projects, each in units of its `scale`.
    """

    def __init__(
        self,
        criteria: Criteria,
        rules: Sequence[str],
        decided: list[Any],
        scale: Array,
        outcome_variables: OutcomeVariables,
    ) -> None:
        self.rules, self._scale = rules, scale
        places = [n for n, row in enumerate(criteria.rows) if row.name not in rules]
        written = [criteria.objective.expr, *(criteria.rows[n].body for n in places)]
        used = ComponentSet(v for one in written for v in identify_variables(one))
        self._outcomes = outcome_variables.among(used)
        given = ComponentSet([*decided, *self._outcomes.variables])
        own = [v for v in used if v not in given and not v.fixed]
        self._model = model = pyo.ConcreteModel()
        model.given, model.own = pyo.Var(range(len(given))), pyo.Var(range(len(own)))
        for variable, copy in zip(own, model.own.values(), strict=True):
            copy.bounds = variable.bounds
        nudges = np.random.default_rng(0).uniform(0, 0.01, len(own))  # IPOPT would stay on a saddle
        self._start = dict(enumerate((nudges + [variable.value for variable in own]).tolist()))
        parameters = (p for one in written for p in identify_mutable_parameters(one))
        copies = {id(leaf): leaf.value for leaf in (*used, *parameters)}
        copies.update(zip(map(id, [*given, *own]), model.component_data_objects(pyo.Var), strict=True))
        objective, *bodies = (replace_expressions(one, copies) for one in written)
        model.objective = pyo.Objective(expr=objective, sense=criteria.objective.sense)
        self.rows = [replace(criteria.rows[n], body=one) for n, one in zip(places, bodies, strict=True)]
        model.given.fix(0.0)
        self.has_own = np.array([not pyo.is_fixed(one) for one in bodies], bool)
        self.with_own = np.array(places, np.intp)[self.has_own]  # their places among all the constraints
        model.give, model.tied = pyo.Param(initialize=0.0, mutable=True), pyo.ConstraintList()
        for row in compress(self.rows, self.has_own):
            model.tied.add((row.lower - model.give * row.size, row.body, row.upper + model.give * row.size))

    def at(self, values: Array, parts_of: PartsOf) -> tuple[float, Array]:
        """The objective, NaN if it has no value, and the constraints, infinite if they cannot hold."""
        model, given = self._model, np.append(values / self._scale, self._outcomes.picked(parts_of))
        model.given.set_values(dict(enumerate(given.tolist())))
        if self._start and not any(map(self._solve, (0.0, TOLERANCE / 2))):
            model.own.set_values(dict.fromkeys(self._start, np.nan), skip_validation=True)
        return value_of(model.objective.expr), np.array(list(map(_value, self.rows)))

    def _solve(self, give: float) -> bool:
        self._model.give = give
        self._model.own.set_values(self._start, skip_validation=True)
        with suppress(InputError):  # an outcome has no value here
            return solve_nlp(self._model).converged
        return False


def _value(row: ConstraintRow) -> float:
    """NaN for a mean over nobody, of which nothing can be asked."""
    is_empty = not any(variable.value for variable in identify_variables(row.body))
    return row.value if is_empty or np.isfinite(row.value) else np.inf
