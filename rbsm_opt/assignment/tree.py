"""The tree of the stage's root, in which any one price fixes all the others by (4.1)."""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.forest import Forest
from rbsm_opt.assignment.utility import Array, Indices


class Point(NamedTuple):
    """Prices, and for each buyer one good that the buyer is content with."""

    prices: Array
    held: Indices


class Tree:
    """It is found without visiting the many buyers who set no price."""

    def __init__(self, data: Data, forest: Forest, root: int) -> None:
        self.data, self.forest = data, forest
        parent, ground = forest.parent, forest.ground
        setters = forest.parents[: forest.first_buyer]
        self.has = (setters == root) | (np.arange(len(setters)) == root)  # by good
        above = forest.parents[setters]
        while (above != ground).any():  # each pass looks twice as far up
            self.has |= self.has[above]
            above = above[above]
        self.goods = np.flatnonzero(self.has)
        self._links: dict[int, set[int]] = defaultdict(set)
        for good in self.goods.tolist():
            for node in (good, parent[good]):
                if parent[node] != ground:
                    self._links[node].add(parent[node])
                    self._links[parent[node]].add(node)

    def spread(self, start: Point, source: int, price: float, fixed: tuple[int, int] | None = None) -> Point:
        """The point at which `source` has this price. `fixed` is a buyer with the good to measure from."""
        prices, held, bid = start.prices.copy(), start.held.copy(), self.data.one_bid
        prices[source] = price
        queue, seen = [source], {source}
        for known in queue:
            for node in self._links[known] - seen:
                seen.add(node)
                buyer = node - self.forest.first_buyer
                held[buyer] = anchor = fixed[1] if fixed and fixed[0] == buyer else known
                for good in self._links[node] - seen:
                    seen.add(good)
                    queue.append(good)
                    prices[good] = bid(buyer, anchor, prices.item(anchor), good)
        if fixed:
            held[fixed[0]] = fixed[1]
        return Point(prices, held)

    def crossing(self, buyer: int, good: int, start: Point, end: Point, margin: float) -> Point:
        """Where between two points a buyer's bid for a good in the tree passes its price by `margin`.

        The unknown is the price on the circuit that moves most, since others may move by less than rounding.
        """
        node = buyer + self.forest.first_buyer
        ours, theirs, meeting = self.forest.branches(node, good)
        circuit = [*theirs, meeting, *reversed(ours), good]  # goods and buyers in turn
        goods = circuit[:-1:2]
        middle = 2 * int(np.abs(end.prices[goods] - start.prices[goods]).argmax())
        source, onward, back = circuit[middle], circuit[middle:], circuit[middle::-1]

        def excess(price: float) -> float:
            return max(self._along(onward, price) - self._along(back, price) - margin, -1e300)

        content, envious = start.prices.item(source), end.prices.item(source)
        if excess(content) >= 0:
            price = content
        elif excess(envious) <= 0:
            price = envious
        else:
            price = brentq(excess, content, envious, xtol=margin / 100, rtol=1e-15, disp=False)
        return self.spread(start, source, price)

    def _along(self, path: list[int], price: float) -> float:
        """The price at the end of a path of goods and buyers, given the price at its start."""
        for node, (held, good) in zip(path[1::2], pairwise(path[::2]), strict=True):
            price = self.data.one_bid(node - self.forest.first_buyer, held, price, good)
        return price
