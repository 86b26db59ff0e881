"""A Pyomo model read into numbered rows and columns, and a solver's answer in the model's terms.

Each row, be it the objective or a constraint, is split into

    constant + linear @ point + sum of weight * term(point)

HiGHS takes the rows that have no terms. For IPOPT the terms are grouped by shape, which is a term with its
variables and numbers left blank: `x * log(x / 2)` and `u * log(u / 3)` have one shape, so a sum of 100,000
such terms is differentiated once.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from math import isnan
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import expr as pe
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.optimality import Bounds

BLOCKS = (pyo.Block, ExternalGreyBoxBlock)
NO_VALUE = ArithmeticError, TypeError, ValueError  # what Pyomo raises where an expression has none
_UNDERSTOOD = (*BLOCKS, pyo.Objective, pyo.Constraint, pyo.Suffix)

# Steps in order of evaluation. Each is a blank, or an operation and the positions of the steps it acts on.
Shape = tuple[tuple[Any, ...], ...]
VARIABLE, PARAMETER, NUMBER = ("variable",), ("parameter",), ("number",)
_KINDS = {
    pe.SumExpression: "sum",
    pe.ProductExpression: "product",
    pe.DivisionExpression: "division",
    pe.NegationExpression: "negation",
    pe.PowExpression: "power",
    pe.UnaryFunctionExpression: "function",
    pe.Expr_ifExpression: "if",
    pe.InequalityExpression | pe.RangedExpression: "inequality",
    pe.EqualityExpression: "equality",
    MaxExpression: "max",
    MinExpression: "min",
}


@dataclass
class LikeTerms:
    """Terms of one shape. `columns` and `numbers` fill the blanks, term after term."""

    rows: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)


class _Splitter:
    """Collects rows. Parameters take the first columns, then free variables in order of appearance."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        self.leaves = list(parameters)  # by column
        self._first_free = len(parameters)
        self.column_of = {id(leaf): column for column, leaf in enumerate(parameters)}
        self.folded: dict[int, tuple[Any, float]] = {}  # fixed variables and mutable Params taken as numbers
        self.named: dict[int, tuple[Any, Any]] = {}  # named expressions and what they stood for
        self.constants: list[float] = []  # by row
        self.linear = LikeTerms()
        self.terms: defaultdict[Shape, LikeTerms] = defaultdict(LikeTerms)

    def add_row(self, expression: Any) -> None:
        self._row = len(self.constants)
        self.constants.append(0.0)
        self._add(expression, 1.0)

    def column(self, leaf: Any) -> int | None:
        """The column of a variable or Param, or None if it counts as a number."""
        column = self.column_of.get(id(leaf))
        if column is None and leaf.is_variable_type() and not leaf.fixed:
            column = self.column_of[id(leaf)] = len(self.leaves)
            self.leaves.append(leaf)
        return column

    def _number(self, leaf: Any) -> float:
        return self.folded.setdefault(id(leaf), (leaf, _given_value(leaf)))[1]

    def _expand(self, named: Any) -> Any:
        self.named[id(named)] = named, named.expr
        return named.expr

    def _add(self, node: Any, weight: float) -> None:
        kind = _kind(node.__class__)
        if weight == 0:
            return
        if kind == "leaf" and (column := self.column(node)) is not None:
            self.linear.rows.append(self._row)
            self.linear.weights.append(weight)
            self.linear.columns.append(column)
        elif kind == "sum":
            for part in node.args:
                self._add(part, weight)
        elif kind == "product" and (factor := self._constant(node.arg(0))) is not None:
            self._add(node.arg(1), weight * factor)
        elif kind == "product" and (factor := self._constant(node.arg(1))) is not None:
            self._add(node.arg(0), weight * factor)
        elif kind == "division" and (divisor := self._constant(node.arg(1))) is not None:
            self._add(node.arg(0), weight / divisor)
        elif kind == "negation":
            self._add(node.arg(0), -weight)
        elif kind == "named":
            self._add(self._expand(node), weight)
        elif kind == "power" and self._constant(node.arg(1)) == 1:
            self._add(node.arg(0), weight)
        else:
            self._add_term(node, weight)

    def _constant(self, node: Any) -> float | None:
        """The value of an expression without free variables and parameters; None for any other."""
        kind = _kind(node.__class__)
        if kind == "number":
            return float(node)
        if kind == "leaf":
            varies = id(node) in self.column_of or not node.is_fixed()
            return None if varies else self._number(node)
        if kind == "named":
            return self._constant(self._expand(node))
        values = []
        for part in node.args:
            if (constant := self._constant(part)) is None:
                return None
            values.append(constant)
        return float(node._apply_operation(values))

    def _add_term(self, node: Any, weight: float) -> None:
        self._steps: list[tuple[Any, ...]] = []
        self._columns: list[int] = []
        self._numbers: list[float] = []
        self._seen: dict[int, int] = {}  # what appears twice in the term is recorded once
        if isinstance(result := self._record(node), float):
            self.constants[self._row] += weight * result
            return
        terms = self.terms[tuple(self._steps)]
        terms.rows.append(self._row)
        terms.weights.append(weight)
        terms.columns += self._columns
        terms.numbers += self._numbers

    def _record(self, node: Any) -> int | float:
        """The position (an int) of the step that yields `node`, or its value (a float) if it is constant."""
        kind = _kind(node.__class__)
        if kind == "number":
            return float(node)
        if kind == "named":
            return self._record(self._expand(node))
        if id(node) in self._seen:
            return self._seen[id(node)]
        if kind == "leaf":
            if (column := self.column(node)) is None:
                return self._number(node)
            self._columns.append(column)
            self._steps.append(PARAMETER if column < self._first_free else VARIABLE)
        else:
            parts = [self._record(part) for part in node.args]
            if int not in map(type, parts):
                return float(node._apply_operation(parts))
            self._steps.append(self._operation(kind, node, parts))
        self._seen[id(node)] = position = len(self._steps) - 1
        return position

    def _operation(self, kind: str, node: Any, parts: list[Any]) -> tuple[Any, ...]:
        """A step. Its operation is a name, or a name with a detail that belongs to the shape."""
        operation: Any = kind
        if kind == "power" and isinstance(parts[1], float) and parts[1].is_integer():
            return ("whole power", parts[1]), parts[0]  # so that its derivatives are finite at zero
        if kind == "inequality":
            operation = kind, node.strict if len(parts) == 3 else (node.strict,)
        elif kind == "function":
            operation = node.getname()
        elif kind == "other":
            raise TypeError(f"'{node.getname()}' has no known derivative")
        for position, part in enumerate(parts):
            if isinstance(part, float):
                parts[position] = len(self._steps)
                self._steps.append(NUMBER)
                self._numbers.append(part)
        return operation, *parts


