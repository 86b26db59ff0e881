"""The incomes of households, by rank. They are quantiles of a distribution, never random draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rbsm_opt.rental.parameters import Array, Parameter, Values
from rbsm_opt.rental.settings import Income, Positive
from rbsm_opt.rental.utility import SEARCH_RANGE
from rbsm_opt.tables.schema import DeclaredTable
from rbsm_opt.words import listing

_KEYS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "sd", "low", "high"),
    "lognormal": ("median", "sigma", "low", "high"),
    "table": (),
}
_GUESSES = {"low": 2.0, "high": 10.0, "mean": 4.0, "median": 4.0, "sd": 2.0}  # in typical rents


@dataclass(frozen=True)
class Brackets:
    """Rising brackets, each evenly filled. An observed income is a bracket without width."""

    low: Array
    high: Array
    counts: Array

    def quantile(self, share: Array) -> Array:
        tops = np.cumsum(self.counts)
        place = share * tops[-1]
        bracket = np.searchsorted(tops[:-1], place)
        from_top = (tops[bracket] - place) / self.counts[bracket]
        return np.asarray(self.high[bracket] - from_top * (self.high - self.low)[bracket])


@dataclass(frozen=True)
class Incomes:
    distribution: str
    brackets: Brackets | None = None

    def at(self, values: Values, ranks: Any, households: int) -> Array:
        """The incomes of these households, of whom 1 is the richest.

        Uniform and normal incomes run from `high` to `low` exactly, as in the paper. The others are taken
        in the middle of each household's share, since a lognormal has no ends.
        """
        own = {key: values.get(f"income.{key}") for key in _KEYS[self.distribution]}
        poorer = households - np.asarray(ranks, float)
        middle = (poorer + 0.5) / households
        spaced = poorer / (households - 1) if households > 1 else middle
        with np.errstate(all="ignore"):
            if self.brackets is not None:
                incomes = self.brackets.quantile(middle)
            elif self.distribution == "lognormal":
                incomes = _lognormal(middle, **own)
            else:
                incomes = (_normal if self.distribution == "normal" else _uniform)(spaced, **own)
        return np.asarray(values["income.scale"] * incomes)


def _uniform(share: Array, low: Any, high: Any) -> Array:
    return np.where(low <= high, low + share * (high - low), np.nan)


def _normal(share: Array, mean: Any, sd: Any, low: Any, high: Any) -> Array:
    """In logarithms and from the lower tail, so that a range far from the mean keeps its precision."""
    side = np.where(low > mean, -1.0, 1.0)
    below, above = log_ndtr(side * (low - mean) / sd), log_ndtr(side * (high - mean) / sd)
    mixed = np.minimum(np.logaddexp(np.log1p(-share) + below, np.log(share) + above), 0.0)
    incomes = mean + side * sd * ndtri_exp(mixed)
    return np.where(low <= high, np.clip(incomes, low, high), np.nan)


def _lognormal(share: Array, median: Any, sigma: Any, low: Any, high: Any) -> Array:
    ends = -np.inf if low is None else np.log(low), np.inf if high is None else np.log(high)
    return np.asarray(np.exp(_normal(share, np.log(median), sigma, *ends)))


def read_incomes(given: Income, table: DeclaredTable | None, rent: float) -> tuple[Incomes, list[Parameter]]:
    """`rent` is a typical rent, from which the search for a free income starts."""
    if table is None and not given.model_fields_set:
        remedy = "Add a section [income] with low and high, in the money and period of the rents"
        raise given.error(None, f"the households have no incomes. {remedy}, or the table incomes.csv.")
    distribution = given.distribution or ("uniform" if table is None else "table")
    if (distribution == "table") != (table is not None):
        remedy = "Add incomes.csv." if table is None else f"Remove this line or {table.name}."
        raise given.error("distribution", f"the distribution of incomes is '{distribution}'. {remedy}")
    for key in sorted(given.model_fields_set - {"distribution", "scale", *_KEYS[distribution]}):
        takes = listing([*_KEYS[distribution], "scale"])
        raise given.error(key, f"the distribution '{distribution}' has no {key}. It takes {takes}.")
    optional = ("low", "high") if distribution == "lognormal" else ()
    keys = [key for key in _KEYS[distribution] if key in given or key not in optional]
    found = {key: _parameter(given.required(key), key, rent) for key in keys}
    low, high = (found[key].value if key in found else None for key in ("low", "high"))
    if low is not None and high is not None and low > high:
        raise given.error("low", f"the lowest income, {low:g}, is above the highest. Swap low and high.")
    scale = given.scale.parameter(guess=1.0, size=0.1, search=(1e-3, SEARCH_RANGE))
    return Incomes(distribution, None if table is None else _brackets(table)), [*found.values(), scale]


def _parameter(given: Positive, key: str, rent: float) -> Parameter:
    if key == "sigma":
        return given.parameter(guess=0.5, size=0.25, search=(0.01, 3.0))
    return given.parameter(_GUESSES[key] * rent, size=rent, search=(rent / SEARCH_RANGE, rent * SEARCH_RANGE))


def _brackets(table: DeclaredTable) -> Brackets:
    if "low" in table or "high" in table:
        table.only("low", "high", "count")
        low, high = table.required("low"), table.required("high")
    else:
        low = high = table.required("income")
    counts = table.required("count") if "count" in table else np.ones(len(table))
    for row in np.flatnonzero(low > high)[:1]:
        raise table.error(row, "low is above high. Swap them.")
    order = np.lexsort((high, low))
    for clash in np.flatnonzero(low[order][1:] < high[order][:-1])[:1]:
        raise table.error(
            order[clash + 1], f"this bracket overlaps that on {table.place(order[clash])}. Move its edge."
        )
    order = order[counts[order] > 0]
    if not len(order):
        raise table.error(None, "the table holds no households. Add a row with a count above 0.")
    return Brackets(low[order], high[order], counts[order])
