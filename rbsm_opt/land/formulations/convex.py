"""`entropy` and `dual`: the market as a concave program in quantities, and as a convex one in prices.

    max  sum N B - sum S cost - (1 / mu) sum N ln(N / (H U)) - (1 / lambda) sum S (ln(S / size) - 1)
    min  sum S / lambda + sum stock r + sum gamma room + sum rho share - sum H level

Attachment, migration, rising costs and demolition each add their part of welfare to the first, and its
conjugate to the second. The multipliers of the first are the unknowns of the second. Both are exact at given
attributes and terms, and an outer loop finds those. Putting them inside the objective would give the
planner's optimum, not the market's.
"""

from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import bare, constant
from rbsm_opt.land.formulations.ipopt import ROUGH, PyomoFormulation
from rbsm_opt.land.formulations.labels import Members
from rbsm_opt.land.formulations.newton import improved
from rbsm_opt.land.formulations.statement import Statement
from rbsm_opt.land.system import Point, State, inequalities
from rbsm_opt.solvers.program import Solution

FLOOR = 1e-4  # no quantity starts closer to its logarithm's pole
POLISH = 3  # steps for the shares of nests, some of which are too small to weigh in an objective


class OuterLoop(PyomoFormulation):
    """Exact at given attributes and terms, on which it iterates outside IPOPT."""

    allowance = 20_000
    patience = 300
    first: ClassVar[dict[str, Any]] = {}  # IPOPT's options for the first round
    later: ClassVar[dict[str, Any]] = {"mu_strategy": "adaptive"}
    rounds = 12

    def finish(self, *, near: bool) -> State:
        """Between rounds, Newton's method on the whole system says what attributes and terms to try next."""
        statement, economy = self.statement, self.statement.economy
        rough = economy.has_feedback and economy.inertia < 1 and not near
        state = self.call_ipopt(self.first | (ROUGH if rough else {})).relaxed(POLISH)
        for _ in range(self.rounds):
            converged = self.solution.converged
            solved = converged if rough else statement.own_error(state) <= max(self.target, 1e-6)
            if state.error <= self.target or self.remaining <= 0 or not solved:
                break
            drift = np.hstack([state.residuals.attributes, state.residuals.terms])
            if not rough and np.abs(drift).max(initial=0.0) <= self.target:
                break
            statement.set_feedback(improved(state).point)
            state, rough = self.call_ipopt(self.later, warm=True).relaxed(POLISH), False
        return state


def total(terms: Any) -> Any:
    """The sum of an array, as one expression."""
    return np.sum(bare(terms))


def disorder(counts: Any) -> Any:
    """The entropy -sum n ln n."""
    return -total(counts * np.log(counts))


