"""Linear utility as linear programs (Shapley and Shubik 1972), stated in Pyomo and solved by HiGHS."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.assignment.answer import ExtremePrices, Holdings
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import AssignmentData, Extreme
from rbsm_opt.assignment.game.search import Iterations
from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.solvers.highs import solve_lp

Surplus = Mapping[tuple[int, int], float]  # by buyer and good, the null good included

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class LinearPrograms:
    """Finds the allocation with the most surplus, then the extreme prices that support it."""

    def __init__(self) -> None:
        self.variables = self.constraints = 0
        self.build_seconds = 0.0
        self._allocation: Holdings | None = None

    def solve(self, bids: Bids, extreme: Extreme, iterations: Iterations) -> ExtremePrices:
        """Budgets are set aside, except that nobody buys what they cannot pay the reserve for."""
        market, buyer, good = bids.market, bids.market.pairs.buyer, bids.market.pairs.good
        gains = bids.willingness - market.reserves[good]
        viable = np.flatnonzero((gains >= 0) & (market.reserves[good] <= market.wealth[buyer]))
        # HiGHS's tolerances are absolute. A power of 2 rounds nothing.
        unit = 2.0 ** (math.frexp(gains.max())[1] - 12)
        surplus = {(buyer.item(pair), good.item(pair)): gains.item(pair) / unit for pair in viable}
        if self._allocation is None:
            model = self._solved(iterations, _allocation_model, market, surplus)
            self._allocation = Holdings.of((*pair, round(model.trades[pair].value)) for pair in surplus)
        model = self._solved(iterations, _price_model, market, surplus, self._allocation, extreme)
        premiums = np.maximum([premium.value for premium in model.premium.values()], 0.0)
        return ExtremePrices.at(market.reserves + unit * premiums, self._allocation)

    def run(self, iterations: int, seconds: float) -> Run:
        return Run("lp", "HiGHS", iterations, seconds, self.build_seconds, self.variables, self.constraints)

    def _solved(self, iterations: Iterations, build: Any, *arguments: Any) -> Any:
        started = perf_counter()
        model = build(*arguments)
        self.build_seconds += perf_counter() - started
        self.variables += model.nvariables()
        self.constraints += model.nconstraints()
        solution = solve_lp(model, options=_OPTIONS)
        iterations.spend(solution.iterations)
        if not solution.converged:
            raise ConvergenceError(
                f"HiGHS ended with the status '{solution.status}'. Use the formulation 'game'.",
                iterations=iterations.steps,
            )
        return model


def _allocation_model(data: AssignmentData, surplus: Surplus) -> Any:
    model = pyo.ConcreteModel("allocation")
    model.trades = pyo.Var(list(surplus), within=pyo.NonNegativeReals)
    of_buyer, of_good = defaultdict(list), defaultdict(list)
    for (buyer, good), trade in model.trades.items():
        of_buyer[buyer].append(trade)
        of_good[good].append(trade)

    @model.Constraint(list(of_buyer))
    def everyone_chooses(m: Any, buyer: int) -> Any:
        return sum(of_buyer[buyer]) == data.counts.item(buyer)

    @model.Constraint([good for good in of_good if good != data.null])
    def supply(m: Any, good: int) -> Any:
        return sum(of_good[good]) <= data.units.item(good)

    total = sum(gain * model.trades[pair] for pair, gain in surplus.items())
    model.surplus = pyo.Objective(expr=total, sense=pyo.maximize)
    return model


def _price_model(data: AssignmentData, surplus: Surplus, holdings: Holdings, extreme: Extreme) -> Any:
    """The optimal face of the allocation's dual. `premium` is the price less the reserve."""
    traded = set(zip(holdings.buyer.tolist(), holdings.good.tolist(), strict=True))
    sold_out = np.append(holdings.unsold(data)[:-1] == 0, False)

    model = pyo.ConcreteModel("prices")
    model.premium = pyo.Var(range(data.null + 1), bounds=lambda m, good: (0, None if sold_out[good] else 0))
    model.gain = pyo.Var(range(len(data.buyers)))

    @model.Constraint(list(surplus))
    def no_envy(m: Any, buyer: int, good: int) -> Any:
        shared = m.gain[buyer] + m.premium[good]
        return shared == surplus[buyer, good] if (buyer, good) in traded else shared >= surplus[buyer, good]

    sense = pyo.minimize if extreme == "min" else pyo.maximize
    model.level = pyo.Objective(expr=sum(model.premium.values()), sense=sense)
    return model
