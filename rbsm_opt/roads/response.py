"""How access and flows answer to their inputs, by implicit differentiation of the joint equilibrium.

An input adds flows `load` at fixed costs, or costs `charge` at fixed flows. With S the flows that destination
choice takes off links as their costs rise, and D the detours between paths that are equally short,

    d flows = load - S d costs + D' moves,    d costs = slopes d flows + charge,    D d costs = 0.

The system is symmetric, so one factorisation serves derivatives forward and backward.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg, sparse

from rbsm_opt.roads.destinations import TOLERANCE, Point
from rbsm_opt.roads.graph import Graph, Trees, delays, link_costs, link_slopes, tags


class Response:
    """The products with an equilibrium's Jacobian. Vectors are laid out as in `commuting`.

    At fixed costs, an input by zone has the effect `direct[zone, input]` on access, and `loads[input, link]`
    on flows. `charges[3, link]` is that of a link's minutes, capacity and extra on its own cost.
    `use[zone, link]` is the flow of one trip.
    """

    def __init__(self, point: Point) -> None:
        graph, (origins, attractions, _, decay), ease = point.graph, point.demand, point.ease
        origin, destination = point.routes.origin, point.routes.destination
        costs = link_costs(graph, point.flows)
        unused = TOLERANCE * 1e3 * costs.max() * (point.flows <= 0)  # so that used links win ties
        trees = Trees(graph, costs + unused)
        paths = trees.paths(origin, destination)

        def summed(zone: np.ndarray, weights: np.ndarray) -> np.ndarray:
            shape = len(graph.zones), len(zone)
            return (sparse.csr_array((weights, (zone, np.arange(len(zone)))), shape) @ paths).toarray()

        self.use = summed(origin, point.chances)
        drawn = summed(destination, origins[origin] * ease[origin, destination])  # by a unit of attraction
        self.direct = np.hstack([0 * ease, ease / decay, -np.diag(ease.diagonal() * attractions)])
        self.loads = np.vstack([self.use, drawn, 0 * drawn]) - decay * (self.direct.T * origins) @ self.use
        slopes = np.where(point.flows > 0, link_slopes(graph, point.flows), 0)
        by_capacity = -slopes * point.flows / graph.capacity
        self.charges = np.array([1 + delays(graph, point.flows), by_capacity, np.ones(len(costs))])
        self.deterred = (paths.T @ (sparse.diags_array(decay * point.trips) @ paths)).toarray(order="C")  # S
        self.deterred -= decay * (self.use.T * origins) @ self.use
        self.congested = np.flatnonzero(slopes)
        self.root = np.sqrt(slopes[self.congested])
        matrix = self.deterred[np.ix_(self.congested, self.congested)] * self.root * self.root[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        self.factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
        self.detours = _ties(graph, trees, costs, point.flows, origins)
        scaled = self.detours[:, self.congested].toarray() * self.root
        self.reduced = linalg.solve_triangular(self.factor, scaled.T, lower=True)
        # Flows are not unique along detours whose costs are constant, and the inverse leaves those alone.
        stiffness = self.reduced.T @ self.reduced
        scale = np.where(stiffness.diagonal() > 0, stiffness.diagonal(), np.inf) ** -0.5
        self.inverse = scale * linalg.pinvh(scale * stiffness * scale[:, None]) * scale[:, None]

    def forward(self, change: np.ndarray) -> np.ndarray:
        """The change in access and flows for this change in the inputs."""
        by_zone, by_link = np.split(change, [len(self.loads)])
        flows, costs = self._solve(by_zone @ self.loads, (self.charges * by_link.reshape(3, -1)).sum(axis=0))
        return np.concatenate([self.direct @ by_zone - self.use @ costs, flows])

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """The slopes by the inputs of this weighted sum of access and flows."""
        of_access, of_flows = np.split(weights, [len(self.use)])
        charge, load = self._solve(-of_access @ self.use, of_flows)
        return np.append(of_access @ self.direct + self.loads @ load, self.charges * charge)

    def _solve(self, load: np.ndarray, charge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
