"""The search for the parameters whose maximum rents p fit the listings best (Definition 4.1).

    loss = sum over categories of  count (mean rent - p)^2,  as a share of the variation in rents

Where some attribute does not split the categories, the sum is of each listing's deviance from the rent at its
own quality. The loss is infinite where a household cannot pay its rent. It is smooth while the ranking of the
categories stays, has a kink where two swap, and can have a minimum for each ranking.

So the search takes a few steps from each of several starts, and follows the best two to the end. Whatever a
method's own stopping rule says, the end counts only if no step of up to 1% along a parameter, or along the
Gauss-Newton direction, lowers the loss. The methods are `gauss_newton`, the paper's `grid`, and the module
`ipopt`. The first two can stall where a household's income limits the fit.

A *point* holds a value for each free parameter. Several points are the rows of an array.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import boundaries, differential_rents, qualities_behind
from rbsm_opt.rental.prediction import rents_at
from rbsm_opt.rental.schema import Array
from rbsm_opt.rental.statistics import discrepancy, least_squares

OUT_OF_ITERATIONS = "iteration limit reached"  # as IPOPT says it
TOLERANCE = 1e-6  # of the gain that nearby values offer
MARGIN = 1e-7  # the least that a household keeps beyond subsistence, in typical rents
_CELLS = 500_000  # errors that are computed at a time
ITERATIONS, FIRST_STEPS = 500, 10  # of a method by default, and from each start
_FINALISTS, _RESTARTS = 2, 5
_NODES = np.array([0, -1, 1, -2, 2, -3, 3]) / 3  # of a grid: the centre first, so that it wins a tie
_FINE = 1e-9  # the width of the finest grid, in a parameter's size


class EstimationProblem:
    """The fit of rents to the observations: the categories' means, or each listing at its own quality."""

    def __init__(self, data: RentalData) -> None:
        self.data, self.means = data, data.categories.observed()[0]
        if not data.free:
            raise InputError('Every parameter is fixed, so there is nothing to fit. Set one to "free".')
        if not np.ptp(self.means):
            raise InputError("Fitting needs categories whose mean rents differ. Use more bins.")
        self.names = [parameter.name for parameter in data.free]
        self.bounds = np.array([parameter.bounds for parameter in data.free]).T  # the lower, then the upper
        self.x, self.listed, counts = data.observations()
        squares = discrepancy(data.categories, self.means)
        self.variation = min(squares.within + squares.between, 10 * squares.between)  # lest one sd swamp it
        if data.unsplit:
            self.variation = float((misfit(self.listed.mean(), self.listed) ** 2).sum())
        self.weights, self.noise = counts / self.variation, np.zeros(len(counts))  # a bootstrap adds noise
        self._ends = np.array([self.x.min(axis=0), self.x.max(axis=0)])

    def inside(self, points: Array) -> Array:
        return np.clip(points, *self.bounds)

    def values(self, points: Array) -> dict[str, Any]:
        """All parameters by name: numbers for one point, columns for several."""
        free = points if points.ndim == 1 else points.T[..., None]
        return self.data.stated | dict(zip(self.names, free, strict=True))

    def ranking(self, point: Array) -> Array:
        return ranking(self.data.quality(self.values(point)))

    def rents(self, point: Array) -> Array:
        return differential_rents(self.data, self.values(point), "max")[0]

    def slack(self, points: Array, rents: Array) -> Array:
        """What the richest household of the next category would have left at each rent, beyond subsistence.

        This is condition (1) of Lemma 4.4 for one household further down, so that minimum rents exist too.
        """
        values, order = self.values(points), ranking(rents)
        incomes = self.data.income(values, boundaries(self.data, order) + 1)
        return incomes - np.take_along_axis(rents, order, axis=-1) - self.data.consumption.subsistence(values)

    @np.errstate(all="ignore")
    def errors(self, points: Array, order: Array | None = None) -> Array:
        """The weighted error in each observation (columns) at each point; NaN where somebody cannot pay.

        `order` holds a ranking, whatever the qualities.
        """
        data, values = self.data, self.values(points := np.atleast_2d(points))
        rents = differential_rents(data, values, "max", order)
        sound = self.slack(points, rents).min(axis=1, keepdims=True) > MARGIN * data.typical_rent
        gaps = rents - self.means
        if data.unsplit:
            own = np.broadcast_to(data.quality_at(values, self.x), (len(points), len(self.x)))
            qualities = np.broadcast_to(data.quality(values), rents.shape)
            gaps = misfit(np.array(list(map(rents_at, own, qualities, rents))), self.listed)
        return np.where(sound, gaps * np.sqrt(self.weights) + self.noise, np.nan)

    def is_limited(self, point: Array) -> bool:
        """Whether somebody spends all they can, so that incomes bound the fit."""
        return bool(self.slack(point, self.rents(point)).min() < 1e-4 * self.data.typical_rent)

    @np.errstate(over="ignore")
    def loss(self, points: Array) -> Array:
        points = np.atleast_2d(points)
        batches = np.array_split(points, min(len(points), 1 + len(points) * len(self.weights) // _CELLS))
        return np.fmin(np.hstack([(self.errors(some) ** 2).sum(axis=1) for some in batches]), np.inf)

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
        spans, unit = np.ptp(self.data.shapes(self.values(point), self._ends), 0), self.utility_unit(point)
        own = {t.coefficient: unit / (4 * span or 1) for t, span in zip(self.data.terms, spans, strict=True)}
        return np.maximum([parameter.size or own[parameter.name] for parameter in self.data.free], abs(point))

    def slopes(self, point: Array, sizes: Array) -> Array:
        """The change in the errors (rows) per size of each parameter, at the present ranking."""
        steps = np.diag(1e-6 * sizes)
        errors = self.errors(np.vstack([point + steps, point - steps, point]), self.ranking(point))
        up, down, here = np.split(errors, [len(point), -1])
        # One side may lie where somebody cannot pay.
        change = np.where(np.isnan(up), here - down, np.where(np.isnan(down), up - here, (up - down) / 2))
        return np.nan_to_num(change).T / 1e-6

    def at_bounds(self, point: Array) -> Array:
        """Whether each parameter is on its lower bound, then on its upper."""
        return np.abs(point - self.bounds) <= 1e-5 * self.sizes(point)


def misfit(fitted: Array, listed: Array) -> Array:
    """Deviance residuals of Poisson pseudo-maximum likelihood, scaled to be money at the mean rent.

        misfit^2 = 2 mean (fitted - listed - listed ln(fitted / listed))

    The rents of dear dwellings scatter more, and in plain squares a few of them would decide the fit. Squares
    of logarithms would put it below the mean rent.
    """
    excess = fitted / listed - 1
    return np.sign(excess) * np.sqrt(2 * listed.mean() * listed * np.maximum(excess - np.log1p(excess), 0.0))


def starting_points(problem: EstimationProblem, count: int, random: np.random.Generator) -> list[Array]:
    """The model's own values, then the same with regressed coefficients, then random points around them."""
    guess = np.array([parameter.guess for parameter in problem.data.free])
    given = [parameter.value is not None for parameter in problem.data.free]
    linear = np.isin(problem.names, [term.coefficient for term in problem.data.terms])
    reach = problem.inside(guess + np.outer([-1, 1], problem.sizes(guess)))
    first = [np.where(given, guess, regressed := _regressed(problem, guess)), regressed]
    around = (_regressed(problem, random.uniform(reach[0], reach[1], len(guess))) for _ in range(20 * count))
    points: dict[bytes, Array] = {}
    for point in chain(first, (point * random.lognormal(0, 0.5 * linear) for point in around)):
        # The coefficients shrink, and with them the rents, until everyone can pay.
        trials = problem.inside(point * 0.7 ** np.outer(np.arange(40), linear))
        points |= {start.tobytes(): start for start in trials[np.isfinite(problem.loss(trials))][:1]}
        if len(points) == count:
            break
    if not points:
        poorest = problem.data.income(problem.values(guess), problem.data.households)
        cause = f"At no values within the bounds can all pay their rents; the poorest has {poorest:,.6g}"
        raise InfeasibleError(f"{cause}. Give incomes in the money and period of the rents, or raise them.")
    return list(points.values())


@np.errstate(all="ignore")
def _regressed(problem: EstimationProblem, point: Array) -> Array:
    """Coefficients that best explain the qualities which Theorem 6.1 finds behind the mean rents."""
    data, values, order = problem.data, problem.values(point), ranking(problem.means)
    room = 0.9 * (data.income(values, boundaries(data, order)) - data.consumption.subsistence(values))
    target = qualities_behind(data, values, np.minimum(problem.means, room[np.argsort(order)]))
    if not np.isfinite(target).all():
        return point
    if data.unsplit:  # the same rise in quality for each percent of rent
        slope = least_squares(np.log(problem.means)[:, None], target, data.categories.counts)[1]
        target = slope * np.log(problem.listed)
    names, x = np.array([term.coefficient for term in data.terms]), data.shapes(values, problem.x)
    free = np.isin(names, problem.names)
    target = target - x[:, ~free] @ [values[name] for name in names[~free]]
    values |= zip(names[free], least_squares(x[:, free], target, problem.weights)[1], strict=True)
    values["lowest_rent"] = min(values["lowest_rent"], room[-1])
    return np.array([values[name] for name in problem.names])


class LocalFit(NamedTuple):
    """Where a method ended."""

    point: Array
    iterations: int
    status: str
    history: list[float]  # the loss at the start and after each round
    gain: float = np.inf  # that nearby values still offer


Method = Callable[[EstimationProblem, Array], LocalFit]  # from a start


def gauss_newton(problem: EstimationProblem, start: Array, limit: int = ITERATIONS) -> LocalFit:
    """Steps in a trust region, with each parameter counted in its size. One that fails is shortened."""
    sizes, history = problem.sizes(start), [float(problem.loss(start)[0])]

    def errors(scaled: Array) -> Array:
        found = problem.errors(scaled * sizes)[0]
        history.append(np.fmin(history[-1], found @ found))
        return found

    def slopes(scaled: Array) -> Array:
        return problem.slopes(scaled * sizes, own := problem.sizes(scaled * sizes)) * sizes / own

    stops: dict[str, Any] = {"ftol": 1e-9, "xtol": 1e-12, "gtol": 1e-14, "max_nfev": limit + 1}
    found = optimize.least_squares(errors, start / sizes, slopes, tuple(problem.bounds / sizes), **stops)
    point, loss = problem.best(np.array([start, problem.inside(found.x * sizes)]))
    return LocalFit(point, found.nfev - 1, "no gain" if found.status else OUT_OF_ITERATIONS, [*history, loss])


def grid(problem: EstimationProblem, point: Array, limit: int) -> LocalFit:
    """Section 5.1: a grid widens where its best point lies on its edge, and grows finer where it does not.

    Two things are added so that it copes with many parameters. The axes follow the valleys of the loss,
    unless a parameter is on its bound, and they are searched three at a time.
    """
    widths, history = np.full(len(point), 0.25), [float(problem.loss(point)[0])]
    for done in range(limit):
        if widths.max() < _FINE:
            return LocalFit(point, done, "finest grid reached", history)
        inner, sizes, loss = ~problem.at_bounds(point).any(axis=0), problem.sizes(point), history[-1]
        slopes, axes = problem.slopes(point, sizes)[:, inner], np.eye(len(point))
        axes[np.ix_(inner, inner)] = np.linalg.eigh(slopes.T @ slopes)[1].T
        for group in np.array_split(np.roll(np.arange(len(point)), done), -(-len(point) // 3)):
            nodes = np.array(list(product(_NODES, repeat=len(group))))
            trials = problem.inside(point + (nodes * widths[group]) @ axes[group] * sizes)
            losses = problem.loss(trials)
            best = losses.argmin() if losses.min() < loss * (1 - 1e-14) else 0  # less is only rounding
            point, loss = trials[best], float(losses[best])
            widths[group] = np.clip(widths[group] * np.where(abs(nodes[best]) == 1, 2, 0.5), _FINE / 2, 1)
        history.append(loss)
    return LocalFit(point, limit, OUT_OF_ITERATIONS, history)


def multistart(problem: EstimationProblem, explore: Method, finish: Method, starts: list[Array]) -> LocalFit:
    """The best search, which has passed the check."""
    searches = []
    with progress_bar("Fitting", len(starts), "starts") as bar:
        for start in starts:
            searches.append(explore(problem, start))
            bar.update()
        finalists = sorted(searches, key=lambda search: search.history[-1])[:_FINALISTS]
        finals = [converge(problem, finish, search.point) for search in finalists]
    best = min(finals, key=lambda search: search.history[-1])
    iterations = sum(search.iterations for search in searches + finals)
    if not best.gain <= TOLERANCE:
        cause = f"The search ended ({best.status}) where nearby values still fit better, by {best.gain:.1e}"
        message = f"{cause}. Allow more iterations, bound the parameters, or try another method."
        raise ConvergenceError(message, pd.Series(best.point, problem.names), {"gain": best.gain}, iterations)
    return best._replace(iterations=iterations)


def converge(problem: EstimationProblem, method: Method, start: Array) -> LocalFit:
    """Search to the end, and again from any better point nearby, which may lie just beyond a kink."""
    iterations = 0
    for _ in range(1 + _RESTARTS):
        found = method(problem, start)
        iterations += found.iterations
        start, gain = _best_nearby(problem, found.point)
        if gain <= TOLERANCE or found.status == OUT_OF_ITERATIONS:
            break
    return found._replace(iterations=iterations, gain=gain)


def _best_nearby(problem: EstimationProblem, point: Array) -> tuple[Array, float]:
    """The best point within 1% along a parameter or the Gauss-Newton step, and the gain that it offers.

    The gain is the loss saved, as a share of the variation in rents or, if that is less, of 100 times the
    loss that remains. So one huge rent cannot make the misfit of all others look small.
    """
    sizes, errors = problem.sizes(point), problem.errors(point)[0]
    room = tuple((problem.bounds - point) / sizes)
    newton = optimize.lsq_linear(problem.slopes(point, sizes), -errors, room, method="bvls").x
    directions = np.vstack([np.eye(len(point)), -np.eye(len(point)), newton / (np.abs(newton).max() or 1.0)])
    steps = np.concatenate([length * directions for length in 0.01 * 0.25 ** np.arange(8)])
    nearby, loss = problem.best(problem.inside(point + steps * sizes))
    close = (0.01 * problem.data.typical_rent) ** 2 * problem.weights.sum()  # a fit that is as good as exact
    return nearby, max(0.0, errors @ errors - loss) / min(1.0, 100 * (errors @ errors + close))
