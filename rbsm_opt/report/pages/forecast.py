"""The page of a city's path through time."""

import pandas as pd
from matplotlib.axes import Axes

from rbsm_opt.land import LandMarket
from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import city, contents
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Alert, Contents, Parts, Plot, Table
from rbsm_opt.report.style import COLOURS
from rbsm_opt.report.text import of_all
from rbsm_opt.studies.forecast import Forecast
from rbsm_opt.tables.shapes import Shapes

MOST_ZONES = 6


def _first_market(path: Forecast) -> LandMarket:
    return next(iter(path.periods.values())).equilibrium.market


def _years(axes: Axes, title: str, years: pd.Index) -> None:
    axes.set_title(title)
    ticks = list(years[:: -(-len(years) // 5)])
    axes.set_xticks(ticks, [str(year) for year in ticks])


def _by_zone(path: Forecast) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Units and mean rents, periods by zones."""
    units = path.units
    zones = units.index.unique("zone")
    both = units.sum(axis=1), city.mean_rents(path.rents, units).round(9)
    return both[0].unstack("zone")[zones].round(7), both[1].unstack("zone")[zones]


def failure(path: Forecast, _: object) -> Parts:
    if path.failure:
        yield Alert(f"The forecast stopped in {path.failure[0]}: {path.failure[1]}")


def households(path: Forecast, _: object) -> Parts:
    counts = path.households["count"].unstack("agent")[path.households.index.unique("agent")]
    groups = city.groups(counts.mean(), _first_market(path).incomes)
    figure, (left, right) = charts.canvas(2.8, 2)
    handles = charts.lines(left, table := groups.of(counts), groups.colours)
    charts.lines(right, path.totals[["mean_rent"]].round(9), COLOURS[-1:])
    left.set_ylim(0, 1.08 * table.max().max())
    _years(left, "Households", counts.index)
    _years(right, "Mean rent", counts.index)
    charts.legend(figure, handles, table.columns, groups.title)
    yield Plot(
        "households", "The city", "Households by cluster, and the rent level." + groups.caption, figure
    )


def zones(path: Forecast, _: object) -> Parts:
    units, rents = _by_zone(path)
    shown = charts.largest(units.iloc[-1].fillna(0) - units.iloc[0].fillna(0), MOST_ZONES).index
    figure, row = charts.canvas(2.8, 2)
    for axes, title, table in zip(row, ("Units", "Mean rent"), (units, rents), strict=True):
        handles = charts.lines(axes, table[shown])
        _years(axes, title, table.index)
    charts.legend(figure, handles, shown)
    caption = "Units and rents by zone." + of_all(len(shown), units.shape[1], "those whose units change most")
    yield Plot("zones", "Zones", caption, figure)


def zone_map(path: Forecast, shapes: Shapes | None) -> Parts:
    if shapes is not None and len(years := list(path.periods)) > 1:
        units, rents = (table.iloc[-1] - table.iloc[0] for table in _by_zone(path))
        figure = maps(shapes, {"Change in units": units, "Change in mean rent": rents}, signed=True)
        yield Plot("map", "Map", f"From {years[0]} to {years[-1]}: blue is a rise and red a fall.", figure)


def periods(path: Forecast, _: object) -> Parts:
    columns = ["households", "movers", "units", "built", "demolished", "vacant", "mean_rent", "binding"]
    yield Table("Periods", worded(path.totals[columns].round(9)), most=60)


@contents.register
def _(result: Forecast) -> Contents:
    sections = (failure, households, zones, zone_map, periods)
    return Contents(sections, _first_market(result))