class SupplyProgram(Statement):
    """The suppliers' side (eq. A1), which `EntropyProgram` and the supply problem share."""

    def add_quantity(self, name: str, members: Members, first: Any, doc: str, rest: Any = 0.0) -> Any:
        return self.add_variable(name, members, first.clip(FLOOR), doc, rest, bounds=(0, None))

    def add_building(self) -> Any:
        """Add new units and demolitions. Returns the value of variety less costs."""
        economy, algebra = self.economy, self.algebra
        algebra.rents = np.zeros(economy.stock.shape)  # with no prices either, profits are just costs
        algebra.flows = algebra.new = self.add_quantity("built", self.offers, self.start.new, "new units")
        algebra.kept, value = economy.stock, disorder(algebra.new) + total(algebra.new)
        if economy.cost_slopes is not None:
            value -= total(economy.cost_slopes / 2 * algebra.new.sum(axis=2) ** 2)
        if clearance := economy.clearance:
            at_risk, first = (
                clearance.worth > -np.inf,
                self.start.flows[..., -1].clip(FLOOR, economy.stock / 2),
            )
            gone = self.add_variable("gone", self.among_options(at_risk), first, "units pulled down")
            for option, variable in self.model.gone.items():
                variable.bounds = 0, economy.stock.item(self.options[option])
            algebra.kept, algebra.flows = (
                economy.stock - gone,
                np.concatenate([algebra.new, gone[..., None]], 2),
            )
            value += (disorder(gone) + disorder(at_risk * algebra.kept)) / clearance.sharpness
        return (value + total(algebra.flows * algebra.profits)) / economy.ratio

    def add_limits(self) -> None:
        self.add_shares()
        both = self.economy.zone_limits, self.economy.joint_limits
        used = bare(self.like_prices(*(self.usage(limits, 1) - self.usage(limits, -1) for limits in both)))
        rooms, is_signed = self.like_prices(*(limits.room for limits in both)), inequalities(self.economy)

        @self.model.Constraint(list(self.limits))
        def limits_hold(m: Any, *key: Any) -> Any:
            at = self.limits[key]
            return used[at] <= rooms.item(at) if is_signed[at] else used[at] == rooms.item(at)

    def point(self, solution: Solution) -> Point:
        model, economy, vector = self.model, self.economy, super().point(solution).vector()
        for key, at in self.limits.items():
            vector[at] = economy.ratio * solution.multiplier(model.limits_hold[key])
        point, shares = self.start.point.like(vector), model.suppliers_build_their_share.values()
        point.rho[:] = economy.ratio * np.array(list(map(solution.multiplier, shares))) / economy.totals
        return point


class EntropyProgram(SupplyProgram):
    """Maximise bids less costs, plus the entropy of location over mu and of supply over lambda."""

    def state_problem(self) -> None:
        self.add_frozen_feedback()
        value = self.add_building() + self.add_migration() + self.add_location()
        self.add_limits()
        value -= self.add_nests() if self.economy.nests else 0
        self.model.surplus = pyo.Objective(expr=value, sense=pyo.maximize)

    def add_migration(self) -> Any:
        """Add the counts of the clusters that may come and go. Returns what their moves are worth."""
        economy, rates = self.economy, self.economy.mobility.elasticities
        mobile = {agent: h for agent, h in self.agents.items() if rates[h]}
        counts = self.add_quantity("population", mobile, self.start.counts, "after moves", economy.counts)
        reluctance = (np.log(counts / economy.counts) - 1) / np.where(rates, rates, 1.0)
        self.algebra.counts = counts
        return total((rates != 0) * counts * (economy.mobility.outside - reluctance))

    def add_location(self) -> Any:
        """Add who lives where, and the balances. Returns the value of the bids and of their variety."""
        economy, algebra, first = self.economy, self.algebra, self.start.units.clip(FLOOR)
        housed = self.add_quantity(
            "housed", self.bids, first[..., None] * self.start.winners, "agents housed"
        )
        empty = self.add_quantity(
            "empty", self.among_options(self.reserve > -np.inf), first / 2, "vacant units"
        )
        units = self.add_quantity("dwellings", self.options, first, "stock and new units")
        algebra.located = housed
        # Eq. 11. An anchor's balance follows from the rest, and leaving it out sets its level to 0.
        others = {agent: h for agent, h in self.agents.items() if agent not in self.anchors}
        self.require("everyone_is_housed", others, housed.sum(axis=(0, 1)) - algebra.counts, 0)
        self.require("every_unit_is_taken", self.options, housed.sum(axis=2) + empty, units)
        self.require("dwellings_are_stock_and_new", self.options, units, algebra.units)

        by_zone, by_option = algebra.rises()
        value = total(by_zone[:, 0] * housed.sum(axis=1)) + total(self.reserve * empty)
        value += total((economy.bids + np.log(economy.counts) + by_option) * housed)
        # Every unit is taken, so sum N ln(N / U) is sum N ln N - U ln U, whose Hessian is diagonal.
        return value + disorder(housed) + disorder(empty) - disorder(units)

    def add_nests(self) -> Any:
        """Add each nest's residents. Returns what it costs to spread them so unevenly."""
        nests: Any = self.economy.nests
        nested = self.add_quantity("nested", self.nests, self.start.nested, "a cluster's residents in a nest")
        placed = nests.totals({axis: self.algebra.located.sum(axis=1 - axis) for axis in nests.members})
        self.require("nests_add_up", self.nests, nested, placed + nests.stayers)
        everyone = self.algebra.counts + nests.all_stayers
        self.log_shares = nests.counted * np.log(nested / everyone)
        return total(nests.strengths * nested * (self.log_shares - 1)) + total(nests.whole * everyone)

    def point(self, solution: Solution) -> Point:
        point = super().point(solution)
        for agent, balance in self.model.everyone_is_housed.items():
            point.levels[self.agents[agent]] = -solution.multiplier(balance)
        if self.economy.nests:
            point.nests[:] = constant(self.log_shares)
        return point


