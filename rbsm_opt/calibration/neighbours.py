"""Tastes for neighbours, where zones have qualities that the model does not observe.

Such a quality draws the very neighbours whose presence would then explain it, so maximum likelihood finds a
taste where there is none. Eq. 3 and 6 are linear in logarithms, with the quality as their error:

    ln N[h] - ln N[reference] = mu (taste[h] - taste[reference]) x + quality
    mu r + ln (N[h] / U)      = mu taste[h] x + quality

They are fitted by two-stage least squares, with errors clustered by zone. Between two dates they are fitted
in changes, in which a lasting quality cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import stdtrit

from rbsm_opt.calibration.counts import THIN, in_zone, mean_of, total_of
from rbsm_opt.calibration.estimation import Z95, estimate_rows
from rbsm_opt.calibration.likelihood import CrossSection, FittedAuctions, Sample
from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.tables import column_key
from rbsm_opt.words import listing, names

STRONG = 20.0  # the first stage's F below which intervals cannot be relied on
SELF_MADE = 0.9  # of a difference between zones: the part that the taste for it would itself bring about


@dataclass(frozen=True, eq=False)
class Neighbours:
    tastes: dict[str, Array]  # by attribute, for the model: estimates where there are any, and else its own
    estimates: pd.DataFrame
    carried: pd.Series  # the variance that their errors add to the other tastes, by parameter, term and agent
    identification: tuple[str, ...]
    warnings: tuple[str, ...]

    def widened(self, estimates: pd.DataFrame, covariance: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The other estimates, which took these tastes for known, with the variance that these add."""
        errors = np.sqrt(estimates["std_error"] ** 2 + self.carried.reindex(estimates.index, fill_value=0.0))
        low, high = estimates["estimate"] - Z95 * errors, estimates["estimate"] + Z95 * errors
        added = np.diag(self.carried.reindex(covariance.index, fill_value=0.0))
        return estimates.assign(std_error=errors, low=low, high=high), covariance + added


def neighbour_terms(section: CrossSection) -> Positions:
    """The attributes over agents that the model has tastes for."""
    rules, endogenous = section.data.attributes, section.parameters.endogenous
    return np.flatnonzero(np.hsplit(rules.of_agents, 2)[0].any(axis=0) & endogenous.any(axis=1))


def explain_themselves(auctions: FittedAuctions) -> bool:
    """Whether the fitted tastes for neighbours could be no more than the reflection of the zones' mix."""
    section, chosen = auctions.section, neighbour_terms(auctions.section)
    misfit, freedom, _ = auctions.misfit
    if auctions.shows_unobserved_quality:
        return True
    if freedom > 0 and misfit < 1e-6 * freedom:
        return False
    sample, weights = section.sample, section.sample.households.sum(axis=(1, 2))
    shift = 1e-3 * (sample.attributes - np.average(sample.attributes, 0, weights))
    shift *= np.isin(np.arange(shift.shape[1]), chosen)
    moved = FittedAuctions(section, Sample(sample.households, sample.attributes + shift), auctions.theta)
    before, after = (
        attributes_of(section.data, fit.expected / section.observed.fraction, section.units)
        for fit in (auctions, moved)
    )
    echo = weights @ (np.nan_to_num(after - before) * shift)
    return bool((echo > SELF_MADE * weights @ shift**2)[chosen].any())


