"""How long a zone keeps its character. Its constants last only in part from one date to the next:

    c[later] = own c[earlier] + around (the mean of c[earlier] in the nearest zones) + pull[h] x + news

c is the part of the bid constants that sets a zone's mix of clusters, and leaves rents alone. x is how the
zone stood at the earlier date: its rents, its types, and the building to be expected. So constants fade at
the rate `own`, towards what their surroundings and x predict. This forecasts, and claims no cause.
"""

from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.building import NEAREST, Building, Stock, around
from rbsm_opt.calibration.counts import crossed, in_zone, mean_of, shares_within, submarkets_of
from rbsm_opt.calibration.section import CrossSection
from rbsm_opt.land import City
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.mechanisms.neighbours import Mix, bids_at
from rbsm_opt.scenarios.common import ratio

ZONES_FOR_A_PULL = 10  # of x; with fewer, x is left out
MOST = 0.99  # of a constant that can last


def persistence(base: City, located: Array, earlier: CrossSection, building: Building) -> tuple[Any, ...]:
    """The two slopes and their errors, or nan; the share that is kept; and the scaled bids that fade.

    The data of `base` hold the estimated tastes without constants, and its households are taken as `located`.
    """
    data, cells, near = base.data, earlier.observed.located, building.near
    let, let_then = located.sum(axis=2), earlier.observed.let
    bidding, offers = data.allowed & (data.counts > 0), data.mu * bids_at(data, earlier.sample.attributes)
    if earlier.observed.is_margins:
        odds = np.exp(offers - offers.max(axis=2, keepdims=True)).clip(1e-12) * (let_then > 0)[..., None]
        cells = crossed(odds * bidding, cells.sum(axis=1).clip(0.5) * bidding.any(axis=1), let_then)
    else:
        cells = cells.clip(0.5) * bidding
    shares = shares_within(bidding * data.counts)
    weights = ratio(let * let_then, let + let_then)[..., None] * shares
    then = _mix(cells, offers, shares, weights) * (let_then > 0)[..., None]
    values = Mix.of(data, located, base.units, 0 * data.costs).attributes
    now = _mix(located, data.mu * bids_at(data, values), shares, weights)

    parts, weights = submarkets_of(data), weights * building.has_terms[..., None]
    state_then = _state(parts, building.first, building.fitted)
    state_now = _state(parts, building.last, building.years * building.expected)
    sides = np.stack(np.broadcast_arrays(now, then, around(near, then, let_then[..., None] * shares)), axis=3)
    foreseen = np.zeros(sides.shape)  # what x predicts of each side, as the zones stand now
    for h in np.flatnonzero(weights.any(axis=(0, 1))):
        rows = weights[..., h] > 0
        terms = state_then.shape[2] if rows.any(axis=1).sum() >= ZONES_FOR_A_PULL * state_then.shape[2] else 1
        x, root = state_then[rows][:, :terms], np.sqrt(weights[rows][:, h, None])
        pulls = np.linalg.lstsq(root * x, root * sides[rows][:, h], rcond=1e-7)[0]
        sides[:, :, h] -= state_then[..., :terms] @ pulls
        foreseen[:, :, h] = state_now[..., :terms].clip(x.min(axis=0), x.max(axis=0)) @ pulls
    slopes, _ = numbers = _regression(sides[..., 0], sides[..., 1:], weights)
    if np.isnan(slopes[0]):
        return numbers, 1.0, 0 * now
    own = float(np.clip(slopes[0], 0, MOST))
    others = float(np.clip(np.nan_to_num(slopes[1]), 0, 1 - own))
    lasting = others * around(near, now, let[..., None] * shares) + foreseen @ [1, -own, -others]
    return numbers, own, relative(now - lasting / (1 - own), located)


def relative(bids: Array, located: Array) -> Array:
    """Less their mean over each option's households, so that they leave its rent alone."""
    return (bids - (bids * shares_within(located)).sum(axis=2, keepdims=True)) * (located > 0)


def remixed(located: Array, fall: Array) -> Array:
    """Who lives in the same units after this fall in scaled bids."""
    return located.sum(axis=2, keepdims=True) * shares_within(located * np.exp(-fall))


def _state(parts: Positions, stock: Stock, building: Array) -> Array:
    """[zone, type, term]: 1, and the zone's rank in rents, its share of units to come, and its types."""
    zones, units = in_zone(parts), stock.units
    ranks = pd.DataFrame(stock.rents).rank(pct=True).to_numpy() - 0.5  # an unknown zone is a middling one
    growth = mean_of(ratio(building, building + units), building + units, zones)
    types = [mean_of(own, units, zones) for own in np.eye(units.shape[1])[1:]]
    return np.dstack([np.ones(units.shape), mean_of(ranks, units * ~np.isnan(ranks), zones), growth, *types])


def _mix(cells: Array, offers: Array, shares: Array, weights: Array) -> Array:
    """Scaled constants, with a mean of 0 over each option's clusters and over each cluster's options."""
    constants = np.log(np.where(cells > 0, cells, 1.0)) - offers
    for _ in range(20):  # once is enough, unless some bids are barred
        constants -= (constants * shares).sum(axis=2, keepdims=True)
        constants -= ratio((constants * weights).sum(axis=(0, 1)), weights.sum(axis=(0, 1)))
    return constants * (cells > 0)


def _regression(y: Array, x: Array, weights: Array) -> Array:
    """Weighted least squares, with errors clustered by zone. A term that does not vary has no slope."""
    numbers, n_zones = np.full((2, x.shape[3]), np.nan), weights.any(axis=(1, 2)).sum()
    squares = np.einsum("zvh,zvhk,zvhl->kl", weights, x, x)
    used = (squares.diagonal() > 1e-10 * weights.sum()) & (n_zones > np.array([3, 2 * NEAREST]))
    if used[0]:
        x, inverse = x[..., used], np.linalg.pinv(squares[used][:, used])
        slopes = inverse @ np.einsum("zvh,zvhk->k", weights * y, x)
        by_zone = np.einsum("zvh,zvhk->zk", weights * (y - x @ slopes), x)
        errors = np.linalg.norm(by_zone @ inverse, axis=0) * np.sqrt(n_zones / (n_zones - 3))
        numbers[:, used] = slopes, errors
    return numbers
