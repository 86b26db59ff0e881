"""Constraints that repeat one another: which to leave out, and what prices to give them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rbsm_opt.solvers.optimality import FirstOrder, largest_by_row

_SINGULAR = 1e-7  # a singular value that counts as 0, among rows whose largest entry is 1
_RIDGE = 1e-6  # its square stays well above the rounding error


def redundant_equalities(point: FirstOrder) -> np.ndarray:
    """Equalities that follow from the others to first order. Of rows that repeat each other, the last."""
    rows = np.flatnonzero(point.row_bounds.lower == point.row_bounds.upper)
    if not len(rows):
        return rows
    matrix, _ = _normalised(point, point.jacobian[rows])
    # An identity that holds only among feasible points is as inexact as this point is infeasible.
    error = (point.row_bounds.excess(point.values) / point.row_sizes)[rows].max()
    threshold = float(np.clip(10 * error, _SINGULAR, 1e-4))
    solve, random, width = _ridge(matrix, max(threshold, _RIDGE)), np.random.default_rng(0), 8
    while True:
        basis = random.normal(size=(len(rows), min(width, len(rows))))
        for _ in range(3):  # inverse iteration towards the null space of the transpose
            basis = linalg.qr(solve(np.zeros((matrix.shape[1], basis.shape[1])), basis), mode="economic")[0]
        triangle = linalg.qr(matrix.T @ basis, mode="r")[0][: basis.shape[1]]
        _, singular, directions = linalg.svd(triangle)
        null = basis @ directions[np.count_nonzero(singular > threshold) :].T
        if null.shape[1] < width:
            break
        width *= 4
    if not null.size:
        return rows[:0]
    order = linalg.qr(null.T * np.linspace(1, 1.01, len(rows)), mode="r", pivoting=True)[1]
    return np.sort(rows[order[: null.shape[1]]])


def are_implied(point: FirstOrder, rows: tuple[int, ...]) -> bool:
    """Whether rows that were left out hold about as exactly as the others."""
    errors = point.row_bounds.excess(point.values) / point.row_sizes
    of_others = np.delete(errors, list(rows)).max(initial=0.0)
    return bool((errors[list(rows)] <= max(100 * of_others, 1e-11)).all())


def smallest_prices(point: FirstOrder, prices: np.ndarray) -> np.ndarray:
    """Prices of least norm, and of the right signs, for the rows and bounds that hold."""
    height = len(prices)
    identity = sparse.eye_array(len(point.x), format="csr")
    matrix, norms = _normalised(point, sparse.vstack([point.jacobian, identity], format="csr"))
    values, sizes = np.append(point.values, point.x), np.append(point.row_sizes, point.sizes)
    lower, upper = (np.append(*sides) for sides in zip(point.row_bounds, point.bounds, strict=True))
    near = point.tolerance * sizes
    on_lower, on_upper = values - lower <= near, upper - values <= near
    held = on_lower | on_upper
    # A row that is only near its bound keeps the price that it has.
    found = np.append(np.where(held[:height], 0.0, prices), np.zeros(len(point.x)))
    target = point.reduced_gradient(found[:height]) * point.sizes
    for _ in range(20):
        rows = np.flatnonzero(held)
        found[rows] = _ridge(matrix[rows], _RIDGE)(target, np.zeros(len(rows))) / norms[rows]
        wrong = held & np.where(found > 0, ~on_lower, ~on_upper)
        if not wrong.any():
            break
        held[wrong], found[wrong] = False, 0.0
    return found[:height]


def _normalised(point: FirstOrder, rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Per large move of the variables that can move, and divided by each row's largest entry."""
    moves = point.sizes * (point.bounds.lower < point.bounds.upper)
    matrix = rows @ sparse.diags_array(moves).tocsr()
    norms = largest_by_row(matrix)
    norms[norms == 0] = 1.0
    return sparse.diags_array(1 / norms).tocsr() @ matrix, norms


def _ridge(matrix: sparse.csr_array, ridge: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The function (a, b) -> (M M' + ridge^2)^-1 (M a - ridge b), without forming M M'."""
    height, width = matrix.shape
    blocks: list[list[Any]] = [
        [ridge * sparse.eye_array(width), matrix.T],
        [matrix, -ridge * sparse.eye_array(height)],
    ]
    whole = sparse.block_array(blocks, format="csc")
    # It is quasi-definite, so it needs no pivoting, which would fill the memory around dense rows.
    factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        target = np.concatenate([a, b])
        found = factors.solve(target)
        for _ in range(2):  # iterative refinement
            found += factors.solve(target - whole @ found)
        return found[width:]

    return solve
