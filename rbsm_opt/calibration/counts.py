"""Counts as they come, made fit for a likelihood.

Thin ones are shrunk towards a model, tables are fitted to margins, and dwellings are made to agree with the
households in them and with the model's stock.
"""

from dataclasses import replace

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import finite_table, with_options
from rbsm_opt.words import amount, counted, names

THIN = 5  # observations, as in the usual rule for a contingency table
TINY = 1e-300
SAME_TOTAL = 1e-3  # totals that agree this well count the same population


def shrunk(
    counts: Array, expected: Array, fraction: float, whole: bool, most: float = 1.0, spread: float = 20.0
) -> Array:
    """Thin counts become their posterior means, if each is Poisson about a gamma multiple of `expected`.

        n' = m (n + k) / (m + k)

    1 / k is the variance of that multiple, estimated over zones and types and at most `spread`. A count
    moves by at most `most` observations, of which there are `fraction` to a unit. Unless counts are `whole`,
    only 0 is thin.
    """
    n, m = counts * fraction, expected * fraction
    variance = ratio((((n - m) ** 2 - n) * (m > 0)).sum(axis=(0, 1)), (m**2).sum(axis=(0, 1)))
    k = 1 / np.clip(variance, 1e-6, spread)
    moves = np.clip(m * (n + k) / (m + k) - n, -most, most) / fraction
    return counts + moves * ((m > 0) & (n < THIN - 1e-6 if whole else n <= 0))


def balanced(cells: Array, least: Array, most: Array, totals: Array) -> Array:
    """Proportional fitting: the nearest cells with these totals whose options hold `least` to `most`."""
    rows = cells.reshape(least.size, -1)
    factors = np.ones(len(totals))
    for _ in range(20_000):
        held = rows @ factors
        scales = np.clip(held, least.ravel(), most.ravel()) / np.where(held > 0, held, 1.0)
        reached = factors * (scales @ rows)
        if np.allclose(reached, totals, rtol=2e-10, atol=0):
            return cells * factors * scales.reshape(*least.shape, 1)
        factors *= totals / np.where(reached > 0, reached, 1.0)
    raise InputError(
        "The observed city cannot be scaled to the model's counts, stock and shares, so no constants "
        "reproduce it. Make those agree with what is observed, or merge zones if the sample is thin."
    )


def crossed(odds: Array, households: Array, let: Array) -> Array:
    """The table [zone, type, agent] with these odds ratios, `households` [zone, agent] and `let` units.

    Where barred bids leave no such table, the households' margin is the one that holds.
    """
    for _ in range(2_000):
        odds = odds * ratio(let, odds.sum(axis=2))[..., None]
        factors = ratio(households, odds.sum(axis=1))
        odds = odds * factors[:, None]
        if np.abs(factors[households > 0] - 1).max() < 1e-11:
            break
    return odds


def total_of(values: Array, groups: Positions) -> Array:
    """For each cell, the sum over the cells with its number in `groups`, which may be -1."""
    groups = np.broadcast_to(groups, values.shape) + 1
    return np.bincount(groups.ravel(), values.ravel(), 1)[groups]


def mean_of(values: Array, weights: Array, groups: Positions) -> Array:
    """Likewise the weighted mean. Values without weight may be nan."""
    return ratio(total_of(np.where(weights > 0, values, 0.0) * weights, groups), total_of(weights, groups))


def in_zone(submarkets: Positions) -> Positions:
    """A number for each pair of zone and submarket, [zone, type]."""
    return submarkets + 1 + (submarkets.max() + 2) * np.arange(len(submarkets))[:, None]


# Dwellings


def submarkets_of(data: LandData) -> Positions:
    """[zone, type], whatever stands or may be built; -1 where nobody may bid."""
    return layout_of(replace(data, stock=data.exists * 1.0)).option_submarket


def open_to_building(data: LandData, units: Array) -> Mask:
    """The options that have a size, and that no limit closes once `units` stand."""
    return np.asarray(layout_of(replace(data, stock=units)).buildable.any(axis=2))


def spread_over_types(data: LandData, households: Array, units: Array) -> Array:
    """From [zone, agent] to [zone, type, agent], as if a zone's types were equally full and alike in mix.

    A zone that has households and no dwellings for them gets the region's types.
    """
    parts = submarkets_of(data)
    zones = in_zone(parts)
    units = np.where(total_of(units, zones) > 0, units, units.sum(axis=0) + 1e-9) * (parts >= 0)
    odds = units[..., None] * data.allowed
    first = odds * ratio(households, odds.sum(axis=1))[:, None]
    return crossed(first, households, units * ratio(total_of(first.sum(2), zones), total_of(units, zones)))


