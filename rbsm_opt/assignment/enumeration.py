"""GA-structures one by one, and their number (section 4). Only tiny markets can be searched this way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pandas as pd

from rbsm_opt.assignment.answer import ExtremePrices, Holdings
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import TOLERANCE, certify
from rbsm_opt.assignment.certificate.demand import Rivals
from rbsm_opt.assignment.chains import Chains
from rbsm_opt.assignment.data import AssignmentData
from rbsm_opt.assignment.labels import forest_graph
from rbsm_opt.assignment.settings import Arguments
from rbsm_opt.errors import InputError

MOST = 5  # buyers or goods


@dataclass(frozen=True, eq=False)
class Structure:
    """An allocation with a forest of indifference: what section 4 calls a GA-structure.

    Made by `AssignmentMarket.structures`.

    Attributes
    ----------
    allocation : dict
        Each buyer's good, or None for buying nothing.
    forest : networkx.DiGraph
        As `AssignmentResult.forest` gives it.
    prices : Series or None
        The prices that the forest generates. None if one is below its reserve or beyond its buyer's means.
    is_equilibrium : bool
        Whether those are an equilibrium, in which case they are the minimum prices (Theorem 3).
    """

    allocation: dict[str, str | None]
    forest: nx.DiGraph
    prices: pd.Series | None
    is_equilibrium: bool


def count_structures(buyers: int, goods: int) -> int:
    """The number of GA-structures in which everyone buys: allocations times rooted forests (section 4).

    The paper's sum over k of C(m, k) k m^(m-1-k) forests on m goods is (m + 1)^(m-1).

    Parameters
    ----------
    buyers, goods : int
        How many there are, each at least 1.

    Returns
    -------
    int
        The exact count, which is 0 with more buyers than goods.

    Examples
    --------
    >>> count_structures(3, 4)
    384
    """
    sizes = Arguments.checked({"buyers": buyers, "goods": goods}, "count_structures")
    buyers, goods = sizes.required("buyers"), sizes.required("goods")
    return math.perm(goods, buyers) * (buyers + 1) ** (buyers - 1)


def structures(bids: Bids) -> Iterator[Structure]:
    """Every GA-structure, those with null goods included."""
    market = bids.market
    if (market.counts != 1).any() or (market.units != 1).any() or max(len(market.buyers), market.null) > MOST:
        raise InputError(
            f"GA-structures are listed only for up to {MOST} buyers and {MOST} goods, with every count and "
            "units equal to 1. Use solve() for this market."
        )
    return (
        _structure(bids, held, chains) for held in _allocations(market) for chains in _forests(market, held)
    )


def _allocations(market: AssignmentData) -> Iterator[list[int]]:
    """Each as the pair that every buyer holds."""
    for held in product(*(range(*ends) for ends in pairwise(market.pairs.starts.tolist()))):
        sold = [good for good in market.pairs.good[list(held)] if good != market.null]
        if len(set(sold)) == len(sold):
            yield list(held)


def _forests(market: AssignmentData, held: list[int]) -> Iterator[Chains]:
    """Each sold good is a root, or is priced by a buyer who holds something else."""
    buyer, good = market.pairs.buyer.tolist(), market.pairs.good.tolist()
    sold = [good[pair] for pair in held if good[pair] != market.null]
    rivals = [[pair for pair, k in enumerate(good) if k == each and pair not in held] for each in sold]
    for setters in product(*([None, *pairs] for pairs in rivals)):
        links = {good[pair]: (held[buyer[pair]], pair) for pair in setters if pair is not None}
        try:
            order = list(
                TopologicalSorter({k: [good[against]] for k, (against, _) in links.items()}).static_order()
            )
        except CycleError:
            continue
        yield Chains([links[k] for k in order if k in links])


def _structure(bids: Bids, held: list[int], chains: Chains) -> Structure:
    market, prices = bids.market, chains.prices(bids)
    goods, names = market.pairs.good[held].tolist(), [*market.goods, None]
    exists = bool(
        np.isfinite(prices).all()
        and (prices >= market.reserves - bids.tolerance(prices, TOLERANCE)).all()
        and (prices[goods] <= market.wealth).all()
    )
    found = ExtremePrices.at(prices, Holdings.of((buyer, good, 1) for buyer, good in enumerate(goods)))
    is_equilibrium = (
        exists
        and not Rivals(market, prices, found.strict, found.holdings).envied(TOLERANCE).any()  # most fail here
        and not certify(market, found, "min").failures
    )
    return Structure(
        {buyer: names[good] for buyer, good in zip(market.buyers, goods, strict=True)},
        forest_graph(market, chains.links, prices),
        pd.Series(prices[:-1], market.goods, name="price") if exists else None,
        is_equilibrium,
    )
