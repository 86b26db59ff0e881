"""How well a calibration fits the observed city, where its estimates come from, and what to doubt."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import xlogy

from rbsm_opt.land import LandResult
from rbsm_opt.land.interface import Array, LandData, Mask, data_of, labels
from rbsm_opt.studies.calibrate.constants import Constants
from rbsm_opt.studies.calibrate.counts import ratio
from rbsm_opt.studies.calibrate.demand import FittedAuctions
from rbsm_opt.studies.calibrate.estimation import Estimation
from rbsm_opt.studies.calibrate.inference import Inference
from rbsm_opt.studies.calibrate.parameters import Parameters
from rbsm_opt.studies.city import option_table
from rbsm_opt.words import amount, counted, listing, names

NOISY = 0.25  # of an attribute's variance between zones
WHY_NOT = {
    "mu": "the data fix only mu times the tastes. Rents, or bids known in money, would separate them.",
    "lambda": "what is estimated beside it can explain every difference in profit.",
}


def comparisons(estimation: Estimation, equilibrium: LandResult | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Locations and rents: observed, fitted at observed supply and attributes, and in equilibrium."""
    section, auctions = estimation.section, estimation.auctions()
    data, observed, part = section.data, section.observed, section.layout.option_submarket
    fitted = auctions.expected / observed.fraction
    location = labels.by_agent(data, auctions.households / observed.fraction, "observed").to_frame()
    location["fitted"] = labels.by_agent(data, fitted, "fitted").to_numpy()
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
    reported = p.mask(p.common[:, 1:], p.prices)
    return (*first.parts, *("supply" for stage in later if (stage.free & reported).any()))


def identification(inference: Inference) -> Iterator[str]:
    """Where each part of the tastes comes from."""
    p = inference.parameters
    if not p.terms:
        yield "The model has no tastes. Measures of fit leave out constants, and so may be 0."
        return
    references = names(p.data.agents[p.references])
    yield f"Locations identify only differences between clusters; they are normalised to 0 for {references}."
    rented = _with_rents(inference)
    informed, vacant = inference.has_common, (p.layout.shortage < 0) & ~p.layout.builds
    vacant = vacant | (not inference.section.observed.shows_building)
    for which, sentence in (
        (informed & rented, "comes from rents"),
        (informed & ~rented & ~vacant, "comes from observed supply, given the model's costs"),
        (informed & ~rented & vacant, "comes from vacancies"),
        (~informed, "is not estimated, so the reference keeps its starting tastes"),
    ):
        if which.any():
            whose = names(p.data.agents[p.references[which]])
            clusters = "all clusters" if which.all() else f"the submarket of {whose}"
            yield f"The part common to {clusters} {sentence}."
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
    yield from _assumptions(inference)
    if section.data.free_entry and not (rented := _with_rents(inference)).all():
        whose = names(section.data.agents[inference.parameters.references[~rented]])
        yield (
            f"No rents are observed{f' in the submarket of {whose}' * bool(rented.any())}. The model's rents "
            "rest on its assumed costs and reserve rents, so quote their changes and not their levels."
        )
    yield from _noisy_attributes(inference)
    if (broken := compliance.broken).any():
        limits = _limits_against(section.data, broken, compliance.used)
        warning = f"The observed city already breaks {counted(broken.sum(), 'regulation')}: {limits}."
        kept = not section.specification.constants
        yield f"{warning} The model keeps these limits; adjust any that are wrong." if kept else warning


def _missing_estimates(inference: Inference, estimates: pd.DataFrame) -> Iterator[str]:
    if sets := _collinear_sets(inference, estimates):
        yield (
            f"Collinear terms have no estimates: {'; '.join(sets[:6])}{'; and more' * (len(sets) > 6)}. "
            "The model holds values that fit as well as any. Remove a term, or add data."
        )
    separated = estimates.index[estimates["status"] == "separated"]
    terms = [f"'{term or kind}'" + (f" for '{agent}'" if agent else "") for kind, term, agent in separated]
    if terms and inference.section.observed.is_margins:
        yield (
            f"The margins give no finite estimate of {listing(list(dict.fromkeys(terms)))}: they fit best if "
            "some cluster never has some type. The model holds a value shrunk towards 0. Add the zones' "
            "other attractions as terms, or give a cross-table."
        )
    elif terms:
        yield (
            f"No finite estimate exists of {listing(list(dict.fromkeys(terms)))} (separation): the further "
            "it goes, the better empty cells fit. The model holds a value that leaves them almost empty. "
            "Merge clusters or types, or remove the term."
        )
    if unseen := names(inference.section.data.agents[inference.estimation.unseen]):
        yield (
            f"No household of {unseen} is observed. The model keeps the starting difference from "
            "the reference's tastes."
        )
    asked, estimated = inference.section.specification, inference.estimation.specification
    for name in asked.scales:
        if name not in estimated.scales:
            yield (
                f"{name} is not identified: {WHY_NOT[name]} It keeps the model's value, on which the other "
                "estimates are conditional."
            )
    if estimated.ignore != asked.ignore:
        yield (
            "The model's costs and lambda fit observed supply too badly to learn from it, so shadow prices "
            "are not estimated. Check their units, or estimate them."
        )


