"""Summaries of a city that the pages of land models share."""

from dataclasses import dataclass
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
import pandas as pd

from rbsm_opt.land import LandResult
from rbsm_opt.report.style import COLOURS, GREY
from rbsm_opt.report.text import number

MOST_CLUSTERS = 7  # that colours can tell apart
BANDS = 5  # of income
RENT_BANDS = 10

Values = TypeVar("Values", pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class Groups:
    """Clusters, few enough to colour."""

    members: pd.DataFrame  # clusters by groups: 1 for a member
    colours: list[Any]
    caption: str = ""
    title: str | None = None  # of the legend

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The sums of a table that has a column for each cluster."""
        return table.reindex(columns=self.members.index).fillna(0.0) @ self.members


def groups(counts: pd.Series, income: pd.Series | None) -> Groups:
    """The clusters themselves; or if they are many, bands of income, or else the largest and the rest."""
    if len(counts) <= MOST_CLUSTERS:
        return Groups(pd.DataFrame(np.eye(len(counts)), counts.index, counts.index), list(COLOURS))
    if income is not None and (income := income.reindex(counts.index)).notna().all() and income.nunique() > 1:
        sizes = counts.groupby(income).sum()
        middles = (sizes.cumsum() - sizes / 2) / sizes.sum()
        bands = income.map(np.minimum(middles * BANDS // 1, BANDS - 1))
        members = pd.get_dummies(bands, dtype=float)
        ends = income.groupby(bands).agg(["min", "max"]).map(lambda end: number(float(f"{end:.3g}")))
        members.columns = [low if low == high else f"{low} to {high}" for low, high in ends.to_numpy()]
        colours = list(mpl.colormaps["viridis"](np.linspace(0.05, 0.95, members.shape[1])))
        return Groups(members, colours, f" The {len(counts):,} clusters are grouped by income.", "Income")
    top = counts.nlargest(MOST_CLUSTERS - 1).index
    members = pd.DataFrame(counts.index.to_numpy()[:, None] == top.to_numpy(), counts.index, top, float)
    members.insert(len(top), f"{len(counts) - len(top):,} others", 1 - members.sum(axis=1), True)
    caption = f" The {len(top)} largest of {len(counts):,} clusters are named."
    return Groups(members, [*COLOURS[: len(top)], GREY], caption)


def residents(result: LandResult) -> pd.DataFrame:
    """Agents in the market, zones by clusters."""
    people = result.location.groupby(["zone", "agent"], sort=False).sum().unstack("agent")
    return people.reindex(index=result.market.zone_labels, columns=result.levels.index).fillna(0.0)


def mean_rents(rents: pd.DataFrame, units: pd.DataFrame) -> pd.Series:
    """For each row, weighted by units; NaN where nothing is let."""
    weights = units.where(rents.notna())
    return (rents * weights).sum(axis=1) / weights.sum(axis=1).replace(0, np.nan)


def rent_bands(rents: pd.Series, counts: pd.Series) -> pd.Series:
    """Each zone's range of rent, of up to ten with about as many agents each. The dearest is first."""
    sizes = counts[counts > 0].groupby(rents).sum()
    middles = (sizes.cumsum() - sizes / 2) / sizes.sum()
    bands = rents.map(middles * RENT_BANDS // 1)
    ends = rents.groupby(bands).agg(["min", "max"]).map(number)
    names = bands.map(ends["min"].where(ends["min"] == ends["max"], ends["min"] + " to " + ends["max"]))
    return names.astype(
        pd.CategoricalDtype(names[rents.sort_values(ascending=False).index].dropna().unique())
    )


def without_noise(values: Values, size: float) -> Values:
    """0 for what is only the solver's rounding, in numbers of this size."""
    return values.mask(values.abs() <= 1e-7 * size, 0.0)
