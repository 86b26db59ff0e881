"""Identical buyers as one row, and goods that differ only in reserve as one good.

Left apart they are all tied with one another, and each step of a search would look at all those ties. A
pooled good has the lowest reserve, and each of its other sellers becomes a buyer who bids exactly their
reserve. Rows and columns are told apart by a hash of 64 bits. The certificate sees only the user's market, so
a collision could not lead to a wrong answer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pandas.util import hash_array

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import AssignmentData, ExtremePrices, Holdings, Indices, Pairs

LEFT = 0.9  # pooling is worth a second copy of the pairs if it leaves under this share of rows or columns

Pools = list[list[int]]  # the members of each, and of goods the cheapest first


def pooled(bids: Bids) -> tuple[Bids, Callable[[ExtremePrices], ExtremePrices]] | None:
    """The pooled market's bids, and what turns its answer into the original's. None if it is not worth it."""
    market, pairs = bids.market, bids.market.pairs
    rows, columns = np.zeros(len(market.buyers), np.uint64), np.zeros(market.null + 1, np.uint64)
    salt = hash_array(np.arange(1, len(rows) + len(columns)))
    for part in pairs.blocks():
        buyer, good, marks = pairs.buyer[part], pairs.good[part], hash_array(pairs.value[part]) | 1
        np.add.at(rows, buyer, marks * salt[good])
        np.add.at(columns, good, marks * salt[buyer])
    # Under linear utility wealth matters only to those who would spend it all.
    wealth = bids.budgets if market.form == "linear" else market.wealth
    buyers = _alike(np.flatnonzero(market.counts), rows, wealth, *market.parameters.values())
    goods = _alike(np.argsort(market.reserves[:-1], kind="stable"), columns)
    if market.labelled or not 0 < min(len(buyers) / len(market.buyers), len(goods) / market.null) < LEFT:
        return None
    pool_of = np.full(market.null + 1, len(goods))  # by good
    pool_of[np.concatenate(goods)] = [i for i, pool in enumerate(goods) for _ in pool]
    return type(bids)(_merged(market, buyers, goods, pool_of)), partial(_undo, market, buyers, goods, pool_of)


def _merged(market: AssignmentData, buyers: Pools, goods: Pools, pool_of: Indices) -> AssignmentData:
    rows, columns = [pool[0] for pool in buyers], [pool[0] for pool in goods]
    sellers = [good for pool in goods for good in pool[1:]]
    origins = rows + rows[:1] * len(sellers)  # a seller's parameters are never used
    kept = market.pairs[np.isin(market.pairs.buyer, rows) & ~np.isin(market.pairs.good, sellers)]
    added = len(rows) + np.arange(len(sellers))  # each has a pair with its pool, and one with nothing
    wanted = np.array([(good, market.null) for good in sellers], np.int32).ravel()
    buyer = np.concatenate([np.searchsorted(rows, kept.buyer), added.repeat(2)], dtype=np.int32)
    good = pool_of.astype(np.int32)[np.append(kept.good, wanted)]
    return replace(
        market,
        buyers=market.buyers[rows].append(market.goods[sellers]),
        goods=market.goods[columns],
        counts=np.append([market.counts[pool].sum() for pool in buyers], market.units[sellers]),
        units=np.array([market.units[pool].sum() for pool in goods]),
        reserves=np.append(market.reserves[columns], 0.0),
        wealth=np.append(market.wealth[rows], np.full(len(sellers), np.inf)),
        pairs=Pairs(buyer, good, np.append(kept.value, market.reserves[wanted])),
        parameters={name: column[origins] for name, column in market.parameters.items()},
    )


def _undo(
    market: AssignmentData, buyers: Pools, goods: Pools, pool_of: Indices, found: ExtremePrices
) -> ExtremePrices:
    """The answer for the original market, in which each pool's cheapest sellers sell first."""
    buyers, goods = [pool[::-1] for pool in buyers], [pool[::-1] for pool in [*goods, [market.null]]]
    counts, units = market.counts.tolist(), [*market.units.tolist(), int(market.counts.sum())]
    holdings = Holdings.of(
        (buyer, good, taken)
        for buyer_pool, good_pool, number in np.transpose(found.holdings).tolist()
        if buyer_pool < len(buyers)
        for buyer, count in _deal(buyers[buyer_pool], counts, number)
        for good, taken in _deal(goods[good_pool], units, count)
    )
    prices = np.maximum(found.prices[pool_of], market.reserves)
    strict = found.strict[pool_of] & (found.attained[pool_of] > market.reserves)
    return ExtremePrices(prices, holdings, strict, np.where(strict, found.attained[pool_of], prices))


def _alike(members: Indices, *traits: Any) -> Pools:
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
