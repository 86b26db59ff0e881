"""Every method on every city of a suite, each run within its limits."""

import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from os import PathLike
from time import perf_counter, process_time
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError, RbsmError
from rbsm_opt.land import LandMarket, LandResult, synthetic_city
from rbsm_opt.land.interface import answer_in, data_of, formulation_class, new_formulation
from rbsm_opt.scenarios.common import arguments, chosen
from rbsm_opt.scenarios.runner.attempts import CaseResult, attempt
from rbsm_opt.scenarios.runner.executors import check_choice, run_all
from rbsm_opt.scenarios.runner.limits import watchers, within_limits
from rbsm_opt.scenarios.runner.records import Records, key_of, market_key
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.studies.compare import rivals_of, row_of
from rbsm_opt.studies.suite.cities import City, cities_of
from rbsm_opt.studies.suite.result import SuiteComparison


@dataclass(frozen=True, eq=False)
class Trial:
    """One method on one city."""

    city: City
    formulation: str
    solver: str | None = None  # other than the formulation's own

    def labels(self) -> dict[str, Any]:
        market = self.city.market
        size = data_of(market).bids.size if isinstance(market, LandMarket) else None
        method = self.formulation + (f" + {self.solver}" if self.solver else "")
        return {"city": self.city.name, **self.city.grades, "size": size, "method": method}


def compare_suite(
    suite: str | PathLike[str] = "small",
    formulations: Iterable[str] | None = None,
    *,
    solvers: Iterable[str] | None = None,
    seed: int | None = None,
    time_limit: float = 60.0,
    memory_limit: float = 4.0,
    executor: Executor | str = "processes",
    workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> SuiteComparison:
    """Solve many cities from a cold start with each formulation and solver. A failure is a row.

    Parameters
    ----------
    suite
        "tiny", "small" or "large", or a folder that holds model folders.
    formulations
        By default, all.
    solvers
        Names of Pyomo solvers, for the formulations that take one. "rbsm.ipopt" is the package's own.
    seed
        The first of the synthetic cities' seeds, by default 0.
    time_limit, memory_limit
        For each run, in seconds of processor time and in GB.
    executor, workers, checkpoint
        As for `sweep`. Runs that are in the folder `checkpoint` are not made again.
    max_iterations, solver_options
        As for `market.solve`.

    Returns
    -------
    SuiteComparison
        Its `runs` has a row for each city and method, and `methods` says how many each method solved.
    """
    started = perf_counter()
    given = arguments(
        "compare", time_limit=time_limit, memory_limit=memory_limit, seed=seed, max_iterations=max_iterations
    )
    limits = given.required("time_limit"), 1e9 * given.required("memory_limit")
    workers = check_choice(executor, workers)
    options = {"max_iterations": given.max_iterations, "solver_options": solver_options}
    options = {name: value for name, value in options.items() if value is not None}
    cities = cities_of(suite, given.seed)
    trials = list(_trials(cities, formulations, _solvers(solvers, max_iterations)))

    found = {t: CaseResult.of_failure(t.city.market) for t in trials if isinstance(t.city.market, RbsmError)}
    todo, records = {trial: trial for trial in trials if trial not in found}, None
    if checkpoint is not None:
        model = cache(lambda city: market_key(city.market))
        keys = {t: key_of([model(t.city), t.formulation, t.solver, options, limits]) for t in todo}
        records = Records(checkpoint, keys)
    with watchers(executor, workers) as place:
        work = partial(_limited, limits, options)
        ran, resumed = run_all(work, todo, place, workers, records, ("Comparing", "runs"))
    found |= ran
    return SuiteComparison([(t.labels(), found[t]) for t in trials], len(resumed), perf_counter() - started)


def _solvers(given: Iterable[str] | None, max_iterations: int | None) -> list[str | None]:
    """One that cannot be found is refused here, or it would fail every run in turn."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in names if given is not None else ():
        if not isinstance(name, str) or not name:
            raise InputError(f"solvers holds {name!r}. Give names, since each run has a process of its own.")
        new_formulation("clearing", max_iterations, solver=name)
    return list(dict.fromkeys(None if name == OWN_SOLVER else name for name in names)) or [None]


def _trials(cities: list[City], names: Iterable[str] | None, solvers: list[str | None]) -> Iterator[Trial]:
    offered = {
        city: list(
            LandMarket.formulations if isinstance(city.market, RbsmError) else rivals_of(city.market, {})
        )
        for city in cities
    }
    known = dict.fromkeys(name for own in offered.values() for name in own)
    wanted = chosen(names, known, "formulation", "compare")
    for city, own in offered.items():
        for name in (name for name in wanted if name in own):
            takes = name in LandMarket.formulations and "solver" in formulation_class(name).options
            yield from (Trial(city, name, solver) for solver in (solvers if takes else [None]))


def _limited(limits: tuple[float, float], options: Mapping[str, Any], trial: Trial) -> CaseResult:
    options = {**options, **({"solver": trial.solver} if trial.solver else {})}
    work = partial(attempt, _run, trial.city.market, trial.formulation, options)
    return within_limits(partial(_warm_up, trial.formulation, trial.solver), work, *limits)


@cache
def _warm_up(formulation: str, solver: str | None) -> None:
    with suppress(RbsmError):
        name = formulation if formulation in LandMarket.formulations else "clearing"
        synthetic_city(2, 2, 2).solve(name, solver=solver)


def _run(market: Any, formulation: str, options: Mapping[str, Any]) -> CaseResult:
    def clock() -> float:
        return process_time() + sum(os.times()[2:4])

    def solve() -> Result:
        """The clock stops before the result's warnings, which cost the same whoever solved it."""
        try:
            return rivals_of(market, options)[formulation]()
        finally:
            times.append(clock())

    times, tables = [clock()], {}
    row, result = row_of(solve)
    cells = {name: row.get(name) for name in ("status", "variables", "iterations", "residual")}
    cells |= {"reason": " ".join(row["message"].split()), "seconds": times[-1] - times[0]}
    if result is not None:
        measures, answer = _answer(result)
        cells, tables = cells | measures, {"answer": pd.DataFrame({"value": answer})}
    return CaseResult({name: np.asarray(cell).item() for name, cell in cells.items()}, tables)


def _answer(result: Result) -> tuple[dict[str, float], Any]:
    """Some measures, and numbers without units that tell one equilibrium from another."""
    if not isinstance(result, LandResult):
        table = result.tables().get("prices", pd.DataFrame()).filter(["min_price", "max_price"])
        prices = np.nan_to_num(table.to_numpy(float).ravel(), posinf=0.0, neginf=0.0)
        return {}, prices / (np.abs(prices).max(initial=0.0) or 1.0)
    found, mu = answer_in(result), data_of(result).mu
    occupants = found.located.sum(axis=1)
    numbers = [mu * found.rents.ravel(), mu * found.levels, occupants.ravel() / occupants.max()]
    binding = float((result.shadow_prices > 0).mean())
    return {"binding": binding, "welfare": result.welfare}, np.nan_to_num(np.concatenate(numbers))
