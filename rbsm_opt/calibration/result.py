"""Estimates and the model that holds them: how well they fit, where they come from, and what to doubt."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from rbsm_opt.calibration.estimation import Estimation, Inference
from rbsm_opt.calibration.likelihood import FittedAuctions
from rbsm_opt.calibration.model import Constants
from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, Mask, by_agent, by_supplier, option_table
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import amount, counted, listing, names

MOST_SHOWN = 40  # estimates in the printout
WHY_NOT = {
    "mu": "the data fix only mu times the tastes. Rents, or bids known in money, would separate them.",
    "lambda": "what is estimated beside it can explain every difference in profit.",
}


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
        if self._responses is not None:
            shown = self._responses[["model", "published", "basis"]].reset_index()
            table += "\n\n" + shown.to_string(index=False, na_rep="", float_format="{:z.2f}".format)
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
        if self._responses is not None:
            tables["responses"] = self._responses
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


# Fit, identification and warnings


def comparisons(estimation: Estimation, equilibrium: LandResult | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Locations and rents: observed, fitted at observed supply and attributes, and in equilibrium."""
    section, auctions = estimation.section, estimation.auctions()
    data, observed, part = section.data, section.observed, section.layout.option_submarket
    fitted = auctions.expected / observed.fraction
    location = by_agent(data, auctions.households / observed.fraction, "observed").to_frame()
    location["fitted"] = by_agent(data, fitted, "fitted").to_numpy()
    location["equilibrium"] = np.nan if equilibrium is None else equilibrium.location.to_numpy()
    if observed.is_margins:
        location = location.groupby(["agent", "zone"], sort=False).sum(min_count=1)

    levelled = np.isin(part, part[section.has_rent])
    fitted_rents = np.where(levelled, auctions.rents, np.nan)
    rents = option_table(data, observed=observed.rents, fitted=fitted_rents)
    rents["equilibrium"] = np.nan if equilibrium is None else equilibrium.rents.to_numpy()[data.exists]
    return location, rents


def statistics(inference: Inference, location: pd.DataFrame, rent_fit: pd.DataFrame) -> dict[str, float]:
    """The null model of locations gives each cluster its share among those who may bid."""
    estimation, section = inference.estimation, inference.section
    auctions, households = estimation.auctions(), section.observed.households
    even = section.bidding * section.cluster_sizes
    even = households.sum(axis=2, keepdims=True) * ratio(even, even.sum(axis=2, keepdims=True))
    if section.observed.is_margins:
        households, even = households.sum(axis=1), even.sum(axis=1)
    null, perfect = (
        xlogy(households, ratio(odds, odds.sum(axis=-1, keepdims=True))).sum() for odds in (even, households)
    )
    likelihood = estimation.parts["location"].value(auctions)
    fit = {
        "households": households.sum(),
        "parameters": len(inference.identified),
        "log_likelihood": likelihood,
        "null_log_likelihood": null,
        "rho_squared": 1 - likelihood / null if null else 0.0,
        "deviance": max(2 * (perfect - likelihood), 0.0),
    }
    if section.has_rent.any():
        rows, rents = section.observed.rent_rows[section.has_rent], section.observed.rents[section.has_rent]
        squares = auctions.rent_errors @ auctions.rent_errors
        fit["rent_rmse"] = np.sqrt(squares / rows.sum())
        if total := rows @ (rents - np.average(rents, weights=rows)) ** 2:
            fit["rent_r_squared"] = 1 - squares / total
        if rent_fit["equilibrium"].notna().any():
            fit["largest_rent_gap"] = (rent_fit["equilibrium"] - rent_fit["observed"]).abs().max()
    if estimation.supply is not None:
        fit["supply_deviance"] = max(-2 * estimation.supply.value(auctions), 0.0)
    if location["equilibrium"].notna().all():
        gaps = (location["equilibrium"] - location["observed"]).abs()
        fit |= {"misplaced": gaps.sum() / 2 / location["observed"].sum(), "largest_gap": gaps.max()}
    return {name: float(value) for name, value in fit.items()}


def sources(inference: Inference) -> tuple[str, ...]:
    """The parts of the likelihood that some reported value comes from."""
    p, (first, *later) = inference.parameters, inference.estimation.stages
    reported = p.mask(p.common[:, 1:], p.prices) & p.mask(inference.identified)
    surveyed = ["cluster_rents"] * (not np.isnan(inference.section.observed.cluster_rents).all())
    return (*first.parts, *surveyed, *("supply" for stage in later if (stage.free & reported).any()))


