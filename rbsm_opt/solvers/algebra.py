"""Values and exact sparse derivatives of the objective and the algebraic constraints."""

from __future__ import annotations

import numpy as np

from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.shapes import Batch


class Algebra:
    """Adds up the linear part and the batches of terms. Patterns are in the program's rows and columns."""

    def __init__(self, program: Program) -> None:
        self.rows = slice(0, len(program.constants))
        self._constants, self._linear = program.constants, program.linear
        self._batches = batches = [Batch(shape, terms) for shape, terms in program.terms.items()]
        self._term_rows = _joined([batch.rows for batch in batches])

        linear = program.linear.tocoo()
        rows = [batch.rows.repeat(batch.gradient_columns.shape[1]) for batch in batches]
        columns = [batch.gradient_columns for batch in batches]
        self._first = _Merger(_joined([linear.row, *rows]), _joined([linear.col, *columns]))
        self.jacobian_pattern = self._first.pattern

        one, other = (_joined([batch.hessian_columns[side] for batch in batches]) for side in (0, 1))
        self._second = _Merger(np.maximum(one, other), np.minimum(one, other))
        self.hessian_pattern = self._second.pattern

    def values(self, point: np.ndarray) -> np.ndarray:
        terms = _joined([batch.weights * batch.evaluate(0, point)[:, 0] for batch in self._batches])
        return self._constants + self._linear @ point + np.bincount(self._term_rows, terms, self.rows.stop)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        terms = [batch.weights[:, None] * batch.evaluate(1, point) for batch in self._batches]
        return self._first.add_up(_joined([self._linear.data, *terms]))

    def hessian(self, point: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The lower triangle of the rows' Hessians, weighted by their multipliers."""
        entries = []
        for batch in self._batches:
            weights = (batch.weights * multipliers[batch.rows])[:, None]
            entries.append(np.where(weights == 0, 0.0, weights * batch.evaluate(2, point)))
        return self._second.add_up(_joined(entries))

    def undefined_rows(self, order: int, point: np.ndarray) -> np.ndarray:
        """The rows whose values (order 0) or derivatives (1, 2) are not finite."""
        if order == 0:
            return np.flatnonzero(~np.isfinite(self.values(point)))
        return _joined([b.rows[~np.isfinite(b.evaluate(order, point)).all(axis=1)] for b in self._batches])


class _Merger:
    """Sums the entries of a sparse matrix that fall on the same place."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        width = int(columns.max(initial=0)) + 1
        places, self._place_of = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        self.pattern = np.divmod(places, width)

    def add_up(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._place_of, entries, len(self.pattern[0]))


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(arrays, axis=None) if arrays else np.zeros(0, dtype=int)
