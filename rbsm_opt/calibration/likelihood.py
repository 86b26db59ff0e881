"""The likelihood of an observed city: its locations (eq. 3), rents (eq. 6), supply (eq. 8) and vacancies.

    P[h | v, i] = exp(mu B[h, v, i]) / sum_g exp(mu B[g, v, i])
    r[v, i] = ln sum_h exp(mu B[h, v, i]) / mu + a normal error

B includes a constant for each cluster, which takes up its size and its bid level. Counts of new units are
taken as Poisson. With rho free that gives the estimates of the multinomial logit.

Vacancies are evidence only where they were counted and the model gives a reserve rent. A submarket without
such evidence or rents is one row, which sets the level of its rents and can say nothing of tastes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import log_ndtr, logsumexp

from rbsm_opt.calibration.counts import TINY, crossed, mean_of, total_of
from rbsm_opt.calibration.fisher_scoring import Scores
from rbsm_opt.calibration.parameters import Parameters, Specification, derivatives, reference_clusters
from rbsm_opt.calibration.tables import Observed, unregulated
from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.auction import auction
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.anticipation import Anticipation, foreseen_rents, net_costs
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.base import Mechanism, carried, evaluate
from rbsm_opt.land.mechanisms.budgets import Budgets
from rbsm_opt.land.mechanisms.neighbours import Mix, attributes_of
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import names

LOG_OF_NOTHING = -300.0
NOISY = 0.05  # of an attribute's variance between zones, and so about the bias in a taste for it
TOO_NOISY = (
    "The sample is too thin to measure {} in each zone, which biases the tastes. Merge zones, give the true "
    "values in attributes.csv, or remove the term."
)
LEAST = 1e-250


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
    """One observed city, matched to a model: all that stays the same while the parameters move."""

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def __init__(self, market: LandMarket, observed: Observed, specification: Specification) -> None:
        self.market, self.observed, self.specification = market, observed, specification
        self.data = data = data_of(market)
        self.regulated = layout_of(data)
        self.layout = layout = unregulated(data)
        self.units = observed.units(data, layout)
        self.cluster_sizes = observed.households.sum(axis=(0, 1))
        self.sample, self.disturbances, unmeasured = _sample(data, layout, observed)
        sampled = layout.buildable.any(axis=2) & observed.samples_units
        self.compliance = Compliance.of(data, self.units, sampled * self.units / observed.fraction)
        self.buildable = self.regulated.buildable & layout.buildable
        self.bidding = layout.bidding | ~layout.active[..., None]  # any finite bid will do where nobody lives
        self.parameters = self._parameters()
        used = self.parameters.endogenous.sum(axis=1) > 0
        self.attribute_terms = data.attributes.names[used]
        self._require_measured(used, unmeasured)
        measured = ~(unmeasured & used).any(axis=1, keepdims=True)
        self.has_rent = ~np.isnan(observed.rents) & measured
        self.has_reserve = layout.has_vacancies & observed.has_reserve
        own_output_matters = len(data.suppliers) > 1 and carried(data)
        self.lacks_builders = bool(own_output_matters and layout.builds.any() and not observed.knows_builders)
        self.shows_building = observed.shows_building and not self.lacks_builders
        self.shows_vacancy = self.has_reserve & ~observed.made_up & measured
        self.fixed_bids, self.rent_origin = self._fixed_bids(), self._rent_origin()

    @cached_property
    def zonal_terms(self) -> int:
        """A constant, and the terms that can fit how the zones differ."""
        design = self.parameters.design(self.sample.attributes)
        return (
            design.shape[2]
            if self.observed.is_margins
            else int((np.ptp(design, axis=0) > 1e-9).any(axis=0).sum()) + 1
        )

    @cached_property
    def let_share(self) -> Array:
        """[zone, type]: of the units in its submarket that may be vacant, the share that is let."""
        empties, let = self.layout.has_vacancies, self.observed.located.sum(axis=2)
        shares = mean_of(ratio(let, self.units), self.units * empties, self.layout.option_submarket)
        return np.where(empties & (shares > 0), shares.clip(max=1.0), 1.0)

    @cached_property
    def premium(self) -> Array:
        """mu (rent - highest bid) = -ln(share let), which needs no reserve rent if vacancies were counted."""
        own, made_up = ratio(self.observed.located.sum(axis=2), self.units), self.observed.made_up
        counted = self.layout.has_vacancies & ~made_up & (own > 0) & (not self.observed.is_sample)
        return -np.log(np.where(counted, own, self.let_share))

    def _require_measured(self, used: Mask, unmeasured: Mask) -> None:
        """Refuse attributes that would have to be made up, or whose noise no correction reaches."""
        data, observed, rules = self.data, self.observed, self.data.attributes
        lived_in = observed.households.sum(axis=(1, 2)) > 0
        for zone, m in np.argwhere(unmeasured & used & rules.is_log & lived_in[:, None])[:1]:
            raise InputError(
                f"'{rules.names[m]}' is the logarithm of 0 in '{data.zones[zone]}'. Merge zones, or give its "
                "values in attributes.csv."
            )
        reaching = used & np.array([reach is not None for reach in rules.reaches], bool)
        if observed.is_sample and (reaching := reaching & np.isnan(observed.attributes).any(axis=0)).any():
            again = replace(observed, households=np.random.default_rng(0).poisson(observed.households) * 1.0)
            values = self.sample.attributes[lived_in]
            noise = _sample(data, self.layout, again)[0].attributes[lived_in] - values
            if (noisy := reaching & (noise.var(axis=0) > NOISY * values.var(axis=0))).any():
                raise InputError(TOO_NOISY.format(names(rules.names[noisy])))

    def _parameters(self) -> Parameters:
        asked, layout, values = self.specification, self.layout, self.sample.attributes
        references, named = (
            reference_clusters(self.data.agents, layout, self.observed.households, given)
            for given in (asked.references if asked.keep_common else (), asked.references)
        )
        weights = np.maximum(*layout.limits.extreme_weights(self.buildable, layout.bidding))
        priced, tight = self.compliance.may_bind & (weights > 0), self.compliance.tight
        parameters = Parameters(
            self.market, layout, values, references, named, asked.costs, asked.held, priced, tight
        )
        if not (parameters.terms or asked.held or asked.scales or asked.costs or asked.constants):
            raise InputError(
                "There is nothing to estimate. Give the model a tastes.csv with a column for each attribute; "
                "its values may be 0."
            )
        return parameters

    def _fixed_bids(self) -> Array:
        """The part of each bid that is not estimated, times mu, with a mean of 0 in each cluster."""
        fixed, sizes = (
            self.data.mu * (self.parameters.fixed_bids() + self._observed_terms()),
            self.cluster_sizes,
        )
        fixed -= (fixed * self.observed.households).sum(axis=(0, 1)) / np.where(sizes > 0, sizes, 1.0)
        return fixed * self.layout.bidding * self.layout.active[..., None]

    def _observed_terms(self) -> Array | float:
        """What the model's own attachment, budgets and roads add to bids in the observed city."""
        observed, own = self.observed, self.specification.own
        if own is None or not adding_to_bids(own):
            return 0.0
        parts, known = self.layout.option_submarket, ~np.isnan(observed.rents)
        rents = np.where(known, observed.rents, mean_of(observed.rents, 1.0 * known, parts))
        thin = observed.households == 0  # half an observation keeps a logarithm finite
        located = (
            (observed.households + 0.5 * thin / len(self.data.types))
            / observed.fraction
            * self.layout.bidding
        )
        return added_bids(
            City(own, located, 0 * own.costs, 0 * rents, rents, own.counts, np.zeros(0), np.zeros(0))
        )

    def _rent_origin(self) -> Array:
        """What rents are measured from, [zone, type], so that each submarket's constant is small."""
        parts, rented, empties = self.layout.option_submarket, 1.0 * self.has_rent, self.has_reserve
        reserves = mean_of(self.data.reserves, 1.0 * empties, parts)
        from_rents = (total_of(rented, parts) > 0) & (
            self.data.free_entry | (total_of(1.0 * empties, parts) == 0)
        )
        return np.where(from_rents, mean_of(self.observed.rents, rented, parts), reserves)