@cache
def _kind(cls: type) -> str:
    if not hasattr(cls, "is_expression_type"):
        return "number"
    if not hasattr(cls, "args"):
        return "leaf"
    if hasattr(cls, "set_value"):
        return "named"
    return next((kind for base, kind in _KINDS.items() if issubclass(cls, base)), "other")


class Program:
    """Row 0 is the objective; constraints follow, then the rows of grey boxes.

    A point lists the parameters and then the free variables.
    """

    def __init__(self, model: Any, parameters: Iterable[Any] = ()) -> None:
        self.model, self._statement = model, _statement(model)
        self.objective: Any = next(iter(active(model, pyo.Objective)), None)
        self.maximize = self.objective is not None and self.objective.sense == pyo.maximize
        self.constraints = active(model, pyo.Constraint)
        self.row_of = {constraint: row for row, constraint in enumerate(self.constraints, 1)}
        # A grey box is the user's own code for `residual(inputs) == 0`, and then `f(inputs) - output == 0`.
        self.boxes: dict[Any, np.ndarray] = {}  # the rows of each

        blocks = active(model, ExternalGreyBoxBlock)
        boxed = [variable for block in blocks for variable in _variables_of_box(block)]
        given = [*parameters, *(variable for variable in boxed if variable.fixed)]
        self.parameters = list({id(leaf): leaf for leaf in given}.values())
        splitter = _Splitter(self.parameters)
        for variable in boxed:
            splitter.column(variable)
        self._split(splitter)
        for block in blocks:  # a box's own code adds the rest of each row
            first = len(splitter.constants)
            splitter.constants += [0.0] * block.get_external_model().n_equality_constraints()
            for output in block.outputs.values():
                splitter.add_row(-output)
            self.boxes[block] = np.arange(first, len(splitter.constants))

        self.variables, self.column_of = splitter.leaves[len(self.parameters) :], splitter.column_of
        self.constants, self.terms = np.array(splitter.constants), splitter.terms
        self.height = len(self.constants)
        self.size = len(self.variables), self.height - 1  # variables and constraints
        places = np.array(splitter.linear.rows, int), np.array(splitter.linear.columns, int)
        self.linear = sparse.csr_array((splitter.linear.weights, places), (self.height, len(splitter.leaves)))
        self.linear.eliminate_zeros()
        self._folded, self._named = list(splitter.folded.values()), list(splitter.named.values())
        self._refuse_undefined_numbers()

    def row_name(self, row: int) -> str:
        for block, rows in self.boxes.items():
            if row in rows:
                box = block.get_external_model()
                names = [*box.equality_constraint_names(), *box.output_names()]
                return f"{block.name}[{names[row - rows[0]]}]"
        return str(self.constraints[row - 1].name if row else self.objective.name)

    def is_stale(self) -> bool:
        """Whether the model has changed in more than its start, its bounds and its parameters' values."""
        return (
            list(map(id, _statement(self.model))) != list(map(id, self._statement))
            or any(named.expr is not expression for named, expression in self._named)
            or any(variable.fixed for variable in self.variables)
            or not all(leaf.is_fixed() for leaf in self.parameters)
            or any(not leaf.is_fixed() or _given_value(leaf) != number for leaf, number in self._folded)
        )

    def parameter_values(self) -> np.ndarray:
        return np.array([_given_value(leaf) for leaf in self.parameters])

    def bounds(self) -> Bounds:
        """The free variables' current lower and upper bounds."""
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError(f"'{variable.name}' is an integer variable. Fix it, or make it continuous.")
        return read_bounds(self.variables)

    def row_bounds(self) -> Bounds:
        """The current lower and upper bound of every row."""
        lower, upper = read_bounds(self.constraints)
        boxed = np.zeros(self.height - 1 - len(lower))
        return Bounds(np.r_[-np.inf, lower, boxed], np.r_[np.inf, upper, boxed])

    def contradiction(self, bounds: Bounds, row_bounds: Bounds, broken: np.ndarray) -> str | None:
        """The status for what no solver can mend: crossed bounds, or `broken` rows without free variables."""
        if (crossed := bounds.crossed()).any():
            return f"infeasible: the bounds of '{self.variables[crossed.argmax()].name}' cross"
        leaves = *self.parameters, *(leaf for leaf, _ in self._folded)
        fixed = [leaf for leaf in leaves if leaf.is_variable_type()]
        values = np.array([_given_value(variable) for variable in fixed])
        if (outside := np.isfinite(values) & ~read_bounds(fixed).admit(values)).any():
            return f"infeasible: '{fixed[outside.argmax()].name}' is fixed outside its bounds"
        if (broken := (broken | row_bounds.crossed())[1:]).any():
            return f"infeasible: '{self.row_name(1 + int(broken.argmax()))}' cannot hold"
        return None

    def start(self) -> np.ndarray:
        """The free variables' current values; 0 where there is none."""
        x = np.array([value_of(variable.value or 0.0) for variable in self.variables])
        if not (finite := np.isfinite(x)).all():
            variable = self.variables[finite.argmin()]
            raise InputError(f"'{variable.name}' starts at {variable.value}. Give it a finite value.")
        return x

    def load(self, x: np.ndarray) -> None:
        for variable, number in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)

    def _split(self, splitter: _Splitter) -> None:
        row, depth = 0, sys.getrecursionlimit()
        sys.setrecursionlimit(max(depth, 100_000))  # an expression built in a loop can nest thousands deep
        try:
            with PauseGC(), progress_bar("Compiling", len(self.constraints), "constraints") as bar:
                splitter.add_row(0.0 if self.objective is None else self.objective.expr)
                for row, constraint in enumerate(self.constraints, 1):  # noqa: B007 - names a fault
                    splitter.add_row(constraint.to_bounded_expression()[1])
                    bar.update()
        except InputError:
            raise
        except NO_VALUE as error:
            name = self.row_name(row)
            raise InputError(f"'{name}' cannot be evaluated: {error}. Check its terms and data.") from error
        finally:
            sys.setrecursionlimit(depth)

    def _refuse_undefined_numbers(self) -> None:
        sums = self.constants + self.linear @ np.ones(self.linear.shape[1])
        for terms in self.terms.values():
            numbers = np.reshape(terms.numbers, (len(terms.rows), -1))
            undefined = ~np.isfinite(terms.weights) | np.isnan(numbers).any(axis=1)
            sums[np.array(terms.rows)[undefined]] = np.nan
        if not (finite := np.isfinite(sums)).all():
            name = self.row_name(int(finite.argmin()))
            raise InputError(f"'{name}' holds a number that is not finite. Check the data behind it.")


