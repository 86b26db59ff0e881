"""Suppliers build by a logit of profits (Martínez and Henríquez, eq. 8 and A5).

    ln S[v, i, j] = lambda (r[v, i] - cost[v, i, j] + adjustment[v, i, j] - sum_k gamma[k] a[k] - rho[j])

rho holds each supplier to its share of what the market lacks. Without shares it is one number. The adjustment
is for economies and anticipation.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.model import regulations
from rbsm_opt.land.model.arithmetic import constant

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Offer, Statement
    from rbsm_opt.land.numerics import Economy, Point


def profits(economy: Economy, rents: Array) -> Array:
    """lambda (r - cost), [zone, type, supplier]; -inf where nothing can be built."""
    return anp.expand_dims(economy.ratio * rents, 2) - economy.costs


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


# In Pyomo


def net_cost(s: Statement, offer: Offer) -> Any:
    return s.cost(offer) - (s.model.adjustment[offer] if s.economy.adjusts_costs else 0)


def log_supply(s: Statement, offer: Offer) -> Any:
    charge = regulations.supply_charge(s, offer) + s.model.rho[s.group_of[offer[0]]]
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
