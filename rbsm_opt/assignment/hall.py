"""Whether given prices are an equilibrium, and if not the set that shows it (Theorem 1)."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd

from rbsm_opt.assignment.certificate import TOLERANCE
from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.labels import allocation_table
from rbsm_opt.assignment.structure import Holdings
from rbsm_opt.assignment.utility import Array
from rbsm_opt.words import counted, names

SOURCE, SINK = "source", "sink"


@dataclass(frozen=True)
class Imbalance:
    """Goods with `units` in all, and the `buyers`, `count` in all, who want only them or any of them."""

    goods: tuple[str, ...]
    units: int
    buyers: tuple[str, ...]
    count: int


@dataclass(frozen=True, eq=False)
class Verdict:
    """True if the prices are an equilibrium. Then `allocation` supports them; otherwise it is None."""

    prices: pd.Series
    allocation: pd.DataFrame | None = None
    overdemanded: Imbalance | None = None  # more buyers want only these goods than there are units
    underdemanded: Imbalance | None = None  # above their reserves, with fewer takers than units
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


def verdict(data: Data, prices: Array) -> Verdict:
    labelled = pd.Series(prices[:-1], data.goods, name="price")
    premium = (prices - data.reserves) / data.tolerance(prices, TOLERANCE)
    if (premium < -1).any():
        return Verdict(labelled, below_reserve=tuple(data.goods[premium[:-1] < -1]))
    demand, dear = _demand(data, prices), premium > 1
    if (holdings := _allocation(data, demand, dear)) is not None:
        return Verdict(labelled, allocation_table(data, holdings))

    def imbalance(buyers: list[int], goods: list[int]) -> Imbalance | None:
        sizes = int(data.units[goods].sum()), int(data.counts[buyers].sum())
        found = Imbalance(tuple(data.goods[goods]), sizes[0], tuple(data.buyers[buyers]), sizes[1])
        return found if goods else None

    real = demand[:, :-1]
    over = _unserved(real, data.counts * ~demand[:, -1], data.units)
    under = _unserved(real.T, data.units * dear[:-1], data.counts)
    return Verdict(labelled, None, imbalance(*over), imbalance(*reversed(under)))


def _demand(data: Data, prices: Array) -> np.ndarray:
    """The demand graph, [buyer, good]."""
    within_means, everyone = data.affordable(prices), np.arange(len(data.buyers))
    best = data.without(~within_means).favourites(everyone, prices)
    tolerance = data.tolerance(prices, TOLERANCE)
    envy = data.envy(everyone[:, None], best[:, None], np.arange(data.null + 1), prices, tolerance)
    return within_means & (envy >= -1)


def _allocation(data: Data, demand: np.ndarray, dear: np.ndarray) -> Holdings | None:
    """One more buyer takes what stays unsold, so that an equilibrium is a flow that fills everything."""
    counts, units = np.append(data.counts, data.units.sum()), np.append(data.units, data.counts.sum())
    total, flows = nx.maximum_flow(_network(np.vstack([demand, ~dear]), counts, units), SOURCE, SINK)
    if total < counts.sum():
        return None
    rows = [(a, ~node, number) for a in range(len(demand)) for node, number in flows[a].items()]
    return Holdings.of(rows)


def _unserved(wants: np.ndarray, needs: np.ndarray, stocks: np.ndarray) -> tuple[list[int], list[int]]:
    """The smallest set of rows that breaks Hall's condition by the most, and the columns that they want."""
    network = _network(wants, needs, stocks)
    flows = nx.maximum_flow(network, SOURCE, SINK)[1]
    residual = nx.empty_graph([SOURCE], nx.DiGraph)
    for tail, head, capacity in network.edges.data("capacity", np.inf):
        if flows[tail][head] < capacity:
            residual.add_edge(tail, head)
        if flows[tail][head]:
            residual.add_edge(head, tail)
    reached = nx.descendants(residual, SOURCE)
    return sorted(node for node in reached if node >= 0), sorted(~node for node in reached if node < 0)


def _network(wants: np.ndarray, needs: np.ndarray, stocks: np.ndarray) -> nx.DiGraph:
    """Row i is the node i, and column j the node ~j."""
    network = nx.DiGraph((row, ~column) for row, column in np.argwhere(wants).tolist())
    network.add_weighted_edges_from(((SOURCE, i, need) for i, need in enumerate(needs.tolist())), "capacity")
    network.add_weighted_edges_from(
        ((~j, SINK, stock) for j, stock in enumerate(stocks.tolist())), "capacity"
    )
    return network
