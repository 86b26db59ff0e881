"""A formulation's Pyomo model, handed to the user to read, to add constraints to and to export."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import solving
from rbsm_opt.land.data import LandData, Quota
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.formulations import formulation_class
from rbsm_opt.land.formulations.clearing import Conditions
from rbsm_opt.land.formulations.constraints import UserConstraint, with_implied_marked
from rbsm_opt.land.formulations.convex import OuterLoop
from rbsm_opt.land.formulations.ipopt import PyomoFormulation
from rbsm_opt.land.formulations.nonlinear_limits import TOLERANCE, Charges, NonlinearLimits
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.system import ACCEPTED, State
from rbsm_opt.solvers.editable import EditableProblem, Seal, report_duals, set_aside
from rbsm_opt.solvers.external import self_contained
from rbsm_opt.words import names

Side = tuple[UserConstraint, float, Quota]  # of a linear constraint, with its sign
_REMEDY = "Add a constraint on units, new_units or located instead. To steer prices, use `optimize`."


class Problem(EditableProblem):
    """A land market as a Pyomo model. Made by `LandMarket.build`.

    Add constraints on `model.units`, `model.new_units` and `model.located`, then `solve`.

    A linear constraint acts like a regulation: it gets a shadow price, which suppliers and bidders pay.
    `entropy` and `clearing` also take nonlinear constraints and variables of the user's own, and `clearing`
    takes limits that depend on `model.market_rent` and `model.zone_attribute`. Any other edit is refused.

    Parameters
    ----------
    market : LandMarket
        The market to state.
    formulation : str
        One that has a Pyomo model, or "auto".

    Attributes
    ----------
    market : LandMarket
        The market without the added constraints.
    formulation : str
        The one in use, never "auto".
    """

    def __init__(self, market: Any, formulation: str) -> None:
        self.market, self.formulation = market, solving.resolve(formulation, market._data)
        method = solving.new_formulation(self.formulation)
        if not isinstance(method, PyomoFormulation):
            raise InputError(f"{formulation} has no Pyomo model. Build 'clearing' or 'reduced'.")
        started = perf_counter()
        self._economy = prepare(market._data)
        solving.require_memory(self.formulation, self._economy)
        method.state(self._economy, solving.first_point(market, self._economy))
        super().__init__(method.statement.model)
        self._adopt(method)
        self._seal = Seal(self.model, _REMEDY)
        self._build_seconds = perf_counter() - started

    def solve(
        self,
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
    ) -> LandResult:
        """The checked equilibrium under the added constraints. The model's quantities take its values.

        Parameters
        ----------
        tol, max_iterations, solver, solver_options, log
            As for `LandMarket.solve`.

        Returns
        -------
        LandResult
            Its `shadow_price` also knows the added constraints by name.
        """
        started = perf_counter() - self._build_seconds
        method = self._method(max_iterations, tol=tol, solver=solver, solver_options=solver_options, log=log)
        added, sides, curved, economy = self._read_additions()
        with self._seal.lifted(), set_aside([one.constraint for one in added]):
            try:
                state = self._search(method, economy, curved)
            finally:
                self._adopt(method)

        gains = dict.fromkeys(added, 0.0) | curved.gains  # from raising a bound
        prices = {one: gain if one.is_equality else abs(gain) for one, gain in gains.items()}
        found = state.city.shadow_prices[len(economy.data.regulations.limit) :]
        for (constraint, sign, quota), price in zip(sides, found, strict=False):
            gains[constraint] += float(sign * price)
            prices[constraint] += float(sign * price if quota.equality and quota.limit else price)
        by_name: dict[str, dict[Any, float]] = {}
        for one, price in prices.items():
            by_name.setdefault(one.constraint.parent_component().name, {})[one.constraint.index()] = price
        result = solving.conclude(self.market, self.formulation, method, state, started, [], by_name)
        if curved.limits and self.market._own_start is None and not result.stable:
            raise ConvergenceError(
                "The equilibrium found under the nonlinear constraints is unstable. Start from a stable one: "
                "build from market.replace(start=market.solve())."
            )
        report_duals(self.model, [(one.constraint, gain) for one, gain in gains.items()])
        return result

    def export(self, *, cold: bool = False) -> Any:
        """A model for any solver, whose solution is the equilibrium under the added constraints.

        Parameters
        ----------
        cold
            Whether its variables start where `solve` does. Otherwise they start at the checked answer.

        Returns
        -------
        ConcreteModel
            It needs only Pyomo. `units`, `new_units` and `located` are variables in dwellings, and its
            `doc` says what is held fixed. This problem is left as it is.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> model = rb.load("models/prototype").build("clearing").export()
        >>> round(sum(model.units.extract_values().values()))
        100
        """
        if self.formulation == "reduced":
            raise InputError("The auction of reduced is a grey box of Python code. Export 'clearing'.")
        return copy.deepcopy(self)._exported(cold)

    def _exported(self, cold: bool) -> Any:
        """Uses this problem up."""
        added, _, curved, economy = self._read_additions()
        holds = issubclass(formulation_class(self.formulation), OuterLoop) and economy.has_feedback
        start, model = solving.first_point(self.market, economy), self.model
        if holds or not cold:
            answer = self.solve()._state.point
            start = replace(start, attributes=answer.attributes, terms=answer.terms)
        priced = [one for one in added if one.is_linear or self.formulation == "clearing"]
        if cold:
            (method := self._method()).state(economy, start)
            if self.formulation == "clearing" and curved.limits:
                Charges(method, economy, start, curved)
            self._adopt(method)
        description = [
            f"A land market's equilibrium, in the formulation {self.formulation}.",
            "The variables start " + ("cold." if cold else "at the checked answer."),
            "units, new_units and located are in dwellings.",
        ]
        if isinstance(self._statement, Conditions):
            model.add_component(unique_component_name(model, "rent_level"), block := pyo.Block())
            self._statement.define_prices(block)
            description.append("It is an equilibrium only where the objective is 0.")
        for one in priced:
            one.constraint.deactivate()
        if priced:
            description.append("Added constraints that are inactive here are among the limits, with prices.")
        held = (
            f"This export of {self.formulation} holds the endogenous attributes and mechanisms' terms fixed, "
            "at their values in the equilibrium. To have them solved for, export 'clearing'."
        )
        self._seal.renew()  # which drops the rules, as they cannot be pickled
        return self_contained(model, description, held if holds else "")

    def _method(self, max_iterations: int | None = None, **options: Any) -> PyomoFormulation:
        method = solving.new_formulation(self.formulation, max_iterations, **options)
        assert isinstance(method, PyomoFormulation)
        method.statement, method.build_seconds = self._statement, self._build_seconds
        return method

    def _adopt(self, method: PyomoFormulation) -> None:
        """Take over the statement that the method has left on the model."""
        self._statement = method.statement
        if isinstance(self._statement, Conditions) and self._statement.prices is None:
            self._statement.define_prices()

    def _read_additions(self) -> tuple[list[UserConstraint], list[Side], NonlinearLimits, Economy]:
        """All added constraints, the linear ones' sides, the others, and the market with the linear ones."""
        _, constraints, own = self._seal.additions()
        added = list(map(self._read, constraints))
        sides = [(one, *side) for one in added if one.is_linear for side in one.quotas()]
        economy = self._economy_under(sides) if sides else self._economy
        solving.require_memory(self.formulation, economy)
        return added, sides, NonlinearLimits([one for one in added if not one.is_linear], own), economy

    def _search(self, method: PyomoFormulation, economy: Economy, curved: NonlinearLimits) -> State:
        method.state(economy, start := solving.first_point(self.market, economy))
        if not curved.limits:
            return solving.search(self.market, method, economy)[0]
        method.target = min(method.target, ACCEPTED)  # the tangents that are checked need these digits
        solve = curved.solve_as_conditions if self.formulation == "clearing" else curved.solve_as_constraints
        state = solve(method, economy, start)
        if state is None or not (state.error <= 2.5 * ACCEPTED and curved.error(state) <= TOLERANCE):
            raise ConvergenceError(
                f"No equilibrium found under {names([one.constraint.name for one in curved.limits])} "
                f"({self.formulation}, {method.solver_name}): {method.status}. "
                "See that the market can meet what you ask.",
                iterations=method.iterations,
            )
        return state

    def _economy_under(self, sides: list[Side]) -> Economy:
        """The first stage sees a constraint without room as barred bids, and may then not name it."""
        data = replace(self._economy.data, quotas=tuple(quota for *_, quota in sides))
        try:
            return prepare(with_implied_marked(data))
        except InfeasibleError as error:
            if error.details.causes["regulation"].isin([quota.name for quota in data.quotas]).any():
                raise
            added = dict.fromkeys(constraint.constraint.parent_component().name for constraint, *_ in sides)
            error.args = (f"The market has room, but not once you add {names(added)}.\n{error}",)
            raise

    def _read(self, row: Any) -> UserConstraint:
        constraint = UserConstraint(row, self._economy.data)
        if not constraint.is_linear and self.formulation not in ("entropy", "clearing"):
            cause = f"'{row.name}' is not linear in units, new_units and located, as {self.formulation} needs"
            raise InputError(f"{cause}. Build 'entropy' or 'clearing' instead.")
        return constraint


def constrained(problem: Problem) -> LandData:
    """The market's input with the added constraints, for the check of an answer from elsewhere."""
    *_, curved, economy = problem._read_additions()
    if curved.limits:
        raise InputError("An outside answer cannot be checked under nonlinear constraints. Use `solve`.")
    return economy.data
