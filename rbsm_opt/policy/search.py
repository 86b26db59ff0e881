"""A local optimum from one start, in spite of the complementarity between shadow prices and slacks.

Each product of the two is held below a bound that tightens (Scholtes's relaxation). Then each limit is
declared binding or slack, which makes the equilibrium exact, and changes sides while that helps.

The planner's constraints are elastic: each may be missed, at a penalty that rises until none is. So they
have bounded multipliers and leave the solver room to move even where they repeat one another.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.formulations.algebra.statement import new_model
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.state import ACCEPTED, State
from rbsm_opt.policy.clearing import SteeredConditions
from rbsm_opt.policy.demands import Demands
from rbsm_opt.policy.gauges import Gauges, Panel
from rbsm_opt.policy.levers import Levers
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.reduced import SteeredBox
from rbsm_opt.policy.starts import Start
from rbsm_opt.policy.vectors import numbers
from rbsm_opt.solvers.ipopt import Nlp, Solution

FORMULATIONS = {"clearing": SteeredConditions, "reduced": SteeredBox}
RELAXATIONS = (1e-2, 1e-4, 1e-6, 1e-8)
THRIFT = 1e-5  # the weight of a policy's size: of equally good policies, it picks the smallest
PATIENCE = 250  # iterations for one call of IPOPT
CROSSINGS = 10
PENALTIES = (1e2, 1e4, 1e6)  # for missing a constraint by its scale, in units of the objective's
IPOPT = {"nlp_scaling_method": "none", "mu_strategy": "adaptive", "mu_min": 1e-16, "theta_max_fact": 10.0}
ROUGH = {"tol": 1e-5, "compl_inf_tol": 1e-6}
EXACT = {"tol": 1e-8, "constr_viol_tol": 1e-9, "compl_inf_tol": 1e-13}


@dataclass(frozen=True, eq=False)
class Candidate(Start):
    """A local optimum that is yet to be proved."""

    merit: float  # what was maximised, without units
    prices: Array  # for each demand, the gain from raising its bound by one
    values: list[tuple[Any, float]]  # of the variables in the demands
    in_doubt: bool  # whether it might still gain from a limit's changing sides


@dataclass(eq=False)
class Search:
    """IPOPT at work on the planner's model, over all starts."""

    model: Any
    formulation: str
    baseline: Quantities
    gauges: Gauges
    demands: Demands
    max_iterations: int | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    log: bool = False

    iterations: int = 0
    build_seconds: float = 0.0
    size: tuple[int, int] = (0, 0)  # variables and constraints
    status: str = "no start has an equilibrium"
    history: list[float] = field(default_factory=list)

    @property
    def remaining(self) -> int:
        return PATIENCE if self.max_iterations is None else self.max_iterations - self.iterations

    @property
    def n_options(self) -> int:
        return int(self.baseline.economy.layout.active.sum())

    def merit(self, levers: Levers, aim: Any = None) -> Any:
        """What is maximised: the objective without units, or another `aim`, less the tie-break."""
        demands = self.demands
        if aim is None:
            aim = demands.sign * (demands.objective.expr - demands.origin) / demands.size
        weights, signs = tie_break(levers, self.baseline)
        terms = zip(weights.tolist(), signs.tolist(), self.model.scaled_decision.values(), strict=True)
        return self.n_options * aim - sum(w * (x**2 / 2 + sign * x) for w, sign, x in terms)

    def run(self, start: Start, excused: Collection[str] = ()) -> Candidate | None:
        """The best policy nearby. With constraints `excused`, the one that comes closest to meeting them."""
        began, model = perf_counter(), self.model
        self.gauges.show(start.quantities)
        self._statement = state_market(
            model, self.formulation, start, self.gauges.among(self.demands.variables)
        )
        with self._scaled(start, excused):
            self._nlp = Nlp(model)
            self.size = self._nlp.variables, self._nlp.constraints
            self.build_seconds += perf_counter() - began
            if not len(model.market.slack):
                return self._settle(start.levers, warm=False)
            for stage, bound in enumerate(RELAXATIONS):
                model.search.bound = bound
                if not self._solve(ROUGH, warm=stage > 0).converged and stage == 0:
                    break
                if stage and (found := self._settle(start.levers, warm=True)):
                    return found
        return None

    def _settle(self, levers: Levers, warm: bool) -> Candidate | None:
        """Solve exactly, with the first of each pair of a shadow price and a slack held at 0."""
        pairs, best = self._pairs(levers), None
        self.model.search.bound = 1.0
        for _ in range(CROSSINGS):
            for zero, free in pairs:
                zero.setub(0)
                free.setub(None)
            solution = self._solve(EXACT, warm=warm)
            if not solution.converged:
                break
            at_kink = [p for p in pairs if p[1].value < 1e-6 and solution.bound_multiplier(p[0]) > 1e-6]
            if best is not None and solution.objective <= best.merit + 1e-9:
                best = replace(best, in_doubt=False)
            else:
                best = self._candidate(levers, solution, in_doubt=bool(at_kink))
            if not best.in_doubt:
                break
            for pair in at_kink:
                pair.reverse()
        for variable in (variable for pair in pairs for variable in pair):
            variable.setub(None)
        return best

    def _pairs(self, levers: Levers) -> list[list[Any]]:
        """Which limits bind is read from the true equilibrium under the decisions so far."""
        market, terms = self.model.market, self._statement
        if not len(market.slack):
            return []
        state = self._state(levers, self._decisions(levers))
        if (exact := Newton().run(state.economy, state.point)).error <= ACCEPTED:
            state = exact
        binds = terms.keyed(state.point.zone_prices > state.residuals.zone_prices, terms.zone_limits)
        binds |= terms.keyed(state.point.joint_prices > state.residuals.joint_prices, terms.joint_limits)
        return [[market.slack[k], market.gamma[k]][:: 1 if binds[k] else -1] for k in market.slack]

    def _decisions(self, levers: Levers) -> Array:
        decisions = np.array([variable.value for variable in self.model.scaled_decision.values()])
        for bound in levers.lower, levers.upper:
            decisions = np.where(np.abs(decisions - bound) < 1e-9, bound, decisions)
        return decisions

    def _state(self, levers: Levers, decisions: Array) -> State:
        return State(levers.economy_at(decisions), self._statement.point(self._solution)).completed()

    def _solve(self, accuracy: dict[str, float], warm: bool) -> Solution:
        """With the least penalty, from the present one up, at which the constraints are met."""
        block = self.model.search
        for penalty in (penalty for penalty in PENALTIES if penalty >= block.penalty.value):
            block.penalty = penalty
            solution = self._call(accuracy, warm)
            missed = max((variable.value for variable in block.excess.values()), default=0.0)
            if not solution.converged or missed <= accuracy["tol"]:
                return solution
        self.status = "the constraints are not met"
        return replace(solution, converged=False)

    def _call(self, accuracy: dict[str, float], warm: bool) -> Solution:
        limit = {"max_iter": max(0, min(PATIENCE, self.remaining))}
        options = {**IPOPT, **accuracy, **limit, **self.solver_options}
        self._solution = solution = self._nlp.solve(options=options, log=self.log, warm=warm)
        self.iterations += solution.iterations
        self.history.extend(solution.history)
        self.status = solution.status
        return solution

    def _candidate(self, levers: Levers, solution: Solution, in_doubt: bool) -> Candidate:
        demands, block, decisions = self.demands, self.model.search, self._decisions(levers)
        prices = np.zeros(len(demands.rows))
        for (n, _), row in block.demand.items():
            if abs(price := solution.multiplier(row)) > THRIFT / 10:  # less is the tie-break's doing
                prices[n] += price / demands.rows[n].size
        prices *= demands.size / self.n_options
        values = [(variable, variable.value) for variable in demands.variables]
        return Candidate(
            levers, decisions, self._state(levers, decisions), solution.objective, prices, values, in_doubt
        )

    @contextmanager
    def _scaled(self, start: Start, excused: Collection[str]) -> Iterator[None]:
        """Put the objective and the constraints, without units, in the place of those as written."""
        model, demands, market = self.model, self.demands, self.model.market
        block = model.search = pyo.Block()
        try:
            block.bound = pyo.Param(initialize=1.0, mutable=True)
            block.relaxed = pyo.Constraint(
                list(market.slack), rule=lambda b, *key: market.gamma[key] * market.slack[key] <= b.bound
            )
            self._add_demands(block, excused)
            merit = self.merit(start.levers, -sum(block.miss.values()) if excused else None)
            block.penalty = pyo.Param(initialize=PENALTIES[0], mutable=True)
            penalty = self.n_options * block.penalty * sum(block.excess.values())
            block.merit = pyo.Objective(expr=merit - penalty, sense=pyo.maximize)
            for component in demands.components:
                component.deactivate()
            yield
        finally:
            model.del_component(block)
            for component in demands.components:
                component.activate()

    def _add_demands(self, block: Any, excused: Collection[str]) -> None:
        """An excused constraint may be missed, in all its rows by the same amount."""
        rows = self.demands.rows
        sizes = {name: max(row.size for row in rows if row.name == name) for name in excused}
        block.miss = pyo.Var(list(excused), bounds=(0, None), initialize=0.0)
        block.excess = pyo.VarList(bounds=(0, None), initialize=0.0)
        block.demand = pyo.Constraint(pyo.Any)
        for n, row in enumerate(rows):
            body, lower, upper = row.body / row.size, row.lower / row.size, row.upper / row.size
            if row.name not in excused:
                for sign, bound in (1, lower), (-1, upper):
                    if np.isfinite(bound):
                        body = body + sign * block.excess.add()
                block.demand[n, 0] = body == lower if lower == upper else (lower, body, upper)
                continue
            miss = block.miss[row.name]
            miss.value = max(miss.value, min(row.miss / sizes[row.name], 1e3))
            if lower > -np.inf:
                block.demand[n, -1] = body + miss * sizes[row.name] / row.size >= lower
            if upper < np.inf:
                block.demand[n, 1] = body - miss * sizes[row.name] / row.size <= upper


def state_market(model: Any, formulation: str, start: Start, panel: Panel) -> Any:
    """Put the market's conditions on `model.market`, with every variable at the start."""
    decisions = list(model.scaled_decision.values())
    for variable, value in zip(decisions, start.decisions.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    if model.component("market") is not None:
        model.del_component("market")
    model.market = new_model(start.levers.economy.data, formulation)
    statement = FORMULATIONS[formulation](model.market, start, decisions, panel)
    model.market.del_component("complementarity")
    return statement


def tie_break(levers: Levers, baseline: Quantities) -> tuple[Array, Array]:
    """The weights w and signs s in the penalty on a policy's size, sum w (x^2 / 2 + s x).

    A subsidy is weighed by its takers. A decision of one sign also counts by its amount, so that an idle one
    ends on its bound and not near it.
    """
    takers = numbers(baseline.located) @ levers.on_bids + numbers(baseline.new) @ levers.on_profits
    reach = takers / levers.scale / levers.economy.scaling.unit + 0.01
    weights = np.where(levers.on_limits.sum(axis=0) > 0, 1.0, reach)
    return THRIFT * weights, 1.0 * (levers.lower >= 0) - (levers.upper <= 0)
