"""The pages of work that takes many solves: calibration, forecasts, sweeps, comparisons and replication."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.core import Result
from rbsm_opt.report import atlas, charts
from rbsm_opt.report.atlas import (
    CAPTION,
    CHANGE,
    Atlas,
    Choice,
    Measure,
    changes,
    layers_of,
    named,
    without_noise,
)
from rbsm_opt.report.charts import BLUE, GREY, INK, SKY
from rbsm_opt.report.page import (
    ROWS,
    Page,
    Parts,
    Plot,
    Table,
    cell,
    joined,
    label,
    listed,
    number,
    of_all,
    worded,
)
from rbsm_opt.report.pages import land
from rbsm_opt.report.papers import paper_figures

if TYPE_CHECKING:
    from rbsm_opt.calibration import Calibration
    from rbsm_opt.forecasting import Forecast
    from rbsm_opt.forecasting.backcast import Backcast
    from rbsm_opt.land import LandMarket
    from rbsm_opt.scenarios.sweep import Sweep
    from rbsm_opt.studies.compare import Comparison
    from rbsm_opt.studies.replicate import Replication
    from rbsm_opt.studies.suite import SuiteComparison

MODELS = {"fitted": "fitted at observed supply", "equilibrium": "the model's equilibrium"}
SCORES = ["misplaced, %", "in the wrong zone, %", "mean error of a zone"]
TOTALS = "agents", "units", "vacant", "rent"
SWEPT = {"rent": "Mean rent", "units": "Units"}
MOST_LINES = 7
FACTORS = {"size": "Bids", "sharpness": "μ and λ", "externality": "Externalities", "room": "Binding limits"}


# Calibration


def fit(result: Calibration) -> Parts:
    columns = ["observed", *(name for name in MODELS if result.location[name].notna().any())]
    tables = {"count": result.location, "rent": result.rents}
    seen = {key: t[columns].rename(columns=MODELS) for key, t in tables.items() if t["observed"].count()}
    rents = ", and rents by zone and type" if "rent" in seen else ""
    caption = f"Agents by cluster, zone and type{rents}. A perfect fit lies on the line."
    yield Plot("fit", "Fitted against observed", caption, charts.against(seen))


def responses(result: Calibration) -> Parts:
    if (table := result.tables().get("responses")) is not None:
        caption = "The calibrated model's, found by solving it again. One that is assumed is no test of it."
        yield Table("Responses", table.set_index("meaning").drop(columns="response"), caption)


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
        layers += layers_of(atlas.of_results(solved)[0])
        caption += f" The other measures are those of the model's equilibrium. {CAPTION}"
    return Atlas(layers, layers[0], caption, {"map": layers[:1]})


# Forecasts


def base(path: Forecast) -> LandMarket:
    return next(iter(path.periods.values())).equilibrium.market


def _submarkets(path: Forecast) -> dict[Any, Any]:
    """The types of each, since a mean over homes and offices says nothing."""
    types = base(path).tables["types"]
    if "submarket" not in types or (types["submarket"] == "").any():
        return {"": types["type"]}
    return dict(iter(types.groupby("submarket", sort=False)["type"]))


def _by_year(path: Forecast, panels: charts.Panels, **options: Any) -> Figure:
    years = charts.spaced(list(path.periods), 5)
    return charts.lines(panels, xticks=years, xticklabels=years, **options)


def city(path: Forecast) -> Parts:
    counts = path.households["count"].unstack("agent")[path.households.index.unique("agent")]
    groups, submarkets = land.grouped(counts.mean(), base(path).incomes), _submarkets(path)
    panels = {"Agents": (agents := groups.of(counts)), "Mean rent": {}}
    figure = _by_year(path, panels, colours=groups.colours, title=groups.title, ymargin=0.15)
    left, right = figure.axes
    left.set_ylim(0, 1.08 * agents.max().max())
    for name, types in submarkets.items():  # named beside their lines, as the legend is of the clusters
        means = land.mean_rents(path.rents[types].unstack("zone"), path.units[types].unstack("zone")).round(9)
        right.plot(means, "o-", color=INK, ms=4)
        if len(submarkets) > 1:
            right.annotate(label(name), next(iter(means.items())), (2, 6), textcoords="offset points")
    caption = f"Agents by cluster, and the rent level.{groups.caption} {path.rent_note}"
    yield Plot("households", "The city", caption, figure)


def by_zone(path: Forecast) -> Parts:
    (name, types), *others = _submarkets(path).items()
    both = path.units[types].sum(axis=1), land.mean_rents(path.rents[types], path.units[types])
    units, rents = (values.round(7).unstack("zone")[values.index.unique("zone")] for values in both)
    shown = charts.largest(units.iloc[-1].fillna(0) - units.iloc[0].fillna(0), 6).index
    figure = _by_year(path, {"Units": units[shown], "Mean rent": rents[shown]})
    caption = "Units and rents by zone." + of_all(len(shown), units.shape[1], "those whose units change most")
    yield Plot("zones", f"Zones: {name}" if others else "Zones", f"{caption} {path.rent_note}", figure)


def totals(path: Forecast) -> Parts:
    """The first and the last period side by side, for each group of zones; then every period."""
    first, *later = path.periods.values()
    for by in path.groups.values() if later else ():
        ends = {period.year: period.totals(*by) for period in (first, later[-1])}
        both = {f"{name} {year}": ends[year][name] for name in TOTALS for year in ends}
        yield Table(f"Totals by {' and '.join(by)}", pd.DataFrame(both).round(9))
    columns = ["households", "movers", "units", "built", "demolished", "vacant", "mean_rent", "binding"]
    table = path.totals[columns].round(9).assign(rent_basis=path.rent_basis if path.rent_note else "")
    yield Table("Periods", worded(table))


def forecast_atlas(path: Forecast) -> Atlas:
    """Building is a flow of each period, and has no change. The change in units adds it up."""
    cases, layers, first = dict(zip(path.periods, atlas.of_results(path), strict=True)), [], min(path.periods)
    stocks = {measure: values for measure, values in cases[first].items() if measure.name != "built"}
    since = Choice(CHANGE, f"Change since {first}")
    for year, figures in cases.items():
        last = layers_of(changes(stocks, figures), since, year) if year > first else []
        layers += [*layers_of(figures, period=year), *last]
    still = named([layer for layer in last if layer.measure.of == layers[0].measure.of], "units", "rent")
    caption = f"{CAPTION} Units built are those of one period. {path.rent_note}"
    tables = f"Changes by zone, {first} to {year}", [layer for layer in last if not layer.measure.heading]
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
    shown, names = values.dropna().nlargest(ROWS).sort_index(), _names(scenarios)
    figure = charts.dots(shown.rename(lambda n: f"{n}. {names[n]}").to_frame(""), title)
    return figure, "By scenario, of those solved." + of_all(len(shown), values.count(), "the highest")


def scenarios(sweep: Sweep) -> Parts:
    for title, table in sweep.effects().items():
        shown = table.iloc[:, :MOST_LINES].round(6).add_prefix("scenario ")
        caption = "Against the baseline." + of_all(shown.shape[1], table.shape[1], "the first scenarios")
        if len(shown) > ROWS:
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
    layers, view = [], Choice(CHANGE, "Change from the baseline")
    for scenario, rows in table.set_index("zone").groupby("scenario"):
        values = {axis: cell(sweep.table[axis].get(scenario)) for axis in sweep.axes}
        settings = (value if axis == "name" else f"{axis} = {value}" for axis, value in values.items())
        title = joined(": ", f"Scenario {scenario}", ", ".join(settings))
        for of, part in rows.groupby("submarket", sort=False) if "submarket" in rows else [("", rows)]:
            figures = {Measure(name, words, str(of)): part[name] for name, words in SWEPT.items()}
            layers += layers_of(figures, view, scenario, title)
    most = str(table["rent"].abs().groupby(table["scenario"]).sum().idxmax())
    shown = [layer for layer in layers if layer.period.name == most]
    caption = f"Changes from the baseline. Rents are weighted by the baseline's units. {sweep.rent_note}"
    return Atlas(layers, shown[0], caption, {"map": named(shown, "rent")[:3]}, periods="Scenario")


# Formulations of one market, a suite of cities, and the papers' claims


def formulations(result: Comparison) -> Parts:
    caption = "Each from a cold start. Distance is the largest relative difference from the others."
    yield Table("Formulations", worded(result.table.drop(columns="message")), caption)
    runs = {name: found.run for name, found in result.results.items()}
    if any(hasattr(found, "regression") for found in result.results.values()):  # estimates, with a loss
        caption = "How far each search's loss lies above the least that any of them found."
        yield from land.histories(
            runs, caption, min(min(run.history, default=np.inf) for run in runs.values())
        )
    else:
        yield from land.histories(runs, "Each solver measures its own error, so compare slopes, not levels.")
    seconds = result.table.loc[list(runs), ["build_seconds", "solve_seconds"]]
    seconds.columns = ["building", "solving and checking"]
    figure = charts.stacked({"": seconds}, "Seconds", [SKY, BLUE])
    yield Plot("time", "Time", "One run of each formulation that solved the model.", figure)


def profiles(result: SuiteComparison) -> Parts:
    caption = "Each run starts cold. Times are the processor's, over the solved runs. "
    caption += "A ratio is to a city's best."
    yield Table("Methods", worded(result.methods), caption)
    table = result.profiles.copy()
    table.loc[1.12 * table.index[-1] ** 1.05] = table.iloc[-1]  # so that the last step can be seen
    labels = {"xlabel": "Time, as a multiple of the city's best", "ylabel": "Share of cities"}
    figure = charts.lines({"": table}, xscale="log", ylim=(-0.03, 1.05), **labels)
    for line in figure.axes[0].lines:
        line.set(drawstyle="steps-post", markevery=[-1])
    caption = "After Dolan and Moré: a curve starts at the share solved fastest, and ends at that solved."
    yield Plot("profiles", "Performance profiles", caption, figure)


def times(result: SuiteComparison) -> Parts:
    if len(table := result.times):
        labels = {"xlabel": "Bids: agents x types x zones", "ylabel": "Seconds"}
        figure = charts.lines({"": table.clip(1e-3)}, xscale="log", yscale="log", **labels)
        yield Plot("times", "Time against size", "The median of the solved runs, on log scales.", figure)


def success(result: SuiteComparison) -> Parts:
    """A panel for each factor, with its levels evenly spaced from the easiest to the hardest."""
    table, panels, levels = result.success, {}, []
    for key in table.index.unique(0):
        rows = table.xs(key)[:: -1 if key == "room" else 1]
        panels[FACTORS[key]] = rows.drop(columns="binding").reset_index(drop=True)
        levels.append(rows["binding"].map("{:.0%}".format) if key == "room" else rows.index.map(number))
    if panels:
        figure = charts.lines(panels, ylim=(-0.05, 1.08), xmargin=0.12)
        for axes, names in zip(figure.axes, levels, strict=True):
            places = charts.spaced(range(len(names)), 16 // len(panels))
            axes.set_xticks(places, np.array(names)[places])
        figure.axes[0].set_ylabel("Share solved")
        yield Plot("success", "Success against difficulty", "A run past its limits has failed.", figure)


def failures(result: SuiteComparison) -> Parts:
    caption = "Each passed the check. Distance is the largest relative gap from the city's first."
    yield Table("Different equilibria", result.equilibria.reset_index(), caption)
    runs = result.runs[result.runs["status"] != "solved"]
    shown = runs[["city", "method", "status", "seconds"]]
    yield Table("Runs that were not solved", shown, notes=list(runs["reason"].fillna("")))


def verdicts(result: Replication) -> Parts:
    table = pd.crosstab(result.table["paper"], result.table["verdict"])
    table = table.reindex(index=list(result.papers), columns=result.counts.index, fill_value=0)
    yield Table("Verdicts", table.rename(index=result.papers))


def figures_of_the_papers(result: Replication) -> Parts:
    for title, figure in paper_figures(result).items():
        yield Plot(title, title, "Drawn from this run's numbers.", figure)


def claims(result: Replication) -> Parts:
    """A note stands under its item, where it has room."""
    for paper, rows in result.table.groupby("paper", sort=False):
        table = rows[["source", "item", "printed", "ours", "tolerance", "verdict"]]
        digits = {name: table[name].map(_digits, na_action="ignore") for name in ("ours", "tolerance")}
        yield Table(result.papers[str(paper)], table.assign(**digits), notes=list(rows["note"]))


def _digits(value: float) -> str:
    """Enough to set against a printed figure."""
    return format(value, ",.0f" if 1e5 <= abs(value) < 1e12 else ",.6g" if abs(value) >= 1e-3 else ".2g")


def tables(result: Result) -> Parts:
    return (Table(name.replace("_", " ").capitalize(), table) for name, table in result.tables().items())


PAGES = {
    "Calibration": Page([fit, responses, estimates], calibration_atlas),
    "Forecast": Page([city, by_zone, totals], forecast_atlas, base),
    "Backcast": Page([scores], backcast_atlas, lambda backcast: backcast),
    "Sweep": Page([measures, scenarios], sweep_atlas),
    "Comparison": Page([formulations]),
    "SuiteComparison": Page([profiles, times, success, failures]),
    "Replication": Page([verdicts, figures_of_the_papers, claims]),
    "Result": Page([land.convergence, tables]),
}
