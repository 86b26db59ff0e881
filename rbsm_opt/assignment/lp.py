"""Linear utility as linear programs (Shapley and Shubik 1972), stated in Pyomo and solved by HiGHS.

The first finds the allocation with the most surplus. The prices that support it are the solutions of its
dual, and the second program finds the lowest or the highest of those.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Extreme, ExtremePrices, Holdings
from rbsm_opt.assignment.game import Iterations
from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.solvers.highs import solve_lp

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class LinearPrograms:
    """Budgets are set aside, except that nobody buys what they cannot pay the reserve for."""

    def __init__(self, bids: Bids, iterations: Iterations) -> None:
        self.market, self.iterations = bids.market, iterations
        self.variables = self.constraints = 0
        self.build_seconds = 0.0
        market, buyer, good = bids.market, bids.market.pairs.buyer, bids.market.pairs.good
        gains = bids.willingness - market.reserves[good]
        viable = np.flatnonzero((gains >= 0) & (market.reserves[good] <= market.wealth[buyer]))
        # HiGHS's tolerances are absolute, so the surplus is scaled. A power of 2 rounds nothing.
        self.unit = 2.0 ** (math.frexp(gains.max())[1] - 12)
        self.surplus = {(buyer.item(pair), good.item(pair)): gains.item(pair) / self.unit for pair in viable}

    @cached_property
    def allocation(self) -> Holdings:
        market, started, model = self.market, perf_counter(), pyo.ConcreteModel("allocation")
        model.trades = pyo.Var(list(self.surplus), within=pyo.NonNegativeReals)
        of_buyer, of_good = defaultdict(list), defaultdict(list)
        for (buyer, good), trade in model.trades.items():
            of_buyer[buyer].append(trade)
            of_good[good].append(trade)

        @model.Constraint(list(of_buyer))
        def everyone_chooses(m: Any, buyer: int) -> Any:
            return sum(of_buyer[buyer]) == market.counts.item(buyer)

        @model.Constraint([good for good in of_good if good != market.null])
        def supply(m: Any, good: int) -> Any:
            return sum(of_good[good]) <= market.units.item(good)

        total = sum(gain * model.trades[pair] for pair, gain in self.surplus.items())
        model.surplus = pyo.Objective(expr=total, sense=pyo.maximize)
        self._solve(model, started)
        return Holdings.of(
            (buyer, good, round(model.trades[buyer, good].value)) for buyer, good in self.surplus
        )

    def solve(self, extreme: Extreme) -> ExtremePrices:
        """`premium` is the price less the reserve."""
        market, holdings = self.market, self.allocation
        traded = set(zip(holdings.buyer.tolist(), holdings.good.tolist(), strict=True))
        sold_out = np.append(holdings.unsold(market)[:-1] == 0, False)
        started, model = perf_counter(), pyo.ConcreteModel("prices")
        model.premium = pyo.Var(
            range(len(sold_out)), bounds=lambda m, good: (0, None if sold_out[good] else 0)
        )
        model.gain = pyo.Var(range(len(market.buyers)))

        @model.Constraint(list(self.surplus))
        def no_envy(m: Any, buyer: int, good: int) -> Any:
            shared, surplus = m.gain[buyer] + m.premium[good], self.surplus[buyer, good]
            return shared == surplus if (buyer, good) in traded else shared >= surplus

        sense = pyo.minimize if extreme == "min" else pyo.maximize
        model.level = pyo.Objective(expr=sum(model.premium.values()), sense=sense)
        self._solve(model, started)
        premiums = np.maximum([premium.value for premium in model.premium.values()], 0.0)
        return ExtremePrices.at(market.reserves + self.unit * premiums, holdings)

    def run(self, iterations: int, seconds: float) -> Run:
        return Run("lp", "HiGHS", iterations, seconds, self.build_seconds, self.variables, self.constraints)

    def _solve(self, model: Any, started: float) -> None:
        self.build_seconds += perf_counter() - started
        self.variables += model.nvariables()
        self.constraints += model.nconstraints()
        solution = solve_lp(model, options=_OPTIONS)
        self.iterations.spend(solution.iterations)
        if not solution.converged:
            message = f"HiGHS ended with the status '{solution.status}'. Use the formulation 'game'."
            raise ConvergenceError(message, iterations=self.iterations.steps)
