"""Utility h_k + g(income - rent) of eq. 4.7, in the families of eqs. 5.6 and 6.1.

`QualityTerm.shape` and `Consumption.utility` take numbers, arrays and Pyomo expressions alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.rental.parameters import UNBOUNDED, Array, Parameter, Values
from rbsm_opt.rental.settings import CURVE, Attribute, Utility

SEARCH_RANGE = 100.0  # a free shift is sought up to this many times the size of what it shifts


@dataclass(frozen=True)
class QualityTerm:
    """One part of quality: coefficient (offset + sign x)^exponent. The texts are parameters' names."""

    attribute: str
    column: Array  # x by category; for the effect of a label, the share of dwellings that have it
    coefficient: str
    offset: str | None = None
    exponent: str | None = None
    sign: float = 1.0
    label: str | None = None

    def shape(self, values: Values, x: Any) -> Any:
        """The term without its coefficient."""
        if self.offset is None or self.exponent is None:
            return x
        return (values[self.offset] + self.sign * x) ** values[self.exponent]

    def quality(self, values: Values) -> Array:
        return np.asarray(values[self.coefficient] * self.shape(values, self.column))


Terms = tuple[list[QualityTerm], list[Parameter]]


@dataclass(frozen=True)
class Consumption:
    """g, the utility of what is left after rent. Its argument `spare` is that sum plus the shift."""

    form: str

    def shift(self, values: Values) -> Any:
        return values["utility.shift"] if self.form == "power" else 0.0

    def utility(self, values: Values, spare: Any, log: Callable[[Any], Any] = np.log) -> Any:
        if self.form == "power":
            return values["utility.scale"] * spare ** values["utility.exponent"]
        return log(spare) if self.form == "log" else spare

    def premium(self, values: Values, spare: Any, gain: Any) -> Array:
        """The most that a household would pay for a gain in quality; NaN if it would give all that it has.

            g(spare - premium) + gain = g(spare)

        It is computed as a share of `spare`, so that a large income costs no precision.
        """
        if self.form == "linear":
            return np.asarray(gain + 0.0 * spare)
        if self.form == "power":
            gain = -np.log1p(-gain / self.utility(values, spare)) / values["utility.exponent"]
        return np.asarray(-spare * np.expm1(-gain))

    def subsistence(self, values: Values) -> Any:
        """The least that a household must keep."""
        return np.maximum(0.0, -self.shift(values))

    def of_money(self, values: Values, money: Any) -> Array:
        """g itself; -inf where a household cannot live on this money."""
        with np.errstate(all="ignore"):
            utility = self.utility(values, np.asarray(money + self.shift(values), float))
        return np.where(money >= self.subsistence(values), utility, -np.inf)


def read_consumption(section: Utility, rent: float) -> tuple[Consumption, list[Parameter]]:
    """`rent` is a typical rent, which sets the range of the search for a shift."""
    if section.form != "power":
        for key in sorted(section.model_fields_set - {"form"}):
            raise section.error(key, f"the form '{section.form}' has no {key}. Remove it.")
        return Consumption(section.form), []
    return Consumption(section.form), [
        section.scale.parameter(guess=1.0, size=1.0, search=(1e-6, 1e6)),
        section.exponent.parameter(guess=0.5, size=0.25, search=(0.01, 1.0)),
        section.shift.parameter(size=rent, search=(-SEARCH_RANGE * rent, SEARCH_RANGE * rent)),
    ]


def read_number_term(section: Attribute, name: str, column: Array, extent: Array) -> Terms:
    """A curve must be defined at every value in `extent`."""
    coefficient = section.coefficient.parameter()
    if not any(key in section for key in CURVE):
        return [QualityTerm(name, column, coefficient.name)], [coefficient]
    key, sign = ("limit", -1.0) if "limit" in section else ("shift", 1.0)
    least, span = float((-sign * extent).max()), float(np.ptp(extent)) or 1.0
    search = (least + 1e-3 * span, least + SEARCH_RANGE * span)
    offset = (section.limit or section.shift).parameter(guess=least + span, size=span, search=search)
    exponent = section.exponent.parameter(guess=1.0, size=0.5, search=(0.01, 5.0))

    lowest = offset.bounds[0] if offset.bounds else offset.value or 0.0
    zero_will_do = offset.bounds is None and exponent.bounds is None and (exponent.value or 0.0) > 0
    if lowest < least or (lowest == least and not zero_will_do):
        base = f"limit - {name}" if key == "limit" else f"{name} + shift"
        cause = f"{base} is raised to a power, but can be {lowest - least:g}"
        raise section.error(key, f"{cause}. Give '{name}' a {key} above {least + 0.0:g}.")
    term = QualityTerm(name, column, coefficient.name, offset.name, exponent.name, sign)
    return [term], [coefficient, offset, exponent]


def read_label_terms(section: Attribute, name: str, shares: pd.DataFrame, counts: Array) -> Terms:
    """One effect for each label. Unless some effect is fixed, the commonest label not named has 0."""
    labels = shares.columns[np.argsort(-np.round(counts @ shares.to_numpy(), 6), kind="stable")]
    found = {label: Parameter(("attributes", name, "effects", label), None, UNBOUNDED) for label in labels}
    for label, effect in section.effects.items():
        if label not in labels:
            raise effect.error(None, f"no category has the {name} '{label}'. {suggestion(label, labels)}")
        found[label] = effect.parameter()
    if all(parameter.bounds for parameter in found.values()):
        for label in [label for label in labels if label not in section.effects][:1]:
            found[label] = Parameter(found[label].path, 0.0)
    terms = [QualityTerm(name, shares[label].to_numpy(), found[label].name, label=label) for label in labels]
    return terms, list(found.values())
