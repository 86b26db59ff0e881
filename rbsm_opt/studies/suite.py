"""The cities of a suite: seeded ones of graded difficulty, or a user's folder of models."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.land import LandMarket, LandResult, synthetic_city
from rbsm_opt.land.interface import DISTINCT, answer_in, data_of, formulation_class, new_formulation
from rbsm_opt.loading import load
from rbsm_opt.scenarios.common import arguments, chosen
from rbsm_opt.scenarios.runner import (
    CaseResult,
    Records,
    attempt,
    check_choice,
    key_of,
    market_key,
    run_all,
    watchers,
    within_limits,
)
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.studies.compare import WithLatex, rivals_of, row_of
from rbsm_opt.words import counted, listing

__all__ = ["SuiteComparison", "compare_suite"]

USUAL = {"sharpness": 1.0, "externality": 0.3, "room": 1.0}
FACTORS = ("size", *USUAL)
SUITES: dict[str, dict[str, Any]] = {  # the first size is the base city's: agents, types and zones
    "tiny": {
        "seeds": 1,
        "size": [(3, 2, 4), (6, 3, 8)],
        "sharpness": [4],
        "externality": [1.5],
        "room": [0.1],
    },
    "small": {
        "seeds": 3,
        "size": [(6, 3, 12), (3, 2, 4), (10, 4, 30), (20, 6, 60), (25, 8, 80)],
        "sharpness": [4, 16, 64],
        "externality": [3, 10, 30],
        "room": [4, 0.1, 0.003],
    },
    "large": {
        "seeds": 5,
        "size": [(20, 6, 60), (6, 3, 12), (40, 8, 150), (65, 12, 404)],
        "sharpness": [4, 16, 64],
        "externality": [3, 10, 30],
        "room": [4, 0.1, 0.003],
    },
}


@dataclass(frozen=True, eq=False)
class City:
    name: str
    market: Market | RbsmError  # or why it could not be read
    grades: dict[str, Any] = field(default_factory=dict)


def cities_of(suite: str | PathLike[str], seed: int | None) -> list[City]:
    """A name that is both a suite's and a folder's means the suite."""
    if isinstance(suite, str) and suite in SUITES:
        return list(_graded(SUITES[suite], seed or 0))
    if not isinstance(suite, str | PathLike) or not str(suite) or not Path(suite).is_dir():
        raise InputError(f"There is no suite or folder '{suite}'. {suggestion(str(suite), SUITES)}")
    if seed is not None:
        raise InputError("A seed only chooses synthetic cities. Leave it out for a folder of models.")
    models = sorted(Path(suite).glob("*/model.toml"))
    if not models:
        raise InputError(f"{suite}: no folder in it has a model.toml. Give the folder that holds the models.")
    return [_read(model.parent) for model in models]


def _read(folder: Path) -> City:
    try:
        return City(folder.name, load(folder))
    except RbsmError as error:
        return City(folder.name, error)


def _graded(plan: dict[str, Any], first_seed: int) -> Iterator[City]:
    """The base city, and those that differ from it in one factor, each for every seed."""
    base = {"size": plan["size"][0], **USUAL}
    steps = [(factor, level) for factor in FACTORS for level in plan[factor] if level != base[factor]]
    for factor, level in [("base", None), *steps]:
        grades = base if level is None else base | {factor: level}
        size, sharpness = grades["size"], float(grades["sharpness"])
        label = "x".join(map(str, size)) if factor == "size" else level
        for seed in range(first_seed, first_seed + plan["seeds"]):
            market = synthetic_city(*size, externality=grades["externality"], room=grades["room"], seed=seed)
            yield City(
                f"{factor}{'' if level is None else f' {label}'}, seed {seed}",
                market.replace(mu=sharpness, lambda_=sharpness),
                {"varies": factor, **{name: float(grades[name]) for name in USUAL}, "seed": seed},
            )


# A suite's runs, and the tables that sum them up.


MEASURES = {
    "status": object,
    "seconds": float,
    "memory_mb": float,
    "variables": "Int64",
    "iterations": "Int64",
    "residual": float,
    "binding": float,
    "welfare": float,
    "equilibrium": "Int64",
    "distance": float,
    "reason": object,
}
QUICKEST = 1e-3  # seconds, below which times cannot be told apart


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
        labelled = pd.DataFrame([labels for labels, _ in outcomes]).astype({"size": "Int64"})
        self.runs = labelled.join(pd.DataFrame(cells, columns=list(MEASURES)).astype(MEASURES))  # type: ignore[arg-type]
        self.resumed = resumed  # runs that were read from the checkpoint
        self._solved = self.runs[self.runs["status"] == "solved"]
        self.run = Run(
            ", ".join(self.runs["method"].unique()), "several", int(self.runs["iterations"].sum()), seconds
        )
        self.residual, self.warnings = float(self._solved["residual"].max()), ()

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
        solved = self.runs["status"] == "solved"
        runs = self.runs.assign(
            solved=solved,
            fastest=self._ratios == 1,
            ratio=self._ratios.where(solved),
            seconds=self.runs["seconds"].where(solved),
        )
        return runs.groupby("method", sort=False).agg(
            runs=("city", "size"),
            solved=("solved", "sum"),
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
        runs = (
            self._solved[self._solved["varies"].isin(["base", "size"])]
            if "varies" in self.runs
            else self._solved
        )
        medians = runs.groupby(["size", "method"])["seconds"].median().unstack()
        return medians.reindex(columns=self.runs["method"].unique()).rename_axis(columns=None)

    @property
    def success(self) -> pd.DataFrame:
        """The share of cities solved: rows by factor and level, and a column for each method.

        `binding` is the share of limits that bind in those cities.
        """
        tables = {}
        for factor in FACTORS if "varies" in self.runs else FACTORS[:1]:
            runs = (
                self.runs[self.runs["varies"].isin(["base", factor])] if "varies" in self.runs else self.runs
            )
            level = runs[factor].astype(float).rename("level")
            shares = (runs["status"] == "solved").groupby([level, runs["method"]]).mean().unstack()
            shares = shares.reindex(columns=self.runs["method"].unique())
            tables[factor] = pd.concat([runs["binding"].groupby(level).mean(), shares], axis=1)
        return pd.concat(tables, names=["factor"])

    @property
    def equilibria(self) -> pd.DataFrame:
        """Where methods disagree, by city and equilibrium: the `methods`, `welfare` and `distance`."""
        several = self._solved["city"].isin(self._solved.loc[self._solved["equilibrium"] > 1, "city"])
        return (
            self._solved[several]
            .groupby(["city", "equilibrium"], sort=False)
            .agg(methods=("method", ", ".join), welfare=("welfare", "first"), distance=("distance", "first"))
        )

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


# Every method on every city of a suite, each run within its limits.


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
