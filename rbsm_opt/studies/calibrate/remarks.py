"""What a calibration has to say about its estimates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rbsm_opt.land.data import LandData, Mask
from rbsm_opt.land.limits import describe_limit
from rbsm_opt.studies.calibrate.estimates import collinear_sets
from rbsm_opt.studies.calibrate.fitting import Fitted
from rbsm_opt.words import amount, counted, listing, names

NOISY = 0.25  # of an attribute's variance between zones
WHY_NOT = {
    "mu": "the data fix only mu times the tastes. Rents, or bids known in money, would separate them.",
    "lambda": "what is estimated beside it can explain every difference in profit.",
}


def identification(fitted: Fitted) -> Iterator[str]:
    """Where each part of the tastes comes from."""
    estimation, p = fitted.estimation, fitted.estimation.parameters
    if not p.terms:
        return
    references = names(p.data.agents[p.references])
    yield f"Locations identify only differences between clusters; they are normalised to 0 for {references}."
    rented = np.isin(np.arange(len(p.references)), p.layout.option_submarket[estimation.demand.has_rent])
    informed, vacant = fitted.inference.has_common, p.layout.shortage < 0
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
    if fitted.inference.corrected:
        yield "Estimates and standard errors allow for the sampling error in endogenous attributes."


def estimate_warnings(fitted: Fitted, estimates: pd.DataFrame) -> Iterator[str]:
    data = fitted.estimation.parameters.data
    yield from fitted.observed.warnings
    yield from _missing_estimates(fitted, estimates, data)
    yield from _assumptions(fitted, data)
    yield from _noisy_attributes(fitted, data)
    if (broken := fitted.compliance.broken).any():
        limits = limits_against(data, broken, fitted.compliance.used)
        kept = "" if fitted.request.constants else " The model keeps these limits; adjust any that are wrong."
        yield f"The observed city already breaks {counted(broken.sum(), 'regulation')}: {limits}.{kept}"


def _missing_estimates(fitted: Fitted, estimates: pd.DataFrame, data: LandData) -> Iterator[str]:
    if sets := collinear_sets(fitted.inference, estimates):
        yield (
            f"Collinear terms have no estimates: {'; '.join(sets[:6])}{'; and more' * (len(sets) > 6)}. "
            "The model holds values that fit as well as any. Remove a term, or add data."
        )
    separated = estimates.index[estimates["status"] == "separated"]
    terms = [f"'{term or kind}'" + (f" for '{agent}'" if agent else "") for kind, term, agent in separated]
    if terms:
        yield (
            f"No finite estimate exists of {listing(list(dict.fromkeys(terms)))} (separation): the further "
            "it goes, the better empty cells fit. The model holds a value that leaves them almost empty. "
            "Merge clusters or types, or remove the term."
        )
    if unseen := [f"'{agent}'" for agent in data.agents[fitted.estimation.unseen]]:
        yield (
            f"No household of {listing(unseen)} is observed. The model keeps the starting difference from "
            "the reference's tastes."
        )
    for name in fitted.request.scales:
        if name not in fitted.scales:
            yield (
                f"{name} is not identified: {WHY_NOT[name]} It keeps the model's value, on which the other "
                "estimates are conditional."
            )
    if fitted.supply_failed:
        yield (
            "The model's costs and lambda fit observed supply too badly to learn from it, so shadow prices "
            "are not estimated. Check their units, or estimate them."
        )


def _assumptions(fitted: Fitted, data: LandData) -> Iterator[str]:
    estimation = fitted.estimation
    if estimation.demand.has_rent.any() and estimation.rent_noise is None:
        yield "There are too few rents to tell their spread, so standard errors assume that of one bid."
    own_output_matters = len(data.suppliers) > 1 and (data.anticipation or data.economies.any())
    if own_output_matters and "supply" in fitted.sources and not fitted.observed.knows_builders:
        yield (
            "Economies and anticipation depend on who built what, so suppliers are assumed to split each "
            "option by their shares, or equally. Give supply.csv with a column 'supplier'."
        )


def limits_against(data: LandData, which: Mask, others: np.ndarray) -> str:
    limits = data.regulations.limit
    return listing(
        [
            f"{describe_limit(data, k)} ({amount(others[k])} against {amount(limits[k])})"
            for k in np.flatnonzero(which)
        ]
    )


def _noisy_attributes(fitted: Fitted, data: LandData) -> Iterator[str]:
    used, evidence = fitted.estimation.parameters.endogenous.any(axis=1), fitted.estimation.evidence
    if not (fitted.disturbances and used.any()):
        return
    weights = evidence.households.sum(axis=(1, 2)) / evidence.households.sum()
    noise = weights @ np.sum([disturbance.attributes**2 for disturbance in fitted.disturbances], axis=0)
    spread = weights @ (evidence.attributes - weights @ evidence.attributes) ** 2
    remedy = "Merge zones, or give the attributes' true values in attributes.csv."
    for m in np.flatnonzero(used & (noise > NOISY * spread)):
        yield (
            f"Sampling error is {noise[m] / max(spread[m], noise[m]):.0%} of the variance of "
            f"'{data.attributes.names[m]}' between zones, so intervals may be too narrow. {remedy}"
        )
    inference, p = fitted.inference, fitted.estimation.parameters
    biased = p.mask(inference.kept) & ~inference.unbiased
    if biased[p.differences].any() or biased[p.common[:, 1:]].any() or biased[p.prices].any():
        what = "what supply gives" if inference.corrected else "the estimates"
        yield f"Sampling error in the attributes biases {what} by more than can be removed. {remedy}"
