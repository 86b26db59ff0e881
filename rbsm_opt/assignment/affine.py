"""GAME's events in closed form, where bids are affine (Caplin and Leahy, sections 6.1, 6.2 and 6.4).

    bid = worth - weight * level

A buyer's level is its utility, in money. Under linear utility every weight is 1, and under log utility it is
exp(outside - value). Exponential utility with one alpha is linear in exp(alpha price). In the dual search
the bidders are sellers, whose level is their price, and the items are buyers, whose price is their level.

Within a stage each level and price in the root's tree is its first value + rate * time, so the time at which
a bid reaches a price is a quotient. Only each bidder's best few items are followed, until they run out.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices, grouped, ranges
from rbsm_opt.assignment.forest import NO_PAIR, Event, Forest, Scan

WIDEST = 12.0  # levels span exp(this) within a stage; beyond it too few digits are left
CROWD = 25  # with more buyers than about this for each good, it is quicker to follow only those at the margin
LENGTH = 24  # of a shortlist. If no bidder has over twice as many pairs, all are listed
EARLY = 0.3  # shortlists that have this share of their margin left are renewed with one that has none
TIE = 1e-14  # events within this share of the root's level are simultaneous
PARALLEL = 1e-11  # a bid that rises faster than the price by no more than this share never overtakes it
CLEARLY = 1e-12  # share of a value by which a buyer must gain, for the gain not to be rounding


def has_closed_form(bids: Bids) -> bool:
    """Whether bids are affine in prices or in a function of them, and it is safe and quick to use that."""
    market, pairs = bids.market, bids.market.pairs
    if len(market.buyers) > CROWD * (market.null + 80):
        return False
    if market.form == "exponential" and np.ptp(alpha := market.parameters["alpha"]) == 0:
        reserves = market.reserves[:-1]
        span = max(bids.willingness.max(), reserves.max()) - reserves.min()
        return bool(alpha[0] * span <= WIDEST) and not len(bids.overspending)
    if market.form == "log":
        viable = bids.willingness >= market.reserves[pairs.good]
        return bool(np.abs(_log_gains(bids)[viable]).max() <= WIDEST)
    return market.form == "linear"


def _log_gains(bids: Bids) -> Array:
    """By pair, the value over the outside value. It is 0 for the linear sellers that pooling adds."""
    market, pairs = bids.market, bids.market.pairs
    gains = pairs.value - pairs.value[pairs.outside][pairs.buyer]
    return np.where((market.wealth < np.inf)[pairs.buyer], gains, 0.0)


def affine_scan(bids: Bids, forest: Forest, limits: Array) -> Scan:
    if len(bids.overspending):
        return (FallingBudgetScan if forest.dual else RisingBudgetScan)(bids, forest, limits)
    return (SlopedScan if bids.market.form == "log" else ParallelScan)(bids, forest, limits)


class Links:
    """The pairs whose buyer would pay the reserve, and in the dual search the sellers' reserves too.

    They are in order of bidder. Bidders and items are nodes, and `initial` has each one's price or level.
    """

    def __init__(self, bids: Bids, forest: Forest) -> None:
        market, pairs, reserves = bids.market, bids.market.pairs, bids.market.reserves
        viable = bids.willingness >= reserves[pairs.good]
        pair = np.flatnonzero(viable & (pairs.good != market.null) if forest.dual else viable)
        bidder, item = pairs.buyer[pair] + forest.first_buyer, pairs.good[pair]
        worth, weight, levels = bids.willingness[pair], np.ones(len(pair)), np.zeros(len(market.buyers))
        if market.form == "linear":  # from values themselves, which a vast outside value cannot round away
            worth, levels = pairs.value[pair], pairs.value[pairs.outside]
        elif market.form == "log":
            weight = np.exp(-_log_gains(bids)[pair])
        else:
            alpha, lowest = market.parameters["alpha"][0], reserves[:-1].min()
            worth = np.where(item == market.null, 0.0, np.expm1(alpha * (worth - lowest)))
            reserves = np.append(np.expm1(alpha * (reserves[:-1] - lowest)), 0.0)
        self.initial = np.append(reserves, levels)
        if forest.dual:  # the same equation, solved for the buyer's level
            sellers = np.append(np.arange(market.null), item)
            order = grouped(sellers, market.null)[0]
            item = np.append(np.full(market.null, forest.ground), bidder)[order]
            pair = np.append(np.full(market.null, NO_PAIR), pair)[order]
            worth = np.append(reserves[:-1], worth / weight)[order]
            weight = np.append(np.ones(market.null), 1 / weight)[order]
            bidder = sellers[order]
        self.bidder, self.item, self.pair, self.worth, self.weight = bidder, item, pair, worth, weight
        self.starts = bidder.searchsorted(np.arange(len(self.initial) + 1))

    def row(self, bidder: int) -> slice:
        return slice(self.starts.item(bidder), self.starts.item(bidder + 1))

    @cached_property
    def by_item(self) -> tuple[Indices, Indices, Indices, Array, Array]:
        """Where each item's links begin, and in that order the links, bidders, worths and weights."""
        order, starts = grouped(self.item, len(self.initial))
        return starts, order, self.bidder[order], self.worth[order], self.weight[order]