def active(model: Any, kind: type) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=BLOCKS))


def read_bounds(parts: Iterable[Any]) -> Bounds:
    """The present bounds of variables or constraints."""
    lower, upper = [], []
    for part in parts:
        try:
            low, *_, high = part.bounds if part.is_variable_type() else part.to_bounded_expression(True)
            lower.append(-np.inf if low is None else float(low))
            upper.append(np.inf if high is None else float(high))
        except NO_VALUE as error:
            raise InputError(f"'{part.name}' has a bound that is no number. Check its data.") from error
    return Bounds(np.array(lower), np.array(upper))


def _statement(model: Any) -> list[Any]:
    """The objects that state the problem. Pyomo's expressions are immutable, so an edit replaces one."""
    if not (isinstance(model, BlockData) and model.is_constructed() and model.active):
        name = f"'{model.name}'" if isinstance(model, BlockData) else f"a {type(model).__name__}"
        raise InputError(f"The model is {name}. Give a Pyomo ConcreteModel or one block, which is active.")
    require_ordinary(model)
    if len(objectives := active(model, pyo.Objective)) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise InputError(f"The model has several active objectives: {names}. Deactivate all but one.")
    rows, boxes = [*objectives, *active(model, pyo.Constraint)], active(model, ExternalGreyBoxBlock)
    said = [row.expr for row in rows] + [objective.sense for objective in objectives]
    return [*rows, *said, *(getattr(box, "inputs", None) for box in boxes)]


