"""The same households and tastes in a changed market, and the level of its rents.

Households' choices fix only the differences between rents, so an *anchor* must fix their level:

    utility       newcomers like the marginal tenant would come for any better deal, as in an open city
    lowest-rent   the worst category that is let keeps the lowest rent, as in the paper

The marginal tenant is the poorest of those who paid least. With income I, and an old home of quality h at the
rent p, they bid b_k for category k, where

    h_k + g(I - b_k) = h + g(I - p)

Under the first anchor no landlord lets for less, so rents move continuously with the change. The two agree
while the worst category is let and unchanged. The second jumps when that category empties.

With a bootstrap's draws, the market before, its anchor and the market after are all found again at each draw
of the parameters. So an error that moves both markets alike drops out of the change.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import Equilibrium, equilibrium
from rbsm_opt.rental.schema import MOST_DRAWS, Arguments, Array
from rbsm_opt.rental.uncertainty import ERRORS, over_draws, spread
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
    for category, units in Arguments.of("what_if", extra_units=extra).extra_units.items():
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
        return equilibrium(before, (prices,), "auto", None)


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


def drawn_values(data: RentalData) -> list[dict[Any, float]]:
    """The parameters at each draw. Draws that do not lie around the model's values are of another fit."""
    if (table := data.tables.get("draws")) is None:
        return []
    draws = pd.Series(table["value"], [table["draw"], table["parameter"]]).unstack()
    stated = pd.Series({parameter.name: parameter.value for parameter in data.free}, dtype=float)
    near = (stated - draws.mean(skipna=False)).abs().le(draws.std() + 1e-6 * stated.abs())
    if not (near.all() and 19 <= len(draws) <= MOST_DRAWS):  # one in twenty may have failed
        cause = f"these are not 20 to {MOST_DRAWS:,} draws around the values of the model's free parameters"
        raise table.error(None, f"{cause}. Fit the model again with a bootstrap, or remove the table.")
    return [data.values | row for row in draws.to_dict("records")]


class RentChange:
    """A market's equilibrium beside that of the market which `what_if` made it from."""

    def __init__(self, before: RentalData, anchor: str, after: RentalData, found: Equilibrium) -> None:
        prices = list(found.extremes)[-1]
        factor = after.values["income.scale"] / before.values["income.scale"]

        def drawn(values: dict[str, float]) -> Array:
            old, new = copy(before), copy(after)
            old.stated, new.stated = values, values | {"income.scale": factor * values["income.scale"]}
            if anchor == "utility":
                new.markups = markups(old, new)
            columns, mean = _compared(_solved_before(old, prices), equilibrium(new, (prices,), "auto", None))
            return np.append(columns["change"], mean)

        columns, self.mean = _compared(_solved_before(before, prices), found)
        self.anchor, self.table = anchor, pd.DataFrame(columns, after.categories.index)
        self.errors: dict[Any, float] = {}
        if draws := drawn_values(before):
            errors = spread(over_draws(drawn, draws, range(len(self.table) + 1)))
            self.table[ERRORS] = np.where(self.table[["change"]].isna(), np.nan, errors.iloc[:-1])
            self.errors = errors.iloc[-1].to_dict()  # of the mean

    def summary(self) -> dict[str, Any]:
        return {"anchor": self.anchor, "mean_rent_change": {self.anchor: self.mean, **self.errors}}

    def lines(self) -> list[str]:
        lines = [f"The mean rent of the same dwellings changes by {self.mean:+.2%}."]
        if self.errors:
            interval = "Its 95% interval is {low:+.2%} to {high:+.2%}, given the anchor and fixed settings."
            failed = "It has no interval, since over 5% of the draws have no equilibrium."
            lines.append(failed if np.isnan(self.errors["low"]) else interval.format(**self.errors))
        lines.append(f"{_ANCHORS[self.anchor]} (anchor '{self.anchor}').")
        if emptied := len(self.table.query("households == 0 and households_before > 0")):
            lines.append(f"The change empties {counted(emptied, 'category', 'categories')}.")
        return lines


def _compared(old: Equilibrium, new: Equilibrium) -> tuple[dict[str, Array], float]:
    """The columns of `changes`, and the change in the mean rent of dwellings that are let both times."""
    let, rents = (np.pad(x, (0, len(new.let) - len(x))) for x in (old.let, old.rents))  # new ones come last
    before, after = np.where(let > 0, rents, np.nan), np.where(new.let > 0, new.rents, np.nan)
    columns = {"households_before": let, "rent_before": before, "households": new.let, "rent": after}
    paid = (same := np.minimum(let, new.let)) @ rents
    return columns | {"change": after - before}, float(same @ (new.rents - rents) / paid) if paid else np.nan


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
