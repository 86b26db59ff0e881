"""Events for any increasing utility (section 6.3).

Each step tries the end of the stage, and retreats while somebody there would rather have another good.
An indifference to a good outside the tree fixes every price by (4.1). One within it is a bracketed root.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.forest import Forest
from rbsm_opt.assignment.utility import Array, Indices
from rbsm_opt.assignment.watch import Watch

NOISE = 1e-11  # envy below this share of a price is rounding
NOBODY = -1


class Event(NamedTuple):
    """A buyer becomes indifferent to a good; or, with NOBODY, the good's price reaches its stop."""

    buyer: int
    good: int
    inside: bool = False


class Point(NamedTuple):
    """Prices, and for each buyer one good that the buyer is content with."""

    prices: Array
    held: Indices


class BracketedScan:
    def __init__(self, data: Data, forest: Forest, extreme: Extreme) -> None:
        self.data, self.forest, self.dual = data, forest, extreme == "max"
        self.first = forest.first_buyer
        self.prices = np.append(np.full(data.null, np.inf), 0.0) if self.dual else data.reserves.copy()
        self.watch = Watch(data, self.dual)
        self.entered = np.full(len(data.buyers), self.dual)
        self.unwatched: list[int] = []
        self.steps_watched = 0

    def begin(self, root: int) -> None:
        self.root, self.opening = root, True
        if not self.dual:
            self.entered[root - self.first] = True
            self.unwatched.append(root - self.first)

    def advance(self) -> tuple[int, int, bool]:
        opening = self.opening or len(self.forest.graph.succ[self.root]) == 0
        buyer, good, inside = self._first_choice() if opening else self._next_event()
        node = self.forest.ground if buyer == NOBODY else buyer + self.first
        return (good, node, inside) if self.dual else (node, good, inside)

    def moved(self, top: int, case: int) -> None:
        pass

    def end(self) -> None:
        pass

    def _first_choice(self) -> Event:
        """The root's favourite at today's prices, which do not move until it has one."""
        data, self.opening = self.data, False
        if not self.dual:
            buyer = self.root - self.first
            return Event(buyer, int(data.favourites(np.array([buyer]), self.prices)[0]))
        good, everyone, held = self.root, np.arange(len(data.buyers)), self._held()
        bids = data.bid(everyone, held, self.prices[held], good)
        self.prices[good] = max(bids.max(), data.reserves[good])
        self._renew()
        return Event(int(bids.argmax()) if bids.max() > data.reserves[good] else NOBODY, good)

    def _next_event(self) -> Event:
        self._survey()
        held = self._held()
        if self.unwatched:
            newcomers, self.unwatched = np.array(self.unwatched), []
            self.watch.add(newcomers, held[newcomers], self.prices)
            if len(self.watch.buyer) > 2 * self.watched + self.watch.size:
                self._renew()
        while True:
            event, point = self._retreat(Point(self.prices, held))
            self.prices = point.prices
            if event.buyer != NOBODY or self.watch.stops[event.good] <= self.data.reserves[event.good]:
                self.steps_watched += 1
                return event
            self.watch.adapt(self.steps_watched)
            self._renew()

    def _held(self) -> Indices:
        held = self.forest.parents[self.first :].copy()
        if not self.dual:  # the root's outside option is still raised, so a good stands in for it
            held[self.root - self.first] = min(self.forest.graph.succ[self.root], key=self.prices.item)
        return held

    def _renew(self) -> None:
        buyers = np.flatnonzero(self.entered)
        self.watch.renew(buyers, self._held()[buyers], self.prices)
        self.steps_watched, self.watched = 0, len(self.watch.buyer)

    watched = 0

    def _survey(self) -> None:
        """Find the root's tree, without visiting the many buyers who set no price."""
        parents, parent, ground = self.forest.parents, self.forest.parent, self.forest.ground
        above = parents[parents[: self.first]]
        self.moving = parents[: self.first] == self.root
        if self.dual:
            self.moving[self.root] = True
        while (above != ground).any():
            self.moving |= self.moving[above]
            above = above[above]
        self.tree = np.flatnonzero(self.moving)
        self.links: dict[int, set[int]] = defaultdict(set)
        for good in self.tree.tolist():
            for node in (good, parent[good]):
                if parent[node] != ground:
                    self.links[node].add(parent[node])
                    self.links[parent[node]].add(node)

    def _retreat(self, start: Point) -> tuple[Event, Point]:
        """The first event after `start`."""
        buyers, goods, parents = self.watch.buyer, self.watch.good, self.forest.parents
        buyer_moves, good_moves = self.moving[start.held[buyers]], self.moving[goods]
        live = good_moves if self.dual else buyer_moves
        live = live & (parents[buyers + self.first] != goods) & (parents[goods] != buyers + self.first)
        inside = buyer_moves & good_moves
        pairs = [(buyers[which], goods[which]) for which in (live & ~inside, live & inside)]

        event = Event(NOBODY, self.root) if self.dual else Event(self.root - self.first, self.data.null)
        point, tried = self._at(event, start, start), {event}
        while earlier := (
            self._stop_passed(start, point)
            or self._first_envy(*pairs[0], False, start, point)
            or self._first_envy(*pairs[1], True, start, point)
        ):
            event, point = earlier, self._at(earlier, start, point)
            if event in tried:  # two events that rounding cannot put in order
                break
            tried.add(event)
        return event, point

    def _stop_passed(self, start: Point, point: Point) -> Event | None:
        old, new, stops = start.prices[self.tree], point.prices[self.tree], self.watch.stops[self.tree]
        passed = np.flatnonzero(new < stops if self.dual else new > stops)
        if not len(passed):
            return None
        share = (stops - old)[passed] / (new - old)[passed]
        return Event(NOBODY, int(self.tree[passed[share.argmin()]]))

    def _first_envy(
        self, buyers: Indices, goods: Indices, inside: bool, start: Point, point: Point
    ) -> Event | None:
        """Of the pairs with envy at `point`, the one in which it seems to have begun first."""
        if not len(buyers):
            return None
        data, tolerance = self.data, self.data.tolerance(point.prices, NOISE)
        after = self._excess(buyers, goods, point)
        suspects = np.flatnonzero(after > tolerance[goods])
        if not len(suspects):
            return None
        buyers, goods, after = buyers[suspects], goods[suspects], after[suspects]
        before = np.minimum(self._excess(buyers, goods, start), 0.0)
        for i in np.argsort(after / (before - after), kind="stable").tolist():
            buyer, good = buyers.item(i), goods.item(i)
            held = point.held.item(buyer)
            if (
                point.prices[held] - data.one_bid(buyer, good, point.prices.item(good), held)
                > tolerance[held]
            ):
                return Event(buyer, good, inside)
        return None

    def _excess(self, buyers: Indices, goods: Indices, point: Point) -> Array:
        held = point.held[buyers]
        return self.data.bid(buyers, held, point.prices[held], goods) - point.prices[goods]

    def _at(self, event: Event, start: Point, beyond: Point) -> Point:
        """The point at which an event happens. Prices spread from the event, where they are known best."""
        data, (buyer, good, inside) = self.data, event
        prices, held = start.prices.copy(), start.held.copy()
        source = good
        if buyer == NOBODY:
            prices[good] = self.watch.stops[good]
        elif inside:
            prices[good] = self._crossing(event, start.prices.item(good), beyond.prices.item(good))
        elif self.dual:
            prices[good] = data.one_bid(buyer, held.item(buyer), prices.item(held[buyer]), good)
        else:
            source, held[buyer] = held.item(buyer), good
            prices[source] = data.one_bid(buyer, good, prices.item(good), source)
        queue, seen = [source], {source}
        for known in queue:
            for node in self.links[known] - seen:
                seen.add(node)
                link = node - self.first
                if link != buyer or inside or self.dual:
                    held[link] = known
                anchor = held.item(link)
                for other in self.links[node] - seen:
                    seen.add(other)
                    queue.append(other)
                    prices[other] = data.one_bid(link, anchor, prices.item(anchor), other)
        return Point(prices, held)

    def _crossing(self, event: Event, content: float, envious: float) -> float:
        """The good's price at which the bid for it, passed around the circuit, overtakes that price."""
        ours, theirs, meeting = self.forest.branches(event.buyer + self.first, event.good)
        circuit = [*theirs, meeting, *reversed(ours), event.good]
        links = list(zip(circuit[1::2], circuit[::2], circuit[2::2], strict=False))
        margin = float(self.data.tolerance(np.array(content), NOISE / 10))  # so that a tie is no root

        def excess(price: float) -> float:
            bid = price
            for node, held, good in links:
                bid = self.data.one_bid(node - self.first, held, bid, good)
            return max(bid - price - margin, -1e300)

        if excess(content) >= 0 or excess(envious) <= 0:
            return content if excess(content) >= 0 else envious
        return float(brentq(excess, content, envious, xtol=margin / 100, rtol=1e-15, disp=False))
