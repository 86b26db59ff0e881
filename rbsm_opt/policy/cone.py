"""The directions that binding constraints allow.

A gradient g splits into a direction d within their cone, and a part that they absorb (Moreau):

    g = d + normals' multipliers + what the coordinates' own bounds absorb

The point is stationary exactly if d = 0. Otherwise d is the steepest feasible ascent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from rbsm_opt.land.data import Array, Mask

DEPENDENT = 1e-5  # unit normals repeat one another if a combination of them is shorter than this
IMMOVABLE = 1e-8  # a shorter normal is rounding


@dataclass(frozen=True, eq=False)
class Cone:
    """The masks run over the rows of `normals`, then over the coordinates."""

    normals: Array  # [constraint, coordinate]
    no_fall: Mask
    no_rise: Mask

    def rates(self, direction: Array) -> Array:
        """How fast each constraint, then each coordinate, moves."""
        return np.append(self.normals @ direction, direction)

    @property
    def lengths(self) -> Array:
        """Of each row's normal, then 1 for each coordinate. Infinite for a row that nothing moves."""
        lengths = np.linalg.norm(self.normals, axis=1)
        return np.append(np.where(lengths > IMMOVABLE, lengths, np.inf), np.ones(self.normals.shape[1]))

    def holding(self, which: Mask) -> "Cone":
        """The face on which these stay as they are."""
        return Cone(self.normals, self.no_fall | which, self.no_rise | which)

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """The direction, and the multipliers of rows and coordinates: the gain from raising each bound.

        Where several sets of multipliers would do, those of the unit normals have the least sum of squares.
        """
        m, lengths = len(self.normals), self.lengths
        rising, falling = np.flatnonzero(self.no_rise[:m]), np.flatnonzero(self.no_fall[:m])
        rows, signs = np.append(rising, falling), np.repeat([1.0, -1.0], [len(rising), len(falling)])
        outward = self.normals[rows].T * (signs / lengths[rows])
        low, high = np.where(self.no_fall[m:], 0.0, -np.inf), np.where(self.no_rise[m:], 0.0, np.inf)
        weights = _least_weights(outward, gradient, low, high) if len(rows) else np.zeros(0)
        multipliers = np.bincount(rows, weights * signs / lengths[rows], m)
        rest = gradient - multipliers @ self.normals
        direction = rest.clip(low, high)
        return direction, np.append(multipliers, rest - direction)

    def dependent(self, groups: sparse.csr_array) -> Mask:
        """The groups whose binding rows follow from others, so that their multipliers have no one sum."""
        binding = self.no_fall | self.no_rise
        rows = np.flatnonzero(binding[: len(self.normals)])
        sums = groups[:, rows] / np.nan_to_num(self.lengths[rows], posinf=1.0)
        return ((sums @ self._spans(binding)[0]) ** 2).sum(axis=1) < (1 - 1e-8) * (sums**2).sum(axis=1)

    def tangent(self) -> Callable[[Array], Array]:
        """The projection on the directions in which all that can move neither way stays as it is."""
        held = self.no_fall & self.no_rise
        free, across = ~held[len(self.normals) :], self._spans(held)[1]
        return lambda direction: free * (direction - across @ (free * direction) @ across)

    def _spans(self, held: Mask) -> tuple[Array, Array]:
        """Orthonormal bases for the columns and the rows of the held normals, in the other coordinates."""
        rows, fixed = np.split(held, [len(self.normals)])
        units = self.normals[rows] / self.lengths[: len(rows)][rows, None] * ~fixed
        left, values, right = np.linalg.svd(units, full_matrices=False)
        return left[:, values > DEPENDENT], right[values > DEPENDENT]


def _least_weights(columns: Array, target: Array, low: Array, high: Array) -> Array:
    """min |clip(target - columns w, low, high)|^2 + |DEPENDENT w|^2 over w >= 0, by Newton's method."""

    def loss(weights: Array) -> float:
        rest = (target - columns @ weights).clip(low, high)
        return float(rest @ rest + DEPENDENT**2 * weights @ weights)

    n = columns.shape[1]
    weights, counted = np.zeros(n), np.isinf(low) & np.isinf(high)
    for attempt in range(100):
        matrix = np.vstack([columns[counted], DEPENDENT * np.eye(n)])
        step = nnls(matrix, np.append(target[counted], np.zeros(n)), maxiter=50 * n)[0] - weights
        if attempt:
            step *= min(0.5 ** np.arange(30), key=lambda length: loss(weights + length * step))
            if not loss(weights + step) < (1 - 1e-9) * loss(weights):
                break
        weights = weights + step
        rest = target - columns @ weights
        counted = (low < rest) & (rest < high) | np.isinf(low) & np.isinf(high)
    return weights
