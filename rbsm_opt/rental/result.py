"""A checked rental market equilibrium, with the user's labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview
from rbsm_opt.errors import InputError
from rbsm_opt.extremes import PriceRanges
from rbsm_opt.rental import statistics
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import Equilibrium
from rbsm_opt.rental.prediction import Prediction, Source, predict, rent_curve, rents_at
from rbsm_opt.rental.schema import Arguments, Array
from rbsm_opt.rental.statistics import Discrepancy, LikelihoodRatio
from rbsm_opt.rental.what_if import RentChange


@dataclass(frozen=True, eq=False, repr=False)
class RentalResult(PriceRanges):
    """The rents of a rental market, and who lives where. Made by `RentalMarket.solve`.

    Every table is a fresh copy, in the order of the categories.

    Attributes
    ----------
    market : RentalMarket
        The market that was solved.
    run : Run
        The formulation, its iterations and its time.
    residuals : dict
        The largest error in each condition of the check, as a share of the rent concerned.
    warnings : tuple of str
        Such as that the worst category stands empty.
    """

    _data: RentalData
    _found: Equilibrium
    _change: RentChange | None

    @property
    def rents(self) -> pd.Series:
        """The rent of each category, in money: a Series by category.

        They are the maximum rents, which the paper studies, unless only the minimum were solved for.
        """
        return self._data.categories.series(self._found.rents, "rent")

    @property
    def quality(self) -> pd.Series:
        """The quality h_k by the common tastes, in units of utility: a Series by category."""
        return self._data.categories.series(self._data.quality(self._data.values), "quality")

    @property
    def occupancy(self) -> pd.DataFrame:
        """`households`, `lowest_income` and `highest_income` at `rents`, by category and any group."""
        data, found, index = self._data, self._found, self._data.categories.index
        if data.has_tastes:
            groups = [group.name for group in data.groups]
            index = pd.MultiIndex.from_product([index, groups], names=["category", "group"])
        highest, lowest = found.incomes.swapaxes(0, 1)
        columns = {"households": found.households, "lowest_income": lowest, "highest_income": highest}
        return pd.DataFrame({name: array[:, :-1].T.flatten() for name, array in columns.items()}, index)

    @property
    def changes(self) -> pd.DataFrame:
        """After `what_if`, by category: `households_before`, `rent_before`, `households` and `rent`.

        `change` is that in rent. A category that stands empty has no rent here. If the market has a
        bootstrap's draws, the change has a `std_error` and a 95% interval from `low` to `high`. They are
        blank where over 5% of the draws leave the category empty, or have no equilibrium.
        """
        if self._change is None:
            raise InputError("There is no earlier equilibrium to compare with. Make the market with what_if.")
        return self._change.table.copy()

    @property
    def discrepancy(self) -> Discrepancy:
        """The decomposition of the listings' squares around `rents`."""
        return statistics.discrepancy(self._data.categories, self._found.rents)

    @property
    def eta(self) -> float:
        """The listings' squared errors around the rents, over those around their own means (eq. 4.4).

        A perfect fit has 1.
        """
        return self.discrepancy.eta

    def predict(self, listings: Source) -> Prediction:
        """The rents of listings, interpolated over quality from `rents`. See `RentalMarket.predict`.

        Parameters
        ----------
        listings
            A DataFrame or a file, with a row for each dwelling and a column for each attribute.

        Returns
        -------
        Prediction
        """
        started = perf_counter()
        table, warnings = predict(self._data, self._found, listings)
        run = replace(self.run, seconds=self.run.seconds + perf_counter() - started)
        return Prediction(run, self.residual, (*self.warnings, *warnings), table)

    @np.errstate(all="ignore")
    def _rents_at(self, x: Array) -> Array:
        """The rent of each row of x, without the doubts of `predict`; NaN where a curve is not finite."""
        quality = self._data.quality_at(self._data.values, x)[0]
        return rents_at(np.where(np.isfinite(quality), quality, np.nan), *rent_curve(self._data, self._found))

    def likelihood_ratio(self, *, draws: int = 10_000, seed: int = 0) -> LikelihoodRatio:
        """The test of section 7, that `rents` are the true means of the listings.

        It assumes normal rents and treats the fitted ones as given, which makes it slower to reject.

        Parameters
        ----------
        draws : int
            The size of the simulation that gives the critical value, from 20 to 10 million.
        seed : int
            Of the random draws.

        Returns
        -------
        LikelihoodRatio
        """
        options = Arguments.of("likelihood_ratio", draws=draws, seed=seed)
        return statistics.likelihood_ratio(self._data.categories, self._found.rents, options)

    def simulate(self, *, sd: float | None = None, seed: int = 0) -> pd.DataFrame:
        """A listing for each unit, at its category's rent plus a normal error.

        Parameters
        ----------
        sd : float, optional
            The standard deviation of the error. By default each category's own `sd`.
        seed : int
            Of the random draws.

        Returns
        -------
        pandas.DataFrame
            `category`, the attributes and `rent`. Where a category mixes labels, they are dealt by their
            shares.
        """
        options = Arguments.of("simulate", sd=sd, seed=seed)
        return statistics.simulate(self._data.categories, self._found.rents, options)

    def sampling_experiment(
        self, sizes: Sequence[int] = (1, 10, 25, 100), *, sd: float | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """How far from equilibrium households are when each judges a category by the mean of n listings.

        Parameters
        ----------
        sizes : sequence of int
            The values of n.
        sd : float, optional
            The standard deviation of listed rents. By default each category's own `sd`.
        seed : int
            Of the random draws.

        Returns
        -------
        pandas.DataFrame
            By n. `epsilon` is the most expected utility that a household could gain by moving (Theorem 3.1).
            `moved` is the share who choose another category or none, and `excess_demand` the share who find
            no unit where they go. `mean_loss` and `largest_loss` are the utility that this costs them.
        """
        if self.run.formulation != "lemma":
            raise InputError("The sampling experiment needs Lemma 4.4's equilibrium. Solve with 'lemma'.")
        options = Arguments.of("sampling_experiment", sizes=sizes, sd=sd, seed=seed)
        return statistics.sampling_experiment(self._data, self._found.rents, options)

    def overview(self) -> Overview:
        data, size = self._data, f"{self._data}."
        if unhoused := data.households - self._found.let.sum():
            size += f" {unhoused:,} do not rent."
        if "mean" in data.categories.table:
            size += f" Against the listings, eta is {self.eta:.4f}."
        shown, notes = self.prices.dropna(axis=1), [size, *filter(None, [self._found.note])]
        if self._change:
            shown = self.changes.filter(["rent_before", "rent", "change", "low", "high", "households"])
            notes += self._change.lines()
        table = shown.to_string(max_rows=30, na_rep="-", index_names=False, float_format="{:,.2f}".format)
        return self._overview(notes + data.account(), table)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            **({"changes": self.changes.reset_index()} if self._change else {}),
            "prices": self.prices.reset_index(),
            "occupancy": self.occupancy.join(self.quality).reset_index(),
            **(self._data.listings.tables() if self._data.listings else {}),
        }

    def files(self) -> dict[str, Any]:
        """Everything that `save` writes. After `what_if`, that includes the changed market as `model/`.

        Returns
        -------
        dict
            Contents by relative path.
        """
        model = {} if self._change is None else self.market.files()
        return super().files() | {f"model/{name}": content for name, content in model.items()}

    def summary(self) -> dict[str, Any]:
        summary = super().summary() | (self._change.summary() if self._change else {})
        return summary | self.discrepancy.summary() if "mean" in self._data.categories.table else summary
