"""GAME's events for any increasing utility (Caplin and Leahy, section 6.3).

In the tree of the stage's root, any one price fixes all the others by indifference. Each step tries the end
of the stage, and retreats while somebody there would rather have another good. An indifference to a good
outside the tree has a closed form. One within it is a bracketed root.

That prices the whole tree and looks at all its pairs at every step, and there is a remedy for each cost.
Where buyers have many goods to choose from, only the pairs near indifference are looked at. In a sparse
market, whose trees are large, a run of steps is first guessed and the tree is priced only at its end. If
nobody is envious there, the guess was right (Theorem 2).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from heapq import heappop, heappush
from math import nextafter
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices
from rbsm_opt.assignment.forest import NO_PAIR, Event, Forest, Scan

NOISE = 1e-12  # envy below this share of a price is rounding
TIE = 1e-9  # a bid within this share of a price is always a candidate
SMALL = 1e-6  # a share that is negligible in a guess, and yet far above rounding
TRIES = 2  # at one event in one step, since rounding may put two events each before the other
FEW = 40  # pairs for each good, up to which a market is sparse
FEWEST = 300  # candidates to keep beyond ties, where it is not

# A way for the tree to stop: the time, a price, the item, and the pair, good and `at_budget` of the event.
# The price orders the exits of one good where their times round to the same number.
Exit = tuple[float, float, int, int, int, bool]


class Positions(NamedTuple):
    """Prices, and for each buyer one pair that the buyer is content with and the node that has its price.

    That node is the pair's good. A buyer who was drawn by a price equal to its wealth, and holds nothing
    yet, keeps that price at its own node.
    """

    prices: Array  # by node
    pair: Indices  # by buyer
    node: Indices  # by buyer


class Suspects(NamedTuple):
    """What may cause an event as the tree's prices move."""

    outer: Indices  # pairs that lead out of the tree
    inner: Indices  # pairs within it that are not its edges
    goods: Indices  # each of which may go as far as its entry in `stops`
    stops: Array
    edges: Indices  # the pair whose budget that stop is, if it is one


