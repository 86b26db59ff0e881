"""A formulation on a Pyomo model: the scaled market under the user's labels, and the variables they share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model import attributes, auction, bids, budgets
from rbsm_opt.land.numerics import Economy, Point, State
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.program import Solution

Option = tuple[str, str]  # zone, type
Offer = tuple[str, str, str]  # supplier, zone, type
Bid = tuple[str, str, str]  # agent, zone, type
LimitKey = tuple[str, ...]  # a label of `LandData.limit_label`


def new_model(data: LandData, name: str) -> Any:
    """The part of a model that users write constraints on: sets of labels, and quantities in dwellings."""
    model = pyo.ConcreteModel(name)
    for labels in ("agents", "zones", "types", "suppliers"):
        model.add_component(labels, pyo.Set(initialize=list(getattr(data, labels))))
    zones, types = data.exists.nonzero()
    model.options = pyo.Set(initialize=list(zip(data.zones[zones], data.types[types], strict=True)), dimen=2)
    model.units = Quantity(model.options, doc="stock and new units")
    model.new_units = Quantity(model.suppliers, model.options, doc="new units")
    model.located = Quantity(model.agents, model.options, doc="agents housed")
    return model


@dataclass(frozen=True)
class LabelledLimit:
    per_unit: dict[Offer, float]
    per_agent: dict[Bid, float]
    room: float
    equality: bool


class LabelledEconomy:
    """Each set of labels is a dictionary that gives its members' positions in the arrays."""

    def __init__(self, economy: Economy) -> None:
        self.economy, data, layout = economy, economy.data, economy.layout
        zones, types, suppliers = list(data.zones), list(data.types), list(data.suppliers)
        self.agents = {agent: h for h, agent in enumerate(data.agents[economy.scaling.agents])}
        self.attributes = {name: m for m, name in enumerate(data.attributes.names)}
        self.options = {(zones[z], types[v]): (z, v) for z, v in np.argwhere(layout.active).tolist()}
        self.offers = {
            (suppliers[j], zones[z], types[v]): (z, v, j)
            for z, v, j in np.argwhere(layout.buildable).tolist()
        }
        self.zones = {zone: z for (zone, _), (z, _) in self.options.items()}
        self.options_in: dict[str, list[Option]] = {zone: [] for zone in self.zones}
        self.offers_of: dict[Option, list[Offer]] = {option: [] for option in self.options}
        for option in self.options:
            self.options_in[option[0]].append(option)
        for offer in self.offers:
            self.offers_of[offer[1:]].append(offer)

        # Suppliers without shares are one group, which goes by the name "all".
        names = [
            suppliers[group.argmax()] if data.shares is not None else "all" for group in economy.members.T
        ]
        self.groups = {name: g for g, name in enumerate(names)}
        self.group_of = {suppliers[j]: names[g] for j, g in np.argwhere(economy.members)}
        agents = list(self.agents)
        self.anchor_of = {agent: agents[a] for agent, a in zip(agents, economy.anchor, strict=True) if a >= 0}
        self.zone_limits, self.joint_limits = (
            {data.limit_label(k): position for position, k in np.ndenumerate(scaled.limits) if k >= 0}
            for scaled in (economy.zone_limits, economy.joint_limits)
        )
        self.stock, self.count = (
            self.keyed(economy.stock, self.options),
            self.keyed(economy.counts, self.agents),
        )
        reserve = {} if economy.reserve is None else self.keyed(economy.reserve, self.options)
        self.reserve = {option: rent for option, rent in reserve.items() if rent > -np.inf}

    def keyed(self, values: Array, members: dict[Any, Any]) -> dict[Any, float]:
        """The values at each member's position."""
        return {label: float(values[position]) for label, position in members.items()}

    def by_zone(self, values: Array, members: dict[str, int]) -> dict[tuple[str, str], float]:
        """An array [zone, member] by the member's label and the zone's."""
        rows = values.tolist()
        return {(name, zone): rows[z][n] for name, n in members.items() for zone, z in self.zones.items()}

    def by_bidder(self, values: Array) -> dict[Option, dict[str, float]]:
        """An array [zone, type, agent] by option, for those who may bid there."""
        rows, may_bid = values.tolist(), np.isfinite(self.economy.bids).tolist()
        return {
            option: {agent: rows[z][v][h] for agent, h in self.agents.items() if may_bid[z][v][h]}
            for option, (z, v) in self.options.items()
        }

    def by_limit(self, point: Point) -> dict[LimitKey, float]:
        return self.keyed(point.zone_prices, self.zone_limits) | self.keyed(
            point.joint_prices, self.joint_limits
        )

    def by_unknown(self, point: Point) -> dict[str, dict[Any, float]]:
        """A point's entries, by the name and the index of their variables."""
        adjustments = self.economy.adjusts_costs and point.adjustments.reshape(self.economy.costs.shape)
        return {
            "level": self.keyed(point.levels, self.agents),
            "rho": self.keyed(point.rho, self.groups),
            "gamma": self.by_limit(point),
            "attribute": self.by_zone(point.attributes, self.attributes),
            "adjustment": {} if adjustments is False else self.keyed(adjustments, self.offers),
        }

    @cached_property
    def positions(self) -> dict[str, dict[Any, float]]:
        """Each variable's position in `Point.vector`."""
        zeros = Point.zeros(self.economy)
        return self.by_unknown(zeros.like(np.arange(len(zeros.vector()))))

    @cached_property
    def fixed_bids(self) -> dict[Option, dict[str, float]]:
        """The constant part of each scaled bid."""
        return self.by_bidder(self.economy.bids + np.log(self.economy.counts))

    @cached_property
    def limits(self) -> dict[LimitKey, LabelledLimit]:
        economy, limits = self.economy, {}
        zone_at, agents = {z: zone for zone, z in self.zones.items()}, list(self.agents)
        offer_at, types = (
            {position: offer for offer, position in self.offers.items()},
            list(economy.data.types),
        )
        for scaled, keys in (
            (economy.zone_limits, self.zone_limits),
            (economy.joint_limits, self.joint_limits),
        ):
            at = {}
            for key, position in keys.items():
                limits[key] = LabelledLimit(
                    {}, {}, float(scaled.room[position]), bool(scaled.equality[position])
                )
                at[int(np.ravel_multi_index(position, scaled.room.shape))] = limits[key]
            occupants = scaled.occupants.tolist()
            weights = scaled.per_unit.reshape(*scaled.occupants.shape, *economy.costs.shape[1:])
            for z, slot, v, j in np.argwhere(weights * economy.layout.buildable[:, None]).tolist():
                at[occupants[z][slot]].per_unit[offer_at[z, v, j]] = float(weights[z, slot, v, j])
            for slot, cells in scaled.per_agent.items():
                for z, v, h in np.argwhere(cells).tolist():
                    at[occupants[z][slot]].per_agent[agents[h], zone_at[z], types[v]] = float(cells[z, v, h])
        return limits

    @cached_property
    def limits_on_offer(self) -> dict[Offer, dict[LimitKey, float]]:
        return _transposed({key: limit.per_unit for key, limit in self.limits.items()})

    @cached_property
    def limits_on_bid(self) -> dict[Bid, dict[LimitKey, float]]:
        return _transposed({key: limit.per_agent for key, limit in self.limits.items()})


