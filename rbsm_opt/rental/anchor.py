"""The level of rents after a change.

Households' choices fix only the differences between rents, so something else must fix their level:

    lowest-rent   the worst category that is let keeps the lowest rent, as in the paper
    utility       the poorest fifth of households are, in the median, as well off as they would be in their
                  old homes at their old rents, as in an open city

The first hangs on the worst category, however few its listings. The second sets the lowest rent to suit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError, RbsmError
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import RentalEquilibrium
from rbsm_opt.rental.formulations import equilibrium
from rbsm_opt.rental.parameters import Array
from rbsm_opt.words import amount, counted

LOWEST_RENT, UTILITY = ANCHORS = ("lowest-rent", "utility")
POOREST = 0.2
_SAMPLE = 1000  # households, evenly spaced by rank, who stand for the poorest of a larger market
_STEPS = 30


@dataclass(frozen=True)
class RentChange:
    """A market's equilibrium beside that of the market which `what_if` made it from."""

    anchor: str
    table: pd.DataFrame | None  # None if the market before has no equilibrium
    means: dict[str, float]  # the relative change in the mean rent, under each anchor that can hold
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def utility_anchor(
    before: RentalData, after: RentalData, prices: str = "max"
) -> tuple[float, RentalEquilibrium]:
    """The lowest rent at which the poorest gain nothing from the change, and its equilibrium. By secants."""
    old, g, values = equilibrium(before, (prices,))[1], after.consumption, after.values()
    _, old_quality, old_rents = _poorest(before, old, prices)
    lowest, slope, previous = before.values()["lowest_rent"], -1.0, None
    for _ in range(_STEPS):
        found = equilibrium(_at(after, lowest), (prices,))[1]
        incomes, quality, rents = _poorest(after, found, prices)
        with np.errstate(all="ignore"):
            bids = old_rents + g.premium(values, incomes - old_rents + g.shift(values), quality - old_quality)
        bids = np.where(incomes - old_rents >= g.subsistence(values), np.fmin(bids, incomes), incomes)
        gain = float(np.median(bids - rents))
        if abs(gain) <= 1e-10 * np.median(old.rents[prices]):
            return lowest, found
        if previous is not None:
            slope = (gain - previous[1]) / (lowest - previous[0])
        if not slope < -1e-6 or (lowest == 0 and gain < 0):
            break
        previous, lowest = (lowest, gain), max(0.0, lowest - gain / slope)
    raise InfeasibleError(
        "No lowest rent of 0 or more leaves the poorest households as well off as before: the change is too "
        "large, or costs or the outside value set their rents. Use the anchor 'lowest-rent'."
    )


def _at(data: RentalData, lowest: float) -> RentalData:
    parameter = replace(data.parameters["lowest_rent"], value=lowest)
    return replace(data, parameters={**data.parameters, "lowest_rent": parameter})


def _poorest(data: RentalData, found: RentalEquilibrium, prices: str) -> Array:
    """The incomes of the poorest households of each group, and the quality and the rent of their homes."""
    values, rents, parts = data.values(), np.append(found.rents[prices], 0.0), []
    for group, households in zip(data.populations, found.occupancy[prices].households, strict=True):
        poor = np.ceil(POOREST * group.households)
        size = int(min(poor, np.ceil(_SAMPLE * group.households / data.households)))
        ranks = np.linspace(group.households - poor + 1, group.households, size).round()
        quality = data.option_quality(values, group.weights)
        order = ranking(quality)
        homes = order[np.searchsorted(np.cumsum(households[order]), ranks)]
        parts.append([data.incomes.at(values, ranks, group.households), quality[homes], rents[homes]])
    return np.hstack(parts)


