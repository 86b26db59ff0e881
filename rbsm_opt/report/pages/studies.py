"""The pages of work that takes many solves: calibration, forecasts, sweeps, comparisons and replication."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.core import Result, units_of
from rbsm_opt.core.units import Units
from rbsm_opt.land.naming import of_households
from rbsm_opt.report import atlas, charts
from rbsm_opt.report.atlas import CAPTION, CHANGE, Atlas, Choice, changes, layers_of, named, without_noise
from rbsm_opt.report.labels import (
    CLUSTERS,
    Measure,
    cell,
    joined,
    label,
    number,
    of_all,
    stated,
    worded,
)
from rbsm_opt.report.page import ROWS, Page, Parts, Plot, Table
from rbsm_opt.report.pages import land
from rbsm_opt.report.papers import paper_figures
from rbsm_opt.report.rows import BLUE, INK, SKY, Marks, Rows, bars, dots, largest, stacked
from rbsm_opt.words import listing

if TYPE_CHECKING:
    from rbsm_opt.calibration import Calibration
    from rbsm_opt.forecasting import Forecast
    from rbsm_opt.forecasting.backcast import Backcast
    from rbsm_opt.scenarios.sweep import Sweep
    from rbsm_opt.studies.compare import Comparison
    from rbsm_opt.studies.replicate import Replication
    from rbsm_opt.studies.suite import SuiteComparison

MODELS = {"fitted": "fitted at observed supply", "equilibrium": "the model's equilibrium"}
CLOSE = 0.005  # the share of all agents: with fewer misplaced, a map of the fit shows little but rounding
PERIODS = ["agents", "movers", "units", "built", "demolished", "vacant", "mean_rent"]
MOST_LINES = 7
FACTORS = {"size": "Bids", "sharpness": "μ and λ", "externality": "Externalities", "room": "Binding limits"}


# Calibration


def fit(result: Calibration) -> Parts:
    columns = ["observed", *(name for name in MODELS if result.location[name].notna().any())]
    units, rent = units_of(result), joined(", ", "rent", units_of(result).heading)
    tables = {units.noun(): result.location, rent: result.rents[columns] * units.scale}
    seen = {key: t[columns].rename(columns=MODELS) for key, t in tables.items() if t["observed"].count()}
    rents = ", and rents by zone and type" if rent in seen else ""
    caption = f"Counts by cluster, zone and type{rents}. A perfect fit lies on the line."
    yield Plot("fit", "Fitted against observed", caption, charts.against(seen))


def responses(result: Calibration) -> Parts:
    if (table := result.tables().get("responses")) is not None:
        caption = "The calibrated model's, found by solving it again. One that is assumed is no test of it."
        yield Table("Responses", table.set_index("meaning").drop(columns="response"), caption)


def estimates(result: Calibration) -> Parts:
    from rbsm_opt.calibration.result import IN_MONEY

    units, table = units_of(result), result.estimates[result.estimates["status"] != "reference"]
    if len(tastes := table.query("parameter == 'taste'")) and (tastes["status"] == "estimated").all():
        table = table.query("parameter != 'difference'")  # the tastes say the same
    table, kinds = units.named(table), table.index.get_level_values("parameter")
    table.loc[kinds.isin(IN_MONEY), table.columns.drop("status")] *= units.scale
    money = units.heading or "money"
    unit = f"Tastes and costs are in {money} for one unit of their term, as the model has it."
    unit += f" Mu and lambda are for each {units.flow(1)}." if {"mu", "lambda"} & set(kinds) else ""
    if len(known := table[(table["status"] == "estimated") & np.isfinite(table["std_error"])]):
        shown = known.loc[largest(known["estimate"] / known["std_error"]).index]
        chart = dots(shown["estimate"].to_frame(""), "Estimate", Marks(shown["high"], shown["low"], SKY, 0.3))
        caption = of_all(len(shown), len(known), "those furthest from 0 in standard errors")
        yield Plot("estimates", "Estimates", f"With 95% intervals. {unit}{caption}", chart)
    common_first = table.iloc[(table.index.get_level_values("agent") != "").argsort(kind="stable")]
    caption = " Rows that repeat others are left out." if len(table) < len(result.estimates) else ""
    yield Table("Table of estimates", worded(common_first), unit + caption)
    measures = stated(pd.DataFrame(result.fit, ["value"]).rename(columns={"households": "agents"}), units)
    yield Table("Goodness of fit", measures.T.rename_axis("measure").round(7))
    if len(table := result.regulations):
        table = units.named(table.iloc[np.lexsort((-table["shadow_price"], table["status"] != "broken"))])
        table[["shadow_price", "std_error"]] *= units.scale
        caption = f"Any broken ones first, then by falling shadow price, in {money}."
        yield Table("Regulations", worded(table), caption)


def calibration_atlas(result: Calibration) -> Atlas:
    """The fit in each zone, then the figures of the calibrated model's equilibrium."""
    cells, solved = result.location, result.equilibrium
    model = "equilibrium" if cells["equilibrium"].notna().all() else "fitted"
    gaps, both = (cells[model] - cells["observed"]).abs(), cells[model] + cells["observed"]
    wrong = gaps.groupby("zone", sort=False).sum() / both.groupby("zone", sort=False).sum()
    layers = layers_of({Measure("misplaced", units_of(result)): without_noise(wrong, 1.0)})
    caption = f"Those misplaced say how far the {model} counts are from the observed ones."
    if solved is not None:
        layers += layers_of(atlas.of_results(solved)[0])
        caption += f" The other measures are those of the model's equilibrium. {CAPTION}"
    opening = layers[1] if solved is not None and gaps.sum() < CLOSE * both.sum() else layers[0]
    return Atlas(layers, opening, caption, {"map": layers[:1]})


