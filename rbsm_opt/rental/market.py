"""The rental market of Kaneko and Ito (2008)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from rbsm_opt.core import Result, Run
from rbsm_opt.errors import InputError
from rbsm_opt.extremes import Existence
from rbsm_opt.rental import estimation, search, what_if
from rbsm_opt.rental.categories import Listings
from rbsm_opt.rental.cross_validation import CrossValidation, cross_validate
from rbsm_opt.rental.data import RentalData, read
from rbsm_opt.rental.equilibrium import SOLVERS, equilibrium, to_assignment
from rbsm_opt.rental.estimation import Estimate
from rbsm_opt.rental.prediction import Prediction, Source
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.rental.schema import SCHEMA, STARTS, Arguments
from rbsm_opt.rental.statistics import Regression, regression
from rbsm_opt.tables import Table
from rbsm_opt.tables.market import DeclaredMarket, Inputs
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import listing

if TYPE_CHECKING:
    from rbsm_opt.assignment import AssignmentMarket


class RentalMarket(DeclaredMarket):
    """Households who differ in income each rent one dwelling, for the utility h_k + g(income - rent).

    h_k is the quality of category k, a sum of terms in its attributes, and g is the utility of the money that
    is left. The arguments are the tables and settings of a model folder, which `docs/reference/rental.md`
    describes in full. A number that `fit` is to estimate is written "free".

    Parameters
    ----------
    attributes : mapping
        The settings of each column that counts towards quality, as in `{"size": {"quantiles": 8}}`. Each
        combination of bins is a category. The main settings are:

        - `coefficient`: What one unit of a column of numbers adds to quality. Free by default.
        - `effects`: What each label of a column of text adds. Free by default.
        - `bins` or `quantiles`: The bins' edges, or their number. By default each value is a bin.
        - `range`: The lowest and the highest number of a listing that is used.
        - `split`: With False, the column counts towards quality but makes no categories.
    categories : pandas.DataFrame, optional
        `category`, `count` and the attributes, and for `fit` the `mean` and `sd` of the rents.
    listings : pandas.DataFrame, optional
        In place of `categories`: a row for each dwelling, with its rent and attributes.
    incomes : pandas.DataFrame, optional
        Observed `income`, or brackets from `low` to `high`, with an optional `count`.
    tastes : pandas.DataFrame, optional
        `group`, its `share` of households, and its weight on any attribute.
    costs : pandas.DataFrame, optional
        `category`, `units` and `cost`: landlords' steps of marginal cost.
    shares : pandas.DataFrame, optional
        `category`, `attribute`, `label` and `share`, for categories that mix an attribute's labels.
    draws : pandas.DataFrame, optional
        `draw`, `parameter` and `value`: a bootstrap's estimates, which give `what_if` its intervals.
    income : mapping, optional
        The distribution of incomes, in the money and period of the rents. Needed without `incomes`. Its
        `distribution` is "uniform" (the default) from `low` to `high`, "lognormal" with `median` and `sigma`,
        or "normal" with `mean` and `sd`, cut off at `low` and `high`.
    utility : mapping, optional
        g: its `form` is "power", "log" or "linear". By default it is the square root.
    lowest_rent : float, str or mapping, optional
        The rent of the worst category. Free by default.
    households : int, optional
        By default, one for each dwelling.
    outside : float, optional
        The quality of not renting. By default everybody rents.
    rent : str, optional
        The listings' column of rents, "rent" by default.
    rent_range : pair of floats, optional
        The lowest and the highest rent of a listing that is used. Without it, a stray rent is an error.
    min_count : int, optional
        A category with fewer listings is left out. 5 by default.

    Attributes
    ----------
    kind : str
        "rental".
    formulations : tuple of str
        The ways to solve it that `compare` runs.
    folder : Path or None
        Where it was loaded from, if it was.

    Examples
    --------
    >>> import pandas as pd
    >>> flats = pd.DataFrame({"category": ["large", "small"], "size": [60, 40], "count": [2, 2]})
    >>> market = RentalMarket(
    ...     categories=flats,
    ...     attributes={"size": {"coefficient": 0.05}},
    ...     income={"low": 100, "high": 400},
    ...     lowest_rent=11,
    ... )
    >>> market.solve().rents.round(6).to_dict()
    {'large': 44.0, 'small': 11.0}
    """

    kind = "rental"
    formulations = tuple(SOLVERS)
    _schema = SCHEMA
    _before: tuple[RentalData, str] | None = None  # the market that `what_if` began with, and the anchor

    def __init__(
        self,
        *,
        attributes: Mapping[str, Mapping[str, Any]],
        categories: pd.DataFrame | None = None,
        listings: pd.DataFrame | None = None,
        incomes: pd.DataFrame | None = None,
        tastes: pd.DataFrame | None = None,
        costs: pd.DataFrame | None = None,
        shares: pd.DataFrame | None = None,
        draws: pd.DataFrame | None = None,
        income: Mapping[str, Any] | None = None,
        utility: Mapping[str, Any] | None = None,
        lowest_rent: float | str | Mapping[str, Any] | None = None,
        households: int | None = None,
        outside: float | None = None,
        rent: str | None = None,
        rent_range: Sequence[float] | None = None,
        min_count: int | None = None,
    ) -> None:
        self._construct({key: value for key, value in locals().items() if key not in ("self", "__class__")})

    def _interpret(self, inputs: Inputs) -> None:
        self._data = read(inputs.tables, inputs.settings)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Of the listings, only the rent and the attributes are given, with NaN for a blank."""
        data, given = self._data, self._inputs
        tables = {name: given.frame(name) for name in given.tables if name != "listings"}
        if data.listings:
            return tables | {"listings": data.listings.rows.copy()}
        labelled = [name for name in data.categories.labels if name not in data.categories.mixed]
        return tables | {"categories": given["categories"].frame(["category", *labelled])}

    @property
    def categories(self) -> pd.DataFrame:
        """By category: the attributes, `count`, and the `mean` and `sd` of any observed rents."""
        return self._data.categories.table.copy()

    @property
    def parameters(self) -> pd.Series:
        """The value of every parameter, such as 'size.exponent'. NaN for a free one that has none yet."""
        return pd.Series(self._data.stated, dtype=float)

    def outside_range(self) -> tuple[float, float]:
        """The values of `outside` that meet the paper's assumption S2.

        Returns
        -------
        tuple of float
            Above the first nobody would spend everything on rent, and below the second everybody rents.
        """
        return self._data.outside_range()

    @property
    def left_out(self) -> pd.DataFrame:
        """The `place` in its file of each listing that is not used, and the `reason`."""
        return self._listings().left_out()

    @property
    def thin_categories(self) -> pd.Series:
        """The count of each category that is left out for having fewer than `min_count` listings."""
        return self._listings().thin.copy()

    def _listings(self) -> Listings:
        if self._data.listings is None:
            raise InputError("This market was given as categories, so no listings were left out.")
        return self._data.listings

    def replace(self, **changes: Any) -> Self:
        """A new market with some tables or settings replaced.

        Parameters
        ----------
        **changes
            New values, named as in the constructor. None removes an optional one. New `listings` also drop
            the old `shares`, and `households` if there was one for each dwelling.

        Returns
        -------
        RentalMarket
        """
        if changes.get("listings") is not None:  # what was counted from the old ones goes with them
            changes.setdefault("shares", None)
            if self._data.households == self._data.categories.counts.sum():
                changes.setdefault("households", None)
        return super().replace(**changes)

    def _summarised(self, table: pd.DataFrame, settings: dict[str, Any], **tables: Any) -> Self:
        """A new market with these categories, shares and draws, only these settings, and the other tables."""
        only = dict.fromkeys([*SCHEMA.settings.names(), "listings", "shares", "draws"]) | settings | tables
        return self.replace(categories=vouched(table), **only)

    def what_if(
        self,
        *,
        extra_units: what_if.ByCategory | None = None,
        attributes: Mapping[str, what_if.Change] | None = None,
        income_factor: float = 1.0,
        new_categories: pd.DataFrame | Table | None = None,
        anchor: str = "utility",
    ) -> Self:
        """A new market for the same households, with other dwellings or scaled incomes.

        Its result compares the rents with this market's (`changes`), with 95% intervals if this market comes
        from a fit with a bootstrap. The changed market holds its anchor as each category's `markup`.

        Parameters
        ----------
        extra_units : mapping or pandas.Series, optional
            Units to add, by category. A negative number takes some away.
        attributes : mapping, optional
            For each attribute, new values by category, or a function from its Series to a new one.
        income_factor : float
            Multiplies every income.
        new_categories : pandas.DataFrame, optional
            `category`, `count` and the attributes of dwellings of a kind that the market lacks.
        anchor : {"utility", "lowest-rent"}
            What fixes the level of rents. With "utility" no landlord gives the poorest tenant a better deal
            than their old home at its old rent. With "lowest-rent", the paper's, the worst category that
            is let keeps that rent, so all rents jump when a category empties.

        Returns
        -------
        RentalMarket
            Changes may be chained. All are then measured from the first market.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> more = rb.load("models/tokyo").what_if(extra_units={"Mitaka 25-45": 500})
        >>> bool(more.solve().changes.loc["Mitaka 25-45", "change"] < 0)
        True
        """
        options = Arguments.of("what_if", income_factor=income_factor, anchor=anchor)
        data, before = self._data, self._before[0] if self._before else self._data
        settings = data.summarised_settings(data.values)
        settings["income"]["scale"] = data.values["income.scale"] * options.income_factor
        table = what_if.changed_stock(data, {} if extra_units is None else extra_units, attributes or {})
        shares = data.categories.shares
        if new_categories is not None:
            added, shares = what_if.added_stock(data.categories, Table.of(new_categories, "new_categories"))
            table = pd.concat([table, added])
        table["markup"] = before.categories.series(before.markups, "markup")
        market = self._summarised(table, settings, shares=shares)
        if options.anchor == "utility":
            market = market.replace(categories=table.assign(markup=what_if.markups(before, market._data)))
        market._before = before, options.anchor
        return market

    def check(self) -> Existence:
        """Whether an equilibrium exists or, while parameters lack values, whether `fit` has a start.

        Returns
        -------
        Existence
            A verdict to print.
        """
        data, account = self._data, (f"{self._data}.", *self._data.account())
        if data.unknown:
            estimation.require_observations(data)
            search.starting_points(search.EstimationProblem(data), STARTS, np.random.default_rng(0))
            ready = f"The model is ready for `rbsm fit`, which is to estimate {listing(data.unknown, 8)}."
            return Existence("\n".join([ready, *account]))
        result, (least, most) = self.solve(), self.outside_range()
        lines = [f"An equilibrium exists, which the formulation '{result.run.formulation}' found.", *account]
        if result.run.formulation == "lemma" and least < most:
            lines.append(f"Any outside value between {least:.6g} and {most:.6g} meets assumption S2.")
        return Existence("\n".join(lines), result.warnings)

    def solve(  # type: ignore[override]
        self, formulation: str = "auto", *, prices: str = "both", max_iterations: int | None = None
    ) -> RentalResult:
        """The equilibrium rents, and who lives where.

        Parameters
        ----------
        formulation : {"auto", "lemma", "flow", "game"}
            "lemma" is Kaneko and Ito's recursion from the worst category up, "flow" a network flow, and
            "game" treats the market as an assignment market. "auto" is "lemma" where the conditions of their
            Lemma 4.4 hold. Elsewhere it is "flow", or "game" where the flow fails, and the printout says why.
            "game" takes up to 20 million pairs of a household and a category, or a step of its costs.
        prices : {"both", "min", "max"}
            The lowest rents that are an equilibrium, the highest, or both.
        max_iterations : int, optional
            Give up after this many.

        Returns
        -------
        RentalResult
            It has passed a check that shares no equation with the solvers.
        """
        options = Arguments.of("solve", formulation=formulation, prices=prices, max_iterations=max_iterations)
        data, started = self._data, perf_counter()
        found = equilibrium(data, options.extremes, options.formulation, options.max_iterations)
        run = Run(found.formulation, SOLVERS[found.formulation], found.iterations, perf_counter() - started)
        warnings = (*found.warnings, *what_if.anchor_warnings(data, found))
        change = what_if.RentChange(*self._before, data, found) if self._before else None
        table = pd.DataFrame(found.extremes, data.categories.index)
        return RentalResult(self, run, found.residuals, warnings, table, data, found, change)

    def to_assignment(self) -> AssignmentMarket:
        """The same market with a buyer for each income and group, and a good for each step of costs.

        Returns
        -------
        AssignmentMarket
        """
        return to_assignment(self._data)[0]

    def regression(self, *, log: bool = False) -> Regression:
        """The benchmark of section 6.2: least squares on the same attributes.

        Parameters
        ----------
        log : bool
            Explain the logarithm of rent, not rent itself.

        Returns
        -------
        Regression
            Of the categories' mean rents, weighted by their counts. Where some attribute has `split = false`,
            it is of the listings' own rents, as `fit` then is.
        """
        return regression(self._data, log)

    def fit(
        self,
        method: str = "auto",
        *,
        starts: int | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        max_iterations: int | None = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
    ) -> Estimate:
        """Estimate the free parameters, so that the model's rents come closest to the listed ones.

        The rents are the highest that are an equilibrium, as in Kaneko and Ito's Definition 4.1. That assumes
        a household for each listing, and no `tastes`, `costs` or `markup`. Without `bounds`, coefficients and
        effects are unbounded, and exponents are sought from 0.01 to 5, or to 1 in g. Shifts and limits may
        reach 100 times the attribute's range, and sums of money 100 times the median category's rent.

        Parameters
        ----------
        method : {"auto", "ipopt", "gauss-newton", "grid", "ex-post"}
            "auto" is "ipopt", or "gauss-newton" where some attribute has `split = false` and so every listing
            is fitted. "grid" is the paper's search. "ex-post" gives each category a quality (Theorem 6.1).
        starts : int, optional
            The number of points that the search explores from, 8 by default and at most 1,000.
        bootstrap : int, optional
            Fit again to so many draws of the observed rents, from 20 to 10,000. The standard errors and
            intervals then come from these draws, and the fitted market keeps them for its what-ifs.
        seed : int
            Of the starts, the draws and the likelihood ratio test.
        max_iterations : int, optional
            Give up after this many.
        solver_options : mapping, optional
            IPOPT's own options.
        log : bool
            Show IPOPT's log.

        Returns
        -------
        Estimate
            A local minimum. Its `market` is the fitted market.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> rb.load("models/tokyo").fit(starts=1).parameters.round(2).to_dict()
        {'time.coefficient': -2.17, 'size.coefficient': 4.01}
        """
        given = {"method": method, "starts": starts, "max_iterations": max_iterations, "seed": seed}
        of_ipopt = {"solver_options": solver_options, "log": log or None}
        options = Arguments.of("fit", **given, **of_ipopt, bootstrap=bootstrap)
        estimation.require_observations(self._data)
        return estimation.fit(self._data, options, self._summarised)

    def predict(self, listings: Source) -> Prediction:
        """The rents of listings that the market has not seen, inside its categories or outside them.

        Each listing gets a quality from its own attributes. Its rent is interpolated between the maximum
        rents of the categories next above and below it in quality. Beyond the best or the worst, the line
        carries on at the mean slope of the nearest quarter of the range, and stays above 0.

        A listing gets no rent if it lies further out than that whole range, has a blank, a label that the
        model lacks or a value beyond the end of a curve, or combines attributes whose free effects the
        market's dwellings do not tell apart, such as a neighbourhood and the wrong borough.

        Parameters
        ----------
        listings : pandas.DataFrame, str or Path
            A row for each dwelling, and a column for each attribute. Other columns are carried along.

        Returns
        -------
        Prediction
            `rents` has one for each listing, in order. `table` adds the caveats.

        Examples
        --------
        >>> import pandas as pd
        >>> import rbsm_opt as rb
        >>> flats = pd.DataFrame({"time": [31, 40], "size": [35, 50]})
        >>> rb.load("models/tokyo").predict(flats).rents.round().tolist()
        [101.0, 120.0]
        """
        return self.solve(prices="max").predict(listings)

    def cross_validate(
        self,
        folds: int = 5,
        *,
        method: str = "auto",
        starts: int | None = None,
        seed: int = 0,
        max_iterations: int | None = None,
    ) -> CrossValidation:
        """The error on listings that the fit has not seen, beside that of log-linear regression.

        The listings are dealt at random into folds. Each fold is predicted by a model that is binned and
        fitted on the others alone. Listings of thin categories are scored too, and the regressions learn from
        them.

        Parameters
        ----------
        folds : int
            From 2 to 1,000.
        method, starts, max_iterations
            As in `fit`.
        seed : int
            Of the folds and the starts.

        Returns
        -------
        CrossValidation
            `errors` by model, and the held-out `predictions`.
        """
        given = {"method": method, "starts": starts, "max_iterations": max_iterations, "seed": seed}
        options = Arguments.of("cross_validate", **given, folds=folds)
        return cross_validate(self._data, options, self._summarised)

    def rivals(self) -> dict[str, Callable[[], Result]]:
        """What `compare` runs: two methods of `fit` if there is something to fit, else the formulations.

        Returns
        -------
        dict
            By name, a function without arguments that runs each.
        """
        data = self._data
        if data.free and not estimation.obstacle(data):
            return {method: partial(self.fit, method) for method in (estimation.default_method(data), "grid")}
        return {name: partial(self.solve, name) for name in self.formulations}

    def __repr__(self) -> str:
        return f"<RentalMarket: {self._data}>"
