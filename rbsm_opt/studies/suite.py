"""Formulations and solvers over many cities, compared as a paper would.

The cities are a user's folder of models, or seeded ones of graded difficulty: a base city, and others that
differ from it in one factor. Every method runs on every city, in a process of its own and within limits.
"""

from __future__ import annotations

import gc
import os
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.land import LandMarket, LandResult, synthetic_city
from rbsm_opt.land.data import Array
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.formulations import formulation_class
from rbsm_opt.land.market import data_of
from rbsm_opt.land.solving import new_formulation
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments, chosen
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
from rbsm_opt.studies.compare import WithLatex, rivals_of, row_of
from rbsm_opt.words import counted, listing

__all__ = ["SuiteComparison", "compare_suite"]

USUAL = {"sharpness": 1.0, "externality": 0.3, "room": 1.0}  # of the base city
FACTORS = ("size", *USUAL)
GRADED = {"sharpness": [4, 16, 64], "externality": [3, 10, 30], "room": [4, 0.1, 0.003]}
SUITES: dict[str, dict[str, Any]] = {  # the first size is the base city's: agents, types and zones
    "tiny": {"size": [(3, 2, 4), (6, 3, 8)], "sharpness": [4], "externality": [1.5], "room": [0.1]},
    "small": {"size": [(6, 3, 12), (3, 2, 4), (10, 4, 30), (20, 6, 60), (25, 8, 80)], **GRADED},
    "large": {"size": [(20, 6, 60), (6, 3, 12), (40, 8, 150), (65, 12, 404)], **GRADED},
}
SEEDS = {"tiny": 1, "small": 3, "large": 5}  # cities of each difficulty
MEASURES = ("seconds", "memory_mb", "variables", "iterations", "residual", "binding", "welfare")
COUNTS = ("size", "variables", "iterations", "equilibrium")
QUICKEST = 1e-3  # seconds, below which times cannot be told apart


@dataclass(frozen=True, eq=False)
class City:
    market: Market | RbsmError  # or why it could not be read
    labels: dict[str, Any]  # its name as `city`, and any grades


Trial = tuple[City, str, str | None]  # with a formulation, and any solver other than its own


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
    cities = _cities(suite, given.seed)
    trials, records = list(_trials(cities, formulations, _solvers(solvers, max_iterations))), None
    if checkpoint is not None:
        models = {city: key_of(city.market, options, limits) for city in cities}
        records = Records(checkpoint, {trial: key_of(models[trial[0]], *trial[1:]) for trial in trials})
    # Only a run's own process opens its market, so that none is left in the memory of the next.
    pickled = {city: cloudpickle.dumps(city.market) for city in cities}
    cases = {trial: (pickled[trial[0]], *trial[1:]) for trial in trials}
    work = partial(_limited, limits, options, executor == "processes" and sys.platform == "linux")
    found, resumed = run_all(work, cases, executor, workers, records, ("Comparing", "runs"))
    outcomes = [(_labels(*trial), outcome) for trial, outcome in found.items()]
    return SuiteComparison(outcomes, len(resumed), perf_counter() - started)


def _cities(suite: str | PathLike[str], seed: int | None) -> list[City]:
    """A name that is both a suite's and a folder's means the suite."""
    if isinstance(suite, str) and suite in SUITES:
        return list(_graded(SUITES[suite], range(seed or 0, (seed or 0) + SEEDS[suite])))
    if not isinstance(suite, str | PathLike) or not str(suite) or not Path(suite).is_dir():
        raise InputError(f"There is no suite or folder '{suite}'. {suggestion(str(suite), SUITES)}")
    if seed is not None:
        raise InputError("A seed only chooses synthetic cities. Leave it out for a folder of models.")
    cities = []
    for model in sorted(Path(suite).glob("*/model.toml")):
        try:
            cities.append(City(load(model.parent), {"city": model.parent.name}))
        except RbsmError as error:
            cities.append(City(error, {"city": model.parent.name}))
    if not cities:
        raise InputError(f"{suite}: no folder in it has a model.toml. Give the folder that holds the models.")
    return cities


def _graded(levels: Mapping[str, list[Any]], seeds: range) -> Iterator[City]:
    base = {"size": levels["size"][0], **USUAL}
    steps = [(factor, level) for factor in FACTORS for level in levels[factor] if level != base[factor]]
    for factor, level in [("base", ""), *steps]:
        name = f"{factor} {'x'.join(map(str, level)) if factor == 'size' else level}".strip()
        size = level if factor == "size" else base["size"]
        grades = {key: float(level) if key == factor else usual for key, usual in USUAL.items()}
        for seed in seeds:
            market = synthetic_city(*size, externality=grades["externality"], room=grades["room"], seed=seed)
            market = market.replace(mu=grades["sharpness"], lambda_=grades["sharpness"])
            yield City(market, {"city": f"{name}, seed {seed}", "varies": factor, **grades, "seed": seed})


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


