"""The pages of assignment and rental markets."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.report import charts
from rbsm_opt.report.labels import label, of_all, worded
from rbsm_opt.report.page import Page, Parts, Plot, Table, check
from rbsm_opt.report.rows import BLUE, GREY, INK, bars, largest
from rbsm_opt.words import counted

if TYPE_CHECKING:
    import networkx as nx

    from rbsm_opt.assignment.result import AssignmentResult
    from rbsm_opt.rental import CrossValidation, Estimate, Prediction, RentalResult

MOST_LINKS = 18


def _extremes(result: Any, plural: str, caption: str) -> tuple[pd.DataFrame, str]:
    """The prices that were solved for. The caption is for both of them."""
    table = result.prices.dropna(axis=1).rename(columns={"min_price": "minimum", "max_price": "maximum"})
    return table, caption if table.shape[1] > 1 else f"Only the {table.columns[0]} {plural} were solved for."


# Assignment markets


def prices(result: AssignmentResult) -> Parts:
    caption = "Every equilibrium price lies in its range, though not every mix of them is an equilibrium."
    table, caption = _extremes(result, "prices", caption)
    figure, last = charts.ranges(table, "Price", "goods"), table.columns[-1]
    if limits := int((~result.min_attained).sum()):
        table["minimum is"] = result.min_attained.map({True: "attained", False: "a limit"})
        caption += f" For {counted(limits, 'good')} the minimum is only a limit: "
        caption += "a budget keeps the price above it."
    yield Plot("prices", "Price ranges", caption, figure)
    yield Table("Prices", table.sort_values(last, ascending=False), "By falling price.")


def chains(result: AssignmentResult) -> Parts:
    for extreme in (extreme for extreme in ("min", "max") if result.prices[f"{extreme}_price"].count()):
        nodes = _longest_first(forest := result.forest(extreme))[:MOST_LINKS]
        if forest.nodes[nodes[-1]]["kind"] != "good":  # its good did not fit
            nodes.pop()
        kinds = [forest.nodes[node]["kind"] for node in nodes]
        caption = "The buyer on the right is indifferent between the good and the one its line comes from."
        if "budget" in kinds:
            caption += " Where the line comes from a budget, the price is all that this buyer has."
        caption += of_all(kinds.count("good"), len(result.prices), "the longest chains first")
        title = f"Chains of indifference at {extreme}imum prices"
        yield Plot(f"chains_{extreme}", title, caption, _chains(forest, nodes))


def _longest_first(forest: nx.DiGraph) -> list[Any]:
    """The nodes depth first, so that each follows the one that holds its price."""
    import networkx as nx

    tiers = nx.topological_generations(forest.reverse())
    heights = {node: height for height, tier in enumerate(tiers) for node in tier}
    tallest = partial(sorted, key=heights.__getitem__, reverse=True)
    roots = tallest(node for node in forest if not forest.pred[node])
    return [node for root in roots for node in nx.dfs_preorder_nodes(forest, root, sort_neighbors=tallest)]


def _chains(forest: nx.DiGraph, nodes: list[Any]) -> Figure:
    table = pd.DataFrame([forest.nodes[node] for node in nodes]).assign(node=nodes)
    outside, prices = table["kind"] != "good", table["price"].fillna(0.0)
    roots = table["kind"].map({"outside": "(buying nothing)", "budget": "(a budget)"})
    figure, (axes,) = charts.named_rows(list(table["node"].mask(outside, roots)), "Price")
    for row, node in enumerate(nodes):
        note, colour = "" if outside[row] else "at its reserve", "#55606a"
        for parent, link in forest.pred[node].items():
            above, note, colour = nodes.index(parent), label(link["buyer"], 24), INK
            axes.plot(prices[[above, above, row]], [above, row, row], color=GREY, linewidth=1.2)
        axes.text(1.01, row, note, transform=axes.get_yaxis_transform(), va="center", size=9, color=colour)
    axes.plot(prices[~outside], table.index[~outside], "o", color=BLUE, ms=6.5)
    axes.plot(prices[outside], table.index[outside], "o", color="white", mec=INK, ms=6)
    return figure


def allocation(result: AssignmentResult) -> Parts:
    for extreme, rows in result.allocation.groupby("equilibrium", sort=False):
        table = rows.assign(price=rows["good"].map(result.prices[f"{extreme}_price"]))
        table = table.drop(columns="equilibrium").sort_values("price", ascending=False)
        yield Table(f"Who buys what at {extreme}imum prices", table, "By falling price.")


# Rental markets. An estimate shows its equilibrium.


def rents(result: RentalResult | Estimate) -> Parts:
    found: Any = getattr(result, "equilibrium", result)
    caption = "The lowest and highest equilibrium rents. With many households they nearly meet."
    table, caption = _extremes(found, "rents", caption)
    ranked = table.sort_values(table.columns[-1], ascending=False)
    yield Plot("prices", "Rents", caption, charts.ranges(ranked, "Rent", "categories"))
    let = found.occupancy.query("households > 0").groupby(level=0, sort=False)
    if len(incomes := let.agg(poorest=("lowest_income", "min"), richest=("highest_income", "max"))):
        ranked = incomes.loc[found.rents[incomes.index].sort_values(ascending=False).index]
        caption = "The incomes of the households in each category that is let."
        yield Plot("occupancy", "Who lives where", caption, charts.ranges(ranked, "Income", "categories"))


def fit(result: Any) -> Parts:
    found = getattr(result, "equilibrium", result)
    if "mean" not in (listed := found.market.categories) or listed["mean"].isna().all():
        return
    table = pd.DataFrame({"mean rent": listed["mean"], "equilibrium": found.rents}, listed.index)
    if found is not result:
        table["linear benchmark"] = result.regression.rents
        table["log-linear benchmark"] = result.log_regression.rents
    caption = "A mark for each category, against the mean of its listings. A perfect fit lies on the line."
    yield Plot("fit", "Fitted against observed", caption, charts.against({"rent": table}))
    table.insert(0, "listings", listed["count"])
    table = table.assign(squares=found.discrepancy.by_category).sort_values("squares", ascending=False)
    yield Table("The worst fits", table, "Squares are the number of listings times the squared gap.")


def categories(result: RentalResult) -> Parts:
    households = result.occupancy["households"].groupby(level=0).sum()
    table = result.prices.dropna(axis=1).assign(quality=result.quality, households=households)
    yield Table("Categories", worded(table).sort_values("quality", ascending=False), "The best first.")


def changes(result: RentalResult) -> Parts:
    if "changes" in (tables := result.tables()):
        table = tables["changes"].set_index("category")
        if len(shown := largest(change := table["change"].dropna())):
            caption = "In the categories that are let both before and after."
            caption += of_all(len(shown), len(change), "the largest changes")
            yield Plot("changes", "Change in rent", caption, bars(shown, "Change in rent"))
        yield Table("Before and after", worded(table), "A category that stands empty has no rent here.")


def parameters(estimate: Estimate) -> Parts:
    caption = "Low to high is the bootstrap's 95% interval." if "low" in estimate.table else ""
    yield Table("Parameters", worded(estimate.table), caption)


def predictions(result: Prediction) -> Parts:
    figure, (axes,) = charts.canvas(2.6)
    axes.hist(result.rents.dropna(), bins=min(40, max(5, int(result.rents.count() ** 0.5))), color=BLUE)
    axes.set(xlabel="Predicted rent", ylabel="Listings")
    charts.numbered(axes.yaxis, whole=True)
    yield Plot("predictions", "Predicted rents", "Of the listings that get a rent.", figure)
    yield Table("Caveats", result.table.query("caveat != ''")["caveat"].value_counts().to_frame("listings"))
    yield Table("Listings", result.tables()["predictions"], "In the order given.")


def held_out(result: CrossValidation) -> Parts:
    caption = "The root mean squared error, the mean absolute error, and that in percent of the rent. "
    caption += "The gap is positive where the market does better; se is its standard error."
    yield Table("Held-out errors", worded(errors := result.errors), caption)
    table = result.predictions.dropna()[["rent", errors.index[0], errors["rmse_gap"].idxmin()]]
    caption = "A mark for each listing, as predicted without it by the market and by the better regression."
    yield Plot("held_out", "Predicted against listed", caption, charts.against({"rent": table}))


PAGES = {
    "AssignmentResult": Page([prices, chains, allocation, check]),
    "RentalResult": Page([changes, rents, fit, categories]),
    "Estimate": Page([parameters, fit, rents]),
    "Prediction": Page([predictions]),
    "CrossValidation": Page([held_out]),
}
