"""The pages of an appraisal, the best policy, its stress test, and a trade-off between two objectives."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, Measure, View, changes, layers_of, named, without_noise
from rbsm_opt.report.page import Parts, Plot, Table
from rbsm_opt.report.pages import land, zones
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.text import of_all
from rbsm_opt.report.tradeoff import trade_off_figure
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.appraisal import Appraisal
    from rbsm_opt.policy import PolicyResult, StressTest, TradeOff

CASES = View("base", "Base"), View("", "Changed case")
POLICY_CASES = View("baseline", "Baseline"), View("", "With the policy")


def _without_blank(table: pd.DataFrame, level: str) -> pd.DataFrame:
    """Without this level of the index, if it names nothing."""
    is_blank = level in table.index.names and not any(table.index.unique(level))
    return table.droplevel(level) if is_blank else table


def appraisal(result: Any) -> Parts:
    found = getattr(result, "appraisal", result).whole_path
    caption = f"Only the change in welfare means anything. {found.span}"
    yield Table("Appraisal", _without_blank(found.rounded(found.overall), "submarket"), caption)
    for group in (group for group in found.groups if group != "zone"):
        wide = found.rounded(found.by(group))["change"].unstack("measure", sort=False)
        title = f"Changes by {'cluster' if group == 'agent' else group}"
        yield Table(title, _without_blank(wide, "submarket"), "From the base to the changed case.")


def winners_and_losers(result: Any) -> Parts:
    found = getattr(result, "appraisal", result).whole_path
    if (table := found.incidence.dropna(subset="gain")).empty:
        return
    gains = table["gain"].set_axis(table["agent"].where(table["agent"] != "", table["party"]))
    gains, is_cluster = gains.mask(gains.abs() <= found.noise, 0.0), (table["party"] == "cluster").to_numpy()
    clusters = charts.largest(gains[is_cluster], 16).sort_values(ascending=False)
    if hidden := is_cluster.sum() - len(clusters):
        clusters[counted(hidden, "other cluster")] = gains[is_cluster].sum() - clusters.sum()
    figure = charts.bars(pd.concat([clusters, gains[~is_cluster]]), "Gain")
    assumed = f", and assume that {result.rent_level}" if hasattr(result, "rent_level") else ""
    caption = f"The gains add up to that in welfare{assumed}."
    caption = caption if "public purse" in gains else "Of clusters alone."
    yield Plot("incidence", "Winners and losers", f"{caption} {found.span}", figure)


def appraisal_atlas(found: Appraisal, views: tuple[View, View] = CASES, solved: Any = (None, None)) -> Atlas:
    """Both cases and their difference. The results that were `solved` add attributes and shadow prices."""
    from rbsm_opt.appraisal.result import pairs_of

    layers, stills = [], {}
    for period, pair in pairs_of(found).items():
        before, after = zones.figures((pair.base, solved[0]), (pair.changed, solved[1]))
        gains = pair.base.by_area(pair.base.city.zones.to_numpy(), "zone", pair.gains)
        each = without_noise(gains["benefit"] / gains["agents"], pair.gains.abs().max())
        benefits = {Measure("benefit", "Benefit of an agent", of): each[of] for of in pair.base.submarkets}
        last = layers_of(changes(before, after) | benefits, View(CHANGE, "Change"), period)
        layers += [*layers_of(after, views[1], period), *layers_of(before, views[0], period), *last]
    building = "built" if period is None else "units"  # one period's may only have been brought forward
    for n, submarket in enumerate(list(pair.base.submarkets)[: land.MOST_SUBMARKETS]):
        own, of = [layer for layer in last if layer.measure.of == submarket], f": {submarket}" if n else ""
        stills[f"map{of}"] = named(own, "rent", "agents")
        stills[f"map of building{of}"] = named(own, building, "burden")
    caption = f"{zones.CAPTION} A zone's benefit is that of the agents who were there before."
    title = "Changes by zone" if period is None else f"Changes by zone in {period}"
    return Atlas(layers, last[0], caption, stills, {title: [one for one in last if not one.measure.heading]})


def _decisions(result: PolicyResult) -> pd.DataFrame:
    """With 0 for what is only the solver's distance from it."""
    spans = (result.decisions["upper"] - result.decisions["lower"]).replace(np.inf, 0.0)
    return result.decisions.assign(value=without_noise(result.decisions["value"], spans))


def _money(values: Any, result: PolicyResult) -> Any:
    """Sums over the whole city, without the solver's rounding."""
    return without_noise(values, result.optimum.location.sum() / result.market.mu)


def decisions(result: PolicyResult) -> Parts:
    from rbsm_opt.policy.result import label_columns

    table = _decisions(result)
    for name, rows in [pair for pair in table.groupby("instrument", sort=False) if len(pair[1]) > 1][:4]:
        values = rows.set_index(label_columns(rows))["value"]
        shown = charts.largest(values[values != 0] if len(values) > 20 and values.any() else values, 20)
        caption = "The best value of each decision." + of_all(len(shown), len(values), "the largest")
        yield Plot(f"decisions: {name}", f"The policy: {name}", caption, charts.bars(shown, str(name)))
    yield Table("The policy", table.loc[:, (table != "").any()], "Every decision, with its bounds.")


def outcomes(result: PolicyResult) -> Parts:
    table = result.outcomes.copy()
    table.loc[["welfare", "outlay"]] = _money(table.loc[["welfare", "outlay"]], result)
    yield Table("Outcomes", table, "Only the change in welfare means anything, not its level.")
    if len(table := result.constraints.replace([-np.inf, np.inf], np.nan)):
        table = table.sort_values("binding", ascending=False, kind="stable")
        yield Table("Constraints", worded(_without_blank(table, "where")), "The binding ones first.")
    if result.scenarios is not None:
        yield Table("Scenarios", result.scenarios, "The objective in each, without and with the policy.")


def who_lives_where(result: PolicyResult) -> Parts:
    yield from land.locations({"Baseline": result.baseline, "With the policy": result.optimum})


BEST = decisions, winners_and_losers, outcomes, who_lives_where, appraisal


def atlas(result: PolicyResult) -> Atlas:
    """The appraisal's, led by the decisions that concern a zone or a group of zones."""
    from rbsm_opt.policy.result import label_columns

    effects = appraisal_atlas(result.appraisal, POLICY_CASES, (result.baseline, result.optimum))
    table = _decisions(result)
    spread = zones.spread(table.set_index(["instrument", *label_columns(table)])["value"], result.market)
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
