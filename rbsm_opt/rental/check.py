"""The conditions of an extreme equilibrium (section 2.1), from the input as read and the answer alone.

Incomes, qualities, willingness to pay and supply are all derived here a second time, so that a fault in the
solvers' equations cannot hide in the check. Every error is a sum of money, divided by the rent that it bears
on: no huge income, quality, shift or outside value widens the tolerance.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

if TYPE_CHECKING:
    from rbsm_opt.rental.data import RentalData

TOLERANCE = 1e-9
_ROWS = 256  # of the comparison of categories, held at a time

_Array: TypeAlias = NDArray[Any]


@np.errstate(all="ignore")
def residuals(
    data: RentalData, prices: str, rents: _Array, households: _Array, reported: _Array
) -> dict[str, float]:
    """The largest relative error in each condition of the equilibrium with the 'min' or 'max' `prices`.

    `households` is by group and option, and `reported` has each group's highest and lowest income in each.

    households   nobody would move to another category, or stay out of one
    outside      no tenant would rather not rent
    budgets      nobody is kept out of a dwelling that it prefers and can just pay for
    landlords    each rent lies between the cost of the last unit let and that of the next
    balance      every household is in one place, and has the income that is reported
    extreme      a chain of indifference ties each rent to a cost, a budget or not renting
    """
    market = _Conditions(data)
    balance, incomes = market.balance(households, reported)
    prices_paid = np.append(rents, 0.0)  # the last option is not to rent
    scale = np.maximum(np.abs(prices_paid), min(1.0, np.abs(rents).max()) or 1.0)
    envy, kept_out = market.envy(prices_paid, incomes, scale)
    last_cost, next_cost = market.marginal_costs(households[:, :-1].sum(axis=0))
    if prices == "max":  # a rent cannot rise if a landlord would let more, or a tenant would or must go
        budget = np.fmin.reduce(incomes[..., :-1], axis=(0, 1)) - market.subsistence
        room = _room(np.append(np.fmin(next_cost, budget) - rents, 0.0), envy.T)
    else:  # nor fall if a landlord would let less, or somebody else would come
        floor = np.where(np.isfinite(last_cost), last_cost, next_cost)
        room = _room(np.append(rents - floor, 0.0), envy)
    envy /= np.maximum(scale[:, None], scale)
    errors = {
        "households": envy[:, :-1].max(),
        "outside": envy[:, -1].max(),
        "budgets": float(kept_out),
        "landlords": (np.maximum(last_cost - rents, rents - next_cost) / scale[:-1]).max(),
        "balance": balance,
        "extreme": (room / scale).max(),
    }
    return {name: np.inf if np.isnan(error) else max(0.0, float(error)) for name, error in errors.items()}


def failures(errors: Mapping[str, float]) -> list[str]:
    return [name for name, error in errors.items() if not error <= TOLERANCE]


class _Conditions:
    """The market's equations. An option is a category or, last, not renting."""

    def __init__(self, data: RentalData) -> None:
        self._data = data
        self._given = {p.path: data.stated[p.name] for p in data.parameters.values()}
        self._shift = self._given.get(("utility", "shift"), 0.0)
        self.subsistence = max(0.0, -self._shift)
        common = sum(self._part(name)[0] for name in data.categories.attributes)
        self._worst = int(np.flatnonzero(common == np.min(common))[-1])

    def _part(self, name: str, base: int = 0) -> tuple[_Array, _Array]:
        """An attribute's part of quality, and its excess over category `base`, free of cancellation."""
        own = {path[-1]: value for path, value in self._given.items() if path[:2] == ("attributes", name)}
        if (shares := self._data.categories.labels.get(name)) is not None:
            x, effects = shares.to_numpy(), np.array([own[label] for label in shares.columns])
            return x @ effects, (x - x[base]) @ effects
        x = self._data.categories.table[name].to_numpy()
        if "exponent" not in own:
            return own["coefficient"] * x, own["coefficient"] * (x - x[base])
        sign, offset = (-1, own["limit"]) if "limit" in own else (1, own["shift"])
        part = own["coefficient"] * (offset + sign * x) ** own["exponent"]
        growth = sign * (x - x[base]) / (offset + sign * x[base])
        near = part[base] * np.expm1(own["exponent"] * np.log1p(growth))
        return part, np.where(np.abs(growth) < 0.5, near, part - part[base])

    def _quality(self, weights: Mapping[str, float]) -> _Array:
        """Of each option, above that of the worst category."""
        names = self._data.categories.attributes
        parts = [weights.get(name, 1.0) * np.array(self._part(name, self._worst)) for name in names]
        level, excess = np.sum(parts, axis=0)
        outside = self._data.outside
        return np.append(excess, -np.inf if outside is None else outside - level[self._worst])

    def _incomes(self, ranks: _Array, households: int) -> _Array:
        """Of these households of a group, of whom 1 is the richest."""
        own = {path[1]: value for path, value in self._given.items() if path[0] == "income"}
        distribution, brackets = self._data.incomes.distribution, self._data.incomes.brackets
        if distribution in ("uniform", "normal") and households > 1:
            share = (households - ranks) / (households - 1)
        else:
            share = (households - ranks + 0.5) / households
        if brackets is not None:
            low, high, counts = brackets.T
            edges = np.cumsum(np.r_[0, counts])
            row = np.maximum(np.searchsorted(edges, share * edges[-1]) - 1, 0)
            incomes = low[row] + (share * edges[-1] - edges[row]) / counts[row] * (high[row] - low[row])
        elif distribution == "uniform" or own.get("low", 0.0) == own.get("high"):
            incomes = (1 - share) * own["low"] + share * own["high"]
        elif distribution == "normal":
            ends = (np.array([own["low"], own["high"]]) - own["mean"]) / own["sd"]
            incomes = own["mean"] + own["sd"] * _truncated_normal(share, *ends)
        else:
            ends = np.log(np.array([own.get("low", 0.0), own.get("high", np.inf)]) / own["median"])
            incomes = own["median"] * np.exp(own["sigma"] * _truncated_normal(share, *ends / own["sigma"]))
        return own["scale"] * incomes

    def balance(self, households: _Array, reported: _Array) -> tuple[float, _Array]:
        """Its error, and by group the highest and lowest income in each option; NaN where nobody lives."""
        incomes = np.full(reported.shape, np.nan)
        if self._data.outside is None and households[:, -1].any():
            return 1.0, incomes
        for group, counts in enumerate(households):
            size = self._data.groups[group].households
            if counts.sum() != size or (counts < 0).any():
                return 1.0, incomes
            order = np.lexsort(-reported[group, ::-1])
            order = order[counts[order] > 0]
            last = np.cumsum(counts[order])
            incomes[group][:, order] = self._incomes(np.array([last - counts[order] + 1, last]), size)
        gaps = np.where(reported == incomes, 0.0, np.abs(reported / incomes - 1))
        return float(gaps.max(axis=1)[households > 0].max()), incomes

    def _sacrifice(self, money: _Array, gain: _Array) -> _Array:
        """The s that solves g(money) - g(money - s) = gain; infinite if no s is large enough."""
        form, held = self._data.consumption.form, money + self._shift
        if form == "linear":
            return gain
        if form == "log":
            return -held * np.expm1(-gain)
        scale, exponent = self._given["utility", "scale"], self._given["utility", "exponent"]
        lost = np.where(gain > 0, gain / scale / held**exponent, 0.0)
        return np.where(lost > 1, np.inf, -held * np.expm1(np.log1p(-lost) / exponent))

    def envy(self, rents: _Array, incomes: _Array, scale: _Array) -> tuple[_Array, bool]:
        """The most that an occupant of each option (rows) gains by each move, and whether a budget bars one.

        The gain is counted in the rent of the better of the two. Since g is concave, if neither the richest
        nor the poorest occupant of a group would move, nor would any between.
        """
        envy, kept_out = np.full((len(rents), len(rents)), -np.inf), False
        for group, of_group in zip(self._data.groups, incomes, strict=True):
            quality = self._quality(group.weights)
            for of_end in of_group:
                occupied = np.flatnonzero(~np.isnan(of_end))
                for rows in np.split(occupied, range(_ROWS, len(occupied), _ROWS)):
                    income, own, gain = of_end[rows, None], rents[rows, None], quality - quality[rows, None]
                    budget, up = income - self.subsistence, gain >= 0
                    of_worse, of_better = np.where(up, own, rents), np.where(up, rents, own)
                    bid = of_worse + self._sacrifice(income - of_worse, np.abs(gain))
                    gains = np.where(up, np.minimum(bid, budget) - of_better, of_better - bid)
                    gains[~up & ((rents > budget) | np.isinf(gain))] = -np.inf
                    gains[((own > budget) & (own > 0)).ravel()] = np.inf  # it cannot pay where it is
                    envy[rows] = np.maximum(envy[rows], gains)
                    at_budget = (rents <= budget) & (budget - rents <= TOLERANCE * scale)
                    kept_out |= bool((up & at_budget & (bid - budget > TOLERANCE * scale)).any())
        return envy, kept_out

    def marginal_costs(self, let: _Array) -> tuple[_Array, _Array]:
        """The cost of the last unit that is let in each category, and of one more; inf beyond its supply."""
        data, lowest = self._data, self._given["lowest_rent",] + self._data.markups
        units = np.where(np.arange(len(let)) == self._worst, np.inf, data.categories.counts)
        last, following = (np.where(let + more <= units, lowest, np.inf) for more in (0, 1))
        if (steps := data.costs) is not None:
            for k in np.unique(steps.category):
                own = np.flatnonzero(steps.category == k)
                own = own[np.argsort(steps.cost[own])]
                reached = np.searchsorted(np.cumsum(steps.units[own]), [let[k], let[k] + 1])
                last[k], following[k] = np.append(steps.cost[own], np.inf)[reached]
        return np.where(let > 0, last, -np.inf), following


def _truncated_normal(share: _Array, low: float, high: float) -> _Array:
    """Its quantiles, each from the nearer tail."""
    if low > 30 or high < -30:  # the tail's mass underflows
        from scipy.stats import truncnorm  # slow to import

        return np.asarray(truncnorm.ppf(share, low, high))
    below, above = ((1 - share) * ndtr(side * low) + share * ndtr(side * high) for side in (1, -1))
    return np.clip(np.where(below < above, ndtri(below), -ndtri(above)), low, high)


def _room(direct: _Array, gaps: _Array) -> _Array:
    """How far each rent is from being held: the least sum of gaps along a chain, by Dijkstra's algorithm."""
    room, waiting = np.abs(direct), np.ones(len(direct), bool)
    for _ in direct:
        nearest = np.flatnonzero(waiting)[room[waiting].argmin()]
        waiting[nearest] = False
        room = np.minimum(room, room[nearest] + np.abs(gaps[nearest]))
    return room
