"""Zone attributes that depend on who lives there and on what is built (Martínez and Henríquez, eq. 21).

    total[i] = sum_v (sum_h N[h, v, i] x[h] + U[v, i] x[v, i])        over the agents or options `among`
    mean[i]  = total[i] / (the same sum with x = 1)

Without `among`, a mean is per unit of one submarket, vacant ones included. Stayers count too.
A zone with nothing to average has the region's mean. Quantities within a zone are taken relative to its size,
so that an almost empty zone keeps its mean. Other zones may count too (see `space`), and the attribute may be
the logarithm of the mean or total.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import exp
from typing import TYPE_CHECKING, Any, Self

import autograd.numpy as anp
import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.inputs.attributes import NO_LOGARITHM
from rbsm_opt.land.inputs.data import NEGLIGIBLE, Array, LandData, Mask
from rbsm_opt.land.inputs.travel import Reach
from rbsm_opt.land.model import space
from rbsm_opt.land.model.arithmetic import TINY, constant, pyo, quietly, with_axis
from rbsm_opt.words import names

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Offer, Option, Statement


TRACE = 1e-150  # of a zone: the weight of the region's mean in the zone's


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """What adds to each attribute's two sums: all numerators, then all denominators."""

    of_agents: Array  # [agent, sum]
    of_options: Array  # [zone, type, sum]
    is_mean: Mask
    typical: Array  # [attribute]
    origin: Array  # [attribute]: what it is measured from
    off_market: Array  # [zone]: units whose occupants do not bid
    off_market_mean: Array  # [zone, sum]
    reaches: dict[int, Reach]  # for the sums that reach across zones
    is_log: Mask
    log_unit: Array  # [zone, attribute]: ln of what the ratio of the sums is a multiple of
    log_gain: Array  # [attribute]: what a logarithm is multiplied by

    @classmethod
    def of(cls, data: LandData, idle: Array | float = 0.0) -> Self:
        """In the user's units. Stayers are off the market, and so is `idle` stock."""
        rules, units = data.attributes, data.standing - data.stock + idle
        totals = np.einsum("zv,zvk->zk", units, rules.of_options)
        if data.stayers is not None:
            totals += data.stayers.sum(axis=1) @ rules.of_agents
        in_zone = units.sum(axis=1)
        means = totals / np.where(in_zone > 0, in_zone, 1.0)[:, None]
        typical = rules.typical * rules.is_mean
        reaches: dict[int, Reach] = {}
        log_unit = np.zeros((len(units), len(typical)))
        for m, reach in enumerate(rules.reaches):
            if reach is not None:
                reaches |= dict.fromkeys([m, len(typical) + m][: 1 + int(rules.is_mean[m])], reach)
                log_unit[:, m] = 0.0 if rules.is_mean[m] else reach.log_largest
        own = rules.of_agents, rules.of_options, rules.is_mean, typical, 0 * typical, in_zone, means
        return cls(*own, reaches, rules.is_log, log_unit, np.ones(len(typical)))

    @cached_property
    def is_relative(self) -> Mask:
        """[sum]: whether it is part of a zone's own mean, in which the zone's size cancels."""
        return np.tile(self.is_mean, 2) & ~np.isin(np.arange(2 * len(self.is_mean)), list(self.reaches))

    def transformed(self, ratios: Array) -> Array:
        """The attributes, from the ratios of their sums, [zone, attribute]."""
        plain = (
            ratios * (np.exp(self.log_unit) * ~self.is_log) if self.reaches or self.is_log.any() else ratios
        )
        if not self.is_log.any():
            return plain
        return plain + self.is_log * self.log_gain * (
            np.log(self.is_log * ratios + (~self.is_log + TINY)) + self.log_unit
        )


class Mix:
    """What each zone is made of, given its occupants' mean `traits` [zone, type, sum] and ln S.

    `spill` takes the place of the spillovers that the other zones bring about.
    """

    def __init__(
        self, hoods: Neighbourhoods, stock: Array, traits: Array, log_new: Array, spill: Array | None = None
    ) -> None:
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

        sums = (with_axis(self._units, 1) @ self.per_unit).reshape(hoods.off_market_mean.shape)
        self._factors = np.where(hoods.is_relative, 1.0, np.exp(self._log_scale))
        sums = (sums + off_market * hoods.off_market_mean) * self._factors
        if hoods.reaches:
            self.totals = sums[:, list(hoods.reaches)]
            self.spill = space.spillovers(hoods.reaches, self.totals) if spill is None else spill
            sums = space.with_spillovers(hoods.reaches, sums, self.spill)
            self._factors = space.with_spillovers(hoods.reaches, self._factors, 0 * constant(self.spill))
        n = len(hoods.is_mean)
        self.counted = sums[:, n:] + ~hoods.is_mean  # [zone, attribute]: 0 where there is nothing to average
        self.ratios = (sums[:, :n] + TRACE * hoods.typical) / (self.counted + TRACE)
        self.attributes = hoods.transformed(self.ratios) - hoods.origin

    @classmethod
    @quietly
    def of(cls, data: LandData, located: Array, stock: Array, new: Array) -> Self:
        """In the user's units, for these occupants of `stock` [zone, type] and `new` units by supplier."""
        units = stock + new.sum(axis=2)
        traits = located @ data.attributes.of_agents / with_axis(anp.where(units > 0, units, 1.0), 2)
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
        return self._new / with_axis(self._total, 2)

    def slopes(self, values: Array | None = None) -> Array:
        """The rise in the attribute if every unit of the zone adds 1 more to one of its sums, [zone, sum]."""
        hoods, ratios = self.hoods, self.ratios
        if values is not None:  # in the user's units
            ratios = np.where(hoods.is_log, np.exp(values * hoods.is_log - hoods.log_unit), values)
        per_ratio = np.exp(hoods.log_unit) * ~hoods.is_log + hoods.is_log * hoods.log_gain / (
            hoods.is_log * ratios + (~hoods.is_log + TRACE)
        )
        per_count, diluted = (
            per_ratio * (constant(self.counted) > 0) / (self.counted + TRACE),
            hoods.is_mean * ratios,
        )
        return anp.concatenate([per_count, -diluted * per_count], axis=1) * self._factors * self._total

    def marginal(self, values: Array | None = None) -> Array:
        """The attribute's rise with one more unit, times the zone's units, [zone, type, attribute]."""
        both = np.tile(np.eye(len(self.hoods.is_mean)), (2, 1))
        return (self.per_unit * with_axis(self.slopes(values), 1)) @ both


