"""The markets whose bids are affine, in prices or in a function of them, and the scan for each."""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Mask
from rbsm_opt.assignment.game.affine import ParallelScan, SlopedScan
from rbsm_opt.assignment.game.affine_budgets import FallingBudgetScan, RisingBudgetScan
from rbsm_opt.assignment.game.forest import NO_PAIR, Forest
from rbsm_opt.assignment.game.shortlists import Links

# Levels span exp(this) within a stage. Beyond it too few digits are left, and events are found one by one.
WIDEST = 12.0
CROWD = 25  # with more buyers than about this for each good, it is quicker to follow only those at the margin


def has_closed_form(bids: Bids) -> bool:
    """Whether bids are affine in prices or in a function of them, and it is safe and quick to use that."""
    market, pairs = bids.market, bids.market.pairs
    if len(market.buyers) > CROWD * (market.null + 80):
        return False
    if market.form == "linear":
        return True
    if market.form == "exponential" and np.ptp(alpha := market.parameters["alpha"]) == 0:
        reserves = market.reserves[:-1]
        span = max(bids.willingness.max(), reserves.max()) - reserves.min()
        return bool(alpha[0] * span <= WIDEST) and not len(bids.overspending)
    if market.form != "log":
        return False
    buyers = market.wealth[pairs.buyer] < np.inf  # not the sellers that pooling adds
    gains = (pairs.value - pairs.value[pairs.outside][pairs.buyer])[_viable(bids) & buyers]
    return bool(np.abs(gains).max() <= WIDEST)


def affine_scan(bids: Bids, forest: Forest, dual: bool, limits: Array) -> SlopedScan:
    """`limits` has the price beyond which each buyer cannot pay."""
    market, pairs = bids.market, bids.market.pairs
    pair = np.flatnonzero(_viable(bids) & ((pairs.good != market.null) | (not dual)))
    buyer, good, reserves = pairs.buyer[pair], pairs.good[pair], market.reserves
    outside, worth = pairs.value[pairs.outside], bids.willingness[pair]
    weight = bids.utility.slope(buyer, pairs.value[pair] - outside[buyer])
    if market.form == "linear":  # from values themselves, which a vast outside value cannot round away
        worth = pairs.value[pair]
    else:
        outside = np.zeros_like(outside)
    if market.form == "exponential":  # linear in exp(alpha price)
        alpha, lowest = market.parameters["alpha"][0], reserves[:-1].min()
        worth = np.where(good == market.null, 0.0, np.expm1(alpha * (worth - lowest)))
        reserves = np.append(np.expm1(alpha * (reserves[:-1] - lowest)), 0.0)
    base, buyer = np.append(reserves, outside), buyer + forest.first_buyer
    if dual:
        sellers = np.arange(market.null)
        ends = np.append(sellers, good), np.append(np.full_like(sellers, forest.ground), buyer)
        worth, weight = np.append(reserves[:-1], worth / weight), np.append(np.ones(market.null), 1 / weight)
        links = Links(len(base), *ends, np.append(np.full_like(sellers, NO_PAIR), pair), worth, weight)
    else:
        links = Links(len(base), buyer, good, pair, worth, weight)
    if len(bids.overspending):
        scan = FallingBudgetScan if dual else RisingBudgetScan
        return scan(forest, dual, links, base, bids, limits)
    return (SlopedScan if market.form == "log" else ParallelScan)(forest, dual, links, base)


def _viable(bids: Bids) -> Mask:
    """The pairs whose buyer would pay the reserve."""
    return bids.willingness >= bids.market.reserves[bids.market.pairs.good]
