"""Outcomes as variables of the planner's Pyomo model. A formulation ties each to the market."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy import sparse

from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array
from rbsm_opt.policy.outcomes import Outcome
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.selection import picking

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

    def __init__(self, model: Any, quantities: Quantities) -> None:
        model.gauge = self._variables = pyo.VarList()
        self._meanings = ComponentMap()
        self._expressions: dict[tuple[Outcome, int], Any] = {}
        self.show(quantities)

    def show(self, quantities: Quantities, parts_of: PartsOf | None = None) -> None:
        """Give every variable its value in this market."""
        self._shown, self._parts_of = quantities, parts_of
        self._parts: dict[Outcome, Sequence[Array]] = {}
        for variable, meaning in self._meanings.items():
            self._read(variable, meaning)

    def expression(self, outcome: Outcome, group: int = 0) -> Any:
        """One group's outcome, in the user's units."""
        if (outcome, group) not in self._expressions:
            _, *bottom = self._values(outcome)
            size = float(outcome.sizes[group])
            weight = float(max(bottom[0][group], 1e-3 * bottom[0].mean()) or 1.0) if bottom else 1.0
            value = size * self._variable(OutcomePart(outcome, 0, group, size * weight))
            if bottom:
                value = value / self._variable(OutcomePart(outcome, 1, group, weight))
            self._expressions[outcome, group] = value
        return self._expressions[outcome, group]

    def among(self, variables: Iterable[Any]) -> "OutcomeRows":
        return OutcomeRows([(v, self._meanings[v]) for v in variables if v in self._meanings])

    def _values(self, outcome: Outcome) -> Sequence[Array]:
        if outcome not in self._parts:
            self._parts[outcome] = self._parts_of(outcome) if self._parts_of else outcome.parts(self._shown)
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


class OutcomeRows:
    """The outcomes' variables that a problem uses, in batches of one outcome and part."""

    def __init__(self, meanings: list[tuple[Any, OutcomePart]]) -> None:
        batches: dict[tuple[Outcome, int], list[tuple[Any, OutcomePart]]] = {}
        for variable, meaning in meanings:
            batches.setdefault((meaning.outcome, meaning.part), []).append((variable, meaning))
        ordered = [pair for batch in batches.values() for pair in batch]
        self.variables = [variable for variable, _ in ordered]
        self.zones = np.array([meaning.outcome.zones[meaning.group] for _, meaning in ordered], np.intp)
        self.outcomes = list(dict.fromkeys(outcome for outcome, _ in batches))
        self._pickers = {key: _picker([meaning for _, meaning in batch]) for key, batch in batches.items()}

    def readings(self, quantities: Quantities) -> Array:
        """What `variables` must equal."""
        return self.picked(lambda outcome: outcome.parts(quantities))

    def picked(self, parts_of: PartsOf) -> Array:
        parts = {outcome: parts_of(outcome) for outcome in self.outcomes}
        batches = [product(picker, parts[one][part]) for (one, part), picker in self._pickers.items()]
        return anp.concatenate([np.zeros(0), *batches])


def _picker(meanings: list[OutcomePart]) -> sparse.csr_array:
    picker = picking(np.array([meaning.group for meaning in meanings]), len(meanings[0].outcome.labels))
    picker.data /= [meaning.size for meaning in meanings]
    return picker


def assign(variables: Iterable[Any], values: Array) -> None:
    """Whatever their bounds, which a solver's answer may miss by rounding."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
