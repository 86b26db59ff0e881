"""The values and exact sparse derivatives of a program's rows.

The rows are a sum of parts: the linear one, a batch for each shape of term, and the rows of grey boxes. Every
part gives flat lists of entries, of order 0 (values), 1 (the Jacobian) and 2 (half of the Hessian, with the
rows weighted by their multipliers). It says where each entry belongs, and the `Evaluator` adds them up.
What is not defined at a point is NaN there.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from itertools import starmap
from typing import Any

import casadi as ca
import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.program import NUMBER, PARAMETER, VARIABLE, LikeTerms, Program, Shape

_SAME_NAME = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh ceil floor"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    "sum": lambda *parts: ca.sum1(ca.vertcat(*parts)),
    "product": operator.mul,
    "division": operator.truediv,
    "negation": operator.neg,
    "power": operator.pow,
    "abs": ca.fabs,
    "if": ca.if_else,
    "equality": ca.eq,
    "max": lambda *parts: reduce(ca.fmax, parts),
    "min": lambda *parts: reduce(ca.fmin, parts),
}


def compiled(model: Any, parameters: Iterable[Any] = ()) -> Evaluator:
    with Interrupts(), np.errstate(all="ignore"):
        return Evaluator(Program(model, parameters))


class Evaluator:
    """A program as IPOPT sees it: a minimisation over the free variables `x`, under the rows that use them.

    Methods have cyipopt's names and meaning.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.sign = program, -1.0 if program.maximize else 1.0
        self._handed: dict[int, np.ndarray] = {}  # the inputs that each grey box's code now holds
        self.refresh()
        self._algebra: list[Any] = [_Linear(program), *starmap(_Batch, program.terms.items())]
        self._boxes: list[_BoxRows] = []
        if program.boxes:
            start = self._point(program.bounds().inside(program.start()))
            for block, rows in program.boxes.items():
                by_kind = np.split(rows, [block.get_external_model().n_equality_constraints()])
                for kind, own in zip(("equality_constraints", "outputs"), by_kind, strict=True):
                    if len(own):
                        self._boxes.append(_BoxRows(program, block, kind, own, self._handed, start))
        self._parts = [*self._algebra, *self._boxes]
        self._rows = np.concatenate([part.rows for part in self._parts])
        self._in_objective = np.flatnonzero(self._rows == 0)

        # Counted from the first free variable, the columns of parameters are negative.
        rows, columns = np.concatenate([part.jacobian_pattern for part in self._parts], axis=1)
        columns = columns - len(program.parameters)
        self._gradient = _Sums(rows, columns, (columns >= 0) & (rows == 0))
        self._jacobian = _Sums(rows, columns, (columns >= 0) & (rows > 0))
        ends = np.concatenate([part.hessian_pattern for part in self._parts], axis=1)
        rows, columns = np.array([ends.max(axis=0), ends.min(axis=0)]) - len(program.parameters)
        self._hessian = _Sums(rows, columns, columns >= 0)

        self.has_objective = len(self._gradient.rows) > 0
        # A row without a free variable would make the Jacobian singular, so IPOPT never sees it.
        self.is_live = np.bincount(self._jacobian.rows, minlength=program.height) > 0

    def refresh(self) -> None:
        """Read the parameters again. A box's own data may have changed too, so it gets its inputs afresh."""
        self._parameters = self.program.parameter_values()
        self._kept: dict[tuple[bool, int], tuple[np.ndarray, np.ndarray]] = {}
        self._handed.clear()

    def rows(self, x: np.ndarray) -> np.ndarray:
        """The value of every row of the program."""
        return np.bincount(self._rows, self._entries(0, x))

    def objective(self, x: np.ndarray) -> float:
        return self.sign * float(self._of(self._algebra, 0, x)[self._in_objective].sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        slopes = self._gradient(self._of(self._algebra, 1, x))
        return self.sign * np.bincount(self._gradient.columns, slopes, len(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.rows(x)[self.is_live]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._jacobian(self._entries(1, x))

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, objective_factor: float) -> np.ndarray:
        weights = np.zeros(self.program.height)
        weights[0], weights[self.is_live] = self.sign * objective_factor, multipliers
        point = self._point(x)
        return self._hessian(np.concatenate([part.evaluate(2, point, weights) for part in self._parts]))

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.cumsum(self.is_live) - 1)[self._jacobian.rows], self._jacobian.columns

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.rows, self._hessian.columns

    def slopes(self, x: np.ndarray) -> sparse.csr_array:
        """The Jacobian as a matrix, with a line for every row of the program. The objective's is empty."""
        places = self._jacobian.rows, self._jacobian.columns
        return sparse.csr_array((self.jacobian(x), places), (self.program.height, len(x)))

    def undefined(self, x: np.ndarray) -> str:
        """A status that names a row without a finite value at `x`, or else without finite derivatives."""
        status = "a function or derivative is not finite"
        for order in range(3):
            for part in self._parts:
                finite = np.isfinite(part.evaluate(order, self._point(x), np.ones(self.program.height)))
                if not finite.all():
                    # Entries come in equal runs, one for each of `rows`. A box's Hessian has no such order,
                    # so there the name tells only which box it is.
                    rows = part.jacobian_pattern[0] if order == 1 else part.rows
                    row = rows[finite.argmin() * len(rows) // len(finite)]
                    return f"{status} in '{self.program.row_name(row)}'"
        return status

    def _point(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._parameters, x])

    def _entries(self, order: int, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._of(self._algebra, order, x), self._of(self._boxes, order, x)])

    def _of(self, parts: list[Any], order: int, x: np.ndarray) -> np.ndarray:
        """The entries of the algebra or of the boxes, which the objective does not need.

        They are kept, since IPOPT asks for the objective and the constraints in turn, and so does the check.
        """
        key = parts is self._boxes, order
        if key not in self._kept or not np.array_equal(self._kept[key][0], x):
            point = self._point(x)
            self._kept[key] = x.copy(), np.concatenate([[], *(part.evaluate(order, point) for part in parts)])
        return self._kept[key][1]


