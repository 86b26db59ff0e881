"""From a program to the best policy, proved and set beside the baseline.

1. `combinations` chooses the levels and projects, if there are any.
2. `search` finds the best continuous choices from several `starts`, if there are any.
3. `proof` tests that optimum, and solves each market again with the policy in its tables.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from time import perf_counter

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.measures import outlay
from rbsm_opt.policy.account import Wording, label_columns
from rbsm_opt.policy.combinations import Combinations, best_combination
from rbsm_opt.policy.criteria import TOLERANCE, Objective
from rbsm_opt.policy.instruments import split
from rbsm_opt.policy.menu import Menu
from rbsm_opt.policy.outcomes import ABSOLUTE
from rbsm_opt.policy.program import Program, Trial
from rbsm_opt.policy.proof import ALIKE, best_optimum, doubts, prove
from rbsm_opt.policy.result import (
    LABELS,
    Decided,
    Optimality,
    PolicyResult,
    Searched,
    assumption,
)
from rbsm_opt.policy.search import Search
from rbsm_opt.policy.starts import candidates, refusal, starts_for
from rbsm_opt.policy.worlds import World
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.solvers.editable import report_duals
from rbsm_opt.words import names


def best_policy(search: Search, goal: Objective | None, starts: int, seed: int, began: float) -> PolicyResult:
    """The user's model takes its values. `goal` is the policy file's objective, if that is the one in use."""
    program, criteria, menu = search.program.written, search.program.written.criteria, search.program.menu
    is_continuous = bool(len(program.free))
    tried = best_combination(search) if menu.levels or not is_continuous else None
    search.warnings += tried.shortcomings() if tried else ()
    best: Trial | None = tried.best if tried else None
    prices, shown, hits = np.full(len(criteria.rows), np.nan), Optimality(0, np.nan, 0.0, 0, ()), 1
    if is_continuous:
        found = candidates(search, starts_for(search.program, best, starts, seed))
        found, prices, shown = best_optimum(search, found, seed)
        best, hits = found[0], sum(found[0].merit - other.merit <= ALIKE for other in found)
        prices = prices[: len(criteria.rows)]
        search.warnings += _blanks(program, prices, starts - len(found), starts)
    elif tried and tried.best and tried.best.miss:
        heading = "No combination meets" if tried.exhaustive else "No policy was found that meets"
        misses = program.misses(prove(program, tried.best).table, tried.scores.tolerance / 2)
        raise refusal(f"{heading} the constraints.", misses, alone=False)
    assert best is not None

    results, distance, table = prove(search.program, best)
    for miss in program.misses(table):
        raise ConvergenceError(
            f"The policy found fails its proof: {miss.sentence} Try the other formulation."
        )
    values, baseline, optimum = menu.values(best.choices), program.baselines[0], results[0]
    if program.guards_worst and criteria.own:  # only the worst case has pressed on the user's own variables
        parts = (world.parts_in(one.city) for world, one in zip(best.worlds, results, strict=True))
        table[:, 0] = [program.statement.at(values, one)[0] for one in parts] - program.origins[:, 0]
    before, after = program.aim(program.before), program.aim(table)
    is_worse = criteria.sign * (before - after) > TOLERANCE * criteria.size
    if is_worse and program.allows_no_policy and not tried:
        raise ConvergenceError("The only local optimum found is worse than no policy. Try more starts.")
    program.show(best, optimum)
    gains = (criteria.sign * prices).tolist()
    report_duals(criteria.objective.model(), zip(criteria.components[1:], gains, strict=True))

    decided = Decided(menu.frame, values, menu.funded(values), program.statement)
    return PolicyResult(
        baseline=baseline,
        optimum=optimum,
        sense="maximize" if criteria.sign > 0 else "minimize",
        objective_name=_objective_name(program, goal),
        objective=after,
        baseline_objective=before,
        decisions=_decision_table(menu, values),
        constraints=_constraint_table(program, table, prices),
        outcomes=_outcome_table(program, goal, best.worlds[0], optimum, decided.cost),
        scenarios=_scenario_table(program, table),
        rent_level=assumption(optimum),
        depends_on_rent_level=any(outcome.kind in ABSOLUTE for outcome in criteria.readings.outcomes),
        starts=starts if is_continuous else 1,
        hits=int(hits),
        agreement=distance,
        run=_run(search, tried, perf_counter() - began),
        residual=max(result.residual for result in results),
        warnings=(*doubts(baseline, optimum, seed), *dict.fromkeys(search.warnings)),
        optimality=_searched(shown, tried) if tried else shown,
        _instruments={one.name: one for one in menu.instruments},
        _words={"": goal.words if goal else Wording()} | {row.name: row.words for row in criteria.rows},
        _decided=decided,
    )


def _blanks(program: Program, prices: Array, failed: int, starts: int) -> Iterator[str]:
    if failed > 0:
        yield f"{failed} of {starts} starts did not converge to a proved optimum."
    if blank := dict.fromkeys(row.name for row in compress(program.criteria.rows, np.isnan(prices))):
        yield (
            f"Shadow prices of {names(blank)} are blank where many would fit: the constraint repeats "
            "others or a bound, or leaves almost no room. Loosen it a little to see what it costs."
        )


def _run(search: Search, tried: Combinations | None, seconds: float) -> Run:
    solver = search.external.name if search.external else IPOPT_NAME
    if tried is None:
        record = search.iterations, seconds, search.build_seconds, *search.size, tuple(search.history)
        return Run(search.formulation, solver, *record)
    program = search.program
    solvers = " and ".join(compress(["HiGHS", solver], [tried.programs, len(program.free)])) or "NumPy"
    method = "search" if tried.programs else "enumeration"
    policies = tried.scores.solves // len(program.baselines)
    return Run(method, solvers, policies, seconds, 0.0, len(program.choices) - 1, len(program.criteria.rows))


def _searched(shown: Optimality, tried: Combinations) -> Searched:
    known = vars(replace(shown, equilibria=shown.equilibria + tried.scores.solves))
    known |= {"combinations": tried.menu.size, "tried": len(tried.tried), "exhaustive": tried.exhaustive}
    return Searched(**known, continuous=len(tried.program.free))


def _objective_name(program: Program, goal: Objective | None) -> str:
    name, policy = goal.title if goal else program.criteria.objective.name, program.menu.frame.policy
    if "robust" not in policy:
        return name
    return f"the {policy.robust.aim} {'change in ' if policy.robust.change else ''}{name}"


def _constraint_table(program: Program, table: Array, prices: Array) -> pd.DataFrame:
    """Each constraint in the scenario where it has the least room."""
    excess, rows = program.excess(table), []
    for n, (row, price) in enumerate(zip(program.criteria.rows, prices, strict=True)):
        s = excess[:, n].argmax()
        binds = excess[s, n] >= -TOLERANCE
        gain = price if row.lower == row.upper else abs(price) * binds
        cells = program.before[s, n + 1], table[s, n + 1], binds, gain, program.menu.scenarios[s].number
        rows.append((row.name, row.where, row.lower, row.upper, *cells))
    columns = ["constraint", "where", "lower", "upper", "baseline", "optimum", "binding", "shadow_price"]
    found = pd.DataFrame(rows, columns=[*columns, "scenario"]).set_index(columns[:2])
    return found if "robust" in program.menu.frame.policy else found.drop(columns="scenario")


def _scenario_table(program: Program, table: Array) -> pd.DataFrame | None:
    if "robust" not in program.menu.frame.policy:
        return None
    scenarios, before, after = program.menu.scenarios, program.before[:, 0], table[:, 0]
    found = pd.DataFrame([one.labels for one in scenarios], [one.number for one in scenarios])
    found = found.assign(baseline=before, optimum=after, gain=program.criteria.sign * (after - before))
    return found.rename_axis("scenario").sort_index()


def _outcome_table(
    program: Program, goal: Objective | None, world: World, optimum: LandResult, cost: float
) -> pd.DataFrame:
    """Welfare, outlay and each term of the objective."""
    baseline = program.baselines[0]
    rows = {
        "welfare": [baseline.welfare, optimum.welfare - cost],
        "outlay": [0.0, outlay(optimum.city) - outlay(baseline.city) + cost],
    }
    for _, outcome in goal.terms if goal else ():
        before, after = outcome.values(baseline.city), world.values(optimum.city, outcome)
        rows.setdefault(outcome.title, [before[0], after[0]])
    table = pd.DataFrame.from_dict(rows, "index", columns=["baseline", "optimum"]).rename_axis("outcome")
    return table.assign(change=table["optimum"] - table["baseline"])


def _decision_table(menu: Menu, values: Array) -> pd.DataFrame:
    parts = []
    for one, own in split(menu.instruments, values):
        lower, upper = (one.levels[0], one.levels[-1]) if one.levels else (one.lower, one.upper)
        numbers = {"value": one.shown(own), "lower": one.shown(lower), "upper": one.shown(upper)}
        parts.append(one.labels.assign(instrument=one.name, kind=one.kind, **numbers))
    if menu.projects:
        offered, funded = [one.name for one in menu.projects], values[len(menu.space.scale) :]
        table = pd.DataFrame({"project": offered, "value": funded, "lower": 0.0, "upper": 1.0})
        parts.append(table.assign(instrument="project", kind="project"))
    keys = list(dict.fromkeys([*LABELS, *(key for part in parts for key in label_columns(part))]))
    table = pd.concat(parts, ignore_index=True)
    labels = table.reindex(columns=keys).astype(object).fillna("")
    return pd.concat([table[["instrument", "kind"]], labels, table[["value", "lower", "upper"]]], axis=1)
