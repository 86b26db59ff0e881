"""The objective and the constraints that stand on a Pyomo model, whoever put them there, and their sizes."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.policy.cones import Array, Mask
from rbsm_opt.solvers.expressions import Tangents, bounds_of, unfolded, value_of
from rbsm_opt.words import amount, names

TOLERANCE = 1e-6  # of a constraint's size: how far a point may miss it


@dataclass(frozen=True, eq=False)
class ConstraintRow:
    """One row of a constraint: lower <= body <= upper."""

    name: str
    where: str  # the row's labels
    body: Any
    lower: float
    upper: float
    size: float

    @property
    def value(self) -> float:
        return value_of(self.body)

    @property
    def miss(self) -> float:
        """How far the model's present values are from meeting it."""
        value = self.value
        return max(self.lower - value, value - self.upper, 0.0) if np.isfinite(value) else np.inf

    @property
    def is_met(self) -> bool:
        return self.miss <= TOLERANCE * self.size

    def __str__(self) -> str:
        """The bound that is nearer to being broken."""
        too_low = self.lower - self.value > self.value - self.upper
        wanted = "exactly" if self.lower == self.upper else "at least" if too_low else "at most"
        return f"'{self.name}' asks for {wanted} {amount(self.lower if too_low else self.upper)}"


class Rules(IndexedConstraint):
    """Constraints by name and labels. One without labels goes by its name alone."""

    def _validate_index(self, index: Any) -> Any:
        return super()._validate_index(normalize_index(index))


class Criteria:
    """Made while the model holds the values of a baseline, from which the sizes come."""

    def __init__(self, objectives: list[Any], constraints: list[Any], own: ComponentSet) -> None:
        if len(objectives) > 1:
            raise InputError(
                f"The model has several objectives: {names([one.name for one in objectives])}. "
                "Deactivate all but one, or add them up."
            )
        self.objective, self.components = objectives[0], [*objectives, *constraints]
        self.sign = 1.0 if self.objective.sense == pyo.maximize else -1.0
        self.variables = ComponentSet(v for one in self.components for v in identify_variables(one.expr))
        for variable in self.variables:
            if variable.value is None:
                variable.set_value(float(np.clip(0.0, *bounds_of([variable])[0])), skip_validation=True)
        self.tangents = Tangents(
            [one.name for one in self.components], [self.objective.expr, *(row.body for row in constraints)]
        )
        slopes = abs(self.tangents.at(self.tangents.start() + 0.1)[1])
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        is_own = np.array([variable in own for variable in self.tangents.variables], bool)
        units = _units(slopes, is_own)
        self.units = ComponentMap(zip(self.tangents.variables, units.tolist(), strict=True))
        factors = (slopes @ units + 1e-300) / (slopes @ np.ones(len(units)) + 1e-300)
        self.size, *sizes = (self.tangents.sizes(own) * np.where(slopes @ ~is_own > 0, 1.0, factors)).tolist()
        self.origin = float(np.nan_to_num(value_of(self.objective.expr)))
        self.rows = list(map(_row, constraints, sizes))
        for (name, _), count in Counter((row.name, row.where) for row in self.rows).items():
            if count > 1:
                raise InputError(f"Two constraints go by the name '{name}'. Rename one.")

    @contextmanager
    def naming_kinks(self) -> Iterator[None]:
        """A search that fails on an expression with a kink is not helped by more starts or iterations."""
        try:
            yield
        except ConvergenceError as error:
            for one in self.components:
                if kink := re.search(r"\b(abs|max|min|Expr_if)\(", str(one.expr)):
                    error.args = (
                        f"No optimum found: '{one.parent_component().name}' has a kink, from {kink[1]}(), at "
                        "which the search stalls. State it with a variable and two constraints: for abs(x), "
                        "a t with t >= x and t >= -x.",
                    )
                    break
            raise

    def add_elastic(self, block: Any, excused: Collection[str]) -> None:
        """State the rows without units, each with an `excess` for the caller to penalise.

        An excused constraint has one `miss` instead, by which all its rows may fall short.
        """
        rows = self.rows
        sizes = {name: max(row.size for row in rows if row.name == name) for name in excused}
        block.miss = pyo.Var(list(excused), bounds=(0, None), initialize=0.0)
        block.excess = pyo.VarList(bounds=(0, None), initialize=0.0)
        block.constraint = pyo.Constraint(pyo.Any)
        for n, row in enumerate(rows):
            body, lower, upper = row.body / row.size, row.lower / row.size, row.upper / row.size
            if row.name not in excused:
                for sign, bound in (1, lower), (-1, upper):
                    if np.isfinite(bound):
                        body = body + sign * block.excess.add()
                block.constraint[n, 0] = body == lower if lower == upper else (lower, body, upper)
                continue
            miss = block.miss[row.name]
            miss.value = max(miss.value, min(row.miss / sizes[row.name], 1e3))
            if lower > -np.inf:
                block.constraint[n, -1] = body + miss * sizes[row.name] / row.size >= lower
            if upper < np.inf:
                block.constraint[n, 1] = body - miss * sizes[row.name] / row.size <= upper


def _units(slopes: sparse.csr_array, is_own: Mask) -> Array:
    """A typical move of each variable: 1, unless it is the user's own and weighs far more or less than the
    scaled ones beside it in a constraint."""
    beside, entries, units = slopes @ ~is_own, slopes.tocoo(), np.full(len(is_own), np.inf)
    mixed = is_own[entries.col] & (entries.row > 0) & (entries.data > 0) & (beside[entries.row] > 0)
    np.minimum.at(units, entries.col[mixed], beside[entries.row[mixed]] / entries.data[mixed])
    return np.where(np.isfinite(units) & (np.abs(np.log10(units)) > 2), units, 1.0)


def _row(constraint: Any, size: float) -> ConstraintRow:
    index = constraint.index()
    labels = [] if index is None else list(index) if isinstance(index, tuple) else [index]
    component = constraint.parent_component()
    name = str(labels.pop(0)) if isinstance(component, Rules) else component.name
    lower, upper = bounds_of([constraint])[0].tolist()
    return ConstraintRow(name, ", ".join(map(str, labels)), unfolded(constraint.body), lower, upper, size)


def size_of(expression: Any) -> float:
    """How far it moves when each scaled variable moves by 1."""
    return float(Tangents(["objective"], [expression]).sizes()[0])
