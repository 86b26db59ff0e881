"""A formulation's Pyomo model, handed to the user to read and to add constraints to."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from rbsm_opt.core.input_warnings import keeps_input_warnings
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import solving
from rbsm_opt.land.feasibility.diagnosis import prepare
from rbsm_opt.land.feasibility.redundancy import with_implied_marked
from rbsm_opt.land.formulations import FORMULATIONS, formulation_class
from rbsm_opt.land.formulations.algebra.constraints import UserConstraint
from rbsm_opt.land.formulations.algebra.ipopt import PyomoFormulation
from rbsm_opt.land.inputs.data import Quota
from rbsm_opt.land.model.submarkets import layout_of
from rbsm_opt.land.numerics import ACCEPTED, Economy, State, economy_of
from rbsm_opt.land.numerics.answer import shadow_prices
from rbsm_opt.land.numerics.continuation import converge
from rbsm_opt.land.result import LandResult
from rbsm_opt.solvers.editable import EditableProblem, Tangents, set_aside
from rbsm_opt.words import listing, names

if TYPE_CHECKING:
    from rbsm_opt.land.market import LandMarket

ScaledRows = dict[UserConstraint, tuple[Any, float]]  # the row that IPOPT sees, and its divisor


class Problem(EditableProblem):
    """Add constraints on `model.units`, `model.new_units` and `model.located`, then `solve`.

    A linear constraint acts like a regulation: it gets a shadow price, which suppliers and bidders pay.
    `entropy` also takes nonlinear constraints, and variables of the user's own. Any other edit is refused.

    Parameters
    ----------
    market : LandMarket
    formulation : str
        One that has a Pyomo model, or "auto".
    """

    _remedy = "Add a constraint on units, new_units or located instead. To steer prices, use `optimize`."

    def __init__(self, market: LandMarket, formulation: str) -> None:
        self.market, self.formulation = market, solving.resolve(formulation, market._data)
        method = solving.new_formulation(self.formulation)
        if not isinstance(method, PyomoFormulation):
            models = [name for name in FORMULATIONS if issubclass(formulation_class(name), PyomoFormulation)]
            raise InputError(
                f"The formulation {formulation} has no Pyomo model. Those that do are {listing(models)}."
            )
        started = perf_counter()
        self._economy = prepare(market._data)
        solving.require_memory(self.formulation, self._economy)
        self._statement = method.state(self._economy, solving.first_point(market, self._economy))
        super().__init__(method.model)
        self._seal()
        self._build_seconds = perf_counter() - started

    @keeps_input_warnings
    def solve(
        self,
        *,
        max_iterations: int | None = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
    ) -> LandResult:
        """The checked equilibrium under the added constraints. The model's quantities take its values.

        Parameters
        ----------
        max_iterations, solver_options, log
            As for `LandMarket.solve`.

        Returns
        -------
        LandResult
            Its `shadow_price` also knows the added constraints by name.
        """
        started = perf_counter() - self._build_seconds
        method = solving.new_formulation(
            self.formulation, max_iterations, solver_options=solver_options, log=log
        )
        assert isinstance(method, PyomoFormulation)
        method.model, method.statement = self.model, self._statement
        method.build_seconds = self._build_seconds
        _, constraints, own = self._additions()
        added = list(map(self._read, constraints))
        linear, curved = [c for c in added if c.is_linear], [c for c in added if not c.is_linear]
        sides = [(constraint, *side) for constraint in linear for side in constraint.quotas()]
        economy = self._economy_under(sides) if sides else self._economy
        solving.require_memory(self.formulation, economy)
        with self._restating(), set_aside(constraints):
            self._statement = method.state(
                economy, solving.first_point(self.market, economy)
            )  # it has the linear ones, priced
            with _scaled(self.model, curved, own) as rows:
                if curved:
                    method.continues, method.interpret = False, lambda s: _with_tangents(s, method, rows)
                state = converge(method, economy, solving.first_point(self.market, economy))
        unseen = any(constraint.has_own_variables for constraint in curved)  # by the market's check
        if (
            curved
            and not (method.solution and method.solution.converged)
            and (unseen or state.error > ACCEPTED)
        ):
            raise ConvergenceError(
                f"No equilibrium found under {names([one.constraint.name for one in curved])} (entropy, "
                f"IPOPT): {method.status}. See that the market can meet what you ask.",
                iterations=method.iterations,
            )

        prices = dict.fromkeys(added, 0.0)
        found = shadow_prices(state)[len(economy.data.regulations.limit) :]
        for (constraint, sign, quota), price in zip(sides, found, strict=False):
            prices[constraint] += float(sign * price if quota.equality and quota.limit else price)
        for constraint in curved:
            gain = _gain(method, *rows[constraint])
            prices[constraint] = gain if constraint.constraint.equality else abs(gain)
        by_name: dict[str, dict[Any, float]] = {}
        for constraint, price in prices.items():
            by_name.setdefault(constraint.constraint.parent_component().name, {})[
                constraint.constraint.index()
            ] = price
        return solving.conclude(self.market, self.formulation, method, state, started, [], by_name)

    def _economy_under(self, sides: list[tuple[UserConstraint, float, Quota]]) -> Economy:
        """The first stage sees a constraint without room as barred bids, and may then not name it."""
        data = replace(self._economy.data, quotas=tuple(quota for *_, quota in sides))
        try:
            return prepare(with_implied_marked(data))
        except InfeasibleError as error:
            if error.details.causes["regulation"].isin([quota.name for quota in data.quotas]).any():
                raise
            added = dict.fromkeys(constraint.constraint.parent_component().name for constraint, *_ in sides)
            raise InfeasibleError(
                f"The market has room, but not once you add {names(added)}.\n{error}", error.details
            ) from None

    def _read(self, row: Any) -> UserConstraint:
        constraint = UserConstraint(row, self._economy.data)
        if not constraint.is_linear and self.formulation != "entropy":
            raise InputError(
                f"The formulation {self.formulation} takes only linear constraints on units, new_units "
                f"and located, and '{row.name}' is not one. Build 'entropy' instead."
            )
        return constraint


@contextmanager
def _scaled(model: Any, curved: list[UserConstraint], own: Collection[Any]) -> Iterator[ScaledRows]:
    """State the constraints for IPOPT, each over its size, so that their units do not matter."""
    rows = [constraint.constraint for constraint in curved]
    sizes = Tangents([row.name for row in rows], [row.body for row in rows]).sizes(own).tolist()
    model.add_component(unique_component_name(model, "scaled"), scaled := pyo.Constraint(pyo.Any))
    try:
        for row, size in zip(rows, sizes, strict=True):
            lower, upper = (None if bound is None else bound / size for bound in (row.lb, row.ub))
            scaled[row.name] = lower, row.body / size, upper
        yield dict(zip(curved, zip(scaled.values(), sizes, strict=True), strict=True))
    finally:
        model.del_component(scaled)


def _gain(method: PyomoFormulation, row: Any, size: float) -> float:
    """The welfare from a rise of 1 in the bound of a nonlinear constraint."""
    if method.solution is None or method.statement is None:
        return np.nan
    economy = method.statement.economy
    return method.solution.multiplier(row) / size * economy.scaling.unit / economy.data.mu


def _with_tangents(state: State, method: PyomoFormulation, rows: ScaledRows) -> State:
    """The same point in a market that has each nonlinear constraint's tangent as a limit, at its price."""
    data, quotas, prices = state.economy.data, [], list(shadow_prices(state))
    for constraint, row in rows.items():
        tangents = constraint.quotas()
        for sign, quota in tangents if constraint.members else ():
            gain = sign * _gain(method, *row)
            quotas.append(quota)
            prices.append(gain if quota.equality else max(gain, 0.0))
    data = replace(data, quotas=(*data.quotas, *quotas))
    economy = economy_of(data, layout_of(data))
    joint = (np.array(prices) * data.lambda_ * economy.scaling.heaviest)[economy.joint_limits.limits]
    return State(economy, replace(state.point, joint_prices=joint)).completed()
