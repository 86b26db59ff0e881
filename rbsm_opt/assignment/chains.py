"""Chains of indifference, which say who holds each price at its extreme."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rbsm_opt.assignment.answer import ExtremePrices
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Extreme, Indices, Mask

TIES = (1e-14, 1e-12, 1e-9)  # shares of a price; the closest ties are used first
AT_BUDGET = -1  # in place of the pair against which a price is set
CHUNK = 2**18  # pairs at once


@dataclass(frozen=True, eq=False)
class Chains:
    """A link (against, pair) says that a buyer is indifferent between two pairs, and so prices the second.

    Each link comes after the one that prices its `against`. A good without a link is at its reserve.
    """

    links: list[tuple[int, int]]

    def prices(self, bids: Bids) -> Array:
        """q(F, mu): roots at their reserves or at a budget, and each other good by one indifference (4.1)."""
        market, prices = bids.market, bids.market.reserves.copy()
        buyer, good = market.pairs.buyer, market.pairs.good
        with np.errstate(all="ignore"):
            for against, pair in self.links:
                if against == AT_BUDGET:
                    prices[good[pair]] = market.wealth[buyer[pair]]
                else:
                    prices[good[pair]] = bids.one_bid(against, prices.item(good[against]), pair)
        return prices


def chains_of(bids: Bids, found: ExtremePrices, extreme: Extreme) -> Chains:
    """A price cannot fall if it is the reserve, or if the holder of a pinned good is indifferent to it.

    It cannot rise if units are unsold, or if its holder is indifferent to a pinned good. Prices that no such
    chain reaches start from a buyer's budget.
    """
    market, good = bids.market, bids.market.pairs.good
    held, other, gaps = ties(bids, found)
    if extreme == "min":
        at_reserve = found.prices - market.reserves <= TIES[0] * np.abs(found.prices)
        pinned, tails, heads = at_reserve & ~found.strict, held, other
        gaps[found.strict[good[held]] != found.strict[good[other]]] = np.inf
    else:
        pinned, tails, heads = np.append(found.holdings.unsold(market)[:-1] > 0, True), other, held
    pinned[-1] = True
    links: list[tuple[int, int]] = []
    budgets = budget_pairs(bids, found)
    for tie in TIES:
        near = np.flatnonzero(gaps <= tie)
        near = near[np.argsort(good[tails[near]], kind="stable")]
        edges = tails[near], heads[near], good[tails[near]].searchsorted(np.arange(market.null + 2))
        links += _breadth_first(np.flatnonzero(pinned).tolist(), *edges, good, pinned)
    for pair in budgets.tolist():
        if not pinned[good[pair]]:
            pinned[good[pair]] = True
            links += [(AT_BUDGET, pair), *_breadth_first([good.item(pair)], *edges, good, pinned)]
    return Chains(links)


def budget_pairs(bids: Bids, found: ExtremePrices) -> Indices:
    """The pairs whose price is the buyer's wealth, which the buyer would pay. Holders come first."""
    pairs, holdings = bids.market.pairs, found.holdings
    over = bids.overspending
    tight = over[bids.budgets[pairs.buyer[over]] == found.prices[pairs.good[over]]]
    own = pairs.find(holdings.buyer, holdings.good)
    held, price = own[holdings.buyer.searchsorted(pairs.buyer[tight])], found.prices[pairs.good[tight]]
    keen = tight[
        bids.bid(held, found.prices[pairs.good[held]], tight) >= price - bids.tolerance(price, TIES[-1])
    ]
    return keen[np.argsort(~np.isin(keen, own), kind="stable")]


def ties(bids: Bids, found: ExtremePrices) -> tuple[Indices, Indices, Array]:
    """Pairs held, affordable pairs that are nearly as good, and the gap as a share of a price.

    That is the smaller of the changes in the two prices that would make the buyer indifferent, since near
    the end of a buyer's wealth one price can be far more sensitive than the other.
    """
    pairs, holdings, ties = bids.market.pairs, found.holdings, []
    own, size = pairs.find(holdings.buyer, holdings.good), np.diff(pairs.starts)[holdings.buyer].sum()
    for rows in np.array_split(np.arange(len(own)), size // CHUNK + 1):
        places, other = pairs.of_buyers(holdings.buyer[rows])
        held = own[rows[places]]
        paid, asked = found.prices[pairs.good[held]], found.prices[pairs.good[other]]
        rise, fall = np.abs(bids.bid(held, paid, other) - asked), np.abs(bids.bid(other, asked, held) - paid)
        size = np.abs(asked) + np.abs(paid) + 1e-3 * bids.utility.magnitude
        with np.errstate(all="ignore"):
            gaps = np.where(rise == 0, 0.0, np.fmin(rise, fall) / size)
        near = (gaps <= TIES[-1]) & (held != other) & (asked <= bids.budgets[pairs.buyer[other]])
        ties.append((held[near], other[near], gaps[near]))
    held, other, gaps = map(np.concatenate, zip(*ties, strict=True))
    return held, other, gaps


def _breadth_first(
    queue: list[int], tails: Indices, heads: Indices, starts: Indices, good: Indices, reached: Mask
) -> list[tuple[int, int]]:
    """The links of a search from the goods in the queue, which marks those that it reaches."""
    links = []
    for tail in queue:
        edges = np.arange(starts[tail], starts[tail + 1])
        for edge in edges[~reached[good[heads[edges]]]].tolist():
            if not reached[head := good.item(heads[edge])]:
                reached[head] = True
                queue.append(head)
                links.append((tails.item(edge), heads.item(edge)))
    return links
