"""Rows that a user's own code evaluates, through Pyomo's `ExternalGreyBoxBlock`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy import sparse

from rbsm_opt.errors import InputError

UNDEFINED_HERE = PyNumeroEvaluationError  # how a grey box says that it has no value at a point
# How Pyomo spells the methods for each kind of row.
_MULTIPLIER_SETTERS = {
    "equality_constraints": "set_equality_constraint_multipliers",
    "outputs": "set_output_constraint_multipliers",
}


class GreyBox:
    """A block's rows: `residual(inputs) == 0`, then `f(inputs) - output == 0`."""

    def __init__(self, block: Any, first_row: int) -> None:
        self.block = block
        self.model: Any = block.get_external_model() if hasattr(block, "inputs") else None
        if self.model is None:
            raise InputError(f"The grey box '{block.name}' is empty. Call its set_external_model().")
        if self.model.has_objective():
            raise InputError(
                f"The grey box '{block.name}' has an objective of its own. "
                "Make it an output, and use that in the model's objective."
            )
        self.inputs, self.outputs = list(block.inputs.values()), list(block.outputs.values())
        self.variables = self.inputs + self.outputs
        self.equalities = self.model.n_equality_constraints()
        self.rows = slice(first_row, first_row + self.equalities + len(self.outputs))

    def row_name(self, row: int) -> str:
        names = [*self.model.equality_constraint_names(), *self.model.output_names(), ""]
        return f"{self.block.name}[{names[row - self.rows.start]}]"


@dataclass(frozen=True)
class _Section:
    """The rows of one kind, counted from the box's first."""

    kind: str
    start: int
    size: int


class BoxRows:
    """Evaluates a grey box. Patterns are read once, at `point`, in the program's rows and columns."""

    def __init__(self, box: GreyBox, column_of: Mapping[int, int], point: np.ndarray) -> None:
        self.rows = box.rows
        self._model, self._name = box.model, box.block.name
        self._inputs = np.array([column_of[id(variable)] for variable in box.inputs], dtype=int)
        self._outputs = np.array([column_of[id(variable)] for variable in box.outputs], dtype=int)
        sections = (
            _Section("equality_constraints", 0, box.equalities),
            _Section("outputs", box.equalities, len(box.outputs)),
        )
        self._sections = [section for section in sections if section.size]
        self._curved = [s for s in self._sections if hasattr(box.model, f"evaluate_hessian_{s.kind}")]
        self._patterns: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._at: np.ndarray | None = None
        try:
            self._move_to(point)
            self.jacobian_pattern = self._read_jacobian_pattern()
            self.hessian_pattern, self._folds = self._read_hessian_pattern()
        except UNDEFINED_HERE as error:
            raise InputError(
                f"Grey box '{self._name}' is not defined at the start. Give its inputs other values."
            ) from error

    def forget(self) -> None:
        """The box's own data may change between solves, so hand it the inputs afresh."""
        self._at = None

    def values(self, point: np.ndarray) -> np.ndarray:
        self._move_to(point)
        values = np.empty(self.rows.stop - self.rows.start)
        for section in self._sections:
            found = np.asarray(getattr(self._model, f"evaluate_{section.kind}")(), dtype=float)
            self._check_shape(f"evaluate_{section.kind}", found.shape, (section.size,))
            values[section.start : section.start + section.size] = found
        values[len(values) - len(self._outputs) :] -= point[self._outputs]
        return values

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        self._move_to(point)
        entries = [self._jacobian(section).data for section in self._sections]
        return np.concatenate([*entries, -np.ones(len(self._outputs))])

    def hessian(self, point: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        if not self._curved:
            return np.zeros(0)
        self._move_to(point)
        return self._folds * np.concatenate([self._hessian(s, multipliers).data for s in self._curved])

    def undefined_rows(self, order: int, point: np.ndarray) -> np.ndarray:
        """The rows whose values (order 0) or derivatives (1, 2) are not finite. Hessians count as one."""
        rows = np.arange(self.rows.start, self.rows.stop)
        if order == 0:
            return rows[~np.isfinite(self.values(point))]
        if order == 1:
            return self.jacobian_pattern[0][~np.isfinite(self.jacobian(point))]
        return rows[:0] if np.isfinite(self.hessian(point, np.ones(len(rows)))).all() else rows[:1]

    def _move_to(self, point: np.ndarray) -> None:
        inputs = point[self._inputs]
        if self._at is None or not np.array_equal(inputs, self._at):
            self._at = None  # in case the box raises half way
            self._model.set_input_values(inputs.copy())
            self._at = inputs

    def _jacobian(self, section: _Section) -> Any:
        return self._matrix(f"evaluate_jacobian_{section.kind}", section.size)

    def _hessian(self, section: _Section, multipliers: np.ndarray) -> Any:
        own = multipliers[section.start : section.start + section.size]
        getattr(self._model, _MULTIPLIER_SETTERS[section.kind])(own.copy())
        return self._matrix(f"evaluate_hessian_{section.kind}", len(self._inputs))

    def _matrix(self, method: str, height: int) -> Any:
        matrix = getattr(self._model, method)()
        if not sparse.issparse(matrix):
            raise InputError(f"Grey box '{self._name}': {method} must return a scipy.sparse.coo_matrix.")
        matrix = cast(sparse.coo_array, matrix).tocoo(copy=False)
        self._check_shape(method, matrix.shape, (height, len(self._inputs)))
        if method not in self._patterns:
            self._patterns[method] = matrix.row.copy(), matrix.col.copy()
        rows, columns = self._patterns[method]
        if not (np.array_equal(rows, matrix.row) and np.array_equal(columns, matrix.col)):
            raise InputError(
                f"Grey box '{self._name}': the sparsity pattern of {method} changed. "
                "Return the same entries in the same order every time, zeros included."
            )
        return matrix

    def _check_shape(self, method: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
        if found != wanted:
            raise InputError(f"Grey box '{self._name}': {method} returned shape {found}, not {wanted}.")

    def _read_jacobian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = [], []
        for section in self._sections:
            matrix = self._jacobian(section)
            rows.append(matrix.row + self.rows.start + section.start)
            columns.append(self._inputs[matrix.col])
        rows.append(np.arange(self.rows.stop - len(self._outputs), self.rows.stop))
        return np.concatenate(rows), np.concatenate([*columns, self._outputs])

    def _read_hessian_pattern(self) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Also each entry's count: where one variable is two inputs, their cross term counts twice."""
        matrices = [self._hessian(s, np.ones(self.rows.stop - self.rows.start)) for s in self._curved]
        rows = np.concatenate([np.zeros(0, dtype=int), *(matrix.row for matrix in matrices)])
        columns = np.concatenate([np.zeros(0, dtype=int), *(matrix.col for matrix in matrices)])
        if (rows < columns).any():
            raise InputError(f"Grey box '{self._name}': return only the lower triangle of a Hessian.")
        one, other = self._inputs[rows], self._inputs[columns]
        return (np.maximum(one, other), np.minimum(one, other)), 1.0 + ((one == other) & (rows != columns))
