"""GAME's events in closed form, where bids are affine (Caplin and Leahy, sections 6.1, 6.2 and 6.4).

    bid = worth - weight * level

A buyer's level is its utility, in money. Under linear utility every weight is 1, and under log utility it is
exp(outside - value). Exponential utility with one alpha is linear in exp(alpha price). Any other utility has
`tangents` of this form. In the dual search the bidders are sellers, whose level is their price, and the items
are buyers, whose price is their level.

Within a stage each level and price in the root's tree is its first value + rate * time, so the time at which
a bid reaches a price is a quotient. Only each bidder's best few items are followed, until they run out. No
copy of the pairs is made, so a search needs little memory beyond the market's own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, ExtremePrices, Indices, Mask
from rbsm_opt.assignment.forest import NO_PAIR, Event, Forest, Scan

WIDEST = 12.0  # levels span exp(this) within a stage; beyond it too few digits are left
MATRIX = 2_000_000  # cells, up to which whole rows of a dense market are quicker than shortlists
LENGTH = 32  # of a shortlist
EARLY = 0.3  # shortlists that have this share of their margin left are renewed with one that has none
TIE = 1e-14  # events within this share of the root's level are simultaneous
PARALLEL = 1e-11  # a bid that rises faster than the price by no more than this share never overtakes it
CLEARLY = 1e-12  # share of a value by which a buyer must gain, for the gain not to be rounding
STEP = 1e-6  # share of a buyer's money over which its marginal utility is measured
CHORD = 0.1  # and the share of its wealth, where it has no money left


class Lines(NamedTuple):
    """By pair, the two numbers of the equation above. There are no weights if all are 1."""

    worth: Array
    weight: Array | None
    reserves: Array


def closed_form(bids: Bids) -> Lines | None:
    """The bids, if they are affine in prices or in a function of them and that leaves enough digits."""
    market, pairs, reserves, most = bids.market, bids.market.pairs, bids.market.reserves, bids.willingness
    if market.form == "linear":  # from values themselves, which a vast outside value cannot round away
        return Lines(pairs.value, None, reserves)
    if market.form == "log":
        gain = pairs.each(lambda part: pairs.gain(part) * (market.wealth[pairs.buyer[part]] < np.inf))
        gain[pairs.each(lambda part: most[part] < reserves[pairs.good[part]])] = 0.0  # these never trade
        if max(gain.max(), -gain.min()) <= WIDEST:
            return Lines(most, np.exp(np.negative(gain, out=gain), out=gain), reserves)
    if market.form == "exponential" and np.ptp(market.parameters["alpha"]) == 0 and not bids.has_budgets:
        alpha, lowest = market.parameters["alpha"][0], reserves[:-1].min()
        if alpha * (max(most.max(), reserves.max()) - lowest) <= WIDEST:
            worth = pairs.each(lambda part: np.expm1(alpha * (most[part] - lowest)))
            worth[pairs.outside] = 0.0
            return Lines(worth, None, np.append(np.expm1(alpha * (reserves[:-1] - lowest)), 0.0))
    return None


@np.errstate(all="ignore")
def tangents(bids: Bids, last: ExtremePrices) -> Lines:
    """The bids if each pair's utility of money were a straight line, which touches it at one price:

        weight = 1 / g'(wealth - price)
        worth = price + weight (value - outside + g(wealth - price) - g(wealth))

    That price is where the pair would begin to matter: the buyer's bid in the `last` answer, or the good's
    price if that is lower. At a price of all its wealth the slope may be infinite, so there a chord serves.
    """
    market, pairs = bids.market, bids.market.pairs
    held = pairs.outside.copy()
    held[last.holdings.buyer] = pairs.find(last.holdings.buyer, last.holdings.good)
    paid = np.fmin(last.prices[pairs.good[held]], np.minimum(bids.willingness[held], market.wealth))
    # A pair that never trades keeps its willingness to pay, and so does one whose utility is linear already.
    worth, weight = bids.willingness.copy(), np.ones(len(pairs))
    for block in pairs.blocks():
        trades = bids.willingness[block] >= market.reserves[pairs.good[block]]
        part = block[trades & (market.wealth[pairs.buyer[block]] < np.inf)]
        buyer, good, wealth = pairs.buyer[part], pairs.good[part], market.wealth[pairs.buyer[part]]
        bid = np.fmin(bids.bid(held[buyer], paid[buyer], part), last.prices[good])
        price = np.minimum(np.fmax(bid, market.reserves[good]), wealth)
        step = np.where(price < wealth, STEP * (1.001 * wealth - price), CHORD * wealth)
        utility, without = bids.utility(buyer, good, price), bids.utility(buyer, market.null, 0.0 * price)
        weight[part] = step / (bids.utility(buyer, good, price - step) - utility)
        worth[part] = price + weight[part] * (pairs.gain(part) + utility - without)
    return Lines(worth, weight, market.reserves)


def affine_scan(bids: Bids, forest: Forest, lines: Lines) -> Scan:
    if bids.has_budgets:
        return (FallingBudgetScan if forest.dual else RisingBudgetScan)(bids, forest, lines)
    cells = len(bids.market.buyers) * forest.ground
    is_matrix = lines.weight is None and cells <= min(MATRIX, 4 * len(lines.worth))
    return (MatrixScan if is_matrix else SlopedScan)(bids, forest, lines)


class AffineScan(Scan):
    """Arrays are by node. During a stage, `prices` has the prices and levels at time 0."""

    def __init__(self, bids: Bids, forest: Forest, lines: Lines) -> None:
        super().__init__(bids, forest)
        self.prices = np.append(lines.reserves, lines.worth[self.pairs.outside])
        nodes = np.arange(len(self.prices))
        self.is_bidder = nodes < forest.ground if self.dual else nodes > forest.ground
        self.signs = np.where(self.is_bidder, -1.0, 1.0)
        self.rate, self.now = np.zeros(len(nodes)), 0.0  # the rate is 0 outside the tree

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

    def _plant(self) -> None:
        """Start the clock, with the root's tree as it stands."""
        self.now = 0.0
        self._tree: list[Indices] = []
        self._join(self.root)

    def _join(self, top: int) -> Indices:
        """Set a node and its successors moving with the tree."""
        raise NotImplementedError


