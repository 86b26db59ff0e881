"""How access and flows answer to their inputs, by implicit differentiation of the joint equilibrium.

An input adds flows `load` at fixed costs, or costs `charge` at fixed flows. With S the flows that destination
choice takes off links as their costs rise, and D the detours between paths that are equally short,

    d flows = load - S d costs + D' moves,    d costs = slopes d flows + charge,    D d costs = 0.

The system is symmetric, so one factorisation serves derivatives forward and backward.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from rbsm_opt.roads.destinations import TOLERANCE, Demand, Equilibrium
from rbsm_opt.roads.graph import Graph, Trees, delays, link_costs, link_slopes, tags


class Response:
    """An equilibrium, and the products with its Jacobian. Vectors are laid out as in `commuting`."""

    def __init__(self, graph: Graph, demand: Demand, equilibrium: Equilibrium) -> None:
        self.graph, self.demand, self.equilibrium, self.flows = graph, demand, equilibrium, equilibrium.flows
        self.access, self.ease = demand.choice(equilibrium.routes, equilibrium.expected)
        self.staying = self.ease.diagonal() * demand.attractions
        self.by_minutes = 1 + delays(graph, self.flows)  # the slopes of links' costs
        self.by_capacity = -link_slopes(graph, self.flows) * self.flows / graph.capacity

    @cached_property
    def system(self) -> _System:
        return _System(self.graph, self.demand, self.equilibrium, self.ease)

    def forward(self, change: np.ndarray) -> np.ndarray:
        """The change in access and flows for this change in the inputs."""
        system, demand, zones = self.system, self.demand, len(self.access)
        origins, attractions, within = change[: 3 * zones].reshape(3, -1)
        minutes, capacity, extra = change[3 * zones :].reshape(3, -1)
        access = self.ease @ attractions / demand.decay - self.staying * within
        load = (origins - demand.decay * demand.origins * access) @ system.use + attractions @ system.drawn
        flows, costs = system.solve(load, self.by_minutes * minutes + self.by_capacity * capacity + extra)
        return np.concatenate([access - system.use @ costs, flows])

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """The slopes by the inputs of this weighted sum of access and flows."""
        system, demand, zones = self.system, self.demand, len(self.access)
        charge, load = system.solve(-weights[:zones] @ system.use, weights[zones:])
        origins = system.use @ load
        access = weights[:zones] - demand.decay * demand.origins * origins
        by_zone = origins, access @ self.ease / demand.decay + system.drawn @ load, -self.staying * access
        return np.concatenate([*by_zone, self.by_minutes * charge, self.by_capacity * charge, charge])


class _System:
    """The factorised equations. `use` and `drawn` are flows [zone, link] for each trip and attraction."""

    def __init__(self, graph: Graph, demand: Demand, point: Equilibrium, ease: np.ndarray) -> None:
        origin, destination = point.routes.origin, point.routes.destination
        costs = link_costs(graph, point.flows)
        unused = TOLERANCE * 1e3 * costs.max() * (point.flows <= 0)  # so that used links win ties
        trees = Trees(graph, costs + unused)
        paths = trees.paths(origin, destination)

        def summed(zone: np.ndarray, weights: np.ndarray) -> np.ndarray:
            shape = len(graph.zones), len(zone)
            return (sparse.csr_array((weights, (zone, np.arange(len(zone)))), shape) @ paths).toarray()

        self.use = summed(origin, point.chances)
        self.drawn = summed(destination, demand.origins[origin] * ease[origin, destination])
        trips = sparse.diags_array(demand.origins[origin] * point.chances)
        self.deterred = (paths.T @ (trips @ paths)).toarray(order="C")  # S
        self.deterred -= (self.use.T * demand.origins) @ self.use
        self.deterred *= demand.decay
        self.slopes = np.where(point.flows > 0, link_slopes(graph, point.flows), 0)
        self.congested = np.flatnonzero(self.slopes)
        self.root = np.sqrt(self.slopes[self.congested])
        matrix = self.deterred[np.ix_(self.congested, self.congested)] * self.root * self.root[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        self.factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
        self.detours = _ties(graph, trees, costs, point.flows, demand.origins)
        scaled = self.detours[:, self.congested].toarray() * self.root
        self.reduced = linalg.solve_triangular(self.factor, scaled.T, lower=True)
        # Flows are not unique along detours whose costs are constant, and the inverse leaves those alone.
        stiffness = self.reduced.T @ self.reduced
        scale = np.where(stiffness.diagonal() > 0, stiffness.diagonal(), np.inf) ** -0.5
        self.inverse = scale * linalg.pinvh(scale * stiffness * scale[:, None]) * scale[:, None]

    def solve(self, load: np.ndarray, charge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in flows and in costs."""
        pushed = load - self.deterred @ charge if charge.any() else load
        divided = partial(linalg.solve_triangular, self.factor, lower=True, check_finite=False)
        half = divided(self.root * pushed[self.congested])
        moves = -self.inverse @ (half @ self.reduced + self.detours @ charge)
        rise = divided(half + self.reduced @ moves, trans="T")
        costs = charge.astype(float)
        costs[self.congested] += self.root * rise
        return load - self.deterred @ costs + moves @ self.detours, costs


def _ties(
    graph: Graph, trees: Trees, costs: np.ndarray, flows: np.ndarray, origins: np.ndarray
) -> sparse.csr_array:
    """A basis [detour, link] of the differences between shortest paths over links in use.

    They come from the costs, and not from the paths in use, which depend on where the search began.
    """
    least = np.where(np.isfinite(trees.least), trees.least, np.nan)
    slack = least[:, trees.tails] + costs - least[:, graph.heads]
    tied = (slack <= 10 * TOLERANCE * np.nanmax(least[:, : len(origins)])) & (origins > 0)[:, None]
    tied &= (trees.into[:, graph.heads] != np.arange(len(costs))) & (graph.heads != np.c_[: len(origins)])
    zone, link = np.nonzero(tied)
    detours = trees.paths(zone, trees.tails[link]) - trees.paths(zone, graph.heads[link])
    detours += sparse.eye_array(len(costs), format="csr")[link]
    detours = detours[abs(detours) @ (flows <= 0) == 0]
    detours = detours[np.unique(np.abs(tags(detours)), return_index=True)[1]]
    _, order, rank, _ = linalg.lapack.dpstrf((detours @ detours.T).toarray(), tol=1e-8)
    return detours[order[:rank] - 1]
