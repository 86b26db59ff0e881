"""A rental market as arrays, and how they are read from tables and settings.

An *option* is a category or, last, not renting. Households are counted by rank, 1 being the richest.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.errors import InfeasibleError, InputError, suggestion
from rbsm_opt.rental.categories import Categories, Listings, read_categories, read_listings
from rbsm_opt.rental.households import (
    SEARCH_RANGE,
    Consumption,
    QualityTerm,
    read_consumption,
    read_effects,
    read_incomes,
    read_quantity,
)
from rbsm_opt.rental.schema import BINNING, OF_LISTINGS, Array, RentalSettings, Values
from rbsm_opt.tables import column_key
from rbsm_opt.tables.schema import DeclaredTable
from rbsm_opt.words import counted, listing

Tables = Mapping[str, DeclaredTable]
Answers = Mapping[str, tuple[Array, Array]]  # under 'min' or 'max': rents, and households by group and option

MOST_CATEGORIES = 5000  # the check compares each with every other
_RESERVED = ("category", "count", "mean", "sd", "markup", "income", "utility")


class TasteGroup(NamedTuple):
    """Households with tastes of their own: a weight on each attribute's part of quality."""

    name: str
    households: int
    weights: Mapping[str, float]


class SupplySteps(NamedTuple):
    """Steps of marginal cost, which make a convex cost function for each category (Assumption B)."""

    category: Array
    units: Array
    cost: Array


def ranking(quality: Array) -> Array:
    """The categories from best to worst, along the last axis."""
    return np.argsort(-quality, axis=-1, kind="stable")


