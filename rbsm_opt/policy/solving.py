"""From a program to the best policy, proved and set beside the baseline.

1. `combinations` chooses the levels and projects, if there are any.
2. `search` finds the best continuous choices from several starts, if there are any.
3. `proof` tests that optimum, and solves each market again with the policy in its tables.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.measures import outlay
from rbsm_opt.policy.account import Wording
from rbsm_opt.policy.combinations import Combinations
from rbsm_opt.policy.criteria import TOLERANCE, Objective
from rbsm_opt.policy.instruments import decision_table, split
from rbsm_opt.policy.menu import Menu
from rbsm_opt.policy.outcomes import ABSOLUTE
from rbsm_opt.policy.program import Program
from rbsm_opt.policy.proof import ALIKE, best_optimum, doubts
from rbsm_opt.policy.result import (
    LABELS,
    Decided,
    Optimality,
    PolicyResult,
    assumption,
)
from rbsm_opt.policy.search import Search, refusal, starts_for
from rbsm_opt.policy.worlds import World
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.words import names


def best_policy(search: Search, goal: Objective | None, starts: int, seed: int, began: float) -> PolicyResult:
    """The user's model takes its values. `goal` is the policy file's objective, if that is the one in use."""
    program, criteria, menu = search.program, search.program.criteria, search.program.menu
    prices, shown, hits = np.full(len(criteria.rows), np.nan), Optimality(), 1
    tried = Combinations(search) if menu.levels or not len(program.free) else None
    best: Any = tried and tried.choose()
    if len(program.free):
        found = search.candidates(starts_for(program, best, starts, seed))
        found, prices, shown = best_optimum(search, found, seed)
        best, hits = found[0], sum(found[0].merit - other.merit <= ALIKE for other in found)
        search.warnings += _blanks(program, prices, starts - len(found), starts)
    results, distance, table = program.solved_again(best)
    if tried and not len(program.free) and best.miss:
        heading = "No combination meets" if tried.exhaustive else "No policy was found that meets"
        raise refusal(f"{heading} the constraints.", program.misses(table, tried.tolerance / 2), alone=False)
    for miss in program.misses(table):
        raise ConvergenceError(f"The policy fails its proof: {miss['sentence']} Try the other formulation.")

    values, optimum = menu.values(best.choices), results[0]
    parts = [world.parts_in(result.city) for world, result in zip(best.worlds, results, strict=True)]
    if program.guards_worst and criteria.own:  # only the worst case has pressed on the user's own variables
        table[:, 0] = [program.statement.at(values, one)[0] for one in parts] - program.origins[:, 0]
    before, after = program.aim(program.before), program.aim(table)
    is_worse = criteria.sign * (before - after) > TOLERANCE * criteria.goal.size
    if is_worse and program.allows_no_policy and not tried:
        raise ConvergenceError("The only local optimum found is worse than no policy. Try more starts.")
    criteria.show(best.choices, parts[0], prices)

    solver = search.external.name if search.external else IPOPT_NAME
    record = search.iterations, perf_counter() - began, search.build_seconds, *search.size
    run = Run(search.formulation, solver, *record, tuple(search.history))
    if tried:
        run, shown = _of_combinations(tried, run, shown)
    words = goal.words if goal else Wording(title=criteria.goal.name)
    words = replace(words, title=_aim(program, words.title))
    return PolicyResult(
        baseline=menu.baseline,
        optimum=optimum,
        sense="maximize" if criteria.sign > 0 else "minimize",
        objective_name=_aim(program, goal.title if goal else criteria.goal.name),
        objective=after,
        baseline_objective=before,
        decisions=_decision_table(menu, values),
        constraints=_constraint_table(program, table, prices),
        outcomes=_outcome_table(goal, best.worlds[0], optimum, menu.costs @ values),
        scenarios=_scenario_table(program, table) if "robust" in menu.settings else None,
        rent_level=assumption(optimum),
        depends_on_rent_level=any(outcome.kind in ABSOLUTE for outcome in criteria.readings.outcomes),
        starts=starts if len(program.free) else 1,
        hits=int(hits),
        agreement=distance,
        run=run,
        residual=max(result.residual for result in results),
        warnings=(*doubts(menu.baseline, optimum, seed), *dict.fromkeys(search.warnings)),
        optimality=shown,
        _instruments={one.name: one for one in menu.instruments},
        _words={"": replace(words, title=_aim(program, words.title))}
        | {row.name: row.words for row in criteria.rows},
        _decided=Decided(menu, values, program.statement),
    )


def _blanks(program: Program, prices: Array, failed: int, starts: int) -> Iterator[str]:
    if failed > 0:
        yield f"{failed} of {starts} starts did not converge to a proved optimum."
    if blank := dict.fromkeys(row.name for row in compress(program.criteria.rows, np.isnan(prices))):
        yield (
            f"Shadow prices of {names(blank)} are blank where many would fit: the constraint repeats "
            "others or a bound, or leaves almost no room. Loosen it a little to see what it costs."
        )


def _of_combinations(tried: Combinations, run: Run, shown: Optimality) -> tuple[Run, Optimality]:
    """The record of the continuous decisions, with that of the levels and projects."""
    program, method = tried.program, "search" if tried.programs else "enumeration"
    solvers = " and ".join(compress(["HiGHS", run.solver], [tried.programs, len(program.free)])) or "NumPy"
    size = len(program.menu.scale) + len(program.criteria.own), len(program.criteria.rows)
    run = Run(method, solvers, tried.solves // len(program.scenarios), run.seconds, 0.0, *size)
    shown = replace(shown, equilibria=shown.equilibria + tried.solves, exhaustive=tried.exhaustive)
    return run, replace(shown, combinations=program.menu.size, tried=len(tried.tried))


def _aim(program: Program, name: str) -> str:
    robust = program.menu.settings.robust
    how = f"the {robust.aim} {'change in ' if robust.change else ''}"
    return how + name if "robust" in program.menu.settings else name


def _constraint_table(program: Program, table: Array, prices: Array) -> pd.DataFrame:
    """Each constraint in the scenario where it has the least room."""
    excess, rows = program.excess(table), []
    for n, (row, price) in enumerate(zip(program.criteria.rows, prices, strict=True)):
        s = excess[:, n].argmax()
        binds = excess[s, n] >= -TOLERANCE
        gain = price if row.lower == row.upper else abs(price) * binds
        cells = program.before[s, n + 1], table[s, n + 1], binds, gain, program.scenarios[s].number
        rows.append((row.name, row.where, row.lower, row.upper, *cells))
    columns = ["constraint", "where", "lower", "upper", "baseline", "optimum", "binding", "shadow_price"]
    found = pd.DataFrame(rows, columns=[*columns, "scenario"]).set_index(columns[:2])
    return found if "robust" in program.menu.settings else found.drop(columns="scenario")


def _scenario_table(program: Program, table: Array) -> pd.DataFrame:
    scenarios, before, after = program.scenarios, program.before[:, 0], table[:, 0]
    found = pd.DataFrame([one.labels for one in scenarios], [one.number for one in scenarios])
    found = found.assign(baseline=before, optimum=after, gain=program.criteria.sign * (after - before))
    return found.rename_axis("scenario").sort_index()


def _outcome_table(goal: Objective | None, world: World, optimum: LandResult, cost: float) -> pd.DataFrame:
    """Welfare, outlay and each term of the objective."""
    baseline = world.baseline
    rows = {"welfare": [baseline.welfare, optimum.welfare - cost]}
    rows["outlay"] = [0.0, outlay(optimum.city) - outlay(baseline.city) + cost]
    for _, one in goal.terms if goal else ():
        rows.setdefault(one.title, [one.values(baseline.city)[0], world.values(optimum.city, one)[0]])
    table = pd.DataFrame.from_dict(rows, "index", columns=["baseline", "optimum"]).rename_axis("outcome")
    return table.assign(change=table["optimum"] - table["baseline"])


def _decision_table(menu: Menu, values: Array) -> pd.DataFrame:
    parts = [one.table(own) for one, own in split(menu.instruments, values)]
    if offered := [one.name for one in menu.settings.project]:
        table = pd.DataFrame({"project": offered, "value": values[len(menu.keys) :]})
        parts.append(table.assign(instrument="project", kind="project", lower=0.0, upper=1.0))
    return decision_table(parts, LABELS)
