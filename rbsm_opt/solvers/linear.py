"""Linear programs given as arrays, solved by HiGHS's simplex method. No Pyomo is imported here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.optimality import Bounds
from rbsm_opt.solvers.simplex import LinearProgram, LinearSolution

__all__ = ["LinearSolution", "solve_linear"]


def solve_linear(
    cost: ArrayLike,
    matrix: Any,
    row_lower: ArrayLike,
    row_upper: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    maximize: bool = False,
    options: Mapping[str, Any] | None = None,
) -> LinearSolution:
    """Optimise `cost @ x` where `row_lower <= matrix @ x <= row_upper` and `lower <= x <= upper`.

    Parameters
    ----------
    cost, row_lower, row_upper, lower, upper
        Vectors. A single number stands for a whole vector, and a bound may be infinite.
    matrix
        A dense or sparse matrix. It is not changed.
    maximize
        Whether to maximise instead of minimising.
    options
        HiGHS's options, by its own names.

    Returns
    -------
    LinearSolution
        Its status is "optimal" only if the point and its prices pass the check of optimality.

    Examples
    --------
    >>> solve_linear([3, 5], [[1, 2]], 0, 4, 0, 3, maximize=True).objective
    11.5
    """
    matrix = _by_rows(matrix)
    rows, columns = matrix.shape
    cost = _vector("cost", cost, columns)
    bounds = Bounds(_vector("lower", lower, columns), _vector("upper", upper, columns))
    row_bounds = Bounds(_vector("row_lower", row_lower, rows), _vector("row_upper", row_upper, rows))
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all()):
        raise InputError("The linear program has a coefficient that is not finite. Check the data behind it.")
    for kind, sides in ("column", bounds), ("row", row_bounds):
        if (wrong := (sides.lower == np.inf) | (sides.upper == -np.inf)).any():
            raise InputError(
                f"A bound of {kind} {wrong.argmax()} is infinite on the wrong side. Check its sign."
            )
    return LinearProgram(cost, matrix, bounds, row_bounds, maximize).solve(options)


def _by_rows(given: Any) -> sparse.csr_array:
    """A copy without repeated entries or zeros."""
    try:
        table: Any = given if sparse.issparse(given) else np.asarray(given, dtype=float)
        matrix = sparse.csr_array(table).astype(float, casting="same_kind", copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"'matrix' cannot be read: {error}. Give a matrix of real numbers.") from error
    if matrix.ndim != 2:
        raise InputError(f"'matrix' has shape {matrix.shape}. Give it rows and columns.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _vector(name: str, values: ArrayLike, size: int) -> np.ndarray:
    try:
        vector = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"'{name}' cannot be read: {error}. Give real numbers.") from error
    if vector.ndim == 0:
        vector = np.full(size, vector)
    if vector.shape != (size,):
        raise InputError(f"'{name}' has shape {vector.shape}, but the matrix calls for {size} numbers.")
    if np.isnan(vector).any():
        raise InputError(f"'{name}' holds NaN at position {np.isnan(vector).argmax()}. Give a number.")
    return vector
