"""`clearing`: every condition of equilibrium as a Pyomo constraint, with complementarity as the objective.

    minimise  sum_k gamma[k] headroom[k],    subject to the conditions of `system`

Within a zone, quantities are shares of its units, so that an almost empty zone stays well posed.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import Symbolic, bare, constant, quietly
from rbsm_opt.land.city import City
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.ipopt import PyomoFormulation
from rbsm_opt.land.formulations.labels import numbered
from rbsm_opt.land.formulations.statement import InAlgebra, Statement
from rbsm_opt.land.limits import ScaledLimits
from rbsm_opt.land.mechanisms.neighbours import spillovers, with_spillovers
from rbsm_opt.solvers.expressions import Quantity

LARGEST_PLAIN = 10_000  # bids


class Conditions(Statement):
    rooms_move = False  # whether a decision may take the room of a minimum through 0
    prices: Any = None  # rents and attributes in the user's units, once they are defined

    def state_problem(self) -> None:
        self.add_prices()
        self.add_feedback()
        self.add_auction()
        self.add_supply()
        self.add_shares()
        self.add_zone_sizes()
        self.add_location()
        self.add_attributes()
        self.add_terms()
        self.add_limits()

    def add_auction(self) -> None:
        """The logsum is taken about its starting value, so that no exponential overflows."""
        rents, centre = self.add_rents(), self.start.rents
        total = np.exp(self.algebra.bids - centre[..., None]).sum(axis=2) + np.exp(self.reserve - centre)
        self.require("rent_is_the_highest_bid", self.options, rents, centre + np.log(total))

    def add_supply(self) -> None:
        algebra, slopes, first = self.algebra, self.economy.cost_slopes, self.start.log_new
        algebra.log_new = self.add_variable("log_new", self.offers, first, "ln of new units", rest=-np.inf)
        profits = algebra.profits[..., : first.shape[2]]
        if slopes is not None:
            profits = profits - (slopes * algebra.new.sum(axis=2))[..., None]
        self.require("supply_follows_profit", self.offers, algebra.log_new, profits)

    def add_zone_sizes(self) -> None:
        """Also finds each option's share of its zone's units, and the share that is off the market."""
        algebra, first = self.algebra, self.start.mix.log_units
        log_units = self.add_variable("log_units", self.zones, first, "ln of a zone's units")[:, None]
        new = np.exp(algebra.log_new - log_units[..., None]).sum(axis=2)
        self.sizes, self.shares = np.exp(log_units), algebra.kept * np.exp(-log_units) + new
        self.off_market = self.economy.neighbourhoods.off_market[:, None] * np.exp(-log_units)
        self.require("shares_add_up", self.zones, np.log(self.shares.sum(axis=1) + self.off_market[:, 0]), 0)

    def add_composition(self) -> Any:
        """The share of each zone's units that each agent occupies."""
        return (self.shares[..., None] * self.algebra.winners).sum(axis=1)

    def add_location(self) -> None:
        economy, algebra = self.economy, self.algebra
        self.composition = self.add_composition()
        in_zones, anchors = self.sizes * self.composition, algebra.point.levels[economy.anchor]
        housed = in_zones.sum(axis=0) / algebra.counts + (economy.anchor >= 0) * anchors
        if economy.holds_rents:  # the level of rents is not neutral, so its gap takes the anchor's place
            groups, first = numbered(range(len(economy.rent_groups))), self.start.excess_rents
            excess = self.add_variable("excess_rent", groups, first, "the rent level less its rule")
            gaps = np.stack(algebra.rent_gaps).reshape(-1)
            self.require("rent_level_follows_its_rule", groups, excess, -economy.data.mu * gaps)
            housed = housed + economy.rent_members @ excess
        self.require("everyone_is_housed", self.agents, housed, 1)
        if nests := economy.nests:
            placed = {axis: algebra.located.sum(axis=0) if axis else in_zones for axis in nests.members}
            shares = (nests.totals(placed) + nests.stayers) * np.exp(-algebra.point.nests)
            self.require(
                "shares_follow_location", self.nests, shares / (algebra.counts + nests.all_stayers), 1
            )

    def add_attributes(self) -> None:
        """Eq. 21, as in `Mix`. Each attribute has two sums: all numerators, then all denominators."""
        economy, hoods, mix = self.economy, self.economy.neighbourhoods, self.start.mix
        of_options, n = (self.shares[..., None] * hoods.of_options).sum(axis=1), len(hoods.is_mean)
        per_unit = self.composition @ hoods.of_agents + of_options + self.off_market * hoods.off_market_mean
        is_whole = (hoods.of_options.min(axis=1) == 1) & (np.arange(2 * n) >= n)  # since shares add up to 1
        sums = np.where(is_whole, 1.0, per_unit) * np.where(hoods.is_relative, 1.0, self.sizes)
        if reaches := hoods.reaches:  # with a variable for each zone's own part, a spillover is linear
            parts, doc = self.in_each_zone(reaches), "a zone's own part in a sum across zones"
            totals = self.add_variable("zone_total", parts, mix.totals, doc, rest=mix.totals)
            self.require("zone_total_adds_up", parts, totals, sums[:, list(reaches)])
            places = np.eye(2 * n)[list(reaches)]
            sums = np.where(places.any(axis=0), totals @ places, sums)
            sums = with_spillovers(reaches, sums, spillovers(reaches, totals))
        counted = np.where(hoods.is_mean & (mix.counted > 0), sums[:, n:], 1.0)
        ratios = np.where(mix.counted > 0, sums[:, :n] / counted, hoods.typical)
        values = economy.after_inertia(hoods.transformed(ratios) - hoods.origin, economy.lagged[0])
        self.require("attributes_follow_location", self.attributes, self.algebra.point.attributes, values)

    def add_terms(self) -> None:
        """The mechanisms' own functions, called on arrays of expressions."""
        economy, values = self.economy, self.economy.lagged[1]
        if not economy.holds_terms:
            self.model.mechanisms = pyo.Block(doc="sums that the mechanisms take")
            values = economy.after_inertia(economy.terms.values(self.city(self.model.mechanisms)), values)
        self.require("terms_follow_the_city", self.terms, self.algebra.point.terms, values)

    def add_limits(self) -> None:
        """A zone's limits are in logarithms. Over several zones, those would make the Hessian dense."""
        economy, zones = self.algebra.economy, self.algebra.economy.zone_limits
        of_zones = self._log_side(zones, -1) - self._log_side(zones, 1)
        if self.rooms_move:
            of_zones = np.where((zones.per_unit < 0).any(axis=2), self._slack(zones), of_zones)
        of_caps = {"cap_gaps": economy.caps.slack(self.algebra.rents)} if economy.caps else {}
        slacks = self.like_prices(of_zones, self._slack(economy.joint_limits), **of_caps)
        self.require("limits_hold", self.limits | self.caps, slacks, self.add_slacks(constant(slacks)))

    def _slack(self, limits: ScaledLimits) -> Any:
        """What is left of each limit, relative to its size at the start."""
        used, added, room = self.usage(limits, 1), self.usage(limits, -1), np.abs(constant(limits.room))
        size = np.maximum(
            room, np.minimum(constant(added), np.where(limits.equality, constant(used), np.inf))
        )
        return (limits.room + added - used) / np.where(room > 0, size, 1.0)

    def _log_side(self, limits: ScaledLimits, sign: int) -> Any:
        """ln of what is used (+1) or allowed (-1), about its largest term so that none underflows."""
        algebra, logs = self.algebra, self.algebra.log_new
        if clearance := self.economy.clearance:
            log_gone = np.log(self.economy.stock) - np.logaddexp(
                0, -clearance.sharpness * algebra.profits[..., -1]
            )
            logs = np.concatenate([logs, log_gone[..., None]], axis=2)
        logs = logs.reshape(len(logs), 1, -1) + np.log(np.maximum(sign * limits.per_unit, 0))
        room = np.where(sign * constant(limits.room) < 0, -sign * limits.room, 0.0)
        logs = np.concatenate([logs, np.log(room)[..., None]], axis=2)
        centre = constant(logs).max(axis=2)
        return centre + np.log(np.exp(logs - centre[..., None]).sum(axis=2))

    # The city in the user's units

    def city(self, block: Any = None) -> City:
        """The city in this model's variables. Its sums become variables of the `block`, if there is one."""
        return self.algebra.city if block is None else WithSubtotals(self.algebra, block).city

    @quietly
    def define_prices(self, block: Any = None) -> None:
        """Define `market_rent` and `zone_attribute`, which are NaN without a market.

        With a `block`, each b3 is a variable there, so that one rent's expression does not hold all others.
        """
        if (model := self.model).component("market_rent") is None:
            model.market_rent = Quantity(model.options, doc="in money, at the model's rent level")
            names = pyo.Set(initialize=list(self.economy.data.attributes.names))
            model.zone_attribute = Quantity(names, model.zones, doc="endogenous attribute, in its own units")
        city = self.city(block)
        self.prices = bare(city.rents), bare(city.attributes)
        model.market_rent.define(self._market_rent)
        model.zone_attribute.define(self._zone_attribute)

    def _market_rent(self, *option: str) -> Any:
        return self.prices[0][self.options[option]] if option in self.options else np.nan

    def _zone_attribute(self, *label: str) -> Any:
        return self.prices[1][self.attributes[label]] if label in self.attributes else np.nan


