"""The pairs of an affine market by bidder and by item, and each bidder's best few."""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.data import Array, Indices, ranges

LENGTH = 24  # of a shortlist. If no bidder has over twice as many pairs, all are listed


class Links:
    """A link is a pair, or a seller's reserve, on which bid = worth - weight * the bidder's level.

    They are kept in order of bidder, and once more in order of item. Bidders and items are nodes.
    """

    def __init__(
        self, nodes: int, bidder: Indices, item: Indices, pair: Indices, worth: Array, weight: Array
    ):
        order = _stable_order(bidder, nodes) if (bidder[1:] < bidder[:-1]).any() else slice(None)
        self.bidder, self.item, self.pair = bidder[order], item[order], pair[order]
        self.worth, self.weight = worth[order], weight[order]
        self.starts = self.bidder.searchsorted(np.arange(nodes + 1))
        self._columns: tuple[Indices, Indices, Indices, Array, Array] | None = None

    def row(self, bidder: int) -> slice:
        return slice(self.starts.item(bidder), self.starts.item(bidder + 1))

    def rows(self, bidders: Indices) -> Indices:
        return ranges(self.starts[bidders], self.starts[bidders + 1])[1]

    def column(self, item: int) -> tuple[Indices, Indices, Array, Array]:
        """The links to an item, with their bidders, worths and weights."""
        if self._columns is None:
            nodes = len(self.starts) - 1
            order = _stable_order(self.item, nodes)
            starts = np.append(0, np.bincount(self.item, minlength=nodes).cumsum())
            self._columns = starts, order, self.bidder[order], self.worth[order], self.weight[order]
        starts, links, bidder, worth, weight = self._columns
        part = slice(starts.item(item), starts.item(item + 1))
        return links[part], bidder[part], worth[part], weight[part]


class Shortlists:
    """A table with a row of links for each bidder, padded with links that are worth minus infinity.

    Prices only rise, so no other link matters until the bidder's level has fallen to its `cutoff`.
    """

    def __init__(self, links: Links, ground: int) -> None:
        self.links, sizes = links, np.diff(links.starts)
        ample = int(3 * sizes[sizes > 0].mean())  # so that one long row does not widen all
        width = int(sizes.max()) if sizes.max() <= min(2 * LENGTH, ample) else min(LENGTH, ample)
        self.partial = sizes > width
        self.cutoff = np.full(len(sizes), -np.inf)
        listed = np.arange(width) < sizes[:, None]
        self.link = np.where(listed, links.starts[:-1, None] + np.arange(width), 0)
        self.item = np.where(listed, links.item[self.link], ground)
        self.worth = np.where(listed, links.worth[self.link], -np.inf)
        self.weight = links.weight[self.link]

    def renew(self, bidder: int, levels: Array) -> None:
        """List the links that would give the bidder the highest of these levels."""
        links, rest = self.links, len(levels) - self.link.shape[1]
        order = levels.argpartition(rest - 1)
        self.cutoff[bidder] = levels.item(order.item(rest - 1))
        self.link[bidder] = best = order[rest:] + links.starts.item(bidder)
        self.item[bidder], self.worth[bidder] = links.item[best], links.worth[best]
        self.weight[bidder] = links.weight[best]

    def bar(self, bidder: int, pair: int) -> None:
        row = self.links.row(bidder)
        for link in row.start + np.flatnonzero(self.links.pair[row] == pair):
            self.links.worth[link] = self.worth[bidder, self.link[bidder] == link] = -np.inf


def _stable_order(nodes: Indices, size: int) -> Indices:
    return np.argsort(nodes.astype(np.min_scalar_type(size)), kind="stable")  # narrow, it sorts much faster
