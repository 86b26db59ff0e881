"""Matrices shaped like an arrow: a small block for each zone, bordered by the city's rows and columns.

Zones affect one another through a few unknowns of the whole city, so the work of solving grows in proportion
to the zones. Links between zones would be dense. They are kept as operators, and solved for by GMRES around
the arrow:

    (arrow + inflow outflow) x = b,        (1 + outflow arrow^-1 inflow) y = outflow arrow^-1 b

The nests of attachment are too many for the blocks or the border. They head the arrow with a diagonal,
and the rest of their rows and columns are links.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import autograd
import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.data import Array

Product = Callable[[Array], Array]
MOST_DENSE = 3_000  # links
PER_COLUMN = 40  # solving for so many links together takes about as long as one GMRES, or 8 times with nests


@dataclass(frozen=True, eq=False)
class Arrow:
    """Rows and columns are in the order of `Point.vector`. Work and memory are linear in the zones.

    It multiplies and solves a vector, or many at once as the columns of a matrix.
    """

    head: Array  # a diagonal
    blocks: Array  # [zone, n, n]
    right: Array  # [zone, n, m]: the zones' rows in the city's columns
    below: Array  # [zone, n, m]: the city's rows in the zones' columns, transposed
    corner: Array  # [m, m]

    @property
    def T(self) -> Self:
        return type(self)(self.head, self.blocks.transpose(0, 2, 1), self.below, self.right, self.corner.T)

    def __matmul__(self, vector: Array) -> Array:
        head, zones, city = self._split(vector)
        upper = _flat(self.blocks @ zones) + _flat(self.right) @ city
        lower = _flat(self.below).T @ _flat(zones) + self.corner @ city
        return np.concatenate([self.head[:, None] * head, upper, lower]).reshape(vector.shape)

    def solve(self, vector: Array) -> Array:
        """Eliminate the zones, solve for the city, and substitute back. The factors are kept."""
        (inverses, eliminated), (head, zones, city) = self._factors, self._split(vector)
        local = _flat(inverses @ zones)
        city = self._inverse @ (city - _flat(self.below).T @ local)
        parts = head / self.head[:, None], local - eliminated @ city, city
        return np.concatenate(parts).reshape(vector.shape)

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        (head, zones, city), (on_head, on_zones, on_city) = self._split(row_scale), self._split(diagonal)
        blocks = zones * self.blocks + on_zones * np.eye(zones.shape[1])
        corner = city * self.corner + np.diag(on_city[:, 0])
        head = head[:, 0] * self.head + on_head[:, 0]
        return type(self)(head, blocks, zones * self.right, self.below * city[:, 0], corner)

    def entries(self) -> Array:
        """All but the head's."""
        return np.concatenate([self.blocks, self.right, self.below, self.corner], axis=None)

    @cached_property
    def complement(self) -> Array:
        """The city's rows by the city's unknowns, once the zones have been eliminated."""
        return self.corner - _flat(self.below).T @ self._factors[1]

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        inverses = np.linalg.inv(self.blocks)
        return inverses, _flat(inverses @ self.right)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.complement)

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        """As the head's, the zones' and the city's part of columns."""
        columns, first, last = vector.reshape(len(vector), -1), len(self.head), len(vector) - len(self.corner)
        zones = columns[first:last].reshape(*self.blocks.shape[:2], columns.shape[1])
        return columns[:first], zones, columns[last:]


def _flat(values: Array) -> Array:
    """[zone x n, m]."""
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


@dataclass(frozen=True, eq=False)
class Coupled:
    """arrow + inflow @ outflow, where `outflow` gives the links and `inflow` their effects."""

    arrow: "Arrow | Coupled"
    inflow: Any  # each a sparse matrix or an operator
    outflow: Any
    is_one_way: bool = False  # if so, the links' effects never come back to them
    tolerance: float = 1e-10  # of GMRES
    transposes: "Coupled | None" = None  # the matrix whose factors this one can use

    @property
    def T(self) -> Self:
        return type(self)(self.arrow.T, self.outflow.T, self.inflow.T, self.is_one_way, transposes=self)

    def __matmul__(self, vector: Array) -> Array:
        return self.arrow @ vector + self.inflow @ (self.outflow @ vector)

    def solve(self, vector: Array) -> Array:
        first = self.outflow @ self.arrow.solve(vector)
        return self.arrow.solve(vector - self.inflow @ (first if self.is_one_way else self._links(first)))

    def _links(self, first: Array) -> Array:
        """From what they are without their own effects. For many columns, their round trip is factored."""
        columns, owner = first.reshape(len(first), -1).T, self.transposes or self
        most = PER_COLUMN * len(columns) * (8 if isinstance(self.arrow, Coupled) else 1)
        if "_factors" in vars(owner) or (len(columns) > 1 and len(first) <= min(MOST_DENSE, most)):
            return lu_solve(owner._factors, first, trans=0 if owner is self else 1, check_finite=False)
        return np.transpose([self._by_gmres(column) for column in columns]).reshape(first.shape)

    def _round_trip(self, passed: Array) -> Array:
        return passed + self.outflow @ self.arrow.solve(self.inflow @ passed)

    def _by_gmres(self, first: Array) -> Array:
        """Each of its steps solves the arrow, whose factors are kept."""
        operator = LinearOperator((len(first),) * 2, self._round_trip, dtype=float)
        passed, unfinished = gmres(operator, first, rtol=self.tolerance, restart=100, maxiter=4)
        allowed = max(1e-7, self.tolerance) * np.linalg.norm(first)
        if unfinished and not np.linalg.norm(self._round_trip(passed) - first) <= allowed:
            raise np.linalg.LinAlgError("the links between zones did not converge")
        return passed

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return lu_factor(self._round_trip(np.eye(self.outflow.shape[0])), check_finite=False)

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        scaled = aslinearoperator(sparse.diags_array(row_scale)) @ aslinearoperator(self.inflow)
        return type(self)(self.arrow.combined(row_scale, diagonal), scaled, self.outflow, self.is_one_way)


def linear_map(shape: tuple[int, int], times: Product, transposed: Product | None = None) -> LinearOperator:
    """From its products with the columns of a matrix. autograd finds those of its transpose, if need be."""

    @cache
    def backward(columns: int) -> Product:
        return transposed or autograd.make_vjp(times)(np.zeros((shape[1], columns)))[0]

    def forth(move: Array) -> Array:
        return times(move.reshape(len(move), -1))

    def back(weights: Array) -> Array:
        return backward(weights.size // len(weights))(weights.reshape(len(weights), -1))

    return LinearOperator(shape, matvec=forth, rmatvec=back, matmat=forth, rmatmat=back, dtype=float)


def stacked(parts: Sequence[LinearOperator]) -> LinearOperator:
    """One above the other."""
    if len(parts) == 1:
        return parts[0]
    top, rest = parts[0], stacked(parts[1:])
    rows = sparse.eye_array(top.shape[0] + rest.shape[0], format="csc")
    return aslinearoperator(rows[:, : top.shape[0]]) @ top + aslinearoperator(rows[:, top.shape[0] :]) @ rest


def derivative(function: Callable[[Array], Array], at: Array) -> LinearOperator:
    """The Jacobian of a function of vectors, each product with which is one pass of autograd."""
    forward, (backward, values) = autograd.make_jvp(function)(at), autograd.make_vjp(function)(at)
    forth = quietly(lambda move: forward(move.ravel())[1])
    back = quietly(lambda weights: backward(weights.ravel()))
    return LinearOperator((len(values), len(at)), forth, back, dtype=float)
