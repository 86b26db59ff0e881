"""The search for the parameters whose maximum rents p fit the listings best (Definition 4.1).

    loss = sum over categories of  count (mean rent - p)^2,  as a share of the variation in rents

Where some attribute does not split the categories, the sum is of each listing's deviance from the rent at its
own quality. The loss is infinite where a household cannot pay its rent. It is smooth while the ranking of the
categories stays, has a kink where two swap, and can have a minimum for each ranking.

So a method first explores roughly from several starts, and follows the best two to the end. Whatever its own
stopping rule says, the end counts only if no step of up to 1% along a parameter, or along the Gauss-Newton
direction, lowers the loss. The methods are `gauss_newton`, the paper's `grid`, and the module `ipopt`.

A *point* holds a value for each free parameter. Several points are the rows of an array.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import optimize

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.rental.categories import Listings
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import boundaries, differential_rents, qualities_behind
from rbsm_opt.rental.households import QualityTerm
from rbsm_opt.rental.prediction import Dwellings, rents_at
from rbsm_opt.rental.schema import Array
from rbsm_opt.rental.statistics import discrepancy, least_squares

OUT_OF_ITERATIONS = "iteration limit reached"  # as IPOPT says it
TOLERANCE = 1e-6  # of the gain that nearby values offer
MARGIN = 1e-7  # the least that a household keeps beyond subsistence, in typical rents
_CELLS = 500_000  # errors that are computed at a time
_TRIES = 20  # random draws for each start that is asked for
_FINALISTS = 2  # the starts that are followed to the end
_RESTARTS = 5  # from a better point near the end
_AXES = 3  # in one grid
_NODES = np.array([0, -1, 1, -2, 2, -3, 3]) / 3  # of a grid: the centre first, so that it wins a tie
_FINE = 1e-9  # the width of the finest grid, in a parameter's size


class EstimationProblem:
    """The fit of the categories' rents to their mean listed rents."""

    def __init__(self, data: RentalData) -> None:
        self.data, self.means = data, data.categories.observed()[0]
        self.names = [parameter.name for parameter in data.free]
        self.bounds = np.array([parameter.bounds for parameter in data.free]).T  # the lower, then the upper
        squares = discrepancy(data.categories, self.means)
        self.variation = min(squares.within + squares.between, 10 * squares.between)  # lest one sd swamp it
        self.weights = data.categories.counts / self.variation
        self._ends = [np.array([x.min(), x.max()]) for x in map(self.column, data.terms)]

    def column(self, term: QualityTerm) -> Array:
        """A term's x for each observation."""
        return term.column

    def errors(self, points: Array, rents: Array) -> Array:
        """The weighted error in each observation (columns), given the categories' rents at each point."""
        return (rents - self.means) * np.sqrt(self.weights)

    def resampled(self, random: np.random.Generator) -> Self:
        """Listings are drawn with replacement. Where only their summary is known, its mean is normal."""
        other, counts = copy(self), self.data.categories.counts
        if listings := self.data.listings:
            drawn = listings.rents[_drawn(counts, random)]
            other.means = np.add.reduceat(drawn, np.cumsum(counts) - counts) / counts
        else:
            other.means = random.normal(self.means, np.sqrt(self.data.categories.observed()[1]) / counts)
        return other

    def inside(self, points: Array) -> Array:
        return np.clip(points, *self.bounds)

    def values(self, points: Array) -> dict[str, Any]:
        """All parameters by name: numbers for one point, columns for several."""
        free = points if points.ndim == 1 else points.T[..., None]
        return self.data.stated | dict(zip(self.names, free, strict=True))

    def ranking(self, point: Array) -> Array:
        return ranking(self.data.quality(self.values(point)))

    def slack(self, points: Array, rents: Array) -> Array:
        """What the richest household of the next category would have left at each rent, beyond subsistence.

        This is condition (1) of Lemma 4.4 for one household further down, so that minimum rents exist too.
        """
        values, order = self.values(points), ranking(rents)
        incomes = self.data.income(values, np.minimum(boundaries(self.data, order) + 1, self.data.households))
        return incomes - np.take_along_axis(rents, order, axis=-1) - self.data.consumption.subsistence(values)

    def rents(self, points: Array, order: Array | None = None) -> Array:
        return differential_rents(self.data, self.values(np.atleast_2d(points)), "max", order)

    @np.errstate(all="ignore")
    def feasible_errors(self, points: Array) -> Array:
        """The errors at each point; infinite where the lemma fails."""
        points, rents = np.atleast_2d(points), self.rents(points)
        errors = self.errors(points, rents)
        sound = self.slack(points, rents).min(axis=1) > MARGIN * self.data.typical_rent
        return np.where(sound[:, None] & ~np.isnan(errors), errors, np.inf)

    @np.errstate(over="ignore")
    def loss(self, points: Array) -> Array:
        return np.hstack([(self.feasible_errors(some) ** 2).sum(axis=1) for some in self._batches(points)])

    def _batches(self, points: Array) -> list[Array]:
        points, size = np.atleast_2d(points), max(1, _CELLS // len(self.weights))
        return np.split(points, range(size, len(points), size))

    def best(self, points: Array) -> tuple[Array, float]:
        """The first of the points with the least loss, and that loss."""
        losses = self.loss(points)
        return points[losses.argmin()], float(losses.min())

    def utility_unit(self, point: Array) -> float:
        """The utility of a typical rent to the middle household."""
        values, g, rent = self.values(point), self.data.consumption, self.data.typical_rent
        middle = max(self.data.income(values, (self.data.households + 1) // 2) + g.shift(values), 2 * rent)
        return float(g.utility(values, middle) - g.utility(values, middle - rent))

    def sizes(self, point: Array) -> Array:
        """For each parameter, a change that moves rents a good deal."""
        values, unit = self.values(point), self.utility_unit(point)
        terms = zip(self.data.terms, self._ends, strict=True)
        spans = {term.coefficient: np.ptp(term.shape(values, ends)) for term, ends in terms}
        least = [parameter.size or unit / (4 * spans[parameter.name] or 1.0) for parameter in self.data.free]
        return np.maximum(least, np.abs(point))

    @np.errstate(all="ignore")
    def sensitivities(self, point: Array) -> Array:
        """The change in the errors (rows) per size of each parameter, at the present ranking."""
        sizes, order = self.sizes(point), self.ranking(point)

        def errors(points: Array) -> Array:
            return np.vstack([self.errors(some, self.rents(some, order)) for some in self._batches(points)])

        here = errors(point)
        up, down = ((errors(point + np.diag(step * sizes)) - here) / step for step in (1e-6, -1e-6))
        # One side may lie where somebody cannot pay.
        return np.nan_to_num(np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))).T

    def at_bounds(self, point: Array) -> Array:
        """Whether each parameter is on its lower bound, then on its upper."""
        return np.abs(point - self.bounds) <= 1e-5 * self.sizes(point)


class ListingsProblem(EstimationProblem):
    """The fit of each listing's own rent, which is read off the categories' rents at its own quality."""

    def __init__(self, data: RentalData, listings: Listings) -> None:
        self.dwellings, self.listed = Dwellings(data, listings.kept), listings.rents
        super().__init__(data)
        self.variation = float((misfit(np.mean(self.listed, keepdims=True), self.listed) ** 2).sum())
        self.weights = np.full(len(self.listed), 1 / self.variation)

    def column(self, term: QualityTerm) -> Array:
        return self.dwellings.column(term)

    def errors(self, points: Array, rents: Array) -> Array:
        values = self.values(points)
        qualities = np.broadcast_to(self.data.quality(values), rents.shape)
        fitted = np.array(list(map(rents_at, self.dwellings.quality(values), qualities, rents)))
        return misfit(fitted, self.listed) * np.sqrt(self.weights)

    def resampled(self, random: np.random.Generator) -> Self:
        other, drawn = copy(self), _drawn(self.data.categories.counts, random)
        other.weights = np.bincount(drawn, minlength=len(drawn)) / self.variation
        return other


def _drawn(counts: Array, random: np.random.Generator) -> Array:
    """The positions of a resample of the listings, which holds each category's count."""
    return np.repeat(np.cumsum(counts) - counts, counts) + random.integers(np.repeat(counts, counts))


def misfit(fitted: Array, listed: Array) -> Array:
    """Deviance residuals of Poisson pseudo-maximum likelihood, scaled to be money at the mean rent.

        misfit^2 = 2 mean (fitted - listed - listed ln(fitted / listed))

    The rents of dear dwellings scatter more, and in plain squares a few of them would decide the fit. Squares
    of logarithms would put it below the mean rent.
    """
    excess = fitted / listed - 1
    deviance = 2 * listed.mean() * listed * np.maximum(excess - np.log1p(excess), 0.0)
    return np.sign(excess) * np.sqrt(deviance)


def estimation_problem(data: RentalData) -> EstimationProblem:
    if not data.free:
        raise InputError('Every parameter is fixed, so there is nothing to fit. Set one to "free".')
    if not np.ptp(data.categories.observed()[0]):
        raise InputError("Fitting needs categories whose mean rents differ. Give the attributes more bins.")
    return ListingsProblem(data, data.unsplit) if data.unsplit else EstimationProblem(data)


def starting_points(problem: EstimationProblem, count: int, random: np.random.Generator) -> list[Array]:
    """The model's own values, then the same with regressed coefficients, then random points around them."""
    guess = np.array([parameter.guess for parameter in problem.data.free])
    given = np.array([parameter.value is not None for parameter in problem.data.free])
    linear = np.isin(problem.names, [term.coefficient for term in problem.data.terms])
    reach = problem.inside(guess + np.outer([-1, 1], problem.sizes(guess)))
    # The coefficients shrink, and with them the rents, until everyone can pay.
    shrinking = np.where(linear, 0.7 ** np.arange(40)[:, None], 1.0)
    points: list[Array] = []
    for attempt in range(_TRIES * count):
        point = _regressed(problem, guess if attempt < 2 else np.asarray(random.uniform(*reach)))
        if attempt == 0:
            point = np.where(given, guess, point)
        elif attempt > 1:
            point = np.where(linear, point * random.lognormal(0, 0.5, len(point)), point)
        trials = problem.inside(point * shrinking)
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


@np.errstate(all="ignore")
def _regressed(problem: EstimationProblem, point: Array) -> Array:
    """Coefficients that best explain the qualities which Theorem 6.1 finds behind the mean rents."""
    data, values = problem.data, problem.values(point)
    order, affordable = ranking(problem.means), problem.means.copy()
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
                target -= term.quality(values, problem.column(term))
        design = np.column_stack([term.shape(values, problem.column(term)) for term in free])
        slopes = least_squares(design, target, problem.weights)[1]
        estimates |= {term.coefficient: slope for term, slope in zip(free, slopes, strict=True)}
    return np.array([(values | estimates)[name] for name in problem.names])


class LocalFit(NamedTuple):
    """Where a method ended."""

    point: Array
    iterations: int
    status: str
    history: tuple[float, ...]  # the loss after each round

    @property
    def loss(self) -> float:
        return self.history[-1]


Method = Callable[[EstimationProblem, Array, bool], LocalFit]  # from a start; roughly, or to the end


def gauss_newton(problem: EstimationProblem, start: Array, roughly: bool, limit: int | None) -> LocalFit:
    """Steps in a trust region, with each parameter counted in its size. One that fails is shortened."""
    steps = 300 if limit is None else limit
    steps, enough = (min(steps, 8), 1e-4) if roughly else (steps, 1e-9)
    sizes, history = problem.sizes(start), [float(problem.loss(start)[0])]
    if not steps:
        return LocalFit(start, 0, OUT_OF_ITERATIONS, tuple(history))

    def errors(scaled: Array) -> Array:
        found = problem.feasible_errors(scaled * sizes)[0]
        history.append(min(history[-1], float(found @ found)))
        return found

    def slopes(scaled: Array) -> Array:
        return problem.sensitivities(scaled * sizes) * sizes / problem.sizes(scaled * sizes)

    stops: dict[str, Any] = {"ftol": enough, "xtol": 1e-12, "gtol": 1e-14, "max_nfev": steps + 1}
    found = optimize.least_squares(errors, start / sizes, slopes, tuple(problem.bounds / sizes), **stops)
    point, loss = problem.best(np.array([problem.inside(found.x * sizes), start]))
    status = "no further gain" if found.status else OUT_OF_ITERATIONS
    return LocalFit(point, found.nfev - 1, status, (*history, loss))


def grid(problem: EstimationProblem, point: Array, roughly: bool, limit: int | None) -> LocalFit:
    """Section 5.1: a grid widens where its best point lies on its edge, and grows finer where it does not.

    Two things are added so that it copes with many parameters: the axes follow the valleys of the loss, and
    they are searched three at a time.
    """
    rounds = 1000 if limit is None else limit
    rounds, width = (min(rounds, 15), 0.5) if roughly else (rounds, 0.01)
    widths, history = np.full(len(point), width), [float(problem.loss(point)[0])]
    for done in range(rounds):
        if widths.max() < _FINE:
            return LocalFit(point, done, "finest grid reached", tuple(history))
        axes, loss = _valleys(problem, point), history[-1]
        for group in np.array_split(np.roll(np.arange(len(point)), done), -(-len(point) // _AXES)):
            nodes = np.array(list(product(_NODES, repeat=len(group))))
            trials = problem.inside(point + (nodes * widths[group]) @ axes[group])
            losses = problem.loss(trials)
            best = losses.argmin() if losses.min() < loss * (1 - 1e-14) else 0  # less is only rounding
            point, loss = trials[best], float(losses[best])
            growth = np.where(np.abs(nodes[best]) == 1, 2.0, 0.5)
            widths[group] = np.clip(widths[group] * growth, _FINE / 2, 1.0)
        history.append(loss)
    return LocalFit(point, rounds, OUT_OF_ITERATIONS, tuple(history))


def _valleys(problem: EstimationProblem, point: Array) -> Array:
    """Directions (rows) that move rents independently. A parameter on its bound keeps an axis of its own."""
    inner = np.flatnonzero(~problem.at_bounds(point).any(axis=0))
    slopes = problem.sensitivities(point)[:, inner]
    axes = np.eye(len(point))
    axes[np.ix_(inner, inner)] = np.linalg.eigh(slopes.T @ slopes)[1].T
    return axes * problem.sizes(point)


def multistart(problem: EstimationProblem, method: Method, starts: list[Array]) -> tuple[LocalFit, float]:
    """The best search, which has passed the check, and the gain that nearby values still offer."""
    searches, finals = [], []
    with progress_bar("Fitting", len(starts) + min(len(starts), _FINALISTS), "searches") as bar:
        for start in starts:
            searches.append(method(problem, start, True))
            bar.update()
        for promising in sorted(searches, key=lambda search: search.loss)[:_FINALISTS]:
            finals.append(converge(problem, method, promising.point))
            bar.update()
    iterations = sum(search.iterations for search in [*searches, *(final for final, _ in finals)])
    best, gain = min(finals, key=lambda final: final[0].loss)
    if not gain <= TOLERANCE:
        cause = f"nearby values still fit better, by {gain:.1e} of the variation in rents"
        remedy = "Allow more iterations, bound the parameters, or try the other method."
        message = f"The search ended ({best.status}) where {cause}. {remedy}"
        raise ConvergenceError(message, pd.Series(best.point, problem.names), {"gain": gain}, iterations)
    return best._replace(iterations=iterations), gain


def converge(problem: EstimationProblem, method: Method, start: Array) -> tuple[LocalFit, float]:
    """Search to the end, and again from any better point nearby, which may lie just beyond a kink."""
    iterations = 0
    for _ in range(1 + _RESTARTS):
        found = method(problem, start, False)
        iterations += found.iterations
        start, gain = _best_nearby(problem, found.point)
        if gain <= TOLERANCE or found.status == OUT_OF_ITERATIONS:
            break
    return found._replace(iterations=iterations), gain


def _best_nearby(problem: EstimationProblem, point: Array) -> tuple[Array, float]:
    """The best point within 1% along a parameter or the Gauss-Newton step, and the gain that it offers.

    The gain is the loss saved, as a share of the variation in rents or, if that is less, of 100 times the
    loss that remains. So one huge rent cannot make the misfit of all others look small.
    """
    sizes, slopes = problem.sizes(point), problem.sensitivities(point)
    errors = -problem.feasible_errors(point)[0]
    room = (problem.bounds - point) / sizes
    newton = optimize.lsq_linear(slopes, errors, tuple(room), method="bvls").x
    directions = np.vstack([np.eye(len(point)), -np.eye(len(point)), newton / (np.abs(newton).max() or 1.0)])
    steps = np.concatenate([length * directions for length in 0.01 * 0.25 ** np.arange(8)])
    nearby, loss = problem.best(problem.inside(point + steps * sizes))
    here = float(errors @ errors)
    close = (0.01 * problem.data.typical_rent) ** 2 * problem.weights.sum()  # a fit that is as good as exact
    return nearby, max(0.0, here - loss) / min(1.0, 100 * (here + close))
