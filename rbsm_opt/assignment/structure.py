"""An allocation with its chains of indifference, and the prices that they generate (section 4)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np

from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.utility import Array, Indices


class Holdings(NamedTuple):
    """Who holds how many of what, the null good included."""

    buyer: Indices
    good: Indices
    number: Indices

    @classmethod
    def of(cls, rows: list[tuple[int, int, int]]) -> Holdings:
        return cls(*np.array(sorted(row for row in rows if row[2]), np.int64).reshape(-1, 3).T)

    def unsold(self, data: Data) -> Indices:
        """By good; 0 for the null good."""
        sold = np.zeros(data.null + 1, np.int64)
        np.add.at(sold, self.good, self.number)
        return np.append(data.units - sold[:-1], 0)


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
