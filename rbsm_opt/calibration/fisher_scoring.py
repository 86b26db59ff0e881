"""Fisher scoring with lower bounds, for likelihoods that may be flat or have no finite maximum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbsm_opt.calibration.arrow import Inverse, Scores, independent
from rbsm_opt.land.data import Array, Mask, Positions

Likelihood = Callable[[Array], float]
Derivatives = Callable[[Array], Scores]
TOLERANCE = 1e-8  # of the slope that is left
LONGEST_STEP = 8.0


@dataclass(eq=False)
class FisherScoring:
    """A search that may be taken up again with other parameters free."""

    theta: Array
    lower: Array
    order: Positions
    observations: float  # the size against which information is small
    diverging: Mask  # parameters that tend to infinity, and are held by a prior
    iterations: int = 0
    precision: float = 0.01  # of that prior: a spread of 10 in utility

    def penalised(self, scores: Scores) -> tuple[Array, Scores]:
        """The total score and the information, with the prior."""
        prior, information = self.precision * self.diverging, scores.information.copy()
        information[np.arange(len(prior)), scores.column] += prior
        return scores.total - prior * self.theta, replace(scores, information=information)

    def independent(self, scores: Scores, free: Mask) -> Positions:
        """The free parameters, less one for each direction in which the likelihood is flat."""
        return independent(scores, self.order[free[self.order]], self.observations)

    def maximise(self, likelihood: Likelihood, scores_at: Derivatives, free: Mask, most: int) -> float:
        """Move the free parameters until they rest, and give the largest slope that any of them has left."""
        idle, last = 0, 0.0
        for _ in range(most):
            score, scores = self.penalised(scores_at(self.theta))
            step = self._step(score, scores, free)
            gain, length = float(score @ step), float(np.abs(step).max())
            if length < 1e-10 or (gain < 1e-17 * self.observations and length > last / 2):
                break
            # A likelihood without a maximum gives ever smaller gains for steps that stay as long.
            idle = idle + 1 if gain < 1e-8 * self.observations and length > max(0.9 * last, 0.1) else 0
            last = length
            if idle >= 2 and (found := (np.abs(step) > 1e-3 * length) & ~self.diverging).any():
                self.diverging |= found
                continue
            self.iterations += 1
            if not self._line_search(likelihood, step * min(1.0, LONGEST_STEP / length)):
                break
        score, scores = self.penalised(scores_at(self.theta))
        score = np.where(self.theta <= self.lower, np.maximum(score, 0), score)
        return float((np.abs(score) / (scores.diagonal + self.observations) * free).max())

    def _step(self, score: Array, scores: Scores, free: Mask) -> Array:
        """Newton's step, with each parameter that would cross its bound put on it."""
        room = self.theta - self.lower
        for reach in (room, np.where(room > 0, np.inf, 0.0)):  # the second is slower, but always ascends
            bound = free & (room <= 0) & (score <= 0)
            while True:
                step = np.where(bound, -room, 0.0)
                inverse = Inverse(scores, self.independent(scores, free & ~bound))
                step += inverse.times(score - scores.times(step))
                if not (crossing := ~bound & (step < -reach)).any():
                    break
                bound |= crossing
            if score @ step >= step @ scores.times(step) / 4:
                break
        return step * np.min(room[step < 0] / -step[step < 0], initial=1.0)

    def _line_search(self, likelihood: Likelihood, step: Array) -> bool:
        """Halve the step until it is no worse, as far as rounding can tell."""
        prior = self.precision / 2 * self.diverging
        before = likelihood(self.theta) - prior @ self.theta**2
        for halvings in range(40):
            theta = self.theta + step / 2**halvings
            theta = np.where(theta < self.lower + 1e-12, self.lower, theta)
            if likelihood(theta) - prior @ theta**2 >= before - 1e-14 * (abs(before) + self.observations):
                self.theta = theta
                return True
        return False