class MatrixScan(AffineScan):
    """All weights are 1, so nobody switches within the tree (property NS). A row is a bidder's."""

    def __init__(self, bids: Bids, forest: Forest, lines: Lines) -> None:
        super().__init__(bids, forest, lines)
        self.pair = np.full((len(self.market.buyers), self.first_buyer), NO_PAIR, np.int32)
        self.pair[self.pairs.buyer, self.pairs.good] = np.arange(len(self.pairs))
        self.worth = np.append(lines.worth, -np.inf)[self.pair]
        self.rows, self.columns = slice(self.first_buyer, None), slice(0, self.first_buyer)
        if self.dual:  # a seller's first item is to keep the good
            self.pair = np.insert(self.pair, 0, NO_PAIR, axis=0).T
            self.worth = np.vstack([lines.reserves, self.worth]).T[:-1].copy()
            self.rows, self.columns = slice(0, forest.ground), slice(forest.ground, None)
        self.by_item = self.worth.T.copy()

    def begin(self, root: int) -> None:
        super().begin(root)
        self.prices[root] = (self.worth[root - self.rows.start] - self.prices[self.columns]).max()
        self._plant()

    def advance(self) -> Event:
        due = self._asked - self._bid
        column = int(due.argmin())
        if due.item(column) <= self.now:  # of several that are due now, a free item ends the stage
            free = (due <= self.now) & (self.forest.parents[self.columns] == self.forest.ground)
            column = int(free.argmax()) if free.any() else column
        self.now = due.item(column)
        row = int((self.by_item[column] - self._level).argmax())
        return Event(self.pair.item(row, column), row if self.dual else column)

    def _plant(self) -> None:
        # At time 0: the prices outside the tree, the levels within it, and the best bids from there.
        self._open = np.where(self.is_bidder, np.inf, self.prices)
        self._asked, self._level = self._open[self.columns], self._open[self.rows]
        self._bid = np.full(len(self._asked), -np.inf)
        super()._plant()

    def _join(self, top: int) -> Indices:
        nodes = np.array(self.forest.subtree(top))
        self._tree.append(nodes)
        self.rate[nodes] = rates = self.signs[nodes]
        self.prices[nodes] -= rates * self.now
        self._open[nodes], bidders = np.inf, nodes[rates < 0]
        self._open[bidders] = levels = self.prices[bidders]
        bids = self.worth.take(bidders - self.rows.start, 0)
        bids -= levels[:, None]
        np.maximum(self._bid, bids.max(axis=0, initial=-np.inf), out=self._bid)
        return nodes


