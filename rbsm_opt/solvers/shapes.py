"""Differentiate a shape once with CasADi, then evaluate it for all its terms in one call."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.terms import NUMBER, PARAMETER, VARIABLE, LikeTerms, Shape

_SAME_NAME = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh ceil floor"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    "sum": lambda *parts: ca.sum1(ca.vertcat(*parts)),
    "product": operator.mul,
    "division": operator.truediv,
    "negation": operator.neg,
    "power": operator.pow,
    "abs": ca.fabs,
    "log10": lambda x: ca.log(x) / math.log(10),
    "if": ca.if_else,
    "equality": ca.eq,
    "max": lambda *parts: reduce(ca.fmax, parts),
    "min": lambda *parts: reduce(ca.fmin, parts),
}


class _Derivatives(NamedTuple):
    """Functions of (leaves, numbers) for one term, and the leaves that each entry belongs to."""

    functions: tuple[Any, Any, Any]  # the value, the gradient and the Hessian's lower triangle
    first: np.ndarray
    second: tuple[np.ndarray, np.ndarray]


class Batch:
    """All terms of one shape. Arrays have a line for each term."""

    def __init__(self, shape: Shape, terms: LikeTerms) -> None:
        self._source = shape, terms
        derivatives = _differentiate(shape)
        count = len(terms.rows)
        self.rows = np.array(terms.rows)
        self.weights = np.array(terms.weights)
        self._columns = np.array(terms.columns).reshape(count, -1)
        self._leaves = np.zeros(self._columns.shape)
        self._numbers = np.array(terms.numbers, dtype=float)
        self._calls = [self._bind(function, count) for function in derivatives.functions]
        self.gradient_columns = self._columns[:, derivatives.first]
        self.hessian_columns = tuple(self._columns[:, leaves] for leaves in derivatives.second)

    def __reduce__(self) -> tuple[Any, ...]:
        """CasADi's buffers cannot be pickled, so a copy binds its own."""
        return Batch, self._source

    def evaluate(self, order: int, point: np.ndarray) -> np.ndarray:
        """Values (order 0) or derivatives (1, 2) without the weights, valid until the next call."""
        _, call, result = self._calls[order]
        if result.size:
            point.take(self._columns, out=self._leaves, mode="clip")
            call()
        return result

    def _bind(self, function: Any, count: int) -> tuple[Any, Callable[[], None], np.ndarray]:
        """Let CasADi read and write our arrays in place. The buffer must outlive the call."""
        result = np.zeros((count, function.nnz_out(0)))
        buffer, call = function.map(count).buffer()
        buffer.set_arg(0, self._leaves.reshape(-1).data)
        buffer.set_arg(1, self._numbers.data)
        buffer.set_res(0, result.reshape(-1).data)
        return buffer, call, result


@lru_cache(maxsize=512)
def _differentiate(shape: Shape) -> _Derivatives:
    blanks = [step for step in shape if step in (VARIABLE, PARAMETER)]
    free = np.flatnonzero([step == VARIABLE for step in blanks])
    leaves, numbers = ca.SX.sym("x", len(blanks)), ca.SX.sym("c", shape.count(NUMBER))
    term = _replay(shape, leaves, numbers)
    variables = leaves[free.tolist(), 0]
    gradient = ca.densify(ca.gradient(term, variables))
    # Colouring for symmetry makes an arrow cheap, but on a dense block it costs far more than it saves.
    is_sparse = ca.jacobian_sparsity(gradient, variables).nnz() <= 20 * len(free)
    hessian = ca.tril(ca.jacobian(gradient, variables, {"symmetric": is_sparse}))
    gradient = ca.sparsify(gradient)
    value, first, second = (
        ca.Function("term", [leaves, numbers], [result]) for result in (ca.densify(term), gradient, hessian)
    )
    rows, columns = hessian.sparsity().get_triplet()
    return _Derivatives((value, first, second), free[gradient.sparsity().row()], (free[rows], free[columns]))


def _replay(shape: Shape, leaves: Any, numbers: Any) -> Any:
    next_leaf, next_number = iter(ca.vertsplit(leaves)), iter(ca.vertsplit(numbers))
    results: list[Any] = []
    for step in shape:
        if step == NUMBER:
            results.append(next(next_number))
        elif step in (VARIABLE, PARAMETER):
            results.append(next(next_leaf))
        else:
            results.append(_apply(step[0], [results[position] for position in step[1:]]))
    return results[-1]


def _apply(operation: Any, parts: list[Any]) -> Any:
    match operation:
        case ("whole power", exponent):
            return parts[0] ** exponent
        case ("inequality", strict):
            pairs = zip(strict, parts, parts[1:], strict=False)
            return reduce(ca.logic_and, [low < high if sharp else low <= high for sharp, low, high in pairs])
    if operation not in _OPERATIONS:
        raise InputError(f"The function '{operation}' has no known derivative. Put it in a grey box.")
    return _OPERATIONS[operation](*parts)
