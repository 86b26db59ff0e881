"""Counts as they come, made fit for a likelihood.

Thin ones are shrunk towards a model, tables are fitted to margins, and cells are summed by submarket.
"""

from dataclasses import replace

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.scenarios.common import ratio

THIN = 5  # observations, as in the usual rule for a contingency table
TINY = 1e-300


def shrunk(counts: Array, expected: Array, fraction: float, whole: bool, far: bool = False) -> Array:
    """Thin counts become their posterior means, if each is Poisson about a gamma multiple of `expected`.

        n' = m (n + k) / (m + k)

    1 / k is the variance of that multiple, estimated over zones and types. It is at most 20, and a count
    moves by at most one observation, of which there are `fraction` to a unit. Where they may move `far`, it
    is at most 1. Unless counts are `whole`, only 0 is thin.
    """
    n, m = counts * fraction, expected * fraction
    variance = ratio((((n - m) ** 2 - n) * (m > 0)).sum(axis=(0, 1)), (m**2).sum(axis=(0, 1)))
    k, most = 1 / np.clip(variance, 1e-6, 1 if far else 20), np.inf if far else 1.0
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
    cause = "No constants reproduce the observed city, as it cannot be scaled to the model's counts and stock"
    raise InputError(f"{cause}. Make those and any shares agree with it, or merge zones if it is thin.")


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


def any_of(values: Mask, groups: Positions) -> Mask:
    """Likewise whether any is true."""
    return total_of(values, groups) > 0


def share_of(values: Array, groups: Positions) -> Array:
    """Likewise each cell's share of the sum."""
    return ratio(values, total_of(values, groups))


def shares_within(cells: Array) -> Array:
    """Along the last axis."""
    return ratio(cells, cells.sum(axis=-1, keepdims=True))


def in_zone(submarkets: Positions) -> Positions:
    """A number for each pair of zone and submarket, [zone, type]."""
    return submarkets + 1 + (submarkets.max() + 2) * np.arange(len(submarkets))[:, None]


def submarkets_of(data: LandData) -> Positions:
    """[zone, type], whatever stands or may be built; -1 where nobody may bid."""
    return layout_of(replace(data, stock=data.exists * 1.0)).option_submarket


def open_to_building(data: LandData, units: Array) -> Mask:
    """The options that have a size, and that no limit closes once `units` stand."""
    return np.asarray(layout_of(replace(data, stock=units)).buildable.any(axis=2))


def with_margins(odds: Array, like: Array) -> Array:
    """The table with these odds ratios, and with the other's clusters by zone and let units by type."""
    return crossed(odds * (like > 0), like.sum(axis=1), like.sum(axis=2))
