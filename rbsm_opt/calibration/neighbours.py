"""Tastes for neighbours, where zones have qualities that the model does not observe.

Such a quality draws the very neighbours whose presence would then explain it, so maximum likelihood finds a
taste where there is none. Eq. 3 and 6 are linear in logarithms, with the quality as their error:

    ln N[h] - ln N[reference] = mu (taste[h] - taste[reference]) x + quality
    mu r + ln (N[h] / U)      = mu taste[h] x + quality

They are fitted by two-stage least squares, with errors clustered by zone. Between two dates they are fitted
in changes, in which a lasting quality cancels.

Without instruments they are left to the likelihood on two conditions. The model must fit the zones' mix to
within sampling error. And unless the fit is exact, a taste must not merely explain itself: if the attribute's
differences between zones were widened, the moves that follow must reproduce less than 90% of that.
"""

from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.special import stdtrit

from rbsm_opt.calibration.building import clustered
from rbsm_opt.calibration.counts import THIN
from rbsm_opt.calibration.estimation import Z95
from rbsm_opt.calibration.inference import Inference, estimate_rows
from rbsm_opt.calibration.parameters import taste_labels
from rbsm_opt.calibration.result import Findings
from rbsm_opt.calibration.section import CrossSection, FittedAuctions, Sample, over_agents
from rbsm_opt.errors import looked_up
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.tables import column_key
from rbsm_opt.words import listing, names

STRONG = 20.0  # the first stage's F below which intervals cannot be relied on
SELF_MADE = 0.9  # of a difference between zones: the part that the taste for it would itself bring about


def explain_themselves(auctions: FittedAuctions) -> bool:
    """Whether any fitted taste for neighbours could be no more than the reflection of the zones' mix."""
    section, (misfit, freedom, has_quality) = auctions.section, auctions.misfit
    chosen, sample = section.used & over_agents(section.data), section.sample
    weights = section.observed.let.sum(axis=1)
    if has_quality or not chosen.any() or misfit < 1e-6 * freedom:
        return bool(has_quality and chosen.any())
    shift = 1e-3 * chosen * (sample.attributes - np.average(sample.attributes, 0, weights))
    moved = FittedAuctions(section, Sample(sample.households, sample.attributes + shift), auctions.theta)
    cities = (fit.expected / section.observed.fraction for fit in (auctions, moved))
    before, after = (attributes_of(section.data, located, section.observed.units) for located in cities)
    return bool((weights @ (np.nan_to_num(after - before) * shift) > SELF_MADE * weights @ shift**2).any())


class Neighbours:
    """From one date, or from the change since an `earlier` one.

    `tastes` are for the model, by attribute: estimates where there are any, and else its own.
    """

    def __init__(self, section: CrossSection, earlier: CrossSection | None) -> None:
        self.section, self.earlier = section, earlier
        data, p, chosen = section.data, section.parameters, section.used & over_agents(section.data)
        terms, self._columns = list(data.attributes.names[chosen]), p.endogenous[chosen].argmax(axis=1)
        # Estimate, error, degrees of freedom and first-stage F, [difference or taste, agent, term]
        numbers = np.full((4, 2, len(data.agents), len(terms)), np.nan)
        if section.asked.instruments:
            self._fit(numbers)
        strengths = numbers[3][~np.isnan(numbers[3])]
        (differences, tastes), self._errors = np.where(numbers[3] >= STRONG, numbers[:2] / data.mu, np.nan)
        own, references = data.attributes.tastes[:, chosen], p.references[p.layout.submarket]
        beyond = np.where(np.isnan(differences), own - own[p.reported_from[p.layout.submarket]], differences)
        held = np.where(np.isnan(tastes), own, tastes)[references] + beyond - beyond[references]
        self.tastes, reach = dict(zip(terms, held.T, strict=True)), stdtrit(numbers[2].ravel(), 0.975)
        labels, estimates = taste_labels(data, terms), np.append(differences, tastes)
        table = estimate_rows(labels, estimates, self._errors.ravel(), reach)
        named = [("difference", term, agent) for term in terms for agent in data.agents[p.reported_from]]
        table.loc[table.index.isin(named), "status"] = "reference"
        self.found = Findings([table])
        self._account(f"Tastes for {names(terms)}", strengths.tolist() or [0.0])

    def _fit(self, numbers: Array) -> None:
        section, p, instruments = self.section, self.section.parameters, self._instruments()
        (outcomes, design), columns = _equations(section), self._columns
        if self.earlier:  # the later date's terms are controls too
            earlier, then = _equations(self.earlier)
            outcomes = outcomes - earlier
            design = np.dstack([design - then, np.delete(design, columns, axis=2)])
        design = _pooled(section, design)
        for kind, h in np.ndindex(numbers.shape[1:3]):
            rows = np.isfinite(outcomes[kind, ..., h])
            if rows.any() and (kind or h not in p.reported_from):
                sides = design[rows][:, columns], np.delete(design[rows], columns, axis=1), instruments[rows]
                fit = _two_stages(outcomes[kind, rows, h], *sides, np.nonzero(rows)[0])
                numbers[:, kind, h] = np.broadcast_arrays(*fit)

    def _instruments(self) -> Array:
        """[zone, type, instrument]."""
        section, asked = self.section, self.section.asked
        if not 0 < len(self._columns) <= len(asked.instruments):
            cause = f"there are {len(asked.instruments)}, and {len(self._columns)} tastes for neighbours"
            raise asked.error("instruments", f"{cause}. Give such a taste, and an instrument for each.")
        terms = set(map(column_key, section.parameters.terms))
        for name in (name for name in asked.instruments if column_key(name) in terms):
            raise asked.error("instruments", f"'{name}' is a term of tastes. Name what nobody bids for.")
        with looked_up(asked, "instruments"):
            return _pooled(section, np.dstack([*map(reader_of(section.market).attribute, asked.instruments)]))

    def _account(self, subject: str, strengths: list[float]) -> None:
        """What was estimated, and a warning of what was not."""
        instruments, weakest = self.section.asked.instruments, f"first-stage F {min(strengths):.3g}"
        if max(strengths) >= STRONG:
            source = "change between dates and the instruments" if self.earlier else "instruments"
            note = f"{subject} come from the {source} {listing(instruments)} ({weakest})"
            self.found.notes.append(f"{note}, with errors clustered by zone.")
        if min(strengths) < STRONG:
            cause = "they cannot be told from unobserved qualities of the zones"
            cause = f"the instruments are weak ({weakest}, of {STRONG:g} needed)" if instruments else cause
            remedy = "They are kept. Give as instruments columns that move a zone's mix and nobody bids for."
            self.found.warnings.append(f"{subject} are not identified: {cause}. {remedy}")

    def widen(self, inference: Inference) -> Findings:
        """An error in a taste for neighbours moves each other taste, by that term's slope in them.

        That variance is added to the others' estimates, and what was found of these is returned.
        """
        section, p, table = self.section, self.section.parameters, inference.estimates
        design = _pooled(section, p.terms_at(section.sample.attributes))[section.observed.let > 0]
        others = np.delete(design, self._columns, axis=1)
        slopes = np.linalg.lstsq(others - others.mean(axis=0), design[:, self._columns], rcond=1e-9)[0]
        labels = taste_labels(section.data, inference.parameters.terms)
        added = dict(zip(labels, (np.nan_to_num(self._errors) ** 2 @ slopes.T**2).ravel(), strict=True))
        errors = np.sqrt(table["std_error"] ** 2 + [added.get(label, 0.0) for label in table.index])
        low, high = table["estimate"] - Z95 * errors, table["estimate"] + Z95 * errors
        inference.estimates = table.assign(std_error=errors, low=low, high=high)
        inference.covariance += np.diag([added.get(label, 0.0) for label in inference.covariance.index])
        return self.found


