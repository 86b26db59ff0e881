"""The refining grid search of section 5.1.

As in the paper, a grid widens where its best point lies on its edge and grows finer where it does not.
Two things are added so that it copes with many parameters: the axes follow the valleys of the loss,
and they are searched three at a time.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from rbsm_opt.rental.estimation.problem import OUT_OF_ITERATIONS, EstimationProblem, LocalFit
from rbsm_opt.rental.parameters import Array

ROUNDS = 1000
_AXES = 3  # in one grid
_NODES = np.array([0, -1, 1, -2, 2, -3, 3]) / 3  # the centre first, so that it wins a tie
_FINE = 1e-9  # of a parameter's size
_FLAT = 1e-14  # a gain in the loss that is only rounding


class GridSearch:
    solver = "NumPy"
    constraints = 0
    build_seconds = 0.0

    def __init__(self, problem: EstimationProblem, max_iterations: int | None) -> None:
        self.variables = len(problem.free)
        self._rounds = ROUNDS if max_iterations is None else max_iterations

    def explore(self, problem: EstimationProblem, start: Array) -> LocalFit:
        """Coarse grids, which are enough to tell a good start from a bad one."""
        return _refine(problem, start, 0.5, min(self._rounds, 15))

    def finish(self, problem: EstimationProblem, start: Array) -> LocalFit:
        return _refine(problem, start, 0.01, self._rounds)


def _refine(problem: EstimationProblem, point: Array, width: float, rounds: int) -> LocalFit:
    widths, history = np.full(len(point), width), [float(problem.loss(point)[0])]
    for done in range(rounds):
        if widths.max() < _FINE:
            return LocalFit(point, done, "finest grid reached", tuple(history))
        axes, loss = _axes(problem, point), history[-1]
        for group in np.array_split(np.roll(np.arange(len(point)), done), -(-len(point) // _AXES)):
            nodes = np.array(list(product(_NODES, repeat=len(group))))
            trials = problem.inside(point + (nodes * widths[group]) @ axes[group])
            losses = problem.loss(trials)
            best = losses.argmin() if losses.min() < loss * (1 - _FLAT) else 0
            point, loss = trials[best], float(losses[best])
            widths[group] = np.clip(
                widths[group] * np.where(np.abs(nodes[best]) == 1, 2.0, 0.5), _FINE / 2, 1.0
            )
        history.append(loss)
    return LocalFit(point, rounds, OUT_OF_ITERATIONS, tuple(history))


def _axes(problem: EstimationProblem, point: Array) -> Array:
    """Directions (rows) that move rents independently. A parameter on its bound keeps an axis of its own."""
    inner = np.flatnonzero(~problem.at_bounds(point).any(axis=0))
    slopes = problem.sensitivities(point)[:, inner]
    axes = np.eye(len(point))
    axes[np.ix_(inner, inner)] = np.linalg.eigh(slopes.T @ slopes)[1].T
    return axes * problem.sizes(point)
