"""Formulations and solvers over many cities, compared as a paper would.

Every method runs on every city, from a cold start and within limits. Each run, and each repeat of it, has a
new process, so that no time or memory depends on the runs before it. Starting the process and loading the
solver are not timed. They take about 0.1 s with the default executor on Linux, and some seconds otherwise.
"""

from __future__ import annotations

import gc
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cache, partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, RbsmError
from rbsm_opt.land import LandMarket, LandResult, synthetic_city
from rbsm_opt.land.data import Array
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.formulations import formulation_class
from rbsm_opt.land.market import data_of
from rbsm_opt.land.solving import new_formulation
from rbsm_opt.scenarios.common import arguments, chosen
from rbsm_opt.scenarios.markets import Registered
from rbsm_opt.scenarios.runner import (
    CaseResult,
    Records,
    attempt,
    check_choice,
    key_of,
    run_all,
    within_limits,
)
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.studies.cities import City, cities_of
from rbsm_opt.studies.compare import printed, rivals_of, row_of, tol_in
from rbsm_opt.words import counted, listing

__all__ = ["SuiteComparison", "compare_suite"]

MEDIANS = ["seconds", "build_seconds", "solve_seconds", "memory_mb"]  # over the repeats
MEASURES = ["status", *MEDIANS, "variables", "iterations", "residual", "binding", "welfare"]
FOUND = [*MEASURES, "equilibrium", "distance", "reason"]
LABELS = ["city", "varies", "seed", "method", "tol", "repeat"]  # of a run, besides its factors
SUMMARIES = "methods", "methods_by_factor", "profiles", "profiles_by_factor", "times", "success", "equilibria"
QUICKEST = 1e-3  # seconds, below which times cannot be told apart

Trial = tuple[City, str, str | None]  # with a formulation, and any solver other than its own


