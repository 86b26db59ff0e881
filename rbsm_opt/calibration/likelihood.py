"""The likelihood of an observed city: its locations (eq. 3), rents (eq. 6), supply (eq. 8) and vacancies.

Rents have normal errors. Counts of new units are taken as Poisson, which with rho free gives the estimates of
the multinomial logit. Vacancies are evidence only where they were counted and the model gives a reserve rent.
A submarket without such evidence or rents is one row, which sets the level of its rents and can say nothing
of tastes.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import log_ndtr, logsumexp

from rbsm_opt.calibration.arrow import Scores, indicators
from rbsm_opt.calibration.counts import TINY, any_of
from rbsm_opt.calibration.parameters import derivatives
from rbsm_opt.calibration.section import CrossSection, FittedAuctions
from rbsm_opt.land.data import Array
from rbsm_opt.land.mechanisms.anticipation import Anticipation, foreseen_rents, net_costs
from rbsm_opt.scenarios.common import ratio

LEAST = 1e-250


class LocationLikelihood:
    """Which cluster lives in each unit: a multinomial logit."""

    def value(self, auctions: FittedAuctions) -> float:
        return float(np.vdot(auctions.sample.households, auctions.log_winners))

    def scores(self, auctions: FittedAuctions) -> Scores:
        p, households, design = auctions.parameters, auctions.sample.households, auctions.design
        let, expected, fixed = households.sum(axis=2).reshape(-1, 1), auctions.expected, _fixed_bids(auctions)
        at, errors, scores = slice(p.differences.size), households - expected, Scores.zeros(*p.shape)
        scores.by_zone[:-1, at] = (errors.transpose(0, 2, 1) @ design).reshape(len(design), -1)
        scores.by_zone[:-1, p.mu] = (errors * fixed).sum(axis=(1, 2))

        terms, shared = design.reshape(let.size, -1), np.sqrt(np.abs(let)) * auctions.logsum_jacobian
        squares = expected.reshape(let.size, -1).T @ (terms[..., None] * terms[:, None]).reshape(let.size, -1)
        own = block_diag(*squares.reshape(-1, terms.shape[1], terms.shape[1]))
        scores.information[at, at] = own - shared.T @ shared
        with_mu = ((expected * fixed).reshape(let.size, -1).T @ terms).ravel()
        scores.information[at, p.mu] = scores.information[p.mu, at] = with_mu
        scores.information[p.mu, p.mu] = np.vdot(expected * fixed, fixed)
        return scores


class MarginLikelihood:
    """Which clusters live in each zone, where their types are not known: eq. 3 summed over the types.

    M[h, i] = sum_v let[v, i] P[h | v, i]
    """

    def value(self, auctions: FittedAuctions) -> float:
        seen, expected = auctions.sample.households.sum(axis=1), auctions.expected.sum(axis=1)
        return float(np.vdot(seen, np.log(ratio(expected, seen.sum(axis=1, keepdims=True)) + TINY)))

    def scores(self, auctions: FittedAuctions) -> Scores:
        p, cells = auctions.parameters, auctions.expected
        (zones, types, agents), by_agent = cells.shape, cells.transpose(0, 2, 1)
        slopes = np.zeros((zones, agents, p.mu + 1))  # of M
        slopes[..., : p.differences.size] = -by_agent @ auctions.logsum_jacobian.reshape(zones, types, -1)
        slopes[:, np.arange(agents)[:, None], p.differences] += by_agent @ auctions.design
        slopes[..., p.mu] = (cells * _fixed_bids(auctions)).sum(axis=1)
        expected, scores = cells.sum(axis=1).ravel(), Scores.zeros(*p.shape)
        errors = auctions.sample.households.sum(axis=1).ravel() - expected
        logs = ratio(slopes.reshape(len(expected), -1), expected[:, None])
        scores.add_regression(np.arange(zones).repeat(agents), errors, expected, logs)
        return scores


def _fixed_bids(auctions: FittedAuctions) -> Array:
    """Less their mean over each option's winners: the slope of ln P in mu."""
    fixed = auctions.section.fixed_bids
    return fixed - (auctions.winners * fixed).sum(axis=2, keepdims=True)


