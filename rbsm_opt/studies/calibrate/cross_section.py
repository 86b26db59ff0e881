"""An observed city as the likelihood sees it, with the sampling error of its endogenous attributes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import Array, LandData, Layout, Mask, attributes, data_of, layout_of, vacancy
from rbsm_opt.studies.calibrate.observed import Observed, read_observed
from rbsm_opt.studies.calibrate.parameters import Parameters, Specification, reference_clusters
from rbsm_opt.studies.city import Compliance
from rbsm_opt.tables import Table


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
    def __init__(self, market: LandMarket, tables: Mapping[str, Table], specification: Specification) -> None:
        self.market, self.specification = market, specification
        self.data = data = data_of(market)
        self.regulated = layout_of(data)
        self.layout = layout = _unregulated(data)
        self.observed = observed = read_observed(tables, data, layout, specification.sample_size)
        self.units = observed.units(data, layout)
        self.cluster_sizes = observed.households.sum(axis=(0, 1))
        self.has_rent = observed.rent_rows > 0
        self.sample, self.disturbances = _sample(data, layout, observed)
        sampled = layout.buildable.any(axis=2) & (observed.new_units is None)
        self.compliance = Compliance.of(data, self.units, sampled * self.units / observed.fraction)
        self.buildable = self.regulated.buildable & layout.buildable
        self.bidding = layout.bidding | ~layout.active[..., None]  # any finite bid will do where nobody lives
        self.parameters = self._parameters()
        self.fixed_bids, self.rent_origin = self._fixed_bids(), self._rent_origin()

    def _parameters(self) -> Parameters:
        asked, layout, values = self.specification, self.layout, self.sample.attributes
        references = reference_clusters(self.data.agents, layout, self.cluster_sizes, asked.references)
        weights = np.maximum(*layout.limits.extreme_weights(self.buildable, layout.bidding))
        priced, tight = self.compliance.may_bind & (weights > 0), self.compliance.tight
        parameters = Parameters(self.market, layout, values, references, asked.costs, priced, tight)
        if not (parameters.terms or asked.scales or asked.costs or asked.constants):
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
        origin, submarkets = np.zeros(self.data.exists.shape), self.layout.option_submarket
        for part in np.unique(submarkets[self.has_rent]):
            origin[submarkets == part] = self.observed.rents[(submarkets == part) & self.has_rent].mean()
        return np.where(self.layout.has_vacancies, vacancy.rents_at(self.data, let=0.0), origin)


def _unregulated(data: LandData) -> Layout:
    """The observed city may have built what the regulations rule out."""
    rules = data.regulations
    layout = layout_of(replace(data, regulations=replace(rules, limit=1e300 * rules.sign)))
    if (layout.shortage < 0).any() and not layout.has_vacancies.any():
        raise InputError(
            "The model's stock exceeds its agents. Set reserve_rent, the rent at which a unit stays empty, "
            "or correct the counts or the stock."
        )
    return layout


def _sample(data: LandData, layout: Layout, observed: Observed) -> tuple[Sample, list[Sample]]:
    """Attributes as observed, and the independent disturbances that make up their sampling error."""
    rules, located = data.attributes, observed.located
    full = layout.active & ~layout.has_vacancies  # each household there stands for a unit
    values = attributes.attributes_of(data, located, np.where(full, located.sum(axis=2), data.stock))
    exact = ~np.isnan(observed.attributes)
    if observed.new_units is not None or not layout.builds.any():
        of_supply = ~np.hsplit(rules.of_agents, 2)[0].any(axis=0)
        counted = attributes.attributes_of(data, located, observed.units(data, layout))
        values = np.where(of_supply, counted, values)
        exact = exact | of_supply
    values = np.where(np.isnan(observed.attributes), values, observed.attributes)
    unknown = np.isnan(values)  # a zone without an observed household gets the mean of the others
    values = np.where(unknown, np.nansum(values, axis=0) / np.maximum((~unknown).sum(axis=0), 1), values)
    sample = Sample(observed.households, values)
    if not observed.is_sample or (exact | unknown).all():
        return sample, []
    effects = _effects(data, located, full) * ~(exact | unknown)[:, None, None] / observed.fraction
    return sample, _disturbances(observed.households, effects)


def _effects(data: LandData, located: Array, full: Mask) -> Array:
    """What one more household adds to its zone's attributes, [zone, type, agent, attribute]."""

    def of_city(located: Array) -> Array:
        units = anp.where(full[..., None], located.sum(axis=2, keepdims=True), 0.0)
        return attributes.Mix.of(data, located, data.stock * ~full, units).attributes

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
