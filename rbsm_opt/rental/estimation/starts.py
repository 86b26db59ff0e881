"""Points to start from, at each of which everyone can pay the rent."""

from __future__ import annotations

import numpy as np

from rbsm_opt.errors import InfeasibleError
from rbsm_opt.rental.data import ranking
from rbsm_opt.rental.estimation.problem import EstimationProblem, ListingsProblem
from rbsm_opt.rental.goodness import least_squares
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.rents import boundaries, qualities_behind

_TRIES = 20  # random draws for each start that is asked for
_SHRINKING = 0.7 ** np.arange(40)


def starting_points(problem: EstimationProblem, count: int, random: np.random.Generator) -> list[Array]:
    """The model's own values, then the same with regressed coefficients, then random points around them."""
    guess = np.array([parameter.guess for parameter in problem.free])
    given = np.array([parameter.value is not None for parameter in problem.free])
    linear = np.isin(problem.names, [term.coefficient for term in problem.data.terms])
    reach = problem.inside(guess + np.outer([-1, 1], problem.sizes(guess)))
    points: list[Array] = []
    for attempt in range(_TRIES * count):
        point = _regressed(problem, guess if attempt < 2 else np.asarray(random.uniform(*reach)))
        if attempt == 0:
            point = np.where(given, guess, point)
        elif attempt > 1:
            point = np.where(linear, point * random.lognormal(0, 0.5, len(point)), point)
        trials = problem.inside(point * np.where(linear, _SHRINKING[:, None], 1.0))
        for start in trials[np.isfinite(problem.loss(trials))][:1]:
            if not any(np.array_equal(start, known) for known in points):
                points.append(start)
        if len(points) == count:
            break
    if not points:
        poorest = problem.data.income(problem.values(guess), problem.data.households)
        raise InfeasibleError(
            "No values were found within the bounds at which every household can pay its rent. The poorest "
            f"has {poorest:,.6g} and the lowest mean rent is {problem.means.min():,.6g}. Give incomes in the "
            "money and period of the rents, raise the lowest income, or set more parameters free."
        )
    return points


def _regressed(problem: EstimationProblem, point: Array) -> Array:
    """Coefficients that best explain the qualities which Theorem 6.1 finds behind the mean rents."""
    data, values = problem.data, problem.values(point)
    order, affordable = ranking(problem.means), problem.means.copy()
    with np.errstate(all="ignore"):
        room = data.income(values, boundaries(data, order)) - data.consumption.subsistence(values)
        affordable[order] = np.minimum(problem.means[order], 0.9 * room)
        target = qualities_behind(data, values, affordable)
    if not np.isfinite(target).all():
        return point
    estimates = {"lowest_rent": min(values["lowest_rent"], 0.9 * room[-1])}
    if free := [term for term in data.terms if term.coefficient in problem.names]:
        if isinstance(problem, ListingsProblem):  # the same rise in quality for each percent of rent
            level, (slope,) = least_squares(np.log(problem.means)[:, None], target, data.categories.counts)
            target = level + slope * np.log(problem.listed)
        for term in data.terms:
            if term.coefficient not in problem.names:
                target -= values[term.coefficient] * term.shape(values, problem.column(term))
        design = np.column_stack([term.shape(values, problem.column(term)) for term in free])
        slopes = least_squares(design, target, problem.weights)[1]
        estimates |= {term.coefficient: slope for term, slope in zip(free, slopes, strict=True)}
    return np.array([(values | estimates)[name] for name in problem.names])
