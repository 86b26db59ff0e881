"""Programmes: policies that are judged over a forecast's path.

`schedule` reads the decisions and `valuation` the criteria. `search` tries programmes on `paths`. The best is
then forecast again from the base year, in the ordinary way, and the `result` has only that run's figures.
"""

from dataclasses import replace
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.appraisal import Appraisal
from rbsm_opt.appraisal.cases import cases_of
from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InputError, prefixed
from rbsm_opt.forecasting import Forecast, Simulation, forecast, migrants
from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land.market import data_of
from rbsm_opt.policy.over_time.paths import Trial, cities_of
from rbsm_opt.policy.over_time.result import Programme
from rbsm_opt.policy.over_time.schedule import Schedule
from rbsm_opt.policy.over_time.search import NOISE, Found, climbed, enumerated, require_met
from rbsm_opt.policy.over_time.valuation import Valuation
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
    started, scenario, formulation = (
        perf_counter(),
        Scenario(settings.scenario, market, folder),
        given.formulation,
    )
    with prefixed("Without the programme: "):
        baseline = forecast(market, scenario, formulation=formulation)
    against = None if data_of(market).mobile is None else baseline
    schedule = Schedule(settings, scenario, baseline)
    valuation = Valuation(settings, schedule, baseline.periods[scenario.years[-1]].equilibrium)
    rows = valuation.rows.assign(baseline=valuation.values(cities_of(baseline), 0 * schedule.lower))
    for name in rows.query("role != 'outcome' and baseline != baseline")["name"]:
        raise InputError(f"'{name}' has places where nobody lives at the baseline. Filter them out.")

    opening = schedule.start()
    outside = migrants.outside_levels(against, market, scenario.years) if against else None
    simulation = Simulation(schedule.scenario_with(opening), None, {"formulation": "newton"}, outside)
    with prefixed("Under the programme that the search starts from: "):
        for year in scenario.years:
            simulation.add(year, market)
    first = Trial(schedule, valuation, opening, simulation, cities_of(Forecast(simulation.periods, 0.0)))
    found = _searched(settings, first, given.max_iterations, log)

    decisions = found.path.decisions
    optimum = forecast(market, schedule.scenario_with(decisions), baseline=against, formulation=formulation)
    rows["optimum"] = values = valuation.values(cities_of(optimum), decisions)
    if (np.abs(values - found.path.values) > 10 * NOISE * valuation.sizes).any():
        raise ConvergenceError(
            "No programme found: a new forecast does not repeat the search's, so some period has several "
            "equilibria. Narrow the bounds, or weaken the tastes for endogenous attributes."
        )
    require_met(found.path, values)
    costs = {year: float(schedule.costs(year) @ decisions) for year in scenario.years}
    charged = [replace(one, project_cost=costs[one.period]) for one in cases_of(optimum)]
    appraisal = Appraisal(cases_of(baseline), charged, 0.0, settings.discount)
    outcomes = rows[rows["role"] == "outcome"].rename(columns={"name": "outcome"})
    rows["binding"] = (
        np.maximum(rows["lower"] - values, values - rows["upper"]) >= -10 * NOISE * valuation.sizes
    )
    constraints = rows[rows["role"] != "outcome"].assign(shadow_price=found.prices)[1:].drop(columns="role")
    return Programme(
        baseline,
        optimum,
        valuation.objective.sense,
        valuation.objective.title,
        float(values[0]),
        float(rows["baseline"].iloc[0]),
        schedule.table(decisions),
        constraints.rename(columns={"name": "constraint"}).set_index(["constraint", "period", "where"]),
        outcomes.set_index(["outcome", "period"])[["baseline", "optimum"]],
        Run(optimum.run.formulation, found.method, found.iterations, perf_counter() - started),
        appraisal.residual,
        (*appraisal.warnings, *optimum.warnings),
        schedule.named,
        valuation.words,
        appraisal,
        found.stationarity,
    )


def _searched(settings: PolicySettings, first: Trial, max_iterations: int | None, log: bool) -> Found:
    levels = [len(first.schedule.named[name].levels) for name in first.schedule.labels["instrument"]]
    if any(levels) and not all(levels):
        raise settings.error(None, "a programme cannot mix levels and bounds. Give all instruments the same.")
    if len(levels) > MOST_DECISIONS or prod(levels) > MOST_COMBINATIONS:
        most = f"{MOST_DECISIONS} decisions, or {MOST_COMBINATIONS:,} combinations of levels"
        raise settings.error(None, f"a programme may have {most}. Group the decisions by fewer keys.")
    if all(levels):
        return enumerated(first, [*first.schedule.combinations()])
    return climbed(first, ITERATIONS if max_iterations is None else max_iterations, log)