# Forecasts


def _by_year(path: Forecast, panels: charts.Panels, **options: Any) -> Figure:
    years = charts.spaced(list(path.periods), 5)
    return charts.lines(panels, xticks=years, xticklabels=years, **options)


def city(path: Forecast) -> Parts:
    counts, sums = path.households["count"].unstack("agent"), path.by_submarket[PERIODS].round(7)
    for part in atlas.submarkets_in(path):
        table = stated(sums.loc[[part.label]].droplevel(0), units_of(path), part.label)
        (agents, *_, rent), groups = table.columns, land.grouped(counts[part.clusters].mean(), path.market)
        panels = {agents: groups.of(counts), rent: {}}
        figure = _by_year(path, panels, colours=groups.colours, title=groups.title)
        figure.axes[0].set_ylim(bottom=0)
        figure.axes[1].plot(table[rent], "o-", color=INK, ms=4)
        yield Plot(f"households{part.key}", f"The city{part.title}", groups.caption, figure)
        yield Table(f"Periods{part.title}", table, f"Building is that of each period. {path.rent_note}")


def by_zone(path: Forecast) -> Parts:
    for part in atlas.submarkets_in(path):
        (_, units, *_, rent), wide = (table := part.totals()).columns, table.unstack("zone", sort=False)
        shown = largest(wide[units].iloc[-1].fillna(0) - wide[units].iloc[0].fillna(0), 6).index
        figure = _by_year(path, {units: wide[units][shown], rent: wide[rent][shown]}, title="Zone")
        caption = of_all(len(shown), wide[units].shape[1], "the zones that grow or shrink most")
        yield Plot(f"zones{part.key}", f"Zones{part.title}", f"{caption} {path.rent_note}", figure)


def forecast_atlas(path: Forecast) -> Atlas:
    """Building is a flow of each period, and has no change. The change in units adds it up."""
    cases, layers, first = dict(zip(path.periods, atlas.of_results(path), strict=True)), [], min(path.periods)
    stocks = {measure: values for measure, values in cases[first].items() if measure.name != "built"}
    since = Choice(CHANGE, f"Change since {first}")
    for year, figures in cases.items():
        last = layers_of(changes(stocks, figures), since, year) if year > first else []
        layers += [*layers_of(figures, period=year), *last]
    still = named([layer for layer in last if layer.measure.of == layers[0].measure.of], "units", "rent")
    caption = f"{CAPTION} Building is that of one period. {path.rent_note}"
    tables = f"Changes by zone, {first} to {year}", [layer for layer in last if not layer.measure.heading]
    return Atlas(layers, (still or layers)[0], caption, {"map": still}, tables)


