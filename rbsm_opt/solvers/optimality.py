"""The first-order conditions of Karush, Kuhn and Tucker, judged in the model's own units.

Minimising f(x) with bounds on x and on the rows g(x), prices p prove a point if

    feasibility       x and g(x) are within their bounds
    complementarity   p[i] > 0 only where row i is on its lower bound, p[i] < 0 only on its upper
    stationarity      the same holds of the reduced gradient f'(x) - p g'(x) and the bounds of x

Where rows repeat one another, their prices are not unique and a solver's may be huge. `smallest_prices`
finds moderate ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

TOLERANCE = 1e-6
ROUNDING = 1e-12  # of a sum, relative to its terms
_CAP = 100.0  # large terms loosen a test by this factor at most, so terms that cancel hide nothing
_RIDGE = 1e-6  # its square stays well above the rounding error


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def excess(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)

    def slack(self, values: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The distance to the bound that each price claims to hold."""
        distance = np.where(prices > 0, values - self.lower, self.upper - values)
        return np.where(self.lower == self.upper, 0.0, np.maximum(distance, 0.0))

    def times(self, factors: np.ndarray) -> Bounds:
        return Bounds(self.lower * factors, self.upper * factors)

    def without(self, lifted: np.ndarray) -> Bounds:
        """With no bounds at the given positions."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[lifted], upper[lifted] = -np.inf, np.inf
        return Bounds(lower, upper)

    def inside(self, x: np.ndarray) -> np.ndarray:
        """`x`, with whatever lies on or beyond a bound moved a little way in."""
        step = 0.01 * np.clip(self.upper - self.lower, 0.0, 1.0)
        return np.where(x <= self.lower, self.lower + step, np.where(x >= self.upper, self.upper - step, x))

    def crossed(self) -> np.ndarray:
        """Where no finite number lies between the two."""
        return (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)

    def admit(self, constants: np.ndarray) -> np.ndarray:
        """Which rows without a free variable hold: to 1e-9, relative to values above 1."""
        return np.isfinite(constants) & (self.excess(constants) <= 1e-9 * np.maximum(1.0, np.abs(constants)))

    def magnitudes(self) -> np.ndarray:
        """The sizes of the bounds that are neither 0 nor infinite."""
        sizes = np.abs(np.concatenate(self))
        return sizes[(sizes > 0) & (sizes < np.inf)]


class Violation(NamedTuple):
    condition: str
    in_row: bool  # or else in a column
    position: int
    amount: float

    def describe(self, name: str) -> str:
        return f"inaccurate: {self.condition} fails at {name} by {self.amount:.2g}"


@dataclass(eq=False)
class FirstOrder:
    """A minimisation to first order at `x`.

    Each test is relative to the terms that it adds up. Where those vanish, it is relative to a unit:
    `objective_unit`, `row_units` or `variable_unit`, which are 1 unless the model's own numbers are smaller.
    """

    x: np.ndarray
    gradient: np.ndarray
    values: np.ndarray  # of the rows
    jacobian: sparse.csr_array
    bounds: Bounds
    row_bounds: Bounds
    tolerance: float = TOLERANCE
    objective_unit: float = 1.0
    row_units: np.ndarray | float = 1.0
    variable_unit: float = 1.0
    gradient_noise: np.ndarray | float = 0.0  # what rounding alone does to the reduced gradient
    price_noise: float = 0.0  # and to a price

    @cached_property
    def sizes(self) -> np.ndarray:
        """A large move of each variable: its own size or one unit, but no more than its range."""
        width = self.bounds.upper - self.bounds.lower
        return np.minimum(np.maximum(np.abs(self.x), self.variable_unit), np.where(width > 0, width, np.inf))

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.jacobian)

    @cached_property
    def row_sizes(self) -> np.ndarray:
        return np.maximum(self.magnitudes @ np.abs(self.x) + np.abs(self.values), self.row_units)

    @cached_property
    def objective_size(self) -> float:
        return float((np.abs(self.gradient) * self.sizes).max(initial=self.objective_unit))

    def reduced_gradient(self, prices: np.ndarray) -> np.ndarray:
        return self.gradient - self.jacobian.T @ prices

    def inflation(self, prices: np.ndarray) -> float:
        """How far the largest term of p g'(x) exceeds the gradient that it is there to balance."""
        matrix = self.magnitudes
        weights = np.repeat(np.abs(prices), np.diff(matrix.indptr))
        terms = weights * matrix.data * (self.sizes * (self.bounds.lower < self.bounds.upper))[matrix.indices]
        return float(terms.max(initial=0.0)) / self.objective_size

    def infeasibility(self) -> Violation | None:
        sides = (False, self.bounds, self.x, self.sizes), (True, self.row_bounds, self.values, self.row_sizes)
        for in_row, bounds, values, sizes in sides:
            allowed = self.tolerance * np.minimum(sizes, _CAP) + ROUNDING * sizes
            if found := _worst("feasibility", in_row, bounds.excess(values), allowed):
                return found
        return None

    def violation(self, prices: np.ndarray) -> Violation | None:
        """The worst breach of the first condition that fails, or None if the prices prove the point."""
        return self.infeasibility() or self._not_stationary(prices) or self._not_complementary(prices)

    def _not_stationary(self, prices: np.ndarray) -> Violation | None:
        """What a move of each variable would gain, to first order, is next to nothing."""
        reduced = self.reduced_gradient(prices)
        terms = np.abs(self.gradient) + self.magnitudes.T @ np.abs(prices)
        size = np.clip(terms * self.sizes, self.objective_unit, _CAP * self.objective_size)
        room = np.minimum(self.bounds.slack(self.x, reduced), self.sizes)
        gain = (np.abs(reduced) - self.gradient_noise) * room
        return _worst("stationarity", False, gain, self.tolerance * size)

    def _not_complementary(self, prices: np.ndarray) -> Violation | None:
        room = np.minimum(self.row_bounds.slack(self.values, prices), self.row_sizes)
        size = np.clip(np.abs(prices) * self.row_sizes, self.objective_unit, _CAP * self.objective_size)
        gain = (np.abs(prices) - self.price_noise) * np.maximum(room - ROUNDING * self.row_sizes, 0.0)
        return _worst("complementarity", True, gain, self.tolerance * size)


