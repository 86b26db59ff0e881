"""How well a calibration fits, where its estimates come from, and what to doubt."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import xlogy

from rbsm_opt.calibration.constants import limits_against
from rbsm_opt.calibration.counts import any_of, shares_within
from rbsm_opt.calibration.estimation import Estimation
from rbsm_opt.calibration.inference import Inference
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import by_agent, option_table
from rbsm_opt.words import counted, listing, names

ORIGINS = (  # of the common part of tastes
    "comes from rents",
    "comes from observed supply, given the model's costs and lambda",
    "comes from vacancies, given the model's reserve rents",
    "is not estimated, and stays as the model had it",
)


def comparisons(estimation: Estimation, equilibrium: LandResult | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Locations and rents: observed, fitted at observed supply and attributes, and in equilibrium."""
    section, auctions = estimation.section, estimation.auctions()
    data, observed = section.data, section.observed
    location = by_agent(data, auctions.households / observed.fraction, "observed").to_frame()
    location["fitted"] = by_agent(data, auctions.expected / observed.fraction, "fitted").to_numpy()
    location["equilibrium"] = np.nan if equilibrium is None else equilibrium.location.to_numpy()
    if observed.is_margins:
        location = location.groupby(["agent", "zone"], sort=False).sum(min_count=1)
    fitted = np.where(any_of(section.has_rent, section.parts), auctions.rents, np.nan)
    solved = np.nan * fitted if equilibrium is None else equilibrium.rents.to_numpy()
    return location, option_table(data, observed=observed.rents, fitted=fitted, equilibrium=solved)


def statistics(estimation: Estimation, location: pd.DataFrame, rent_fit: pd.DataFrame) -> dict[str, float]:
    """The null model of locations gives each cluster its share among those who may bid."""
    section, auctions = estimation.section, estimation.auctions()
    seen = section.observed.households
    even = seen.sum(axis=2, keepdims=True) * shares_within(section.bidding * section.sizes)
    if section.observed.is_margins:
        seen, even = seen.sum(axis=1), even.sum(axis=1)
    null, perfect = (xlogy(seen, shares_within(odds)).sum() for odds in (even, seen))
    likelihood = estimation.parts["location"].value(auctions)
    fit = {"households": seen.sum(), "parameters": len(estimation.identified), "log_likelihood": likelihood}
    fit |= {"null_log_likelihood": null, "rho_squared": 1 - likelihood / null if null else 0.0}
    fit["deviance"] = max(2 * (perfect - likelihood), 0.0)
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


def sources(estimation: Estimation) -> list[str]:
    """The parts of the likelihood that some reported value comes from."""
    p, (first, *later) = estimation.parameters, estimation.stages
    reported = p.mask(p.common[:, 1:], p.prices) & p.mask(estimation.identified)
    surveyed = [] if np.isnan(estimation.section.observed.cluster_rents).all() else ["cluster_rents"]
    return [*first.parts, *surveyed, *("supply" for stage in later if (stage.free & reported).any())]


def identification(inference: Inference) -> Iterator[str]:
    """Where each part of the tastes comes from."""
    p, section = inference.parameters, inference.section
    if not p.terms:
        yield "The model has no tastes. Measures of fit leave out constants, and so may be 0."
        return
    references = names(p.data.agents[p.reported_from])
    yield f"Locations identify only differences between clusters; they are normalised to 0 for {references}."
    is_vacant = (p.layout.shortage < 0) & ~p.layout.builds | (not section.shows_building)
    origins = np.select([~inference.has_common, section.rented, is_vacant], [3, 0, 2], 1)
    for origin in np.unique(origins):
        whose = f"the submarket of {names(p.data.agents[p.references[origins == origin]])}"
        whose = "all clusters" if (origins == origin).all() else whose
        yield f"The part common to {whose} {ORIGINS[origin]}."
    if section.lacks_builders:
        yield "Building is not fitted: economies and anticipation need a column 'supplier' in supply.csv."
    if inference.clustered:
        yield "Zones have qualities that the terms leave out, so standard errors are clustered by zone."
    if inference.disturbances:
        yield "Estimates and standard errors allow for the sampling error in endogenous attributes."


def doubts(inference: Inference) -> Iterator[str]:
    section, observed, p = inference.section, inference.section.observed, inference.parameters
    yield from (*observed.warnings, *_missing_estimates(inference))
    blank = section.layout.active & (observed.rent_rows == 0) & (observed.let > 0)
    if section.asked.constants and section.has_rent.any() and blank.any():
        yield f"No rent is observed for {counted(blank.sum(), 'option')}. The base year has the fitted one."
    if inference.lacks_rent_spread:
        yield "There are too few rents to tell their spread, so what rests on them has no standard error."
    if section.data.free_entry and not section.rented.all():
        whose = f" in the submarket of {names(p.data.agents[p.references[~section.rented]])}"
        whose = whose if section.rented.any() else ""
        yield f"No rents are observed{whose}. Their level in the model is assumed."
    if p.compliance.broken.any():
        limits = limits_against(section.data, p.compliance.broken, p.compliance.used, "regulation")
        remedy = "" if section.asked.constants else " The model keeps these limits; adjust any wrong one."
        yield f"The observed city already breaks {limits}.{remedy}"


def _missing_estimates(inference: Inference) -> Iterator[str]:
    status = inference.estimates["status"]
    if collinear := names(status.index[status == "collinear"].unique("term")):
        cause = "Other terms, constants or shadow prices can stand in for each"
        yield f"Collinear terms have no estimates: {collinear}. {cause}. Remove a term, or add data."
    rows = status.index[status == "separated"]
    if "taste" in rows.unique("parameter"):  # these say whose it is, whatever the reference
        rows = rows[rows.get_level_values("parameter") != "difference"]
    if terms := [f"'{term or kind}'" + (f" for '{agent}'" if agent else "") for kind, term, agent in rows]:
        cause = "the data fit best if some cluster never lives in some options"
        remedy = "The model holds a finite value. Merge clusters or types, or change the terms."
        yield f"No finite estimate exists of {listing(terms)} (separation): {cause}. {remedy}"
    if unseen := names(inference.section.data.agents[inference.estimation.unseen]):
        yield f"No household of {unseen} is observed. The model keeps its starting difference in tastes."
    yield from inference.estimation.given_up