class _Sums:
    """Adds up the wanted entries of a sparse matrix that fall on the same place."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, wanted: np.ndarray) -> None:
        self._wanted, width = np.flatnonzero(wanted), columns.max(initial=0) + 1
        places, self._place_of = np.unique((rows * width + columns)[wanted], return_inverse=True)
        self.rows, self.columns = np.divmod(places, width)

    def __call__(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._place_of, entries[self._wanted]).astype(float, copy=False)


class _Linear:
    """The constants and the linear terms."""

    def __init__(self, program: Program) -> None:
        self._constants, self._matrix = program.constants, program.linear
        self.rows = np.arange(program.height)
        self.jacobian_pattern = np.array(program.linear.tocoo().coords, np.int64)
        self.hessian_pattern = np.zeros((2, 0), np.int64)

    def evaluate(self, order: int, point: np.ndarray, multipliers: Any = None) -> np.ndarray:
        if order == 0:
            return self._constants + self._matrix @ point
        return self._matrix.data if order == 1 else np.zeros(0)


class _Batch:
    """All terms of one shape, which CasADi evaluates in one call. Arrays have a line for each term."""

    def __init__(self, shape: Shape, terms: LikeTerms) -> None:
        self._source = shape, terms
        functions, first, second = _differentiate(shape)
        self.rows, self._weights = np.array(terms.rows), np.array(terms.weights)
        self._columns = np.reshape(terms.columns, (len(self.rows), -1))
        self._leaves, self._numbers = np.zeros(self._columns.shape), np.array(terms.numbers, float)
        self._calls = [self._bind(function) for function in functions]
        self.jacobian_pattern = self.rows.repeat(len(first)), self._columns[:, first].ravel()
        self.hessian_pattern = [self._columns[:, leaves].ravel() for leaves in second]

    def __reduce__(self) -> tuple[Any, ...]:
        """CasADi's buffers cannot be pickled, so a copy binds its own."""
        return _Batch, self._source

    def evaluate(self, order: int, point: np.ndarray, multipliers: Any = None) -> np.ndarray:
        _, call, result = self._calls[order]
        if result.size:
            point.take(self._columns, out=self._leaves, mode="clip")
            call()
        weights = self._weights * multipliers[self.rows] if order == 2 else self._weights
        result[weights == 0] = 0.0  # a term without weight counts for nothing, even where it is not finite
        return (weights[:, None] * result).ravel()

    def _bind(self, function: Any) -> tuple[Any, Callable[[], None], np.ndarray]:
        """Let CasADi read and write our arrays in place. The buffer must outlive the call."""
        result = np.zeros((len(self.rows), function.nnz_out(0)))
        buffer, call = function.map(len(self.rows)).buffer()
        buffer.set_arg(0, self._leaves.reshape(-1).data)
        buffer.set_arg(1, self._numbers.data)
        buffer.set_res(0, result.reshape(-1).data)
        return buffer, call, result


