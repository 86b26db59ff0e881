"""Estimation by Gauss-Newton steps in a trust region, which needs only the errors and their slopes."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares

from rbsm_opt.rental.estimation.problem import OUT_OF_ITERATIONS, EstimationProblem, LocalFit
from rbsm_opt.rental.parameters import Array

STEPS = 300


class GaussNewton:
    solver = "SciPy"
    constraints = 0
    build_seconds = 0.0

    def __init__(self, problem: EstimationProblem, max_iterations: int | None) -> None:
        self.variables = len(problem.free)
        self._steps = STEPS if max_iterations is None else max_iterations

    def explore(self, problem: EstimationProblem, start: Array) -> LocalFit:
        return _descend(problem, start, min(self._steps, 8), 1e-4)

    def finish(self, problem: EstimationProblem, start: Array) -> LocalFit:
        return _descend(problem, start, self._steps, 1e-9)


def _descend(problem: EstimationProblem, start: Array, steps: int, enough: float) -> LocalFit:
    """Each parameter is counted in its size. A step to where the lemma fails is refused, and shortened."""
    sizes, history = problem.sizes(start), [float(problem.loss(start)[0])]

    def errors(scaled: Array) -> Array:
        found = problem.feasible_errors(scaled * sizes)[0]
        history.append(min(history[-1], float(found @ found)))
        return np.asarray(found)

    def slopes(scaled: Array) -> Array:
        return np.asarray(problem.sensitivities(scaled * sizes) * sizes / problem.sizes(scaled * sizes))

    if not steps:
        return LocalFit(start, 0, OUT_OF_ITERATIONS, tuple(history))
    lower, upper = problem.bounds / sizes
    found = least_squares(
        errors, start / sizes, slopes, (lower, upper), ftol=enough, xtol=1e-12, gtol=1e-14, max_nfev=steps + 1
    )
    point, loss = problem.best(np.array([problem.inside(found.x * sizes), start]))
    return LocalFit(
        point, found.nfev - 1, "no further gain" if found.status else OUT_OF_ITERATIONS, (*history, loss)
    )
