"""That no equilibrium lies beyond given prices: Theorem 2 and its mirror image, extended to budgets.

Suppose that an equilibrium priced a set of goods below the bound. Those who hold the set would still want
only goods in it, and so would anyone else whom one of them tempts: too many buyers. Suppose that it priced
a set above the bound. All its units would be sold, to buyers who hold the set now; so none of those may be
ready to leave. Every set is ruled out at once if chains of such buyers reach every good.

With equal budgets the last prices alone cannot always show this, since equilibria may lie in separate
pieces. The answer then brings earlier bounds, each of which is proved in the same way from those before.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from rbsm_opt.assignment.answer import PriceBound
from rbsm_opt.assignment.certificate.demand import Rivals
from rbsm_opt.assignment.certificate.preferences import (
    TOLERANCE,
    Offers,
    affordable,
    best,
    least_slack,
    offers,
    prefers,
)
from rbsm_opt.assignment.data import AssignmentData, Indices, Mask


class LowerBounds:
    """The highest lower bounds claimed so far, starting from the reserves."""

    def __init__(self, market: AssignmentData) -> None:
        self.market = market
        self.prices, self.strict = market.reserves.copy(), np.zeros(market.null + 1, bool)

    def tighten(self, bound: PriceBound, rivals: Rivals | None = None) -> float:
        """Take in a bound, and give the slack under which it follows from the earlier ones."""
        market, (goods, prices, strict, holdings) = self.market, bound
        rise, stricter = prices - self.prices[goods], strict & ~self.strict[goods]
        self.prices[goods], self.strict[goods] = prices, strict
        rivals = rivals or Rivals(market, self.prices, self.strict, holdings)
        place = _places(market, goods)
        excess = _totals(place[holdings.good], holdings.number, len(goods) + 1)[:-1] - market.units[goods]
        if not _is_sound(market, bound, rivals.held):
            return np.inf
        full = np.append(excess >= 0, False)[place[rivals.other_good]]

        def proved(slack: float) -> bool:
            margin = slack * np.abs(prices)
            pinned = (excess > 0) | np.where(stricter, rise < -margin, rise <= margin)
            links = full & rivals.tempting(slack)
            tails, heads = place[rivals.own_good[links]], place[rivals.other_good[links]]
            return not rivals.envied(slack).any() and _reach_all(pinned, tails, heads)

        return least_slack(proved)


class UpperBounds:
    """The lowest upper bounds claimed so far, and the best offer that each buyer is sure of under them."""

    def __init__(self, market: AssignmentData) -> None:
        self.market = market
        self.prices = np.append(np.full(market.null, np.inf), 0.0)
        self.assured = offers(market, market.pairs.outside.copy(), self.prices)

    def tighten(self, bound: PriceBound, last: bool = False) -> float:
        """Take in a bound, and give the slack under which it follows from the earlier ones."""
        market, pairs, (goods, prices, _, holdings) = self.market, self.market.pairs, bound
        fall = self.prices[goods] - prices
        self.prices[goods] = prices
        held = offers(market, pairs.find(holdings.buyer, holdings.good), self.prices)
        if not _is_sound(market, bound, held) or (prices < market.reserves[goods]).any():
            return np.inf
        place = _places(market, goods)
        offer = self._offered(goods)
        near = self._contenders(offer, bound, held)
        buyer = pairs.buyer[near.pair]
        top = best(market, near.at(affordable(market, near, strict=True)))  # of those whose price could rise
        bidders = pairs.buyer[top.pair]
        placed = _totals(holdings.buyer, holdings.number, len(market.buyers))[bidders]
        rank = np.full(len(market.buyers), -1)
        rank[bidders] = np.arange(len(bidders))
        rows = np.flatnonzero(rank[holdings.buyer] >= 0)
        near, buyer = near.at(rank[buyer] >= 0), buyer[rank[buyer] >= 0]

        def proved(slack: float) -> bool:
            keen = prefers(market, top, self.assured.at(bidders), slack)
            staying = rows[keen[rank[holdings.buyer[rows]]]]
            holders, own = rank[holdings.buyer[staying]], place[holdings.good[staying]]
            spare = market.units[goods] - _totals(own, holdings.number[staying], len(goods) + 1)[:-1]
            if (spare < 0).any() or (placed < market.counts[bidders])[keen].any():
                return False
            if prefers(market, top.at(holders), held.at(staying), slack).any():
                return False
            ready = ~prefers(market, top.at(rank[buyer]), near, slack)  # to leave for this good
            first = len(goods) + 1  # links run from a good to a buyer, and on to the goods that it holds
            tails = np.append(place[pairs.good[near.pair[ready]]], first + holders)
            heads = np.append(first + rank[buyer[ready]], own)
            return _reach_all((spare > 0) | (fall <= slack * np.abs(prices)), tails, heads)

        slack = least_slack(proved)
        if not last:
            better = best(market, offer)
            buyer = pairs.buyer[better.pair]
            gains = prefers(market, better, self.assured.at(buyer), 0.0)
            self.assured.pair[buyer[gains]], self.assured.price[buyer[gains]] = better.at(gains)
        return slack

    def _offered(self, goods: Indices) -> Offers:
        """These goods to all who can pay for them, in order of buyer."""
        market = self.market
        if len(goods) == market.null:
            pairs = np.flatnonzero(market.pairs.good != market.null)
        else:
            pairs = np.sort(market.pairs.of_goods(goods)[1])
        offer = offers(market, pairs, self.prices)
        return offer.at(affordable(market, offer))

    def _contenders(self, offer: Offers, bound: PriceBound, held: Offers) -> Offers:
        """The offers that may be a buyer's best among those whose price could rise, or better still."""
        market = self.market
        standard = Offers(self.assured.pair.copy(), self.assured.price.copy())
        rising = affordable(market, held, strict=True) & np.isin(bound.holdings.good, bound.goods)
        holders = bound.holdings.buyer[rising]
        standard.pair[holders], standard.price[holders] = held.at(rising)
        return offer.at(~prefers(market, standard.at(market.pairs.buyer[offer.pair]), offer, TOLERANCE))


def _is_sound(market: AssignmentData, bound: PriceBound, held: Offers) -> bool:
    """Whether the holdings are of buyers who exist, and goods that they can have and pay for."""
    buyer, _, number = bound.holdings
    return bool(
        (held.pair >= 0).all()
        and (number > 0).all()
        and (_totals(buyer, number, len(market.buyers)) <= market.counts).all()
        and np.isfinite(bound.prices).all()
        and affordable(market, held).all()
    )


def _places(market: AssignmentData, goods: Indices) -> Indices:
    """Each good's place among these, and one past the last for all the others."""
    place = np.full(market.null + 1, len(goods))
    place[goods] = np.arange(len(goods))
    return place


def _totals(groups: Indices, numbers: Indices, size: int) -> Indices:
    totals = np.zeros(size, np.int64)
    np.add.at(totals, groups, numbers)
    return totals


def _reach_all(pinned: Mask, tails: Indices, heads: Indices) -> bool:
    """Whether links lead to every good from those that are pinned, or from the node after the last good."""
    if pinned.all():
        return True
    source, roots = len(pinned), np.flatnonzero(pinned)
    tails, heads = np.append(tails, np.full(len(roots), source)), np.append(heads, roots)
    size = max(tails.max(initial=source), heads.max(initial=source)) + 1
    graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    return np.count_nonzero(breadth_first_order(graph, source, return_predecessors=False) < source) == source
