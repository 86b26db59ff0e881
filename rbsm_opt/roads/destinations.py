"""Destinations and routes in one equilibrium, by Newton's method on Evans's convex program.

    minimise beckmann(flows) + sum_ij trips[i, j] ln(trips[i, j] / (origins[i] attractions[j])) / decay

with trips inside a zone at their fixed cost. The unknowns are the costs that travellers *expect* between
zones. These give the trips, and the routes are balanced for the trips. In the end, costs are as expected.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from rbsm_opt.roads.graph import Graph, Trees, beckmann, link_costs, link_slopes
from rbsm_opt.roads.routes import Detours, Routes, balanced

TOLERANCE = 1e-12  # of any path's cost or expected cost, as a share of the largest cost between zones
GRIDLOCK = 1e3  # decay times a typical cost, at which exp(-decay cost) has underflowed


@dataclass(frozen=True, eq=False)
class Demand:
    origins: np.ndarray
    attractions: np.ndarray
    within: np.ndarray
    decay: float

    def choice(self, routes: Routes, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Access at these costs by pair, and [zone, zone] the share of trips for each unit of attraction."""
        matrix = np.full((len(self.origins),) * 2, np.inf)
        matrix[routes.origin, routes.destination] = costs
        np.fill_diagonal(matrix, self.within)
        nearest = matrix[:, self.attractions > 0].min(axis=1, keepdims=True)
        ease = np.exp(np.minimum(self.decay * (nearest - matrix), 300))
        total = ease @ self.attractions
        return np.log(total) / self.decay - nearest[:, 0], ease / total[:, None]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point of the search: the trips by pair for the expected costs, on balanced routes."""

    routes: Routes
    expected: np.ndarray  # [pair]
    chances: np.ndarray  # [pair]: of the origin's trips
    flows: np.ndarray
    objective: float


def joint_equilibrium(graph: Graph, demand: Demand, start: Equilibrium | None) -> Equilibrium | None:
    """The equilibrium, or None if the search fails."""
    if start is None:
        trees = Trees(graph, link_costs(graph, np.zeros(len(graph.links))))
        routes = Routes.shortest(trees, np.isfinite(trees.least[:, : len(graph.zones)]))
        point = _point(graph, demand, routes, trees.least[routes.origin, routes.destination])
    else:
        point = _point(graph, demand, start.routes, start.expected)
    for rounds in range(100):
        costs = link_costs(graph, point.flows)
        if not np.isfinite(point.objective + costs.sum()):
            break
        trees, routes = Trees(graph, costs), point.routes
        least = trees.least[routes.origin, routes.destination]
        excess = (routes.paths @ costs - least[routes.pair])[routes.share > 0]
        error = np.abs(np.append(excess, point.expected - least)).max(initial=0)
        if error <= TOLERANCE * least.max(initial=0):
            return point
        if rounds >= 3 and demand.decay * np.median(least) > GRIDLOCK:
            break
        trips = demand.origins[routes.origin] * point.chances
        routes = balanced(graph, routes.renewed(trees, costs), trips)
        step, level = _newton_step(graph, demand, routes, point), point.objective
        rounding = 1e-13 * (abs(level) + point.flows @ costs)
        for length in 0.3 ** np.arange(8):
            trial = _point(graph, demand, routes, point.expected + length * step)
            if trial.objective <= level + rounding:
                break
        point = trial
    return None


def _point(graph: Graph, demand: Demand, routes: Routes, expected: np.ndarray) -> Equilibrium:
    access, ease = demand.choice(routes, expected)
    chances = (ease * demand.attractions)[routes.origin, routes.destination]
    trips = demand.origins[routes.origin] * chances
    routes = balanced(graph, routes, trips)
    flows = routes.flows(trips)
    objective = beckmann(graph, flows) - trips @ expected - demand.origins @ access
    return Equilibrium(routes, expected, chances, flows, objective)


def _newton_step(graph: Graph, demand: Demand, routes: Routes, point: Equilibrium) -> np.ndarray:
    """The change in expected costs after which they would be true, if trips and costs answered linearly."""
    trips = demand.origins[routes.origin] * point.chances
    flows = routes.flows(trips)
    surprise = routes.means(link_costs(graph, flows)) - point.expected

    def deterred(rise: np.ndarray) -> np.ndarray:
        """The flows that are lost when costs by pair rise."""
        mean = np.bincount(routes.origin, point.chances * rise)[routes.origin]
        return routes.flows(demand.decay * trips * (rise - mean))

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