def scores(result: Backcast) -> Parts:
    from rbsm_opt.forecasting.backcast import RULES

    units, year, best = _scored(result), result.year, result.best_rule
    table = stated(result.scores.rename(index=RULES), units)
    misplaced = table.iloc[:, 0].xs(year)
    caption = "The share that each puts in the wrong zone or cluster, so less is better."
    yield Plot("scores", f"Against the naive rules in {year}", caption, bars(misplaced, table.columns[0]))
    last, caption = result.zones.loc[[year]].droplevel(0), f"By zone in {year}."
    counts = last[["observed", "forecast", best]].rename(columns={best: "best naive rule"})
    figure = charts.against({units.noun(): counts})
    yield Plot("fit", "Forecast against observed", f"{caption} By the best rule, {RULES[best]}.", figure)
    yield Table("Scores", table)
    worst = last.sort_values("error", key=abs, ascending=False, kind="stable")
    yield Table("Largest errors", stated(worst[["observed", "forecast", "error"]], units), caption)


def _scored(result: Backcast) -> Units:
    """With the noun of the submarket that was scored."""
    submarket = (units := units_of(result)).submarket(result.location.index.unique("agent"))
    return replace(units, nouns={"agents": {"": units.noun(submarket)}})


def backcast_atlas(result: Backcast) -> Atlas:
    layers, units = [], _scored(result)
    for year in result.scores.index.unique("period"):
        own, cells = (table.loc[[year]].droplevel("period") for table in (result.zones, result.location))
        own = own.assign(percent_error=2 * own["error"] / (own["forecast"] + own["observed"]))
        figures = {Measure(x, units): own[x] for x in ("error", "percent_error", "observed", "forecast")}
        for cluster, error in (cells["forecast"] - cells["observed"]).unstack("agent", sort=False).items():
            figures[Measure("error", units, str(cluster), CLUSTERS)] = error
        layers += (last := layers_of(figures, period=year))
    caption = "An error is the forecast less what was observed. Its percentage is of the mean of the two."
    return Atlas(layers, last[0], caption, {"map": last[:2]})


# Sweeps


def _names(scenarios: pd.DataFrame) -> pd.Series:
    rows = scenarios.astype(object).to_numpy()
    return pd.Series([joined(", ", *map(cell, row)) for row in rows], scenarios.index)


def _title(sweep: Sweep, scenario: Any) -> str:
    """Such as "Scenario 2: mu = 4"."""
    values = {axis: cell(sweep.table[axis].get(scenario)) for axis in sweep.axes}
    settings = (value if axis == "name" else f"{axis} = {value}" for axis, value in values.items())
    return joined(": ", f"Scenario {scenario}", ", ".join(settings))


def _measures(sweep: Sweep) -> Iterator[tuple[Measure, pd.Series]]:
    """Each with its values. The mean rent is that of households, or else of the first submarket."""
    units = units_of(sweep)
    submarkets: Any = {name: ((), [who]) for who, name in units.submarkets.items()}
    homes = of_households(units, submarkets)
    like = {"mean_rent": joined(" of ", "rent", listing([units.name("submarket", name) for name in homes]))}
    for name in sweep.measures:
        yield Measure(name, units, like=like.get(name, "")), sweep.table[name].astype(float).round(9)


def sweep_opening(sweep: Sweep) -> Iterator[str]:
    """Without welfare, as scenarios may differ in who is counted, or profit, which is no builder's gain."""
    units, gains = units_of(sweep), sweep.effects().get("Benefit of each agent", pd.DataFrame()).round(9)
    ranges: list[tuple[str, pd.Series, Any]] = [
        (f"Gain for each of the {units.cluster(str(agent))}", values, units.flow)
        for agent, values in gains.head(MOST_LINES).iterrows()
    ]
    for measure, values in _measures(sweep):
        if measure.name not in ("welfare", "total_profit"):
            ranges.append((measure.title, values, units.flow if measure.unit else number))
    for title, values, words in ranges:
        if values.nunique() > 1:
            low, high = (f"{words(values[n])} ({_title(sweep, n)})" for n in values.agg(["idxmin", "idxmax"]))
            yield f"{title}: from {low} to {high}."


