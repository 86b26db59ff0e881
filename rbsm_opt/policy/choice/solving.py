"""From a menu to the best policy on it, proved."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.market import data_of
from rbsm_opt.policy import proof
from rbsm_opt.policy.choice.combinations import Combinations
from rbsm_opt.policy.choice.continuous import FLAT, Examined, examined, settled
from rbsm_opt.policy.choice.trials import MET, Trials
from rbsm_opt.policy.cones import Cone
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.impossible import Miss, refusal
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.result import PolicyResult, Searched
from rbsm_opt.policy.settings import Arguments
from rbsm_opt.policy.starts import REACH
from rbsm_opt.policy.verdict import Verdict
from rbsm_opt.words import amount, counted

WORK = 1.8e8  # bids times the equilibria that a search may solve, within the next two bounds
FEWEST, MOST = 200, 1024
EACH = 16  # about how many equilibria it takes to settle the continuous decisions of one combination
ITERATIONS = 200
NUDGES = 2  # of the best policy, in opposite directions


def choose(verdict: Verdict, model: Any, options: Arguments, began: float) -> PolicyResult:
    """The model takes the values of the best policy, in the market as it is."""
    menu, baseline, robust = verdict.menu, verdict.baseline, verdict.menu.frame.policy.robust
    trials, starts, seed = Trials(verdict, model), options.starts, options.seed
    search = _search(trials, ITERATIONS if options.max_iterations is None else options.max_iterations)
    exhaustive = len(search.tried) >= menu.size and not search.lost
    found, hits = _with_best_continuous(search, starts, seed)
    best, values = found.trial, found.trial.values[: len(menu.space.scale)]

    proved = [world.proved(values, state) for world, state in zip(best.worlds, best.states, strict=True)]
    results = [result for result, _ in proved]
    table = trials.table(best.values, list(map(trials.readings_of, best.worlds, results)))
    tightest = _require_met(trials, table, exhaustive and not len(trials.free), best.miss > 0)
    world, optimum = best.worlds[0], results[0]
    trials.load(best.values, world, optimum)

    columns, sign = np.arange(1, table.shape[1]), verdict.criteria.sign
    constraints = verdict.constraint_table(
        trials.before[tightest, columns], table[tightest, columns], _prices(trials, found)
    )
    if menu.scenarios and robust.aim == "worst":  # only the worst has pressed on the user's own variables
        table[:, 0] = trials.objectives(best.values, best.worlds, results)
    objective = np.c_[trials.before[:, 0], table[:, 0]]
    aims = objective.mean(axis=0) if robust.aim == "mean" else sign * (sign * objective).min(axis=0)
    scenarios = pd.DataFrame([one.labels for one in menu.scenarios], [one.number for one in menu.scenarios])
    solver = " and ".join(compress(["HiGHS", "SLSQP"], [search.programs, len(trials.free)])) or "NumPy"
    method = "search" if search.programs else "enumeration" if menu.levels else "scenarios"
    result = verdict.stated(
        optimum,
        verdict.decided(values, menu.funded(best.values)),
        partial(world.values, quantities_of(optimum)),
        objective=float(aims[1]),
        baseline_objective=float(aims[0]),
        constraints=constraints.assign(scenario=scenarios.index[tightest]) if menu.scenarios else constraints,
        starts=starts if len(trials.free) else 1,
        hits=hits,
        agreement=max(gap for _, gap in proved),
        run=Run(
            method,
            solver,
            trials.solves // len(table),
            perf_counter() - began,
            0.0,
            len(best.values),
            len(columns),
        ),
        residual=max(one.residual for one in results),
        warnings=(*proof.doubts(baseline, optimum, seed), *_shortcomings(search, exhaustive)),
        optimality=Searched(
            *(trials.solves, np.nan, found.stationarity, found.neighbours, ()),
            *(menu.size, len(search.tried), exhaustive, len(trials.free)),
        ),
    )
    if not menu.scenarios:
        return result
    scenarios = scenarios.assign(
        baseline=objective[:, 0], optimum=objective[:, 1], gain=sign * objective @ [-1, 1]
    )
    name = f"the {robust.aim} {'change in ' if robust.change else ''}{result.objective_name}"
    return replace(result, objective_name=name, scenarios=scenarios.rename_axis("scenario").sort_index())


def _search(trials: Trials, iterations: int) -> Combinations:
    menu, bids = trials.menu, data_of(trials.baseline).bids.size * len(trials.baselines)
    usual = int(np.clip(WORK / bids, FEWEST, MOST)) // (EACH if len(trials.free) else 1)
    settings = menu.frame.policy.search
    search = Combinations(trials, settings.combinations or usual, iterations)
    if settings.method == "enumerate" and menu.size > (settings.combinations or 100 * MOST):
        raise settings.error(
            "method", "there are too many combinations to enumerate. Raise `combinations`, or let it search."
        )
    if settings.method == "enumerate" or (settings.method == "auto" and menu.size <= search.most):
        search.enumerate()
    else:
        search.search()
    return search


def _with_best_continuous(search: Combinations, starts: int, seed: int) -> tuple[Examined, int]:
    """The best combination from further starts, and how many reached the best."""
    trials, best = search.trials, search.best
    if best is None:
        kind = ConvergenceError if trials.unsolved else InfeasibleError
        raise kind(
            "No policy tried has an equilibrium with a value for each outcome. Let the levels include 0."
        )
    if not len(trials.free):
        return Examined(best, 0.0, np.full(len(best.slacks), np.nan), 0), 1
    random, reach, found = np.random.default_rng(seed), REACH * trials.scale, [best]
    low = np.maximum(trials.lower, trials.mildest - reach)
    high = np.minimum(trials.upper, trials.mildest + reach)
    for _ in range(starts - 1):
        if start := trials.at(best.combination, random.uniform(low, high)):
            found.append(settled(trials, start, search.iterations))
    best = max(found, key=lambda trial: trial.rank)
    shown = examined(trials, settled(trials, best, search.iterations, NUDGES))
    if not (shown.stationarity <= FLAT or shown.trial.miss):
        raise ConvergenceError(
            "No optimum found: a small move of the continuous decisions still gains, at a rate of "
            f"{shown.stationarity:.1e}. Try more starts or iterations, or narrower bounds."
        )
    alike = [abs(one.rank[1] - shown.trial.rank[1]) <= TOLERANCE and one.miss <= TOLERANCE for one in found]
    return shown, max(sum(alike), 1)


def _require_met(trials: Trials, table: Array, exhaustive: bool, missed: bool) -> Positions:
    """The scenario in which each constraint has the least room, which must be enough."""
    rows, misses = trials.criteria.rows, dict[str, Miss]()
    lower, upper, size = np.reshape([(row.lower, row.upper, row.size) for row in rows], (-1, 3)).T
    excess = np.maximum(lower - table[:, 1:], table[:, 1:] - upper) / size
    excess[np.isnan(excess)] = -np.inf
    tightest, worst = excess.argmax(axis=0), excess.max(axis=0)
    allowed = MET if missed and not len(trials.free) else TOLERANCE
    for n in np.argsort(-worst)[: np.sum(~(worst <= allowed))]:
        row, value = rows[n], table[tightest[n], n + 1]
        wanted = f"at least {amount(row.lower)}" if value < row.lower else f"at most {amount(row.upper)}"
        where = f", in '{row.where}'" if row.where else ""
        if scenarios := trials.menu.scenarios:
            number = scenarios[tightest[n]].number
            where += f", in scenario {number}" if number else ", in the model as it is"
        sentence = f"'{row.name}' asks for {wanted}, and the closest policy gives {amount(value)}{where}."
        misses.setdefault(row.name, Miss(row.name, row.where, row.lower, row.upper, value, sentence))
    if misses and missed:
        heading = "No combination meets" if exhaustive else "No policy was found that meets"
        raise refusal(f"{heading} the constraints.", list(misses.values()), alone=False)
    if misses:
        raise ConvergenceError(f"The policy found fails its proof: {next(iter(misses.values())).sentence}")
    return tightest


def _prices(trials: Trials, found: Examined) -> Array:
    """The gain from raising each bound by one in every scenario. NaN if it is not one number."""
    rows, prices = trials.criteria.rows, np.zeros(len(trials.criteria.rows))
    for (_, n, sign), price in zip(trials.sides, found.prices, strict=True):
        prices[n] -= sign * price * trials.criteria.size / rows[n].size
    best, bound = found.trial, (found.trial.values == [trials.lower, trials.upper]).any(axis=0)[trials.free]
    tight = {n: k for k, (_, n, _) in enumerate(trials.sides) if best.slacks[k] <= TOLERANCE}
    if tight and len(trials.free):  # constraints that repeat others have many sets of multipliers
        held, at = np.append(np.ones(len(tight), bool), bound), np.array(list(tight))
        cone = Cone(trials.slopes(best)[trials.n_aims :][list(tight.values())][:, trials.free], held, held)
        prices[at[cone.dependent()]] = np.nan
    return prices


def _shortcomings(search: Combinations, exhaustive: bool) -> Iterator[str]:
    if search.lost:
        yield (
            f"For {counted(search.lost, 'combination')}, no equilibrium was found or an outcome has no "
            "value. One of them may be better."
        )
    if search.cut_short and not exhaustive:
        yield "The search stopped at its limit. To go on for longer, raise `combinations` under [search]."
