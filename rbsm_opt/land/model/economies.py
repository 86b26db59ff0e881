"""How a supplier's own output changes its profits (Martínez and Henríquez, section 2.3.2 and eq. B9).

    saving[v, i] = scale S[v, i] + scope_zone sum_(u != v) S[u, i] + scope_type sum_(l != i) S[v, l]
    gain[v, i]   = sum_u S[u, i] sum_m E[taste[m] | u, i] d attribute[m, i] / d S[v, i]
    adjustment   = saving + anticipation (saving + gain),      for each supplier and its own S

One more unit saves as much on the supplier's other units as they save on it. It also changes the zone's
attributes, and so the rents of the supplier's units there, with their occupants held fixed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model import attributes
from rbsm_opt.land.model.arithmetic import pyo, quietly
from rbsm_opt.land.model.attributes import Mix

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Offer, Statement
    from rbsm_opt.land.numerics import State


def savings(economies: Array, new: Array, in_type: Array) -> Array:
    """`in_type` is each supplier's output of each type in the whole city."""
    scale, scope_zone, scope_type = economies
    return scale * new + scope_zone * (new.sum(axis=1, keepdims=True) - new) + scope_type * (in_type - new)


def rent_gains(mix: Mix, tastes: Array, values: Array | None = None) -> Array:
    """`tastes` are the winners' means, [zone, type, attribute]."""
    return mix.marginal(values) @ (anp.swapaxes(tastes, 1, 2) @ mix.new_shares)


def adjustments(state: State) -> Array:
    """[zone, type x supplier]."""
    economy = state.economy
    adjustment = (1 + economy.anticipation) * savings(economy.economies, state.new, state.type_output)
    if economy.anticipates:
        gains = rent_gains(state.mix, state.means["tastes"])
        adjustment = adjustment + economy.anticipation * economy.ratio * gains
    return adjustment.reshape(len(adjustment), -1)


def unit_costs(data: LandData, new: Array) -> Array:
    """The cost of a new unit at these outputs, in money and before any construction subsidy."""
    return data.costs - savings(data.economies, new, new.sum(axis=0)) if data.economies.any() else data.costs


def net_costs(data: LandData, new: Array) -> Array:
    """What a supplier sets against the rent of one more unit: its cost, less subsidy and foreseen saving."""
    costs = unit_costs(data, new)
    return costs - data.construction_subsidies - data.anticipation * (data.costs - costs)


@quietly
def foreseen_rents(data: LandData, located: Array, new: Array, values: Array) -> Array:
    """anticipation x gain in money, in a city whose attributes have these `values`."""
    units = data.stock + new.sum(axis=2)
    tastes = located @ data.attributes.tastes / np.where(units > 0, units, 1.0)[..., None]
    return data.anticipation * rent_gains(Mix.of(data, located, data.stock, new), tastes, values)


# In Pyomo


def add_adjustments(s: Statement) -> None:
    economy, lagged = s.economy, s.lagged(1).reshape(s.economy.costs.shape)
    in_zone: dict[tuple[str, str], list[Offer]] = {}
    in_type: dict[tuple[str, str], list[Offer]] = {}
    for offer in s.offers:
        in_zone.setdefault(offer[:2], []).append(offer)
        in_type.setdefault(offer[::2], []).append(offer)
    outputs = {key: sum(map(s.new, offers)) for key, offers in in_type.items() if economy.links_zones}
    first = {key: pyo.value(output) for key, output in outputs.items()}
    s.add_variable("type_output", first, "a supplier's new units of a type")
    if economy.anticipates:
        _add_winners_means(s)

    @s.model.Constraint(list(outputs))
    def type_output_adds_up(m: Any, *key: Any) -> Any:
        return m.type_output[key] == outputs[key]

    @s.model.Constraint(list(s.offers))
    def costs_follow_output(m: Any, *offer: Any) -> Any:
        position, neighbours = s.offers[offer], in_zone[offer[:2]]
        scale, scope_zone, scope_type = economy.economies[:, position[2]].tolist()
        saving = (scale - scope_zone - scope_type) * s.new(offer)
        saving += scope_zone * sum(map(s.new, neighbours)) if scope_zone else 0
        saving += scope_type * m.type_output[offer[::2]] if scope_type else 0
        value = (1 + economy.anticipation) * saving
        if economy.anticipates:
            value += economy.anticipation * economy.ratio * _rent_gain(s, offer, neighbours)
        return m.adjustment[offer] == economy.after_inertia(value, float(lagged[position]))


def _add_winners_means(s: Statement) -> None:
    first = {
        (kind, n, *option): mean
        for kind in ("traits", "tastes")
        for n in range(s.economy.features[kind].shape[1])
        for option, mean in s.keyed(s.start.means[kind][..., n], s.options).items()
    }
    s.add_variable("winners_mean", first, "mean trait or taste of an option's occupants")

    @s.model.Constraint(list(first))
    def winners_mean_follows_bids(m: Any, kind: str, n: int, *option: Any) -> Any:
        values = s.keyed(s.economy.features[kind][:, n], s.agents)
        mean = sum(values[agent] * s.chance(agent, option) for agent in s.fixed_bids[option] if values[agent])
        return m.winners_mean[kind, n, *option] == mean


def _rent_gain(s: Statement, offer: Offer, neighbours: list[Offer]) -> Any:
    tastes, gain = s.model.winners_mean, 0
    for name, n in s.attributes.items():
        if not s.economy.tastes[:, n].any():
            continue
        exposure = sum(
            attributes.new_share(s, other) * tastes["tastes", n, *other[1:]] for other in neighbours
        )
        gain += exposure * attributes.marginal(s, name, offer[1:])
    return gain
