"""A market's quantities and prices in the user's units, as numbers or as Pyomo expressions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.scaling import Economy
from rbsm_opt.land.numerics.state import State
from rbsm_opt.policy.levers import Levers
from rbsm_opt.policy.vectors import Traced, Vector, numbers, picking, row_of, total


@dataclass(frozen=True, eq=False)
class Quantities:
    """Vectors are flat, in the order zone, type, then agent or supplier. Empty clusters are left out."""

    levers: Levers
    economy: Economy
    located: Vector
    new: Vector
    scaled_rents: Vector
    coordinates: Vector  # see `Levers`

    @classmethod
    def at(
        cls, levers: Levers, state: State, decisions: Array | None = None, b3: Array | None = None
    ) -> Self:
        """The numbers of a state. Without `b3`, rents are at the model's rent level."""
        unit, coordinates = state.economy.scaling.unit, np.zeros(levers.width)
        coordinates[levers.unknowns] = state.point.vector()
        coordinates[levers.decisions] = 0.0 if decisions is None else decisions
        quantities = cls(
            levers,
            state.economy,
            Traced.source("located", (state.auction.winners * (unit * state.units)[..., None]).ravel()),
            Traced.source("new", unit * state.new.ravel()),
            Traced.source("rents", state.auction.rents.ravel()),
            Traced.source("coordinates", coordinates),
        )
        coordinates[levers.b3] = numbers(replace(quantities).rent_gap) if b3 is None else b3
        return quantities

    def _part(self, places: Array | slice) -> Vector:
        width = self.levers.width
        return total(picking(np.arange(width)[places], width), self.coordinates)

    @property
    def counts(self) -> Array:
        return self.economy.scaling.unit * self.economy.counts

    @cached_property
    def units(self) -> Vector:
        """Stock and new units that someone may bid on."""
        economy = self.economy
        options = np.arange(economy.stock.size).repeat(economy.costs.shape[2])
        built = total(picking(options, economy.stock.size).T.tocsr(), self.new)
        return built + economy.scaling.unit * economy.stock.ravel()

    @cached_property
    def type_output(self) -> Vector:
        """Each offer's supplier's new units of its type in the city, where costs depend on them."""
        n_zones = len(self.economy.stock)
        return self._part(np.tile(self.levers.places.type_means, n_zones)) * (
            n_zones * self.economy.scaling.unit
        )

    @cached_property
    def attributes(self) -> Vector:
        """[zone x attribute]."""
        economy, n_zones = self.economy, len(self.economy.stock)
        centred = self._part(self.levers.places.attributes)
        origin, scale = economy.neighbourhoods.origin, economy.scaling.attribute_scale
        return (centred + np.tile(origin, n_zones)) * np.tile(scale, n_zones)

    # The policy, with what the model already has

    @cached_property
    def decisions(self) -> Vector:
        return self._part(self.levers.decisions)

    @cached_property
    def subsidies(self) -> Vector:
        return total(self.levers.on_bids, self.decisions) + self.levers.given_on_bids.toarray()[0]

    @cached_property
    def paid_on_bids(self) -> Vector:
        return self._paid(self.located, self.levers.given_on_bids, self.levers.on_bids)

    @cached_property
    def paid_on_construction(self) -> Vector:
        return self._paid(self.new, self.levers.given_on_profits, self.levers.on_profits)

    def _paid(self, takers: Vector, given: sparse.csr_array, effects: sparse.csr_array) -> Vector:
        by_decision = self.decisions * total(effects.T.tocsr(), takers)
        return total(row_of(np.ones(effects.shape[1])), by_decision) + total(given, takers)

    @cached_property
    def limits(self) -> Vector:
        return total(self.levers.on_limits, self.decisions) + self.economy.data.regulations.limit

    # Prices, as in `land.equilibrium`

    @cached_property
    def bare_rents(self) -> Vector:
        """Without b3."""
        return self.scaled_rents * (1 / self.economy.data.mu) + self.economy.scaling.rent_origin.ravel()

    @cached_property
    def bare_levels(self) -> Vector:
        """Without b3."""
        levels = self._part(self.levers.places.levels)
        return levels * (1 / self.economy.data.mu) + self.economy.scaling.level_origin

    @cached_property
    def _rent_groups(self) -> tuple[Array, Array]:
        """[group, agent] and [group, option]."""
        rules, economy = self.levers.rent_rules, self.economy
        agents = np.array([agents[economy.scaling.agents] for agents, _, _ in rules], float)
        options = np.array([options for _, options, _ in rules], float)
        return agents.reshape(-1, len(economy.counts)), options.reshape(-1, economy.stock.size)

    @cached_property
    def rent_gap(self) -> Vector:
        """The mu b3 that meets each group's rent level (eq. 14, 15)."""
        agents, options = self._rent_groups
        housed, rules = agents @ self.counts, [rule for _, _, rule in self.levers.rent_rules]
        in_mean, named = options / housed[:, None], np.zeros((len(rules), *self.economy.stock.shape))
        for g, rule in enumerate(rules):
            if rule is not None and rule.option is not None:
                in_mean[g], named[g][rule.option] = 0.0, 1.0
        targets = np.array(
            [g.gap(0 * self.economy.stock, 1 + self.economy.stock) for g in self.economy.rent_groups]
        )
        level = total(sparse.csr_array(in_mean), self.units * self.bare_rents)
        level = level + total(sparse.csr_array(named.reshape(options.shape)), self.bare_rents)
        return (targets - level) * self.economy.data.mu

    def _b3(self, members: Array) -> Vector:
        return total(sparse.csr_array(members.T / self.economy.data.mu), self._part(self.levers.b3))

    @cached_property
    def rents(self) -> Vector:
        return self.bare_rents + self._b3(self._rent_groups[1])

    @cached_property
    def levels(self) -> Vector:
        return self.bare_levels + self._b3(self._rent_groups[0])
