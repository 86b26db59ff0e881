"""Split Pyomo expressions into a linear part and small nonlinear terms, grouped by shape.

A shape is a term with its variables and numbers left blank. `2 * x * log(x / y)` and `3 * u * log(u / v)`
have one shape, so a sum of 100,000 such terms is differentiated once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pyomo.core import expr as pe
from pyomo.core.expr import numeric_expr
from pyomo.environ import value

from rbsm_opt.errors import InputError

# Steps in order of evaluation: an operation, then the positions of the earlier steps it acts on.
Shape = tuple[tuple[Any, ...], ...]
VARIABLE, PARAMETER, NUMBER = ("variable",), ("parameter",), ("number",)

_LONG_SUM = 32  # beyond this, x * (a + b + ...) is multiplied out to keep terms small
_OPERATIONS = {
    pe.SumExpression: "sum",
    pe.ProductExpression: "product",
    pe.DivisionExpression: "division",
    pe.NegationExpression: "negation",
    pe.PowExpression: "power",
    pe.UnaryFunctionExpression: "function",
    pe.Expr_ifExpression: "if",
    pe.InequalityExpression: "inequality",
    pe.RangedExpression: "inequality",
    pe.EqualityExpression: "equality",
    numeric_expr.MaxExpression: "max",
    numeric_expr.MinExpression: "min",
}


@dataclass
class LikeTerms:
    """Terms of one shape. `columns` and `numbers` fill the blanks, term after term."""

    rows: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)


class Splitter:
    """Collects rows. Parameters take the first columns, then free variables in order of appearance."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        self.leaves = list(parameters)  # by column
        self.parameters = len(parameters)
        self.column_of = {id(leaf): column for column, leaf in enumerate(parameters)}
        self.folded: dict[int, tuple[Any, float]] = {}  # fixed variables and mutable Params taken as numbers
        self.named: dict[int, tuple[Any, Any]] = {}  # named expressions and what they stood for
        self.constants: list[float] = []  # by row
        self.rows: list[int] = []  # with the next two, the linear entries
        self.columns: list[int] = []
        self.coefficients: list[float] = []
        self.terms: defaultdict[Shape, LikeTerms] = defaultdict(LikeTerms)

    def add_row(self, expression: Any) -> None:
        self.constants.append(0.0)
        self._add(expression, 1.0, len(self.constants) - 1)

    def column(self, leaf: Any) -> int | None:
        """The column of a variable or Param, or None if it counts as a number."""
        column = self.column_of.get(id(leaf))
        if column is None and leaf.is_variable_type() and not leaf.fixed:
            column = self.column_of[id(leaf)] = len(self.leaves)
            self.leaves.append(leaf)
        return column

    def number(self, leaf: Any) -> float:
        if id(leaf) not in self.folded:
            self.folded[id(leaf)] = leaf, given_value(leaf)
        return self.folded[id(leaf)][1]

    def expand(self, named: Any) -> Any:
        self.named[id(named)] = named, named.expr
        return named.expr

    def _add(self, node: Any, weight: float, row: int) -> None:
        kind = _kind(node.__class__)
        if weight == 0:
            return
        if kind == "number":
            self.constants[row] += weight * float(node)
        elif kind == "leaf":
            if (column := self.column(node)) is None:
                self.constants[row] += weight * self.number(node)
            else:
                self.rows.append(row)
                self.columns.append(column)
                self.coefficients.append(weight)
        elif kind == "sum":
            for part in node.args:
                self._add(part, weight, row)
        elif kind == "product":
            self._add_product(node, weight, row)
        elif kind == "negation":
            self._add(node.arg(0), -weight, row)
        elif kind == "named":
            self._add(self.expand(node), weight, row)
        elif kind == "division" and (divisor := self._constant(node.arg(1))) is not None:
            self._add(node.arg(0), weight / divisor, row)
        elif kind == "division" and _is_long_sum(node.arg(0)) and _is_leaf(node.arg(1)):
            for part in node.arg(0).args:
                self._add(pe.DivisionExpression((part, node.arg(1))), weight, row)
        elif kind == "power" and self._constant(node.arg(1)) == 1:
            self._add(node.arg(0), weight, row)
        else:
            self._add_term(node, weight, row)

    def _add_product(self, node: Any, weight: float, row: int) -> None:
        left, right = node.args
        if (factor := self._constant(left)) is not None:
            return self._add(right, weight * factor, row)
        if (factor := self._constant(right)) is not None:
            return self._add(left, weight * factor, row)
        for one, other in (left, right), (right, left):
            if _is_long_sum(other) and _is_leaf(one):
                for part in other.args:
                    self._add(pe.ProductExpression((one, part)), weight, row)
                return None
        return self._add_term(node, weight, row)

    def _add_term(self, node: Any, weight: float, row: int) -> None:
        tape = _Tape(self)
        if isinstance(result := tape.record(node), float):
            self.constants[row] += weight * result
            return
        terms = self.terms[tuple(tape.steps)]
        terms.rows.append(row)
        terms.weights.append(weight)
        terms.columns += tape.columns
        terms.numbers += tape.numbers

    def _constant(self, node: Any) -> float | None:
        """The value of an expression without free variables and parameters; None for any other."""
        kind = _kind(node.__class__)
        if kind == "number":
            return float(node)
        if kind == "leaf":
            varies = id(node) in self.column_of or (node.is_variable_type() and not node.fixed)
            return None if varies else self.number(node)
        if kind == "named":
            return self._constant(self.expand(node))
        values = []
        for part in node.args:
            if (constant := self._constant(part)) is None:
                return None
            values.append(constant)
        return float(node._apply_operation(values))


