"""Other solvers: any that Pyomo knows, behind the interface of `Nlp`, and exports for the rest.

`named_values` reads what a solver has made of an export. The caller must check such a solver's answer.
"""

from __future__ import annotations

import csv
import io
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from importlib.metadata import entry_points
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.visitor import replace_expressions
from pyomo.opt import ReaderFactory, SolverStatus, TerminationCondition

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.expressions import Member, Quantity, leaves, value_of
from rbsm_opt.solvers.program import Program, Solution
from rbsm_opt.solvers.run import EXACT

_SUFFIXES = "dual", "rc", "ipopt_zL_out", "ipopt_zU_out"
_REFUSAL = r"(?:LIBRARY_FAILURE|OPTION_INVALID).*\s+Exception message: (.*)"  # in IPOPT's log
# The options that every release of IPOPT and its kin knows.
_STOPPING = "tol", "compl_inf_tol", "constr_viol_tol", "max_iter"
_COMMON = *_STOPPING, "nlp_scaling_method", "mu_init", "mu_min", "bound_push", "slack_bound_push"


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
            raise InputError(f"max_iterations cannot reach '{self.name}'. Set its own limit as an option.")

    def run(self, model: Any, options: Mapping[str, Any], log: bool) -> tuple[Any, str]:
        """Pyomo's results and the solver's log. Any point that it ends on is loaded."""
        given = {"options": options} if options else {}
        try:
            with LoggingIntercept(said := io.StringIO(), "pyomo"):
                results = self.solver.solve(model, tee=log, load_solutions=False, **given)
                if len(results.solution):
                    results.solver.status = SolverStatus.ok  # or Pyomo would not load the last point
                    model.solutions.load_from(results)
            output = str(getattr(self.solver, "_log", ""))
            if refusal := re.search(_REFUSAL, output):
                raise RuntimeError(refusal[1])
        except MemoryError:
            raise
        except Exception as error:
            detail = " ".join(f"{error} {said.getvalue()[-400:]}".split())
            remedy = "See that it takes nonlinear models, and these solver_options."
            raise InputError(f"The solver '{self.name}' could not run: {detail}\n{remedy}") from error
        finally:
            model.solutions.clear()
        return results, output