def _assumptions(inference: Inference) -> Iterator[str]:
    section, data = inference.section, inference.section.data
    if section.has_rent.any() and inference.estimation.rents.estimated_variance is None:
        yield "There are too few rents to tell their spread, so standard errors assume that of one bid."
    reaching = np.array([reach is not None for reach in data.attributes.reaches], bool)
    reaching &= inference.parameters.endogenous.any(axis=1) & np.isnan(section.observed.attributes).any(
        axis=0
    )
    if section.observed.is_sample and reaching.any():
        yield (
            f"Sampling error in {names(data.attributes.names[reaching])} is not allowed for, as it reaches "
            "across zones. If few households are within reach of each zone, give attributes.csv."
        )
    blank = section.layout.active & ~section.has_rent & section.observed.households.any(axis=2)
    if section.specification.constants and section.has_rent.any() and blank.any():
        yield f"No rent is observed for {counted(blank.sum(), 'option')}. The base year has the fitted one."
    own_output_matters = len(data.suppliers) > 1 and (data.anticipation or data.economies.any())
    if own_output_matters and "supply" in sources(inference) and not section.observed.knows_builders:
        yield (
            "Economies and anticipation depend on who built what, so suppliers are assumed to split each "
            "option by their shares, or equally. Give supply.csv with a column 'supplier'."
        )


def _limits_against(data: LandData, which: Mask, others: Array) -> str:
    limits = data.regulations.limit
    pairs = {k: f"{amount(others[k])} against {amount(limits[k])}" for k in np.flatnonzero(which)}
    return listing([f"{data.describe_limit(k)} ({pair})" for k, pair in pairs.items()])


def _noisy_attributes(inference: Inference) -> Iterator[str]:
    p, sample, disturbances = inference.parameters, inference.section.sample, inference.section.disturbances
    used = p.endogenous.any(axis=1)
    if not (disturbances and used.any()):
        return
    weights = sample.households.sum(axis=(1, 2)) / sample.households.sum()
    noise = weights @ np.sum([disturbance.attributes**2 for disturbance in disturbances], axis=0)
    spread = weights @ (sample.attributes - weights @ sample.attributes) ** 2
    remedy = "Merge zones, or give the attributes' true values in attributes.csv."
    for m in np.flatnonzero(used & (noise > NOISY * spread)):
        yield (
            f"Sampling error is {noise[m] / max(spread[m], noise[m]):.0%} of the variance of "
            f"'{p.data.attributes.names[int(m)]}' between zones, so intervals may be too narrow. {remedy}"
        )
    biased = p.mask(inference.identified) & ~inference.unbiased
    if (biased & p.mask(p.differences, p.common[:, 1:], p.prices)).any():
        what = "what supply gives" if inference.corrected else "the estimates"
        yield f"Sampling error in the attributes biases {what} by more than can be removed. {remedy}"


def _collinear_sets(inference: Inference, table: pd.DataFrame) -> list[str]:
    """A sentence for each set of terms that the data cannot tell apart."""
    p, sentences = inference.parameters, []
    names, whose = _parameter_names(p), np.full(p.size, -1)
    whose[p.differences] = np.arange(len(p.differences))[:, None]
    reported = p.mask(p.differences[:, 1:], p.costs)
    if "collinear" in set(table["status"][table.index.get_level_values("parameter") == "taste"]):
        reported[p.common[:, 1:]] = True
    owners: dict[tuple[str, ...], list[str]] = {}
    for direction in (np.abs(inference.directions) > 1e-5).T:
        if (direction & reported).any():
            in_differences = direction & (whose >= 0)
            members = in_differences if in_differences.any() else direction
            terms = tuple(dict.fromkeys(names[p.order[members[p.order]]][::-1]))
            owners.setdefault(terms, []).extend(p.data.agents[np.unique(whose[in_differences])])
    for terms, agents in owners.items():
        clusters = [f"'{agent}'" for agent in dict.fromkeys(agents)]
        others = listing(terms[1:])
        cause = f"cannot be told apart from {others}" if others else "has no effect on what is observed"
        sentences.append(f"{terms[0]} {cause}{f', for {listing(clusters, 3)}' if clusters else ''}")
    return sentences


def _parameter_names(p: Parameters) -> Array:
    names = np.full(p.size, "a constant", object)
    names[p.differences[:, 1:]] = [f"'{term}'" for term in p.terms]
    names[p.common[:, 1:]] = [f"the common taste for '{term}'" for term in p.terms]
    names[p.costs] = [f"the cost of '{term}'" for term in p.cost_names]
    names[p.prices] = [f"the shadow price of {p.data.describe_limit(k)}" for k in p.priced]
    names[[p.mu, p.lambda_]] = "mu", "lambda"
    return names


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
    if base.thin:
        yield (
            f"The base year has {counted(base.thin, 'thin or empty cell')} shrunk towards the fitted model, "
            f"and is scaled to the model's counts and stock. That moves {share:.2%} of the observed city."
        )
    elif not base.is_like(seen):
        yield (
            "The observed totals differ from the model's counts or stock. The constants reproduce the "
            f"observed city scaled to those, which moves {share:.2%} of it."
        )
