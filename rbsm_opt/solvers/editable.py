"""A Pyomo model that is handed to a user: what they add is read, and an edit to the rest is refused."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.expression import ExpressionData
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.algebra import Algebra
from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.quantity import Member, Quantity

_BLOCKS = (pyo.Block, ExternalGreyBoxBlock)
WIDEST_SLOPE = 1e10  # of a user's variable in a scaled row, or its inverse: beyond it, IPOPT loses a term


class EditableProblem:
    """Owns a `model`. The components that `_seal` has recorded are the problem's, and the rest the user's."""

    _remedy: ClassVar[str]  # what to do instead of editing the problem's own components
    _takes_objective: ClassVar[bool] = False

    def __init__(self, model: Any) -> None:
        self._model, self._sealed = model, ComponentMap()

    @property
    def model(self) -> Any:
        """The Pyomo `ConcreteModel`, to read and to add to."""
        return self._model

    @model.setter
    def model(self, model: Any) -> None:
        if model is not self._model:
            raise InputError("'model' cannot be replaced. To try a variant, edit a copy.deepcopy(problem).")

    def _seal(self, but: Iterable[str] = ()) -> None:
        """Record the model as it stands, apart from the components with these names."""
        self._sealed.clear()
        self._sealed[self.model] = self.model.name, (self.model.active,)
        for name in set(self.model.component_map()) - set(but):
            self._record(self.model.component(name))

    def _record(self, component: Any) -> None:
        name = component.name
        self._sealed[component] = name, _settings(component)
        for rule in "_rule", "_rule_bounds":  # they have done their work, and a closure cannot be pickled
            if component.ctype in (pyo.Constraint, pyo.Var) and hasattr(component, rule):
                setattr(component, rule, None)
        if component.ctype in _BLOCKS:
            for part in component.component_map().values():
                self._record(part)
        elif component.is_indexed() and not (isinstance(component, Quantity) or component.is_reference()):
            self._sealed.update((member, (name, _settings(member))) for member in component.values())

    def _seal_variables(self, expression: Any) -> Any:
        """Record variables that the problem has made since, for this expression."""
        for leaf in leaves(expression):
            if leaf.is_variable_type() and leaf not in self._sealed:
                self._sealed[leaf] = leaf.parent_component().name, _settings(leaf)
        return expression

    @contextmanager
    def _restating(self) -> Iterator[None]:
        """Lets the problem change its own components."""
        theirs = [name for name, part in self.model.component_map().items() if part not in self._sealed]
        try:
            yield
        finally:
            self._seal(but=theirs)

    def _additions(self, *usable: Any) -> tuple[list[Any], list[Any], ComponentSet]:
        """The user's active objectives, constraints and variables, once nothing else proves to be edited.

        They may use quantities, the user's own variables, and members of the components in `usable`.
        """
        for part, (name, settings) in self._sealed.items():
            now = (part.active,) if part is self.model else _settings(part)
            if len(now) != len(settings) or not all(map(_same, now, settings)):
                raise InputError(
                    f"'{name}' was fixed, bounded, edited, switched off or removed, which would not give "
                    f"an equilibrium. {self._remedy}"
                )
        for suffix in self.model.component_objects(pyo.Suffix, active=True):
            if suffix.import_enabled():  # as any Pyomo solver does, so that no value is an earlier solve's
                suffix.clear()
        objectives, constraints, boxes = (
            [
                part
                for part in self.model.component_data_objects(kind, active=True, descend_into=_BLOCKS)
                if part not in self._sealed
            ]
            for kind in (pyo.Objective, pyo.Constraint, ExternalGreyBoxBlock)
        )
        if objectives and not self._takes_objective:
            raise InputError(
                f"The market has no objective to choose: remove '{objectives[0].name}', or use `optimize`."
            )
        for box in boxes:
            self._require_usable(box.name, box.component_data_objects(pyo.Var), ())
        own = ComponentSet()
        for row in *objectives, *constraints:
            self._require_usable(row.name, used := list(leaves(row.expr)), usable)
            own.update(leaf for leaf in used if leaf.is_variable_type() and leaf not in self._sealed)
        for bounded in *constraints, *own:
            try:
                _ = bounded.lb, bounded.ub
            except (ArithmeticError, TypeError, ValueError) as error:
                raise InputError(f"'{bounded.name}' needs numbers for bounds. {error}") from error
        return objectives, constraints, own

    def _report_duals(self, gains: Iterable[tuple[Any, float]]) -> None:
        """Fill the import suffix `dual`, if there is one, with each constraint's gain from a higher bound."""
        dual = self.model.component("dual")
        if isinstance(dual, pyo.Suffix) and dual.import_enabled():
            dual.update(list(gains))

    def _require_usable(self, name: str, used: Iterable[Any], usable: Sequence[Any]) -> None:
        for leaf in used:
            if isinstance(leaf, Member) or leaf.is_variable_type():
                if leaf.model() is not self.model:
                    raise InputError(
                        f"'{name}' uses '{leaf.name}', which is not on this model: it is another's, or was "
                        "removed. Write it on this model's components."
                    )
                if isinstance(leaf, Member) and leaf.parent_block() is self.model:
                    continue
                parent = leaf.parent_component()
                if parent in self._sealed and not any(parent is one for one in usable):
                    raise InputError(
                        f"'{name}' uses '{leaf.name}', which is in the solver's own units. {self._remedy}"
                    )
            if leaf.is_fixed() and leaf(exception=False) is None:
                raise InputError(f"'{name}' uses '{leaf.name}', which has no value. Give it one.")


