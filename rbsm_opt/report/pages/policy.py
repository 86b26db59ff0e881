"""The pages of the best policy, and of a trade-off between two objectives."""

import numpy as np
import pandas as pd

from rbsm_opt.policy import PolicyResult, StressTest, TradeOff
from rbsm_opt.policy.result import label_columns
from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import city, contents, land
from rbsm_opt.report.pages.appraisal import measures, winners_and_losers, zone_maps
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.report.style import WIDTH
from rbsm_opt.report.text import of_all
from rbsm_opt.report.tradeoff import trade_off_figure
from rbsm_opt.tables.shapes import Shapes

MOST_INSTRUMENTS = 4


def _money(result: PolicyResult) -> float:
    """The size of a sum of money over the whole city."""
    return float(result.optimum.location.sum() / result.market.mu)


def decisions(result: PolicyResult, _: object) -> Parts:
    table = result.decisions
    near = 1e-7 * (table["upper"] - table["lower"]).replace(np.inf, 0.0)
    table = table.assign(value=table["value"].mask(table["value"].abs() < near, 0.0))
    instruments = [(name, rows) for name, rows in table.groupby("instrument", sort=False) if len(rows) > 1]
    for name, rows in instruments[:MOST_INSTRUMENTS]:
        values = rows.set_index(label_columns(rows))["value"]
        shown = charts.largest(values, 20)
        caption = "The best value of each decision." + of_all(len(shown), len(values), "the largest")
        yield Plot(f"decisions: {name}", f"The policy: {name}", caption, charts.bars(shown, str(name)))
    if len(table := table[~table["instrument"].isin([name for name, _ in instruments[:MOST_INSTRUMENTS]])]):
        yield Table("The policy", table.loc[:, (table != "").any()], most=20)


def outcomes(result: PolicyResult, _: object) -> Parts:
    table = result.outcomes.copy()
    table.loc[["welfare", "outlay"]] = city.without_noise(table.loc[["welfare", "outlay"]], _money(result))
    yield Table("Outcomes", table, "Only the change in welfare means anything, not its level.")
    if len(table := result.constraints):
        table = table.replace([-np.inf, np.inf], np.nan).sort_values(
            "binding", ascending=False, kind="stable"
        )
        table = table if any(table.index.unique("where")) else table.droplevel("where")
        yield Table("Constraints", worded(table), "The binding ones first.")


def who_lives_where(result: PolicyResult, _: object) -> Parts:
    figure, caption = land.locations({"Baseline": result.baseline, "With the policy": result.optimum})
    yield Plot("location", "Who lives where", caption, figure)


def decision_maps(result: PolicyResult, shapes: Shapes | None) -> Parts:
    instruments = result.decisions.groupby("instrument", sort=False)
    by_zone = {
        str(name): rows.set_index("zone")["value"]
        for name, rows in instruments
        if len(rows) > 1 and rows["zone"].is_unique
    }
    if shapes is not None and by_zone:
        figure = maps(shapes, dict(list(by_zone.items())[:2]), signed=True)
        yield Plot("map of decisions", "Where the policy acts", "Grey zones have no decision.", figure)


def scenarios(result: PolicyResult, _: object) -> Parts:
    if result.scenarios is not None:
        yield Table("Scenarios", result.scenarios, "The objective in each, without and with the policy.", 40)


def stress_ranges(test: StressTest, _: object) -> Parts:
    if len(table := test.constraints):
        table = table.replace([-np.inf, np.inf], np.nan).sort_values("holds", kind="stable")
        yield Table("Constraints", table, "Holds is the share of all scenarios. The least first.", 24)
    changes = test.effects
    caption = "From each scenario's own baseline. 90% of the scenarios lie from low to high."
    yield Table("The policy's effect", changes, caption, 60)
    gains = pd.concat([changes.loc[["benefit by agent"]].head(16), changes.loc[["gain"]]]).droplevel(
        "outcome"
    )
    figure = charts.ranges(gains[["least", "median", "most"]], "Gain", "parties")
    yield Plot("ranges", "Winners and losers", "Over the scenarios that were solved.", figure)
    yield Table("Scenarios", worded(test.scenarios), most=24)


def trade_off(curve: TradeOff, _: object) -> Parts:
    figure = trade_off_figure(curve)
    figure.set_size_inches(WIDTH, 4.0)
    caption = "Each point is the best policy for the first objective at one level of the second."
    yield Plot("trade_off", "The trade-off", caption, figure)
    table = curve.table.assign(outlay=city.without_noise(curve.table["outlay"], _money(curve.results[1])))
    yield Table("Points", table, "Price is what the first gains if the second is eased by one.", 40)


@contents.register
def _(result: PolicyResult) -> Contents:
    sections = (
        decisions,
        decision_maps,
        winners_and_losers,
        outcomes,
        scenarios,
        who_lives_where,
        measures,
        zone_maps,
    )
    return Contents(sections, result.baseline.market)


@contents.register
def _(result: StressTest) -> Contents:
    return Contents((stress_ranges,))


@contents.register
def _(result: TradeOff) -> Contents:
    return Contents((trade_off,))