def instrumented(sections: Sequence[CrossSection], instruments: Sequence[str]) -> Neighbours:
    """From the last of `sections`, or from the change between the last two."""
    section = sections[-1]
    data, p, chosen = section.data, section.parameters, neighbour_terms(section)
    terms = [str(name) for name in data.attributes.names[chosen]]
    given = _instruments(section, instruments, len(terms))
    values = np.full((2, 2, len(data.agents), len(terms)), np.nan)  # estimate or error; difference or taste
    freedom, strengths = np.full(values.shape[1:], np.inf), []
    if instruments:
        outcomes, design = _equations(section)
        if len(sections) > 1:
            earlier, terms_then = _equations(sections[-2])
            outcomes, design = outcomes - earlier, np.concatenate([design - terms_then, design], axis=2)
        columns = p.endogenous[chosen].argmax(axis=1)
        controls = np.delete(
            design, np.add.outer(np.arange(0, design.shape[2], len(p.terms)), columns), axis=2
        )
        if section.observed.is_margins:  # a zone's types are one observation
            design, controls, given = (_by_zone(section, each) for each in (design, controls, given))
        for kind, h in np.ndindex(outcomes.shape[:2]):
            rows = np.isfinite(outcomes[kind, h])
            if rows.any() and (kind or h not in p.reported_from):
                sides = design[rows][:, columns], controls[rows], given[rows]
                *fit, freedom[kind, h], strength = _two_stages(
                    outcomes[kind, h][rows], *sides, np.nonzero(rows)[0]
                )
                strengths.append(strength)
                if strength >= STRONG:
                    values[:, kind, h] = np.array(fit) / data.mu

    (differences, tastes), own = values[0], data.attributes.tastes[:, chosen]
    references, named = p.references[p.layout.submarket], p.reported_from[p.layout.submarket]
    beyond = np.where(np.isnan(differences), own - own[named], differences)
    held = np.where(np.isnan(tastes), own, tastes)[references] + beyond - beyond[references]
    keys = [
        (kind, term, agent) for kind in ("difference", "taste") for agent in data.agents for term in terms
    ]
    table = estimate_rows(keys, values[0].ravel(), values[1].ravel(), stdtrit(freedom.ravel(), 0.975))
    is_reference = np.isin(np.arange(len(data.agents)), p.reported_from).repeat(len(terms))
    table.loc[np.append(is_reference, 0 * is_reference) > 0, "status"] = "reference"
    notes, warnings = _account(terms, instruments, strengths, len(sections) > 1)
    return Neighbours(
        dict(zip(terms, held.T, strict=True)), table, _carried(section, values[1]), notes, warnings
    )


def _carried(section: CrossSection, errors: Array) -> pd.Series:
    """An error in a taste for neighbours moves each other taste, by that term's slope in the neighbours."""
    p, lived = section.parameters, section.sample.households.sum(axis=2) > 0
    columns, design = (
        p.endogenous[neighbour_terms(section)].argmax(axis=1),
        p.terms_at(section.sample.attributes),
    )
    if section.observed.is_margins:
        design = _by_zone(section, design)
    others = np.delete(design[lived], columns, axis=1)
    slopes = np.linalg.lstsq(others - others.mean(axis=0), design[lived][:, columns], rcond=1e-9)[0]
    levels: Any = [["difference", "taste"], section.data.agents, np.delete(p.terms, columns)]
    index = pd.MultiIndex.from_product(levels).reorder_levels([0, 2, 1])
    return pd.Series((np.nan_to_num(errors) ** 2 @ slopes.T**2).ravel(), index)


def _by_zone(section: CrossSection, terms: Array) -> Array:
    """Each term's mean over the let units of the option's zone and submarket."""
    zones, let = in_zone(section.layout.option_submarket), section.sample.households.sum(axis=2)
    return mean_of(
        terms, let[..., None] + 0 * terms, zones[..., None] * terms.shape[2] + np.arange(terms.shape[2])
    )


def _instruments(section: CrossSection, instruments: Sequence[str], needed: int) -> Array:
    """[zone, type, instrument]."""
    if instruments and not 0 < needed <= len(instruments):
        raise InputError(
            f"instruments: there are {len(instruments)}, and the model has tastes for {needed} attributes "
            "over agents. Give it such a taste, and at least one instrument for each."
        )
    given = np.zeros((*section.data.exists.shape, len(instruments)))
    for k, name in enumerate(instruments):
        if column_key(name) in map(column_key, section.parameters.terms):
            raise InputError(
                f"instruments: '{name}' is a term of tastes. Name something that nobody bids for."
            )
        try:
            given[..., k] = reader_of(section.market).attribute(name)
        except LookupError as problem:
            raise InputError(f"instruments: {problem}") from None
    return given


