"""The pages of a land market's equilibrium, and of several side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, View, changes, layers_of, named, without_noise
from rbsm_opt.report.page import Parts, Plot, Table
from rbsm_opt.report.pages import zones
from rbsm_opt.report.pages.general import check, convergence, worded
from rbsm_opt.report.style import COLOURS, GREY, MARKERS, SKY
from rbsm_opt.report.text import joined, label, number, of_all
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.land import Equilibria, LandResult

MOST_CLUSTERS = 7  # that colours can tell apart
MOST_SUBMARKETS = 3  # that get plots of their own
PANELS = 4  # of equilibria


class Groups(NamedTuple):
    """Clusters, few enough to colour."""

    names: pd.Series  # each cluster's group, as a category
    colours: Any
    caption: str = ""
    title: str | None = None  # of the legend

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The sums of a table that has a column for each cluster."""
        return table.T.groupby(self.names, observed=False).sum().T

    def chart(self, panels: charts.Panels, measure: str) -> Figure:
        sums = {title: self.of(table) for title, table in panels.items()}
        return charts.stacked(sums, measure, self.colours, self.title)


def grouped(counts: pd.Series, income: pd.Series | None) -> Groups:
    """The clusters themselves; or if they are many, bands of income, or else the largest and the rest."""
    names = counts.index.to_series()
    if len(counts) <= MOST_CLUSTERS:
        return Groups(names.astype(pd.CategoricalDtype(counts.index)), COLOURS)
    if income is not None and (income := income.reindex(counts.index)).notna().all() and income.nunique() > 1:
        bands = _bands(income, counts, 5, rising=True)
        colours = mpl.colormaps["viridis"](np.linspace(0.05, 0.95, bands.nunique()))
        return Groups(bands, colours, f" The {len(counts):,} clusters are grouped by income.", "Income")
    top = list(counts.nlargest(MOST_CLUSTERS - 1).index)
    names = names.where(names.isin(top), rest := f"{len(counts) - len(top):,} others")
    caption = f" The {len(top)} largest of {len(counts):,} clusters are named."
    return Groups(names.astype(pd.CategoricalDtype([*top, rest])), [*COLOURS[: len(top)], GREY], caption)


