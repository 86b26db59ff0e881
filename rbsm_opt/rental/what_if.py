"""The same households and tastes in a changed market, and the level of its rents.

Households' choices fix only the differences between rents, so an *anchor* must fix their level:

    utility       newcomers like the marginal tenant would come for any better deal, as in an open city
    lowest-rent   the worst category that is let keeps the lowest rent, as in the paper

The marginal tenant is the poorest of those who paid least. With income I, and an old home of quality h at the
rent p, they bid b_k for category k, where

    h_k + g(I - b_k) = h + g(I - p)

Under the first anchor no landlord lets for less, so rents move continuously with the change. The two agree
while the worst category is let and unchanged. The second jumps when that category empties.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import Equilibrium, equilibrium
from rbsm_opt.rental.schema import Arguments, Array
from rbsm_opt.tables import Table
from rbsm_opt.words import amount, counted

ByCategory: TypeAlias = Mapping[str, Any] | pd.Series
Change: TypeAlias = ByCategory | Callable[[pd.Series], Any]

_ANCHORS = {  # with what each assumes
    "utility": "No landlord gives the poorest tenant a better deal than their old home at its old rent",
    "lowest-rent": "The worst category that is let keeps the lowest rent",
}


def changed_stock(data: RentalData, extra_units: ByCategory, changes: Mapping[str, Change]) -> pd.DataFrame:
    """The table `categories`, without the rents that were observed before the change."""
    categories = data.categories
    table = categories.table.drop(columns=["mean", "sd"], errors="ignore")
    extra = _by_category(extra_units, table.index, "extra_units")
    counts = table["count"].to_dict()
    for category, units in Arguments.checked({"extra_units": extra}, "what_if").extra_units.items():
        if data.costs is not None and category in table.index[data.costs.category]:
            raise InputError(f"The supply of '{category}' is set by the table costs. Change it there.")
        if units < (least := 1 - counts[category]):
            raise InputError(f"extra_units: {category} is {units}. It must be at least {least}.")
        counts[category] += units
    for name, change in changes.items():
        if name not in categories.attributes:
            raise InputError(f"There is no attribute '{name}'. {suggestion(name, categories.attributes)}")
        if name in categories.mixed:
            raise InputError(f"Each category has a mix of '{name}'. Change it in the table shares.")
        new = _by_category(change(table[name].copy()) if callable(change) else change, table.index, name)
        table[name] = [new.get(str(category), old) for category, old in table[name].items()]
    return table.assign(count=list(counts.values()))


def _by_category(given: ByCategory, index: pd.Index, name: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{name}: give a dictionary or a Series by category, not {type(given).__name__}.")
    cells = {str(category): value for category, value in given.items() if value is not None}
    for category in (category for category in cells if category not in index):
        raise InputError(f"{name}: no category '{category}'. {suggestion(category, index)}")
    return cells


def added_stock(categories: Categories, table: Table) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """New rows for the table `categories`, and all of `shares`. Labels must be ones with a known effect."""
    index = table.index("category")
    for row in np.flatnonzero(index.isin(categories.index))[:1]:
        raise table.error(row, f"the market already has '{index[row]}'. Rename it, or give it extra units.")
    added = pd.DataFrame({"count": table.numbers("count", minimum=1, maximum=1e12, whole=True)}, index)
    for name in categories.attributes:
        known = categories.labels[name].columns if name in categories.labels else None
        added[name] = table.numbers(name) if known is None else known[table.positions(name, known)]
    if categories.shares is None:
        return added, None
    labels = added[categories.mixed].reset_index().melt("category", var_name="attribute", value_name="label")
    shares = pd.concat([categories.shares, labels.assign(share=1.0)], ignore_index=True)
    return added.drop(columns=categories.mixed), shares


def _solved_before(before: RentalData, prices: str) -> Equilibrium:
    with prefixed("Before the change: "):
        return equilibrium(before, prices, "auto")


def markups(before: RentalData, after: RentalData) -> Array:
    """The anchor 'utility': by category, the marginal tenant's bid less the lowest rent.

    Landlords who asked more than that bid before the change keep their margin.
    """
    old, stated = _solved_before(before, "max"), before.values
    groups, homes = np.nonzero(old.households[:, :-1])
    if not len(homes):
        raise InputError("Nobody rents before the change. Ask for the anchor 'lowest-rent'.")
    incomes = old.incomes[groups, 1, homes] / stated["income.scale"]
    marginal = np.lexsort((incomes, old.rents[homes]))[0]
    group, home = groups[marginal], homes[marginal]

    @np.errstate(all="ignore")
    def bids(data: RentalData) -> Array:
        g, values = data.consumption, data.values
        gains = data.quality(values, before.groups[group].weights) - before.option_quality[group, home]
        money = incomes[marginal] * values["income.scale"] - old.rents[home]
        return old.rents[home] + np.fmin(g.premium(values, money, gains), money - g.subsistence(values))

    asked = bids(after)
    asked[: len(old.rents)] += np.maximum(before.reserves(stated) - bids(before), 0.0)  # new ones come last
    return np.maximum(asked, 0.0) - stated["lowest_rent"]


class RentChange:
    """A market's equilibrium beside that of the market which `what_if` made it from."""

    def __init__(self, before: RentalData, anchor: str, after: RentalData, found: Equilibrium) -> None:
        old = _let(before, _solved_before(before, list(found.extremes)[-1])).add_suffix("_before")
        table = pd.concat([old, _let(after, found)], axis=1).reindex(after.categories.index)
        table = table.fillna({"households_before": 0}).astype({"households_before": int})
        self.anchor, self.table = anchor, table.assign(change=table["rent"] - table["rent_before"])
        both = self.table.dropna()
        dwellings = both[["households", "households_before"]].min(axis=1)  # that are let both times
        paid = float(dwellings @ both["rent_before"])
        self.mean = float(dwellings @ both["change"]) / paid if paid else np.nan

    def lines(self) -> list[str]:
        lines = [
            f"The mean rent of the same dwellings changes by {self.mean:+.2%}.",
            f"{_ANCHORS[self.anchor]} (anchor '{self.anchor}').",
        ]
        if emptied := len(self.table.query("households == 0 and households_before > 0")):
            lines.append(f"The change empties {counted(emptied, 'category', 'categories')}.")
        return lines


def _let(data: RentalData, found: Equilibrium) -> pd.DataFrame:
    rents = np.where(found.let > 0, found.rents, np.nan)
    return pd.DataFrame({"households": found.let, "rent": rents}, data.categories.index)


def anchor_warnings(data: RentalData, found: Equilibrium) -> list[str]:
    """Where the worst category holds more than is listed, or a better one lets for the lowest rent."""
    index, counts, worst, let = data.categories.index, data.categories.counts, data.worst, found.let
    quality, lowest = data.quality(data.values), data.reserves(data.values)[worst]
    cheapest = (let > 0) & np.isclose(found.rents, lowest, rtol=1e-9, atol=0)
    surplus = min(let.sum() - counts.sum(), let[worst] - counts[worst])
    if surplus > 0 and cheapest[worst]:
        cause = f"The market has {counted(surplus, 'household')} more than its listed units"
        return [f"{cause}. They live in spare units of '{index[worst]}', at the lowest rent."]
    heirs = index[cheapest & (quality > quality[worst])]
    if len(heirs) and not let[worst]:
        return [f"'{index[worst]}' stands empty. '{heirs[0]}' lets for the lowest rent, {amount(lowest)}."]
    return []