class Entropy(OuterLoop):
    reads_multipliers = True
    statement_class = EntropyProgram
    bytes_per_bid = 10_000
    first: ClassVar[dict[str, Any]] = {"mu_strategy": "adaptive"}


class DualProgram(Statement):
    """Minimise suppliers' surplus + the value of the stock + the value of the limits - the agents' levels.

    Minimising over rho turns the sum of exponentials into the logsum of profits, and keeps the Hessian
    sparse. Rents are variables of their own for the same reason.
    """

    def state_problem(self) -> None:
        economy, algebra = self.economy, self.algebra
        self.add_prices()
        self.add_frozen_feedback()
        for anchor in self.anchors:
            self.model.level[anchor].fix()
        rents = self.add_rents()
        chances = algebra.winners.sum(axis=2) + np.exp(self.reserve - rents)
        self.require("rent_is_the_highest_bid", self.options, chances, 1)
        rooms = self.like_prices(economy.zone_limits.room, economy.joint_limits.room)
        limits, owners = total(rooms * algebra.point.vector()), total(economy.stock * rents)
        surplus = self.add_suppliers() + limits + economy.ratio * (owners + self.add_agents())
        self.model.surplus = pyo.Objective(expr=surplus)

    def add_suppliers(self) -> Any:
        """Returns their surplus, with that of the owners who may pull units down."""
        economy, algebra = self.economy, self.algebra
        algebra.log_new = algebra.profits[..., : economy.costs.shape[2]]
        surplus = total(economy.totals * algebra.point.rho)
        if (slopes := economy.cost_slopes) is not None:
            rising = self.among_options(economy.layout.buildable.any(axis=2) & (slopes != 0))
            first = slopes * self.start.new.sum(axis=2)
            surcharges = self.add_variable("surcharge", rising, first, "the rise in an option's costs")
            algebra.log_new -= surcharges[..., None]
            surplus += total(0.5 / slopes * surcharges**2)
        if clearance := economy.clearance:
            gains = np.logaddexp(0.0, clearance.sharpness * algebra.profits[..., -1])
            surplus += total(economy.stock / clearance.sharpness * gains)
        return surplus + total(algebra.new)

    def add_agents(self) -> Any:
        """Returns their surplus, which falls with their levels and rises with their attachments."""
        economy, point, surplus = self.economy, self.algebra.point, 0.0
        levels, rates = point.levels, economy.mobility.elasticities
        if nests := economy.nests:  # at the optimum shares add up to 1, and so `net_level` is `level`
            spread = (nests.strengths * np.exp(point.nests)).sum(axis=0) - nests.whole
            surplus = total(nests.all_stayers * spread) - total(nests.strengths * nests.stayers * point.nests)
            first = self.start.point.levels
            levels = self.add_variable("net_level", self.agents, first, "less the attachments' worth")
            self.require("attachments_add_up", self.agents, levels, point.levels - spread)
        if_mobile = np.exp(economy.mobility.growth(levels)) / np.where(rates, rates, 1.0)
        return surplus + total(economy.counts * np.where(rates, if_mobile, -levels))


class Dual(OuterLoop):
    statement_class = DualProgram
    bytes_per_bid = 8_000
