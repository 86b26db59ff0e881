"""The pages of a calibration, a forecast, its backcast, and a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, Measure, View, changes, layers_of, named, without_noise
from rbsm_opt.report.page import Parts, Plot, Table
from rbsm_opt.report.pages import land, zones
from rbsm_opt.report.pages.general import listed, worded
from rbsm_opt.report.style import GREY, INK, SKY
from rbsm_opt.report.text import cell, joined, label, of_all

if TYPE_CHECKING:
    from rbsm_opt.calibration.result import Calibration
    from rbsm_opt.forecasting import Forecast
    from rbsm_opt.forecasting.backcast import Backcast
    from rbsm_opt.land import LandMarket
    from rbsm_opt.scenarios.sweep import Sweep

MODELS = {"fitted": "fitted at observed supply", "equilibrium": "the model's equilibrium"}
SCORES = ["misplaced, %", "in the wrong zone, %", "mean error of a zone"]
TOTALS = "agents", "units", "vacant", "rent"
SWEPT = {"rent": "Mean rent", "units": "Units"}
MOST_LINES = 7


# Calibration


def fit(result: Calibration) -> Parts:
    columns = ["observed", *(name for name in MODELS if result.location[name].notna().any())]
    tables = {"count": result.location, "rent": result.rents}
    seen = {key: t[columns].rename(columns=MODELS) for key, t in tables.items() if t["observed"].count()}
    rents = ", and rents by zone and type" if "rent" in seen else ""
    caption = f"Agents by cluster, zone and type{rents}. A perfect fit lies on the line."
    yield Plot("fit", "Fitted against observed", caption, charts.against(seen))


def estimates(result: Calibration) -> Parts:
    table = result.estimates[result.estimates["status"] != "reference"]
    kinds = table.index.get_level_values("parameter")
    if len(tastes := table[kinds == "taste"]) and (tastes["status"] == "estimated").all():
        table = table[kinds != "difference"]  # the tastes say the same
    if len(known := table[(table["status"] == "estimated") & np.isfinite(table["std_error"])]):
        shown = known.loc[charts.largest(known["estimate"] / known["std_error"]).index]
        intervals = shown["low"], shown["high"], SKY, 0.3
        figure = charts.dots(shown["estimate"].to_frame(""), "Estimate", intervals)
        figure.axes[0].axvline(0, color=GREY, linewidth=0.8)
        caption = "With 95% intervals, each in the units of its term."
        caption += of_all(len(shown), len(known), "those furthest from 0 in standard errors")
        yield Plot("estimates", "Estimates", caption, figure)
    common_first = table.iloc[(table.index.get_level_values("agent") != "").argsort(kind="stable")]
    caption = "Without rows that repeat others." if len(table) < len(result.estimates) else ""
    yield Table("Table of estimates", worded(common_first), caption)
    yield Table("Goodness of fit", listed(result.fit, "measure", "value"))
    if len(table := result.regulations):
        table = table.iloc[np.lexsort((-table["shadow_price"], table["status"] != "broken"))]
        yield Table("Regulations", worded(table), "Any broken ones first, then by falling shadow price.")


def calibration_atlas(result: Calibration) -> Atlas:
    """The fit in each zone, then the figures of the calibrated model's equilibrium."""
    cells, solved = result.location, result.equilibrium
    model = "equilibrium" if cells["equilibrium"].notna().all() else "fitted"
    gaps = without_noise((cells[model] - cells["observed"]).abs(), cells["observed"].max())
    wrong, both = (own.groupby("zone", sort=False).sum() for own in (gaps, cells[model] + cells["observed"]))
    layers = layers_of({Measure("misplaced", "Misplaced agents, %"): 100 * wrong / both})
    caption = f"Misplaced agents say how far the {model} counts are from the observed ones."
    if solved is not None:
        layers += layers_of(zones.figures((zones.measures_of(solved), solved))[0])
        caption += f" The other measures are those of the model's equilibrium. {zones.CAPTION}"
    return Atlas(layers, layers[0], caption, {"map": layers[:1]})


# Forecasts


def base(path: Forecast) -> LandMarket:
    return next(iter(path.periods.values())).equilibrium.market


def _submarkets(path: Forecast) -> dict[Any, tuple[pd.DataFrame, pd.DataFrame]]:
    """The rents and units of each, since a mean over homes and offices says nothing."""
    types, rents, units = base(path).tables["types"], path.rents, path.units
    if "submarket" not in types or (types["submarket"] == "").any():
        return {"": (rents, units)}
    return {name: (rents[own], units[own]) for name, own in types.groupby("submarket", sort=False)["type"]}


def _by_year(path: Forecast, panels: Mapping[str, Any], **options: Any) -> Figure:
    years = charts.spaced(list(path.periods), 5)
    return charts.lines(panels, xticks=years, xticklabels=years, **options)


