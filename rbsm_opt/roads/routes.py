"""User equilibrium of given trips: Beckmann's program over the paths in use, by projected Newton steps.

    minimise sum_a integral_0^flow[a] cost[a],    flow = sum_p trips[pair of p] share[p] path[p]

A round adds each pair's shortest path, and then moves flow between each pair's main path and its others.
A *detour* is the difference of two such paths. Thousands of pairs have the same one, so the unknowns are the
flows moved along the distinct detours. There are few of them, and each has plain bounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from rbsm_opt.roads.graph import Graph, Trees, link_costs, link_slopes, tags

ROUNDING = 1e-14  # of a path's cost


@dataclass(frozen=True, eq=False)
class Routes:
    """The paths in use between pairs of zones."""

    origin: np.ndarray  # [pair]
    destination: np.ndarray
    paths: sparse.csr_array  # [path, link]
    pair: np.ndarray  # [path]
    share: np.ndarray  # of its pair's trips

    @classmethod
    def shortest(cls, trees: Trees, wanted: np.ndarray) -> Routes:
        """One path for each wanted [zone, zone] of two different zones."""
        origin, destination = np.nonzero(wanted & ~np.eye(len(wanted), dtype=bool))
        paths = trees.paths(origin, destination)
        return cls(origin, destination, paths, np.arange(len(origin)), np.ones(len(origin)))

    def flows(self, trips: np.ndarray) -> np.ndarray:
        """[link], from trips by pair."""
        return (trips[self.pair] * self.share) @ self.paths

    def means(self, costs: np.ndarray) -> np.ndarray:
        """[pair], from costs by link."""
        return np.bincount(self.pair, self.share * (self.paths @ costs), len(self.origin))

    def renewed(self, trees: Trees, costs: np.ndarray) -> Routes:
        """Without the paths that nobody takes, and with the shortest where it is new."""
        kept, known = self.share > 0, np.full(len(self.origin), np.inf)
        np.minimum.at(known, self.pair[kept], (self.paths @ costs)[kept])
        new = np.flatnonzero(trees.least[self.origin, self.destination] < known * (1 - ROUNDING))
        found = trees.paths(self.origin[new], self.destination[new])
        paths = sparse.vstack([self.paths[kept], found], format="csr")
        pair, share = np.append(self.pair[kept], new), np.append(self.share[kept], np.zeros(len(new)))
        return replace(self, paths=paths, pair=pair, share=share)


class Detours:
    """The distinct detours, as `links[detour, link]`. Up to `ahead` trips can move along each, or `back`."""

    def __init__(self, routes: Routes, trips: np.ndarray) -> None:
        pair, share, paths = routes.pair, routes.share, routes.paths
        largest, main = np.zeros(len(trips)), np.zeros(len(trips), int)
        np.maximum.at(largest, pair, share)
        main[pair[share == largest[pair]]] = np.flatnonzero(share == largest[pair])
        self.routes, self.other = routes, np.flatnonzero(main[pair] != np.arange(len(pair)))
        self.main, pairs = main[pair[self.other]], pair[self.other]
        marks = tags(paths)
        marks = marks[self.other] - marks[self.main]
        _, first, self.detour = np.unique(np.abs(marks), return_index=True, return_inverse=True)
        self.sign = np.sign(marks)  # which way round a pair has the detour
        differences = paths[self.other[first]] - paths[self.main[first]]
        self.links = sparse.diags_array(self.sign[first]) @ differences
        # A main path offers an equal part of its share to each of the others.
        gain, loss = share[self.main] / np.bincount(pairs)[pairs], share[self.other]
        self.room = np.where(self.sign > 0, [gain, loss], [loss, gain])
        weights = np.maximum(trips[pairs], 1e-100)  # a pair without trips follows the shortest path too
        self.ahead, self.back = (np.bincount(self.detour, weights * room) for room in self.room)

    def moved(self, moves: np.ndarray) -> Routes:
        """The routes after these moves, in which each pair takes part in proportion to its room."""
        part = (moves / np.where(moves > 0, self.ahead, self.back).clip(1e-300))[self.detour]
        change = self.sign * part * np.where(part > 0, *self.room)
        share = self.routes.share - np.bincount(self.main, change, len(self.routes.share))
        share[self.other] += change
        share[share < ROUNDING] = 0
        return replace(self.routes, share=share / np.bincount(self.routes.pair, share)[self.routes.pair])


def balanced(graph: Graph, routes: Routes, trips: np.ndarray, steps: int = 8) -> Routes:
    """The routes after some Newton steps towards equal costs on each pair's paths."""
    detours, flows = Detours(routes, trips), routes.flows(trips)
    moves = np.zeros(len(detours.ahead))
    for _ in range(steps):
        costs = link_costs(graph, flows)
        excess = detours.links @ costs
        excess[np.abs(excess) < ROUNDING * (abs(detours.links) @ costs) / 10] = 0
        if not excess.any():
            break
        low, high = -detours.back - moves, detours.ahead - moves
        step = _newton_step(detours.links, link_slopes(graph, flows), excess, low, high)
        change, fall, length = step @ detours.links, -excess @ step, 1.0
        # Search by the slope, since differences of the objective are lost in rounding.
        while (rise := (link_costs(graph, flows + length * change) - costs) @ change) > 1.5 * fall > 0:
            length *= max(fall / rise, 0.3)
        moves, flows = moves + length * step, flows + length * change
    return detours.moved(moves)


def _newton_step(
    links: sparse.csr_array, slopes: np.ndarray, excess: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A move within the bounds that lowers the objective. Those that cross a bound are held there.

    The damping |excess| / room (Coleman and Li) keeps a move near its room, and vanishes at the answer.
    """
    room = np.where(excess > 0, -low, high)
    free = np.flatnonzero((room > 0) & ((excess != 0) | (np.minimum(-low, high) > 0)))
    curvature = abs(links) @ slopes
    damping = np.abs(excess) / (2 * room.clip(1e-200)) + 1e-10 * curvature + 1e-200
    step = np.zeros(len(excess))
    for _ in range(4):
        rows, own, diagonal = links[free], damping[free], (curvature + damping)[free]
        columns, scale, guess = rows.T, diagonal**-0.5, step[free]
        step[free] = 0

        def hessian(x: np.ndarray) -> np.ndarray:
            return scale * (rows @ (slopes * (columns @ (scale * x))) + own * scale * x)  # noqa: B023

        target = -scale * (excess[free] + rows @ (slopes * (step @ links)))
        operator = LinearOperator((len(free), len(free)), hessian, dtype=float)
        step[free] = scale * cg(operator, target, guess / scale, rtol=1e-2, maxiter=30)[0]
        inside = ((low <= step) & (step <= high))[free]
        step, free = step.clip(low, high), free[inside]
        if inside.all():
            break
    return step if excess @ step < 0 else (-excess / (curvature + damping)).clip(low, high)


def user_equilibrium(graph: Graph, trips: np.ndarray, gap: float) -> tuple[np.ndarray, int]:
    """The flows at this relative gap, or where the search gave up, and the rounds that it took."""
    routes = Routes.shortest(Trees(graph, link_costs(graph, np.zeros(len(graph.links)))), trips > 0)
    pairs = routes.origin, routes.destination
    for rounds in range(500):  # noqa: B007
        flows = routes.flows(trips[pairs])
        trees = Trees(graph, costs := link_costs(graph, flows))
        if not trips[pairs] @ trees.least[pairs] < (1 - gap / 2) * (flows @ costs):
            break
        routes = balanced(graph, routes.renewed(trees, costs), trips[pairs])
    return flows, rounds