def _settings(part: Any) -> tuple[Any, ...]:
    """All that a component or a member says of the problem. A free variable's value says nothing."""
    parent = part.parent_component()
    if parent is None:
        return ()
    place = (part.parent_block(), part.local_name) if part is parent else ()
    if part.is_indexed():
        return *place, isinstance(part, pyo.VarList) or len(part)
    if part.ctype is pyo.Var:
        return *place, part.lower, part.upper, part.is_continuous(), part.fixed, part.fixed and part.value
    if part.ctype is pyo.Set:
        return *place, *part
    if part.ctype in _BLOCKS:
        return *place, part.active, *part.component_map().values()
    if part.ctype is pyo.Constraint:
        return *place, part.active, part.expr
    if part.ctype is pyo.Param:
        return *place, part.value
    return *place, part.active, getattr(part, "sense", None), *part.args


def _same(one: Any, other: Any) -> bool:
    """Pyomo's expressions are immutable, so an edit replaces one."""
    is_pyomo = hasattr(one, "is_expression_type") or hasattr(other, "is_expression_type")
    return one is other or (not is_pyomo and bool(one == other))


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


@contextmanager
def set_aside(rows: Sequence[Any]) -> Iterator[None]:
    """Deactivate objectives or constraints for a while."""
    for row in rows:
        row.deactivate()
    try:
        yield
    finally:
        for row in rows:
            row.activate()


def value_of(expression: Any) -> float:
    """The present value, or NaN where there is none."""
    try:
        return float(expression() if callable(expression) else expression)
    except (ArithmeticError, ValueError, TypeError):
        return np.nan


def bounds_of(components: list[Any]) -> np.ndarray:
    """[variable or constraint, lower or upper]."""
    return np.array(
        [(-np.inf if c.lb is None else c.lb, np.inf if c.ub is None else c.ub) for c in components], float
    )


def unfolded(expression: Any) -> Any:
    """A constant in a form that Pyomo accepts as the body of a constraint."""
    return ExpressionData(expression) if pyo.is_constant(expression) else expression


class Tangents(Program):
    """Values and slopes of named expressions, for every function that the solver knows."""

    def __init__(self, names: Sequence[str], expressions: Sequence[Any]) -> None:
        self._names, scratch = names, pyo.ConcreteModel()
        scratch.rows = pyo.Constraint(
            range(len(names)), rule=lambda _, n: (None, unfolded(expressions[n]), 0)
        )
        super().__init__(scratch)
        self._algebra = Algebra(self)

    def row_name(self, row: int) -> str:
        return self._names[row - 1]

    @np.errstate(all="ignore")
    def at(self, x: NDArray[np.float64]) -> tuple[NDArray[np.float64], sparse.csr_array]:
        """The values, and the slopes [expression, variable], where `variables` are `x`."""
        slopes = self._algebra.jacobian(x), self._algebra.jacobian_pattern
        return self._algebra.values(x)[1:], sparse.csr_array(slopes, (self.height, len(x)))[1:]

    def sizes(self, own: Collection[Any] = ()) -> NDArray[np.float64]:
        """How far each moves when every variable moves by 1: here, or nearby in case it is flat here.

        The user's `own` variables have no known unit, so they count only where nothing else does.
        """
        slopes = [abs(self.at(self.start() + shift)[1]) for shift in (0.1, 0.0)]
        is_own, sizes = (
            np.array([variable in own for variable in self.variables], bool),
            np.ones(self.height - 1),
        )
        for counted in is_own, ~is_own:
            near, here = (np.nan_to_num(one[:, counted].sum(axis=1), posinf=0.0) for one in slopes)
            found = np.where((near == 0) | (near / 100 < here) & (here / 100 < near), here, near)
            sizes = np.where(found > 0, found, sizes)
        entries, steepest = slopes[0].tocoo(), np.zeros(len(is_own))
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
