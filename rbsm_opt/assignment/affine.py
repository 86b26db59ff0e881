"""Events in closed form, where bids are affine: bid = worth - weight * level (sections 6.1 and 6.2).

A buyer's level is the gain over buying nothing, in money. In the dual search the bidders are sellers,
whose level is their price, and the items are buyers, whose price is their level.
"""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.forest import Forest
from rbsm_opt.assignment.utility import Array, Exponential, Linear, Log

# Levels span exp(this) within a stage. Beyond it too few digits are left, and events are found one by one.
WIDEST = 12.0
CROWD = 25  # with more buyers than about this for each good, it is quicker to watch only those at the margin
SHY = 1 - 1e-15  # rounds a tie down to no slack at all
AT_ONCE = 1e-200  # a wait as short as this comes from a tie
PARALLEL = 1 + 1e-11  # a bid that rises no faster than this times the price never overtakes it


def has_closed_form(data: Data) -> bool:
    """Whether bids are affine in prices or in a function of them, and it is safe and quick to use that."""
    utility = data.utility
    if isinstance(utility, Linear):
        return True
    if len(data.buyers) > CROWD * (data.null + 80):
        return False
    if isinstance(utility, Exponential) and np.ptp(utility.alpha) == 0:
        prices = np.maximum(_worth(data).max(), data.reserves[:-1])
        return bool(utility.alpha[0] * (prices.max() - data.reserves[:-1].min()) <= WIDEST)
    return isinstance(utility, Log) and np.abs(_gains(data)).max() <= WIDEST


def closed_form_scan(data: Data, forest: Forest, extreme: Extreme) -> ParallelScan | SlopedScan:
    worth, reserves = _worth(data), data.reserves[:-1]
    if isinstance(data.utility, Log):
        return SlopedScan(forest, extreme, worth, reserves, np.exp(-_gains(data)))
    if isinstance(data.utility, Exponential):  # linear in exp(alpha price)
        alpha, lowest = data.utility.alpha[0], reserves.min()
        worth = np.where(worth > -np.inf, np.expm1(alpha * (worth - lowest)), -np.inf)
        reserves = np.expm1(alpha * (reserves - lowest))
    return ParallelScan(forest, extreme, worth, reserves)


def _worth(data: Data) -> Array:
    """Willingness to pay, and -inf where it falls short of the reserve."""
    return np.where(data.willingness < data.reserves, -np.inf, data.willingness)[:, :-1]


def _gains(data: Data) -> Array:
    return np.where(_worth(data) > -np.inf, data.values[:, :-1] - data.values[:, -1:], 0.0)


