"""The check of an estimate, apart from either method's stopping rule, and the doubts that remain."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from rbsm_opt import words
from rbsm_opt.rental.combinations import Combinations
from rbsm_opt.rental.estimation.problem import EstimationProblem
from rbsm_opt.rental.parameters import Array, named

TOLERANCE = 1e-6  # of the gain that nearby values offer
_FLAT = 1e-4  # a joint change that moves rents this little, relative to its parts, is not identified


def best_nearby(problem: EstimationProblem, point: Array) -> tuple[Array, float]:
    """The best point within 1% along a parameter or the Gauss-Newton step, and the gain that it offers.

    The gain is the loss saved, as a share of the variation in rents or, if that is less, of 100 times the
    loss that remains. So one huge rent cannot make the misfit of all others look small.
    """
    sizes, slopes = problem.sizes(point), problem.sensitivities(point)
    errors = -problem.feasible_errors(point)[0]
    room = (problem.bounds - point) / sizes
    newton = lsq_linear(slopes, errors, tuple(room), method="bvls").x
    directions = np.vstack([np.eye(len(point)), -np.eye(len(point)), newton / (np.abs(newton).max() or 1.0)])
    steps = np.concatenate([length * directions for length in 0.01 * 0.25 ** np.arange(8)])
    nearby, loss = problem.best(problem.inside(point + steps * sizes))
    here, close = float(problem.loss(point)[0]), (0.01 * problem.money) ** 2 * problem.weights.sum()
    return nearby, max(0.0, here - loss) / min(1.0, 100 * (here + close))


def unidentified(problem: EstimationProblem, point: Array) -> Array:
    """Whether a change in each parameter can be undone by the others, so that rents stay as they are."""
    slopes = problem.sensitivities(point)
    lengths = np.linalg.norm(slopes, axis=0)
    slopes = slopes / np.where(lengths > 1e-7, lengths, np.inf)
    strengths, directions = np.linalg.eigh(slopes.T @ slopes)
    return np.asarray(np.linalg.norm(directions[:, strengths < _FLAT**2], axis=1) > 0.01)


def too_many(parameters: int, observations: int, kind: str = "categories") -> str:
    return (
        f"There are {parameters:,} parameters for {observations:,} {kind}. So many can explain any rents "
        f"(Theorem 6.1), and the fit predicts nothing. Set some to a number, or use more {kind}."
    )


def warnings(problem: EstimationProblem, point: Array) -> list[str]:
    found = []
    for side, bounds, reached in zip(
        ("lower", "upper"), problem.bounds, problem.at_bounds(point), strict=True
    ):
        found += [
            f"{problem.names[j]} sits on its {side} bound, {bounds[j]:g}, so the bound decides its value."
            for j in np.flatnonzero(reached)
        ]
    if problem.slack(point, problem.rents(point)[0]).min() < 1e-4 * problem.money:
        found.append(
            "Some household spends all that it can on rent, so its income limits the fit. "
            "Check that incomes and rents are in the same money and period."
        )
    if names := [problem.names[j] for j in np.flatnonzero(unidentified(problem, point))]:
        remedy = "Set some of them to a number in the model, so that they are not estimated."
        if len(alike := Combinations(problem.data, problem.values(point)).confounded()) > 1:
            remedy = (
                f"The effects of {words.names(alike)} cannot be told apart, as when each neighbourhood lies "
                f"in one borough. Remove '{alike[0]}' from the attributes."
            )
        found.append(
            f"Not identified: {named(names, 12)}. Other values give the same rents, or nearly. {remedy}"
        )
    if len(point) >= (observations := len(problem.weights)):
        found.append(
            too_many(
                len(point), observations, "categories" if observations == len(problem.means) else "listings"
            )
        )
    return found
