"""Fisher scoring with lower bounds, for likelihoods that may be flat or have no finite maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from rbsm_opt.land.data import Array, Mask, Positions

COLLINEAR = 1e-11  # of a parameter's information, the least share that earlier ones must leave to it
LONGEST_STEP = 8.0
PRIOR_PRECISION = 0.01  # of the prior that holds a diverging parameter: a spread of 10 in utility


class Scores:
    """A log-likelihood's derivatives, and its Fisher information."""

    def __init__(self, zones: int, parameters: int) -> None:
        self.by_zone = np.zeros((zones + 1, parameters))  # the last row is for what belongs to no zone
        self.information = np.zeros((parameters, parameters))

    def add_regression(
        self,
        zones: Positions,
        errors: Array,
        weights: Array,
        dense: Array,
        rest: sparse.csr_array | None = None,
    ) -> None:
        """Add rows whose derivatives are `dense` for the first parameters and `rest` for all the others."""
        n, rows = dense.shape[1], np.arange(len(zones))
        by_zone = sparse.csr_array((errors, (zones, rows)), (len(self.by_zone), len(rows)))
        weighted = weights[:, None] * dense
        self.by_zone[:, :n] += by_zone @ dense
        self.information[:n, :n] += dense.T @ weighted
        if rest is not None:
            self.by_zone[:, n:] += (by_zone @ rest).toarray()
            self.information[n:, n:] += (rest.T @ sparse.diags_array(weights) @ rest).toarray()
            self.information[n:, :n] += (across := rest.T @ weighted)
            self.information[:n, n:] += across.T


def independent(information: Array, order: Positions, observations: float) -> tuple[Positions, Array]:
    """The parameters that add information to those before them, and their upper Cholesky factor."""
    matrix = information[np.ix_(order, order)]
    least = COLLINEAR * matrix.diagonal() + 1e-14 * observations
    factor, kept = np.zeros(matrix.shape), list[int]()
    for j in range(len(order)):
        row = matrix[j, j:] - factor[: len(kept), j] @ factor[: len(kept), j:]
        if row[0] > least[j]:
            factor[len(kept), j:] = row / np.sqrt(row[0])
            kept.append(j)
    return order[kept], factor[: len(kept), kept]


@dataclass(eq=False)
class FisherScoring:
    """A search that may be taken up again with other parameters free."""

    theta: Array
    lower: Array
    order: Positions
    observations: float  # the size against which information is small
    diverging: Mask  # parameters that tend to infinity, and are held by a weak prior
    iterations: int = 0
    precision: float = PRIOR_PRECISION

    def penalised(self, score: Array, information: Array) -> tuple[Array, Array]:
        prior = self.precision * self.diverging
        return score - prior * self.theta, information + np.diag(prior)

    def maximise(
        self,
        likelihood: Callable[[Array], float],
        derivatives: Callable[[Array], tuple[Array, Array]],
        free: Mask,
        max_iterations: int,
    ) -> None:
        """Move the free parameters until they rest. The caller checks that this is a maximum."""

        def value(theta: Array) -> float:
            return likelihood(theta) - self.precision / 2 * float(self.diverging @ theta**2)

        idle, last = 0, 0.0
        for _ in range(max_iterations):
            score, information = self.penalised(*derivatives(self.theta))
            step = self._step(score, information, free)
            gain, length = float(score @ step), float(np.abs(step).max())
            if length < 1e-10 or (gain < 1e-17 * self.observations and length > last / 2):
                return
            # A likelihood without a maximum gives ever smaller gains for steps that stay as long.
            idle = idle + 1 if gain < 1e-8 * self.observations and length > max(0.9 * last, 0.1) else 0
            last = length
            if idle >= 2 and (found := (np.abs(step) > 1e-3 * length) & ~self.diverging).any():
                self.diverging |= found
                continue
            self.iterations += 1
            if not self._line_search(value, step * min(1.0, LONGEST_STEP / length)):
                return

    def _step(self, score: Array, information: Array, free: Mask) -> Array:
        """Newton's step, with each parameter that would cross its bound put on it."""
        room = self.theta - self.lower
        for reach in (room, np.where(room > 0, np.inf, 0.0)):  # the second is slower, but always ascends
            bound = free & (room <= 0) & (score <= 0)
            while True:
                step = np.where(bound, -room, 0.0)
                moving = self.order[(free & ~bound)[self.order]]
                kept, factor = independent(information, moving, self.observations)
                step[kept] = cho_solve((factor, False), (score - information @ step)[kept])
                if not (crossing := ~bound & (step < -reach)).any():
                    break
                bound |= crossing
            if score @ step >= step @ information @ step / 4:
                break
        return step * np.min(room[step < 0] / -step[step < 0], initial=1.0)

    def _line_search(self, value: Callable[[Array], float], step: Array) -> bool:
        """Halve the step until it is no worse, as far as rounding can tell."""
        before = value(self.theta)
        for _ in range(40):
            theta = self.theta + step
            theta = np.where(theta < self.lower + 1e-12, self.lower, theta)
            if value(theta) >= before - 1e-14 * (abs(before) + self.observations):
                self.theta = theta
                return True
            step = step / 2
        return False
