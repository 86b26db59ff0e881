"""How well rents fit the listings (section 4.1), and the linear benchmark (section 6.2)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.parameters import Array


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Sums of squares of the listed rents (Lemmas 4.2 and 4.3)."""

    within: float  # around the category means: the least that any rents can leave
    between: float  # of the category means around the mean of all listings
    by_category: pd.Series  # count (mean - rent)^2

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
        squares = {"within": self.within, "theoretical": self.theoretical, "between": self.between}
        return {"eta": self.eta, "determination": self.determination, "squares": squares}


def discrepancy(categories: Categories, rents: Array) -> Discrepancy:
    (means, squares), counts = categories.observed(), categories.counts
    between = counts @ (means - np.average(means, weights=counts)) ** 2
    by_category = categories.series(counts * (means - rents) ** 2, "squares")
    return Discrepancy(float(squares.sum()), float(between), by_category)


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of the listed rents on their categories' attributes (eq. 6.5)."""

    intercept: float
    coefficients: pd.Series  # by attribute, or by 'attribute.label' against the commonest label
    rents: pd.Series
    eta: float


def regression(data: RentalData) -> Regression:
    categories, columns, seen = data.categories, {}, set()
    for term in data.terms:
        if categories.attributes[term.attribute].dtype != object:
            columns[term.attribute] = term.column
        elif term.attribute in seen:  # the first label is the base
            columns[term.coefficient] = term.column
        seen.add(term.attribute)
    design = np.reshape(list(columns.values()), (len(columns), len(categories.index))).T
    intercept, slopes = least_squares(design, categories.observed()[0], categories.counts)
    rents = intercept + design @ slopes
    coefficients = pd.Series(slopes, list(columns), name="coefficient")
    return Regression(
        intercept, coefficients, categories.series(rents, "rent"), discrepancy(categories, rents).eta
    )


def least_squares(design: Array, target: Array, weights: Array) -> tuple[float, Array]:
    """The intercept and the slopes. A column that does not vary has slope 0."""
    centre, level = np.average(design, axis=0, weights=weights), np.average(target, weights=weights)
    root, spans = np.sqrt(weights), np.ptp(design, axis=0)
    spans[spans == 0] = np.inf
    slopes = np.linalg.lstsq(root[:, None] * (design - centre) / spans, root * (target - level))[0] / spans
    return float(level - centre @ slopes), slopes
