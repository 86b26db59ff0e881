"""Arithmetic that serves numbers and algebra alike, so that each outcome is defined once.

A `Vector` is an array of numbers, an array of Pyomo expressions, or `Traced` numbers that can be
differentiated in reverse.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from rbsm_opt.land.inputs.data import Array

Vector = Any
Matrix = Any  # dense or sparse
Seeds = dict[str, Matrix]  # for each source, the derivatives of some rows by its entries


class Traced:
    """`pull(seed, seeds)` adds to `seeds` the derivatives of `seed @ value` by each source."""

    __array_ufunc__ = None  # so that NumPy leaves `array * traced` to us

    def __init__(self, value: Array, pull: Callable[[Matrix, Seeds], None]) -> None:
        self.value, self.pull = value, pull

    @classmethod
    def source(cls, name: str, value: Array) -> Traced:
        return cls(value, partial(_pull_source, name))

    def __add__(self, other: Vector) -> Traced:
        return _combined(self.value + numbers(other), (self, None), (other, None))

    def __mul__(self, other: Vector) -> Traced:
        return _combined(self.value * numbers(other), (self, numbers(other)), (other, self.value))

    def __sub__(self, other: Vector) -> Traced:
        return self + -1.0 * other

    def __rsub__(self, other: Vector) -> Traced:
        return -1.0 * self + other

    __radd__, __rmul__ = __add__, __mul__


def add_seed(seeds: Seeds, source: str, seed: Matrix) -> None:
    seeds[source] = seeds[source] + seed if source in seeds else seed


def pulled(readings: list[Traced], seed: Matrix, seeds: Seeds) -> Seeds:
    """Pull each reading by its own columns of the seed."""
    first = 0
    for reading in readings:
        reading.pull(seed[:, first : (first := first + len(reading.value))], seeds)
    return seeds


def _combined(value: Array, *operands: tuple[Vector, Any]) -> Traced:
    """The result of an operation entry by entry, from each operand and its slope (None for 1)."""
    return Traced(value, partial(_pull_operands, operands))


# These are not closures, so that a planner's model can be pickled.
def _pull_source(name: str, seed: Matrix, seeds: Seeds) -> None:
    add_seed(seeds, name, seed)


def _pull_operands(operands: tuple[tuple[Vector, Any], ...], seed: Matrix, seeds: Seeds) -> None:
    for operand, slope in operands:
        if isinstance(operand, Traced):
            operand.pull(seed if slope is None else seed * slope, seeds)


def _pull_total(weights: sparse.csr_array, vector: Traced, seed: Matrix, seeds: Seeds) -> None:
    vector.pull(seed @ weights, seeds)


def numbers(vector: Vector) -> Array:
    return vector.value if isinstance(vector, Traced) else vector


def expressions(items: Any) -> Array:
    """Pyomo expressions in a plain array."""
    return np.fromiter(items, dtype=object)


def total(weights: sparse.csr_array, vector: Vector) -> Vector:
    """weights @ vector."""
    if isinstance(vector, Traced):
        return Traced(weights @ vector.value, partial(_pull_total, weights, vector))
    if vector.dtype != object:
        return weights @ vector
    weights = weights.tocsr()
    terms = [w * x if w else 0.0 for w, x in zip(weights.data.tolist(), vector[weights.indices], strict=True)]
    return expressions(sum(terms[a:b]) for a, b in zip(weights.indptr, weights.indptr[1:], strict=False))


def x_log_x(vector: Vector) -> Vector:
    """x ln x, which is 0 at 0."""
    if isinstance(vector, Traced):
        log = np.log(vector.value + 1e-300)
        return _combined(vector.value * log, (vector, log + 1))
    if vector.dtype != object:
        return vector * np.log(vector + 1e-300)
    return expressions(x * pyo.log(x + 1e-100) for x in vector)


def picking(columns: Array, width: int) -> sparse.csr_array:
    """The matrix whose rows pick these entries of a vector. A negative column picks nothing."""
    columns = np.ravel(columns)
    used = columns >= 0
    pointers = np.append(0, np.cumsum(used))
    return sparse.csr_array((np.ones(used.sum()), columns[used], pointers), shape=(len(columns), width))


def row_of(weights: Array) -> sparse.csr_array:
    return sparse.csr_array(np.reshape(weights, (1, -1)).astype(float))