class BracketedScan(Scan):
    """In the dual search, a good whose seller has not yet entered has an infinite price."""

    def __init__(self, bids: Bids, forest: Forest, limits: Array) -> None:
        super().__init__(bids, forest, limits)
        goods = np.append(np.full(forest.ground, np.inf), 0.0) if self.dual else self.market.reserves
        self.prices = np.append(goods, self.market.wealth)
        self.has_budgets = bool(len(bids.overspending))
        self.candidates = Candidates(self)
        # By buyer, the envy that is rounding at a price of 0. It must not hide all of a poor buyer's bid.
        most = np.maximum(np.maximum.reduceat(bids.willingness, self.pairs.starts[:-1]), bids.magnitude)
        self._noise = np.minimum(bids.tolerance(0.0, NOISE), np.where(most > 0, most * TIE, np.inf))
        self._barred = np.zeros(len(self.pairs), bool)
        self._offers = np.full(len(self.market.buyers), NO_PAIR)  # the last to draw each buyer, in the dual
        self._ahead: list[Event] = []  # guessed and checked, the next one last
        self._misled = False  # whether the last guess went wrong here
        self._grafts: list[tuple[int, int, int]] = []  # the nodes that a guess has moved, and their old edges

    def begin(self, root: int) -> None:
        self.root = root
        if not self.dual:
            self.candidates.enter(root - self.first_buyer)

    def advance(self) -> Event:
        if not self.forest.children[self.root]:  # prices do not move until the root has a first choice
            return self._highest_bid(self.root) if self.dual else self._favourite(self.root)
        while not self._ahead:
            if self.candidates.sparse and not self._misled:
                self._look_ahead()
                continue
            self._misled = False
            event = self._retreat()
            if event.pair != NO_PAIR or self.candidates.stops[event.good] <= self.market.reserves[event.good]:
                return event
            self.candidates.reach_stop()
        return self._ahead.pop()

    def cross_budget(self, pair: int) -> None:
        if self.dual:
            self._offers[self.pairs.buyer[pair]] = pair
        else:
            self._barred[pair] = True

    def bids_at(self, pairs: Indices | int, at: Positions) -> Array:
        """What the buyers of these pairs would bid for them, budgets aside."""
        buyers = self.pairs.buyer[pairs]
        return self.bids.bid(at.pair[buyers], at.prices[at.node[buyers]], pairs)

    def _positions(self) -> Positions:
        forest, first = self.forest, self.first_buyer
        pair, node = forest.pairs[first:].copy(), forest.parents[first:].copy()
        if not self.dual:  # the root's outside option is still raised, so a good stands in for it
            node[self.root - first] = good = min(forest.children[self.root], key=self.prices.item)
            pair[self.root - first] = forest.pair[good]
        elif self.has_budgets:
            drawn = np.flatnonzero((node == forest.ground) & (self._offers != NO_PAIR))
            pair[drawn], node[drawn] = self._offers[drawn], drawn + first
        return Positions(self.prices, pair, node)

    def _within_means(self, pairs: Indices, prices: Array, clearly: bool = False) -> Indices:
        """Those of the pairs that the buyer can pay for. `clearly` leaves out any that it only just can."""
        if not self.has_budgets:
            return pairs
        buyers, asked = self.pairs.buyer[pairs], prices[self.pairs.good[pairs]]
        limits = self.bids.budgets[buyers] * (1 - NOISE) if clearly else self.limits[buyers]
        return pairs[(asked < limits) & ~self._barred[pairs]]

    def _favourite(self, buyer: int) -> Event:
        """Move on to the good that the buyer would gain most from, in money, until there is no gain."""
        choices = self._within_means(self.pairs.of_buyers(np.array([buyer - self.first_buyer])), self.prices)
        asked = self.prices[self.pairs.good[choices]]
        best = (self.bids.willingness[choices] - asked).argmax()
        for _ in choices:
            gains = self.bids.bid(choices[best], asked[best], choices) - asked
            if not gains.item(better := gains.argmax()) > 0:
                break
            best = better
        return Event(choices.item(best), self.pairs.good.item(choices[best]))

    def _highest_bid(self, good: int) -> Event:
        pairs = self.pairs.of_goods(np.array([good]))
        buyers, bids = self.pairs.buyer[pairs], self.bids_at(pairs, self._positions())
        offers = np.minimum(bids, self.limits[buyers])
        if self.prices[good] == np.inf:
            self.candidates.expire()
        if not offers.max(initial=-np.inf) > self.market.reserves[good]:
            self.prices[good] = self.market.reserves[good]
            return Event(NO_PAIR, good)
        best = offers.argmax()
        self.prices[good] = price = min(bids[best], self.bids.budgets[buyers[best]])
        if price < self.candidates.stops[good]:
            self.candidates.expire()
        at_budget = bool(bids[best] - price > self.bids.tolerance(price, NOISE))
        return Event(pairs.item(best), good, False, at_budget)

    # One step at a time

    def _retreat(self) -> Event:
        """Move to the first event."""
        start = self._positions()
        self.candidates.update(start)
        suspects, tries = self._survey(start), Counter[Event]()
        event, reached = self.forest.giving_up(self.root), start
        while True:
            tries[event] += 1
            event, reached = self._reach(event, start, reached)
            missed = self._missed(event, suspects, start, reached)
            if (earlier := next((other for other in missed if tries[other] < TRIES), None)) is None:
                self.prices = reached.prices
                return event
            event = earlier

    def _survey(self, start: Positions) -> Suspects:
        """Read the root's tree, for `_spread`, and list what may happen as it moves."""
        forest = self.forest
        self._tree = forest.spine(self.root)
        goods = np.array([node for node in self._tree if node < forest.ground])
        moves = np.zeros(len(start.prices), bool)
        moves[goods] = True
        pairs = self.candidates.moving_with(goods, start)
        buyers, wanted = self.pairs.buyer[pairs], self.pairs.good[pairs]
        is_edge = (forest.pairs[wanted] == pairs) | (forest.pairs[buyers + self.first_buyer] == pairs)
        others = ~is_edge | (wanted == forest.ground)
        inside = moves[start.node[buyers] if self.dual else wanted]
        stops, edges = self.candidates.stops[goods], np.full_like(goods, NO_PAIR)
        if self.has_budgets and not self.dual:
            more = np.append(forest.pairs[goods], start.pair[moves[start.node]])
            goods, edges = np.append(goods, self.pairs.good[more]), np.append(edges, more)
            stops = np.append(stops, self.limits[self.pairs.buyer[more]])
        return Suspects(pairs[others & ~inside], pairs[others & inside], goods, stops, edges)

    def _missed(self, event: Event, suspects: Suspects, start: Positions, end: Positions) -> Iterator[Event]:
        """The events that lie before `end`, each kind in the order in which it seems to have come."""
        outer, inner, goods, stops, edges = suspects
        old, new = start.prices[goods], end.prices[goods]
        passed = (new < stops if self.dual else new > np.maximum(stops, old)).nonzero()[0]
        if len(passed):
            for i in passed[((stops - old)[passed] / (new - old)[passed]).argsort()]:
                at_budget = edges.item(i) != NO_PAIR
                yield Event(edges.item(i), goods.item(i), at_budget, at_budget)
        for pairs, inside in (outer, False), (inner, True):
            pairs = self._within_means(pairs, end.prices, clearly=self.dual and event.at_budget)
            if len(pairs):
                yield from self._envies(pairs, inside, start, end)

    def _envies(self, pairs: Indices, inside: bool, start: Positions, end: Positions) -> Iterator[Event]:
        new = end.prices[self.pairs.good[pairs]]
        after = self.bids_at(pairs, end) - new
        envious = np.flatnonzero(after > NOISE * np.abs(new) + self._noise[self.pairs.buyer[pairs]])
        if not len(envious):
            return
        pairs, after, new = pairs[envious], after[envious], new[envious]
        old = start.prices[self.pairs.good[pairs]]
        before = np.minimum(self.bids_at(pairs, start) - old, 0.0)
        share = before / (before - after)  # of the way at which envy began, were all lines straight
        if self.dual and self.has_budgets:
            share = np.fmax(share, (old - self.limits[self.pairs.buyer[pairs]]) / (old - new))
        for pair in map(int, pairs[share.argsort()]):
            # Envy must also show in the price that the buyer pays, which may be the better known of the two.
            buyer, good = self.pairs.buyer.item(pair), self.pairs.good.item(pair)
            paid = end.prices.item(end.node.item(buyer))
            worth = self.bids.one_bid(pair, end.prices.item(good), end.pair.item(buyer))
            if paid - worth > NOISE * abs(paid) + self._noise[buyer]:
                yield Event(pair, good, inside)

    def _reach(self, event: Event, start: Positions, end: Positions) -> tuple[Event, Positions]:
        """The positions at an event that lies before `end`, and the event as it turns out there.

        Prices spread from the event, since that is where they are known best.
        """
        (pair, good, inside, at_budget), prices = event, start.prices
        if pair == NO_PAIR:
            return event, self._spread(start, good, self.candidates.stops.item(good))
        buyer = self.pairs.buyer.item(pair)
        if at_budget:
            return event, self._spread(start, good, max(self.limits.item(buyer), prices.item(good)))
        if self.dual and prices.item(good) >= (budget := self.bids.budgets.item(buyer)) * (1 - NOISE):
            start = self._spread(start, good, budget)  # the buyer cannot come before this
            if self.bids_at(pair, start) - budget > self.bids.tolerance(budget, NOISE):
                return event._replace(at_budget=True), start
        if inside:  # with a margin, so that a tie at the start is not taken for the root
            margin = self.bids.tolerance(prices.item(good), NOISE / 10)
            return event, self._spread(start, *self._crossing(pair, start, end, margin))
        held, own = start.pair.item(buyer), start.node.item(buyer)
        if self.dual:
            return event, self._spread(start, good, self.bids.one_bid(held, prices.item(own), pair))
        return event, self._spread(start, own, self.bids.one_bid(pair, prices.item(good), held), pair)

    def _spread(self, start: Positions, source: int, price: float, fixed: int | None = None) -> Positions:
        """The positions in which `source` has this price. The buyer of the pair `fixed` measures from it."""
        forest, bid = self.forest, self.bids.one_bid
        parent, pair, ground = forest.parent, forest.pair, forest.ground
        prices: dict[int, float] = {source: price}
        anchors: dict[int, tuple[int, int, float]] = {}  # by buyer: a pair, its good and its price
        if fixed is not None:
            outer = self.pairs.good.item(fixed)
            anchors[self.pairs.buyer.item(fixed) + self.first_buyer] = fixed, outer, start.prices.item(outer)
        below = source
        while (buyer := parent[below]) != ground:  # up to the root
            held, _, paid = anchors.setdefault(buyer, (pair[below], below, prices[below]))
            if (below := parent[buyer]) == ground:
                break
            prices[below] = bid(held, paid, pair[buyer])
        for node in self._tree:  # and down to all the rest
            if node > ground:
                if node not in anchors:
                    anchors[node] = pair[node], parent[node], prices[parent[node]]
            elif node not in prices:
                held, _, paid = anchors[parent[node]]
                prices[node] = bid(held, paid, pair[node])
        moved = Positions(start.prices.copy(), start.pair.copy(), start.node.copy())
        moved.prices[np.fromiter(prices, np.int64, len(prices))] = list(prices.values())
        if anchors:
            buyers = np.fromiter(anchors, np.int64, len(anchors)) - self.first_buyer
            moved.pair[buyers], moved.node[buyers], _ = zip(*anchors.values(), strict=True)
        return moved

    def _crossing(self, pair: int, start: Positions, end: Positions, margin: float) -> tuple[int, float]:
        """A good and its price where the bid on a pair within the tree passes the pair's price by `margin`.

        It is the good on the circuit that moves most, since others may move by less than rounding.
        """
        buyer = self.pairs.buyer.item(pair) + self.first_buyer
        ours, theirs, meeting = self.forest.branches(buyer, self.pairs.good.item(pair))
        goods = [*theirs, meeting, *reversed(ours)][::2]  # on the circuit, with buyers in between
        edges = [*(self.forest.pair[node] for node in theirs + ours[::-1]), pair]
        middle = int(np.abs(end.prices[goods] - start.prices[goods]).argmax())
        source, onward, back = goods[middle], edges[2 * middle :], edges[: 2 * middle][::-1]

        def along(path: list[int], price: float) -> float:
            """The price at the end of a path of pairs, two for each buyer, given the price at its start."""
            for held, other in zip(path[::2], path[1::2], strict=True):
                price = self.bids.one_bid(held, price, other)
            return price

        def excess(price: float) -> float:
            return max(along(onward, price) - along(back, price) - margin, -1e300)

        content, envious = start.prices.item(source), end.prices.item(source)
        if excess(content) >= 0:
            return source, content
        if excess(envious) <= 0:
            return source, envious
        return source, brentq(excess, content, envious, xtol=margin / 100, rtol=1e-15, disp=False)

    # A run of steps at once

    def _look_ahead(self) -> None:
        """Move to the furthest of a guessed run of events at which none has been missed, if any."""
        run, prices = self._guess(), self.prices
        sound, wrong, length = 0, len(run) + 1, len(run)
        while length > sound:  # by bisection, if the whole run is not sound
            self._graft(run[: length - 1])
            if (reached := self._without_envy(run[length - 1])) is None:
                wrong = length
            else:
                sound, prices = length, reached
            length = (sound + wrong) // 2
        self._graft([])
        self._ahead, self.prices = run[:sound][::-1], prices
        self._misled = sound < len(run) or not run

    def _without_envy(self, event: Event) -> Array | None:
        """The prices at an event, unless another comes first or some price would have to turn back."""
        start = self._positions()
        suspects = self._survey(start)
        # A falling price is at a budget only if `_reach` finds so.
        found, end = self._reach(event._replace(at_budget=False) if self.dual else event, start, start)
        old, new = start.prices[suspects.goods], end.prices[suspects.goods]
        forwards = (old - new if self.dual else new - old) >= -self.bids.tolerance(old, NOISE)
        if found != event or not forwards.all() or any(self._missed(event, suspects, start, end)):
            return None
        return end.prices

    def _guess(self) -> list[Event]:
        """The steps that only add to the tree (case 2), and then the first that does more.

        This is Dijkstra's method. It supposes that nobody switches within the tree, and that each price
        keeps the rate that it has on joining. The forest is left with the steps grafted on.
        """
        forest, start = self.forest, self._positions()
        rates, inside = np.full(len(start.prices), -1.0 if self.dual else 1.0), set()
        run: list[Event] = []
        exits: list[Exit] = []
        now, item = 0.0, self.root
        while True:
            nodes = forest.subtree(item) if self.dual else forest.spine(item)  # with all the items
            inside.update(nodes)
            goods = [node for node in nodes if node < forest.ground]
            for good in goods:
                self._set_rate(good, rates, start)
            for way_out in self._exits(np.array(goods, np.int64), rates, start, now):
                if way_out[0] < np.inf and way_out[2] not in inside:
                    heappush(exits, way_out)
            while item in inside:
                if not exits:
                    return run
                now, price, item, pair, good, at_budget = heappop(exits)
            run.append(Event(pair, good, at_budget and not self.dual, at_budget))
            # Beside a price that has come so near 0 the clock has too few digits, and must start again.
            if at_budget or item == forest.ground or forest.flow[item] or abs(price) < SMALL * now:
                return run
            self._graft(run)

    def _set_rate(self, good: int, rates: Array, start: Positions) -> None:
        """How fast a good's price moves, from its predecessor's rate and the slope of the setter's bid."""
        forest, setter = self.forest, self.forest.parent[good]
        if setter == forest.ground:
            return
        held, above = forest.pair[setter], forest.parent[setter]
        if setter == self.root:  # whose outside option a good stands in for
            row = setter - self.first_buyer
            held, above = start.pair.item(row), start.node.item(row)
        paid, pair = start.prices.item(above), forest.pair[good]
        step = self.bids.tolerance(paid, SMALL)
        rise = self.bids.one_bid(held, paid, pair) - self.bids.one_bid(held, paid - step, pair)
        rates[good] = rates[above] * rise / step

    def _exits(self, goods: Indices, rates: Array, start: Positions, now: float) -> Iterator[Exit]:
        """The events that these goods would lead to, if they began to move now."""
        pairs, ground = self.candidates.moving_with(goods, start), self.forest.ground
        if self.dual:
            for good in goods.tolist():
                reserve = self.market.reserves.item(good)
                time = now + (reserve - start.prices[good]) / rates[good]
                # Just after any buyer who would pay exactly the reserve.
                yield time, nextafter(-reserve, np.inf), ground, NO_PAIR, good, False
            buyers, wanted, bids = self.pairs.buyer[pairs], self.pairs.good[pairs], self.bids_at(pairs, start)
            at_budget = bids > self.bids.budgets[buyers] * (1 + NOISE)
            prices = np.minimum(bids, self.bids.budgets[buyers])
            moving, items = wanted, buyers + self.first_buyer
        else:
            pairs = self._within_means(pairs, start.prices)
            buyers, wanted = self.pairs.buyer[pairs], self.pairs.good[pairs]
            at_budget = pairs == start.pair[buyers]  # a pair that is held ends at the buyer's wealth
            bids = self.bids.bid(pairs, start.prices[wanted], start.pair[buyers])
            prices = np.where(at_budget, self.limits[buyers], bids)
            moving, items = start.node[buyers], np.where(at_budget, ground, wanted)
        times = now + (prices - start.prices[moving]) / rates[moving]
        columns = times, -prices if self.dual else prices, items, pairs, wanted, at_budget
        yield from zip(*(column.tolist() for column in columns), strict=True)

    def _graft(self, run: list[Event]) -> None:
        """Put the forest as it is after the first steps of the guess."""
        forest = self.forest
        while len(self._grafts) > len(run):
            forest.hang(*self._grafts.pop())
        for event in run[len(self._grafts) :]:
            bidder, item = forest.ends(event)
            self._grafts.append((item, forest.parent[item], forest.pair[item]))
            forest.hang(item, bidder, event.pair)


