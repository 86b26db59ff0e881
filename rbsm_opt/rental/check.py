"""The conditions of an extreme equilibrium (section 2.1), checked without the recursion that found it."""

from __future__ import annotations

import numpy as np

from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.parameters import Array, Values

TOLERANCE = 1e-9


def residuals(data: RentalData, values: Values, prices: str, rents: Array, homes: Array) -> dict[str, float]:
    """The largest relative error in each condition, where `homes` ranks the categories' occupants.

    Category k houses the households from homes[k, 0] to homes[k, 1]. Since g is concave, if the richest and
    the poorest of them prefer it to another category, so do all between.
    """
    let = homes[:, 1] - homes[:, 0] + 1
    temptation = _temptation(data, values, rents, homes, let > 0)
    last_cost, next_cost = _marginal_costs(data, values, let)
    money = max(float(np.abs(rents).max()), 1e-300)
    if prices == "max":  # a rent cannot rise if a landlord would let more, or a tenant would move
        held = (next_cost - rents <= TOLERANCE * money) | (temptation[:, -1] >= -TOLERANCE)
        links = temptation[:, :-1].T >= -TOLERANCE
    else:  # nor fall if a landlord would let less, or another category's tenant would come
        held = rents - np.where(let > 0, last_cost, next_cost) <= TOLERANCE * money
        links = temptation[:, :-1] >= -TOLERANCE
    return {
        "households": max(0.0, float(temptation[:, :-1].max())),
        "outside": max(0.0, float(temptation[:, -1].max())),
        "landlords": max(0.0, float(np.maximum(last_cost - rents, rents - next_cost).max()) / money),
        "balance": abs(float(let.sum()) / data.households - 1),
        "extreme": float(1 - _reached(held, links).mean()),
    }


def _temptation(data: RentalData, values: Values, rents: Array, homes: Array, occupied: Array) -> Array:
    """The most that an occupant of each category (rows) gains by moving to another, or (last) by leaving."""
    g = data.consumption
    quality = np.append(data.quality(values), -np.inf if data.outside is None else data.outside)
    gains, rows = np.full((len(rents), len(quality)), -np.inf), np.flatnonzero(occupied)
    for incomes in data.income(values, homes[rows]).T:
        utility = quality + g.of_money(values, incomes[:, None] - np.append(rents, 0.0))
        own = utility[np.arange(len(rows)), rows, None]
        if not np.isfinite(own).all():
            return np.full(gains.shape, np.inf)
        unit = np.ptp(quality[:-1]) + 1e-3 * np.abs(own).max() or 1.0
        gains[rows] = np.maximum(gains[rows], (utility - own) / unit)
    return gains


def _marginal_costs(data: RentalData, values: Values, let: Array) -> tuple[Array, Array]:
    """The cost of the last unit that is let in each category, and of one more; inf beyond its supply."""
    supply = data.supply(values)
    costs = np.empty((len(let), 2))
    for k, units in enumerate(let):
        steps = np.flatnonzero(supply.category == k)
        steps = steps[np.argsort(supply.cost[steps])]
        reached = np.searchsorted(np.cumsum(np.r_[0, supply.units[steps]]), [units, units + 1])
        costs[k] = np.r_[-np.inf, supply.cost[steps], np.inf][reached]
    return costs[:, 0], costs[:, 1]


def _reached(roots: Array, links: Array) -> Array:
    """The categories that a chain of indifference ties to a root."""
    reached = front = roots
    while front.any():
        front = links[front].any(axis=0) & ~reached
        reached = reached | front
    return reached
