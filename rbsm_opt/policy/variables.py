"""Outcomes as variables of the planner's Pyomo model. A formulation ties each to the market."""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_variables

from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array
from rbsm_opt.policy.outcomes import Outcome
from rbsm_opt.policy.selection import picking
from rbsm_opt.solvers.expressions import value_of

PartsOf = Callable[[Outcome], Sequence[Array]]  # in any market, wherever the outcome was read


class Reading(NamedTuple):
    """What a variable equals: one group's value of one part of an outcome, over `size`."""

    outcome: Outcome
    part: int
    group: int
    size: float


class Readings:
    """The values of several variables, as one vector."""

    def __init__(self, meanings: list[Reading]) -> None:
        self.meanings, self.outcomes = meanings, list(dict.fromkeys(one.outcome for one in meanings))
        self._parts = list(dict.fromkeys((one.outcome, one.part) for one in meanings))
        ends = np.cumsum([0, *(len(outcome.labels) for outcome, _ in self._parts)])
        firsts = dict(zip(self._parts, ends, strict=False))
        self._picker = picking([firsts[one.outcome, one.part] + one.group for one in meanings], ends[-1])
        self._picker.data /= [one.size for one in meanings]

    def __call__(self, parts_of: PartsOf) -> Array:
        parts = {outcome: parts_of(outcome) for outcome in self.outcomes}
        return product(self._picker, anp.concatenate([np.zeros(0), *(parts[o][n] for o, n in self._parts)]))


class OutcomeVariables:
    """Variables are made on first use, with the values of the market last shown."""

    def __init__(self, model: Any, parts_of: PartsOf) -> None:
        model.gauge = self._variables = pyo.VarList()
        self._meanings, self._expressions = ComponentMap(), dict[tuple[Outcome, int], Any]()
        self.show(parts_of)

    def show(self, parts_of: PartsOf) -> None:
        """Give every variable its value in this market."""
        self._parts_of, self._parts = parts_of, dict[Outcome, Sequence[Array]]()
        assign(self._meanings, Readings(list(self._meanings.values()))(parts_of))

    def expression(self, outcome: Outcome, group: int = 0) -> Any:
        """One group's outcome, in the user's units."""
        if gaps := outcome.gaps:
            return sum(abs(self.expression(gaps, n)) for n in range(len(gaps.labels)))
        if outcome not in self._parts:
            self._parts[outcome] = self._parts_of(outcome)
        if (outcome, group) not in self._expressions:
            size, (_, *bottom) = float(outcome.sizes[group]), self._parts[outcome]
            weight = float(max(bottom[0][group], 1e-3 * bottom[0].mean()) or 1.0) if bottom else 1.0
            top = size * self._variable(Reading(outcome, 0, group, size * weight))
            value = top / self._variable(Reading(outcome, 1, group, weight)) if bottom else top
            self._expressions[outcome, group] = value
        return self._expressions[outcome, group]

    def among(self, expressions: Iterable[Any]) -> tuple[ComponentMap, Readings]:
        """The variables in these expressions that stand for outcomes, with their places in the readings."""
        found = ComponentSet(v for one in expressions for v in identify_variables(one) if v in self._meanings)
        return ComponentMap(zip(found, count())), Readings([self._meanings[variable] for variable in found])

    def _variable(self, meaning: Reading) -> Any:
        variable = self._variables.add()
        variable.value = float(self._parts[meaning.outcome][meaning.part][meaning.group]) / meaning.size
        variable.setlb(0 if meaning.part else None)  # a denominator
        self._meanings[variable] = meaning
        return variable


def assign(variables: Iterable[Any], values: Array) -> None:
    """Whatever their bounds, which a solver's answer may miss by rounding."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def values_of(variables: Iterable[Any]) -> Array:
    return np.fromiter(map(value_of, variables), float)
