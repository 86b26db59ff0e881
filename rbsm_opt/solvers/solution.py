"""What a solver reports about a Pyomo model. The point itself is loaded into the model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rbsm_opt.errors import InputError

if TYPE_CHECKING:
    from rbsm_opt.solvers.program import Program

__all__ = ["Solution"]


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of one solve.

    Every multiplier is the derivative of the optimal objective with respect to the bound that holds,
    for both solvers and both senses. That is its meaning only where `converged` is true.

    Attributes
    ----------
    converged : bool
        Whether the point and its multipliers pass the check of optimality.
    status : str
        How the solve ended, in words.
    infeasible : bool
        Whether the solver found that the constraints cannot be met. IPOPT's finding is only local.
    iterations : int
        The solver's steps.
    objective : float
        The objective's value at the last point.
    seconds : float
        The time that the solve took.
    history : tuple of float
        The larger of primal and dual infeasibility, at each of IPOPT's iterations.
    """

    converged: bool
    status: str
    infeasible: bool
    iterations: int
    objective: float
    seconds: float
    history: tuple[float, ...] = field(repr=False)
    _program: Program = field(repr=False)
    _row_prices: np.ndarray = field(repr=False)
    _column_prices: np.ndarray = field(repr=False)

    def multiplier(self, constraint: Any) -> float:
        """The gain in the objective per unit rise of the constraint's `lower` or `upper`.

        Parameters
        ----------
        constraint
            A single active Pyomo constraint of the solved model.

        Returns
        -------
        float
        """
        row = self._program.row_of.get(constraint) if isinstance(constraint, Hashable) else None
        if row is None:
            raise InputError(_absent(constraint, "an active constraint"))
        return float(self._row_prices[row])

    def bound_multiplier(self, variable: Any) -> float:
        """The gain in the objective per unit rise of the variable's bound; 0 if the model does not use it.

        Parameters
        ----------
        variable
            A single Pyomo variable of the solved model, not fixed.

        Returns
        -------
        float
        """
        column = self._program.free_column(variable)
        if column is not None:
            return float(self._column_prices[column])
        if getattr(variable, "fixed", True):  # only a single variable has it
            raise InputError(_absent(variable, "a free variable"))
        if variable.model() is not self._program.model.model():
            raise InputError(_absent(variable, "a free variable"))
        return 0.0

    def box_multipliers(self, block: Any) -> np.ndarray:
        """The multipliers of a grey box's rows: `residual == 0` first, then `f(inputs) - output == 0`.

        Parameters
        ----------
        block
            An active grey box of the solved model.

        Returns
        -------
        ndarray
        """
        for box in self._program.boxes:
            if box.block is block:
                return self._row_prices[box.rows].copy()
        raise InputError(_absent(block, "an active grey box"))


def _absent(component: Any, kind: str) -> str:
    if not hasattr(component, "parent_block"):
        return f"{component!r} is not {kind}. Give the component itself, such as model.budget."
    if component.is_indexed():
        return f"'{component.name}' is indexed. Ask for one of its members."
    return f"'{component.name}' was not {kind} of the model that was solved, so it has no multiplier."
