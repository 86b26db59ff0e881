"""Identical buyers searched as one row, and goods that differ only in reserve as one good.

Left apart they are all tied with one another, and each step would look at all those ties. A pooled good has
the lowest reserve, and each of its other sellers becomes a buyer who bids exactly their reserve.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.structure import Equilibrium, Holdings, chains_of
from rbsm_opt.assignment.utility import Array, Indices, Linear, Utility

SELLER = -1


class Pools:
    """True if anything can be pooled. `buyers` and `goods` list each pool's members, cheapest good first."""

    def __init__(self, data: Data) -> None:
        self.data, utility = data, data.utility
        traits = [trait for trait in vars(utility).values() if isinstance(trait, np.ndarray)]
        if isinstance(utility, Linear):  # wealth matters only to those who would spend it all
            traits = [np.where(data.overspenders.any(axis=1), data.wealth, np.inf)]
        self.buyers = _alike(np.column_stack([data.values, *traits]), np.flatnonzero(data.counts))
        self.goods = _alike(data.values.T, np.argsort(data.reserves[:-1], kind="stable"))

    def __bool__(self) -> bool:
        repeats = any(len(members) > 1 for members in self.buyers + self.goods)
        return repeats and bool(self.buyers) and not self.data.utility.labelled

    def market(self) -> Data:
        data = self.data
        rows, columns = [pool[0] for pool in self.buyers], [*(pool[0] for pool in self.goods), data.null]
        sellers = [good for pool in self.goods for good in pool[1:]]
        own_pools = [i for i, pool in enumerate(self.goods) for _ in pool[1:]]
        asks = np.full((len(sellers), len(columns)), -np.inf)
        asks[range(len(sellers)), own_pools], asks[:, -1] = data.reserves[sellers], 0.0
        origins = np.array(rows + [SELLER] * len(sellers))
        wealth = np.where(origins == SELLER, np.inf, data.wealth[origins])
        return Data(
            buyers=data.buyers[rows].append(data.goods[sellers]),
            goods=data.goods[columns[:-1]],
            counts=np.append([data.counts[pool].sum() for pool in self.buyers], data.units[sellers]),
            units=np.array([data.units[pool].sum() for pool in self.goods]),
            reserves=data.reserves[columns],
            values=np.vstack([data.values[np.ix_(rows, columns)], asks]),
            utility=Linear(wealth)
            if isinstance(data.utility, Linear)
            else _Pooled(wealth, data.utility, origins),
        )

    def undo(self, pooled: Equilibrium, extreme: Extreme) -> Equilibrium:
        """The equilibrium of the original market, in which each pool's cheapest sellers sell first."""
        data, prices = self.data, self.data.reserves.copy()
        for price, pool in zip(pooled.prices, self.goods, strict=False):
            prices[pool] = np.maximum(prices[pool], price)
        buyers = _Dealer(self.buyers, data.counts.tolist())
        goods = _Dealer([*self.goods, [data.null]], [*data.units.tolist(), int(data.counts.sum())])
        rows = [
            (buyer, good, units)
            for buyer_pool, good_pool, number in np.transpose(pooled.holdings).tolist()
            if buyer_pool < len(self.buyers)
            for buyer, count in buyers.deal(buyer_pool, number)
            for good, units in goods.deal(good_pool, count)
        ]
        holdings = Holdings.of(rows)
        return Equilibrium(prices, holdings, chains_of(data, prices, holdings, extreme))


def _alike(rows: Array, order: Iterable[int]) -> list[list[int]]:
    pools: dict[bytes, list[int]] = {}
    for row in map(int, order):
        pools.setdefault(rows[row].tobytes(), []).append(row)
    return list(pools.values())


class _Dealer:
    """Hands out the members of each pool in order, as far as their numbers go."""

    def __init__(self, pools: list[list[int]], numbers: list[int]) -> None:
        self.stacks, self.left = [pool[::-1] for pool in pools], numbers

    def deal(self, pool: int, number: int) -> Iterator[tuple[int, int]]:
        while number:
            member = self.stacks[pool][-1]
            taken = min(number, self.left[member])
            number -= taken
            self.left[member] -= taken
            if not self.left[member]:
                self.stacks[pool].pop()
            yield member, taken


@dataclass(frozen=True, eq=False)
class _Pooled(Utility):
    """The utility of the buyer in `origins`, and linear utility for sellers."""

    original: Utility
    origins: Indices

    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        origin = self.origins[buyer]
        return np.where(origin == SELLER, -price, self.original.of(origin, good, price))

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        origin = self.origins[buyer]
        return np.where(origin == SELLER, price + gain, self.original.bid(origin, held, price, good, gain))

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        origin = self.origins.item(buyer)
        return price + gain if origin == SELLER else self.original.one_bid(origin, held, price, good, gain)

    @property
    def magnitude(self) -> float:
        return self.original.magnitude
