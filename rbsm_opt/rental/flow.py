"""Markets with taste groups, costs or an outside option, as a flow of households through a network.

Each group ranks the options (the categories, and not renting) by its own quality. Its households start at the
worst, the richer ones move further up, and each leaves for one option, which landlords supply at their steps
of cost. A move from an option to the next better is worth to a household the premium that it would pay:

    h_better + g(I - bid_worse - premium) = h_worse + g(I - bid_worse)

With the bids held, the flow of greatest worth is a linear program, whose duals are new bids and the rents. It
is solved again at the new bids until they stay as they are. Only households near a boundary between options
are told apart; those further off are lumped ever more coarsely, so time grows with the logarithm of their
number.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.rental.data import Answers, RentalData, ranking
from rbsm_opt.rental.schema import Array
from rbsm_opt.solvers.linear import LinearSolution, solve_linear

PROGRAMS = 200  # for each extreme
_SETTLED = 1e-12  # a relative change in rents that is only rounding
_MONEY = 1e4  # the largest bid as HiGHS sees it, so that its tolerance is below rounding
_OPTIONS = {
    "presolve": "off",  # each program starts from the last one's basis
    "dual_feasibility_tolerance": 1e-9,
    "simplex_dual_edge_weight_strategy": 1,  # Devex pricing, which takes a fifth of the steps here
}


def solve_flow(data: RentalData, extremes: tuple[str, ...], limit: int | None) -> tuple[Answers, int]:
    """The answers, and the number of programs that they took."""
    network, answers, programs = _Network(data), {}, 0
    limit = PROGRAMS * len(extremes) if limit is None else limit
    for prices in extremes:
        unchanged = 0
        while unchanged < 2:  # once is not enough: the households may still have moved
            if programs >= limit:
                cause = f"The flow's {prices}imum rents still move after {limit:,} iterations"
                remedy = "Raise max_iterations, or use the formulation 'game'."
                raise ConvergenceError(f"{cause}. {remedy}", iterations=limit)
            before, programs = network.rents, programs + 1
            if (status := network.solve(prices)) != "optimal":
                cause = f"HiGHS found no flow of households ({status})"
                raise ConvergenceError(f"{cause}. Use the formulation 'game'.", iterations=programs)
            settled = np.allclose(network.rents, before, rtol=_SETTLED, atol=_SETTLED * np.median(before))
            unchanged = unchanged + 1 if settled else 0
        answers[prices] = network.rents, network.households()
    return answers, programs


class _Network:
    """Arrays are by group and rank, the best option first. A move leads from a rank to the one before it."""

    def __init__(self, data: RentalData) -> None:
        self._data, self._supply = data, data.supply()
        categories, quality = len(data.categories.index), data.option_quality
        self._order = ranking(quality)[:, : categories + (data.outside is not None)]
        self._gaps = -np.diff(np.take_along_axis(quality, self._order, axis=1))
        self._sizes = np.array([[group.households] for group in data.groups])
        widths = 4 ** np.arange(int(self._sizes.max()).bit_length() // 2 + 2)
        self._offsets = np.r_[-widths[::-1], 0, widths]  # from a boundary to the ends of the lumps

        # At first each group has its share of every category, at the least rent that landlords take.
        units = np.cumsum(np.append(data.categories.counts, 0)[self._order], axis=1)
        self._movers = np.rint(self._sizes * np.minimum(units[:, :-1] / data.households, 1))
        self._bids = np.full(self._order.shape, data.reserves(data.values).min())
        self._cheapest = self.rents = np.full(categories, np.inf)
        np.minimum.at(self._cheapest, self._supply.category, self._supply.cost)
        self._matrix = self._incidence()
        self._last: LinearSolution | None = None

    def _incidence(self) -> sparse.csr_array:
        """Outflow less inflow, of ranks and categories (rows) along lumps of moves, exits and supply."""
        ranks = np.arange(self._order.size).reshape(self._order.shape)
        lumps, end = len(self._offsets) - 1, ranks.size + len(self.rents)  # where every household ends
        exits, supplied = ranks.size + self._order.ravel(), ranks.size + self._supply.category
        tails = np.r_[np.repeat(ranks[:, 1:], lumps), ranks.ravel(), supplied]
        heads = np.r_[np.repeat(ranks[:, :-1], lumps), exits, np.full(len(supplied), end)]
        nodes = sparse.eye_array(end, end + 1, format="csc")
        return sparse.csr_array(nodes[:, tails] - nodes[:, heads])

    @np.errstate(all="ignore")
    def _premiums(self, ranks: Array) -> Array:
        """What the households of these ranks would pay for each move, within their budgets."""
        data, values = self._data, self._data.values
        incomes = [data.incomes.at(values, ranks[n], group.households) for n, group in enumerate(data.groups)]
        money = np.array(incomes) - self._bids[:, 1:, None]
        budget = money - data.consumption.subsistence(values)
        premiums = data.consumption.premium(values, money, self._gaps[..., None])
        return np.where(budget > 0, np.fmin(premiums, budget), budget)

    def solve(self, prices: str) -> str:
        """One program, whose status is returned."""
        ends = np.clip(self._movers[..., None] + self._offsets, 0, self._sizes[..., None])
        middles = np.minimum((ends[..., :-1] + ends[..., 1:] + 1) / 2, self._sizes[..., None]).clip(1)
        premiums, exits = self._premiums(middles).ravel(), self._order.size
        unit = (max(self._bids.max(), self.rents.max(), 1e-3 * premiums.max(initial=0)) or 1.0) / _MONEY
        costs = np.r_[-premiums, np.zeros(exits), self._supply.cost] / unit
        most = np.r_[np.diff(ends).ravel(), np.full(exits, np.inf), self._supply.units]
        entering = np.zeros(self._order.shape)
        entering[:, -1:] = self._sizes
        net = np.r_[entering.ravel(), np.zeros(len(self.rents))]
        # A sliver of a household more (less) at every node picks the highest (lowest) duals.
        net += (0.25 if prices == "max" else -0.25) / len(net)

        found = solve_linear(costs, self._matrix, net, net, 0, most, start=self._last, options=_OPTIONS)
        self._last = found
        moving, duals = found.x[: len(premiums)].reshape(middles.shape), unit * found.row_prices
        self._movers, self._bids = np.rint(moving.sum(axis=2)), duals[:exits].reshape(self._order.shape)
        self.rents = np.maximum(duals[exits:], self._cheapest)  # an empty category is offered at its cost
        return found.status

    def households(self) -> Array:
        """By group and option."""
        found = np.zeros(self._data.option_quality.shape, np.int64)
        np.put_along_axis(found, self._order, np.diff(self._movers, prepend=0, append=self._sizes), axis=1)
        return found
