"""The likelihood of observed supply (eq. 8) and vacancies.

Counts are taken as Poisson. With rho free that gives the estimates of the multinomial logit.

Vacancies are evidence only where they were counted and the model gives a reserve rent. A submarket without
such evidence or rents is one row, which sets the level of its rents and can say nothing of tastes.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from rbsm_opt.calibration.cross_section import CrossSection
from rbsm_opt.calibration.demand import FittedAuctions
from rbsm_opt.calibration.fisher_scoring import Scores
from rbsm_opt.calibration.parameters import derivatives
from rbsm_opt.land.data import Array
from rbsm_opt.land.mechanisms.anticipation import Anticipation, foreseen_rents, net_costs

TINY = 1e-250


class SupplyLikelihood:
    """A cell is an option and a supplier. A row is what was counted: a cell, an option, or a supplier."""

    def __init__(self, section: CrossSection) -> None:
        self.parameters = p = section.parameters
        data, layout, observed = p.data, p.layout, section.observed
        seen = np.unique(layout.option_submarket[observed.households.any(axis=2)])
        surveyed = np.isin(layout.option_submarket, seen)
        parts, counted = layout.option_submarket, section.shows_vacancy & surveyed
        pooled = layout.has_vacancies & surveyed & ~np.isin(parts, parts[counted | section.has_rent])
        self.letting = counted | pooled
        rows = np.where(counted, np.arange(parts.size).reshape(parts.shape), parts.size + parts)
        rows, row = np.unique(rows[self.letting], return_inverse=True)
        self.let_rows = _indicators(row, len(rows))
        self.let_zones = np.minimum(rows // len(data.types), len(data.zones))
        self.fraction, self.from_sample = observed.fraction, observed.samples_units
        self.cells = cells = section.buildable & surveyed[..., None] & section.shows_building
        self.option, self.group = np.flatnonzero(cells) // len(data.suppliers), p.rho_of[cells]
        self.log_sizes, self.units = np.log(data.sizes.ravel()[self.option]), section.units
        self.log_sizes -= self.log_sizes.mean() if cells.any() else 0.0

        new = observed.new_by_supplier(data, layout)
        self.costs = net_costs(data, new)[cells]
        origins = section.rent_origin.ravel()[self.option]
        for level in np.unique(levels := self.group * data.free_entry):
            self.costs[levels == level] += np.median((origins - self.costs)[levels == level])
        self.anticipation = self._anticipation(observed.located, new, section.sample.attributes)
        weights = layout.limits.per_unit[p.priced][:, cells.ravel()].T / p.largest_weights
        terms = (p.cost_terms[cells] - p.cost_centre) / p.cost_range
        self.charges = sparse.hstack(  # [cell, parameter], for those after lambda
            [_indicators(self.group, len(p.rho)).T, weights, sparse.csr_array(terms)], format="csr"
        )
        self._count_rows(new, observed.knows_builders)

    def _anticipation(self, located: Array, new: Array, attributes: Array) -> Array | None:
        """What each taste adds to each cell's foreseen rent, [cell, agent x term]."""
        p, data = self.parameters, self.parameters.data
        if not (Anticipation.of(data) and p.endogenous.any()):
            return None
        gains = np.zeros((len(self.option), *p.start.shape))
        for h, m in np.ndindex(data.attributes.tastes.shape):
            tastes = np.zeros(data.attributes.tastes.shape)
            tastes[h, m] = 1.0
            probe = replace(data, attributes=replace(data.attributes, tastes=tastes))
            foreseen = foreseen_rents(probe, located, new, attributes)
            gains[:, h] += foreseen[self.cells, None] * p.endogenous[m]
        return gains.reshape(len(gains), p.start.size)

    def _count_rows(self, new: Array, by_supplier: bool) -> None:
        """A sample of households shows stock and new units together; other counts show new ones alone."""
        data = self.parameters.data
        keys = np.arange(len(self.option)) if by_supplier else self.option
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        self.row_option = self.option[first]
        self.rows, self.zones = _indicators(row, len(first)), self.row_option // len(data.types)
        scale = self.fraction if self.from_sample else 1.0
        self.counted = scale * self.rows @ new[self.cells]
        self.standing = self.from_sample * scale * data.stock.ravel()[self.row_option]
        self.totals: Array = scale * self.parameters.layout.new_total * np.ones(1)
        if data.free_entry:
            self.totals = np.bincount(self.group, new[self.cells] + TINY)
        if data.shares is not None:
            self.totals = self.totals * data.shares
        if data.shares is not None and not by_supplier:  # the shares tell the suppliers apart
            self.rows = sparse.vstack([self.rows, _indicators(self.group, len(self.totals))], format="csr")
            self.zones = np.append(self.zones, np.full(len(self.totals), len(data.zones)))
            self.counted = np.append(self.counted, self.totals)
            self.standing = np.append(self.standing, 0 * self.totals)

    def profits(self, auctions: FittedAuctions) -> Array:
        profits = auctions.rents.ravel()[self.option] - self.costs
        if self.anticipation is None:
            return profits
        return profits + self.anticipation @ self.parameters.tastes(auctions.theta).ravel()

    def _log_new(self, auctions: FittedAuctions) -> Array:
        p, theta = self.parameters, auctions.theta
        charges = self.charges @ theta[p.lambda_ + 1 :]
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
        if self.from_sample:
            counted[: len(self.row_option)] = auctions.sample.households.sum(axis=2).flat[self.row_option]
        return counted, self.standing + self.rows @ new + TINY, new

    def _occupancy(self, auctions: FittedAuctions) -> tuple[Array, Array, Array]:
        """Observed and expected households by row where there are vacancies, and those expected by option."""
        let = (self.fraction * self.units * auctions.let)[self.letting] + TINY
        return self.let_rows @ auctions.sample.households.sum(axis=2)[self.letting], self.let_rows @ let, let

    def misfits(self, auctions: FittedAuctions) -> bool:
        """Whether the deviance is far beyond sampling error, be it that of these counts or of the tastes."""
        deviance = -2 * self.value(auctions) * (1.0 if self.from_sample else min(self.fraction, 1.0))
        return deviance > 2 * (len(self.zones) + len(self.let_zones)) + 10

    def value(self, auctions: FittedAuctions) -> float:
        """Measured from that of a perfect fit."""
        pairs = zip(self._building(auctions)[:2], self._occupancy(auctions)[:2], strict=True)
        counted, expected = map(np.concatenate, pairs)
        return float(counted @ np.log(expected / np.maximum(counted, TINY)) + (counted - expected).sum())

    def scores(self, auctions: FittedAuctions) -> Scores:
        p, theta = self.parameters, auctions.theta
        counted, expected, new = self._building(auctions)
        rents = auctions.rent_jacobian()[self.option]
        if self.anticipation is not None:
            rents += self.anticipation @ derivatives(p.tastes, theta)[:, : p.mu + 1]
        dense = p.data.lambda_ * np.column_stack([theta[p.lambda_] * rents, self.profits(auctions)])
        shares = sparse.diags_array(1 / expected) @ self.rows @ sparse.diags_array(new)
        scores = Scores(len(p.data.zones), p.size)
        scores.add_regression(
            self.zones, counted - expected, expected, shares @ dense, -shares @ self.charges
        )
        if self.letting.any():
            counted, expected, let = self._occupancy(auctions)
            slopes = self.let_rows @ (let[:, None] * auctions.let_jacobian()[self.letting.ravel()])
            scores.add_regression(self.let_zones, counted - expected, expected, slopes / expected[:, None])
        return scores


def _indicators(groups: Array, size: int) -> sparse.csr_array:
    """[group, member]."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (size, len(groups)))
