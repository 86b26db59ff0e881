"""A market's quantities and prices in the user's units: numbers, traced arrays or Pyomo expressions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land import LandResult
from rbsm_opt.land.interface import (
    Array,
    Economy,
    Mask,
    Point,
    State,
    product,
    rent_level,
    state_of,
    vacancy,
    welfare,
)
from rbsm_opt.policy.instruments import DecisionSpace


@dataclass(frozen=True, eq=False)
class Quantities:
    """Vectors are flat, in the order zone, type, then agent or supplier. Empty clusters are left out."""

    space: DecisionSpace
    economy: Economy
    decisions: Array
    point: Point
    located: Array
    new: Array
    vacant: Array  # [zone, type]
    scaled_rents: Array  # [zone, type]
    b3: Array | None = None  # of each rent group, in money. Without it, rents are at the model's rent level

    @classmethod
    def at(cls, space: DecisionSpace, state: State, decisions: Array) -> Self:
        economy, rents = state.economy, state.auction.rents
        units, new = economy.scaling.unit * state.units, economy.scaling.unit * state.new.reshape(-1)
        located = (state.auction.winners * units.reshape((*units.shape, 1))).reshape(-1)
        vacant = (
            0 * economy.stock if economy.reserve is None else units * vacancy.rates(economy.reserve, rents)
        )
        return cls(space, economy, decisions, state.point, located, new, vacant, rents)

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
        """With two terms that vanish in equilibrium. They keep the origin of bids and costs out of slopes."""
        economy, data, scaling = self.economy, self.economy.data, self.economy.scaling
        located = self.located.reshape(economy.bids.shape)
        origins = (located.sum(axis=(0, 1)) - self.counts) @ scaling.level_origin
        if economy.totals.size:
            excess = self.new.sum() - scaling.unit * economy.totals.sum()
            origins = origins + excess * data.costs[economy.layout.buildable].min()
        if len(scaling.agents) < len(data.agents):
            located = located @ np.eye(len(data.agents))[scaling.agents]
        value = welfare.welfare(
            data, located, self.new.reshape(data.costs.shape), self.vacant, self.attributes
        )
        return anp.array([value + origins])

    # The policy, with what the model already has

    @cached_property
    def subsidies(self) -> Array:
        given = self.economy.data.subsidies[..., self.economy.scaling.agents]
        return product(self.space.on_bids, self.decisions) + given.ravel()

    @cached_property
    def paid(self) -> Array:
        """Subsidies less taxes and fees."""
        given = self.economy.data.construction_subsidies.ravel()
        on_profits = product(self.space.on_profits, self.decisions) + given
        return (self.located * self.subsidies).sum(keepdims=True) + (self.new * on_profits).sum(keepdims=True)

    @cached_property
    def limits(self) -> Array:
        return product(self.space.on_limits, self.decisions) + self.economy.data.regulations.limit

    # Prices

    @cached_property
    def rent_gaps(self) -> list[Array]:
        """The b3 that meets each group's rent level."""
        rents = self.economy.rents(self.scaled_rents)
        return [group.gap(rents, self.units.reshape(rents.shape)) for group in self.economy.rent_groups]

    @cached_property
    def rents(self) -> Array:
        """Of the option of each bid."""
        rents = self._with_b3(self.economy.rents(self.scaled_rents), lambda group: group.options)
        return (rents.reshape(-1, 1) * np.ones(len(self.counts))).reshape(-1)

    @cached_property
    def levels(self) -> Array:
        live = self.economy.scaling.agents
        return self._with_b3(self.economy.levels(self.point.levels), lambda group: group.agents[live])

    @cached_property
    def surplus(self) -> Array:
        """Of one agent of each cluster."""
        economy = self.economy
        shares = self.located.reshape(economy.bids.shape) / self.counts if economy.cutoffs else self.located
        return welfare.surplus(
            economy.cutoffs,
            economy.data.mu,
            np.ones(len(self.counts)),
            self.levels,
            shares,
            self.scaled_rents,
        )

    def _with_b3(self, prices: Array, members: Callable[[rent_level.RentGroup], Mask]) -> Array:
        constants = self.rent_gaps if self.b3 is None else self.b3
        for group, b3 in zip(self.economy.rent_groups, constants, strict=True):
            prices = prices + anp.array([b3]) * members(group).astype(float)
        return prices


def quantities_of(result: LandResult) -> Quantities:
    state = state_of(result)
    return Quantities.at(DecisionSpace(state.economy), state, np.zeros(0))