def measures(sweep: Sweep) -> Parts:
    """Lines along the axis of numbers that has the most values, or else a row for each scenario."""
    table = sweep.table[sweep.axes]
    sizes = table.select_dtypes("number").dropna(axis=1).nunique()
    along = str(sizes.idxmax()) if sizes.max() > 1 and not _names(table).duplicated().any() else None
    notes = dict.fromkeys(("mean_rent", "total_profit"), sweep.rent_note)
    notes["welfare"] = "Only its differences mean anything."
    for measure, values in _measures(sweep):
        if values.nunique() > 1 or values.count() == 1:
            title, shown = measure.stated, measure.factor * values
            figure, caption = _lines(table, along, shown, title) if along else _rows(sweep, shown, title)
            yield Plot(measure.name, title, f"{caption} {notes.get(measure.name, '')}", figure)


def _lines(scenarios: pd.DataFrame, along: str, values: pd.Series, title: str) -> tuple[Figure, str]:
    others = scenarios.drop(columns=along)
    curves = list(values.set_axis(scenarios[along]).groupby(_names(others).to_numpy(), sort=False))
    shown = {name: curve.sort_index() for name, curve in charts.spaced(curves, MOST_LINES)}
    figure = charts.lines({"": shown}, title=", ".join(others.columns), xlabel=label(along, 80), ylabel=title)
    charts.numbered(figure.axes[0].yaxis, whole=bool((values.dropna() % 1 == 0).all()))
    gaps = " One that failed leaves a gap." if values.isna().any() else ""
    return figure, f"Each mark is a scenario.{gaps}" + of_all(len(shown), len(curves), "evenly chosen")


def _rows(sweep: Sweep, values: pd.Series, title: str) -> tuple[Rows, str]:
    shown = values.dropna().nlargest(ROWS).sort_index()
    figure = dots(shown.rename(partial(_title, sweep)).to_frame(""), title)
    return figure, "By scenario, of those solved." + of_all(len(shown), values.count(), "the highest")


def scenarios(sweep: Sweep) -> Parts:
    units = units_of(sweep)
    for title, table in sweep.effects().items():
        shown = (units.named(table) * units.scale).iloc[:, :MOST_LINES].round(6)
        shown.columns = [_title(sweep, scenario) for scenario in shown]
        caption = "Against the baseline." + of_all(shown.shape[1], table.shape[1], "the first scenarios")
        if len(shown) > ROWS:
            shown = shown.loc[shown.abs().max(axis=1).sort_values(ascending=False).index]
            caption += " The largest changes come first."
        yield Table(joined(", ", title, units.heading), shown, f"{caption} {sweep.rent_note}")
    table = sweep.table[sweep.axes].map(cell).assign(status=sweep.table["status"])
    table = table.assign(**{measure.stated: measure.factor * values for measure, values in _measures(sweep)})
    yield Table("Scenarios", table.join(sweep.table.filter(["rent_basis"] if sweep.rent_note else [])))


def sweep_atlas(sweep: Sweep) -> Atlas | None:
    """Each scenario against the baseline. It opens with that in which rents change most."""
    if (table := sweep.results.get("rent_changes_by_zone")) is None:
        return None
    units = table["units"] - table["baseline_units"]
    table = table.assign(rent=table["rent_change"].round(9), units=units.round(7))
    layers, view = [], Choice(CHANGE, "Change from the baseline")
    for scenario, rows in table.set_index("zone").groupby("scenario"):
        for of, part in rows.groupby("submarket", sort=False) if "submarket" in rows else [("", rows)]:
            figures = {Measure(name, units_of(sweep), str(of)): part[name] for name in ("rent", "units")}
            layers += layers_of(figures, view, scenario, _title(sweep, scenario))
    most = str(table["rent"].abs().groupby(table["scenario"]).sum().idxmax())
    shown = [layer for layer in layers if layer.period.name == most]
    caption = f"Changes from the baseline. Rents are weighted by the baseline's agents. {sweep.rent_note}"
    return Atlas(layers, shown[0], caption, {"map": named(shown, "rent")[:3]}, periods="Scenario")


# Formulations of one market, a suite of cities, and the papers' claims


