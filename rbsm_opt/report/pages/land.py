"""The pages of a land market: an equilibrium, several side by side, an appraisal, and the best policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.appraisal.cases import cases_of
from rbsm_opt.appraisal.tables import submarkets_of
from rbsm_opt.core import Result, Run
from rbsm_opt.report import atlas, charts
from rbsm_opt.report.atlas import (
    CAPTION,
    CHANGE,
    LEVEL,
    Atlas,
    Choice,
    Measure,
    changes,
    layers_of,
    named,
    without_noise,
)
from rbsm_opt.report.charts import COLOURS, GREY, MARKERS, SKY
from rbsm_opt.report.page import ROWS, Page, Parts, Plot, Table, check, joined, label, number, of_all, worded
from rbsm_opt.report.roads import congestion
from rbsm_opt.report.tradeoff import trade_off_figure
from rbsm_opt.scenarios.markets import groups_of
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.appraisal import Appraisal
    from rbsm_opt.land import Equilibria, LandResult
    from rbsm_opt.policy import PolicyResult, StressTest, TradeOff

FLOOR = 1e-16  # where an error of 0 is drawn
MOST_CLUSTERS = 7  # that colours can tell apart
MOST_SUBMARKETS = 3  # that get plots of their own
PANELS = 4  # of equilibria
CASES = Choice("base", "Base"), Choice("", "Changed case")
POLICY_CASES = Choice("baseline", "Baseline"), Choice("", "With the policy")


# Who lives where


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
    bands = values.map((sizes.cumsum() - sizes / 2) / sizes.sum() * most // 1)  # by each value's middle agent
    ends = values.groupby(bands).agg(["min", "max"]).map(number).sort_index(ascending=rising)
    names = ends["min"].where(ends["min"] == ends["max"], ends["min"] + " to " + ends["max"])
    return bands.map(names).astype(pd.CategoricalDtype(names.unique()))


def mean_rents(rents: Any, units: Any) -> pd.Series:
    """For each row, weighted by units; NaN where nothing is let."""
    return (rents * units).sum(axis=1) / units.where(rents.notna()).sum(axis=1)


def locations(results: Mapping[str, LandResult], note: str = "") -> Parts:
    """A panel for each result, by title. Zones and colours follow the first.

    Where zones are too many to name, they are grouped by rent, and each submarket has a plot of its own.
    """
    first, people = next(iter(results.values())), {title: _residents(one) for title, one in results.items()}
    if len(residents := next(iter(people.values()))) <= ROWS:
        groups = grouped(residents.sum(), first.market.incomes)
        caption = f"Agents in each zone, by cluster.{groups.caption}{note}"
        yield Plot("location", "Who lives where", caption, groups.chart(people, "Agents"))
        return
    submarkets = submarkets_of(cases_of(first))
    mixed = [name for name, (_, clusters) in submarkets.items() if len(clusters) > 1] or list(submarkets)[:1]
    note = f" The groups are those of the first panel.{note}" if len(results) > 1 else note
    for n, name in enumerate(mixed[:MOST_SUBMARKETS]):
        types, clusters = submarkets[name]
        groups = grouped(residents[clusters].sum(), first.market.incomes)
        rents = without_noise(mean_rents(first.rents[types], first.units[types]), 1 / first.market.mu)
        areas = {"": _bands(rents, residents[clusters].sum(axis=1), 10, rising=False)}
        if n == 0 and len(results) == 1:  # one city's main submarket is shown by county and the like too
            labels = groups_of(first.market).items()
            areas |= {str(key): cells for key, cells in labels if cells.nunique() <= ROWS}
        elif n > 0 and areas[""].nunique() == 1:  # one rent everywhere, so nothing to group by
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


# An equilibrium, and several


def who_lives_where(result: LandResult) -> Parts:
    return locations({"": result})


def rents(result: LandResult) -> Parts:
    table = without_noise(result.rents.dropna(axis=1, how="all"), 1 / result.market.mu)
    measure = "Rent, relative to a mean of 0" if result.relative_rents else "Rent"
    if len(table) <= ROWS and table.shape[1] < len(MARKERS):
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


EQUILIBRIUM = totals, who_lives_where, rents, shadow_prices, rent_burden, regulations, congestion


def equilibrium_atlas(result: LandResult) -> Atlas:
    layers = layers_of(atlas.of_results(result)[0])
    caption = CAPTION + (" Rents are relative, with a mean of 0." if result.relative_rents else "")
    still = named(layers, "rent")[:MOST_SUBMARKETS] + named(layers, "income", "agents")[:1]
    listed = [layer for layer in layers if layer.measure.heading in ("", "Attributes")]
    return Atlas(layers, layers[0], caption, {"map": still}, ("Zones", listed))


def equilibria(found: Equilibria) -> Parts:
    yield Table("Equilibria", worded(found.table), "By falling welfare. Distance is from the first.")
    shown = {f"Equilibrium {n}": result for n, result in enumerate(found.results[:PANELS], 1)}
    yield from locations(shown, of_all(len(shown), len(found), "the best"))


def equilibria_atlas(found: Equilibria) -> Atlas:
    cases, layers = atlas.of_results(*found.results), []
    difference = Choice(CHANGE, "Difference from the first")
    for n, figures in enumerate(cases, 1):
        layers += layers_of(figures, LEVEL, n, f"Equilibrium {n}")
        layers += layers_of(changes(cases[0], figures), difference, n, f"Equilibrium {n}") if n > 1 else []
    rents = [layer for layer in layers if layer.scale == layers[0].scale]
    return Atlas(layers, layers[0], CAPTION, {"map": rents[:PANELS]}, periods="Equilibrium")


# An appraisal, alone or as part of a policy's result


def appraisal(result: Any) -> Parts:
    found = getattr(result, "appraisal", result).whole_path
    caption = f"Only the change in welfare means anything. {found.span}"
    yield Table("Appraisal", found.rounded(found.overall), caption)
    for group in (group for group in found.groups if group != "zone"):
        wide = found.rounded(found.by(group))["change"].unstack("measure", sort=False)
        title = f"Changes by {'cluster' if group == 'agent' else group}"
        yield Table(title, wide, "From the base to the changed case.")


def winners_and_losers(result: Any) -> Parts:
    found = getattr(result, "appraisal", result).whole_path
    if (table := found.incidence.dropna(subset="gain")).empty:
        return
    labels = [
        joined(": ", party * (party != "cluster"), who) for party, who in table[["party", "agent"]].values
    ]
    gains = table["gain"].set_axis(labels)
    gains, is_cluster = gains.mask(gains.abs() <= found.noise, 0.0), (table["agent"] != "").to_numpy()
    clusters = charts.largest(gains[is_cluster], 16).sort_values(ascending=False)
    if hidden := is_cluster.sum() - len(clusters):
        clusters[counted(hidden, "other cluster")] = gains[is_cluster].sum() - clusters.sum()
    figure = charts.bars(pd.concat([clusters, gains[~is_cluster]]), "Gain")
    assumed = f", and assume that {result.rent_level}" if hasattr(result, "rent_level") else ""
    caption = f"The gains add up to that in welfare{assumed}."
    caption = caption if "public purse" in gains else "Of clusters alone."
    yield Plot("incidence", "Winners and losers", f"{caption} {found.span}", figure)


def appraisal_atlas(found: Appraisal, views: Any = CASES, solved: Any = (None, None)) -> Atlas:
    """Both cases and their difference. The results that were `solved` add attributes and shadow prices."""
    layers, stills = [], {}
    for period, before, after, change in atlas.of_appraisal(found, solved):
        last = layers_of(change, Choice(CHANGE, "Change"), period)
        layers += [*layers_of(after, views[1], period), *layers_of(before, views[0], period), *last]
    building = "built" if period is None else "units"  # one period's may only have been brought forward
    for n, agents in enumerate(named(last, "agents")[:MOST_SUBMARKETS]):
        own = [layer for layer in last if layer.measure.of == agents.measure.of]
        of = f": {agents.measure.of}" if n else ""
        stills[f"map{of}"] = named(own, "rent", "agents")
        stills[f"map of building{of}"] = named(own, building, "burden")
        stills[f"map of land values{of}"] = named(own, "land_value")
    caption = f"{CAPTION} A zone's benefit is that of the agents who were there before."
    title = "Changes by zone" if period is None else f"Changes by zone in {period}"
    return Atlas(layers, last[0], caption, stills, (title, [one for one in last if not one.measure.heading]))


# The best policy, its stress test, and a trade-off between two objectives


def _money(values: Any, result: PolicyResult) -> Any:
    """Sums over the whole city, without the solver's rounding."""
    return without_noise(values, result.optimum.location.sum() / result.market.mu)