class Shortlists:
    """A table with a row of links for each bidder, padded with links that are worth minus infinity.

    Prices only rise, so no other link matters until the bidder's level has fallen to its `cutoff`.
    """

    def __init__(self, links: Links, ground: int) -> None:
        self.links, sizes = links, np.diff(links.starts)
        ample = int(3 * sizes[sizes > 0].mean())  # so that one long row does not widen all
        width = int(sizes.max()) if sizes.max() <= min(2 * LENGTH, ample) else min(LENGTH, ample)
        self.partial = sizes > width
        self.cutoff = np.full(len(sizes), -np.inf)
        self.early = self.cutoff.copy()  # the level from which a list is worth renewing
        listed = np.arange(width) < sizes[:, None]
        self.link = np.where(listed, links.starts[:-1, None] + np.arange(width), 0)
        self.item = np.where(listed, links.item[self.link], ground)
        self.worth = np.where(listed, links.worth[self.link], -np.inf)
        self.weight = links.weight[self.link]

    def renew(self, bidder: int, levels: Array, level: float) -> None:
        """List the links that would give the highest of these levels to a bidder who now has `level`."""
        links, rest = self.links, len(levels) - self.link.shape[1]
        order = levels.argpartition(rest - 1)
        self.cutoff[bidder] = cutoff = levels.item(order.item(rest - 1))
        self.early[bidder] = EARLY * level + (1 - EARLY) * cutoff
        self.link[bidder] = best = order[rest:] + links.starts.item(bidder)
        self.item[bidder], self.worth[bidder] = links.item[best], links.worth[best]
        self.weight[bidder] = links.weight[best]