def implied_units(data: LandData, let: Array, is_sample: bool) -> Array:
    """Where no dwellings were counted: the stock if it has room for all, and else the occupied ones.

    The noise of a sample must not pass for vacancies beside building, so only what is lacking is added.
    """
    parts, beyond = submarkets_of(data), (let - data.stock).clip(0)
    lacking = total_of(let - data.stock, parts)
    grown = data.stock + beyond * ratio(lacking, total_of(beyond, parts)) if is_sample else let
    return np.where(lacking < 0, data.stock, grown)


def housing(
    data: LandData,
    units: Array,
    let: Array,
    is_sample: bool,
    vacancy: float | None,
    notes: list[str],
) -> tuple[Array, Mask, Mask]:
    """Units that hold their households, the options that may be vacant, and those whose units are made up.

    A submarket without a vacant unit has had its occupied dwellings counted. It gets the rate `vacancy`.
    `notes` gets what was done.
    """
    parts = submarkets_of(data)
    surplus = total_of(units, parts) > (1 + SAME_TOTAL) * total_of(let, parts)
    reserved = data.reserves > -np.inf
    empties = (parts >= 0) & np.where(
        surplus, reserved | (total_of(1.0 * reserved, parts) == 0), bool(vacancy)
    )
    usual = np.where(
        surplus, ratio(total_of((units - let).clip(0), parts), total_of(units, parts)), vacancy or 0
    )
    if (assumed := empties & ~surplus).any():
        notes.append(
            f"No vacant dwellings are observed, so {vacancy:.1%} are assumed, beside the occupied ones."
        )
    elif data.free_entry and not (empties | reserved).any():
        notes.append(
            "No vacant dwellings are observed, so the model has none and its region cannot shrink. "
            "To assume a rate, give vacancy."
        )
    # A count that leaves no vacancy among many units is taken for an error, and not for a tight market.
    doubted = (let > units * (1 + SAME_TOTAL)) | (empties & (let >= units) & (usual * units > THIN))
    doubted &= ~assumed & (not is_sample)
    if doubted.any():
        places, excess = data.zones[np.flatnonzero(doubted.any(axis=1))], (let - units)[doubted].sum()
        verb = f"exceed by {amount(excess)}" if excess > 1e-6 else "fill or exceed"
        notes.append(
            f"Households {verb} the dwellings of {counted(doubted.sum(), 'option')}, in {names(places)}. "
            "Dwellings are added there, up to the submarket's vacancy rate."
        )
    occupied = units if is_sample else let
    units = np.where(assumed | doubted, occupied / (1 - usual * empties), units)
    return np.where(empties | (parts < 0) | is_sample, units, let), empties, assumed | doubted


def new_dwellings(
    data: LandData, units: Array, empties: Mask, supply: Array | None, notes: list[str]
) -> tuple[Array, bool]:
    """The units that are new, and whether all of that is observed. Free entry always builds something."""
    parts = submarkets_of(data)
    new = (units - data.stock).clip(0) if supply is None else np.minimum(supply.sum(axis=2), units)
    new = new * (data.sizes > 0) * (parts >= 0)
    if not data.free_entry:
        grown = total_of(data.stock, parts) < (1 - SAME_TOTAL) * total_of(units, parts)
        if (empties & grown & (new > 0)).any():
            raise InputError(
                "There are vacant dwellings beside new ones, and this model builds only what is lacking. "
                'Set entry = "free" under [supply], or count occupied dwellings only.'
            )
        return new * ~empties, True
    if (share := new.sum() / units.sum()) > 0.5:
        notes.append(
            f"{share:.0%} of the units are beyond the model's stock, and count as built in the base year. To "
            "forecast, give an earlier date too, or give what stood a year before as 'stock' in options."
        )
    if not (idle := (total_of(new, parts) <= 1e-9 * total_of(units, parts)) & (data.sizes > 0)).any():
        return new, True
    notes.append(
        "Nothing is observed beyond the model's stock, so the base year says nothing of costs. They are set "
        "so that it builds the model's size. Give an earlier date, or as stock only what stood a year before."
    )
    return np.where(idle, data.sizes, new), False


def with_dwellings(market: LandMarket, units: Array, new: Array, empties: Mask) -> LandMarket:
    """The model whose stock and `new` units are `units`, with a reserve rent wherever some are empty.

    One that the model lacks is 0 until rents have been fitted.
    """
    data = data_of(market)
    changes = {}
    if not np.allclose(units - new, data.stock, rtol=1e-7, atol=0):
        changes["options"] = with_options(market, stock=(units - new).clip(0))
    if (lacking := empties & (data.reserves == -np.inf)).any():
        changes["reserve_rents"] = finite_table(data, np.where(lacking, 0.0, data.reserves))
    return market.replace(**changes) if changes else market
