"""Zone attributes that depend on who lives there and on what is built (Martínez and Henríquez, eq. 21).

    total[i] = sum_l w[i, l] sum_v (sum_h N[h, v, l] x[h] + U[v, l] x[v, l])      over those `among`
    mean[i]  = total[i] / (the same sum with x = 1)
    B[h, v, i] += sum_m taste[h, m] attribute[m, i]

A zone counts alone, unless the attribute reaches `across` zones with w[i, l] = exp(-decay travel[i, l]). What
the other zones then add to its sums is its *spillover*. Given the spillovers, each zone's attributes depend
on that zone alone, which keeps the Jacobian an arrow.

Without `among`, a mean is per unit of one submarket, vacant ones included. Stayers count too. A zone with
nothing to average has the region's mean. The attribute may be the logarithm of the mean or total.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from rbsm_opt.errors import InputError, looked_up
from rbsm_opt.land.arithmetic import TINY, constant, joined, quietly, with_axis
from rbsm_opt.land.city import City
from rbsm_opt.land.data import NEGLIGIBLE, Array, Attributes, LandData, Mask, Reach
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated
from rbsm_opt.land.reader import AMONG, Among, Reader
from rbsm_opt.tables import column_key
from rbsm_opt.tables.sections import Label, Section, setting
from rbsm_opt.words import names

TRACE = 1e-150  # of a zone: the weight of the region's mean in the zone's
NO_LOGARITHM = "Let other zones count, with across and a small enough decay, or remove log."


class AttributeSettings(Section):
    of: Label = setting("A column of `agents`; for supply, of `types` or `options`; or of `zones`")
    over: Literal["agents", "supply", "zones"] = setting(
        "What is counted. An attribute over zones is exogenous"
    )
    as_: Literal["mean", "total"] = setting(
        "Without `among`, a mean is per unit of one submarket, vacant ones included", alias="as"
    )
    among: Among = setting(AMONG, {})
    across: Label | None = setting(
        "A column of `travel`, or `distance` for the straight line: other zones count too", None
    )
    decay: float | None = setting(
        "A zone counts by exp(-decay travel)", None, unit="per unit of travel", ge=0
    )
    log: bool = setting("Whether the attribute is the logarithm of the mean or total", False)


class Neighbours(BuiltIn):
    class Settings(Section):
        attributes: dict[str, AttributeSettings] = setting("Endogenous attributes of zones", {})

    is_structural = True

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        rules = reader.settings.attributes
        for m, (name, rule) in enumerate(rules.items()):
            for table in filter(None, map(reader.tables.get, ("zones", "types", "options"))):
                if name in table:
                    raise rule.error(None, f"'{name}' is also a column of {table.name}. Rename one.")
            if column_key(name) in map(column_key, list(rules)[:m]):
                raise rule.error(None, f"'{name}' is spelt almost like another attribute. Rename one.")
            if rule.over == "zones":
                reader.derived[name] = _spread_column(reader, rule)
        endogenous = {name: rule for name, rule in rules.items() if rule.over != "zones"}
        return data.including(cls(), attributes=_read_attributes(reader, data, endogenous))

    def bid(self, city: City) -> Array:
        return neighbourhood_values(city.attributes, city.data.attributes.tastes)

    def check(self, city: City) -> Restated:
        bid = (city.attributes @ city.data.attributes.tastes.T)[:, None]
        return Restated(bid=bid, errors={"attributes": _errors(city)})

    def warnings(self, city: City) -> Iterator[str]:
        data, rules = city.data, city.data.attributes
        valued = np.any(city.located, axis=1) @ (rules.tastes != 0)
        blank = np.isnan(attributes_of(data, city.located, city.units))
        for name, zones in zip(rules.names, (valued & blank).T, strict=True):
            if zones.any():
                where = names(data.zones[zones])
                yield f"'{name}' has nothing to average in {where}, so the region's mean counts."


# The equation, for solvers


def neighbourhood_values(attributes: Array, tastes: Array) -> Array:
    """What each cluster pays for each zone's endogenous attributes, [zone, 1, agent]."""
    return with_axis(attributes @ tastes.T, 1)