def decisions(result: PolicyResult) -> Parts:
    table = atlas.decisions_of(result)
    instruments = table["value"].groupby("instrument", sort=False)
    for name, values in [(name, own.droplevel(0)) for name, own in instruments if len(own) > 1][:4]:
        shown = charts.largest(values[values != 0] if len(values) > 20 and values.any() else values, 20)
        caption = "The best value of each decision." + of_all(len(shown), len(values), "the largest")
        yield Plot(f"decisions: {name}", f"The policy: {name}", caption, charts.bars(shown, str(name)))
    yield Table("The policy", table, "Every decision, with its bounds.")


def outcomes(result: PolicyResult) -> Parts:
    table = result.outcomes.copy()
    table.loc[["welfare", "outlay"]] = _money(table.loc[["welfare", "outlay"]], result)
    yield Table("Outcomes", table, "Only the change in welfare means anything, not its level.")
    table = result.constraints.sort_values("binding", ascending=False, kind="stable")
    yield Table("Constraints", worded(table.replace([-np.inf, np.inf], np.nan)), "The binding ones first.")
    if result.scenarios is not None:
        yield Table("Scenarios", result.scenarios, "The objective in each, without and with the policy.")


def who_moves(result: PolicyResult) -> Parts:
    return locations({"Baseline": result.baseline, "With the policy": result.optimum})


