"""The bridge to IPOPT as a solver that Pyomo's `SolverFactory` knows."""

import inspect
import sys
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.solvers.attempts import Attempts
from rbsm_opt.solvers.evaluator import compiled
from rbsm_opt.solvers.program import Program, Solution
from rbsm_opt.solvers.run import IpoptResult, load_ipopt, opened


@pyo.SolverFactory.register(OWN_SOLVER, doc="IPOPT, with its answer checked")
class IpoptSolver(OptSolver):
    """Pyomo's solver interface. It fills the suffixes `dual`, `ipopt_zL_out`, `ipopt_zU_out` and `rc`.

    They have the signs of `SolverFactory("ipopt")`. It reads no multipliers, so use `Nlp` for a warm start.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{**keywords, "type": OWN_SOLVER})
        self._capabilities.update({"linear": True, "quadratic_objective": True, "quadratic_constraint": True})

    def available(self, exception_flag: bool = True) -> bool:
        with nullcontext() if exception_flag else suppress(RbsmError):
            return bool(load_ipopt())
        return False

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
        for name in others.keys() - {"keepfiles", "symbolic_solver_labels", "report_timing"}:  # of no effect
            known = inspect.signature(self.solve).parameters.keys() - {"others"}
            raise InputError(f"{OWN_SOLVER} takes no argument '{name}'. {suggestion(name, sorted(known))}")
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        given = {str(name).removeprefix("OF_"): value for name, value in given.items()}
        if timelimit:
            given["max_wall_time" if self.version() >= (3, 14) else "max_cpu_time"] = timelimit
        evaluator = compiled(model)
        with opened(logfile) if logfile else nullcontext() as file:
            log = [stream for stream in (sys.stdout if tee else None, file) if stream]
            attempts = Attempts(evaluator, given, log, 5)
            result = attempts.solve()
        wanted = {*suffixes, *(name for name, _ in active_import_suffix_generator(model))}
        results = _for_pyomo(evaluator.program, result, attempts.solution(result), wanted)
        # After an error the model keeps its values. Pyomo's own loader would raise, and lose the message.
        if load_solutions and results.solver.status != SolverStatus.error:
            solutions = model.solutions if isinstance(model, pyo.ConcreteModel) else ModelSolutions(model)
            solutions.load_from(results)
            results.solution.clear()
        return results


def _for_pyomo(program: Program, result: IpoptResult, solution: Solution, suffixes: set[str]) -> Any:
    results = SolverResults()
    solver, problem, point = results.solver, results.problem, results.solution.add()
    solver.termination_condition = TerminationCondition[result.exit.condition]
    statuses = {"optimal": SolverStatus.ok, "internalSolverError": SolverStatus.error}
    solver.status = statuses.get(result.exit.condition, SolverStatus.warning)
    point.status = SolutionStatus.optimal if solution.converged else SolutionStatus.other
    solver.name, solver.message, solver.time = OWN_SOLVER, solution.status, solution.seconds
    solver.iterations = solution.iterations
    problem.name, problem.sense = program.model.name, pyo.maximize if program.maximize else pyo.minimize
    problem.number_of_variables, problem.number_of_constraints = program.size
    problem.number_of_objectives = int(program.objective is not None)
    if solution.converged:  # a local optimum bounds the global one from one side only
        setattr(problem, "lower_bound" if program.maximize else "upper_bound", solution.objective)

    results._smap = symbols = SymbolMap(NumericLabeler("s"))
    for variable, value in zip(program.variables, result.x.tolist(), strict=True):
        price = solution.bound_multiplier(variable)
        on_lower = price if (price > 0) != program.maximize else 0.0
        prices = {"rc": price, "ipopt_zL_out": on_lower, "ipopt_zU_out": price - on_lower}
        wanted = {suffix: prices[suffix] for suffix in suffixes & prices.keys()}
        point.variable[symbols.getSymbol(variable)] = {"Value": value, **wanted}
    for constraint in program.constraints if "dual" in suffixes else ():
        point.constraint[symbols.getSymbol(constraint)] = {"Dual": solution.multiplier(constraint)}
    if program.objective is not None:
        point.objective[symbols.getSymbol(program.objective)] = {"Value": solution.objective}
    return results