class Links(NamedTuple):
    """Pairs as their bidders see them: the bid for `item` is worth - weight * the bidder's level."""

    pair: Indices
    item: Indices
    worth: Array
    weight: Array


class SlopedScan(AffineScan):
    """Each price in the tree rises at its own constant rate (6.4), so a bid can overtake one there too.

    `due` is when the first bid reaches an item's price, or when a bidder's shortlist runs out. It is never
    too late, but is too early for an item whose price has since begun to rise.

    `lists` has a row of links for each bidder, padded with links that are worth minus infinity. Prices only
    rise, so no other link matters until the bidder's level has fallen to its `cutoff`.
    """

    def __init__(self, bids: Bids, forest: Forest, lines: Lines) -> None:
        super().__init__(bids, forest, lines)
        self.parallel, self.worth, nodes = lines.weight is None, lines.worth, len(self.prices)
        self.weight = np.broadcast_to(1.0, len(self.pairs)) if lines.weight is None else lines.weight
        self.due, self.source = np.full(nodes, np.inf), np.zeros(nodes, np.int64)  # the pair that is due
        self.floor = np.where(self.is_bidder & self.dual, self.prices, -np.inf)  # a seller's reserve
        self.cutoff, self.early = self.floor.copy(), self.floor.copy()  # from `early`, renewing is worth it
        sizes = np.array([len(self._pairs_of(bidder)) for bidder in np.flatnonzero(self.is_bidder).tolist()])
        shape = nodes, min(LENGTH, sizes.max(), int(3 * sizes.mean()))  # one long row must not widen all
        self.lists = Links(*(np.full(shape, blank) for blank in (NO_PAIR, forest.ground, -np.inf, 1.0)))

    def begin(self, root: int) -> None:
        super().begin(root)
        if not self.forest.children[root]:
            self.prices[root] = self._renew(root, self.prices)
        self._plant()

    def advance(self) -> Event:
        while True:
            node = self._soonest()
            time = self.due.item(node)
            if event := self._budget_before(time):
                return event
            if not time < np.inf:  # only by lost precision
                return self.forest.giving_up(self.root)
            if self.is_bidder[node]:
                self.now = max(time, self.now)
                if time >= self._reaching(self.floor, node):
                    return self.forest.giving_up(node)
                self._look_further(node)
                continue
            if inside := self.rate.item(node) > 0:
                self._rescan(node)
                if self.due.item(node) > time:
                    continue
            self.now, pair = max(time, self.now), self.source.item(node)
            return Event(pair, self.pairs.good.item(pair), inside)

    def _budget_before(self, time: float) -> Event | None:
        """The event in which a rising price turns its buyer out, if one comes by then."""
        return None

    def _plant(self) -> None:
        self.due.fill(np.inf)
        self._renewed: set[int] = set()
        super()._plant()

    def _join(self, top: int) -> Indices:
        subtree = self.forest.subtree(top)
        nodes = np.fromiter(subtree, np.int64, len(subtree))
        self._tree.append(nodes)
        rates = self.signs[nodes] if self.parallel else self._rates(subtree, nodes)
        self.prices[nodes] += (self.rate[nodes] - rates) * self.now
        self.rate[nodes] = rates
        if self.parallel and not self.bids.has_budgets:  # nobody switches within the tree
            self.due[nodes] = np.inf
        elif top != self.root:
            self._rescan(top)
        self._offer_shortlists(nodes[rates < 0])
        return nodes

    def _rates(self, subtree: list[int], nodes: Indices) -> Array:
        """Positive for items and negative for bidders. The root's level falls at the rate 1."""
        weights, parent = self.weight[self.forest.pairs[nodes]], self.forest.parent
        factors = np.where(nodes < self.first_buyer, -weights, -1 / weights).tolist()
        above = parent[subtree[0]]
        rates = {above: self.rate.item(above)}
        if subtree[0] == self.root:
            rates[above], factors[0] = 1.0, -1.0
        for node, factor in zip(subtree, factors, strict=True):
            rates[node] = rates[parent[node]] * factor
        return np.fromiter(rates.values(), float, len(rates))[1:]

    def _pairs_of(self, node: int) -> Indices:
        buyer = node - self.first_buyer
        return self.pairs.of_good(node) if buyer < 0 else np.arange(*self.pairs.starts[buyer : buyer + 2])

    def _links(self, pair: Any) -> Links:
        worth, weight = self.worth[pair], self.weight[pair]
        if self.dual:  # the same equation, solved for the buyer's level
            return Links(pair, self.pairs.buyer[pair] + self.first_buyer, worth / weight, 1 / weight)
        return Links(pair, self.pairs.good[pair], worth, weight)

    def _times(self, bidder: Any, links: Links) -> Array:
        """When each bid reaches the price; infinite if it never does. This is the inner loop."""
        rise = self.rate.take(links.item)
        closing = links.weight * -self.rate[bidder] - rise
        slack = links.weight * self.prices[bidder]
        slack += self.prices.take(links.item)
        slack -= links.worth
        slack /= closing
        slack[closing <= PARALLEL * rise] = np.inf
        return slack

    def _levels(self, bidder: int, links: Links, prices: Array) -> Array:
        """What each link would give its bidder."""
        return (links.worth - prices.take(links.item)) / links.weight

    def _reaching(self, levels: Array, bidder: Any) -> Any:
        return (levels[bidder] - self.prices[bidder]) / self.rate[bidder]

    def _soonest(self) -> int:
        """The node that is due first. Of several that are due now, a free item, which ends the stage."""
        forest, node, tie = self.forest, int(self.due.argmin()), TIE * abs(self.prices.item(self.root))
        if abs(self.due.item(node) - self.now) <= tie and forest.parent[node] != forest.ground:
            tied = (self.due <= self.now + tie).nonzero()[0]
            if len(tied) > 1 and len(free := tied[forest.parents[tied] == forest.ground]):
                return free.item(0)
        return node

    def _offer_shortlists(self, bidders: Indices) -> None:
        self._offer(bidders[:, None], Links._make([table.take(bidders, 0) for table in self.lists]))
        self.due[bidders] = self._reaching(self.cutoff, bidders)

    def _offer(self, bidder: Any, links: Links) -> None:
        """Keep the earliest time for each item."""
        times = self._times(bidder, links)
        sooner = (times < self.due.take(links.item)).ravel().nonzero()[0]
        if len(sooner):
            items, times = links.item.take(sooner), times.take(sooner)
            np.minimum.at(self.due, items, times)
            first = times == self.due[items]
            self.source[items[first]] = links.pair.take(sooner[first])

    def _rescan(self, item: int) -> None:
        pair = self._pairs_of(item)
        bidder = self.pairs.good[pair] if self.dual else self.pairs.buyer[pair] + self.first_buyer
        moving = (self.rate.take(bidder) < 0).nonzero()[0]  # never empty, as the item's parent is one
        times = self._times(bidder[moving], self._links(pair[moving]))
        first = times.argmin()
        self.due[item], self.source[item] = times.item(first), pair.item(moving.item(first))

    def _renew(self, bidder: int, prices: Array) -> float:
        """List a bidder's best links at these prices, and give the level that it can have."""
        links, floor = self._links(self._pairs_of(bidder)), self.floor.item(bidder)
        levels = self._levels(bidder, links, prices)
        level, rest = levels.max(initial=floor), max(len(levels) - self.lists.pair.shape[1], 0)
        order = levels.argpartition(rest - 1) if rest else np.arange(len(levels))
        self.cutoff[bidder] = cutoff = max(levels.item(order.item(rest - 1)), floor) if rest else floor
        self.early[bidder] = EARLY * level + (1 - EARLY) * cutoff if cutoff > floor else -np.inf
        for table, column in zip(self.lists, links, strict=True):
            table[bidder, : len(levels)] = column.take(order[rest:])
        return float(level)

    def _look_further(self, bidder: int) -> None:
        """A shortlist has run out. Renew it with those that soon will, or the second time drop them."""
        prices = self.prices + self.rate * self.now
        soon = (self.rate < 0) & (prices <= self.early) & (self.due < self._reaching(self.floor, ...))
        short = {bidder, *np.flatnonzero(soon).tolist()}
        for node in short & self._renewed:
            self._offer(node, self._links(self._pairs_of(node)))
            self.due[node] = self._reaching(self.floor, node)
        for node in (fresh := list(short - self._renewed)):
            self._renew(node, prices)
        self._renewed |= short
        self._offer_shortlists(np.array(fresh, np.int64))


