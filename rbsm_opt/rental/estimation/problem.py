"""The squares that maximum rents leave, as a function of the free parameters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.goodness import discrepancy
from rbsm_opt.rental.hedonic import Dwellings, rents_at
from rbsm_opt.rental.parameters import Array, Parameter
from rbsm_opt.rental.rents import boundaries, differential_rents
from rbsm_opt.rental.utility import QualityTerm

OUT_OF_ITERATIONS = "iteration limit reached"  # as IPOPT says it
MARGIN = 1e-7  # the least that a household keeps beyond subsistence, in typical rents
_CELLS = 500_000  # errors that are computed at a time


@dataclass(frozen=True)
class LocalFit:
    """Where a method ended."""

    point: Array
    iterations: int
    status: str
    history: tuple[float, ...] = field(repr=False)  # the loss after each round

    @property
    def loss(self) -> float:
        return self.history[-1]


class FitMethod(Protocol):
    """A way to lower the loss from a start: roughly with `explore`, and to the end with `finish`."""

    solver: str
    variables: int
    constraints: int
    build_seconds: float

    def explore(self, problem: EstimationProblem, start: Array) -> LocalFit: ...

    def finish(self, problem: EstimationProblem, start: Array) -> LocalFit: ...


@dataclass(frozen=True, eq=False)
class EstimationProblem:
    """The fit of the categories' rents to their mean listed rents (Definition 4.1).

    A point holds a value for each free parameter. Several points are the rows of an array.
    """

    data: RentalData
    means: Array  # the rents to fit, which a bootstrap draws afresh

    @cached_property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.data.parameters.values() if parameter.bounds]

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.free]

    @cached_property
    def bounds(self) -> Array:
        """The lower bounds, then the upper."""
        return np.reshape([parameter.bounds or () for parameter in self.free], (-1, 2)).T

    @cached_property
    def money(self) -> float:
        """A typical rent."""
        return float(np.median(self.data.categories.observed()[0]))

    @cached_property
    def variation(self) -> float:
        """The unit of the loss: the total variation in rents, unless its part within categories is vast."""
        squares = discrepancy(self.data.categories, self.means)
        return min(squares.within + squares.between, 10 * squares.between)

    @cached_property
    def weights(self) -> Array:
        return self.data.categories.counts / self.variation

    def inside(self, points: Array) -> Array:
        return np.asarray(np.clip(points, *self.bounds))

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
        left = incomes - np.take_along_axis(rents, order, axis=-1)
        return np.asarray(left - self.data.consumption.subsistence(values))

    def rents(self, points: Array, order: Array | None = None) -> Array:
        return differential_rents(self.data, self.values(np.atleast_2d(points)), "max", order)

    def resampled(self, random: np.random.Generator) -> Self:
        """Listings are drawn with replacement. Where only their summary is known, its mean is normal."""
        if (listings := self.data.listings) is not None:
            rents = listings.columns[listings.rent]
            means = np.array([random.choice(rents[rows], len(rows)).mean() for rows in listings.rows])
        else:
            observed, squares = self.data.categories.observed()
            means = random.normal(observed, np.sqrt(squares) / self.data.categories.counts)
        return replace(self, means=means)

    def column(self, term: QualityTerm) -> Array:
        """A term's x for each observation."""
        return term.column

    def errors(self, points: Array, rents: Array) -> Array:
        """The weighted error in each observation (columns), given the categories' rents at each point."""
        return np.asarray((rents - self.means) * np.sqrt(self.weights))

    def feasible_errors(self, points: Array) -> Array:
        """The errors at each point; infinite where the lemma fails."""
        points = np.atleast_2d(points)
        with np.errstate(all="ignore"):
            rents = self.rents(points)
            errors = self.errors(points, rents)
            sound = self.slack(points, rents).min(axis=1) > MARGIN * self.money
        return np.where(sound[:, None] & ~np.isnan(errors), errors, np.inf)

    def loss(self, points: Array) -> Array:
        """The theoretical discrepancy of eq. 4.3 at each point, as a share of `variation`."""
        with np.errstate(over="ignore"):
            return np.concatenate(
                [(self.feasible_errors(some) ** 2).sum(axis=1) for some in self._batches(points)]
            )

    def _batches(self, points: Array) -> list[Array]:
        points, size = np.atleast_2d(points), max(1, _CELLS // len(self.weights))
        return np.split(points, range(size, len(points), size))

    def best(self, points: Array) -> tuple[Array, float]:
        """The first of the points with the least loss, and that loss."""
        losses = self.loss(points)
        return points[losses.argmin()], float(losses.min())

    def utility_unit(self, point: Array) -> float:
        """The utility of a typical rent to the middle household."""
        values, g, rent = self.values(point), self.data.consumption, self.money
        middle = max(self.data.income(values, (self.data.households + 1) // 2) + g.shift(values), 2 * rent)
        return float(g.utility(values, middle) - g.utility(values, middle - rent))

    @cached_property
    def _ends(self) -> dict[str, Array]:
        """The least and the greatest x of each term."""
        columns = ((term.coefficient, self.column(term)) for term in self.data.terms)
        return {name: np.array([x.min(), x.max()]) for name, x in columns}

    def sizes(self, point: Array) -> Array:
        """For each parameter, a change that moves rents a good deal."""
        values, unit = self.values(point), self.utility_unit(point)
        spans = {t.coefficient: np.ptp(t.shape(values, self._ends[t.coefficient])) for t in self.data.terms}
        least = [parameter.size or unit / (4 * spans[parameter.name] or 1.0) for parameter in self.free]
        return np.asarray(np.maximum(least, np.abs(point)))

    def sensitivities(self, point: Array) -> Array:
        """The change in the errors (rows) per size of each parameter, at the present ranking."""
        sizes, order = self.sizes(point), self.ranking(point)

        def errors(points: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.vstack(
                    [self.errors(some, self.rents(some, order)) for some in self._batches(points)]
                )

        here = errors(point)
        up, down = ((errors(point + np.diag(step * sizes)) - here) / step for step in (1e-6, -1e-6))
        slopes = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
        return np.asarray(np.nan_to_num(slopes).T)

    def at_bounds(self, point: Array) -> Array:
        """Whether each parameter is on its lower bound, then on its upper."""
        return np.asarray(np.abs(point - self.bounds) <= 1e-5 * self.sizes(point))


@dataclass(frozen=True, eq=False)
class ListingsProblem(EstimationProblem):
    """The fit of each listing's own rent, which is read off the categories' rents at its own quality."""

    dwellings: Dwellings
    listed: Array  # the rents, one category after another
    draws: Array  # how often each listing counts: once, but in a bootstrap

    @cached_property
    def variation(self) -> float:
        return float((misfit(np.mean(self.listed, keepdims=True), self.listed) ** 2).sum())

    @cached_property
    def weights(self) -> Array:
        return self.draws / self.variation

    def resampled(self, random: np.random.Generator) -> Self:
        counts = self.data.categories.counts
        drawn = np.repeat(np.cumsum(counts) - counts, counts) + random.integers(np.repeat(counts, counts))
        return replace(self, draws=np.bincount(drawn, minlength=len(drawn)))

    def column(self, term: QualityTerm) -> Array:
        return self.dwellings.column(term)

    def errors(self, points: Array, rents: Array) -> Array:
        values = self.values(points)
        qualities = np.broadcast_to(self.data.quality(values), rents.shape)
        fitted = np.array(list(map(rents_at, self.dwellings.quality(values), qualities, rents)))
        return np.asarray(misfit(fitted, self.listed) * np.sqrt(self.weights))


def misfit(fitted: Array, listed: Array) -> Array:
    """Deviance residuals of Poisson pseudo-maximum likelihood, scaled to be money at the mean rent.

        misfit^2 = 2 mean (fitted - listed - listed ln(fitted / listed))

    The rents of dear dwellings scatter more, and in plain squares a few of them would decide the fit. Squares
    of logarithms would put it below the mean rent.
    """
    excess = fitted / listed - 1
    deviance = 2 * listed.mean() * listed * np.maximum(excess - np.log1p(excess), 0.0)
    return np.asarray(np.sign(excess) * np.sqrt(deviance))
