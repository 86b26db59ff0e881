"""Estimates and the model that holds them, as a result."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.market import data_of
from rbsm_opt.words import amount, counted, listing

MOST_SHOWN = 40  # estimates in the printout
IN_MONEY = ("difference", "taste", "cost")


@dataclass
class Findings:
    """What one step of a calibration has to report."""

    estimates: list[pd.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # where the numbers come from
    warnings: list[str] = field(default_factory=list)

    def extend(self, other: "Findings") -> "Findings":
        for name, own in vars(self).items():
            own.extend(getattr(other, name))
        return self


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
        `shadow_price` with its `std_error`. A price that is not identified is NaN. A limit is `broken`, or
        `tight` within 1%, or `slack`. Where units come from a sample, that allows three standard errors.
    location : DataFrame
        Agents by agent, zone and type: `observed`, `fitted` at the observed supply and attributes, and in the
        `equilibrium`. If only margins were observed, it has no type.
    rents : DataFrame
        The `observed`, `fitted` and `equilibrium` rent of one unit, by zone and type.
    fit : dict
        Measures of fit by name. Locations have a `log_likelihood`, a `deviance` (0 for a perfect fit) and
        `rho_squared`, the gain over knowing only the clusters' shares. Rents have `rent_rmse` and
        `rent_r_squared`, and supply has `supply_deviance`. The equilibrium has the share `misplaced`, the
        `largest_gap` in a cell and the `largest_rent_gap`.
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
    covariance: pd.DataFrame
    _sources: list[str]
    _identification: list[str]
    _constants: dict[str, pd.Series]

    @property
    def tastes(self) -> pd.DataFrame:
        """The calibrated model's tastes, estimated or kept: a row for each agent, a column for each term."""
        table = self.market.tables.get("tastes")
        return pd.DataFrame(index=data_of(self.market).agents) if table is None else table.set_index("agent")

    def responses(self) -> pd.DataFrame:
        """The calibrated model's responses beside published ones, as `LandResult.responses` gives them.

        Returns
        -------
        DataFrame
        """
        return (self.equilibrium or self.market.solve("newton")).responses()

    @cached_property
    def _responses(self) -> pd.DataFrame | None:
        """For the report, where they rest on the market and not on a rule for the level of rents."""
        solved = self.equilibrium
        return self.responses() if solved and solved.stable and data_of(solved).free_entry else None

    def overview(self) -> Overview:
        run, fit, lines = self.run, self.fit, list(self._identification)
        rents = f" Rents: R-squared {fit['rent_r_squared']:z.3f}." if "rent_r_squared" in fit else ""
        locations = f"log-likelihood {fit['log_likelihood']:,.1f}, rho-squared {fit['rho_squared']:z.3f}"
        lines.append(f"Locations: {locations}.{rents}")
        if len(rules := self.regulations):
            broken, priced = (rules["status"] == "broken").sum(), (rules["shadow_price"] > 1e-9).sum()
            limits = counted(len(rules), "regulation")
            lines.append(f"Of {limits}, {broken:,} broken and {priced:,} with a shadow price.")
            if unknown := rules["shadow_price"].isna().sum():
                lines.append(f"The shadow prices of {unknown:,} are not identified.")
        table = self._printed_estimates(lines)
        if self._responses is not None:
            shown = self._responses[["model", "published", "basis"]].reset_index()
            table += "\n\n" + shown.to_string(index=False, na_rep="", float_format="{:z.2f}".format)
        return Overview(
            f"Calibrated on {listing(self._sources)} of {self.market.units.count(fit['households'])}",
            f"maximum likelihood, {counted(run.iterations, 'iteration')}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            story=list(self._story()),
            notes=lines,
            table=table,
        )

    def _story(self) -> Iterator[str]:
        """How near the calibrated model comes to the city that was observed."""
        if self.equilibrium is None:
            return
        fit, units = self.fit, self.market.units
        misplaced = f"{units.share(round(fit['misplaced'], 4))} of {units.noun()}"
        yield f"The calibrated model puts {misplaced} elsewhere than they were observed."
        if "largest_rent_gap" in fit:
            gap = units.flow(round(fit["largest_rent_gap"], 6))
            yield f"Its rents are within {gap} of the observed ones."
        if self._constants:
            yield "It has constants that make it match, so the match is no test of it."
        if not self.equilibrium.stability.stable:
            yield "The base year is an unstable equilibrium, and no baseline for forecasts or policy."

    def _printed_estimates(self, lines: list[str]) -> str:
        """Without differences where rents give whole tastes, and without tastes if they are many."""
        rows = self.estimates[~self.estimates["status"].isin(["reference", "only differences"])].reset_index()
        if "rents" in self._sources:
            has_taste = rows.duplicated(["term", "agent", "status"], keep=False)
            rows = rows[(rows["parameter"] != "difference") | ~has_taste]
        if len(rows) > MOST_SHOWN:
            rows = rows[rows["agent"] == ""].tail(MOST_SHOWN)
            lines.append(f"The whole table of estimates has {len(self.estimates):,} rows.")
        units, is_money = self.market.units, rows["parameter"].isin(IN_MONEY)
        if units.heading and is_money.any():
            lines.append(f"Tastes and costs are in {units.heading}, for one unit of their term.")
        rows.loc[is_money, ["estimate", "std_error"]] *= units.scale
        values = rows["estimate"].map(_digits, n=4).where(rows["status"] == "estimated", rows["status"])
        errors = rows["std_error"].map(_digits, n=2).where(rows["std_error"].notna(), "")
        shown = units.named(rows[["parameter", "term", "agent"]]).assign(estimate=values, std_error=errors)
        return "\n" + shown.to_string(index=False) if len(rows) else ""

    def tables(self) -> dict[str, pd.DataFrame]:
        covariance = self.covariance.set_axis([f"{n + 1}" for n in range(len(self.covariance))], axis=1)
        tables: dict[str, Any] = {"estimates": self.estimates, "covariance": covariance}
        tables |= {"shadow_prices": self.regulations, "location_fit": self.location, "rent_fit": self.rents}
        tables |= {"responses": self._responses, **self._constants}
        return {name: table.reset_index() for name, table in tables.items() if table is not None}

    def summary(self) -> dict[str, Any]:
        summary = {**super().summary(), "kind": "land", "sources": self._sources}
        summary["constants"] = bool(self._constants)
        return summary | {"identification": self._identification, "fit": self.fit}

    def files(self) -> dict[str, Any]:
        model = self.market.files()
        start = {name: model[name] for name in model if self._constants and name.startswith("start/")}
        return super().files() | {f"model/{name}": model[name] for name in model} | start


def _digits(value: float, n: int) -> str:
    return amount(float(f"{value:.{n}g}"))
