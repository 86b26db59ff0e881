"""`clearing`: the market's conditions in full algebra, with the planner's decisions in them."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.formulations.algebra.statement import LimitKey, Offer, Option
from rbsm_opt.land.formulations.clearing import Conditions
from rbsm_opt.land.inputs.data import Array
from rbsm_opt.policy.gauges import Panel
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.starts import Start, add_rent_constants
from rbsm_opt.policy.vectors import expressions, total


class SteeredConditions(Conditions):
    """The constants are those at the start, and each decision enters by its move from there."""

    def __init__(self, model: Any, start: Start, decisions: list[Any], panel: Panel) -> None:
        levers, economy, data = start.levers, start.state.economy, start.levers.economy.data
        moves = expressions(v - x for v, x in zip(decisions, start.decisions.tolist(), strict=True))
        self._on_bids = total(data.mu * levers.on_bids, moves).reshape(economy.bids.shape)
        self._on_profits = total(data.lambda_ * levers.on_profits, moves).reshape(economy.costs.shape)
        self._on_room = levers.places.like(total(levers.on_room, moves))
        super().__init__(model, economy, start.state.point)

        b3 = add_rent_constants(model, start)
        coordinates = np.concatenate([self._unknowns(), expressions(b3), expressions(decisions)])
        quantities = Quantities(levers, economy, *self._flows(), coordinates)
        readings = np.concatenate([quantities.rent_gap, *panel.readings(quantities)])
        model.gauges_read_the_market = pyo.ConstraintList()
        for variable, reading in zip([*b3, *panel.variables], readings, strict=True):
            model.gauges_read_the_market.add(reading - variable == 0)

    def subsidy(self, agent: str, option: Option) -> Any:
        return self._on_bids[*self.options[option], self.agents[agent]]

    def cost(self, offer: Offer) -> Any:
        return super().cost(offer) - self._on_profits[self.offers[offer]]

    def room(self, key: LimitKey) -> Any:
        if key in self.zone_limits:
            return super().room(key) + self._on_room.zone_prices[self.zone_limits[key]]
        return super().room(key) + self._on_room.joint_prices[self.joint_limits[key]]

    def _flows(self) -> tuple[Array, Array, Array]:
        """Located agents, new units and scaled rents."""
        economy, terms, unit = self.economy, self, float(self.economy.scaling.unit)
        located, new, rents = (
            np.zeros(a.shape, object) for a in (economy.bids, economy.costs, economy.stock)
        )
        for option, place in terms.options.items():
            rents[place] = self.model.rent[option]
            for agent in self.fixed_bids[option]:
                located[*place, terms.agents[agent]] = unit * self.located(agent, option)
        for offer, position in terms.offers.items():
            new[position] = unit * self.new(offer)
        return located.ravel(), new.ravel(), rents.ravel()

    def _unknowns(self) -> Array:
        """`Point.vector`, with the variables that outcomes depend on."""
        model, terms, economy = self.model, self, self.economy
        point = self.start.point.like(self.start.point.vector().astype(object))
        for agent, h in terms.agents.items():
            point.levels[h] = model.level[agent]
        for (name, zone), variable in model.attribute.items():
            point.attributes[terms.zones[zone], terms.attributes[name]] = variable
        if economy.links_zones:
            means = point.type_means.reshape(economy.costs.shape[1:])
            for (supplier, _, kind), (_, v, j) in terms.offers.items():
                means[v, j] = model.type_output[supplier, kind] / len(economy.stock)
        return point.vector()
