"""Arithmetic that serves plain arrays, arrays that autograd is tracing, and arrays of Pyomo expressions.

So an equation is written once, and gives its value, its derivatives and its rows in a Pyomo model.
"""

import operator
from collections.abc import Callable
from functools import partial
from importlib import import_module
from math import isinf
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import getval, isbox
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from rbsm_opt.land.data import Array, Mask

TINY = 1e-300  # keeps the logarithm of an underflow finite
quietly = np.errstate(all="ignore")  # a wild trial point gives inf or nan, and the solver steps back


class _Pyomo:
    """`pyomo.environ`, imported on first use: it is slow to load, and `newton` does without it."""

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(import_module("pyomo.environ"), name))
        return getattr(self, name)


pyo: Any = _Pyomo()


def constant(values: Any) -> Array:
    """The plain numbers, through which no derivative flows. Of expressions, their present values."""
    if isinstance(values, Symbolic):
        return np.vectorize(pyo.value, otypes=[float])(values.values)
    return getval(bare(values))


def with_axis(values: Array, axis: int) -> Array:
    """`expand_dims`, which on a small city costs more than the arithmetic that it serves."""
    shape = values.shape
    return values.reshape((*shape[:axis], 1, *shape[axis:]))


def joined(parts: list[Array], axis: int = 0) -> Array:
    """`concatenate`, without the cost of autograd where nothing is traced."""
    return (anp if any(map(isbox, parts)) else np).concatenate(parts, axis=axis)


def only(mask: Mask, values: Array) -> Array:
    """0 outside the mask. Unlike a product, it also keeps a NaN there out of the derivatives."""
    return values if mask.all() else anp.where(mask, values, 0.0)


@primitive
def product(matrix: sparse.csr_array, vector: Array) -> Array:
    """matrix @ vector."""
    if isinstance(vector, Symbolic):
        return vector.like(product(matrix, vector.values))
    if vector.dtype != object:
        return matrix @ vector
    entries, sums = sparse.coo_array(matrix), np.full((matrix.shape[0], *vector.shape[1:]), 0.0, object)
    np.add.at(sums, entries.row, bare(Symbolic(vector[entries.col].T) * entries.data).T)
    return sums


defvjp(product, None, lambda _, matrix, vector: lambda slope: product(matrix.T, slope))
defjvp(product, None, "same")


def x_log_x(values: Any) -> Any:
    """x ln x, which is 0 at 0."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        return bare(x_log_x(Symbolic(values)))
    return values * np.log(values + (1e-100 if isinstance(values, Symbolic) else TINY))


class Operand(NDArrayOperatorsMixin):
    """An array of something other than numbers, on which NumPy's own functions work all the same."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def apply(self, function: Any, *args: Any, **options: Any) -> Any:
        """One of NumPy's functions, on bare values."""
        raise NotImplementedError

    def like(self, values: Any) -> Any:
        """A result as an operand, unless it no longer depends on the unknowns."""
        raise NotImplementedError

    def __array_function__(self, function: Any, types: Any, args: Any, options: dict[str, Any]) -> Any:
        if function in SPELT_OUT:
            return SPELT_OUT[function](*args, **options)
        return self.like(self.apply(function, *bare(args), **{k: bare(v) for k, v in options.items()}))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: Any, out: Any = None, where: Any = None
    ) -> Any:
        """`out` is never written to, so `x += y` makes a new x."""
        if where is not None:
            return np.where(where, ufunc(*(np.where(where, one, 1.0) for one in args)), out[0])
        return self.like(self.apply(ufunc, *bare(args))) if method == "__call__" else NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        if name in ("shape", "ndim", "size", "dtype", "T"):
            return self.like(getattr(self.values, name))
        if name in ("reshape", "transpose", "flatten", "astype"):  # unlike the functions of these names
            return lambda *args: self.like(getattr(self.values, name)(*args))
        return partial(getattr(np, name), self)

    def __getitem__(self, index: Any) -> Any:
        return self.like(self.values[index])

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """For `np.array([x, y])` and its like: single operands, which `gathered` joins again."""
        if dtype not in (None, object):
            raise TypeError("a quantity of the city cannot be put into an array of plain numbers")
        return np.fromiter((self[place] for place in np.ndindex(self.shape)), object).reshape(self.shape)

    def __bool__(self) -> NoReturn:
        raise TypeError("a quantity of the city cannot decide an `if`; np.where can")


def gathered(values: Any) -> Any:
    """One operand, in the place of an array of single ones."""
    holds_objects = isinstance(values, np.ndarray) and values.dtype == object
    if holds_objects and any(isinstance(one, Operand) for one in values.flat):
        return np.stack(list(values.flat)).reshape(values.shape)
    return values


def bare(values: Any) -> Any:
    """Without the wrapping of any operand."""
    if isinstance(values, list | tuple):
        return type(values)(map(bare, values))
    values = gathered(values)
    return values.values if isinstance(values, Operand) else values


def _clip(values: Any, min: Any = None, max: Any = None, **bounds: Any) -> Any:
    lowest, highest = bounds.get("a_min", min), bounds.get("a_max", max)
    values = values if lowest is None else np.maximum(values, lowest)
    return values if highest is None else np.minimum(values, highest)


def _average(values: Any, axis: Any = None, weights: Any = 1.0, keepdims: bool = False) -> Any:
    if np.ndim(weights) == 1 < np.ndim(values):  # they run along the axis
        weights = np.reshape(weights, (-1, *[1] * (np.ndim(values) - 1 - axis % np.ndim(values))))
    weights = weights + np.zeros(np.shape(values))
    return np.sum(values * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)


