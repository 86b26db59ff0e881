"""An assignment market as it was read: numbers and no equations, for the solvers and the certificate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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

    def __getitem__(self, kept: Mask) -> Pairs:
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
    def by_good(self) -> tuple[Indices, Indices]:
        """The pairs in order of good, and where in that order each good begins."""
        narrow = self.good.astype(np.min_scalar_type(self.good[-1]))  # which sorts much faster
        return np.argsort(narrow, kind="stable"), np.append(0, np.bincount(self.good).cumsum())

    @cached_property
    def _keys(self) -> Indices:
        return self.buyer * (self.good[-1] + 1) + self.good

    def find(self, buyer: Any, good: Any) -> Indices:
        """The position of each pair, or -1 if it cannot trade."""
        keys = np.asarray(buyer) * (self.good[-1] + 1) + good
        found = np.minimum(self._keys.searchsorted(keys), len(self) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    def of_buyers(self, buyers: Indices) -> tuple[Indices, Indices]:
        """All the pairs of these buyers: for each, its buyer's place in `buyers`, and the pair."""
        return ranges(self.starts[buyers], self.starts[buyers + 1])

    def of_goods(self, goods: Indices) -> tuple[Indices, Indices]:
        """The same for goods."""
        order, starts = self.by_good
        places, positions = ranges(starts[goods], starts[goods + 1])
        return places, order[positions]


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


def ranges(starts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    sizes = ends - starts
    places = np.arange(len(sizes)).repeat(sizes)
    return places, np.arange(len(places)) + (ends - sizes.cumsum()).repeat(sizes)
