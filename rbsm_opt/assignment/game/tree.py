"""The tree of the stage's root, in which any one price fixes all the others by (4.1)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices
from rbsm_opt.assignment.game.forest import Forest


class Crossing(NamedTuple):
    """A pair's bid or budget meets its good's price; or, with NO_PAIR, the price reaches its stop."""

    pair: int
    good: int
    inside: bool = False
    at_budget: bool = False


class Positions(NamedTuple):
    """Prices, and for each buyer one pair that the buyer is content with and the node that has its price.

    That node is the pair's good. A buyer who was drawn by a price equal to its wealth, and holds nothing
    yet, keeps that price at its own node.
    """

    prices: Array  # by node
    pair: Indices  # by buyer
    node: Indices  # by buyer


class RootTree:
    """It is found without visiting the many buyers who set no price."""

    def __init__(self, bids: Bids, forest: Forest, root: int) -> None:
        self.bids, self.forest = bids, forest
        nodes, ground, inner, children = [root], forest.ground, forest.inner, forest.children
        for node in nodes:
            nodes += inner[node] if node < ground else children[node]
        self._nodes = nodes  # each after its parent
        self.goods = np.array([node for node in nodes if node < ground])
        self.has = np.zeros(len(forest.pair), bool)  # by node, for goods
        self.has[self.goods] = True

    def spread(self, start: Positions, source: int, price: float, fixed: int | None = None) -> Positions:
        """The positions in which `source` has this price. The buyer of the pair `fixed` measures from it."""
        forest, pairs, bid = self.forest, self.bids.market.pairs, self.bids.one_bid
        parent, pair, ground = forest.parent, forest.pair, forest.ground
        prices: dict[int, float] = {source: price}
        anchors: dict[int, tuple[int, int, float]] = {}  # by buyer: a pair, its good and its price
        if fixed is not None:
            outer = pairs.good.item(fixed)
            anchors[pairs.buyer.item(fixed) + forest.first_buyer] = fixed, outer, start.prices.item(outer)
        below = source
        while (buyer := parent[below]) != ground:  # up to the root
            held, _, paid = anchors.setdefault(buyer, (pair[below], below, prices[below]))
            if (below := parent[buyer]) == ground:
                break
            prices[below] = bid(held, paid, pair[buyer])
        for node in self._nodes:  # and down to all the rest
            if node > ground:
                if node not in anchors:
                    anchors[node] = pair[node], parent[node], prices[parent[node]]
            elif node not in prices:
                held, _, paid = anchors[parent[node]]
                prices[node] = bid(held, paid, pair[node])
        moved = Positions(start.prices.copy(), start.pair.copy(), start.node.copy())
        moved.prices[np.fromiter(prices, np.int64, len(prices))] = list(prices.values())
        if anchors:
            buyers = np.fromiter(anchors, np.int64, len(anchors)) - forest.first_buyer
            moved.pair[buyers], moved.node[buyers], _ = zip(*anchors.values(), strict=True)
        return moved

    def crossing(self, pair: int, start: Positions, end: Positions, margin: float) -> Positions:
        """Where between two positions the bid on a pair within the tree passes its price by `margin`.

        The unknown is the price on the circuit that moves most, since others may move by less than rounding.
        """
        forest, pairs = self.forest, self.bids.market.pairs
        good = pairs.good.item(pair)
        ours, theirs, meeting = forest.branches(pairs.buyer.item(pair) + forest.first_buyer, good)
        goods = [*theirs, meeting, *reversed(ours)][::2]  # on the circuit, with buyers in between
        edges = [*(forest.pair[node] for node in theirs + ours[::-1]), pair]
        middle = int(np.abs(end.prices[goods] - start.prices[goods]).argmax())
        source, onward, back = goods[middle], edges[2 * middle :], edges[: 2 * middle][::-1]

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

    def _along(self, edges: list[int], price: float) -> float:
        """The price at the end of a path of pairs, two for each buyer, given the price at its start."""
        for held, pair in zip(edges[::2], edges[1::2], strict=True):
            price = self.bids.one_bid(held, price, pair)
        return price