@lru_cache(maxsize=512)
def _differentiate(shape: Shape) -> tuple[list[Any], np.ndarray, list[np.ndarray]]:
    """One term's entries of each order, as functions of its leaves and numbers.

    Also the leaf that each first derivative belongs to, and the two of each second derivative.
    """
    blanks = [step for step in shape if step in (VARIABLE, PARAMETER)]
    free = np.flatnonzero([step == VARIABLE for step in blanks])
    leaves, numbers = ca.SX.sym("x", len(blanks)), ca.SX.sym("c", shape.count(NUMBER))
    next_leaf, next_number = iter(ca.vertsplit(leaves)), iter(ca.vertsplit(numbers))
    results: list[Any] = []
    for step in shape:
        if step in (VARIABLE, PARAMETER, NUMBER):
            results.append(next(next_number if step == NUMBER else next_leaf))
        else:
            results.append(_apply(step[0], [results[position] for position in step[1:]]))

    term, variables = ca.densify(results[-1]), leaves[free.tolist(), 0]
    gradient = ca.densify(ca.gradient(term, variables))
    # Colouring for symmetry makes an arrow cheap, but on a dense block it costs far more than it saves.
    is_sparse = ca.jacobian_sparsity(gradient, variables).nnz() <= 20 * len(free)
    hessian = ca.tril(ca.jacobian(gradient, variables, {"symmetric": is_sparse}))
    gradient = ca.sparsify(gradient)
    functions = [ca.Function("term", [leaves, numbers], [result]) for result in (term, gradient, hessian)]
    second = [free[side] for side in hessian.sparsity().get_triplet()]
    return functions, free[gradient.sparsity().row()], second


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


class _BoxRows:
    """A grey box's "equality_constraints" or its "outputs". Their patterns are read once, at `start`."""

    def __init__(
        self, program: Program, block: Any, kind: str, rows: np.ndarray, handed: dict, start: np.ndarray
    ) -> None:
        self.rows, self._kind, self._handed = rows, kind, handed
        self._model, self._name = block.get_external_model(), f"Grey box '{block.name}'"
        self._inputs = np.array([program.column_of[id(variable)] for variable in block.inputs.values()], int)
        try:
            first, second = (self._call(order, start, np.ones(program.height)).copy() for order in (1, 2))
        except PyNumeroEvaluationError as error:
            raise InputError(f"{self._name} is not defined at the start. Give it other inputs.") from error
        if (second.row < second.col).any():
            raise InputError(f"{self._name}: return only the lower triangle of a Hessian.")
        self._at_start: tuple[Any, ...] = rows, first, second
        self.jacobian_pattern = rows[first.row], self._inputs[first.col]
        self.hessian_pattern = one, other = self._inputs[second.row], self._inputs[second.col]
        # Where one variable is two inputs, their cross term lies on the diagonal and counts twice.
        self._counts = 1.0 + ((one == other) & (second.row != second.col))

    def evaluate(self, order: int, point: np.ndarray, multipliers: Any = None) -> np.ndarray:
        expected = self._at_start[order]
        try:
            found = self._call(order, point, multipliers)
        except PyNumeroEvaluationError:
            return np.full(expected.size, np.nan)
        if order == 0:
            return np.array(found, float)
        if not all(map(np.array_equal, found.coords, expected.coords)):
            raise InputError(
                f"{self._name}: the sparsity pattern of its {self._kind} changed. "
                "Return the same entries in the same order every time, zeros included."
            )
        return found.data.copy() if order == 1 else self._counts * found.data

    def _call(self, order: int, point: np.ndarray, multipliers: np.ndarray) -> Any:
        model, inputs = self._model, point[self._inputs]
        method = ("evaluate_", "evaluate_jacobian_", "evaluate_hessian_")[order] + self._kind
        shape = ((len(self.rows),), (len(self.rows), len(inputs)), (len(inputs), len(inputs)))[order]
        if order == 2 and not hasattr(model, method):
            return sparse.coo_array(shape)
        # The old inputs are forgotten first, in case the box raises half way.
        if not np.array_equal(inputs, self._handed.pop(id(model), None)):
            model.set_input_values(inputs.copy())
        self._handed[id(model)] = inputs
        if order == 2:
            kind = "output" if self._kind == "outputs" else "equality"
            getattr(model, f"set_{kind}_constraint_multipliers")(multipliers[self.rows])
        found = getattr(model, method)()
        if np.shape(found) != shape or sparse.issparse(found) != (order > 0):
            wanted = "a scipy.sparse.coo_matrix" if order else "an array"
            raise InputError(f"{self._name}: {method} must return {wanted} of shape {shape}.")
        return found.tocoo(copy=False) if order else found
