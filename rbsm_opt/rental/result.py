"""A checked rental market equilibrium, with the user's labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError
from rbsm_opt.rental import sampling
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import RentalEquilibrium
from rbsm_opt.rental.goodness import Discrepancy, discrepancy
from rbsm_opt.rental.likelihood import DRAWS, LikelihoodRatio, likelihood_ratio
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket


@dataclass(frozen=True, eq=False, repr=False)
class RentalResult(Result):
    """Made by `RentalMarket.solve`. Every table is a fresh copy, in the order of the categories."""

    market: RentalMarket
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _data: RentalData
    _found: RentalEquilibrium
    _remarks: tuple[str, ...] = ()  # on how the formulation was chosen

    @property
    def prices(self) -> pd.DataFrame:
        """`min_price` and `max_price` by category; NaN for one that was not asked for."""
        found = {f"{extreme}_price": rents for extreme, rents in self._found.rents.items()}
        return pd.DataFrame(found, self._data.categories.index).reindex(columns=["min_price", "max_price"])

    @property
    def rents(self) -> pd.Series:
        """The maximum rents, which the paper studies, unless only the minimum were solved for."""
        return self._data.categories.series(self._found.rents[self._extreme], "rent")

    @property
    def _extreme(self) -> str:
        return "max" if "max" in self._found.rents else "min"

    @property
    def quality(self) -> pd.Series:
        """h_k, by the common tastes."""
        return self._data.categories.series(self._data.quality(self._data.values()), "quality")

    @property
    def occupancy(self) -> pd.DataFrame:
        """`households`, `lowest_income` and `highest_income` at `rents`, by category and any group."""
        return self._found.occupancy[self._extreme].frame(self._data)

    @property
    def discrepancy(self) -> Discrepancy:
        """The decomposition of the listings' squares around `rents`."""
        return discrepancy(self._data.categories, self.rents.to_numpy())

    @property
    def eta(self) -> float:
        """The discrepancy measure of eq. 4.4."""
        return self.discrepancy.eta

    def likelihood_ratio(self, *, draws: int = DRAWS, seed: int = 0) -> LikelihoodRatio:
        """The test of section 7, that `rents` are the true means of the listings."""
        return likelihood_ratio(self._data.categories, self.rents.to_numpy(), draws, seed)

    def simulate(self, *, sd: float | None = None, seed: int = 0) -> pd.DataFrame:
        """A listing for each unit, with a normal error around `rents`: of `sd`, or of its category's own."""
        return sampling.simulate(self._data, self.rents.to_numpy(), sd, seed)

    def sampling_experiment(
        self, sizes: Sequence[int] = (1, 10, 25, 100), *, sd: float | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """How far from equilibrium households are when each averages n listings, for each n in `sizes`."""
        if self.run.formulation != "lemma":
            raise InputError(
                "The sampling experiment needs the equilibrium of Lemma 4.4. Solve with 'lemma'."
            )
        return sampling.sampling_experiment(self._data, self.rents.to_numpy(), sizes, sd, seed)

    def overview(self) -> Overview:
        run, data = self.run, self._data
        size = f"{data}."
        if unhoused := data.households - self.occupancy["households"].sum():
            size += f" {unhoused:,} do not rent."
        if data.categories.means is not None:
            size += f" Against the listings, eta is {self.eta:.4f}."
        return Overview(
            "Equilibrium found",
            f"{run.formulation}, {run.solver}, {counted(run.iterations, 'iteration')}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            [size, *self._remarks, *([str(data.listings)] if data.listings else [])],
            self.prices.dropna(axis=1).to_string(
                max_rows=30, index_names=False, float_format="{:,.2f}".format
            ),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "prices": self.prices.reset_index(),
            "occupancy": self.occupancy.join(self.quality).reset_index(),
            **(self._data.listings.tables() if self._data.listings else {}),
        }

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "kind": "rental",
            "prices": list(self._found.rents),
            "residuals": self._found.residuals,
            **({} if self._data.categories.means is None else self.discrepancy.summary()),
        }

    def distance(self, other: RentalResult) -> float:
        """The largest gap in rents, relative to the largest rent."""
        gaps = (self.prices - other.prices).dropna(axis=1)
        if gaps.empty:
            raise InputError(
                "The two results have different categories or extremes, so they have no distance."
            )
        return float(np.abs(gaps.to_numpy()).max() / (self.rents.max() or 1.0))