def _labels(city: City, formulation: str, solver: str | None) -> dict[str, Any]:
    size = data_of(city.market).bids.size if isinstance(city.market, LandMarket) else None
    return city.labels | {"size": size, "method": f"{formulation} + {solver}" if solver else formulation}


def _limited(limits: tuple[float, float], options: dict[str, Any], fork: bool, case: Any) -> CaseResult:
    market, formulation, solver = case
    if fork:
        _load_solvers()
    work = partial(attempt, _run, market, formulation, (options | {"solver": solver}) if solver else options)
    return within_limits(partial(_warm_up, formulation, solver), work, *limits, fork)


@cache
def _load_solvers() -> None:
    """Once in a worker, and the same whatever is compared, so that every run forks from the same state."""
    _warm_up("clearing", None)
    gc.freeze()  # a run's collections would otherwise copy all these pages, and be charged for it


def _warm_up(formulation: str, solver: str | None) -> None:
    with suppress(RbsmError):
        name = formulation if formulation in LandMarket.formulations else "clearing"
        synthetic_city(2, 2, 2).solve(name, solver=solver)


def _run(pickled: bytes, formulation: str, options: Mapping[str, Any]) -> CaseResult:
    def clock() -> float:
        return process_time() + sum(os.times()[2:4])  # with any solver that is a program of its own

    def solve() -> Result:
        """The clock stops before the result's warnings, which cost the same whoever solved it."""
        try:
            return rivals_of(market, options)[formulation]()
        finally:
            times.append(clock())

    if isinstance(market := pickle.loads(pickled), RbsmError):
        raise market
    times = [clock()]
    row, result = row_of(solve)
    cells = {name: np.asarray(cell).item() for name, cell in row.items()} | {"seconds": times[1] - times[0]}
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


