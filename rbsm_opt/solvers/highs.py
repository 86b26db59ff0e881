"""Linear Pyomo models, solved by HiGHS."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.linear import LinearProgram
from rbsm_opt.solvers.optimality import Bounds
from rbsm_opt.solvers.program import Program, Solution

__all__ = ["Solution", "solve_lp"]


def solve_lp(model: Any, *, options: Mapping[str, Any] | None = None) -> Solution:
    """Solve a linear model and load the optimum into it. Without an optimum the model keeps its values.

    Parameters
    ----------
    model
        A concrete Pyomo model or block, with continuous variables and at most one active objective.
    options
        HiGHS's options, by its own names.

    Returns
    -------
    Solution
        It has `converged` only if the point and its multipliers pass the check of optimality.
    """
    started = perf_counter()
    program = Program(model)
    nonlinear = [terms.rows[0] for terms in program.terms.values()] + [*chain(*program.boxes.values())]
    if nonlinear:
        raise InputError(f"'{program.row_name(min(nonlinear))}' is not linear. Use solve_nlp for this model.")
    bounds, row_bounds, constants = program.bounds(), program.row_bounds(), program.constants
    constant = np.diff(program.linear.indptr) == 0
    lower, upper = row_bounds.without(constant)
    linear = LinearProgram(
        program.linear[:1].toarray()[0],
        program.linear[1:],
        bounds,
        Bounds((lower - constants)[1:], (upper - constants)[1:]),
        program.maximize,
        lambda row: f"'{program.row_name(row + 1)}'",
        lambda column: f"'{program.variables[column].name}'",
    )
    contradiction = program.contradiction(bounds, row_bounds, constant & ~row_bounds.admit(constants))
    found = linear.unsolved(contradiction) if contradiction else linear.solve(options)
    if found.status == "optimal":
        program.load(found.x)
    return Solution(
        converged=found.status == "optimal",
        status=found.status,
        infeasible=found.status.startswith("infeasible"),
        iterations=found.iterations,
        objective=float(found.objective + program.constants[0]),
        seconds=perf_counter() - started,
        history=(),
        _program=program,
        _row_prices=np.concatenate([[0.0], found.row_prices]),
        _column_prices=found.column_prices,
    )
