"""A formulation's variables and constraints on a Pyomo model, in the scaled units of `Economy`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.algebra.terms import Cell, Limit, LimitKey, Offer, Option, Terms
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point
from rbsm_opt.land.system import State
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.solution import Solution


class Statement(ABC):
    """Creating one adds it to the model, and `withdraw` takes it off. Variables start at `start`."""

    def __init__(self, model: Any, economy: Economy, start: Point) -> None:
        self.model, self.economy, self.terms = model, economy, Terms(economy)
        self.start = State(economy, start).balanced()
        self.parameters: list[Any] = []  # fixed variables that change between solves
        self.stock = self.terms.keyed(economy.stock, self.terms.options)
        self.count = self.terms.keyed(economy.counts, self.terms.agents)
        before = set(model.component_map())
        with progress_bar("Building the model", unit="blocks") as self._progress:
            self.state_problem()
        self.names = [name for name in model.component_map() if name not in before]
        del self._progress  # it could not be copied with the model
        model.units.define(self._units_in_dwellings)
        model.new_units.define(self._new_in_dwellings)
        model.located.define(self._located_in_dwellings)

    @abstractmethod
    def state_problem(self) -> None:
        """Add variables, constraints and the objective."""

    @abstractmethod
    def new(self, offer: Offer) -> Any:
        """New units."""

    @abstractmethod
    def located(self, agent: str, option: Option) -> Any:
        """Agents housed, where they may bid."""

    def units(self, option: Option) -> Any:
        return self.stock[option] + sum(map(self.new, self.terms.offers_of[option]))

    def withdraw(self) -> None:
        for name in reversed(self.names):
            self.model.del_component(name)

    def _units_in_dwellings(self, zone: str, kind: str) -> Any:
        data = self.economy.data
        if (zone, kind) in self.terms.options:
            return self.economy.scaling.unit * self.units((zone, kind))
        return float(data.stock[data.zones.get_loc(zone), data.types.get_loc(kind)])

    def _new_in_dwellings(self, supplier: str, zone: str, kind: str) -> Any:
        offer = supplier, zone, kind
        return self.economy.scaling.unit * self.new(offer) if offer in self.terms.offers else 0.0

    def _located_in_dwellings(self, agent: str, zone: str, kind: str) -> Any:
        bids = agent in self.fixed_bids.get((zone, kind), ())
        return self.economy.scaling.unit * self.located(agent, (zone, kind)) if bids else 0.0

    # Constants

    @cached_property
    def fixed_bids(self) -> dict[Option, dict[str, float]]:
        """The constant part of each bid, with ln H_h."""
        return self.terms.by_bidder(self.economy.bids + np.log(self.economy.counts))

    @cached_property
    def limits(self) -> dict[LimitKey, Limit]:
        return self.terms.limits()

    @cached_property
    def _limits_on(self) -> tuple[dict[Offer, list[LimitKey]], dict[Cell, list[LimitKey]]]:
        on_new: dict[Offer, list[LimitKey]] = {}
        on_located: dict[Cell, list[LimitKey]] = {}
        for key, limit in self.limits.items():
            for offer in limit.on_new:
                on_new.setdefault(offer, []).append(key)
            for cell in limit.on_located:
                on_located.setdefault(cell, []).append(key)
        return on_new, on_located

    def has_vacancies(self, option: Option) -> bool:
        return self.economy.reserve is not None and self.economy.reserve[self.terms.options[option]] == 0

    def cost(self, offer: Offer) -> Any:
        return float(self.economy.costs[self.terms.offers[offer]])

    # Variables

    def add_variable(self, name: str, values: dict[Any, float], doc: str, **bounds: Any) -> Any:
        """A variable over the keys of its starting values."""
        self.model.add_component(name, pyo.Var(list(values), initialize=values, doc=doc, **bounds))
        self._progress.update()
        return self.model.component(name)

    def add_prices(self) -> None:
        """Bid levels, rho and shadow prices."""
        terms, point = self.terms, self.start.point
        self.add_variable("level", terms.keyed(point.levels, terms.agents), "bid level")
        self.add_variable("rho", terms.keyed(point.rho, terms.groups), "holds suppliers to their shares")
        prices = terms.keyed(point.zone_prices.clip(0), terms.zone_limits) | terms.keyed(
            point.wide_prices, terms.wide_limits
        )
        free = {key for key, c in terms.wide_limits.items() if self.economy.limits.wide_equality[c]}
        prices = {key: price if key in free else max(price, 0.0) for key, price in prices.items()}
        self.add_variable(
            "gamma", prices, "shadow price", bounds=lambda m, *key: (None if key in free else 0, None)
        )

    def add_rents(self) -> None:
        self.add_variable(
            "rent", self.terms.keyed(self.start.auction.rents, self.terms.options), "highest bid"
        )

    def add_feedback(self, *, frozen: bool = False) -> None:
        """Attributes and cost adjustments: unknowns, or parameters that an outer loop sets."""
        variables = [
            self.add_variable(name, values, doc)
            for name, values, doc in zip(
                ("attribute", "adjustment"),
                self._feedback_values(self.start.point.attributes, self.start.point.adjustments),
                ("endogenous attribute", "economies of scale and scope, and pi'"),
                strict=True,
            )
        ]
        if frozen:
            self.parameters = variables
            for variable in variables:
                variable.fix()

    def set_feedback(self, attributes: np.ndarray, adjustments: np.ndarray) -> None:
        for variable, values in zip(
            self.parameters, self._feedback_values(attributes, adjustments), strict=True
        ):
            variable.set_values(values)

    def _feedback_values(self, attributes: np.ndarray, adjustments: np.ndarray) -> list[dict[Any, float]]:
        terms, economy = self.terms, self.economy
        by_offer = (
            terms.keyed(adjustments.reshape(economy.costs.shape), terms.offers)
            if economy.adjusts_costs
            else {}
        )
        return [terms.by_zone(attributes, terms.attributes), by_offer]

    def add_slacks(self) -> None:
        """Slacks, and the objective that drives each slack or its shadow price to zero."""
        terms, start, model = self.terms, self.start, self.model
        slack = terms.keyed(start.zone_usage.slack, terms.zone_limits) | terms.keyed(
            start.wide_usage.slack, terms.wide_limits
        )
        slack = {key: max(value, 0.0) for key, value in slack.items() if model.gamma[key].has_lb()}
        self.add_variable("slack", slack, "room left in a limit", bounds=(0, None))
        model.complementarity = pyo.Objective(expr=sum(model.gamma[key] * model.slack[key] for key in slack))

    # Equations

    def neighbourhood_value(self, agent: str, zone: str) -> Any:
        """What the agent bids for the zone's endogenous attributes (eq. 21)."""
        tastes = self.economy.tastes[self.terms.agents[agent]].tolist()
        return sum(
            tastes[m] * self.model.attribute[name, zone]
            for name, m in self.terms.attributes.items()
            if tastes[m]
        )

    def zone_bid(self, agent: str, zone: str) -> Any:
        """The unknown part of a bid that is the same for all of a zone's types."""
        return self.model.level[agent] + self.neighbourhood_value(agent, zone)

    def bid_charge(self, agent: str, option: Option) -> Any:
        """The shadow prices of constraints on who lives where; None if there are none."""
        cell = (agent, *option)
        keys = self._limits_on[1].get(cell)
        if keys is None:
            return None
        return sum(
            self.limits[key].on_located[cell] / self.economy.ratio * self.model.gamma[key] for key in keys
        )

    def bid(self, agent: str, option: Option) -> Any:
        """Eq. 1, with ln H_h."""
        bid, charge = (
            self.fixed_bids[option][agent] + self.zone_bid(agent, option[0]),
            self.bid_charge(agent, option),
        )
        return bid if charge is None else bid - charge

    def chance(self, agent: str, option: Option) -> Any:
        """Eq. 2, where the model has rents as variables."""
        return pyo.exp(self.bid(agent, option) - self.model.rent[option])

    def logsum(self, option: Option) -> Any:
        """The rent (eq. 5), about its starting value so that no exponential overflows."""
        centre = float(self.start.auction.rents[self.terms.options[option]])
        total = sum(pyo.exp(self.bid(agent, option) - centre) for agent in self.fixed_bids[option])
        return centre + pyo.log(total + (np.exp(-centre) if self.has_vacancies(option) else 0))

    def net_cost(self, offer: Offer) -> Any:
        return (
            self.cost(offer) - self.model.adjustment[offer]
            if self.economy.adjusts_costs
            else self.cost(offer)
        )

    def log_supply(self, offer: Offer, rent: Any) -> Any:
        """Eq. 8."""
        model = self.model
        charges = sum(
            self.limits[key].on_new[offer] * model.gamma[key] for key in self._limits_on[0].get(offer, ())
        )
        return (
            self.economy.ratio * rent
            - self.net_cost(offer)
            - charges
            - model.rho[self.terms.group_of[offer[0]]]
        )

    def output(self, group: str) -> Any:
        """A supplier group's new units, relative to its share of the total."""
        offers = (offer for offer in self.terms.offers if self.terms.group_of[offer[0]] == group)
        return sum(map(self.new, offers)) / float(self.economy.totals[self.terms.groups[group]])

    def weighted(self, limit: Limit) -> Iterable[tuple[float, Any]]:
        """The weights and quantities that a limit adds up."""
        yield from ((weight, self.new(offer)) for offer, weight in limit.on_new.items())
        yield from ((weight, self.located(cell[0], cell[1:])) for cell, weight in limit.on_located.items())

    # Results

    def point(self, solution: Solution) -> Point:
        """The reduced system's unknowns, as the model now has them."""
        point, terms, model = self.feedback_point(), self.terms, self.model
        for values, variable, members in (
            (point.levels, model.level, terms.agents),
            (point.rho, model.rho, terms.groups),
            (point.zone_prices, model.gamma, terms.zone_limits),
            (point.wide_prices, model.gamma, terms.wide_limits),
        ):
            for label, position in members.items():
                values[position] = variable[label].value
        return point

    def feedback_point(self) -> Point:
        """A point with the model's attributes and cost adjustments, and zeros for the rest."""
        point, terms = Point.zeros(self.economy), self.terms
        for (name, zone), variable in self.model.attribute.items():
            point.attributes[terms.zones[zone], terms.attributes[name]] = variable.value
        for offer, variable in self.model.adjustment.items():
            point.adjustments.reshape(self.economy.costs.shape)[terms.offers[offer]] = variable.value
        return point

    def state(self, solution: Solution) -> State:
        """Everything that follows from the solver's point."""
        return State(self.economy, self.point(solution)).completed()
