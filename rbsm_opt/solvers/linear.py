"""Linear programs given as arrays: the one route to HiGHS. No Pyomo is imported here.

    optimise  cost @ x    where  row_lower <= matrix @ x <= row_upper  and  lower <= x <= upper

HiGHS's tolerances are absolute. It drops tiny coefficients, and takes huge bounds for none. So its answer
counts only if it meets the conditions of optimality in the program's own units. Until one does, the program
is stated ever more carefully:

1. as it is;
2. in units that bring its numbers close to 1, and without the huge bounds that only bring rounding errors;
3. the same with strict tolerances, and at last with all its bounds.

A claim that there is no optimum cannot be checked. It is believed only where HiGHS saw the whole program.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.solvers import as_options
from rbsm_opt.solvers.optimality import ROUNDING, TOLERANCE, Bounds, FirstOrder, largest_by_row, unit_of

__all__ = ["LinearSolution", "solve_linear"]

_STRICT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_SMALLEST, _LARGEST = 1e-12, 1e15  # the coefficients that HiGHS can be told to keep
_WHOLE_RANGE = {"small_matrix_value": _SMALLEST, "infinite_bound": np.inf, "infinite_cost": np.inf}
_HUGE = 1e8  # with no number beyond this, and no coefficient below its inverse, HiGHS needs no help
_WIDE = 1e6  # in units close to 1, a bound beyond this probably stands for none
_NO_OPTIMUM = "infeasible", "unbounded"
_ERROR = highspy.HighsStatus.kError


@dataclass(frozen=True)
class LinearSolution:
    """The outcome of `solve_linear`.

    A price is the derivative of the objective with respect to the bound that holds. Unless the status is
    "optimal", the objective and all arrays are NaN. A program with integers has no prices, and at a limit
    it gives the best point that was found, if any.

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
    _basis: Any = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_basis": None}  # HiGHS's objects cannot be pickled, and it is only a hint


