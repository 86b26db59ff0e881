"""Agents drop out of an auction as its rent passes what they can afford.

    phi[h, v, i] = 1 / (1 + exp((r[v, i] - subsidy[h, v, i] - share[h] income[h]) / softness))
    r[v, i]      = ln(sum_h H[h] phi[h, v, i] exp(mu B[h, v, i] + euler) + exp(mu reserve[v, i])) / mu

The right-hand side falls as r rises, so each option has one rent. Everyone is still housed: a cluster that
can afford little gets a higher level, and crowds into the cheapest options.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model.arithmetic import constant, pyo, with_axis
from rbsm_opt.land.model.auction import Auction, auction

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Option, Statement


@dataclass(frozen=True, eq=False)
class Cutoffs:
    """In the units of the rents that they are compared with."""

    ceilings: Array  # [zone, type, agent]: the rent at which half can pay; inf for those without a budget
    softness: float

    @classmethod
    def of(cls, data: LandData) -> Cutoffs | None:
        """In money."""
        return None if data.budget is None else cls(data.budget.limits + data.subsidies, data.budget.softness)

    def log_chances(self, rents: Array) -> Array:
        """ln phi."""
        return -np.logaddexp(0.0, (with_axis(rents, 2) - self.ceilings) / self.softness)


def constrained_auction(bids: Array, reserve: Array | None, cutoffs: Cutoffs) -> Auction:
    """Newton's method on each option's rent, in a bracket that begins at the rent without budgets."""
    plain = replace(cutoffs, ceilings=constant(cutoffs.ceilings))
    given = constant(bids), None if reserve is None else constant(reserve)
    rents = auction(given[0].copy(), given[1]).rents
    low, high, last = np.full(rents.shape, -np.inf), rents, np.full(rents.shape, np.inf)
    for _ in range(100):
        found = _at(*given, plain, rents)
        gap = found.rents - rents  # it falls by at least 1 for each rise of 1, which bounds the root
        if not (np.abs(gap * found.damping) > 1e-14 * (1 + np.abs(rents))).any():
            break
        low, high = np.maximum(low, rents + gap.clip(max=0)), np.minimum(high, rents + gap.clip(0))
        step = rents + gap * found.damping
        gaining = (low <= step) & (step <= high) & (np.abs(gap) <= 0.7 * last)
        rents, last = np.where(gaining, step, (low + high) / 2), np.abs(gap)
    if isinstance(bids, np.ndarray) and isinstance(cutoffs.ceilings, np.ndarray):
        return found
    # One more step, traced, carries the root's derivatives.
    rents = rents + (auction(bids + cutoffs.log_chances(rents), reserve).rents - rents) * found.damping
    return auction(bids + cutoffs.log_chances(rents), reserve)


def _at(bids: Array, reserve: Array | None, cutoffs: Cutoffs, rents: Array) -> Auction:
    """The auction among those who could pay these rents."""
    log_chances = cutoffs.log_chances(rents)
    found = auction(bids + log_chances, reserve)
    dropping = found.winners * np.expm1(log_chances) / -cutoffs.softness  # -P d ln phi / d rent
    damping = 1 / (1 + dropping.sum(axis=2))
    return replace(found, damping=damping, displaced=(found.winners + dropping) * damping[..., None])


# In Pyomo


def log_chance(s: Statement, agent: str, option: Option) -> Any:
    """In the form that does not overflow near the start."""
    cutoffs, place = s.economy.cutoffs, s.options[option]
    if cutoffs is None or (ceiling := float(cutoffs.ceilings[*place, s.agents[agent]])) == np.inf:
        return 0
    excess = (s.asked_rent(option) - s.subsidy(agent, option) - ceiling) / cutoffs.softness
    if s.start.auction.rents[place] > ceiling:
        return -excess - pyo.log(1 + pyo.exp(-excess))
    return -pyo.log(1 + pyo.exp(excess))
