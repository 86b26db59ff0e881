"""Run HiGHS, judge its answer, and rescale a program whose numbers are beyond its absolute tolerances."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.solvers.optimality import ROUNDING, TOLERANCE, Bounds, FirstOrder, largest_by_row, unit_of

_DEFAULTS = {"output_flag": False, "solver": "simplex"}
_WHOLE_RANGE = {  # as much as HiGHS can be told to keep
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e15,
    "infinite_bound": np.inf,
    "infinite_cost": np.inf,
}
_STRICT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_ORDINARY = 1e-8, 1e8  # with numbers in this range, HiGHS is believed where it finds no optimum
_DROWNED = (
    1e-7  # times the tolerance, this is the rounding error of a solution, relative to its largest entry
)
_LIMITS = "iteration limit reached", "time limit reached"
_NO_OPTIMUM = "infeasible", "unbounded"
_REFUSED = "refused"


@dataclass(frozen=True)
class LinearSolution:
    """The outcome of `solve_linear`.

    A price is the derivative of the objective with respect to the bound that holds. Unless the status is
    "optimal", the objective and all arrays are NaN.

    Attributes
    ----------
    status : str
        "optimal", "infeasible", "unbounded", "inaccurate: ...", or HiGHS's words in lower case.
    x : ndarray
        The value of each variable.
    objective : float
        The objective's value there.
    row_prices : ndarray
        The price of each constraint.
    column_prices : ndarray
        The price of each variable's bound: its reduced cost.
    iterations : int
        The steps of the simplex method.
    """

    status: str
    x: np.ndarray
    objective: float
    row_prices: np.ndarray
    iterations: int
    column_prices: np.ndarray


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Optimise `cost @ x`, with bounds on x and on `matrix @ x`. The matrix stores no zeros."""

    cost: np.ndarray
    matrix: sparse.csr_array
    bounds: Bounds
    row_bounds: Bounds
    maximize: bool
    row_name: Callable[[int], str] = "row {}".format
    column_name: Callable[[int], str] = "column {}".format

    def solve(self, options: Mapping[str, Any] | None) -> LinearSolution:
        """The status is "optimal" only for an answer that passes in the program's own units."""
        if not isinstance(options, Mapping | None):
            raise InputError("options must be a dictionary, such as {'time_limit': 60}.")
        options = {**_DEFAULTS, **(options or {})}
        highs = _configured(options)
        asked = max(highs.getOptionValue(name)[1] for name in _STRICT)
        tolerance = float(np.clip(10 * asked, TOLERANCE, 1e-3))
        empty = np.diff(self.matrix.indptr) == 0
        if (empty & ~self.row_bounds.admit(np.zeros(len(empty)))).any():
            return self.unsolved("infeasible")
        program = replace(self, row_bounds=self.row_bounds.without(empty))
        iterations, verdict = 0, None
        for run, conclusive in program._runs(highs, options):
            found = program._judged(run, tolerance)
            iterations += found.iterations
            if found.status in ("optimal", *_LIMITS):
                return replace(found, iterations=iterations)
            if conclusive and (verdict is None or found.status in _NO_OPTIMUM or verdict not in _NO_OPTIMUM):
                verdict = found.status
        if verdict is None:
            entries = self._scaled()[0].matrix.tocoo()
            worst = np.abs(np.log(np.abs(entries.data))).argmax()
            raise InputError(
                f"The coefficient of {self.column_name(entries.col[worst])} in "
                f"{self.row_name(entries.row[worst])} is too far from the others for HiGHS, "
                "in any units. Check the data behind it."
            )
        if verdict in (_REFUSED, "not set"):
            raise InputError(
                f"HiGHS cannot run on this program with the options {options}. "
                "Solve with the option output_flag=True to see why."
            )
        return self.unsolved(verdict, iterations)

    def unsolved(self, status: str, iterations: int = 0) -> LinearSolution:
        x, prices = np.full(len(self.cost), np.nan), np.full(self.matrix.shape[0], np.nan)
        return LinearSolution(status, x, np.nan, prices, iterations, x.copy())

    def _run(self, highs: Any) -> LinearSolution:
        matrix, (rows, columns) = self.matrix, self.matrix.shape
        if columns == 0:
            return LinearSolution("optimal", np.zeros(0), 0.0, np.zeros(rows), 0, np.zeros(0))
        sense = highspy.ObjSense.kMaximize if self.maximize else highspy.ObjSense.kMinimize
        header = columns, rows, matrix.nnz, int(highspy.MatrixFormat.kRowwise), int(sense), 0.0
        entries = matrix.indptr, matrix.indices, matrix.data
        continuous = np.zeros(columns, np.int32)
        passed = highs.passModel(*header, self.cost, *self.bounds, *self.row_bounds, *entries, continuous)
        if passed == highspy.HighsStatus.kError:
            return self.unsolved(_REFUSED)
        if highs.run() == highspy.HighsStatus.kError and highs.getOptionValue("threads")[1]:
            highspy.Highs.resetGlobalScheduler(True)  # it keeps the number of threads of the first solve
            highs.run()
        status, info = highs.modelStatusToString(highs.getModelStatus()).lower(), highs.getInfo()
        iterations = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
        if status != "optimal":
            return self.unsolved(status, iterations)
        found = highs.getSolution()
        x, prices, reduced = (np.array(v) for v in (found.col_value, found.row_dual, found.col_dual))
        return LinearSolution(status, x, float(self.cost @ x), prices, iterations, reduced)

    def _runs(self, highs: Any, options: Mapping[str, Any]) -> Iterator[tuple[LinearSolution, bool]]:
        """Answers to ever more careful statements, and whether HiGHS saw all of the program in each."""
        first = self._run(highs)
        yield first, self._is_kept(highs) and (first.status != "unbounded" or self._is_ordinary())
        if first.status in _NO_OPTIMUM and self._is_ordinary():
            return
        if first.status != "infeasible":  # a huge bound that stands for none only brings rounding errors
            lifted = replace(self, bounds=_moderate(self.bounds), row_bounds=_moderate(self.row_bounds))
            yield lifted._run(_configured({**options, **_STRICT})), False
        scaled, of_rows, of_columns, of_cost = self._scaled()
        for accuracy in _STRICT, {}:
            highs = _configured({**options, **accuracy, **_WHOLE_RANGE})
            found = scaled._run(highs)
            unscaled = replace(
                found,
                x=found.x * of_columns,
                objective=found.objective / of_cost,
                row_prices=found.row_prices * of_rows / of_cost,
                column_prices=found.column_prices / of_columns / of_cost,
            )
            yield unscaled, scaled._is_kept(highs)
            if found.status == first.status == "infeasible":
                return

    def _scaled(self) -> tuple[LinearProgram, np.ndarray, np.ndarray, float]:
        """The program in other units, and the factors of its rows, its columns and its cost."""
        of_rows, of_columns, of_cost = self._scales()
        matrix = sparse.diags_array(of_rows).tocsr() @ self.matrix @ sparse.diags_array(of_columns).tocsr()
        scaled = replace(
            self,
            cost=self.cost * of_columns * of_cost,
            matrix=matrix,
            bounds=self.bounds.times(1 / of_columns),
            row_bounds=self.row_bounds.times(of_rows),
        )
        return scaled, of_rows, of_columns, of_cost

    def _scales(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Powers of 2, which round nothing, that bring entries, then bounds and costs, close to 1."""
        entries, (height, width) = self.matrix.tocoo(), self.matrix.shape
        logs, of_columns = np.log2(np.abs(entries.data)), np.zeros(width)
        for _ in range(20):
            of_rows = -_means(logs + of_columns[entries.col], entries.row, height)
            of_columns = -_means(logs + of_rows[entries.row], entries.col, width)
        of_rows, of_columns = 2 ** of_rows.round(), 2 ** of_columns.round()
        limits = self.bounds.times(1 / of_columns).magnitudes(), self.row_bounds.times(of_rows).magnitudes()
        of_limits = _centring(np.concatenate(limits))
        of_rows, of_columns = of_rows * of_limits, of_columns / of_limits
        return of_rows, of_columns, _centring(np.abs(self.cost * of_columns)[self.cost != 0])

    def _judged(self, found: LinearSolution, tolerance: float) -> LinearSolution:
        if found.status != "optimal" or not len(self.cost):
            return found
        sign, matrix = -1.0 if self.maximize else 1.0, self.matrix
        limits = np.append(self.bounds.magnitudes(), self.row_bounds.magnitudes())
        # No limit is too small to count, unless it drowns in the rounding of the answer.
        unit = min(max(limits.min(initial=1.0), _DROWNED * np.abs(found.x).max()), 1.0)
        point = FirstOrder(
            found.x, sign * self.cost, matrix @ found.x, matrix, self.bounds, self.row_bounds, tolerance
        )
        point.variable_unit, point.row_units = unit, unit * unit_of(largest_by_row(matrix))
        point.objective_unit = unit * float(np.abs(self.cost[self.cost != 0]).min(initial=1.0))
        prices = sign * found.row_prices
        point.price_noise = ROUNDING / 100 * float(np.abs(prices).max(initial=0.0))
        point.gradient_noise = point.magnitudes.T @ (ROUNDING * np.abs(prices) + point.price_noise)
        if violation := point.violation(prices):
            name = (self.row_name if violation.in_row else self.column_name)(violation.position)
            return self.unsolved(violation.describe(name), found.iterations)
        # Far out on a ray of equally good points, terms cancel and rounding hides what the tests above miss.
        values = np.abs(prices) @ np.abs(point.values) + np.abs(found.column_prices) @ np.abs(found.x)
        rounding = np.finfo(float).eps * np.abs(self.cost) @ np.abs(found.x)
        if rounding > tolerance * max(values, np.abs(self.cost).max()):
            return self.unsolved("inaccurate: rounding errors swamp the objective", found.iterations)
        return found

    def _is_ordinary(self) -> bool:
        numbers = self.matrix.data, self.cost, self.bounds.magnitudes(), self.row_bounds.magnitudes()
        sizes = np.abs(np.concatenate(numbers))
        return bool(sizes.max() < _ORDINARY[1] and np.abs(self.matrix.data).min(initial=1.0) > _ORDINARY[0])

    def _is_kept(self, highs: Any) -> bool:
        """Whether HiGHS takes every entry of the matrix as it is."""
        small, large = (highs.getOptionValue(f"{side}_matrix_value")[1] for side in ("small", "large"))
        sizes = np.abs(self.matrix.data)
        return bool(((sizes > small) & (sizes < large)).all())


def _moderate(bounds: Bounds) -> Bounds:
    lower, upper = bounds
    return Bounds(
        np.where(lower < -_ORDINARY[1], -np.inf, lower), np.where(upper > _ORDINARY[1], np.inf, upper)
    )


def _means(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """0 for an empty group."""
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)


def _centring(sizes: np.ndarray) -> float:
    """The power of 2 that centres these on 1, as far as the smallest stays well above the tolerances."""
    if not len(sizes):
        return 1.0
    least, greatest = np.log2([sizes.min(), sizes.max()])
    return float(2 ** -np.round(min((least + greatest) / 2, least + 10)))


def _configured(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        value = value.item() if isinstance(value, np.generic) else value
        found, kind = highs.getOptionType(str(name))
        if found == highspy.HighsStatus.kError:
            known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
            raise InputError(f"HiGHS has no option '{name}'. {suggestion(name, known)}")
        if kind == highspy.HighsOptionType.kInt and isinstance(value, float) and value.is_integer():
            value = int(value)
        usable = isinstance(value, int | float | str)
        if not usable or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS's option '{name}' cannot be {value!r}. See HiGHS's list of options.")
    return highs
