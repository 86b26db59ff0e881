"""A Pyomo model read into numbered rows and columns, for either solver."""

from __future__ import annotations

import operator
import sys
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.greybox import GreyBox
from rbsm_opt.solvers.optimality import Bounds
from rbsm_opt.solvers.terms import Splitter, as_real, given_value

BLOCKS = (pyo.Block, ExternalGreyBoxBlock)
_UNDERSTOOD = (*BLOCKS, pyo.Objective, pyo.Constraint, pyo.Suffix)
_NOT_DISCRETISED = "DerivativeVar", "Integral"  # pyomo.dae turns them into Var and Expression


class Program:
    """Row 0 is the objective; constraints follow, then the rows of grey boxes.

    A point lists the parameters and then the free variables.
    """

    def __init__(self, model: Any, parameters: Iterable[Any] = ()) -> None:
        _refuse_unknown_components(model)
        self.model = model
        self.objective = _objective(model)
        self.maximize = self.objective is not None and self.objective.sense == pyo.maximize
        self.constraints = active(model, pyo.Constraint)
        self.row_of = {constraint: row for row, constraint in enumerate(self.constraints, 1)}
        self.boxes: list[GreyBox] = []
        self.height = 1 + len(self.constraints)
        for block in active(model, ExternalGreyBoxBlock):
            self.boxes.append(GreyBox(block, self.height))
            self.height = self.boxes[-1].rows.stop

        boxed = [variable for box in self.boxes for variable in box.variables]
        given = [*parameters, *(variable for variable in boxed if variable.fixed)]
        self.parameters = list({id(leaf): leaf for leaf in given}.values())
        splitter = Splitter(self.parameters)
        for variable in boxed:
            splitter.column(variable)
        self._limits: list[tuple[Any, Any]] = []
        with PauseGC(), _deep_recursion():
            self._split(splitter)

        self.variables = splitter.leaves[len(self.parameters) :]
        self.column_of = splitter.column_of
        self.terms = splitter.terms
        self.constants = np.array(splitter.constants)
        places = np.array(splitter.rows, dtype=int), np.array(splitter.columns, dtype=int)
        shape = len(self.constants), len(splitter.leaves)
        self.linear = sparse.csr_array((np.array(splitter.coefficients), places), shape=shape)
        self.linear.eliminate_zeros()
        self._folded, self._named = list(splitter.folded.values()), list(splitter.named.values())
        self._statement = _statement(model)
        self._refuse_undefined_numbers()

    def free_column(self, variable: Any) -> int | None:
        """A variable's position among the free ones."""
        column = self.column_of.get(id(variable), -1) - len(self.parameters)
        return column if column >= 0 else None

    def row_name(self, row: int) -> str:
        for box in self.boxes:
            if box.rows.start <= row < box.rows.stop:
                return box.row_name(row)
        return str(self.constraints[row - 1].name if row else self.objective.name)

    def is_stale(self) -> bool:
        """Whether the model has changed in more than its start, its bounds and its parameters' values."""
        _refuse_unknown_components(self.model)
        statement = _statement(self.model)
        return (
            len(statement) != len(self._statement)
            or any(map(operator.is_not, statement, self._statement))
            or any(named.expr is not expression for named, expression in self._named)
            or any(variable.fixed for variable in self.variables)
            or not all(leaf.is_fixed() for leaf in self.parameters)
            or any(not leaf.is_fixed() or given_value(leaf) != number for leaf, number in self._folded)
        )

    def parameter_values(self) -> np.ndarray:
        return np.array([given_value(leaf) for leaf in self.parameters], dtype=float)

    def bounds(self) -> Bounds:
        """The free variables' current lower and upper bounds."""
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError(
                    f"'{variable.name}' is an integer variable, and only continuous ones can be solved for. "
                    "Fix it, or give it a real domain."
                )
        return _variable_bounds(self.variables)

    def row_bounds(self) -> Bounds:
        """The current lower and upper bound of every row."""
        limits = [(_evaluated(lower), _evaluated(upper)) for lower, upper in self._limits]
        lower, upper = _sides([(None, None), *limits])
        if (undefined := np.isnan(lower) | np.isnan(upper)).any():
            name = self.row_name(int(undefined.argmax()))
            raise InputError(f"'{name}' has a bound that is not a number. Check the data behind it.")
        boxed = np.zeros(self.height - len(lower))
        return Bounds(np.concatenate([lower, boxed]), np.concatenate([upper, boxed]))

    def contradiction(self, bounds: Bounds, row_bounds: Bounds, broken: np.ndarray) -> str | None:
        """The status for what no solver can mend: crossed bounds, or `broken` rows without free variables."""
        if (crossed := bounds.crossed()).any():
            return f"infeasible: the bounds of '{self.variables[crossed.argmax()].name}' cross"
        leaves = *self.parameters, *(leaf for leaf, _ in self._folded)
        fixed = [leaf for leaf in leaves if leaf.is_variable_type()]
        values = np.array([given_value(variable) for variable in fixed])
        if (outside := np.isfinite(values) & ~_variable_bounds(fixed).admit(values)).any():
            return f"infeasible: '{fixed[outside.argmax()].name}' is fixed outside its bounds"
        if (broken := (broken | row_bounds.crossed())[1:]).any():
            return f"infeasible: '{self.row_name(1 + int(broken.argmax()))}' cannot hold"
        return None

    def start(self) -> np.ndarray:
        """The free variables' current values; 0 where there is none."""
        x = np.array([as_real(variable.value or 0.0) for variable in self.variables], dtype=float)
        if not (finite := np.isfinite(x)).all():
            variable = self.variables[finite.argmin()]
            raise InputError(f"'{variable.name}' starts at {variable.value}. Give it a finite value.")
        return x

    def load(self, x: np.ndarray) -> None:
        for variable, number in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)

    def _split(self, splitter: Splitter) -> None:
        try:
            splitter.add_row(0.0 if self.objective is None else self.objective.expr)
            with progress_bar("Compiling", len(self.constraints), "constraints") as bar:
                for constraint in self.constraints:
                    lower, body, upper = constraint.to_bounded_expression()
                    self._limits.append((lower, upper))
                    splitter.add_row(body)
                    bar.update()
        except InputError:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            name = self.row_name(len(self._limits))
            raise InputError(f"'{name}' cannot be evaluated: {error}. Check its terms and data.") from error

    def _refuse_undefined_numbers(self) -> None:
        sums = self.constants + self.linear @ np.ones(self.linear.shape[1])
        for terms in self.terms.values():
            numbers = np.reshape(terms.numbers, (len(terms.rows), -1))
            undefined = ~np.isfinite(terms.weights) | np.isnan(numbers).any(axis=1)
            sums[np.array(terms.rows)[undefined]] = np.nan
        if not (finite := np.isfinite(sums)).all():
            name = self.row_name(int(finite.argmin()))
            raise InputError(f"'{name}' holds a number that is not finite. Check the data behind it.")


