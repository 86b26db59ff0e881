"""Operations that serve plain arrays, arrays that autograd is tracing, and arrays of Pyomo expressions."""

from importlib import import_module
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import getval, isbox
from scipy import sparse

from rbsm_opt.land.inputs.data import Array

TINY = 1e-300  # keeps the logarithm of an underflow finite

quietly = np.errstate(all="ignore")  # a wild trial point gives inf or nan, and the solver steps back


class _Pyomo:
    """`pyomo.environ`, imported on first use: it is slow to load, and `newton` does without it."""

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(import_module("pyomo.environ"), name))
        return getattr(self, name)


pyo: Any = _Pyomo()


def constant(values: Array) -> Array:
    """The plain numbers, through which no derivative flows."""
    return getval(values)


def with_axis(values: Array, axis: int) -> Array:
    """`expand_dims`, which on a small city costs more than the arithmetic that it serves."""
    shape = values.shape
    return values.reshape((*shape[:axis], 1, *shape[axis:]))


def joined(parts: list[Array], axis: int = 0) -> Array:
    """`concatenate`, without the cost of autograd where nothing is traced."""
    return (anp if any(map(isbox, parts)) else np).concatenate(parts, axis=axis)


@primitive
def product(matrix: sparse.csr_array, vector: Array) -> Array:
    """matrix @ vector."""
    if vector.dtype != object:
        return matrix @ vector
    rows = sparse.csr_array(matrix)
    terms = [w * x if w else 0.0 for w, x in zip(rows.data.tolist(), vector[rows.indices], strict=True)]
    sums = (sum(terms[first:last]) for first, last in zip(rows.indptr, rows.indptr[1:], strict=False))
    return np.fromiter(sums, dtype=object)


defvjp(product, None, lambda _, matrix, vector: lambda slope: product(matrix.T, slope))
defjvp(product, None, "same")


def x_log_x(values: Array) -> Array:
    """x ln x, which is 0 at 0."""
    if values.dtype != object:
        return values * np.log(values + TINY)
    return np.frompyfunc(lambda x: x * pyo.log(x + 1e-100), 1, 1)(values)
