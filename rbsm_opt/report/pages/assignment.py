"""The page of an assignment market's extreme equilibria."""

from typing import Any

import networkx as nx
import pandas as pd
from matplotlib.figure import Figure

from rbsm_opt.assignment.result import AssignmentResult
from rbsm_opt.report import charts
from rbsm_opt.report.pages import contents
from rbsm_opt.report.pages.general import check, worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import BLUE, GREY, INK
from rbsm_opt.report.text import label, of_all
from rbsm_opt.words import counted

MOST_LINKS = 18


def price_ranges(result: AssignmentResult) -> Parts:
    prices = result.prices.dropna(axis=1).rename(columns={"min_price": "minimum", "max_price": "maximum"})
    caption = "Every equilibrium price lies in its range, though not every mix of them is an equilibrium."
    if prices.shape[1] == 1:
        caption = f"Only the {prices.columns[0]} prices were solved for."
    table = worded(prices)
    if limits := int((~result.min_attained).sum()):
        table["minimum is"] = result.min_attained.map({True: "attained", False: "a limit"})
        caption += (
            f" For {counted(limits, 'good')} the minimum is only a limit: a budget keeps the price above it."
        )
    yield Plot("prices", "Price ranges", caption, charts.ranges(prices, "Price", "goods"))
    yield PageTable("Prices", table.sort_values(prices.columns[-1], ascending=False), "By falling price.")


def chains_of_indifference(result: AssignmentResult) -> Parts:
    for extreme in ("min", "max"):
        if result.prices[f"{extreme}_price"].notna().any():
            forest = result.forest(extreme)
            nodes = _longest_first(forest)[:MOST_LINKS]
            if forest.nodes[nodes[-1]]["kind"] != "good":  # its good did not fit
                nodes.pop()
            goods = sum(forest.nodes[node]["kind"] == "good" for node in nodes)
            caption = (
                "The buyer on the right is indifferent between the good and the one its line comes from."
            )
            if any(forest.nodes[node]["kind"] == "budget" for node in nodes):
                caption += " Where the line comes from a budget, the price is all that this buyer has."
            caption += of_all(goods, len(result.prices), "the longest chains first")
            title = f"Chains of indifference at {extreme}imum prices"
            yield Plot(f"chains_{extreme}", title, caption, _chains(forest, nodes))


def _longest_first(forest: nx.DiGraph) -> list[Any]:
    """The nodes depth first, so that each follows the one that holds its price."""
    heights: dict[Any, int] = {}
    for node in reversed(list(nx.topological_sort(forest))):
        heights[node] = 1 + max((heights[child] for child in forest[node]), default=0)
    order, waiting = (
        [],
        sorted((n for n in reversed(list(forest)) if not forest.pred[n]), key=heights.__getitem__),
    )
    while waiting:
        order.append(node := waiting.pop())
        waiting += sorted(forest[node], key=heights.__getitem__)
    return order


def _chains(forest: nx.DiGraph, nodes: list[Any]) -> Figure:
    table = pd.DataFrame([forest.nodes[node] for node in nodes]).assign(node=nodes)
    outside, prices = table["kind"] != "good", table["price"].fillna(0.0)
    roots = table["kind"].map({"outside": "(buying nothing)", "budget": "(a budget)"})
    figure, (axes,) = charts.rows(list(table["node"].mask(outside, roots)), "Price")
    xs, ys = [], []
    for row, node in enumerate(nodes):
        note = "" if outside[row] else "at its reserve"
        for parent, link in forest.pred[node].items():
            above, note = nodes.index(parent), label(link["buyer"], 24)
            xs += [prices[above], prices[above], prices[row], None]
            ys += [above, row, row, None]
        colour = INK if forest.pred[node] else "#55606a"
        axes.text(1.01, row, note, transform=axes.get_yaxis_transform(), va="center", size=9, color=colour)
    axes.plot(pd.Series(xs, dtype=float), pd.Series(ys, dtype=float), color=GREY, linewidth=1.2)
    axes.plot(prices[~outside], table.index[~outside], "o", color=BLUE, ms=6.5)
    axes.plot(prices[outside], table.index[outside], "o", color="white", mec=INK, ms=6)
    return figure


def allocation(result: AssignmentResult) -> Parts:
    for extreme, rows in result.allocation.groupby("equilibrium", sort=False):
        table = rows.drop(columns="equilibrium").assign(
            price=rows["good"].map(result.prices[f"{extreme}_price"])
        )
        title = f"Who buys what at {extreme}imum prices"
        yield PageTable(title, table.sort_values("price", ascending=False), "By falling price.")


@contents.register
def _(result: AssignmentResult) -> Contents:
    return Contents((price_ranges, chains_of_indifference, allocation, check))
