"""The check of an assignment, from the network and the flows alone. It shares nothing with the solver.

gap = 1 - sum_ij trips[i, j] least[i, j] / sum_a flow[a] cost[a]
flow into a node - trips that end there = flow out of it - trips that start there = the traffic that passes
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra


def _costs(network: Any, flows: np.ndarray) -> np.ndarray:
    ratio = np.maximum(flows, 0) / network.capacity
    return network.minutes + network.minutes * network.b * ratio**network.power + network.extra


def least_costs(network: Any, flows: np.ndarray) -> np.ndarray:
    """[zone, zone] in minutes: 0 within a zone, and inf where no path leads.

    The search goes from link to link, where the solver's goes from node to node.
    """
    costs, zones = _costs(network, flows), len(network.zones)
    links, shape = np.arange(len(costs)), (len(network.nodes), len(costs))
    leaving = sparse.csr_array((np.ones(len(costs)), (network.tails, links)), shape)
    onward = leaving[network.heads] * network.through[network.heads, None]
    before, after = sparse.vstack([onward, leaving[:zones]]).nonzero()  # the zones follow the links
    turns = sparse.csr_array((costs[after], (before, after)), (len(costs) + zones,) * 2)
    arrivals = dijkstra(turns, indices=len(costs) + np.arange(zones))
    least, last = np.where(np.eye(zones), 0, np.inf), links[network.heads < zones]
    np.minimum.at(least.T, network.heads[last], arrivals[:, last].T)
    return least


def errors(network: Any, trips: np.ndarray, flows: np.ndarray) -> dict[str, float]:
    """The relative `gap`, and the worst error in the `conservation` of flow as a share of all trips."""
    trips, size = np.where(np.eye(len(trips)), 0, trips), len(network.nodes)
    spent, needed = flows @ _costs(network, flows), trips[trips > 0] @ least_costs(network, flows)[trips > 0]
    ending, starting = (np.pad(trips.sum(axis), (0, size - len(trips))) for axis in (0, 1))
    passing = np.bincount(network.heads, flows, size) - ending
    leaving = np.bincount(network.tails, flows, size) - starting
    wrong = np.concatenate([np.abs(passing - leaving), -passing, passing[~network.through], -flows])
    return {
        "gap": float(abs(spent - needed) / (spent or 1)),
        "conservation": float(wrong.max() / (trips.sum() or 1)),
    }
