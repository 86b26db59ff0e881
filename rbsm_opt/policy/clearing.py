"""`clearing`: the market's conditions in full algebra, with the planner's decisions in them."""

from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import Symbolic, bare, product
from rbsm_opt.land.city import City
from rbsm_opt.land.formulations.clearing import Conditions, InAlgebra
from rbsm_opt.land.system import State
from rbsm_opt.policy.response import Response


class PolicyConditions(Conditions):
    """The constants are those at the start, and each decision enters by its move from there.

    The variables `decisions` must hold the policy of `state`, and `readings` get the response's outcomes.
    """

    solver_options: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, model: Any, response: Response, state: State, decisions: list[Any], readings: list[Any]
    ) -> None:
        space, mu, decided = response.space, state.economy.data.mu, np.fromiter(decisions, object)
        moves = decided - [variable.value for variable in decisions]
        on_bids, self._on_profits, _ = space.effects(moves)
        self._on_bids = on_bids[..., state.economy.scaling.agents]
        self._on_room = state.point.like(product(space.on_room, moves))
        self._data = space.economy.data.with_policy(*space.effects(decided))
        super().__init__(model, state.economy, state.point)
        model.del_component("complementarity")

        # With b3 as a variable, one rent's expression does not hold all the others.
        first = {group: mu * float(gap) for group, gap in enumerate(state.rent_gaps)}
        model.b3 = pyo.Var(list(first), initialize=first, doc="sets the rent level")
        algebra: Any = InAlgebra(self)
        gaps = [mu * bare(gap).item() for gap in algebra.rent_gaps]
        algebra.rent_gaps = [Symbolic(np.fromiter([b3 / mu], object)) for b3 in model.b3.values()]
        values = [*gaps, *response.outcomes(self._under_policy(algebra.city))]
        model.outcomes_follow_the_market = pyo.ConstraintList()
        for variable, value in zip([*model.b3.values(), *readings], values, strict=True):
            model.outcomes_follow_the_market.add(value - variable == 0)

    def city(self, block: Any = None) -> City:
        return self._under_policy(super().city(block))

    def _under_policy(self, city: City) -> City:
        city.data = self._data
        return city

    def subsidy(self, agent: str, option: tuple[str, str]) -> Any:
        return self.economy.data.mu * self._on_bids[*self.options[option], self.agents[agent]]

    def cost(self, offer: tuple[str, str, str]) -> Any:
        return super().cost(offer) - self.economy.data.lambda_ * self._on_profits[self.offers[offer]]

    def in_logarithms(self, key: tuple[str, ...]) -> bool:
        """Not one that something relieves, such as a minimum, whose room a decision can take through 0."""
        return super().in_logarithms(key) and min(self.limits[key].per_unit.values()) > 0

    def room(self, key: tuple[str, ...]) -> Any:
        if key in self.zone_limits:
            return super().room(key) + self._on_room.zone_prices[self.zone_limits[key]]
        return super().room(key) + self._on_room.joint_prices[self.joint_limits[key]]
