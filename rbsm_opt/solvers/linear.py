"""Linear programs given as arrays, solved by HiGHS's simplex method. No Pyomo is imported here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rbsm_opt.errors import InputError, suggestion

__all__ = ["LinearSolution", "solve_linear"]

_DEFAULTS = {"output_flag": False, "solver": "simplex"}


@dataclass(frozen=True)
class LinearSolution:
    """A price is the derivative of the objective with respect to the bound that holds.

    Unless the status is "optimal", the objective and all arrays are NaN.
    """

    status: str  # "optimal", "infeasible", "unbounded", or HiGHS's own words in lower case
    x: np.ndarray
    objective: float
    row_prices: np.ndarray
    iterations: int
    column_prices: np.ndarray  # reduced costs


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

    A bound may be infinite, and a single number stands for a whole vector.
    """
    matrix = _compressed(matrix)
    rows, columns = matrix.shape
    cost = _vector("cost", cost, columns)
    bounds = _vector("lower", lower, columns), _vector("upper", upper, columns)
    row_bounds = _vector("row_lower", row_lower, rows), _vector("row_upper", row_upper, rows)
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all()):
        raise InputError("The linear program has a coefficient that is not finite. Check the data behind it.")
    highs = _configured({**_DEFAULTS, **(options or {})})
    if columns == 0:  # HiGHS would not look at the rows
        if (row_bounds[0] > 0).any() or (row_bounds[1] < 0).any():
            return _unsolved("infeasible", rows, columns, 0)
        return LinearSolution("optimal", np.zeros(0), 0.0, np.zeros(rows), 0, np.zeros(0))

    layout = highspy.MatrixFormat.kRowwise if matrix.format == "csr" else highspy.MatrixFormat.kColwise
    sense = highspy.ObjSense.kMaximize if maximize else highspy.ObjSense.kMinimize
    header = columns, rows, matrix.nnz, int(layout), int(sense), 0.0
    entries = matrix.indptr, matrix.indices, matrix.data
    continuous = np.zeros(columns, np.int32)
    if (
        highs.passModel(*header, cost, *bounds, *row_bounds, *entries, continuous)
        == highspy.HighsStatus.kError
    ):
        raise InputError(
            "HiGHS refuses the linear program: a coefficient is 1e15 or more, or a bound is infinite "
            "on the wrong side. Rescale the data."
        )
    highs.run()

    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    info = highs.getInfo()
    iterations = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
    if status != "optimal":
        return _unsolved(status, rows, columns, iterations)
    found = highs.getSolution()
    x, row_prices, column_prices = (
        np.array(found.col_value),
        np.array(found.row_dual),
        np.array(found.col_dual),
    )
    return LinearSolution(status, x, info.objective_function_value, row_prices, iterations, column_prices)


def _unsolved(status: str, rows: int, columns: int, iterations: int) -> LinearSolution:
    x = np.full(columns, np.nan)
    return LinearSolution(status, x, np.nan, np.full(rows, np.nan), iterations, x.copy())


def _compressed(matrix: Any) -> Any:
    """By rows or by columns and without repeated entries; the caller's matrix is never changed."""
    if getattr(matrix, "format", None) not in ("csr", "csc"):
        matrix = sparse.csc_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _vector(name: str, values: ArrayLike, size: int) -> np.ndarray:
    vector = np.asarray(values, dtype=float)
    if vector.ndim == 0:
        vector = np.full(size, vector)
    if vector.shape != (size,):
        raise InputError(f"'{name}' has shape {vector.shape}, but the matrix calls for {size} numbers.")
    if np.isnan(vector).any():
        raise InputError(f"'{name}' holds NaN at position {np.isnan(vector).argmax()}. Give a number.")
    return vector


def _configured(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        value = value.item() if isinstance(value, np.generic) else value
        found, kind = highs.getOptionType(str(name))
        if found == highspy.HighsStatus.kError:
            known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
            raise InputError(f"HiGHS has no option '{name}'. {suggestion(name, known)}")
        if kind == highspy.HighsOptionType.kInt and isinstance(value, float) and value.is_integer():
            value = int(value)
        usable = isinstance(value, int | float | str)
        if not usable or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS's option '{name}' cannot be {value!r}. See HiGHS's list of options.")
    return highs
