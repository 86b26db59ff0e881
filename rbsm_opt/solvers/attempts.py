"""Run IPOPT, judge its answer, and restate the problem where IPOPT was misled.

IPOPT stops on a scaled error, and before 3.14.12 it takes any feasible point for optimal if there are as
many equalities as variables. Redundant equalities also let its multipliers grow without limit.
"""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from rbsm_opt.solvers.degeneracy import are_implied, redundant_equalities, smallest_prices
from rbsm_opt.solvers.evaluator import Evaluator, inside
from rbsm_opt.solvers.greybox import UNDEFINED_HERE
from rbsm_opt.solvers.optimality import ROUNDING, TOLERANCE, Bounds, FirstOrder, largest_by_row, unit_of
from rbsm_opt.solvers.options import WARM
from rbsm_opt.solvers.run import Exit, IpoptCall, IpoptLog, IpoptResult, run_ipopt

_CLAIMED = Exit.SOLVED, Exit.FEASIBLE
_STALLED = Exit.ACCEPTABLE, Exit.TINY_STEP, Exit.RESTORATION_FAILED, Exit.NO_STEP
_INFLATED, _UNBOUNDED = 1e4, 1e8  # multipliers this much larger than the gradient are doubted, and refused
_NO_BOUND = 1e19  # IPOPT ignores a bound of this size
_BADLY_SCALED = 1e8  # a failure may be due to an objective this large, or a row this many times below 1
_RESTATEMENTS = 4


