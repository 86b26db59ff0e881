"""Nonlinear Pyomo models, solved by IPOPT with exact sparse derivatives, and with its answer checked.

Importing this module also registers `SolverFactory("rbsm.ipopt")` with Pyomo.
`attempts` says how an answer is checked.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from time import perf_counter
from typing import Any

from pyomo.core.base.param import ParamData

import rbsm_opt.solvers.plugin  # noqa: F401 - registers the solver
from rbsm_opt.errors import InputError
from rbsm_opt.solvers.attempts import Attempts
from rbsm_opt.solvers.evaluator import compiled
from rbsm_opt.solvers.program import Solution
from rbsm_opt.solvers.run import Exit, IpoptResult, Until

__all__ = ["Nlp", "Solution", "solve_nlp"]


class Nlp:
    """A model's active objective and constraints, compiled once and solved as often as needed.

    Every solve reads the start and the bounds afresh. Any other change to the model is noticed, and is
    honoured by compiling again or refused by name.

    Parameters
    ----------
    model
        A concrete Pyomo model or block, with continuous variables and at most one active objective.
    parameters
        Fixed variables or mutable Params whose values may change without a new compilation.

    Attributes
    ----------
    model
        The Pyomo model.
    build_seconds : float
        The time spent compiling it.
    variables, constraints : int
        How many free variables the model uses, and how many active constraints and rows of grey boxes.
    """

    variables: int
    constraints: int
    _last_solved: IpoptResult | None

    def __init__(self, model: Any, *, parameters: Iterable[Any] = ()) -> None:
        self.model, self.build_seconds = model, 0.0
        self._parameters = _members(parameters)
        self._compile()

    def __getstate__(self) -> dict[str, Any]:
        """A copy compiles its own model."""
        return {**vars(self), "_evaluator": None}

    def solve(
        self,
        *,
        options: Mapping[str, Any] | None = None,
        log: bool = False,
        warm: bool = False,
        until: Callable[[float, Callable[[], Solution]], bool] | None = None,
    ) -> Solution:
        """Solve from the variables' current values, and load the last point whether or not it converged.

        Parameters
        ----------
        options
            IPOPT's options, by its own names.
        log
            Whether to show IPOPT's log on standard error.
        warm
            Whether to start also from the multipliers of the last converged solve, if there was one.
        until
            A test of your own, which replaces the check of optimality for an iterate that passes it. It gets
            IPOPT's error, and a function that loads the iterate into the model and returns its `Solution`.

        Returns
        -------
        Solution
            It has `converged` only if the point and its multipliers pass the check of optimality.
        """
        program = self._evaluator and self._evaluator.program
        if not program or program.model is not self.model or program.is_stale():
            self._compile()
        attempts = Attempts(self._evaluator, options, [sys.stderr], 5 if log else 0)

        def loaded(result: IpoptResult) -> Solution:
            self._evaluator.program.load(result.x)
            return attempts.solution(result)

        stops: Until | None = until and (lambda error, iterate: until(error, lambda: loaded(iterate())))
        result = attempts.solve(self._last_solved if warm else None, stops)
        if result.exit is Exit.SOLVED and result.multipliers:
            self._last_solved = result
        return loaded(result)

    def _compile(self) -> None:
        started = perf_counter()
        for leaf in self._parameters:
            if not (isinstance(leaf, ParamData) or getattr(leaf, "fixed", False)):
                raise InputError(f"The parameter '{leaf}' is not a fixed variable or a mutable Param.")
        self._evaluator = compiled(self.model, self._parameters)
        self.variables, self.constraints = self._evaluator.program.size
        self._last_solved = None
        self.build_seconds += perf_counter() - started


def solve_nlp(model: Any, *, options: Mapping[str, Any] | None = None, log: bool = False) -> Solution:
    """Compile a model, solve it once, and load the last point whether or not it converged.

    Parameters
    ----------
    model
        A concrete Pyomo model or block, with continuous variables and at most one active objective.
    options
        IPOPT's options, by its own names.
    log
        Whether to show IPOPT's log on standard error.

    Returns
    -------
    Solution
        It has `converged` only if the point and its multipliers pass the check of optimality.

    Notes
    -----
    The check tests feasibility, stationarity and complementarity in the model's own units, each to 1e-6 of
    its terms or to 100 times a looser `tol`. That proves an optimum only of a convex model.

    These defaults differ from IPOPT's. `bound_relax_factor=0` keeps bounds exact, `acceptable_iter=0` rules
    out an early stop, `mumps_pivot_order=6` copes with dense rows, `mumps_mem_percent=50` saves memory, and a
    stray `ipopt.opt` is not read. A land model adds `compl_inf_tol=1e-18`, `mu_min=1e-20` and
    `nlp_scaling_method="none"`, so that only the market's own `tol` ends a run.

    A model may have blocks, named expressions, ranges, fixed variables, mutable Params, Pyomo's intrinsic
    functions, `abs` and `Expr_if`, though a kink at the solution can stall IPOPT. Integer variables, external
    functions, and SOS, logical or complementarity constraints are refused. A function of a long sum has a
    dense Hessian, so give such a sum a variable of its own.

    It may also have grey boxes, Pyomo's `ExternalGreyBoxBlock`. Their derivatives are trusted, and must list
    the same entries in the same order every time. Hessians are optional and lower triangular. To mark a trial
    point as undefined, return NaN or raise `PyNumeroEvaluationError`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var(bounds=(0, 2))
    >>> model.distance = pyo.Objective(expr=(model.x - 3) ** 2)
    >>> round(solve_nlp(model).bound_multiplier(model.x), 6)
    -2.0
    """
    return Nlp(model).solve(options=options, log=log)


def _members(components: Any) -> list[Any]:
    """Single variables and Params, from one component or several, indexed or not."""
    if hasattr(components, "is_indexed"):
        return list(components.values()) if components.is_indexed() else [components]
    if isinstance(components, str) or not isinstance(components, Iterable):
        return [components]
    return [member for component in components for member in _members(component)]
