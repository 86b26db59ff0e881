"""Matrices shaped like an arrow: a small block for each zone, bordered by the city's rows and columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rbsm_opt.land.inputs.data import Array, Positions


@dataclass(frozen=True, eq=False)
class Arrow:
    """Rows and columns are in the order of `Point.vector`. Work and memory are linear in the zones.

    It multiplies and solves a vector, or many at once as the columns of a matrix.
    """

    blocks: Array  # [zone, n, n]
    right: Array  # [zone, n, m]: the zones' rows in the city's columns
    below: Array  # [zone, n, m]: the city's rows in the zones' columns, transposed
    corner: Array  # [m, m]

    @property
    def T(self) -> Self:
        return type(self)(self.blocks.transpose(0, 2, 1), self.below, self.right, self.corner.T)

    def __matmul__(self, vector: Array) -> Array:
        zones, city = self._split(vector)
        upper = self._flat(self.blocks @ zones) + self._flat(self.right) @ city
        lower = self._flat(self.below).T @ self._flat(zones) + self.corner @ city
        return np.concatenate([upper, lower]).reshape(vector.shape)

    def solve(self, vector: Array) -> Array:
        """Eliminate the zones, solve for the city, and substitute back. The factors are kept."""
        inverses, eliminated, complement = self._factors
        zones, city = self._split(vector)
        local = self._flat(inverses @ zones)
        city = complement @ (city - self._flat(self.below).T @ local)
        return np.concatenate([local - eliminated @ city, city]).reshape(vector.shape)

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        (zones, city), (on_zones, on_city) = self._split(row_scale), self._split(diagonal)
        return type(self)(
            zones * self.blocks + on_zones * np.eye(zones.shape[1]),
            zones * self.right,
            self.below * city[:, 0],
            city * self.corner + np.diag(on_city[:, 0]),
        )

    def entries(self) -> Array:
        return np.concatenate([part.ravel() for part in (self.blocks, self.right, self.below, self.corner)])

    def pattern(self) -> tuple[Positions, Positions]:
        """The row and column of each of `entries`."""
        n_zones, n, m = self.right.shape
        zones, city = np.arange(n_zones * n).reshape(n_zones, n, 1), n_zones * n + np.arange(m)
        parts = [(zones, zones.transpose(0, 2, 1)), (zones, city), (city, zones), (city[:, None], city)]
        rows, columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        inverses = np.linalg.inv(self.blocks)
        eliminated = self._flat(inverses @ self.right)
        return inverses, eliminated, np.linalg.inv(self.corner - self._flat(self.below).T @ eliminated)

    def _flat(self, border: Array) -> Array:
        return border.reshape(border.shape[0] * border.shape[1], border.shape[2])

    def _split(self, vector: Array) -> tuple[Array, Array]:
        n_zones, n, _ = self.blocks.shape
        columns = vector if vector.ndim == 2 else vector[:, None]
        return columns[: n_zones * n].reshape(n_zones, n, columns.shape[1]), columns[n_zones * n :]
