"""The rental market of Kaneko and Ito (2008)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError
from rbsm_opt.rental import solving, what_if
from rbsm_opt.rental.estimation import fitting
from rbsm_opt.rental.estimation.estimate import Estimate
from rbsm_opt.rental.goodness import Regression, regression
from rbsm_opt.rental.listings import Listings
from rbsm_opt.rental.reading import SETTINGS, TABLES, read
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.tables import Folder, Settings, Table
from rbsm_opt.tables.market import DeclaredMarket

if TYPE_CHECKING:
    from rbsm_opt.assignment import AssignmentMarket


class RentalMarket(DeclaredMarket):
    """Households who differ in income each rent one dwelling, for h_k + g(income - rent).

    The arguments are the tables and settings of a model folder. Give either `categories` or `listings`.
    """

    kind = "rental"
    formulations = tuple(solving.FORMULATIONS)

    def __init__(
        self,
        *,
        attributes: Mapping[str, Mapping[str, Any]],
        categories: pd.DataFrame | None = None,
        listings: pd.DataFrame | None = None,
        incomes: pd.DataFrame | None = None,
        tastes: pd.DataFrame | None = None,
        costs: pd.DataFrame | None = None,
        income: Mapping[str, Any] | None = None,
        utility: Mapping[str, Any] | None = None,
        lowest_rent: float | str | Mapping[str, Any] | None = None,
        households: int | None = None,
        outside: float | None = None,
        rent: str | None = None,
        rent_range: Sequence[float] | None = None,
        min_count: int | None = None,
    ) -> None:
        arguments = dict(locals())
        settings = Settings.of({name: arguments[name] for name in SETTINGS}, "settings")
        self._read({name: arguments[name] for name in TABLES}, settings)

    def _read(self, sources: Mapping[str, pd.DataFrame | Table | None], settings: Settings) -> None:
        self._tables = {
            name: Table.of(source, name) for name, source in sources.items() if source is not None
        }
        self._settings = settings
        self._data = read(self._tables, settings)

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        folder.settings.only("listings", *SETTINGS)
        file = folder.settings.text("listings", None)
        names = [name for name in TABLES if name != "listings" or file is None]
        folder.only(*names, *([] if file is None else [Path(file).stem]))
        tables = {name: folder.optional(name) for name in names}
        if file is not None:
            tables["listings"] = folder.read(file)
        market = cls.__new__(cls)
        market._read(tables, folder.settings.without("listings"))
        return market

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Of the listings, only the rent and the attributes are given, with NaN where a cell is no number."""
        data = self._data
        labelled = [name for name, column in data.categories.attributes.items() if column.dtype == object]
        labels = TABLES | {"categories": ("category", *labelled)}
        tables = {
            name: table.frame(labels[name]) for name, table in self._tables.items() if name != "listings"
        }
        if data.listings:
            tables["listings"] = pd.DataFrame(data.listings.columns, copy=True)
        return tables

    @property
    def settings(self) -> dict[str, Any]:
        return self._settings.to_dict()

    @property
    def categories(self) -> pd.DataFrame:
        """By category: the attributes, `count`, and the `mean` and `sd` of any observed rents."""
        return self._data.categories.frame()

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
        """A new market with these tables or settings replaced. None removes an optional one."""
        tables, settings = self._divided(changes, TABLES, SETTINGS)
        market = type(self).__new__(type(self))
        market._read({**self._tables, **tables}, Settings.of(self.settings | settings, "settings"))
        return market

    def _summarised(self, categories: pd.DataFrame, settings: Mapping[str, Any]) -> Self:
        """A new market with these categories and only these settings, and with the other tables."""
        return self.replace(listings=None, categories=categories, **dict.fromkeys(SETTINGS) | dict(settings))

    def what_if(
        self,
        *,
        extra_units: what_if.ByCategory | None = None,
        attributes: Mapping[str, what_if.Change] | None = None,
        income_factor: float = 1.0,
    ) -> Self:
        """A new market for the same households, with more units, other attributes or scaled incomes.

        An attribute is given new values by category, or a function from its Series to a new one.
        """
        return self._summarised(
            *what_if.changed(self._data, self.settings, extra_units, attributes, income_factor)
        )

    def check(self) -> solving.Verdict:
        """Whether an equilibrium exists or, while parameters lack values, whether `fit` has a start."""
        return solving.verdict(self, self._data)

    def solve(  # type: ignore[override]
        self, formulation: str = "auto", *, prices: str = "both", max_iterations: int | None = None
    ) -> RentalResult:
        """The checked equilibria with the lowest rents ("min"), the highest ("max") or "both".

        "auto" is "lemma" where the conditions of Lemma 4.4 hold. Elsewhere it is "game", and says so.
        """
        options = {"formulation": formulation, "prices": prices, "max_iterations": max_iterations}
        return solving.solve(self, self._data, Settings.of(options, "solve"))

    def to_assignment(self) -> AssignmentMarket:
        """The same market with a buyer for each income and group, and a good for each step of costs."""
        from rbsm_opt.rental.conversion import Conversion

        return Conversion(self._data, self._data.values()).market

    def regression(self) -> Regression:
        """The linear benchmark of section 6.2."""
        return regression(self._data)

    def fit(
        self,
        method: str = "ipopt",
        *,
        starts: int | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        max_iterations: int | None = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
    ) -> Estimate:
        """The free parameters whose maximum rents come closest to the listings (Definition 4.1).

        The method is "ipopt" or "grid", from 8 `starts` by default, or "ex-post" for Theorem 6.1.
        `bootstrap` is the number of resamples behind the intervals. `solver_options` and `log` are IPOPT's.
        """
        search = {"starts": starts, "bootstrap": bootstrap, "max_iterations": max_iterations}
        of_ipopt = {"solver_options": solver_options, "log": log or None}
        return fitting.fit(self, Settings.of({"method": method, "seed": seed, **search, **of_ipopt}, "fit"))

    def rivals(self) -> dict[str, Callable[[], Result]]:
        """What `compare` runs: both methods of `fit` if there is something to fit, else both formulations."""
        data = self._data
        free = any(parameter.bounds for parameter in data.parameters.values())
        if free and data.beyond_estimation is None:
            return {method: partial(self.fit, method) for method in ("ipopt", "grid")}
        return {name: partial(self.solve, name) for name in self.formulations}

    def __repr__(self) -> str:
        return f"<RentalMarket: {self._data}>"