def solve_linear(
    cost: ArrayLike,
    matrix: Any,
    row_lower: ArrayLike,
    row_upper: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    maximize: bool = False,
    integer: ArrayLike = False,
    start: LinearSolution | None = None,
    options: Mapping[str, Any] | None = None,
) -> LinearSolution:
    """Optimise `cost @ x` where `row_lower <= matrix @ x <= row_upper` and `lower <= x <= upper`.

    Parameters
    ----------
    cost, row_lower, row_upper, lower, upper
        Vectors. A single number stands for a whole vector, and a bound may be infinite.
    matrix
        A dense or sparse matrix. It is not changed.
    maximize
        Whether to maximise instead of minimising.
    integer
        Which variables are whole numbers. With any, only feasibility is checked, as no prices prove the rest.
    start
        The solution of a similar program of the same shape, from whose basis the search goes on.
    options
        HiGHS's options, by its own names.

    Returns
    -------
    LinearSolution
        Its status is "optimal" only if the point and its prices pass the check of optimality.

    Examples
    --------
    >>> solve_linear([3, 5], [[1, 2]], 0, 4, 0, 3, maximize=True).objective
    11.5
    """
    try:
        given: Any = matrix if sparse.issparse(matrix) else np.asarray(matrix, float)
        matrix = sparse.csr_array(given).astype(float, casting="same_kind", copy=True)
        rows, columns = matrix.shape
        cost, whole = np.full(columns, cost, float), np.full(columns, integer, bool)
        bounds = Bounds(np.full(columns, lower, float), np.full(columns, upper, float))
        row_bounds = Bounds(np.full(rows, row_lower, float), np.full(rows, row_upper, float))
    except (TypeError, ValueError, OverflowError) as error:
        remedy = "Give a matrix of real numbers, and vectors as long as its rows or its columns."
        raise InputError(f"The linear program cannot be read: {error}. {remedy}") from error
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all()):
        raise InputError("The linear program has a coefficient that is not finite. Check the data behind it.")
    for kind, sides in ("column", bounds), ("row", row_bounds):
        for wrong in np.flatnonzero(~((sides.lower < np.inf) & (sides.upper > -np.inf))):
            raise InputError(f"A bound of {kind} {wrong} is NaN, or infinite on the wrong side. Correct it.")
    program = LinearProgram(cost, matrix, bounds, row_bounds, maximize, integer=whole, start=start)
    return program.solve(options)


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """The arguments of `solve_linear`, once they are known to be sound. The matrix stores no zeros."""

    cost: np.ndarray
    matrix: sparse.csr_array
    bounds: Bounds
    row_bounds: Bounds
    maximize: bool
    row_name: Callable[[int], str] = "row {}".format
    column_name: Callable[[int], str] = "column {}".format
    integer: np.ndarray | bool = False
    start: LinearSolution | None = None

    def solve(self, given: Mapping[str, Any] | None) -> LinearSolution:
        """The first answer that passes the check, or else the best reason why there is none."""
        method = "choose" if np.any(self.integer) else "simplex"  # which would ignore the integers
        options = {"output_flag": False, "solver": method, **as_options(given)}
        empty = np.diff(self.matrix.indptr) == 0
        if (empty & ~self.row_bounds.admit(np.zeros(len(empty)))).any():
            return self.unsolved("infeasible")
        program = replace(self, row_bounds=self.row_bounds.without(empty))
        iterations, verdict = 0, None
        for run, is_whole in program._runs(options):
            found = program._judged(run, options)
            iterations, verdict = iterations + found.iterations, found.status if is_whole else verdict
            if found.status == "optimal" or found.status.endswith("limit reached") or verdict in _NO_OPTIMUM:
                return replace(found, iterations=iterations)
        if verdict == "not set" and given:
            raise InputError(f"HiGHS cannot run with the options {given}. Set output_flag=True to see why.")
        if verdict is None:
            entries = self._scaled()[0].matrix.tocoo()
            worst = np.abs(np.log(np.abs(entries.data))).argmax()
            place = f"{self.column_name(entries.col[worst])} in {self.row_name(entries.row[worst])}"
            cause = f"The coefficient of {place} is too far from the others for HiGHS, in any units"
            raise InputError(f"{cause}. Check the data behind it.")
        return self.unsolved(verdict, iterations)

    def unsolved(self, status: str, iterations: int = 0) -> LinearSolution:
        x, prices = np.full(len(self.cost), np.nan), np.full(self.matrix.shape[0], np.nan)
        return LinearSolution(status, x, np.nan, prices, iterations, x.copy())

    def _runs(self, options: dict[str, Any]) -> Iterator[tuple[LinearSolution, bool]]:
        """Answers to ever more careful statements, and whether HiGHS saw the whole program in each."""
        others = np.r_[np.abs(self.cost), self.bounds.magnitudes(), self.row_bounds.magnitudes()]
        yield self._run(options), self._is_within(1 / _HUGE, _HUGE) and bool((others < _HUGE).all())
        scaled, of_rows, of_columns, of_cost = self._scaled()
        lifted = replace(scaled, bounds=_moderate(scaled.bounds), row_bounds=_moderate(scaled.row_bounds))
        for program, accuracy in (lifted, {}), (lifted, _STRICT), (scaled, _STRICT):
            found = program._run(options | accuracy | _WHOLE_RANGE)
            x, objective = found.x * of_columns, found.objective / of_cost
            prices, reduced = found.row_prices * of_rows / of_cost, found.column_prices / of_columns / of_cost
            unscaled = replace(found, x=x, objective=objective, row_prices=prices, column_prices=reduced)
            is_whole = program is scaled or found.status == "infeasible"
            yield unscaled, is_whole and scaled._is_within(_SMALLEST, _LARGEST)

    def _is_within(self, smallest: float, largest: float) -> bool:
        sizes = np.abs(self.matrix.data)
        return bool(((sizes > smallest) & (sizes < largest)).all())

    def _run(self, options: Mapping[str, Any]) -> LinearSolution:
        """HiGHS's own answer."""
        highs, matrix, (rows, columns) = _configured(options), self.matrix, self.matrix.shape
        if columns == 0:
            return LinearSolution("optimal", np.zeros(0), 0.0, np.zeros(rows), 0, np.zeros(0))
        sense = highspy.ObjSense.kMaximize if self.maximize else highspy.ObjSense.kMinimize
        header = columns, rows, matrix.nnz, int(highspy.MatrixFormat.kRowwise), int(sense), 0.0
        entries, kinds = (matrix.indptr, matrix.indices, matrix.data), np.full(columns, self.integer, "i4")
        if highs.passModel(*header, self.cost, *self.bounds, *self.row_bounds, *entries, kinds) == _ERROR:
            return self.unsolved("not set")  # as HiGHS calls a run that did not start
        if self.start and self.start._basis:
            highs.setBasis(self.start._basis)
        if highs.run() == _ERROR and highs.getOptionValue("threads")[1]:
            highspy.Highs.resetGlobalScheduler(True)  # it keeps the number of threads of the first solve
            highs.run()
        status, info = highs.modelStatusToString(highs.getModelStatus()).lower(), highs.getInfo()
        iterations = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
        found, unsolved = highs.getSolution(), self.unsolved(status, iterations)
        x = np.array(found.col_value)
        if kinds.any() and found.value_valid and status not in _NO_OPTIMUM:
            return replace(unsolved, x=x, objective=float(self.cost @ x))
        if status != "optimal":
            return unsolved
        prices, reduced = np.array(found.row_dual), np.array(found.col_dual)
        return LinearSolution(status, x, float(self.cost @ x), prices, iterations, reduced, highs.getBasis())

    def _scaled(self) -> tuple[LinearProgram, np.ndarray, np.ndarray, float]:
        """The program in other units, and the factors of its rows, its columns and its cost.

        They are powers of 2, which round nothing. They bring entries, then bounds and costs, close to 1.
        """
        entries, (height, width) = self.matrix.tocoo(), self.matrix.shape
        logs, of_columns = np.log2(np.abs(entries.data)), np.zeros(width)
        for _ in range(20):
            of_rows = -_means(logs + of_columns[entries.col], entries.row, height)
            of_columns = -_means(logs + of_rows[entries.row], entries.col, width)
        of_rows, of_columns = 2 ** of_rows.round(), 2 ** of_columns.round()
        limits = self.bounds.times(1 / of_columns).magnitudes(), self.row_bounds.times(of_rows).magnitudes()
        of_limits = _centring(np.concatenate(limits))
        of_rows, of_columns = of_rows * of_limits, np.where(self.integer, 1.0, of_columns / of_limits)
        of_cost = _centring(np.abs(self.cost * of_columns)[self.cost != 0])
        matrix = sparse.diags_array(of_rows).tocsr() @ self.matrix @ sparse.diags_array(of_columns).tocsr()
        cost = self.cost * of_columns * of_cost
        bounds, row_bounds = self.bounds.times(1 / of_columns), self.row_bounds.times(of_rows)
        scaled = replace(self, cost=cost, matrix=matrix, bounds=bounds, row_bounds=row_bounds)
        return scaled, of_rows, of_columns, of_cost

    def _judged(self, found: LinearSolution, options: Mapping[str, Any]) -> LinearSolution:
        """The same if it passes the check, and otherwise the status "inaccurate"."""
        if np.isnan(found.objective) or not len(self.cost):
            return found
        asked = max(float(options.get(name, 0.0)) for name in _STRICT)
        tolerance = float(np.clip(10 * asked, TOLERANCE, 1e-3))
        sign, matrix, x = -1.0 if self.maximize else 1.0, self.matrix, found.x
        limits = np.append(self.bounds.magnitudes(), self.row_bounds.magnitudes())
        # No limit is too small to count, unless it drowns in the rounding of the answer.
        unit = min(max(limits.min(initial=1.0), 1e-7 * np.abs(x).max()), 1.0)
        point = FirstOrder(x, sign * self.cost, matrix @ x, matrix, self.bounds, self.row_bounds, tolerance)
        point.variable_unit, point.row_units = unit, unit * unit_of(largest_by_row(matrix))
        least_cost = float(np.abs(self.cost[self.cost != 0]).min(initial=1.0))
        point.objective_unit = unit * least_cost
        prices = sign * found.row_prices
        point.price_noise = ROUNDING / 100 * float(np.abs(prices).max(initial=0.0))
        point.gradient_noise = point.magnitudes.T @ (ROUNDING * np.abs(prices) + point.price_noise)
        if violation := point.infeasibility() if np.any(self.integer) else point.violation(prices):
            name = (self.row_name if violation.in_row else self.column_name)(violation.position)
            return self.unsolved(violation.describe(name), found.iterations)
        # Far out on a ray of equally good points, terms cancel and rounding hides what the tests above miss.
        values = np.abs(prices) @ np.abs(point.values) + np.abs(found.column_prices) @ np.abs(x)
        rounding = np.finfo(float).eps * np.abs(self.cost) @ np.abs(x)
        if np.abs(x).max() > _WIDE and rounding > tolerance * max(values, least_cost):
            return self.unsolved("inaccurate: rounding errors swamp the objective", found.iterations)
        return found


def _moderate(bounds: Bounds) -> Bounds:
    lower, upper = bounds
    return Bounds(np.where(lower < -_WIDE, -np.inf, lower), np.where(upper > _WIDE, np.inf, upper))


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
        if found == _ERROR:
            known = [option for option in dir(highspy.HighsOptions) if not option.startswith("_")]
            raise InputError(f"HiGHS has no option '{name}'. {suggestion(name, known)}")
        if kind == highspy.HighsOptionType.kInt and isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, int | float | str) or highs.setOptionValue(name, value) == _ERROR:
            raise InputError(f"HiGHS's option '{name}' cannot be {value!r}. See HiGHS's list of options.")
    return highs
