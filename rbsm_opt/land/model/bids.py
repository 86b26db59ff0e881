"""What each cluster bids for each option (Martínez and Henríquez, eq. 1).

    b2[h, v, i] = bids[h, v, i] + sum_m taste[h, m] attribute[m, i]
    B[h, v, i]  = level[h] + b2[h, v, i] + subsidy[h, v, i] - sum_k gamma[k] a[k, h, v, i]

The last term is the price of a user's constraints on who lives where. A scaled bid is mu B + ln H.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model import regulations
from rbsm_opt.land.model.arithmetic import with_axis

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Option, Statement
    from rbsm_opt.land.numerics import Economy, Point


def neighbourhood_values(attributes: Array, tastes: Array) -> Array:
    """What each cluster pays for each zone's endogenous attributes, [zone, 1, agent]."""
    return with_axis(attributes @ tastes.T, 1)


def valuations(data: LandData, attributes: Array) -> Array:
    """b2 in money, [zone, type, agent]."""
    return data.bids + neighbourhood_values(attributes, data.attributes.tastes)


def bids_at(data: LandData, attributes: Array) -> Array:
    """B in money, without levels and without the prices of constraints."""
    return valuations(data, attributes) + data.subsidies


def zone_bids(economy: Economy, point: Point) -> Array:
    """The part of a bid that is unknown and the same for all of a zone's types, [zone, 1, agent]."""
    return point.levels + neighbourhood_values(point.attributes, economy.tastes)


def scaled_bids(economy: Economy, point: Point) -> Array:
    """[zone, type, agent]; -inf where barred."""
    bids = economy.bids + (zone_bids(economy, point) + np.log(economy.counts))
    if economy.joint_limits.per_agent:
        bids = bids - regulations.bid_charges(economy, point)
    return bids


# In Pyomo


def neighbourhood_value(s: Statement, agent: str, zone: str) -> Any:
    tastes = s.economy.tastes[s.agents[agent]].tolist()
    return sum(tastes[m] * s.model.attribute[name, zone] for name, m in s.attributes.items() if tastes[m])


def zone_bid(s: Statement, agent: str, zone: str) -> Any:
    return s.model.level[agent] + neighbourhood_value(s, agent, zone)


def scaled_bid(s: Statement, agent: str, option: Option) -> Any:
    bid = s.fixed_bids[option][agent] + s.subsidy(agent, option) + zone_bid(s, agent, option[0])
    return bid - regulations.bid_charge(s, agent, option)