class _AffineScan:
    """Bidders are rows and items are columns. The outside option is one more item, at the price 0."""

    def __init__(self, forest: Forest, extreme: Extreme, worth: Array, reserves: Array) -> None:
        self.forest, self.dual = forest, extreme == "max"
        self.row0, self.column0 = (0, forest.ground) if self.dual else (forest.first_buyer, 0)
        self.worth = self._arranged(worth, reserves if self.dual else 0.0)
        self.worth_by_item = self.worth.T.copy()
        self.price = np.zeros(self.worth.shape[1]) if self.dual else np.append(reserves, 0.0)
        self.level = np.zeros(len(self.worth))
        self.free = forest.free[self.column0 :][: len(self.price)]

    def _arranged(self, by_buyer: Array, outside: Array | float) -> Array:
        matrix = by_buyer.T if self.dual else by_buyer
        return np.ascontiguousarray(np.insert(matrix, 0 if self.dual else matrix.shape[1], outside, axis=1))

    def _soonest(self, waits: Array, tied: float) -> int:
        """The column with the shortest wait. Of those within `tied`, a free one, which ends the stage."""
        column = int(waits.argmin())
        if waits.item(column) <= tied:
            free = np.flatnonzero((waits <= tied) & self.free)
            return free.item(0) if len(free) else column
        return column

    def _split(self, nodes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns among these nodes."""
        ordered = np.array(nodes)
        ordered.sort()
        cut = ordered.searchsorted(self.forest.ground)
        goods, buyers = ordered[:cut], ordered[cut:]
        return (goods, buyers - self.column0) if self.dual else (buyers - self.row0, goods)


class ParallelScan(_AffineScan):
    """All weights are 1. Prices in the tree rise together, so nobody switches within it (property NS).

    The tree's prices and levels are held as they would have been at the time 0.
    """

    now: float
    outer_price: Array  # infinite in the tree
    inner_level: Array  # infinite outside it
    best_bid: Array  # from within the tree, for each item

    def begin(self, root: int) -> None:
        self.root = root
        self.level[root - self.row0] = (self.worth[root - self.row0] - self.price).max()
        self._plant()

    def advance(self) -> tuple[int, int, bool]:
        waits = self.outer_price - self.best_bid
        column = self._soonest(waits, self.now)
        self.now = waits.item(column)
        row = int((self.worth_by_item[column] - self.inner_level).argmax())
        return row + self.row0, column + self.column0, False

    def moved(self, top: int, case: int) -> None:
        if case == 2:
            self._join(top)
        else:
            self.end()
            self._plant()

    def end(self) -> None:
        self.price[self.outer_price == np.inf] += self.now
        self.level[self.inner_level < np.inf] -= self.now

    def _plant(self) -> None:
        self.now = 0.0
        self.outer_price = self.price.copy()
        self.inner_level = np.full_like(self.level, np.inf)
        self.best_bid = np.full_like(self.price, -np.inf)
        self._join(self.root)

    def _join(self, top: int) -> None:
        rows, columns = self._split(self.forest.subtree(top))
        self.price[columns] -= self.now
        self.outer_price[columns] = np.inf
        self.level[rows] = self.inner_level[rows] = levels = self.level[rows] + self.now
        bids = self.worth[rows]
        bids -= levels[:, None]
        np.maximum(self.best_bid, bids.max(axis=0, initial=-np.inf), out=self.best_bid)


class SlopedScan(_AffineScan):
    """Each price in the tree rises at its own constant rate (6.4), so a bid can overtake one there too."""

    def __init__(
        self, forest: Forest, extreme: Extreme, worth: Array, reserves: Array, weight: Array
    ) -> None:
        if extreme == "max":
            worth, weight = worth / weight, 1 / weight
        super().__init__(forest, extreme, worth, reserves)
        self.weight = self._arranged(weight, 1.0)
        self.weight_by_item = self.weight.T.copy()
        self.rate = np.zeros(len(forest.flow))  # by node
        self.fall = self.rate[self.row0 :][: len(self.level)]
        self.rise = self.rate[self.column0 :][: len(self.price)]

    def begin(self, root: int) -> None:
        self.root, row = root, root - self.row0
        self.level[row] = ((self.worth[row] - self.price) / self.weight[row]).max()
        self._plant()

    def advance(self) -> tuple[int, int, bool]:
        while True:  # `wait` is never too long, but is too short where a pivot has since slowed a bidder
            column = self._soonest(self.wait, AT_ONCE)
            urgency = self._column_urgency(column)
            row = int(urgency.argmax())
            self.wait[column] = wait = 1 / urgency[row] if urgency[row] > 0 else np.inf
            if not wait > max(self.wait.min(), AT_ONCE):
                break
        if wait > AT_ONCE:
            self.price += wait * self.rise
            self.level -= wait * self.fall
            self.wait -= wait
        return row + self.row0, column + self.column0, bool(self.rise[column])

    def moved(self, top: int, case: int) -> None:
        if case == 1:
            self._plant()
        else:
            self._join(top)

    def end(self) -> None:
        """Nothing to do: prices are always up to date."""

    def _plant(self) -> None:
        self.rate[:] = 0.0
        self.wait = np.full_like(self.price, np.inf)
        self._join(self.root)

    def _join(self, top: int) -> None:
        nodes = self.forest.subtree(top)
        self.rate[nodes] = self._rates(nodes)
        rows, columns = self._split(nodes)
        if top != self.root:
            self.wait[columns] = _shortest_wait(self._column_urgency(columns), axis=1)
        urgency = _urgency(
            self.worth[rows],
            self.weight[rows],
            self.level[rows, None],
            self.fall[rows, None],
            self.price,
            self.rise,
        )
        np.minimum(self.wait, _shortest_wait(urgency, axis=0), out=self.wait)

    def _rates(self, nodes: list[int]) -> list[float]:
        parent, ground, weight = self.forest.parent, self.forest.ground, self.weight.item
        row0, column0, dual = self.row0, self.column0, self.dual
        rates = {parent[nodes[0]]: self.rate.item(parent[nodes[0]])}
        for node in nodes:
            above = parent[node]
            if above == ground:
                rates[node] = 1.0
            elif (node < ground) == dual:
                rates[node] = rates[above] / weight(node - row0, above - column0)
            else:
                rates[node] = rates[above] * weight(above - row0, node - column0)
        return list(rates.values())[1:]

    def _column_urgency(self, columns: int | np.ndarray) -> Array:
        worth, weight = self.worth_by_item[columns], self.weight_by_item[columns]
        price, rise = self.price[columns, None], self.rise[columns, None]
        return _urgency(worth, weight, self.level, self.fall, price, rise)


def _urgency(worth: Array, weight: Array, level: Array, fall: Array, price: Array, rise: Array) -> Array:
    """One over the time until each bid reaches the price; not positive if it never does."""
    slack = weight * (SHY * level)
    slack -= worth
    slack += SHY * price
    np.maximum(slack, 1e-250, out=slack)
    closing = weight * fall
    closing -= PARALLEL * rise
    closing /= slack
    return closing


def _shortest_wait(urgency: Array, axis: int) -> Array:
    return 1 / np.abs(urgency.max(axis=axis, initial=0.0))  # abs, for -0.0
