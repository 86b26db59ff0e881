"""A market's quantities and prices in the user's units: numbers, traced arrays or Pyomo expressions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land import LandResult
from rbsm_opt.land.arithmetic import Symbolic, bare
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.measures import building_cost, other_gains
from rbsm_opt.land.mechanisms.base import built_ins, evaluate
from rbsm_opt.land.result import state_of
from rbsm_opt.land.submarkets import RentGroup
from rbsm_opt.land.system import Point, State
from rbsm_opt.policy.instruments import DecisionSpace


@dataclass(frozen=True, eq=False)
class Quantities:
    """Vectors are flat, in the order zone, type, then agent or supplier. Empty clusters are left out."""

    economy: Economy
    effects: tuple[Array, Array, Array]  # of the policy, as in `DecisionSpace.effects`
    point: Point
    located: Array
    new: Array
    vacant: Array  # [zone, type]
    scaled_rents: Array  # [zone, type]
    city: City
    b3: Array | None = None  # [rent group, 1 or zone], in money. Without it, the model's rent level holds

    @classmethod
    def at(cls, space: DecisionSpace, state: State, decisions: Array) -> Self:
        return cls.of(state, space.effects(decisions))

    @classmethod
    def of(cls, state: State, effects: tuple[Array, Array, Array], b3: Array | None = None) -> Self:
        economy, rents = state.economy, state.auction.rents
        units, new = economy.scaling.unit * state.units, economy.scaling.unit * state.new.reshape(-1)
        located = (state.auction.winners * units.reshape((*units.shape, 1))).reshape(-1)
        vacant = 0 * economy.stock if economy.reserve is None else units * np.exp(economy.reserve - rents)
        return cls(economy, effects, state.point, located, new, vacant, rents, state.city, b3)

    @property
    def counts(self) -> Array:
        return self.economy.scaling.unit * self.economy.counts

    @cached_property
    def units(self) -> Array:
        """Stock and new units that someone may bid on."""
        stock = self.economy.scaling.unit * self.economy.stock.ravel()
        return self.new.reshape(len(stock), -1).sum(axis=1) + stock

    @cached_property
    def attributes(self) -> Array:
        """[zone, attribute]."""
        return self.economy.attributes(self.point.attributes)

    @cached_property
    def welfare(self) -> Array:
        """Land's welfare in equilibrium, as the sum of the parties' gains, which is far less work.

            welfare = sum U r + sum H surplus - sum N subsidy - sum S cost - variety - a constant

        Rents and levels are without b3, which cancels. A last term vanishes in equilibrium, and keeps the
        origin of costs out of slopes.
        """
        economy, data = self.economy, self.economy.data
        value = (self.units * economy.rents(self.scaled_rents).reshape(-1)).sum() - self._paid_on_bids
        value = value + (self._surplus(economy.levels(self.point.levels)) * self.counts).sum()
        value = value - _number(building_cost(self.city) - other_gains(self.city))
        occupants = self.counts.sum() + (0.0 if data.free_entry else self.vacant.sum())
        if economy.totals.size:
            excess = self.new.sum() - economy.scaling.unit * economy.totals.sum()
            value = value + excess * data.costs[economy.layout.buildable].min()
        return anp.array([value - occupants * (np.euler_gamma / data.mu)])

    # The policy, with what the model already has

    @cached_property
    def subsidies(self) -> Array:
        given, live = self.economy.data.subsidies, self.economy.scaling.agents
        return (self.effects[0] + given[..., live] if given.any() else self.effects[0]).reshape(-1)

    @cached_property
    def _paid_on_bids(self) -> Array:
        return anp.dot(self.located, self.subsidies)

    @cached_property
    def paid(self) -> Array:
        """Subsidies less taxes and fees."""
        on_profits = (self.effects[1] + self.economy.data.construction_subsidies).reshape(-1)
        return anp.array([self._paid_on_bids + (self.new * on_profits).sum()])

    @cached_property
    def limits(self) -> Array:
        return self.effects[2] + self.economy.data.regulations.limit

    # Prices

    @cached_property
    def rent_gaps(self) -> list[Array]:
        """The b3 that meets each group's rent level."""
        rents = self.economy.rents(self.scaled_rents)
        return [group.gap(rents, self.units.reshape(rents.shape)) for group in self.economy.rent_groups]

    @cached_property
    def rents(self) -> Array:
        """Of the option of each bid."""
        rents = self.economy.rents(self.scaled_rents)
        for group, b3 in self._b3():
            rents = rents + b3.reshape(-1, 1) * group.options.astype(float)
        return (rents.reshape(-1, 1) * np.ones(len(self.counts))).reshape(-1)

    @cached_property
    def surplus(self) -> Array:
        """Of one agent of each cluster."""
        levels = self.economy.levels(self.point.levels)
        for group, b3 in self._b3():
            levels = levels + b3[:1] * group.agents[self.economy.scaling.agents].astype(float)
        return self._surplus(levels)

    def _surplus(self, levels: Array) -> Array:
        city, live = self.city, self.economy.scaling.agents
        if self.economy.cutoffs is None:
            return -levels
        spread = np.eye(len(city.data.counts))[live]
        on_bids = self.effects[0] if len(live) == len(spread.T) else self.effects[0] @ spread
        city.data = replace(
            self.economy.data,
            subsidies=self.economy.data.subsidies
            + (Symbolic(on_bids) if on_bids.dtype == object else on_bids),
        )
        return bare(sum(evaluate(one, "surplus", city) for one in built_ins(city.data)))[live] - levels

    def _b3(self) -> Iterator[tuple[RentGroup, Array]]:
        constants = [anp.array([gap]) for gap in self.rent_gaps] if self.b3 is None else self.b3
        return zip(self.economy.rent_groups, constants, strict=True)


def _number(value: Array) -> Array:
    return value.values.item() if isinstance(value, Symbolic) else value


def quantities_of(result: LandResult) -> Quantities:
    state = state_of(result)
    return Quantities.at(DecisionSpace(state.economy), state, np.zeros(0))
