"""Programmes: policies that are judged over a forecast's path.

`schedule` reads the decisions and `valuation` the criteria. `search` finds the best programme. That is
then forecast again from the base year, in the ordinary way, and the `result` has only that run's figures.
"""

from dataclasses import replace
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal import Appraisal
from rbsm_opt.appraisal.cases import cases_of
from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, prefixed
from rbsm_opt.forecasting import Simulation, forecast, migrants
from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land.market import data_of
from rbsm_opt.policy.account import common
from rbsm_opt.policy.criteria import SIGNS
from rbsm_opt.policy.over_time.result import Programme
from rbsm_opt.policy.over_time.schedule import Schedule
from rbsm_opt.policy.over_time.search import Aim, Found, Trial, cities_of, climbed, enumerated
from rbsm_opt.policy.over_time.valuation import Term, Valuation, read_terms
from rbsm_opt.policy.settings import Arguments, PolicySettings

ITERATIONS = 30
MOST_DECISIONS, MOST_COMBINATIONS = 200, 2_000  # each costs up to a forecast, the first in every iteration


def best_programme(
    market: Any, settings: PolicySettings, folder: Path, given: Arguments, log: bool
) -> Programme:
    if settings.discount is None or settings.discount >= 1:
        raise settings.error("discount", "a programme needs a discount rate, as a share a year: 0.03 for 3%.")
    for key in (key for key in ("project", "robust", "trade_off", "search") if key in settings):
        raise settings.error(key, f"a programme cannot have '{key}'. Remove either it or the scenario.")
    started, formulation, discount = perf_counter(), given.formulation, settings.discount
    scenario = Scenario(settings.scenario, market, folder)
    with prefixed("Without the programme: "):
        baseline = forecast(market, scenario, formulation=formulation)
    schedule, last = Schedule(settings, scenario, baseline), scenario.years[-1]
    goal, terms = read_terms(settings, schedule, baseline.periods[last].equilibrium)
    valuation, cities = Valuation(terms, schedule, discount), cities_of(baseline)
    before = valuation.values(cities, 0 * schedule.lower)
    for name, _, _ in valuation.rows[np.isnan(before)]:
        raise InputError(f"'{name or goal.title}' has empty places at the baseline. Filter them out.")

    against, opening = None if data_of(market).mobile is None else baseline, schedule.start()
    outside = migrants.outside_levels(against, market, scenario.years) if against else None
    simulation = Simulation(schedule.scenario_with(opening), None, {"formulation": "newton"}, outside)
    with prefixed("Under the programme that the search starts from: "):
        for year in scenario.years:
            simulation.add(year, market)
    found = _searched(settings, Trial(schedule, valuation, opening, simulation), given.max_iterations, log)

    decisions, aim = found.path.decisions, Aim(valuation)
    optimum = forecast(market, schedule.scenario_with(decisions), baseline=against, formulation=formulation)
    after = valuation.values(changed := cities_of(optimum), decisions)
    if (np.abs(aim.scaled(after - found.path.values)) > 1).any():
        raise ConvergenceError(
            "No programme found: a new forecast does not repeat the search's, so some period has several "
            "equilibria. Narrow the bounds, or weaken the tastes for endogenous attributes."
        )
    words = {one.name: one.words for one in terms}
    words[""] = replace(common(one.words for one in terms if not one.name), title=goal.words.title)
    if (misses := aim.misses(after)).any():
        name, period, where = map(str, valuation.rows[n := int(misses.argmax())])
        place = "".join(f" in {label}" for label in (words[name].place(where), period) if label)
        missed = f"'{name}'{place} {words[name].shortfall(after[n], valuation.lower[n], valuation.upper[n])}"
        raise InfeasibleError(f"No programme found: {missed}. Loosen it, or widen the instruments' bounds.")

    columns: Any = {"lower": valuation.lower, "upper": valuation.upper, "baseline": before, "optimum": after}
    columns |= {"binding": aim.excess(aim.scaled(after)) >= -1, "shadow_price": found.prices}
    shown = [*map(schedule.outcomes[last].named, ("welfare", "outlay")), *(one for _, one in goal.terms)]
    reported = {one.title: Term(one.title, one, True, scenario.years) for one in shown}
    yearly = Valuation(list(reported.values()), schedule, discount)
    outcomes = {
        "baseline": yearly.values(cities, 0 * decisions),
        "optimum": yearly.values(changed, decisions),
    }
    costs = {year: float(schedule.costs(year) @ decisions) for year in scenario.years}
    charged = [replace(one, project_cost=costs[one.period]) for one in cases_of(optimum)]
    appraisal = Appraisal(cases_of(baseline), charged, 0.0, discount)
    method, sign = "enumeration" if np.isnan(found.stationarity) else "SQP", SIGNS[goal.sense]
    return Programme(
        baseline=baseline,
        optimum=optimum,
        sense=goal.sense,
        objective_name=goal.title,
        objective=float(sign * after[0]),
        baseline_objective=float(sign * before[0]) + 0.0,
        decisions=schedule.table(decisions),
        constraints=pd.DataFrame(columns, valuation.rows)[1:],
        outcomes=pd.DataFrame(outcomes, yearly.rows.droplevel("where").set_names(["outcome", "period"])),
        run=Run(optimum.run.formulation, method, found.iterations, perf_counter() - started),
        residual=appraisal.residual,
        warnings=(*appraisal.warnings, *optimum.warnings),
        _instruments={one.name: one for one in schedule.owners},
        _words=words,
        appraisal=appraisal,
        stationarity=found.stationarity,
    )


def _searched(settings: PolicySettings, first: Trial, max_iterations: int | None, log: bool) -> Found:
    levels = [len(one.levels) for one in first.schedule.owners]
    if any(levels) and not all(levels):
        raise settings.error(None, "a programme cannot mix levels and bounds. Give all instruments the same.")
    if len(levels) > MOST_DECISIONS or prod(levels) > MOST_COMBINATIONS:
        most = f"{MOST_DECISIONS} decisions, or {MOST_COMBINATIONS:,} combinations of levels"
        raise settings.error(None, f"a programme may have {most}. Group the decisions by fewer keys.")
    if all(levels):
        return enumerated(first, [*first.schedule.combinations()])
    return climbed(first, ITERATIONS if max_iterations is None else max_iterations, log)
