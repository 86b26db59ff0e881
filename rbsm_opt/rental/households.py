"""What households want, and what they can pay.

A household with income I that rents in category k at the rent p has the utility (eqs. 4.7, 5.6 and 6.1)

    h_k + g(I - p)        h_k = sum over attributes of  coefficient (x_k + shift)^exponent

Incomes are evenly spaced quantiles of a distribution, never random draws. The parameters' `values` may be
numbers or columns of trial values. `QualityTerm.shape` and `Consumption.utility` take Pyomo expressions too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp

from rbsm_opt.rental.schema import CURVE, UNBOUNDED, Array, Attribute, Income, Parameter, Utility, Values
from rbsm_opt.tables.schema import DeclaredTable
from rbsm_opt.words import listing

SEARCH_RANGE = 100.0  # a free shift or sum of money is sought up to this many times its typical size
_INCOME_KEYS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "sd", "low", "high"),
    "lognormal": ("median", "sigma", "low", "high"),
    "table": (),
}
_INCOME_GUESSES = {"low": 2.0, "high": 10.0, "mean": 4.0, "median": 4.0, "sd": 2.0}  # in typical rents


@dataclass(frozen=True)
class QualityTerm:
    """One part of quality: coefficient (offset + sign x)^exponent. The texts are parameters' names."""

    attribute: str
    column: Array  # x by category; for the effect of a label, the share of dwellings that have it
    coefficient: str
    offset: str = ""
    exponent: str = ""
    sign: float = 1.0
    label: str = ""

    def base(self, values: Values, x: Any) -> Any:
        """What a curve raises to its power."""
        return values[self.offset] + self.sign * x

    def shape(self, values: Values, x: Any) -> Any:
        """The term without its coefficient."""
        return self.base(values, x) ** values[self.exponent] if self.exponent else x


Terms = tuple[list[QualityTerm], list[Parameter]]


def read_quantity(section: Attribute, name: str, column: Array, extent: Array) -> Terms:
    """A slope or a curve, which must be defined at every value in `extent`."""
    coefficient = section.coefficient.parameter()
    if not any(key in section for key in CURVE):
        return [QualityTerm(name, column, coefficient.name)], [coefficient]
    key, sign = ("limit", -1.0) if "limit" in section else ("shift", 1.0)
    least, span = float((-sign * extent).max()), float(np.ptp(extent)) or 1.0
    search = (least + 1e-3 * span, least + SEARCH_RANGE * span)
    offset = (section.limit or section.shift).parameter(guess=least + span, size=span, search=search)
    exponent = section.exponent.parameter(guess=1.0, size=0.5, search=(0.01, 5.0))

    lowest = offset.bounds[0] if offset.bounds else offset.value or 0.0
    # A power of 0 has no derivative, so it will do only where nothing in it is estimated.
    zero_will_do = offset.bounds is None and exponent.bounds is None and (exponent.value or 0.0) > 0
    if lowest < least or (lowest == least and not zero_will_do):
        base = f"limit - {name}" if key == "limit" else f"{name} + shift"
        cause = f"{base} is raised to a power, but can be {lowest - least:g}"
        raise section.error(key, f"{cause}. Give '{name}' a {key} above {least + 0.0:g}.")
    term = QualityTerm(name, column, coefficient.name, offset.name, exponent.name, sign)
    return [term], [coefficient, offset, exponent]


def read_effects(section: Attribute, name: str, shares: pd.DataFrame) -> Terms:
    """One for each label. Only differences count, so unless one is fixed, the commonest not named has 0."""
    labels = shares.columns
    found = {label: Parameter(("attributes", name, "effects", label), None, UNBOUNDED) for label in labels}
    found |= {label: effect.parameter() for label, effect in section.effects.items() if label in labels}
    unnamed = [label for label in labels if label not in section.effects]
    if unnamed and all(parameter.bounds for parameter in found.values()):
        found[unnamed[0]] = Parameter(found[unnamed[0]].path, 0.0)
    terms = [QualityTerm(name, shares[label].to_numpy(), found[label].name, label=label) for label in labels]
    return terms, list(found.values())


@dataclass(frozen=True)
class Consumption:
    """g, the utility of the money that is left after rent."""

    form: str

    def shift(self, values: Values) -> Any:
        return values["utility.shift"] if self.form == "power" else 0.0

    def subsistence(self, values: Values) -> Any:
        """The least that a household must keep."""
        return np.maximum(0.0, -self.shift(values))

    def utility(self, values: Values, spare: Any, log: Callable[[Any], Any] = np.log) -> Any:
        """g as a function of `spare`, which is the money plus the shift."""
        if self.form == "power":
            return values["utility.scale"] * spare ** values["utility.exponent"]
        return log(spare) if self.form == "log" else spare

    def of_money(self, values: Values, money: Any) -> Array:
        """g itself; -inf where a household cannot live on this money."""
        with np.errstate(all="ignore"):
            utility = self.utility(values, np.asarray(money + self.shift(values), float))
        return np.where(money >= self.subsistence(values), utility, -np.inf)

    def premium(self, values: Values, money: Any, gain: Any) -> Array:
        """The most that a household would pay for a gain in quality; NaN if it would give all that it has.

            g(money - premium) + gain = g(money)

        It is computed as a share of the money, so that a large income costs no precision.
        """
        spare = money + self.shift(values)
        if self.form == "linear":
            return gain + 0.0 * spare
        if self.form == "power":
            gain = -np.log1p(-gain / self.utility(values, spare)) / values["utility.exponent"]
        return -spare * np.expm1(-gain)


