"""How well rents fit the listings (section 4.1), and the benchmark regressions (section 6.2)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.combinations import expected
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.hedonic import Dwellings
from rbsm_opt.rental.parameters import Array


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Sums of squares of the listed rents (Lemmas 4.2 and 4.3).

    Attributes
    ----------
    within : float
        Around the category means: the least that any rents of categories can leave.
    between : float
        Of the category means around the mean of all listings.
    by_category : pandas.Series
        What each category's rent adds, count (mean - rent)^2.
    """

    within: float
    between: float
    by_category: pd.Series

    @property
    def theoretical(self) -> float:
        """What the rents leave beyond `within`."""
        return float(self.by_category.sum())

    @property
    def eta(self) -> float:
        """Eq. 4.4; 1 is the best possible. NaN if no category's rents vary."""
        return 1 + self.theoretical / self.within if self.within else math.nan

    @property
    def determination(self) -> float:
        """Eq. 4.6: the share of the variation that lies between categories, whatever the model."""
        total = self.within + self.between
        return self.between / total if total else math.nan

    def summary(self) -> dict[str, object]:
        """The figures, as they are saved.

        Returns
        -------
        dict
        """
        squares = {"within": self.within, "theoretical": self.theoretical, "between": self.between}
        return {"eta": self.eta, "determination": self.determination, "squares": squares}


def discrepancy(categories: Categories, rents: Array) -> Discrepancy:
    (means, squares), counts = categories.observed(), categories.counts
    between = counts @ (means - np.average(means, weights=counts)) ** 2
    by_category = categories.series(counts * (means - rents) ** 2, "squares")
    return Discrepancy(float(squares.sum()), float(between), by_category)


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of rent or its logarithm on the attributes (eq. 6.5). See `RentalMarket.regression`.

    Attributes
    ----------
    intercept : float
        The constant term, in money or in its logarithm.
    coefficients : pandas.Series
        By attribute, or by 'attribute.label' against the commonest label.
    rents : pandas.Series
        The fitted rent of each category, in money.
    eta : float
        The discrepancy measure of those rents (eq. 4.4).
    """

    intercept: float
    coefficients: pd.Series
    rents: pd.Series
    eta: float

    def summary(self) -> dict[str, object]:
        """The figures, as they are saved.

        Returns
        -------
        dict
        """
        return {"eta": self.eta, "intercept": self.intercept, "coefficients": self.coefficients.to_dict()}


def regression(data: RentalData, log: bool) -> Regression:
    """On what `fit` sees: the categories' means or, where an attribute does not split, the listings."""
    categories, counts = data.categories, data.categories.counts
    commonest = {term.attribute: term for term in reversed(data.terms)}
    terms = [term for term in data.terms if term.label is None or term is not commonest[term.attribute]]
    if data.listings and data.listings.unsplit:
        listed = data.listings.kept()
        columns, observed = list(map(Dwellings(data, listed).column, terms)), listed[data.listings.rent]
        weights, sizes = np.ones(len(observed)), counts
    else:
        columns, observed = [term.column for term in terms], categories.observed()[0]
        weights, sizes = counts, np.ones_like(counts)
    design = np.reshape(columns, (len(terms), len(observed))).T
    intercept, slopes = least_squares(design, np.log(observed) if log else observed, weights)
    if log and len(observed) > len(counts):
        intercept += _smearing(np.log(observed) - intercept - design @ slopes)
    fitted = np.exp(intercept + design @ slopes) if log else intercept + design @ slopes
    rents = np.add.reduceat(fitted, np.cumsum(sizes) - sizes) / sizes
    names = [term.attribute if term.label is None else term.coefficient for term in terms]
    coefficients = pd.Series(slopes, names, name="coefficient")
    return Regression(
        intercept, coefficients, categories.series(rents, "rent"), discrepancy(categories, rents).eta
    )


def log_linear_forecast(seen: pd.DataFrame, unseen: pd.DataFrame, rent: str, *, logs: bool) -> Array:
    """The rents of `unseen` listings, by regressing the log rents of those `seen` on their other columns.

    With `logs`, each number in turn enters by its logarithm (of 1 + x, if it can be 0) where that fits
    better. An unseen label gets the mean effect of listings with its other labels, as in the market.
    """
    both, size, blocks = pd.concat([seen, unseen]).drop(columns=rent), len(seen), {}
    target, numbers = np.log(seen[rent].to_numpy()), both.select_dtypes("number")
    for name, column in both.items():
        if name in numbers:
            blocks[name] = column.to_numpy(float)
        else:
            blocks[name] = (column.to_numpy()[:, None] == pd.unique(column.to_numpy()[:size])).astype(float)
    _fill_unseen([block for name, block in blocks.items() if name not in numbers], len(both), size)

    def fitted(blocks: dict[Any, Array]) -> tuple[float, Array]:
        design = np.column_stack(list(blocks.values()))
        intercept, slopes = least_squares(design[:size], target, np.ones(size))
        found = intercept + design @ slopes
        return float(((found[:size] - target) ** 2).sum()), found

    squares, best = fitted(blocks)
    for name in numbers if logs else ():
        if (least := blocks[name][:size].min()) >= 0 and len(np.unique(blocks[name][:size])) > 2:
            x = np.where(blocks[name] > 0, blocks[name], least) if least else 1 + np.maximum(blocks[name], 0)
            if (trial := fitted(blocks | {name: np.log(x)}))[0] < squares:
                (squares, best), blocks[name] = trial, np.log(x)
    return np.asarray(np.exp(best[size:] + _smearing(target - best[:size])))


def _fill_unseen(blocks: list[Array], rows: int, seen: int) -> None:
    """Where a block of dummies has no label, put the mix that the other labels lead one to expect."""
    design = np.column_stack([np.ones(rows), *blocks])
    owner = np.repeat(np.arange(len(blocks) + 1), [1, *(block.shape[1] for block in blocks)])
    known = np.column_stack([np.ones(rows, bool), *(block.any(axis=1) for block in blocks)])
    moments = design[:seen].T @ design[:seen]
    for pattern in np.unique(known, axis=0):
        own, given = (known == pattern).all(axis=1), pattern[owner]
        for n in np.flatnonzero(~pattern):
            weights = expected(moments, given, owner == n)
            blocks[n - 1][own] = design[own][:, given] @ weights


def _smearing(residuals: Array) -> float:
    """Duan's term, which turns a prediction of log rent into one of the mean rent."""
    return float(np.log(np.mean(np.exp(residuals))))


def least_squares(design: Array, target: Array, weights: Array) -> tuple[float, Array]:
    """The intercept and the slopes. A column that does not vary has slope 0."""
    centre, level = np.average(design, axis=0, weights=weights), np.average(target, weights=weights)
    root, spans = np.sqrt(weights), np.ptp(design, axis=0)
    spans[spans == 0] = np.inf
    slopes = np.linalg.lstsq(root[:, None] * (design - centre) / spans, root * (target - level))[0] / spans
    return float(level - centre @ slopes), slopes
