"""Estimates, their fit, and the model that holds them."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from rbsm_opt.calibration.constants import Constants
from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import by_agent, by_supplier
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.words import counted, listing

MOST_SHOWN = 40  # estimates in the printout


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """The estimates of a land model, their fit, and the model that holds them. Made by `calibrate`.

    Attributes
    ----------
    market : LandMarket
        The calibrated model.
    equilibrium : LandResult or None
        That model's equilibrium. If there is none, a warning says why.
    estimates : DataFrame
        By parameter, term and agent: the `estimate`, its `std_error`, the 95% interval from `low` to `high`,
        and a `status` that says whether it is identified. A taste is money for one unit of its term.
    covariance : DataFrame
        Of the estimates, with their parameter, term and agent both down and across.
    regulations : DataFrame
        By regulation and zone: the `limit`, what is `used` with its `used_std_error`, the `status`, and the
        `shadow_price` with its `std_error`. A price that is not identified is NaN.
    location : DataFrame
        Agents by agent, zone and type: `observed`, `fitted` at the observed supply and attributes, and in the
        `equilibrium`. If only margins were observed, it has no type.
    rents : DataFrame
        The `observed`, `fitted` and `equilibrium` rent of one unit, by zone and type.
    fit : dict
        Measures of fit by name, such as `log_likelihood`, `rho_squared` and the share `misplaced`.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest slope left in the likelihood.
    warnings : tuple of str
        What to know before using the numbers.
    """

    market: LandMarket
    equilibrium: LandResult | None
    estimates: pd.DataFrame
    regulations: pd.DataFrame
    location: pd.DataFrame
    rents: pd.DataFrame
    fit: dict[str, float]
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _sources: tuple[str, ...]
    _identification: tuple[str, ...]
    _constants: Constants | None
    covariance: pd.DataFrame

    @property
    def tastes(self) -> pd.DataFrame:
        """The calibrated model's tastes, estimated or kept: a row for each agent, a column for each term."""
        table = self.market.tables.get("tastes")
        return pd.DataFrame(index=data_of(self.market).agents) if table is None else table.set_index("agent")

    def overview(self) -> Overview:
        run, fit = self.run, self.fit
        split = "submarket" in reader_of(self.market).tables["agents"]  # then some may be firms
        noun = "agent" if split else "household"
        lines = [
            *self._identification,
            f"Locations: log-likelihood {fit['log_likelihood']:,.1f}, rho-squared {fit['rho_squared']:z.3f}."
            + (f" Rents: R-squared {fit['rent_r_squared']:z.3f}." if "rent_r_squared" in fit else ""),
        ]
        if len(rules := self.regulations):
            lines.append(
                f"Of {counted(len(rules), 'regulation')}, {(rules['status'] == 'broken').sum():,} broken and "
                f"{(rules['shadow_price'] > 1e-9).sum():,} with a shadow price."
            )
        if self.equilibrium is not None and not self.equilibrium.stability.stable:
            lines.append("The base year is an unstable equilibrium, and no baseline for forecasts or policy.")
        if self._constants is not None and "largest_gap" in fit:
            lines.append(
                f"With constants, the equilibrium is within {fit['largest_gap']:.2g} of every count."
            )
        elif "misplaced" in fit:
            lines.append(f"The model's equilibrium puts {fit['misplaced']:.1%} of {noun}s in another cell.")
        if "largest_rent_gap" in fit:
            lines.append(f"Its rents are within {fit['largest_rent_gap']:.2g} of the observed ones.")
        notes, table = self._printed_estimates()
        return Overview(
            f"Calibrated on {listing(self._sources)} of {counted(fit['households'], noun)}",
            f"maximum likelihood, {counted(run.iterations, 'iteration')}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            [*lines, *notes],
            table,
        )

    def _printed_estimates(self) -> tuple[list[str], str]:
        """Without differences where rents give whole tastes, and without tastes if they are many."""
        rows = self.estimates[~self.estimates["status"].isin(["reference", "only differences"])].reset_index()
        if "rents" in self._sources and (rows.query("parameter == 'taste'")["status"] == "estimated").all():
            rows = rows[rows["parameter"] != "difference"]
        lines = []
        if len(rows) > MOST_SHOWN:
            rows = rows[rows["agent"] == ""].tail(MOST_SHOWN)
            lines.append(f"The whole table of estimates has {len(self.estimates):,} rows.")
        known = rows["status"] == "estimated"
        shown = rows[["parameter", "term", "agent"]].assign(
            estimate=rows["estimate"].map("{:.4g}".format).where(known, rows["status"]),
            std_error=rows["std_error"].map("{:.2g}".format).where(rows["std_error"].notna(), ""),
        )
        return lines, "\n" + shown.to_string(index=False) if len(rows) else ""

    def tables(self) -> dict[str, pd.DataFrame]:
        tables: dict[str, pd.DataFrame | pd.Series] = {
            "estimates": self.estimates,
            "covariance": self.covariance.set_axis([f"{n + 1}" for n in range(len(self.covariance))], axis=1),
            "shadow_prices": self.regulations,
            "location_fit": self.location,
            "rent_fit": self.rents,
        }
        if self._constants is not None:
            data = data_of(self.market)
            tables["bid_constants"] = by_agent(data, self._constants.bids, "value")
            tables["cost_constants"] = by_supplier(data, self._constants.costs, "value")
        return {name: table.reset_index() for name, table in tables.items()}

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "kind": "land",
            "sources": list(self._sources),
            "constants": self._constants is not None,
            "identification": list(self._identification),
            "fit": self.fit,
        }

    def files(self) -> dict[str, Any]:
        files = super().files() | {f"model/{name}": content for name, content in self.market.files().items()}
        if self._constants is not None:
            files |= {f"start/{name}": table for name, table in self._constants.start.files().items()}
        return files
