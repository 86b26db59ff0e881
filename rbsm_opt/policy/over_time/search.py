"""The best programme: by sequential quadratic programs within a trust region, or by trying all levels.

Every criterion has a quadratic model, whose curvature is that of `paths` with a symmetric update of rank one
for what it leaves out. A step is corrected until the forecast itself meets the constraints. The search ends
where a linear program on the slopes finds no feasible direction that gains.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land.data import Array
from rbsm_opt.policy.over_time.paths import STEP, Trial
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.linear import solve_linear

STATIONARY = 2e-3  # the steepest gain that may be left, relative to the objective's reach
WORTHWHILE = 1e-4  # of the change in the objective so far: a step that promises more is always tried
NOISE = 1e-7  # of a criterion's size: by how much a forecast may miss a constraint
PENALTY = 1e3  # on the worst miss of a constraint, where all are relative to their reach
TIE_BREAK = 1e-5  # keeps a decision without any effect near 0
CORRECTIONS = 12


@dataclass(frozen=True, eq=False)
class Aim:
    """The objective and the constraints, each over its reach, and signed so that the first is maximised."""

    factors: Array
    lower: Array
    upper: Array
    allowed: Array  # the miss that is only rounding

    @classmethod
    def of(cls, path: Trial, reach: Array | float = 0.0) -> "Aim":
        valuation = path.valuation
        rows, factors = valuation.rows.query("role != 'outcome'"), 1 / (reach + 10 * NOISE * valuation.sizes)
        factors = factors[: len(rows)] * np.append(
            1 if valuation.objective.sense == "maximize" else -1, np.ones(len(rows) - 1)
        )
        lower, upper = np.abs(factors) * rows[["lower", "upper"]].to_numpy(float).T
        return cls(factors, lower, upper, NOISE * np.abs(factors) * valuation.sizes[: len(rows)])

    def scaled(self, values: Array) -> Array:
        return (values[: len(self.factors)].T * self.factors).T

    def excess(self, values: Array) -> Array:
        return np.maximum(self.lower - values, values - self.upper)

    def misses(self, values: Array) -> Array:
        """By how much the scaled values miss each constraint, beyond rounding."""
        return (self.excess(values) - self.allowed).clip(min=0)

    def merit(self, path: Trial) -> float:
        values = self.scaled(path.values)
        return float(values[0] - PENALTY * self.misses(values).max())

    def steepest(self, path: Trial, rising: Array, falling: Array) -> tuple[float, Array]:
        """The most that moves of up to one unit gain at these slopes, and the shadow prices."""
        values, slopes = self.scaled(path.values), np.hstack([self.scaled(rising), -self.scaled(falling)])
        low, high = (self.lower - values).clip(max=0), (self.upper - values).clip(min=0)
        room = np.abs(path.room[::-1]).ravel().clip(max=1)
        best = solve_linear(slopes[0], slopes, low, high, 0.0, room, maximize=True)
        prices = best.row_prices * self.factors / abs(self.factors[0])
        return best.objective, np.where(self.lower == self.upper, prices, np.abs(prices))


@dataclass(frozen=True, eq=False)
class Found:
    path: Trial
    method: str
    iterations: int  # or the combinations of levels that were tried
    stationarity: float = np.nan
    prices: Array | float = np.nan  # of the objective and the constraints


def climbed(path: Trial, max_iterations: int, log: bool) -> Found:
    radius, missing, last, first = 2.0, np.zeros(1), None, path.values[0]
    with progress_bar("Programme") as bar:
        for iteration in range(max_iterations + 1):
            room = path.room
            steps = np.where(room[1] >= STEP, STEP, -STEP * (room[0] <= -STEP))
            differences, probed = path.probes(steps)
            bends = path.curvature(steps, probed)
            slopes = differences - steps / 2 * np.einsum("kii->ki", bends)
            if last:
                move = (path.decisions - last[0]) / path.schedule.unit
                missing = _updated(missing, move, slopes - last[1] - ((bends + last[2]) / 2 + missing) @ move)
            last, hessians = (path.decisions, slopes, bends), bends + missing
            aim = Aim.of(path, np.abs(slopes).sum(axis=1) + np.abs(np.einsum("kii->ki", bends)).sum(axis=1))
            gain, miss = aim.steepest(path, slopes, slopes)[0], aim.misses(aim.scaled(path.values)).max()
            if log:
                print(
                    f"{iteration}: objective {path.values[0]:.10g}, steepest gain {gain:.1e}, miss {miss:.1e}"
                )
            better = None
            enough = aim.allowed[0] + WORTHWHILE * abs(aim.factors[0] * (path.values[0] - first))
            while radius > STEP / 10 and not better:
                least = -np.inf if miss or gain > STATIONARY / 2 else enough
                better, radius = _step(path, aim, slopes, hessians, radius, least)
            if not better:
                return _examined(path, aim, steps, differences, slopes, iteration)
            path = better
            bar.update()
    raise ConvergenceError(f"No programme found in {max_iterations} iterations. Raise max_iterations.")


def _updated(hessians: Array, move: Array, errors: Array) -> Array:
    """So that each foresees the last change in its slopes, unless that takes a huge change."""
    along = errors @ move
    is_safe = np.abs(along) > 0.05 * np.linalg.norm(errors, axis=1) * np.linalg.norm(move)
    return hessians + np.einsum("ki,kj->kij", errors, errors / np.where(is_safe, along, np.inf)[:, None])


def _step(
    path: Trial, aim: Aim, slopes: Array, hessians: Array, radius: float, least: float
) -> tuple[Trial | None, float]:
    """A better path, if the models promise at `least` this gain and lead to one, and the next radius."""
    slopes, hessians, constants = aim.scaled(slopes), aim.scaled(hessians), aim.scaled(path.values)
    box, trial = path.room.clip(-radius, radius), path
    for _ in range(CORRECTIONS):
        move = _best_move(aim, constants, slopes, hessians, box, path.decisions / path.schedule.unit)
        expected, length = constants + (slopes + hessians @ move / 2) @ move, np.abs(move).max()
        if trial is path and expected[0] - constants[0] < least:
            return None, 0.0
        try:
            trial = trial.under(path.shifted(move))
        except (InfeasibleError, ConvergenceError):
            return None, length / 4
        values = aim.scaled(trial.values)
        tight = (aim.excess(values) > 0) | (aim.excess(expected) > -aim.allowed)
        if not (np.abs(values - expected) > aim.allowed / 2)[tight].any():
            break
        constants = constants + values - expected
    if aim.merit(trial) > aim.merit(path) + aim.allowed[0] / 100:
        return trial, max(radius, 2 * length)
    return None, length / 4


def _best_move(aim: Aim, constants: Array, slopes: Array, hessians: Array, box: Array, start: Array) -> Array:
    """By the models. The last variable is the worst miss, so that there is always a solution."""
    sides, bounds = np.repeat([1.0, -1.0], len(constants)), np.append(aim.lower, aim.upper)
    rows, sides = np.tile(np.arange(len(constants)), 2)[finite := np.isfinite(bounds)], sides[finite]
    margins, n = sides * (constants[rows] - bounds[finite]), len(start)

    def loss(x: Array) -> tuple[float, Array]:
        move, bend, place = x[:-1], hessians[0] @ x[:-1], TIE_BREAK * (start + x[:-1])
        value = place @ (start + move) / 2 - n * (slopes[0] + bend / 2) @ move + n * x[-1]
        return value, np.append(place - n * (slopes[0] + bend), n)

    def slack(x: Array) -> Array:
        return margins + sides * ((slopes + hessians @ x[:-1] / 2) @ x[:-1])[rows] + x[-1] / PENALTY

    def slack_slopes(x: Array) -> Array:
        return np.c_[sides[:, None] * (slopes + hessians @ x[:-1])[rows], np.full(len(rows), 1 / PENALTY)]

    first = np.append(np.zeros(n), -PENALTY * margins.min(initial=0.0))
    rules: Any = {"type": "ineq", "fun": slack, "jac": slack_slopes}
    options: Any = {"maxiter": 1000, "ftol": 1e-13}
    return minimize(
        loss, first, jac=True, method="SLSQP", bounds=[*box.T, (0, None)], constraints=rules, options=options
    ).x[:-1]


def _examined(path: Trial, aim: Aim, steps: Array, ahead: Array, slopes: Array, iterations: int) -> Found:
    """The slopes must also foresee a step back in all decisions at once. At a kink, each has two slopes."""
    require_met(path, path.values)
    back = -STEP * ((steps > 0) & (path.room[0] <= -STEP))
    errors = aim.scaled(path.under(path.shifted(back)).values - path.values - slopes @ back) / STEP
    gain, prices = aim.steepest(path, slopes, slopes)
    if not max(gain, *np.abs(errors)) <= STATIONARY:
        gain, prices = aim.steepest(path, ahead, np.where(back, path.probes(back)[0], ahead))
    if not gain <= STATIONARY:
        raise ConvergenceError(
            f"No programme found: the search stalls where a direction still gains {gain:.0e}, as it may "
            "where limits begin to bind. Narrow the bounds, use fewer decisions, or give levels."
        )
    return Found(path, "SQP", iterations, max(gain, 0.0), prices)


def require_met(path: Trial, values: Array) -> None:
    aim = Aim.of(path)
    if (misses := aim.misses(aim.scaled(values))).any():
        row = path.valuation.rows.iloc[worst := misses.argmax()]
        words, bound = path.valuation.words[row["name"]], np.clip(values[worst], row["lower"], row["upper"])
        place = "".join(f" in {words.place(label)}" for label in row[["where", "period"]] if label)
        raise InfeasibleError(
            f"No programme found that meets '{row['name']}'{place}: the nearest gives "
            f"{words.beside(values[worst], bound)}. Loosen the constraint, or widen the instruments' bounds."
        )


def enumerated(path: Trial, combinations: Sequence[Array]) -> Found:
    """The best of these. Each forecast starts where its programme parts from the last one."""
    aim, best, rank = Aim.of(path), path, (-np.inf, -np.inf)
    for decisions in combinations:
        with suppress(InfeasibleError):
            path = path.under(decisions)
            values = aim.scaled(path.values)
            if (own := (-aim.misses(values).max(), values[0])) > rank:
                best, rank = path, own
    if rank[0] == -np.inf:
        raise InfeasibleError("Under every combination of levels, some period cannot house everyone.")
    return Found(best, "enumeration", len(combinations))
