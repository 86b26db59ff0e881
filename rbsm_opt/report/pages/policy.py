"""The pages of the best policy, and of a trade-off between two objectives."""

import numpy as np
import pandas as pd

from rbsm_opt.policy import PolicyResult, TradeOff
from rbsm_opt.policy.result import label_columns
from rbsm_opt.report import charts
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import city, contents, land
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.report.style import WIDTH
from rbsm_opt.report.text import of_all
from rbsm_opt.report.tradeoff import trade_off_figure
from rbsm_opt.tables.shapes import Shapes
from rbsm_opt.words import counted

MOST_INSTRUMENTS = 4


def _money(result: PolicyResult) -> float:
    """The size of a sum of money over the whole city."""
    return float(result.optimum.location.sum() / result.market.mu)


def winners_and_losers(result: PolicyResult, _: object) -> Parts:
    table = result.incidence
    gains = pd.Series(table["gain"].to_numpy(), table["agent"].where(table["agent"] != "", table["party"]))
    gains, is_cluster = city.without_noise(gains, _money(result)), (table["party"] == "cluster").to_numpy()
    clusters = charts.largest(gains[is_cluster], 16).sort_values(ascending=False)
    rest = {}
    if hidden := is_cluster.sum() - len(clusters):
        rest[counted(hidden, "other cluster")] = gains[is_cluster].sum() - clusters.sum()
    figure = charts.bars(pd.concat([clusters, pd.Series(rest, dtype=float), gains[~is_cluster]]), "Gain")
    caption = f"The gains add up to that in welfare, and assume that {result.rent_level}."
    yield Plot("incidence", "Winners and losers", caption, figure)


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


def zone_map(result: PolicyResult, shapes: Shapes | None) -> Parts:
    if shapes is None:
        return
    both = result.baseline, result.optimum
    rents = [city.mean_rents(one.rents, one.units) for one in both]
    agents = [city.residents(one).sum(axis=1) for one in both]
    changes = {
        "Change in mean rent": city.without_noise(rents[1] - rents[0], 1 / result.market.mu),
        "Change in agents": city.without_noise(agents[1] - agents[0], agents[0].max()),
    }
    yield Plot(
        "map",
        "Map",
        "From the baseline to the policy: blue is a rise and red a fall.",
        maps(shapes, changes, signed=True),
    )


def trade_off(curve: TradeOff, _: object) -> Parts:
    figure = trade_off_figure(curve)
    figure.set_size_inches(WIDTH, 4.0)
    caption = "Each point is the best policy for the first objective at one level of the second."
    yield Plot("trade_off", "The trade-off", caption, figure)
    table = curve.table.assign(outlay=city.without_noise(curve.table["outlay"], _money(curve.results[1])))
    yield Table("Points", table, "Price is what the first gains if the second is eased by one.", 40)


@contents.register
def _(result: PolicyResult) -> Contents:
    sections = (decisions, winners_and_losers, outcomes, who_lives_where, zone_map)
    return Contents(sections, result.baseline.market)


@contents.register
def _(result: TradeOff) -> Contents:
    return Contents((trade_off,))
