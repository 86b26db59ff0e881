"""The level of rents after a change.

Households' choices fix only the differences between rents, so something else must fix their level:

    utility       newcomers like the marginal tenant would come for any better deal, as in an open city
    lowest-rent   the worst category that is let keeps the lowest rent, as in the paper

The marginal tenant is the poorest of those who paid least. With income I, and an old home of quality h at the
rent p, they bid b_k for category k, where

    h_k + g(I - b_k) = h + g(I - p)

Under the first anchor no landlord lets for less, so rents move continuously with the change. The two agree
while the worst category is let and unchanged. The second jumps when that category empties.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import RentalEquilibrium
from rbsm_opt.rental.formulations import equilibrium
from rbsm_opt.rental.parameters import Array
from rbsm_opt.words import amount, counted

ANCHORS = {  # with what each assumes
    "utility": "No landlord gives the poorest tenant a better deal than their old home at its old rent",
    "lowest-rent": "The worst category that is let keeps the lowest rent",
}


@dataclass(frozen=True)
class RentChange:
    """A market's equilibrium beside that of the market which `what_if` made it from."""

    anchor: str
    table: pd.DataFrame
    mean: float  # the relative change in the mean rent of the dwellings that are let both times

    def lines(self) -> list[str]:
        lines = [
            f"The mean rent of the same dwellings changes by {self.mean:+.2%}.",
            f"{ANCHORS[self.anchor]} (anchor '{self.anchor}').",
        ]
        if emptied := len(self.table.query("households == 0 and households_before > 0")):
            lines.append(f"The change empties {counted(emptied, 'category', 'categories')}.")
        return lines


def _solved_before(before: RentalData, prices: str) -> RentalEquilibrium:
    with prefixed("Before the change: "):
        return equilibrium(before, (prices,))[1]


def markups(before: RentalData, after: RentalData) -> Array:
    """By category, the marginal tenant's bid less the lowest rent. Landlords who asked more still do."""
    old = _solved_before(before, "max")
    occupancy, rents, stated = old.occupancy["max"], old.rents["max"], before.values()
    groups, homes = np.nonzero(occupancy.households[:, :-1])
    if not len(homes):
        raise InputError("Nobody rents before the change. Ask for the anchor 'lowest-rent'.")
    incomes = occupancy.lowest_income[groups, homes] / stated["income.scale"]
    marginal = np.lexsort((incomes, rents[homes]))[0]
    weights, home = before.populations[groups[marginal]].weights, homes[marginal]

    def bids(data: RentalData) -> Array:
        g, values = data.consumption, data.values()
        gains = data.quality(values, weights) - before.quality(stated, weights)[home]
        money = incomes[marginal] * values["income.scale"] - rents[home]
        with np.errstate(all="ignore"):
            premiums = g.premium(values, money + g.shift(values), gains)
        return np.asarray(rents[home] + np.fmin(premiums, money - g.subsistence(values)))

    asked = bids(after)
    asked[: len(rents)] += np.maximum(before.reserves(stated) - bids(before), 0.0)  # new categories come last
    return np.asarray(np.maximum(asked, 0.0) - stated["lowest_rent"])


def compare(before: RentalData, anchor: str, after: RentalData, found: RentalEquilibrium) -> RentChange:
    prices = list(found.rents)[-1]
    old, new = _let(before, _solved_before(before, prices), prices), _let(after, found, prices)
    table = pd.concat([old.add_suffix("_before"), new], axis=1).reindex(new.index)
    table = table.fillna({"households_before": 0}).astype({"households_before": int})
    table["change"] = table["rent"] - table["rent_before"]
    both = table.dropna()
    dwellings = both[["households", "households_before"]].min(axis=1)
    paid = float(dwellings @ both["rent_before"])
    return RentChange(anchor, table, float(dwellings @ both["change"]) / paid if paid else np.nan)


def _let(data: RentalData, found: RentalEquilibrium, prices: str) -> pd.DataFrame:
    households = found.occupancy[prices].households[:, :-1].sum(axis=0)
    rents = np.where(households > 0, found.rents[prices], np.nan)
    return pd.DataFrame({"households": households, "rent": rents}, data.categories.index)


def warnings(data: RentalData, found: RentalEquilibrium) -> list[str]:
    """Where the worst category holds more than is listed, or a better one lets for the lowest rent."""
    values, prices, index = data.values(), list(found.rents)[-1], data.categories.index
    worst, quality = data.worst(values), data.quality(values)
    lowest = data.reserves(values)[worst]
    let = found.occupancy[prices].households[:, :-1].sum(axis=0)
    cheapest = (let > 0) & np.isclose(found.rents[prices], lowest, rtol=1e-9, atol=0)
    surplus = min(let.sum() - data.categories.counts.sum(), let[worst] - data.categories.counts[worst])
    if surplus > 0 and cheapest[worst]:
        return [
            f"The market has {counted(surplus, 'household')} more than its listed units. They live in "
            f"spare units of '{index[worst]}', at the lowest rent."
        ]
    return [
        f"'{index[worst]}' stands empty, and '{heir}' lets for the lowest rent, {amount(lowest)}."
        for heir in index[cheapest & (quality > quality[worst]) & (let[worst] == 0)][:1]
    ]
