"""Nonlinear Pyomo models, solved by IPOPT through cyipopt with exact sparse derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.evaluator import Evaluator, inside
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.options import WARM, checked, defaults, load_cyipopt
from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.run import run_ipopt
from rbsm_opt.solvers.solution import Solution

__all__ = ["Nlp", "Solution", "solve_nlp"]

_SOLVED, _INFEASIBLE, _BAD_OPTION, _UNDEFINED = 0, 2, -12, -13
_STATUS = {
    _SOLVED: "optimal",
    1: "stopped at an acceptable level only",
    _INFEASIBLE: "locally infeasible",
    3: "search direction too small",
    4: "iterates diverge",
    5: "stopped on request",
    6: "feasible point only",
    -1: "iteration limit reached",
    -2: "restoration phase failed",
    -3: "no step could be computed",
    -4: "time limit reached",
    -5: "time limit reached",
    -10: "more equations than variables",
    -11: "invalid problem",
    _UNDEFINED: "a function or derivative is not finite",
    -102: "out of memory",
}
_CONSTANT_TOLERANCE = 1e-9  # for rows without free variables, relative to values above 1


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
        self._multipliers: tuple[np.ndarray, ...] = ()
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
            report = self._search(options, log_level, warm)
        if report["status"] == _BAD_OPTION:
            raise InputError(
                f"This build of IPOPT cannot run with the options {options}. Solve with log=True to see why."
            )
        self._program.load(report["x"])
        if report["status"] == _SOLVED:
            self._multipliers = report["mult_g"], report["mult_x_L"], report["mult_x_U"]
        return self._solution(report, perf_counter() - started)

    def _compile(self) -> None:
        started = perf_counter()
        _require_fixed(self._parameters)
        with Interrupts(), np.errstate(all="ignore"):
            program = Program(self.model, self._parameters)
            program.bounds()  # refuses integer variables
            self._program, self._evaluator = program, Evaluator(program)
        self._multipliers = ()
        self.build_seconds += perf_counter() - started

    def _search(self, options: dict[str, Any], log_level: int, warm: bool) -> dict[str, Any]:
        program, live = self._program, self._evaluator.is_live
        x, (lower, upper), (row_lower, row_upper) = program.start(), program.bounds(), program.row_bounds()
        if cause := self._contradiction(x, lower, upper, row_lower, row_upper):
            return self._without_search(x, _INFEASIBLE, f"infeasible: {cause}")
        if not len(x):
            defined = np.isfinite(self._evaluator.objective(x))
            return self._without_search(x, _SOLVED if defined else _UNDEFINED)
        multipliers = self._multipliers if warm else ()
        options = {**defaults(), **(WARM if multipliers else {}), **options}
        bounds = lower, upper, row_lower[live], row_upper[live]
        return run_ipopt(self._evaluator, (x, *multipliers), bounds, options, log_level)

    def _contradiction(
        self,
        x: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        row_lower: np.ndarray,
        row_upper: np.ndarray,
    ) -> str | None:
        """What no search can mend: crossed bounds, or a broken row that has no free variable."""
        if (crossed := lower > upper).any():
            return f"the bounds of '{self._program.variables[crossed.argmax()].name}' cross"
        broken = row_lower > row_upper
        constant = ~self._evaluator.is_live
        constant[0] = False
        if constant.any():
            values = self._evaluator.rows(inside(x, lower, upper))
            slack = _CONSTANT_TOLERANCE * np.maximum(1.0, np.abs(values))
            broken |= constant & ~((row_lower <= values + slack) & (values - slack <= row_upper))
        return f"'{self._program.row_name(int(broken.argmax()))}' cannot hold" if broken.any() else None

    def _without_search(self, x: np.ndarray, status: int, text: str | None = None) -> dict[str, Any]:
        """A report like `run_ipopt`'s for a problem that is settled before IPOPT starts."""
        return {
            "x": x,
            "status": status,
            "text": text,
            "mult_g": np.zeros(self._evaluator.is_live.sum()),
            "mult_x_L": np.zeros(len(x)),
            "mult_x_U": np.zeros(len(x)),
            "iterations": 0,
            "history": (),
        }

    def _solution(self, report: dict[str, Any], seconds: float) -> Solution:
        # IPOPT minimises sign * f + mult_g (g - bound) - mult_x_L (x - lower) + mult_x_U (x - upper).
        sign, status = self._evaluator.sign, report["status"]
        row_prices = np.zeros(self._program.height)
        row_prices[self._evaluator.is_live] = -sign * report["mult_g"]
        with np.errstate(all="ignore"):
            objective = sign * self._evaluator.objective(report["x"])
        return Solution(
            converged=status == _SOLVED,
            status=report.get("text") or _STATUS.get(status, f"internal error {status}"),
            infeasible=status == _INFEASIBLE,
            iterations=report["iterations"],
            objective=objective,
            seconds=seconds,
            history=tuple(report["history"]),
            _program=self._program,
            _row_prices=row_prices,
            _column_prices=sign * (report["mult_x_L"] - report["mult_x_U"]),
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
