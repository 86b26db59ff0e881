"""The likelihood of observed locations (eq. 3) and rents (eq. 6).

P[h | v, i] = exp(mu B[h, v, i]) / sum_g exp(mu B[g, v, i])
r[v, i] = ln sum_h exp(mu B[h, v, i]) / mu + a normal error

B includes a constant for each cluster, which takes up its size and its bid level.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_ndtr

from rbsm_opt.calibration.counts import TINY, crossed
from rbsm_opt.calibration.cross_section import CrossSection, Sample
from rbsm_opt.calibration.fisher_scoring import Scores
from rbsm_opt.land.auction import auction
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.scenarios.common import ratio


class FittedAuctions:
    """Every option's auction at the parameters `theta`. A Jacobian is [option, parameter up to mu]."""

    def __init__(self, section: CrossSection, sample: Sample, theta: Array) -> None:
        self.section, self.sample, self.theta = section, sample, theta
        self.parameters = p = section.parameters
        self.mu = p.data.mu * theta[p.mu]
        self.design = p.design(sample.attributes)
        bids = theta[p.mu] * section.fixed_bids + self.design @ theta[p.differences].T
        among_agents = auction(np.where(section.bidding, bids, -np.inf))
        self.winners, self.logsum = among_agents.winners, among_agents.rents  # given that the unit is let
        self.log_winners = bids - self.logsum[..., None]
        common = (self.design * theta[p.common][p.layout.option_submarket]).sum(axis=2)
        self.highest_bids = section.rent_origin + (self.logsum / theta[p.mu] + common) / p.data.mu
        # Where units may stay empty, the highest bid meets the reserve rent.
        reserves = np.where(p.layout.has_vacancies, p.data.reserves, section.rent_origin)
        self.letting = self.mu * (self.highest_bids - reserves)
        reserve = np.where(p.layout.has_vacancies, 0.0, -np.inf)
        with_owner = auction(self.letting[..., None].copy(), reserve)
        self.let, self.vacant = with_owner.winners[..., 0], np.exp(reserve - with_owner.rents)
        premium = np.where(section.has_reserve, with_owner.rents - self.letting, section.premium)
        self.premium = premium / self.mu  # what the reserve adds to a rent
        self.rents = self.highest_bids + self.premium

    @cached_property
    def expected(self) -> Array:
        """Households in the units that are observed to be let, [zone, type, agent]."""
        return self.sample.households.sum(axis=2, keepdims=True) * self.winners

    @property
    def households(self) -> Array:
        """As observed. Of margins, the table that has them and the fitted odds."""
        seen = self.sample.households
        if not self.section.observed.is_margins:
            return seen
        return crossed(self.expected + 1e-12 * seen, seen.sum(axis=1), seen.sum(axis=2))

    @cached_property
    def misfit(self) -> tuple[float, float, float]:
        """Pearson's statistic for the clusters in each zone, its degrees of freedom, and its variance."""
        seen, expected = self.sample.households.sum(axis=1), self.expected.sum(axis=1)
        cells, p = expected > 1, self.parameters
        zones = [cells[:, p.layout.submarket == part].any(axis=1).sum() for part in range(len(p.references))]
        others = int((cells.any(axis=0).sum() - len(p.references)).clip(0))
        freedom = cells.sum() - sum(zones) - others * self.section.zonal_terms
        variance = 2 * (cells.sum() - sum(zones)) + (1 / expected[cells]).sum()
        return float(((seen - expected)[cells] ** 2 / expected[cells]).sum()), float(freedom), float(variance)

    @property
    def shows_unobserved_quality(self) -> bool:
        """Whether the zones' mix is further from the fitted one than sampling can explain."""
        misfit, freedom, variance = self.misfit
        return bool(misfit > max(freedom, 0) + 3 * np.sqrt(variance))

    @property
    def rent_errors(self) -> Array:
        """Observed less fitted rents, each scaled to the spread of one observation."""
        observed = self.section.observed
        return (np.sqrt(observed.rent_rows) * (observed.rents - self.rents))[self.section.has_rent]

    @cached_property
    def logsum_jacobian(self) -> Array:
        """For the differences in tastes alone."""
        return (self.winners[..., None] * self.design[:, :, None]).reshape(self.logsum.size, -1)

    @cached_property
    def highest_bid_jacobian(self) -> Array:
        p, logsum = self.parameters, self.logsum
        mu, jacobian = self.theta[p.mu], np.zeros((logsum.size, p.mu + 1))
        jacobian[:, : p.differences.size] = self.logsum_jacobian / mu
        own = p.common[p.layout.option_submarket.ravel()]
        np.put_along_axis(jacobian, own, self.design.reshape(own.shape), axis=1)
        jacobian[:, p.mu] = ((self.winners * self.section.fixed_bids).sum(axis=2) - logsum / mu).ravel() / mu
        return jacobian / p.data.mu

    def let_jacobian(self) -> Array:
        """Of ln `let`."""
        p, jacobian = self.parameters, self.mu * self.highest_bid_jacobian
        jacobian[:, p.mu] += self.letting.ravel() / self.theta[p.mu]
        return self.vacant.reshape(-1, 1) * jacobian

    def rent_jacobian(self) -> Array:
        p, jacobian = self.parameters, self.highest_bid_jacobian
        if p.layout.has_vacancies.any():
            jacobian = jacobian - self.section.has_reserve.reshape(-1, 1) * self.let_jacobian() / self.mu
            jacobian[:, p.mu] -= self.premium.ravel() / self.theta[p.mu]
        return jacobian


