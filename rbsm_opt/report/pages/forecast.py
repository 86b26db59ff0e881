"""The page of a city's path through time."""

import pandas as pd
from matplotlib.axes import Axes

from rbsm_opt.land import LandMarket
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, View, changes, layers_of, titled
from rbsm_opt.report.pages import city, contents
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.pages.zones import CAPTION, groups_of, of_city, telling
from rbsm_opt.report.parts import Alert, Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import COLOURS
from rbsm_opt.report.text import label, of_all
from rbsm_opt.studies.appraise.measures import Measures, submarkets_of
from rbsm_opt.studies.appraise.snapshot import of_forecast
from rbsm_opt.studies.forecast import Forecast

MOST_ZONES = 6


def _first_market(path: Forecast) -> LandMarket:
    return next(iter(path.periods.values())).equilibrium.market


def _years(axes: Axes, title: str, years: pd.Index) -> None:
    axes.set_title(title)
    ticks = list(years[:: -(-len(years) // 5)])
    axes.set_xticks(ticks, [str(year) for year in ticks])


def _submarkets(path: Forecast) -> dict[str, list[str]]:
    """The types of each, since a mean over homes and offices says nothing."""
    types = _first_market(path).tables["types"]
    if "submarket" not in types or (types["submarket"] == "").any():
        return {"": list(path.units.columns)}
    return {str(name): list(rows["type"]) for name, rows in types.groupby("submarket", sort=False)}


def failure(path: Forecast) -> Parts:
    if path.failure:
        yield Alert(f"The forecast stopped in {path.failure[0]}: {path.failure[1]}")


def households(path: Forecast) -> Parts:
    counts = path.households["count"].unstack("agent")[path.households.index.unique("agent")]
    groups = city.groups(counts.mean(), _first_market(path).incomes)
    figure, (left, right) = charts.canvas(2.8, 2)
    handles = charts.lines(left, table := groups.of(counts), groups.colours)
    units, submarkets = path.units, _submarkets(path)
    for name, types in submarkets.items():
        rents, let = (pd.DataFrame(table[types].unstack("zone")) for table in (path.rents, units))
        means = city.mean_rents(rents, let).round(9)
        right.plot(means.index, means.to_numpy(), "o-", color=COLOURS[-1], ms=4)
        if len(submarkets) > 1:
            right.annotate(
                label(name), (means.index[0], means.iloc[0]), xytext=(2, 6), textcoords="offset points"
            )
    right.margins(y=0.15)
    charts.numbered(right.yaxis)
    left.set_ylim(0, 1.08 * table.max().max())
    _years(left, "Agents", counts.index)
    _years(right, "Mean rent", counts.index)
    charts.legend(figure, handles, table.columns, groups.title)
    caption = f"Agents by cluster, and the rent level.{groups.caption} {path.rent_note}"
    yield Plot("households", "The city", caption.strip(), figure)


def by_group(path: Forecast) -> Parts:
    """The first and the last period side by side, for each group of zones and each submarket."""
    first, *later = path.periods.values()
    for by in path.groups.values() if later else ():
        before, after = first.totals(*by), later[-1].totals(*by)
        columns = {
            f"{name} {year}": totals[name]
            for name in ("agents", "units", "vacant", "rent")
            for year, totals in ((first.year, before), (later[-1].year, after))
        }
        yield PageTable(f"Totals by {' and '.join(by)}", pd.DataFrame(columns).round(9))


def zones(path: Forecast) -> Parts:
    (name, types), *others = _submarkets(path).items()
    both = (
        path.units[types].sum(axis=1).round(7),
        city.mean_rents(path.rents[types], path.units[types]).round(9),
    )
    units, rents = (values.unstack("zone")[values.index.unique("zone")] for values in both)
    shown = charts.largest(units.iloc[-1].fillna(0) - units.iloc[0].fillna(0), MOST_ZONES).index
    figure, row = charts.canvas(2.8, 2)
    for axes, title, table in zip(row, ("Units", "Mean rent"), (units, rents), strict=True):
        handles = charts.lines(axes, table[shown])
        _years(axes, title, table.index)
    charts.legend(figure, handles, shown)
    caption = "Units and rents by zone." + of_all(len(shown), units.shape[1], "those whose units change most")
    yield Plot("zones", "Zones" + f": {name}" * bool(others), f"{caption} {path.rent_note}".strip(), figure)


def atlas(path: Forecast) -> Atlas:
    """Building is a flow of each period, and has no change. The change in units adds it up."""
    cities = dict(of_forecast(path))
    submarkets, (base, *later) = submarkets_of(list(cities.values())), cities
    cases = telling(*(of_city(Measures(cities[year], submarkets), path.periods[year]) for year in cities))
    stocks = {measure: values for measure, values in cases[0].items() if measure.name != "built"}
    layers, last = [], []
    for year, figures in zip(cities, cases, strict=True):
        last = (
            layers_of(changes(stocks, figures), View(CHANGE, f"Change since {base}"), year)
            if year > base
            else []
        )
        layers += [*layers_of(figures, period=year), *last]
    first = [layer for layer in last if layer.measure.of == next(iter(submarkets))]
    still = titled(first, "units", "rent", before="Change in ")
    return Atlas(
        layers,
        next(iter(still.values()), layers[0]),
        f"{CAPTION} Units built are those of one period. {path.rent_note}",
        groups=groups_of(_first_market(path)),
        stills={"map": still},
        listed=[layer for layer in last if not layer.measure.heading],
        listed_as=f"Changes by zone, {base} to {later[-1]}" if later else "",
    )


def periods(path: Forecast) -> Parts:
    columns = ["households", "movers", "units", "built", "demolished", "vacant", "mean_rent", "binding"]
    table = path.totals[columns].round(9)
    if path.rent_note:
        table.insert(len(columns) - 1, "rent_basis", path.rent_basis)
    yield PageTable("Periods", worded(table))


@contents.register
def _(result: Forecast) -> Contents:
    sections = (failure, households, by_group, zones, periods)
    return Contents(sections, _first_market(result), atlas)
