"""The runs of IPOPT in one solve: each answer is judged, and the problem restated until one passes.

IPOPT's word is not enough. It stops on a scaled error, and ignores a bound of 1e19. Before 3.14.12 it takes
any feasible point for optimal if there are as many equalities as variables. Redundant equalities also let
its multipliers grow without limit. So each answer is judged by `optimality.FirstOrder`. If it fails, the
problem is restated and run again, up to four times:

- multipliers that are huge and cancel give way to the smallest that fit;
- IPOPT damps the steps of its multipliers, which lets it move along equalities that repeat one another;
- the problem is put in the units in which it is judged, with tighter tolerances and every bound in force.
"""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any, TextIO

import numpy as np
from scipy import sparse

from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.optimality import (
    ROUNDING,
    TOLERANCE,
    Bounds,
    FirstOrder,
    largest_by_row,
    smallest_prices,
    unit_of,
)
from rbsm_opt.solvers.program import Solution
from rbsm_opt.solvers.run import Exit, IpoptCall, IpoptResult, Until, run_ipopt, with_defaults

_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {f"warm_start_{push}": 1e-8 for push in _PUSHES}
_STALLED = Exit.ACCEPTABLE, Exit.TINY_STEP, Exit.RESTORATION_FAILED, Exit.NO_STEP
_INFLATED, _UNBOUNDED = 1e4, 1e8  # multipliers this much larger than the gradient are doubted, and refused
_NO_BOUND = 1e19  # IPOPT ignores a bound of this size
_BADLY_SCALED = 1e8  # a failure may be due to an objective this large, or a row this many times below 1
_RESTATEMENTS = 4
_SECOND_OPINION = 200  # iterations, where a point meets the conditions and only its multipliers are doubted