def compare_suite(
    suite: str | PathLike[str] = "small",
    formulations: Iterable[str] | None = None,
    *,
    solvers: Iterable[str] | None = None,
    factors: Mapping[str, Sequence[Any]] | None = None,
    seed: int | None = None,
    repeats: int = 1,
    time_limit: float = 60.0,
    memory_limit: float = 4.0,
    executor: Executor | str = "processes",
    workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> SuiteComparison:
    """Solve many cities from a cold start with each formulation and solver. A failure is a row.

    Parameters
    ----------
    suite
        "tiny", "small" or "large", or a folder that holds model folders. That may have a table `factors`,
        with a row for each `city` and your own columns, by which the results are grouped.
    formulations
        By default all, with any that your script has registered.
    solvers
        Names of Pyomo solvers, for the formulations that take one. "rbsm.ipopt" is the package's own.
    factors
        Levels for the synthetic cities, in the place of the suite's own: up to 100 each of `size` (agents,
        types and zones), `mu`, `lambda`, `sharpness` (both), `externality` and `room`. The first of each is
        the base city's, and every other city differs from that in one factor.
    seed
        The first of the synthetic cities' seeds, by default 0. The three suites take 1, 3 and 5 seeds.
    repeats
        How often to time each run, up to 100.
    time_limit, memory_limit
        For each run, in seconds of processor time or of waiting, and in GB. Python takes about 0.2 GB.
    executor, workers, checkpoint
        As for `sweep`. Runs that are in the folder `checkpoint` are not made again.
    tol, max_iterations, solver_options
        As for `market.solve`.

    Returns
    -------
    SuiteComparison
        Its `runs` has a row for each city and method, and `methods` says how many each method solved.
    """
    started = perf_counter()
    given = arguments("compare", time_limit=time_limit, memory_limit=memory_limit, seed=seed, repeats=repeats)
    limits = given.required("time_limit"), 1e9 * given.required("memory_limit")
    options = arguments("compare", tol=tol, max_iterations=max_iterations).to_dict()
    options["solver_options"], workers = solver_options, check_choice(executor, workers)
    cities = cities_of(suite, factors, given.seed, {*LABELS, *FOUND, "size", "min_seconds", "max_seconds"})
    trials = list(_trials(cities, formulations, _solvers(solvers, max_iterations)))
    runs = [(*trial, n) for n in range(1, given.required("repeats") + 1) for trial in trials]  # in rounds
    methods, records = {name: Registered(name) for _, name, _ in trials}, None
    if checkpoint is not None:
        keys = {city: key_of(city.market, options, limits) for city in cities}
        records = Records(checkpoint, {run: key_of(keys[run[0]], methods[run[1]], *run[2:]) for run in runs})
    fork = executor == "processes" and sys.platform == "linux"
    with TemporaryDirectory() as folder:
        parcels = {city: _parcel(city, folder if fork else None) for city in cities}
        cases = {run: (parcels[run[0]], methods[run[1]], run[2]) for run in runs}
        work = partial(_limited, limits, options, fork)
        found, resumed = run_all(work, cases, executor, workers, records, ("Comparing", "runs"))
    outcomes = [(_labels(*run) | {"tol": tol_in(options, run[2])}, one) for run, one in found.items()]
    return SuiteComparison(outcomes, len(resumed), perf_counter() - started)


def _solvers(given: Iterable[str] | None, max_iterations: int | None) -> list[str | None]:
    """One that cannot be found is refused here, or it would fail every run in turn."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in names if given is not None else ():
        if not isinstance(name, str) or not name:
            raise InputError(f"solvers holds {name!r}. Give names, since each run has a process of its own.")
        new_formulation("clearing", max_iterations, solver=name)
    return list(dict.fromkeys(None if name == OWN_SOLVER else name for name in names)) or [None]


def _trials(cities: list[City], names: Iterable[str] | None, solvers: list[str | None]) -> Iterator[Trial]:
    land = LandMarket.formulations  # which a model that cannot be read is taken to fail
    offered = [land if isinstance(city.market, RbsmError) else rivals_of(city.market, {}) for city in cities]
    wanted = chosen(names, dict.fromkeys(name for own in offered for name in own), "formulation", "compare")
    for city, own in zip(cities, offered, strict=True):
        for name in (name for name in wanted if name in own):
            takes_solver = name in land and "solver" in formulation_class(name).options
            yield from ((city, name, solver) for solver in (solvers if takes_solver else [None]))


def _labels(city: City, name: str, solver: str | None, repeat: int) -> dict[str, Any]:
    size = data_of(city.market).bids.size if isinstance(city.market, LandMarket) else None
    return city.labels | {"size": size, "method": f"{name} + {solver}" if solver else name, "repeat": repeat}


def _parcel(city: City, folder: str | None) -> Callable[[], bytes]:
    """Gives the pickled market. A worker that forks gets it in a file, which only the run's process opens.

    If the bytes passed through the worker, they would stay in its heap and count towards every later run.
    """
    if folder is None:
        return partial(bytes, cloudpickle.dumps(city.market))
    (path := Path(folder, str(id(city)))).write_bytes(cloudpickle.dumps(city.market))
    return path.read_bytes


def _limited(limits: tuple[float, float], options: dict[str, Any], fork: bool, case: Any) -> CaseResult:
    parcel, method, solver = case
    if fork:
        _load_solvers()
    work = partial(attempt, _run, parcel, method, options | {"solver": solver})
    return within_limits(partial(_warm_up, method, solver), work, *limits, fork)


@cache
def _load_solvers() -> None:
    """Once in a worker, and the same whatever is compared, so that every run forks from the same state."""
    _warm_up(Registered("clearing"), None)
    gc.freeze()  # a run's collections would otherwise copy all these pages, and be charged for it


def _warm_up(method: Registered, solver: str | None) -> None:
    with suppress(Exception):  # the run itself reports any failure
        name = method.here()
        synthetic_city(2, 2, 2).solve(name if name in LandMarket.formulations else "clearing", solver=solver)


def _run(parcel: Callable[[], bytes], method: Registered, options: Mapping[str, Any]) -> CaseResult:
    """Processor time is split into building and solving in the proportions of `result.run`."""

    def clock() -> float:
        return process_time() + sum(os.times()[2:4])  # with any solver that is a program of its own

    if isinstance(market := pickle.loads(parcel()), RbsmError):
        raise market
    name = method.here()
    rival, began = rivals_of(market, options)[name], clock()
    row, result = row_of(rival)
    row["seconds"] = seconds = clock() - began
    row["reason"] = " ".join(result.warnings) if result else row["reason"]  # untimed: the same work for all
    row["build_seconds"] = seconds * result.run.build_seconds / result.run.seconds if result else np.nan
    row["solve_seconds"] = seconds - row["build_seconds"]
    cells = {name: np.asarray(cell).item() for name, cell in row.items()}
    if isinstance(result, LandResult):
        cells |= {"binding": float((result.shadow_prices > 0).mean()), "welfare": float(result.welfare)}
    return CaseResult(cells, {} if result is None else {"answer": pd.DataFrame({"value": _answer(result)})})


def _answer(result: Result) -> Array:
    """Numbers without units that tell one equilibrium from another."""
    if not isinstance(result, LandResult):
        table = result.tables().get("prices", pd.DataFrame()).filter(["min_price", "max_price"])
        prices = np.nan_to_num(table.to_numpy(float).ravel(), posinf=0.0, neginf=0.0)
        return prices / (np.abs(prices).max(initial=0.0) or 1.0)
    found, mu = result.city, data_of(result).mu
    occupants = found.located.sum(axis=1)
    numbers = [mu * found.rents.ravel(), mu * found.levels, occupants.ravel() / occupants.max()]
    return np.nan_to_num(np.concatenate(numbers))


class SuiteComparison(Result):
    """Formulations and solvers compared over many cities. Made by `compare_suite`.

    A method is a formulation, with the name of its solver if that is not the package's own.

    Parameters
    ----------
    outcomes
        The labels and the outcome of each repeat of each run, as `compare_suite` collects them.
    resumed
        How many runs were read from the checkpoint.
    seconds
        The time taken.

    Attributes
    ----------
    runs : DataFrame
        A row for each `city` and `method`. `size` is the number of bids. `seconds` is processor time, of
        which `build_seconds` went to stating the problem, and `memory_mb` is the peak. These are medians over
        the repeats, whose times range from `min_seconds` to `max_seconds`. `equilibrium` numbers a city's
        distinct answers from 1, and `distance` is from the first of them. A `status` other than "solved"
        has a `reason`, and is that of the first repeat to fail.
    timings : DataFrame
        The same for each `repeat`.
    methods : DataFrame
        By method: its `runs`, how many it `solved`, and in how many it was the `fastest`. Of the solved runs
        it has the `median_seconds`, the median seconds of `building` and of `solving`, and the `median_ratio`
        to the fastest method. `spread` is the range of a run's repeats over their median, in the median run.
        `most_mb` is the most memory that a run took.
    profiles : DataFrame
        The share of cities that each method solves within a ratio of the best time. There is a row for each
        ratio and a column for each method (Dolan and Moré 2002).
    methods_by_factor, profiles_by_factor : DataFrame
        Those two for each level of each factor.
    times : DataFrame
        Median seconds of the solved runs: a row for each size and a column for each method.
    success : DataFrame
        The share of cities solved: rows by factor of numbers and level, and a column for each method.
        `binding` is the share of limits that bind in those cities.
    equilibria : DataFrame
        Where methods disagree, by city and equilibrium: the `methods`, `welfare` and `distance`.
    factors : list of str
        The columns of `runs` by which the cities are grouped.
    resumed : int
        How many runs were read from the checkpoint.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        Always empty: a failure is a row of `runs`.
    """

    def __init__(self, outcomes: Sequence[tuple[dict, CaseResult]], resumed: int, seconds: float) -> None:
        labels, seen = pd.DataFrame([own for own, _ in outcomes]), defaultdict[str, list](list)
        apart = np.fmax(DISTINCT, 100 * labels["tol"].max())
        found = [one.cells | _numbered(one, seen[own["city"]], apart) for own, one in outcomes]
        counts = dict.fromkeys(("size", "variables", "iterations", "equilibrium"), "Int64")
        self.timings = timings = labels.join(pd.DataFrame(found, columns=FOUND)).astype(counts)
        self.factors, self.resumed = [name for name in labels if name not in LABELS], resumed
        self.runs = runs = _over_repeats(timings)
        solved, names = runs[runs["status"] == "solved"], list(runs["method"].unique())
        self.run = Run(", ".join(names), "several", int(runs["iterations"].sum()), seconds)
        self.residual, self.warnings = float(solved["residual"].max()), ()

        scored = _scored(runs, is_repeated=len(timings) > len(runs))
        self.methods, self.profiles = _methods(scored), _profiles(scored)
        self.methods_by_factor = _by_level(_methods, scored, self.factors)
        self.profiles_by_factor = _by_level(_profiles, scored, self.factors)
        self.success = _by_level(_success, runs, runs[self.factors].select_dtypes("number")).droplevel(-1)
        times = _by_level(_methods, scored, ["size"])["median_seconds"].dropna().droplevel(0).unstack()
        self.times = times.reindex(columns=names).rename_axis(index="size", columns=None)
        split = solved[solved["city"].isin(solved.loc[solved["equilibrium"] > 1, "city"])]
        same = split.groupby(["city", "equilibrium"], sort=False)
        self.equilibria = same[["welfare", "distance"]].first()
        self.equilibria.insert(0, "methods", same["method"].agg(", ".join))

    def overview(self) -> Overview:
        runs, split, tol = self.runs, self.equilibria.index.unique("city"), self.runs["tol"].max()
        failures = runs.loc[runs["status"] != "solved", "status"].value_counts()
        notes = [f"Each was timed {counted(self.timings['repeat'].max(), 'time')}, in a new process."]
        if len(failures):
            notes.append(f"Not solved: {listing([f'{n} {status}' for status, n in failures.items()], 8)}.")
        if len(split):
            notes.append(f"Methods found different equilibria in {counted(len(split), 'city', 'cities')}.")
        if self.resumed:
            notes.append(f"{counted(self.resumed, 'timing')} came from the checkpoint.")
        medians = self.methods_by_factor["median_seconds"].unstack(sort=False).rename(index=as_text)
        return Overview(
            f"{len(runs) - failures.sum():,} of {counted(len(runs), 'run')} solved",
            f"{counted(runs['city'].nunique(), 'city', 'cities')}, {self.run.seconds:,.1f} s",
            f"Largest residual {self.residual:.0e}." if failures.sum() < len(runs) else "",
            notes,
            f"{printed(self.methods)}\n\nMedian seconds of the solved runs:\n{printed(medians)}",
            qualifier="" if np.isnan(tol) else f", at tol {tol:g}",
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        summaries = {name: getattr(self, name).reset_index() for name in SUMMARIES}
        return {"runs": self.runs.copy(), "timings": self.timings.copy()} | summaries

    def summary(self) -> dict[str, Any]:
        own = {"runs": self.runs["status"].value_counts().to_dict(), "repeats": self.timings["repeat"].max()}
        return super().summary() | own | {"converged": "solved" in own["runs"], "tol": self.runs["tol"].max()}


def _over_repeats(timings: pd.DataFrame) -> pd.DataFrame:
    """A row for each city and method: the first repeat that failed, if any, with the medians of all."""
    repeats = timings.groupby(keys := ["city", "method"], sort=False)
    runs = timings.loc[timings["status"].eq("solved").groupby(repeats.ngroup()).idxmin()].set_index(keys)
    spread = repeats.agg(min_seconds=("seconds", "min"), max_seconds=("seconds", "max"))
    return runs.assign(**repeats[MEDIANS].median(), **spread).drop(columns="repeat").reset_index()


def _scored(runs: pd.DataFrame, is_repeated: bool) -> pd.DataFrame:
    """With times only where a run was solved, their ratio to the city's best, and their spread.

    The new columns begin with an underscore, so that they replace no factor of the user's.
    """
    times = runs[["seconds", "build_seconds", "solve_seconds"]].where(runs["status"] == "solved")
    seconds = times["seconds"].clip(QUICKEST)
    ratio = seconds / seconds.groupby(runs["city"]).transform("min")
    spread = (runs["max_seconds"] - runs["min_seconds"]) / seconds if is_repeated else np.nan
    return runs.assign(**times, _ratio=ratio, _fastest=ratio == 1, _spread=spread)


def _methods(scored: pd.DataFrame) -> pd.DataFrame:
    return scored.groupby("method", sort=False).agg(
        runs=("city", "size"),
        solved=("seconds", "count"),
        fastest=("_fastest", "sum"),
        median_seconds=("seconds", "median"),
        building=("build_seconds", "median"),
        solving=("solve_seconds", "median"),
        spread=("_spread", "median"),
        median_ratio=("_ratio", "median"),
        most_mb=("memory_mb", "max"),
    )


def _profiles(scored: pd.DataFrame) -> pd.DataFrame:
    steps, methods = np.union1d(scored["_ratio"].dropna(), 1.0), scored.groupby("method", sort=False)
    shares = {name: (own.to_numpy() <= steps[:, None]).mean(axis=1) for name, own in methods["_ratio"]}
    return pd.DataFrame(shares, pd.Index(steps, name="ratio"))


def _success(runs: pd.DataFrame) -> pd.DataFrame:
    solved = runs["status"].eq("solved").groupby(runs["method"], sort=False).mean()
    return pd.DataFrame([{"binding": runs["binding"].mean()} | solved.to_dict()])


def _by_level(table_of: Callable, runs: pd.DataFrame, factors: Iterable[Any]) -> pd.DataFrame:
    """A table for each level of each factor. Of synthetic cities, only those that differ in no other."""
    tables = dict[Any, pd.DataFrame]()
    for factor in factors:
        alike = runs[runs["varies"].isin(["base", factor])] if "varies" in runs else runs
        tables |= {(factor, level): table_of(own) for level, own in alike.groupby(factor)}
    return pd.concat(tables or {("", ""): table_of(runs).head(0)}, names=["factor", "level"])


def _numbered(outcome: CaseResult, seen: list[Any], apart: float) -> dict[str, Any]:
    """Which of a city's equilibria this is. A new one joins those `seen`."""
    if not len(answer := outcome.tables.get("answer", pd.DataFrame()).to_numpy(float)):
        return {}
    distances = [float(np.abs(answer - other).max()) for other in seen]
    number = next((n for n, distance in enumerate(distances) if distance <= apart), len(seen))
    if number == len(seen):
        seen.append(answer)
    return {"equilibrium": number + 1, "distance": distances[0] if distances else 0.0}
