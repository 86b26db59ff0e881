"""Linear utility as linear programs (Shapley and Shubik 1972), solved by HiGHS.

The first finds the allocation with the most surplus:

    max sum surplus[a, k] trades[a, k]    where each buyer trades once, and no good is oversold

The prices that support it solve its dual, and the second finds the lowest or the highest of those. With the
price less the reserve as `premium`, which is 0 for a good that is not sold out:

    min or max sum premium[k]    where gain[a] + premium[k] >= surplus[a, k], with equality if they trade
"""

from __future__ import annotations

import math
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, ExtremePrices, Holdings
from rbsm_opt.assignment.game import Iterations
from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.extremes import Extreme
from rbsm_opt.solvers.linear import solve_linear

MOST_PAIRS = 5_000_000
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class LinearPrograms:
    """Budgets are set aside, except that nobody buys what they cannot pay the reserve for."""

    def __init__(self, bids: Bids, iterations: Iterations) -> None:
        started, market, pairs = perf_counter(), bids.market, bids.market.pairs
        if market.form != "linear":
            raise InputError("The formulation 'lp' needs linear utility. Use 'game'.")
        if iterations.trace is not None:
            raise InputError("Only the formulation 'game' has steps to trace. Use it, or leave that out.")
        if (size := len(pairs) - len(market.buyers)) > MOST_PAIRS:
            raise InputError(f"The formulation 'lp' takes {MOST_PAIRS:,} pairs, not {size:,}. Use 'game'.")
        gains = bids.willingness - market.reserves[pairs.good]
        viable = (gains >= 0) & (market.reserves[pairs.good] <= market.wealth[pairs.buyer])
        # HiGHS's tolerances are absolute, so the surplus is scaled. A power of 2 rounds nothing.
        self.unit = 2.0 ** (math.frexp(gains.max())[1] - 12)
        self.market, self.iterations = market, iterations
        pairs, self.surplus = pairs[viable], gains[viable] / self.unit
        # A row for each pair, with a 1 in the column of its good and in that of its buyer.
        ends = np.column_stack([pairs.good, market.null + 1 + pairs.buyer]).ravel()
        self.parties = csr_array((np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)))
        self.build_seconds, self.size = perf_counter() - started, np.zeros(2, int)  # variables, constraints

        least = np.r_[np.zeros(market.null + 1), market.counts]
        most = np.r_[market.units, np.inf, market.counts]
        trades = self._solve(True, self.surplus, self.parties.T, least, most, 0, np.inf)
        self.traded = traded = trades > 0.5
        self.holdings = Holdings(pairs.buyer[traded], pairs.good[traded], trades[traded].round().astype(int))

    def solve(self, extreme: Extreme) -> ExtremePrices:
        market, is_good = self.market, np.arange(self.parties.shape[1]) <= self.market.null
        lower, upper = np.where(is_good, 0, -np.inf), np.where(is_good, 0, np.inf)
        upper[: market.null][self.holdings.unsold(market)[:-1] == 0] = np.inf
        shared = self.surplus, np.where(self.traded, self.surplus, np.inf)
        premiums = self._solve(extreme == "max", is_good, self.parties, *shared, lower, upper)[is_good]
        return ExtremePrices.at(market.reserves + self.unit * np.maximum(premiums, 0.0), self.holdings)

    def _solve(self, maximize: bool, *program: Any) -> Array:
        solution = solve_linear(*program, maximize=maximize, options=_OPTIONS)
        self.size += len(solution.x), len(solution.row_prices)
        self.iterations.spend(solution.iterations)
        if solution.status != "optimal":
            message = f"HiGHS ended with the status '{solution.status}'. Use the formulation 'game'."
            raise ConvergenceError(message, iterations=self.iterations.steps)
        return solution.x
