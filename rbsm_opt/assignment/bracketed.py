"""GAME's events for any increasing utility (Caplin and Leahy, section 6.3).

In the tree of the stage's root, any one price fixes all the others by indifference. Each step tries the end
of the stage, and retreats while somebody there would rather have another good. An indifference to a good
outside the tree has a closed form. One within it is a bracketed root.

That prices the whole tree at every step, which is slow with many goods. It is quick with many buyers of few
goods, because each pair has a *leeway*: how far prices can move before its buyer could want it. Only the
pairs that have used it up are looked at.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices
from rbsm_opt.assignment.forest import NO_PAIR, Event, Forest, Scan

NOISE = 1e-12  # envy below this share of a price is rounding
TIE = 1e-9  # a bid within this share of a price has no leeway
TRIES = 2  # at one event in one step, since rounding may put two events each before the other
FEW = 500  # pairs without leeway, up to which it is not worth measuring again


class Positions(NamedTuple):
    """By node. A good has its price. A buyer has one pair that it is content with, and that pair's price."""

    pairs: Indices
    prices: Array


class BracketedScan(Scan):
    """In the dual search, a good whose seller has not yet entered has an infinite price."""

    def __init__(self, bids: Bids, forest: Forest) -> None:
        super().__init__(bids, forest)
        self.prices[: forest.ground] = np.inf if self.dual else self.market.reserves[:-1]
        # By buyer, the envy that is rounding at a price of 0. It must not hide all of a poor buyer's bid.
        most = np.maximum(np.maximum.reduceat(bids.willingness, self.pairs.starts[:-1]), bids.magnitude)
        self._noise = np.minimum(bids.tolerance(0.0, NOISE), np.where(most > 0, most * TIE, np.inf))
        self._node = self.pairs.buyer + np.int64(self.first_buyer)  # by pair, that of its buyer
        self._offers = np.full(len(self.prices), NO_PAIR)  # the last to draw each buyer, in the dual
        self._leeway = np.full(len(self.pairs), np.inf)
        self._held = forest.pairs[self.first_buyer :].copy()  # by buyer, when its leeways were measured
        self._usual = 0.0  # move of prices in a step

    def advance(self) -> Event:
        forest = self.forest
        if not forest.children[self.root]:  # prices do not move until the root has a first choice
            return self._highest_bid(self.root) if self.dual else self._favourite(self.root)
        start, self._tree = self._positions(), forest.spine(self.root)
        self._goods = np.array([node for node in self._tree if node < forest.ground])
        self._moves = np.zeros(len(self.prices), bool)  # by node, whether it is in the root's tree
        self._moves[self._tree] = True
        self._followers = (self._moves[forest.parents] > self._moves).nonzero()[0]  # who set no price
        self._moves[self._followers] = True
        self._measure_leeway(start)
        earlier: Event | None = forest.giving_up(self.root)
        end, tries = start, Counter[Event]()
        while earlier:
            tries[earlier] += 1
            event, end = self._reach(earlier, start, end)
            move = np.abs(end.prices[self._goods] - start.prices[self._goods]).max()
            missed = chain(self._passed(start, end), self._envies(event, start, end, move))
            earlier = next((other for other in missed if tries[other] < TRIES), None)
        self.prices, self._usual = end.prices, 0.9 * self._usual + 0.1 * move
        self._leeway -= move
        return event

    def cross_budget(self, pair: int) -> None:
        super().cross_budget(pair)
        self._offers[self._node[pair]] = pair

    def _bids_at(self, pairs: Indices | int, at: Positions) -> Array:
        """What the buyers of these pairs would bid for them, budgets aside."""
        buyers = self._node[pairs]
        return self.bids.bid(at.pairs[buyers], at.prices[buyers], pairs)

    def _positions(self) -> Positions:
        forest, first = self.forest, self.first_buyer
        pairs, prices = forest.pairs.copy(), self.prices
        prices[first:] = prices[forest.parents[first:]]
        if not self.dual:  # the root's outside option is still raised, so a good stands in for it
            good = min(forest.children[self.root], key=prices.item)
            pairs[self.root], prices[self.root] = pairs[good], prices[good]
        elif self.bids.has_budgets:  # a buyer who was drawn, and holds nothing yet, would pay all it has
            drawn = np.flatnonzero((forest.parents == forest.ground) & (self._offers != NO_PAIR))
            pairs[drawn], prices[drawn] = self._offers[drawn], self.budgets[drawn]
        return Positions(pairs, prices)

    def _within_means(self, pairs: Indices, prices: Array, clearly: bool = False) -> Indices:
        """Those of the pairs that the buyer can pay for. `clearly` leaves out any that it only just can."""
        if not self.bids.has_budgets:
            return pairs
        buyers, asked = self._node[pairs], prices[self.pairs.good[pairs]]
        limits = self.budgets[buyers] * (1 - NOISE) if clearly else self.limits[buyers]
        return pairs[(asked < limits) & (self.dual | ~self.crossed[pairs])]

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
        pairs = self.pairs.of_good(good)
        buyers, bids = self._node[pairs], self._bids_at(pairs, self._positions())
        offers = np.minimum(bids, self.limits[buyers])
        self._leeway[pairs] = 0.0  # since the price jumps
        if not offers.max(initial=-np.inf) > self.market.reserves[good]:
            self.prices[good] = self.market.reserves[good]
            return Event(NO_PAIR, good)
        best = offers.argmax()
        self.prices[good] = price = min(bids[best], self.budgets[buyers[best]])
        at_budget = bool(bids[best] - price > self.bids.tolerance(price, NOISE))
        return Event(pairs.item(best), good, False, at_budget)

    def _measure_leeway(self, at: Positions) -> None:
        """How far the price that the buyer pays can rise, or in the dual how far the pair's own can fall.

        A pair that is held needs none. One that has only drawn its buyer is not yet held.
        """
        held = (self.forest.pairs if self.dual else at.pairs)[self.first_buyer :].copy()
        self._leeway[self.pairs.of_buyers(np.flatnonzero(held != self._held))] = 0.0
        self._held = held
        if len(spent := np.flatnonzero(self._leeway <= 0)) > FEW:
            self._leeway[spent] = np.inf
            pairs = spent[spent != held[self.pairs.buyer[spent]]]
            pairs = pairs if self.dual else self._within_means(pairs, at.prices)
            buyer, price = self._node[pairs], at.prices[self.pairs.good[pairs]]
            if self.dual:
                low, high = np.minimum(self._bids_at(pairs, at), self.limits[buyer]), price
            else:
                low, high = at.prices[buyer], self.bids.bid(pairs, price, at.pairs[buyer])
            self._leeway[pairs] = np.fmax(high - low - self.bids.tolerance(low, TIE), 0.0)  # and not NaN

    def _passed(self, start: Positions, end: Positions) -> Iterator[Event]:
        """The reserves that falling prices have passed at `end`, or the budgets that rising ones have."""
        if self.dual:
            goods, edges = self._goods, np.full(len(self._goods), NO_PAIR)
            stops = self.market.reserves[goods]
        elif self.bids.has_budgets:
            edges = start.pairs[self._moves]
            goods, stops = self.pairs.good[edges], self.limits[self._node[edges]]
        else:
            return
        old, new = start.prices[goods], end.prices[goods]
        passed = np.flatnonzero(new < stops if self.dual else new > np.maximum(stops, old))
        for i in passed[((stops - old) / (new - old))[passed].argsort()]:
            yield Event(edges.item(i), goods.item(i), not self.dual, not self.dual)

    def _rivals(self, start: Positions, move: float) -> Iterator[Indices]:
        """The pairs that a move may make envied: first those that a usual one would, and at last all."""
        edges, seen = self.forest.pairs, 0
        for reach in np.fmin(move, [2 * self._usual, 30 * self._usual, np.inf]):
            if len(pairs := np.flatnonzero(self._leeway <= reach)) > seen:
                good, buyer, seen = self.pairs.good[pairs], self._node[pairs], len(pairs)
                is_edge = (edges[good] == pairs) | (edges[buyer] == pairs)
                grows = self._moves[good if self.dual else buyer]
                yield pairs[grows & (~is_edge | (good == self.forest.ground))]

    def _envies(self, event: Event, start: Positions, end: Positions, move: float) -> Iterator[Event]:
        """The envy at `end`, in the order in which it seems to have come, but within the tree last."""
        for rivals in self._rivals(start, move):
            pairs = self._within_means(rivals, end.prices, clearly=self.dual and event.at_budget)
            new = end.prices[self.pairs.good[pairs]]
            after = self._bids_at(pairs, end) - new
            envious = np.flatnonzero(after > NOISE * np.abs(new) + self._noise[self.pairs.buyer[pairs]])
            if not len(envious):
                continue
            pairs, after, new = pairs[envious], after[envious], new[envious]
            buyer, good = self._node[pairs], self.pairs.good[pairs]
            old, inside = start.prices[good], self._moves[buyer if self.dual else good]
            before = np.minimum(self._bids_at(pairs, start) - old, 0.0)
            share = before / (before - after)  # of the way at which envy began, were all lines straight
            if self.dual:
                share = np.fmax(share, (old - self.limits[buyer]) / (old - new))
            for i in np.lexsort((share, inside)).tolist():
                # Envy must also show in the price that the buyer pays, which may be the better known.
                paid = end.prices.item(buyer[i])
                worth = self.bids.one_bid(pairs.item(i), new.item(i), end.pairs.item(buyer[i]))
                if paid - worth > NOISE * abs(paid) + self._noise[buyer[i] - self.first_buyer]:
                    yield Event(pairs.item(i), good.item(i), inside.item(i))

    def _reach(self, event: Event, start: Positions, end: Positions) -> tuple[Event, Positions]:
        """The positions at an event that lies before `end`, and the event as it turns out there.

        Prices spread from the event, since that is where they are known best.
        """
        (pair, good, inside, at_budget), prices = event, start.prices
        if pair == NO_PAIR:
            return event, self._spread(start, good, self.market.reserves.item(good))
        buyer = self._node.item(pair)
        if at_budget:
            return event, self._spread(start, good, max(self.limits.item(buyer), prices.item(good)))
        if self.dual and prices.item(good) >= (budget := self.budgets.item(buyer)) * (1 - NOISE):
            start = self._spread(start, good, budget)  # the buyer cannot come before this
            if self._bids_at(pair, start) - budget > self.bids.tolerance(budget, NOISE):
                return event._replace(at_budget=True), start
        if inside:  # with a margin, so that a tie at the start is not taken for the root
            margin = self.bids.tolerance(prices.item(good), NOISE / 10)
            return event, self._spread(start, *self._crossing(pair, start, end, margin))
        if self.dual:
            return event, self._spread(start, good, float(self._bids_at(pair, start)))
        return event, self._spread(start, buyer, prices.item(good), pair)

    def _spread(self, start: Positions, source: int, price: float, pair: int = NO_PAIR) -> Positions:
        """The positions in which a good has this price, or a buyer is content to pay it for `pair`."""
        found = self.forest.spread(source, (pair, price), self._tree, self.bids.one_bid)
        nodes, moved = np.fromiter(found, np.int64), Positions(start.pairs.copy(), start.prices.copy())
        moved.pairs[nodes], moved.prices[nodes] = zip(*found.values(), strict=True)
        moved.prices[self._followers] = moved.prices[self.forest.parents[self._followers]]
        moved.prices[source] = price
        return moved

    def _crossing(self, pair: int, start: Positions, end: Positions, margin: float) -> tuple[int, float]:
        """A good and its price where the bid on a pair within the tree passes the pair's price by `margin`.

        It is the good on the circuit that moves most, since others may move by less than rounding.
        """
        forest, bid = self.forest, self.bids.one_bid
        buyer, good = self._node.item(pair), self.pairs.good.item(pair)
        ours, theirs, meeting = forest.branches(buyer, good)
        circuit = [meeting, *reversed(ours), *reversed(theirs)]
        goods = [node for node in circuit if node < forest.ground]
        source = goods[np.abs(end.prices[goods] - start.prices[goods]).argmax()]

        def excess(price: float) -> float:
            positions = forest.spread(source, (NO_PAIR, price), circuit, bid)
            return max(bid(*positions[buyer], pair) - positions[good][1] - margin, -1e300)

        content, envious = start.prices.item(source), end.prices.item(source)
        if excess(content) >= 0:
            return source, content
        if excess(envious) <= 0:
            return source, envious
        return source, brentq(excess, content, envious, xtol=margin / 100, rtol=1e-15, disp=False)
