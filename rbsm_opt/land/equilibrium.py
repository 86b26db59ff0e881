"""A solver's point in the user's own units, with absolute rents."""

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.check import Answer
from rbsm_opt.land.data import Array, LandData, Mask, RentLevel
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.layout import Layout
from rbsm_opt.land.point import Point
from rbsm_opt.land.supply import Usage
from rbsm_opt.land.system import State


@np.errstate(all="ignore")
def equilibrium_of(state: State) -> Answer:
    economy, point = state.economy, state.point
    data, layout, scaling = economy.data, economy.layout, economy.scaling
    located = state.auction.winners * (scaling.unit * state.units)[..., None]
    if len(scaling.agents) < len(data.agents):
        located, live = np.zeros(data.bids.shape), located
        located[..., scaling.agents] = live
    units = scaling.unit * state.units
    vacant = data.stock * ~layout.active
    if economy.reserve is not None:
        vacant = vacant + units * np.exp(economy.reserve - state.auction.rents)

    offset = (np.log(scaling.unit) + np.euler_gamma) / data.mu
    rents = np.where(layout.active, state.auction.rents / data.mu + offset, np.nan)
    levels = np.full(len(data.agents), np.nan)
    levels[scaling.agents] = (point.levels - scaling.bid_centre) / data.mu
    if data.reserve_rent is not None:
        rents[layout.has_vacancies] += data.reserve_rent - offset
        levels[(layout.shortage < 0)[layout.submarket]] += data.reserve_rent - offset
    for agents, options, rule in rent_rules(data, layout):
        b3 = rent_gap(rule, rents, units, options)
        rents[options] += b3
        levels[agents] += b3

    return Answer(
        located=located,
        new_units=scaling.unit * state.new,
        vacant=vacant,
        rents=rents,
        levels=levels,
        attributes=(point.attributes + economy.neighbourhoods.origin) * scaling.attribute_scale,
        shadow_prices=shadow_prices_of(economy, point, state.zone_usage, state.wide_usage),
    )


def shadow_prices_of(economy: Economy, point: Point, zone_usage: Usage, wide_usage: Usage) -> Array:
    """Every limit's shadow price, in money."""
    scaling = economy.scaling
    prices, used = np.where(economy.layout.closing, np.inf, 0.0), scaling.zone_limits >= 0
    prices[scaling.zone_limits[used]] = _if_binding(point.zone_prices, zone_usage.slack)[used]
    wide = _if_binding(point.wide_prices, wide_usage.slack)
    prices[scaling.wide_limits] = np.where(economy.limits.wide_equality, point.wide_prices, wide)
    return _shared_among_twins(economy.data, prices / economy.data.lambda_ / scaling.heaviest)


def rent_rules(data: LandData, layout: Layout) -> list[tuple[Mask, Mask, RentLevel | None]]:
    """Each rent group's agents and options, with the rule that fixes its b3, if there is one."""
    for rule in data.rent_levels:
        if rule.option is not None and not layout.active[rule.option]:
            zone, kind = data.zones[rule.option[0]], data.types[rule.option[1]]
            raise InputError(
                f"rent_level: '{kind}' in '{zone}' has no let units and so no rent. Name another."
            )
    groups = []
    for agents, options in layout.rent_groups():
        rules = [
            r
            for r in data.rent_levels
            if (options[r.option] if r.option else r.agent is not None and agents[r.agent])
        ]
        rules = rules or [r for r in data.rent_levels if r.option is None and r.agent is None]
        if len(rules) > 1:
            raise InputError(
                f"rent_level: {len(rules)} rules fix the rents that '{data.agents[agents.argmax()]}' pays. "
                "Keep one; submarkets that build share it, since suppliers link their rents."
            )
        groups.append((agents, options, rules[0] if rules else None))
    return groups


def rent_gap(rule: RentLevel | None, rents: Array, units: Array, options: Mask) -> float:
    """How far rents fall short of a rule (eq. 14, 15). Without one their mean is 0."""
    if rule is not None and rule.option is not None:
        return float(rule.rent - rents[rule.option])
    total = units[options].sum()
    return float((0.0 if rule is None else rule.target(total)) - rents[options] @ units[options] / total)


def _if_binding(prices: Array, slack: Array) -> Array:
    """An interior-point method leaves a trace of a price on a limit with slack."""
    return np.where((prices < 1e-8) & (prices <= np.maximum(slack, 1e-11)), 0.0, prices)


def _shared_among_twins(data: LandData, prices: Array) -> Array:
    """Only the sum of the prices of identical regulations is determined. Each gets an equal part."""
    rules = data.regulations
    keys = np.column_stack([rules.zone, rules.sign * rules.limit])
    order = np.lexsort(keys.T)
    alike = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    twins: dict[bytes, list[int]] = {}
    for k in np.union1d(order[1:][alike], order[:-1][alike]):
        row = slice(*rules.weights.indptr[k : k + 2])
        key = np.concatenate([keys[k], rules.weights.indices[row], rules.sign[k] * rules.weights.data[row]])
        twins.setdefault(key.tobytes(), []).append(k)
    for group in twins.values():
        prices[group] = prices[group].mean()
    return prices


def unit_costs(data: LandData, new_units: Array) -> Array:
    """The cost of a new unit at these outputs, before any construction subsidy."""
    in_zone, in_type = new_units.sum(axis=1, keepdims=True), new_units.sum(axis=0)
    outputs = np.broadcast_arrays(new_units, in_zone - new_units, in_type - new_units)
    return data.costs - np.einsum("kj,kzvj->zvj", data.economies, outputs)


def rent_gains(data: LandData, found: Answer) -> Array:
    """What one more unit adds to the rents of its supplier's units in the zone (pi' through eq. B9)."""
    attributes, units = data.attributes, data.stock + found.new_units.sum(axis=2)
    winners = found.located / np.maximum(units, 1e-300)[..., None]
    added = winners @ attributes.of_agents + attributes.of_options
    in_zone = np.maximum((data.standing + found.new_units.sum(axis=2)).sum(axis=1), 1e-300)
    change = np.where(attributes.is_mean, (added - found.attributes[:, None]) / in_zone[:, None, None], added)
    return np.einsum("zuj,zum,zvm->zvj", found.new_units, winners @ attributes.tastes, change)