def active(model: Any, kind: type) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=BLOCKS))


def _statement(model: Any) -> list[Any]:
    """The objects that state the problem. Pyomo's expressions are immutable, so an edit replaces one."""
    parts: list[Any] = []
    for objective in active(model, pyo.Objective):
        parts += objective, objective.expr, objective.sense
    for constraint in active(model, pyo.Constraint):
        parts += constraint, constraint.expr
    for block in active(model, ExternalGreyBoxBlock):
        parts += block, getattr(block, "inputs", None)
    return parts


def _objective(model: Any) -> Any:
    objectives = active(model, pyo.Objective)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise InputError(f"The model has several active objectives: {names}. Deactivate all but one.")
    return objectives[0] if objectives else None


def _refuse_unknown_components(model: Any) -> None:
    """Leaving out an SOS or a logical constraint would solve another problem than the one stated."""
    if not isinstance(model, BlockData):
        raise InputError(f"The model is a {type(model).__name__}. Give a Pyomo ConcreteModel or one block.")
    if not model.active:
        raise InputError(f"The model '{model.name}' is deactivated, so it states nothing. Activate it.")
    if not model.is_constructed():
        raise InputError("The model is abstract. Solve the result of its create_instance().")
    for kind in model.collect_ctypes(active=True, descend_into=BLOCKS):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD and (found := active(model, kind)):
            raise InputError(
                f"'{found[0].name}' is a {kind.__name__}, which cannot be solved here. "
                "State it as ordinary constraints."
            )
        if kind.__name__ in _NOT_DISCRETISED:
            found = next(model.component_objects(kind, active=True, descend_into=BLOCKS))
            raise InputError(f"'{found.name}' is a {kind.__name__}. Discretise the model first.")
    for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=BLOCKS):
        if suffix.local_name == "sosno" and suffix.export_enabled() and len(suffix):
            raise InputError(
                f"The suffix '{suffix.name}' declares an SOS, which cannot be solved here. "
                "State it as ordinary constraints."
            )


def _evaluated(bound: Any) -> float | None:
    if bound is None or isinstance(bound, int | float):
        return bound
    try:
        return as_real(pyo.value(bound, exception=False)) if pyo.is_fixed(bound) else np.nan
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _variable_bounds(variables: list[Any]) -> Bounds:
    pairs = []
    for variable in variables:
        try:
            pairs.append(variable.bounds)
        except (ArithmeticError, TypeError, ValueError):
            pairs.append((np.nan, np.nan))
    bounds = _sides(pairs)
    if (undefined := np.isnan(bounds.lower) | np.isnan(bounds.upper)).any():
        name = variables[undefined.argmax()].name
        raise InputError(f"'{name}' has a bound that is not a number. Check the data behind it.")
    return bounds


def _sides(pairs: list[tuple[Any, Any]]) -> Bounds:
    lower = np.array([-np.inf if low is None else as_real(low) for low, _ in pairs], dtype=float)
    upper = np.array([np.inf if high is None else as_real(high) for _, high in pairs], dtype=float)
    return Bounds(lower, upper)


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """An expression built in a loop can nest thousands deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 100_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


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
