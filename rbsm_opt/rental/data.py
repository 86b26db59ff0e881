"""A rental market as arrays, which no one changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.incomes import Incomes
from rbsm_opt.rental.listings import Listings
from rbsm_opt.rental.parameters import Array, Parameter, Values, named
from rbsm_opt.rental.utility import Consumption, QualityTerm
from rbsm_opt.words import counted


@dataclass(frozen=True)
class TasteGroup:
    """Households with tastes of their own: a weight on each attribute's part of quality."""

    name: str
    households: int
    weights: Mapping[str, float]


@dataclass(frozen=True)
class SupplySteps:
    """Steps of marginal cost, which make a convex cost function for each category (Assumption B)."""

    category: Array
    units: Array
    cost: Array


@dataclass(frozen=True)
class RentalData:
    categories: Categories
    terms: tuple[QualityTerm, ...]
    consumption: Consumption
    incomes: Incomes
    parameters: Mapping[str, Parameter]
    households: int
    outside: float | None = None
    groups: tuple[TasteGroup, ...] = ()
    costs: SupplySteps | None = None
    listings: Listings | None = None

    @property
    def stated(self) -> dict[str, Any]:
        """The value of every parameter; None for a free one that has none yet."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def populations(self) -> tuple[TasteGroup, ...]:
        """The groups, or all households as one."""
        return self.groups or (TasteGroup("", self.households, {}),)

    @property
    def unsplit(self) -> bool:
        """Whether some attribute of the listings does not split them, so that each is fitted on its own."""
        return self.listings is not None and self.listings.unsplit

    @property
    def beyond_estimation(self) -> str | None:
        """Why the market is not of the class that Definition 4.1 searches, if it is not."""
        if self.categories.means is None:
            return "it has no observed rents. Add the columns 'mean' and 'sd' to its categories"
        if self.groups or self.costs is not None:
            return "estimation assumes common tastes and listed units. Remove the tables tastes and costs"
        if np.any(self.categories.markups):
            return "estimation assumes one lowest rent. Remove the column markup"
        if self.households != self.categories.counts.sum():
            return "estimation assumes a household for each listing. Remove the setting households"
        return None

    def __str__(self) -> str:
        categories = counted(len(self.categories.index), "category", "categories")
        return f"{counted(self.households, 'household')} in {categories}"

    def account(self) -> list[str]:
        """What became of the listings, and how their columns were read."""
        if self.listings is None:
            return []
        kinds: dict[bool, list[str]] = {False: [], True: []}
        for name in self.categories.attributes:
            kinds[self.categories.has_labels(name)].append(name)
        ways = {"quantities, each with a slope": kinds[False], "labels, each with an effect": kinds[True]}
        read = [f"Read as {way}: {named(names, 20)}." for way, names in ways.items() if names]
        return [self.listings.account(self.listings.reasons), " ".join(read)]

    def values(self) -> dict[str, float]:
        """The value of every parameter, as solving needs."""
        if unknown := [name for name, value in self.stated.items() if value is None]:
            raise InputError(
                f"There is no value yet for {named(unknown)}. Set each in the model, "
                "or estimate them with `rbsm fit` and use the model that it writes."
            )
        return self.stated

    def quality(self, values: Values, weights: Mapping[str, float] | None = None) -> Array:
        """h_k: the utility of living in each category."""
        return np.asarray(sum((weights or {}).get(t.attribute, 1.0) * t.quality(values) for t in self.terms))

    def option_quality(self, values: Values, weights: Mapping[str, float] | None = None) -> Array:
        """The same with h_0 at the end, which is -inf where everybody rents."""
        return np.append(self.quality(values, weights), -np.inf if self.outside is None else self.outside)

    def income(self, values: Values, ranks: Array | int) -> Array:
        """The incomes of these households, of whom 1 is the richest."""
        return self.incomes.at(values, ranks, self.households)

    def worst(self, values: Values) -> int:
        return int(ranking(self.quality(values))[-1])

    def reserves(self, values: Values) -> Array:
        """The least that each category's landlords take, where `costs` does not say."""
        return np.asarray(
            values["lowest_rent"] + np.full(len(self.categories.index), self.categories.markups)
        )

    def supply(self, values: Values) -> SupplySteps:
        """Eqs. 2.3 and 2.4, unless the table `costs` says otherwise for a category.

        The listed units are let for their reserve or more, and the worst category has units to spare.
        """
        units = self.categories.counts.copy()
        units[self.worst(values)] += self.households
        steps = np.arange(len(units)), units, self.reserves(values)
        if self.costs is None:
            return SupplySteps(*steps)
        plain = ~np.isin(steps[0], self.costs.category)
        stated = self.costs.category, self.costs.units, self.costs.cost
        return SupplySteps(*(np.r_[ours[plain], theirs] for ours, theirs in zip(steps, stated, strict=True)))


def ranking(quality: Array) -> Array:
    """The categories from best to worst, along the last axis."""
    return np.argsort(-quality, axis=-1, kind="stable")
