"""`clearing`: every condition of equilibrium as a Pyomo constraint, with complementarity as the objective."""

from typing import Any

import pyomo.environ as pyo

from rbsm_opt.land.formulations.algebra.ipopt import PyomoFormulation
from rbsm_opt.land.formulations.algebra.statement import Offer, Option, Statement
from rbsm_opt.land.model import (
    attributes,
    auction,
    bids,
    economies,
    regulations,
    rent_level,
    supply,
    vacancy,
)
from rbsm_opt.land.numerics import Economy, Point

LARGEST_PLAIN = 10_000  # bids


class Conditions(Statement):
    """Within a zone, quantities are shares of its units, so that an almost empty zone stays well posed."""

    def state_problem(self) -> None:
        self.add_prices()
        self.add_feedback()
        self.add_auction()
        supply.add_supply(self)
        supply.add_shares(self)
        attributes.add_zone_sizes(self)
        self.add_location()
        attributes.add_attributes(self)
        if self.economy.adjusts_costs:
            economies.add_adjustments(self)
        regulations.add_limits(self)

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.model.log_new[offer])

    def add_auction(self) -> None:
        auction.add_auction(self)

    def add_location(self) -> None:
        auction.add_balances(self, rent_level.add_rules(self))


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
        if (agent, *option) not in self.limits_on_bid:
            return weight
        charge = regulations.bid_charge(self, agent, option)
        return weight * pyo.exp(self._first_charges.setdefault((agent, option), pyo.value(charge)) - charge)

    def weighted_bid(self, agent: str, option: Option) -> Any:
        return self.weight(agent, option) * self.model.bid_factor[agent, option[0]]

    def add_auction(self) -> None:
        model, start = self.model, self.start
        self._first_winners = self.by_bidder(start.auction.winners)
        self._first_charges: dict[tuple[str, Option], float] = {}
        self._first_rents = self.keyed(start.auction.rents, self.options)
        first_bids = self.by_zone(bids.zone_bids(self.economy, start.point)[:, 0], self.agents)
        self.add_variable("bid_factor", dict.fromkeys(first_bids, 1.0), "exp of the rise in a zone's bid")
        auction.add_rents(self)

        @model.Constraint(list(first_bids))
        def bids_follow_levels(m: Any, agent: str, zone: str) -> Any:
            rise = bids.zone_bid(self, agent, zone) - first_bids[agent, zone]
            return pyo.log(m.bid_factor[agent, zone]) == rise

        @model.Constraint(list(self.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            first = self._first_rents[option]
            total = sum(self.weighted_bid(agent, option) for agent in self._first_winners[option])
            return pyo.exp(m.rent[option] - first) == total + vacancy.rate(self, option, first)

    def add_location(self) -> None:
        model, shares = self.model, self.start.mix.shares
        first_reach = (shares[:, None] @ self.start.auction.winners)[:, 0]
        self.add_variable("share_per_bid", self.keyed(shares, self.options), "share over exp(rent)")
        self.add_variable("reach", self.by_zone(first_reach, self.agents), "share of a zone over bid_factor")

        @model.Constraint(list(self.options))
        def units_go_to_the_highest_bid(m: Any, *option: Any) -> Any:
            fall = self._first_rents[option] - m.rent[option]
            return m.share_per_bid[option] == attributes.share(self, option) * pyo.exp(fall)

        @model.Constraint(list(model.reach))
        def reach_adds_up_types(m: Any, agent: str, zone: str) -> Any:
            options = (option for option in self.options_in[zone] if agent in self._first_winners[option])
            return m.reach[agent, zone] == sum(self.weight(agent, o) * m.share_per_bid[o] for o in options)

        super().add_location()


class Clearing(PyomoFormulation):
    supports = ("space", "budgets")
    bytes_per_bid = 4_000

    @classmethod
    def memory(cls, economy: Economy) -> float:
        pairs = len(economy.stock) ** 2 * len(economy.neighbourhoods.reaches)
        return super().memory(economy) * (1 + 2 * bool(economy.cutoffs)) + cls.bytes_per_bid * pairs

    def new_statement(self, economy: Economy, start: Point) -> Statement:
        return (FactoredConditions if in_factors(economy) else Conditions)(self.model, economy, start)


def in_factors(economy: Economy) -> bool:
    return economy.bids.size > LARGEST_PLAIN and economy.cutoffs is None  # a cutoff has no factors