def _sample(data: LandData, layout: Layout, observed: Observed) -> tuple[Sample, list[Sample], Mask]:
    """Attributes as observed, the independent disturbances of their sampling error, and those filled in."""
    rules, located = data.attributes, observed.located
    full = layout.active & ~layout.has_vacancies  # each household there stands for a unit
    units = observed.units(data, layout)
    values = attributes_of(data, located, np.where(full, located.sum(axis=2), units))
    exact = ~np.isnan(observed.attributes) | np.array([reach is not None for reach in rules.reaches], bool)
    if not (observed.samples_units and layout.builds.any()):
        of_supply = ~np.hsplit(rules.of_agents, 2)[0].any(axis=0)
        counted = attributes_of(data, located, units)
        values = np.where(of_supply, counted, values)
        exact = exact | of_supply
    values = np.where(np.isnan(observed.attributes), values, observed.attributes)
    possible = Mix.of(data, 1.0 * layout.bidding, 1.0 * layout.active, 0 * data.costs)
    values = np.where(possible.counted > 0, values, possible.attributes)  # nobody who counts can live there
    nothing = rules.is_log & (values < LOG_OF_NOTHING)  # it gets the least that any zone has
    values = np.where(nothing, np.where(nothing | np.isnan(values), np.inf, values).min(axis=0), values)
    exact = exact | nothing
    unknown = np.isnan(values)  # a zone without an observed household gets the mean of the others
    values = np.where(unknown, np.nansum(values, axis=0) / np.maximum((~unknown).sum(axis=0), 1), values)
    sample = Sample(observed.households, values)
    if not observed.is_sample or (exact | unknown).all():
        return sample, [], unknown | nothing
    effects = _effects(data, located, full, units) * ~(exact | unknown)[:, None, None] / observed.fraction
    return sample, _disturbances(observed.households, effects), unknown | nothing


