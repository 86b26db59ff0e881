"""`clearing`: the conditions of equilibrium in full algebra."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.algebra.conditions import Conditions
from rbsm_opt.land.algebra.search import PyomoSearch
from rbsm_opt.land.algebra.statement import Statement
from rbsm_opt.land.algebra.terms import Option
from rbsm_opt.land.auction import zone_bids
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point

LARGEST_PLAIN = 10_000  # bids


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
        charge, weight = self.bid_charge(agent, option), self._first_winners[option][agent]
        if charge is None:
            return weight
        return weight * pyo.exp(self._first_charges.setdefault((agent, option), pyo.value(charge)) - charge)

    def weighted_bid(self, agent: str, option: Option) -> Any:
        return self.weight(agent, option) * self.model.bid_factor[agent, option[0]]

    def add_auction(self) -> None:
        model, terms, start = self.model, self.terms, self.start
        self._first_winners = terms.by_bidder(start.auction.winners)
        self._first_charges: dict[tuple[str, Option], float] = {}
        self._first_rents = terms.keyed(start.auction.rents, terms.options)
        first_bids = terms.by_zone(
            zone_bids(self.economy, start.point) - np.log(self.economy.counts), terms.agents
        )
        self.add_variable("bid_factor", dict.fromkeys(first_bids, 1.0), "exp of the rise in a zone's bid")
        self.add_rents()

        @model.Constraint(list(first_bids))
        def bids_follow_levels(m: Any, agent: str, zone: str) -> Any:
            """Eq. 1."""
            return pyo.log(m.bid_factor[agent, zone]) == self.zone_bid(agent, zone) - first_bids[agent, zone]

        @model.Constraint(list(terms.options))
        def rent_is_the_highest_bid(m: Any, *option: Any) -> Any:
            """Eq. 5."""
            bids = sum(self.weighted_bid(agent, option) for agent in self._first_winners[option])
            reserve = np.exp(-self._first_rents[option]) if self.has_vacancies(option) else 0
            return pyo.exp(m.rent[option] - self._first_rents[option]) == bids + reserve

    def add_location(self) -> None:
        model, terms, start = self.model, self.terms, self.start
        first_reach = (start.mix.shares[:, None] @ start.auction.winners)[:, 0]
        self.add_variable(
            "share_per_bid", terms.keyed(start.mix.shares, terms.options), "share over exp(rent)"
        )
        self.add_variable(
            "reach", terms.by_zone(first_reach, terms.agents), "share of a zone over bid_factor"
        )

        @model.Constraint(list(terms.options))
        def units_go_to_the_highest_bid(m: Any, *option: Any) -> Any:
            """Eq. 2."""
            return m.share_per_bid[option] == self.share(option) * pyo.exp(
                self._first_rents[option] - m.rent[option]
            )

        @model.Constraint(list(model.reach))
        def reach_adds_up_types(m: Any, agent: str, zone: str) -> Any:
            options = (option for option in terms.options_in[zone] if agent in self._first_winners[option])
            return m.reach[agent, zone] == sum(self.weight(agent, o) * m.share_per_bid[o] for o in options)

        super().add_location()


class Clearing(PyomoSearch):
    bytes_per_bid = 4_000

    def new_statement(self, economy: Economy, start: Point) -> Statement:
        plain = economy.bids.size <= LARGEST_PLAIN
        return (Conditions if plain else FactoredConditions)(self.model, economy, start)