class ExternalNlp:
    """A model and its solver. In a `Solution` from here, `converged` is only the solver's own word."""

    def __init__(self, model: Any, solver: ExternalSolver, options: Mapping, needs_prices: bool = False):
        self._options = options  # the user's own
        self.model, self._solver, self._needs_prices = model, solver, needs_prices
        self._program = program = Program(model)
        program.bounds()  # refuses integer variables
        self.variables, self.constraints = program.size

    def solve(
        self, *, options: Mapping[str, Any] | None = None, log: bool = False, warm: bool = False
    ) -> Solution:
        """From the variables' values, which is all that `warm` can mean here. Loads any point found.

        Of `options`, which are for our own IPOPT, a solver of its family gets those that all releases know.
        """
        started, model, program, name = perf_counter(), self.model, self._program, self._solver.name
        common = EXACT | {key: value for key, value in (options or {}).items() if key in _COMMON}
        options = {**(common if self._solver.speaks_ipopt else {}), **self._options}
        with _importing(model) as found, redirect_stdout(sys.stderr) if log else nullcontext():
            results, output = self._solver.run(model, options, log)
            rows = [0.0, *(found["dual"].get(row, 0.0) for row in program.constraints)]
            columns = [
                found["rc"].get(x) or found["ipopt_zL_out"].get(x, 0.0) + found["ipopt_zU_out"].get(x, 0.0)
                for x in program.variables
            ]
        ending, converged = results.solver.termination_condition, pyo.check_optimal_termination(results)
        if self._needs_prices and converged and not len(found["dual"]):
            raise InputError(f"'{name}' returns no multipliers, which are the prices here. Use 'clearing'.")
        counted = re.search(r"Number of Iterations\.*: *(\d+)", output)
        iterations = int(counted[1]) if counted else getattr(results.solver, "iterations", 0)
        return Solution(
            converged=converged,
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


_FORMATS = {  # a file's ending: who reads it, and the writer's options
    "nl": ("AMPL's solvers", {"export_defined_variables": False}),
    "gms": ("GAMS", {}),
    "bar": ("BARON", {}),
}


def self_contained(model: Any, description: Sequence[str], held: str = "") -> Any:
    """Turn the model's quantities into variables, each with its equation, so that files have them by name.

    `held` is a sentence on what is held fixed. It is added to the description, and warned of.
    """
    quantities = [part for part in model.component_objects(pyo.Expression) if isinstance(part, Quantity)]
    equations = pyo.Constraint(pyo.Any, doc="ties each quantity to the solver's own variables")
    model.add_component(unique_component_name(model, "quantities"), equations)
    meanings: dict[int, Any] = {}
    defined = [dict(one.defined()) if one.parent_block() is model else {} for one in quantities]
    for quantity, members in zip(quantities, defined, strict=True):
        name, block = quantity.local_name, quantity.parent_block()
        block.del_component(quantity)
        if not members:
            continue
        values = {key: value_of(member) for key, member in members.items()}
        values = {key: value for key, value in values.items() if np.isfinite(value)}
        model.add_component(name, variable := pyo.Var(list(values), initialize=values, doc=quantity.doc))
        size = max(map(abs, values.values()), default=0.0) or 1.0
        for key in values:
            meaning = members[key].expr
            if pyo.is_constant(meaning):
                variable[key].fix()
            else:
                equations[name, key] = (variable[key] - meaning) / size == 0
            meanings[id(members[key])] = variable[key] if variable[key].fixed else meaning
    for component in model.component_objects((pyo.Expression, pyo.Objective, pyo.Constraint)):
        for part in component.values() if component is not equations else ():
            if any(isinstance(leaf, Member) for leaf in leaves(part.expr)):
                part.set_value(replace_expressions(part.expr, meanings))
    Program(model).bounds()  # refuses by name what is not a continuous model
    model.doc = "\n".join(filter(None, [*description, held]))
    if held:
        warnings.warn(held, stacklevel=3)
    return model


def files_of(model: Any) -> dict[str, bytes]:
    """`model.nl` with its names, the other formats that can hold the model, and a README."""
    lines, names = [model.doc, ""], io.StringIO()
    (table := csv.writer(names, lineterminator="\n")).writerow(["file", "symbol", "name"])
    with TemporaryDirectory() as folder:
        for ending, (readers, options) in _FORMATS.items():
            path = Path(folder, f"model.{ending}")
            try:
                with LoggingIntercept(io.StringIO(), "pyomo"):
                    _, key = model.write(str(path), io_options={"symbolic_solver_labels": True, **options})
                if ending != "nl":  # these writers cut names short
                    symbols = model.solutions.symbol_map[key].bySymbol
                    table.writerows((path.name, symbol, part.name) for symbol, part in symbols.items())
                lines.append(f"{path.name} is for {readers}.")
            except MemoryError:
                raise
            except Exception as error:
                if ending == "nl":
                    raise InputError(f"Pyomo cannot write this model: {error}") from error
                path.unlink(missing_ok=True)
                lines.append(f"There is no {path.name}, since Pyomo cannot write it: {error}")
                warnings.warn(lines[-1], stacklevel=2)
        files = {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}
    *header, body = files["model.nl"].split(b"\n", 10)
    files["model.nl"] = b"\n".join([*header, re.sub(rb"\t#.*", b"", body)])  # CasADi cannot read comments
    lines.append("model.col and model.row name the variables and the constraints of model.nl, in order.")
    lines.append("names.csv gives the full name of each symbol in the other files.")
    return files | {"names.csv": names.getvalue().encode(), "README.txt": "\n".join([*lines, ""]).encode()}


def named_values(answer: Any) -> dict[str, float]:
    """By name, the values of variables and any multipliers of constraints: of a model, or in a .sol file."""
    if isinstance(answer, pyo.Block):
        duals = answer.dual.items() if isinstance(answer.component("dual"), pyo.Suffix) else ()
        pairs = [*((x, x.value) for x in answer.component_data_objects(pyo.Var)), *duals]
        return {part.name: np.nan if value is None else float(value) for part, value in pairs}
    if not isinstance(answer, str | PathLike) or (path := Path(answer)).suffix != ".sol":
        raise InputError(
            f"{answer!s:.80}: this is no solved export, .sol file or folder of tables. Give one."
        )
    try:
        columns, rows = (path.with_suffix(end).read_text("utf-8").splitlines() for end in (".col", ".row"))
        solution = ReaderFactory("sol")(str(path), suffixes=["dual"]).solution(0)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. A .sol needs its .col and .row.") from None
    except (ValueError, IndexError):
        raise InputError(f"{path}: this holds no solution in AMPL's text format. Solve again.") from None
    if len(columns) != len(solution.variable):
        raise InputError(f"{path}: its variables are not those of the .col file. Use that of its own .nl.")
    duals = {name: row["Dual"] for name, row in zip(rows, solution.constraint.values(), strict=False)}
    return duals | {name: x["Value"] for name, x in zip(columns, solution.variable.values(), strict=True)}