def largest_by_row(matrix: sparse.csr_array) -> np.ndarray:
    largest = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return largest


def unit_of(sizes: np.ndarray | float) -> np.ndarray:
    """1, or the size itself where that is smaller but not 0."""
    return np.where((sizes > 0) & (sizes < 1), sizes, 1.0)


def _worst(condition: str, in_row: bool, amounts: np.ndarray, allowed: np.ndarray) -> Violation | None:
    broken = ~(amounts <= allowed) | np.isinf(amounts)  # NaN fails too
    if not broken.any():
        return None
    position = int(np.where(broken, amounts / allowed, 0.0).argmax())
    return Violation(condition, in_row, position, float(amounts[position]))


def smallest_prices(point: FirstOrder, prices: np.ndarray) -> np.ndarray:
    """Prices of least norm, and of the right signs, for the rows and bounds that hold."""
    height = len(prices)
    moves = sparse.diags_array(point.sizes * (point.bounds.lower < point.bounds.upper)).tocsr()
    matrix = sparse.vstack([point.jacobian @ moves, moves], format="csr")
    norms = np.where((largest := largest_by_row(matrix)) > 0, largest, 1.0)
    values, sizes = np.append(point.values, point.x), np.append(point.row_sizes, point.sizes)
    lower, upper = (np.append(*sides) for sides in zip(point.row_bounds, point.bounds, strict=True))
    near = point.tolerance * sizes
    on_lower, on_upper = values - lower <= near, upper - values <= near
    held = on_lower | on_upper
    # A row that is only near its bound keeps the price that it has.
    found = np.append(np.where(held[:height], 0.0, prices), np.zeros(len(point.x)))
    target = point.reduced_gradient(found[:height]) * point.sizes
    for _ in range(20):
        found[held] = _least_squares(sparse.diags_array(1 / norms[held]) @ matrix[held], target) / norms[held]
        wrong = held & np.where(found > 0, ~on_lower, ~on_upper)
        if not wrong.any():
            break
        held[wrong], found[wrong] = False, 0.0
    return found[:height]


def _least_squares(matrix: Any, target: np.ndarray) -> np.ndarray:
    """The p of least norm for which M'p is nearest the target: (M M' + ridge^2)^-1 M target, without M M'."""
    height, width = matrix.shape
    blocks: Any = [[_RIDGE * sparse.eye_array(width), matrix.T], [matrix, -_RIDGE * sparse.eye_array(height)]]
    whole, target = sparse.block_array(blocks, format="csc"), np.append(target, np.zeros(height))
    # It is quasi-definite, so it needs no pivoting, which would fill the memory around dense rows.
    factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    found = np.zeros(len(target))
    for _ in range(3):  # iterative refinement
        found += factors.solve(target - whole @ found)
    return found[width:]
