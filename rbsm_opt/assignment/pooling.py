"""Goods that differ only in their reserves, searched as one good with a rising supply curve.

Left apart, every buyer of one is tied with all the others, and each step would look at all those ties.
The pooled good has the lowest reserve. Each dearer seller becomes a buyer who bids exactly their reserve.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.assignment.certificate import chains_of
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.structure import Equilibrium, Holdings
from rbsm_opt.assignment.utility import Array, Utility


class Pools:
    def __init__(self, data: Data) -> None:
        self.data = data
        members: dict[bytes | int, list[int]] = {}
        for good in np.argsort(data.reserves[:-1], kind="stable").tolist():
            kind = good if data.utility.labelled else data.values[:, good].tobytes()
            members.setdefault(kind, []).append(good)
        self.members = list(members.values())  # of each pool, the cheapest first

    def __bool__(self) -> bool:
        return len(self.members) < self.data.null

    def market(self) -> Data:
        data = self.data
        leaders = [*(goods[0] for goods in self.members), data.null]
        pools, sellers = np.array([(i, k) for i, goods in enumerate(self.members) for k in goods[1:]]).T
        asks = np.full((len(sellers), len(leaders)), -np.inf)
        asks[np.arange(len(sellers)), pools], asks[:, -1] = data.reserves[sellers], 0.0
        return Data(
            buyers=data.buyers.append(pd.Index(data.goods[sellers])),
            goods=data.goods[leaders[:-1]],
            counts=np.append(data.counts, data.units[sellers]),
            units=np.array([data.units[goods].sum() for goods in self.members]),
            reserves=data.reserves[leaders],
            values=np.vstack([data.values[:, leaders], asks]),
            utility=_WithSellers(np.append(data.wealth, np.full(len(sellers), np.inf)), data.utility),
        )

    def undo(self, pooled: Equilibrium, extreme: Extreme) -> Equilibrium:
        """The equilibrium of the original market, in which each pool's cheapest sellers sell first."""
        data, prices = self.data, self.data.reserves.copy()
        for pool, goods in enumerate(self.members):
            prices[goods] = np.maximum(prices[goods], pooled.prices[pool])
        stacks = [*(goods[::-1] for goods in self.members), [data.null]]
        left, rows = [*data.units.tolist(), int(data.counts.sum())], []
        for buyer, pool, number in np.transpose(pooled.holdings).tolist():
            while number and buyer < len(data.buyers):
                good = stacks[pool][-1]
                rows.append((buyer, good, taken := min(number, left[good])))
                number, left[good] = number - taken, left[good] - taken
                if not left[good]:
                    stacks[pool].pop()
        holdings = Holdings.of(rows)
        return Equilibrium(prices, holdings, chains_of(data, prices, holdings, extreme))


@dataclass(frozen=True, eq=False)
class _WithSellers(Utility):
    """The buyers' utility, followed by linear utility for the sellers."""

    buyers: Utility

    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        real = buyer < len(self.buyers.wealth)
        return np.where(real, self.buyers.of(buyer * real, good, price), -price)

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        real = buyer < len(self.buyers.wealth)
        return np.where(real, self.buyers.bid(buyer * real, held, price, good, gain), price + gain)

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        real = buyer < len(self.buyers.wealth)
        return self.buyers.one_bid(buyer, held, price, good, gain) if real else price + gain

    @property
    def magnitude(self) -> float:
        return self.buyers.magnitude