def formulations(result: Comparison) -> Parts:
    caption = "Each from a cold start. Distance is the largest relative difference from the others."
    yield Table("Formulations", worded(result.table.drop(columns="message")), caption)
    runs = {name: found.run for name, found in result.results.items()}
    if any(hasattr(found, "regression") for found in result.results.values()):  # estimates, with a loss
        caption = "How far each search's loss lies above the least that any of them found."
        least = min(min(run.history, default=np.inf) for run in runs.values())
        yield from land.histories(runs, caption, least)
    else:
        yield from land.histories(runs, "Each solver measures its own error, so compare slopes, not levels.")
    seconds = result.table.loc[list(runs), ["build_seconds", "solve_seconds"]]
    seconds.columns = ["building", "solving and checking"]
    figure = Rows({"": stacked(seconds, [SKY, BLUE])}, "Seconds")
    yield Plot("time", "Time", "One run of each formulation that solved the model.", figure)


def profiles(result: SuiteComparison) -> Parts:
    caption = "Each run starts cold. Times are the processor's, over the solved runs. "
    caption += "A ratio is to a city's best."
    yield Table("Methods", worded(result.methods), caption)
    table = 100 * result.profiles
    table.loc[1.12 * table.index[-1] ** 1.05] = table.iloc[-1]  # so that the last step can be seen
    labels = {"xlabel": "Time, as a multiple of the city's best", "ylabel": "Cities, %"}
    figure = charts.lines({"": table}, xscale="log", ylim=(-3, 105), **labels)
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
        panels[FACTORS.get(key, key)] = 100 * rows.drop(columns="binding").reset_index(drop=True)
        levels.append(rows["binding"].map("{:.0%}".format) if key == "room" else rows.index.map(number))
    if panels:
        figure = charts.lines(panels, ylim=(-5, 108), xmargin=0.12)
        for axes, names in zip(figure.axes, levels, strict=True):
            places = charts.spaced(range(len(names)), 16 // len(panels))
            axes.set_xticks(places, np.array(names)[places])
        figure.axes[0].set_ylabel("Solved, %")
        yield Plot("success", "Success against difficulty", "A run past its limits has failed.", figure)


def failures(result: SuiteComparison) -> Parts:
    caption = "Each passed the check. Distance is the largest relative gap from the city's first."
    yield Table("Different equilibria", result.equilibria.reset_index(), caption)
    runs = result.runs[result.runs["status"] != "solved"]
    shown = runs[["city", "method", "status", "seconds"]]
    yield Table("Runs that were not solved", shown, notes=list(runs["reason"].fillna("")))


def verdicts(result: Replication) -> Parts:
    """What each verdict means and how often it was given, then the failures."""
    failed = result.table[result.table["failed"]].replace({"paper": result.papers})
    yield Table("Verdicts", result.verdicts, marked=list(result.verdicts.index.isin(failed["verdict"])))
    yield _claims("Not reproduced", failed.set_index("paper"))


def figures_of_the_papers(result: Replication) -> Parts:
    for title, figure in paper_figures(result).items():
        yield Plot(title, title, "Drawn from this run's numbers.", figure)


def claims(result: Replication) -> Parts:
    for paper, rows in result.table.groupby("paper", sort=False):
        yield _claims(result.papers[str(paper)], rows)


def _claims(title: str, rows: pd.DataFrame) -> Table:
    """A note stands under its item, where it has room."""
    digits = {name: rows[name].map(_digits, na_action="ignore") for name in ("ours", "tolerance")}
    table = rows[["source", "item", "printed", "ours", "tolerance", "verdict"]].assign(**digits)
    return Table(title, table, notes=list(rows["note"]), marked=list(rows["failed"]))


def _digits(value: float) -> str:
    """Enough to set against a printed figure."""
    return format(value, ",.0f" if 1e5 <= abs(value) < 1e12 else ",.6g" if abs(value) >= 1e-3 else ".2g")


def tables(result: Result) -> Parts:
    yield from land.convergence(result)
    yield from (Table(name.replace("_", " ").capitalize(), table) for name, table in result.tables().items())


PAGES = {
    "Calibration": Page([fit, responses, estimates], calibration_atlas),
    "Forecast": Page([city, by_zone, land.totals], forecast_atlas),
    "Backcast": Page([scores], backcast_atlas, lambda backcast: backcast),
    "Sweep": Page([measures, scenarios], sweep_atlas, opening=sweep_opening),
    "Comparison": Page([formulations]),
    "SuiteComparison": Page([profiles, times, success, failures]),
    "Replication": Page([verdicts, figures_of_the_papers, claims]),
    "Result": Page([tables]),
}