def require_logarithms(data: LandData, bidding: Mask, active: Mask) -> None:
    """Refuse the logarithm of an attribute that must be 0 in a zone with a market."""
    if data.attributes.is_log.any():
        units = np.where(active, 1.0, data.stock)
        mix = Mix.of(data, bidding * active[..., None] * 1.0, units, np.zeros((*units.shape, 1)))
        for m in np.flatnonzero(data.attributes.is_log).tolist():
            if (nothing := active.any(axis=1) & (mix.ratios[:, m] < TRACE**0.9)).any():
                name, zones = data.attributes.names[m], names(data.zones[nothing])
                raise InputError(f"'{name}' can only be 0 in {zones}, which has no logarithm. {NO_LOGARITHM}")


def attributes_of(data: LandData, located: Array, units: Array) -> Array:
    """The attributes of a city in the user's units, [zone, attribute]. A mean over nothing is nan."""
    mix = Mix.of(data, located, np.where(units > NEGLIGIBLE, units, 0.0), np.zeros((*units.shape, 1)))
    return np.where(mix.counted > 0, mix.attributes, np.nan)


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


def zone_sum(s: Statement, k: int, zone: str) -> Any:
    """One of the sums, per unit of the zone."""
    hoods, z = s.economy.neighbourhoods, s.zones[zone]
    traits, of_types = s.keyed(hoods.of_agents[:, k], s.agents), hoods.of_options[z, :, k].tolist()
    if k >= len(hoods.is_mean) and min(of_types) == 1:  # the shares add up
        return 1
    total = sum(trait * s.composition(agent, zone) for agent, trait in traits.items() if trait)
    total += sum(
        x * share(s, option) for option in s.options_in[zone] if (x := of_types[s.options[option][1]])
    )
    off_market = float(hoods.off_market_mean[z, k])
    return total + (off_market * _off_market_share(s, zone) if off_market else 0)


def ratio(s: Statement, m: int, zone: str) -> tuple[Any, Any]:
    """An attribute's mean or total, and what a mean is divided by (None for a total)."""
    hoods, n = s.economy.neighbourhoods, len(s.attributes)
    summed = space.total if m in hoods.reaches else zone_sum if hoods.is_mean[m] else zone_total
    if not hoods.is_mean[m]:
        return summed(s, m, zone), None
    if s.start.mix.counted[s.zones[zone], m] == 0:
        return float(hoods.typical[m]), 0
    counted = summed(s, n + m, zone)
    return summed(s, m, zone) / counted, counted


def zone_total(s: Statement, k: int, zone: str) -> Any:
    return pyo.exp(s.model.log_units[zone]) * zone_sum(s, k, zone)


def marginal(s: Statement, name: str, option: Option) -> Any:
    """`Mix.marginal`, given the variable `winners_mean`."""
    hoods, m = s.economy.neighbourhoods, s.attributes[name]
    value, counted = ratio(s, m, option[0])
    added, joined = (
        s.model.winners_mean["traits", k, *option] + float(hoods.of_options[*s.options[option], k])
        for k in (m, len(hoods.is_mean) + m)
    )
    if not (s.economy.inertia or hoods.is_log[m]):  # the variable is the same, and shorter
        value = s.model.attribute[name, option[0]] + float(hoods.origin[m])
    if counted is None:
        rise = added * pyo.exp(s.model.log_units[option[0]])
    else:
        rise = (added - value * joined) / counted if pyo.value(counted) else 0
    return float(hoods.log_gain[m]) * rise / value if hoods.is_log[m] else rise


def add_zone_sizes(s: Statement) -> None:
    s.add_variable("log_units", s.keyed(s.start.mix.log_units, s.zones), "ln of a zone's units")

    @s.model.Constraint(list(s.zones))
    def shares_add_up(m: Any, zone: str) -> Any:
        on_market = sum(share(s, option) for option in s.options_in[zone])
        return pyo.log(on_market + _off_market_share(s, zone)) == 0


def add_attributes(s: Statement) -> None:
    hoods, lagged = s.economy.neighbourhoods, s.lagged(0)
    if hoods.reaches:
        space.add_totals(s, zone_total)

    @s.model.Constraint(list(s.model.attribute))
    def attributes_follow_location(m: Any, name: str, zone: str) -> Any:
        z, n = s.zones[zone], s.attributes[name]
        value, log_unit = ratio(s, n, zone)[0], float(hoods.log_unit[z, n])
        value = (
            float(hoods.log_gain[n]) * (pyo.log(value) + log_unit)
            if hoods.is_log[n]
            else exp(log_unit) * value
        )
        return m.attribute[name, zone] == s.economy.after_inertia(
            value - float(hoods.origin[n]), float(lagged[z, n])
        )
