"""Kinks in the planner's objective and constraints, stated smoothly where that is exact.

Where a smaller max(x, y) is always better, it becomes a variable t with t >= x and t >= y: its *epigraph*.
abs(x) is max(x, -x), and min is the mirror image. The search and the proof see the smooth problem. For every
figure that is reported, each t is set to its kink.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import AbsExpression, MaxExpression, MinExpression

from rbsm_opt.policy.criteria import Criteria, Row
from rbsm_opt.policy.variables import assign, values_of
from rbsm_opt.solvers.expressions import Tangents, value_of

KINKS = "abs", "max", "min", "Expr_if"
DIRECTIONS = {"neg": -1.0} | dict.fromkeys(("sum", "exp", "log", "log10", "sqrt", "max", "min"), 1.0)
REMEDY = (
    "that is not known to be convex, so a search may stall on it or see only one side. Minimise abs, max and "
    "dissimilarity or bound them above, and min the reverse, with constant weights. Or solve once for each "
    "side: for abs(x), with x under x >= 0, and then with -x under x <= 0."
)


class Epigraph:
    """The objective and the constraints as smooth `rows`, followed by those that tie each t to its pieces.

    The t are in `block`, and each has its kink and its unit. Unless it `restates`, there are none.
    """

    def __init__(self, criteria: Criteria, restates: bool) -> None:
        self.block = pyo.ConcreteModel()
        self.block.bound, self.block.holds = pyo.VarList(), pyo.ConstraintList()
        self.kinks, self._ties = list[Any](), list[tuple[str, Any, int]]()
        sides = [-criteria.sign, *((row.upper < np.inf) - (row.lower > -np.inf) for row in criteria.rows)]
        written = zip([criteria.goal, *criteria.rows], np.multiply(sides, restates), strict=True)
        self.rows = [replace(row, body=self._smooth(row.body, side, row.name)) for row, side in written]
        left = {row.name: kink for row in self.rows if restates and (kink := kink_in(row.body))}
        self.warnings = [f"'{name}' has a kink, from {kink}(), {REMEDY}" for name, kink in left.items()]
        self.units = Tangents(["kink"] * len(self.kinks), self.kinks).sizes() if self.kinks else np.zeros(0)
        self.rows += [Row(f"the kink of {name}", body, self.units[n], 0.0) for name, body, n in self._ties]

    def _smooth(self, node: Any, side: float, name: str) -> Any:
        """`side` is above 0 if a smaller value is always better, below 0 if a larger is, and else 0."""
        if not side or not kink_in(node):
            return node
        if node.is_named_expression_type():
            return self._smooth(node.expr, side, name)
        if isinstance(node, MinExpression if side < 0 else (AbsExpression, MaxExpression)):
            pieces = [node.args[0], -node.args[0]] if isinstance(node, AbsExpression) else node.args
            pieces, bound = [self._smooth(one, side, name) for one in pieces], self.block.bound.add()
            self._ties += [(name, float(np.sign(side)) * (bound - one), len(self.kinks)) for one in pieces]
            self.kinks.append(node)
            return bound
        args = zip(node.args, _directions(node), strict=True)
        return node.create_node_with_local_data(tuple(self._smooth(x, side * way, name) for x, way in args))

    def restate(self, goal: Any, *constraints: Any) -> None:
        """Put the smooth statement into the model that these are of, for an export."""
        goal.model().epigraph, goal.expr = self.block, self.rows[0].body
        for constraint, row in zip(constraints, self.rows[1:], strict=False):
            if not constraint.equality:
                constraint.set_value((constraint.lower, row.body, constraint.upper))
        for _, body, _ in self._ties:
            self.block.holds.add(body >= 0)
        assign(self.block.bound.values(), values_of(self.kinks))


def kink_in(expression: Any) -> str | None:
    """The name of a function with a kink, if the expression has one of any variable."""
    waiting = [expression]
    while waiting:
        if hasattr(node := waiting.pop(), "is_expression_type") and node.is_expression_type():
            if not node.is_named_expression_type() and node.getname() in KINKS and not node.is_fixed():
                return str(node.getname())
            if not (isinstance(node, pe.ProductExpression) and any(map(_is_zero, node.args))):
                waiting.extend(node.args)
    return None


def _is_zero(node: Any) -> bool:
    return pyo.is_constant(node) and value_of(node) == 0


def _directions(node: Any) -> list[float]:
    """For each argument: 1 if the operation rises with it, -1 if it falls, and 0 if that is not known."""
    if isinstance(node, pe.ProductExpression | pe.DivisionExpression):
        left, right = (np.sign(value_of(one)) if pyo.is_fixed(one) else 0.0 for one in node.args)
        return [right, left if isinstance(node, pe.ProductExpression) else 0.0]
    return [DIRECTIONS.get(node.getname(), 0.0)] * len(node.args)
