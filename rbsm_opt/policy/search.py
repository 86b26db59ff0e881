"""A local optimum from one start, in spite of the complementarity between shadow prices and slacks.

In `clearing`, each product of the two is held below a bound that tightens (Scholtes's relaxation). In
`reduced` it first equals a small number, which makes the market's response smooth; then the products of the
limits near a kink are penalised instead. At last each limit is declared binding or slack, which makes the
equilibrium exact, and changes sides while that helps.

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

from rbsm_opt.land.data import Array
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.system import ACCEPTED, State, inequalities
from rbsm_opt.policy.clearing import PolicyConditions
from rbsm_opt.policy.criteria import Criteria
from rbsm_opt.policy.instruments import DecisionSpace
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.reduced import FoldReachedError, KinkReachedError, PolicyResponse
from rbsm_opt.policy.response import kinks_of
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.policy.variables import OutcomeRows, OutcomeVariables, assign
from rbsm_opt.solvers.editable import set_aside
from rbsm_opt.solvers.expressions import bounds_of
from rbsm_opt.solvers.external import ExternalNlp, ExternalSolver
from rbsm_opt.solvers.ipopt import Nlp, Solution

FORMULATIONS: dict[str, Any] = {"clearing": PolicyConditions, "reduced": PolicyResponse}
RELAXATIONS = (1e-2, 1e-4, 1e-6, 1e-8)
SMOOTHING = 1e-4
NEAR_KINK = 0.1  # the last stages may still take a limit with this price or slack to its kink
FRICTIONS = (10.0, 30.0, 1e2, 1e3, 1e4)  # the penalty on a shadow price times its slack, in each attempt
THRIFT = 1e-5  # the weight of a policy's size: of equally good policies, it picks the smallest
PATIENCE = 250  # iterations for one call of IPOPT
STALLED = 80  # iterations, after which IPOPT may be creeping along a flat valley, and must take longer steps
CROSSINGS = 10
PENALTIES = (1e2, 1e4, 1e6)  # for missing a constraint by its scale, in units of the objective's
IPOPT = {"nlp_scaling_method": "none", "mu_strategy": "adaptive", "mu_min": 1e-16, "theta_max_fact": 10.0}
ROUGH = {"tol": 1e-5, "compl_inf_tol": 1e-6}
GLANCE = {"acceptable_iter": 1, "acceptable_tol": 1e-2, "acceptable_compl_inf_tol": 1e-4, "max_iter": 30}
CLOSE = {f"warm_start_{name}_push": 1e-16 for name in ("bound", "slack_bound", "mult_bound")}
EXACT = {"tol": 1e-8, "constr_viol_tol": 1e-9, "compl_inf_tol": 1e-13}


@dataclass(frozen=True, eq=False)
class Candidate(StartingPolicy):
    """A local optimum that is yet to be proved."""

    merit: float  # what was maximised, without units
    prices: Array  # for each constraint, the gain from raising its bound by one
    values: list[tuple[Any, float]]  # of the variables in the criteria
    in_doubt: bool  # whether it might still gain from a limit's changing sides


@dataclass(eq=False)
class Search:
    """IPOPT at work on the planner's model, over all starts."""

    model: Any
    formulation: str
    baseline: Quantities
    outcome_variables: OutcomeVariables
    criteria: Criteria
    max_iterations: int | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    log: bool = False
    external: ExternalSolver | None = None

    iterations: int = 0
    build_seconds: float = 0.0
    size: tuple[int, int] = (0, 0)  # variables and constraints
    status: str = "no start has an equilibrium"
    history: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def remaining(self) -> int:
        return PATIENCE if self.max_iterations is None else self.max_iterations - self.iterations

    @property
    def n_options(self) -> int:
        return int(self.baseline.economy.layout.active.sum())

    def merit(self, space: DecisionSpace, aim: Any = None) -> Any:
        """What is maximised: the objective without units, or another `aim`, less the tie-break."""
        criteria = self.criteria
        if aim is None:
            aim = criteria.sign * (criteria.objective.expr - criteria.origin) / criteria.size
        weights, signs = tie_break(space, self.baseline)
        terms = zip(weights.tolist(), signs.tolist(), self.model.scaled_decision.values(), strict=True)
        return self.n_options * aim - sum(w * (x**2 / 2 + sign * x) for w, sign, x in terms)

    def run(self, start: StartingPolicy, excused: Collection[str] = ()) -> Candidate | None:
        """The best policy nearby. With constraints `excused`, the one that comes closest to meeting them."""
        try:
            return (self._relaxed if self.formulation == "clearing" else self._smoothed)(start, excused)
        except FoldReachedError:
            self.status = "the search ended on a tipping point"
            return None

    def _relaxed(self, start: StartingPolicy, excused: Collection[str]) -> Candidate | None:
        with self._stated(start, excused):
            if not len(self.model.market.headroom):
                return self._settle(start.space, warm=False)
            for stage, bound in enumerate(RELAXATIONS):
                self.model.search.bound = bound
                if not self._solve(ROUGH, warm=stage > 0).converged and stage == 0:
                    break
                if stage and (found := self._settle(start.space, warm=True)):
                    return found
        return None

    def _smoothed(self, start: StartingPolicy, excused: Collection[str]) -> Candidate | None:
        """Come close on a smoothed market. Then give the limits near a kink their own variables."""
        space = start.space
        if not inequalities(space.economy).any():
            with self._stated(start, excused):
                return self._settle(space, warm=False)
        with self._stated(start, excused, smoothing=SMOOTHING):
            self._call(GLANCE, warm=False)
            start, pull = self._reached(space), max(self._statement.box.pull / len(space.economy.stock), 1.0)
        for attempt, friction in enumerate(FRICTIONS, 1):
            if start.state.error > ACCEPTED or self.remaining <= 0:
                break
            most = attempt**2 * (len(start.decisions) // 3 + 10)  # each is a dense row for IPOPT
            kinks = kinks_of(space, start.state, start.decisions, attempt * NEAR_KINK, most)
            try:
                with self._stated(start, excused, kinks=kinks):
                    if found := self._penalised(space, friction, pull, 30 + 15 * attempt):
                        return found
                    start = self._reached(space)
            except KinkReachedError as reached:
                start, self.status = _exact(reached.policy), "too many regulations only just bind"
        return None

    def _penalised(
        self, space: DecisionSpace, friction: float, pull: float, iterations: int
    ) -> Candidate | None:
        """`pull` is about what a scaled price in one zone is worth to the planner."""
        self.model.search.friction = friction * pull
        self._resume(1e-4 * pull)
        if not self._solve(
            {"tol": 1e-4, "compl_inf_tol": 2e-6 * pull, "max_iter": iterations}, warm=False
        ).converged:
            return None
        self.model.search.friction = 0.0
        self._statement.solver_options |= CLOSE | {"mu_init": 1e-8 * pull, "barrier_tol_factor": 1e3}
        return self._settle(space, warm=True)

    def _resume(self, barrier: float) -> None:
        """Begin about where the barrier's path would be, so that IPOPT can infer the multipliers."""
        market, block = self.model.market, self.model.search
        for variable in (
            *self.model.scaled_decision.values(),
            *market.gamma.values(),
            *market.headroom.values(),
        ):
            low, high = bounds_of([variable])[0]
            margin = min(1e-3, (high - low) / 2)
            assign([variable], np.clip([variable.value], low + margin, high - margin))
        least = barrier / (self.n_options * block.penalty.value)
        block.excess.set_values(dict.fromkeys(block.excess, least))
        self._statement.solver_options |= _nearby(barrier) | {
            "bound_push": least,
            "perturb_dec_fact": 0.1,
            "barrier_tol_factor": 30.0,
        }

    def _settle(self, space: DecisionSpace, warm: bool) -> Candidate | None:
        """Solve exactly, with the first of each pair of a shadow price and a slack held at 0."""
        pairs, best = self._pairs(space), None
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
                best = self._candidate(space, solution, in_doubt=bool(at_kink))
            if not best.in_doubt:
                break
            for pair in at_kink:
                pair.reverse()
        for variable in (variable for pair in pairs for variable in pair):
            variable.setub(None)
        return best

    def _pairs(self, space: DecisionSpace) -> list[list[Any]]:
        """Which limits bind is read from the true equilibrium under the decisions so far."""
        market, terms = self.model.market, self._statement
        if not len(market.headroom):
            return []
        state = self._reached(space).state
        prices, slacks = terms.by_limit(state.point), terms.by_limit(state.residuals)
        return [
            [market.headroom[k], market.gamma[k]][:: 1 if prices[k] > slacks[k] else -1]
            for k in market.headroom
        ]

    def _reached(self, space: DecisionSpace) -> StartingPolicy:
        decisions = self._decisions(space)
        return _exact(StartingPolicy(space, decisions, self._state(space, decisions)))

    def _decisions(self, space: DecisionSpace) -> Array:
        decisions = np.array([variable.value for variable in self.model.scaled_decision.values()])
        for bound in space.lower, space.upper:
            decisions = np.where(np.abs(decisions - bound) < 1e-9, bound, decisions)
        return decisions

    def _state(self, space: DecisionSpace, decisions: Array) -> State:
        return State(space.economy_at(decisions), self._statement.point(self._solution)).completed()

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
        options = {**IPOPT, **self._statement.solver_options, **accuracy}
        for most in STALLED, PATIENCE:
            chosen = {
                **options,
                "max_iter": max(0, min(most, self.remaining, options.get("max_iter", most))),
                **self.solver_options,
            }
            if self.formulation == "reduced":
                self._statement.begin(accuracy is EXACT)
            self._solution = solution = self._nlp.solve(options=chosen, log=self.log, warm=warm)
            self.iterations += solution.iterations
            self.history.extend(solution.history)
            if solution.converged or solution.iterations < most:
                break
            options, warm = options | _nearby(1e-6) | {"accept_after_max_steps": 3}, False
        self.status = solution.status
        return solution

    def _candidate(self, space: DecisionSpace, solution: Solution, in_doubt: bool) -> Candidate:
        criteria, block, decisions = self.criteria, self.model.search, self._decisions(space)
        prices = np.zeros(len(criteria.rows))
        for (n, _), row in block.constraint.items():
            if abs(price := solution.multiplier(row)) > THRIFT / 10:  # less is the tie-break's doing
                prices[n] += price / criteria.rows[n].size
        prices *= criteria.size / self.n_options
        values = [(variable, variable.value) for variable in criteria.variables]
        return Candidate(
            space, decisions, self._state(space, decisions), solution.objective, prices, values, in_doubt
        )

    @contextmanager
    def _stated(self, start: StartingPolicy, excused: Collection[str], **options: Any) -> Iterator[None]:
        """State the market, and put the objective and the constraints without units for those as written."""
        began, model, criteria = perf_counter(), self.model, self.criteria
        self.outcome_variables.show(start.quantities)
        outcomes = self.outcome_variables.among(criteria.variables)
        self._statement = state_market(model, self.formulation, start, outcomes, **options)
        market = model.market
        block = model.search = pyo.Block()
        try:
            block.bound = pyo.Param(initialize=1.0, mutable=True)
            block.friction = pyo.Param(initialize=0.0, mutable=True)
            products = {key: market.gamma[key] * market.headroom[key] for key in market.headroom}
            if self.formulation == "clearing":
                block.relaxed = pyo.Constraint(list(products), rule=lambda b, *key: products[key] <= b.bound)
            criteria.add_elastic(block, excused)
            merit = self.merit(start.space, -sum(block.miss.values()) if excused else None)
            block.penalty = pyo.Param(initialize=PENALTIES[0], mutable=True)
            penalty = self.n_options * block.penalty * sum(block.excess.values())
            if self.formulation == "reduced":
                penalty += block.friction * sum(products.values())
            block.merit = pyo.Objective(expr=merit - penalty, sense=pyo.maximize)
            with set_aside(criteria.components):
                self._nlp: Any = (
                    ExternalNlp(model, self.external, self.solver_options)
                    if self.external
                    else Nlp(model, parameters=[block.friction, block.penalty])
                )
                self.size = self._nlp.variables, self._nlp.constraints
                self.build_seconds += perf_counter() - began
                yield
        finally:
            model.del_component(block)


def _exact(policy: StartingPolicy) -> StartingPolicy:
    """The policy with its true equilibrium, if Newton's method finds it."""
    state = Newton().run(policy.state.economy, policy.state.point)
    return replace(policy, state=state) if state.error <= ACCEPTED else policy


def _nearby(barrier: float) -> dict[str, Any]:
    """IPOPT's options for a start close to the answer, without its multipliers."""
    options = {"mu_strategy": "monotone", "bound_mult_init_method": "mu-based", "constr_mult_init_max": 1e12}
    return options | dict.fromkeys(("mu_init", "bound_push", "slack_bound_push"), barrier)


def state_market(
    model: Any, formulation: str, start: StartingPolicy, outcomes: OutcomeRows, **options: Any
) -> Any:
    """Put the market's conditions on `model.market`, with every variable at the start."""
    decisions = list(model.scaled_decision.values())
    assign(decisions, start.decisions)
    if model.component("market") is not None:
        model.del_component("market")
    model.market = new_model(start.space.economy.data, formulation)
    return FORMULATIONS[formulation](model.market, start, decisions, outcomes, **options)


def tie_break(space: DecisionSpace, baseline: Quantities) -> tuple[Array, Array]:
    """The weights w and signs s in the penalty on a policy's size, sum w (x^2 / 2 + s x).

    A subsidy is weighed by its takers. A decision of one sign also counts by its amount, so that an idle one
    ends on its bound and not near it.
    """
    takers = baseline.located @ space.on_bids + baseline.new @ space.on_profits
    reach = takers / space.scale / space.economy.scaling.unit + 0.01
    weights = np.where(space.on_limits.sum(axis=0) > 0, 1.0, reach)
    return THRIFT * weights, 1.0 * (space.lower >= 0) - (space.upper <= 0)
