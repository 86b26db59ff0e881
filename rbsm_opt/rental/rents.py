"""Differential rents by Lemma 4.4, for one set of parameter values or for many at once."""

from __future__ import annotations

import numpy as np

from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.parameters import Array, Values


def boundaries(data: RentalData, order: Array) -> Array:
    """G(k) of eq. 4.8: the rank of the poorest household in each category, from best to worst."""
    last = np.minimum(np.cumsum(data.categories.counts[order], axis=-1), data.households)
    last[..., -1] = data.households
    return np.asarray(last)


def differential_rents(data: RentalData, values: Values, prices: str, order: Array | None = None) -> Array:
    """Eq. 4.9: h_k + g(I - p_k) = h_(k+1) + g(I - p_(k+1)), upward from the lowest rent.

    I is the income of the poorest household in k for `prices` 'max', and of the richest in k + 1 for 'min'.
    Values that are columns give a row of rents each. A rent is NaN if no affordable one solves its equation.
    """
    g = data.consumption
    trials = max(np.size(value) for value in values.values())
    quality = np.broadcast_to(data.quality(values), (trials, len(data.categories.index)))
    order = ranking(quality) if order is None else np.broadcast_to(order, quality.shape)
    gaps = -np.diff(np.take_along_axis(quality, order, axis=1))
    indifferent = np.cumsum(data.categories.counts[order], axis=1) + (prices == "min")
    incomes = data.income(values, np.minimum(indifferent, data.households))
    vacant = indifferent > data.households  # nobody competes for a category with vacancies

    means = incomes + g.shift(values)
    ranked = np.take_along_axis(np.broadcast_to(data.reserves(values), quality.shape), order, axis=1)
    with np.errstate(all="ignore"):
        for k in reversed(range(gaps.shape[1])):
            income, gap, below = means[:, k, None], gaps[:, k, None], ranked[:, k + 1, None]
            bid = below + g.premium(values, income - below, gap)
            ranked[:, k, None] = np.where(
                vacant[:, k, None], ranked[:, k, None], np.where(gap == 0, below, bid)
            )
    ranked[~(incomes - ranked >= g.subsistence(values))] = np.nan
    rents = np.empty(quality.shape)
    np.put_along_axis(rents, order, ranked, axis=1)
    return rents


def qualities_behind(data: RentalData, values: Values, rents: Array) -> Array:
    """Theorem 6.1: the qualities, 0 for the cheapest category, at which these are the maximum rents."""
    order = ranking(rents)
    incomes, ranked = data.income(values, boundaries(data, order)[:-1]), rents[order]
    g = data.consumption
    with np.errstate(invalid="ignore"):
        gaps = g.of_money(values, incomes - ranked[1:]) - g.of_money(values, incomes - ranked[:-1])
    quality = np.zeros(len(rents))
    quality[order[:-1]] = np.cumsum(gaps[::-1])[::-1]
    return quality
