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
    rents, bases = path.totals["mean_rent"].round(9), path.rent_basis
    spells = (bases != bases.shift()).cumsum()  # no line joins rents that cannot be compared
    for _, spell in rents.groupby(spells):
        right.plot(spell.index, spell.to_numpy(), "o-", color=COLOURS[-1], ms=4)
        if path.rent_note:
            place = spell.index[0], spell.iloc[0]
            right.annotate(bases[place[0]], place, xytext=(2, 6), textcoords="offset points")
    right.margins(y=0.15)
    charts.numbered(right.yaxis)
    left.set_ylim(0, 1.08 * table.max().max())
    _years(left, "Households", counts.index)
    _years(right, "Mean rent", counts.index)
    charts.legend(figure, handles, table.columns, groups.title)
    caption = f"Households by cluster, and the rent level.{groups.caption} {path.rent_note}"
    yield Plot("households", "The city", caption.strip(), figure)


def by_group(path: Forecast, _: object) -> Parts:
    """The first and the last period side by side, for each group of zones and each submarket."""
    first, *later = path.periods.values()
    for by in path.groups.values() if later else ():
        before, after = first.totals(*by), later[-1].totals(*by)
        columns = {
            f"{name} {year}": totals[name]
            for name in ("agents", "units", "vacant", "rent")
            for year, totals in ((first.year, before), (later[-1].year, after))
        }
        yield Table(f"Totals by {' and '.join(by)}", pd.DataFrame(columns).round(9), most=40)


def zones(path: Forecast, _: object) -> Parts:
    units, rents = _by_zone(path)
    shown = charts.largest(units.iloc[-1].fillna(0) - units.iloc[0].fillna(0), MOST_ZONES).index
    figure, row = charts.canvas(2.8, 2)
    for axes, title, table in zip(row, ("Units", "Mean rent"), (units, rents), strict=True):
        handles = charts.lines(axes, table[shown])
        _years(axes, title, table.index)
    charts.legend(figure, handles, shown)
    caption = "Units and rents by zone." + of_all(len(shown), units.shape[1], "those whose units change most")
    yield Plot("zones", "Zones", f"{caption} {path.rent_note}".strip(), figure)


def zone_map(path: Forecast, shapes: Shapes | None) -> Parts:
    if shapes is not None and len(years := list(path.periods)) > 1:
        units, rents = (table.iloc[-1] - table.iloc[0] for table in _by_zone(path))
        figure = maps(shapes, {"Change in units": units, "Change in mean rent": rents}, signed=True)
        caption = f"From {years[0]} to {years[-1]}: blue is a rise and red a fall. {path.rent_note}"
        yield Plot("map", "Map", caption.strip(), figure)


def periods(path: Forecast, _: object) -> Parts:
    columns = ["households", "movers", "units", "built", "demolished", "vacant", "mean_rent", "binding"]
    table = path.totals[columns].round(9)
    if path.rent_note:
        table.insert(len(columns) - 1, "rent_basis", path.rent_basis)
    yield Table("Periods", worded(table), most=60)


@contents.register
def _(result: Forecast) -> Contents:
    sections = (failure, households, zones, zone_map, by_group, periods)
    return Contents(sections, _first_market(result))
