"""Rents that a census has cut off at its highest code."""

import numpy as np

from rbsm_opt.land.interface import Array
from rbsm_opt.words import amount, counted

FEWEST = 20  # rents, to tell a top code from a tie


def without_top_codes(rents: Array, kind: str, warnings: list[str]) -> Array:
    """A pile of rents at the highest value gets the mean of a Pareto tail, fitted to the upper quarter.

    alpha = (rents in the tail below the code) / sum ln(rent / start of the tail)
    mean  = code alpha / (alpha - 1)
    """
    values, ties = np.unique(rents, return_counts=True)
    if len(values) < FEWEST or values[0] <= 0 or ties[-1] < max(3, 2 * ties[-6:-1].max()):
        return rents
    start = np.quantile(rents[rents < values[-1]], 0.75, method="lower")
    tail = rents[rents > start]
    alpha = max((len(tail) - ties[-1]) / np.log(tail / start).sum(), 3.0)  # at most half as much again
    mean = values[-1] * alpha / (alpha - 1)
    warnings.append(
        f"{counted(ties[-1], 'rent')} of '{kind}' stand at the highest value, {amount(values[-1])}, which is "
        f"taken for a top code. They count as {amount(mean)}, the mean of a Pareto tail above it."
    )
    return np.where(rents == values[-1], mean, rents)
