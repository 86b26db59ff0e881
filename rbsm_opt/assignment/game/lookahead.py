"""A run of steps of case 2, found as by Dijkstra's method: as if nobody switched within the root's tree."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rbsm_opt.assignment.data import Array, Indices, Mask
from rbsm_opt.assignment.game.candidates import AllPairs
from rbsm_opt.assignment.game.forest import NO_PAIR
from rbsm_opt.assignment.game.tree import Crossing, Positions

ROUNDING = 1e-12  # share of a budget by which a bid must exceed it to be cut short by it


class Lookahead:
    """`crossings` lists the steps that only add to the tree, and then the first that does more.

    Each good knows the price at which the first crossing beneath it comes, and tells its parent what the
    parent's price then is. Prices are negated in the dual search, so that the first is always the least.
    """

    def __init__(
        self,
        candidates: AllPairs,
        start: Positions,
        root: int,
        within_means: Callable[[Indices, Array], Mask],
    ):
        self.candidates, self.forest, self.bids = candidates, candidates.forest, candidates.bids
        self.start, self.root, self.within_means = start, root, within_means
        self.dual, self.sign = candidates.dual, -1.0 if candidates.dual else 1.0
        self.crossings: list[Crossing] = []
        self._grafts: list[
            tuple[int, tuple[int, int], tuple[int, int]]
        ] = []  # a node, and its old and new edge
        self._taken = 0
        self._inside: set[int] = set()  # the nodes of the tree
        self._own: dict[int, list[tuple[float, int]]] = {}  # by good: prices with their pairs, the first last
        self._below: dict[int, dict[int, float]] = {}  # by good: the price at each child's first crossing
        self._above: dict[int, tuple[int, int, int]] = {}  # by good: its parent, and their pairs
        self._first: dict[int, tuple[float, int]] = {}  # by good: the price, and the good whose own it is
        self._top = root if self.dual else start.node.item(root - self.forest.first_buyer)
        self._join(root)
        while self._step():
            pass

    def take(self, steps: int) -> None:
        """Put the forest as it is after this many of the steps."""
        for node, old, _ in self._grafts[steps : self._taken][::-1]:
            self.forest.hang(node, *old)
        for node, _, new in self._grafts[self._taken : steps]:
            self.forest.hang(node, *new)
        self._taken = steps

    def _step(self) -> bool:
        """Take the next crossing, and say whether there are more."""
        forest, pairs = self.forest, self.bids.market.pairs
        good = self._first[self._top][1]
        price, pair = self._own[good][-1]
        if pair == NO_PAIR:
            self.crossings += [Crossing(pair, good)] * (price < np.inf)
            return False
        buyer, other = pairs.buyer.item(pair), pairs.good.item(pair)
        node = buyer + forest.first_buyer
        bidder, item = (good, node) if self.dual else (node, other)
        if self.dual and item not in self._inside and -price == self.bids.budgets[buyer]:
            bid = self.bids.one_bid(
                self.start.pair.item(buyer), self.start.prices.item(self.start.node.item(buyer)), pair
            )
            self.crossings.append(Crossing(pair, good, False, bid > -price * (1 + ROUNDING)))
            return False
        if not self.dual and other == good:
            self.crossings.append(Crossing(pair, good, True, True))
            return False
        if item not in self._inside:
            self.crossings.append(Crossing(pair, other))
            if item == forest.ground or forest.flow[item]:
                return False
            self._grafts.append((item, (forest.parent[item], forest.pair[item]), (bidder, pair)))
            self.take(self._taken + 1)
            self._join(item)
        self._refresh(good)
        return True

    def _join(self, top: int) -> None:
        forest, ground, start = self.forest, self.forest.ground, self.start
        nodes = [top]
        for node in nodes:  # buyers who only hold a good are reached in the dual, where they are items
            nodes += forest.children[node] if self.dual or node > ground else forest.inner[node]
        self._inside.update(nodes)
        goods = [node for node in nodes if node < ground]
        if not goods:
            return
        for good in goods:
            self._own[good], self._below[good] = [(self.sign * self.candidates.stops.item(good), NO_PAIR)], {}
            if good != self._top:
                buyer = forest.parent[good]
                if buyer == self.root:
                    self._above[good] = (
                        self._top,
                        start.pair.item(buyer - forest.first_buyer),
                        forest.pair[good],
                    )
                else:
                    self._above[good] = forest.parent[buyer], forest.pair[buyer], forest.pair[good]
        for good, price, pair in self._exits(np.array(goods)):
            if price <= self._own[good][0][0]:
                self._own[good].append((price, pair))
        for good in [good for good in goods[::-1] if good != self._top] + [self._top] * (top == self.root):
            self._update(good)

    def _exits(self, goods: Indices) -> list[tuple[int, float, int]]:
        """For each candidate, a good among these and its price at the crossing. The first come last."""
        start, market = self.start, self.bids.market
        pairs = self.candidates.moving_with(goods, start, self.root)
        if not self.dual and len(self.bids.overspending):
            pairs = pairs[self.within_means(pairs, start.prices)]
        buyers, others = market.pairs.buyer[pairs], market.pairs.good[pairs]
        held, own = start.pair[buyers], start.node[buyers]
        if self.dual:
            own, prices = (
                others,
                -np.minimum(self.bids.bid(held, start.prices[own], pairs), self.bids.budgets[buyers]),
            )
        else:
            prices = self.bids.bid(pairs, start.prices[others], held)
            prices = np.where(pairs == held, self.candidates.limits[buyers], prices)
        order = np.argsort(-prices)
        order = order[prices[order] < np.inf]
        return list(zip(own[order].tolist(), prices[order].tolist(), pairs[order].tolist(), strict=True))

    def _refresh(self, good: int) -> None:
        """Tell a good's predecessors what has changed."""
        while self._update(good):
            good = self._above[good][0]

    def _update(self, good: int) -> bool:
        """Find a good's first crossing, and say whether it has a parent to tell."""
        own, below, pairs, inside = self._own[good], self._below[good], self.bids.market.pairs, self._inside
        while (pair := own[-1][1]) != NO_PAIR:
            item = pairs.buyer.item(pair) + self.forest.first_buyer if self.dual else pairs.good.item(pair)
            if item == good or item not in inside:
                break
            own.pop()
        first = own[-1][0], good
        if below and below[child := min(below, key=below.__getitem__)] < first[0]:
            first = below[child], self._first[child][1]
        self._first[good] = first
        if good == self._top:
            return False
        parent, held, pair = self._above[good]
        price = (
            self.sign * self.bids.one_bid(pair, self.sign * first[0], held) if first[0] < np.inf else np.inf
        )
        self._below[parent][good] = price if price == price else np.inf
        return True
