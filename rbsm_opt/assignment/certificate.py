"""Theorem 2 and its mirror image, checked on the demand graph from prices and an allocation alone."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.structure import Holdings, empty_chains
from rbsm_opt.assignment.utility import Array, Indices

TOLERANCE = 1e-9
ROUNDING = 1e-14
STEEPEST = 1e6  # one price's change per unit of another's, beyond which a tie in the second settles nothing


@dataclass(frozen=True, eq=False)
class Certificate:
    """Each residual is a share of a price, or for `clearing` a number of units."""

    residuals: dict[str, float]
    close_call: tuple[int, int, int] | None  # a good, and two buyers whose bids for it rounding cannot rank

    @property
    def failures(self) -> list[str]:
        return [name for name, residual in self.residuals.items() if not residual <= TOLERANCE]


def certify(data: Data, prices: Array, holdings: Holdings, extreme: Extreme) -> Certificate:
    """Whether this is an equilibrium, and whether chains of indifference hold every price at its extreme."""
    buyer, held, number = holdings
    envy = np.where(data.affordable(prices)[buyer], _envy(data, prices, holdings), -np.inf)
    unit, unsold = data.tolerance(prices, 1.0), holdings.unsold(data)
    premium = (prices - data.reserves) / unit
    placed = np.zeros_like(data.counts)
    np.add.at(placed, buyer, number)
    residuals = {
        "clearing": max(np.abs(placed - data.counts).max(), -unsold.min(), -number.min(initial=0)),
        "budgets": np.max((prices[held] - data.wealth[buyer]) / unit[held], initial=0.0),
        "buyers": np.max(envy, initial=0.0) if (data.values[buyer, held] > -np.inf).all() else np.inf,
        "sellers": np.max(np.where(unsold > 0, np.abs(premium), -premium)),
        "chains": _grow(data, prices, holdings, np.abs(envy), extreme)[1],
    }
    close_call = _close_call(data, prices, holdings, np.abs(envy))
    return Certificate({name: float(residual) + 0.0 for name, residual in residuals.items()}, close_call)


def chains_of(data: Data, prices: Array, holdings: Holdings, extreme: Extreme) -> nx.DiGraph:
    """Chains of indifference for prices that were found without them, budgets aside."""
    return _grow(data, prices, holdings, np.abs(_envy(data, prices, holdings)), extreme)[0]


def _envy(data: Data, prices: Array, holdings: Holdings) -> Array:
    """[holding, good], as a share of a price."""
    buyer, held, goods = holdings.buyer[:, None], holdings.good[:, None], np.arange(data.null + 1)
    return data.envy(buyer, held, goods, prices, data.tolerance(prices, 1.0))


def _grow(
    data: Data, prices: Array, holdings: Holdings, gaps: Array, extreme: Extreme
) -> tuple[nx.DiGraph, float]:
    """A forest of the goods that are pinned, and its largest gap from indifference; inf if any is not.

    A price cannot fall if it is the reserve, or if a buyer who holds a pinned good is indifferent to it.
    It cannot rise if units are unsold, or if a buyer who holds it is indifferent to a pinned good.
    """
    rows, goods = np.nonzero(gaps <= TOLERANCE)
    if extreme == "min":
        pinned = np.abs(prices - data.reserves) <= data.tolerance(prices, ROUNDING)
        tails, heads = holdings.good[rows], goods
    else:
        pinned = np.append(holdings.unsold(data)[:-1] > 0, True)
        tails, heads = goods, holdings.good[rows]
    chains, gap, weakest = empty_chains(data), gaps[rows, goods], 0.0
    for allowed in (ROUNDING, 1e-12, TOLERANCE):  # the closest ties first
        edges = np.flatnonzero(gap <= allowed)
        for edge in edges[_breadth_first(tails[edges], heads[edges], pinned)]:
            chains.add_edge(tails.item(edge), heads.item(edge), buyer=holdings.buyer.item(rows[edge]))
            weakest = max(weakest, gap[edge])
        if pinned.all():
            return chains, weakest
    premium = np.abs(prices - data.reserves) / data.tolerance(prices, 1.0)
    return chains, premium[~pinned].max(initial=weakest) if extreme == "min" else np.inf


def _breadth_first(tails: Indices, heads: Indices, reached: np.ndarray) -> list[int]:
    """The edges of a search from the nodes that are `reached`, which it marks as it goes."""
    order = np.argsort(tails, kind="stable")
    out_of = np.split(order, np.searchsorted(tails[order], np.arange(1, len(reached))))
    queue, used = np.flatnonzero(reached).tolist(), []
    for tail in queue:
        edges = out_of[tail][~reached[heads[out_of[tail]]]]
        found, first = np.unique(heads[edges], return_index=True)
        reached[found] = True
        queue += found.tolist()
        used += edges[first].tolist()
    return used


def _close_call(data: Data, prices: Array, holdings: Holdings, gaps: Array) -> tuple[int, int, int] | None:
    """Two buyers tied for a good at the very end of their means, where its last digit sways other prices."""
    rows, goods = np.nonzero(gaps <= TOLERANCE)
    buyers, held = holdings.buyer[rows], holdings.good[rows]
    dear, cheap = np.where(prices[goods] > prices[held], [goods, held], [held, goods])
    nudge = data.tolerance(prices, TOLERANCE)[dear]
    sway = np.abs(data.bid(buyers, dear, prices[dear] - nudge, cheap) - prices[cheap])
    steep = sway > STEEPEST * nudge
    pairs = np.unique([dear[steep], buyers[steep]], axis=1).T.tolist()
    for (good, one), (again, other) in pairwise(pairs):
        if good == again:
            return good, one, other
    return None