class Attempts:
    """The runs of one solve, which share its limits on iterations and time. The model is left as it is.

    The log goes to the streams in `log`, at `level` unless the options give one.
    """

    def __init__(self, evaluator: Evaluator, options: Any, log: list[TextIO], level: int) -> None:
        self._options = with_defaults(options)
        if level := self._options.pop("print_level", level):
            self._options.setdefault("file_print_level", level)
        self._evaluator, self._log, self._began = evaluator, log if level else [], perf_counter()
        self._tolerance = float(np.clip(100 * self._options.get("tol", 0.0), TOLERANCE, 1e-3))
        self._history: list[float] = []

    @np.errstate(all="ignore")
    def solve(self, previous: IpoptResult | None = None, until: Until | None = None) -> IpoptResult:
        """The exit is SOLVED only at a point that passes the check, or the caller's own test `until`.

        A `previous` result lends its multipliers.
        """
        evaluator, program, live = self._evaluator, self._evaluator.program, self._evaluator.is_live
        evaluator.refresh()
        x, bounds, row_bounds = program.start(), program.bounds(), program.row_bounds()
        self._start, self._until = bounds.inside(x), until

        unsolved = IpoptResult(Exit.INFEASIBLE, x, np.zeros(live.sum()), np.zeros(len(x)))
        broken = ~live  # IPOPT never sees these rows, so they are tested here
        if broken[1:].any():
            broken &= ~row_bounds.admit(evaluator.rows(self._start))
        if contradiction := program.contradiction(bounds, row_bounds, broken):
            return replace(unsolved, detail=contradiction)
        if not len(x):
            is_defined = np.isfinite(evaluator.objective(x))
            return replace(unsolved, exit=Exit.SOLVED) if is_defined else self._undefined(unsolved)

        call = IpoptCall(x, bounds, Bounds(row_bounds.lower[live], row_bounds.upper[live]), self._options)
        if previous is not None:
            options = _WARM | call.options
            call = replace(call, options=options, multipliers=previous.multipliers, damped=previous.damped)
        result, restated = self._attempt(call)
        for _ in range(_RESTATEMENTS):
            if restated is None:
                break
            later, restated = self._attempt(restated)
            result = _better(result, later)
        return result

    @np.errstate(all="ignore")
    def solution(self, result: IpoptResult) -> Solution:
        evaluator, sign = self._evaluator, self._evaluator.sign
        row_prices = np.zeros(evaluator.program.height)
        row_prices[evaluator.is_live] = sign * result.prices + 0.0  # never -0.0
        return Solution(
            converged=result.exit is Exit.SOLVED,
            status=result.detail or result.exit.words,
            infeasible=result.exit is Exit.INFEASIBLE,
            iterations=len(self._history[1:]),
            objective=sign * evaluator.objective(result.x),
            seconds=perf_counter() - self._began,
            history=tuple(self._history),
            _program=evaluator.program,
            _row_prices=row_prices,
            _column_prices=sign * result.bound_prices,
        )

    def _attempt(self, call: IpoptCall) -> tuple[IpoptResult, IpoptCall | None]:
        """One run, and the problem restated if that may give a better answer."""
        result = self._run(call)
        if result.exit is Exit.SUFFICIENT:
            return replace(result, exit=Exit.SOLVED), None
        # A rescaled run may ask for more digits than there are, so its point is judged even if it stalls.
        claimed = result.exit is Exit.SOLVED or (call.scaling is not None and result.exit in _STALLED)
        if not claimed and _is_final(call, result.exit):
            return result, None
        if (point := self._first_order(call, result.x)) is None:
            return self._undefined(result) if claimed else result, None
        if not claimed:
            return result, self._after_failure(call, result.exit, point)
        result = self._judged(point, result, result.prices)
        inflated = point.inflation(result.prices) > (_INFLATED if call.freedom > 0 else _INFLATED / 100)
        if inflated or call.damped:
            moderate = self._judged(point, result, smallest_prices(point, result.prices))
            if moderate.exit is Exit.SOLVED:
                return moderate, None
        may_repeat = inflated or (call.freedom <= 0 and result.exit is not Exit.SOLVED)
        if may_repeat and not call.damped and not point.infeasibility():
            limit = {"max_iter": len(self._history) + _SECOND_OPINION} if result.exit is Exit.SOLVED else {}
            return result, replace(call, options=limit | call.options, damped=True)
        return result, None if result.exit is Exit.SOLVED else self._rescaled(call, point)

    def _after_failure(self, call: IpoptCall, ending: Exit, point: FirstOrder) -> IpoptCall | None:
        if ending is Exit.DIVERGING:
            return self._rescaled(call, point) if _largest_bound(call) >= _NO_BOUND else None
        spread = max(point.objective_size, np.max(1 / point.row_units, initial=0.0))
        if call.scaling is None and spread > _BADLY_SCALED:
            return self._rescaled(call, point)
        if call.damped or (call.freedom >= 0 and not self._evaluator.has_objective):
            return None
        return replace(call, damped=True) if call.freedom <= 0 or not point.infeasibility() else None

    def _undefined(self, result: IpoptResult) -> IpoptResult:
        return replace(result, exit=Exit.UNDEFINED, detail=self._evaluator.undefined(result.x))

    def _run(self, call: IpoptCall) -> IpoptResult:
        options = dict(call.options)
        if "max_iter" in options:
            options["max_iter"] = max(options["max_iter"] - len(self._history[1:]), 0)
        for name in options.keys() & {"max_cpu_time", "max_wall_time"}:
            options[name] = max(options[name] - (perf_counter() - self._began), 1e-9)
        result = run_ipopt(self._evaluator, replace(call, options=options), self._log, self._until)
        self._history += result.history[1:] if self._history else result.history
        return result

    def _judged(self, point: FirstOrder, result: IpoptResult, prices: np.ndarray) -> IpoptResult:
        program = self._evaluator.program
        if not self._evaluator.has_objective:
            prices = np.zeros_like(prices)
        violation = point.violation(prices)
        if violation and violation.condition == "stationarity":  # rounding x alone may be the cause
            noise = ROUNDING * self._curvature(point.x, prices, np.abs(point.x))
            violation = replace(point, gradient_noise=noise).violation(prices)
        reduced = point.reduced_gradient(prices)
        reduced[np.isinf(point.bounds.slack(point.x, reduced))] = 0.0  # no bound, so no price
        result = replace(result, prices=prices, bound_prices=reduced, detail="")
        if not violation:
            is_degenerate = point.inflation(prices) > _UNBOUNDED
            return replace(result, exit=Exit.DEGENERATE if is_degenerate else Exit.SOLVED)
        rows, place = np.flatnonzero(self._evaluator.is_live), violation.position
        name = program.row_name(rows[place]) if violation.in_row else program.variables[place].name
        return replace(result, exit=Exit.INACCURATE, detail=violation.describe(f"'{name}'"))

    def _first_order(self, call: IpoptCall, x: np.ndarray) -> FirstOrder | None:
        """The point, with the units in which it is judged. None where the model is not defined."""
        evaluator, live = self._evaluator, self._evaluator.is_live
        gradient, values = evaluator.gradient(x), evaluator.constraints(x)
        jacobian = evaluator.slopes(x)[live]
        if not all(np.isfinite(numbers).all() for numbers in (x, gradient, values, jacobian.data)):
            return None
        point = FirstOrder(x, gradient, values, jacobian, call.bounds, call.row_bounds, self._tolerance)
        # Is the objective small, or is this only a flat spot of it? Its curvature and the start tell.
        slope = float((np.abs(gradient) * point.sizes).max())
        if slope < 1 and evaluator.has_objective:
            curvature = self._curvature(x, np.zeros(len(values)), point.sizes)
            slopes = np.fmax(np.abs(evaluator.gradient(self._start)), curvature) * point.sizes
            slope = float(np.fmax.reduce(slopes, initial=slope))
        point.objective_unit = float(unit_of(slope))
        row_slopes = largest_by_row(jacobian)
        point.row_units = unit_of(row_slopes)
        if point.infeasibility():  # the same question of the rows
            at_start = largest_by_row(evaluator.slopes(self._start))[live]
            return replace(point, row_units=unit_of(np.fmax(row_slopes, at_start)))
        return point

    def _curvature(self, x: np.ndarray, prices: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The most that these moves of the variables can change the gradient of the Lagrangian."""
        entries = np.nan_to_num(np.abs(self._evaluator.hessian(x, -prices, 1.0)), posinf=0.0)
        lower = sparse.csr_array((entries, self._evaluator.hessianstructure()), shape=(len(x), len(x)))
        return np.maximum(lower @ moves, lower.T @ moves)

    def _rescaled(self, call: IpoptCall, point: FirstOrder) -> IpoptCall:
        """The problem in the units that it is judged in, with every bound in force."""
        tolerance = min(call.options.get("tol", 1e-8), self._tolerance / 100) / (100 if call.scaling else 1)
        options = {
            **self._options,
            "nlp_scaling_method": "user-scaling",
            "obj_scaling_factor": 1.0,
            "tol": tolerance,
            "mu_target": 0.0,
            "acceptable_iter": 10,  # rounding may keep IPOPT from its own tolerances; the point is judged
            "acceptable_tol": 100 * tolerance,
            **{f"acceptable_{error}_tol": 1e300 for error in ("constr_viol", "dual_inf", "compl_inf")},
            "warm_start_init_point": "no",
        }
        x = np.clip(point.x, *point.bounds)
        if np.abs(np.append(point.x, point.values)).max() >= _NO_BOUND / 10:
            point = self._first_order(call, x) or point
            options |= {"nlp_lower_bound_inf": -1e300, "nlp_upper_bound_inf": 1e300}
            options["diverging_iterates_tol"] = min(100 * max(_largest_bound(call), _NO_BOUND), 1e300)
        slopes = largest_by_row(point.jacobian @ sparse.diags_array(point.sizes).tocsr())
        of_objective = 1 / point.objective_unit / max(1.0, point.objective_size / 1e6)
        scaling = of_objective, 1 / point.sizes, 1 / np.maximum(point.row_units, slopes / 100)
        return replace(call, x=x, options=options, multipliers=(), scaling=scaling)


def _is_final(call: IpoptCall, failure: Exit) -> bool:
    """Whether the user asked to stop here, or the way in which the problem is stated cannot be the cause."""
    if failure is Exit.ITERATIONS:
        return "max_iter" in call.options
    if failure is Exit.ACCEPTABLE:
        return bool(call.options["acceptable_iter"])
    return failure not in (*_STALLED, Exit.INFEASIBLE, Exit.DIVERGING)


def _largest_bound(call: IpoptCall) -> float:
    return float(np.append(call.bounds.magnitudes(), call.row_bounds.magnitudes()).max(initial=0.0))


def _better(first: IpoptResult, second: IpoptResult) -> IpoptResult:
    """The earlier result, unless the later is solved or tells why there was no solution."""
    reasons = Exit.INFEASIBLE, Exit.DIVERGING, Exit.ITERATIONS, Exit.TIME
    explains = first.exit is Exit.INACCURATE and second.exit in reasons
    explains |= first.exit in _STALLED and second.exit is Exit.INFEASIBLE
    return second if explains or second.exit is Exit.SOLVED else first
