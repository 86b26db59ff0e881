"""An assignment market as it was read, and a solver's answer: numbers and no equations.

This is all that the solvers and the certificate have in common.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rbsm_opt.errors import InputError
from rbsm_opt.words import counted

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Extreme = Literal["min", "max"]


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs that can trade, in order of buyer and then of good. Each buyer's last is buying nothing."""

    buyer: Indices
    good: Indices
    value: Array

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, kept: Mask | Indices) -> Pairs:
        return Pairs(self.buyer[kept], self.good[kept], self.value[kept])

    @cached_property
    def starts(self) -> Indices:
        """Where each buyer's pairs begin, and at last their number."""
        return np.searchsorted(self.buyer, np.arange(self.buyer[-1] + 2))

    @cached_property
    def outside(self) -> Indices:
        """Each buyer's pair with the null good."""
        return self.starts[1:] - 1

    @cached_property
    def _by_good(self) -> tuple[Indices, Indices]:
        return grouped(self.good, self.good[-1] + 1)

    @cached_property
    def _keys(self) -> Indices:
        return self.buyer * (self.good[-1] + 1) + self.good

    def find(self, buyer: Any, good: Any) -> Indices:
        """The position of each pair, or -1 if it cannot trade."""
        keys = np.asarray(buyer) * (self.good[-1] + 1) + good
        found = np.minimum(self._keys.searchsorted(keys), len(self) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    def of_buyers(self, buyers: Indices) -> Indices:
        return ranges(self.starts, buyers)

    def of_goods(self, goods: Indices) -> Indices:
        order, starts = self._by_good
        return order[ranges(starts, goods)]


@dataclass(frozen=True, eq=False)
class AssignmentData:
    """Goods are numbered from 0. One more, `null`, is buying nothing, and its price is always 0."""

    buyers: pd.Index
    goods: pd.Index
    counts: Indices
    units: Indices
    reserves: Array  # by good, null included
    wealth: Array
    pairs: Pairs
    form: str  # of the utility of money; "function" for the user's own
    parameters: Mapping[str, Array]  # of that form, by buyer
    function: Callable[..., float] | None = None
    labelled: bool = False  # whether the function takes (buyer, good, money) and not (money)

    @property
    def null(self) -> int:
        return len(self.goods)

    @cached_property
    def labels(self) -> tuple[list[str], list[str | None]]:
        """Those of buyers and of goods, with None for buying nothing."""
        return list(self.buyers), [*self.goods, None]

    def __str__(self) -> str:
        buyers, units = counted(int(self.counts.sum()), "buyer"), counted(int(self.units.sum()), "unit")
        return f"{buyers} for {units} of {counted(self.null, 'good')}"

    def call(self, buyer: int, good: int, money: float) -> float:
        """The user's function. At no money it may fail, as math.log does, which means minus infinity."""
        assert self.function
        buyers, goods = self.labels
        labels = (buyers[buyer], goods[good]) if self.labelled else ()
        try:
            level = float(self.function(*labels, float(money)))
        except Exception as error:
            if money == 0 and isinstance(error, ValueError | ZeroDivisionError):
                return -math.inf
            raise _failure(f"raised {error!r}", buyers[buyer], money) from error
        if math.isnan(level):
            raise _failure("gave NaN", buyers[buyer], money)
        return level


def _failure(cause: str, buyer: str, money: float) -> InputError:
    remedy = "It must give a number for any money above 0."
    return InputError(f"utility: the function {cause} for buyer '{buyer}' with money {money:g}. {remedy}")


class Holdings(NamedTuple):
    """Who holds how many of what, the null good included, in order of buyer."""

    buyer: Indices
    good: Indices
    number: Indices

    @classmethod
    def of(cls, rows: Iterable[tuple[int, int, int]]) -> Holdings:
        numbers = Counter[tuple[int, int]]()
        for buyer, good, number in rows:
            numbers[buyer, good] += number
        held = sorted((*pair, number) for pair, number in numbers.items() if number)
        return cls(*np.array(held, np.int64).reshape(-1, 3).T)

    def unsold(self, market: AssignmentData) -> Indices:
        """By good; 0 for the null good."""
        return np.append(market.units - totals(self.good, self.number, market.null + 1)[:-1], 0)

    def purchases(self, market: AssignmentData) -> pd.DataFrame:
        """With the user's labels. Those who buy nothing have no row."""
        buyer, good, count = (column[self.good != market.null] for column in self)
        return pd.DataFrame({"buyer": market.buyers[buyer], "good": market.goods[good], "count": count})


class PriceBound(NamedTuple):
    """A claim that no equilibrium prices `goods` below `prices`, or for the maximum above them.

    `holdings` shows why, given the bounds claimed before it. A `strict` price cannot be equalled either.
    """

    goods: Indices
    prices: Array
    strict: Mask
    holdings: Holdings


@dataclass(frozen=True, eq=False)
class ExtremePrices:
    """Extreme prices and an allocation. Arrays are by good, the null good included.

    A `strict` minimum is only a limit. The allocation is an equilibrium at `attained`, which is just above
    such prices and equal to the others. `proof` has the bounds on the way, where the end does not show all.
    """

    prices: Array
    holdings: Holdings
    strict: Mask
    attained: Array
    proof: tuple[PriceBound, ...] = ()

    @classmethod
    def at(cls, prices: Array, holdings: Holdings) -> ExtremePrices:
        return cls(prices, holdings, np.zeros(len(prices), bool), prices)


def grouped(keys: Indices, size: int) -> tuple[Indices, Indices]:
    """The order that sorts keys below `size`, and where in that order each key begins."""
    narrow = keys.astype(np.min_scalar_type(size))  # which sorts much faster
    return np.argsort(narrow, kind="stable"), np.append(0, np.bincount(keys, minlength=size).cumsum())


def ranges(starts: Indices, keys: Indices) -> Indices:
    """The positions from starts[key] up to starts[key + 1], for each key in turn."""
    ends = starts[keys + 1]
    sizes = ends - starts[keys]
    shifts = (ends - sizes.cumsum()).repeat(sizes)
    return np.arange(len(shifts)) + shifts


def totals(keys: Indices, numbers: Indices, size: int) -> Indices:
    """The sum for each key. `np.bincount` would add in floating point, and round large counts."""
    sums = np.zeros(size, np.int64)
    np.add.at(sums, keys, numbers)
    return sums
