"""The highest bid wins, and everyone is housed (Martínez and Henríquez, eq. 2, 5 and 11).

    P[h | v, i] = H[h] exp(mu B[h, v, i]) / sum_g H[g] exp(mu B[g, v, i])
    r[v, i]     = (ln sum_g H[g] exp(mu B[g, v, i]) + euler) / mu
    sum_vi U[v, i] P[h | v, i] = H[h]

Where units may stay empty, the reserve rent is one more bidder. In each group of clusters whose rents share
a free constant, one balance follows from the others, and one cluster's level, the anchor's, is set to 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.model import vacancy
from rbsm_opt.land.model.arithmetic import TINY, constant, pyo, with_axis

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Option, Statement
    from rbsm_opt.land.numerics import Economy


@dataclass(frozen=True, eq=False)
class Auction:
    winners: Array  # [zone, type, agent]: P
    rents: Array  # [zone, type]: the logsum of the scaled bids
    # As the logsum at given cutoffs rises by 1, the rent rises by `damping` and P falls by `displaced`.
    damping: Array | float = 1.0
    displaced: Array | None = None  # P itself, without budgets

    def means(self, values: Array) -> Array:
        """The winner's expected values, [zone, type, n], of columns [agent, n] or [zone, type, agent, n]."""
        *options, n_agents = self.winners.shape
        winners = self.winners.reshape(-1, n_agents) if values.ndim == 2 else with_axis(self.winners, 2)
        return (winners @ values).reshape(*options, values.shape[-1])


def auction(bids: Array, reserve: Array | None = None) -> Auction:
    """From scaled bids [zone, type, agent], which are used up, and scaled reserve rents [zone, type]."""
    highest = constant(bids).max(axis=2)
    if reserve is not None:
        highest = np.maximum(highest, constant(reserve))
    bids -= highest[..., None]
    winners = np.exp(bids, out=bids) if isinstance(bids, np.ndarray) else np.exp(bids)
    total = (winners.reshape(highest.size, -1) @ np.ones(bids.shape[2])).reshape(highest.shape)
    if reserve is not None:
        total = total + vacancy.rates(reserve, highest)
    winners *= with_axis(1 / total, 2)
    return Auction(winners, highest + np.log(total))


def housed(winners: Array, units: Array) -> Array:
    """[agent]."""
    return units.reshape(-1) @ winners.reshape(units.size, -1) + TINY


def excess_demand(economy: Economy, placed: Array, levels: Array) -> Array:
    """Eq. 11 in logarithms. Adding the anchor's level keeps the system square, and forces that level to 0."""
    return np.log(placed / economy.counts) + (economy.anchor >= 0) * levels[economy.anchor]


# In Pyomo


def chance(s: Statement, agent: str, option: Option) -> Any:
    return pyo.exp(s.bid(agent, option) - s.rent(option))


def logsum(s: Statement, option: Option) -> Any:
    """The rent, about its starting value so that no exponential overflows."""
    centre = float(s.start.auction.rents[s.options[option]])
    total = sum(pyo.exp(s.bid(agent, option) - centre) for agent in s.fixed_bids[option])
    return centre + pyo.log(total + vacancy.rate(s, option, centre))


def add_rents(s: Statement) -> None:
    s.add_variable("rent", s.keyed(s.start.auction.rents, s.options), "highest bid")


def add_auction(s: Statement) -> None:
    add_rents(s)

    @s.model.Constraint(list(s.options))
    def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
        return m.rent[option] == logsum(s, option)


def add_balances(s: Statement, gaps: dict[str, Any]) -> None:
    """`gaps` take the anchors' place where the level of rents is not neutral."""

    @s.model.Constraint(list(s.agents))
    def everyone_is_housed(m: Any, agent: str) -> Any:
        placed = sum(pyo.exp(m.log_units[zone]) * s.composition(agent, zone) for zone in s.zones)
        anchor = m.level[s.anchor_of[agent]] if agent in s.anchor_of else gaps.get(agent, 0)
        return placed / s.count[agent] + anchor == 1