def city(path: Forecast) -> Parts:
    counts = path.households["count"].unstack("agent")[path.households.index.unique("agent")]
    groups, submarkets = land.grouped(counts.mean(), base(path).incomes), _submarkets(path)
    panels = {"Agents": (table := groups.of(counts)), "Mean rent": {}}
    figure = _by_year(path, panels, colours=groups.colours, title=groups.title, ymargin=0.15)
    left, right = figure.axes
    left.set_ylim(0, 1.08 * table.max().max())
    for name, tables in submarkets.items():
        means = land.mean_rents(*(pd.DataFrame(table.unstack("zone")) for table in tables)).round(9)
        right.plot(means, "o-", color=INK, ms=4)
        if len(submarkets) > 1:
            right.annotate(label(name), next(iter(means.items())), (2, 6), textcoords="offset points")
    caption = f"Agents by cluster, and the rent level.{groups.caption} {path.rent_note}"
    yield Plot("households", "The city", caption, figure)


def totals(path: Forecast) -> Parts:
    """The first and the last period side by side, for each group of zones; then every period."""
    first, *later = path.periods.values()
    for by in path.groups.values() if later else ():
        ends = {period.year: period.totals(*by) for period in (first, later[-1])}
        both = {f"{name} {year}": ends[year][name] for name in TOTALS for year in ends}
        yield Table(f"Totals by {' and '.join(by)}", pd.DataFrame(both).round(9))
    columns = ["households", "movers", "units", "built", "demolished", "vacant", "mean_rent", "binding"]
    table = path.totals[columns].round(9)
    if path.rent_note:
        table.insert(len(columns) - 1, "rent_basis", path.rent_basis)
    yield Table("Periods", worded(table))


def by_zone(path: Forecast) -> Parts:
    (name, (rents, units)), *others = _submarkets(path).items()
    both = units.sum(axis=1).round(7), land.mean_rents(rents, units).round(9)
    units, rents = (values.unstack("zone")[values.index.unique("zone")] for values in both)
    shown = charts.largest(units.iloc[-1].fillna(0) - units.iloc[0].fillna(0), 6).index
    figure = _by_year(path, {"Units": units[shown], "Mean rent": rents[shown]})
    caption = "Units and rents by zone." + of_all(len(shown), units.shape[1], "those whose units change most")
    yield Plot("zones", f"Zones: {name}" if others else "Zones", f"{caption} {path.rent_note}", figure)


def forecast_atlas(path: Forecast) -> Atlas:
    """Building is a flow of each period, and has no change. The change in units adds it up."""
    from rbsm_opt.appraisal.measures import Measures, submarkets_of
    from rbsm_opt.appraisal.snapshot import of_forecast

    cities = dict(of_forecast(path))
    submarkets, first, layers = submarkets_of(list(cities.values())), next(iter(cities)), []
    cases = zones.figures(*((Measures(cities[year], submarkets), path.periods[year]) for year in cities))
    stocks = {measure: values for measure, values in cases[0].items() if measure.name != "built"}
    since = View(CHANGE, f"Change since {first}")
    for year, figures in zip(cities, cases, strict=True):
        last = layers_of(changes(stocks, figures), since, year) if year > first else []
        layers += [*layers_of(figures, period=year), *last]
    still = named([layer for layer in last if layer.measure.of == next(iter(submarkets))], "units", "rent")
    caption = f"{zones.CAPTION} Units built are those of one period. {path.rent_note}"
    tables = {f"Changes by zone, {first} to {year}": [layer for layer in last if not layer.measure.heading]}
    return Atlas(layers, (still or layers)[0], caption, {"map": still}, tables)


def scores(result: Backcast) -> Parts:
    from rbsm_opt.forecasting.backcast import RULES

    table = (result.scores * [100, 100, 1]).set_axis(SCORES, axis=1).rename(index=RULES, level="method")
    yield Table("Scores", table, "An agent is misplaced if it is in the wrong zone or cluster.")
    year = result.scores.index.unique("period")[-1]
    last = result.zones.loc[[year]].droplevel("period")
    counts = {"count": last[["observed", "forecast", "constant_shares"]].rename(columns=RULES)}
    yield Plot("fit", "Forecast against observed", f"Agents by zone in {year}.", charts.against(counts))
    worst = last.sort_values("error", key=abs, ascending=False, kind="stable")
    yield Table("Largest errors", worst[["observed", "forecast", "error"]], f"By zone in {year}.")


def backcast_atlas(result: Backcast) -> Atlas:
    layers = []
    for year in result.scores.index.unique("period"):
        own, cells = (table.loc[[year]].droplevel("period") for table in (result.zones, result.location))
        relative = 2 * own["error"] / (own["forecast"] + own["observed"])
        figures = {
            Measure("error", "Error, agents", signed=True): own["error"],
            Measure("percent_error", "Error, %", signed=True): 100 * relative,
            Measure("observed", "Observed agents"): own["observed"],
            Measure("forecast", "Forecast agents"): own["forecast"],
        }
        for cluster, error in (cells["forecast"] - cells["observed"]).unstack("agent", sort=False).items():
            figures[Measure("error", "Error", str(cluster), "Clusters", signed=True)] = error
        layers += (last := layers_of(figures, period=year))
    caption = "An error is the forecast less what was observed. Its percentage is of the mean of the two."
    return Atlas(layers, last[0], caption, {"map": last[:2]})


