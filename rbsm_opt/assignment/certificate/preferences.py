"""Which of two offers a buyer prefers, under value + g(wealth - price).

Every comparison has a slack: the share of itself by which each of its two prices may be out. So what is
allowed for one buyer never depends on the size of any other number in the market.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.data import Array, AssignmentData, Indices, Mask

TOLERANCE = 1e-9
SLACKS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10, TOLERANCE)
ROUNDING = 1e-14  # of a price, by which it may exceed the wealth that it equals
EXACTER = 1e-3  # the slack of a number that was given, over that of a price that was computed
CHUNK = 2**16  # comparisons at once, so that the working arrays stay in the cache


class Offers(NamedTuple):
    """Goods at prices, each to one buyer."""

    pair: Indices
    price: Array

    def at(self, kept: Mask | Indices | slice) -> Offers:
        return Offers(self.pair[kept], self.price[kept])


def offers(market: AssignmentData, pairs: Indices, prices: Array) -> Offers:
    return Offers(pairs, prices[market.pairs.good[pairs]])


def least_slack(holds: Callable[[float], bool]) -> float:
    """The first slack under which a condition holds, in powers of ten; inf if none will do."""
    return next((slack for slack in (*SLACKS, 1e-6, 1e-3, 1.0) if holds(slack)), math.inf)


def affordable(market: AssignmentData, offer: Offers, strict: Mask | bool = False) -> Mask:
    """Whether the buyer can pay the price, or where `strict` a little more."""
    wealth = market.wealth[market.pairs.buyer[offer.pair]]
    return np.where(strict, offer.price < wealth * (1 - ROUNDING), offer.price <= wealth * (1 + ROUNDING))


def prefers(market: AssignmentData, one: Offers, other: Offers, slack: float) -> Mask:
    """Whether `one` is strictly better, budget aside, even with the slack turned against it."""
    better = np.empty(len(one.pair), bool)
    for start in range(0, len(better), CHUNK):
        part = slice(start, start + CHUNK)
        first, second = market.pairs.value[one.pair[part]], market.pairs.value[other.pair[part]]
        gain = first - second - (first != second) * (EXACTER * slack) * (np.abs(first) + np.abs(second))
        better[part] = outweighs(market, gain, one.at(part), other.at(part), slack)
    return better


def best(market: AssignmentData, offer: Offers) -> Offers:
    """The best of each buyer's offers, which must be in order of buyer. It is a knock-out tournament."""
    while True:
        buyer = market.pairs.buyer[offer.pair]
        rank = np.arange(len(buyer)) - buyer.searchsorted(buyer)
        second = np.flatnonzero(rank % 2)
        if not len(second):
            return offer
        wins = prefers(market, offer.at(second), offer.at(second - 1), 0.0)
        kept = np.ones(len(buyer), bool)
        kept[second - wins] = False
        offer = offer.at(kept)


def outweighs(market: AssignmentData, gain: Array, one: Offers, other: Offers, slack: float) -> Mask:
    """Whether gain > g(wealth - other price) - g(wealth - one price)."""
    buyer = market.pairs.buyer[one.pair]
    wealth = market.wealth[buyer]
    floor = EXACTER * wealth if market.function else 0.0  # a function sees only wealth - price
    asked = one.price + slack * (np.abs(one.price) + floor)
    instead = other.price - slack * (np.abs(other.price) + floor)
    if market.form == "linear":
        return gain > asked - instead
    asked, instead = np.minimum(asked, wealth), np.minimum(instead, wealth)
    with np.errstate(all="ignore"):
        if market.function:
            ours = _levels(market, one.pair, wealth - asked)
            theirs = _levels(market, other.pair, wealth - instead)
            noise = EXACTER * slack * np.abs(np.where(np.isfinite(ours), ours, 0.0))
            return gain - noise > theirs - ours
        # In logarithms, since the utility of a sum of money may be too small or too large for a float.
        extra = asked - instead
        loss = _log_loss(market, buyer, wealth - np.maximum(asked, instead), np.abs(extra))
        margin = np.log(np.abs(gain)) - loss
    return np.where(gain > 0, (extra <= 0) | (margin > 0), (extra < 0) & ((gain == 0) | (margin < 0)))


def _log_loss(market: AssignmentData, buyer: Indices, money: Array, more: Array) -> Array:
    """ln(g(money + more) - g(money)), without subtracting numbers that are nearly equal."""
    if market.form == "log":
        return np.log(np.log1p(more / money))
    if market.form == "exponential":
        alpha = market.parameters["alpha"][buyer]
        return np.log(-np.expm1(-alpha * more)) - alpha * money
    scale, shift, exponent = (market.parameters[name][buyer] for name in ("scale", "shift", "exponent"))
    low = np.maximum(money + shift, 0.0)
    share = np.abs(np.expm1(-exponent * np.log1p(more / low)))
    return np.log(np.abs(scale) * share) + exponent * np.log(money + shift + more)


def _levels(market: AssignmentData, pairs: Indices, money: Array) -> Array:
    """The user's function. At no money it may fail, as math.log does, which means minus infinity."""
    assert market.function
    levels = np.full(len(pairs), -np.inf)
    for row, (pair, left) in enumerate(zip(pairs.tolist(), money.tolist(), strict=True)):
        labels: tuple[str | None, ...] = ()
        if market.labelled:
            good = market.pairs.good[pair]
            labels = (
                market.buyers[market.pairs.buyer[pair]],
                None if good == market.null else market.goods[good],
            )
        try:
            levels[row] = market.function(*labels, left)
        except (ValueError, ZeroDivisionError):
            if left:
                raise
    return levels
