"""The state of GAME: an allocation with a forest of indifference, and the prices that they generate.

Bidders are buyers and items are goods; in the dual search (Caplin and Leahy, section 7.1) they trade places.
Both are nodes of one tree, so that a row of identical buyers or goods is one node however many it holds:

    bidder -> item    the bidder's indifference sets the item's price
    item -> bidder    the bidder holds the item, whose price sets the bidder's utility
    ground -> item    the item is at its reserve, or where a budget left it
    ground -> bidder  the bidder takes the outside option, or is waiting to enter

Each edge carries the number of units traded, unsold or left without. The paper assumes that there are no
ties, and with them a search could go round in circles. Here each step is a pivot of the network simplex
method, and edges into bidders always carry something. That is Cunningham's strongly feasible tree, which
cannot cycle.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable, Container, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import AssignmentData, ExtremePrices, Holdings, PriceBound

END = 0  # in place of a case: the stage's bidder has come down to the true outside option
BUDGET = 4  # in place of a case: a price has reached a buyer's wealth
NO_PAIR = -1  # on the edge from the ground to a good
CANCELLED = 1e-13  # a difference as small as this share of its terms is rounding
AT_WEALTH = 2.0**-40  # a price within this share of a budget is that budget
JUST_ABOVE = 2.0**-33  # about this share of a budget stands for "as little as you like", far above rounding

Position = tuple[int, Any]  # a pair, and the price of its good


class Event(NamedTuple):
    """A pair's bid or budget meets its good's price. With NO_PAIR, the price falls to the reserve."""

    pair: int
    good: int
    inside: bool = False  # whether the item is in the bidder's own tree
    at_budget: bool = False


class Forest:
    """Nodes are the goods, then the ground (numbered as the null good), then the buyers."""

    def __init__(self, market: AssignmentData, dual: bool) -> None:
        self.market, self.dual = market, dual
        self.ground, self.first_buyer = market.null, market.null + 1
        self.outside: list[int] = [NO_PAIR] * self.first_buyer + market.pairs.outside.tolist()
        # Of the edge into each node:
        self.flow: list[int] = [*market.units.tolist(), 0, *market.counts.tolist()]
        self.parent = [self.ground] * len(self.flow)
        self.pair = self.outside.copy()
        self.parents, self.pairs = np.array(self.parent), np.array(self.pair)  # the same, as arrays
        self.graph = nx.empty_graph(len(self.flow), nx.DiGraph)  # without the edges from the ground
        self.children = [nodes for _, nodes in self.graph.adjacency()]  # live, and quicker than a view

    def ends(self, event: Event) -> tuple[int, int]:
        """The bidder and the item."""
        if event.pair == NO_PAIR:
            return event.good, self.ground
        buyer = self.first_buyer + self.market.pairs.buyer.item(event.pair)
        return (event.good, buyer) if self.dual else (buyer, event.good)

    def giving_up(self, bidder: int) -> Event:
        """The event in which a buyer takes nothing, or a seller keeps the good."""
        return Event(self.outside[bidder], min(bidder, self.ground))

    def subtree(self, top: int) -> list[int]:
        """A node and its successors, each after its parent."""
        nodes, children = [top], self.children
        for node in nodes:
            nodes += children[node]
        return nodes

    def spine(self, top: int) -> list[int]:
        """The same, found without visiting the many buyers who set no price."""
        nodes, ground, children = [top], self.ground, self.children
        setters = set(self.parent[:ground])
        for node in nodes:
            nodes += children[node].keys() & setters if node < ground else children[node]
        return nodes

    def path(self, node: int) -> list[int]:
        """From a node up to the last before the ground."""
        path, parent, ground = [], self.parent, self.ground
        while node != ground:
            path.append(node)
            node = parent[node]
        return path

    def branches(self, first: int, second: int) -> tuple[list[int], list[int], int]:
        """The paths up from two nodes, and the node at which they meet, which is on neither."""
        one, other, meeting = self.path(first), self.path(second), self.ground
        while one and other and one[-1] == other[-1]:
            meeting = one.pop()
            other.pop()
        return one, other, meeting

    def spread(
        self, source: int, position: Position, tree: list[int], bid: Callable[[int, Any, int], Any]
    ) -> dict[int, Position]:
        """The position of each node of a tree, given that of one: up to the root, and down to all the rest.

        A buyer's position is the pair by which it is reached, with that pair's price. A good's price is the
        `bid` for it of the buyer from whom it is reached.
        """
        positions, parent, pair, ground = {source: position}, self.parent, self.pair, self.ground
        steps = [(below, pair[below], above) for below, above in pairwise(self.path(source))]
        for origin, edge, node in steps + [(parent[node], pair[node], node) for node in tree]:
            if node not in positions:
                held, price = positions[origin]
                positions[node] = edge, price if node > ground else bid(held, price, edge)
        return positions

    def pivot(self, bidder: int, item: int, pair: int, inside: bool = False) -> tuple[int, int, int]:
        """Take in a new indifference, by one of the three cases of section 5.3.

        The new edge closes a circuit, around which as many bidders move as can. If none can, only the
        item's predecessor changes (case 2). Otherwise they move towards something unallocated (case 1)
        or among themselves (case 3). Returns the case, the number moved, and the top of the part of the
        forest that now hangs from the new edge.
        """
        flow = self.flow
        if not inside and item != self.ground and not flow[item]:  # the commonest step needs no circuit
            self.hang(item, bidder, pair)
            return 2, 0, item
        ours, theirs, _ = self.branches(bidder, item)
        shrinking = ours[::2][::-1] + theirs[::2]  # in this order, ties keep the tree strongly feasible
        leaving = min(shrinking, key=flow.__getitem__)
        if moved := flow[leaving]:
            for node in shrinking:
                flow[node] -= moved
            for node in ours[1::2] + theirs[1::2]:
                flow[node] += moved
        case = END if len(ours) == 1 and item == self.ground else 2 if not moved else 3 if inside else 1
        path, onto, carried = (ours, item, moved) if leaving in ours else (theirs, bidder, moved)
        for node in path[: path.index(leaving) + 1]:  # cut at the leaving edge, and turned upside down
            next_pair = self.pair[node]
            self.hang(node, onto, pair)
            flow[node], carried, pair, onto = carried, flow[node], next_pair, node
        return case, moved, path[0]

    def make_root(self, bidder: int) -> None:
        """Move as many of this bidder as can be to the outside option, so that it hangs from the ground."""
        self.pivot(bidder, self.ground, self.outside[bidder])

    def cut(self, node: int) -> None:
        """Hang a node from the ground. What its edge carried is now unallocated."""
        self.hang(node, self.ground, self.outside[node])

    def hang(self, node: int, onto: int, pair: int) -> None:
        if self.parent[node] != self.ground:
            self.graph.remove_edge(self.parent[node], node)
        self.parent[node] = self.parents[node] = onto
        self.pair[node] = self.pairs[node] = pair
        if onto != self.ground:
            self.graph.add_edge(onto, node)

    def holdings(self, nodes: Iterable[int], waiting: Container[int] = ()) -> Holdings:
        """What the edges into these nodes carry. Buyers who wait ask for more of a good than there is."""
        rows = []
        for node in nodes:
            other = self.parent[node]
            if node > other == self.ground and node in waiting:
                other = next(iter(self.children[node]))
            if (buyer := max(node, other) - self.first_buyer) >= 0:
                rows.append((buyer, min(node, other), self.flow[node]))
        return Holdings.of(rows)


class Scan(ABC):
    """Follows prices as the outside option of the stage's `root` falls, and finds the next event.

    `prices`, `budgets` and `limits` are by node. A limit is the price that a buyer is taken not to afford. It
    is above the budget by a power of two, so that sums stay exact. In the dual search it only puts a budget
    before other events at the same price.
    """

    root: int

    def __init__(self, bids: Bids, forest: Forest) -> None:
        self.bids, self.forest, self.market, self.pairs = bids, forest, bids.market, bids.market.pairs
        self.dual, self.first_buyer = forest.dual, forest.first_buyer
        self.prices = np.zeros(len(forest.flow))
        self.budgets = np.append(np.full(self.first_buyer, np.inf), bids.budgets)
        size = 2.0 ** np.ceil(np.log2(np.where(self.budgets > 0, self.budgets, bids.scale)))
        self.limits = self.budgets + size * (AT_WEALTH if self.dual else JUST_ABOVE)
        self.crossed = np.zeros(len(self.pairs), bool)  # whether the price has passed the buyer's wealth

    def begin(self, root: int) -> None:
        """Start or resume the stage of this bidder."""
        self.root = root

    @abstractmethod
    def advance(self) -> Event:
        """Move prices on to the next event."""

    def moved(self, top: int, case: int) -> None:  # noqa: B027
        """Note that a pivot has moved this node and its successors, and that the stage goes on."""

    def end(self) -> None:  # noqa: B027
        """Finish or interrupt the stage, and bring `prices` up to date."""

    def cross_budget(self, pair: int) -> None:
        """Note that this pair can no longer trade, or in the dual search that it is now the buyer's best."""
        self.crossed[pair] = True


