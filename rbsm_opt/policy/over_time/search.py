"""The best programme: by sequential quadratic programs within a trust region, or by trying all levels.

Slopes are differences of forecasts, each of which starts in the period of its decision. The same forecasts
show how the whole city moves, and most of the criteria's curvature follows from that at no further cost, as
in the method of Gauss and Newton: an outlay bends because the subsidy and the units both rise. So second
differences are taken of cities in which two such moves are added up.

So every criterion has a quadratic model, with a symmetric update of rank one for the curvature that it leaves
out. A step is corrected until the forecast itself meets the constraints. The search ends where a linear
program on the slopes finds no feasible direction that gains.

A slope costs a forecast and is known only to about 1e-4, and a forecast has no adjoint and no known kinks.
That is why a programme cannot take the steps and the proof of a policy for one period.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from rbsm_opt.appraisal.cases import cases_of
from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.forecasting import Forecast, Simulation
from rbsm_opt.land import City
from rbsm_opt.land.data import Array
from rbsm_opt.policy.over_time.schedule import Schedule
from rbsm_opt.policy.over_time.valuation import Valuation
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.linear import solve_linear

STEP = 1e-3  # of a decision's unit
STATIONARY = 2e-3  # the steepest gain that may be left, relative to the objective's reach
WORTHWHILE = 1e-4  # of the change in the objective so far: a step that promises more is always tried
NOISE = 1e-7  # of a criterion's size: by how much a forecast may miss a constraint
PENALTY = 1e3  # on the worst miss of a constraint, where all are relative to their reach
TIE_BREAK = 1e-5  # keeps a decision without any effect near 0
CORRECTIONS = 12
SLSQP: Any = {"method": "SLSQP", "options": {"maxiter": 1000, "ftol": 1e-13}}


def cities_of(forecast: Forecast) -> dict[int, City]:
    """As the appraisal has them."""
    return {case.period: case.city for case in cases_of(forecast)}


@dataclass(frozen=True, eq=False)
class Trial:
    schedule: Schedule
    valuation: Valuation
    decisions: Array  # in the user's units
    simulation: Simulation

    @cached_property
    def cities(self) -> dict[int, City]:
        return cities_of(Forecast(self.simulation.periods, 0.0))

    @cached_property
    def values(self) -> Array:
        return self.valuation.values(self.cities, self.decisions)

    @property
    def room(self) -> Array:
        """How far each decision may fall and rise, in its unit."""
        return (np.array([self.schedule.lower, self.schedule.upper]) - self.decisions) / self.schedule.unit

    def under(self, decisions: Array) -> "Trial":
        year = self.schedule.first_change(decisions, self.decisions)
        simulation = self.simulation.branch(self.schedule.scenario_with(decisions), year)
        return replace(self, decisions=decisions, simulation=simulation)

    def shifted(self, move: Array) -> Array:
        return (self.decisions + self.schedule.unit * move).clip(self.schedule.lower, self.schedule.upper)

    def probes(self, steps: Array) -> tuple[Array, dict[int, dict[int, City]]]:
        """The slopes [row, decision] over these steps, and the cities that each step changes."""
        slopes, cities, here = np.zeros((len(self.valuation.rows), len(steps))), {}, self.values
        for n in np.flatnonzero(steps).tolist():
            path = self.under(self.shifted(steps * (np.arange(len(steps)) == n)))
            slopes[:, n] = (path.values - here) / steps[n]
            first = self.schedule.first_change(path.decisions, self.decisions)
            cities[n] = {year: city for year, city in path.cities.items() if year >= first}
        return slopes, cities

    def curvature(self, steps: Array, probed: dict[int, dict[int, City]]) -> Array:
        """[row, decision, decision], if the city moved in proportion to the decisions."""
        bends = np.zeros((len(self.valuation.rows), len(steps), len(steps)))
        for year, city in self.cities.items():
            moves, part = {n: one[year] for n, one in probed.items() if year in one}, self.valuation.part
            here, alone = part(year, city), {n: part(year, _added(city, [one])) for n, one in moves.items()}
            for m, n in combinations_with_replacement(moves, 2):
                both = part(year, _added(city, [moves[m], moves[n]]))
                bends[:, n, m] += (both - alone[m] - alone[n] + here) / (steps[m] * steps[n])
                bends[:, m, n] = bends[:, n, m]
        return np.nan_to_num(bends)


@np.errstate(invalid="ignore")
def _added(origin: Any, moved: Sequence[Any]) -> Any:
    """A city, or a part of one, after all the moves that lead from it to these others."""
    if is_dataclass(origin) and not isinstance(origin, type):
        names = [field.name for field in fields(origin)]
        parts = {name: _added(getattr(origin, name), [getattr(x, name) for x in moved]) for name in names}
        return replace(origin, **parts)
    if not isinstance(origin, np.ndarray) or origin.dtype.kind != "f":
        return origin
    move = sum(one - origin for one in moved)
    return origin + np.where(np.isfinite(move), move, 0.0)


class Aim:
    """The objective, which is maximised, and the constraints, each over its `reach`."""

    def __init__(self, valuation: Valuation, reach: Array | float = 0.0) -> None:
        self.factors = 1 / (reach + 10 * NOISE * valuation.sizes)
        self.lower, self.upper = self.factors * [valuation.lower, valuation.upper]
        self.allowed = NOISE * self.factors * valuation.sizes  # the miss that is only rounding

    def scaled(self, values: Array) -> Array:
        return (values.T * self.factors).T

    def excess(self, values: Array) -> Array:
        return np.maximum(self.lower - values, values - self.upper)

    def misses(self, values: Array) -> Array:
        """By how much these unscaled values miss each constraint, beyond rounding."""
        return (self.excess(self.factors * values) - self.allowed).clip(min=0)

    def merit(self, path: Trial) -> float:
        return float(self.factors[0] * path.values[0] - PENALTY * self.misses(path.values).max())

    def steepest(self, path: Trial, rising: Array, falling: Array) -> tuple[float, Array]:
        """The most that moves of up to one unit gain at these slopes, and the shadow prices."""
        values, slopes = self.scaled(path.values), self.scaled(np.hstack([rising, -falling]))
        low, high = (self.lower - values).clip(max=0), (self.upper - values).clip(min=0)
        room = np.abs(path.room[::-1]).ravel().clip(max=1)
        best = solve_linear(slopes[0], slopes, low, high, 0.0, room, maximize=True)
        prices = best.row_prices * self.factors / self.factors[0]
        return best.objective, np.where(self.lower == self.upper, prices, np.abs(prices))


class Found(NamedTuple):
    path: Trial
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
            reach = np.abs(slopes).sum(axis=1) + np.abs(np.einsum("kii->ki", bends)).sum(axis=1)
            aim = Aim(path.valuation, reach)
            gain, miss = aim.steepest(path, slopes, slopes)[0], aim.misses(path.values).max()
            if log:
                print(f"{iteration}: gain {path.values[0] - first:.10g}, ascent {gain:.1e}, miss {miss:.1e}")
            better = None
            enough = aim.allowed[0] + WORTHWHILE * abs(aim.factors[0] * (path.values[0] - first))
            while radius > STEP / 10 and not better:
                least = -np.inf if miss or gain > STATIONARY / 2 else enough
                better, radius = _step(path, aim, slopes, hessians, radius, least)
            if not better:
                return Found(path, iteration, *_examined(path, aim, steps, differences, slopes))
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
    return minimize(loss, first, jac=True, bounds=[*box.T, (0, None)], constraints=rules, **SLSQP).x[:-1]


def _examined(path: Trial, aim: Aim, steps: Array, ahead: Array, slopes: Array) -> tuple[float, Array]:
    """The slopes must also foresee a step back in all decisions at once. At a kink, each has two slopes."""
    if aim.misses(path.values).any():  # which the caller explains
        return np.nan, np.nan * path.values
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
    return max(gain, 0.0), prices


def enumerated(path: Trial, combinations: Sequence[Array]) -> Found:
    """The best of these. Each forecast starts where its programme parts from the last one."""
    aim, best, rank = Aim(path.valuation), None, (-np.inf, -np.inf)
    for decisions in combinations:
        with suppress(InfeasibleError):
            path = path.under(decisions)
            if (own := (-aim.misses(path.values).max(), path.values[0])) > rank:
                best, rank = path, own
    if best is None:
        raise InfeasibleError("Under every combination of levels, some period cannot house everyone.")
    return Found(best, len(combinations))
