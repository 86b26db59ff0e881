"""Events in closed form, where bids are affine: bid = worth - weight * level (sections 6.1 and 6.2).

A buyer's level is its utility, in money. In the dual search the bidders are sellers, whose level is their
price, and the items are buyers, whose price is their level. Within a stage each level and price in the
root's tree is base + rate * time, so the time at which a bid reaches a price is a quotient.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rbsm_opt.assignment.data import Array, Indices
from rbsm_opt.assignment.game.forest import Event, Forest
from rbsm_opt.assignment.game.shortlists import Links, Shortlists

TIE = 1e-14  # events within this share of the root's level are simultaneous
PARALLEL = 1e-11  # a bid that rises faster than the price by no more than this share never overtakes it
EARLY = 0.3  # shortlists that have this share of their margin left are renewed with one that has none


class SlopedScan:
    """Each price in the tree rises at its own constant rate (6.4), so a bid can overtake one there too.

    Arrays are by node. `due` is when the first bid reaches an item's price, or when a bidder's shortlist
    runs out. It is never too late, but is too early for an item whose price has since begun to rise.
    """

    def __init__(self, forest: Forest, dual: bool, links: Links, base: Array) -> None:
        self.forest, self.dual, self.links, self.base = forest, dual, links, base
        self.lists = Shortlists(links, forest.ground)
        self.rate, self.due = np.zeros(len(base)), np.full(len(base), np.inf)
        self.source = np.zeros(len(base), np.int64)  # the link that `due` belongs to
        self.is_bidder = np.diff(links.starts) > 0
        self.signs = np.where(self.is_bidder, -1.0, 1.0)
        self._any_partial = bool(self.lists.partial.any())
        items = slice(forest.ground, None) if dual else slice(0, forest.first_buyer)
        self._timed = slice(0, None) if self._any_partial else items  # the nodes that can be due
        self._early = np.full(len(base), -np.inf)  # the level from which a shortlist is worth renewing
        self._renewed: set[int] = set()
        self._tree: list[Indices] = []
        self._weights = np.ones(max(forest.outside) + 2)  # by pair
        self._weights[links.pair] = links.weight
        self.now = 0.0

    def begin(self, root: int) -> None:
        self.root = root
        if not self.forest.children[root]:
            levels = self._levels(root, self.base)
            self.base[root] = levels.max()
            if self.lists.partial[root]:
                self._renew(root, levels, self.base.item(root))
        self._plant()

    def advance(self) -> Event:
        due = self.due
        while True:
            node = self._soonest()
            time = due.item(node)
            if not time < np.inf:  # only by lost precision
                return Event(self.root, self.forest.ground, self.forest.outside[self.root])
            if self.is_bidder[node]:
                if event := self._budget_before(time):
                    return event
                self._look_further(node, max(time, self.now))
                continue
            if inside := self.rate.item(node) > 0:
                self._rescan(node)
                if due.item(node) > time:
                    continue
            if event := self._budget_before(time):
                return event
            self.now, link = max(time, self.now), self.source.item(node)
            return Event(self.links.bidder.item(link), node, self.links.pair.item(link), inside)

    def moved(self, top: int, case: int) -> None:
        if case == 2:  # in which no price slows down
            self._join(top)
        else:
            self.end()
            self._plant()

    def end(self) -> None:
        nodes = np.concatenate(self._tree)
        self.base[nodes] += self.rate[nodes] * self.now
        self.rate[nodes] = 0.0
        self.due[self._timed] = np.inf

    def price(self, good: int) -> float:
        return self.base.item(good)

    def cross_budget(self, pair: int) -> None:
        raise NotImplementedError("No budget binds in this market.")

    def _budget_before(self, time: float) -> Event | None:
        return None

    def _plant(self) -> None:
        self.now, self._tree, self._renewed = 0.0, [], set()
        self._tie = TIE * abs(self.base.item(self.root))
        self._join(self.root)

    def _join(self, top: int) -> Indices:
        subtree = self.forest.subtree(top)
        nodes = np.fromiter(subtree, np.int64, len(subtree))
        rates = self._rates(subtree, nodes)
        if self.now:
            self.base[nodes] += (self.rate[nodes] - rates) * self.now
        self.rate[nodes] = rates
        self._tree.append(nodes)
        self._offer_shortlists(nodes[rates < 0])
        return nodes

    def _rates(self, subtree: list[int], nodes: Indices) -> Array:
        """Positive for items and negative for bidders."""
        weights, above = self._weights[self.forest.pairs[nodes]], self.forest.parent[subtree[0]]
        factors = np.where(self.is_bidder[nodes], -1 / weights, -weights).tolist()
        rates, parent = {above: self.rate.item(above)}, self.forest.parent
        if subtree[0] == self.root:
            rates[above], factors[0] = 1.0, -1.0
        for node, factor in zip(subtree, factors, strict=True):
            rates[node] = rates[parent[node]] * factor
        return np.fromiter(rates.values(), float, len(rates))[1:]

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        """When each bid reaches the price; infinite if it never does."""
        rise = self.rate.take(item)
        closing = weight * -self.rate[bidder] - rise
        slack = weight * self.base[bidder]
        slack += self.base.take(item)
        slack -= worth
        slack /= closing
        slack[closing <= PARALLEL * rise] = np.inf
        return slack

    def _levels(self, bidder: int, prices: Array) -> Array:
        """What each of its links would give a bidder."""
        links, row = self.links, self.links.row(bidder)
        return (links.worth[row] - prices[links.item[row]]) / links.weight[row]

    def _offer_shortlists(self, bidders: Indices) -> None:
        lists = self.lists
        items = lists.item.take(bidders, 0)
        times = self._times(
            bidders[:, None], items, lists.worth.take(bidders, 0), lists.weight.take(bidders, 0)
        )
        self._offer(lists.link.take(bidders, 0), items, times)
        if self._any_partial:
            self.due[bidders] = (lists.cutoff[bidders] - self.base[bidders]) / self.rate[bidders]

    def _offer(self, links: Indices, items: Indices, times: Array) -> None:
        sooner = (times < self.due.take(items)).ravel().nonzero()[0]
        if len(sooner):
            items, times = items.take(sooner), times.take(sooner)
            np.minimum.at(self.due, items, times)
            first = times == self.due[items]
            self.source[items[first]] = links.take(sooner[first])

    def _rescan(self, item: int) -> None:
        links, bidders, worth, weight = self.links.column(item)
        times = self._times(bidders, item, worth, weight)
        first = times.argmin()
        self.due[item], self.source[item] = times[first], links[first]

    def _soonest(self) -> int:
        """The node that is due first. Of several that are due now, a free item, which ends the stage."""
        due, first = self.due[self._timed], self._timed.start
        node = first + int(due.argmin())
        if (
            abs(self.due.item(node) - self.now) <= self._tie
            and self.forest.parent[node] != self.forest.ground
        ):
            tied = first + (due <= self.now + self._tie).nonzero()[0]
            if len(tied) > 1 and len(free := tied[self.forest.parents[tied] == self.forest.ground]):
                return free.item(0)
        return node

    def _look_further(self, bidder: int, time: float) -> None:
        """A shortlist has run out. Renew it with those that soon will, or the second time drop them."""
        self.now = time
        nodes, values = np.flatnonzero(self.is_bidder & (self.due < np.inf)), self.base + self.rate * time
        short = nodes[(values[nodes] <= self._early[nodes]) | (nodes == bidder)].tolist()
        again = np.array([node for node in short if node in self._renewed], np.int64)
        if fresh := [node for node in short if node not in self._renewed]:
            for node in fresh:
                self._renew(node, self._levels(node, values), values.item(node))
            self._renewed.update(fresh)
            self._offer_shortlists(np.array(fresh))
        if len(again):
            every, links = self.links.rows(again), self.links
            items = links.item[every]
            self._offer(
                every, items, self._times(links.bidder[every], items, links.worth[every], links.weight[every])
            )
            self.due[again] = np.inf

    def _renew(self, bidder: int, levels: Array, level: float) -> None:
        self.lists.renew(bidder, levels)
        self._early[bidder] = EARLY * level + (1 - EARLY) * self.lists.cutoff.item(bidder)


class ParallelScan(SlopedScan):
    """All weights are 1. Prices in the tree rise together, so nobody switches within it (property NS)."""

    def _rates(self, subtree: list[int], nodes: Indices) -> Array:
        self.due[nodes] = np.inf
        return self.signs[nodes]

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        return np.where(self.rate.take(item), np.inf, self.base[bidder] - worth + self.base.take(item))

    def _levels(self, bidder: int, prices: Array) -> Array:
        links, row = self.links, self.links.row(bidder)
        return links.worth[row] - prices[links.item[row]]