def require_ordinary(model: Any) -> None:
    for part in filter(_is_unsolvable, model.component_objects(active=True, descend_into=BLOCKS)):
        raise InputError(
            f"'{part.name}' is a {part.ctype.__name__} that cannot be solved here. "
            "State it as ordinary constraints, or transform the model first."
        )


def _is_unsolvable(part: Any) -> bool:
    """Leaving out an SOS or a logical constraint would solve another problem than the one stated."""
    if part.ctype is pyo.Suffix:  # AMPL's way to declare an SOS
        return part.local_name == "sosno" and part.export_enabled() and len(part) > 0
    if isinstance(part, ActiveComponent) and part.ctype not in _UNDERSTOOD:
        return any(member.active for member in part.values())
    return part.ctype.__name__ in ("DerivativeVar", "Integral")  # pyomo.dae has yet to discretise them


def _variables_of_box(block: Any) -> list[Any]:
    if not hasattr(block, "inputs") or block.get_external_model() is None:
        raise InputError(f"The grey box '{block.name}' is empty. Call its set_external_model().")
    if block.get_external_model().has_objective():
        raise InputError(f"The grey box '{block.name}' has an objective of its own. Make that an output.")
    return [*block.inputs.values(), *block.outputs.values()]


def value_of(expression: Any) -> float:
    """The present value, or NaN where there is no real one."""
    try:
        return float(expression(exception=False) if callable(expression) else expression)
    except NO_VALUE:
        return np.nan