def valuations(data: LandData, attributes: Array) -> Array:
    """b2 in money, [zone, type, agent]."""
    return data.bids + neighbourhood_values(attributes, data.attributes.tastes)


def bids_at(data: LandData, attributes: Array) -> Array:
    """B in money, without levels and without the prices of constraints."""
    return valuations(data, attributes) + data.subsidies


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
        if not self.is_log.any():
            return ratios * np.exp(self.log_unit) if self.reaches else ratios
        plain = ratios * (np.exp(self.log_unit) * ~self.is_log)
        logs = np.log(self.is_log * ratios + (~self.is_log + TINY)) + self.log_unit
        return plain + self.is_log * self.log_gain * logs


class Mix:
    """What each zone is made of, given its occupants' mean `traits` [zone, type, sum] and ln S.

    Quantities are taken relative to the zone's largest, so that an almost empty zone keeps its mean.
    `spill` takes the place of the spillovers that the other zones bring about.
    """

    def __init__(
        self, hoods: Neighbourhoods, stock: Array, traits: Array, log_new: Array, spill: Array | None = None
    ) -> None:
        self.hoods, self.per_unit = hoods, traits + hoods.of_options
        standing = constant(stock).sum(axis=1, keepdims=True) + hoods.off_market[:, None]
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
            self.spill = spillovers(hoods.reaches, self.totals) if spill is None else spill
            sums = with_spillovers(hoods.reaches, sums, self.spill)
            self._factors = with_spillovers(hoods.reaches, self._factors, 0 * constant(self.spill))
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
        per_ratio = np.exp(hoods.log_unit) * ~hoods.is_log
        if (is_log := hoods.is_log).any():
            per_ratio = per_ratio + is_log * hoods.log_gain / (is_log * ratios + (~is_log + TRACE))
        per_count = per_ratio * (constant(self.counted) > 0) / (self.counted + TRACE)
        return joined([per_count, -(hoods.is_mean * ratios) * per_count], 1) * self._factors * self._total

    def marginal(self, values: Array | None = None) -> Array:
        """The attribute's rise with one more unit, times the zone's units, [zone, type, attribute]."""
        both = np.tile(np.eye(len(self.hoods.is_mean)), (2, 1))
        return (self.per_unit * with_axis(self.slopes(values), 1)) @ both


def spillovers(reaches: dict[int, Reach], totals: Array, transposed: bool = False) -> Array:
    """From each zone's own part in the sums that reach across zones, [zone, such sum]."""
    weights = [reach.others.T if transposed else reach.others for reach in reaches.values()]
    return joined([with_axis(matrix @ totals[:, n], 1) for n, matrix in enumerate(weights)], axis=1)


def with_spillovers(reaches: dict[int, Reach], sums: Array, spill: Array) -> Array:
    """[zone, sum]."""
    places = np.eye(sums.shape[1])[list(reaches)]
    own = joined([with_axis(reach.own, 1) for reach in reaches.values()], axis=1)
    return sums * (own @ places + (1 - places.sum(axis=0))) + spill @ places


def require_logarithms(data: LandData, may_bid: Mask, active: Mask) -> None:
    """Refuse the logarithm of an attribute that must be 0 in a zone with a market."""
    if data.attributes.is_log.any():
        units = np.where(active, 1.0, data.stock)
        mix = Mix.of(data, 1.0 * may_bid, units, np.zeros((*units.shape, 1)))
        for m in np.flatnonzero(data.attributes.is_log).tolist():
            if (nothing := active.any(axis=1) & (mix.ratios[:, m] < TRACE**0.9)).any():
                name, zones = data.attributes.names[m], names(data.zones[nothing])
                raise InputError(f"'{name}' can only be 0 in {zones}, which has no logarithm. {NO_LOGARITHM}")


def attributes_of(data: LandData, located: Array, units: Array) -> Array:
    """The attributes of a city in the user's units, [zone, attribute]. A mean over nothing is nan."""
    mix = Mix.of(data, located, np.where(units > NEGLIGIBLE, units, 0.0), np.zeros((*units.shape, 1)))
    return np.where(mix.counted > 0, mix.attributes, np.nan)


