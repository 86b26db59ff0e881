"""How far a zone's constants last from one date to the next.

    c[later] = own c[earlier] + around (the mean of c[earlier] in the nearest zones) + pull[h] x + news

c is the part of the bid constants that sets a zone's mix of clusters, and leaves rents alone. x is how the
zone stood at the earlier date: its rents, its types, and the building to be expected. So constants fade at
the rate `own`, towards what their surroundings and x predict. This forecasts, and claims no cause.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.calibration.building import Building, Stock
from rbsm_opt.calibration.counts import crossed, in_zone, mean_of, total_of
from rbsm_opt.calibration.cross_section import CrossSection
from rbsm_opt.calibration.dwellings import submarkets_of
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.neighbours import Mix, bids_at
from rbsm_opt.scenarios.common import ratio

NEAREST = 8  # zones
ZONES_FOR_A_TERM = 10  # of x; with fewer, x is left out
MOST = 0.99  # of a constant that can last


@dataclass(frozen=True, eq=False)
class Persistence:
    slopes: Array  # own and around, over the time between the dates; nan where not identified
    errors: Array
    kept: float  # own, from 0 to 1
    fading: Array  # [zone, type, agent], in money


def persistence_between(
    market: LandMarket, earlier: CrossSection, located: Array, units: Array, building: Building
) -> Persistence:
    """`market` holds the estimated tastes, without constants. `located` and `units` are the base year's."""
    data, seen = data_of(market), earlier.observed.located
    values = Mix.of(data, located, units, 0 * data.costs).attributes
    bidding = data.allowed & (data.counts > 0)
    offers = data.mu * bids_at(data, earlier.sample.attributes)
    if earlier.observed.is_margins:
        odds = np.exp(offers - offers.max(axis=2, keepdims=True)).clip(1e-12) * (
            seen.sum(2, keepdims=True) > 0
        )
        cells = crossed(odds * bidding, seen.sum(axis=1).clip(0.5) * bidding.any(axis=1), seen.sum(axis=2))
    else:
        cells = seen.clip(0.5) * bidding
    let, let_then = located.sum(axis=2), seen.sum(axis=2)
    shares = ratio(bidding * data.counts, (bidding * data.counts).sum(axis=2, keepdims=True))
    weights = ratio(let * let_then, let + let_then)[..., None] * shares
    then = _mix(cells, offers, shares, weights) * (let_then > 0)[..., None]
    now = _mix(located, data.mu * bids_at(data, values), shares, weights)

    parts, years = submarkets_of(data), building.last.year - building.first.year
    state_then = _state(parts, building.first, years * building.fitted)
    state_now = _state(parts, building.last, years * building.expected)
    weights = weights * ~building.first.lacks_rent[..., None]
    sides = np.stack([now, then, _around(market, then, let_then[..., None] * shares)], axis=3)
    foreseen = np.zeros(sides.shape)  # what x predicts of each side, as the zones stand now
    for h in np.flatnonzero(weights.any(axis=(0, 1))):
        rows = weights[..., h] > 0
        terms = state_then.shape[2] if rows.any(axis=1).sum() >= ZONES_FOR_A_TERM * state_then.shape[2] else 1
        x, root = state_then[rows][:, :terms], np.sqrt(weights[rows][:, h, None])
        pulls = np.linalg.lstsq(root * x, root * sides[rows][:, h], rcond=1e-7)[0]
        sides[:, :, h] -= state_then[..., :terms] @ pulls
        foreseen[:, :, h] = state_now[..., :terms].clip(x.min(axis=0), x.max(axis=0)) @ pulls
    slopes, errors = _regression(sides[..., 0], sides[..., 1:], weights)
    if np.isnan(slopes[0]):
        return Persistence(slopes, errors, 1.0, 0 * now)
    own = float(np.clip(slopes[0], 0, MOST))
    around = float(np.clip(np.nan_to_num(slopes[1]), 0, 1 - own))
    lasting = around * _around(market, now, let[..., None] * shares) + foreseen @ [1, -own, -around]
    fading = (now - lasting / (1 - own)) * (located > 0)
    fading -= (fading * ratio(located, let[..., None])).sum(axis=2, keepdims=True)
    return Persistence(slopes, errors, own, fading * (located > 0) / data.mu)


def _state(parts: Positions, stock: Stock, building: Array) -> Array:
    """[zone, type, term]: 1, and the zone's rank in rents, its share of units to come, and its types."""
    zones, units = in_zone(parts), stock.units
    ranks = pd.DataFrame(stock.rents).rank(pct=True).to_numpy() - 0.5  # an unknown zone is a middling one
    growth = ratio(total_of(building, zones), total_of(building + units, zones))
    types = [mean_of(0 * units + own, units, zones) for own in np.eye(units.shape[1])[1:]]
    return np.stack(
        [np.ones(units.shape), mean_of(ranks, units * ~np.isnan(ranks), zones), growth, *types], axis=2
    )


def _mix(cells: Array, offers: Array, shares: Array, weights: Array) -> Array:
    """Scaled constants, with a mean of 0 over each option's clusters and over each cluster's options."""
    constants = np.log(np.where(cells > 0, cells, 1.0)) - offers
    for _ in range(20):  # once is enough, unless some bids are barred
        constants -= (constants * shares).sum(axis=2, keepdims=True)
        constants -= ratio((constants * weights).sum(axis=(0, 1)), weights.sum(axis=(0, 1)))
    return constants * (cells > 0)


def _around(market: LandMarket, constants: Array, weights: Array) -> Array:
    """The mean in the nearest zones that each cluster lives in; 0 without coordinates or travel times."""
    reader = reader_of(market)
    for measure in ("distance", *reader.travel.used):
        try:
            travel = reader.reach(measure, 0.0).travel.copy()
        except LookupError:
            continue
        np.fill_diagonal(travel, np.inf)
        nearest = np.argsort(travel, axis=1, kind="stable")[:, :NEAREST]
        counts = (
            np.isfinite(np.take_along_axis(travel, nearest, 1))[..., None]
            * (weights.sum(axis=1) > 0)[nearest]
        )
        by_zone = ratio((constants * weights).sum(axis=1), weights.sum(axis=1))
        means = ratio((by_zone[nearest] * counts).sum(axis=1), counts.sum(axis=1))
        return means[:, None] + 0 * constants
    return 0 * constants


def _regression(y: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted least squares with errors clustered by zone. A term that does not vary has no slope."""
    slopes, errors = np.full((2, x.shape[3]), np.nan)
    n_zones = (weights.sum(axis=(1, 2)) > 0).sum()
    used = np.einsum("zvh,zvhk->k", weights, x**2) > 1e-10 * weights.sum()
    used[1] &= n_zones > 2 * NEAREST
    if used[0] and n_zones > 3:
        x = x[..., used]
        inverse = np.linalg.pinv(np.einsum("zvh,zvhk,zvhl->kl", weights, x, x))
        slopes[used] = inverse @ np.einsum("zvh,zvhk->k", weights * y, x)
        by_zone = np.einsum("zvh,zvhk->zk", weights * (y - x @ slopes[used]), x)
        errors[used] = np.linalg.norm(by_zone @ inverse, axis=0) * np.sqrt(n_zones / (n_zones - 3))
    return slopes, errors
