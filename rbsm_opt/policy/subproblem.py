"""The program as IPOPT gets it, with each market stated in some way that has pairs of a price and a slack.

The planner's constraints are *elastic*: each may be missed, at a penalty. So they have bounded multipliers,
and leave the solver room to move even where they repeat one another. In the end one of each pair is held at
0, which makes the market exact, and a pair changes sides while that helps.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.data import Array
from rbsm_opt.policy.program import Program, Trial
from rbsm_opt.policy.variables import assign, values_of
from rbsm_opt.solvers.external import ExternalNlp, ExternalSolver
from rbsm_opt.solvers.ipopt import Nlp
from rbsm_opt.solvers.program import Solution

PATIENCE = 250  # iterations of one call
STALLED = 80  # iterations, after which IPOPT may be creeping along a flat valley, and must take longer steps
CROSSINGS = 10
IPOPT = {"nlp_scaling_method": "none", "mu_strategy": "adaptive", "mu_min": 1e-16, "theta_max_fact": 10.0}
EXACT = {"tol": 1e-8, "constr_viol_tol": 1e-9, "compl_inf_tol": 1e-13}
BOLDER = {"mu_strategy": "monotone", "bound_mult_init_method": "mu-based", "constr_mult_init_max": 1e12}
BOLDER |= {"mu_init": 1e-6, "bound_push": 1e-6, "slack_bound_push": 1e-6, "accept_after_max_steps": 3}


@dataclass(frozen=True, eq=False)
class Candidate(Trial):
    """A local optimum that is yet to be proved."""

    merit: float  # the program's objective
    prices: Array  # for each of the program's rows, the gain from raising its bound by one
    miss: float = 0.0  # of the row that is farthest from being met


@dataclass(eq=False)
class Effort:
    """What the user allows a search over all its starts, and what it has taken so far."""

    program: Program
    formulation: str
    max_iterations: int | None
    solver_options: Mapping[str, Any]
    log: bool
    external: ExternalSolver | None

    iterations: int = 0
    build_seconds: float = 0.0
    size: tuple[int, int] = (0, 0)  # variables and constraints
    status: str = "no start has an equilibrium"
    history: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def remaining(self) -> int:
        return PATIENCE if self.max_iterations is None else self.max_iterations - self.iterations


class Subproblem:
    """Every variable is at the `start`. Levels and projects stay there, and so do the readings without
    continuous decisions. The caller adds the markets to `block`, and then calls `compile`.

    With constraints `excused`, the aim is to come as close as possible to meeting them.
    """

    def __init__(self, program: Program, start: Trial, penalty: float, excused: Collection[str]) -> None:
        self.program, self.start, self._penalty, self._began = program, start, penalty, perf_counter()
        program.model.del_component("search")
        self.block = block = program.model.search = pyo.Block()
        readings = program.read(start.worlds, start.states)
        assign(program.choices, choices := np.nan_to_num(program.hold(start.choices, readings)))
        self.bounds = program.bounds(start.worlds)
        program.model.choice.fix()
        for n in program.unknown:
            program.choices[n].unfix()
            program.choices[n].bounds = self.bounds[0][n], self.bounds[1][n]
        for variable, meaning in zip(program.readings.ravel(), cycle(program.criteria.readings.meanings)):
            variable.fixed = not len(program.moving)
            variable.setlb(0 if meaning.part and variable.value > 0 else None)  # a denominator
        self._add_rows(choices, readings, excused)
        self.aim = -sum(block.miss.values()) - program.penalty if excused else program.functions[0]

    def _add_rows(self, choices: Array, readings: Array, excused: Collection[str]) -> None:
        """Each has an `excess` to be penalised. Those of an excused constraint share a `miss` instead."""
        block, program, values = self.block, self.program, self.program.at(choices, readings)[0][1:]
        sizes, names = np.tile(program.sizes, len(program.baselines)), np.array(program.names)
        largest = {name: sizes[names == name].max() for name in excused}
        block.miss = pyo.Var(list(excused), bounds=(0, None), initialize=0.0)
        block.excess = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0.0)
        block.constraint = pyo.Constraint(pyo.Any)
        for n in program.rows_that_can_bind(choices, readings).tolist():
            body, name, (lower, upper) = program.functions[1 + n], names[n], program.row_bounds[n].tolist()
            sides = [(sign, bound) for sign, bound in ((1, lower), (-1, upper)) if np.isfinite(bound)]
            for sign, bound in sides:
                give = block.miss[name] if name in excused else block.excess[n, sign]
                ratio = float(largest[name] / sizes[n]) if name in excused else 1.0
                give.value = float(np.fmax(give.value, np.fmin(sign * (bound - values[n]) / ratio, 1e3)))
                if name in excused:
                    block.constraint[n, sign] = sign * (body - bound) + ratio * give >= 0
            if name not in excused:
                body = body + sum(sign * block.excess[n, sign] for sign, _ in sides)
                block.constraint[n, 0] = body == lower if lower == upper else (lower, body, upper)

    def compile(self, effort: Effort) -> None:
        program, block = self.program, self.block
        merit = program.n_options * (self.aim - self._penalty * sum(block.excess.values()))
        block.merit = pyo.Objective(expr=merit, sense=pyo.maximize)
        model, other = program.model, effort.external
        self._nlp: Any = ExternalNlp(model, other, effort.solver_options) if other else Nlp(model)
        effort.size = self._nlp.variables, self._nlp.constraints
        effort.build_seconds += perf_counter() - self._began

    def solve(self, effort: Effort, accuracy: Mapping[str, Any], warm: bool) -> Solution:
        for most, manner in (STALLED, {}), (PATIENCE, BOLDER):
            options = {**IPOPT, **accuracy, **manner, "max_iter": max(0, min(most, effort.remaining))}
            options |= effort.solver_options
            solution = self._nlp.solve(options=options, log=effort.log, warm=warm and not manner)
            effort.iterations += solution.iterations
            effort.history.extend(solution.history)
            if solution.converged or solution.iterations < most:
                break
        effort.status = solution.status
        return solution

    def settled(self, effort: Effort, pairs: Sequence[list[Any]], warm: bool) -> Iterator[Solution]:
        """Exact solutions, each better than the last. At first, the first of each pair is held at 0."""
        best = -np.inf
        for crossing in range(CROSSINGS):
            for zero, free in pairs:
                zero.setub(0)
                free.setub(None)
            solution = self.solve(effort, EXACT, warm or crossing > 0)
            if not solution.converged or solution.objective <= best + 1e-9:
                break
            yield solution
            best = solution.objective
            at_kink = [p for p in pairs if p[1].value < 1e-6 and solution.bound_multiplier(p[0]) > 1e-6]
            if not at_kink:
                break
            for pair in at_kink:
                pair.reverse()
        for zero, free in pairs:
            zero.ub = free.ub = None

    def choices(self) -> Array:
        """Those that the variables hold, without the rounding of a bound."""
        choices = values_of(self.program.choices)
        for bound in self.bounds:
            choices = np.where(np.abs(choices - bound) < 1e-9, bound, choices)
        return choices

    def misses(self) -> Array:
        """Of each of the program's rows, as the variables hold them."""
        misses = np.zeros(len(self.program.row_bounds))
        for (n, _), excess in self.block.excess.items():
            misses[n] += excess.value
        return misses

    def candidate(self, solution: Solution, states: list[Any]) -> Candidate:
        prices, unit = np.zeros(len(self.program.row_bounds)), self.program.n_options
        for (n, _), row in self.block.constraint.items():
            prices[n] += solution.multiplier(row) / unit
        merit, miss = solution.objective / unit, self.misses().max()
        return Candidate(self.choices(), self.start.worlds, states, merit, prices, miss)
