"""An arrow with links between zones, which are dense and so are never written out."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.arrow import Arrow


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
        return self.arrow @ vector + self.inflow.matvec(self.outflow.matvec(vector))

    def solve(self, vector: Array) -> Array:
        """GMRES finds the spillovers. Each of its steps solves the arrow, whose factors are kept."""

        def round_trip(spill: Array) -> Array:
            return spill + self.outflow.matvec(self.arrow.solve(self.inflow.matvec(spill)))

        size, first = self.outflow.shape[0], self.outflow.matvec(self.arrow.solve(vector))
        operator = LinearOperator((size, size), round_trip, dtype=float)
        spill, unfinished = gmres(operator, first, rtol=1e-10, restart=100, maxiter=4)
        if unfinished and not np.linalg.norm(round_trip(spill) - first) <= 1e-7 * np.linalg.norm(first):
            raise np.linalg.LinAlgError("the spillovers between zones did not converge")
        return self.arrow.solve(vector - self.inflow.matvec(spill))

    def combined(self, row_scale: Array, diagonal: Array) -> Self:
        """diag(row_scale) @ self + diag(diagonal)."""
        scaled = aslinearoperator(sparse.diags_array(row_scale)) @ self.inflow
        return type(self)(self.arrow.combined(row_scale, diagonal), scaled, self.outflow)
