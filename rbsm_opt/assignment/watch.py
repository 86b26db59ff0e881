"""The pairs of buyer and good that could become indifferent before some price has moved far."""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.forest import Forest
from rbsm_opt.assignment.tree import Point
from rbsm_opt.assignment.utility import Array, Indices

FEWEST = 300  # pairs to watch, beyond ties
TIE = 1e-9


class Watch:
    """Prices move one way, so no other pair can matter until a price reaches its entry in `stops`.

    In the dual search prices fall, and no stop is below the good's reserve.
    """

    def __init__(self, data: Data, forest: Forest, dual: bool) -> None:
        self.data, self.forest, self.dual = data, forest, dual
        self.stops = data.reserves.copy()
        self._size, self._uses, self._room = FEWEST, 0, -1  # with no room left, the list is made anew
        self._entered = np.full(len(data.buyers), dual)
        self._newcomers: list[int] = []
        self._pairs = np.zeros((2, 0), np.int64)

    def enter(self, buyer: int) -> None:
        self._entered[buyer] = True
        self._newcomers.append(buyer)

    def expire(self) -> None:
        self._room = -1

    def outrun(self) -> None:
        """A stop is reached. If that came soon, watch more, so that renewing costs no more than using."""
        if self._uses == 1 or self._uses * (self._size + 10 * FEWEST) < self.data.values.size:
            self._size *= 2
        self.expire()

    def pairs(self, point: Point) -> Indices:
        """Buyers and goods, as two rows, without the pairs that are edges of the forest."""
        if self._size > FEWEST and self._uses * self._pairs.shape[1] > 4 * self.data.values.size:
            self._size //= 2
            self.expire()
        if self._newcomers and self._room >= 0:
            found = self._near(np.array(self._newcomers), point)
            self._pairs, self._room = np.hstack([self._pairs, found]), self._room - found.shape[1]
        if self._room < 0:
            self._renew(point)
        self._newcomers.clear()
        self._uses += 1
        parents, nodes, goods = self.forest.parents, self._pairs[0] + self.forest.first_buyer, self._pairs[1]
        return self._pairs.compress((parents[nodes] != goods) & (parents[goods] != nodes), axis=1)

    def _renew(self, point: Point) -> None:
        """Set the stops as far ahead as leaves about `_size` pairs."""
        data, prices, buyers = self.data, point.prices, np.flatnonzero(self._entered)
        bids = data.bids(buyers, point.held[buyers], prices)
        slack = prices - bids
        slack = slack[(slack > data.tolerance(prices, TIE)) & (slack < np.inf)]
        reach = np.partition(slack, self._size)[self._size] if len(slack) > self._size else np.inf
        if self.dual:
            self.stops = np.where(prices < np.inf, np.maximum(prices - reach, data.reserves), np.inf)
            self._pairs = self._reaching(buyers, bids, self.stops)
        else:
            self.stops = np.append(prices[:-1] + reach, 0.0)
            self._pairs = self._near(buyers, point)
        self._uses, self._room = 0, self._pairs.shape[1] + self._size

    def _near(self, buyers: Indices, point: Point) -> Indices:
        """As prices rise, a buyer at worst comes to pay the stop for the good now held."""
        if self.stops[0] < np.inf:
            return self._reaching(
                buyers, self.data.bids(buyers, point.held[buyers], self.stops), point.prices
            )
        return self._reaching(
            buyers, np.where(self.data.values[buyers] > -np.inf, np.inf, -np.inf), point.prices
        )

    def _reaching(self, buyers: Indices, highest_bids: Array, lowest_prices: Array) -> Indices:
        near = highest_bids >= lowest_prices - self.data.tolerance(lowest_prices, TIE)
        near[near.sum(axis=1) < 2] = False  # only what the buyer holds already
        rows, goods = np.nonzero(near)
        return np.array([buyers[rows], goods])
