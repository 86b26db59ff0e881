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

from typing import Any

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import Occupancy, RentalEquilibrium, checked
from rbsm_opt.rental.outside import outside_value
from rbsm_opt.rental.parameters import Array, Values
from rbsm_opt.solvers.linear import LinearSolution, solve_linear

PROGRAMS = 200  # for each extreme
_SETTLED = 1e-12  # a relative change in rents that is only rounding
_MONEY = 1e4  # the largest bid as HiGHS sees it, so that its tolerance is below rounding
_OPTIONS: dict[str, Any] = {
    "presolve": "off",  # each program starts from the last one's basis
    "dual_feasibility_tolerance": 1e-9,
    "simplex_dual_edge_weight_strategy": 1,  # Devex pricing, which takes a fifth of the steps here
}


def solve_by_flow(
    data: RentalData, values: Values, extremes: tuple[str, ...], max_iterations: int | None
) -> RentalEquilibrium:
    outside_value(data, values)  # refuses a market in which not everybody can rent
    network, rents, occupancy = _Network(data, values), {}, {}
    limit = PROGRAMS * len(extremes) if max_iterations is None else max_iterations
    for prices in extremes:
        unchanged = 0
        while unchanged < 2:
            if network.programs >= limit:
                raise ConvergenceError(
                    f"The flow's {prices}imum rents still move after {limit:,} iterations. "
                    "Raise max_iterations, or use the formulation 'game'.",
                    iterations=limit,
                )
            before = network.rents
            network.solve(prices)
            settled = np.allclose(network.rents, before, rtol=_SETTLED, atol=_SETTLED * np.median(before))
            unchanged = unchanged + 1 if settled else 0
        rents[prices], occupancy[prices] = network.rents, Occupancy.of(data, values, network.households())
    return checked(data, RentalEquilibrium(rents, occupancy, network.programs))


class _Network:
    """Arrays are by group and rank, the best option first. A move leads from a rank to the one before it."""

    def __init__(self, data: RentalData, values: Values) -> None:
        self._data, self._values, self._supply = data, values, data.supply(values)
        categories, groups = len(data.categories.index), data.populations
        quality = np.array([data.option_quality(values, group.weights) for group in groups])
        self._order = ranking(quality)[:, : categories + (data.outside is not None)]
        self._gaps = -np.diff(np.take_along_axis(quality, self._order, axis=1))
        self._sizes = np.array([[group.households] for group in groups])
        widths = 4 ** np.arange(int(self._sizes.max()).bit_length() // 2 + 2)
        self._offsets = np.r_[-widths[::-1], 0, widths]  # from a boundary to the ends of the lumps

        units = np.cumsum(np.append(data.categories.counts, 0)[self._order], axis=1)
        self._movers = np.rint(self._sizes * np.minimum(units[:, :-1] / data.households, 1))
        self._bids = np.full(self._order.shape, data.reserves(values).min())
        self._cheapest = np.full(categories, np.inf)
        np.minimum.at(self._cheapest, self._supply.category, self._supply.cost)
        self.rents, self.programs = self._cheapest, 0

        self._matrix = self._incidence().tocsr()
        self._last: LinearSolution | None = None

    def _incidence(self) -> sparse.csc_array:
        """Outflow less inflow, of ranks and categories (rows) along lumps of moves, exits and supply."""
        ranks = np.arange(self._order.size).reshape(self._order.shape)
        lumps, end = len(self._offsets) - 1, ranks.size + len(self._cheapest)  # where every household ends
        tails = np.r_[np.repeat(ranks[:, 1:], lumps), ranks.ravel(), ranks.size + self._supply.category]
        heads = np.r_[
            np.repeat(ranks[:, :-1], lumps),
            ranks.size + self._order.ravel(),
            np.full(len(self._supply.cost), end),
        ]
        nodes = sparse.eye_array(end, end + 1, format="csc")
        return sparse.csc_array(nodes[:, tails] - nodes[:, heads])

    def _premiums(self, ranks: Array) -> Array:
        """What the households of these ranks would pay for each move, within their budgets."""
        g, values = self._data.consumption, self._values
        groups = zip(ranks, self._data.populations, strict=True)
        incomes = np.array([self._data.incomes.at(values, own, group.households) for own, group in groups])
        money = incomes - self._bids[:, 1:, None]
        budget = money - g.subsistence(values)
        with np.errstate(all="ignore"):
            premiums = g.premium(values, money + g.shift(values), self._gaps[..., None])
        return np.where(budget > 0, np.fmin(premiums, budget), budget)

    def solve(self, prices: str) -> None:
        """One program. A sliver of a household more (less) at every node picks the highest (lowest) duals."""
        ends = np.clip(self._movers[..., None] + self._offsets, 0, self._sizes[..., None])
        middles = np.minimum((ends[..., :-1] + ends[..., 1:] + 1) / 2, self._sizes[..., None]).clip(1)
        premiums, exits = self._premiums(middles).ravel(), self._order.size
        unit = (max(self._bids.max(), self.rents.max(), 1e-3 * premiums.max(initial=0)) or 1.0) / _MONEY
        costs = np.r_[-premiums, np.zeros(exits), self._supply.cost] / unit
        capacities = np.r_[np.diff(ends).ravel(), np.full(exits, np.inf), self._supply.units]
        entering = np.zeros(self._order.shape)
        entering[:, -1:] = self._sizes
        balance = np.r_[entering.ravel(), np.zeros(len(self.rents))]
        balance += (0.25 if prices == "max" else -0.25) / len(balance)

        found = solve_linear(
            costs, self._matrix, balance, balance, 0, capacities, start=self._last, options=_OPTIONS
        )
        self._last = found
        self.programs += 1
        if found.status != "optimal":
            raise ConvergenceError(
                f"HiGHS found no flow of households ({found.status}). Use the formulation 'game'.",
                iterations=self.programs,
            )
        moving = np.reshape(found.x[: len(premiums)], middles.shape)
        duals = unit * found.row_prices
        self._movers, self._bids = np.rint(moving.sum(axis=2)), duals[:exits].reshape(self._order.shape)
        self.rents = np.maximum(duals[exits:], self._cheapest)  # an empty category is offered at its cost

    def households(self) -> Array:
        """By group and option."""
        found = np.zeros((len(self._sizes), len(self.rents) + 1), np.int64)
        np.put_along_axis(found, self._order, np.diff(self._movers, prepend=0, append=self._sizes), axis=1)
        return found