# The equation again, for the check


def checked_sums(city: City) -> list[Array]:
    """Each attribute's total in a zone, and the count that a mean divides it by, [zone, attribute]."""
    rules, (occupants, units) = city.data.attributes, _residents(city)
    return np.hsplit(occupants @ rules.of_agents + np.einsum("zv,zvk->zk", units, rules.of_options), 2)


def _residents(city: City) -> tuple[Array, Array]:
    """Agents [zone, agent] and units [zone, type], with the stayers."""
    stayers = np.zeros((1, 1, 1)) if city.data.stayers is None else city.data.stayers
    occupants = np.ones(len(city.data.types)) @ city.located + stayers.sum(axis=1)
    return occupants, city.kept + city.new_units.sum(axis=2) + stayers.sum(axis=2)


def _errors(city: City) -> Array:
    """Eq. 21. An error counts against the attribute's largest value, or by its effect on a bid if more."""
    data, rules = city.data, city.data.attributes
    if not len(rules.names):
        return np.zeros(0)
    occupants, units = _residents(city)
    totals, counted = checked_sums(city)
    in_zone, nearest, neighbours = units.sum(axis=1), np.zeros(totals.shape), np.ones(len(rules.names))
    for m, reach in enumerate(rules.reaches):
        if reach is not None:  # weights are taken relative to the nearest zone's, so as not to underflow
            weights = np.where(reach.travel < np.inf, reach.decay * reach.travel, np.inf)
            nearest[:, m] = np.nan_to_num(weights.min(axis=1), posinf=0.0)
            weights = np.exp(nearest[:, [m]] - weights, out=weights)
            totals[:, m], counted[:, m] = weights @ totals[:, m], weights @ counted[:, m]
            neighbours[m] = (weights.sum(axis=1) * np.exp(-nearest[:, m])).max() or 1.0
    nearest *= ~rules.is_mean
    values = np.where(rules.is_mean, np.where(counted > 0, totals / counted, rules.typical), totals)
    values = np.where(rules.is_log, np.log(values) - nearest, values * np.exp(-nearest))
    traits = np.vstack([rules.of_agents[occupants.any(axis=0)], rules.of_options[units > 0]])
    largest = np.abs(traits).max(axis=0, initial=0.0)[: len(rules.names)]
    size = np.where(largest > 0, largest, 1.0) * np.where(rules.is_mean, 1.0, in_zone.max() * neighbours)
    size[rules.is_log] = 1.0
    effect = data.mu * np.abs(rules.tastes[data.counts > 0]).max(axis=0)
    faint = (counted > 0) & (counted < 1e-120 * in_zone[:, None])  # too few to average in floating point
    reached = np.array([reach is not None for reach in rules.reaches]) | (in_zone[:, None] > NEGLIGIBLE)
    nobody = city.located.sum(axis=(1, 2)) == 0
    idle = (values == -np.inf) & nobody[:, None]  # nobody bids on this logarithm
    return ((city.attributes - values) * np.maximum(1 / size, effect))[reached & ~faint & ~idle]


# Reading


