"""A checked estimate of a rental market, with its measures of fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.rental.goodness import Regression
from rbsm_opt.rental.likelihood import LikelihoodRatio
from rbsm_opt.rental.listings import Listings
from rbsm_opt.rental.result import RentalResult

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """Made by `RentalMarket.fit`."""

    run: Run
    residual: float  # the larger of the equilibrium's and of the gain that nearby values still offer
    warnings: tuple[str, ...]
    equilibrium: RentalResult  # of the fitted market
    regression: Regression  # the linear benchmark, on the same categories
    _table: pd.DataFrame
    _listings: Listings | None
    _seed: int

    @property
    def market(self) -> RentalMarket:
        """The fitted market, with categories in place of any listings."""
        return self.equilibrium.market

    @property
    def table(self) -> pd.DataFrame:
        """By parameter: `estimate`, a bootstrap's 95% `low` and `high`, `at_bound` and `identified`."""
        return self._table.copy()

    @property
    def parameters(self) -> pd.Series:
        return self.table["estimate"]

    @property
    def eta(self) -> float:
        """The discrepancy measure of eq. 4.4."""
        return self.equilibrium.eta

    @cached_property
    def _test(self) -> LikelihoodRatio | None:
        return (
            self.equilibrium.likelihood_ratio(seed=self._seed)
            if self.equilibrium.discrepancy.within
            else None
        )

    def overview(self) -> Overview:
        run, categories = self.run, self.market.categories
        shown = self._table.drop(columns=["at_bound", "identified"])
        return Overview(
            f"Fitted with eta {self.eta:.4f}",
            f"{run.formulation}, {run.solver}, {run.iterations:,} iterations, {run.seconds:.2g} s",
            f"The linear benchmark has eta {self.regression.eta:.4f}.",
            [
                f"{categories['count'].sum():,} listings in {len(categories):,} categories, which explain "
                f"{self.equilibrium.discrepancy.determination:.1%} of the variation in rents.",
                *(str(part) for part in (self._listings, self._test) if part),
            ],
            shown.to_string(max_rows=40, index_names=False, na_rep="-", float_format="{:,.6g}".format),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        found = self.equilibrium
        fit = self.market.categories[["count", "mean", "sd"]].assign(
            rent=found.rents, linear_rent=self.regression.rents, squares=found.discrepancy.by_category
        )
        return {
            "parameters": self.table.reset_index(),
            **found.tables(),
            "fit": (fit.join(self._test.by_category) if self._test else fit).reset_index(),
            **(self._listings.tables() if self._listings else {}),
        }

    def files(self) -> dict[str, Any]:
        return super().files() | {f"model/{name}": content for name, content in self.market.files().items()}

    def summary(self) -> dict[str, Any]:
        linear = self.regression
        return {
            **super().summary(),
            "kind": "rental",
            **self.equilibrium.discrepancy.summary(),
            "parameters": self.parameters.to_dict(),
            "linear": {
                "eta": linear.eta,
                "intercept": linear.intercept,
                "coefficients": linear.coefficients.to_dict(),
            },
            "likelihood_ratio": self._test.summary() if self._test else None,
            "left_out": len(self._listings.reasons) if self._listings else 0,
            "seed": self._seed,
        }

    def distance(self, other: Estimate) -> float:
        """The largest relative gap in the fitted rents. Parameters may differ if they are not identified."""
        return self.equilibrium.distance(other.equilibrium)
