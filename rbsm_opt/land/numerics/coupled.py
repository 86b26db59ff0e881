"""An arrow with links between zones, which are dense and so are seldom written out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.arrow import Arrow

MOST_DENSE = 3_000  # spillovers
PER_COLUMN = 40  # solving for so many spillovers together takes about as long as one GMRES


@dataclass(frozen=True, eq=False)
class Coupled:
    """arrow + inflow @ outflow, where `outflow` gives the spillovers and `inflow` their effects."""

    arrow: Arrow
    inflow: LinearOperator
    outflow: LinearOperator

    @property
    def T(self) -> Self:
        return type(self)(self.arrow.T, self.outflow.T, self.inflow.T)

    def __matmul__(self, vector: Array) -> Array:
        return self.arrow @ vector + self.inflow @ (self.outflow @ vector)

    def solve(self, vector: Array) -> Array:
        """The spillovers come first. For many columns, the matrix of their round trip is factored."""
        first = self.outflow @ self.arrow.solve(vector)
        columns = first.reshape(len(first), -1).T
        if "_factors" in vars(self) or (
            len(columns) > 1 and len(first) <= min(MOST_DENSE, PER_COLUMN * len(columns))
        ):
            spill = lu_solve(self._factors, first, check_finite=False)
        else:
            spill = np.transpose([self._spillovers(column) for column in columns]).reshape(first.shape)
        return self.arrow.solve(vector - self.inflow @ spill)

    def _round_trip(self, spill: Array) -> Array:
        return spill + self.outflow @ self.arrow.solve(self.inflow @ spill)

    def _spillovers(self, first: Array) -> Array:
        """By GMRES. Each of its steps solves the arrow, whose factors are kept."""
        operator = LinearOperator((len(first),) * 2, self._round_trip, dtype=float)
        spill, unfinished = gmres(operator, first, rtol=1e-10, restart=100, maxiter=4)
        if unfinished and not np.linalg.norm(self._round_trip(spill) - first) <= 1e-7 * np.linalg.norm(first):
            raise np.linalg.LinAlgError("the spillovers between zones did not converge")
        return spill

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return lu_factor(self._round_trip(np.eye(self.outflow.shape[0])), check_finite=False)

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        scaled = aslinearoperator(sparse.diags_array(row_scale)) @ self.inflow
        return type(self)(self.arrow.combined(row_scale, diagonal), scaled, self.outflow)
