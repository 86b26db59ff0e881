"""A local optimum from one start, in spite of the complementarity between shadow prices and slacks.

In `clearing`, each product of the two is held below a bound that tightens (Scholtes's relaxation). In
`reduced` it first equals a small number, which makes the market's response smooth; then the products of the
limits near a kink are penalised instead. At last each limit is declared binding or slack, which makes the
equilibrium exact, and changes sides while that helps.

The planner's constraints are elastic: each may be missed, at a penalty that rises until none is. So they
have bounded multipliers and leave the solver room to move even where they repeat one another.
"""

from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, cycle
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.system import ACCEPTED, State, inequalities
from rbsm_opt.policy.clearing import PolicyConditions
from rbsm_opt.policy.program import Program, Trial
from rbsm_opt.policy.reduced import FoldReachedError, KinkReachedError, PolicyResponse
from rbsm_opt.policy.response import Response, kinks_of
from rbsm_opt.policy.variables import assign, values_of
from rbsm_opt.solvers.expressions import bounds_of, value_of
from rbsm_opt.solvers.external import ExternalNlp, ExternalSolver
from rbsm_opt.solvers.ipopt import Nlp
from rbsm_opt.solvers.program import Solution

FORMULATIONS: dict[str, Any] = {"clearing": PolicyConditions, "reduced": PolicyResponse}
RELAXATIONS = (1e-2, 1e-4, 1e-6, 1e-8)
SMOOTHING = 1e-4
NEAR_KINK = 0.1  # the last stages may still take a limit with this price or slack to its kink
FRICTIONS = (10.0, 30.0, 1e2, 1e3, 1e4)  # the penalty on a shadow price times its slack, in each attempt
PATIENCE = 250  # iterations for one call of IPOPT
STALLED = 80  # iterations, after which IPOPT may be creeping along a flat valley, and must take longer steps
CROSSINGS = 10
PENALTIES = (1e2, 1e4, 1e6)  # for missing a constraint by its scale, in units of the objective's
IPOPT = {"nlp_scaling_method": "none", "mu_strategy": "adaptive", "mu_min": 1e-16, "theta_max_fact": 10.0}
ROUGH = {"tol": 1e-5, "compl_inf_tol": 1e-6}
GLANCE = {"acceptable_iter": 1, "acceptable_tol": 1e-2, "acceptable_compl_inf_tol": 1e-4, "max_iter": 30}
CLOSE = {f"warm_start_{name}_push": 1e-16 for name in ("bound", "slack_bound", "mult_bound")}
EXACT = {"tol": 1e-8, "constr_viol_tol": 1e-9, "compl_inf_tol": 1e-13}
UNMET = "the constraints are not met"


@dataclass(frozen=True, eq=False)
class Candidate(Trial):
    """A local optimum that is yet to be proved."""

    merit: float  # the program's objective
    prices: Array  # for each of the program's rows, the gain from raising its bound by one