def _together(section: CrossSection) -> Array:
    """[zone, type, type]: whether two options are one observation. With margins, those of a submarket are."""
    same = section.parts[..., None] == section.parts[:, None]
    return 1.0 * (same if section.observed.is_margins else same & np.eye(same.shape[1], dtype=bool))


def _pooled(section: CrossSection, terms: Array) -> Array:
    """Each term's mean over the let units of the observation, [zone, type, term]."""
    if not section.observed.is_margins:
        return terms
    together, let = _together(section), section.observed.let[..., None]
    return ratio(together @ np.where(let > 0, let * terms, 0.0), together @ let)


@np.errstate(divide="ignore", invalid="ignore")
def _equations(section: CrossSection) -> tuple[Array, Array]:
    """The left sides [difference or taste, zone, type, agent], nan where unknown; and the terms.

    An observation of several types stands in the row of the first.
    """
    observed, p, layout, together = section.observed, section.parameters, section.layout, _together(section)
    counts, units = together @ observed.households, together @ observed.units[..., None] * observed.fraction
    is_first = together.argmax(axis=2) == np.arange(together.shape[1])
    known = layout.active & is_first & (counts.sum(axis=2) >= THIN * observed.is_whole) & counts.any(axis=2)
    shares = np.log((counts + 0.5 * observed.is_whole) / units) - _pooled(section, section.fixed_bids)
    shares = np.where(known[..., None] & layout.bidding, shares, np.nan)
    differences = shares - shares[..., p.reported_from[layout.submarket]]
    rents = _pooled(section, observed.rents[..., None])
    return np.array([differences, shares + section.data.mu * rents]), p.terms_at(section.sample.attributes)


def _two_stages(
    outcome: Array, neighbours: Array, controls: Array, instruments: Array, zones: Positions
) -> tuple[Any, ...]:
    """Coefficients, clustered errors, their degrees of freedom, and the weakest first stage's F.

    F is Sanderson and Windmeijer's.
    """

    def basis(*columns: Array) -> Array:
        return orth((matrix := np.column_stack(columns)) / (np.abs(matrix).max(axis=0) + 1e-300), 1e-9)

    every = basis(exogenous := basis(np.ones(len(outcome)), controls), instruments)
    y, x = (side - exogenous @ (exogenous.T @ side) for side in (outcome, neighbours))
    fitted, spare = every @ (every.T @ x), every.shape[1] - exogenous.shape[1] - x.shape[1]
    freedom = len(np.unique(zones)) - x.shape[1] - 1
    is_unmoved = np.abs(fitted).max(axis=0) <= 1e-9 * np.abs(neighbours).max(axis=0)
    if spare < 0 or freedom <= every.shape[1] or is_unmoved.any():
        return np.zeros(x.shape[1]), 0.0, np.inf, 0.0
    weights, leverage = np.linalg.pinv(fitted), (every**2).sum(axis=1)
    strength = 1 / (clustered(weights * (x - fitted).T, zones, leverage).max() ** 2 * (spare + 1) + 1e-300)
    return weights @ y, clustered(weights * (y - x @ (weights @ y)), zones, leverage), freedom, strength
