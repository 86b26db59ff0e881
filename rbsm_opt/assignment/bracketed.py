"""Events for any increasing utility (section 6.3).

Each step tries the end of the stage, and retreats while somebody there would rather have another good.
An indifference to a good outside the tree has a closed form. One within it is a bracketed root.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.forest import Forest
from rbsm_opt.assignment.tree import Point, Tree
from rbsm_opt.assignment.utility import Array, Indices
from rbsm_opt.assignment.watch import Watch

NOISE = 1e-11  # envy below this share of a price is rounding
TRIES = 2  # at one event in one step, since rounding may put two events each before the other
NOBODY = -1


class Event(NamedTuple):
    """A buyer becomes indifferent to a good; or, with NOBODY, the good's price reaches its stop."""

    buyer: int
    good: int
    inside: bool = False


class BracketedScan:
    """In the dual search, a good whose seller has not yet entered has an infinite price."""

    def __init__(self, data: Data, forest: Forest, extreme: Extreme) -> None:
        self.data, self.forest, self.dual = data, forest, extreme == "max"
        self.first = forest.first_buyer
        self.prices = np.append(np.full(data.null, np.inf), 0.0) if self.dual else data.reserves.copy()
        self.watch = Watch(data, forest, self.dual)

    def begin(self, root: int) -> None:
        self.root = root
        if not self.dual:
            self.watch.enter(root - self.first)

    def advance(self) -> tuple[int, int, bool]:
        buyer, good, inside = (
            self._next_event() if self.forest.graph.succ[self.root] else self._first_choice()
        )
        node = self.forest.ground if buyer == NOBODY else buyer + self.first
        return (good, node, inside) if self.dual else (node, good, inside)

    def moved(self, top: int, case: int) -> None:
        """Nothing to do: the tree is read afresh at each step."""

    def end(self) -> None:
        """Nothing to do: prices are always up to date."""

    def _first_choice(self) -> Event:
        """The root's favourite at today's prices, which do not move until it has one."""
        data = self.data
        if not self.dual:
            buyer = self.root - self.first
            return Event(buyer, int(data.favourites(np.array([buyer]), self.prices)[0]))
        good, held = self.root, self._held()
        bids = data.bid(np.arange(len(held)), held, self.prices[held], good)
        self.prices[good] = max(bids.max(), data.reserves[good])
        self.watch.expire()
        return Event(int(bids.argmax()) if bids.max() > data.reserves[good] else NOBODY, good)

    def _next_event(self) -> Event:
        tree = Tree(self.data, self.forest, self.root)
        while True:
            event, point = self._retreat(tree, Point(self.prices, self._held()))
            self.prices = point.prices
            if event.buyer != NOBODY or self.watch.stops[event.good] <= self.data.reserves[event.good]:
                return event
            self.watch.outrun()

    def _held(self) -> Indices:
        held = self.forest.parents[self.first :].copy()
        if not self.dual:  # the root's outside option is still raised, so a good stands in for it
            held[self.root - self.first] = min(self.forest.graph.succ[self.root], key=self.prices.item)
        return held

    def _retreat(self, tree: Tree, start: Point) -> tuple[Event, Point]:
        """The first event after `start`."""
        buyers, goods = self.watch.pairs(start)
        buyer_moves, good_moves = tree.has[start.held[buyers]], tree.has[goods]
        inside = buyer_moves & good_moves
        across = ~inside & (good_moves if self.dual else buyer_moves)
        outer, inner = (buyers[across], goods[across]), (buyers[inside], goods[inside])

        event = Event(NOBODY, self.root) if self.dual else Event(self.root - self.first, self.data.null)
        point, tries = start, Counter[Event]()
        while True:
            point = self._at(event, tree, start, point)
            tries[event] += 1
            missed = chain(
                self._stops_passed(tree, start, point),
                self._envies(*outer, False, start, point),
                self._envies(*inner, True, start, point),
            )
            if (earlier := next((other for other in missed if tries[other] < TRIES), None)) is None:
                return event, point
            event = earlier

    def _at(self, event: Event, tree: Tree, start: Point, beyond: Point) -> Point:
        """The point at which an event happens. Prices spread from the event, where they are known best."""
        data, (buyer, good, inside), (prices, held) = self.data, event, start
        if buyer == NOBODY:
            return tree.spread(start, good, self.watch.stops[good])
        if inside:  # with a margin, so that a tie at the start is not taken for the root
            return tree.crossing(buyer, good, start, beyond, data.tolerance(prices, NOISE / 10).item(good))
        own = held.item(buyer)
        if self.dual:
            return tree.spread(start, good, data.one_bid(buyer, own, prices.item(own), good))
        return tree.spread(start, own, data.one_bid(buyer, good, prices.item(good), own), (buyer, good))

    def _stops_passed(self, tree: Tree, start: Point, point: Point) -> Iterator[Event]:
        old, new, stops = (prices[tree.goods] for prices in (start.prices, point.prices, self.watch.stops))
        passed = np.flatnonzero(new < stops if self.dual else new > stops)
        share = (stops - old)[passed] / (new - old)[passed]
        return (Event(NOBODY, good) for good in tree.goods[passed[share.argsort()]].tolist())

    def _envies(
        self, buyers: Indices, goods: Indices, inside: bool, start: Point, point: Point
    ) -> Iterator[Event]:
        """The pairs with envy at `point`, in the order in which it seems to have begun."""
        if not len(buyers):
            return
        prices, tolerance = point.prices, self.data.tolerance(point.prices, NOISE)
        after = self._excess(buyers, goods, point)
        suspects = np.flatnonzero(after > tolerance[goods])
        if not len(suspects):
            return
        buyers, goods, after = buyers[suspects], goods[suspects], after[suspects]
        before = np.minimum(self._excess(buyers, goods, start), 0.0)
        for i in np.argsort(after / (before - after)):
            buyer, good = buyers.item(i), goods.item(i)
            held = point.held.item(buyer)
            if prices[held] - self.data.one_bid(buyer, good, prices.item(good), held) > tolerance[held]:
                yield Event(buyer, good, inside)

    def _excess(self, buyers: Indices, goods: Indices, point: Point) -> Array:
        held = point.held[buyers]
        return self.data.bid(buyers, held, point.prices[held], goods) - point.prices[goods]