class RentLikelihood:
    """Observed rents are normal about the fitted ones. A code says only that a rent is beyond it (Tobit)."""

    def __init__(self, section: CrossSection) -> None:
        self.variance = np.pi**2 / 6 / section.data.mu**2  # that of one bid, until rents tell their own
        self.estimated_variance: float | None = None  # their own; `variance` is then this, kept off 0
        observed, levelled = section.observed, any_of(section.has_rent, section.parts)
        codes = np.where(levelled[..., None], observed.rent_codes, np.nan).reshape(-1, 2)
        self.coded, side = np.nonzero(~np.isnan(codes))
        self.codes = codes[self.coded, side]
        self.signs = (1 - 2 * side) * np.sqrt(observed.rent_rows.flat[self.coded])

    def _beyond_codes(self, auctions: FittedAuctions) -> Array:
        """In standard deviations."""
        return self.signs * (auctions.rents.flat[self.coded] - self.codes) / np.sqrt(self.variance)

    def value(self, auctions: FittedAuctions) -> float:
        coded = log_ndtr(self._beyond_codes(auctions)).sum()
        return float(coded - auctions.rent_errors @ auctions.rent_errors / self.variance / 2)

    def scores(self, auctions: FittedAuctions) -> Scores:
        has_rent, z = auctions.section.has_rent, self._beyond_codes(auctions)
        options = np.append(np.flatnonzero(has_rent), self.coded)
        rows = auctions.section.observed.rent_rows[has_rent]
        mills = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        errors = np.append(np.sqrt(rows) * auctions.rent_errors, self.signs * mills * np.sqrt(self.variance))
        weights = np.append(rows, self.signs**2 * mills * (mills + z).clip(0)) / self.variance
        scores, zones = Scores.zeros(*auctions.parameters.shape), options // has_rent.shape[1]
        scores.add_regression(zones, errors / self.variance, weights, auctions.rent_jacobian(options))
        return scores