class _Tape:
    """One nonlinear term, written down as a shape and what fills its blanks."""

    __slots__ = ("columns", "numbers", "seen", "splitter", "steps")

    def __init__(self, splitter: Splitter) -> None:
        self.splitter = splitter
        self.steps: list[tuple[Any, ...]] = []
        self.columns: list[int] = []
        self.numbers: list[float] = []
        self.seen: dict[int, int] = {}  # what appears twice is recorded once

    def record(self, node: Any) -> int | float:
        """The position (an int) of the step that yields `node`, or its value (a float) if it is constant."""
        kind = _kind(node.__class__)
        if kind == "number":
            return float(node)
        if kind == "named":
            return self.record(self.splitter.expand(node))
        if id(node) in self.seen:
            return self.seen[id(node)]
        step: tuple[Any, ...]
        if kind == "leaf":
            if (column := self.splitter.column(node)) is None:
                return self.splitter.number(node)
            self.columns.append(column)
            step = PARAMETER if column < self.splitter.parameters else VARIABLE
        else:
            parts = [self.record(part) for part in node.args]
            if int not in map(type, parts):
                return float(node._apply_operation(parts))
            step = self._step(kind, node, parts)
        self.seen[id(node)] = position = len(self.steps)
        self.steps.append(step)
        return position

    def _step(self, kind: str, node: Any, parts: list[Any]) -> tuple[Any, ...]:
        operation: Any = kind
        if kind == "function":
            operation = node.getname()
        elif kind == "power" and isinstance(parts[1], float) and parts[1].is_integer():
            return ("whole power", parts[1]), parts[0]  # its derivatives are finite at zero
        elif kind == "inequality":
            operation = kind, node.strict if len(parts) == 3 else (node.strict,)
        elif kind == "other":
            raise TypeError(f"'{node.getname()}' has no known derivative")
        for position, part in enumerate(parts):
            if isinstance(part, float):
                parts[position] = len(self.steps)
                self.steps.append(NUMBER)
                self.numbers.append(part)
        return operation, *parts


def given_value(leaf: Any) -> float:
    """The value of a fixed variable or a Param."""
    number = leaf.value if leaf.is_variable_type() else value(leaf, exception=False)
    if number is None or number != number:
        raise InputError(f"'{leaf.name}' is fixed or a Param, but has no value. Give it one.")
    if (real := as_real(number)) != real:
        raise InputError(f"'{leaf.name}' has the value {number!r}. Give it a real number.")
    return real


def as_real(number: Any) -> float:
    """NaN for what is no real number."""
    try:
        return float(number)
    except (TypeError, ValueError, OverflowError):
        return float("nan")


@cache
def _kind(cls: type) -> str:
    if not hasattr(cls, "is_expression_type"):
        return "number"
    if not hasattr(cls, "args"):
        return "leaf"
    if hasattr(cls, "set_value"):
        return "named"
    return next((kind for base, kind in _OPERATIONS.items() if issubclass(cls, base)), "other")


def _is_leaf(node: Any) -> bool:
    return _kind(node.__class__) == "leaf"


def _is_long_sum(node: Any) -> bool:
    return _kind(node.__class__) == "sum" and node.nargs() > _LONG_SUM
