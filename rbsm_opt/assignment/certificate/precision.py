"""Whether floating point has enough digits left to say who gets a good.

At a price of 1e18 the last digit is 128. Buyers who choose between goods on differences of 3 are then
indifferent to everything, and any allocation would pass.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.certificate.demand import Rivals
from rbsm_opt.assignment.certificate.preferences import EXACTER, SLACKS, Offers, outweighs
from rbsm_opt.assignment.data import Array, AssignmentData

FINEST = 1e-4  # share of a buyer's usual difference in value, which the slack must not hide


class CloseCall(NamedTuple):
    """A good, and two buyers, or a buyer and the seller (None), whose bids for it cannot be ranked."""

    good: int
    one: int
    other: int | None


def close_call(rivals: Rivals, slack: float) -> CloseCall | None:
    """One buyer with a coarse tie for a good only sets its price. With a second, either might deserve it."""
    market, slack = rivals.market, max(slack, SLACKS[1])
    pairs, tied = market.pairs, rivals.tied(slack)
    own, other = rivals.own.at(tied), rivals.other.at(tied)
    ends = Offers(np.append(own.pair, other.pair), np.append(own.price, other.price))
    first, second = pairs.value[own.pair], pairs.value[other.pair]
    noise = np.tile((first != second) * EXACTER * slack * (np.abs(first) + np.abs(second)), 2)
    buyer, good, holds = pairs.buyer[ends.pair], pairs.good[ends.pair], np.arange(len(noise)) < len(first)

    stakes = _stakes(market)
    suspect = (good != market.null) & (stakes[buyer] < np.inf)
    gain = (FINEST * stakes[buyer] - noise)[suspect]
    suspect[suspect] = ~outweighs(market, gain, ends.at(suspect), ends.at(suspect), slack)

    for each in np.unique(good[suspect]).tolist():
        rows = np.flatnonzero(suspect & (good == each))
        parties, price = np.unique(buyer[rows]).tolist(), ends.price[rows[0]]
        if len(parties) > 1 and holds[rows].any():
            return CloseCall(each, parties[0], parties[1])
        if price - market.reserves[each] <= 2 * slack * abs(price):
            return CloseCall(each, parties[0], None)
    return None


def _stakes(market: AssignmentData) -> Array:
    """By buyer, a small but usual difference: the lower quartile of the steps between its values and 0."""
    pairs, stakes = market.pairs, np.empty(len(market.buyers))
    sizes = np.diff(pairs.starts)
    for size in np.unique(sizes):
        buyers = np.flatnonzero(sizes == size)
        values = np.sort(np.insert(pairs.value[pairs.starts[buyers, None] + np.arange(size)], 0, 0.0, axis=1))
        steps = np.diff(values)
        steps[steps <= SLACKS[1] * np.abs(values[:, 1:])] = np.inf  # equal but for rounding
        steps.sort()
        stakes[buyers] = steps[np.arange(len(buyers)), np.maximum((steps < np.inf).sum(axis=1) - 1, 0) // 4]
    return stakes