def _bands(values: pd.Series, counts: pd.Series, most: int, rising: bool) -> pd.Series:
    """The range that each value lies in, as a category. Each has about as many agents as the next."""
    sizes = counts[counts > 0].groupby(values).sum()
    bands = values.map((sizes.cumsum() - sizes / 2) / sizes.sum() * most // 1)
    ends = values.groupby(bands).agg(["min", "max"]).map(number).sort_index(ascending=rising)
    names = ends["min"].where(ends["min"] == ends["max"], ends["min"] + " to " + ends["max"])
    return bands.map(names).astype(pd.CategoricalDtype(names.unique()))


def mean_rents(rents: pd.DataFrame, units: pd.DataFrame) -> pd.Series:
    """For each row, weighted by units; NaN where nothing is let."""
    weights = units.where(rents.notna())
    return (rents * weights).sum(axis=1) / weights.sum(axis=1).replace(0, np.nan)


def who_lives_where(result: LandResult) -> Parts:
    yield from locations({"": result})


def locations(results: Mapping[str, LandResult], note: str = "") -> Parts:
    """A panel for each result, by title. Zones and colours follow the first.

    Where zones are too many to name, they are grouped by rent, and each submarket has a plot of its own.
    """
    first, people = next(iter(results.values())), {title: _residents(one) for title, one in results.items()}
    if len(residents := next(iter(people.values()))) <= charts.ROWS:
        groups = grouped(residents.sum(), first.market.incomes)
        caption = f"Agents in each zone, by cluster.{groups.caption}{note}"
        yield Plot("location", "Who lives where", caption, groups.chart(people, "Agents"))
        return
    submarkets = zones.measures_of(first).submarkets
    mixed = [name for name, (_, clusters) in submarkets.items() if len(clusters) > 1] or list(submarkets)[:1]
    note = f" The groups are those of the first panel.{note}" if len(results) > 1 else note
    for n, name in enumerate(mixed[:MOST_SUBMARKETS]):
        types, clusters = submarkets[name]
        groups = grouped(residents[clusters].sum(), first.market.incomes)
        rents = without_noise(mean_rents(first.rents[types], first.units[types]), 1 / first.market.mu)
        areas = {"": _bands(rents, residents[clusters].sum(axis=1), 10, rising=False)}
        if n == 0 and len(results) == 1:
            labels = zones.groups_of(first.market).items()
            areas |= {str(key): cells for key, cells in labels if cells.nunique() <= charts.ROWS}
        elif n > 0 and areas[""].nunique() == 1:
            continue
        for key, cells in areas.items():
            shares = {title: _shares(table[clusters], cells) for title, table in people.items()}
            figure = groups.chart(shares, "Share of agents, %")
            figure.axes[0].set_ylabel(label(key) or "Zones' mean rent")
            caption = "" if key else "Zones are grouped by rent, with about as many agents in each group."
            by, where = f" by {key}" if key else "", f": {name}" if name else ""
            slug = f"location{by}{where}" if n else f"location{by}"
            yield Plot(slug, f"Who lives where{by}{where}", caption + groups.caption + note, figure)


def _shares(people: pd.DataFrame, areas: pd.Series) -> pd.DataFrame:
    """Percentages in each area, in the order of the categories or else of the zones."""
    sums = people.groupby(areas, sort=areas.dtype == "category").sum()
    return 100 * sums.div(sums.sum(axis=1), axis=0).fillna(0.0)


def _residents(result: LandResult) -> pd.DataFrame:
    """Agents in the market, zones by clusters."""
    people = result.location.groupby(["zone", "agent"], sort=False).sum().unstack("agent")
    return people.reindex(index=result.market.zone_labels, columns=result.levels.index).fillna(0.0)


def rents(result: LandResult) -> Parts:
    table = without_noise(result.rents.dropna(axis=1, how="all"), 1 / result.market.mu)
    measure = "Rent, relative to a mean of 0" if result.relative_rents else "Rent"
    if len(table) <= charts.ROWS and table.shape[1] < len(MARKERS):
        yield Plot("rents", "Rents", "The rent of each type in each zone.", charts.dots(table, measure))
        return
    shown = table[charts.largest(result.units.sum()[table.columns]).index]
    spans = (shown.min(), shown.max(), SKY, 0.15), (shown.quantile(0.25), shown.quantile(0.75), SKY, 0.55)
    caption = f"The spread of each type's rent over {counted(len(table), 'zone')}. The middle half is thick."
    caption += of_all(shown.shape[1], table.shape[1], "the commonest types")
    yield Plot("rents", "Rents", caption, charts.dots(shown.median().to_frame("median"), measure, *spans))


def shadow_prices(result: LandResult) -> Parts:
    prices = result.shadow_prices
    if len(binding := prices[(prices > 0) & np.isfinite(prices)]):
        top = binding.nlargest(12)
        top.index = [(name, joined(", ", *area) or "whole city") for name, *area in top.index]
        caption = "What loosening a binding limit by one would earn."
        caption += of_all(len(top), len(binding), "the highest")
        if closed := np.isinf(prices).sum():
            caption += f" Not drawn: {counted(closed, 'limit')} with no room at all."
        yield Plot("shadow_prices", "Shadow prices", caption, charts.bars(top, "Shadow price"))


def totals(result: LandResult) -> Parts:
    for table in (table for name, table in result.tables().items() if name.startswith("totals_by_")):
        by = list(table.columns[: table.columns.get_loc("agents")])
        yield Table(f"Totals by {by[0]}", worded(table.set_index(by)), "Rent is the mean that agents pay.")


def rent_burden(result: LandResult) -> Parts:
    if "rent_burden" in result.tables():
        table = result.rent_burden.dropna(subset="burden").sort_values("burden", ascending=False)
        caption = "By falling burden: the mean rent less subsidy, as a share of income."
        yield Table("Rent burden", worded(table), caption)


def regulations(result: LandResult) -> Parts:
    if len(table := result.regulation_costs):
        table.insert(0, "limits", result.regulations.groupby("regulation").size())
        yield Table("Regulations", worded(table), "Scarcity rent is shadow prices times new use.")


EQUILIBRIUM = totals, who_lives_where, rents, shadow_prices, rent_burden, regulations, convergence, check


def atlas(result: LandResult) -> Atlas:
    layers = layers_of(zones.figures((zones.measures_of(result), result))[0])
    caption = zones.CAPTION + (" Rents are relative, with a mean of 0." if result.relative_rents else "")
    still = named(layers, "rent")[:MOST_SUBMARKETS] + named(layers, "income", "agents")[:1]
    listed = [layer for layer in layers if layer.measure.heading in ("", "Attributes")]
    return Atlas(layers, layers[0], caption, {"map": still}, {"Zones": listed})


def equilibria(found: Equilibria) -> Parts:
    yield Table("Equilibria", worded(found.table), "By falling welfare. Distance is from the first.")
    shown = {f"Equilibrium {n}": result for n, result in enumerate(found.results[:PANELS], 1)}
    yield from locations(shown, of_all(len(shown), len(found), "the best"))


def equilibria_atlas(found: Equilibria) -> Atlas:
    cases, layers = zones.figures(*((zones.measures_of(result), result) for result in found.results)), []
    for n, figures in enumerate(cases, 1):
        layers += layers_of(figures, period=n)
        if n > 1:
            layers += layers_of(changes(cases[0], figures), View(CHANGE, "Difference from the first"), n)
    rents = [layer for layer in layers if (layer.measure, layer.view) == (layers[0].measure, View())]
    titles = {layer.period: f"Equilibrium {layer.period}" for layer in layers}
    return Atlas(layers, layers[0], zones.CAPTION, {"map": rents[:PANELS]}, {}, "Equilibrium", titles)
