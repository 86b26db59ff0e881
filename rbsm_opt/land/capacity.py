"""The linear program behind the first stage: can everyone be housed, with room to spare?

    maximise t,    with each new unit, flow, vacancy and limit's slack at least t times its typical size

| Row      | Its condition                                                    |
| -------- | ---------------------------------------------------------------- |
| class    | Its flows, and those who leave, add up to its agents             |
| pattern  | Its flows, vacancies and demolition are its stock and new units  |
| supplier | Its new units are its share, if shares are given                 |
| limit    | It holds                                                         |

Clusters that may bid in the same places are one *class*, and options open to the same clusters are one
*pattern*. Agents *flow* from classes to patterns, so a market without barred bids has a single flow.
The variables are what each quantity has beyond t times its typical size, and the rows are scaled to about 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.submarkets import Layout
from rbsm_opt.solvers.linear import solve_linear

AMPLE = 1e-3  # a margin that leaves no doubt
SOME = 1e-7  # of the stock is always kept and always pulled down, and of a cluster always stays
CITIES = 100  # a limit of more than so many whole cities is as good as none, or can never be met
POOLED = 200  # ways to build, above which a smaller program is tried first
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
PRIMAL_SIMPLEX = {"presolve": "off", "simplex_strategy": 4}  # five times faster than dual on a city


@dataclass(frozen=True)
class Shortfall:
    """The most that can be housed, and what stands in the way of more."""

    unhoused: float
    unfilled: float  # units of stock that nobody can take
    limits: Mask  # [limit]
    agents: Mask  # [agent]: together they do not fit where they may bid
    options: Mask  # [zone, type]: together they have too few bidders


class Capacity:
    """The program's rows and columns, and the questions that the first stage puts to it."""

    def __init__(self, data: LandData, layout: Layout) -> None:
        self.data, self.layout, limits = data, layout, layout.limits
        self.unit = data.counts.sum() / max(layout.active.sum(), 1)
        self.heaviest = np.maximum(*limits.extreme_weights(layout.wanted, layout.bidding))
        self.heaviest[self.heaviest == 0] = 1.0
        self.class_of, self.pattern_of, self.flows = _flows(layout, self.heaviest)

        # Rows
        reach = CITIES * (data.counts.sum() + data.stock.sum()) * self.heaviest
        self.beyond_reach = limits.room.clip(max=-reach) + reach  # <= 0: no supply could make it up
        demand = np.bincount(self.class_of, data.counts) / self.unit
        stock = np.bincount(self.pattern_of, _stock_without_rounding(data, layout).ravel()) / self.unit
        shares = np.empty(0) if data.shares is None else data.shares * layout.new_total / self.unit
        room = limits.room.clip(-reach, reach) / self.heaviest / self.unit
        upper = np.concatenate([demand, stock, shares, room])
        ends = np.cumsum([len(demand), len(stock), len(shares)])
        self.classes, self.patterns, suppliers, self.limits = np.split(np.arange(len(upper)), ends)
        self.scale = np.where(upper == 0, 1.0, np.abs(upper).clip(1e-6, 1.0))
        self.scale[self.patterns] = 1.0
        self.scale = np.maximum(self.scale, np.abs(upper) / 1e6)
        self.upper = upper / self.scale
        self.lower = np.where(np.append(np.arange(ends[2]) < ends[1], limits.equality), self.upper, -np.inf)

        # Columns: new units, and then flows, vacancies, agents who leave and units that are pulled down
        self.offers = np.flatnonzero(layout.wanted)
        option, supplier = np.divmod(self.offers, len(data.suppliers))
        signs = [(self.patterns[self.pattern_of[option]], -1.0)]
        signs += [(suppliers[supplier], 1.0)] if len(shares) else []
        self.building = self._columns(signs, limits.per_unit, self.offers)
        into, bidder = np.divmod(self.flows, len(data.agents))
        pattern, class_ = self.pattern_of[into], self.class_of[bidder]
        self.moving = self._columns([(class_, 1), (self.patterns[pattern], 1)], limits.per_agent, self.flows)
        empty = np.unique(self.pattern_of[layout.has_vacancies.ravel()])
        mobile = np.flatnonzero(False if data.mobile is None else data.mobile)
        at_risk = np.flatnonzero(False if data.at_risk is None else data.at_risk & layout.active)
        spare = self._columns([(np.append(self.patterns[empty], self.class_of[mobile]), 1.0)])
        gone = self._columns([(self.patterns[self.pattern_of[at_risk]], 1.0)], limits.per_gone, at_risk)
        self.others = sparse.hstack([self.moving, spare, gone], format="csc")
        n, standing = len(self.flows) + len(empty), data.stock.flat[at_risk] / self.unit
        self.least = np.r_[np.zeros(n), np.full(len(mobile), -np.inf), SOME * standing]
        self.most = (1 - SOME) * np.r_[np.full(n, np.inf), data.counts[mobile] / self.unit, standing]

        # Typical sizes, so that the margin is about 1 even where a zone has little room
        some = 0.01 * data.counts.sum() * data.free_entry  # is built, and stays empty, whatever is lacking
        new = layout.buildable.ravel()[self.offers] * max(layout.new_total, some) / self.unit
        new = np.minimum(new / max(layout.buildable.sum(), 1), self._room_for(self.building, self.limits))
        self.typical = np.minimum(new, shares[supplier] / layout.active.size) if len(shares) else new
        units = stock + np.bincount(self.pattern_of[option], self.typical, len(stock))
        flows = np.minimum(demand[class_] / len(stock), units[pattern] / len(demand))
        vacant = units[empty].clip(max=max(-layout.shortage.clip(max=0).sum(), some) / self.unit / len(stock))
        varies = np.maximum(*limits.extreme_weights(layout.buildable, layout.bidding)) > 0
        slack = np.where(room == 0, np.r_[self.typical, flows, vacant, 0].max(), abs(self.upper[self.limits]))
        # What a margin of 1 takes up in each row
        self.load = self.building @ self.typical + self.others @ np.r_[flows, vacant, 0 * self.most[n:]]
        self.load[self.limits] += slack * (varies & ~limits.equality & ~limits.implied)

    def _columns(
        self, signs: list[tuple[Positions, float]], weights: sparse.csr_array | None = None, of: Any = None
    ) -> sparse.csc_array:
        """Columns with these signs in these rows, and in the limits the `weights` `of` some quantities."""
        n = len(signs[0][0])
        entries = [(rows, np.arange(n), np.full(n, sign)) for rows, sign in signs]
        if weights is not None and weights.nnz:
            own = weights[:, of].tocoo()
            entries.append((self.limits[own.row], own.col, own.data / self.heaviest[own.row]))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((values / self.scale[rows], (rows, columns)), (len(self.scale), n))

    def _room_for(self, columns: sparse.csc_array, limits: Positions) -> Array:
        """The most of each column that the ceilings among these rows allow, if all under one get alike."""
        rows, most = columns.indices, np.full(columns.shape[1], np.inf)
        under = np.isin(rows, limits) & (columns.data > 0) & (self.upper[rows] > 0)
        rows, column = rows[under], np.arange(len(most)).repeat(np.diff(columns.indptr))[under]
        np.minimum.at(most, column, self.upper[rows] / np.bincount(rows, columns.data[under])[rows])
        return most

    def interior(self) -> tuple[float, Array]:
        """A margin by which supply, flows and slacks can all be positive, and that supply."""
        margin, supply = 0.0, np.zeros(self.data.costs.shape)
        load = sparse.csc_array(self.load[:, None])
        for ways in [self._pools(), None] if len(self.offers) > POOLED else [None]:
            if found := self._solve(load, -1.0, self.lower, self.upper, 1.0, ways):
                further, (margin,), _ = found
                supply.flat[self.offers] = (further + margin * self.typical) * self.unit
            if margin > AMPLE:
                break
        return float(margin), supply

    def _pools(self) -> sparse.csc_array:
        """A few ways to build in many zones at once, [offer, way], so that the simplex takes few steps.

        Of a supplier's offers of one zone and pattern, the one that weighs least on the limits is taken.
        Those that differ only in their zones' ceilings are one way, which fills the ceilings alike.
        """
        _, n_types, n_suppliers = self.data.costs.shape
        option, supplier = np.divmod(self.offers, n_suppliers)
        group = (option // n_types * len(self.patterns) + self.pattern_of[option]) * n_suppliers + supplier
        order = np.lexsort((np.isin(np.arange(len(self.upper)), self.limits) @ self.building, group))
        lightest = order[np.unique(group[order], return_index=True)[1]]
        columns, of_zones = self.building[:, lightest], self.limits[self.layout.limits.zone >= 0]
        most = self._room_for(columns, of_zones).clip(max=self.data.counts.sum() / self.unit)
        marks = np.random.default_rng(0).uniform(1, 2, len(self.upper))  # their sums tell sets of rows apart
        marks[of_zones] *= self.upper[of_zones] <= 0
        way = pd.factorize(marks @ columns.sign())[0]
        shares = most / np.bincount(way, most)[way]
        return sparse.csc_array((shares, (lightest, way)), (len(self.offers), way.max() + 1))

    def relaxation(self, margin: float) -> Array | None:
        """The least total loosening, each limit counted in its heaviest units, that leaves this margin."""
        n, equalities = len(self.limits), np.flatnonzero(self.layout.limits.equality)
        up, down = self._columns([(self.limits, -1.0)]), self._columns([(self.limits[equalities], 1.0)])
        moves = sparse.hstack([up, down])
        found = self._solve(moves, 1.0, self.lower - margin * self.load, self.upper - margin * self.load)
        if found is None:
            return None
        change = found[1][:n] - np.bincount(equalities, found[1][n:], n)
        return np.where(np.abs(change) > 1e-11, change, 0.0) * self.heaviest * self.unit - self.beyond_reach

    def shortfall(self, *, regulated: bool) -> Shortfall:
        """House as many as possible, under the ceilings or under no limit. None is below what must stand."""
        data, layout, limits = self.data, self.layout, self.layout.limits
        lower, upper = self._without_limits()
        if regulated:
            is_ceiling = limits.extreme_weights(layout.wanted, layout.bidding, demolishing=False)[1] == 0
            freed = limits.per_gone @ data.stock.ravel() / self.heaviest / self.unit / self.scale[self.limits]
            ceilings = self.upper[self.limits].clip(freed.clip(max=0) * (1 - 2 * SOME))
            upper[self.limits] = np.where(is_ceiling, ceilings, np.inf)
        found = self._solve(self._columns([(np.append(self.classes, self.patterns), 1)]), 1.0, lower, upper)
        assert found is not None  # housing nobody is always possible
        left, prices = found[1] * self.unit, found[2] / self.scale
        agents = (prices[self.class_of] > 0.5) & (data.counts > 0)
        options = (prices[self.patterns[self.pattern_of]] > 0.5).reshape(data.stock.shape) & layout.active
        unhoused, unfilled = float(left[self.classes].sum()), float(left[self.patterns].sum())
        return Shortfall(unhoused, unfilled, prices[self.limits] < -1e-9, agents, options)

    def crowded_out(self) -> Mask:
        """[zone, type, agent]: bids that can never win, because others need every one of those units."""
        never = np.zeros((len(self.pattern_of), len(self.class_of)), bool)
        if found := self._solve(self.moving, -1.0, *self._without_limits(), 1e-7):
            into, bidder = np.divmod(self.flows, len(self.class_of))
            never[self.pattern_of[into], self.class_of[bidder]] = found[1] < 1e-9
        cells = never[np.ix_(self.pattern_of, self.class_of)].reshape(self.data.bids.shape)
        return cells & self.layout.active[..., None]

    def _without_limits(self) -> tuple[Array, Array]:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.limits], upper[self.limits] = -np.inf, np.inf
        return lower, upper

    def _solve(
        self, extra: Any, cost: float, lower: Array, upper: Array, most: float = np.inf, ways: Any = None
    ) -> tuple[Array, Array, Array] | None:
        """Minimise the `cost` of `extra` columns, each up to `most`, building only in these `ways`.

        Returns the new units, the extra columns' values and the rows' prices, or None if it is infeasible.
        """
        building = self.building if ways is None else self.building @ ways
        n, k = building.shape[1], extra.shape[1]
        costs = np.r_[np.zeros(n), np.full(k, cost), np.zeros(len(self.most))]
        matrix = sparse.hstack([building, extra, self.others], format="csc")
        bounds = np.r_[np.zeros(n + k), self.least], np.r_[np.full(n, np.inf), np.full(k, most), self.most]
        found = solve_linear(costs, matrix, lower, upper, *bounds, options=TOLERANCES | PRIMAL_SIMPLEX)
        if found.status == "infeasible":
            return None
        if found.status != "optimal":
            raise ConvergenceError(f"HiGHS could not finish the feasibility stage: {found.status}.")
        return found.x[:n] if ways is None else ways @ found.x[:n], found.x[n : n + k], found.row_prices


