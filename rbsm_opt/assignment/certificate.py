"""Theorem 2 and its mirror image, checked on the demand graph from prices and an allocation alone."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.structure import Holdings, empty_chains
from rbsm_opt.assignment.utility import Array

TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Certificate:
    """Each residual is a share of a price, or for `clearing` a number of units."""

    residuals: dict[str, float]
    chains: nx.DiGraph  # as in `Equilibrium`, found afresh

    @property
    def failures(self) -> list[str]:
        return [name for name, residual in self.residuals.items() if not residual <= TOLERANCE]


def affordable(data: Data, prices: Array) -> np.ndarray:
    """[buyer, good]. Rounding may put a price a few last digits above the wealth that set it."""
    return prices <= data.wealth[:, None] * (1 + 1e-14)


def certify(data: Data, prices: Array, holdings: Holdings, extreme: Extreme) -> Certificate:
    """Whether this is an equilibrium, and whether chains of indifference hold every price at its extreme."""
    buyer, held, number = holdings
    unit = data.tolerance(prices, 1.0)
    within_means = affordable(data, prices)[buyer]
    envy = data.envy(buyer[:, None], held[:, None], np.arange(data.null + 1), prices, unit)
    envy[~within_means] = -np.inf
    premium = (prices - data.reserves) / unit

    placed, unsold = np.zeros_like(data.counts), np.append(data.units, 0)
    np.add.at(placed, buyer, number)
    np.subtract.at(unsold, held, number)
    unsold[-1] = 0
    miscounted = [np.abs(placed - data.counts).max(), -unsold.min(), -number.min(initial=0)]

    if extreme == "min":
        roots = np.abs(premium) <= TOLERANCE
    else:
        roots = np.append(unsold[:-1] > 0, True)
    chains, weakest = _chains(data, holdings, np.abs(envy), roots, extreme)
    residuals = {
        "clearing": max(miscounted),
        "budgets": np.max((prices[held] - data.wealth[buyer]) / unit[held], initial=0.0),
        "buyers": np.max(envy, initial=0.0) if (data.values[buyer, held] > -np.inf).all() else np.inf,
        "sellers": np.max(np.where(unsold > 0, np.abs(premium), -premium)),
        "chains": weakest,
    }
    return Certificate({name: float(residual) + 0.0 for name, residual in residuals.items()}, chains)


def _chains(
    data: Data, holdings: Holdings, gaps: Array, roots: np.ndarray, extreme: Extreme
) -> tuple[nx.DiGraph, float]:
    """Grow a forest from the roots, and give the largest gap from indifference on it; inf if it falls short.

    A price cannot fall if a buyer who holds a pinned good is indifferent to it. It cannot rise if a buyer
    who holds it is indifferent to a pinned good.
    """
    chains, pinned, weakest = empty_chains(data), roots.copy(), 0.0
    rows, goods = np.nonzero(gaps <= TOLERANCE)
    tails, heads = (holdings.good[rows], goods) if extreme == "min" else (goods, holdings.good[rows])
    order = np.argsort(tails, kind="stable")
    out_of = np.split(order, np.searchsorted(tails[order], np.arange(1, len(roots))))
    queue = np.flatnonzero(roots).tolist()
    for tail in queue:
        for edge in out_of[tail][~pinned[heads[out_of[tail]]]]:
            if not pinned[head := int(heads[edge])]:
                pinned[head] = True
                queue.append(head)
                chains.add_edge(tail, head, buyer=int(holdings.buyer[rows[edge]]))
                weakest = max(weakest, gaps[rows[edge], goods[edge]])
    return chains, weakest if pinned.all() else np.inf
