"""Strong externalities give several equilibria. Look for them from many starts."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.data import LandData
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.formulations.formulation import converge, settle
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.solving import conclude, first_point, new_formulation, require_memory, resolve
from rbsm_opt.land.starts import random_start
from rbsm_opt.land.system import State
from rbsm_opt.progress import progress_bar
from rbsm_opt.tables.sections import Section, Whole
from rbsm_opt.words import counted

DISTINCT = 1e-4  # the distance beyond which two results are different equilibria


class Search(Section):
    """The arguments of a search for several equilibria."""

    starts: Whole = Field(ge=1, le=10_000)
    seed: Whole = Field(ge=0)


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Result):
    """The distinct equilibria that were found: stable ones first, and then by welfare. There may be more.

    Made by `LandMarket.equilibria`. It can be indexed and looped over, like `results`.

    Attributes
    ----------
    results : tuple of LandResult
        One for each equilibrium.
    hits : tuple of int
        How many starts led to each.
    starts : int
        How many were tried.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    results: tuple[LandResult, ...]
    hits: tuple[int, ...]
    starts: int
    run: Run
    residual: float
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, position: int) -> LandResult:
        return self.results[position]

    def __iter__(self) -> Iterator[LandResult]:
        return iter(self.results)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each equilibrium, numbered from 1.

        It has the number of `starts` that led to it, its `welfare` in money, its `spectral_radius`, whether
        it is `stable`, and its relative `distance` from the first.
        """
        rows = [
            (hits, r.welfare, r.stability.spectral_radius, r.stability.stable, r.distance(self[0]))
            for r, hits in zip(self.results, self.hits, strict=True)
        ]
        index = pd.RangeIndex(1, len(rows) + 1, name="equilibrium")
        return pd.DataFrame(rows, index, ["starts", "welfare", "spectral_radius", "stable", "distance"])

    def overview(self) -> Overview:
        found, run = "One equilibrium" if len(self) == 1 else f"{len(self)} distinct equilibria", self.run
        welfare = self.table["welfare"].map(self[0].market.units.flow)
        return Overview(
            f"{found} found from {counted(self.starts, 'start')}",
            f"{run.formulation}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            story=list(self._story()),
            table=self.table.assign(welfare=welfare).to_string(),
        )

    def _story(self) -> Iterator[str]:
        if len(welfare := [result.welfare for result in self if result.stable]) > 1:
            gap = self[0].market.units.flow(max(welfare) - min(welfare))
            yield f"The city can settle in at least {len(welfare)} ways, depending on where it starts."
            yield f"The best of them is worth {gap} more than the worst."
        elif welfare:
            yield "The searches found one way in which the city can settle. There may be others."

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"equilibria": self.table.reset_index()}

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "land", "equilibria": len(self), "starts": self.starts}

    def files(self) -> dict[str, Any]:
        files = super().files()
        for n, result in enumerate(self, 1):
            files |= {f"equilibrium-{n}/{path}": file for path, file in result.files().items()}
        return files


def find_equilibria(
    market: Any, data: LandData, starts: int, seed: int, formulation: str, max_iterations: int | None
) -> Equilibria:
    """The first start is the usual one. The others let random neighbourhoods drift to rest."""
    search = Search.checked({"starts": starts, "seed": seed}, "equilibria")
    name, starts, began = resolve(formulation, data), search.starts, perf_counter()
    economy, generator = prepare(data), np.random.default_rng(search.seed)
    require_memory(name, economy)
    hits, iterations = Counter[LandResult](), 0
    with progress_bar("Searching", starts, "starts") as bar:
        for n in range(starts):
            method, started = new_formulation(name, max_iterations), perf_counter()
            if n == 0:
                state: State | None = converge(method, economy, first_point(market, economy))
            else:
                state = settle(method, economy, random_start(economy, generator))
            iterations += method.iterations
            with suppress(ConvergenceError):
                if state is not None:
                    result = conclude(market, name, method, state, started, [])
                    hits[next((known for known in hits if result.distance(known) < DISTINCT), result)] += 1
            bar.update()
    if not hits:
        raise ConvergenceError(f"None of {starts} starts converged with {name}.", iterations=iterations)
    results = tuple(sorted(hits, key=lambda result: (not result.stable, -result.welfare)))
    run, lost = Run(name, results[0].run.solver, iterations, perf_counter() - began), starts - hits.total()
    warnings = (f"{lost} of {starts} starts did not converge.",) if lost else ()
    residual = max(result.residual for result in results)
    return Equilibria(results, tuple(hits[result] for result in results), starts, run, residual, warnings)
