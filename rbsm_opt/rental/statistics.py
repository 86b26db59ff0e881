"""The paper's statistics, which treat listed rents as a category's true rent plus a normal error.

Section 4.1   how well rents fit the listings: the sums of squares and eta
Section 6.2   the benchmark regressions
Section 7     the likelihood ratio test: could these rents be the true means?
Section 3     simulated listings, and households who judge rents by a few of them
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import boundaries
from rbsm_opt.rental.schema import Arguments, Array

_HOUSEHOLDS = 10_000  # evenly spaced by rank, who stand for a larger market
_NODES = 21  # of the quadrature over a household's error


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
    """On what `fit` sees: the observations. The commonest label of each attribute is the reference."""
    categories, counts, (x, observed, weights) = data.categories, data.categories.counts, data.observations()
    used = [not t.label or t.label != categories.labels[t.attribute].columns[0] for t in data.terms]
    design, target = x[:, used], np.log(observed) if log else observed
    intercept, slopes = least_squares(design, target, weights)
    if log and data.unsplit:
        intercept += smearing(target - intercept - design @ slopes)
    rents = np.exp(intercept + design @ slopes) if log else intercept + design @ slopes
    if data.unsplit:
        rents = np.add.reduceat(rents, np.cumsum(counts) - counts) / counts
    names = pd.Index([term.coefficient if term.label else term.attribute for term in data.terms])[used]
    coefficients, eta = pd.Series(slopes, names, name="coefficient"), discrepancy(categories, rents).eta
    return Regression(intercept, coefficients, categories.series(rents, "rent"), eta)


def smearing(residuals: Array) -> float:
    """Duan's term, which turns a prediction of log rent into one of the mean rent."""
    return float(np.log(np.mean(np.exp(residuals))))


def least_squares(design: Array, target: Array, weights: Array) -> tuple[float, Array]:
    """The intercept and the slopes. A column that does not vary has slope 0."""
    centre, level = np.average(design, axis=0, weights=weights), np.average(target, weights=weights)
    root, spans = np.sqrt(weights), np.ptp(design, axis=0)
    spans[spans == 0] = np.inf
    slopes = np.linalg.lstsq(root[:, None] * (design - centre) / spans, root * (target - level))[0] / spans
    return float(level - centre @ slopes), slopes


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """The test of section 7, at the 5% level. Made by `RentalResult.likelihood_ratio`.

    Attributes
    ----------
    by_category : pandas.DataFrame
        `t`, `log_ratio` and its `share` of the whole. NaN where a category's rents do not vary.
    null : numpy.ndarray
        Simulated log ratios where the rents are true (Figure 7.1).
    """

    by_category: pd.DataFrame
    null: Array

    @property
    def log_ratio(self) -> float:
        """The logarithm of eq. 7.4: how much likelier the listings are around their own means."""
        return float(self.by_category["log_ratio"].sum())

    @property
    def critical_value(self) -> float:
        """The log ratio that true rents exceed one time in twenty."""
        return float(np.quantile(self.null, 0.95))

    @property
    def p_value(self) -> float:
        """Never below 1 / (draws + 1), which is all that a simulation can show."""
        return float((1 + (self.null >= self.log_ratio).sum()) / (1 + len(self.null)))

    @property
    def rejected(self) -> bool:
        """Whether the log ratio exceeds the critical value."""
        return self.log_ratio > self.critical_value

    def summary(self) -> dict[str, object]:
        """The figures, as they are saved.

        Returns
        -------
        dict
        """
        return {key: getattr(self, key) for key in ("log_ratio", "critical_value", "p_value", "rejected")}

    def __str__(self) -> str:
        verdict = "rejects" if self.rejected else "does not reject"
        figures = f"log ratio {self.log_ratio:,.1f} against a 5% point of {self.critical_value:,.1f}"
        return f"The likelihood ratio test {verdict} these rents: {figures}."