class SupplyLikelihood:
    """A cell is an option and a supplier. A row is what was counted: a cell, an option, or a supplier."""

    def __init__(self, section: CrossSection) -> None:
        self.parameters, self.observed = p, observed = section.parameters, section.observed
        data, parts, surveyed = p.data, section.parts, any_of(observed.let, section.parts)
        counted = section.shows_vacancy & surveyed
        pooled = p.layout.has_vacancies & surveyed & ~any_of(counted | section.has_rent, parts)
        self.letting = np.flatnonzero(counted | pooled)
        rows = np.where(counted, np.arange(parts.size).reshape(parts.shape), parts.size + parts)
        rows, row = np.unique(rows.flat[self.letting], return_inverse=True)
        self.let_rows = indicators(row, len(rows))
        self.let_zones = np.minimum(rows // len(data.types), len(data.zones))

        self.cells = cells = p.buildable & surveyed[..., None] & section.shows_building
        self.option, self.group = np.flatnonzero(cells) // len(data.suppliers), p.rho_of[cells]
        self.log_sizes = np.log(data.sizes.flat[self.option])
        self.costs, origins = net_costs(data, observed.new)[cells], section.rent_origin.flat[self.option]
        self.log_sizes -= self.log_sizes.mean() if cells.any() else 0.0
        for level in np.unique(levels := self.group * data.free_entry):
            self.costs[levels == level] += np.median((origins - self.costs)[levels == level])
        self.anticipation = self._anticipation(section.sample.attributes)
        weights = p.layout.limits.per_unit[p.priced][:, cells.ravel()].T / p.largest_weights
        terms = sparse.csr_array((p.cost_terms[cells] - p.cost_centre) / p.cost_range)
        charges = sparse.hstack([indicators(self.group, len(p.rho)).T, terms, weights], format="csr")
        positions = np.concatenate([p.rho, p.costs, p.prices]) - p.rho[0]
        self.charges = charges @ indicators(positions, p.size - p.rho[0]).T  # [cell, parameter after lambda]
        self._count_rows(observed.new[cells])

    def _anticipation(self, attributes: Array) -> Array | None:
        """What each taste adds to each cell's foreseen rent, [cell, agent x term]."""
        p, data, rules = self.parameters, self.parameters.data, self.parameters.data.attributes
        if not (Anticipation.of(data) and p.endogenous.any()):
            return None
        units = np.eye(rules.tastes.size).reshape(-1, *rules.tastes.shape)
        probes = (replace(data, attributes=replace(rules, tastes=tastes)) for tastes in units)
        city = self.observed.located, self.observed.new, attributes
        gains = [foreseen_rents(probe, *city)[self.cells] for probe in probes]
        return np.transpose(gains) @ np.kron(np.eye(len(data.agents)), p.endogenous)

    def _count_rows(self, new: Array) -> None:
        """A sample of households shows stock and new units together; other counts show new ones alone."""
        data, observed = self.parameters.data, self.observed
        keys = np.arange(len(new)) if observed.knows_builders else self.option
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        self.row_option, scale = self.option[first], observed.fraction if observed.samples_units else 1.0
        self.rows, self.zones = indicators(row, len(first)), self.row_option // len(data.types)
        self.counted = scale * self.rows @ new
        self.standing = observed.samples_units * scale * data.stock.flat[self.row_option]
        needed = [scale * observed.layout.new_total]
        self.totals = np.bincount(self.group, new + LEAST) if data.free_entry else np.array(needed)
        self.totals = self.totals * (1.0 if data.shares is None else data.shares)
        if data.shares is not None and not observed.knows_builders:  # the shares tell the suppliers apart
            self.rows = sparse.vstack([self.rows, indicators(self.group, len(self.totals))], format="csc")
            self.zones = np.append(self.zones, np.full(len(self.totals), len(data.zones)))
            self.counted = np.append(self.counted, self.totals)
            self.standing = np.append(self.standing, 0 * self.totals)

    def profits(self, auctions: FittedAuctions) -> Array:
        profits, p = auctions.rents.flat[self.option] - self.costs, self.parameters
        if self.anticipation is not None:
            profits += self.anticipation @ p.tastes(auctions.theta).ravel()
        return profits

    def _log_new(self, auctions: FittedAuctions) -> Array:
        p, theta = self.parameters, auctions.theta
        charges = self.charges @ theta[p.rho[0] :]
        return p.data.lambda_ * theta[p.lambda_] * self.profits(auctions) + self.log_sizes - charges

    def with_rho(self, auctions: FittedAuctions) -> Array:
        """The parameters, with the rho at which each supplier builds its share."""
        theta, log_new = auctions.theta.copy(), self._log_new(auctions)
        for j in np.unique(self.group):
            theta[self.parameters.rho[j]] += logsumexp(log_new[self.group == j]) - np.log(self.totals[j])
        return theta

    def _building(self, auctions: FittedAuctions) -> tuple[Array, Array, Array]:
        """Observed and expected counts by row, and expected new units by cell."""
        new, counted = np.exp(self._log_new(auctions)), self.counted.copy()
        if self.observed.samples_units:
            counted[: len(self.row_option)] = auctions.sample.households.sum(axis=2).flat[self.row_option]
        return counted, self.standing + self.rows @ new + LEAST, new

    def _occupancy(self, auctions: FittedAuctions) -> tuple[Array, Array, Array]:
        """Observed and expected households by row where there are vacancies, and those expected by option."""
        let = (self.observed.fraction * self.observed.units * auctions.let).flat[self.letting] + LEAST
        seen = auctions.sample.households.sum(axis=2).flat[self.letting]
        return self.let_rows @ seen, self.let_rows @ let, let

    def misfits(self, auctions: FittedAuctions) -> bool:
        """Whether the deviance is far beyond sampling error, be it that of these counts or of the tastes."""
        scale = 1.0 if self.observed.samples_units else min(self.observed.fraction, 1.0)
        return -2 * self.value(auctions) * scale > 2 * (len(self.zones) + len(self.let_zones)) + 10

    def value(self, auctions: FittedAuctions) -> float:
        """Measured from that of a perfect fit."""
        counted, expected = np.hstack([self._building(auctions)[:2], self._occupancy(auctions)[:2]])
        return float(counted @ np.log(expected / np.maximum(counted, LEAST)) + (counted - expected).sum())

    def scores(self, auctions: FittedAuctions) -> Scores:
        p, theta, scores = self.parameters, auctions.theta, Scores.zeros(*self.parameters.shape)
        (counted, expected, new), slopes = self._building(auctions), auctions.rent_jacobian(self.option)
        if self.anticipation is not None:
            slopes[:, : p.mu + 1] += self.anticipation @ derivatives(p.tastes, theta, p.mu)
        slopes[:, p.lambda_] = self.profits(auctions) / theta[p.lambda_]
        shares = _shares(self.rows, new, expected)
        slopes, charges = shares * (p.data.lambda_ * theta[p.lambda_]) @ slopes, shares @ self.charges
        scores.add_regression(self.zones, counted - expected, expected, slopes, -charges)
        if len(self.letting):
            counted, expected, let = self._occupancy(auctions)
            slopes = _shares(self.let_rows, let, expected) @ auctions.let_jacobian(self.letting)
            scores.add_regression(self.let_zones, counted - expected, expected, slopes)
        return scores


def _shares(rows: sparse.csc_array, parts: Array, totals: Array) -> sparse.csc_array:
    """[row, part]: each part's share in the totals of its rows."""
    shares = parts.repeat(np.diff(rows.indptr)) / totals[rows.indices]
    return sparse.csc_array((shares, rows.indices, rows.indptr), rows.shape)
