"""The pages of the best policy, and of a trade-off between two objectives."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rbsm_opt.policy import PolicyResult, StressTest, TradeOff
from rbsm_opt.policy.result import label_columns
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, Layer, Measure, View
from rbsm_opt.report.pages import city, contents, land, zones
from rbsm_opt.report.pages.appraisal import compared, measures, winners_and_losers
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import WIDTH
from rbsm_opt.report.text import of_all
from rbsm_opt.report.tradeoff import trade_off_figure

MOST_INSTRUMENTS = 4


def _money(result: PolicyResult) -> float:
    """The size of a sum of money over the whole city."""
    return float(result.optimum.location.sum() / result.market.mu)


def _decisions(result: PolicyResult) -> pd.DataFrame:
    """With 0 for what is only the solver's distance from it."""
    table = result.decisions
    near = 1e-7 * (table["upper"] - table["lower"]).replace(np.inf, 0.0)
    return table.assign(value=table["value"].mask(table["value"].abs() < near, 0.0))


def decisions(result: PolicyResult) -> Parts:
    table = _decisions(result)
    instruments = [(name, rows) for name, rows in table.groupby("instrument", sort=False) if len(rows) > 1]
    for name, rows in instruments[:MOST_INSTRUMENTS]:
        values = rows.set_index(label_columns(rows))["value"]
        shown = charts.largest(values[values != 0] if len(values) > 20 and values.any() else values, 20)
        caption = "The best value of each decision." + of_all(len(shown), len(values), "the largest")
        yield Plot(f"decisions: {name}", f"The policy: {name}", caption, charts.bars(shown, str(name)))
    yield PageTable("The policy", table.loc[:, (table != "").any()], "Every decision, with its bounds.")


def atlas(result: PolicyResult) -> Atlas:
    """The appraisal's, led by the decisions that concern a zone or a group of zones."""
    views = View("baseline", "Baseline"), View("", "With the policy"), View(CHANGE, "Change")
    effects, table = compared(result.appraisal, views, (result.baseline, result.optimum)), _decisions(result)
    values = table.set_index(["instrument", *label_columns(table)])["value"]
    own = [
        Layer(Measure("decision", "Decision", name, signed=True), decided, views[1])
        for name, decided in zones.by_zone(values, result.market)
    ]
    still = {str(layer.measure): layer for layer in own[:2]}
    still |= dict(list(effects.stills["map"].items())[: bool(own)])  # the change in rent
    return replace(
        effects,
        layers=[*own, *effects.layers],
        opening=next((layer for layer in own if layer.values.any()), effects.opening),
        stills={"map of decisions": still, **effects.stills},
    )


def outcomes(result: PolicyResult) -> Parts:
    table = result.outcomes.copy()
    table.loc[["welfare", "outlay"]] = city.without_noise(table.loc[["welfare", "outlay"]], _money(result))
    yield PageTable("Outcomes", table, "Only the change in welfare means anything, not its level.")
    if len(table := result.constraints):
        table = table.replace([-np.inf, np.inf], np.nan).sort_values(
            "binding", ascending=False, kind="stable"
        )
        table = table if any(table.index.unique("where")) else table.droplevel("where")
        yield PageTable("Constraints", worded(table), "The binding ones first.")


def who_lives_where(result: PolicyResult) -> Parts:
    yield from land.locations({"Baseline": result.baseline, "With the policy": result.optimum})


def scenarios(result: PolicyResult) -> Parts:
    if result.scenarios is not None:
        yield PageTable("Scenarios", result.scenarios, "The objective in each, without and with the policy.")


def stress_ranges(test: StressTest) -> Parts:
    if len(table := test.constraints):
        table = table.replace([-np.inf, np.inf], np.nan).sort_values("holds", kind="stable")
        yield PageTable("Constraints", table, "Holds is the share of all scenarios. The least first.")
    changes = test.effects
    caption = "From each scenario's own baseline. 90% of the scenarios lie from low to high."
    yield PageTable("The policy's effect", changes, caption)
    gains = pd.concat([changes.loc[["benefit by agent"]].head(16), changes.loc[["gain"]]]).droplevel(
        "outcome"
    )
    figure = charts.ranges(gains[["least", "median", "most"]], "Gain", "parties")
    yield Plot("ranges", "Winners and losers", "Over the scenarios that were solved.", figure)
    yield PageTable("Scenarios", worded(test.scenarios))


def trade_off(curve: TradeOff) -> Parts:
    figure = trade_off_figure(curve)
    figure.set_size_inches(WIDTH, 4.0)
    caption = "Each point is the best policy for the first objective at one level of the second."
    yield Plot("trade_off", "The trade-off", caption, figure)
    table = curve.table.assign(outlay=city.without_noise(curve.table["outlay"], _money(curve.results[1])))
    yield PageTable("Points", table, "Price is what the first gains if the second is eased by one.")


@contents.register
def _(result: PolicyResult) -> Contents:
    sections = (
        decisions,
        winners_and_losers,
        outcomes,
        scenarios,
        who_lives_where,
        measures,
    )
    return Contents(sections, result.baseline.market, atlas)


@contents.register
def _(result: StressTest) -> Contents:
    return Contents((stress_ranges,))


@contents.register
def _(result: TradeOff) -> Contents:
    return Contents((trade_off,))
