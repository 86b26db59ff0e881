"""Pyomo expressions: the quantities that users write constraints on, and the values and slopes of theirs.

A city has millions of quantities, so a `Quantity` does little until it must. `Tangents` gives slopes as
numbers, and `gradient` as expressions, for conditions that a solver must differentiate again.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, NoReturn

import numpy as np
import pyomo.core.expr as pe
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.program import Program, read_bounds
from rbsm_opt.solvers.program import value_of as value_of


def _refuse_assignment(self: Any, *_: Any, **__: Any) -> NoReturn:
    raise InputError(
        f"'{self.name}' follows from the solution, so it cannot be set, fixed, bounded or deleted. "
        "Add a constraint on it instead."
    )


class Member(ExpressionData):
    """One entry of a `Quantity`."""

    __slots__ = ()
    set_value = fix = setlb = setub = _refuse_assignment


class Quantity(IndexedExpression):
    """A read-only indexed expression whose members are made on first use, since a city has millions."""

    __setitem__ = __delitem__ = set_value = clear = fix = setlb = setub = _refuse_assignment

    def __init__(self, *sets: Any, doc: str) -> None:
        super().__init__(*sets, doc=doc)
        self._definition: Callable[..., Any] | None = None
        self._groups: dict[tuple[int, ...], dict[tuple[Any, ...], list[Any]]] = {}

    def define(self, definition: Callable[..., Any]) -> None:
        """Give every member, 0 until then, a new meaning. Constraints that use them follow.

        `definition` takes the labels. It must be a method: a closure would tie a clone to the original.
        """
        self._definition = definition
        for index, member in self._data.items():
            member._arg = self.meaning(index)

    def _keys_with(self, labels: dict[int, Any]) -> list[Any]:
        """The indices that have these labels at these positions."""
        if (positions := tuple(labels)) not in self._groups:
            groups = self._groups[positions] = {}
            for index in self:
                key = index if isinstance(index, tuple) else (index,)
                groups.setdefault(tuple(key[n] for n in positions if n < len(key)), []).append(index)
        return self._groups[positions].get(tuple(labels.values()), [])

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if not isinstance(found, IndexedComponent_slice):
            return found
        labels = found._call_stack[0][1][1]
        # Pyomo would try every key of the city for each zone's slice, so it is shown only those that fit.
        members = {key: self[key] for key in self._keys_with(labels or {})}
        return pyo.Reference(members)[index] if members else found

    def meaning(self, index: Any) -> Any:
        labels = index if isinstance(index, tuple) else (index,)
        return 0.0 if self._definition is None else self._definition(*labels)

    def _getitem_when_not_present(self, index: Any) -> Member:
        member = self._data[index] = Member(self.meaning(index), self)
        member._index = index
        return member

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        for anonymous in self._anonymous_sets or ():
            anonymous.construct()

    def keys(self, sort: Any = None, ordered: Any = None) -> Iterator[Any]:
        return iter(self.index_set())

    def __len__(self) -> int:
        return len(self.index_set())

    def __contains__(self, index: Any) -> bool:
        return index in self.index_set()

    def display(self, *arguments: Any, **options: Any) -> None:
        self.defined()
        super().display(*arguments, **options)

    def _pprint(self) -> tuple[Any, ...]:
        heading, _, *columns = super()._pprint()
        return heading, self.defined(), *columns

    def defined(self) -> Iterable[tuple[Any, Member]]:
        """Every member that has a meaning."""
        for index in self:
            with suppress(InputError):
                self[index]
        return self._data.items()


WIDEST_SLOPE = 1e10  # of a user's variable in a scaled row, or its inverse: beyond it, IPOPT loses a term


def leaves(expression: Any) -> Iterator[Any]:
    """The variables, Params, members of quantities and empty named expressions in an expression."""
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if hasattr(node, "is_expression_type") and id(node) not in seen:
            seen.add(id(node))
            is_end = isinstance(node, Member) or (node.is_named_expression_type() and node.expr is None)
            if node.is_expression_type() and not is_end:
                waiting.extend(reversed(node.args))
            elif hasattr(node, "parent_component"):
                yield node


def bounds_of(components: list[Any]) -> np.ndarray:
    """[variable or constraint, lower or upper]."""
    return np.column_stack(read_bounds(components))


def unfolded(expression: Any) -> Any:
    """A constant in a form that Pyomo accepts as the body of a constraint."""
    return ExpressionData(expression) if pyo.is_constant(expression) else expression


class Tangents(Program):
    """Values and slopes of named expressions, for every function that the solver knows."""

    def __init__(self, names: Sequence[str], expressions: Sequence[Any]) -> None:
        self._names, scratch = names, pyo.ConcreteModel()
        scratch.rows = pyo.ConstraintList()
        for expression in expressions:
            scratch.rows.add((None, unfolded(expression), 0))
        super().__init__(scratch)
        self._evaluator = Evaluator(self)

    def row_name(self, row: int) -> str:
        return self._names[row - 1]

    @np.errstate(all="ignore")
    def at(self, x: NDArray[np.float64]) -> tuple[NDArray[np.float64], sparse.csr_array]:
        """The values, and the slopes [expression, variable], where `variables` are `x`."""
        return self._evaluator.rows(x)[1:], self._evaluator.slopes(x)[1:]

    def sizes(self, own: Collection[Any] = ()) -> NDArray[np.float64]:
        """How far each moves when every variable moves by 1: here, or nearby in case it is flat here.

        The user's `own` variables have no known unit, so they count only where nothing else does.
        """
        here, near = (abs(self.at(self.start() + shift)[1]) for shift in (0.0, 0.1))
        is_own = np.array([variable in own for variable in self.variables], bool)
        sizes = np.ones(self.height - 1)
        for counted in is_own, ~is_own:
            move, nearby = (np.nan_to_num(one[:, counted].sum(axis=1), posinf=0.0) for one in (here, near))
            alike = (nearby / 100 < move) & (move / 100 < nearby)
            found = np.where(alike | (nearby == 0), move, nearby)
            sizes = np.where(found > 0, found, sizes)
        entries, steepest = near.tocoo(), np.zeros(len(is_own))
        np.fmax.at(steepest, entries.col, entries.data / sizes[entries.row])
        for variable, slope in compress(zip(self.variables, steepest, strict=True), is_own):
            if 0 < slope < 1 / WIDEST_SLOPE or WIDEST_SLOPE < slope < np.inf:
                raise InputError(
                    f"'{variable.name}' weighs {slope:.0e} times as much as the terms beside it. "
                    "Change its unit, so that its size is nearer to 1."
                )
        return sizes

    def require_defined(self) -> None:
        """Name an expression that has no value or no slope at the variables' present values."""
        values, slopes = self.at(self.start())
        for row in np.flatnonzero(~np.isfinite(values + abs(slopes).sum(axis=1))).tolist():
            raise InputError(
                f"'{self._names[row]}' cannot be evaluated where the search starts or ends. Look for a "
                "division by 0, an overflow, or a logarithm or root of 0 or less. Give your variables "
                "values and bounds."
            )


