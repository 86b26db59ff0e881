"""Outcomes as variables of the planner's Pyomo model. A formulation ties each to the market."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy import sparse

from rbsm_opt.land.inputs.data import Array, Positions
from rbsm_opt.policy.outcomes import Outcome
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.vectors import Vector, numbers, picking, total


@dataclass(frozen=True)
class Gauge:
    """A variable that equals one group's value of one part of an outcome, over `size`."""

    outcome: Outcome
    part: int
    group: int
    size: float


class Gauges:
    """Variables are made on first use, with the values of the market last shown."""

    def __init__(self, model: Any, quantities: Quantities) -> None:
        model.gauge = self._variables = pyo.VarList()
        self._gauges = ComponentMap()
        self._expressions: dict[tuple[Outcome, int], Any] = {}
        self.show(quantities)

    def show(self, quantities: Quantities) -> None:
        """Give every variable its value in this market."""
        self._shown = quantities
        self._parts: dict[Outcome, list[Array]] = {}
        for variable, gauge in self._gauges.items():
            self._read(variable, gauge)

    def expression(self, outcome: Outcome, group: int = 0) -> Any:
        """One group's outcome, in the user's units."""
        if (outcome, group) not in self._expressions:
            _, *bottom = self._values(outcome)
            size = float(outcome.sizes[group])
            weight = float(max(bottom[0][group], 1e-3 * bottom[0].mean()) or 1.0) if bottom else 1.0
            value = size * self._variable(Gauge(outcome, 0, group, size * weight))
            if bottom:
                value = value / self._variable(Gauge(outcome, 1, group, weight))
            self._expressions[outcome, group] = value
        return self._expressions[outcome, group]

    def among(self, variables: Iterable[Any]) -> "Panel":
        return Panel([(v, self._gauges[v]) for v in variables if v in self._gauges])

    def _values(self, outcome: Outcome) -> list[Array]:
        if outcome not in self._parts:
            self._parts[outcome] = [numbers(part) for part in outcome.parts(self._shown)]
        return self._parts[outcome]

    def _variable(self, gauge: Gauge) -> Any:
        variable = self._variables.add()
        variable.setlb(0 if gauge.part else None)  # a denominator
        self._gauges[variable] = gauge
        self._read(variable, gauge)
        return variable

    def _read(self, variable: Any, gauge: Gauge) -> None:
        value = float(self._values(gauge.outcome)[gauge.part][gauge.group]) / gauge.size
        variable.set_value(max(value, 0.0) if gauge.part else value)


class Panel:
    """The gauges that a problem uses, in batches of one outcome and part."""

    def __init__(self, gauges: list[tuple[Any, Gauge]]) -> None:
        batches: dict[tuple[Outcome, int], list[tuple[Any, Gauge]]] = {}
        for variable, gauge in gauges:
            batches.setdefault((gauge.outcome, gauge.part), []).append((variable, gauge))
        ordered = [pair for batch in batches.values() for pair in batch]
        self.variables = [variable for variable, _ in ordered]
        self.zones: Positions = np.array([gauge.outcome.zones[gauge.group] for _, gauge in ordered], np.intp)
        self.outcomes = list(dict.fromkeys(outcome for outcome, _ in batches))
        self._pickers = {key: _picker([gauge for _, gauge in batch]) for key, batch in batches.items()}

    def readings(self, quantities: Quantities) -> list[Vector]:
        """What `variables` must equal, batch by batch."""
        parts = {outcome: outcome.parts(quantities) for outcome in self.outcomes}
        return [total(picker, parts[outcome][part]) for (outcome, part), picker in self._pickers.items()]


def _picker(gauges: list[Gauge]) -> sparse.csr_array:
    picker = picking(np.array([gauge.group for gauge in gauges]), len(gauges[0].outcome.labels))
    picker.data /= [gauge.size for gauge in gauges]
    return picker
