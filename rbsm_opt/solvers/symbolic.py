"""Derivatives as Pyomo expressions. Pyomo's own lack branches and the hyperbolic functions."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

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
    """The slope in each of the `unknowns` that appears. They and the `constants` may be named expressions."""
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
