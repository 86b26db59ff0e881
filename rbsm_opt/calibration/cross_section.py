"""An observed city as the likelihood sees it, with the sampling error of its endogenous attributes."""

from dataclasses import dataclass, replace
from functools import cached_property

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from rbsm_opt.calibration.counts import mean_of, total_of
from rbsm_opt.calibration.parameters import Parameters, Specification, reference_clusters
from rbsm_opt.calibration.tables import Observed, unregulated
from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.base import carried
from rbsm_opt.land.mechanisms.neighbours import Mix, attributes_of
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import names

LOG_OF_NOTHING = -300.0
NOISY = 0.05  # of an attribute's variance between zones, and so about the bias in a taste for it
TOO_NOISY = (
    "The sample is too thin to measure {} in each zone, which biases the tastes. Merge zones, give the true "
    "values in attributes.csv, or remove the term."
)


@dataclass(frozen=True, eq=False)
class Sample:
    """What changes from one sample to the next. As a disturbance: one standard deviation of it."""

    households: Array  # [zone, type, agent]
    attributes: Array  # [zone, attribute]

    def moved(self, by: "Sample", step: float) -> "Sample":
        return Sample(self.households + step * by.households, self.attributes + step * by.attributes)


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
        fixed, sizes = self.data.mu * self.parameters.fixed_bids(), self.cluster_sizes
        fixed -= (fixed * self.observed.households).sum(axis=(0, 1)) / np.where(sizes > 0, sizes, 1.0)
        return fixed * self.layout.bidding * self.layout.active[..., None]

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