def compare(before: RentalData, anchor: str, after: RentalData, found: RentalEquilibrium) -> RentChange:
    """What changed, and how much of it would not have under the other anchor."""
    prices = list(found.rents)[-1]
    try:
        old = _let(before, equilibrium(before, (prices,))[1], prices)
    except RbsmError as error:
        return RentChange(anchor, None, {}, (), (f"The market before the change cannot be solved. {error}",))
    new = _let(after, found, prices)
    table = pd.concat([old.add_suffix("_before"), new], axis=1).reindex(new.index)
    table = table.fillna({"households_before": 0}).astype({"households_before": int})
    table["change"] = table["rent"] - table["rent_before"]

    means, other = {anchor: _mean_change(old, new)}, UTILITY if anchor == LOWEST_RENT else LOWEST_RENT
    try:
        if other == UTILITY:
            rival = utility_anchor(before, after, prices)[1]
        else:
            rival = equilibrium(_at(after, before.values()["lowest_rent"]), (prices,))[1]
        means[other] = _mean_change(old, _let(after, rival, prices))
    except RbsmError as error:
        failure = "was not solved" if isinstance(error, ConvergenceError) else "cannot hold here"
        warning = f"The level of rents rests on the anchor '{anchor}' alone: '{other}' {failure}. {error}"
    emptied = int(((table["households"] == 0) & (table["households_before"] > 0)).sum())
    notes = [
        f"The mean rent of the same dwellings changes by {means[anchor]:+.2%}, with the anchor '{anchor}'."
    ]
    if emptied:
        notes.append(f"The change empties {counted(emptied, 'category', 'categories')}.")
    if other not in means:
        return RentChange(anchor, table, means, tuple(notes), (warning,))
    notes.insert(1, f"With the anchor '{other}' it would be {means[other]:+.2%}.")
    warning = (
        f"The anchor decides much of this result: the mean rent changes by {means[anchor]:+.1%} with "
        f"'{anchor}', but by {means[other]:+.1%} with '{other}'. "
        "Differences between rents are surer than their level."
    )
    gap = abs(means[anchor] - means[other])
    decides = gap > min(0.01, max(0.001, 0.25 * abs(means[anchor])))
    return RentChange(anchor, table, means, tuple(notes), (warning,) if decides else ())


def _let(data: RentalData, found: RentalEquilibrium, prices: str) -> pd.DataFrame:
    households = found.occupancy[prices].households[:, :-1].sum(axis=0)
    rents = np.where(households > 0, found.rents[prices], np.nan)
    return pd.DataFrame({"households": households, "rent": rents}, data.categories.index)


def _mean_change(old: pd.DataFrame, new: pd.DataFrame) -> float:
    """Of the categories that are let both times, weighted by their households before."""
    both = old.join(new["rent"].rename("new")).dropna()
    before, after = (float(both["households"] @ both[rent]) for rent in ("rent", "new"))
    return after / before - 1 if before else np.nan


def warnings(data: RentalData, found: RentalEquilibrium) -> list[str]:
    """Where the lowest rent has passed to a better category, or the worst holds more than is listed."""
    values, prices, index = data.values(), list(found.rents)[-1], data.categories.index
    occupancy, worst, lowest = found.occupancy[prices], data.worst(values), values["lowest_rent"]
    let, quality, g = occupancy.households[:, :-1].sum(axis=0), data.quality(values), data.consumption
    surplus = min(let.sum() - data.categories.counts.sum(), let[worst] - data.categories.counts[worst])
    if surplus > 0 and np.isclose(found.rents[prices][worst], lowest):
        return [
            f"The market has {counted(surplus, 'household')} more than its listed units. They are put in "
            f"spare units of '{index[worst]}' at the lowest rent, an anchor that holds all other rents down."
        ]
    heirs = np.flatnonzero((let > 0) & np.isclose(found.rents[prices], lowest, rtol=1e-9, atol=0))
    if let[worst] or not len(heirs) or not quality[heir := heirs[quality[heirs].argmin()]] > quality[worst]:
        return []
    money = np.nanmin(occupancy.lowest_income[:, heir]) - lowest
    with np.errstate(all="ignore"):
        premium = np.fmin(g.premium(values, money + g.shift(values), quality[heir] - quality[worst]), money)
    return [
        f"'{index[worst]}' stands empty, so the anchor moves: its rent of {amount(lowest)} passes to "
        f"'{index[heir]}', whose poorest tenant would pay {amount(lowest + premium)}. "
        "All rents above fall with it. The anchor 'utility' of what_if does not hang on one category."
    ]
