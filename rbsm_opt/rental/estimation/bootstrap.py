"""Intervals from fitting resampled listings, with each category's count held."""

from __future__ import annotations

import numpy as np

from rbsm_opt.progress import progress_bar
from rbsm_opt.rental.estimation.diagnosis import TOLERANCE
from rbsm_opt.rental.estimation.multistart import converge
from rbsm_opt.rental.estimation.problem import EstimationProblem, FitMethod
from rbsm_opt.rental.parameters import Array


def intervals(
    problem: EstimationProblem, method: FitMethod, estimate: Array, draws: int, random: np.random.Generator
) -> tuple[Array, int]:
    """The ends of the 95% percentile intervals, and how many resamples failed. NaN if over 5% did."""
    points = []
    with progress_bar("Bootstrapping", draws, "resamples") as bar:
        for _ in range(draws):
            found, gain = converge(problem.resampled(random), method, estimate)
            if gain <= TOLERANCE:
                points.append(found.point)
            bar.update()
    enough = len(points) >= 0.95 * draws  # those that fail may well be the extreme ones
    ends = np.quantile(points, [0.025, 0.975], axis=0) if enough else np.full((2, 1), np.nan)
    return ends, draws - len(points)
