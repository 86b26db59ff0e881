"""An allocation with its chains of indifference, and the prices that they generate (section 4)."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from rbsm_opt.assignment.answer import Holdings
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.utility import Array, Indices


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """In `chains`, an edge's `buyer` is indifferent between its two goods, and so prices the second.

    A good that no edge leads to is at its reserve.
    """

    prices: Array
    holdings: Holdings
    chains: nx.DiGraph


def empty_chains(data: Data) -> nx.DiGraph:
    return nx.empty_graph(data.null + 1, nx.DiGraph)


def generated_prices(data: Data, chains: nx.DiGraph) -> Array:
    """q(F, mu): roots at their reserves, and each other good by one indifference (4.1)."""
    prices = data.reserves.copy()
    with np.errstate(all="ignore"):
        for held in nx.topological_sort(chains):
            for _, good, buyer in chains.out_edges(held, "buyer"):
                prices[good] = data.one_bid(buyer, held, prices.item(held), good)
    return prices


def chains_of(data: Data, prices: Array, holdings: Holdings, extreme: Extreme) -> nx.DiGraph:
    """Chains of indifference for prices that were found without them, budgets aside."""
    buyer, held, everything = holdings.buyer[:, None], holdings.good[:, None], np.arange(data.null + 1)
    gaps = np.abs(data.envy(buyer, held, everything, prices, data.tolerance(prices, 1.0)))
    rows, goods = np.nonzero(gaps <= 1e-9)
    if extreme == "min":
        pinned = np.abs(prices - data.reserves) <= data.tolerance(prices, 1e-14)
        tails, heads = holdings.good[rows], goods
    else:
        sold = np.bincount(holdings.good, holdings.number, data.null + 1)
        pinned = np.append(sold[:-1] < data.units, True)
        tails, heads = goods, holdings.good[rows]
    chains, gap = empty_chains(data), gaps[rows, goods]
    for allowed in (1e-14, 1e-12, 1e-9):  # the closest ties first
        edges = np.flatnonzero(gap <= allowed)
        for edge in edges[_breadth_first(tails[edges], heads[edges], pinned)]:
            chains.add_edge(tails.item(edge), heads.item(edge), buyer=holdings.buyer.item(rows[edge]))
    return chains


def _breadth_first(tails: Indices, heads: Indices, reached: np.ndarray) -> list[int]:
    """The edges of a search from the nodes that are `reached`, which it marks as it goes."""
    order = np.argsort(tails, kind="stable")
    out_of = np.split(order, np.searchsorted(tails[order], np.arange(1, len(reached))))
    queue, used = np.flatnonzero(reached).tolist(), []
    for tail in queue:
        edges = out_of[tail][~reached[heads[out_of[tail]]]]
        found, first = np.unique(heads[edges], return_index=True)
        reached[found] = True
        queue += found.tolist()
        used += edges[first].tolist()
    return used
