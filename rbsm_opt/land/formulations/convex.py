"""`entropy` and `dual`: the market as a concave program in quantities, and as a convex one in prices.

    max  sum N B - sum S cost - (1 / mu) sum N ln(N / (H U)) - (1 / lambda) sum S (ln(S / size) - 1)
    min  sum S / lambda + sum stock r + sum gamma room + sum rho share - sum H level

Attachment, migration, rising costs and demolition each add their part of welfare to the first, and its
conjugate to the second. The multipliers of the first are the unknowns of the second. Both are exact at given
attributes and terms, and an outer loop finds those. Putting them inside the objective would give the
planner's optimum, not the market's.
"""

from collections import defaultdict
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import log_add_exp
from rbsm_opt.land.formulations.ipopt import ROUGH, PyomoFormulation
from rbsm_opt.land.formulations.newton import improved
from rbsm_opt.land.formulations.statement import DEMOLITION, Offer, Option, Statement
from rbsm_opt.land.system import Point, State
from rbsm_opt.solvers.program import Solution

POSITIVE = {"bounds": (0, None)}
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


class SupplyProgram(Statement):
    """The suppliers' side (eq. A1), which `EntropyProgram` and the supply problem share."""

    def new(self, offer: Offer) -> Any:
        return self.model.built[offer]

    def kept(self, option: Option) -> Any:
        return self.stock[option] - (self.new((DEMOLITION, *option)) if option in self.worth else 0)

    def add_supply(self) -> Any:
        """Add new units, suppliers' shares and the limits. Returns the value of variety less costs."""
        first = self.keyed(self.start.flows.clip(FLOOR), self.flows)
        built = self.add_variable("built", first, "new units", **POSITIVE)
        for offer in self.demolitions:
            built[offer].setub(stock := self.stock[offer[1:]])
            built[offer].value = min(first[offer], stock / 2)
        self.add_shares()

        @self.model.Constraint(list(self.limits))
        def limits_hold(m: Any, *key: Any) -> Any:
            limit = self.limits[key]
            used = sum(weight * quantity for weight, quantity in self.weighted(key))
            return used == limit.room if limit.equality else used <= limit.room

        costs = sum(built[o] * (self.net_cost(o) + pyo.log(built[o]) - 1) for o in self.offers)
        costs += sum(self.surcharge(option) ** 2 / (2 * slope) for option, slope in self.slopes.items())
        for option, worth in self.worth.items():
            gone, kept = built[DEMOLITION, *option], self.kept(option)
            costs += (gone * pyo.log(gone) + kept * pyo.log(kept)) / self.sharpness - gone * worth
        return -costs / self.economy.ratio

    def point(self, solution: Solution) -> Point:
        model, economy, point = self.model, self.economy, super().point(solution)
        for group, g in self.groups.items():
            multiplier = solution.multiplier(model.suppliers_build_their_share[group])
            point.rho[g] = economy.ratio * multiplier / economy.totals[g]
        for key, position in (self.zone_limits | self.joint_limits).items():
            prices = point.zone_prices if key in self.zone_limits else point.joint_prices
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
        value = sum(self.neighbourhood_value(*key) * sum(housed) for key, housed in in_zone.items())
        for (agent, zone, kind), housed in model.housed.items():
            value += (self.fixed_bids[zone, kind][agent] + self.type_term(agent, (zone, kind))) * housed
        value += sum(self.reserve[option] * empty for option, empty in model.empty.items())
        # Every unit is taken, so sum N ln(N / U) is sum N ln N - U ln U, whose Hessian is diagonal.
        sorting = sum(n * pyo.log(n) for n in (*model.housed.values(), *model.empty.values()))
        sorting -= sum(units * pyo.log(units) for units in model.dwellings.values())
        for agent, count in self._mobile.items():
            reluctance = (pyo.log(count / self.count[agent]) - 1) / self.elasticity[agent]
            value += count * (self.outside[agent] - reluctance)
        value -= self.add_nests() if self.nests else 0
        model.surplus = pyo.Objective(expr=value - sorting + building, sense=pyo.maximize)

    def population(self, agent: str) -> Any:
        return self._mobile[agent] if self.elasticity[agent] else self.count[agent]

    def add_nests(self) -> Any:
        """Add each nest's residents. Returns what it costs to spread them so unevenly."""
        first = self.keyed(self.start.nested.clip(FLOOR), self.nests)
        nested = self.add_variable("nested", first, "a cluster's residents in a nest", **POSITIVE)

        @self.model.Constraint(list(self.nests))
        def nests_add_up(m: Any, *nest: Any) -> Any:
            housed = sum(m.housed[nest[2], *option] for option in self.bids_in(nest))
            return nested[nest] == housed + self.stayers[nest]

        everyone = {agent: self.population(agent) + stayers for agent, stayers in self.all_stayers.items()}
        cost = sum(self.strength[k] * n * (pyo.log(n / everyone[k[2]]) - 1) for k, n in nested.items())
        return cost + sum(strength * everyone[agent] for agent, strength in self.whole_strength.items())

    def located(self, agent: str, option: Option) -> Any:
        return self.model.housed[agent, *option]

    def add_quantities(self) -> None:
        units = self.start.units.clip(FLOOR)
        winners = self.by_bidder((units[..., None] * self.start.winners).clip(FLOOR))
        housed = {(agent, *option): n for option, counts in winners.items() for agent, n in counts.items()}
        empty = {option: float(units[self.options[option]]) / 2 for option in self.reserve}
        self.add_variable("housed", housed, "agents housed", **POSITIVE)
        self.add_variable("empty", empty, "vacant units", **POSITIVE)
        self.add_variable("dwellings", self.keyed(units, self.options), "stock and new units", **POSITIVE)
        mobile = self.keyed(self.start.counts, self.agents, where=self.economy.mobility.elasticities != 0)
        self._mobile = self.add_variable("population", mobile, "after moves", **POSITIVE) if mobile else {}

    def add_balances(self) -> None:
        @self.model.Constraint([agent for agent in self.agents if self.anchor_of.get(agent) != agent])
        def everyone_is_housed(m: Any, agent: str) -> Any:
            """Eq. 11. The anchor's balance follows from the rest, and leaving it out sets its level to 0."""
            options = (option for option in self.options if agent in self.fixed_bids[option])
            return sum(m.housed[agent, *option] for option in options) - self.population(agent) == 0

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
        point.levels[:] = 0.0
        for agent, balance in self.model.everyone_is_housed.items():
            point.levels[self.agents[agent]] = -solution.multiplier(balance)
        for nest, place in self.nests.items():
            everyone = pyo.value(self.population(nest[2])) + self.all_stayers[nest[2]]
            point.nests[place] = np.log(self.model.nested[nest].value / everyone)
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
        model, economy = self.model, self.economy
        self.add_prices()
        self.add_feedback(frozen=True)
        self.add_rents()
        if self.slopes:
            new = self.keyed(self.start.new.sum(axis=2), self.options)
            first = {option: slope * new[option] for option, slope in self.slopes.items()}
            self.add_variable("surcharge", first, "the rise in an option's costs")
        for anchor in set(self.anchor_of.values()):
            model.level[anchor].fix()

        @model.Constraint(list(self.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            chances = sum(self.chance(agent, option) for agent in self.fixed_bids[option])
            return chances + self.vacancy_rate(option, m.rent[option]) == 1

        suppliers = sum(map(self.new, self.offers))
        suppliers += sum(float(economy.totals[g]) * model.rho[group] for group, g in self.groups.items())
        suppliers += sum(model.surcharge[option] ** 2 / (2 * slope) for option, slope in self.slopes.items())
        for option in self.worth:
            suppliers += self.stock[option] / self.sharpness * log_add_exp(0.0, self.log_odds(option))
        limits = sum(limit.room * model.gamma[key] for key, limit in self.limits.items())
        owners = sum(stock * model.rent[option] for option, stock in self.stock.items() if stock)
        model.surplus = pyo.Objective(expr=suppliers + limits + economy.ratio * (owners + self.add_agents()))

    def add_agents(self) -> Any:
        """Returns their surplus, which falls with their levels and rises with their attachments."""
        model, levels, surplus = self.model, self.model.level, 0.0
        if self.nests:  # at the optimum each attachment's shares add up to 1, and so `net_level` is `level`
            spread = {agent: -strength for agent, strength in self.whole_strength.items()}
            for nest, strength in self.strength.items():
                spread[nest[2]] += strength * pyo.exp(model.log_share[nest])
                surplus -= strength * self.stayers[nest] * model.log_share[nest]
            surplus += sum(stayers * spread[agent] for agent, stayers in self.all_stayers.items() if stayers)
            levels = self.add_variable("net_level", levels.extract_values(), "less the attachments' worth")

            @model.Constraint(list(self.agents))
            def attachments_add_up(m: Any, agent: str) -> Any:
                return levels[agent] == m.level[agent] - spread[agent]

        for agent, count in self.count.items():
            rate = self.elasticity[agent]
            surplus += count * (pyo.exp(self.growth(agent, levels[agent])) / rate if rate else -levels[agent])
        return surplus

    def surcharge(self, option: Option) -> Any:
        return self.model.surcharge[option]

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.log_supply(offer))


class Dual(OuterLoop):
    statement_class = DualProgram
    bytes_per_bid = 8_000