# Common functions that autograd or Pyomo lacks, in terms of those that both have.
SPELT_OUT: dict[Any, Callable[..., Any]] = {np.clip: _clip, np.average: _average, np.copy: lambda x: x}


class Traced(Operand):
    """An array that autograd is tracing."""

    def apply(self, function: Any, *args: Any, **options: Any) -> Any:
        # autograd does not undo the broadcasting of these two, and does undo that of a sum.
        if function is np.broadcast_to:
            return args[0] + np.zeros(*args[1:], **options)
        if function is np.where:
            zeros = np.zeros(np.broadcast_shapes(*map(anp.shape, args)))
            return anp.where(args[0], args[1] + zeros, args[2] + zeros)
        return getattr(anp, function.__name__)(*args, **options)

    def like(self, values: Any) -> Any:
        return Traced(values) if isbox(values) else values


class Symbolic(Operand):
    """An array of Pyomo expressions and numbers.

    With a Pyomo `block`, every sum becomes a variable there. A function of a zone's total then has one second
    derivative, and not one for each pair of bids in the zone.
    """

    def __init__(self, values: Array, block: Any = None) -> None:
        self.values, self.block = values, block

    def apply(self, function: Any, *args: Any, **options: Any) -> Any:
        if function is np.matmul:
            return bare(_matmul(*(Symbolic(np.asarray(one, object), self.block) for one in args)))
        if isinstance(function, np.ufunc) or function is np.where:
            return np.frompyfunc(partial(_in_algebra, function), len(args), 1)(*args)
        result = self.like(function(*args, **options))
        adds_up = function in (np.sum, np.mean, np.dot, np.einsum, np.tensordot)
        if adds_up and self.block is not None and isinstance(result, Symbolic) and result.size < self.size:
            return self._as_variables(result)
        return bare(result)

    def like(self, values: Any) -> Any:
        if _is_symbol(values):
            values = np.fromiter([values], object).reshape(())
        return Symbolic(values, self.block) if getattr(values, "dtype", None) == np.object_ else values

    def _as_variables(self, sums: "Symbolic") -> Array:
        block, first, variables = self.block, constant(sums), sums.values.copy()
        if block.component("subtotal") is None:
            block.subtotal, block.subtotals_add_up = pyo.VarList(), pyo.ConstraintList()
        size = float(np.abs(first[np.isfinite(first)]).max(initial=1.0))
        for place, total in np.ndenumerate(sums.values):
            if _is_symbol(total):
                variable = block.subtotal.add()
                variable.value = float(first[place]) / size
                block.subtotals_add_up.add(variable == total / size)
                variables[place] = size * variable
        return variables


def _is_symbol(value: Any) -> bool:
    return not isinstance(value, Operand) and hasattr(value, "is_expression_type")


def _matmul(left: Any, right: Any) -> Any:
    """As products and a sum, so that weights of 0 leave no term."""
    if right.ndim == 1:
        return (left * right).sum(axis=-1)
    if left.ndim == 1:
        return (left[:, None] * right).sum(axis=-2)
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def _in_algebra(function: Any, *args: Any) -> Any:
    """One of NumPy's functions on single expressions. What 0 multiplies or infinity swamps leaves no term."""
    numbers = [one for one in args if not _is_symbol(one)]
    if function is np.multiply and 0 in numbers:
        return 0.0
    if function in (np.add, np.subtract) and any(map(isinf, numbers)):
        return float(function(*(0.0 if _is_symbol(one) else one for one in args)))
    if len(numbers) == len(args):
        return np.asarray(function(*args)).item()
    if (name := function.__name__) not in ALGEBRA.keys() | AS_IN_PYOMO:
        raise TypeError(f"Pyomo has no form of {name}")
    form = ALGEBRA.get(name) or getattr(pyo, name)
    return form(*(int(one) if isinstance(one, bool) else one for one in args))


def _log_add_exp(one: Any, other: Any) -> Any:
    """Of two expressions, about the one that is now the larger, so that nothing overflows near the start."""
    larger, smaller = sorted([one, other], key=pyo.value, reverse=True)
    return larger + pyo.log(1 + pyo.exp(smaller - larger))


def _where(condition: Any, one: Any, other: Any) -> Any:
    if _is_symbol(condition):
        return pyo.Expr_if(condition >= 0.5, one, other)
    return one if condition else other


AS_IN_PYOMO = {"sqrt", "exp", "log", "log10", "tanh", "sin", "cos"}
ALGEBRA: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "absolute": abs,
    "square": lambda x: x**2,
    "expm1": lambda x: pyo.exp(x) - 1,
    "log1p": lambda x: pyo.log(1 + x),
    "log2": lambda x: pyo.log(x) / float(np.log(2)),
    "logaddexp": _log_add_exp,
    "arctan": lambda x: pyo.atan(x),
    "maximum": lambda x, y: (x + y + abs(x - y)) / 2,
    "minimum": lambda x, y: (x + y - abs(x - y)) / 2,
    "greater": lambda x, y: pyo.Expr_if(x <= y, 0, 1),
    "greater_equal": lambda x, y: pyo.Expr_if(x >= y, 1, 0),
    "less": lambda x, y: pyo.Expr_if(x >= y, 0, 1),
    "less_equal": lambda x, y: pyo.Expr_if(x <= y, 1, 0),
    "where": _where,
}
