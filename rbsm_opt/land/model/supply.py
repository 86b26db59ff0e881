"""Suppliers build by a logit of profits (Martínez and Henríquez, eq. 8 and A5).

    S[v, i, j] = size[v, i] exp(lambda (r[v, i] - cost[v, i, j] + adjustment - sum_k gamma[k] a[k] - rho[j]))

rho holds each supplier to its share of what the market lacks. Without shares it is one number, and each
submarket's b3 is added afterwards. Under free entry there is no rho, and this supply curve fixes the level of
rents. The adjustment is for economies and anticipation.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.land.inputs.data import Array, Mask
from rbsm_opt.land.model import regulations
from rbsm_opt.land.model.arithmetic import constant, quietly, with_axis
from rbsm_opt.land.model.submarkets import Layout

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Offer, Statement
    from rbsm_opt.land.numerics import Economy, Point


def profits(economy: Economy, rents: Array) -> Array:
    """lambda (r - cost) + ln size, [zone, type, supplier]; -inf where nothing can be built."""
    return with_axis(economy.ratio * rents, 2) - economy.costs


def charges(economy: Economy, point: Point) -> Array:
    """Shadow prices and rho, less the adjustments: all that the unknowns take from profits at given rents."""
    charge = regulations.supply_charges(economy, point) + economy.members @ point.rho
    return charge - point.adjustments.reshape(economy.costs.shape) if economy.adjusts_costs else charge


def log_new_units(economy: Economy, point: Point, rents: Array) -> Array:
    return profits(economy, rents) - charges(economy, point)


def excess_output(economy: Economy, log_new: Array) -> Array:
    """ln of each supplier group's output over its share: what rho must rise by."""
    if not economy.totals.size:
        return economy.totals
    by_supplier = constant(log_new).reshape(-1, log_new.shape[2]).max(axis=0)
    largest = np.where(economy.members > 0, by_supplier[:, None], -np.inf).max(axis=0)
    outputs = np.exp(log_new - economy.members @ largest).sum(axis=(0, 1)) @ economy.members
    return np.log(outputs) + (largest - np.log(economy.totals))


@quietly
def clearing_shifts(
    layout: Layout,
    demand: Array,
    stock: Array,
    log_new: Array,
    bids: Array,
    reserve: Array | None,
    ratio: float,
) -> Array:
    """The rise in all bids of each submarket at which its `demand` is housed, under free entry.

    Without the rise, `bids` is the logsum of the agents' bids and `log_new` is ln S, both [zone, type]. Where
    no rise would do, it is 0.
    """
    rents = bids if reserve is None else np.logaddexp(bids, reserve)
    let, empty = bids - rents, (-np.inf if reserve is None else reserve) - rents  # logarithms of shares

    def excess(shift: float, where: Mask, agents: float) -> float:
        rise = np.logaddexp(let[where] + shift, empty[where])
        units = np.logaddexp(np.log(stock[where]), log_new[where] + ratio * rise)
        return float(np.logaddexp.reduce(units + let[where] + shift - rise) - np.log(agents))

    shifts = np.zeros(len(demand))
    for part, agents in enumerate(demand):
        given = layout.option_submarket == part, agents
        for reach in 4.0, 64.0, 1e4, 1e9:
            if excess(-reach, *given) < 0 < excess(reach, *given):
                shifts[part] = brentq(excess, -reach, reach, given, xtol=1e-13, disp=False)
                break
    return shifts


# In Pyomo


def net_cost(s: Statement, offer: Offer) -> Any:
    return s.cost(offer) - (s.model.adjustment[offer] if s.economy.adjusts_costs else 0)


def log_supply(s: Statement, offer: Offer) -> Any:
    charge = regulations.supply_charge(s, offer) + (s.model.rho[s.group_of[offer[0]]] if s.groups else 0)
    return s.economy.ratio * s.rent(offer[1:]) - net_cost(s, offer) - charge


def add_supply(s: Statement) -> None:
    s.add_variable("log_new", s.keyed(s.start.log_new, s.offers), "ln of new units")

    @s.model.Constraint(list(s.offers))
    def supply_follows_profit(m: Any, *offer: Any) -> Any:
        return m.log_new[offer] == log_supply(s, offer)


def add_shares(s: Statement) -> None:
    @s.model.Constraint(list(s.groups))
    def suppliers_build_their_share(m: Any, group: str) -> Any:
        output = sum(s.new(offer) for offer in s.offers if s.group_of[offer[0]] == group)
        return output / float(s.economy.totals[s.groups[group]]) == 1
