"""`clearing`: every condition of equilibrium as a Pyomo constraint, with complementarity as the objective.

    minimise  sum_k gamma[k] headroom[k],    subject to the conditions of `system`

Within a zone, quantities are shares of its units, so that an almost empty zone stays well posed.
"""

from collections.abc import Iterable
from functools import cached_property
from math import exp, log
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import TINY, Symbolic, bare, product
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.ipopt import PyomoFormulation
from rbsm_opt.land.formulations.statement import LimitKey, Offer, Option, Statement
from rbsm_opt.land.system import State
from rbsm_opt.solvers.expressions import Quantity

LARGEST_PLAIN = 10_000  # bids


class Conditions(Statement):
    def state_problem(self) -> None:
        self.add_prices()
        self.add_feedback()
        self.add_auction()
        self.add_supply()
        self.add_shares()
        self.add_zone_sizes()
        self.add_location()
        if self.nests:
            self.add_nests()
        self.add_attributes()
        self.add_terms()
        self.add_limits()
        if self.caps:
            self.add_caps()

    def city(self, block: Any = None) -> City:
        """The city in this model's variables. Its sums become variables of the `block`, if there is one."""
        return InAlgebra(self, block).city

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.model.log_new[offer])

    def share(self, option: Option) -> Any:
        """The option's part in its zone's units."""
        model, zone = self.model, option[0]
        new = sum(pyo.exp(model.log_new[offer] - model.log_units[zone]) for offer in self.offers_of[option])
        return self._standing_share(self.kept(option), zone) + new

    def composition(self, agent: str, zone: str) -> Any:
        """The share of the zone's units that the agent occupies."""
        options = (option for option in self.options_in[zone] if agent in self.fixed_bids[option])
        return sum(self.share(option) * self.chance(agent, option) for option in options)

    def housed(self, agent: str, zones: Iterable[str]) -> Any:
        return sum(pyo.exp(self.model.log_units[zone]) * self.composition(agent, zone) for zone in zones)

    def _standing_share(self, units: Any, zone: str) -> Any:
        is_none = isinstance(units, float) and not units
        return 0 if is_none else units * pyo.exp(-self.model.log_units[zone])

    def _off_market_share(self, zone: str) -> Any:
        return self._standing_share(float(self.economy.neighbourhoods.off_market[self.zones[zone]]), zone)

    def add_auction(self) -> None:
        self.add_rents()

        @self.model.Constraint(list(self.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            """The logsum, about its starting value so that no exponential overflows."""
            centre = float(self.start.rents[self.options[option]])
            total = sum(pyo.exp(self.bid(agent, option) - centre) for agent in self.fixed_bids[option])
            return m.rent[option] == centre + pyo.log(total + self.vacancy_rate(option, centre))

    def add_supply(self) -> None:
        gone = {offer: log(self.start.flows[place] + TINY) for offer, place in self.demolitions.items()}
        self.add_variable("log_new", self.keyed(self.start.log_new, self.offers) | gone, "ln of new units")

        @self.model.Constraint(list(self.flows))
        def supply_follows_profit(m: Any, *offer: Any) -> Any:
            return m.log_new[offer] == self.log_supply(offer)

    def add_zone_sizes(self) -> None:
        first = self.keyed(self.start.mix.log_units, self.zones)
        self.add_variable("log_units", first, "ln of a zone's units")

        @self.model.Constraint(list(self.zones))
        def shares_add_up(m: Any, zone: str) -> Any:
            on_market = sum(self.share(option) for option in self.options_in[zone])
            return pyo.log(on_market + self._off_market_share(zone)) == 0

    def add_location(self) -> None:
        excess_rents = self._add_rent_rules()

        @self.model.Constraint(list(self.agents))
        def everyone_is_housed(m: Any, agent: str) -> Any:
            anchor = m.level[self.anchor_of[agent]] if agent in self.anchor_of else excess_rents.get(agent, 0)
            return self.housed(agent, self.zones) / self.population(agent) + anchor == 1

    def add_nests(self) -> None:
        @self.model.Constraint(list(self.nests))
        def shares_follow_location(m: Any, *nest: Any) -> Any:
            agent, (axis, _) = nest[2], self.members[nest][0]
            if axis:
                placed = sum(self.located(agent, option) for option in self.bids_in(nest))
            else:
                placed = self.housed(agent, dict.fromkeys(zone for zone, _ in self.bids_in(nest)))
            everyone = self.population(agent) + self.all_stayers[agent]
            return (placed + self.stayers[nest]) * pyo.exp(-m.log_share[nest]) / everyone == 1

    def _add_rent_rules(self) -> dict[str, Any]:
        """Where the level of rents is not neutral, its gap takes the anchor's place. Returns each agent's."""
        economy = self.economy
        if not economy.holds_rents:
            return {}
        first, gaps = dict(enumerate(self.start.excess_rents)), InAlgebra(self).rent_gaps
        excess = self.add_variable("excess_rent", first, "the rent level less its rule")

        @self.model.Constraint(list(excess))
        def rent_level_follows_its_rule(m: Any, g: int) -> Any:
            return excess[g] == -economy.data.mu * bare(gaps[g]).item()

        groups = economy.rent_members
        return {agent: excess[groups[h].argmax()] for agent, h in self.agents.items() if groups[h].any()}

    def add_attributes(self) -> None:
        hoods = self.economy.neighbourhoods
        lagged = np.broadcast_to(self.economy.lagged[0], self.start.point.attributes.shape)
        if hoods.reaches:
            self._add_zone_totals()

        @self.model.Constraint(list(self.model.attribute))
        def attributes_follow_location(m: Any, name: str, zone: str) -> Any:
            z, n = self.zones[zone], self.attributes[name]
            ratio, log_unit = self._ratio(n, zone), float(hoods.log_unit[z, n])
            gain = float(hoods.log_gain[n])
            value = gain * (pyo.log(ratio) + log_unit) if hoods.is_log[n] else exp(log_unit) * ratio
            value = self.economy.after_inertia(value - float(hoods.origin[n]), float(lagged[z, n]))
            return m.attribute[name, zone] == value

    def _ratio(self, m: int, zone: str) -> Any:
        """An attribute's mean or total."""
        hoods = self.economy.neighbourhoods
        if not hoods.is_mean[m]:
            return self._across_zones(m, zone) if m in hoods.reaches else self._zone_total(m, zone)
        if self.start.mix.counted[self.zones[zone], m] == 0:
            return float(hoods.typical[m])
        summed = self._across_zones if m in hoods.reaches else self._per_unit
        return summed(m, zone) / summed(len(self.attributes) + m, zone)

    def _per_unit(self, k: int, zone: str) -> Any:
        """One of the attributes' sums, per unit of the zone."""
        hoods, z = self.economy.neighbourhoods, self.zones[zone]
        traits, of_types = self.keyed(hoods.of_agents[:, k], self.agents), hoods.of_options[z, :, k].tolist()
        if k >= len(hoods.is_mean) and min(of_types) == 1:  # the shares add up
            return 1
        total = sum(trait * self.composition(agent, zone) for agent, trait in traits.items() if trait)
        for option in self.options_in[zone]:
            if of_type := of_types[self.options[option][1]]:
                total += of_type * self.share(option)
        off_market = float(hoods.off_market_mean[z, k])
        return total + (off_market * self._off_market_share(zone) if off_market else 0)

    def _zone_total(self, k: int, zone: str) -> Any:
        return pyo.exp(self.model.log_units[zone]) * self._per_unit(k, zone)

    def _add_zone_totals(self) -> None:
        """A variable for each zone's own part in each sum, so that a spillover is linear in variables."""
        sums = {k: n for n, k in enumerate(self.economy.neighbourhoods.reaches)}
        first = self.by_zone(self.start.mix.totals, sums)
        self.add_variable("zone_total", first, "a zone's own part in a sum across zones")

        @self.model.Constraint(list(first))
        def zone_total_adds_up(m: Any, k: int, zone: str) -> Any:
            return m.zone_total[k, zone] == self._zone_total(k, zone)

    def _across_zones(self, k: int, zone: str) -> Any:
        """Zones without a market have constant totals."""
        reaches, z = self.economy.neighbourhoods.reaches, self.zones[zone]
        parts = self.start.mix.totals[:, list(reaches).index(k)].astype(object)
        parts[list(self.zones.values())] = [self.model.zone_total[k, other] for other in self.zones]
        weights = reaches[k].others[z] + reaches[k].own[z] * (np.arange(len(parts)) == z)
        return product(weights[None], parts)[0]

    def add_terms(self) -> None:
        """The mechanisms' own functions, called on arrays of expressions."""
        economy, values = self.economy, np.broadcast_to(self.economy.lagged[1], self.start.point.terms.shape)
        if not economy.terms.width:
            return
        if not economy.holds_terms:
            self.model.mechanisms = pyo.Block(doc="sums that the mechanisms take")
            values = economy.after_inertia(economy.terms.values(self.city(self.model.mechanisms)), values)

        @self.model.Constraint(list(self.terms))
        def terms_follow_the_city(m: Any, *key: Any) -> Any:
            return m.term[key] == bare(values).item(self.terms[key])

    def add_limits(self) -> None:
        self.add_slacks()

        @self.model.Constraint(list(self.limits))
        def limits_hold(m: Any, *key: Any) -> Any:
            """Over several zones a logarithm would make the Hessian dense."""
            limit = self.limits[key]
            if self.in_logarithms(key):
                return self._log_side(key, -1) - self._log_side(key, 1) == m.headroom[key]
            terms = [(weight, weight * quantity) for weight, quantity in self.weighted(key)]
            used, allowed = (sum(abs(pyo.value(x)) for w, x in terms if sign * w > 0) for sign in (1, -1))
            size = max(abs(limit.room), min(used, allowed) if limit.equality else allowed)
            gap = (self.room(key) - sum(x for _, x in terms)) / (size if limit.room else 1.0)
            if limit.equality:
                return gap == 0
            m.headroom[key].value = max(pyo.value(gap), 0.0)
            return gap == m.headroom[key]

    def add_caps(self) -> None:
        assert self.economy.caps is not None
        caps = self.keyed(self.economy.caps.rents, self.options)

        @self.model.Constraint(list(self.caps))
        def caps_hold(m: Any, *option: Any) -> Any:
            return caps[option] - m.rent[option] == m.headroom[self.caps[option]]

    def _log_side(self, key: LimitKey, sign: int) -> Any:
        """ln of what is used (+1) or allowed (-1), about its largest term so that none underflows."""
        limit = self.limits[key]
        logs = [self.model.log_new[o] + np.log(sign * w) for o, w in limit.per_unit.items() if sign * w > 0]
        if sign * limit.room < 0:
            logs.append(pyo.log(-sign * self.room(key)))
        centre = max(map(pyo.value, logs))
        return centre + pyo.log(sum(pyo.exp(log - centre) for log in logs))


class InAlgebra(State):
    """The state whose arrays hold a statement's expressions."""

    def __init__(self, statement: Conditions, block: Any = None) -> None:
        self.statement, self.block, self.economy = statement, block, statement.economy
        self.point = statement.start.point.like(self._array(statement.unknowns()))
        rents = np.zeros(self.economy.stock.shape, object)
        log_new = np.full(self.economy.costs.shape, -np.inf, object)
        for option, place in statement.options.items():
            rents[place] = statement.model.rent[option]
        for offer, position in statement.offers.items():
            log_new[position] = statement.model.log_new[offer]
        self.rents, self.log_new = self._array(rents), self._array(log_new)

    @cached_property
    def winners(self) -> Array:  # type: ignore[override]
        statement, winners = self.statement, np.zeros(self.economy.bids.shape, object)
        for option, place in statement.options.items():
            for agent in statement.fixed_bids[option]:
                winners[*place, statement.agents[agent]] = statement.chance(agent, option)
        return self._array(winners)

    @cached_property
    def fate(self) -> tuple[Any, Any]:
        statement, kept = self.statement, np.ones(self.economy.stock.shape, object)
        for option in statement.worth:
            kept[statement.options[option]] = statement.kept(option) / statement.stock[option]
        return (self._array(kept), 1 - self._array(kept)) if statement.demolitions else (1.0, 0.0)

    def _array(self, expressions: Array) -> Any:
        return Symbolic(expressions, self.block)


class Prices:
    """Creating one defines a model's `market_rent` and `zone_attribute`. They are NaN without a market.

    With a `block`, each b3 is a variable there, so that one rent's expression does not hold all others.
    """

    def __init__(self, statement: Conditions, block: Any = None) -> None:
        city, self.statement = statement.city(block), statement
        self.rents, self.attributes = bare(city.rents), bare(city.attributes)
        statement.model.market_rent.define(self._rent)
        statement.model.zone_attribute.define(self._attribute)

    def _rent(self, *option: str) -> Any:
        place = self.statement.options.get((option[0], option[1]))
        return np.nan if place is None else self.rents[place]

    def _attribute(self, name: str, zone: str) -> Any:
        z = self.statement.zones.get(zone)
        return np.nan if z is None else self.attributes[z, self.statement.attributes[name]]


def add_prices(model: Any, data: LandData) -> None:
    model.market_rent = Quantity(model.options, doc="in money, at the model's rent level")
    names = pyo.Set(initialize=list(data.attributes.names))
    model.zone_attribute = Quantity(names, model.zones, doc="endogenous attribute, in its own units")


class FactoredConditions(Conditions):
    """exp(bid) is split into a constant for each bid and a variable for each agent and zone.

    The constants are the winners' shares at the start, and the variables begin at 1. That leaves one
    exponential for each option instead of one for each bid, and makes the logsums linear in the factors.
    It is what fits a large city, but it takes shorter steps where bids must move far.
    """

    def chance(self, agent: str, option: Option) -> Any:
        return self.weighted_bid(agent, option) * pyo.exp(self._first_rents[option] - self.model.rent[option])

    def composition(self, agent: str, zone: str) -> Any:
        return self.model.bid_factor[agent, zone] * self.model.reach[agent, zone]

    def weight(self, agent: str, option: Option) -> Any:
        """The part of exp(bid) that differs between a zone's types."""
        weight = self._first_winners[option][agent]
        bid = self.option_bid(agent, option)
        if isinstance(bid, int):
            return weight
        return weight * pyo.exp(bid - self._first_option_bids.setdefault((agent, option), pyo.value(bid)))

    def weighted_bid(self, agent: str, option: Option) -> Any:
        return self.weight(agent, option) * self.model.bid_factor[agent, option[0]]

    def add_auction(self) -> None:
        model, start = self.model, self.start
        self._first_winners = self.by_bidder(start.winners)
        self._first_option_bids: dict[tuple[str, Option], float] = {}
        self._first_rents = self.keyed(start.rents, self.options)
        bids = {(agent, zone): self.zone_bid(agent, zone) for agent in self.agents for zone in self.zones}
        self.add_variable("bid_factor", dict.fromkeys(bids, 1.0), "exp of the rise in a zone's bid")
        self.add_rents()

        @model.Constraint(list(bids))
        def bids_follow_levels(m: Any, *key: Any) -> Any:
            return pyo.log(m.bid_factor[key]) == bids[key] - pyo.value(bids[key])

        @model.Constraint(list(self.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            first = self._first_rents[option]
            total = sum(self.weighted_bid(agent, option) for agent in self._first_winners[option])
            return pyo.exp(m.rent[option] - first) == total + self.vacancy_rate(option, first)

    def add_location(self) -> None:
        model, shares = self.model, self.start.mix.shares
        first_reach = (shares[:, None] @ self.start.winners)[:, 0]
        self.add_variable("share_per_bid", self.keyed(shares, self.options), "share over exp(rent)")
        self.add_variable("reach", self.by_zone(first_reach, self.agents), "share of a zone over bid_factor")

        @model.Constraint(list(self.options))
        def units_go_to_the_highest_bid(m: Any, *option: Any) -> Any:
            fall = self._first_rents[option] - m.rent[option]
            return m.share_per_bid[option] == self.share(option) * pyo.exp(fall)

        @model.Constraint(list(model.reach))
        def reach_adds_up_types(m: Any, agent: str, zone: str) -> Any:
            options = (option for option in self.options_in[zone] if agent in self._first_winners[option])
            return m.reach[agent, zone] == sum(self.weight(agent, o) * m.share_per_bid[o] for o in options)

        super().add_location()


class Clearing(PyomoFormulation):
    bytes_per_bid = 4_000

    @classmethod
    def memory(cls, economy: Economy) -> float:
        pairs = len(economy.stock) ** 2 * len(economy.neighbourhoods.reaches)
        return super().memory(economy) * (1 + 2 * bool(economy.cutoffs)) + cls.bytes_per_bid * pairs

    def statement_for(self, economy: Economy) -> type[Statement]:
        return FactoredConditions if in_factors(economy) else Conditions


def in_factors(economy: Economy) -> bool:
    return economy.bids.size > LARGEST_PLAIN and economy.cutoffs is None  # a cutoff has no factors
