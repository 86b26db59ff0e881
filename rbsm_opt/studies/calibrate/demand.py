"""The likelihood of observed locations (eq. 3) and rents (eq. 6)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from rbsm_opt.land.data import Array
from rbsm_opt.studies.calibrate.neighbourhoods import Evidence
from rbsm_opt.studies.calibrate.observed import Observed
from rbsm_opt.studies.calibrate.parameters import Parameters
from rbsm_opt.studies.calibrate.scoring import Slope, regression_slope


class Demand:
    """What the auctions have in common, whatever the parameters."""

    def __init__(self, parameters: Parameters, observed: Observed) -> None:
        self.parameters, self.observed = parameters, observed
        data, layout = parameters.data, parameters.layout
        self.bidding = layout.bidding & layout.active[..., None]
        self.bidding[~layout.active] = True  # nothing is observed there, and any finite bid will do
        fixed = data.mu * parameters.fixed_bids()
        seen = observed.households.sum(axis=(0, 1))
        fixed -= (fixed * observed.households).sum(axis=(0, 1)) / np.where(seen > 0, seen, 1.0)
        self.fixed_bids = fixed * layout.bidding * layout.active[..., None]
        self.has_rent = observed.rent_rows > 0
        self.rent_origin = np.zeros(data.exists.shape)  # keeps each submarket's constant small
        for part in np.unique(layout.option_submarket[self.has_rent]):
            options = layout.option_submarket == part
            self.rent_origin[options] = observed.rents[options & self.has_rent].mean()
        self.rent_origin[layout.has_vacancies] = data.reserve_rent


@dataclass(frozen=True, eq=False)
class Auctions:
    """Every option's auction at the parameters `theta`. Each part is computed when first needed."""

    demand: Demand
    evidence: Evidence
    theta: Array

    @cached_property
    def design(self) -> Array:
        return self.demand.parameters.design(self.evidence.attributes)

    @cached_property
    def _bidding(self) -> tuple[Array, Array, Array]:
        """Scaled bids less their logsum, their exponentials, and the logsum."""
        demand, p = self.demand, self.demand.parameters
        bids = self.theta[p.mu] * demand.fixed_bids + self.design @ self.theta[p.differences].T
        highest = bids.max(axis=2, where=demand.bidding, initial=-np.inf, keepdims=True)
        bids -= highest
        odds = np.exp(bids, where=demand.bidding, out=np.zeros(bids.shape))
        total = odds.sum(axis=2, keepdims=True)
        return bids - np.log(total), odds / total, (highest + np.log(total))[..., 0]

    @property
    def winners(self) -> Array:
        """P_h|vi, given that the unit is let (eq. 3)."""
        return self._bidding[1]

    @cached_property
    def _logsum_slopes(self) -> Array:
        """[option, agent x term]."""
        return (self.winners[..., None] * self.design[:, :, None]).reshape(self.design[..., 0].size, -1)

    def location_likelihood(self) -> float:
        return float(np.vdot(self.evidence.households, self._bidding[0]))

    def location_slope(self) -> Slope:
        p, households, design = self.demand.parameters, self.evidence.households, self.design
        let = households.sum(axis=2, keepdims=True)
        expected, fixed = let * self.winners, self.demand.fixed_bids
        fixed = fixed - (self.winners * fixed).sum(axis=2, keepdims=True)
        at, slope = p.differences.ravel(), Slope.flat(len(design), p.size)
        slope.scores[:-1, at] = ((households - expected).transpose(0, 2, 1) @ design).reshape(len(design), -1)
        slope.scores[:-1, p.mu] = ((households - expected) * fixed).sum(axis=(1, 2))

        terms = design.reshape(let.size, -1)
        squares = expected.reshape(let.size, -1).T @ (terms[..., None] * terms[:, None]).reshape(let.size, -1)
        own = block_diag(*squares.reshape(-1, terms.shape[1], terms.shape[1]))
        shared = self._logsum_slopes.T @ (let.reshape(-1, 1) * self._logsum_slopes)
        slope.information[np.ix_(at, at)] = own - shared
        with_mu = ((expected * fixed).reshape(let.size, -1).T @ terms).ravel()
        slope.information[at, p.mu] = slope.information[p.mu, at] = with_mu
        slope.information[p.mu, p.mu] = np.vdot(expected * fixed, fixed)
        return slope

    @cached_property
    def highest_bids(self) -> Array:
        """The expected highest bid of an agent, in money, [zone, type] (eq. 6)."""
        p = self.demand.parameters
        common = (self.design * self.theta[p.common][p.layout.option_submarket]).sum(axis=2)
        return self.demand.rent_origin + (self._bidding[2] / self.theta[p.mu] + common) / p.data.mu

    @cached_property
    def highest_bid_slopes(self) -> Array:
        """[option, parameter], for the parameters up to mu."""
        p, logsum = self.demand.parameters, self._bidding[2]
        mu, slopes = self.theta[p.mu], np.zeros((logsum.size, p.mu + 1))
        slopes[:, : p.differences.size] = self._logsum_slopes / mu
        own = p.common[p.layout.option_submarket.ravel()]
        np.put_along_axis(slopes, own, self.design.reshape(own.shape), axis=1)
        slopes[:, p.mu] = ((self.winners * self.demand.fixed_bids).sum(axis=2) - logsum / mu).ravel() / mu
        return slopes / p.data.mu

    @cached_property
    def letting(self) -> Array:
        """The log odds that a unit is let, [zone, type]. It means something only beside vacancies."""
        p = self.demand.parameters
        return p.data.mu * self.theta[p.mu] * (self.highest_bids - self.demand.rent_origin)

    def letting_slopes(self) -> Array:
        p = self.demand.parameters
        slopes = p.data.mu * self.theta[p.mu] * self.highest_bid_slopes
        slopes[:, p.mu] += self.letting.ravel() / self.theta[p.mu]
        return slopes

    @cached_property
    def _premium(self) -> Array:
        """What the reserve rent adds to a rent, where units may stay empty."""
        p = self.demand.parameters
        return p.layout.has_vacancies * np.logaddexp(0, -self.letting) / (p.data.mu * self.theta[p.mu])

    @property
    def rents(self) -> Array:
        return self.highest_bids + self._premium

    @property
    def rent_errors(self) -> Array:
        """Observed less fitted rents, each scaled to the spread of one observation."""
        observed = self.demand.observed
        return (np.sqrt(observed.rent_rows) * (observed.rents - self.rents))[self.demand.has_rent]

    def rent_slope(self, variance: float) -> Slope:
        p, has_rent, slopes = self.demand.parameters, self.demand.has_rent, self.highest_bid_slopes
        if p.layout.has_vacancies.any():
            vacant = (p.layout.has_vacancies * expit(-self.letting)).reshape(-1, 1)
            slopes = slopes - vacant * self.letting_slopes() / (p.data.mu * self.theta[p.mu])
            slopes[:, p.mu] -= self._premium.ravel() / self.theta[p.mu]
        rows = self.demand.observed.rent_rows[has_rent]
        return regression_slope(
            Slope.flat(len(has_rent), p.size),
            np.nonzero(has_rent)[0],
            np.sqrt(rows) * self.rent_errors / variance,
            rows / variance,
            slopes[has_rent.ravel()],
        )
