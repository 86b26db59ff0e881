"""The best continuous decisions for a given combination of the others, over all scenarios at once.

Every aim is at least z, and every slack at least -t. SLSQP brings t to 0, then maximises z. Its word is not
taken: a linear program on the slopes must find no direction that gains. Optima often lie on a kink, where a
regulation only just binds, so a direction that promises a gain is tried, and if it fails, the slopes at its
end join the program.

Slopes cannot tell a maximum from a saddle, where SLSQP would stay. So it runs again from a random point
nearby, from which it slides off a saddle along the direction that curves upwards.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.data import Array
from rbsm_opt.policy.choice.trials import MET, Trial, Trials
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.examination import GAIN, STRIDE
from rbsm_opt.policy.proof import TIPPING
from rbsm_opt.solvers.linear import solve_linear

FLAT = 1e-4  # the gain from moving continuous decisions, relative to the steepest slope, that counts as none
PENALTY = 1e4
RADIUS = 1e-5  # of a scaled decision: how far the slopes around an optimum are gathered
BRINK = 0.02  # of a scaled decision: a move too small to shift many agents, unless the city tips
ROUNDS = 40
LOST = 1e3  # how badly a policy without an equilibrium misses everything


@dataclass(frozen=True, eq=False)
class Examined:
    trial: Trial
    stationarity: float  # the steepest gain in a feasible direction, relative to the objective's slopes
    prices: Array  # of each slack: the gain in the aim from one more
    neighbours: int


def row_sizes(effects: Array, n_aims: int) -> Array:
    """The largest effect in each row, with one size for all aims."""
    sizes = np.abs(effects).max(axis=1, initial=0.0)
    sizes[:n_aims] = sizes[:n_aims].max()
    return np.where(sizes > 1e-12, sizes, 1.0)


def elastic(height: int, n_aims: int) -> Array:
    """[row, z or t]: how the two extra variables enter the aims and the slacks."""
    return np.where(np.arange(height)[:, None] < n_aims, [-1.0, 0.0], [0.0, 1.0])


def settled(trials: Trials, start: Trial, iterations: int, nudges: int = 1) -> Trial:
    """The best policy that SLSQP comes upon, and to which it returns after so many nudges in a row."""
    if not len(trials.free):
        return start
    best, random, returns = _climbed(trials, start, iterations), np.random.default_rng(0), 0
    move = np.zeros(len(best.values))
    for _ in range(ROUNDS):
        move = -move if returns % 2 else STRIDE * trials.scale * random.uniform(-1, 1, len(move))
        ahead = best.values + move
        values = np.where((trials.lower <= ahead) & (ahead <= trials.upper), ahead, best.values - move)
        other, returns = trials.at(best.combination, values, best), returns + 1
        other = other and _climbed(trials, other, iterations)
        if other and other.rank > (-best.miss / 2, best.rank[1] + GAIN):
            best, returns = other, 0
        if returns == nudges:
            break
    return best


def _climbed(trials: Trials, start: Trial, iterations: int) -> Trial:
    free, scale = trials.free, trials.scale[trials.free]
    sizes = row_sizes(trials.slopes(start)[:, free], trials.n_aims).clip(min=1e-6)
    extra, best, last, idle = elastic(len(sizes), trials.n_aims), start, start, 0
    origin = np.where(extra[:, 0], start.aims.min(), 0.0)

    def at(x: Array) -> Trial | None:
        nonlocal best, last, idle
        values = last.values.copy()
        values[free] = x[:-2] * scale
        if np.allclose(values, last.values, rtol=1e-15, atol=0):
            return last
        idle = (idle + 1) * (np.abs((values - last.values) / trials.scale).max() < 1e-7)
        if idle > 2:  # SLSQP would go on, among the equilibria's rounding errors
            raise StopIteration
        if found := trials.at(start.combination, values, last):
            if np.abs((values - best.values) / trials.scale).max() < BRINK and _tips(best, found):
                raise ConvergenceError(f"No optimum found: the city tips next to the best policy. {TIPPING}")
            best, last = max(best, found, key=lambda trial: trial.rank), found
        return found

    def rows(x: Array) -> Array:
        found = at(x)
        return (found.vector - origin) / sizes + extra @ x[-2:] if found else np.full(len(sizes), -LOST)

    def slopes(x: Array) -> Array:
        return np.hstack([trials.slopes(at(x) or last)[:, free] / sizes[:, None], extra])

    def run(objective: bool) -> None:
        """Maximise z with t at 0, or else minimise t. Weighing one against the other upsets SLSQP."""
        nonlocal idle
        cost, idle = np.r_[np.zeros(len(free)), [-1.0, 0.0] if objective else [0.0, 1.0]], 0
        ends = [(None, None), (0, 0 if objective else None)]
        missed = 0.0 if objective else (-last.slacks / sizes[trials.n_aims :]).max(initial=0.0)
        problem: dict[str, Any] = {
            "fun": lambda x: cost @ x,
            "jac": lambda _: cost,
            "x0": np.r_[last.values[free] / scale, (last.aims.min() - origin[0]) / sizes[0], missed],
            "bounds": [*np.c_[trials.lower, trials.upper][free] / scale[:, None], *ends],
            "constraints": {"type": "ineq", "fun": rows, "jac": slopes},
            "options": {"maxiter": iterations, "ftol": 1e-10},
        }
        clipped_steps = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
        with clipped_steps, suppress(StopIteration):
            minimize(method="SLSQP", **problem)

    if start.miss:
        run(objective=False)
    if best.miss < TOLERANCE:
        last = best
        run(objective=True)
        if last.miss:  # it may stop just outside a constraint
            run(objective=False)
    return best


def _tips(one: Trial, other: Trial) -> bool:
    """Whether, in some scenario, a tenth of the agents live elsewhere."""
    a, b = ([s.auction.winners * s.units[..., None] for s in trial.states] for trial in (one, other))
    return any(np.abs(x - y).sum() > 0.2 * x.sum() for x, y in zip(a, b, strict=True))


def examined(trials: Trials, centre: Trial) -> Examined:
    """Go on from a policy while a short step gains, and show how little is left to gain."""
    free, scale, n_aims = trials.free, trials.scale[trials.free], trials.n_aims
    bundle, radius, neighbours = [trials.slopes(centre)[:, free]], RADIUS, 0
    typical = trials.slopes(trials.at(centre.combination, trials.mildest) or centre)[:, free]
    sizes = row_sizes(np.hstack([bundle[0], typical]), n_aims).clip(min=1e-6)
    extra = elastic(len(sizes), n_aims)
    for attempt in range(ROUNDS + 1):
        spare = np.append(centre.aims - centre.aims.min(), centre.slacks - centre.slacks.clip(-2 * MET, 0.0))
        spare = np.where(np.abs(spare) < MET, 0.0, spare) / sizes / radius
        room = (np.array([trials.lower, trials.upper]) - centre.values)[:, free] / scale / radius
        lower, upper = room.clip(-1, 1)
        found = solve_linear(
            np.r_[np.zeros(len(free)), -1.0, PENALTY],
            -np.vstack([np.hstack([slopes / sizes[:, None], extra]) for slopes in bundle]),
            -np.inf,
            np.tile(spare, len(bundle)),
            np.r_[lower, -np.inf, 0],
            np.r_[upper, np.inf, np.inf],
        )
        if found.status != "optimal":
            return Examined(centre, np.inf, np.full(len(centre.slacks), np.nan), neighbours)
        ascent = max(0.0, float(found.x[-2])) / len(free)
        if (ascent <= FLAT and radius == RADIUS and not centre.miss) or attempt == ROUNDS:
            break
        values = centre.values.copy()
        values[free] += radius * found.x[:-2] * scale
        other, neighbours = trials.at(centre.combination, values, centre), neighbours + 1
        if other and other.rank > centre.rank and (ascent > FLAT or centre.miss):
            centre, bundle, radius = other, [trials.slopes(other)[:, free]], min(8 * radius, 1.0)
        elif radius > RADIUS:
            radius = max(radius / 64, RADIUS)
        elif other:
            bundle.append(trials.slopes(other)[:, free])
    prices = -found.row_prices.reshape(len(bundle), -1).sum(axis=0) * sizes[0] / sizes
    return Examined(centre, ascent, prices[n_aims:], neighbours)
