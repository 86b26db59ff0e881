"""The objective and the constraints that stand on the planner's model, whoever put them there."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.visitor import identify_variables

from rbsm_opt.errors import InputError
from rbsm_opt.words import amount

TOLERANCE = 1e-6  # of a demand's size: how far the proved equilibrium may miss it


@dataclass(frozen=True, eq=False)
class Demand:
    """One row of a constraint: lower <= body <= upper."""

    name: str
    where: str  # the row's labels
    body: Any
    lower: float
    upper: float
    size: float

    @property
    def value(self) -> float:
        return value_of(self.body)

    @property
    def miss(self) -> float:
        """How far the model's present values are from meeting it."""
        value = self.value
        return max(self.lower - value, value - self.upper, 0.0) if np.isfinite(value) else np.inf

    @property
    def is_met(self) -> bool:
        return self.miss <= TOLERANCE * self.size

    def __str__(self) -> str:
        """The bound that is nearer to being broken."""
        too_low = self.lower - self.value > self.value - self.upper
        wanted = "exactly" if self.lower == self.upper else "at least" if too_low else "at most"
        return f"'{self.name}' asks for {wanted} {amount(self.lower if too_low else self.upper)}"


class Demands:
    def __init__(self, model: Any) -> None:
        def outside_market(kind: Any) -> list[Any]:
            found = model.component_data_objects(kind, active=True)
            return [one for one in found if one.parent_block() is not model.market]

        objectives, constraints = outside_market(pyo.Objective), outside_market(pyo.Constraint)
        if len(objectives) != 1:
            raise InputError(
                "The model has several objectives. Deactivate all but one, or add them up."
                if objectives
                else 'There is no objective. Add one, such as maximize = "welfare".'
            )
        if any(variable.fixed for variable in model.scaled_decision.values()):
            raise InputError("'scaled_decision' is in the solver's own units. Constrain `decision` instead.")
        self.objective, self.components = objectives[0], [*objectives, *constraints]
        self.sign = 1.0 if self.objective.sense == pyo.maximize else -1.0
        self.variables = ComponentSet()
        for component in self.components:
            for variable in identify_variables(component.expr):
                if variable.parent_block() is model.market or variable.model() is not model:
                    raise InputError(
                        f"'{component.name}' uses '{variable.name}', which is not the planner's. Write it on "
                        "this model's named quantities, decisions and outcomes."
                    )
                if variable.value is None:
                    variable.set_value(float(np.clip(0.0, *_bounds(variable))), skip_validation=True)
                self.variables.add(variable)
        self.size = size_of(self.objective.expr)
        self.origin = float(np.nan_to_num(value_of(self.objective.expr)))
        self.rows = [_demand(model, constraint) for constraint in constraints]


def value_of(expression: Any) -> float:
    try:
        return float(expression() if callable(expression) else expression)
    except (ArithmeticError, ValueError, TypeError):
        return np.nan


def _bounds(component: Any) -> tuple[float, float]:
    return -np.inf if component.lb is None else component.lb, np.inf if component.ub is None else component.ub


def _demand(model: Any, constraint: Any) -> Demand:
    index = constraint.index()
    labels = [] if index is None else list(index) if isinstance(index, tuple) else [index]
    component = constraint.parent_component()
    name = labels.pop(0) if component is model.component("rule") else component.name
    return Demand(
        name, ", ".join(map(str, labels)), constraint.body, *_bounds(constraint), size_of(constraint.body)
    )


def size_of(expression: Any) -> float:
    """How far it moves when each scaled variable moves by 1: here, or nearby in case it is flat here."""
    variables, size = list(identify_variables(expression, include_fixed=False)), 0.0
    values = [variable.value for variable in variables]
    for shift in 0.1, 0.0:
        for variable, value in zip(variables, values, strict=True):
            variable.set_value(value + shift, skip_validation=True)
        with suppress(ArithmeticError, ValueError, TypeError, DifferentiationException):
            slopes = reverse_ad(expression) if variables else {}
            found = float(sum(abs(slopes[variable]) for variable in variables))
            size = found if size == 0 or size / 100 < found < 100 * size else size
    return size if 0 < size < np.inf else 1.0