def _flows(layout: Layout, heaviest: Array) -> tuple[Positions, Positions, Positions]:
    """Each agent's class, each option's pattern, and for each flow the flat position of one of its bids."""
    bidding, weights = layout.bidding.reshape(layout.active.size, -1), layout.limits.per_agent
    marks = [bidding]
    if weights.nnz:  # a random blend of the weights tells apart all that any of them does
        blend = np.random.default_rng(0).uniform(1, 2, len(heaviest)) / heaviest
        marks.append((blend @ weights).reshape(bidding.shape))
    class_of, agents = _alike([table.T for table in marks])
    pattern_of, options = _alike([*marks, layout.has_vacancies.reshape(-1, 1)])
    return class_of, pattern_of, (options[:, None] * len(class_of) + agents)[bidding[np.ix_(options, agents)]]


def _alike(tables: list[np.ndarray]) -> tuple[Positions, Positions]:
    """Group the rows that agree in every table. Returns each row's group and each group's first row."""
    varying = np.hstack([table[:, (table != table[:1]).any(axis=0)] for table in tables])
    if not varying.size:
        return np.zeros(len(varying), np.intp), np.zeros(1, np.intp)
    group = pd.factorize(np.array([row.tobytes() for row in varying], dtype=object))[0]
    return group, np.unique(group, return_index=True)[1]


def _stock_without_rounding(data: LandData, layout: Layout) -> Array:
    """The stock on the market. Where it counts as equal to a submarket's demand, it is made exactly so."""
    live, active = layout.submarket >= 0, layout.active
    wanted = np.bincount(layout.submarket[live], data.counts[live])
    held = np.bincount(layout.option_submarket[active], data.stock[active], len(wanted))
    factor = np.divide(wanted, held, out=np.ones(len(wanted)), where=layout.shortage == 0)
    return data.stock * active * factor[layout.option_submarket]