class Attempts:
    """The runs of one solve. They share its limits on iterations and time."""

    def __init__(
        self,
        evaluator: Evaluator,
        start: np.ndarray,
        bounds: Bounds,
        row_bounds: Bounds,
        options: dict[str, Any],
        log: IpoptLog,
    ) -> None:
        self._evaluator, self._log = evaluator, log
        self._stated = IpoptCall(start, bounds, row_bounds, options)
        self._tolerance = float(np.clip(100 * options.get("tol", 0.0), TOLERANCE, 1e-3))
        self._began, self._iterations = perf_counter(), 0
        self._history: list[float] = []

    def solve(self, previous: IpoptResult | None) -> IpoptResult:
        """The status is SOLVED only at a point that passes. `previous` lends its multipliers."""
        call, result = self._stated, None
        if previous is not None:
            call = replace(call, options={**WARM, **call.options}, multipliers=previous.multipliers)
            if previous.left_out:
                result = self._settle(replace(call, left_out=previous.left_out))
        if result is None or result.status not in (Exit.SOLVED, Exit.ITERATIONS):
            result = self._settle(call)
        return replace(result, iterations=self._iterations, history=tuple(self._history))

    def _settle(self, call: IpoptCall) -> IpoptResult:
        result, restated = self._attempt(call)
        for _ in range(_RESTATEMENTS):
            if restated is None:
                break
            later, restated = self._attempt(restated, result.status in (Exit.SOLVED, Exit.DEGENERATE))
            result = _better(result, later)
        return result

    def _attempt(self, call: IpoptCall, on_suspicion: bool = False) -> tuple[IpoptResult, IpoptCall | None]:
        """One run, and the problem restated if that may give a better answer.

        `on_suspicion` says that an earlier point met the conditions, and only its multipliers were doubted.
        """
        result = self._run(call)
        claimed = result.status in _CLAIMED or (call.scaling is not None and result.status in _STALLED)
        if not claimed and _is_final(call, result):
            return result, None
        if (point := self._first_order(result.x)) is None:
            return replace(result, status=Exit.UNDEFINED, undefined_at=result.x) if claimed else result, None
        if not claimed:
            return result, self._after_failure(call, result, point)
        if on_suspicion and not are_implied(point, call.left_out):  # ill-conditioned, but not redundant
            return replace(result, status=Exit.INACCURATE), None
        result = self._judged(point, result, result.prices)
        inflated = point.inflation(result.prices) > (_INFLATED if call.freedom > 0 else _INFLATED / 100)
        if result.status == Exit.SOLVED and not inflated:
            return result, None
        if not point.infeasibility() and (shorter := _without_redundancy(call, point)):
            return result, shorter
        if inflated:
            result = _better(result, self._judged(point, result, smallest_prices(point, result.prices)))
        return result, None if result.status == Exit.SOLVED else self._rescaled(call, point)

    def _after_failure(self, call: IpoptCall, result: IpoptResult, point: FirstOrder) -> IpoptCall | None:
        if result.status == Exit.DIVERGING:
            return self._rescaled(call, point) if _largest_bound(call) >= _NO_BOUND else None
        spread = max(point.objective_size, np.max(1 / point.row_units, initial=0.0))
        if call.scaling is None and spread > _BADLY_SCALED:
            return self._rescaled(call, point)
        if call.freedom >= 0 and not self._evaluator.has_objective:
            return None
        return _without_redundancy(call, point) if call.freedom <= 0 or not point.infeasibility() else None

    def _run(self, call: IpoptCall) -> IpoptResult:
        options = dict(call.options)
        if "max_iter" in options:
            options["max_iter"] = max(options["max_iter"] - self._iterations, 0)
        for name in options.keys() & {"max_cpu_time", "max_wall_time"}:
            options[name] = max(options[name] - (perf_counter() - self._began), 1e-9)
        result = run_ipopt(self._evaluator, replace(call, options=options), self._log)
        self._iterations += result.iterations
        self._history += result.history[bool(self._history) :]
        return result

    def _judged(self, point: FirstOrder, result: IpoptResult, prices: np.ndarray) -> IpoptResult:
        if not self._evaluator.has_objective:
            prices = np.zeros_like(prices)
        if (violation := point.violation(prices)) and violation.condition == "stationarity":
            point.gradient_noise = ROUNDING * self._curvature(point.x, prices, np.abs(point.x))
            violation = point.violation(prices)
        reduced = point.reduced_gradient(prices)
        reduced[np.isinf(point.bounds.slack(point.x, reduced))] = 0.0
        status = Exit.INACCURATE if violation else Exit.SOLVED
        if not violation and point.inflation(prices) > _UNBOUNDED:
            status = Exit.DEGENERATE
        return replace(result, status=status, violation=violation, prices=prices, bound_prices=reduced)

    def _first_order(self, x: np.ndarray) -> FirstOrder | None:
        """None where the model is not defined."""
        evaluator, stated = self._evaluator, self._stated
        try:
            gradient, values, jacobian = evaluator.gradient(x), evaluator.constraints(x), evaluator.matrix(x)
        except UNDEFINED_HERE:
            return None
        if not all(np.isfinite(numbers).all() for numbers in (x, gradient, values, jacobian.data)):
            return None
        point = FirstOrder(x, gradient, values, jacobian, stated.bounds, stated.row_bounds, self._tolerance)
        start = inside(stated.x, *stated.bounds)
        slope = float((np.abs(gradient) * point.sizes).max())
        if slope < 1 and evaluator.has_objective:  # a small objective, or only a flat spot of it?
            curvature = self._curvature(x, np.zeros(len(values)), point.sizes)
            slopes = np.fmax(np.abs(evaluator.gradient(start)), curvature) * point.sizes
            slope = float(np.fmax.reduce(slopes, initial=slope))
        point.objective_unit = float(unit_of(slope))
        row_slopes = largest_by_row(jacobian)
        point.row_units = unit_of(row_slopes)
        if point.infeasibility():  # the same question of the rows
            try:
                row_slopes = np.fmax(row_slopes, largest_by_row(evaluator.matrix(start)))
            except UNDEFINED_HERE:
                return point
            return replace(point, row_units=unit_of(row_slopes))
        return point

    def _curvature(self, x: np.ndarray, prices: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The most that these moves of the variables can change the gradient of the Lagrangian."""
        try:
            entries = np.abs(self._evaluator.hessian(x, -prices, 1.0))
        except UNDEFINED_HERE:
            return np.zeros(len(x))
        entries[~np.isfinite(entries)] = 0.0
        lower = sparse.csr_array((entries, self._evaluator.hessianstructure()), shape=(len(x), len(x)))
        return np.maximum(lower @ moves, lower.T @ moves)

    def _rescaled(self, call: IpoptCall, point: FirstOrder) -> IpoptCall:
        """The problem in the units that it is judged in, with every bound in force."""
        x = np.clip(point.x, *point.bounds)
        beyond = np.abs(np.append(point.x, point.values)).max() >= _NO_BOUND / 10
        if beyond:
            point = self._first_order(x) or point
        slopes = largest_by_row(point.jacobian @ sparse.diags_array(point.sizes).tocsr())
        scaling = (
            1 / point.objective_unit / max(1.0, point.objective_size / 1e6),
            1 / point.sizes,
            1 / np.maximum(point.row_units, slopes / 100),
        )
        tolerance = min(call.options.get("tol", 1e-8), self._tolerance / 100) / (100 if call.scaling else 1)
        options = {
            **self._stated.options,
            "nlp_scaling_method": "user-scaling",
            "obj_scaling_factor": 1.0,
            "tol": tolerance,
            "mu_target": 0.0,
            "acceptable_iter": 10,  # rounding may keep IPOPT from its own tolerances; the point is judged
            "acceptable_tol": 100 * tolerance,
            "acceptable_constr_viol_tol": 1e300,
            "acceptable_dual_inf_tol": 1e300,
            "acceptable_compl_inf_tol": 1e300,
            "warm_start_init_point": "no",
        }
        if beyond:
            options |= {"nlp_lower_bound_inf": -1e300, "nlp_upper_bound_inf": 1e300}
            options["diverging_iterates_tol"] = min(100 * max(_largest_bound(call), _NO_BOUND), 1e300)
        # A row that was left out and does not hold was not redundant.
        broken = point.infeasibility()
        left_out = () if broken and broken.in_row and broken.position in call.left_out else call.left_out
        return IpoptCall(x, call.bounds, call.row_bounds, options, (), left_out, scaling)


def _is_final(call: IpoptCall, failure: IpoptResult) -> bool:
    """Whether the user asked to stop here, or the way in which the problem is stated cannot be the cause."""
    if failure.status == Exit.ITERATIONS:
        return "max_iter" in call.options
    if failure.status == Exit.ACCEPTABLE:
        return bool(call.options["acceptable_iter"])
    return failure.status not in (*_STALLED, Exit.INFEASIBLE, Exit.DIVERGING)


def _without_redundancy(call: IpoptCall, point: FirstOrder) -> IpoptCall | None:
    redundant = () if call.left_out else tuple(redundant_equalities(point).tolist())
    return replace(call, left_out=redundant) if redundant else None


def _largest_bound(call: IpoptCall) -> float:
    return float(np.append(call.bounds.magnitudes(), call.row_bounds.magnitudes()).max(initial=0.0))


def _better(first: IpoptResult, second: IpoptResult) -> IpoptResult:
    """The earlier result, unless the later is solved or tells why there was no solution."""
    if second.status == Exit.SOLVED:
        return second
    reasons = Exit.INFEASIBLE, Exit.DIVERGING, Exit.ITERATIONS, Exit.CPU_TIME, Exit.WALL_TIME
    if first.status == Exit.INACCURATE and second.status in reasons:
        return second
    if first.status in _STALLED and second.status == Exit.INFEASIBLE:
        return second
    return first
