"""The likelihood ratio test of section 7: could these rents be the true means of the listings?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.rental.categories import Categories
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.settings import Arguments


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
        return (
            f"The likelihood ratio test {verdict} these rents: log ratio {self.log_ratio:,.1f} "
            f"against a 5% point of {self.critical_value:,.1f}."
        )


def likelihood_ratio(categories: Categories, rents: Array, options: Arguments) -> LikelihoodRatio:
    random, draws = np.random.default_rng(options.seed), options.draws
    (means, squares), counts = categories.observed(), categories.counts
    if not (varies := squares > 0).any():
        raise InputError(
            "No category's rents vary, so there is no likelihood to compare. Check the column 'sd'."
        )
    with np.errstate(all="ignore"):
        t = np.where(varies, (means - rents) / np.sqrt(squares / (counts - 1) / counts), np.nan)
        logs = _log_ratio(t, counts)
        table = pd.DataFrame({"t": t, "log_ratio": logs, "share": logs / np.nansum(logs)}, categories.index)
    null = np.zeros(draws)
    for count in np.sort(counts[varies]):  # so that the order of the categories does not matter
        null += _log_ratio(random.standard_t(count - 1, draws), count)
    return LikelihoodRatio(table, null)


def _log_ratio(t: Array, count: Array) -> Array:
    """A category's term in the logarithm of eq. 7.4."""
    return np.asarray(count / 2 * np.log1p(t**2 / (count - 1)))