@dataclass(eq=False)
class Search:
    """IPOPT at work on the continuous choices, over all starts. Levels and projects stay as in the start."""

    program: Program
    formulation: str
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

    def run(self, start: Trial, excused: Collection[str] = ()) -> Candidate | None:
        """The best policy nearby. With constraints `excused`, the one that comes closest to meeting them."""
        responses = self.program.responses(start)
        try:
            if not any(inequalities(one.space.economy).any() for one in responses):
                with self._stated(start, responses, excused):
                    return self._settle(warm=False)
            method = self._relaxed if self.formulation == "clearing" else self._smoothed
            return method(start, responses, excused)
        except FoldReachedError:
            self.status = "the search ended on a tipping point"
            return None

    def _relaxed(self, start: Trial, responses: list[Response], excused: Collection[str]) -> Candidate | None:
        with self._stated(start, responses, excused):
            for stage, bound in enumerate(RELAXATIONS):
                self._block.bound = bound
                if not self._solve(ROUGH, warm=stage > 0).converged and stage == 0:
                    break
                if stage and (found := self._settle(warm=True)):
                    return found
        return None

    def _smoothed(
        self, start: Trial, responses: list[Response], excused: Collection[str]
    ) -> Candidate | None:
        """Come close on a smoothed market. Then give the limits near a kink their own variables."""
        with self._stated(start, [replace(one, smoothing=SMOOTHING) for one in responses], excused):
            self._call(GLANCE, warm=False)
            start = _exact(self._reached())
            pull = max(sum(market.pull for market in self._markets) / len(start.states[0].units), 1.0)
        for attempt, friction in enumerate(FRICTIONS, 1):
            if max(state.error for state in start.states) > ACCEPTED or self.remaining <= 0:
                break
            decisions = start.choices[self.program.moving]
            most = attempt**2 * (len(decisions) // 3 + 10)  # each is a dense row for IPOPT
            kinked = [
                replace(one, kinks=kinks_of(one.space, state, decisions, attempt * NEAR_KINK, most))
                for one, state in zip(responses, start.states, strict=True)
            ]
            with self._stated(start, kinked, excused):
                try:
                    if (found := self._penalised(friction, pull, 30 + 15 * attempt)) or self.status == UNMET:
                        return found
                except KinkReachedError as reached:
                    assign(self.program.choices[self.program.moving], reached.decisions)
                    self.status = "too many regulations only just bind"
                start = _exact(self._reached())
        return None

    def _penalised(self, friction: float, pull: float, iterations: int) -> Candidate | None:
        """`pull` is about what a scaled price in one zone is worth to the planner."""
        self._block.friction = friction * pull
        self._resume(1e-4 * pull)
        rough = {"tol": 1e-4, "compl_inf_tol": 2e-6 * pull, "max_iter": iterations}
        if not self._solve(rough, warm=False).converged:
            return None
        self._block.friction = 0.0
        self._options |= CLOSE | {"mu_init": 1e-8 * pull, "barrier_tol_factor": 1e3}
        return self._settle(warm=True)

    def _resume(self, barrier: float) -> None:
        """Begin about where the barrier's path would be, so that IPOPT can infer the multipliers."""
        block, program = self._block, self.program
        for variable in *program.choices[program.moving], *chain(*self._pairs):
            low, high = bounds_of([variable])[0]
            margin = min(1e-3, (high - low) / 2)
            assign([variable], np.clip([variable.value], low + margin, high - margin))
        least = barrier / (program.n_options * block.penalty.value)
        block.excess.set_values(dict.fromkeys(block.excess, least))
        self._options |= _nearby(barrier) | {
            "bound_push": least,
            "perturb_dec_fact": 0.1,
            "barrier_tol_factor": 30.0,
        }

    def _settle(self, warm: bool) -> Candidate | None:
        """Solve exactly, with the first of each pair of a shadow price and a slack held at 0."""
        pairs, best = self._sides(), None
        self._block.bound = 1.0
        for _ in range(CROSSINGS):
            for zero, free in pairs:
                zero.setub(0)
                free.setub(None)
            solution = self._solve(EXACT, warm=warm)
            merit = solution.objective / self.program.n_options
            if not solution.converged or (best and merit <= best.merit + 1e-9 / self.program.n_options):
                break
            best = Candidate(**vars(self._reached()), merit=merit, prices=self._prices(solution))
            at_kink = [p for p in pairs if p[1].value < 1e-6 and solution.bound_multiplier(p[0]) > 1e-6]
            if not at_kink:
                break
            for pair in at_kink:
                pair.reverse()
        for variable in chain(*pairs):
            variable.setub(None)
        return best

    def _sides(self) -> list[list[Any]]:
        """Which limits bind is read from the true equilibrium under the decisions so far."""
        if not self._pairs:
            return []
        binds: list[bool] = []
        for market, state in zip(self._markets, _exact(self._reached()).states, strict=True):
            prices, slacks = market.by_limit(state.point), market.by_limit(state.residuals)
            binds += [prices[key] > slacks[key] for key in market.model.headroom]
        return [pair[:: -1 if tight else 1] for pair, tight in zip(self._pairs, binds, strict=True)]

    def _reached(self) -> Trial:
        """Where IPOPT is."""
        program, start, choices = self.program, self._start, values_of(self.program.choices)
        for bound in program.bounds(start.worlds):
            choices = np.where(np.abs(choices - bound) < 1e-9, bound, choices)
        states = [
            State(one.space.economy_at(choices[program.moving]), market.point(self._solution)).completed()
            for one, market in zip(self._responses, self._markets, strict=True)
        ]
        return Trial(choices, start.worlds, states or start.states)

    def _prices(self, solution: Solution) -> Array:
        prices = np.zeros(len(self.program.row_bounds))
        for (n, _), row in self._block.constraint.items():
            prices[n] += solution.multiplier(row) / self.program.n_options
        return prices

    def _solve(self, accuracy: dict[str, float], warm: bool) -> Solution:
        """With the least penalty, from the present one up, at which the constraints are met."""
        block = self._block
        for penalty in (penalty for penalty in PENALTIES if penalty >= block.penalty.value):
            block.penalty = penalty
            solution = self._call(accuracy, warm)
            missed = max((variable.value for variable in block.excess.values()), default=0.0)
            if not solution.converged or missed <= accuracy["tol"]:
                return solution
        self.status = UNMET
        return replace(solution, converged=False)

    def _call(self, accuracy: dict[str, float], warm: bool) -> Solution:
        options = {**IPOPT, **self._options, **accuracy}
        for most in STALLED, PATIENCE:
            chosen = {
                **options,
                "max_iter": max(0, min(most, self.remaining, options.get("max_iter", most))),
                **self.solver_options,
            }
            for market in self._markets if self.formulation == "reduced" else ():
                market.begin(accuracy is EXACT)
            self._solution = solution = self._nlp.solve(options=chosen, log=self.log, warm=warm)
            self.iterations += solution.iterations
            self.history.extend(solution.history)
            if solution.converged or solution.iterations < most:
                break
            options, warm = options | _nearby(1e-6) | {"accept_after_max_steps": 3}, False
        self.status = solution.status
        return solution

    @contextmanager
    def _stated(self, start: Trial, responses: list[Response], excused: Collection[str]) -> Iterator[None]:
        """State the markets, the objective and the rows, with every variable at the start."""
        began, program = perf_counter(), self.program
        self._start, self._responses = start, responses
        block = self._block = program.model.search = pyo.Block()
        try:
            rows = self._add_markets()
            self._add_rows(rows[rows % len(program.sizes) > 0] if excused else rows, excused)
            block.bound = pyo.Param(initialize=1.0, mutable=True)
            block.friction = pyo.Param(initialize=0.0, mutable=True)
            block.penalty = pyo.Param(initialize=PENALTIES[0], mutable=True)
            aim = -sum(block.miss.values()) - program.penalty if excused else program.functions[0]
            merit = program.n_options * (aim - block.penalty * sum(block.excess.values()))
            products = [price * slack for price, slack in self._pairs]
            if self.formulation == "clearing":
                block.relaxed = pyo.Constraint(range(len(products)), rule=lambda b, k: products[k] <= b.bound)
            else:
                merit -= block.friction * sum(products)
            block.merit = pyo.Objective(expr=merit, sense=pyo.maximize)
            self._nlp: Any = (
                ExternalNlp(program.model, self.external, self.solver_options)
                if self.external
                else Nlp(program.model, parameters=[block.friction, block.penalty])
            )
            self.size = self._nlp.variables, self._nlp.constraints
            self.build_seconds += perf_counter() - began
            yield
        finally:
            program.model.del_component(block)

    def _add_markets(self) -> Positions:
        """Tie the readings to the decisions, and fix what cannot move. Returns the rows to state."""
        program, start = self.program, self._start
        choices, readings = start.choices.copy(), program.read(start.worlds, start.states)
        if program.guards_worst:
            choices[-1] += np.nanmin(program.at(choices, readings)[0][1 :: len(program.sizes)])
        assign(program.choices, choices)
        assign(program.readings.ravel(), readings.ravel())
        lower, upper = program.bounds(start.worlds)
        program.model.choice.fix()
        for n in program.unknown:
            program.choices[n].unfix()
            program.choices[n].bounds = lower[n], upper[n]
        for variable, meaning in zip(program.readings.ravel(), cycle(program.criteria.readings.meanings)):
            variable.fixed = not self._responses
            variable.setlb(0 if meaning.part and variable.value > 0 else None)  # a denominator
        decisions, self._markets = list(program.choices[program.moving]), []
        for n, response in enumerate(self._responses):
            state, market = start.states[n], new_model(start.states[n].economy.data, self.formulation)
            self._block.add_component(f"market_{n}", market)
            kind = FORMULATIONS[self.formulation]
            self._markets.append(kind(market, response, state, decisions, list(program.readings[n])))
        models = [market.model for market in self._markets]
        self._pairs = [[model.gamma[key], model.headroom[key]] for model in models for key in model.headroom]
        self._options = dict(ChainMap(*(market.solver_options for market in self._markets)))
        return program.rows_that_can_bind(choices, readings)

    def _add_rows(self, rows: Positions, excused: Collection[str]) -> None:
        """Each has an `excess` to be penalised. Those of an excused constraint share a `miss` instead."""
        block, program = self._block, self.program
        sizes, names = np.tile(program.sizes, len(program.baselines)), np.array(program.names)
        largest = {name: sizes[names == name].max() for name in excused}
        block.miss = pyo.Var(list(excused), bounds=(0, None), initialize=0.0)
        block.excess = pyo.VarList(bounds=(0, None), initialize=0.0)
        block.constraint = pyo.Constraint(pyo.Any)
        for n in rows.tolist():
            body, name, (lower, upper) = program.functions[1 + n], names[n], program.row_bounds[n].tolist()
            sides = [(sign, bound) for sign, bound in ((1, lower), (-1, upper)) if np.isfinite(bound)]
            if name not in excused:
                body = body + sum(sign * block.excess.add() for sign, _ in sides)
                block.constraint[n, 0] = body == lower if lower == upper else (lower, body, upper)
                continue
            miss, ratio = block.miss[name], float(largest[name] / sizes[n])
            for sign, bound in sides:
                miss.value = float(np.fmax(miss.value, np.fmin(sign * (bound - value_of(body)) / ratio, 1e3)))
                block.constraint[n, sign] = sign * (body - bound) + ratio * miss >= 0


def _exact(trial: Trial) -> Trial:
    """The policy with its true equilibria, where Newton's method finds them."""
    found = (Newton().run(state.economy, state.point) for state in trial.states)
    states = [new if new.error <= ACCEPTED else old for new, old in zip(found, trial.states, strict=True)]
    return replace(trial, states=states)


def _nearby(barrier: float) -> dict[str, Any]:
    """IPOPT's options for a start close to the answer, without its multipliers."""
    options = {"mu_strategy": "monotone", "bound_mult_init_method": "mu-based", "constr_mult_init_max": 1e12}
    return options | dict.fromkeys(("mu_init", "bound_push", "slack_bound_push"), barrier)
