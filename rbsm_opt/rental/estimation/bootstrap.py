"""Intervals from fitting resampled listings, with each category's count held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rbsm_opt.progress import progress_bar
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.estimation.diagnosis import TOLERANCE
from rbsm_opt.rental.estimation.multistart import settle
from rbsm_opt.rental.estimation.problem import Method, Problem
from rbsm_opt.rental.parameters import Array


def intervals(
    problem: Problem, method: Method, estimate: Array, draws: int, random: np.random.Generator
) -> tuple[Array, int]:
    """The ends of the 95% percentile intervals, and how many resamples failed. NaN if half of them did."""
    points = []
    with progress_bar("Bootstrapping", draws, "resamples") as bar:
        for _ in range(draws):
            resampled = replace(problem, means=_resampled_means(problem.data, random))
            found, gain = settle(resampled, method, estimate)
            if gain <= TOLERANCE:
                points.append(found.point)
            bar.update()
    ends = np.quantile(points, [0.025, 0.975], axis=0) if 2 * len(points) > draws else np.full((2, 1), np.nan)
    return ends, draws - len(points)


def _resampled_means(data: RentalData, random: np.random.Generator) -> Array:
    """Listings are drawn with replacement. Where only their summary is known, its mean is normal."""
    if data.listings is not None:
        return np.array([random.choice(rents, len(rents)).mean() for rents in data.listings.rents])
    (means, squares), counts = data.categories.observed(), data.categories.counts
    return np.asarray(random.normal(means, np.sqrt(squares) / counts))