class SuiteComparison(WithLatex):
    """Formulations and solvers compared over many cities. Made by `compare_suite`.

    A method is a formulation, with the name of its solver if that is not the package's own.

    Parameters
    ----------
    outcomes
        The labels and the outcome of each run, as `compare_suite` collects them.
    resumed
        How many runs were read from the checkpoint.
    seconds
        The time taken.

    Attributes
    ----------
    runs : DataFrame
        A row for each `city` and `method`. `size` is the number of bids, `seconds` is processor time, and
        `memory_mb` is the peak. `equilibrium` numbers a city's distinct answers from 1, and `distance` is
        from the first of them. A `status` other than "solved" has a `reason`.
    resumed : int
        How many runs were read from the checkpoint.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        Always empty: a failure is a row of `runs`.
    """

    def __init__(
        self, outcomes: Sequence[tuple[dict[str, Any], CaseResult]], resumed: int, seconds: float
    ) -> None:
        seen: dict[str, list[Any]] = {}
        cells = [one.cells | _numbered(one, seen.setdefault(labels["city"], [])) for labels, one in outcomes]
        found = pd.DataFrame(cells, columns=["status", *MEASURES, "equilibrium", "distance", "reason"])
        runs = pd.DataFrame([labels for labels, _ in outcomes]).join(found)
        self.runs, self.resumed = runs.astype(dict.fromkeys(COUNTS, "Int64")), resumed
        self._solved = self.runs[runs["status"] == "solved"]
        self._methods = list(runs["method"].unique())
        self.run = Run(", ".join(self._methods), "several", int(runs["iterations"].sum()), seconds)
        self.residual, self.warnings = float(self._solved["residual"].max()), ()

    def _varying(self, factor: str) -> pd.DataFrame:
        """The runs on cities that differ in no other factor."""
        return self.runs[self.runs["varies"].isin(["base", factor])] if "varies" in self.runs else self.runs

    @cached_property
    def _ratios(self) -> pd.Series:
        """Each run's time over the best on its city, and inf for a failure."""
        seconds = self._solved["seconds"].clip(QUICKEST)
        best = seconds.groupby(self._solved["city"]).transform("min")
        return (seconds / best).reindex(self.runs.index, fill_value=np.inf)

    @property
    def methods(self) -> pd.DataFrame:
        """By method: its `runs`, how many it `solved`, and in how many it was the `fastest`.

        Of the solved runs, it has the `median_seconds` and the `median_ratio` to the fastest method.
        `most_mb` is the most memory that a run took.
        """
        runs = self.runs.assign(fastest=self._ratios == 1, ratio=self._ratios.replace(np.inf, np.nan))
        runs["seconds"] = self._solved["seconds"]  # and blank for a failure
        return runs.groupby("method", sort=False).agg(
            runs=("city", "size"),
            solved=("seconds", "count"),
            fastest=("fastest", "sum"),
            median_seconds=("seconds", "median"),
            median_ratio=("ratio", "median"),
            most_mb=("memory_mb", "max"),
        )

    @property
    def profiles(self) -> pd.DataFrame:
        """The share of cities that each method solves within a ratio of the best time.

        There is a row for each ratio and a column for each method (Dolan and Moré 2002).
        """
        steps = np.unique(np.append(self._ratios[self._ratios < np.inf], 1.0))
        shares = {
            method: np.searchsorted(np.sort(ratios), steps, side="right") / len(ratios)
            for method, ratios in self._ratios.groupby(self.runs["method"], sort=False)
        }
        return pd.DataFrame(shares, pd.Index(steps, name="ratio"))

    @property
    def times(self) -> pd.DataFrame:
        """Median seconds of the solved runs: a row for each size and a column for each method.

        Cities that are harder in another way than size are left out.
        """
        runs = self._varying("size").query("status == 'solved'")
        medians = runs.groupby(["size", "method"])["seconds"].median().unstack()
        return medians.reindex(columns=self._methods).rename_axis(columns=None)

    @property
    def success(self) -> pd.DataFrame:
        """The share of cities solved: rows by factor and level, and a column for each method.

        `binding` is the share of limits that bind in those cities.
        """
        tables = {}
        for factor in self.runs.filter(FACTORS).columns:  # a user's cities have only a size
            runs = self._varying(factor)
            level = runs[factor].astype(float).rename("level")
            shares = (runs["status"] == "solved").groupby([level, runs["method"]]).mean().unstack()
            binding = runs["binding"].groupby(level).mean()
            tables[factor] = pd.concat([binding, shares.reindex(columns=self._methods)], axis=1)
        return pd.concat(tables, names=["factor"])

    @property
    def equilibria(self) -> pd.DataFrame:
        """Where methods disagree, by city and equilibrium: the `methods`, `welfare` and `distance`."""
        several = self._solved["city"].isin(self._solved.loc[self._solved["equilibrium"] > 1, "city"])
        runs = self._solved[several].groupby(["city", "equilibrium"], sort=False)
        return runs["method"].agg(", ".join).to_frame("methods").join(runs[["welfare", "distance"]].first())

    def overview(self) -> Overview:
        runs, split = self.runs, self.equilibria.index.unique("city")
        seconds = runs["seconds"].sum()
        failures = runs.loc[runs["status"] != "solved", "status"].value_counts()
        notes = []
        if len(failures):
            notes.append(f"Not solved: {listing([f'{n} {status}' for status, n in failures.items()], 8)}.")
        if len(split):
            notes.append(f"Methods found different equilibria in {counted(len(split), 'city', 'cities')}.")
        if self.resumed:
            notes.append(f"{counted(self.resumed, 'run')} came from the checkpoint.")
        table = self.methods.rename(columns=lambda name: name.replace("_", " ")).rename_axis(None)
        return Overview(
            f"{len(self._solved):,} of {counted(len(runs), 'run')} solved",
            f"{counted(runs['city'].nunique(), 'city', 'cities')}, {seconds:,.1f} s of processor time",
            f"Largest residual {self.residual:.0e}." if len(self._solved) else "",
            notes,
            table.to_string(float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}", na_rep="-"),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        summaries = ("methods", "profiles", "times", "success", "equilibria")
        return {"runs": self.runs.copy()} | {name: getattr(self, name).reset_index() for name in summaries}

    def summary(self) -> dict[str, Any]:
        statuses = self.runs["status"].value_counts().to_dict()
        return {**super().summary(), "converged": bool(len(self._solved)), "runs": statuses}


def _numbered(outcome: CaseResult, seen: list[Any]) -> dict[str, Any]:
    """Which of a city's equilibria this is. A new one joins those `seen`."""
    if not len(answer := outcome.tables.get("answer", pd.DataFrame()).to_numpy(float)):
        return {}
    distances = [float(np.abs(answer - other).max()) for other in seen]
    number = next((n for n, distance in enumerate(distances) if distance <= DISTINCT), len(seen))
    if number == len(seen):
        seen.append(answer)
    return {"equilibrium": number + 1, "distance": distances[0] if distances else 0.0}