@np.errstate(divide="ignore", invalid="ignore")
def _equations(section: CrossSection) -> tuple[Array, Array]:
    """The left sides [difference or taste, agent, zone, type], nan where unknown; and the terms."""
    observed, p, layout = section.observed, section.parameters, section.layout
    counts, units = np.moveaxis(observed.households, 2, 0), section.units * observed.fraction
    rents, fixed = observed.rents, np.moveaxis(section.fixed_bids, 2, 0)
    bidding = np.moveaxis(layout.bidding, 2, 0) & layout.active
    if observed.is_margins:  # each zone's figures stand in the row of its first type
        zones, let = in_zone(layout.option_submarket), counts.sum(axis=0)
        counts, units = np.array([total_of(each, zones) for each in counts]), total_of(units, zones)
        rents, fixed = mean_of(rents, let, zones), np.array([mean_of(each, let, zones) for each in fixed])
        bidding = bidding & np.isin(np.arange(zones.size), np.unique(zones, return_index=True)[1]).reshape(
            zones.shape
        )
    known = bidding & (counts.sum(axis=0) >= THIN * observed.is_whole) & (counts.sum(axis=0) > 0)
    shares = np.where(known, np.log((counts + 0.5 * observed.is_whole) / units) - fixed, np.nan)
    differences = shares - shares[p.reported_from[layout.submarket]]
    return np.array([differences, shares + section.data.mu * rents]), p.terms_at(section.sample.attributes)


def _two_stages(
    outcome: Array, neighbours: Array, controls: Array, instruments: Array, zones: Positions
) -> tuple[Array, Array, float, float]:
    """Coefficients, clustered errors, their degrees of freedom, and the weakest first stage's F.

    Residuals are inflated by their zone's leverage, as in the jackknife. F is Sanderson and Windmeijer's.
    """

    def basis(columns: Array) -> Array:
        return orth(columns / (np.abs(columns).max(axis=0) + 1e-300), 1e-9)

    exogenous = basis(np.column_stack([np.ones(len(outcome)), controls]))
    every = basis(np.column_stack([exogenous, instruments]))
    y, x = (side - exogenous @ (exogenous.T @ side) for side in (outcome, neighbours))
    fitted, spare = every @ (every.T @ x), every.shape[1] - exogenous.shape[1] - x.shape[1]
    freedom = len(np.unique(zones)) - x.shape[1] - 1
    if (
        spare < 0
        or freedom <= every.shape[1]
        or (np.abs(fitted).max(0) <= 1e-9 * np.abs(neighbours).max(0)).any()
    ):
        return np.zeros(x.shape[1]), np.zeros(x.shape[1]), np.inf, 0.0
    weights = np.linalg.pinv(fitted)  # [coefficient, row]
    inflation = 1 / (1 - np.bincount(zones, (every**2).sum(axis=1)).clip(max=0.9))

    def errors(residuals: Array) -> Array:
        rows = weights * np.atleast_2d(residuals.T)
        return np.array([np.linalg.norm(inflation * np.bincount(zones, row)) for row in rows])

    coefficients = weights @ y
    strength = 1 / (errors(x - fitted).max() ** 2 * (spare + 1) + 1e-300)
    return coefficients, errors(y - x @ coefficients), freedom, float(strength)


def _account(
    terms: list[str], instruments: Sequence[str], strengths: list[float], in_changes: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What was estimated, and a warning of what was not."""
    subject, notes = f"Tastes for {names(terms)}", []
    if max(strengths, default=0) >= STRONG:
        notes.append(
            f"{subject} come from the {'change between dates and the ' * in_changes}instruments "
            f"{listing(list(instruments))} (first-stage F {min(strengths):.3g}), with errors clustered by "
            "zone."
        )
    if min(strengths, default=0) >= STRONG:
        return tuple(notes), ()
    cause = (
        f"the instruments are weak (first-stage F {min(strengths, default=0):.2g}, of {STRONG:g} needed)"
        if instruments
        else "they cannot be told from unobserved qualities of the zones, which draw the same neighbours"
    )
    return tuple(notes), (
        f"{subject} are not identified: {cause}. The model keeps its starting values. To estimate them, give "
        "as instruments columns that move a zone's mix and that nobody bids for.",
    )
