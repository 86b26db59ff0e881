"""The page of a land market's equilibrium."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.land import LandResult
from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import city, contents
from rbsm_opt.report.pages.general import check, convergence, worded
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.report.style import BLUE, INK, MARKERS, SKY
from rbsm_opt.report.text import of_all
from rbsm_opt.tables.shapes import Shapes
from rbsm_opt.words import counted

MOST_PRICES = 12


def who_lives_where(result: LandResult, _: object) -> Parts:
    figure, caption = locations({"": result})
    yield Plot("location", "Who lives where", caption, figure)


def locations(results: Mapping[str, LandResult]) -> tuple[Figure, str]:
    """A panel for each result, by title. Zones and colours follow the first."""
    first = next(iter(results.values()))
    people = city.residents(first)
    groups = city.groups(people.sum(), first.market.incomes)
    tables = [groups.of(city.residents(result)) for result in results.values()]
    if len(people) <= charts.ROWS:
        figure, row = charts.rows(list(people.index), "Agents", len(tables), 0.25 * (len(tables) > 1))
        for axes, table in zip(row, tables, strict=True):
            handles: list[Any] = charts.stacked(axes, table, groups.colours)
        caption = "Agents in each zone, by cluster."
    else:
        order = city.mean_rents(first.rents, first.units).dropna().sort_values(kind="stable").index
        figure, row = charts.canvas(2.8, len(tables), sharey=True)
        for axes, table in zip(row, tables, strict=True):
            shares = table.loc[order].div(table.loc[order].sum(axis=1), axis=0).fillna(0.0).to_numpy()
            layers, many = 100 * np.vstack([shares, shares[-1]]).T, len(order) * len(row) > charts.MOST_MARKS
            edges = range(len(order) + 1)
            handles = axes.stackplot(edges, layers, colors=groups.colours, step="post", lw=0, rasterized=many)
            axes.set(xlim=(0, len(order)), ylim=(0, 100), xlabel="Zones, by rising rent")
            charts.numbered(axes.xaxis, 6 // min(len(row), 2), whole=True)
        row[0].set_ylabel("Share of agents, %")
        caption = f"The mix in each of {counted(len(order), 'inhabited zone')}."
        caption += " Their order is that of the first panel." * (len(row) > 1)
    for axes, title in zip(row, results, strict=True):
        axes.set_title(title)
    charts.legend(figure, handles, tables[0].columns, groups.title)
    return figure, caption + groups.caption


def zone_map(result: LandResult, shapes: Shapes | None) -> Parts:
    if shapes is None:
        return
    income = city.mean_incomes(result)
    second = {"Agents": city.residents(result).sum(axis=1)} if income is None else {"Mean income": income}
    values = {title: _rounded(result, rents) for title, rents in city.rents_by_submarket(result).items()}
    values |= second
    yield Plot("map", "Map", "Rents are weighted by units. A grey zone has no value.", maps(shapes, values))


def rents(result: LandResult, _: object) -> Parts:
    table = _rounded(result, result.rents.dropna(axis=1, how="all"))
    measure = "Rent, relative to a mean of 0" if result.relative_rents else "Rent"
    if len(table) <= charts.ROWS and table.shape[1] < len(MARKERS):
        yield Plot("rents", "Rents", "The rent of each type in each zone.", charts.dots(table, measure))
        return
    shown = table[charts.largest(result.units.sum()[table.columns]).index]
    low, lower, median, upper, high = shown.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy()
    figure, (axes,) = charts.rows(list(shown.columns), measure)
    handles = [charts.strips(axes, low, high, SKY, 0.15), charts.strips(axes, lower, upper, BLUE, 0.55)]
    for strip in handles:
        strip.sticky_edges.x.clear()
    marks = axes.plot(median, range(shown.shape[1]), "o", color="white", mec=INK)
    charts.legend(figure, [*handles, *marks], ["all zones", "middle half", "median"])
    caption = f"The spread of each type's rent over {counted(len(table), 'zone')}."
    yield Plot(
        "rents", "Rents", caption + of_all(shown.shape[1], table.shape[1], "the commonest types"), figure
    )


def shadow_prices(result: LandResult, _: object) -> Parts:
    prices = result.shadow_prices
    binding, closed = prices[(prices > 0) & np.isfinite(prices)], int(np.isinf(prices).sum())
    if len(binding):
        top = binding.nlargest(MOST_PRICES)
        top.index = [(name, ", ".join(filter(None, area)) or "whole city") for name, *area in top.index]
        caption = "What loosening a binding limit by one would earn." + of_all(
            len(top), len(binding), "the highest"
        )
        caption += f" Not drawn: {counted(closed, 'limit')} with no room at all." * bool(closed)
        yield Plot("shadow_prices", "Shadow prices", caption, charts.bars(top, "Shadow price"))


def zones(result: LandResult, _: object) -> Parts:
    columns = {
        "agents": city.residents(result).sum(axis=1),
        "units": result.units.sum(axis=1),
        "vacant": result.vacant.sum(axis=1),
        "mean rent": _rounded(result, city.mean_rents(result.rents, result.units)),
    }
    table = pd.DataFrame(columns).drop(columns=[] if columns["vacant"].any() else "vacant")
    table = pd.concat([table, result.attributes], axis=1).sort_values("mean rent", ascending=False)
    yield Table("Zones", table, "By falling rent.")


def groups(result: LandResult, _: object) -> Parts:
    for name, table in result.tables().items():
        if name.startswith("totals_by_"):
            keys = list(table.columns[: table.columns.get_loc("agents")])
            yield Table(
                f"Totals by {keys[0]}", worded(table.set_index(keys)), "Rent is the mean that agents pay."
            )


def rent_burden(result: LandResult, _: object) -> Parts:
    if "rent_burden" in result.tables() and len(table := result.rent_burden.dropna(subset="burden")):
        caption = "By falling burden: the mean rent less subsidy, as a share of income."
        yield Table("Rent burden", worded(table.sort_values("burden", ascending=False)), caption)


def regulations(result: LandResult, _: object) -> Parts:
    if len(table := result.regulation_costs):
        table.insert(0, "limits", result.regulations.groupby("regulation").size())
        yield Table("Regulations", worded(table), "Scarcity rent is shadow prices times new use.")


def _rounded(result: LandResult, rents: city.Values) -> city.Values:
    return city.without_noise(rents, 1 / result.market.mu)


@contents.register
def _(result: LandResult) -> Contents:
    sections = (
        who_lives_where,
        zone_map,
        rents,
        shadow_prices,
        rent_burden,
        groups,
        zones,
        regulations,
        convergence,
        check,
    )
    return Contents(sections, result.market)
