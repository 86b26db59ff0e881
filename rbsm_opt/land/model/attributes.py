"""Zone attributes that depend on who lives there and on what is built (Martínez and Henríquez, eq. 21).

    total[m, i] = sum_v (sum_h N[h, v, i] x[m, h] + U[v, i] x[m, v, i])
    mean[m, i]  = total[m, i] / sum_v U[v, i]

Stayers and stock that nobody may bid on count too. Quantities within a zone are taken relative to its size,
so that an almost empty zone keeps its mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land.inputs.data import NEGLIGIBLE, Array, LandData, Mask
from rbsm_opt.land.model.arithmetic import constant, pyo, quietly

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Offer, Option, Statement


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """What adds to each attribute, which is measured from `origin`."""

    of_agents: Array  # [agent, attribute]
    of_options: Array  # [zone, type, attribute]
    is_mean: Mask
    origin: Array  # [attribute]
    off_market: Array  # [zone]: units whose occupants do not bid
    off_market_mean: Array  # [zone, attribute]

    @classmethod
    def of(cls, data: LandData, idle: Array | float = 0.0) -> Self:
        """In the user's units. Stayers are off the market, and so is `idle` stock."""
        rules, units = data.attributes, data.standing - data.stock + idle
        totals = np.einsum("zv,zvm->zm", units, rules.of_options)
        if data.stayers is not None:
            totals += data.stayers.sum(axis=1) @ rules.of_agents
        in_zone = units.sum(axis=1)
        means = totals / np.where(in_zone > 0, in_zone, 1.0)[:, None]
        return cls(
            rules.of_agents, rules.of_options, rules.is_mean, np.zeros(len(rules.names)), in_zone, means
        )


class Mix:
    """What each zone is made of, given its occupants' mean `traits` [zone, type, attribute] and ln S."""

    def __init__(self, hoods: Neighbourhoods, stock: Array, traits: Array, log_new: Array) -> None:
        self.hoods, self.per_unit = hoods, traits + hoods.of_options
        standing = stock.sum(axis=1, keepdims=True) + hoods.off_market[:, None]
        largest = constant(log_new).reshape(len(stock), -1).max(axis=1, keepdims=True)
        self._log_scale = np.maximum(largest, np.log(standing))
        empty = np.isneginf(self._log_scale)
        self._log_scale[empty] = 0.0
        held = np.exp(np.log(standing) - self._log_scale) / np.where(standing > 0, standing, 1.0)
        off_market = hoods.off_market[:, None] * held
        self._new = np.exp(log_new - self._log_scale[..., None])
        self._units = self._new.sum(axis=2) + stock * held
        self._total = self._units @ np.ones((stock.shape[1], 1)) + (off_market + empty)
        sums = (anp.expand_dims(self._units, 1) @ self.per_unit).reshape(hoods.off_market_mean.shape)
        self.means = (sums + off_market * hoods.off_market_mean) / self._total  # [zone, attribute]

    @classmethod
    @quietly
    def of(cls, data: LandData, located: Array, stock: Array, new: Array) -> Self:
        """In the user's units, for these occupants of `stock` [zone, type] and `new` units by supplier."""
        units = stock + new.sum(axis=2)
        traits = located @ data.attributes.of_agents / anp.expand_dims(anp.where(units > 0, units, 1.0), 2)
        return cls(Neighbourhoods.of(data), stock, traits, np.log(new))

    @cached_property
    def log_units(self) -> Array:
        """[zone]."""
        return (self._log_scale + np.log(self._total)).reshape(-1)

    @cached_property
    def shares(self) -> Array:
        """Each option's part in its zone's units, [zone, type]."""
        return self._units / self._total

    @cached_property
    def new_shares(self) -> Array:
        """[zone, type, supplier]."""
        return self._new / anp.expand_dims(self._total, 2)

    @cached_property
    def sizes(self) -> Array:
        """1 for a mean and the zone's units for a total, [zone, attribute]."""
        is_mean = self.hoods.is_mean
        if is_mean.all():
            return np.ones(self.means.shape)
        return is_mean + self._total * np.where(is_mean, 0.0, np.exp(self._log_scale))

    @cached_property
    def attributes(self) -> Array:
        return self.sizes * self.means - self.hoods.origin

    def marginal(self, means: Array | None = None) -> Array:
        """The attribute's rise with one more unit, times the zone's units, [zone, type, attribute]."""
        diluted = self.hoods.is_mean * (self.means if means is None else means)
        return anp.expand_dims(self.sizes, 1) * (self.per_unit - anp.expand_dims(diluted, 1))


def attributes_of(data: LandData, located: Array, units: Array) -> Array:
    """The attributes of a city in the user's units, [zone, attribute]. A mean over nothing is nan."""
    values = Mix.of(data, located, units, np.zeros((*units.shape, 1))).attributes
    return blank_where_empty(data, values, units)


def blank_where_empty(data: LandData, values: Array, units: Array) -> Array:
    empty = (data.standing - data.stock + units).sum(axis=1, keepdims=True) <= NEGLIGIBLE
    return np.where(empty, np.where(data.attributes.is_mean, np.nan, 0.0), values)


# In Pyomo


def new_share(s: Statement, offer: Offer) -> Any:
    return pyo.exp(s.model.log_new[offer] - s.model.log_units[offer[1]])


def share(s: Statement, option: Option) -> Any:
    new = sum(new_share(s, offer) for offer in s.offers_of[option])
    return _standing_share(s, s.stock[option], option[0]) + new


def _standing_share(s: Statement, units: float, zone: str) -> Any:
    return units * pyo.exp(-s.model.log_units[zone]) if units else 0


def _off_market_share(s: Statement, zone: str) -> Any:
    return _standing_share(s, float(s.economy.neighbourhoods.off_market[s.zones[zone]]), zone)


def zone_mean(s: Statement, name: str, zone: str) -> Any:
    hoods, m, z = s.economy.neighbourhoods, s.attributes[name], s.zones[zone]
    traits, of_types = s.keyed(hoods.of_agents[:, m], s.agents), hoods.of_options[z, :, m].tolist()
    mean = sum(trait * s.composition(agent, zone) for agent, trait in traits.items() if trait)
    mean += sum(
        x * share(s, option) for option in s.options_in[zone] if (x := of_types[s.options[option][1]])
    )
    return mean + float(hoods.off_market_mean[z, m]) * _off_market_share(s, zone)


def add_zone_sizes(s: Statement) -> None:
    s.add_variable("log_units", s.keyed(s.start.mix.log_units, s.zones), "ln of a zone's units")

    @s.model.Constraint(list(s.zones))
    def shares_add_up(m: Any, zone: str) -> Any:
        on_market = sum(share(s, option) for option in s.options_in[zone])
        return pyo.log(on_market + _off_market_share(s, zone)) == 0


def add_attributes(s: Statement) -> None:
    hoods, lagged = s.economy.neighbourhoods, s.lagged(0)

    @s.model.Constraint(list(s.model.attribute))
    def attributes_follow_location(m: Any, name: str, zone: str) -> Any:
        n, mean = s.attributes[name], zone_mean(s, name, zone)
        value = (mean if hoods.is_mean[n] else pyo.exp(m.log_units[zone]) * mean) - float(hoods.origin[n])
        return m.attribute[name, zone] == s.economy.after_inertia(value, float(lagged[s.zones[zone], n]))
