"""Formulations that state a Pyomo model and hand it to IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, ClassVar

import numpy as np

from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.formulation import TARGET, Formulation
from rbsm_opt.land.formulations.newton import improved
from rbsm_opt.land.formulations.statement import Statement, new_model
from rbsm_opt.land.system import ACCEPTED, Point, State
from rbsm_opt.solvers import IPOPT_NAME, as_options
from rbsm_opt.solvers.external import ExternalNlp, ExternalSolver
from rbsm_opt.solvers.ipopt import Nlp
from rbsm_opt.solvers.program import Solution

# A run ends when the market's error meets the target. These only keep IPOPT from stopping before that.
IPOPT = {"tol": 1e-10, "compl_inf_tol": 1e-18, "mu_min": 1e-20, "nlp_scaling_method": "none"}
COLD = {  # a predictor and a corrector from each factorisation: half the steps of IPOPT's defaults
    "mu_strategy": "adaptive",
    "mu_oracle": "probing",
    "corrector_type": "affine",
    "bound_push": 0.5,
    "barrier_tol_factor": 1e6,
    "mu_linear_decrease_factor": 0.05,
    "constr_mult_init_max": 0,
    "min_refinement_steps": 0,
}
ROUGH = {"tol": 1e-3, "compl_inf_tol": 1e-4, "constr_viol_tol": 1e-3}  # for a round that another follows
CLOSE = 1e-5  # the error that other solvers' usual tolerances leave
NEAR = {"mu_init": 1e-4, "bound_push": 1e-4, "slack_bound_push": 1e-4}  # for a start close to the answer


@dataclass(eq=False)
class PyomoFormulation(Formulation):
    options: ClassVar[tuple[str, ...]] = ("solver", "solver_options", "log")
    statement_class: ClassVar[type[Statement]]
    bytes_per_bid: ClassVar[float]
    reads_multipliers: ClassVar[bool] = False

    solver: Any = None  # another than IPOPT
    solver_options: Any = None
    log: bool = False

    statement: Any = None  # the `Statement` that is now on the model
    nlp: Any = None  # the same, compiled
    solution: Any = None  # its last `Solution`
    interpret: Callable[[State], State] | None = None  # brings in what a user has added to the model

    def __post_init__(self) -> None:
        """IPOPT's `max_iter` is the limit for all attempts together."""
        self.external = self.solver and ExternalSolver(self.solver, self.max_iterations)
        self.solver_name = self.external.name if self.external else IPOPT_NAME
        self.solver_options = as_options(self.solver_options, "solver_options")
        limit = self.solver_options.get("max_iter")
        if isinstance(limit, int) and limit >= 0 and (not self.external or self.external.speaks_ipopt):
            del self.solver_options["max_iter"]
            self.max_iterations = limit if self.max_iterations is None else min(limit, self.max_iterations)

    @classmethod
    def memory(cls, economy: Economy) -> float:
        return cls.bytes_per_bid * economy.bids.size + super().memory(economy)

    def state(self, economy: Economy, start: Point, moved: Economy | None = None) -> Any:
        """Put this market on the model, in place of any earlier stage of continuation."""
        if self.statement is None:
            model = new_model(economy.data, type(self).__name__.lower())
        else:
            model = self.statement.model
            self.statement.withdraw()
        self.statement = self.statement_for(economy)(model, economy, start, moved)
        return self.statement

    def statement_for(self, economy: Economy) -> type[Statement]:
        return self.statement_class

    def attempt(self, economy: Economy, start: Point) -> State:
        began = perf_counter()
        if not np.isfinite((first := State(economy, start).balanced()).error):
            self.status = "the start overflows"
            return first
        if self.attempts > 1 or self.statement is None or self.statement.economy is not economy:
            self.state(economy, start)
        self.compile()
        self.build_seconds += perf_counter() - began
        return self.finish(near=first.error < 0.1)

    def compile(self) -> None:
        model = self.statement.model
        if self.external:
            self.nlp = ExternalNlp(model, self.external, self.solver_options, self.reads_multipliers)
        else:
            self.nlp = Nlp(model, parameters=self.statement.parameters)
        self.variables, self.constraints = self.nlp.variables, self.nlp.constraints

    def finish(self, *, near: bool) -> State:
        return self.call_ipopt(NEAR if near else COLD if self.attempts == 1 else {})

    def call_ipopt(self, options: dict[str, Any], warm: bool = False) -> State:
        limit = {"max_iter": max(0, min(self.patience, self.remaining))}
        options = {**IPOPT, "tol": min(self.target, TARGET), **options, **limit, **self.solver_options}
        stops = {} if self.external or self.interpret else {"until": self.suffices}
        self.solution = solution = self.nlp.solve(options=options, log=self.log, warm=warm, **stops)
        self.iterations += max(solution.iterations, self.remaining > 0 and not solution.converged)
        self.history.extend(solution.history)
        short = f"{self.solver_name} stopped short of an equilibrium"
        self.status = short if solution.converged else solution.status
        state = self.statement.state(solution)
        if self.interpret is not None:
            return self.interpret(state)
        untuned = self.external and not self.external.speaks_ipopt
        return self.refined(state) if untuned and not self.accepts(state) and state.error < CLOSE else state

    def suffices(self, error: float, iterate: Callable[[], Solution]) -> bool:
        """Whether IPOPT may stop. An iterate is read only once its own `error` is nearly small enough."""
        statement = self.statement
        return error < 1e3 * self.target and statement.own_error(statement.state(iterate())) <= self.target

    def refined(self, state: State) -> State:
        """The last digits, for a solver whose tolerances we cannot set."""
        better = improved(state)
        if better.error > ACCEPTED:
            return state
        self.warnings[:] = [
            f"{self.solver_name} stopped at an error of {state.error:.0e}, and Newton's method "
            "gave the last digits. To do without it, tighten the solver's tolerances in solver_options."
        ]
        return better
