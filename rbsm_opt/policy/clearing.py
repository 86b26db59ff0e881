"""`clearing`: the market's conditions in full algebra, with the planner's decisions in them."""

from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array
from rbsm_opt.land.formulations.clearing import Conditions
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.policy.variables import OutcomeRows


class PolicyConditions(Conditions):
    """The constants are those at the start, and each decision enters by its move from there."""

    solver_options: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, model: Any, start: StartingPolicy, decisions: list[Any], outcomes: OutcomeRows
    ) -> None:
        space, economy, mu = start.space, start.state.economy, start.state.economy.data.mu
        decided = np.fromiter(decisions, object)
        moves = decided - start.decisions
        self._on_bids, self._on_profits, _ = space.effects(moves)
        self._on_room = start.state.point.like(product(space.on_room, moves))
        super().__init__(model, economy, start.state.point)
        model.del_component("complementarity")

        first = {group: mu * float(gap) for group, gap in enumerate(start.quantities.rent_gaps)}
        model.b3 = pyo.Var(list(first), initialize=first, doc="sets the rent level")
        b3 = np.fromiter(model.b3.values(), object)[:, None] / mu
        quantities = Quantities(
            economy,
            space.effects(decided),
            self.start.point.like(self.unknowns()),
            *self._flows(),
            self.city(),
            b3,
        )
        readings = [*(mu * gap for gap in quantities.rent_gaps), *outcomes.readings(quantities)]
        model.outcomes_follow_the_market = pyo.ConstraintList()
        for variable, reading in zip([*model.b3.values(), *outcomes.variables], readings, strict=True):
            model.outcomes_follow_the_market.add(reading - variable == 0)

    def subsidy(self, agent: str, option: tuple[str, str]) -> Any:
        return self.economy.data.mu * self._on_bids[*self.options[option], self.agents[agent]]

    def cost(self, offer: tuple[str, str, str]) -> Any:
        return super().cost(offer) - self.economy.data.lambda_ * self._on_profits[self.offers[offer]]

    def in_logarithms(self, key: tuple[str, ...]) -> bool:
        """Not a minimum, whose room a decision can take through 0."""
        return super().in_logarithms(key) and max(self.limits[key].per_unit.values()) > 0

    def room(self, key: tuple[str, ...]) -> Any:
        if key in self.zone_limits:
            return super().room(key) + self._on_room.zone_prices[self.zone_limits[key]]
        return super().room(key) + self._on_room.joint_prices[self.joint_limits[key]]

    def _flows(self) -> tuple[Array, Array, Array, Array]:
        """Located agents, new units, vacant units and scaled rents."""
        economy, unit = self.economy, float(self.economy.scaling.unit)
        shapes = economy.bids.shape, economy.costs.shape, economy.stock.shape, economy.stock.shape
        located, new, vacant, rents = (np.zeros(shape, object) for shape in shapes)
        for option, place in self.options.items():
            rents[place] = self.rent(option)
            vacant[place] = unit * self.units(option) * self.vacancy_rate(option, rents[place])
            for agent in self.fixed_bids[option]:
                located[*place, self.agents[agent]] = unit * self.located(agent, option)
        for offer, position in self.offers.items():
            new[position] = unit * self.new(offer)
        return located.ravel(), new.ravel(), vacant, rents
