"""Linear utility as linear programs (Shapley and Shubik 1972), stated in Pyomo and solved by HiGHS."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.game import Effort
from rbsm_opt.assignment.structure import Equilibrium, Holdings, chains_of
from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.solvers.highs import solve_lp

Surplus = Mapping[tuple[int, int], float]  # by buyer and good, the null good included

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class LinearPrograms:
    """A search that finds the allocation with the most surplus, then the extreme prices that support it."""

    def __init__(self) -> None:
        self.variables = self.constraints = 0
        self.build_seconds = 0.0
        self._allocations: dict[Data, Holdings] = {}

    def __call__(self, data: Data, extreme: Extreme, effort: Effort) -> Equilibrium:
        unit = 2.0 ** (math.frexp(data.scale)[1] - 12)  # HiGHS's tolerances are absolute; this rounds nothing
        gains = (data.willingness - data.reserves) / unit
        surplus = {(a, k): gains.item(a, k) for a, k in np.argwhere(gains >= 0).tolist()}
        if data not in self._allocations:
            model = self._solved(effort, _allocation_model, data, surplus)
            self._allocations[data] = Holdings.of(
                [(*pair, round(model.trades[pair].value)) for pair in surplus]
            )
        holdings = self._allocations[data]
        model = self._solved(effort, _price_model, data, surplus, holdings, extreme)
        prices = data.reserves + unit * np.array([premium.value for premium in model.premium.values()])
        return Equilibrium(prices, holdings, chains_of(data, prices, holdings, extreme))

    def run(self, iterations: int, seconds: float) -> Run:
        return Run("lp", "HiGHS", iterations, seconds, self.build_seconds, self.variables, self.constraints)

    def _solved(self, effort: Effort, build: Any, *arguments: Any) -> Any:
        started = perf_counter()
        model = build(*arguments)
        self.build_seconds += perf_counter() - started
        self.variables += model.nvariables()
        self.constraints += model.nconstraints()
        solution = solve_lp(model, options=_OPTIONS)
        effort.spend(solution.iterations)
        if not solution.converged:
            raise ConvergenceError(
                f"HiGHS ended with the status '{solution.status}'. Use the formulation 'game'.",
                iterations=effort.steps,
            )
        return model


def _allocation_model(data: Data, surplus: Surplus) -> Any:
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


def _price_model(data: Data, surplus: Surplus, holdings: Holdings, extreme: Extreme) -> Any:
    """The optimal face of the allocation's dual. `premium` is the price less the reserve."""
    traded = set(zip(holdings.buyer.tolist(), holdings.good.tolist(), strict=True))
    sold_out = np.append(np.bincount(holdings.good, holdings.number, data.null + 1)[:-1] == data.units, False)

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
