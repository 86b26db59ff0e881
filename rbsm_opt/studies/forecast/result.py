"""A forecast's periods, stacked into tidy tables."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result
from rbsm_opt.studies.city import Compliance
from rbsm_opt.studies.common import total_run
from rbsm_opt.studies.forecast.markets import FULL
from rbsm_opt.studies.forecast.period import Period
from rbsm_opt.words import amount, counted, listing


class Forecast(Result):
    """`periods` maps each year to its `Period`. The tables are theirs, with `period` as the first level."""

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
            for warning in (*period.equilibrium.warnings, *_exceeded(period)):
                years.setdefault(warning, []).append(str(year))
        return tuple(
            warning if always else f"In {listing(found)}: {warning}"
            for warning, found in years.items()
            if (always := len(found) == len(self.periods)) or "has no effect" not in warning
        )

    def _stacked(self, part: Callable[[Period], Any]) -> Any:
        return pd.concat({year: part(period) for year, period in self.periods.items()}, names=["period"])

    @property
    def totals(self) -> pd.DataFrame:
        """One row a period: households, units, their flows, the mean rent and the run."""
        return pd.DataFrame(map(_totals, self.periods.values()), pd.Index(self.periods, name="period"))

    @property
    def location(self) -> pd.Series:
        return self._stacked(lambda period: period.location)

    @property
    def households(self) -> pd.DataFrame:
        return self._stacked(lambda period: period.households)

    @property
    def stock(self) -> pd.DataFrame:
        return self._stacked(lambda period: period.stock)

    @property
    def rents(self) -> pd.DataFrame:
        return self._stacked(lambda period: period.rents)

    @property
    def units(self) -> pd.DataFrame:
        return self._stacked(lambda period: period.units)

    @property
    def new_units(self) -> pd.Series:
        return self._stacked(lambda period: period.new_units)

    @property
    def attributes(self) -> pd.DataFrame:
        return self._stacked(lambda period: period.attributes)

    @property
    def regulations(self) -> pd.DataFrame:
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
        return {name: table.reset_index() for name, table in tables.items()}

    def summary(self) -> dict[str, Any]:
        failure = self.failure and dict(zip(("period", "reason"), self.failure, strict=True))
        return {
            **super().summary(),
            "converged": failure is None,
            "kind": "forecast",
            "periods": list(self.periods),
            "failure": failure,
        }

    def overview(self) -> Overview:
        years, run = list(self.periods), self.run
        verdict = "Forecast complete" if self.failure is None else f"Forecast stopped in {self.failure[0]}"
        span = f"{years[0]} to {years[-1]}" if len(years) > 1 else years[0]
        relative = any(period.equilibrium.relative_rents for period in self.periods.values())
        shown = self.totals[["households", "movers", "built", "demolished", "vacant", "mean_rent", "binding"]]
        return Overview(
            f"{verdict}: {counted(len(years), 'period')} solved, {span}",
            f"{run.formulation}, {run.solver}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            table=shown.round(9).add(0.0).map(amount).reset_index().to_string(index=False),
            footnotes=["Rents are relative: their mean is set to 0 in each period."] * relative,
        )


def _totals(period: Period) -> dict[str, float]:
    households, stock = period.households.sum(), period.stock
    let = period.equilibrium.units.to_numpy() * ~np.isnan(rents := period.rents.to_numpy())
    return {
        "households": households["count"],
        **households[["stayers", "movers", "arrivals", "departures"]],
        **stock.drop(columns="rent").sum(),
        "mean_rent": np.nansum(let * rents) / let.sum(),
        "binding": int((period.regulations["shadow_price"] > 0).sum()),
        "iterations": sum(result.run.iterations for result in period._solved),
        "residual": max(period.residuals.values()),
    }


def _exceeded(period: Period) -> list[str]:
    """A warning of the limits that were moved to let older stock stand."""
    compliance = Compliance.of(period._data, period._city.units)
    broken = np.flatnonzero(compliance.slack < -2 * FULL * compliance.size)
    names = listing([period._data.describe_limit(k) for k in broken])
    return [f"Older stock breaks {names}, and stays because of grandfather."] if names else []
