"""Nonlinear Pyomo models, solved by IPOPT with exact sparse derivatives.

Importing this module also registers `SolverFactory("rbsm.ipopt")` with Pyomo.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

from pyomo.opt import SolverFactory

from rbsm_opt.errors import InputError
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.solvers.compiled import CompiledModel
from rbsm_opt.solvers.plugin import IpoptSolver
from rbsm_opt.solvers.program import Solution

__all__ = ["Nlp", "Solution", "solve_nlp"]

SolverFactory.register(OWN_SOLVER, doc="IPOPT, with its answer checked")(IpoptSolver)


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
    """

    def __init__(self, model: Any, *, parameters: Iterable[Any] = ()) -> None:
        self.model = model
        self.build_seconds = 0.0
        self._parameters = _members(parameters)
        self._compiled: CompiledModel | None = None
        self._compile()

    def __getstate__(self) -> dict[str, Any]:
        """A copy compiles its own model."""
        return {**vars(self), "_compiled": None}

    @property
    def variables(self) -> int:
        """The number of free variables that the model uses."""
        return len((self._compiled or self._compile()).program.variables)

    @property
    def constraints(self) -> int:
        """The number of active constraints and rows of grey boxes."""
        return (self._compiled or self._compile()).program.height - 1

    def solve(
        self, *, options: Mapping[str, Any] | None = None, log: bool = False, warm: bool = False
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

        Returns
        -------
        Solution
            It has `converged` only if the point and its multipliers pass the check of optimality.
        """
        started = perf_counter()
        compiled = self._compiled
        if compiled is None or compiled.program.model is not self.model or compiled.program.is_stale():
            compiled = self._compile()
        result, solution = compiled.solve(options, [sys.stderr], 5 if log else 0, warm)
        compiled.program.load(result.x)
        return replace(solution, seconds=perf_counter() - started)

    def _compile(self) -> CompiledModel:
        started = perf_counter()
        _require_fixed(self._parameters)
        self._compiled = CompiledModel(self.model, self._parameters)
        self.build_seconds += perf_counter() - started
        return self._compiled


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
    if not isinstance(components, Iterable):
        _component(components)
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