_SLOPES: dict[str, Callable[[Any], Any]] = {
    "exp": pyo.exp,
    "log": lambda x: 1 / x,
    "log10": lambda x: 1 / (math.log(10) * x),
    "sqrt": lambda x: 0.5 / pyo.sqrt(x),
    "abs": lambda x: pyo.Expr_if(x >= 0, 1.0, -1.0),
    "sin": pyo.cos,
    "cos": lambda x: -pyo.sin(x),
    "tan": lambda x: 1 + pyo.tan(x) ** 2,
    "sinh": pyo.cosh,
    "cosh": pyo.sinh,
    "tanh": lambda x: 1 - pyo.tanh(x) ** 2,
    "asin": lambda x: 1 / pyo.sqrt(1 - x**2),
    "acos": lambda x: -1 / pyo.sqrt(1 - x**2),
    "atan": lambda x: 1 / (1 + x**2),
    "asinh": lambda x: 1 / pyo.sqrt(x**2 + 1),
    "acosh": lambda x: 1 / pyo.sqrt(x**2 - 1),
    "atanh": lambda x: 1 / (1 - x**2),
    "ceil": lambda x: 0.0,
    "floor": lambda x: 0.0,
}


def gradient(expression: Any, unknowns: Iterable[Any], constants: Iterable[Any] = ()) -> ComponentMap:
    """The slope in each of the `unknowns` that appears. They and the `constants` may be named expressions.

    Pyomo's own derivatives lack branches and the hyperbolic functions.
    """
    by_id = {id(unknown): unknown for unknown in unknowns}
    known: dict[int, dict[int, Any]] = {id(one): {} for one in constants} | {n: {n: 1.0} for n in by_id}

    def slopes(node: Any) -> dict[int, Any]:
        if id(node) in known or not (hasattr(node, "is_expression_type") and node.is_expression_type()):
            return known.get(id(node), {})
        found = known[id(node)] = {}
        if isinstance(node, pe.Expr_ifExpression):
            test, yes, no = node.args[0], *map(slopes, node.args[1:])
            found.update({n: pyo.Expr_if(test, yes.get(n, 0.0), no.get(n, 0.0)) for n in yes | no})
            return found
        for position, argument in enumerate(node.args):
            if inner := slopes(argument):
                outer = _partial(node, position)
                found.update({n: found.get(n, 0) + outer * slope for n, slope in inner.items()})
        return found

    return ComponentMap((by_id[n], slope) for n, slope in slopes(expression).items())


def _partial(node: Any, position: int) -> Any:
    """The slope of one operation in one of its arguments."""
    if node.is_named_expression_type() or isinstance(node, pe.SumExpression):
        return 1
    first, last = node.args[0], node.args[-1]
    if isinstance(node, pe.NegationExpression):
        return -1
    if isinstance(node, pe.ProductExpression):
        return first if position else last
    if isinstance(node, pe.DivisionExpression):
        return -node / last if position else 1 / last
    if isinstance(node, pe.PowExpression):
        return node * pyo.log(first) if position else last * first ** (last - 1)
    if isinstance(node, MaxExpression | MinExpression):
        return pyo.Expr_if(node.args[position] == node, 1.0, 0.0)
    return _SLOPES[node.getname()](first)