# Sweeps


def _names(scenarios: pd.DataFrame) -> pd.Series:
    rows = scenarios.astype(object).to_numpy()
    return pd.Series([joined(", ", *map(cell, row)) for row in rows], scenarios.index)


def measures(sweep: Sweep) -> Parts:
    """Lines along the axis of numbers that has the most values, or else a row for each scenario."""
    table = sweep.table[sweep.axes]
    sizes = table.select_dtypes("number").dropna(axis=1).nunique()
    along = str(sizes.idxmax()) if sizes.max() > 1 and not _names(table).duplicated().any() else None
    for measure in sweep.measures:
        values, title = sweep.table[measure].astype(float).round(9), measure.replace("_", " ").capitalize()
        title = "Binding limits" if measure == "binding" else title
        if values.nunique() > 1 or values.count() == 1:
            figure, caption = _lines(table, along, values, title) if along else _rows(table, values, title)
            note = sweep.rent_note if measure in ("mean_rent", "total_profit") else ""
            yield Plot(measure, title, f"{caption} {note}", figure)


def _lines(scenarios: pd.DataFrame, along: str, values: pd.Series, title: str) -> tuple[Figure, str]:
    others = scenarios.drop(columns=along)
    curves = list(values.set_axis(scenarios[along]).groupby(_names(others).to_numpy(), sort=False))
    shown = {name: curve.sort_index() for name, curve in charts.spaced(curves, MOST_LINES)}
    figure = charts.lines({"": shown}, title=", ".join(others.columns), xlabel=label(along, 80), ylabel=title)
    charts.numbered(figure.axes[0].yaxis, whole=bool((values.dropna() % 1 == 0).all()))
    gaps = " One that failed leaves a gap." if values.isna().any() else ""
    return figure, f"Each mark is a scenario.{gaps}" + of_all(len(shown), len(curves), "evenly chosen")


def _rows(scenarios: pd.DataFrame, values: pd.Series, title: str) -> tuple[Figure, str]:
    shown, names = values.dropna().nlargest(charts.ROWS).sort_index(), _names(scenarios)
    figure = charts.dots(shown.rename(lambda n: f"{n}. {names[n]}").to_frame(""), title)
    return figure, "By scenario, of those solved." + of_all(len(shown), values.count(), "the highest")


def scenarios(sweep: Sweep) -> Parts:
    for title, table in sweep.effects().items():
        shown = table.iloc[:, :MOST_LINES].round(6).add_prefix("scenario ")
        caption = "Against the baseline." + of_all(shown.shape[1], table.shape[1], "the first scenarios")
        if len(shown) > charts.ROWS:
            shown = shown.loc[shown.abs().max(axis=1).sort_values(ascending=False).index]
            caption += " The largest changes come first."
        yield Table(title, shown, f"{caption} {sweep.rent_note}")
    basis = ["rent_basis"] if sweep.rent_note else []
    table = sweep.table[[*sweep.axes, "status", *sweep.measures, *basis]]
    yield Table("Scenarios", table.round(dict.fromkeys(sweep.measures, 9)))


def sweep_atlas(sweep: Sweep) -> Atlas | None:
    """Each scenario against the baseline. It opens with that in which rents change most."""
    if (table := sweep.results.get("rent_changes_by_zone")) is None:
        return None
    units = table["units"] - table["baseline_units"]
    table = table.assign(rent=table["rent_change"].round(9), units=units.round(7))
    layers, titles = [], {}
    for number, rows in table.set_index("zone").groupby("scenario"):
        for of, part in rows.groupby("submarket", sort=False) if "submarket" in rows else [("", rows)]:
            figures = {Measure(name, title, str(of)): part[name] for name, title in SWEPT.items()}
            layers += layers_of(figures, View(CHANGE, "Change from the baseline"), number)
        values = {axis: cell(sweep.table[axis].get(number)) for axis in sweep.axes}
        settings = (value if axis == "name" else f"{axis} = {value}" for axis, value in values.items())
        titles[str(number)] = joined(": ", f"Scenario {number}", ", ".join(settings))
    most = str(table["rent"].abs().groupby(table["scenario"]).sum().idxmax())
    shown = [layer for layer in layers if layer.period == most]
    caption = f"Changes from the baseline. Rents are weighted by the baseline's units. {sweep.rent_note}"
    return Atlas(layers, shown[0], caption, {"map": named(shown, "rent")[:3]}, {}, "Scenario", titles)
