"""The check of an assignment, from the network and the flows alone. It shares nothing with the solver.

gap = 1 - sum_ij trips[i, j] least[i, j] / sum_a flow[a] cost[a]
flow into a node - trips that end there = flow out of it - trips that start there = the traffic that passes
"""

from typing import Any

import numpy as np


def _costs(network: Any, flows: np.ndarray) -> np.ndarray:
    ratio = np.maximum(flows, 0) / network.capacity
    return network.minutes + network.minutes * network.b * ratio**network.power + network.extra


def least_costs(network: Any, flows: np.ndarray) -> np.ndarray:
    """[zone, zone] in minutes, by Bellman and Ford's method: 0 within a zone, and inf where no path leads."""
    costs, count = _costs(network, flows), len(network.zones)
    least = np.where(np.eye(len(network.nodes), count), 0.0, np.inf)  # [node, origin]
    onward, changed = least.copy(), np.arange(len(least)) < count  # for traffic that may go on from there
    for _ in network.nodes:
        links, changed = np.flatnonzero(changed[network.tails]), np.zeros(len(least), bool)
        for tail, head, cost in zip(network.tails[links], network.heads[links], costs[links], strict=True):
            if ((arrival := onward[tail] + cost) < least[head]).any():
                np.minimum(least[head], arrival, out=least[head])
                if network.through[head]:
                    onward[head], changed[head] = least[head], True
    return least[:count].T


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
