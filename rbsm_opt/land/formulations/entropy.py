"""`entropy`: the concave program in quantities, whose multipliers are levels, rents and shadow prices."""

from typing import Any

import pyomo.environ as pyo

from rbsm_opt.land.algebra.search import OuterLoop
from rbsm_opt.land.algebra.statement import Statement
from rbsm_opt.land.algebra.terms import Offer, Option
from rbsm_opt.land.point import Point
from rbsm_opt.solvers.solution import Solution

POSITIVE = {"bounds": (0, None)}
FLOOR = 1e-4  # no quantity starts closer to its logarithm's pole


class SupplyProgram(Statement):
    """The suppliers' side (eq. A1), which `EntropyProgram` and the supply problem share."""

    def new(self, offer: Offer) -> Any:
        return self.model.built[offer]

    def add_supply(self) -> Any:
        """Add new units, suppliers' shares and the limits. Returns the value of variety less costs."""
        model, terms = self.model, self.terms
        self.add_variable(
            "built", terms.keyed(self.start.new.clip(FLOOR), terms.offers), "new units", **POSITIVE
        )

        @model.Constraint(list(terms.groups))
        def suppliers_build_their_share(m: Any, group: str) -> Any:
            return self.output(group) == 1

        @model.Constraint(list(self.limits))
        def limits_hold(m: Any, *key: Any) -> Any:
            limit = self.limits[key]
            used = sum(weight * quantity for weight, quantity in self.weighted(limit))
            return used == limit.room if limit.equality else used <= limit.room

        built = model.built.items()
        return (
            -sum(new * (self.net_cost(offer) + pyo.log(new) - 1) for offer, new in built) / self.economy.ratio
        )

    def point(self, solution: Solution) -> Point:
        model, terms, economy, point = self.model, self.terms, self.economy, self.feedback_point()
        for group, g in terms.groups.items():
            point.rho[g] = (
                economy.ratio
                * solution.multiplier(model.suppliers_build_their_share[group])
                / economy.totals[g]
            )
        for prices, limits in (
            (point.zone_prices, terms.zone_limits),
            (point.wide_prices, terms.wide_limits),
        ):
            for key, position in limits.items():
                prices[position] = economy.ratio * solution.multiplier(model.limits_hold[key])
        return point


class EntropyProgram(SupplyProgram):
    """Maximise bids less costs, plus the entropy of location over mu and of supply over lambda."""

    def state_problem(self) -> None:
        self.add_feedback(frozen=True)
        self.add_quantities()
        supply = self.add_supply()
        self.add_balances()
        model = self.model
        location = sum(
            housed * (self.fixed_bids[zone, kind][agent] + self.neighbourhood_value(agent, zone))
            - housed * pyo.log(housed / model.dwellings[zone, kind])
            for (agent, zone, kind), housed in model.housed.items()
        )
        vacancy = -sum(
            empty * pyo.log(empty / model.dwellings[option]) for option, empty in model.empty.items()
        )
        model.surplus = pyo.Objective(expr=location + vacancy + supply, sense=pyo.maximize)

    def located(self, agent: str, option: Option) -> Any:
        return self.model.housed[agent, *option]

    def add_quantities(self) -> None:
        terms, start = self.terms, self.start
        units = start.units.clip(FLOOR)
        winners = terms.by_bidder((units[..., None] * start.auction.winners).clip(FLOOR))
        housed = {
            (agent, *option): count for option, counts in winners.items() for agent, count in counts.items()
        }
        empty = {option: self.stock[option] / 2 for option in terms.options if self.has_vacancies(option)}
        self.add_variable("housed", housed, "agents housed", **POSITIVE)
        self.add_variable("empty", empty, "vacant units", **POSITIVE)
        self.add_variable("dwellings", terms.keyed(units, terms.options), "stock and new units", **POSITIVE)

    def add_balances(self) -> None:
        model, terms = self.model, self.terms

        @model.Constraint([agent for agent in terms.agents if terms.anchor_of.get(agent) != agent])
        def everyone_is_housed(m: Any, agent: str) -> Any:
            """Eq. 11. The anchor's balance follows from the rest, and leaving it out sets its level to 0."""
            return (
                sum(m.housed[agent, *o] for o in terms.options if agent in self.fixed_bids[o])
                == self.count[agent]
            )

        @model.Constraint(list(terms.options))
        def every_unit_is_taken(m: Any, *option: Any) -> Any:
            empty = m.empty[option] if self.has_vacancies(option) else 0
            return (
                sum(m.housed[agent, *option] for agent in self.fixed_bids[option]) + empty
                == m.dwellings[option]
            )

        @model.Constraint(list(terms.options))
        def dwellings_are_stock_and_new(m: Any, *option: Any) -> Any:
            return m.dwellings[option] == self.units(option)

    def point(self, solution: Solution) -> Point:
        point = super().point(solution)
        for agent, balance in self.model.everyone_is_housed.items():
            point.levels[self.terms.agents[agent]] = -solution.multiplier(balance)
        return point


class Entropy(OuterLoop):
    statement_class = EntropyProgram
    bytes_per_bid = 10_000
