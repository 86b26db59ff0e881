"""The bridge to IPOPT as an ordinary Pyomo solver, `SolverFactory("rbsm.ipopt")`."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.solvers.compiled import CompiledModel
from rbsm_opt.solvers.options import load_ipopt
from rbsm_opt.solvers.program import Program, Solution
from rbsm_opt.solvers.run import Exit

_WITHOUT_EFFECT = "keepfiles", "symbolic_solver_labels", "report_timing"  # no file is written
_LIMIT = SolverStatus.warning, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit
_TIME = SolverStatus.warning, TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit
_UNPROVED = SolverStatus.warning, TerminationCondition.other, SolutionStatus.other
_ERROR = SolverStatus.error, TerminationCondition.internalSolverError, SolutionStatus.error
_ENDINGS: dict[int, tuple[Any, Any, Any]] = {
    Exit.SOLVED: (SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    Exit.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible, SolutionStatus.infeasible),
    Exit.DIVERGING: (SolverStatus.warning, TerminationCondition.unbounded, SolutionStatus.unbounded),
    Exit.ITERATIONS: _LIMIT,
    Exit.CPU_TIME: _TIME,
    Exit.WALL_TIME: _TIME,
    Exit.ACCEPTABLE: _UNPROVED,
    Exit.INACCURATE: _UNPROVED,
    Exit.DEGENERATE: _UNPROVED,
}


class IpoptSolver(OptSolver):
    """Pyomo's solver interface. Its suffixes have the signs of `SolverFactory("ipopt")`."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{**keywords, "type": OWN_SOLVER})
        for capability in "linear", "quadratic_objective", "quadratic_constraint":
            self._capabilities[capability] = True

    def available(self, exception_flag: bool = True) -> bool:
        try:
            load_ipopt()
        except RbsmError:
            if exception_flag:
                raise
            return False
        return True

    def version(self) -> tuple[int, ...]:
        return (*load_ipopt().IPOPT_VERSION, 0)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | Path | None = None,
        suffixes: Iterable[str] = (),
        **others: Any,
    ) -> SolverResults:
        """Solve a model from its variables' current values.

        Parameters
        ----------
        model
            A concrete Pyomo model or block.
        tee, logfile
            Whether to show IPOPT's log on standard output, and a file to write it to.
        options, options_string
            IPOPT's options for this solve. They override those in `self.options`.
        load_solutions
            If false, the model is left as it was, for `model.solutions.load_from(results)`.
        timelimit
            Seconds for IPOPT.
        suffixes
            Multipliers to report, besides those that the model has an import suffix for.

        Returns
        -------
        SolverResults
            Its termination condition is `optimal` only for a point that passes the check of optimality.
        """
        for name in others.keys() - _WITHOUT_EFFECT:
            known = ["tee", "options", "options_string", "load_solutions", "timelimit", "logfile", "suffixes"]
            raise InputError(f"{OWN_SOLVER} takes no argument '{name}'. {suggestion(name, known)}")
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        given = {str(name).removeprefix("OF_"): value for name, value in given.items()}
        if timelimit:
            given["max_wall_time" if self.version() >= (3, 14) else "max_cpu_time"] = timelimit
        compiled = CompiledModel(model)
        with ExitStack() as stack:
            streams = [sys.stdout] * bool(tee) + ([stack.enter_context(_opened(logfile))] if logfile else [])
            level = given.pop("print_level", 5)
            result, solution = compiled.solve({**given, "print_level": level if streams else 0}, streams)

        wanted = {*suffixes, *(name for name, _ in active_import_suffix_generator(model))}
        results = _summary(compiled.program, solution, result.status)
        _add_point(results, compiled.program, result.x, solution, wanted)
        results.solution(0).status = _ENDINGS.get(result.status, _ERROR)[2]
        if load_solutions:
            _load(model, results)
        return results


def _opened(logfile: str | Path) -> TextIO:
    try:
        return Path(logfile).open("w")
    except OSError as error:
        raise InputError(f"The logfile cannot be written: {error}. Choose another.") from error


def _summary(program: Program, solution: Solution, status: int) -> SolverResults:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.status, solver.termination_condition, _ = _ENDINGS.get(status, _ERROR)
    solver.name, solver.message, solver.time = OWN_SOLVER, solution.status, solution.seconds
    solver.iterations = solution.iterations
    problem.name, problem.sense = program.model.name, pyo.maximize if program.maximize else pyo.minimize
    problem.number_of_variables, problem.number_of_constraints = len(program.variables), program.height - 1
    problem.number_of_objectives = int(program.objective is not None)
    if solution.converged:  # a local optimum bounds the global one from one side only
        setattr(problem, "lower_bound" if program.maximize else "upper_bound", solution.objective)
    return results


def _add_point(
    results: SolverResults, program: Program, x: np.ndarray, solution: Solution, suffixes: set[str]
) -> None:
    symbols, point = SymbolMap(), results.solution.add()
    for column, (variable, value) in enumerate(zip(program.variables, x.tolist(), strict=True)):
        price = solution.bound_multiplier(variable)
        on_lower = price if (price > 0) != program.maximize else 0.0
        prices = {"rc": price, "ipopt_zL_out": on_lower, "ipopt_zU_out": price - on_lower}
        symbols.addSymbol(variable, f"v{column}")
        point.variable[f"v{column}"] = {"Value": value} | {s: prices[s] for s in suffixes & prices.keys()}
    if "dual" in suffixes:
        for row, constraint in enumerate(program.constraints):
            symbols.addSymbol(constraint, f"c{row}")
            point.constraint[f"c{row}"] = {"Dual": solution.multiplier(constraint)}
    if program.objective is not None:
        symbols.addSymbol(program.objective, "o0")
        point.objective["o0"] = {"Value": solution.objective}
    results._smap = symbols


def _load(model: Any, results: SolverResults) -> None:
    """After an error the model keeps its values. Pyomo's own loader would raise, and lose the message."""
    if results.solver.status != SolverStatus.error:
        solutions = model.solutions if isinstance(model, pyo.ConcreteModel) else ModelSolutions(model)
        solutions.load_from(results)
        results.solution.clear()
