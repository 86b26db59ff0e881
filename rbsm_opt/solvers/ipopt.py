"""Nonlinear Pyomo models, solved by IPOPT through cyipopt with exact sparse derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.attempts import Attempts
from rbsm_opt.solvers.evaluator import UNDEFINED_HERE, Evaluator, inside
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.optimality import Bounds
from rbsm_opt.solvers.options import checked, defaults, load_cyipopt
from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.run import Exit, IpoptResult
from rbsm_opt.solvers.solution import Solution

__all__ = ["Nlp", "Solution", "solve_nlp"]

_STATUS: dict[int, str] = {
    Exit.SOLVED: "optimal",
    Exit.ACCEPTABLE: "stopped at an acceptable level only",
    Exit.INFEASIBLE: "locally infeasible",
    Exit.TINY_STEP: "search direction too small",
    Exit.DIVERGING: "iterates diverge",
    Exit.STOPPED: "stopped on request",
    Exit.ITERATIONS: "iteration limit reached",
    Exit.RESTORATION_FAILED: "restoration phase failed",
    Exit.NO_STEP: "no step could be computed",
    Exit.CPU_TIME: "time limit reached",
    Exit.WALL_TIME: "time limit reached",
    Exit.INVALID: "invalid problem",
    Exit.UNDEFINED: "a function or derivative is not finite",
    Exit.MEMORY: "out of memory",
    Exit.DEGENERATE: "inaccurate: the multipliers grow without limit",
}


class Nlp:
    """A model's active objective and constraints, compiled once and solved as often as needed.

    Every solve reads the start, the bounds and the `parameters` (fixed variables or mutable Params) afresh.
    Any other change to the model is noticed, and honoured by compiling again.
    """

    def __init__(self, model: Any, *, parameters: Iterable[Any] = ()) -> None:
        load_cyipopt()
        self.model = model
        self.build_seconds = 0.0
        self._parameters = _members(parameters)
        self._last_solved: IpoptResult | None = None
        self._compile()

    @property
    def variables(self) -> int:
        """The number of free variables that the model uses."""
        return len(self._program.variables)

    @property
    def constraints(self) -> int:
        """The number of active constraints and rows of grey boxes."""
        return self._program.height - 1

    def solve(
        self, *, options: Mapping[str, Any] | None = None, log: bool = False, warm: bool = False
    ) -> Solution:
        """Solve from the variables' current values, and load the last point whether or not it converged.

        `warm` also starts from the multipliers of the last converged solve, if there was one.
        `log` shows IPOPT's log on standard error.
        """
        started = perf_counter()
        options = checked(options)
        log_level = options.pop("print_level", 5 if log else 0)
        _require_fixed(self._parameters)
        if self._program.is_stale():
            self._compile()
        self._evaluator.refresh()
        with np.errstate(all="ignore"):
            result, cause = self._optimize(options, log_level, warm)
            if result.status == Exit.BAD_OPTION:
                raise InputError(
                    f"This build of IPOPT cannot run with the options {options}. "
                    "Solve with log=True to see why."
                )
            self._program.load(result.x)
            if result.status == Exit.SOLVED and result.multipliers:
                self._last_solved = result
            return self._solution(result, cause or self._status(result), perf_counter() - started)

    def _compile(self) -> None:
        started = perf_counter()
        _require_fixed(self._parameters)
        with Interrupts(), np.errstate(all="ignore"):
            program = Program(self.model, self._parameters)
            program.bounds()  # refuses integer variables
            self._program, self._evaluator = program, Evaluator(program)
        self._last_solved = None
        self.build_seconds += perf_counter() - started

    def _optimize(
        self, options: dict[str, Any], log_level: int, warm: bool
    ) -> tuple[IpoptResult, str | None]:
        """Also the status of a problem that is settled before IPOPT starts."""
        program, evaluator, live = self._program, self._evaluator, self._evaluator.is_live
        x, bounds, row_bounds = program.start(), program.bounds(), program.row_bounds()

        def settled(status: Exit, at: np.ndarray | None = None) -> IpoptResult:
            return IpoptResult(status, x, np.zeros(live.sum()), np.zeros(len(x)), undefined_at=at)

        broken = np.zeros(len(live), dtype=bool)
        if not live[1:].all():
            with suppress(UNDEFINED_HERE):
                broken = ~live & ~row_bounds.admit(evaluator.rows(inside(x, *bounds)))
        if contradiction := program.contradiction(bounds, row_bounds, broken):
            return settled(Exit.INFEASIBLE), contradiction
        if not len(x):
            return settled(Exit.SOLVED if np.isfinite(evaluator.objective(x)) else Exit.UNDEFINED, x), None
        row_bounds = Bounds(row_bounds.lower[live], row_bounds.upper[live])
        attempts = Attempts(evaluator, x, bounds, row_bounds, {**defaults(), **options}, log_level)
        return attempts.solve(self._last_solved if warm else None), None

    def _status(self, result: IpoptResult) -> str:
        program = self._program
        if violation := result.violation:
            if violation.in_row:
                name = program.row_name(int(np.flatnonzero(self._evaluator.is_live)[violation.position]))
            else:
                name = program.variables[violation.position].name
            return violation.describe(f"'{name}'")
        status = _STATUS.get(result.status, f"internal error {result.status}")
        if result.status == Exit.UNDEFINED and result.undefined_at is not None:
            row = self._evaluator.undefined_row(result.undefined_at)
            return status if row is None else f"{status} in '{program.row_name(row)}'"
        return status

    def _solution(self, result: IpoptResult, status: str, seconds: float) -> Solution:
        sign = self._evaluator.sign
        row_prices = np.zeros(self._program.height)
        row_prices[self._evaluator.is_live] = sign * result.prices
        return Solution(
            converged=result.status == Exit.SOLVED,
            status=status,
            infeasible=result.status == Exit.INFEASIBLE,
            iterations=result.iterations,
            objective=sign * self._evaluator.objective(result.x),
            seconds=seconds,
            history=result.history,
            _program=self._program,
            _row_prices=row_prices,
            _column_prices=sign * result.bound_prices,
        )


def solve_nlp(model: Any, *, options: Mapping[str, Any] | None = None, log: bool = False) -> Solution:
    """Compile a model and solve it once. See `Nlp`."""
    return Nlp(model).solve(options=options, log=log)


def _members(components: Any) -> list[Any]:
    """Single variables and Params, from one component or several, indexed or not."""
    if hasattr(components, "is_indexed"):
        return list(components.values()) if components.is_indexed() else [components]
    return [member for component in components for member in _members(_component(component))]


def _component(candidate: Any) -> Any:
    if not hasattr(candidate, "is_indexed"):
        raise InputError(f"{candidate!r} cannot be a parameter. Give fixed variables or mutable Params.")
    return candidate


def _require_fixed(parameters: list[Any]) -> None:
    for leaf in map(_component, parameters):
        if not (leaf.fixed if leaf.is_variable_type() else leaf.is_parameter_type()):
            raise InputError(
                f"The parameter '{leaf.name}' is not a fixed variable or a mutable Param. Fix it."
            )
