"""`entropy`: the concave program in quantities, whose multipliers are levels, rents and shadow prices."""

from collections import defaultdict
from typing import Any, ClassVar

import pyomo.environ as pyo

from rbsm_opt.land.formulations.algebra.ipopt import OuterLoop
from rbsm_opt.land.formulations.algebra.statement import Offer, Option, Statement
from rbsm_opt.land.model import bids, regulations, supply
from rbsm_opt.land.numerics import Point
from rbsm_opt.solvers.program import Solution

POSITIVE = {"bounds": (0, None)}
FLOOR = 1e-4  # no quantity starts closer to its logarithm's pole


class SupplyProgram(Statement):
    """The suppliers' side (eq. A1), which `EntropyProgram` and the supply problem share."""

    def new(self, offer: Offer) -> Any:
        return self.model.built[offer]

    def add_supply(self) -> Any:
        """Add new units, suppliers' shares and the limits. Returns the value of variety less costs."""
        first = self.keyed(self.start.new.clip(FLOOR), self.offers)
        built = self.add_variable("built", first, "new units", **POSITIVE)
        supply.add_shares(self)

        @self.model.Constraint(list(self.limits))
        def limits_hold(m: Any, *key: Any) -> Any:
            limit = self.limits[key]
            used = sum(weight * quantity for weight, quantity in regulations.weighted(self, key))
            return used == limit.room if limit.equality else used <= limit.room

        costs = sum(new * (supply.net_cost(self, offer) + pyo.log(new) - 1) for offer, new in built.items())
        return -costs / self.economy.ratio

    def point(self, solution: Solution) -> Point:
        model, economy, point = self.model, self.economy, super().point(solution)
        for group, g in self.groups.items():
            multiplier = solution.multiplier(model.suppliers_build_their_share[group])
            point.rho[g] = economy.ratio * multiplier / economy.totals[g]
        for prices, limits in (
            (point.zone_prices, self.zone_limits),
            (point.joint_prices, self.joint_limits),
        ):
            for key, position in limits.items():
                prices[position] = economy.ratio * solution.multiplier(model.limits_hold[key])
        return point


class EntropyProgram(SupplyProgram):
    """Maximise bids less costs, plus the entropy of location over mu and of supply over lambda."""

    def state_problem(self) -> None:
        self.add_feedback(frozen=True)
        self.add_quantities()
        building = self.add_supply()
        self.add_balances()
        model, in_zone = self.model, defaultdict(list)
        for (agent, zone, _), housed in model.housed.items():
            in_zone[agent, zone].append(housed)
        value = sum(bids.neighbourhood_value(self, *key) * sum(housed) for key, housed in in_zone.items())
        value += sum(self.fixed_bids[key[1:]][key[0]] * housed for key, housed in model.housed.items())
        value += sum(self.reserve[option] * empty for option, empty in model.empty.items())
        # Every unit is taken, so sum N ln(N / U) is sum N ln N - U ln U, whose Hessian is diagonal.
        sorting = sum(n * pyo.log(n) for n in (*model.housed.values(), *model.empty.values()))
        sorting -= sum(units * pyo.log(units) for units in model.dwellings.values())
        model.surplus = pyo.Objective(expr=value - sorting + building, sense=pyo.maximize)

    def located(self, agent: str, option: Option) -> Any:
        return self.model.housed[agent, *option]

    def add_quantities(self) -> None:
        units = self.start.units.clip(FLOOR)
        winners = self.by_bidder((units[..., None] * self.start.auction.winners).clip(FLOOR))
        housed = {(agent, *option): n for option, counts in winners.items() for agent, n in counts.items()}
        empty = {option: float(units[self.options[option]]) / 2 for option in self.reserve}
        self.add_variable("housed", housed, "agents housed", **POSITIVE)
        self.add_variable("empty", empty, "vacant units", **POSITIVE)
        self.add_variable("dwellings", self.keyed(units, self.options), "stock and new units", **POSITIVE)

    def add_balances(self) -> None:
        @self.model.Constraint([agent for agent in self.agents if self.anchor_of.get(agent) != agent])
        def everyone_is_housed(m: Any, agent: str) -> Any:
            """Eq. 11. The anchor's balance follows from the rest, and leaving it out sets its level to 0."""
            options = (option for option in self.options if agent in self.fixed_bids[option])
            return sum(m.housed[agent, *option] for option in options) == self.count[agent]

        @self.model.Constraint(list(self.options))
        def every_unit_is_taken(m: Any, *option: Any) -> Any:
            empty = m.empty[option] if option in self.reserve else 0
            housed = sum(m.housed[agent, *option] for agent in self.fixed_bids[option])
            return housed + empty == m.dwellings[option]

        @self.model.Constraint(list(self.options))
        def dwellings_are_stock_and_new(m: Any, *option: Any) -> Any:
            return m.dwellings[option] == self.units(option)

    def point(self, solution: Solution) -> Point:
        point = super().point(solution)
        for agent, balance in self.model.everyone_is_housed.items():
            point.levels[self.agents[agent]] = -solution.multiplier(balance)
        return point


class Entropy(OuterLoop):
    reads_multipliers = True
    statement_class = EntropyProgram
    bytes_per_bid = 10_000
    first: ClassVar[dict[str, Any]] = {"mu_strategy": "adaptive"}
