"""The GA-structure that the search changes, and the three cases of section 5.3.

Bidders are buyers and items are goods; in the dual search (7.1) they trade places. Both are nodes of one
tree, so that a row of identical buyers or goods is one node however many it holds:

    bidder -> item    the bidder's indifference sets the item's price
    item -> bidder    the bidder holds the item, whose price sets the bidder's utility
    ground -> item    the item is at its reserve
    ground -> bidder  the bidder takes the outside option

Each edge carries the number of units traded, unsold or left without. Edges into bidders always carry
some. That is Cunningham's strongly feasible tree, and keeping it so is what stops ties from cycling.
"""

from __future__ import annotations

import networkx as nx
import numpy as np

from rbsm_opt.assignment.data import Data

END = 0  # in place of a case: the stage's bidder has come down to the true outside option


class Forest:
    """Nodes are the goods, then the ground (numbered as the null good), then the buyers."""

    def __init__(self, data: Data) -> None:
        self.ground = data.null
        self.first_buyer = self.ground + 1
        self.flow: list[int] = [*data.units.tolist(), 0, *data.counts.tolist()]  # on the edge into each node
        self.parent = [self.ground] * len(self.flow)
        self.parents = np.array(self.parent)  # the same, for whole-array work
        self.free = np.ones(len(self.flow), bool)  # whether a node has never left the ground
        self.graph = nx.DiGraph((self.ground, node) for node in range(len(self.flow)) if node != self.ground)
        self._children = dict(self.graph.adjacency())  # live, and quicker than a view

    def subtree(self, top: int) -> list[int]:
        """A node and its successors, each after its parent."""
        nodes, children = [top], self._children
        for node in nodes:
            nodes += children[node]
        return nodes

    def branches(self, first: int, second: int) -> tuple[list[int], list[int], int]:
        """The paths up from two nodes, and the node at which they meet, which is on neither."""
        one, other, meeting = self._path(first), self._path(second), self.ground
        while one and other and one[-1] == other[-1]:
            meeting = one.pop()
            other.pop()
        return one, other, meeting

    def pivot(self, bidder: int, item: int, inside: bool) -> tuple[int, int, int]:
        """Take in a new indifference. `inside` says whether the item is in the bidder's own tree.

        The new edge closes a circuit, around which as many bidders move as can. If none can, only the
        item's predecessor changes (case 2). Otherwise they move towards something unallocated (case 1)
        or among themselves (case 3). Returns the case, the number moved, and the top of the part of the
        forest that now hangs from the new edge.
        """
        flow = self.flow
        if not inside and item != self.ground and not flow[item]:
            self._hang([item], bidder, 0)
            return 2, 0, item
        ours, theirs, _ = self.branches(bidder, item)
        shrinking = [
            *reversed(ours[::2]),
            *theirs[::2],
        ]  # in this order, ties keep the tree strongly feasible
        leaving = min(shrinking, key=flow.__getitem__)
        if moved := flow[leaving]:
            for node in shrinking:
                flow[node] -= moved
            for node in ours[1::2] + theirs[1::2]:
                flow[node] += moved
        case = END if len(ours) == 1 and item == self.ground else 2 if not moved else 3 if inside else 1
        path, onto = (ours, item) if leaving in ours else (theirs, bidder)
        self._hang(path[: path.index(leaving) + 1], onto, moved)
        return case, moved, path[0]

    def _path(self, node: int) -> list[int]:
        path, parent, ground = [], self.parent, self.ground
        while node != ground:
            path.append(node)
            node = parent[node]
        return path

    def _hang(self, path: list[int], onto: int, flow: int) -> None:
        """Cut an upward path from its top's parent, reverse it and hang it from another node."""
        for node in path:
            self.graph.remove_edge(self.parent[node], node)
            self.graph.add_edge(onto, node)
            self.parent[node] = self.parents[node] = onto
            self.free[node] = False
            self.flow[node], flow = flow, self.flow[node]
            onto = node