@np.errstate(all="ignore")
def likelihood_ratio(categories: Categories, rents: Array, options: Arguments) -> LikelihoodRatio:
    def log_ratio(t: Array, count: Array) -> Array:  # a category's term in the logarithm of eq. 7.4
        return count / 2 * np.log1p(t**2 / (count - 1))

    (means, squares), counts = categories.observed(), categories.counts
    if not (varies := squares > 0).any():
        raise InputError("No category's rents vary, so there is no likelihood. Check the column 'sd'.")
    t = np.where(varies, (means - rents) / np.sqrt(squares / (counts - 1) / counts), np.nan)
    logs = log_ratio(t, counts)
    table = pd.DataFrame({"t": t, "log_ratio": logs, "share": logs / np.nansum(logs)}, categories.index)
    random, null = np.random.default_rng(options.seed), np.zeros(options.draws)
    for count in np.sort(counts[varies]):  # so that the order of the categories does not matter
        null += log_ratio(random.standard_t(count - 1, options.draws), count)
    return LikelihoodRatio(table, null)


def _deviations(categories: Categories, sd: float | None) -> Array:
    if sd is None and "sd" not in categories.table:
        raise InputError("The categories have no column 'sd'. Pass sd, the standard deviation of rents.")
    return categories.table["sd"].to_numpy() if sd is None else np.full(len(categories.index), sd)


def simulate(categories: Categories, rents: Array, options: Arguments) -> pd.DataFrame:
    """A row for each unit: its category's attributes, and its rent with a normal error (eq. 3.1)."""
    random, rows = np.random.default_rng(options.seed), np.repeat(np.arange(len(rents)), categories.counts)
    listed = random.normal(rents[rows], _deviations(categories, options.sd)[rows])
    table = categories.table.filter(categories.attributes).iloc[rows].reset_index()
    for name in categories.mixed:
        shares = categories.labels[name].sort_index(axis=1)
        ends = np.cumsum(shares.to_numpy(), axis=1)
        counts = np.diff(np.rint(categories.counts[:, None] * ends / ends[:, -1:]), prepend=0).astype(int)
        table[name] = np.concatenate([random.permutation(np.repeat(shares.columns, own)) for own in counts])
    return table.assign(rent=listed)


def sampling_experiment(data: RentalData, rents: Array, options: Arguments) -> pd.DataFrame:
    """For each n, how far from equilibrium households are when they average n listings of each category."""
    values, g, deviations = data.values, data.consumption, _deviations(data.categories, options.sd)
    ranks = np.linspace(1, data.households, min(data.households, _HOUSEHOLDS)).round()
    quality, incomes = data.quality(values), data.income(values, ranks)[:, None]
    homes = ranking(quality)[np.searchsorted(boundaries(data, ranking(quality)), ranks)]
    outside = data.outside_value() + g.of_money(values, incomes)

    def utility(errors: Array | float) -> Array:
        """By household and option. One that cannot pay does not rent (eq. 3.6). No rent is negative (3.3)."""
        renting = quality + g.of_money(values, incomes - np.maximum(rents + errors, 0.0))
        return np.hstack([np.where(np.isfinite(renting), renting, outside), outside])

    def regret(utilities: Array, choices: Array) -> Array:
        return utilities.max(axis=1) - utilities[np.arange(len(choices)), choices]

    draws = deviations * np.random.default_rng(options.seed).standard_normal((len(homes), len(rents)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    rows = []
    for root in np.sqrt(np.array(options.sizes, float)):
        # The least epsilon for which the homes are an equilibrium in expected utility (eq. 3.7, Theorem 3.1).
        mean = sum(w * utility(z * deviations / root) for z, w in zip(nodes, weights, strict=True))
        epsilon = regret(mean / weights.sum(), homes).max()
        # Each household takes its own averages for the rents, and moves only for a gain (Example 3.1).
        seen = utility(draws / root)
        best = np.where(seen.max(axis=1) > seen[:, -1], seen.argmax(axis=1), len(rents))
        choices = np.where(regret(seen, homes) > 0, best, homes)
        excess = np.bincount(choices, minlength=len(rents) + 1) - np.bincount(homes, minlength=len(rents) + 1)
        unplaced, losses = excess.clip(0).sum() / len(homes), regret(utility(0.0), choices)
        rows.append([epsilon, np.mean(choices != homes), unplaced, losses.mean(), losses.max()])
    columns = ["epsilon", "moved", "excess_demand", "mean_loss", "largest_loss"]
    return pd.DataFrame(rows, pd.Index(options.sizes, name="n"), columns)
