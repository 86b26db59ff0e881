"""Linear utility with budgets, where reaching a buyer's wealth is one more kind of event."""

from __future__ import annotations

from typing import Any

import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices
from rbsm_opt.assignment.game.affine import ParallelScan
from rbsm_opt.assignment.game.forest import Event, Forest
from rbsm_opt.assignment.game.shortlists import Links

CLEARLY = 1e-12  # share of a value by which a buyer must gain, for the gain not to be rounding


class BudgetScan(ParallelScan):
    """`limit` is by node: the price beyond which a buyer cannot pay, and infinity for the others."""

    def __init__(self, forest: Forest, dual: bool, links: Links, base: Array, bids: Bids, limits: Array):
        super().__init__(forest, dual, links, base)
        self.pairs, others = bids.market.pairs, np.full(forest.first_buyer, np.inf)
        self.limit, self.wealth = np.append(others, limits), np.append(others, bids.budgets)


class RisingBudgetScan(BudgetScan):
    """A buyer ignores what costs too much, and leaves a good in the tree when its price gets there."""

    def cross_budget(self, pair: int) -> None:
        self.lists.bar(self.pairs.buyer.item(pair) + self.forest.first_buyer, pair)

    def _budget_before(self, time: float) -> Event | None:
        due, node = self._first_budget
        if due > time:
            return None
        self.now, ends = max(due, self.now), (node, self.forest.parent[node])
        return Event(max(ends), min(ends), self.forest.pair[node], True, True)

    def _plant(self) -> None:
        self._first_budget = np.inf, 0  # a time, and the node below the edge whose buyer is then priced out
        super()._plant()

    def _join(self, top: int) -> Indices:
        nodes = super()._join(top)
        above = self.forest.parents[nodes]
        times = self.limit[np.maximum(nodes, above)] - self.base[np.minimum(nodes, above)]
        times[above == self.forest.ground] = np.inf
        first = times.argmin()
        self._first_budget = min(self._first_budget, (times.item(first), nodes.item(first)))
        return nodes

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        return np.where(
            self.base[item] < self.limit[bidder], super()._times(bidder, item, worth, weight), np.inf
        )

    def _levels(self, bidder: int, prices: Array) -> Array:
        within = prices[self.links.item[self.links.row(bidder)]] < self.limit[bidder]
        return np.where(within, super()._levels(bidder, prices), -np.inf)


class FallingBudgetScan(BudgetScan):
    """A buyer who would pay more than it has, in the tree or not, comes when the price has fallen to that."""

    def advance(self) -> Event:
        event = super().advance()
        seller, buyer, pair = event[:3]
        reached = self.base.item(seller) - self.wealth.item(buyer)
        if reached == -np.inf:
            return event
        worth, now = self.pairs.value.item(pair), max(reached, self.now)
        gain = worth - self.wealth.item(buyer) - self.base.item(buyer) - self.rate.item(buyer) * now
        if event.inside or (gain > CLEARLY * abs(worth) and self._is_near(seller, buyer)):
            self.now = now
            return event._replace(at_budget=True)
        return event

    def cross_budget(self, pair: int) -> None:
        buyer = self.pairs.buyer.item(pair) + self.forest.first_buyer
        self.base[buyer] = self.pairs.value.item(pair) - self.wealth.item(buyer)

    def _is_near(self, seller: Any, buyer: Any) -> Any:
        """Whether the price has not yet fallen clearly below the buyer's wealth."""
        return self.base[seller] - self.now >= 2 * self.wealth[buyer] - self.limit[buyer]

    def _rates(self, subtree: list[int], nodes: Indices) -> Array:
        """Unlike without budgets, a buyer who joins the tree may still be due."""
        return self.signs[nodes]

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        slack, reached = self.base[bidder] - worth + self.base[item], self.base[bidder] - self.limit[item]
        keen = (slack < -CLEARLY * np.abs(worth)) & (self.rate[bidder] < 0) & self._is_near(bidder, item)
        return np.where(self.rate[item], np.where(keen, reached, np.inf), np.maximum(slack, reached))

    def _levels(self, bidder: int, prices: Array) -> Array:
        return np.minimum(
            super()._levels(bidder, prices), self.limit[self.links.item[self.links.row(bidder)]]
        )