def congestion_left(result: PolicyResult) -> Parts:
    return congestion(result.optimum)


POLICY = decisions, winners_and_losers, outcomes, who_moves, congestion_left, appraisal


def policy_atlas(result: PolicyResult) -> Atlas:
    """The appraisal's, led by the decisions that concern a zone or a group of zones."""
    effects = appraisal_atlas(result.appraisal, POLICY_CASES, (result.baseline, result.optimum))
    spread = atlas.spread(atlas.decisions_of(result)["value"], result.market)
    figures = {Measure("decision", "Decision", of, signed=True): values for of, values in spread}
    own = layers_of(figures, POLICY_CASES[1])
    stills = {"map of decisions": own and [*own[:2], *effects.stills["map"][:1]], **effects.stills}
    opening = next((layer for layer in own if layer.values.any()), effects.opening)
    return replace(effects, layers=[*own, *effects.layers], opening=opening, stills=stills)


def stress_test(test: StressTest) -> Parts:
    if len(table := test.constraints):
        table = table.replace([-np.inf, np.inf], np.nan).sort_values("holds", kind="stable")
        yield Table("Constraints", table, "Holds is the share of all scenarios. The least first.")
    caption = "From each scenario's own baseline. 90% of the scenarios lie from low to high."
    yield Table("The policy's effect", effects := test.effects, caption)
    gains = pd.concat([effects.loc[["benefit by agent"]].head(16), effects.loc[["gain"]]])
    figure = charts.ranges(gains.droplevel("outcome")[["least", "median", "most"]], "Gain", "parties")
    yield Plot("ranges", "Winners and losers", "Over the scenarios that were solved.", figure)
    yield Table("Scenarios", worded(test.scenarios))


def trade_off(curve: TradeOff) -> Parts:
    caption = "Each point is the best policy for the first objective at one level of the second."
    yield Plot("trade_off", "The trade-off", caption, trade_off_figure(curve))
    table = curve.table.assign(outlay=_money(curve.table["outlay"], curve.results[1]))
    yield Table("Points", table, "Price is what the first gains if the second is eased by one.")


def histories(runs: Mapping[str, Run], caption: str, least: float = 0.0) -> Parts:
    """Each solver's error by iteration, above the `least`."""
    if not (runs := {name: run for name, run in runs.items() if len(run.history) > 1}):
        return
    errors = {name: (pd.Series(run.history) - least).clip(FLOOR) for name, run in runs.items()}
    step = "Iteration" if all(len(run.history) >= run.iterations for run in runs.values()) else "Round"
    figure = charts.lines({"": errors}, xlabel=step, ylabel="Error", yscale="log")
    (axes,), lengths = figure.axes, [len(run.history) for run in runs.values()]
    charts.numbered(axes.xaxis, whole=True)
    if max(lengths) > 8 * min(lengths) + 40:  # or the quick ones would be one upright stroke
        axes.set_xscale("asinh", linear_width=3)
        axes.set(xlim=(0, 1.1 * max(lengths)), xlabel=f"{step}, on a compressed scale")
        axes.xaxis.set_major_formatter("{x:,.0f}")
    if any((curve > 1e4 * curve.shift()).any() for curve in errors.values()):
        caption += " A leap upward starts another solve."
    title = "Convergence by formulation" if len(runs) > 1 else "Convergence"
    yield Plot("convergence", title, caption, figure)


def convergence(result: Result) -> Parts:
    return histories({"": result.run}, "The solver's own measure of error, as it went.")


PAGES = {
    "LandResult": Page([*EQUILIBRIUM, convergence, check], equilibrium_atlas),
    "Equilibria": Page([equilibria], equilibria_atlas, lambda found: found[0].market),
    "Appraisal": Page([appraisal, winners_and_losers], appraisal_atlas),
    "PolicyResult": Page(POLICY, policy_atlas),
    "StressTest": Page([stress_test]),
    "TradeOff": Page([trade_off]),
}