class SlopedScan(Scan):
    """Each price in the tree rises at its own constant rate (6.4), so a bid can overtake one there too.

    Arrays are by node, and `prices` has the prices and levels at time 0. `due` is when the first bid reaches
    an item's price, or when a bidder's shortlist runs out. It is never too late, but is too early for an
    item whose price has since begun to rise.
    """

    now: float
    _budget: tuple[float, int]  # when a rising price first turns a buyer out, and the node below that edge

    def __init__(self, bids: Bids, forest: Forest, limits: Array) -> None:
        super().__init__(bids, forest, limits)
        self.links = links = Links(bids, forest)
        self.lists = Shortlists(links, forest.ground)
        self.prices, nodes = links.initial, len(forest.flow)
        self.rate, self.due = np.zeros(nodes), np.full(nodes, np.inf)
        self.source = np.zeros(nodes, np.int64)  # the link that `due` belongs to
        self.is_bidder = np.diff(links.starts) > 0
        self.signs = np.where(self.is_bidder, -1.0, 1.0)
        # For the scans with budgets, by node and infinite for goods:
        self.limit = np.append(np.full(self.first_buyer, np.inf), limits)
        self.wealth = np.append(np.full(self.first_buyer, np.inf), bids.budgets)
        self._any_partial = bool(self.lists.partial.any())
        items = slice(forest.ground, None) if self.dual else slice(0, self.first_buyer)
        self._timed = slice(0, None) if self._any_partial else items  # the nodes that can be due
        self._weights = np.ones(len(self.pairs) + 1)  # by pair, and at last for NO_PAIR
        self._weights[links.pair] = links.weight

    def begin(self, root: int) -> None:
        self.root = root
        if not self.forest.children[root]:
            levels = self._levels(root, self.prices)
            self.prices[root] = levels.max()
            if self.lists.partial[root]:
                self.lists.renew(root, levels, self.prices.item(root))
        self._plant()

    def advance(self) -> Event:
        while True:
            node = self._soonest()
            time = self.due.item(node)
            if not time < np.inf:  # only by lost precision
                return self.forest.giving_up(self.root)
            if self._budget[0] <= time:
                self.now, node = max(self._budget[0], self.now), self._budget[1]
                return Event(self.forest.pair[node], min(node, self.forest.parent[node]), True, True)
            if self.is_bidder[node]:
                self._look_further(node, max(time, self.now))
                continue
            if inside := self.rate.item(node) > 0:
                self._rescan(node)
                if self.due.item(node) > time:
                    continue
            self.now, link = max(time, self.now), self.source.item(node)
            return Event(self.links.pair.item(link), min(self.links.bidder.item(link), node), inside)

    def moved(self, top: int, case: int) -> None:
        if case == 2:  # in which no price slows down
            self._join(top)
        else:
            self.end()
            self._plant()

    def end(self) -> None:
        nodes = np.concatenate(self._tree)
        self.prices[nodes] += self.rate[nodes] * self.now
        self.rate[nodes] = 0.0
        self.due[self._timed] = np.inf

    def _plant(self) -> None:
        """Start the clock, with the root's tree as it stands."""
        self.now, self._budget = 0.0, (np.inf, 0)
        self._tree: list[Indices] = []
        self._renewed: set[int] = set()
        self._tie = TIE * abs(self.prices.item(self.root))
        self._join(self.root)

    def _join(self, top: int) -> Indices:
        """Set a node and its successors moving with the tree."""
        subtree = self.forest.subtree(top)
        nodes = np.fromiter(subtree, np.int64, len(subtree))
        rates = self._rates(subtree, nodes)
        if self.now:
            self.prices[nodes] += (self.rate[nodes] - rates) * self.now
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
        """When each bid reaches the price; infinite if it never does. This is the inner loop."""
        rise = self.rate.take(item)
        closing = weight * -self.rate[bidder] - rise
        slack = weight * self.prices[bidder]
        slack += self.prices.take(item)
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
        items, worth = lists.item.take(bidders, 0), lists.worth.take(bidders, 0)
        times = self._times(bidders[:, None], items, worth, lists.weight.take(bidders, 0))
        self._offer(lists.link.take(bidders, 0), items, times)
        if self._any_partial:
            self.due[bidders] = (lists.cutoff[bidders] - self.prices[bidders]) / self.rate[bidders]

    def _offer(self, links: Indices, items: Indices, times: Array) -> None:
        """Keep the earliest time for each item."""
        sooner = (times < self.due.take(items)).ravel().nonzero()[0]
        if len(sooner):
            items, times = items.take(sooner), times.take(sooner)
            np.minimum.at(self.due, items, times)
            first = times == self.due[items]
            self.source[items[first]] = links.take(sooner[first])

    def _rescan(self, item: int) -> None:
        starts, links, bidders, worth, weight = self.links.by_item
        part = slice(starts.item(item), starts.item(item + 1))
        times = self._times(bidders[part], item, worth[part], weight[part])
        first = times.argmin()
        self.due[item], self.source[item] = times[first], links[part][first]

    def _soonest(self) -> int:
        """The node that is due first. Of several that are due now, a free item, which ends the stage."""
        forest, due, first = self.forest, self.due[self._timed], self._timed.start
        node = first + int(due.argmin())
        if abs(self.due.item(node) - self.now) <= self._tie and forest.parent[node] != forest.ground:
            tied = first + (due <= self.now + self._tie).nonzero()[0]
            if len(tied) > 1 and len(free := tied[forest.parents[tied] == forest.ground]):
                return free.item(0)
        return node

    def _look_further(self, bidder: int, time: float) -> None:
        """A shortlist has run out. Renew it with those that soon will, or the second time drop them."""
        self.now = time
        nodes, values = np.flatnonzero(self.is_bidder & (self.due < np.inf)), self.prices + self.rate * time
        short = nodes[(values[nodes] <= self.lists.early[nodes]) | (nodes == bidder)].tolist()
        again = np.array([node for node in short if node in self._renewed], np.int64)
        if fresh := [node for node in short if node not in self._renewed]:
            for node in fresh:
                self.lists.renew(node, self._levels(node, values), values.item(node))
            self._renewed.update(fresh)
            self._offer_shortlists(np.array(fresh))
        if len(again):
            links, every = self.links, ranges(self.links.starts, again)
            items = links.item[every]
            times = self._times(links.bidder[every], items, links.worth[every], links.weight[every])
            self._offer(every, items, times)
            self.due[again] = np.inf


