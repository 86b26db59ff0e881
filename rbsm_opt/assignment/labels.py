"""Allocations, chains and steps with the user's labels."""

from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np
import pandas as pd

from rbsm_opt.assignment.answer import Holdings
from rbsm_opt.assignment.data import Array, AssignmentData
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.words import counted


def position(index: pd.Index, label: object) -> int:
    if str(label) not in index:
        raise InputError(f"There is no {index.name} '{label}'. {suggestion(str(label), index)}")
    return int(index.get_indexer(pd.Index([str(label)]))[0])


def allocation_table(data: AssignmentData, holdings: Holdings) -> pd.DataFrame:
    """Purchases only: those who buy nothing have no row."""
    buyer, good, count = (column[holdings.good != data.null] for column in holdings)
    return pd.DataFrame({"buyer": data.buyers[buyer], "good": data.goods[good], "count": count})


def forest_graph(market: AssignmentData, links: Iterable[tuple[int, int]], prices: Array) -> nx.DiGraph:
    """The paper's forest F: the goods, and a root for each outside option or budget that sets a price.

    A link is two pairs between which a buyer is indifferent; the first is negative for the buyer's budget.
    """
    graph, pairs, goods, buyers = nx.DiGraph(), market.pairs, market.goods.tolist(), market.buyers.tolist()
    prefixes = {kind: f"{kind}:" for kind in ("outside", "budget")}
    for kind in prefixes:
        while any(good.startswith(prefixes[kind]) for good in goods):
            prefixes[kind] += ":"
    for good, price, reserve in zip(goods, prices.tolist(), market.reserves.tolist(), strict=False):
        graph.add_node(good, kind="good", price=price, reserve=reserve)
    for against, pair in links:
        buyer, good = buyers[pairs.buyer[pair]], pairs.good[pair]
        if against >= 0 and pairs.good[against] != market.null:
            source = goods[pairs.good[against]]
        else:
            kind, price = ("budget", prices.item(good)) if against < 0 else ("outside", 0.0)
            graph.add_node(source := prefixes[kind] + buyer, kind=kind, price=price, reserve=0.0)
        graph.add_edge(source, goods[good], buyer=buyer)
    return graph


def chain_table(forest: nx.DiGraph) -> pd.DataFrame:
    """By good: who sets its price, against which other good, and the root and length of its chain."""
    rows: dict[str, tuple[float, str, str, str, int]] = {}
    for node in nx.topological_sort(forest):
        rows[node] = forest.nodes[node]["price"], "", "", node, 0
        for source, _, buyer in forest.in_edges(node, "buyer"):
            rows[node] = rows[node][0], buyer, source, rows[source][3], rows[source][4] + 1
    goods = pd.Index([node for node, kind in forest.nodes.data("kind") if kind == "good"], name="good")
    return pd.DataFrame(
        [rows[good] for good in goods], goods, ["price", "set_by", "against", "root", "depth"]
    )


def trace_table(data: AssignmentData, steps: Sequence[tuple[object, ...]]) -> pd.DataFrame:
    names = np.array([*data.goods, "", *data.buyers], object)  # by node of the search's forest
    table = pd.DataFrame(
        steps, columns=["extreme", "stage", "step", "case", "root", "bidder", "item", "inside", "moved"]
    )
    root, bidder, item = (names[table[column].to_numpy(int)] for column in ("root", "bidder", "item"))
    dual = table["extreme"] == "max"
    table = table.assign(entrant=root, buyer=np.where(dual, item, bidder), good=np.where(dual, bidder, item))
    table = table.rename(columns={"extreme": "equilibrium", "inside": "switch"})
    return table[["equilibrium", "stage", "entrant", "step", "case", "buyer", "good", "switch", "moved"]]


def size_of(data: AssignmentData) -> str:
    buyers, units = counted(int(data.counts.sum()), "buyer"), counted(int(data.units.sum()), "unit")
    return f"{buyers} for {units} of {counted(len(data.goods), 'good')}"


def too_coarse(market: AssignmentData, prices: Array, good: int, one: int, other: int | None) -> str:
    rival = "the seller" if other is None else f"buyer '{market.buyers[other]}'"
    remedy = "Bring values, outside values and reserves closer in size."
    if market.form != "linear":
        remedy += (
            ' Values are in units of utility: if yours are in money, set form = "linear" under [utility].'
        )
    return (
        f"at a price of {prices[good]:.6g} for good '{market.goods[good]}', floating point has too few "
        f"digits left to tell whether buyer '{market.buyers[one]}' or {rival} should have it. {remedy}"
    )
