"""Any solver that Pyomo knows, behind the interface of `Nlp`. The caller must check its answer."""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout
from importlib.metadata import entry_points
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.opt import SolverStatus, TerminationCondition

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.editable import value_of
from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.solution import Solution

_SUFFIXES = "dual", "rc", "ipopt_zL_out", "ipopt_zU_out"
_EXACT_BOUNDS = {"bound_relax_factor": 0, "acceptable_iter": 0}
_COMMON = (
    *("tol", "compl_inf_tol", "constr_viol_tol", "max_iter", "nlp_scaling_method"),
    *("mu_init", "mu_min", "bound_push", "slack_bound_push"),
)
_OPTIMAL = ("optimal", "locallyOptimal", "globallyOptimal")


class ExternalSolver:
    """A solver by the name that `SolverFactory` knows, or an object that `SolverFactory` has made."""

    def __init__(self, choice: Any, max_iterations: int | None = None) -> None:
        if not (choice.strip() if isinstance(choice, str) else callable(getattr(choice, "solve", None))):
            raise InputError(f"solver is {choice!r}. Give a Pyomo solver or its name, such as 'ipopt'.")
        named = isinstance(choice, str)
        self.name = choice if named else str(getattr(choice, "name", None) or type(choice).__name__)
        if named and choice not in pyo.SolverFactory:
            for plugin in entry_points(group="pyomo.solvers", name=choice):
                plugin.load()
        with LoggingIntercept(io.StringIO(), "pyomo"):  # it logs a traceback for a solver that it lacks
            self.solver = pyo.SolverFactory(choice) if named else choice
            cause = ""
            try:
                available = not hasattr(self.solver, "available") or self.solver.available(False)
            except Exception as error:
                available, cause = False, f" ({type(error).__name__}: {error})"
        if not available:
            raise InputError(
                f"Pyomo finds no solver '{self.name}'{cause}. Put its program on the PATH, or import the "
                "package that registers it. The extra 'pounce' installs one: pip install '.[pounce]'"
            )
        self.speaks_ipopt = bool(re.search("ipopt|pounce", self.name))  # it takes IPOPT's options
        if max_iterations is not None and not self.speaks_ipopt:
            raise InputError(
                f"max_iterations cannot reach '{self.name}'. Give its own limit in solver_options."
            )


class ExternalNlp:
    """A model and its solver. In a `Solution` from here, `converged` is only the solver's own word."""

    def __init__(
        self,
        model: Any,
        solver: ExternalSolver,
        options: Mapping[str, Any],
        *,
        needs_multipliers: bool = False,
    ) -> None:
        self._options = options  # the user's own
        self.model, self._solver, self._needs_multipliers = model, solver, needs_multipliers
        self._program = program = Program(model)
        program.bounds()  # refuses integer variables
        self.variables, self.constraints = len(program.variables), program.height - 1

    def solve(
        self, *, options: Mapping[str, Any] | None = None, log: bool = False, warm: bool = False
    ) -> Solution:
        """From the variables' values, which is all that `warm` can mean here. Loads any point found.

        Of `options`, which are for our own IPOPT, a solver of its family gets those that all releases know.
        """
        started, model, program, name = perf_counter(), self.model, self._program, self._solver.name
        common = _EXACT_BOUNDS | {key: value for key, value in (options or {}).items() if key in _COMMON}
        options = {**(common if self._solver.speaks_ipopt else {}), **self._options}
        solver, given = self._solver.solver, {"options": options} if options else {}
        with _importing(model) as found, redirect_stdout(sys.stderr) if log else nullcontext():
            try:
                with LoggingIntercept(said := io.StringIO(), "pyomo"):
                    results = solver.solve(model, tee=log, load_solutions=False, **given)
                    if len(results.solution):
                        results.solver.status = SolverStatus.ok  # or Pyomo would not load the last point
                        model.solutions.load_from(results)
            except Exception as error:
                detail = " ".join(f"{error} {said.getvalue()[-400:]}".split())
                raise InputError(
                    f"The solver '{name}' could not run: {detail}\nSee that it takes nonlinear models, "
                    "and these solver_options."
                ) from error
            finally:
                model.solutions.clear()
            ending = results.solver.termination_condition
            if self._needs_multipliers and str(ending) in _OPTIMAL and not len(found["dual"]):
                raise InputError(
                    f"The solver '{name}' returns no multipliers, which are this formulation's prices. "
                    "Use 'clearing'."
                )
            rows = [0.0, *(found["dual"].get(row, 0.0) for row in program.constraints)]
            columns = [
                found["rc"].get(x) or found["ipopt_zL_out"].get(x, 0.0) + found["ipopt_zU_out"].get(x, 0.0)
                for x in program.variables
            ]
        output = str(getattr(solver, "_log", ""))
        if refusal := re.search(r"(?:LIBRARY_FAILURE|OPTION_INVALID).*\s+Exception message: (.*)", output):
            raise InputError(f"The solver '{name}' could not run: {refusal[1]}\nCheck these solver_options.")
        counted = re.search(r"Number of Iterations\.*: *(\d+)", output)
        iterations = int(counted[1]) if counted else getattr(results.solver, "iterations", 0)
        return Solution(
            converged=str(ending) in _OPTIMAL,
            status=f"{name} ended with '{ending}'",
            infeasible=ending == TerminationCondition.infeasible,
            iterations=iterations if isinstance(iterations, int) else 0,
            objective=0.0 if program.objective is None else value_of(program.objective.expr),
            seconds=perf_counter() - started,
            history=(),
            _program=program,
            _row_prices=np.array(rows, float),
            _column_prices=np.array(columns, float),
        )


@contextmanager
def _importing(model: Any) -> Iterator[dict[str, Any]]:
    """Our own suffixes for multipliers. Whatever has a name that solvers take for a suffix's makes way."""
    theirs = {name: part for name in (*_SUFFIXES, "slack") if (part := model.component(name)) is not None}
    ours = {name: pyo.Suffix(direction=pyo.Suffix.IMPORT) for name in _SUFFIXES}
    for name, part in theirs.items():
        model.del_component(part)
        if part.ctype is not pyo.Suffix:  # it belongs to the problem
            model.add_component(unique_component_name(model, f"own_{name}"), part)
    for name, suffix in ours.items():
        model.add_component(name, suffix)
    try:
        yield ours
    finally:
        for part in *ours.values(), *theirs.values():
            model.del_component(part)
        for name, part in theirs.items():
            model.add_component(name, part)
