"""The linear program behind the first stage: can everyone be housed, with room to spare?

maximise t,    subject to the balances of agents, units and suppliers, and the limits,
with each flow, new unit and slack at least t times its typical size
"""

from collections.abc import Iterator
from dataclasses import dataclass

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
POOLED = 200  # columns, above which the first program builds in many zones at once
OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "presolve": "off",
    "simplex_strategy": 4,  # primal: five times faster than dual on a city
}


@dataclass(frozen=True)
class Shortfall:
    """The most that can be housed, and what stands in the way of more."""

    unhoused: float
    unfilled: float  # units of stock that nobody can take
    limits: Mask  # [limit]
    agents: Mask  # [agent]: together they do not fit where they may bid
    options: Mask  # [zone, type]: together they have too few bidders


class Capacity:
    """Flows of agents to options, and the new units that receive them.

    Clusters that may bid in the same places are one class, and options open to the same clusters are one
    pattern, so that a market without barred bids has a single flow. Rows are scaled to about 1 and come
    in this order: classes, patterns, suppliers' shares, limits. Columns are new units, flows, vacancies.
    """

    def __init__(self, data: LandData, layout: Layout) -> None:
        self.data, self.layout, limits = data, layout, layout.limits
        self.unit = data.counts.sum() / max(layout.active.sum(), 1)
        self.heaviest = np.maximum(*limits.extreme_weights(layout.wanted, layout.bidding))
        self.heaviest[self.heaviest == 0] = 1.0
        bidding = layout.bidding.reshape(-1, len(data.agents))
        marks = [bidding]
        if limits.per_agent.nnz:  # a random blend of the weights tells apart all that any of them does
            blend = np.random.default_rng(0).uniform(1, 2, len(limits.room)) / self.heaviest
            marks.append((blend @ limits.per_agent).reshape(bidding.shape))
        self.class_of, classes = _alike([table.T for table in marks])
        self.pattern_of, patterns = _alike([*marks, layout.has_vacancies.reshape(-1, 1)])
        flow_pattern, flow_class = np.nonzero(bidding[np.ix_(patterns, classes)])
        self.flows = flow_pattern, flow_class
        self.offers = offers = np.flatnonzero(layout.wanted)
        option, supplier = np.divmod(offers, len(data.suppliers))
        vacancies = np.flatnonzero(np.bincount(self.pattern_of, layout.has_vacancies.ravel()))

        demand = np.bincount(self.class_of, data.counts) / self.unit
        stock = np.bincount(self.pattern_of, _stock_without_rounding(data, layout).ravel()) / self.unit
        shares = np.empty(0) if data.shares is None else data.shares * layout.new_total / self.unit
        self.ends = np.cumsum([len(demand), len(stock), len(shares), len(limits.room)])
        first_pattern, first_share, first_limit, n_rows = self.ends
        reach = CITIES * (data.counts.sum() + data.stock.sum()) * self.heaviest
        self.beyond_reach = limits.room.clip(max=-reach) + reach  # <= 0: no supply could make it up
        room = limits.room.clip(-reach, reach) / self.heaviest / self.unit
        per_unit = limits.per_unit[:, offers].tocoo()
        weights = per_unit.data / self.heaviest[per_unit.row]

        new, flow = np.arange(len(offers)), len(offers) + np.arange(len(flow_class))
        vacancy = len(new) + len(flow) + np.arange(len(vacancies))
        entries: list[tuple[Array, Array, Array | float]] = [
            (flow_class, flow, 1.0),
            (first_pattern + flow_pattern, flow, 1.0),
            (first_pattern + vacancies, vacancy, 1.0),
            (first_pattern + self.pattern_of[option], new, -1.0),
            (first_limit + per_unit.row, per_unit.col, weights),
        ]
        if len(shares):
            entries.append((first_share + supplier, new, 1.0))
        if limits.per_agent.nnz:
            cells = limits.per_agent[
                :, patterns[flow_pattern] * len(data.agents) + classes[flow_class]
            ].tocoo()
            entries.append((first_limit + cells.row, flow[cells.col], cells.data / self.heaviest[cells.row]))
        rows, columns, values = map(
            np.concatenate, zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )

        # A typical size for each column, so that the margin is about 1 even where a zone has little room.
        typical = np.where(layout.buildable.ravel()[offers], 1.0, 0.0)
        some = 0.01 * data.counts.sum() * data.free_entry  # is built, and stays empty, whatever is lacking
        typical *= max(layout.new_total, some) / self.unit / max(typical.sum(), 1)
        capping = (weights > 0) & (room[per_unit.row] > 0)
        load = np.bincount(per_unit.row[capping], weights[capping], len(room))
        np.minimum.at(
            typical, per_unit.col[capping], (room / np.maximum(load, 1e-300))[per_unit.row[capping]]
        )
        if len(shares):
            typical = np.minimum(typical, shares[supplier] / layout.active.size)
        units = stock + np.bincount(self.pattern_of[option], typical, len(stock))
        per_flow = np.minimum(demand[flow_class] / len(stock), units[flow_pattern] / len(demand))
        spare = max(-layout.shortage.clip(max=0).sum(), some) / self.unit / len(stock)
        self.typical = np.concatenate([typical, per_flow, np.minimum(units[vacancies], spare)])

        upper = np.concatenate([demand, stock, shares, room])
        self.scale = np.concatenate([demand, np.ones(len(stock)), shares, np.abs(room)]).clip(1e-6, 1.0)
        self.scale[upper == 0] = 1.0
        self.scale = np.maximum(self.scale, np.abs(upper) / 1e6)
        self.matrix = sparse.csc_array(
            (values / self.scale[rows], (rows, columns)), shape=(n_rows, len(self.typical))
        )
        self.upper = upper / self.scale
        self.leeway, self.least, self.most = self._leeway()
        equal = np.concatenate([np.arange(first_limit) < first_share, limits.equality])
        self.lower = np.where(equal, self.upper, -np.inf)
        # What a margin of 1 takes up in each row: a typical size in every column, and slack in every limit.
        varies = np.maximum(*limits.extreme_weights(layout.buildable, layout.bidding)) > 0
        self.margin_load = self.matrix @ self.typical
        slack = np.where(room == 0, self.typical.max(initial=0), np.abs(self.upper[first_limit:]))
        self.margin_load[first_limit:] += slack * (varies & ~limits.equality & ~limits.implied)

    def _leeway(self) -> tuple[sparse.csc_array, Array, Array]:
        """Columns for agents who leave and for units that are pulled down, with their least and most."""
        data, layout, (first_pattern, _, first_limit, _) = self.data, self.layout, self.ends
        agents = np.flatnonzero(False if data.mobile is None else data.mobile)
        options = np.flatnonzero(False if data.at_risk is None else data.at_risk & layout.active)
        balances = np.append(self.class_of[agents], first_pattern + self.pattern_of[options])
        freed = layout.limits.per_gone[:, options].tocoo()
        rows, columns = first_limit + freed.row, len(agents) + freed.col
        weights = freed.data / self.heaviest[freed.row] / self.scale[rows]
        matrix = self._row_slacks(balances) + sparse.csc_array(
            (weights, (rows, columns)), (self.ends[3], len(balances))
        )
        most = np.append(data.counts[agents], data.stock.flat[options]) / self.unit
        return matrix, np.where(balances < first_pattern, -np.inf, SOME * most), (1 - SOME) * most

    def interior(self) -> tuple[float, Array]:
        """A margin by which supply, flows and slacks can all be positive, and that supply.

        Programs are tried from the smallest, until the margin is ample. Further units are first of each
        zone's lightest type and in proportion to its room, then in any proportion, then of any type.
        """
        n, load = len(self.offers), sparse.csc_array(self.margin_load[:, None])
        x = np.zeros(len(self.typical) + 1)
        for columns in self._restrictions():
            if found := self._solve(load, [-1.0], self.lower, self.upper, 1.0, columns):
                x = found[0]
            if x[-1] > AMPLE:
                break
        supply = np.zeros(self.data.costs.shape)
        supply.flat[self.offers] = (x[:n] + x[-1] * self.typical[:n]) * self.unit
        return float(x[-1]), supply

    def _restrictions(self) -> Iterator[sparse.csc_array | None]:
        """Ever more ways to build, each a matrix [column, variable]."""
        lightest, width = self._lightest_columns(), len(self.typical)
        if len(lightest) > POOLED:
            yield self._pools(lightest)
        yield sparse.eye_array(width, format="csc")[:, lightest]
        yield None

    def _pools(self, columns: Positions) -> sparse.csc_array:
        """New units that differ only in their zones' ceilings become one variable, which fills those alike.

        The simplex method then takes a few steps, where it would take one for each zone.
        """
        entries, first_limit = self.matrix[:, columns].tocoo(), self.ends[2]
        of_zone = np.append(np.zeros(first_limit, bool), self.layout.limits.zone >= 0)[entries.row]
        ceiling = of_zone & (entries.data > 0) & (self.upper[entries.row] > 0)
        rows, load = entries.row[ceiling], np.bincount(entries.row[ceiling], entries.data[ceiling])
        most = np.where(columns < len(self.offers), self.data.counts.sum() / self.unit, 1.0)
        np.minimum.at(most, entries.col[ceiling], self.upper[rows] / load[rows])
        marks = np.random.default_rng(0).uniform(1, 2, self.ends[3])[entries.row] * ~ceiling
        pool = pd.factorize(np.bincount(entries.col, marks * np.sign(entries.data), len(columns)))[0]
        shares = most / np.bincount(pool, most)[pool]
        return sparse.csc_array((shares, (columns, pool)), shape=(len(self.typical), pool.max() + 1))

    def _lightest_columns(self) -> Positions:
        """Of a supplier's new units of one zone and pattern, those that weigh least on the limits."""
        n, (_, n_types, n_suppliers) = len(self.offers), self.data.costs.shape
        option, supplier = np.divmod(self.offers, n_suppliers)
        group = (option // n_types * self.ends[1] + self.pattern_of[option]) * n_suppliers + supplier
        weight = (np.arange(self.ends[3]) >= self.ends[2]) @ self.matrix
        order = np.lexsort((weight[:n], group))
        return np.append(order[np.unique(group[order], return_index=True)[1]], np.arange(n, len(weight)))

    def relaxation(self, margin: float) -> Array | None:
        """The least total loosening, each limit counted in its heaviest units, that leaves this margin."""
        first, n = self.ends[2], len(self.heaviest)
        loosen = self._row_slacks(np.arange(first, first + n))
        equalities = np.flatnonzero(self.layout.limits.equality)
        extra = sparse.hstack([-loosen, loosen[:, equalities]])
        taken = margin * self.margin_load
        found = self._solve(extra, np.ones(extra.shape[1]), self.lower - taken, self.upper - taken)
        if found is None:
            return None
        change = found[0][len(self.typical) :]
        change[equalities] -= change[n:]
        return (
            np.where(np.abs(change[:n]) > 1e-11, change[:n], 0.0) * self.heaviest * self.unit
            - self.beyond_reach
        )

    def shortfall(self, *, regulated: bool) -> Shortfall:
        """House as many as possible, under the upper limits or under none."""
        n_classes, n_balances, first_limit, _ = self.ends
        lower, upper = self.lower.copy(), self.upper.copy()
        limits = self.layout.limits
        caps = limits.extreme_weights(self.layout.wanted, self.layout.bidding, demolishing=False)[1] == 0
        least = (
            (limits.per_gone @ self.data.stock.ravel()) / self.heaviest / self.unit / self.scale[first_limit:]
        )
        lower[first_limit:] = -np.inf
        upper[first_limit:] = np.where(
            caps & regulated, upper[first_limit:].clip(least.clip(max=0) * (1 - 2 * SOME)), np.inf
        )
        found = self._solve(self._row_slacks(np.arange(n_balances)), np.ones(n_balances), lower, upper)
        assert found is not None  # housing nobody is always possible
        left, prices = found[0][len(self.typical) :] * self.unit, found[1] / self.scale
        return Shortfall(
            unhoused=float(left[:n_classes].sum()),
            unfilled=float(left[n_classes:].sum()),
            limits=prices[first_limit:] < -1e-9,
            agents=(prices[:n_classes] > 0.5)[self.class_of] & (self.data.counts > 0),
            options=(prices[n_classes:n_balances] > 0.5)[self.pattern_of].reshape(self.data.stock.shape)
            & self.layout.active,
        )

    def crowded_out(self) -> Mask:
        """[zone, type, agent]: bids that can never win, because others need every one of those units."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.ends[2] :], upper[self.ends[2] :] = -np.inf, np.inf
        flow = len(self.offers) + np.arange(len(self.flows[0]))
        found = self._solve(self.matrix[:, flow], -np.ones(len(flow)), lower, upper, 1e-7)
        never = np.zeros((self.ends[1] - self.ends[0], self.ends[0]), bool)
        if found is not None:
            never[self.flows] = found[0][len(self.typical) :] < 1e-9
        cells = never[np.ix_(self.pattern_of, self.class_of)].reshape(self.data.bids.shape)
        return cells & self.layout.active[..., None]

    def _row_slacks(self, rows: Positions) -> sparse.csc_array:
        shape = (self.ends[-1], len(rows))
        return sparse.csc_array((1 / self.scale[rows], (rows, np.arange(len(rows)))), shape=shape)

    def _solve(
        self,
        extra: sparse.csc_array,
        cost: Array | list[float],
        lower: Array,
        upper: Array,
        most: float = np.inf,
        columns: sparse.csc_array | None = None,
    ) -> tuple[Array, Array] | None:
        """Minimise the cost of some extra columns. Returns values and row prices; None if infeasible."""
        columns = sparse.eye_array(len(self.typical), format="csc") if columns is None else columns
        n = columns.shape[1]
        solution = solve_linear(
            np.concatenate([np.zeros(n), cost, 0 * self.most]),
            sparse.hstack([self.matrix @ columns, extra, self.leeway], format="csc"),
            lower,
            upper,
            np.append(np.zeros(n + len(cost)), self.least),
            np.concatenate([np.full(n, np.inf), np.full(len(cost), most), self.most]),
            options=OPTIONS,
        )
        if solution.status == "infeasible":
            return None
        if solution.status != "optimal":
            raise ConvergenceError(f"HiGHS could not finish the feasibility stage: {solution.status}.")
        return np.append(columns @ solution.x[:n], solution.x[n : n + len(cost)]), solution.row_prices


def _stock_without_rounding(data: LandData, layout: Layout) -> Array:
    """The stock on the market. Where it counts as equal to a submarket's demand, it is made exactly so."""
    live, active = layout.submarket >= 0, layout.active
    wanted = np.bincount(layout.submarket[live], data.counts[live])
    held = np.bincount(layout.option_submarket[active], data.stock[active], len(wanted))
    factor = np.divide(wanted, held, out=np.ones(len(wanted)), where=layout.shortage == 0)
    return data.stock * active * factor[layout.option_submarket]


def _alike(tables: list[np.ndarray]) -> tuple[Positions, Positions]:
    """Group the rows that agree in every table. Returns each row's group and each group's first row."""
    varying = np.hstack([table[:, (table != table[:1]).any(axis=0)] for table in tables])
    if not varying.size:
        return np.zeros(len(varying), np.intp), np.zeros(1, np.intp)
    group = pd.factorize(np.array([row.tobytes() for row in varying], dtype=object))[0]
    return group, np.unique(group, return_index=True)[1]
