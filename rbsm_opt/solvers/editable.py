"""A Pyomo model that is handed to a user: what they add is read, and an edit to the rest is refused.

An edit to the equilibrium conditions would be lost when they are stated again, or would give a point that is
no equilibrium. So a `Seal` records what each of the problem's own parts says, and compares before a solve.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Number
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.expressions import Member, Quantity, leaves
from rbsm_opt.solvers.program import BLOCKS, active, read_bounds

# Where Pyomo keeps what a variable, a constraint, an objective or a named expression says.
_SLOTS = "_name", "_active", "_expr", "_arg", "_sense", "_lb", "_ub", "_domain", "_fixed"
_PLAIN = Number, str, tuple  # values and labels, which a copy of the model does not share with the seal


class EditableProblem:
    """Owns a `model`, which may be added to but not replaced."""

    def __init__(self, model: Any) -> None:
        self._model = model

    @property
    def model(self) -> Any:
        """The Pyomo `ConcreteModel`, to read and to add to."""
        return self._model

    @model.setter
    def model(self, model: Any) -> None:
        if model is not self._model:
            raise InputError("'model' cannot be replaced. To try a variant, edit a copy.deepcopy(problem).")


class Seal:
    """Tells the problem's own parts, which are those that the model has now, from the user's.

    `remedy` says what to do instead of editing them.
    """

    def __init__(self, model: Any, remedy: str, *, takes_objective: bool = False) -> None:
        self._model, self._remedy, self._takes_objective = model, remedy, takes_objective
        self.renew()

    def renew(self, but: Iterable[str] = ()) -> None:
        """Record the model as it stands, apart from the components with these names."""
        self._sealed = ComponentMap([(self._model, (self._model.name, _settings(self._model)))])
        for name in set(self._model.component_map()) - set(but):
            self._record(self._model.component(name), name)

    def extend_to(self, expression: Any) -> Any:
        """Record the variables that the problem has since made for this expression, and return it."""
        for leaf in leaves(expression):
            if leaf.is_variable_type() and leaf not in self._sealed:
                self._record(leaf, leaf.parent_component().name)
        return expression

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Lets the problem change its own parts."""
        theirs = [name for name, part in self._model.component_map().items() if part not in self._sealed]
        try:
            yield
        finally:
            self.renew(but=theirs)

    def additions(self, *usable: Any) -> tuple[list[Any], list[Any], ComponentSet]:
        """The user's active objectives, constraints and variables, once nothing else proves to be edited.

        They may use quantities, the user's own variables, and members of the components in `usable`.
        """
        for part, (name, settings) in self._sealed.items():
            now = _settings(part)
            if len(now) != len(settings) or not all(map(_same, now, settings)):
                raise InputError(
                    f"'{name}' was fixed, bounded, edited, switched off or removed, which would not give "
                    f"an equilibrium. {self._remedy}"
                )
        for suffix in self._model.component_objects(pyo.Suffix, active=True):
            if suffix.import_enabled():  # as any Pyomo solver does, so that no value is an earlier solve's
                suffix.clear()
        objectives, constraints = self._theirs(pyo.Objective), self._theirs(pyo.Constraint)
        if objectives and not self._takes_objective:
            raise InputError(
                f"The market has no objective to choose: remove '{objectives[0].name}', or use `optimize`."
            )
        for box in self._theirs(ExternalGreyBoxBlock):
            for variable in box.component_data_objects(pyo.Var):
                self._require_usable(box, variable, ())
        own = ComponentSet()
        for row in *objectives, *constraints:
            for leaf in leaves(row.expr):
                self._require_usable(row, leaf, usable)
                if leaf.is_variable_type() and leaf not in self._sealed:
                    own.add(leaf)
        read_bounds([*constraints, *own])  # refuses a bound that is no number
        return objectives, constraints, own

    def _theirs(self, kind: type) -> list[Any]:
        return [part for part in active(self._model, kind) if part not in self._sealed]

    def _record(self, part: Any, name: str) -> None:
        """A member goes by the name of its component, since making its own is slow."""
        self._sealed[part] = name, _settings(part)
        for rule in "_rule", "_rule_bounds":  # they have done their work, and a closure cannot be pickled
            if part.ctype in (pyo.Constraint, pyo.Var) and hasattr(part, rule):
                setattr(part, rule, None)
        for inner in _contents(part):
            self._record(inner, name if part.is_indexed() else inner.name)

    def _require_usable(self, row: Any, leaf: Any, usable: Sequence[Any]) -> None:
        if (isinstance(leaf, Member) or leaf.is_variable_type()) and leaf.model() is not self._model:
            fault = "is not on this model: it is another's, or was removed. Use this model's components."
        elif isinstance(leaf, Member) and leaf.parent_block() is self._model:
            return
        elif leaf.parent_component() in self._sealed and leaf.parent_component() not in ComponentSet(usable):
            fault = f"is in the solver's own units. {self._remedy}"
        elif leaf.is_fixed() and leaf(exception=False) is None:
            fault = "has no value. Give it one."
        else:
            return
        raise InputError(f"'{row.name}' uses '{leaf.name}', which {fault}")


def _contents(part: Any) -> list[Any]:
    """The members of an indexed component, or the components of a block. A quantity guards itself."""
    if part.is_indexed():
        return [] if isinstance(part, Quantity) or part.is_reference() else list(part.values())
    return list(part.component_map().values()) if part.ctype in BLOCKS else []


def _settings(part: Any) -> list[Any]:
    """All that a part says of the problem. The value of a free variable says nothing."""
    settings = [part.parent_block(), *(getattr(part, slot, None) for slot in _SLOTS)]
    if getattr(part, "_fixed", True):  # or a Param
        settings.append(getattr(part, "_value", None))
    if isinstance(part, pyo.VarList) or part.parent_block() is None:  # a list, and the model, may grow
        return settings
    if part is part.parent_component():
        settings += list(part) if part.ctype is pyo.Set else [len(part)]
    if part.ctype in BLOCKS:
        settings += _contents(part)
    return settings


def _same(one: Any, other: Any) -> bool:
    """Pyomo's expressions are immutable, so an edit replaces one."""
    return one is other or (isinstance(one, _PLAIN) and isinstance(other, _PLAIN) and bool(one == other))


def report_duals(model: Any, gains: Iterable[tuple[Any, float]]) -> None:
    """Fill the import suffix `dual`, if there is one, with each constraint's gain from a higher bound."""
    dual = model.component("dual")
    if isinstance(dual, pyo.Suffix) and dual.import_enabled():
        dual.update(list(gains))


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
