"""A model compiled for IPOPT: what is settled before it starts, and its answer in the model's terms."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from time import perf_counter
from typing import Any, TextIO

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.attempts import Attempts
from rbsm_opt.solvers.evaluator import Evaluator, inside
from rbsm_opt.solvers.greybox import UNDEFINED_HERE
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.optimality import Bounds
from rbsm_opt.solvers.options import checked, defaults, load_ipopt
from rbsm_opt.solvers.program import Program, Solution
from rbsm_opt.solvers.run import Exit, IpoptLog, IpoptResult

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


class CompiledModel:
    """The model as it stood when compiled, but for its start, its bounds and the parameters' values."""

    def __init__(self, model: Any, parameters: Iterable[Any] = ()) -> None:
        load_ipopt()
        with Interrupts(), np.errstate(all="ignore"):
            self.program = Program(model, parameters)
            self.program.bounds()  # refuses integer variables
            self._evaluator = Evaluator(self.program)
        self._last_solved: IpoptResult | None = None

    def solve(
        self, options: Mapping[str, Any] | None, streams: Sequence[TextIO], level: int = 0, warm: bool = False
    ) -> tuple[IpoptResult, Solution]:
        """Leaves the model as it is. The log goes to `streams`, at `level` unless the options give one."""
        started = perf_counter()
        options = checked(options)
        log = IpoptLog(options.pop("print_level", level), streams)
        self._evaluator.refresh()
        with np.errstate(all="ignore"):
            result, cause = self._optimize(options, log, warm)
            if result.status == Exit.BAD_OPTION:
                libraries = {key: options[key] for key in options if re.search("solver|hsl|lib$", key)}
                raise InputError(
                    f"This build of IPOPT cannot run with the options {libraries or options}. It may lack a "
                    "library, such as HSL. Leave them out, or ask for the log, which shows why."
                )
            if result.status == Exit.SOLVED and result.multipliers:
                self._last_solved = result
            return result, self._solution(result, cause or self._status(result), perf_counter() - started)

    def _optimize(self, options: dict[str, Any], log: IpoptLog, warm: bool) -> tuple[IpoptResult, str | None]:
        """Also the status of a problem that is settled before IPOPT starts."""
        program, evaluator, live = self.program, self._evaluator, self._evaluator.is_live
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
        attempts = Attempts(evaluator, x, bounds, row_bounds, {**defaults(), **options}, log)
        return attempts.solve(self._last_solved if warm else None), None

    def _status(self, result: IpoptResult) -> str:
        program = self.program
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
        row_prices = np.zeros(self.program.height)
        row_prices[self._evaluator.is_live] = sign * result.prices + 0.0  # never -0.0
        return Solution(
            converged=result.status == Exit.SOLVED,
            status=status,
            infeasible=result.status == Exit.INFEASIBLE,
            iterations=result.iterations,
            objective=sign * self._evaluator.objective(result.x),
            seconds=seconds,
            history=result.history,
            _program=self.program,
            _row_prices=row_prices,
            _column_prices=sign * result.bound_prices,
        )
