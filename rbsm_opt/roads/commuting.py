"""The joint equilibrium of destinations and routes, as a function that autograd can trace.

    pull[i, j] = attractions[j] exp(-decay cost[i, j]),    access[i] = ln(sum_j pull[i, j]) / decay
    trips[i, j] = origins[i] pull[i, j] / sum_l pull[i, l]

where cost[i, j] is the least cost at the user equilibrium of these trips, and within[i] inside a zone.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import getval

from rbsm_opt.roads.destinations import Demand, Point, joint_equilibrium
from rbsm_opt.roads.graph import Graph
from rbsm_opt.roads.response import Response

Solved = tuple[Point, Callable[[], Response]]  # which is factorised only once a derivative is asked for

# The latest answers, each under its layout and its numbers. None is ever changed, so threads may share them.
_RECENT: deque[tuple[bytes, bytes, Solved]] = deque(maxlen=3)


def commuting(network: Graph, origins: Any, attractions: Any, within: Any, decay: float) -> tuple[Any, Any]:
    """Access by zone, in minutes, and flows by link. All are nan where no equilibrium is found.

    First derivatives are by the three arrays over zones, and the network's `minutes`, `capacity` and `extra`.
    """
    zones = len(network.zones)
    by_zone = [each + np.zeros(zones) for each in (origins, attractions, within)]
    numbers = anp.concatenate([*by_zone, network.minutes, network.capacity, network.extra])
    solved, unknown = _solved(network, getval(numbers), decay), np.full(zones + len(network.links), np.nan)
    answer = _answer(numbers, *solved) if solved else anp.sum(numbers) * unknown
    return answer[:zones], answer[zones:]


@primitive
def _answer(numbers: np.ndarray, point: Point, response: Callable[[], Response]) -> np.ndarray:
    return np.concatenate([point.access, point.flows])


defjvp(_answer, lambda change, answer, numbers, point, response: response().forward(change))
defvjp(_answer, lambda answer, numbers, point, response: lambda weights: response().backward(weights))


def _solved(network: Graph, numbers: np.ndarray, decay: float) -> Solved | None:
    zones = len(network.zones)
    origins, attractions, within = numbers[: 3 * zones].reshape(3, -1)
    minutes, capacity, extra = numbers[3 * zones :].reshape(3, -1)
    if not np.isfinite(numbers).all() or min(capacity.min(), attractions.max()) <= 0:
        return None
    if min(origins.min(), attractions.min(), minutes.min(), (minutes + extra).min()) < 0:
        return None
    layout = np.concatenate([[zones, len(network.links)], network.tails, network.heads, network.through])
    key, start = np.concatenate([numbers, network.b, network.power, [decay]]).tobytes(), None
    for known_layout, known_key, known in _RECENT.copy():
        if known_layout == layout.tobytes():
            if known_key == key:
                return known
            start = known[0]
    graph = replace(network, minutes=minutes, capacity=capacity, extra=extra)
    demand = Demand(origins, attractions, within, decay)
    with np.errstate(all="ignore"):  # a wild point overflows
        found = joint_equilibrium(graph, demand, start)
        if found is None and start is not None:
            found = joint_equilibrium(graph, demand, None)
    if found is None:
        return None
    _RECENT.append((layout.tobytes(), key, solved := (found, cache(partial(Response, found)))))
    return solved