class WithSubtotals(InAlgebra):
    """The same algebra, in which every further sum becomes a variable of the `block`."""

    def __init__(self, algebra: InAlgebra, block: Any) -> None:
        self._algebra, self._block = algebra, block
        super().__init__(algebra.economy, algebra.point.like(self._on_block(algebra.point.vector())))
        self.rents, self.log_new = self._on_block(algebra.rents), self._on_block(algebra.log_new)
        if algebra.economy.clearance:
            self.fate = self._on_block(algebra.fate[0]), self._on_block(algebra.fate[1])

    @cached_property
    def winners(self) -> Any:  # type: ignore[override]
        return self._on_block(self._algebra.winners)

    def _on_block(self, expressions: Any) -> Any:
        return Symbolic(bare(expressions), self._block)


class FactoredConditions(Conditions):
    """exp(bid) is split into a constant for each bid and a variable for each agent and zone.

    The constants are the winners' shares at the start, and the variables begin at 1. That leaves one
    exponential for each option instead of one for each bid, and makes the logsums linear in the factors.
    It is what fits a large city, but it takes shorter steps where bids must move far.
    """

    def add_auction(self) -> None:
        algebra, first, bidders = self.algebra, self.start.rents, self.in_each_zone(self.agents)
        by_zone, by_option = algebra.rises()
        by_zone, by_option = by_zone[:, 0], by_option + algebra.economy.bids
        self.weights = self.start.winners * np.exp(by_option - np.nan_to_num(constant(by_option)))
        doc = "exp of the rise in a zone's bid"
        self.factors = self.add_variable("bid_factor", bidders, np.ones(by_zone.shape), doc)
        self.require("bids_follow_levels", bidders, np.log(self.factors), by_zone - constant(by_zone))
        rents, bids = self.add_rents(), self.weights * self.factors[:, None]
        total = bids.sum(axis=2) + np.exp(self.reserve - first)
        self.require("rent_is_the_highest_bid", self.options, np.exp(rents - first), total)
        algebra.winners = bids * np.exp(first - rents)[..., None]

    def add_composition(self) -> Any:
        start, bidders = self.start, self.in_each_zone(self.agents)
        per_bid = self.add_variable("share_per_bid", self.options, start.mix.shares, "share over exp(rent)")
        fall = np.exp(start.rents - self.algebra.rents)
        self.require("units_go_to_the_highest_bid", self.options, per_bid, self.shares * fall)
        first = (start.mix.shares[:, None] @ start.winners)[:, 0]
        reach = self.add_variable("reach", bidders, first, "share of a zone over bid_factor")
        self.require("reach_adds_up_types", bidders, reach, (self.weights * per_bid[..., None]).sum(axis=1))
        return self.factors * reach


class Clearing(PyomoFormulation):
    bytes_per_bid = 4_000

    @classmethod
    def memory(cls, economy: Economy) -> float:
        pairs = len(economy.stock) ** 2 * len(economy.neighbourhoods.reaches)
        return super().memory(economy) * (1 + 2 * bool(economy.cutoffs)) + cls.bytes_per_bid * pairs

    def statement_for(self, economy: Economy) -> type[Statement]:
        in_factors = economy.bids.size > LARGEST_PLAIN and economy.cutoffs is None  # a cutoff has no factors
        return FactoredConditions if in_factors else Conditions
