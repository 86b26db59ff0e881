"""Matrices shaped like an arrow: a small block for each zone, bordered by the city's rows and columns.

Zones affect one another through a few unknowns of the whole city, so the work of solving grows in proportion
to the zones. Links between zones would be dense. They are kept as operators, and solved for by GMRES around
the arrow:

    (arrow + inflow outflow) x = b,        (1 + outflow arrow^-1 inflow) y = outflow arrow^-1 b

The nests of attachment are too many for the blocks or the border. They head the arrow, and are links too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import autograd
import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.data import Array, Positions

MOST_DENSE = 3_000  # links
PER_COLUMN = 40  # solving for so many links together takes about as long as one GMRES, or 8 times with nests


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
        inverses, eliminated = self._factors
        zones, city = self._split(vector)
        local = self._flat(inverses @ zones)
        city = self._inverse @ (city - self._flat(self.below).T @ local)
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
    def complement(self) -> Array:
        """The city's rows by the city's unknowns, once the zones have been eliminated."""
        return self.corner - self._flat(self.below).T @ self._factors[1]

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        inverses = np.linalg.inv(self.blocks)
        return inverses, self._flat(inverses @ self.right)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.complement)

    def _flat(self, border: Array) -> Array:
        return border.reshape(border.shape[0] * border.shape[1], border.shape[2])

    def _split(self, vector: Array) -> tuple[Array, Array]:
        n_zones, n, _ = self.blocks.shape
        columns = vector if vector.ndim == 2 else vector[:, None]
        return columns[: n_zones * n].reshape(n_zones, n, columns.shape[1]), columns[n_zones * n :]


@dataclass(frozen=True, eq=False)
class Headed:
    """[[diag(head), 0], [side, arrow]], or the transpose of such a matrix."""

    head: Array
    side: LinearOperator
    arrow: Arrow
    is_transposed: bool = False  # if so, `arrow` is transposed already

    @property
    def T(self) -> Self:
        return type(self)(self.head, self.side, self.arrow.T, not self.is_transposed)

    def __matmul__(self, vector: Array) -> Array:
        first, rest = np.split(vector, [len(self.head)])
        upper, lower = (self.head * first.T).T, self.arrow @ rest
        if self.is_transposed:
            return np.concatenate([upper + self.side.T @ rest, lower])
        return np.concatenate([upper, lower + self._beside(first)])

    def solve(self, vector: Array) -> Array:
        first, rest = np.split(vector, [len(self.head)])
        if self.is_transposed:
            rest = self.arrow.solve(rest)
            return np.concatenate([((first - self.side.T @ rest).T / self.head).T, rest])
        first = (first.T / self.head).T
        return np.concatenate([first, self.arrow.solve(rest - self._beside(first))])

    def _beside(self, first: Array) -> Array | float:
        return self.side @ first if first.any() else 0.0

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        assert not self.is_transposed
        n = len(self.head)
        side = aslinearoperator(sparse.diags_array(row_scale[n:])) @ self.side
        return type(self)(
            row_scale[:n] * self.head + diagonal[:n], side, self.arrow.combined(row_scale[n:], diagonal[n:])
        )


@dataclass(frozen=True, eq=False)
class Coupled:
    """arrow + inflow @ outflow, where `outflow` gives the links and `inflow` their effects."""

    arrow: Arrow | Headed
    inflow: LinearOperator
    outflow: LinearOperator
    tolerance: float = 1e-10  # of GMRES
    transposes: "Coupled | None" = None  # the matrix whose factors this one can use

    @property
    def T(self) -> Self:
        return type(self)(self.arrow.T, self.outflow.T, self.inflow.T, transposes=self)

    def __matmul__(self, vector: Array) -> Array:
        return self.arrow @ vector + self.inflow @ (self.outflow @ vector)

    def solve(self, vector: Array) -> Array:
        """The links come first. For many columns, the matrix of their round trip is factored."""
        first = self.outflow @ self.arrow.solve(vector)
        columns = first.reshape(len(first), -1).T
        owner, most = (
            self.transposes or self,
            PER_COLUMN * len(columns) * (8 if isinstance(self.arrow, Headed) else 1),
        )
        if "_factors" in vars(owner) or (len(columns) > 1 and len(first) <= min(MOST_DENSE, most)):
            passed = lu_solve(owner._factors, first, trans=0 if owner is self else 1, check_finite=False)
        else:
            passed = np.transpose([self._links(column) for column in columns]).reshape(first.shape)
        return self.arrow.solve(vector - self.inflow @ passed)

    def _round_trip(self, passed: Array) -> Array:
        return passed + self.outflow @ self.arrow.solve(self.inflow @ passed)

    def _links(self, first: Array) -> Array:
        """By GMRES. Each of its steps solves the arrow, whose factors are kept."""
        operator = LinearOperator((len(first),) * 2, self._round_trip, dtype=float)
        passed, unfinished = gmres(operator, first, rtol=self.tolerance, restart=100, maxiter=4)
        if unfinished and not np.linalg.norm(self._round_trip(passed) - first) <= max(
            1e-7, self.tolerance
        ) * np.linalg.norm(first):
            raise np.linalg.LinAlgError("the links between zones did not converge")
        return passed

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return lu_factor(self._round_trip(np.eye(self.outflow.shape[0])), check_finite=False)

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        scaled = aslinearoperator(sparse.diags_array(row_scale)) @ self.inflow
        return type(self)(self.arrow.combined(row_scale, diagonal), scaled, self.outflow)


def by_zone(own: Array, city: Array | None = None) -> LinearOperator:
    """The matrix whose rows [zone, row] have the entries `own` in their zone's columns, then the `city`'s."""
    own, (n_zones, height, width) = own.copy(), own.shape
    city = np.zeros((n_zones, height, 0)) if city is None else city
    border = city.reshape(n_zones * height, city.shape[2])

    def times(move: Array) -> Array:
        zones = move[: n_zones * width].reshape(n_zones, width, move.shape[1])
        return (own @ zones).reshape(len(border), move.shape[1]) + border @ move[n_zones * width :]

    def back(weights: Array) -> Array:
        zones = own.swapaxes(1, 2) @ weights.reshape(n_zones, height, weights.shape[1])
        return np.vstack([zones.reshape(n_zones * width, weights.shape[1]), border.T @ weights])

    return linear_operator((len(border), n_zones * width + border.shape[1]), times, back)


def linear_operator(
    shape: tuple[int, int], times: Callable[[Array], Array], back: Callable[[Array], Array]
) -> LinearOperator:
    """From its products, and those of its transpose, with the columns of a matrix."""
    return LinearOperator(
        shape,
        matvec=lambda vector: times(vector.reshape(-1, 1)),
        rmatvec=lambda vector: back(vector.reshape(-1, 1)),
        matmat=times,
        rmatmat=back,
        dtype=float,
    )


def linear_map(shape: tuple[int, int], times: Callable[[Array], Array]) -> LinearOperator:
    """From its products alone, which autograd transposes."""

    @cache
    def backward(columns: int) -> Callable[[Array], Array]:
        return autograd.make_vjp(times)(np.zeros((shape[1], columns)))[0]

    return linear_operator(shape, times, lambda weights: backward(weights.shape[1])(weights))


def stacked(parts: Sequence[LinearOperator]) -> LinearOperator:
    """One above the other."""
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([part.shape[0] for part in parts])

    def back(weights: Array) -> Array:
        return np.sum(
            [part.T @ own for part, own in zip(parts, np.split(weights, ends[:-1]), strict=True)], 0
        )

    shape = int(ends[-1]), parts[0].shape[1]
    return linear_operator(shape, lambda move: np.vstack([part @ move for part in parts]), back)


def derivative(function: Callable[[Array], Array], at: Array) -> LinearOperator:
    """The Jacobian of a function of vectors, each product with which is one pass of autograd."""
    forward, (backward, values) = autograd.make_jvp(function)(at), autograd.make_vjp(function)(at)
    return LinearOperator(
        (len(values), len(at)),
        quietly(lambda move: forward(move.ravel())[1]),
        quietly(lambda weights: backward(weights.ravel())),
        dtype=float,
    )
