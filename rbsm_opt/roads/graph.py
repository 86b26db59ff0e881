"""Links with their costs, and the shortest paths over them.

cost[a] = minutes[a] (1 + b[a] (flow[a] / capacity[a]) ^ power[a]) + extra[a]
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra


@dataclass(frozen=True, eq=False)
class Graph:
    """The arrays that `Network` explains."""

    links: pd.Index
    nodes: pd.Index
    zones: pd.Index
    through: np.ndarray
    tails: np.ndarray
    heads: np.ndarray
    minutes: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    extra: np.ndarray


def delays(graph: Graph, flows: np.ndarray) -> np.ndarray:
    """The time that each link loses, over its free time."""
    return graph.b * (np.maximum(flows, 0) / graph.capacity) ** graph.power


def link_costs(graph: Graph, flows: np.ndarray) -> np.ndarray:
    return graph.minutes * (1 + delays(graph, flows)) + graph.extra


def link_slopes(graph: Graph, flows: np.ndarray) -> np.ndarray:
    """d cost / d flow, just above an empty link's flow of 0, where a power below 1 has no slope."""
    flows = np.maximum(flows, 1e-12 * graph.capacity)
    return graph.minutes * graph.power * delays(graph, flows) / flows


def beckmann(graph: Graph, flows: np.ndarray) -> float:
    """The sum of the integrals of the links' costs, which the equilibrium minimises."""
    return float(flows @ (graph.minutes * (1 + delays(graph, flows) / (graph.power + 1)) + graph.extra))


def tags(rows: sparse.csr_array) -> np.ndarray:
    """A number that tells different rows of links apart: the sum of a random whole number for each link."""
    return rows @ np.random.default_rng(0).integers(2**44, size=rows.shape[1]).astype(float)


class Trees:
    """The shortest paths from every zone: `least[zone, node]`, and the link that leads `into[zone, node]`.

    Links leave a node that traffic may not cross from a copy of it, which no link enters.
    """

    def __init__(self, graph: Graph, costs: np.ndarray) -> None:
        size = len(graph.nodes) + int((~graph.through).sum())
        exits = np.arange(len(graph.nodes))
        exits[~graph.through] = np.arange(len(graph.nodes), size)
        self.tails, self.roots = exits[graph.tails], exits[: len(graph.zones)]
        order = np.argsort(costs, kind="stable")
        cheapest = np.unique((self.tails * size + graph.heads)[order], return_index=True)[1]
        best = order[cheapest]  # of parallel links
        tails, heads = self.tails[best].astype(np.int32), graph.heads[best].astype(np.int32)
        matrix = sparse.csr_array((costs[best], (tails, heads)), shape=(size, size))
        self.least, before = dijkstra(matrix, indices=self.roots, return_predecessors=True)
        zone, link = np.nonzero(before[:, heads] == tails)
        self.into = np.full(before.shape, -1, np.int32)
        self.into[zone, heads[link]] = best[link]

    def paths(self, zones: np.ndarray, nodes: np.ndarray) -> sparse.csr_array:
        """[path, link]: 1 on the way from each of these zones to its node."""
        into, rows = self.into.ravel(), np.arange(len(zones), dtype=np.int32)
        starts, all_rows, all_links = zones * self.into.shape[1], [rows[:0]], [rows[:0]]
        while len(rows):
            links = into[starts + nodes]
            rows, starts, links = (each[links >= 0] for each in (rows, starts, links))
            all_rows.append(rows)
            all_links.append(links)
            nodes = self.tails[links]
        cells = np.concatenate(all_rows), np.concatenate(all_links)
        return sparse.csr_array((np.ones(len(cells[0])), cells), shape=(len(zones), len(self.tails)))