class LocationLikelihood:
    """Which cluster lives in each unit: a multinomial logit."""

    def value(self, auctions: FittedAuctions) -> float:
        return float(np.vdot(auctions.sample.households, auctions.log_winners))

    def scores(self, auctions: FittedAuctions) -> Scores:
        p, households, design = auctions.parameters, auctions.sample.households, auctions.design
        let = households.sum(axis=2, keepdims=True)
        expected, fixed = let * auctions.winners, auctions.section.fixed_bids
        fixed = fixed - (auctions.winners * fixed).sum(axis=2, keepdims=True)
        at, errors, scores = p.differences.ravel(), households - expected, Scores(len(design), p.size)
        scores.by_zone[:-1, at] = (errors.transpose(0, 2, 1) @ design).reshape(len(design), -1)
        scores.by_zone[:-1, p.mu] = (errors * fixed).sum(axis=(1, 2))

        terms = design.reshape(let.size, -1)
        squares = expected.reshape(let.size, -1).T @ (terms[..., None] * terms[:, None]).reshape(let.size, -1)
        own = block_diag(*squares.reshape(-1, terms.shape[1], terms.shape[1]))
        shared = auctions.logsum_jacobian.T @ (let.reshape(-1, 1) * auctions.logsum_jacobian)
        scores.information[np.ix_(at, at)] = own - shared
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
        p, cells, fixed = auctions.parameters, auctions.expected, auctions.section.fixed_bids
        (zones, types, agents), by_agent = cells.shape, cells.transpose(0, 2, 1)
        slopes = np.zeros((zones, agents, p.size))  # of M
        slopes[..., : p.differences.size] = -by_agent @ auctions.logsum_jacobian.reshape(zones, types, -1)
        slopes[:, np.arange(agents)[:, None], p.differences] += by_agent @ auctions.design
        slopes[..., p.mu] = (cells * (fixed - (auctions.winners * fixed).sum(2, keepdims=True))).sum(axis=1)
        expected, scores = cells.sum(axis=1).ravel(), Scores(zones, p.size)
        errors = auctions.sample.households.sum(axis=1).ravel() - expected
        logs = ratio(slopes.reshape(len(expected), -1), expected[:, None])
        scores.add_regression(np.arange(zones).repeat(agents), errors, expected, logs)
        return scores


class RentLikelihood:
    """Observed rents are normal about the fitted ones. A code says only that a rent is beyond it (Tobit)."""

    def __init__(self, mu: float) -> None:
        self.variance = np.pi**2 / 6 / mu**2  # that of one bid, until rents tell their own
        self.estimated_variance: float | None = None  # their own; `variance` is then this, kept off 0

    def value(self, auctions: FittedAuctions) -> float:
        coded = log_ndtr(self._beyond_codes(auctions)[2]).sum()
        return float(coded - auctions.rent_errors @ auctions.rent_errors / self.variance / 2)

    def _beyond_codes(self, auctions: FittedAuctions) -> tuple[Positions, Array, Array]:
        """The options with a code, the slopes of z in their rents, and z: how far those are beyond it."""
        section, parts = auctions.section, auctions.section.layout.option_submarket
        codes = section.observed.rent_codes.reshape(-1, 2)
        options, side = np.nonzero(~np.isnan(codes) & np.isin(parts, parts[section.has_rent]).reshape(-1, 1))
        slopes = (1 - 2 * side) * np.sqrt(section.observed.rent_rows.flat[options] / self.variance)
        return options, slopes, slopes * (auctions.rents.flat[options] - codes[options, side])

    def scores(self, auctions: FittedAuctions) -> Scores:
        p, has_rent, jacobian = auctions.parameters, auctions.section.has_rent, auctions.rent_jacobian()
        rows, scores = auctions.section.observed.rent_rows[has_rent], Scores(len(has_rent), p.size)
        errors = np.sqrt(rows) * auctions.rent_errors / self.variance
        scores.add_regression(
            np.nonzero(has_rent)[0], errors, rows / self.variance, jacobian[has_rent.ravel()]
        )
        options, slopes, z = self._beyond_codes(auctions)
        mills, zones = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi), options // has_rent.shape[1]
        scores.add_regression(zones, slopes * mills, slopes**2 * mills * (mills + z), jacobian[options])
        return scores