class ParallelScan(SlopedScan):
    """All weights are 1. Prices in the tree rise together, so nobody switches within it (property NS)."""

    def _rates(self, subtree: list[int], nodes: Indices) -> Array:
        self.due[nodes] = np.inf
        return self.signs[nodes]

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        return np.where(self.rate.take(item), np.inf, self.prices[bidder] - worth + self.prices.take(item))


class RisingBudgetScan(ParallelScan):
    """A buyer ignores what costs too much, and leaves a good in the tree when its price gets there."""

    def cross_budget(self, pair: int) -> None:
        bidder = self.pairs.buyer.item(pair) + self.first_buyer
        row = self.links.row(bidder)
        for link in row.start + np.flatnonzero(self.links.pair[row] == pair):
            self.links.worth[link] = self.lists.worth[bidder, self.lists.link[bidder] == link] = -np.inf

    def _join(self, top: int) -> Indices:
        nodes = super()._join(top)
        above = self.forest.parents[nodes]  # of the two ends of an edge, the buyer has the higher number
        times = self.limit[np.maximum(nodes, above)] - self.prices[np.minimum(nodes, above)]
        times[above == self.forest.ground] = np.inf
        first = times.argmin()
        self._budget = min(self._budget, (times.item(first), nodes.item(first)))
        return nodes

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        times = super()._times(bidder, item, worth, weight)
        return np.where(self.prices[item] < self.limit[bidder], times, np.inf)

    def _levels(self, bidder: int, prices: Array) -> Array:
        within = prices[self.links.item[self.links.row(bidder)]] < self.limit[bidder]
        return np.where(within, super()._levels(bidder, prices), -np.inf)


class FallingBudgetScan(ParallelScan):
    """A buyer who would pay more than it has, in the tree or not, comes when the price has fallen to that."""

    def advance(self) -> Event:
        event = super().advance()
        seller, buyer = self.forest.ends(event)
        if (wealth := self.wealth.item(buyer)) == np.inf:
            return event
        worth, now = self.pairs.value.item(event.pair), max(self.prices.item(seller) - wealth, self.now)
        gain = worth - wealth - self.prices.item(buyer) - self.rate.item(buyer) * now
        if event.inside or (gain > CLEARLY * abs(worth) and self._is_near(seller, buyer)):
            self.now = now
            return event._replace(at_budget=True)
        return event

    def cross_budget(self, pair: int) -> None:
        buyer = self.pairs.buyer.item(pair) + self.first_buyer
        self.prices[buyer] = self.pairs.value.item(pair) - self.wealth.item(buyer)

    def _is_near(self, seller: Any, buyer: Any) -> Any:
        """Whether the price has not yet fallen clearly below the buyer's wealth."""
        return self.prices[seller] - self.now >= 2 * self.wealth[buyer] - self.limit[buyer]

    def _rates(self, subtree: list[int], nodes: Indices) -> Array:
        """Unlike without budgets, a buyer who joins the tree may still be due."""
        return self.signs[nodes]

    def _times(self, bidder: Any, item: Any, worth: Array, weight: Array) -> Array:
        price = self.prices[bidder]
        slack, reached = price - worth + self.prices[item], price - self.limit[item]
        keen = (slack < -CLEARLY * np.abs(worth)) & (self.rate[bidder] < 0) & self._is_near(bidder, item)
        return np.where(self.rate[item], np.where(keen, reached, np.inf), np.maximum(slack, reached))

    def _levels(self, bidder: int, prices: Array) -> Array:
        limits = self.limit[self.links.item[self.links.row(bidder)]]
        return np.minimum(super()._levels(bidder, prices), limits)
