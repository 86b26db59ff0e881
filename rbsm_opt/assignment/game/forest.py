"""The allocation and the indifferences that the search changes, and the three cases of section 5.3.

Bidders are buyers and items are goods; in the dual search (7.1) they trade places. Both are nodes of one
tree, so that a row of identical buyers or goods is one node however many it holds:

    bidder -> item    the bidder's indifference sets the item's price
    item -> bidder    the bidder holds the item, whose price sets the bidder's utility
    ground -> item    the item is at its reserve, or where a budget left it
    ground -> bidder  the bidder takes the outside option, or is waiting to enter

Each edge carries the number of units traded, unsold or left without. Edges into bidders always carry
some. That is Cunningham's strongly feasible tree, and keeping it so is what stops ties from cycling.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import networkx as nx
import numpy as np

from rbsm_opt.assignment.data import AssignmentData

END = 0  # in place of a case: the stage's bidder has come down to the true outside option
BUDGET = 4  # in place of a case: a price has reached a buyer's wealth
NO_PAIR = -1  # on the edge from the ground to a good


class Event(NamedTuple):
    """A bidder becomes indifferent to an item, or the price of their pair reaches the buyer's budget."""

    bidder: int
    item: int
    pair: int
    inside: bool = False  # whether the item is in the bidder's own tree
    at_budget: bool = False


class Scan(Protocol):
    """Follows prices as the root's outside option falls, and finds the next event."""

    def begin(self, root: int) -> None:
        """Start or resume the stage of this bidder."""

    def advance(self) -> Event:
        """Move prices on to the next event."""

    def moved(self, top: int, case: int) -> None:
        """Note that a pivot has moved this node and its successors, and that the stage goes on."""

    def end(self) -> None:
        """Finish or interrupt the stage."""

    def price(self, good: int) -> float:
        """Between stages, in a market with budgets."""

    def cross_budget(self, pair: int) -> None:
        """Note that this pair can no longer trade, or in the dual search that it is now the buyer's best."""


class Forest:
    """Nodes are the goods, then the ground (numbered as the null good), then the buyers."""

    def __init__(self, market: AssignmentData) -> None:
        self.ground = market.null
        self.first_buyer = self.ground + 1
        self.outside: list[int] = [NO_PAIR] * self.first_buyer + market.pairs.outside.tolist()
        # Of the edge into each node:
        self.flow: list[int] = [*market.units.tolist(), 0, *market.counts.tolist()]
        self.parent = [self.ground] * len(self.flow)
        self.pair = self.outside.copy()
        self.parents, self.pairs = np.array(self.parent), np.array(self.pair)  # the same, as arrays
        self.graph = nx.empty_graph(len(self.flow), nx.DiGraph)  # without the edges from the ground
        self.children = [nodes for _, nodes in self.graph.adjacency()]  # live, and quicker than a view
        self.inner: list[dict[int, None]] = [{} for _ in self.flow]  # the children that are not leaves

    def subtree(self, top: int) -> list[int]:
        """A node and its successors, each after its parent."""
        nodes, children = [top], self.children
        for node in nodes:
            nodes += children[node]
        return nodes

    def branches(self, first: int, second: int) -> tuple[list[int], list[int], int]:
        """The paths up from two nodes, and the node at which they meet, which is on neither."""
        one, other, meeting = self.path(first), self.path(second), self.ground
        while one and other and one[-1] == other[-1]:
            meeting = one.pop()
            other.pop()
        return one, other, meeting

    def path(self, node: int) -> list[int]:
        """From a node up to the last before the ground."""
        path, parent, ground = [], self.parent, self.ground
        while node != ground:
            path.append(node)
            node = parent[node]
        return path

    def pivot(self, bidder: int, item: int, pair: int, inside: bool = False) -> tuple[int, int, int]:
        """Take in a new indifference.

        The new edge closes a circuit, around which as many bidders move as can. If none can, only the
        item's predecessor changes (case 2). Otherwise they move towards something unallocated (case 1)
        or among themselves (case 3). Returns the case, the number moved, and the top of the part of the
        forest that now hangs from the new edge.
        """
        flow = self.flow
        if not inside and item != self.ground and not flow[item]:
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
        old, parent, children, inner = self.parent[node], self.parent, self.children, self.inner
        if old != self.ground:
            self.graph.remove_edge(old, node)
            inner[old].pop(node, None)
            if not children[old]:
                inner[parent[old]].pop(old, None)
        parent[node] = self.parents[node] = onto
        self.pair[node] = self.pairs[node] = pair
        if onto != self.ground:
            self.graph.add_edge(onto, node)
            inner[parent[onto]][onto] = None
            if children[node]:
                inner[onto][node] = None
