"""Whether given prices are an equilibrium, and if not the set that shows it (Caplin and Leahy, Theorem 1).

Link each buyer to the goods that they like best at these prices. There is an equilibrium if a flow along
those links places every buyer and sells out every good above its reserve. If none does, a minimum cut is
the set that breaks Hall's condition. Like the certificate, this uses nothing of the solvers'.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from rbsm_opt.assignment.certificate import TOLERANCE, Rivals, affordable, best, certify, offers
from rbsm_opt.assignment.data import Array, AssignmentData, ExtremePrices, Holdings, Indices, Mask
from rbsm_opt.errors import InputError
from rbsm_opt.words import counted, names

BITS = 29  # of a capacity, so that SciPy's flows fit its 32-bit integers


@dataclass(frozen=True)
class Imbalance:
    """A set of goods whose supply and demand cannot match at some prices. See `Verdict`.

    Attributes
    ----------
    goods : tuple of str
        Their labels.
    units : int
        How many units they have in all.
    buyers : tuple of str
        Who wants only these goods if they are overdemanded, or any of them if they are underdemanded.
    count : int
        How many such buyers there are in all.
    """

    goods: tuple[str, ...]
    units: int
    buyers: tuple[str, ...]
    count: int


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether some prices are an equilibrium. It is true if they are, and prints as an explanation.

    Attributes
    ----------
    prices : Series
        The prices that were judged, by good.
    allocation : DataFrame or None
        For an equilibrium, the `buyer`, `good` and `count` of purchases that support it.
    overdemanded : Imbalance or None
        Goods with fewer units than there are buyers who will take nothing else.
    underdemanded : Imbalance or None
        Goods above their reserves, with more units than there are buyers who would take one.
    below_reserve : tuple of str
        Goods priced below their reserves.
    """

    prices: pd.Series
    allocation: pd.DataFrame | None = None
    overdemanded: Imbalance | None = None
    underdemanded: Imbalance | None = None
    below_reserve: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.allocation is not None

    def __str__(self) -> str:
        lines = [f"These prices are {'an' if self else 'not an'} equilibrium."]
        if self.below_reserve:
            lines.append(f"Below the reserve: {names(self.below_reserve)}.")
        for name, found, want in (
            ("Overdemanded", self.overdemanded, "who will take nothing else"),
            ("Underdemanded", self.underdemanded, "who would take one"),
        ):
            if found:
                who = f" ({names(found.buyers)})" if found.buyers else ""
                lines.append(
                    f"{name}: {names(found.goods)}, with {counted(found.units, 'unit')} for "
                    f"{counted(found.count, 'buyer')} {want}{who}."
                )
        return "\n".join(lines)


def verdict(market: AssignmentData, prices: Array) -> Verdict:
    labelled = pd.Series(prices[:-1], market.goods, name="price")
    premium, size = (prices - market.reserves)[:-1], np.abs(prices[:-1])
    if (below := premium < -TOLERANCE * size).any():
        return Verdict(labelled, below_reserve=tuple(market.goods[below]))
    pairs, tops = market.pairs, []
    for block in pairs.blocks():
        offer = offers(market, block, prices)
        tops.append(best(market, offer.at(affordable(market, offer))).pair)
    top = np.concatenate(tops)
    favourites = Holdings(pairs.buyer[top], pairs.good[top], market.counts)
    rivals = Rivals(market, prices, np.zeros(len(prices), bool), favourites)
    for slack in (1e-15, 1e-12, TOLERANCE / 2):  # the closest ties first
        wanted = np.union1d(top, rivals.other.pair[rivals.tempting(slack)])
        buyer, good, dear = pairs.buyer[wanted], pairs.good[wanted], premium > slack * size
        if (holdings := _allocation(market, buyer, good, dear)) is not None:
            if call := certify(market, ExtremePrices.at(prices, holdings), None).close_call:
                raise InputError(f"prices: {call}")
            return Verdict(labelled, holdings.purchases(market))

    def imbalance(buyers: Indices, goods: Indices) -> Imbalance | None:
        units, count = int(market.units[goods].sum()), int(market.counts[buyers].sum())
        found = Imbalance(tuple(market.goods[goods]), units, tuple(market.buyers[buyers]), count)
        return found if len(goods) else None

    real, needs = good != market.null, market.counts.copy()
    needs[buyer[~real]] = 0  # those who would as soon buy nothing
    _, *over = _transport(buyer[real], good[real], needs, market.units)
    _, *under = _transport(good[real], buyer[real], market.units * dear, market.counts)
    return Verdict(labelled, None, imbalance(*over), imbalance(*reversed(under)))


def _allocation(market: AssignmentData, buyer: Indices, good: Indices, dear: Mask) -> Holdings | None:
    """One more buyer takes what stays unsold, so that an equilibrium is a flow that fills everything."""
    counts, units = np.append(market.counts, market.units.sum()), np.append(market.units, market.counts.sum())
    spare = np.flatnonzero(np.append(~dear, True))
    rows, columns = np.append(buyer, np.full(len(spare), len(market.buyers))), np.append(good, spare)
    flows, unserved, _ = _transport(rows, columns, counts, units)
    used = np.flatnonzero(flows[: len(buyer)])
    return None if len(unserved) else Holdings(buyer[used], good[used], flows[used])


def _transport(
    rows: Indices, columns: Indices, needs: Indices, stocks: Indices
) -> tuple[Indices, Indices, Indices]:
    """The most that rows can draw from their columns, by link, and where that falls short.

    That is the smallest set of rows that breaks Hall's condition by the most, and the columns that it wants.
    Large numbers are moved in rounds, the leading bits first.
    """
    first, source = len(needs), len(needs) + len(stocks)
    tails = np.concatenate([rows, np.full(first, source), np.arange(first, source)])
    heads = np.concatenate([first + columns, np.arange(first), np.full(len(stocks), source + 1)])
    room = np.concatenate([needs[rows] + 1, needs, stocks])
    # Each edge and its reverse. SciPy 1.14 needs 32-bit indices.
    ends = np.append(tails, heads).astype(np.int32), np.append(heads, tails).astype(np.int32)
    flows = np.zeros_like(room)
    shift = max(int(room.max()).bit_length() - BITS, 0)
    while True:
        capacities = np.minimum(np.append(room - flows, flows) >> shift, 2**BITS).astype(np.int32)
        network = csr_array((capacities, ends), shape=(source + 2, source + 2))
        network.eliminate_zeros()
        reached = np.sort(breadth_first_order(network, source, return_predecessors=False)).astype(np.int64)
        if reached[-1] > source:  # the sink
            moved = csr_array(maximum_flow(network, source, source + 1).flow)  # a matrix in SciPy 1.14
            flows += moved[tails, heads].astype(np.int64) << shift
        elif shift:
            shift = max(shift - 8, 0)
        else:
            return flows[: len(rows)], reached[reached < first], reached[reached >= first][:-1] - first
