"""Identical buyers as one row, and goods that differ only in reserve as one good.

Left apart they are all tied with one another, and each step of a search would look at all those ties. A
pooled good has the lowest reserve, and each of its other sellers becomes a buyer who bids exactly their
reserve. Rows and columns are told apart by a hash of 64 bits. The certificate sees only the user's market, so
a collision could not lead to a wrong answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pandas.util import hash_array

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, AssignmentData, ExtremePrices, Holdings, Indices, Pairs

LEFT = 0.9  # pooling is worth a second copy of the pairs if it leaves under this share of rows or columns


class Pools:
    """True if pooling is worth while. `buyers` and `goods` list each pool's members, cheapest good first."""

    def __init__(self, bids: Bids) -> None:
        self.original, self.market = bids, bids.market
        market, pairs = self.market, self.market.pairs
        rows, columns = np.zeros(len(market.buyers), np.uint64), np.zeros(market.null + 1, np.uint64)
        salt = hash_array(np.arange(1, len(rows) + len(columns)))
        for part in pairs.blocks():
            buyer, good, marks = pairs.buyer[part], pairs.good[part], hash_array(pairs.value[part]) | 1
            np.add.at(rows, buyer, marks * salt[good])
            np.add.at(columns, good, marks * salt[buyer])
        # Under linear utility wealth matters only to those who would spend it all.
        traits = rows, bids.budgets if market.form == "linear" else market.wealth, *market.parameters.values()
        self.buyers = _alike(np.flatnonzero(market.counts), *traits)
        self.goods = _alike(np.argsort(market.reserves[:-1], kind="stable"), columns)
        self.pool_of = np.full(market.null + 1, len(self.goods), np.int32)  # by good
        self.pool_of[np.concatenate(self.goods)] = [i for i, pool in enumerate(self.goods) for _ in pool]

    def __bool__(self) -> bool:
        left = min(len(self.buyers) / len(self.market.buyers), len(self.goods) / self.market.null)
        return 0 < left < LEFT and not self.market.labelled

    @cached_property
    def bids(self) -> Bids:
        """Those of the pooled market."""
        market = self.market
        rows, columns = [pool[0] for pool in self.buyers], [pool[0] for pool in self.goods]
        sellers = [good for pool in self.goods for good in pool[1:]]
        origins = np.array(rows + rows[:1] * len(sellers))  # a seller's parameters are never used
        kept = market.pairs[np.isin(market.pairs.buyer, rows) & ~np.isin(market.pairs.good, sellers)]
        added = len(rows) + np.arange(len(sellers))  # each has a pair with its pool, and one with nothing
        wanted = np.array([(good, market.null) for good in sellers], np.int32).ravel()
        pooled = replace(
            market,
            buyers=market.buyers[rows].append(market.goods[sellers]),
            goods=market.goods[columns],
            counts=np.append([market.counts[pool].sum() for pool in self.buyers], market.units[sellers]),
            units=np.array([market.units[pool].sum() for pool in self.goods]),
            reserves=np.append(market.reserves[columns], 0.0),
            wealth=np.append(market.wealth[rows], np.full(len(sellers), np.inf)),
            pairs=Pairs(
                np.concatenate([np.searchsorted(rows, kept.buyer), added.repeat(2)], dtype=np.int32),
                self.pool_of[np.append(kept.good, wanted)],
                np.append(kept.value, market.reserves[wanted]),
            ),
            parameters={name: column[origins] for name, column in market.parameters.items()},
        )
        return Bids(pooled) if market.form == "linear" else _WithSellers(pooled, self.original, origins)

    def undo(self, pooled: ExtremePrices) -> ExtremePrices:
        """The answer for the original market, in which each pool's cheapest sellers sell first."""
        market, pool_of = self.market, self.pool_of
        buyers = [pool[::-1] for pool in self.buyers]
        goods = [pool[::-1] for pool in [*self.goods, [market.null]]]
        counts, units = market.counts.tolist(), [*market.units.tolist(), int(market.counts.sum())]
        holdings = Holdings.of(
            (buyer, good, taken)
            for buyer_pool, good_pool, number in np.transpose(pooled.holdings).tolist()
            if buyer_pool < len(buyers)
            for buyer, count in _deal(buyers[buyer_pool], counts, number)
            for good, taken in _deal(goods[good_pool], units, count)
        )
        prices = np.maximum(pooled.prices[pool_of], market.reserves)
        strict = pooled.strict[pool_of] & (pooled.attained[pool_of] > market.reserves)
        return ExtremePrices(prices, holdings, strict, np.where(strict, pooled.attained[pool_of], prices))


def _alike(members: Indices, *traits: Any) -> list[list[int]]:
    """The members in groups with the same traits, in order of each group's first."""
    pools: dict[tuple[Any, ...], list[int]] = {}
    for member, *own in zip(members.tolist(), *(trait[members].tolist() for trait in traits), strict=True):
        pools.setdefault(tuple(own), []).append(member)
    return sorted(pools.values())


def _deal(stack: list[int], left: list[int], number: int) -> Iterator[tuple[int, int]]:
    """Take a number from the members at the end of a stack, as far as what each has `left` goes."""
    while number:
        member = stack[-1]
        taken = min(number, left[member])
        number -= taken
        left[member] -= taken
        if not left[member]:
            stack.pop()
        yield member, taken


class _WithSellers(Bids):
    """Each buyer bids as its origin does. Sellers, whose wealth is infinite, have linear utility."""

    def __init__(self, market: AssignmentData, original: Bids, origins: Indices) -> None:
        super().__init__(market)
        self.original, self.origins, self.magnitude = original, origins, original.magnitude
        self.sells = market.wealth == np.inf

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        bid = self.original.indifference(self.origins[buyer], held, price, good, gain)
        return np.where(self.sells[buyer], price + gain, bid)

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        if self.sells.item(buyer):
            return price + gain
        return self.original.one_indifference(self.origins.item(buyer), held, price, good, gain)

    def utility(self, buyer: Indices, good: Any, price: Array) -> Array:
        sells = self.sells[buyer]
        return np.where(sells, -price, self.original.utility(self.origins[buyer], good, price * ~sells))
