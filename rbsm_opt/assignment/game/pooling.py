"""Identical buyers searched as one row, and goods that differ only in reserve as one good.

Left apart they are all tied with one another, and each step would look at all those ties. A pooled good has
the lowest reserve, and each of its other sellers becomes a buyer who bids exactly their reserve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbsm_opt.assignment.answer import ExtremePrices, Holdings
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices, Pairs
from rbsm_opt.assignment.utility import Linear, Utility

SELLER = -1


class Pools:
    """True if anything can be pooled. `buyers` and `goods` list each pool's members, cheapest good first."""

    def __init__(self, bids: Bids) -> None:
        self.original, self.market = bids, bids.market
        market, pairs = self.market, self.market.pairs
        # Under linear utility wealth matters only to those who would spend it all.
        wealth = bids.budgets if market.form == "linear" else market.wealth
        traits = np.column_stack([wealth, *market.parameters.values()])

        def row(buyer: int) -> bytes:
            part = slice(*pairs.starts[buyer : buyer + 2])
            return traits[buyer].tobytes() + pairs.good[part].tobytes() + pairs.value[part].tobytes()

        def column(good: int) -> bytes:
            order, starts = pairs.by_good
            part = order[starts[good] : starts[good + 1]]
            return pairs.buyer[part].tobytes() + pairs.value[part].tobytes()

        sums = (
            np.bincount(pairs.buyer, pairs.value + pairs.good),
            np.bincount(pairs.good, pairs.value + pairs.buyer),
        )
        self.buyers = _alike(np.flatnonzero(market.counts), sums[0], row)
        self.goods = _alike(np.argsort(market.reserves[:-1], kind="stable"), sums[1], column)

    def __bool__(self) -> bool:
        repeats = any(len(members) > 1 for members in self.buyers + self.goods)
        return repeats and bool(self.buyers) and not self.market.labelled

    def bids(self) -> Bids:
        market, null = self.market, len(self.goods)
        rows, columns = [pool[0] for pool in self.buyers], [*(pool[0] for pool in self.goods), market.null]
        sellers = [good for pool in self.goods for good in pool[1:]]
        origins = np.array(rows + [SELLER] * len(sellers))
        wealth = np.where(origins == SELLER, np.inf, market.wealth[origins])
        pooled = replace(
            market,
            buyers=market.buyers[rows].append(market.goods[sellers]),
            goods=market.goods[columns[:-1]],
            counts=np.append([market.counts[pool].sum() for pool in self.buyers], market.units[sellers]),
            units=np.array([market.units[pool].sum() for pool in self.goods]),
            reserves=market.reserves[columns],
            wealth=wealth,
            pairs=self._pairs(rows, columns, sellers, null),
            parameters={
                name: column[np.where(origins == SELLER, rows[0], origins)]
                for name, column in market.parameters.items()
            },
        )
        linear = market.form == "linear"
        return Bids(pooled, Linear(wealth) if linear else _Pooled(wealth, self.original.utility, origins))

    def undo(self, pooled: ExtremePrices) -> ExtremePrices:
        """The answer for the original market, in which each pool's cheapest sellers sell first."""
        market, pool_of = self.market, np.full(self.market.null + 1, -1)
        pool_of[np.concatenate(self.goods)] = np.repeat(range(len(self.goods)), list(map(len, self.goods)))
        buyers = _Dealer(self.buyers, market.counts.tolist())
        goods = _Dealer([*self.goods, [market.null]], [*market.units.tolist(), int(market.counts.sum())])
        holdings = Holdings.of(
            (buyer, good, units)
            for buyer_pool, good_pool, number in np.transpose(pooled.holdings).tolist()
            if buyer_pool < len(self.buyers)
            for buyer, count in buyers.deal(buyer_pool, number)
            for good, units in goods.deal(good_pool, count)
        )
        prices = np.maximum(pooled.prices[pool_of], market.reserves)
        strict = pooled.strict[pool_of] & (pooled.attained[pool_of] > market.reserves)
        return ExtremePrices(prices, holdings, strict, np.where(strict, pooled.attained[pool_of], prices))

    def _pairs(self, rows: list[int], columns: list[int], sellers: list[int], null: int) -> Pairs:
        market, place = self.market, np.full(self.market.null + 1, -1)
        place[columns] = np.arange(null + 1)
        buyer, pair = market.pairs.of_buyers(np.array(rows))
        good = place[market.pairs.good[pair]]
        own_pools = [i for i, pool in enumerate(self.goods) for _ in pool[1:]]
        added = len(rows) + np.arange(len(sellers))
        buyer = np.concatenate([buyer, added, added])
        good = np.append(good, np.array(own_pools + [null] * len(sellers), np.int64))
        value = np.concatenate([market.pairs.value[pair], market.reserves[sellers], np.zeros(len(sellers))])
        order = np.lexsort((good, buyer))
        return Pairs(buyer[order], good[order], value[order])[good[order] >= 0]


def _alike(order: Indices, sums: np.ndarray, key: Callable[[int], bytes]) -> list[list[int]]:
    """Group those with the same key. Only those whose sums agree can have one, so the rest need none."""
    _, group, sizes = np.unique(sums, return_inverse=True, return_counts=True)
    pools: dict[bytes | int, list[int]] = {}
    for member, shared in zip(order.tolist(), (sizes[group[order]] > 1).tolist(), strict=True):
        pools.setdefault(key(member) if shared else member, []).append(member)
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

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        origin = self.origins[buyer]
        return np.where(origin == SELLER, price + gain, self.original.bid(origin, held, price, good, gain))

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        origin = self.origins.item(buyer)
        return price + gain if origin == SELLER else self.original.one_bid(origin, held, price, good, gain)

    def slope(self, buyer: Any, gain: Array) -> Array:
        origin = self.origins[buyer]
        return np.where(origin == SELLER, 1.0, self.original.slope(origin, gain))

    @property
    def magnitude(self) -> float:
        return self.original.magnitude