def _read_attributes(reader: Reader, data: LandData, rules: dict[str, AttributeSettings]) -> Attributes:
    n, allowed, residents = len(rules), data.allowed, data.population
    of_agents, of_options = np.zeros((len(data.agents), 2 * n)), np.zeros((*reader.shape, 2 * n))
    tastes, typical = np.zeros((len(data.agents), n)), np.zeros(n)
    for m, (name, rule) in enumerate(rules.items()):
        tastes[:, m], is_mean = reader.tastes(name), rule.as_ == "mean"
        own = _own_submarket(reader, rule, tastes[:, m], allowed) if is_mean and not rule.among else None
        theirs = data.exists if own is None else allowed[..., own].any(axis=2)
        if rule.over == "supply":
            counted = reader.among(rule, rule.among, "zones", "types") & theirs
            of_options[..., m] = reader.named_attribute(rule, "of", "types", "options") * counted
            of_options[..., n + m] = counted * is_mean
            typical[m] = of_options[..., m].sum() / max(counted.sum(), 1)
        else:
            counted = reader.among(rule, rule.among, "agents") if own is None else own
            of_agents[:, m] = counted * reader.amounts(rule, "of", needed=counted)
            if rule.among or allowed[theirs][:, ~counted].any():  # then others' units must not count
                of_agents[:, n + m] = counted * is_mean
            else:
                of_options[..., n + m] = theirs * is_mean
            typical[m] = residents @ of_agents[:, m] / (residents @ counted or 1.0)
        if rule.log and min(of_agents[:, m].min(), of_options[..., m].min()) < 0:
            raise rule.error("log", f"'{rule.of}' has values below 0, which have no logarithm. Remove log.")
    labels = pd.Index(list(rules), name="attribute", dtype=str)
    means = np.array([rule.as_ == "mean" for rule in rules.values()], bool)
    logs = np.array([rule.log for rule in rules.values()], bool)
    reaches = tuple(_reach(reader, rule) for rule in rules.values())
    return Attributes(labels, of_agents, of_options, means, typical, tastes, reaches, logs)


def _own_submarket(reader: Reader, rule: AttributeSettings, tastes: Array, allowed: Mask) -> Mask | None:
    """The clusters whose submarket a mean without `among` is taken over. None for the whole city.

    It is the one whose clusters value the mean, leaving aside any in which the column is all 0. A column
    that only tells the submarkets apart gives their mix, and so counts them all.
    """
    parts = reader.inputs["agents"]["submarket"]
    if len(set(parts)) == 1 and not allowed.all(axis=2).any():  # `barred` may keep them apart
        bids = allowed.reshape(-1, len(parts)).astype(np.float32)
        parts = np.where(bids.any(axis=0), connected_components(bids.T @ bids)[1], -1)
    if len(members := [parts == part for part in pd.unique(parts[parts != -1])]) < 2:
        return None
    if rule.over == "supply":
        column = reader.named_attribute(rule, "of", "types", "options")
        values = [column[allowed[..., own].any(axis=2)] for own in members]
    else:
        values = [reader.amounts(rule, "of", needed=False)[own] for own in members]
    if all(not some.any() or (some == 1).all() for some in values):
        return None
    having = [own for own, some in zip(members, values, strict=True) if some.any()]
    chosen = [own for own in having if tastes[own].any() or not tastes.any()]
    if len(chosen) != 1:
        cause = f"{names([reader.agents[own][0] for own in members])} are in separate submarkets"
        remedy = 'Say who counts, as in among = { submarket = "homes" }, or with a list of several.'
        raise rule.error(None, f"{cause}, so it is unclear whose mean this is. {remedy}")
    return chosen[0]


@np.errstate(divide="ignore", invalid="ignore")
def _spread_column(reader: Reader, rule: AttributeSettings) -> Array:
    """An attribute over zones, [zone]. It depends on no unknown, and so is one more column of zones."""
    values = reader.amounts(rule, "of", "zones")
    counted, reach = reader.among(rule, rule.among, "zones")[:, 0].astype(float), _reach(reader, rule)
    typical, values, log_factor = values @ counted / counted.sum(), values * counted, np.zeros(len(values))
    if reach is not None:
        values, counted, log_factor = reach.spread(values), reach.spread(counted), reach.log_largest
    if rule.as_ == "mean":
        values, log_factor = np.where(counted > 0, values / counted, typical), 0 * log_factor
    if rule.log and (values <= 0).any():
        raise rule.error("log", f"this is not above 0 in {names(reader.zones[values <= 0])}. {NO_LOGARITHM}")
    return np.log(values) + log_factor if rule.log else values * np.exp(log_factor)


def _reach(reader: Reader, rule: AttributeSettings) -> Reach | None:
    if rule.across is None:
        if "decay" in rule:
            raise rule.error("decay", "decay needs something to decay with. Add across, or remove decay.")
        return None
    with looked_up(rule, "across"):
        return reader.reach(rule.across, rule.required("decay"))
