"""Kinks in the planner's objective and constraints, stated smoothly where that is exact.

Where a smaller max(x, y) is always better, it becomes a variable t with t >= x and t >= y: its *epigraph*.
abs(x) is max(x, -x), and min is the mirror image. The search and the proof see the smooth problem. Every
figure that is reported comes from the expressions as they were written.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import AbsExpression, MaxExpression, MinExpression

from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.policy.criteria import Criteria, Row
from rbsm_opt.policy.menu import Menu
from rbsm_opt.policy.program import Program
from rbsm_opt.solvers.expressions import Tangents, value_of

KINKS = "abs", "max", "min", "Expr_if"
DIRECTIONS = {"neg": -1.0} | dict.fromkeys(("sum", "exp", "log", "log10", "sqrt", "max", "min"), 1.0)
REMEDY = (
    "that is not known to be convex, so a search may stall on it or see only one side. Minimise abs, max and "
    "dissimilarity or bound them above, and min the reverse, with constant weights. Or solve once for each "
    "side: for abs(x), with x under x >= 0, and then with -x under x <= 0."
)


class EpigraphProgram(Program):
    """Each t is one more of the user's own variables, and its `block` of rows follows their constraints."""

    def __init__(self, menu: Menu, baseline: LandResult, criteria: Criteria) -> None:
        super().__init__(menu, baseline, criteria)
        self.written, self.block = copy(self), pyo.ConcreteModel()
        self.block.bound, self.block.holds = pyo.VarList(), pyo.ConstraintList()
        self._kinks: list[tuple[Any, str, int]] = []  # with its objective or constraint, and its rows' number
        if len(self.free):  # levels and projects are only compared
            self._restate(criteria)

    def _restate(self, written: Criteria) -> None:
        self.criteria = criteria = copy(written)
        goal, block = written.objective, self.block
        aim = self._smooth(goal.expr, -written.sign, goal.name)
        criteria.objective = SimpleNamespace(expr=aim, name=goal.name)
        criteria.rows = [
            replace(row, body=self._smooth(row.body, (row.upper < np.inf) - (row.lower > -np.inf), row.name))
            for row in written.rows
        ]
        if not self._kinks:
            return
        kinks, owners, counts = zip(*self._kinks, strict=True)
        units = Tangents(owners, kinks).sizes()
        names, sizes = np.repeat(owners, counts).tolist(), units.repeat(counts)
        rows = [
            Row(names[n], "", row.body, 0.0, np.inf, sizes[n]) for n, row in enumerate(block.holds.values())
        ]
        criteria.rows += rows
        criteria.own, criteria.units = [*written.own, *block.bound.values()], np.append(written.units, units)
        self.origins = np.pad(self.origins, ((0, 0), (0, len(rows))))
        self._add_variables()
        self._add_functions()
        # Where a constraint gives way, to show how close it can get, the rows of its kinks must not.
        hidden = [row.name if row.name == goal.name else "the kinks" for row in rows]
        self.names = (self.names[: 1 + len(written.rows)] + hidden) * len(self.baselines)

    def _smooth(self, node: Any, side: float, name: str) -> Any:
        """`side` is above 0 if a smaller value is always better, below 0 if a larger is, and else 0."""
        if not side or not kink_in(node):
            return node
        if node.is_named_expression_type():
            return self._smooth(node.expr, side, name)
        if isinstance(node, MinExpression if side < 0 else (AbsExpression, MaxExpression)):
            pieces = [node.args[0], -node.args[0]] if isinstance(node, AbsExpression) else node.args
            pieces, bound = [self._smooth(one, side, name) for one in pieces], self.block.bound.add()
            bound.value = float(np.nan_to_num(value_of(node)))
            for piece in pieces:
                self.block.holds.add((0.0, float(np.sign(side)) * (bound - piece), None))
            self._kinks.append((node, name, len(pieces)))
            return bound
        args = zip(node.args, _directions(node), strict=True)
        return node.create_node_with_local_data(tuple(self._smooth(x, side * way, name) for x, way in args))

    def table(self, choices: Array, readings: Array) -> Array:
        """That of the `written` program, since a t may be above its kink."""
        decided = len(self.menu.scale)
        own = choices[decided:-1].reshape(len(readings), -1)[:, : len(self.written.criteria.own)]
        return Program.table(self.written, np.r_[choices[:decided], own.ravel(), 0.0], readings)

    def restate_model(self) -> None:
        """Put the smooth statement into the user's model, for an export."""
        if self._kinks:
            (goal, *rows), smooth = self.written.criteria.components, self.criteria
            goal.model().epigraph, goal.expr = self.block, smooth.objective.expr
            for row, restated in zip(rows, smooth.rows, strict=False):
                if not row.equality:
                    row.set_value((row.lower, restated.body, row.upper))
            for bound, (kink, *_) in zip(self.block.bound.values(), self._kinks, strict=True):
                bound.value = value_of(kink)

    def kinks_left(self) -> Iterator[str]:
        """A sentence on each objective or constraint whose kink the search has to face."""
        goal, rows = self.criteria.objective, self.criteria.rows
        bodies = [(goal.name, goal.expr), *((row.name, row.body) for row in rows)] if len(self.free) else []
        for name, kink in {name: kink for name, body in bodies if (kink := kink_in(body))}.items():
            yield f"'{name}' has a kink, from {kink}(), {REMEDY}"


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