class Candidates:
    """The pairs that could be the next to become indifferent. In a sparse market that is all of them.

    Otherwise it is a list of those near indifference. Prices move one way, so no other pair can matter
    until some good's price reaches its entry in `stops`. Then the list is made anew.
    """

    def __init__(self, scan: BracketedScan) -> None:
        self.scan, self.forest, self.pairs = scan, scan.forest, scan.pairs
        self.sparse = len(self.pairs) <= FEW * scan.market.null
        self.stops = scan.market.reserves if scan.dual else np.full(scan.first_buyer, np.inf)
        self._listed = np.zeros(0, np.int64)
        self._size, self._uses = FEWEST, 0  # of the list when new, and the steps that it has served
        self._room = -1  # for the pairs of newcomers; with none left, the list is made anew
        self._entered = np.full(len(scan.market.buyers), scan.dual)
        self._newcomers: list[int] = []

    def moving_with(self, goods: Indices, start: Positions) -> Indices:
        """The candidates whose envy grows as these prices move: their holders', or in the dual their own."""
        forest, pairs, listed = self.forest, self.pairs, self._listed
        if not self.sparse:
            moves = np.zeros(len(start.prices), bool)
            moves[goods] = True
            return listed[moves[pairs.good[listed] if forest.dual else start.node[pairs.buyer[listed]]]]
        if forest.dual:
            return pairs.of_goods(goods)
        holders = [buyer for good in goods.tolist() for buyer in forest.children[good]]
        if start.node.item(self.scan.root - forest.first_buyer) in goods:
            holders.append(self.scan.root)
        return pairs.of_buyers(np.array(holders, np.int64) - forest.first_buyer)

    def enter(self, buyer: int) -> None:
        """Note that a buyer's stage begins."""
        if self._entered[buyer]:
            self._listed = self._listed[self.pairs.buyer[self._listed] != buyer]
        self._entered[buyer] = True
        self._newcomers.append(buyer)

    def expire(self) -> None:
        """Note that a price has jumped."""
        self._room = -1

    def reach_stop(self) -> None:
        """If that came soon, keep more pairs, so that renewing the list costs no more than using it."""
        if self._uses == 1 or self._uses * (self._size + 10 * FEWEST) < len(self.pairs):
            self._size *= 2
        self.expire()

    def update(self, start: Positions) -> None:
        """Get ready for a step from here."""
        if self.sparse:
            return
        if self._size > FEWEST and self._uses * len(self._listed) > 4 * len(self.pairs):
            self._size //= 2
            self.expire()
        if self._newcomers and self._room >= 0:
            found = self._near(self.pairs.of_buyers(np.unique(self._newcomers)), start)
            self._listed, self._room = np.append(self._listed, found), self._room - len(found)
        if self._room < 0:
            self._renew(start)
        self._newcomers.clear()
        self._uses += 1

    def _renew(self, start: Positions) -> None:
        """Set the stops as far ahead as leaves about `_size` pairs."""
        scan, prices = self.scan, start.prices[: self.forest.first_buyer]
        every = np.flatnonzero(self._entered[self.pairs.buyer])
        bids, goods = self._bids(every, start), self.pairs.good[every]
        slack = prices[goods] - bids
        slack = slack[(slack > scan.bids.tolerance(prices, TIE)[goods]) & (slack < np.inf)]
        reach = np.partition(slack, self._size)[self._size] if len(slack) > self._size else np.inf
        if scan.dual:
            self.stops = np.where(prices < np.inf, np.maximum(prices - reach, scan.market.reserves), np.inf)
            self._listed = self._reaching(every, bids, self.stops, start)
        else:
            self.stops = np.append(prices[:-1] + reach, 0.0)
            self._listed = self._near(every, start)
        self._uses, self._room = 0, len(self._listed) + self._size

    def _near(self, every: Indices, start: Positions) -> Indices:
        """As prices rise, a buyer at worst comes to pay the stop for the good now held, if it can."""
        if self.stops[0] == np.inf:
            return every
        scan, bids = self.scan, self._bids(every, start._replace(prices=self.stops))
        if scan.has_budgets:
            buyers = self.pairs.buyer[every]
            priced_out = self.stops[start.node[buyers]] >= scan.limits[buyers]
            bids[priced_out] = np.minimum(scan.bids.willingness[every], scan.limits[buyers])[priced_out]
        return self._reaching(every, bids, start.prices[: self.forest.first_buyer], start)

    def _bids(self, every: Indices, at: Positions) -> Array:
        bids = self.scan.bids_at(every, at)
        return np.minimum(bids, self.scan.limits[self.pairs.buyer[every]]) if self.scan.has_budgets else bids

    def _reaching(self, every: Indices, bids: Array, prices: Array, start: Positions) -> Indices:
        """The pairs whose highest bid reaches the lowest price, for buyers who then have a choice."""
        near = every[bids >= (prices - self.scan.bids.tolerance(prices, TIE))[self.pairs.good[every]]]
        buyers, drawn = self.pairs.buyer[near], start.node > self.forest.ground
        return near[(np.bincount(buyers, minlength=len(drawn)) + drawn)[buyers] > 1]
