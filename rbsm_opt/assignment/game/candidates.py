"""The pairs of buyer and good that could be the next to become indifferent."""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices
from rbsm_opt.assignment.game.forest import Forest
from rbsm_opt.assignment.game.tree import Positions

FEW = 40  # pairs for each good, up to which all of a tree's pairs are candidates
FEWEST = 300  # pairs to keep beyond ties, where there are more
TIE = 1e-9


def candidates_for(bids: Bids, forest: Forest, dual: bool, limits: Array) -> AllPairs:
    sparse = len(bids.market.pairs) <= FEW * bids.market.null
    return (AllPairs if sparse else NearPairs)(bids, forest, dual, limits)


class AllPairs:
    """Every pair. Prices move one way, and a good's price may go as far as its entry in `stops`."""

    complete = True

    def __init__(self, bids: Bids, forest: Forest, dual: bool, limits: Array) -> None:
        self.bids, self.forest, self.dual, self.limits = bids, forest, dual, limits
        self.market = bids.market
        self.stops = bids.market.reserves.copy() if dual else np.full(forest.first_buyer, np.inf)

    def enter(self, buyer: int) -> None:
        """Note that a buyer's stage begins."""

    def expire(self) -> None:
        """Note that a price or a buyer's position has jumped."""

    def reach_stop(self) -> None:
        """Note that a price has reached its stop, which is not the reserve."""

    def update(self, start: Positions) -> None:
        """Get ready for a step from here."""

    def moving_with(self, goods: Indices, start: Positions, root: int) -> Indices:
        """The candidates whose envy grows as these prices move: their holders', or in the dual theirs."""
        if self.dual:
            return self.market.pairs.of_goods(goods)[1]
        children, first = self.forest.children, self.forest.first_buyer
        holders = [buyer for good in goods.tolist() for buyer in children[good]]
        holders += [root] * (start.node.item(root - first) in goods)
        return self.market.pairs.of_buyers(np.array(holders, np.int64) - first)[1]


class NearPairs(AllPairs):
    """Only the pairs near indifference. No other can matter until some price reaches its stop."""

    complete = False

    def __init__(self, bids: Bids, forest: Forest, dual: bool, limits: Array) -> None:
        super().__init__(bids, forest, dual, limits)
        self._size, self._uses, self._room = FEWEST, 0, -1  # with no room left, the list is made anew
        self._entered = np.full(len(self.market.buyers), dual)
        self._newcomers: list[int] = []
        self._pairs = np.zeros(0, np.int64)

    def enter(self, buyer: int) -> None:
        if self._entered[buyer]:
            self._pairs = self._pairs[self.market.pairs.buyer[self._pairs] != buyer]
        self._entered[buyer] = True
        self._newcomers.append(buyer)

    def expire(self) -> None:
        self._room = -1

    def reach_stop(self) -> None:
        """If that came soon, keep more pairs, so that renewing the list costs no more than using it."""
        if self._uses == 1 or self._uses * (self._size + 10 * FEWEST) < len(self.market.pairs):
            self._size *= 2
        self.expire()

    def update(self, start: Positions) -> None:
        if self._size > FEWEST and self._uses * len(self._pairs) > 4 * len(self.market.pairs):
            self._size //= 2
            self.expire()
        if self._newcomers and self._room >= 0:
            found = self._near(self.market.pairs.of_buyers(np.unique(self._newcomers))[1], start)
            self._pairs, self._room = np.append(self._pairs, found), self._room - len(found)
        if self._room < 0:
            self._renew(start)
        self._newcomers.clear()
        self._uses += 1

    def moving_with(self, goods: Indices, start: Positions, root: int) -> Indices:
        moves, pairs = np.zeros(len(start.prices), bool), self.market.pairs
        moves[goods] = True
        return self._pairs[
            moves[pairs.good[self._pairs] if self.dual else start.node[pairs.buyer[self._pairs]]]
        ]

    def _renew(self, start: Positions) -> None:
        """Set the stops as far ahead as leaves about `_size` pairs."""
        pairs, prices = self.market.pairs, start.prices[: self.forest.first_buyer]
        every = np.flatnonzero(self._entered[pairs.buyer])
        bids, goods = self._bids(every, start, start.prices), pairs.good[every]
        slack = prices[goods] - bids
        slack = slack[(slack > self.bids.tolerance(prices, TIE)[goods]) & (slack < np.inf)]
        reach = np.partition(slack, self._size)[self._size] if len(slack) > self._size else np.inf
        if self.dual:
            self.stops = np.where(prices < np.inf, np.maximum(prices - reach, self.market.reserves), np.inf)
            self._pairs = self._reaching(every, bids, self.stops, start)
        else:
            self.stops = np.append(prices[:-1] + reach, 0.0)
            self._pairs = self._near(every, start)
        self._uses, self._room = 0, len(self._pairs) + self._size

    def _near(self, every: Indices, start: Positions) -> Indices:
        """As prices rise, a buyer at worst comes to pay the stop for the good now held, if it can."""
        if self.stops[0] == np.inf:
            return every
        buyers, bids = self.market.pairs.buyer[every], self._bids(every, start, self.stops)
        if len(self.bids.overspending):
            priced_out = self.stops[start.node[buyers]] >= self.limits[buyers]
            bids[priced_out] = np.minimum(self.bids.willingness[every], self.limits[buyers])[priced_out]
        return self._reaching(every, bids, start.prices, start)

    def _bids(self, every: Indices, start: Positions, prices: Array) -> Array:
        buyers = self.market.pairs.buyer[every]
        bids = self.bids.bid(start.pair[buyers], prices[start.node[buyers]], every)
        return np.minimum(bids, self.limits[buyers]) if len(self.bids.overspending) else bids

    def _reaching(
        self, every: Indices, highest_bids: Array, lowest_prices: Array, start: Positions
    ) -> Indices:
        pairs = self.market.pairs
        asked = lowest_prices[: self.forest.first_buyer]
        near = every[highest_bids >= (asked - self.bids.tolerance(asked, TIE))[pairs.good[every]]]
        choices = np.bincount(pairs.buyer[near], minlength=len(start.node)) + (
            start.node > self.forest.ground
        )
        return near[choices[pairs.buyer[near]] > 1]  # more than what the buyer holds already
