"""From a menu to the best policy on it, proved."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError, prefixed
from rbsm_opt.land.interface import Array, Positions, data_of
from rbsm_opt.policy import proof
from rbsm_opt.policy.choice.combinations import Combinations
from rbsm_opt.policy.choice.continuous import Examined, examined, settled
from rbsm_opt.policy.choice.trials import MET, Trials
from rbsm_opt.policy.impossible import Miss, refusal
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.result import FLAT, PolicyResult, Searched
from rbsm_opt.policy.starts import REACH
from rbsm_opt.policy.verdict import Verdict
from rbsm_opt.solvers.criteria import TOLERANCE
from rbsm_opt.words import amount, counted

WORK = 1.8e8  # bids times the equilibria that a search may solve, within the next two bounds
FEWEST, MOST = 200, 1024
EACH = 16  # about how many equilibria it takes to settle the continuous decisions of one combination
ITERATIONS = 200


def choose(
    verdict: Verdict,
    model: Any,
    starts: int,
    seed: int,
    iterations: int | None,
    for_ipopt: bool,
    began: float,
) -> PolicyResult:
    """The model takes the values of the best policy, in the market as it is."""
    menu, baseline = verdict.menu, verdict.baseline
    if for_ipopt:
        raise menu.settings.error(
            None, "IPOPT has no part in levels, projects or [robust]. Leave out its log and options."
        )
    trials = Trials(menu, baseline, model, verdict.outcome_variables, verdict.criteria)
    search = _search(trials, ITERATIONS if iterations is None else iterations)
    exhaustive = len(search.tried) >= menu.size and not search.lost
    found, hits = _with_best_continuous(search, starts, seed)
    best, values = found.trial, found.trial.values[: len(menu.space.scale)]

    proved = [world.proved(values, state) for world, state in zip(best.worlds, best.states, strict=True)]
    readings = [trials.readings_of(best.worlds[n], result, n) for n, (result, _) in enumerate(proved)]
    table = trials.table(best.values, readings)
    tightest = _require_met(trials, table, exhaustive and not len(trials.free), best.miss > 0)
    world, (optimum, distance) = best.worlds[0], proved[0]
    if menu.scenarios:
        with prefixed("The best policy fails in the model as it is. Make that a scenario too.\n"):
            world = trials.world(baseline, best.values)
            optimum, distance = world.proved(values, world.equilibrium(values))
    trials.load(best.values, world, optimum)

    columns, sign = np.arange(1, table.shape[1]), verdict.criteria.sign
    constraints = verdict.constraint_table(
        trials.before[tightest, columns], table[tightest, columns], _prices(trials, found)
    )
    objective = np.c_[trials.before[:, 0], table[:, 0]]
    aims = objective.mean(axis=0) if menu.aim == "mean" else sign * (sign * objective).min(axis=0)
    scenarios = pd.DataFrame([one.labels for one in menu.scenarios], pd.RangeIndex(len(menu.scenarios)) + 1)
    solver = " and ".join(["HiGHS"] * bool(search.programs) + ["SLSQP"] * bool(len(trials.free))) or "NumPy"
    method = "search" if search.programs else "enumeration" if menu.levels else "scenarios"
    result = verdict.stated(
        optimum,
        verdict.decided(values, menu.funded(best.values)),
        partial(world.values, quantities_of(optimum)),
        objective=float(aims[1]),
        baseline_objective=float(aims[0]),
        constraints=constraints.assign(scenario=tightest + 1) if menu.scenarios else constraints,
        starts=starts if len(trials.free) else 1,
        hits=hits,
        agreement=max(distance, *(gap for _, gap in proved)),
        run=Run(
            method,
            solver,
            trials.solves // len(table),
            perf_counter() - began,
            0.0,
            len(best.values),
            len(columns),
        ),
        residual=max(optimum.residual, *(one.residual for one, _ in proved)),
        warnings=(*proof.doubts(baseline, optimum, seed), *_shortcomings(search, found, exhaustive)),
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
    name = f"the {menu.aim} {'change in ' * menu.of_change}{result.objective_name}"
    return replace(result, objective_name=name, scenarios=scenarios.rename_axis("scenario"))


def _search(trials: Trials, iterations: int) -> Combinations:
    menu, bids = trials.menu, data_of(trials.baseline).bids.size * len(trials.baselines)
    usual = int(np.clip(WORK / bids, FEWEST, MOST)) // (EACH if len(trials.free) else 1)
    search = Combinations(trials, menu.most or usual, iterations)
    if menu.method == "enumerate" and menu.size > (menu.most or 100 * MOST):
        raise menu.settings.section("search").error(
            "method", "there are too many combinations to enumerate. Raise `combinations`, or let it search."
        )
    if menu.method == "enumerate" or (menu.method == "auto" and menu.size <= search.most):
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
    low, high = (
        np.maximum(trials.lower, trials.mildest - reach),
        np.minimum(trials.upper, trials.mildest + reach),
    )
    for _ in range(starts - 1):
        if start := trials.at(best.combination, random.uniform(low, high)):
            found.append(settled(trials, start, search.iterations))
    shown = examined(trials, max(found, key=lambda trial: trial.rank))
    alike = [abs(one.rank[1] - shown.trial.rank[1]) <= TOLERANCE and one.miss <= TOLERANCE for one in found]
    return shown, max(sum(alike), 1)


def _require_met(trials: Trials, table: Array, exhaustive: bool, missed: bool) -> Positions:
    """The scenario in which each constraint has the least room, which must be enough."""
    rows, misses = trials.criteria.rows, dict[str, Miss]()
    lower, upper, size = np.reshape([(row.lower, row.upper, row.size) for row in rows], (-1, 3)).T
    excess = np.maximum(lower - table[:, 1:], table[:, 1:] - upper) / size
    tightest, worst = excess.argmax(axis=0), excess.max(axis=0)
    for n in np.argsort(-worst)[
        : np.sum(~(worst <= (MET if missed and not len(trials.free) else TOLERANCE)))
    ]:
        row, value = rows[n], table[tightest[n], n + 1]
        wanted = f"at least {amount(row.lower)}" if value < row.lower else f"at most {amount(row.upper)}"
        where = f", in '{row.where}'" * bool(row.where) + f", in scenario {tightest[n] + 1}" * (
            len(table) > 1
        )
        sentence = f"'{row.name}' asks for {wanted}, and the closest policy gives {amount(value)}{where}."
        misses.setdefault(row.name, Miss(row.name, row.where, row.lower, row.upper, value, sentence))
    if misses and missed:
        heading = "No combination meets" if exhaustive else "No policy was found that meets"
        raise refusal(f"{heading} the constraints.", list(misses.values()), alone=False)
    if misses:
        raise ConvergenceError(f"The policy found fails its proof: {next(iter(misses.values())).sentence}")
    return tightest


def _prices(trials: Trials, found: Examined) -> Array:
    """The gain from raising each bound by one in every scenario. NaN if nothing can move."""
    rows, prices = trials.criteria.rows, np.zeros(len(trials.criteria.rows))
    for (_, n, sign), price in zip(trials.sides, found.prices, strict=True):
        prices[n] -= sign * price * trials.criteria.size / rows[n].size
    return prices if found.stationarity <= FLAT else prices * np.nan


def _shortcomings(search: Combinations, found: Examined, exhaustive: bool) -> Iterator[str]:
    if search.lost:
        yield (
            f"For {counted(search.lost, 'combination')}, no equilibrium was found or an outcome has no "
            "value. One of them may be better."
        )
    if search.spent and not exhaustive and search.programs:
        yield "The search stopped at its limit. To go on for longer, raise `combinations` under [search]."
    if not found.stationarity <= FLAT:
        yield (
            "The continuous decisions are not shown to be a local optimum, so there are no shadow prices. "
            "Try more starts or iterations."
        )