class RisingBudgetScan(SlopedScan):
    """A buyer ignores what costs too much, and leaves a good in the tree when its price gets there."""

    def _plant(self) -> None:
        self._broke = np.full(len(self.due), np.inf)  # when the edge into each node reaches the budget
        super()._plant()

    def _join(self, top: int) -> Indices:
        nodes = super()._join(top)
        below = nodes[nodes != self.root]
        good, buyer = np.sort([below, self.forest.parents[below]], axis=0)
        self._broke[below] = (self.limits[buyer] - self.prices[good]) / self.rate[good]
        return nodes

    def _budget_before(self, time: float) -> Event | None:
        node = int(self._broke.argmin())
        if not self._broke.item(node) <= time or self._broke.item(node) == np.inf:
            return None
        self.now = max(self._broke.item(node), self.now)
        return Event(self.forest.pair[node], min(node, self.forest.parent[node]), True, True)

    def _within_means(self, bidder: Any, links: Links, prices: Array) -> Mask:
        return (prices < self.limits[bidder]) & ~self.crossed.take(links.pair)

    def _times(self, bidder: Any, links: Links) -> Array:
        times = super()._times(bidder, links)
        prices = self.prices.take(links.item) + self.rate.take(links.item) * times
        return np.where(self._within_means(bidder, links, prices), times, np.inf)

    def _levels(self, bidder: int, links: Links, prices: Array) -> Array:
        levels = super()._levels(bidder, links, prices)
        return np.where(self._within_means(bidder, links, prices[links.item]), levels, -np.inf)


