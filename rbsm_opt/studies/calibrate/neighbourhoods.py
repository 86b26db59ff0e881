"""Endogenous attributes (eq. 21) at their observed values, and the error in those from a sample."""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.layout import Layout
from rbsm_opt.studies.calibrate.observed import Observed


@dataclass(frozen=True, eq=False)
class Evidence:
    """What changes from one sample to the next. As a disturbance: one standard deviation of it."""

    households: Array  # [zone, type, agent]
    attributes: Array  # [zone, attribute]

    def moved(self, by: "Evidence", households: float, attributes: float) -> "Evidence":
        return Evidence(
            self.households + households * by.households, self.attributes + attributes * by.attributes
        )


def attributes_of(data: LandData, located: Array, units: Array) -> tuple[Array, Array]:
    """Each attribute and what its total was divided by, [zone, attribute]. A mean over nothing is nan."""
    rules = data.attributes
    if data.stayers is not None:
        located, units = located + data.stayers, units + data.stayers.sum(axis=2)
    totals = located.sum(axis=1) @ rules.of_agents + np.einsum("zv,zvm->zm", units, rules.of_options)
    sizes = np.where(rules.is_mean, units.sum(axis=1, keepdims=True), 1.0)
    sizes[sizes == 0] = np.nan
    return totals / sizes, sizes


def measure(data: LandData, layout: Layout, observed: Observed) -> tuple[Evidence, list[Evidence]]:
    """The evidence, and the independent disturbances that make up its attributes' sampling error."""
    rules, located = data.attributes, observed.located
    full = layout.active & ~layout.has_vacancies  # each household there stands for a unit
    values, sizes = attributes_of(data, located, np.where(full, located.sum(axis=2), data.stock))
    exact = ~np.isnan(observed.attributes)
    if observed.new_units is not None or not layout.builds.any():
        of_supply = ~rules.of_agents.any(axis=0)
        values = np.where(of_supply, attributes_of(data, located, observed.units(data, layout))[0], values)
        exact = exact | of_supply
    values = np.where(np.isnan(observed.attributes), values, observed.attributes)
    unknown = np.isnan(values)  # a zone without an observed household gets the mean of the others
    values = np.where(unknown, np.nansum(values, axis=0) / np.maximum((~unknown).sum(axis=0), 1), values)
    evidence = Evidence(observed.households, values)
    if not observed.is_sample or (exact | unknown).all():
        return evidence, []

    per_unit = (rules.of_options - (rules.is_mean * values)[:, None]) * full[..., None]
    factor = np.where(exact | unknown, 0.0, 1 / (observed.fraction * sizes))
    slopes = (per_unit[:, :, None] + rules.of_agents) * np.nan_to_num(factor)[:, None, None]
    return evidence, _disturbances(observed.households, slopes)


def _disturbances(households: Array, slopes: Array) -> list[Evidence]:
    """Gram-Schmidt on what one more household adds to each attribute, [zone, type, agent, attribute]."""
    found, left = [], slopes.copy()
    for m in range(slopes.shape[-1]):
        whole, own = (np.einsum("zvh,zvh->z", households, s[..., m] ** 2) for s in (slopes, left))
        spread = np.sqrt(np.where(own > 1e-12 * whole, own, np.inf))
        direction = left[..., m] / spread[:, None, None]
        effect = np.einsum("zvh,zvhm->zm", households * direction, left)
        left -= direction[..., None] * effect[:, None, None]
        if effect.any():
            found.append(Evidence(households * direction, effect))
    return found