def identification(inference: Inference) -> Iterator[str]:
    """Where each part of the tastes comes from."""
    p = inference.parameters
    if not p.terms:
        yield "The model has no tastes. Measures of fit leave out constants, and so may be 0."
        return
    references = names(p.data.agents[p.reported_from])
    yield f"Locations identify only differences between clusters; they are normalised to 0 for {references}."
    rented = _with_rents(inference)
    informed, vacant = inference.has_common, (p.layout.shortage < 0) & ~p.layout.builds
    vacant = vacant | (not inference.section.shows_building)
    for which, sentence in (
        (informed & rented, "comes from rents"),
        (informed & ~rented & ~vacant, "comes from observed supply, given the model's costs and lambda"),
        (informed & ~rented & vacant, "comes from vacancies, given the model's reserve rents"),
        (~informed, "is not estimated, and stays as the model had it"),
    ):
        if which.any():
            whose = names(p.data.agents[p.references[which]])
            clusters = "all clusters" if which.all() else f"the submarket of {whose}"
            yield f"The part common to {clusters} {sentence}."
    if inference.section.lacks_builders:
        yield "Building is not fitted: economies and anticipation need a column 'supplier' in supply.csv."
    if inference.clustered:
        yield "Zones have qualities that the terms leave out, so standard errors are clustered by zone."
    if inference.corrected:
        yield "Estimates and standard errors allow for the sampling error in endogenous attributes."


def _with_rents(inference: Inference) -> Mask:
    """[submarket]: whether any of its rents was observed."""
    p = inference.parameters
    return np.isin(np.arange(len(p.references)), p.layout.option_submarket[inference.section.has_rent])


def estimate_warnings(inference: Inference, estimates: pd.DataFrame) -> Iterator[str]:
    section, compliance = inference.section, inference.section.compliance
    yield from section.observed.warnings
    yield from _missing_estimates(inference, estimates)
    blank = (
        section.layout.active & (section.observed.rent_rows == 0) & section.observed.households.any(axis=2)
    )
    if section.specification.constants and section.has_rent.any() and blank.any():
        yield f"No rent is observed for {counted(blank.sum(), 'option')}. The base year has the fitted one."
    if inference.lacks_rent_spread:
        yield "There are too few rents to tell their spread, so what rests on them has no standard error."
    if section.data.free_entry and not (rented := _with_rents(inference)).all():
        whose = names(section.data.agents[inference.parameters.references[~rented]])
        yield (
            f"No rents are observed{f' in the submarket of {whose}' if rented.any() else ''}. Their level in "
            "the model is assumed."
        )
    if (broken := compliance.broken).any():
        limits = _limits_against(section.data, broken, compliance.used)
        warning = f"The observed city already breaks {counted(broken.sum(), 'regulation')}: {limits}."
        kept = not section.specification.constants
        yield f"{warning} The model keeps these limits; adjust any that are wrong." if kept else warning


def _missing_estimates(inference: Inference, estimates: pd.DataFrame) -> Iterator[str]:
    if collinear := names(estimates.query("status == 'collinear'").index.unique("term")):
        yield (
            f"Collinear terms have no estimates: {collinear}. Other terms, constants or shadow prices can "
            "stand in for each. The model holds values that fit as well as any. Remove a term, or add data."
        )
    rows = estimates.query("status == 'separated'").index
    if "taste" in rows.unique("parameter"):  # these say whose it is, whatever the reference
        rows = rows[rows.get_level_values("parameter") != "difference"]
    terms = [f"'{term or kind}'" + (f" for '{agent}'" if agent else "") for kind, term, agent in rows]
    if terms:
        yield (
            f"No finite estimate exists of {listing(terms)} (separation): the data fit best if some cluster "
            "never lives in some options. The model holds a finite value. Merge clusters or types, remove "
            "the term, or add the zones' other attractions as terms."
        )
    if unseen := names(inference.section.data.agents[inference.estimation.unseen]):
        yield (f"No household of {unseen} is observed. The model keeps its starting difference in tastes.")
    asked, estimated = inference.section.specification, inference.estimation.specification
    for name in asked.scales:
        if name not in estimated.scales:
            yield (
                f"{name} is not identified: {WHY_NOT[name]} It keeps the model's value, on which the other "
                "estimates are conditional."
            )
    if estimated.keep_common and not asked.keep_common:
        yield (
            "Supply cannot show the common part of tastes, as the model's costs or reserve rents are missing "
            "or do not explain it. Other estimates hold for the model's own common part. Give rents."
        )
    if estimated.ignore != asked.ignore:
        yield (
            "The model's costs and lambda fit observed supply too badly to learn from it, so shadow prices "
            "are not estimated. Check their units, or estimate them."
        )


def _limits_against(data: LandData, which: Mask, others: Array) -> str:
    limits = data.regulations.limit
    pairs = {k: f"{amount(others[k])} against {amount(limits[k])}" for k in np.flatnonzero(which)}
    return listing([f"{data.describe_limit(k)} ({pair})" for k, pair in pairs.items()])


def base_year_warnings(auctions: FittedAuctions, constants: Constants) -> Iterator[str]:
    data, base, fraction = auctions.section.data, constants.base, auctions.section.observed.fraction
    yield from constants.warnings
    limits = data_of(constants.market).regulations.limit
    if (moved := limits != data.regulations.limit).any():
        yield (
            f"To admit the base year, the model has {counted(moved.sum(), 'new limit')}: "
            f"{_limits_against(data, moved, limits)}."
        )
    seen = auctions.households / fraction
    share = np.abs(base.located - seen).sum() / 2 / data.counts.sum()
    if base.thin or not base.is_like(seen):
        thin = f"has {counted(base.thin, 'thin or empty cell')} shrunk towards the fitted model, and "
        yield (
            f"The base year {thin if base.thin else ''}is scaled to the model's counts and stock. That moves "
            f"{share:.2%} of the observed city."
        )
