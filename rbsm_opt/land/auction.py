"""The highest bid wins (Martínez and Henríquez, eq. 2 and 5).

    W[h, v, i]  = H[h] phi[h, v, i] exp(mu B[h, v, i] + euler)
    r[v, i]     = ln(sum_h W[h, v, i] + exp(mu reserve[v, i])) / mu
    P[h | v, i] = W[h, v, i] exp(-mu r[v, i])

In the plain auction phi is 1 and there is no reserve rent. Under budgets, phi is the share of a cluster that
stays in at the rent r. The right-hand side then falls as r rises, so each option still has one rent.

All is scaled here: a bid is mu B + ln H, and a rent is the logsum of such bids.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbsm_opt.land.arithmetic import constant, with_axis
from rbsm_opt.land.data import Array, Cutoffs


@dataclass(frozen=True, eq=False)
class Auction:
    winners: Array  # [zone, type, agent]: P
    rents: Array  # [zone, type]: the logsum of the scaled bids
    # As the logsum at given cutoffs rises by 1, the rent rises by `damping` and P falls by `displaced`.
    damping: Array | float = 1.0
    displaced: Array | None = None  # P itself, without cutoffs


def auction(bids: Array, reserve: Array | None = None, cutoffs: Cutoffs | None = None) -> Auction:
    """From bids [zone, type, agent], which are used up, and reserve rents [zone, type]."""
    if cutoffs is not None:
        return _with_cutoffs(bids, reserve, cutoffs)
    highest = constant(bids).max(axis=2)
    if reserve is not None:
        highest = np.maximum(highest, constant(reserve))
    bids -= highest[..., None]
    winners = np.exp(bids, out=bids) if isinstance(bids, np.ndarray) else np.exp(bids)
    total = (winners.reshape(highest.size, -1) @ np.ones(bids.shape[2])).reshape(highest.shape)
    if reserve is not None:
        total = total + np.exp(reserve - highest)
    winners *= with_axis(1 / total, 2)
    return Auction(winners, highest + np.log(total))


def log_chances(cutoffs: Cutoffs, rents: Array) -> Array:
    """ln phi."""
    return -np.logaddexp(0.0, (with_axis(rents, 2) - cutoffs.ceilings) / cutoffs.softness)


def _with_cutoffs(bids: Array, reserve: Array | None, cutoffs: Cutoffs) -> Auction:
    """Newton's method on each option's rent, in a bracket that begins at the rent without cutoffs."""
    plain = Cutoffs(constant(cutoffs.ceilings), float(constant(cutoffs.softness)))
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
    rents = rents + (auction(bids + log_chances(cutoffs, rents), reserve).rents - rents) * found.damping
    return auction(bids + log_chances(cutoffs, rents), reserve)


def _at(bids: Array, reserve: Array | None, cutoffs: Cutoffs, rents: Array) -> Auction:
    """The auction among those who could pay these rents."""
    staying = log_chances(cutoffs, rents)
    found = auction(bids + staying, reserve)
    dropping = found.winners * np.expm1(staying) / -cutoffs.softness  # -P d ln phi / d rent
    damping = 1 / (1 + dropping.sum(axis=2))
    return replace(found, damping=damping, displaced=(found.winners + dropping) * damping[..., None])