def _effects(data: LandData, located: Array, full: Mask, standing: Array) -> Array:
    """What one more household adds to its zone's attributes, [zone, type, agent, attribute]."""

    def of_city(located: Array) -> Array:
        units = anp.where(full[..., None], located.sum(axis=2, keepdims=True), 0.0)
        return Mix.of(data, located, standing * ~full, units).attributes

    slope_of, values = make_vjp(of_city)(located)
    slopes = [slope_of(np.broadcast_to(one, values.shape)) for one in np.eye(values.shape[1])]
    return np.where(located[..., None] > 0, np.stack(slopes, axis=3), 0.0)


def _disturbances(households: Array, effects: Array) -> list[Sample]:
    """Gram-Schmidt on the `effects` of an observation on each attribute."""
    found, left = [], effects.copy()
    for m in range(effects.shape[-1]):
        whole, own = (np.einsum("zvh,zvh->z", households, s[..., m] ** 2) for s in (effects, left))
        spread = np.sqrt(np.where(own > 1e-12 * whole, own, np.inf))
        direction = left[..., m] / spread[:, None, None]
        effect = np.einsum("zvh,zvhm->zm", households * direction, left)
        left -= direction[..., None] * effect[:, None, None]
        if effect.any():
            found.append(Sample(households * direction, effect))
    return found


# Locations and rents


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

    @cached_property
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


# Supply and vacancies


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
            self.totals = np.bincount(self.group, new[self.cells] + LEAST)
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
        return counted, self.standing + self.rows @ new + LEAST, new

    def _occupancy(self, auctions: FittedAuctions) -> tuple[Array, Array, Array]:
        """Observed and expected households by row where there are vacancies, and those expected by option."""
        let = (self.fraction * self.units * auctions.let)[self.letting] + LEAST
        return self.let_rows @ auctions.sample.households.sum(axis=2)[self.letting], self.let_rows @ let, let

    def misfits(self, auctions: FittedAuctions) -> bool:
        """Whether the deviance is far beyond sampling error, be it that of these counts or of the tastes."""
        deviance = -2 * self.value(auctions) * (1.0 if self.from_sample else min(self.fraction, 1.0))
        return deviance > 2 * (len(self.zones) + len(self.let_zones)) + 10

    def value(self, auctions: FittedAuctions) -> float:
        """Measured from that of a perfect fit."""
        pairs = zip(self._building(auctions)[:2], self._occupancy(auctions)[:2], strict=True)
        counted, expected = map(np.concatenate, pairs)
        return float(counted @ np.log(expected / np.maximum(counted, LEAST)) + (counted - expected).sum())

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
