"""Destinations and routes in one equilibrium, by Newton's method on Evans's convex program.

    minimise beckmann(flows) + sum_ij trips[i, j] ln(trips[i, j] / (origins[i] attractions[j])) / decay

with trips inside a zone at their fixed cost. The unknowns are the costs that travellers *expect* between
zones. These give the trips, and the routes are balanced for the trips. In the end, costs are as expected.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from rbsm_opt.roads.graph import Graph, Trees, beckmann, link_costs, link_slopes
from rbsm_opt.roads.routes import Detours, Routes, balanced

TOLERANCE = 1e-12  # of any path's cost or expected cost, as a share of the largest cost between zones
GRIDLOCK = 1e3  # decay times a typical cost, at which exp(-decay cost) has underflowed


class Demand(NamedTuple):
    origins: np.ndarray
    attractions: np.ndarray
    within: np.ndarray
    decay: float


class Point:
    """The trips for the costs that travellers expect, on routes that were balanced for them.

    `expected`, `trips` and `chances` are by pair, and the last are shares of the origin's trips.
    `ease[zone, zone]` is that share for each unit of attraction.
    """

    def __init__(self, graph: Graph, demand: Demand, routes: Routes, expected: np.ndarray) -> None:
        self.graph, self.demand, self.expected = graph, demand, expected
        costs = np.full((len(graph.zones),) * 2, np.inf)
        costs[routes.origin, routes.destination] = expected
        np.fill_diagonal(costs, demand.within)
        nearest = costs[:, demand.attractions > 0].min(axis=1, keepdims=True)
        ease = np.exp(np.minimum(demand.decay * (nearest - costs), 300))
        total = ease @ demand.attractions
        self.access, self.ease = np.log(total) / demand.decay - nearest[:, 0], ease / total[:, None]
        self.chances = (self.ease * demand.attractions)[routes.origin, routes.destination]
        self.trips = demand.origins[routes.origin] * self.chances
        self.routes = balanced(graph, routes, self.trips)
        self.flows = self.routes.flows(self.trips)
        self.objective = beckmann(graph, self.flows) - self.trips @ expected - demand.origins @ self.access


def joint_equilibrium(graph: Graph, demand: Demand, start: Point | None) -> Point | None:
    """The equilibrium, or None if the search fails."""
    if start is None:
        trees = Trees(graph, link_costs(graph, np.zeros(len(graph.links))))
        routes = Routes.shortest(trees, np.isfinite(trees.least[:, : len(graph.zones)]))
        point = Point(graph, demand, routes, trees.least[routes.origin, routes.destination])
    else:
        point = Point(graph, demand, start.routes, start.expected)
    for rounds in range(100):
        costs = link_costs(graph, point.flows)
        if not np.isfinite(point.objective + costs.sum()):
            break
        trees, routes = Trees(graph, costs), point.routes
        least = trees.least[routes.origin, routes.destination]
        excess = (routes.paths @ costs - least[routes.pair])[routes.share > 0]
        if (np.abs(np.append(excess, point.expected - least)) <= TOLERANCE * least.max(initial=0)).all():
            return point
        if rounds >= 3 and demand.decay * np.median(least) > GRIDLOCK:
            break
        routes = balanced(graph, routes.renewed(trees, costs), point.trips)
        step, rounding = _newton_step(point, routes), 1e-13 * (abs(point.objective) + point.flows @ costs)
        for length in 0.3 ** np.arange(8):
            trial = Point(graph, demand, routes, point.expected + length * step)
            if trial.objective <= point.objective + rounding:
                break
        point = trial
    return None


def _newton_step(point: Point, routes: Routes) -> np.ndarray:
    """The change in expected costs after which they would be true, if trips and costs answered linearly."""
    graph, trips, flows = point.graph, point.trips, routes.flows(point.trips)
    surprise = routes.means(link_costs(graph, flows)) - point.expected

    def deterred(rise: np.ndarray) -> np.ndarray:
        """The flows that are lost when costs by pair rise."""
        mean = np.bincount(routes.origin, point.chances * rise)[routes.origin]
        return routes.flows(point.demand.decay * trips * (rise - mean))

    # Detours absorb part of any added flow. Each yields as if a typical surprise would use up its room.
    detours, root = Detours(routes, trips), np.sqrt(link_slopes(graph, flows))
    typical = trips @ np.abs(surprise) / (trips.sum() or 1) + 1e-100
    links = detours.links @ sparse.diags_array(root)
    give = np.minimum(np.minimum(detours.ahead, detours.back) / typical, 1e6 / (links**2).sum(axis=1))
    matrix = sparse.eye_array(len(root)) + links.T @ sparse.diags_array(give) @ links
    solve = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def with_destinations(x: np.ndarray) -> np.ndarray:
        return x + solve(root * deterred(routes.means(root * x)))

    operator = LinearOperator(matrix.shape, with_destinations, dtype=float)
    rise = gmres(operator, -solve(root * deterred(surprise)), rtol=1e-3, restart=50, maxiter=1)[0]
    return surprise + routes.means(root * rise)
