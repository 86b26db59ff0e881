"""A checked estimate of a rental market, with its measures of fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.goodness import Regression
from rbsm_opt.rental.likelihood import LikelihoodRatio
from rbsm_opt.rental.prediction import Prediction, Source
from rbsm_opt.rental.result import RentalResult

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket

_UNSPLIT = "Each listing's own rent is fitted. Eta sees only category means, so cross-validate too."


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """The parameters that fit a market's listings best, and how well they do. Made by `RentalMarket.fit`.

    Attributes
    ----------
    run : Run
        The method, its iterations and its time.
    residual : float
        The larger of the equilibrium's residual and of the gain that nearby values still offer.
    warnings : tuple of str
        Of parameters that sit on a bound, or are not identified and so left blank.
    equilibrium : RentalResult
        The fitted market, solved and checked.
    regression, log_regression : Regression
        The linear and the log-linear benchmark, on the same observations and attributes.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    equilibrium: RentalResult
    regression: Regression
    log_regression: Regression
    _table: pd.DataFrame
    _data: RentalData  # as it was before the fit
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
        """The estimates by parameter, such as 'size.coefficient', 'borough.Queens' and 'lowest_rent'."""
        return self.table["estimate"]

    @property
    def eta(self) -> float:
        """The listings' squared errors around the rents, over those around their own means (eq. 4.4).

        A perfect fit has 1.
        """
        return self.equilibrium.eta

    def predict(self, listings: Source) -> Prediction:
        """The rents of other listings in the fitted market. See `RentalMarket.predict`.

        Parameters
        ----------
        listings
            A DataFrame or a file, with a row for each dwelling and a column for each attribute.

        Returns
        -------
        Prediction
        """
        return self.equilibrium.predict(listings)

    @cached_property
    def _test(self) -> LikelihoodRatio | None:
        found = self.equilibrium
        return found.likelihood_ratio(seed=self._seed) if found.discrepancy.within else None

    def overview(self) -> Overview:
        run, categories = self.run, self.market.categories
        shown = self._table.drop(columns=["at_bound", "identified"])
        return Overview(
            f"Fitted with eta {self.eta:.4f}",
            f"{run.formulation}, {run.solver}, {run.iterations:,} iterations, {run.seconds:.2g} s",
            f"The linear benchmark has eta {self.regression.eta:.4f}, "
            f"and the log-linear {self.log_regression.eta:.4f}.",
            [
                f"{categories['count'].sum():,} listings in {len(categories):,} categories, which explain "
                f"{self.equilibrium.discrepancy.determination:.1%} of the variation in rents.",
                *self._data.account(),
                *([_UNSPLIT] if self._data.unsplit else []),
                *([str(self._test)] if self._test else []),
            ],
            shown.to_string(max_rows=40, index_names=False, na_rep="-", float_format="{:,.6g}".format),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        found = self.equilibrium
        fit = self.market.categories[["count", "mean", "sd"]].assign(
            rent=found.rents, linear_rent=self.regression.rents, squares=found.discrepancy.by_category
        )
        fit = fit.join(self._test.by_category) if self._test else fit
        return {
            "parameters": self.table.reset_index(),
            **found.tables(),
            "fit": fit.assign(log_linear_rent=self.log_regression.rents).reset_index(),
            **(self._data.listings.tables() if self._data.listings else {}),
        }

    def files(self) -> dict[str, Any]:
        return super().files() | {f"model/{name}": content for name, content in self.market.files().items()}

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "kind": "rental",
            **self.equilibrium.discrepancy.summary(),
            "parameters": self.parameters.to_dict(),
            "linear": self.regression.summary(),
            "log_linear": self.log_regression.summary(),
            "likelihood_ratio": self._test.summary() if self._test else None,
            "left_out": len(self._data.listings.reasons) if self._data.listings else 0,
            "seed": self._seed,
        }

    def distance(self, other: Estimate) -> float:
        """The largest relative gap in the fitted rents. Parameters may differ if they are not identified.

        Parameters
        ----------
        other
            An estimate for the same categories.

        Returns
        -------
        float
        """
        return self.equilibrium.distance(other.equilibrium)