class FallingBudgetScan(SlopedScan):
    """A buyer who would pay more than it has, in the tree or not, comes when the price has fallen to that."""

    def advance(self) -> Event:
        event = super().advance()
        seller, buyer = self.forest.ends(event)
        if (wealth := self.budgets.item(buyer)) < np.inf:
            now = max((wealth - self.prices.item(seller)) / self.rate.item(seller), self.now)
            if self._is_keen(seller, self._links(event.pair), wealth, now):
                self.now = now
                return event._replace(at_budget=True)
        return event

    def cross_budget(self, pair: int) -> None:
        super().cross_budget(pair)
        link = self._links(pair)
        self.prices[link.item] = link.worth - link.weight * self.budgets[link.item]

    def _is_keen(self, seller: Any, links: Links, price: Any, time: Any) -> Any:
        """Whether the buyer gains at that price and time, and the price is not yet clearly below wealth."""
        gain = links.worth - links.weight * price - self.prices[links.item] - self.rate[links.item] * time
        below = 2 * self.budgets[links.item] - self.limits[links.item]  # by as much as the limit is above
        is_near = self.prices[seller] + self.rate[seller] * self.now >= below
        return is_near & (gain > CLEARLY * np.abs(links.worth))

    def _times(self, bidder: Any, links: Links) -> Array:
        limit = self.limits[links.item]
        reached = (limit - self.prices[bidder]) / self.rate[bidder]
        later = np.maximum(super()._times(bidder, links), reached)
        return np.where(self._is_keen(bidder, links, limit, reached), reached, later)

    def _levels(self, bidder: int, links: Links, prices: Array) -> Array:
        return np.minimum(super()._levels(bidder, links, prices), self.limits[links.item])
