"""Linear Pyomo models, solved by HiGHS."""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.linear import solve_linear
from rbsm_opt.solvers.program import Program
from rbsm_opt.solvers.solution import Solution

__all__ = ["Solution", "solve_lp"]


def solve_lp(model: Any, *, options: Mapping[str, Any] | None = None) -> Solution:
    """Solve a linear model and load the optimum into it. Without an optimum the model keeps its values."""
    started = perf_counter()
    program = Program(model)
    nonlinear = [terms.rows[0] for terms in program.terms.values()] + [b.rows.start for b in program.boxes]
    if nonlinear:
        raise InputError(f"'{program.row_name(min(nonlinear))}' is not linear. Use solve_nlp for this model.")
    lower, upper = program.row_bounds()
    found = solve_linear(
        program.linear[:1].toarray()[0],
        program.linear[1:],
        (lower - program.constants)[1:],
        (upper - program.constants)[1:],
        *program.bounds(),
        maximize=program.maximize,
        options=options,
    )
    if found.status == "optimal":
        program.load(found.x)
    return Solution(
        converged=found.status == "optimal",
        status=found.status,
        infeasible=found.status == "infeasible",
        iterations=found.iterations,
        objective=float(found.objective + program.constants[0]),
        seconds=perf_counter() - started,
        history=(),
        _program=program,
        _row_prices=np.concatenate([[0.0], found.row_prices]),
        _column_prices=found.column_prices,
    )
