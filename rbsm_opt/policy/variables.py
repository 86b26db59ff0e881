"""Outcomes as variables of the planner's Pyomo model. A formulation ties each to the market."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import autograd.numpy as anp
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy import sparse

from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.policy.outcomes import Outcome
from rbsm_opt.policy.selection import picking
from rbsm_opt.solvers.expressions import value_of

PartsOf = Callable[[Outcome], Sequence[Array]]  # in any market, wherever the outcome was read


@dataclass(frozen=True)
class OutcomePart:
    """A variable that equals one group's value of one part of an outcome, over `size`."""

    outcome: Outcome
    part: int
    group: int
    size: float


class OutcomeVariables:
    """Variables are made on first use, with the values of the market last shown."""

    def __init__(self, model: Any, parts_of: PartsOf) -> None:
        model.gauge = self._variables = pyo.VarList()
        self._meanings = ComponentMap()
        self._expressions: dict[tuple[Outcome, int], Any] = {}
        self.show(parts_of)

    def show(self, parts_of: PartsOf) -> None:
        """Give every variable its value in this market."""
        self._parts_of = parts_of
        self._parts: dict[Outcome, Sequence[Array]] = {}
        for variable, meaning in self._meanings.items():
            self._read(variable, meaning)

    def expression(self, outcome: Outcome, group: int = 0) -> Any:
        """One group's outcome, in the user's units."""
        if gaps := outcome.gaps:
            return sum(abs(self.expression(gaps, n)) for n in range(len(gaps.labels)))
        if (outcome, group) not in self._expressions:
            _, *bottom = self._values(outcome)
            size = float(outcome.sizes[group])
            weight = float(max(bottom[0][group], 1e-3 * bottom[0].mean()) or 1.0) if bottom else 1.0
            value = size * self._variable(OutcomePart(outcome, 0, group, size * weight))
            if bottom:
                value = value / self._variable(OutcomePart(outcome, 1, group, weight))
            self._expressions[outcome, group] = value
        return self._expressions[outcome, group]

    def among(self, variables: Iterable[Any]) -> tuple[list[Any], "Readings"]:
        """Those that stand for outcomes, in the order in which their readings give them."""
        batches: dict[tuple[Outcome, int], list[Any]] = {}
        for variable in (variable for variable in variables if variable in self._meanings):
            meaning = self._meanings[variable]
            batches.setdefault((meaning.outcome, meaning.part), []).append(variable)
        meanings = [[self._meanings[variable] for variable in batch] for batch in batches.values()]
        return list(chain(*batches.values())), Readings(meanings)

    def _values(self, outcome: Outcome) -> Sequence[Array]:
        if outcome not in self._parts:
            self._parts[outcome] = self._parts_of(outcome)
        return self._parts[outcome]

    def _variable(self, meaning: OutcomePart) -> Any:
        variable = self._variables.add()
        variable.setlb(0 if meaning.part else None)  # a denominator
        self._meanings[variable] = meaning
        self._read(variable, meaning)
        return variable

    def _read(self, variable: Any, meaning: OutcomePart) -> None:
        value = float(self._values(meaning.outcome)[meaning.part][meaning.group]) / meaning.size
        variable.set_value(max(value, 0.0) if meaning.part else value)


class Readings:
    """What some of the outcomes' variables must equal, in batches of one outcome and part."""

    def __init__(self, batches: list[list[OutcomePart]]) -> None:
        self.meanings = list(chain(*batches))
        self.outcomes = list(dict.fromkeys(meaning.outcome for meaning in self.meanings))
        self._pickers = {(batch[0].outcome, batch[0].part): _picker(batch) for batch in batches}

    def __call__(self, parts_of: PartsOf) -> Array:
        parts = {outcome: parts_of(outcome) for outcome in self.outcomes}
        batches = [product(picker, parts[one][part]) for (one, part), picker in self._pickers.items()]
        return anp.concatenate([np.zeros(0), *batches])

    def zones(self, zones_of: Callable[[Outcome], Positions]) -> Positions:
        zones = {outcome: zones_of(outcome) for outcome in self.outcomes}
        return np.array([zones[meaning.outcome][meaning.group] for meaning in self.meanings], np.intp)


def _picker(meanings: list[OutcomePart]) -> sparse.csr_array:
    picker = picking(np.array([meaning.group for meaning in meanings]), len(meanings[0].outcome.labels))
    picker.data /= [meaning.size for meaning in meanings]
    return picker


def assign(variables: Iterable[Any], values: Array) -> None:
    """Whatever their bounds, which a solver's answer may miss by rounding."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def values_of(variables: Array) -> Array:
    return np.vectorize(value_of, otypes=[float])(variables)
