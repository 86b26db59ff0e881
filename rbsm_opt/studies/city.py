"""A city that is given and not solved for, such as an observed one or that of a past period."""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.land import LandMarket
from rbsm_opt.land.inputs.data import NEGLIGIBLE, Array, LandData, Mask
from rbsm_opt.studies.common import with_columns

TIGHT = 1e-7  # use this close to a limit, relative to both, is equal to it
NEARLY_FULL = 0.01  # a limit with less slack than this may have a shadow price
DOUBT = 3.0  # standard errors


def with_stayers(data: LandData, units: Array) -> Array:
    """These units and those of the model's stayers, [zone, type]."""
    return units if data.stayers is None else units + data.stayers.sum(axis=2)


def attributes_of(data: LandData, located: Array, units: Array) -> tuple[Array, Array]:
    """Each attribute (eq. 21) and its divisor, [zone, attribute]. A mean is nan in an empty zone."""
    rules, units = data.attributes, with_stayers(data, units)
    residents = located if data.stayers is None else located + data.stayers
    totals = residents.sum(axis=1) @ rules.of_agents + np.einsum("zv,zvm->zm", units, rules.of_options)
    in_zone = units.sum(axis=1, keepdims=True)
    divisors = np.where(rules.is_mean, np.where(in_zone > NEGLIGIBLE, in_zone, np.nan), 1.0)
    return totals / divisors, divisors


def bids_at(data: LandData, attributes: Array) -> Array:
    """Bids with their subsidies and without their levels, [zone, type, agent]."""
    return data.bids + data.subsidies + (attributes @ data.attributes.tastes.T)[:, None]


@dataclass(frozen=True, eq=False)
class Compliance:
    """How a city stands with its regulations. All are by regulation."""

    used: Array
    error: Array  # the standard error of `used`, where units are known only from the sample
    slack: Array
    size: Array  # what the slack is small or large against

    @classmethod
    def of(cls, data: LandData, units: Array, variance: Array | float = 0.0) -> "Compliance":
        rules, standing = data.regulations, with_stayers(data, units).ravel()
        used = rules.weights @ standing
        error = np.sqrt(rules.weights**2 @ np.broadcast_to(variance, units.shape).ravel())
        size = (np.abs(rules.limit) + abs(rules.weights) @ standing) / 2
        return cls(used, error, rules.sign * (rules.limit - used), size)

    @property
    def broken(self) -> Mask:
        return self.slack < -TIGHT * self.size - DOUBT * self.error

    @property
    def tight(self) -> Mask:
        return self.slack <= TIGHT * self.size

    @property
    def may_bind(self) -> Mask:
        return self.slack <= NEARLY_FULL * self.size + DOUBT * self.error


def with_limits(market: LandMarket, limits: Array) -> LandMarket:
    if np.array_equal(limits, market._data.regulations.limit):
        return market
    return market.replace(regulations=with_columns(market._inputs.frame("regulations"), limit=limits))
