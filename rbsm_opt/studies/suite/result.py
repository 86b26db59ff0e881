"""A suite's runs, and the tables that sum them up."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Run
from rbsm_opt.land.interface import DISTINCT
from rbsm_opt.scenarios.runner.attempts import CaseResult
from rbsm_opt.studies.latex import WithLatex
from rbsm_opt.studies.suite.cities import FACTORS
from rbsm_opt.words import counted, listing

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
