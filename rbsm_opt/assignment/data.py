"""An assignment market as it was read, and a solver's answer: numbers and no equations.

This is all that the solvers and the certificate have in common.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

from rbsm_opt.errors import InputError
from rbsm_opt.words import counted

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

BLOCK = 2**14  # pairs at once


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs that can trade, in order of buyer and then of good. Each buyer's last is buying nothing.

    A pair takes 16 bytes. In a dense market nothing else that is kept or made should take much more.
    """

    buyer: NDArray[Any]  # of 32 bits
    good: NDArray[Any]
    value: Array

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, kept: Mask | Indices) -> Pairs:
        return Pairs(self.buyer[kept], self.good[kept], self.value[kept])

    @cached_property
    def starts(self) -> Indices:
        """Where each buyer's pairs begin, and at last their number."""
        return self.buyer.searchsorted(np.arange(self.buyer[-1] + 2, dtype=self.buyer.dtype))

    @cached_property
    def outside(self) -> Indices:
        """Each buyer's pair with the null good."""
        return self.starts[1:] - 1

    @cached_property
    def _by_good(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The positions in order of good, and where each good's begin."""
        positions = np.arange(len(self), dtype=np.int32)
        columns = csr_array((positions, self.good, self.starts.astype(np.int32))).tocsc()
        return columns.data, columns.indptr

    def of_good(self, good: int) -> Indices:
        if len(self) == len(self.outside) * (self.good.item(-1) + 1):  # every pair can trade
            return self.starts[:-1] + good
        positions, starts = self._by_good
        return positions[starts[good] : starts[good + 1]].astype(np.int64)

    def of_buyers(self, buyers: Indices) -> Indices:
        ends = self.starts[buyers + 1]
        sizes = ends - self.starts[buyers]
        shifts = (ends - sizes.cumsum()).repeat(sizes)
        return np.arange(len(shifts)) + shifts

    def find(self, buyer: Any, good: Any) -> Indices:
        """The position of each pair, or -1 if it cannot trade. It is a bisection of each buyer's row."""
        low, high = self.starts[buyer], self.outside[buyer]
        while (low < high).any():
            middle = (low + high) // 2
            beyond = self.good[middle] < good
            low, high = np.where(beyond, middle + 1, low), np.where(beyond, high, middle)
        return np.where(self.good[low] == good, low, -1)

    def gain(self, part: Indices | slice) -> Array:
        """The value over that of buying nothing."""
        return self.value[part] - self.value[self.outside[self.buyer[part]]]

    def blocks(self) -> Iterator[Indices]:
        """All positions, a few whole buyers at a time, so that working arrays stay small and in the cache."""
        cuts = np.unique(self.starts[self.buyer[::BLOCK]]).tolist()
        return (np.arange(*ends) for ends in pairwise([*cuts, len(self)]))

    def each(self, function: Callable[[Indices], NDArray[Any]]) -> NDArray[Any]:
        """A function of positions, for all of them. Nothing as large as the result is made on the way."""
        result = np.empty(len(self), function(self.outside[:1]).dtype)
        for block in self.blocks():
            result[block[0] : block[-1] + 1] = function(block)
        return result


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

    def purchases(self, market: AssignmentData, **first: str) -> pd.DataFrame:
        """With the user's labels, after any `first` columns. Those who buy nothing have no row."""
        buyer, good, count = (column[self.good != market.null] for column in self)
        return pd.DataFrame(dict(**first, buyer=market.buyers[buyer], good=market.goods[good], count=count))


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


def totals(keys: Indices, numbers: Indices, size: int) -> Indices:
    """The sum for each key. `np.bincount` would add in floating point, and round large counts."""
    sums = np.zeros(size, np.int64)
    np.add.at(sums, keys, numbers)
    return sums
