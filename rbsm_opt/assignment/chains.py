"""Chains of indifference, which say who holds each price at its extreme (Caplin and Leahy, section 4).

A link (against, pair) says that a buyer is indifferent between two pairs, and so prices the second. Each link
comes after the one that prices its `against`, and a good without a link is at its reserve. An allocation
with such a forest is a GA-structure. For a tiny market they can all be listed, as GAME avoids doing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pandas as pd

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import TOLERANCE, Rivals, certify
from rbsm_opt.assignment.data import (
    Array,
    AssignmentData,
    ExtremePrices,
    Holdings,
    Indices,
    Mask,
)
from rbsm_opt.assignment.schema import Arguments
from rbsm_opt.errors import InputError
from rbsm_opt.extremes import Extreme

Chains = list[tuple[int, int]]

TIES = (1e-14, 1e-12, TOLERANCE)  # shares of a price; the closest ties are used first
AT_BUDGET = -1  # in place of the pair against which a price is set
MOST = 5  # buyers or goods whose structures are listed


def chains_of(bids: Bids, found: ExtremePrices, extreme: Extreme) -> Chains:
    """A price cannot fall if it is the reserve, or if the holder of a pinned good is indifferent to it.

    It cannot rise if units are unsold, or if its holder is indifferent to a pinned good. Prices that no such
    chain reaches start from a buyer's budget.
    """
    market, good = bids.market, bids.market.pairs.good
    rivals = Rivals(market, found.prices, found.strict, found.holdings)
    if extreme == "min":
        at_reserve = found.prices - market.reserves <= TIES[0] * np.abs(found.prices)
        pinned, tails, heads = at_reserve & ~found.strict, rivals.own.pair, rivals.other.pair
    else:
        pinned, tails, heads = found.holdings.unsold(market) > 0, rivals.other.pair, rivals.own.pair
    pinned[market.null] = True
    alike = found.strict[rivals.own_good] == found.strict[rivals.other_good]  # a limit sets only limits
    order = np.argsort(good[tails], kind="stable")
    starts = good[tails[order]].searchsorted(np.arange(market.null + 2))
    chains: Chains = []

    def extend(queue: list[int], tied: Mask) -> None:
        """Pin the goods that ties lead to from those in the queue, breadth first."""
        for tail in queue:
            edges = order[starts[tail] : starts[tail + 1]]
            for edge in edges[tied[edges] & ~pinned[good[heads[edges]]]].tolist():
                if not pinned[head := good.item(heads[edge])]:
                    pinned[head] = True
                    queue.append(head)
                    chains.append((tails.item(edge), heads.item(edge)))

    for slack in TIES:
        tied = alike & rivals.tied(slack)
        extend(np.flatnonzero(pinned).tolist(), tied)
    for pair in budget_pairs(bids, rivals).tolist():
        if not pinned[good[pair]]:
            pinned[good[pair]] = True
            chains.append((AT_BUDGET, pair))
            extend([good.item(pair)], tied)
    return chains


def budget_pairs(bids: Bids, rivals: Rivals) -> Indices:
    """The pairs whose price is the buyer's wealth, which the buyer would pay. Holders come first."""
    pairs = np.append(rivals.held.pair, rivals.other.pair)
    prices = np.append(rivals.held.price, rivals.other.price)
    return pairs[bids.overspending[pairs] & (prices == bids.budgets[bids.market.pairs.buyer[pairs]])]


def chain_prices(bids: Bids, chains: Chains) -> Array:
    """q(F, mu): roots at their reserves or at a budget, and each other good by one indifference (4.1)."""
    market, pairs, prices = bids.market, bids.market.pairs, bids.market.reserves.copy()
    with np.errstate(all="ignore"):
        for against, pair in chains:
            if against == AT_BUDGET:
                prices[pairs.good[pair]] = market.wealth[pairs.buyer[pair]]
            else:
                prices[pairs.good[pair]] = bids.one_bid(against, prices.item(pairs.good[against]), pair)
    return prices


def chain_graph(market: AssignmentData, chains: Chains, prices: Array) -> nx.DiGraph:
    """The paper's forest F: the goods, and a root for each outside option or budget that sets a price."""
    graph, pairs, goods, buyers = nx.DiGraph(), market.pairs, market.goods.tolist(), market.buyers.tolist()
    prefixes = {kind: f"{kind}:" for kind in ("outside", "budget")}
    for kind in prefixes:  # a root must not take the label of a good
        while any(good.startswith(prefixes[kind]) for good in goods):
            prefixes[kind] += ":"
    for good, price, reserve in zip(goods, prices.tolist(), market.reserves.tolist(), strict=False):
        graph.add_node(good, kind="good", price=price, reserve=reserve)
    for against, pair in chains:
        buyer, good = buyers[pairs.buyer[pair]], pairs.good[pair]
        if against != AT_BUDGET and pairs.good[against] != market.null:
            source = goods[pairs.good[against]]
        else:
            kind, price = ("budget", prices.item(good)) if against == AT_BUDGET else ("outside", 0.0)
            source = prefixes[kind] + buyer
            graph.add_node(source, kind=kind, price=price, reserve=0.0)
        graph.add_edge(source, goods[good], buyer=buyer)
    return graph


