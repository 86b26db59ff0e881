"""Strong externalities give several equilibria. Look for them from many starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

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

DISTINCT = 1e-4  # the distance beyond which two results are different equilibria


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
        found = "One equilibrium" if len(self) == 1 else f"{len(self)} distinct equilibria"
        return Overview(
            f"{found} found from {self.starts} starts",
            f"{self.run.formulation}, {self.run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            table=self.table.to_string(),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"equilibria": self.table.reset_index()}

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "land", "equilibria": len(self), "starts": self.starts}

    def files(self) -> dict[str, Any]:
        each = {
            f"equilibrium-{n}/{path}": file for n, r in enumerate(self, 1) for path, file in r.files().items()
        }
        return {**super().files(), **each}


def find_equilibria(
    market: Any, data: LandData, starts: int, seed: int, formulation: str, **options: Any
) -> Equilibria:
    """The first start is the usual one. The others let random neighbourhoods drift to rest."""
    name, began = resolve(formulation, data), perf_counter()
    economy, generator = prepare(data), np.random.default_rng(seed)
    require_memory(name, economy)
    hits: dict[LandResult, int] = {}
    iterations = 0
    with progress_bar("Searching", starts, "starts") as bar:
        for n in range(starts):
            method, started = new_formulation(name, **options), perf_counter()
            if n == 0:
                state: State | None = converge(method, economy, first_point(market, economy))
            else:
                state = settle(method, economy, random_start(economy, generator))
            iterations += method.iterations
            with suppress(ConvergenceError):
                if state is not None:
                    result = conclude(market, name, method, state, started, [])
                    known = next((other for other in hits if result.distance(other) < DISTINCT), result)
                    hits[known] = hits.get(known, 0) + 1
            bar.update()
    if not hits:
        raise ConvergenceError(
            f"None of {starts} starts reached an equilibrium with {name}.", iterations=iterations
        )
    results = sorted(hits, key=lambda result: (not result.stable, -result.welfare))
    lost = starts - sum(hits.values())
    return Equilibria(
        results=tuple(results),
        hits=tuple(hits[result] for result in results),
        starts=starts,
        run=Run(name, results[0].run.solver, iterations, perf_counter() - began),
        residual=max(result.residual for result in results),
        warnings=(f"{lost} of {starts} starts did not converge.",) if lost else (),
    )
