"""A program as IPOPT sees it: a minimisation over the free variables and the rows that depend on them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rbsm_opt.solvers.algebra import Algebra
from rbsm_opt.solvers.greybox import UNDEFINED_HERE, BoxRows
from rbsm_opt.solvers.program import Program


class Evaluator:
    """Stacks the algebra and the grey boxes. The methods that take `x` have cyipopt's names and meaning."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._width = len(program.variables)
        self.sign = -1.0 if program.maximize else 1.0
        self._algebra = Algebra(program)
        self._boxes: list[BoxRows] = []
        self.refresh()
        if program.boxes:
            point = self._point(inside(program.start(), *program.bounds()))
            self._boxes = [BoxRows(box, program.column_of, point) for box in program.boxes]
        self._parts: list[Algebra | BoxRows] = [self._algebra, *self._boxes]
        skipped = len(program.parameters)

        rows, columns = np.concatenate([part.jacobian_pattern for part in self._parts], axis=1)
        free = columns >= skipped
        self._in_gradient = np.flatnonzero(free & (rows == 0))
        self._gradient_columns = columns[self._in_gradient] - skipped
        self.has_objective = bool(len(self._in_gradient))
        self._in_jacobian = np.flatnonzero(free & (rows > 0))
        rows, columns = rows[self._in_jacobian], columns[self._in_jacobian] - skipped
        # A row without a free variable would make the Jacobian singular, so IPOPT never sees it.
        self.is_live = np.bincount(rows, minlength=program.height) > 0
        self._jacobian_pattern = (np.cumsum(self.is_live) - 1)[rows], columns

        rows, columns = np.concatenate([part.hessian_pattern for part in self._parts], axis=1)
        self._in_hessian = np.flatnonzero(columns >= skipped)
        self._hessian_pattern = rows[self._in_hessian] - skipped, columns[self._in_hessian] - skipped

    def refresh(self) -> None:
        """Read the parameters again."""
        self._parameters = self._program.parameter_values()
        self._kept: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for box in self._boxes:
            box.forget()

    def rows(self, x: np.ndarray) -> np.ndarray:
        """The value of every row of the program."""
        point = self._point(x)
        return np.concatenate([self._algebraic("values", x), *(box.values(point) for box in self._boxes)])

    def objective(self, x: np.ndarray) -> float:
        return self.sign * float(self._algebraic("values", x)[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = np.zeros(self._width)
        gradient[self._gradient_columns] = self.sign * self._algebraic("jacobian", x)[self._in_gradient]
        return gradient

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.rows(x)[self.is_live]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        point = self._point(x)
        entries = [self._algebraic("jacobian", x), *(box.jacobian(point) for box in self._boxes)]
        return np.concatenate(entries)[self._in_jacobian]

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, objective_factor: float) -> np.ndarray:
        weights = np.zeros(len(self.is_live))
        weights[0], weights[self.is_live] = self.sign * objective_factor, multipliers
        point = self._point(x)
        entries = [part.hessian(point, weights[part.rows]) for part in self._parts]
        return np.concatenate(entries)[self._in_hessian]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian_pattern

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian_pattern

    def matrix(self, x: np.ndarray) -> sparse.csr_array:
        """The Jacobian of the constraints."""
        shape = int(self.is_live.sum()), self._width
        return sparse.csr_array((self.jacobian(x), self._jacobian_pattern), shape=shape)

    def undefined_row(self, x: np.ndarray) -> int | None:
        """The first row of the program without a finite value at `x`, or else without finite derivatives."""
        point = self._point(x)
        for order in range(3):
            for part in self._parts:
                try:
                    rows = part.undefined_rows(order, point)
                except UNDEFINED_HERE:
                    return int(part.rows.start)
                if len(rows):
                    return int(rows.min())
        return None

    def _point(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._parameters, x])

    def _algebraic(self, method: str, x: np.ndarray) -> np.ndarray:
        """The objective and the constraints are evaluated together, but IPOPT asks for them one by one."""
        if method not in self._kept or not np.array_equal(self._kept[method][0], x):
            self._kept[method] = x.copy(), getattr(self._algebra, method)(self._point(x))
        return self._kept[method][1]


def inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`x`, with whatever lies on or beyond a bound moved a little way in."""
    step = 0.01 * np.clip(upper - lower, 0.0, 1.0)
    return np.where(x <= lower, lower + step, np.where(x >= upper, upper - step, x))