def _given_value(leaf: Any) -> float:
    if isnan(value := value_of(leaf)):
        raise InputError(f"'{leaf.name}' is fixed or a Param, but its value is no number. Give it one.")
    return value


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of one solve.

    Every multiplier is the derivative of the optimal objective with respect to the bound that holds,
    for both solvers and both senses. That is its meaning only where `converged` is true. Pyomo turns
    `a <= b` into `a - b <= 0` if both hold variables, so keep them on one side to leave no doubt of the sign.

    Attributes
    ----------
    converged : bool
        Whether the point and its multipliers pass the check of optimality.
    status : str
        How the solve ended, in words.
    infeasible : bool
        Whether the solver found that the constraints cannot be met. IPOPT's finding is only local.
    iterations : int
        The solver's steps.
    objective : float
        The objective's value at the last point.
    seconds : float
        The time that the solve took.
    history : tuple of float
        The larger of primal and dual infeasibility, at each of IPOPT's iterations.
    """

    converged: bool
    status: str
    infeasible: bool
    iterations: int
    objective: float
    seconds: float
    history: tuple[float, ...] = field(repr=False)
    _program: Program = field(repr=False)
    _row_prices: np.ndarray = field(repr=False)
    _column_prices: np.ndarray = field(repr=False)

    def multiplier(self, constraint: Any) -> float:
        """The gain in the objective per unit rise of the constraint's `lower` or `upper`.

        Parameters
        ----------
        constraint
            A single active Pyomo constraint of the solved model.

        Returns
        -------
        float
        """
        row = self._program.row_of.get(constraint) if isinstance(constraint, Hashable) else None
        if row is None:
            raise _absent(constraint, "an active constraint")
        return float(self._row_prices[row])

    def bound_multiplier(self, variable: Any) -> float:
        """The gain in the objective per unit rise of the variable's bound; 0 if the model does not use it.

        Parameters
        ----------
        variable
            A single Pyomo variable of the solved model, not fixed.

        Returns
        -------
        float
        """
        program = self._program
        column = program.column_of.get(id(variable), -1) - len(program.parameters)
        if column >= 0:
            return float(self._column_prices[column])
        # Only a single variable has `fixed`.
        if getattr(variable, "fixed", True) or variable.model() is not program.model.model():
            raise _absent(variable, "a free variable")
        return 0.0

    def box_multipliers(self, block: Any) -> np.ndarray:
        """The multipliers of a grey box's rows: `residual == 0` first, then `f(inputs) - output == 0`.

        Parameters
        ----------
        block
            An active grey box of the solved model.

        Returns
        -------
        ndarray
        """
        if not (isinstance(block, Hashable) and block in self._program.boxes):
            raise _absent(block, "an active grey box")
        return self._row_prices[self._program.boxes[block]]


def _absent(component: Any, kind: str) -> InputError:
    return InputError(f"'{component}' is not {kind} of the solved model. If it is indexed, give one member.")