class Price(NamedTuple):
    """A `strict` price is only a limit, and the allocation holds at `attained`, which is just above it."""

    limit: float
    attained: float = 0.0
    strict: bool = False


class Pricing:
    """q(F, mu) of section 4: each price follows from its parent's by one indifference.

    So the answer is free of whatever rounding the scan met on its way. A price that rests on a budget in
    the search for the minimum is only a limit, and so are its successors.
    """

    def __init__(self, bids: Bids, forest: Forest) -> None:
        self.bids, self.forest, self.market = bids, forest, bids.market
        self.floors = [Price(reserve) for reserve in self.market.reserves.tolist()]  # a budget may raise one
        self.prices = self.floors.copy()
        self.offers: dict[int, Position] = {}  # in the dual, where a price last fell to each buyer's wealth
        self.stale: set[int] = set()  # the goods that may have moved since they were last priced
        self._budgets: list[float] = np.unique(bids.budgets).tolist()

    def answer(self, proof: Iterable[PriceBound] = ()) -> ExtremePrices:
        self.stale.update(range(self.forest.ground))
        self._generate()
        limits, attained, strict = map(np.array, zip(*self.prices, strict=True))
        attained = np.where(strict, np.maximum(attained, limits), limits)
        holdings = self.forest.holdings(range(len(self.forest.flow)))
        return ExtremePrices(limits, holdings, strict, attained, tuple(proof))

    def bound(self, waiting: set[int], at_budget: tuple[int, Price] | None = None) -> PriceBound:
        """The prices that have moved, with the holdings that show why.

        In mid-stage the root's tree rests on nothing, so it is priced from the good that is `at_budget`.
        """
        forest, goods = self.forest, sorted(self.stale)
        if at_budget:
            good, price = at_budget
            tree = forest.subtree(forest.path(good)[-1])
            positions = forest.spread(good, (NO_PAIR, price), tree, self._bid)
            for good in self.stale & positions.keys():
                self._set(good, positions[good][1])
        self._generate()
        nodes = {node for good in goods for node in (good, forest.parent[good], *forest.children[good])}
        limits = np.array([self.prices[good].limit for good in goods])
        strict = np.array([self.prices[good].strict for good in goods], bool)
        return PriceBound(np.array(goods, np.int64), limits, strict, forest.holdings(nodes, waiting))

    def _generate(self) -> None:
        """Price every stale good, from the nearest predecessor that is not."""
        parent, pair, ground = self.forest.parent, self.forest.pair, self.forest.ground
        for good in list(self.stale):
            path = []
            while good in self.stale:
                path.append(good)
                good = parent[parent[good]]
            for good in reversed(path):
                if (setter := parent[good]) == ground:
                    self._set(good, self.floors[good])
                elif parent[setter] == ground and setter in self.offers:
                    self._set(good, self._bid(*self.offers[setter], pair[good]))
                else:
                    self._set(good, self._bid(pair[setter], self.prices[parent[setter]], pair[good]))

    def _set(self, good: int, price: Price) -> None:
        self.prices[good] = price
        self.stale.discard(good)

    def _bid(self, held: int, paid: Price, pair: int) -> Price:
        """A bid, without the rounding that would put it beside a budget, the reserve or 0 and not on it."""
        bid = self.bids.one_bid(held, paid.limit, pair)
        attained = self.bids.one_bid(held, paid.attained, pair) if paid.strict else 0.0
        reserve = self.market.reserves.item(self.market.pairs.good.item(pair))
        place = bisect(self._budgets, bid)
        for budget in self._budgets[max(place - 1, 0) : place + 1]:
            if abs(bid - budget) <= AT_WEALTH * abs(bid):
                return Price(max(budget, reserve), attained, paid.strict)
        noise = CANCELLED * (abs(paid.limit) + self.bids.magnitude)
        limit = reserve if bid <= reserve + noise else 0.0 if abs(bid) <= noise else bid
        return Price(limit, attained, paid.strict)
