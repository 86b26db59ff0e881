"""A formulation's Pyomo model, handed to the user to read and to add constraints to."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.land import solving
from rbsm_opt.land.algebra.constraints import StandIns, UserConstraint
from rbsm_opt.land.algebra.search import PyomoSearch
from rbsm_opt.land.algebra.statement import Statement
from rbsm_opt.land.continuation import converge
from rbsm_opt.land.data import Quota
from rbsm_opt.land.economy import Economy, economy_of
from rbsm_opt.land.equilibrium import equilibrium_of
from rbsm_opt.land.formulations import FORMULATIONS, search_class
from rbsm_opt.land.layout import layout_of
from rbsm_opt.land.redundancy import with_implied_marked
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.system import State, cold_start
from rbsm_opt.words import listing, names

if TYPE_CHECKING:
    from rbsm_opt.land.market import LandMarket


class Problem:
    """Add constraints on `model.units`, `model.new_units` and `model.located`, then `solve`.

    A linear constraint acts like a regulation: it gets a shadow price, which suppliers and bidders pay.
    `entropy` also takes nonlinear constraints, and variables of the user's own.
    """

    def __init__(self, market: LandMarket, formulation: str) -> None:
        self.market, self.formulation = market, solving.resolve(formulation, market._data)
        search = solving.new_search(self.formulation)
        if not isinstance(search, PyomoSearch):
            models = [name for name in FORMULATIONS if issubclass(search_class(name), PyomoSearch)]
            raise InputError(
                f"The formulation {formulation} has no Pyomo model. Those that do are {listing(models)}."
            )
        started = perf_counter()
        self._economy = solving.prepare(market._data)
        solving.require_memory(self.formulation, self._economy)
        self._adopt(search.state(self._economy, cold_start(self._economy)))
        self.model: Any = search.model
        self._build_seconds = perf_counter() - started

    def solve(
        self,
        *,
        max_iterations: int | None = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
    ) -> LandResult:
        """The checked equilibrium under the added constraints. The model's quantities take its values."""
        started = perf_counter() - self._build_seconds
        search = solving.new_search(self.formulation, max_iterations, solver_options=solver_options, log=log)
        assert isinstance(search, PyomoSearch)
        search.model, search.statement, search.build_seconds = (
            self.model,
            self._statement,
            self._build_seconds,
        )
        added = self._added_constraints()
        linear, curved = [c for c in added if c.is_linear], [c for c in added if not c.is_linear]
        solving.require_memory(self.formulation, self._economy, sum(c.memory for c in added))
        sides = [(constraint, quota) for constraint in linear for _, quota in constraint.quotas()]
        economy = self._economy_under(sides) if sides else self._economy
        if curved:
            search.continues, search.interpret = False, lambda state: _with_tangents(state, search, curved)
        try:
            with _set_aside(linear):  # the formulation now states them itself, with their prices
                search.state(economy, cold_start(economy))
                state = converge(search, economy, cold_start(economy))
        finally:
            self._adopt(search.statement)

        prices = dict.fromkeys(added, 0.0)
        found = equilibrium_of(state).shadow_prices[len(economy.data.regulations.limit) :]
        for (constraint, _), price in zip(sides, found, strict=False):
            prices[constraint] += float(price)
        for constraint in curved:
            gain = _gain(search, constraint)
            prices[constraint] = gain if constraint.constraint.equality else abs(gain)
        by_name: dict[str, dict[Any, float]] = {}
        for constraint, price in prices.items():
            by_name.setdefault(constraint.constraint.parent_component().name, {})[
                constraint.constraint.index()
            ] = price
        return solving.conclude(self.market, self.formulation, search, state, started, [], by_name)

    def _economy_under(self, sides: list[tuple[UserConstraint, Quota]]) -> Economy:
        """The first stage sees a constraint without room as barred bids, and may then not name it."""
        data = replace(self._economy.data, quotas=tuple(quota for _, quota in sides))
        try:
            return solving.prepare(with_implied_marked(data))
        except InfeasibleError as error:
            if error.details.causes["regulation"].isin([quota.name for quota in data.quotas]).any():
                raise
            added = dict.fromkeys(constraint.constraint.parent_component().name for constraint, _ in sides)
            raise InfeasibleError(
                f"The market has room, but not once you add {names(added)}.\n{error}", error.details
            ) from None

    def _adopt(self, statement: Statement) -> None:
        self._statement, self._as_stated = statement, _settings(statement)

    def _added_constraints(self) -> list[UserConstraint]:
        ours = set(self._statement.names)
        for name, setting in _settings(self._statement).items():
            if setting != self._as_stated[name]:
                raise InputError(
                    f"'{name}' was fixed, bounded, switched off or removed, which would not give an "
                    "equilibrium. Add a constraint on units, new_units or located instead."
                )
        for objective in self.model.component_objects(pyo.Objective, active=True):
            if objective.name not in ours:
                raise InputError(
                    f"The market has no objective to choose: remove '{objective.name}', or use `optimize`."
                )
        stand_ins = StandIns(self.model, self._economy.data)
        added = [
            UserConstraint(row, stand_ins)
            for component in self.model.component_objects(pyo.Constraint, active=True)
            if component.name not in ours
            for row in component.values()
            if row.active
        ]
        for constraint in added:
            name = constraint.constraint.name
            for variable in constraint.others:
                if variable.parent_component().name in ours:
                    raise InputError(
                        f"The constraint '{name}' uses '{variable.name}', which is in the solver's own "
                        "units. Write it on units, new_units or located. To steer prices, use `optimize`."
                    )
            if not constraint.is_linear and self.formulation != "entropy":
                raise InputError(
                    f"The formulation {self.formulation} takes only linear constraints on units, new_units "
                    f"and located, and '{name}' is not one. Build 'entropy' instead."
                )
        return added


def _settings(statement: Statement) -> dict[str, Any]:
    """What a user could change in our components without adding any."""

    def setting(component: Any) -> Any:
        if component is None:
            return None
        if component.ctype is pyo.Var:
            return [(variable.fixed, variable.bounds) for variable in component.values()]
        return id(component), [row.active for row in component.values()]

    return {name: setting(statement.model.component(name)) for name in statement.names}


@contextmanager
def _set_aside(constraints: list[UserConstraint]) -> Iterator[None]:
    for constraint in constraints:
        constraint.constraint.deactivate()
    try:
        yield
    finally:
        for constraint in constraints:
            constraint.constraint.activate()


def _gain(search: PyomoSearch, constraint: UserConstraint) -> float:
    """The welfare from a rise of 1 in the bound of a constraint that IPOPT saw as it was written."""
    if search.solution is None or search.statement is None:
        return np.nan
    economy = search.statement.economy
    return search.solution.multiplier(constraint.constraint) * economy.scaling.unit / economy.data.mu


def _with_tangents(state: State, search: PyomoSearch, curved: list[UserConstraint]) -> State:
    """The same point in a market that has each nonlinear constraint's tangent as a limit, at its price."""
    data, quotas, prices = state.economy.data, [], list(equilibrium_of(state).shadow_prices)
    for constraint in curved:
        for sign, quota in constraint.quotas():
            gain = sign * _gain(search, constraint)
            quotas.append(quota)
            prices.append(gain if quota.equality else max(gain, 0.0))
    data = replace(data, quotas=(*data.quotas, *quotas))
    economy = economy_of(data, layout_of(data))
    wide = (np.array(prices) * data.lambda_ * economy.scaling.heaviest)[economy.scaling.wide_limits]
    return State(economy, replace(state.point, wide_prices=wide)).completed()
