"""One observed city matched to a model, and every option's auction at given parameters.

    P[h | v, i] = exp(mu B[h, v, i]) / sum_g exp(mu B[g, v, i])           (Martínez and Henríquez, eq. 3)
    r[v, i] = ln sum_h exp(mu B[h, v, i]) / mu                            (eq. 6)

B includes a constant for each cluster, which takes up its size and its bid level. Endogenous attributes
follow eq. 21 at the observed city, and so do the model's own attachment, budgets and roads.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from scipy.special import expit, log_expit

from rbsm_opt.calibration.counts import any_of, mean_of, with_margins
from rbsm_opt.calibration.observed import Observed
from rbsm_opt.calibration.parameters import Parameters, with_tastes
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.errors import InputError
from rbsm_opt.land.auction import auction
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.base import Mechanism, carried, evaluate
from rbsm_opt.land.mechanisms.budgets import Budgets
from rbsm_opt.land.mechanisms.neighbours import Mix, attributes_of
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import names

LOG_OF_NOTHING = -300.0
NOISY = 0.05  # of an attribute's variance between zones, and so about the bias in a taste for it
REMEDY = "Merge zones, give the true values in attributes.csv, or remove the term."
TOO_NOISY = "The sample is too thin to measure {} in each zone, which biases the tastes. " + REMEDY


@dataclass(frozen=True, eq=False)
class Sample:
    """What changes from one sample to the next. As a disturbance: one standard deviation of it."""

    households: Array  # [zone, type, agent]
    attributes: Array  # [zone, attribute]

    def moved(self, by: "Sample", step: float) -> "Sample":
        return Sample(self.households + step * by.households, self.attributes + step * by.attributes)


def adding_to_bids(data: LandData) -> list[Mechanism]:
    """The mechanisms whose terms in bids are taken at the observed city, and not estimated."""
    return [one for kind in (Attachment, Budgets, Roads) if (one := kind.of(data))]


def added_bids(city: City) -> Array:
    """What these add to the bids of those who live in each option."""
    return (city.located > 0) * sum(evaluate(one, "bid", city) for one in adding_to_bids(city.data))


class CrossSection:
    """All that stays the same while the parameters move.

    `own` is the model with its mechanisms. The tastes that are `held` are not estimated.
    """

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def __init__(self, observed: Observed, asked: Specification, own: LandData, held: Any = ()) -> None:
        self.market, self.observed, self.asked = with_tastes(observed.market, dict(held)), observed, asked
        self.data, self.layout = data, layout = data_of(self.market), observed.layout
        self.parts, self.sizes = layout.option_submarket, observed.households.sum(axis=(0, 1))
        self.bidding = layout.bidding | ~layout.active[..., None]  # any finite bid will do where nobody lives
        self._full = layout.active & ~layout.has_vacancies  # each household there stands for a unit
        values, self._exact, unmeasured = self._attributes(observed.located)
        self.sample = Sample(observed.households, values)
        self.parameters = Parameters(self.market, observed, asked, values, held)
        self.used: Any = self.parameters.endogenous.any(axis=1)
        self._require_measured(unmeasured)
        measured = ~(unmeasured & self.used).any(axis=1, keepdims=True)
        self.has_rent = ~np.isnan(observed.rents) & measured
        self.rented = np.isin(np.arange(len(layout.builds)), self.parts[self.has_rent])  # [submarket]
        self.has_reserve = layout.has_vacancies & observed.has_reserve
        self.shows_vacancy = self.has_reserve & ~observed.made_up & measured
        own_output_matters = len(data.suppliers) > 1 and carried(data)
        self.lacks_builders = bool(own_output_matters and layout.builds.any() and not observed.knows_builders)
        self.shows_building = observed.shows_building and not self.lacks_builders

        # The part of each bid that is not estimated, times mu, with a mean of 0 in each cluster
        fixed = data.mu * (self.parameters.fixed_bids() + self._added_bids(own))
        fixed -= ratio((fixed * observed.households).sum(axis=(0, 1)), self.sizes)
        self.fixed_bids = fixed * layout.bidding * layout.active[..., None]
        # What rents are measured from, so that each submarket's constant is small
        by_rents = any_of(self.has_rent, self.parts)
        by_rents &= data.free_entry | ~any_of(self.has_reserve, self.parts)
        reserves = mean_of(data.reserves, self.has_reserve, self.parts)
        self.rent_origin = np.where(by_rents, mean_of(observed.rents, self.has_rent, self.parts), reserves)
        # Of the units in each option's submarket that may be vacant, the share that is let
        empties, let = layout.has_vacancies, ratio(observed.let, observed.units)
        shares = mean_of(let, observed.units * empties, self.parts)
        self.let_share = np.where(empties & (shares > 0), shares.clip(max=1.0), 1.0)
        # mu (rent - highest bid) = -ln(share let), which needs no reserve rent if vacancies were counted
        is_counted = empties & ~observed.made_up & (let > 0) & (not observed.is_sample)
        self.premium = -np.log(np.where(is_counted, let, self.let_share))

    @cached_property
    def zonal_terms(self) -> int:
        """A constant, and the terms that can fit how the zones differ."""
        varies = (np.ptp(self.parameters.design(self.sample.attributes), axis=0) > 1e-9).any(axis=0)
        return len(varies) if self.observed.is_margins else int(varies.sum()) + 1

    def _attributes(self, located: Array) -> tuple[Array, Mask, Mask]:
        """Their values [zone, attribute], those without sampling error, and those that are filled in."""
        data, layout, observed, rules = self.data, self.layout, self.observed, self.data.attributes
        values = attributes_of(data, located, np.where(self._full, located.sum(axis=2), observed.units))
        exact = ~np.isnan(observed.attributes) | _reaching(data)
        if not (observed.samples_units and layout.builds.any()):
            values = np.where(over_agents(data), values, attributes_of(data, located, observed.units))
            exact |= ~over_agents(data)
        values = np.where(np.isnan(observed.attributes), values, observed.attributes)
        possible = Mix.of(data, 1.0 * layout.bidding, 1.0 * layout.active, 0 * data.costs)
        values = np.where(possible.counted > 0, values, possible.attributes)  # none who count may live there
        nothing = rules.is_log & (values < LOG_OF_NOTHING)  # it gets the least that any zone has
        values = np.where(nothing, np.where(nothing | np.isnan(values), np.inf, values).min(axis=0), values)
        unknown = np.isnan(values)  # a zone without an observed household gets the mean of the others
        values = np.where(unknown, mean_of(values, ~unknown, np.arange(values.shape[1])), values)
        return values, exact | unknown | nothing, unknown | nothing

    def _require_measured(self, unmeasured: Mask) -> None:
        """Refuse attributes that would have to be made up, or whose noise no correction reaches."""
        data, observed, rules = self.data, self.observed, self.data.attributes
        lived_in = observed.let.any(axis=1)
        for zone, m in np.argwhere(unmeasured & self.used & rules.is_log & lived_in[:, None])[:1]:
            raise InputError(f"'{rules.names[m]}' is the logarithm of 0 in '{data.zones[zone]}'. {REMEDY}")
        reaching = self.used & _reaching(data) & np.isnan(observed.attributes).any(axis=0)
        if observed.is_sample and reaching.any():
            again = np.random.default_rng(0).poisson(observed.households) / observed.fraction
            values = self.sample.attributes[lived_in]
            noise = self._attributes(again)[0][lived_in] - values
            if (noisy := reaching & (noise.var(axis=0) > NOISY * values.var(axis=0))).any():
                raise InputError(TOO_NOISY.format(names(rules.names[noisy])))

    def _added_bids(self, own: LandData) -> Array | float:
        if not adding_to_bids(own):
            return 0.0
        observed, known, none = self.observed, ~np.isnan(self.observed.rents), np.zeros(0)
        rents = np.where(known, observed.rents, mean_of(observed.rents, known, self.parts))
        half = 0.5 / len(own.types) / observed.fraction  # of an observation, which keeps a logarithm finite
        located = np.where(observed.located > 0, observed.located, half) * self.layout.bidding
        return added_bids(City(own, located, 0 * own.costs, 0 * rents, rents, own.counts, none, none))

    def disturbances(self) -> list[Sample]:
        """The independent parts of the attributes' sampling error, by Gram-Schmidt."""
        observed, households, full = self.observed, self.observed.households, self._full
        if not (observed.is_sample and self.used.any()) or self._exact.all():
            return []

        def attributes(located: Array) -> Array:
            units = anp.where(full[..., None], located.sum(axis=2, keepdims=True), 0.0)
            return Mix.of(self.data, located, observed.units * ~full, units).attributes

        slope_of, values = make_vjp(attributes)(observed.located)
        slopes = np.stack([slope_of(0 * values + one) for one in np.eye(values.shape[1])], axis=3)
        effects = np.where(households[..., None] > 0, slopes, 0.0) * ~self._exact[:, None, None]
        found, left = [], effects.copy()
        for m in range(values.shape[1]):
            whole, own = (np.einsum("zvh,zvh->z", households, each[..., m] ** 2) for each in (effects, left))
            direction = left[..., m] / np.sqrt(np.where(own > 1e-12 * whole, own, np.inf))[:, None, None]
            effect = np.einsum("zvh,zvhm->zm", households * direction, left)
            left -= direction[..., None] * effect[:, None, None]
            found.append(Sample(households * direction, effect / observed.fraction))
        return [one for one in found if one.attributes.any()]


