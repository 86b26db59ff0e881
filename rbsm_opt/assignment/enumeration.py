"""GA-structures one by one, and their number (section 4). Only tiny markets can be searched this way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd

from rbsm_opt.assignment.answer import Answer
from rbsm_opt.assignment.certificate import TOLERANCE, certify
from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.inputs import Inputs
from rbsm_opt.assignment.labels import forest_graph
from rbsm_opt.assignment.structure import Holdings, empty_chains, generated_prices
from rbsm_opt.errors import InputError
from rbsm_opt.tables import Settings

MOST = 5  # buyers or goods


@dataclass(frozen=True, eq=False)
class Structure:
    """An allocation and a forest. It gives the minimum prices if and only if `is_equilibrium` (Theorem 3)."""

    allocation: dict[str, str | None]  # each buyer's good
    forest: nx.DiGraph
    prices: pd.Series | None  # None is the paper's null price: below a reserve or beyond a buyer's means
    is_equilibrium: bool


def count_structures(buyers: int, goods: int) -> int:
    """Section 4's count of the GA-structures in which everyone buys: allocations times rooted forests.

    Its sum over k of C(m, k) k m^(m-1-k) forests on m goods is (m + 1)^(m-1).
    """
    sizes = Settings.of({"buyers": buyers, "goods": goods}, "count_structures")
    buyers, goods = sizes.integer("buyers", minimum=1), sizes.integer("goods", minimum=1)
    return math.perm(goods, buyers) * (buyers + 1) ** (buyers - 1)


def structures(market: Inputs, data: Data) -> Iterator[Structure]:
    """Every GA-structure, those with null goods included."""
    if (data.counts != 1).any() or (data.units != 1).any() or max(len(data.buyers), data.null) > MOST:
        raise InputError(
            f"GA-structures are listed only for up to {MOST} buyers and {MOST} goods, with every count and "
            "units equal to 1. Use solve() for this market."
        )
    return (
        _structure(market, data, held, chains)
        for held in _allocations(data)
        for chains in _forests(data, held)
    )


def _allocations(data: Data) -> Iterator[tuple[int, ...]]:
    for held in product(*(np.flatnonzero(row > -np.inf).tolist() for row in data.values)):
        sold = [good for good in held if good != data.null]
        if len(set(sold)) == len(sold):
            yield held


def _forests(data: Data, held: tuple[int, ...]) -> Iterator[nx.DiGraph]:
    """Each sold good is a root, or is priced by a buyer who holds something else."""
    sold = [good for good in held if good != data.null]
    rivals = [[a for a, own in enumerate(held) if own != k and data.values[a, k] > -np.inf] for k in sold]
    for setters in product(*([None, *buyers] for buyers in rivals)):
        chains = empty_chains(data)
        chains.add_edges_from(
            (held[a], good, {"buyer": a}) for good, a in zip(sold, setters, strict=True) if a is not None
        )
        if nx.is_directed_acyclic_graph(chains):
            yield chains


def _structure(market: Inputs, data: Data, held: tuple[int, ...], chains: nx.DiGraph) -> Structure:
    prices, names = generated_prices(data, chains), [*data.goods, None]
    exists = bool(
        np.isfinite(prices).all()
        and (prices >= data.reserves - data.tolerance(prices, TOLERANCE)).all()
        and (prices[list(held)] <= data.wealth).all()
    )
    holdings = Holdings.of([(buyer, good, 1) for buyer, good in enumerate(held)])
    return Structure(
        {buyer: names[good] for buyer, good in zip(data.buyers, held, strict=True)},
        forest_graph(market, chains, prices),
        pd.Series(prices[:-1], data.goods, name="price") if exists else None,
        exists and not certify(market, Answer.at(prices, holdings), "min").failures,
    )