def chain_table(forest: nx.DiGraph) -> pd.DataFrame:
    """By good: who sets its price, against which other good, and the root and length of its chain."""
    rows = {node: (price, "", "", node, 0) for node, price in forest.nodes.data("price")}
    for node in nx.topological_sort(forest):
        for source, _, buyer in forest.in_edges(node, "buyer"):
            *_, root, depth = rows[source]
            rows[node] = forest.nodes[node]["price"], buyer, source, root, depth + 1
    goods = pd.Index([node for node, kind in forest.nodes.data("kind") if kind == "good"], name="good")
    columns = ["price", "set_by", "against", "root", "depth"]
    return pd.DataFrame([rows[good] for good in goods], goods, columns)


@dataclass(frozen=True, eq=False)
class Structure:
    """An allocation with a forest of indifference: what section 4 calls a GA-structure.

    Made by `AssignmentMarket.structures`.

    Attributes
    ----------
    allocation : dict
        Each buyer's good, or None for buying nothing.
    forest : networkx.DiGraph
        As `AssignmentResult.forest` gives it.
    prices : Series or None
        The prices that the forest generates. None if one is below its reserve or beyond its buyer's means.
    is_equilibrium : bool
        Whether those are an equilibrium, in which case they are the minimum prices (Theorem 3).
    """

    allocation: dict[str, str | None]
    forest: nx.DiGraph
    prices: pd.Series | None
    is_equilibrium: bool


def count_structures(buyers: int, goods: int) -> int:
    """The number of GA-structures in which everyone buys: allocations times rooted forests (section 4).

    The paper's sum over k of C(m, k) k m^(m-1-k) forests on m goods is (m + 1)^(m-1).

    Parameters
    ----------
    buyers, goods : int
        How many there are, each at least 1.

    Returns
    -------
    int
        The exact count, which is 0 with more buyers than goods.

    Examples
    --------
    >>> count_structures(3, 4)
    384
    """
    sizes = Arguments.of("count_structures", buyers=buyers, goods=goods)
    buyers, goods = sizes.required("buyers"), sizes.required("goods")
    return math.perm(goods, buyers) * (buyers + 1) ** (buyers - 1)


def structures(bids: Bids) -> Iterator[Structure]:
    """Every GA-structure, those with null goods included."""
    market = bids.market
    if (market.counts != 1).any() or (market.units != 1).any() or max(len(market.buyers), market.null) > MOST:
        raise InputError(
            f"GA-structures are listed only for up to {MOST} buyers and {MOST} goods, with every count and "
            "units equal to 1. Use solve() for this market."
        )
    choices = product(*(range(*ends) for ends in pairwise(market.pairs.starts.tolist())))
    return (_structure(bids, held, chains) for held in choices for chains in _forests(market, held))


def _forests(market: AssignmentData, held: tuple[int, ...]) -> Iterator[Chains]:
    """If each buyer can hold this pair: each sold good is a root, or is priced by somebody else."""
    buyer, good = market.pairs.buyer.tolist(), market.pairs.good.tolist()
    sold = [good[pair] for pair in held if good[pair] != market.null]
    if len(set(sold)) < len(sold):
        return
    rivals = [[pair for pair, k in enumerate(good) if k == each and pair not in held] for each in sold]
    for setters in product(*([None, *pairs] for pairs in rivals)):
        links = {good[pair]: (held[buyer[pair]], pair) for pair in setters if pair is not None}
        sorter = TopologicalSorter({each: [good[against]] for each, (against, _) in links.items()})
        with suppress(CycleError):
            yield [links[each] for each in sorter.static_order() if each in links]


def _structure(bids: Bids, held: tuple[int, ...], chains: Chains) -> Structure:
    market, prices = bids.market, chain_prices(bids, chains)
    goods, forest = market.pairs.good[list(held)], chain_graph(market, chains, prices)
    allocation = {buyer: market.labels[1][good] for buyer, good in zip(market.buyers, goods, strict=True)}
    valid = np.isfinite(prices) & (prices >= market.reserves - bids.tolerance(prices, TOLERANCE))
    if not valid.all() or (prices[goods] > market.wealth).any():
        return Structure(allocation, forest, None, False)
    found = ExtremePrices.at(prices, Holdings(np.arange(len(held)), goods, market.counts))
    envious = Rivals(market, prices, found.strict, found.holdings).envied(TOLERANCE).any()  # as most are
    is_equilibrium = not envious and not certify(market, found, "min").failures
    return Structure(allocation, forest, pd.Series(prices[:-1], market.goods, name="price"), is_equilibrium)
