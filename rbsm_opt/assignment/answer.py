"""What a solver hands to the certificate: numbers and no equations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.data import Array, AssignmentData, Indices, Mask


class Holdings(NamedTuple):
    """Who holds how many of what, the null good included."""

    buyer: Indices
    good: Indices
    number: Indices

    @classmethod
    def of(cls, rows: Iterable[tuple[int, int, int]]) -> Holdings:
        return cls(*np.array(sorted(row for row in rows if row[2]), np.int64).reshape(-1, 3).T)

    def unsold(self, market: AssignmentData) -> Indices:
        """By good; 0 for the null good."""
        sold = np.zeros(market.null + 1, np.int64)
        np.add.at(sold, self.good, self.number)
        return np.append(market.units - sold[:-1], 0)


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