class RentalData:
    """What estimation varies is a method of the parameters' `values`. The rest uses the stated ones."""

    def __init__(self, tables: Tables, settings: RentalSettings, stock: Categories | Listings) -> None:
        self.tables, self.settings, self.outside = tables, settings, settings.outside
        self.listings = stock if isinstance(stock, Listings) else None
        self.categories = categories = stock.categories if isinstance(stock, Listings) else stock
        self.markups = np.asarray(categories.table.get("markup", np.zeros(len(categories.index))))
        self.households = settings.households or int(categories.counts.sum())
        # Where an attribute does not split the listings, they differ within a category, and each is fitted.
        self.unsplit = None if all(own.split for own in settings.attributes.values()) else self.listings
        if (size := len(categories.index)) > MOST_CATEGORIES:
            cause = f"there are {size:,} categories, but the limit is {MOST_CATEGORIES:,}"
            remedy = "Give the attributes fewer bins or quantiles, or give some split = false."
            raise settings.error("attributes", f"{cause}. {remedy}")

        self.terms: list[QualityTerm] = []
        parameters = []
        for name, section in settings.attributes.items():
            if name in categories.labels:
                terms, own = read_effects(section, name, categories.labels[name])
            else:
                extent = (self.unsplit.kept if self.unsplit else categories.table)[name].to_numpy()
                terms, own = read_quantity(section, name, categories.table[name].to_numpy(), extent)
            self.terms += terms
            parameters += own
        self.x = np.column_stack([term.column for term in self.terms])
        rents = categories.observed()[0] if "mean" in categories.table else np.ones(1)
        self.typical_rent, least = float(np.median(rents)), float(rents.min())
        search = least / SEARCH_RANGE, float(rents.max())
        parameters.append(settings.lowest_rent.parameter(guess=least, size=least / 4, search=search))
        self.consumption = Consumption(settings.utility.form)
        parameters += read_consumption(settings.utility, self.typical_rent)
        self.incomes, of_incomes = read_incomes(settings.income, tables.get("incomes"), self.typical_rent)
        self.parameters = {parameter.name: parameter for parameter in parameters + of_incomes}
        self.free = [parameter for parameter in self.parameters.values() if parameter.bounds]
        self.stated: dict[str, Any] = {name: parameter.value for name, parameter in self.parameters.items()}
        self.unknown = [name for name, value in self.stated.items() if value is None]

        self.has_tastes = "tastes" in tables
        self.groups = self._groups() if self.has_tastes else [TasteGroup("", self.households, {})]
        self.costs = None
        if (costs := tables.get("costs")) is not None:
            positions = costs.positions("category", categories.index)
            self.costs = SupplySteps(positions, costs["units"].astype(np.int64), costs["cost"])

    def _groups(self) -> list[TasteGroup]:
        table, attributes = self.tables["tastes"], self.categories.attributes
        table.only("group", "share", *attributes)
        if abs((total := table["share"].sum()) - 1) > 1e-6:
            raise table.error(None, f"the shares add up to {total:g}. Make them add up to 1.")
        sizes = np.diff(np.rint(self.households * np.cumsum(table["share"]) / total), prepend=0)
        weights = np.column_stack([table.numbers(name, default=1.0) for name in attributes])
        rows = zip(table["group"], sizes.astype(int).tolist(), weights, strict=True)
        return [TasteGroup(name, n, dict(zip(attributes, own, strict=True))) for name, n, own in rows if n]

    def __str__(self) -> str:
        size = len(self.categories.index)
        return f"{counted(self.households, 'household')} in {counted(size, 'category', 'categories')}"

    def account(self) -> list[str]:
        """What became of the listings, and how their columns were read."""
        if self.listings is None:
            return []
        labels = list(self.categories.labels)
        quantities = [name for name in self.categories.attributes if name not in labels]
        ways = {"quantities, each with a slope": quantities, "labels, each with an effect": labels}
        read = [f"Read as {way}: {listing(names, 20)}." for way, names in ways.items() if names]
        return [self.listings.account(self.listings.reasons), " ".join(read)]

    def summarised_settings(self, values: Values) -> dict[str, Any]:
        """The settings of the same market with categories in place of listings, and with these values.

        They state the households, so that a change in a category's count is a change in supply alone.
        """
        settings = self.settings.model_dump(exclude_unset=True, exclude={*OF_LISTINGS, "attributes"})
        for name, parameter in self.parameters.items():
            if values[name] is not None:
                parameter.write(settings, values[name])
        return settings | {"households": self.households}

    @property
    def values(self) -> dict[str, float]:
        """The value of every parameter, as solving needs."""
        if self.unknown:
            remedy = "Set each in the model, or estimate them with `rbsm fit` and use the fitted model."
            raise InputError(f"There is no value yet for {listing(self.unknown, 8)}. {remedy}")
        return self.stated

    def quality(self, values: Values, weights: Mapping[str, float] | None = None) -> Any:
        """h_k: the utility of living in each category."""
        weights = weights or {}
        parts = ((t.attribute, t.shape(values, t.column) * values[t.coefficient]) for t in self.terms)
        return sum(weights.get(attribute, 1.0) * part for attribute, part in parts)

    def design(self, dwellings: pd.DataFrame) -> Array:
        """x by dwelling and term, as `x` is by category. A label that the market lacks is in no column."""
        columns: dict[str, Any] = {name: dwellings[name] for name in self.categories.attributes}
        for name, shares in self.categories.labels.items():
            columns[name] = np.equal.outer(shares.columns.get_indexer(columns[name]), range(shares.shape[1]))
        return np.column_stack(list(columns.values())).astype(float)

    def observations(self) -> tuple[Array, Array, Array]:
        """What is fitted: x, the rent and the count of each category or, with `unsplit`, of each listing."""
        if listings := self.unsplit:
            return self.design(listings.kept), listings.rents, np.ones(len(listings.rents))
        return self.x, self.categories.observed()[0], self.categories.counts

    def shapes(self, values: Values, x: Array) -> Array:
        """What the coefficients multiply, for each row of x."""
        return np.column_stack([term.shape(values, own) for term, own in zip(self.terms, x.T, strict=True)])

    def quality_at(self, values: Values, x: Array) -> Array:
        """h of the rows of x, by trial of the values. Beyond its end, a curve stays as it is there."""
        slopes = np.broadcast_arrays(*(0.0 if t.exponent else values[t.coefficient] for t in self.terms))
        curves = [(t, t.base(values, own)) for t, own in zip(self.terms, x.T, strict=True) if t.exponent]
        bent = sum(values[t.coefficient] * base.clip(0) ** values[t.exponent] for t, base in curves)
        return np.column_stack(slopes) @ x.T + bent

    def income(self, values: Values, ranks: Array | int) -> Array:
        return self.incomes.at(values, ranks, self.households)

    def reserves(self, values: Values) -> Array:
        """The least that each category's landlords take, where `costs` does not say."""
        return values["lowest_rent"] + self.markups

    @property
    def option_quality(self) -> Array:
        """By group and option. That of not renting, h_0, is -inf where everybody rents."""
        outside = -np.inf if self.outside is None else self.outside
        return np.array([[*self.quality(self.values, group.weights), outside] for group in self.groups])

    @property
    def worst(self) -> int:
        return int(ranking(self.quality(self.values))[-1])

    def supply(self) -> SupplySteps:
        """Eqs. 2.3 and 2.4, unless the table `costs` says otherwise for a category.

        The listed units are let for their reserve or more, and the worst category has units to spare.
        """
        units = self.categories.counts.copy()
        units[self.worst] += self.households
        steps = SupplySteps(np.arange(len(units)), units, self.reserves(self.values))
        if self.costs is None:
            return steps
        plain = ~np.isin(steps.category, self.costs.category)
        return SupplySteps(*map(np.append, (column[plain] for column in steps), self.costs))

    @np.errstate(invalid="ignore")
    def outside_range(self) -> tuple[float, float]:
        """Above the first h_0 nobody would spend all on rent (S2). Below the second everybody rents."""
        g, values, quality = self.consumption, self.values, self.option_quality[:, :-1]
        poorest = np.array([self.incomes.at(values, size, size) for _, size, _ in self.groups])
        ruined = quality.max(axis=1) + g.of_money(values, g.subsistence(values))
        housed = quality[:, self.worst] + g.of_money(values, poorest - self.reserves(values)[self.worst])
        unhoused = g.of_money(values, poorest)
        return float((ruined - unhoused).max()), float((housed - unhoused).min())

    def outside_value(self) -> float:
        """The setting `outside`, or else an h_0 at which everybody rents. It is an error if there is none."""
        if self.outside is not None:
            return self.outside
        if self.costs is not None and self.worst in self.costs.category:
            cause = f"costs lists the worst category, '{self.categories.index[self.worst]}'"
            raise InputError(f"{cause}, so no spare units hold rents down. Set outside, or remove its rows.")
        values, (least, most) = self.values, self.outside_range()
        if not np.isfinite(most):
            kept = self.consumption.subsistence(values)
            needs = f", must keep {kept:,.6g} (the shift)" if kept else ""
            has, rent = self.income(values, self.households), values["lowest_rent"]
            cause = f"The poorest household has {has:,.6g}{needs} and cannot pay the lowest rent, {rent:,.6g}"
            remedy = "Give incomes in the money and period of the rents, lower lowest_rent, or set outside."
            raise InfeasibleError(f"{cause}. {remedy}")
        return (least + most) / 2 if -np.inf < least < most else most - (np.ptp(self.quality(values)) or 1.0)