def read_consumption(section: Utility, rent: float) -> list[Parameter]:
    """The parameters of g. `rent` is a typical rent, which sets the range of the search for a shift."""
    if section.form != "power":
        for key in sorted(section.model_fields_set - {"form"}):
            raise section.error(key, f"the form '{section.form}' has no {key}. Remove it.")
        return []
    return [
        section.scale.parameter(guess=1.0, size=1.0, search=(1e-6, 1e6)),
        section.exponent.parameter(guess=0.5, size=0.25, search=(0.01, 1.0)),
        section.shift.parameter(size=rent, search=(-SEARCH_RANGE * rent, SEARCH_RANGE * rent)),
    ]


@dataclass(frozen=True)
class Incomes:
    distribution: str
    brackets: Array | None = None  # rows of low, high and count, rising. An observed income has no width

    @np.errstate(all="ignore")
    def at(self, values: Values, ranks: Any, households: int) -> Array:
        """The incomes of these households, of whom 1 is the richest. NaN if low is above high.

        Uniform and normal incomes run from `high` to `low` exactly, as in the paper. The others are taken
        in the middle of each household's share, since a lognormal has no ends.
        """
        own = {key: values.get(f"income.{key}") for key in _INCOME_KEYS[self.distribution]}
        poorer = np.maximum(households - np.asarray(ranks, float), 0)  # a rank past the last is the last
        middle = (poorer + 0.5) / households
        spaced = poorer / (households - 1) if households > 1 else middle
        if self.brackets is not None:
            incomes = _bracketed(middle, *self.brackets.T)
        elif self.distribution == "lognormal":
            incomes = _lognormal(middle, **own)
        else:
            incomes = (_normal if self.distribution == "normal" else _uniform)(spaced, **own)
        return values["income.scale"] * incomes


def _bracketed(share: Array, low: Array, high: Array, counts: Array) -> Array:
    tops = np.cumsum(counts)
    bracket = np.searchsorted(tops[:-1], share * tops[-1])
    from_top = (tops[bracket] - share * tops[-1]) / counts[bracket]
    return high[bracket] - from_top * (high - low)[bracket]


def _uniform(share: Array, low: Any, high: Any) -> Array:
    return np.where(low <= high, low + share * (high - low), np.nan)


def _normal(share: Array, mean: Any, sd: Any, low: Any, high: Any) -> Array:
    """In logarithms and from the lower tail, so that a range far from the mean keeps its precision."""
    side = np.where(low > mean, -1.0, 1.0)
    below, above = log_ndtr(side * (low - mean) / sd), log_ndtr(side * (high - mean) / sd)
    mixed = np.minimum(np.logaddexp(np.log1p(-share) + below, np.log(share) + above), 0.0)
    return np.where(low <= high, np.clip(mean + side * sd * ndtri_exp(mixed), low, high), np.nan)


def _lognormal(share: Array, median: Any, sigma: Any, low: Any, high: Any) -> Array:
    ends = -np.inf if low is None else np.log(low), np.inf if high is None else np.log(high)
    return np.exp(_normal(share, np.log(median), sigma, *ends))


def read_incomes(given: Income, table: DeclaredTable | None, rent: float) -> tuple[Incomes, list[Parameter]]:
    """`rent` is a typical rent, from which the search for a free income starts."""
    if table is None and not given.model_fields_set:
        remedy = "Add a section [income] with low and high, in the money and period of the rents"
        raise given.error(None, f"the households have no incomes. {remedy}, or the table incomes.csv.")
    distribution = given.distribution or ("uniform" if table is None else "table")
    if (distribution == "table") != (table is not None):
        remedy = "Add incomes.csv." if table is None else f"Remove this line or {table.name}."
        raise given.error("distribution", f"the distribution of incomes is '{distribution}'. {remedy}")
    keys = [*_INCOME_KEYS[distribution], "scale"]
    for key in sorted(given.model_fields_set - {"distribution", *keys}):
        raise given.error(key, f"the distribution '{distribution}' has no {key}. It takes {listing(keys)}.")
    found, money = {}, (rent / SEARCH_RANGE, rent * SEARCH_RANGE)
    for key in _INCOME_KEYS[distribution]:
        if key == "sigma":
            found[key] = given.required(key).parameter(guess=0.5, size=0.25, search=(0.01, 3.0))
        elif key in given or key == "median" or distribution != "lognormal":  # which needs no ends
            found[key] = given.required(key).parameter(_INCOME_GUESSES[key] * rent, size=rent, search=money)
    low, high = (found[key].value if key in found else None for key in ("low", "high"))
    if low is not None and high is not None and low > high:
        raise given.error("low", f"the lowest income, {low:g}, is above the highest. Swap low and high.")
    scale = given.scale.parameter(guess=1.0, size=0.1, search=(1e-3, SEARCH_RANGE))
    return Incomes(distribution, None if table is None else _brackets(table)), [*found.values(), scale]


def _brackets(table: DeclaredTable) -> Array:
    if "low" in table or "high" in table:
        table.only("low", "high", "count")
        low, high = table.required("low"), table.required("high")
    else:
        low = high = table.required("income")
    counts = table.required("count") if "count" in table else np.ones(len(table))
    for row in np.flatnonzero(low > high)[:1]:
        raise table.error(row, "low is above high. Swap them.")
    order = np.lexsort((high, low))
    for clash in np.flatnonzero(low[order][1:] < high[order][:-1]):
        other = table.place(order[clash])
        raise table.error(order[clash + 1], f"this bracket overlaps that on {other}. Move its edge.")
    if not counts.any():
        raise table.error(None, "the table holds no households. Add a row with a count above 0.")
    return np.column_stack([low, high, counts])[order[counts[order] > 0]]
