"""The squares that maximum rents leave, as a function of the free parameters."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.goodness import discrepancy
from rbsm_opt.rental.parameters import Array, Parameter
from rbsm_opt.rental.rents import boundaries, differential_rents

OUT_OF_ITERATIONS = "iteration limit reached"  # as IPOPT says it
MARGIN = 1e-7  # the least that a household keeps beyond subsistence, in typical rents


@dataclass(frozen=True)
class Search:
    """Where a method ended."""

    point: Array
    iterations: int
    status: str
    history: tuple[float, ...] = field(repr=False)  # the loss after each round

    @property
    def loss(self) -> float:
        return self.history[-1]


class Method(Protocol):
    """A way to lower the loss from a start: roughly with `explore`, and to the end with `finish`."""

    solver: str
    variables: int
    constraints: int
    build_seconds: float

    def explore(self, problem: Problem, start: Array) -> Search: ...

    def finish(self, problem: Problem, start: Array) -> Search: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """A point holds a value for each free parameter. Several points are the rows of an array."""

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

    def loss(self, points: Array) -> Array:
        """The theoretical discrepancy of eq. 4.3 at each point; infinite where the lemma fails."""
        points = np.atleast_2d(points)
        with np.errstate(all="ignore"):
            rents = self.rents(points)
            sound = (self.slack(points, rents) > MARGIN * self.money).all(axis=1)
            return np.where(sound, (rents - self.means) ** 2 @ self.weights, np.inf)

    def best(self, points: Array) -> tuple[Array, float]:
        """The first of the points with the least loss, and that loss."""
        losses = self.loss(points)
        return points[losses.argmin()], float(losses.min())

    def utility_unit(self, point: Array) -> float:
        """The utility of a typical rent to the middle household."""
        values, g, rent = self.values(point), self.data.consumption, self.money
        middle = max(self.data.income(values, (self.data.households + 1) // 2) + g.shift(values), 2 * rent)
        return float(g.utility(values, middle) - g.utility(values, middle - rent))

    def sizes(self, point: Array) -> Array:
        """For each parameter, a change that moves rents a good deal."""
        values, unit = self.values(point), self.utility_unit(point)
        spans = {term.coefficient: np.ptp(term.shape(values, term.column)) for term in self.data.terms}
        least = [parameter.size or unit / (4 * spans[parameter.name] or 1.0) for parameter in self.free]
        return np.asarray(np.maximum(least, np.abs(point)))

    def sensitivities(self, point: Array) -> Array:
        """The change in the weighted rents (rows) per size of each parameter, at the present ranking."""
        sizes, order = self.sizes(point), self.ranking(point)
        here = self.rents(point, order)
        up, down = (
            (self.rents(point + np.diag(step * sizes), order) - here) / step for step in (1e-6, -1e-6)
        )
        slopes = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
        return np.asarray((np.nan_to_num(slopes) * np.sqrt(self.weights)).T)

    def at_bounds(self, point: Array) -> Array:
        """Whether each parameter is on its lower bound, then on its upper."""
        return np.asarray(np.abs(point - self.bounds) <= 1e-5 * self.sizes(point))