def read(tables: Tables, settings: RentalSettings) -> RentalData:
    if ("categories" in tables) == ("listings" in tables):
        remedy = "Keep one of them." if "listings" in tables else 'Add one, or set listings = "FILE".'
        raise settings.error(None, f"a rental market has either categories.csv or listings.csv. {remedy}")
    if not (attributes := settings.attributes):
        remedy = "Add a section such as [attributes.size] for each column."
        raise settings.error("attributes", f"there are no attributes. {remedy}")
    for name in (name for name in attributes if column_key(name) in _RESERVED):
        raise attributes[name].error(None, f"an attribute cannot be called '{name}'. Rename its column.")
    if "listings" in tables and "shares" in tables:
        raise tables["shares"].error(None, "shares go with categories, not with listings. Remove it.")
    if "listings" in tables:
        data = RentalData(tables, settings, read_listings(tables["listings"], settings))
    else:
        for section, key in product([settings, *attributes.values()], [*OF_LISTINGS, *BINNING]):
            if key in section:
                raise section.error(key, f"{key} applies to listings, but there are categories. Remove it.")
        stock = read_categories(tables["categories"], attributes, tables.get("shares"))
        data = RentalData(tables, settings, stock)
    # Not in `RentalData`, since a fold of a cross-validation may well lack a label.
    for name, shares in data.categories.labels.items():
        for label, effect in attributes[name].effects.items():
            if label not in (known := shares.columns):
                raise effect.error(None, f"no category has the {name} '{label}'. {suggestion(label, known)}")
    return data
