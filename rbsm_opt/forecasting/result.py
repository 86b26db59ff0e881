"""A forecast's periods, stacked into tidy tables."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result
from rbsm_opt.forecasting import doubts
from rbsm_opt.forecasting.period import Period
from rbsm_opt.land.market import LandMarket, reader_of
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.scenarios.common import total_run
from rbsm_opt.words import amount, counted, listing

BY_PERIOD = "solved_by_period"  # in a folder of results: a model folder for each year
BASES = {
    "market": "set by the market",
    "held": "held by rent_level",
    "relative": "relative, with their mean set to 0",
}


class Forecast(Result):
    """A city's path over time, with an equilibrium for each period. Made by `forecast`.

    Its tables are those of each `Period`, with `period` as the first level.

    Parameters
    ----------
    periods
        Those that were solved, in order.
    seconds
        The time taken.
    failure
        The year in which the forecast stopped, and why. None if it ran to the end.

    Attributes
    ----------
    periods : dict
        The `Period` of each year.
    failure : tuple or None
        The year in which the forecast stopped, and why.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    """

    def __init__(
        self, periods: Sequence[Period], seconds: float, failure: tuple[int, str] | None = None
    ) -> None:
        self.periods = {period.year: period for period in periods}
        self.failure = failure  # the year in which the forecast stopped, and why
        runs = [result.run for period in periods for result in period._solved]
        self.run = total_run(runs[0].formulation, runs[0].solver, runs, seconds)
        self.residual = max(max(period.residuals.values()) for period in periods)

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """Each warning once, with its years. A setting has no effect only if it has none in any period."""
        years: dict[str, list[str]] = {}
        for year, period in self.periods.items():
            for warning in doubts.of_period(period):
                years.setdefault(warning, []).append(str(year))
        dated = [
            warning if always else f"In {listing(found)}: {warning}"
            for warning, found in years.items()
            if (always := len(found) == len(self.periods)) or "has no effect" not in warning
        ]
        return (*doubts.of_path(list(self.periods.values())), *dated)

    @property
    def rent_basis(self) -> pd.Series:
        """By period, what the level of rents rests on: 'market', 'held' or 'relative'."""
        bases = {year: period.rent_basis for year, period in self.periods.items()}
        return pd.Series(bases, name="rent_basis").rename_axis("period")

    @property
    def rent_note(self) -> str:
        """A caution about the level of rents. It is empty where the market sets them in every period."""
        bases = self.rent_basis
        if (bases == "market").all():
            return ""
        if (bases == "relative").all():
            return f"Rents are relative: their mean is set to 0 in each period. {FREE_ENTRY}"
        if (bases == "held").all():
            return f"The level of rents is held by rent_level, and is no forecast. {FREE_ENTRY}"
        spans = [
            f"{BASES[basis]} in {listing([str(year) for year in bases.index[bases == basis]])}"
            for basis in bases.unique()
        ]
        return f"Rents are {'; and '.join(spans)}. {FREE_ENTRY}"

    def totals_by(self, *by: str) -> pd.DataFrame:
        """Agents, units and rents by period and group.

        Parameters
        ----------
        *by
            Keys, or columns of labels such as `county`, as for `LandResult.totals`.

        Returns
        -------
        DataFrame
            `agents`, `units`, `new_units`, `vacant` and the mean `rent`, for movers and stayers together.
        """
        return self._stacked(lambda period: period.totals(*by))

    @property
    def groups(self) -> dict[str, list[str]]:
        """The tables of totals that `tables` has, each with the columns that it goes by."""
        reader = reader_of(next(iter(self.periods.values())).model)
        split = "submarket" in reader.tables["types"]
        return reader.zone_groups() | ({"totals_by_submarket": ["submarket"]} if split else {})

    def _stacked(self, part: Callable[[Period], Any]) -> Any:
        return pd.concat({year: part(period) for year, period in self.periods.items()}, names=["period"])

    @property
    def totals(self) -> pd.DataFrame:
        """The whole city, with a row for each period.

        `households`, `stayers`, `movers`, `arrivals` and `departures` count agents. `units`, `vacant`,
        `demolished`, `added`, `built` and `planned` count units. Then come the `mean_rent`, the number of
        limits that are `binding`, and the solver's `iterations` and `residual`.
        """
        return pd.DataFrame(map(_totals, self.periods.values()), pd.Index(self.periods, name="period"))

    @property
    def location(self) -> pd.Series:
        """The number of agents: a Series by period, agent, zone and type."""
        return self._stacked(lambda period: period.location)

    @property
    def households(self) -> pd.DataFrame:
        """The flows of agents, by period and agent.

        `count` is `stayers` + `movers` + `arrivals`. It also has `departures`, the bid `level` in money,
        and the `surplus` of one agent, whose rise from one forecast to another is its benefit.
        """
        return self._stacked(lambda period: period.households)

    @property
    def stock(self) -> pd.DataFrame:
        """The flows of units, by period, zone and type.

        `units` is the last period's, less `demolished`, plus `added` and `built`. It also has the `rent`, the
        `vacant` units, and the part of `built` that was `planned` under a building delay.
        """
        return self._stacked(lambda period: period.stock)

    @property
    def rents(self) -> pd.DataFrame:
        """The rent of one unit: rows by period and zone, and a column for each type. See `rent_note`."""
        return self._stacked(lambda period: period.rents)

    @property
    def units(self) -> pd.DataFrame:
        """All units, vacant ones included: rows by period and zone, and a column for each type."""
        return self._stacked(lambda period: period.units)

    @property
    def new_units(self) -> pd.Series:
        """The units that open in each period: a Series by period, supplier, zone and type."""
        return self._stacked(lambda period: period.new_units)

    @property
    def attributes(self) -> pd.DataFrame:
        """The endogenous attributes: rows by period and zone, and a column for each attribute."""
        return self._stacked(lambda period: period.attributes)

    @property
    def regulations(self) -> pd.DataFrame:
        """Each `limit`, what is `used` and its `shadow_price`, by period, regulation and zone."""
        return self._stacked(lambda period: period.regulations)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables: dict[str, pd.DataFrame | pd.Series] = {
            "periods": self.totals,
            "location": self.location,
            "households": self.households,
            "rents": self.stock,
            "supply": self.new_units,
            "shadow_prices": self.regulations,
            "attributes": self.attributes,
        }
        totals = {name: self.totals_by(*by) for name, by in self.groups.items()}
        flat = {name: table.reset_index() for name, table in (tables | totals).items()}
        flat["periods"]["rent_basis"] = self.rent_basis.to_numpy()
        return flat

    @property
    def _given(self) -> LandMarket | None:
        first = next(iter(self.periods.values())).model
        return None if first.mechanisms else first

    def files(self) -> dict[str, Any]:
        files = super().files()
        for year, period in self.periods.items():
            if any(one.model.mechanisms for one in self.periods.values()):  # which no folder can hold
                break
            files |= {f"{BY_PERIOD}/{year}/{name}": file for name, file in period.model.files().items()}
        return files

    def summary(self) -> dict[str, Any]:
        failure = self.failure and dict(zip(("period", "reason"), self.failure, strict=True))
        return {
            **super().summary(),
            "converged": failure is None,
            "kind": "forecast",
            "periods": list(self.periods),
            "failure": failure,
            "rent_basis": list(self.rent_basis),
        }

    def overview(self) -> Overview:
        years, run = list(self.periods), self.run
        verdict = "Forecast complete" if self.failure is None else f"Forecast stopped in {self.failure[0]}"
        span = f"{years[0]} to {years[-1]}" if len(years) > 1 else years[0]
        shown = self.totals[["households", "movers", "built", "demolished", "vacant", "mean_rent", "binding"]]
        shown = shown.round(9).add(0.0).map(amount)
        if self.rent_note:
            shown.insert(shown.shape[1] - 1, "rent_basis", self.rent_basis)
        split = "totals_by_submarket" in self.groups  # then some agents may be firms
        table = (
            shown.rename(columns={"households": "agents"} if split else {})
            .reset_index()
            .to_string(index=False)
        )
        if split:
            parts = self.totals_by("submarket").round(9).add(0.0).map(amount).reset_index()
            table += "\n\n" + parts.sort_values("submarket", kind="stable").to_string(index=False)
        return Overview(
            f"{verdict}: {counted(len(years), 'period')} solved, {span}",
            f"{run.formulation}, {run.solver}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            table=table,
            footnotes=[self.rent_note] if self.rent_note else [],
        )


def _totals(period: Period) -> dict[str, float]:
    households, stock = period.households.sum(), period.stock
    rents = period._level.rents
    let = period._city.units * ~np.isnan(rents) * period._city.residents.any(axis=2)
    return {
        "households": households["count"],
        **households[["stayers", "movers", "arrivals", "departures"]],
        **stock.drop(columns="rent").sum(),
        "mean_rent": np.nansum(let * rents) / let.sum(),
        "binding": int((period.regulations["shadow_price"] > 0).sum()),
        "iterations": sum(result.run.iterations for result in period._solved),
        "residual": max(period.residuals.values()),
    }