def over_agents(data: LandData) -> Mask:
    """[attribute]: whether it is of a zone's occupants, and not of its units."""
    return np.any(np.hsplit(data.attributes.of_agents, 2)[0], axis=0)


def _reaching(data: LandData) -> Mask:
    return np.array([reach is not None for reach in data.attributes.reaches], bool)


class FittedAuctions:
    """Every option's auction at the parameters `theta`. A Jacobian is [option, parameter up to lambda]."""

    def __init__(self, section: CrossSection, sample: Sample, theta: Array) -> None:
        self.section, self.sample, self.theta = section, sample, theta
        self.parameters = p = section.parameters
        self.mu, self.design = p.data.mu * theta[p.mu], p.design(sample.attributes)
        empties = p.layout.has_vacancies
        bids = theta[p.mu] * section.fixed_bids + self.design @ theta[p.differences].T
        among_agents = auction(np.where(section.bidding, bids, -np.inf))
        self.winners, self.logsum = among_agents.winners, among_agents.rents  # given that the unit is let
        self.log_winners = bids - self.logsum[..., None]
        self.expected = sample.households.sum(axis=2, keepdims=True) * self.winners  # in the let units
        common = (self.design * theta[p.common][section.parts]).sum(axis=2)
        highest_bids = section.rent_origin + (self.logsum / theta[p.mu] + common) / p.data.mu
        # Where units may stay empty, the highest bid meets the reserve rent.
        self.letting = self.mu * (highest_bids - np.where(empties, p.data.reserves, section.rent_origin))
        odds = np.where(empties, self.letting, np.inf)
        self.let, self.vacant = expit(odds), expit(-odds)
        self.premium = np.where(section.has_reserve, -log_expit(odds), section.premium) / self.mu
        self.rents = highest_bids + self.premium

    @cached_property
    def households(self) -> Array:
        """As observed. Of margins, the table that has them and the fitted odds."""
        seen = self.sample.households
        return with_margins(self.expected + 1e-12 * seen, seen) if self.section.observed.is_margins else seen

    @cached_property
    def misfit(self) -> tuple[float, float, bool]:
        """Pearson's statistic for the clusters in each zone, and its degrees of freedom.

        And whether it is three standard deviations beyond sampling error, as with unobserved qualities.
        """
        seen, expected = self.sample.households.sum(axis=1), self.expected.sum(axis=1)
        cells, parts = expected > 1, self.parameters.layout.submarket
        counts = cells.sum() - (cells @ (parts[:, None] == np.arange(parts.max() + 1))).sum()
        freedom = counts - max(cells.any(axis=0).sum() - parts.max() - 1, 0) * self.section.zonal_terms
        misfit = ((seen - expected)[cells] ** 2 / expected[cells]).sum()
        variance = (1 / expected[cells]).sum()
        return misfit, freedom, bool(misfit > max(freedom, 0) + 3 * np.sqrt(2 * counts + variance))

    @property
    def rent_errors(self) -> Array:
        """Observed less fitted rents, each scaled to the spread of one observation."""
        observed = self.section.observed
        return (np.sqrt(observed.rent_rows) * (observed.rents - self.rents))[self.section.has_rent]

    @cached_property
    def logsum_jacobian(self) -> Array:
        """For the differences in tastes alone."""
        return (self.winners[..., None] * self.design[:, :, None]).reshape(self.logsum.size, -1)

    def jacobian(self, options: Positions, in_bid: Array, in_mu: Array) -> Array:
        """Of a value that rises by `in_bid` with the highest bid, and by `in_mu` with ln mu besides."""
        p, section, mu = self.parameters, self.section, self.theta[self.parameters.mu]
        at, jacobian = np.divmod(options, len(p.data.types)), np.zeros((len(options), p.lambda_ + 1))
        terms = self.design[at] * in_bid[at][:, None] / self.mu
        differences = jacobian[:, : p.differences.size].reshape(len(options), *p.differences.shape)
        np.multiply(self.winners[at][..., None], terms[:, None], out=differences)  # in place, as it is large
        np.put_along_axis(jacobian, p.common[section.parts[at]], mu * terms, axis=1)
        highest_bid = ((self.winners * section.fixed_bids).sum(axis=2) - self.logsum / mu) / self.mu
        jacobian[:, p.mu] = (in_bid * highest_bid + in_mu / mu)[at]
        return jacobian

    def rent_jacobian(self, options: Positions) -> Array:
        vacant = self.vacant * self.section.has_reserve
        return self.jacobian(options, 1 - vacant, -vacant * self.letting / self.mu - self.premium)

    def let_jacobian(self, options: Positions) -> Array:
        """Of ln `let`."""
        return self.jacobian(options, self.mu * self.vacant, self.vacant * self.letting)
