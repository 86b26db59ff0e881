"""Listings as noisy rents, and households who judge rents by a few of them (section 3)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.outside import outside_value
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.rents import boundaries
from rbsm_opt.rental.settings import Arguments

_HOUSEHOLDS = 10_000  # evenly spaced by rank, who stand for a larger market
_NODES = 21  # of the quadrature over a household's error


def simulate(data: RentalData, rents: Array, options: Arguments) -> pd.DataFrame:
    """A row for each unit: its category's attributes, and its rent with a normal error (eq. 3.1)."""
    random = np.random.default_rng(options.seed)
    categories, deviations = data.categories, _deviations(data, options)
    rows = np.repeat(np.arange(len(rents)), categories.counts)
    attributes = {name: x[rows] for name, x in categories.attributes.items() if name not in categories.mixed}
    listed = random.normal(rents[rows], deviations[rows])
    for name, labels in categories.mixed.items():
        ends = np.cumsum(categories.attributes[name], axis=1)
        counts = np.diff(np.rint(categories.counts[:, None] * ends / ends[:, -1:]), prepend=0).astype(int)
        attributes[name] = np.concatenate([random.permutation(np.repeat(labels, own)) for own in counts])
    return pd.DataFrame({"category": categories.index[rows], **attributes, "rent": listed})


def sampling_experiment(data: RentalData, rents: Array, options: Arguments) -> pd.DataFrame:
    """For each n, how far from equilibrium households are when they average n listings of each category."""
    random, deviations = np.random.default_rng(options.seed), _deviations(data, options)
    households = _Households(data, rents)
    errors = deviations * random.standard_normal((len(households.homes), len(rents)))
    rows = [
        {"epsilon": households.epsilon(deviations / np.sqrt(n)), **households.choose(errors / np.sqrt(n))}
        for n in options.sizes
    ]
    return pd.DataFrame(rows, pd.Index(options.sizes, name="n"))


def _deviations(data: RentalData, options: Arguments) -> Array:
    if options.sd is not None:
        return np.full(len(data.categories.index), options.sd)
    if data.categories.deviations is None:
        raise InputError(
            "The categories have no column 'sd'. Pass sd, the standard deviation of listed rents."
        )
    return data.categories.deviations


class _Households:
    """Households in their equilibrium homes. Utilities are households by categories, then not renting."""

    def __init__(self, data: RentalData, rents: Array) -> None:
        self._data, self._values, self._rents = data, data.values(), rents
        self._quality = data.quality(self._values)
        ranks = np.linspace(1, data.households, min(data.households, _HOUSEHOLDS)).round()
        order = ranking(self._quality)
        self.homes = order[np.searchsorted(boundaries(data, order), ranks)]
        self._incomes = data.income(self._values, ranks)[:, None]
        self._outside = outside_value(data, self._values) + data.consumption.of_money(
            self._values, self._incomes
        )

    def _utility(self, errors: Array | float) -> Array:
        """Eq. 3.6: a household that cannot pay does not rent. No rent is negative (eq. 3.3)."""
        money = self._incomes - np.maximum(self._rents + errors, 0.0)
        renting = self._quality + self._data.consumption.of_money(self._values, money)
        return np.hstack([np.where(np.isfinite(renting), renting, self._outside), self._outside])

    def _regret(self, utility: Array, choices: Array) -> Array:
        return np.asarray(utility.max(axis=1) - utility[np.arange(len(choices)), choices])

    def epsilon(self, deviations: Array) -> float:
        """The least for which this is an epsilon-equilibrium in expected utility (eq. 3.7, Theorem 3.1)."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        expected = sum(
            w * self._utility(z * deviations) for z, w in zip(nodes, weights / weights.sum(), strict=True)
        )
        return float(self._regret(np.asarray(expected), self.homes).max())

    def choose(self, errors: Array) -> dict[str, float]:
        """Each household takes its own averages for the rents (Example 3.1) and picks a category."""
        seen = self._utility(errors)
        options = seen.shape[1]
        best = np.where(seen.max(axis=1) > seen[:, -1], seen.argmax(axis=1), options - 1)
        choices = np.where(self._regret(seen, self.homes) > 0, best, self.homes)
        losses = self._regret(self._utility(0.0), choices)
        excess = np.bincount(choices, minlength=options) - np.bincount(self.homes, minlength=options)
        return {
            "moved": float(np.mean(choices != self.homes)),
            "excess_demand": float(np.maximum(excess, 0).sum() / len(choices)),
            "mean_loss": float(losses.mean()),
            "largest_loss": float(losses.max()),
        }