def _transposed(rows: dict[Any, dict[Any, float]]) -> dict[Any, dict[Any, float]]:
    columns: dict[Any, dict[Any, float]] = {}
    for row, entries in rows.items():
        for column, value in entries.items():
            columns.setdefault(column, {})[row] = value
    return columns


class Statement(LabelledEconomy, ABC):
    """Creating one adds it to the model, and `withdraw` takes it off. Variables start at `start`."""

    long_quantities = False  # whether each is a long expression, to be written out only if it is read

    def __init__(self, model: Any, economy: Economy, start: Point) -> None:
        super().__init__(economy)
        self.model, self.start = model, State(economy, start).balanced()
        self.parameters: list[Any] = []  # fixed variables that change between solves
        before = set(model.component_map())
        with progress_bar("Building the model", unit="blocks") as self._progress:
            self.state_problem()
        self.names = [name for name in model.component_map() if name not in before]
        del self._progress  # it could not be copied with the model
        model.units.define(self._units_in_dwellings, deferred=self.long_quantities)
        model.new_units.define(self._new_in_dwellings, deferred=self.long_quantities)
        model.located.define(self._located_in_dwellings, deferred=self.long_quantities)

    @abstractmethod
    def state_problem(self) -> None:
        """Add variables, constraints and the objective."""

    def withdraw(self) -> None:
        for name in reversed(self.names):
            self.model.del_component(name)

    # Quantities and prices, which a formulation may state in its own way

    @abstractmethod
    def new(self, offer: Offer) -> Any:
        """New units."""

    def units(self, option: Option) -> Any:
        return self.stock[option] + sum(map(self.new, self.offers_of[option]))

    def rent(self, option: Option) -> Any:
        return self.model.rent[option]

    def asked_rent(self, option: Option) -> Any:
        """The rent that agents set against their budgets."""
        return self.rent(option)

    def bid(self, agent: str, option: Option) -> Any:
        """With ln H, and less what a budget takes from it."""
        return bids.scaled_bid(self, agent, option) + budgets.log_chance(self, agent, option)

    def chance(self, agent: str, option: Option) -> Any:
        return auction.chance(self, agent, option)

    def located(self, agent: str, option: Option) -> Any:
        return self.units(option) * self.chance(agent, option)

    def composition(self, agent: str, zone: str) -> Any:
        """The share of the zone's units that the agent occupies."""
        options = (option for option in self.options_in[zone] if agent in self.fixed_bids[option])
        return sum(attributes.share(self, option) * self.chance(agent, option) for option in options)

    def _units_in_dwellings(self, zone: str, kind: str) -> Any:
        data = self.economy.data
        if (zone, kind) in self.options:
            return self.economy.scaling.unit * self.units((zone, kind))
        return float(data.stock[data.zones.get_loc(zone), data.types.get_loc(kind)])

    def _new_in_dwellings(self, supplier: str, zone: str, kind: str) -> Any:
        offer = supplier, zone, kind
        return self.economy.scaling.unit * self.new(offer) if offer in self.offers else 0.0

    def _located_in_dwellings(self, agent: str, zone: str, kind: str) -> Any:
        may_bid = agent in self.fixed_bids.get((zone, kind), ())
        return self.economy.scaling.unit * self.located(agent, (zone, kind)) if may_bid else 0.0

    # Constants, which a planner's decisions may move

    def subsidy(self, agent: str, option: Option) -> Any:
        """Beyond what the economy's bids hold."""
        return 0

    def cost(self, offer: Offer) -> Any:
        return float(self.economy.costs[self.offers[offer]])

    def in_logarithms(self, key: LimitKey) -> bool:
        return key in self.zone_limits

    def room(self, key: LimitKey) -> Any:
        """What a limit leaves for new units. It must not move through 0."""
        return self.limits[key].room

    def lagged(self, which: int) -> Array:
        """The attributes (0) or adjustments (1) that inertia draws towards."""
        unknowns = self.start.point.attributes, self.start.point.adjustments
        return np.broadcast_to(self.economy.lagged[which], unknowns[which].shape)

    # Variables

    def add_variable(self, name: str, values: dict[Any, float], doc: str, **bounds: Any) -> Any:
        """A variable over the keys of its starting values."""
        self.model.add_component(name, pyo.Var(list(values), initialize=values, doc=doc, **bounds))
        self._progress.update()
        return self.model.component(name)

    def add_prices(self) -> None:
        """Bid levels, rho and shadow prices."""
        first, limits = self.by_unknown(self.start.point), self.economy.joint_limits
        self.add_variable("level", first["level"], "bid level")
        self.add_variable("rho", first["rho"], "holds suppliers to their shares")
        free = {key for key, position in self.joint_limits.items() if limits.equality[position]}
        prices = {key: price if key in free else max(price, 0.0) for key, price in first["gamma"].items()}
        self.add_variable("gamma", prices, "shadow price")
        for key in prices.keys() - free:
            self.model.gamma[key].setlb(0)

    def add_feedback(self, *, frozen: bool = False) -> None:
        """Attributes and cost adjustments: unknowns, or parameters that an outer loop sets."""
        first = self.by_unknown(self.start.point)
        docs = {"attribute": "endogenous attribute", "adjustment": "economies and anticipation"}
        variables = [self.add_variable(name, first[name], doc) for name, doc in docs.items()]
        self.parameters = variables if frozen else []
        for variable in self.parameters:
            variable.fix()

    def set_feedback(self, point: Point) -> None:
        values = self.by_unknown(point)
        for variable in self.parameters:
            variable.set_values(values[variable.name])

    # Results

    def point(self, solution: Solution) -> Point:
        """The reduced system's unknowns as the model now has them, and 0 for those that it lacks."""
        zeros = Point.zeros(self.economy)
        vector = zeros.vector()
        for name, positions in self.positions.items():
            if name in self.names:
                for key, variable in self.model.component(name).items():
                    vector[int(positions[key])] = variable.value
        return zeros.like(vector)

    def state(self, solution: Solution) -> State:
        """Everything that follows from the solver's point."""
        return State(self.economy, self.point(solution)).completed()
