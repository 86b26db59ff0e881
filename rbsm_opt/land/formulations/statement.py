"""A formulation on a Pyomo model: the scaled market under the user's labels, and the algebra that all share.

Bids, profits and the auction are stated here a second time, by label. Written about their starting values
they never overflow, and they are built many times faster than by calling `system` on arrays of expressions.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import log
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import log_add_exp
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.mechanisms.attachment import Nests
from rbsm_opt.land.system import Point, State
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.program import Solution

Option = tuple[str, str]  # zone, type
Offer = tuple[str, str, str]  # supplier, zone, type
Bid = tuple[str, str, str]  # agent, zone, type
LimitKey = tuple[str, ...]  # a label of `LandData.limit_label`
Nest = tuple[str, str, str]  # what it goes by, its label, and an agent

DEMOLITION = "(demolition)"  # as the supplier of an offer, whose new units are those pulled down


def new_model(data: LandData, name: str) -> Any:
    """The part of a model that users write constraints on: sets of labels, and quantities in dwellings."""
    model = pyo.ConcreteModel(name)
    for labels in ("agents", "zones", "types", "suppliers"):
        model.add_component(labels, pyo.Set(initialize=list(getattr(data, labels))))
    zones, types = data.exists.nonzero()
    options = zip(data.zones[zones].tolist(), data.types[types].tolist(), strict=True)
    model.options = pyo.Set(initialize=list(options), dimen=2)
    model.units = Quantity(model.options, doc="stock and new units")
    model.new_units = Quantity(model.suppliers, model.options, doc="new units")
    model.located = Quantity(model.agents, model.options, doc="agents housed")
    return model


@dataclass(frozen=True)
class LabelledLimit:
    room: float
    equality: bool
    per_unit: dict[Offer, float] = field(default_factory=dict)
    per_agent: dict[Bid, float] = field(default_factory=dict)


class LabelledEconomy:
    """Each set of labels is a dictionary that gives its members' positions in the arrays."""

    states_nests = True  # whether their shares are among the variables

    def __init__(self, economy: Economy) -> None:
        self.economy, data, layout = economy, economy.data, economy.layout
        zones, types, suppliers = list(data.zones), list(data.types), list(data.suppliers)
        self.agents = {agent: h for h, agent in enumerate(data.agents[economy.scaling.agents])}
        self.attributes = {name: m for m, name in enumerate(data.attributes.names)}
        self.options = {(zones[z], types[v]): (z, v) for z, v in np.argwhere(layout.active).tolist()}
        buildable = np.argwhere(layout.buildable).tolist()
        self.offers = {(suppliers[j], zones[z], types[v]): (z, v, j) for z, v, j in buildable}
        worth = economy.clearance.worth if economy.clearance else np.full(layout.active.shape, -np.inf)
        self.worth = self.keyed(worth, self.options, where=worth > -np.inf)  # of sites, once they are cleared
        self.sharpness = economy.clearance.sharpness if economy.clearance else 0.0
        self.demolitions = {(DEMOLITION, z, v): (*self.options[z, v], len(suppliers)) for z, v in self.worth}
        self.flows = self.offers | self.demolitions
        self.zones = {zone: z for (zone, _), (z, _) in self.options.items()}
        self.options_in: dict[str, list[Option]] = {zone: [] for zone in self.zones}
        self.offers_of: dict[Option, list[Offer]] = {option: [] for option in self.options}
        for option in self.options:
            self.options_in[option[0]].append(option)
        for offer in self.offers:
            self.offers_of[offer[1:]].append(offer)

        # Suppliers without shares are one group, which goes by the name "all".
        names = ["all" if data.shares is None else suppliers[group.argmax()] for group in economy.members.T]
        self.groups = {name: g for g, name in enumerate(names)}
        self.group_of = {suppliers[j]: names[g] for j, g in np.argwhere(economy.members)}
        agents = list(self.agents)
        self.anchor_of = {agent: agents[a] for agent, a in zip(agents, economy.anchor, strict=True) if a >= 0}
        self.terms = self._term_keys({"bid": agents, "cost": suppliers})
        self.zone_limits, self.joint_limits = (
            {data.limit_label(k): position for position, k in np.ndenumerate(scaled.limits) if k >= 0}
            for scaled in (economy.zone_limits, economy.joint_limits)
        )
        self.caps: dict[Option, LimitKey] = {}  # a gap is one more shadow price
        self.cap_slots: dict[LimitKey, tuple[int, int]] = {}
        if caps := economy.caps:
            for z, slot in np.argwhere(caps.capped[:, caps.types]).tolist():
                zone, kind = zones[z], types[caps.types[slot]]
                key = f"(rent cap on {kind})", zone, *[""] * (data.regulations.index.nlevels - 2)
                self.caps[zone, kind], self.cap_slots[key] = key, (z, slot)
        self.stock = self.keyed(economy.stock, self.options)
        self.count = self.keyed(economy.counts, self.agents)
        reserve, slopes, builds = economy.reserve, economy.cost_slopes, layout.buildable.any(axis=2)
        self.reserve = {} if reserve is None else self.keyed(reserve, self.options, where=reserve > -np.inf)
        self.slopes = {} if slopes is None else self.keyed(slopes, self.options, where=builds & (slopes != 0))
        self.elasticity = self.keyed(economy.mobility.elasticities, self.agents)
        self.outside = self.keyed(economy.mobility.outside, self.agents)
        self.nests: dict[Nest, tuple[int, int]] = {}
        self.nests_of: dict[tuple[int, str, str], list[Nest]] = defaultdict(list)
        self.members: dict[Nest, list[tuple[int, str]]] = defaultdict(list)
        if economy.nests and self.states_nests:
            self._label_nests(economy.nests)

    def _label_nests(self, nests: Nests) -> None:
        """`nests_of` has an agent's in a zone (axis 0) or a type (axis 1), and `members` undoes it."""
        data, agents = self.economy.data, list(self.agents)
        self.nests = {(*nests.labels[n], agents[h]): (n, h) for n, h in np.argwhere(nests.counted).tolist()}
        for axis, matrix in nests.members.items():
            labels = list((data.zones, data.types)[axis])
            for n, member in zip(*matrix.nonzero(), strict=True):
                for h in np.flatnonzero(nests.counted[n]).tolist():
                    nest = *nests.labels[n], agents[h]
                    self.nests_of[axis, labels[member], agents[h]].append(nest)
                    self.members[nest].append((axis, labels[member]))
        self.strength, self.stayers = (self.keyed(x, self.nests) for x in (nests.strengths, nests.stayers))
        self.all_stayers = self.keyed(nests.all_stayers, self.agents)
        self.whole_strength = self.keyed(nests.whole, self.agents)

    def bids_in(self, nest: Nest) -> Iterator[Option]:
        """The options of a nest in which its agent may bid."""
        for axis, label in self.members[nest]:
            options = ((zone, label) for zone in self.zones) if axis else self.options_in.get(label, ())
            yield from (option for option in options if nest[2] in self.fixed_bids.get(option, ()))

    def _term_keys(self, last_axis: dict[str, list[str]]) -> dict[tuple[str, ...], tuple[int, int]]:
        """Each is of "bid" or "cost", a zone, a type, and an agent or a supplier. Those may be "all"."""
        data, terms, first = self.economy.data, self.economy.terms, 0
        keys: dict[tuple[str, ...], tuple[int, int]] = {}
        for hook, mask in ("bid", terms.of_bids), ("cost", terms.of_costs):
            types = list(data.types) if mask.shape[1] > 1 else ["all"]
            others = last_axis[hook] if mask.shape[2] > 1 else ["all"]
            for z, v, n in np.argwhere(mask).tolist():
                keys[hook, data.zones[z], types[v], others[n]] = z, first + v * len(others) + n
            first += mask[0].size
        return keys

    def keyed(self, values: Array, members: dict[Any, Any], where: Mask | None = None) -> dict[Any, float]:
        """The values at each member's position."""
        return {label: float(values[at]) for label, at in members.items() if where is None or where[at]}

    def by_zone(self, values: Array, members: dict[Any, int]) -> dict[tuple[Any, str], float]:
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
        prices = self.keyed(point.zone_prices, self.zone_limits)
        prices |= self.keyed(point.joint_prices, self.joint_limits)
        return prices | self.keyed(point.cap_gaps, self.cap_slots)

    def by_unknown(self, point: Point) -> dict[str, dict[Any, float]]:
        """A point's entries, by the name and the index of their variables."""
        return {
            "level": self.keyed(point.levels, self.agents),
            "rho": self.keyed(point.rho, self.groups),
            "gamma": self.by_limit(point),
            "attribute": self.by_zone(point.attributes, self.attributes),
            "term": self.keyed(point.terms, self.terms),
            "log_share": self.keyed(point.nests, self.nests),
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
        of_zones = self._labelled(self.economy.zone_limits, self.zone_limits)
        return of_zones | self._labelled(self.economy.joint_limits, self.joint_limits)

    def _labelled(self, scaled: Any, keys: dict[LimitKey, Any]) -> dict[LimitKey, LabelledLimit]:
        """Each zone has slots for its weights, and `occupants` says which limit is in each."""
        data, agents, room = self.economy.data, list(self.agents), scaled.room
        limits = {key: LabelledLimit(float(room[at]), bool(scaled.equality[at])) for key, at in keys.items()}
        by_slot = {np.ravel_multi_index(at, room.shape): limits[key] for key, at in keys.items()}
        zones, types, offer_at = list(data.zones), list(data.types), {at: o for o, at in self.flows.items()}
        weights = scaled.per_unit.reshape(*scaled.occupants.shape, len(types), len(self.economy.directions))
        for z, slot, v, j in np.argwhere(weights).tolist():
            if offer := offer_at.get((z, v, j)):
                by_slot[scaled.occupants[z, slot]].per_unit[offer] = weights.item(z, slot, v, j)
        for slot, cells in scaled.per_agent.items():
            for z, v, h in np.argwhere(cells).tolist():
                by_slot[scaled.occupants[z, slot]].per_agent[agents[h], zones[z], types[v]] = cells.item(
                    z, v, h
                )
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

    def __init__(self, model: Any, economy: Economy, start: Point) -> None:
        super().__init__(economy)
        self.model, self.start = model, State(economy, start).balanced()
        self.parameters: list[Any] = []  # fixed variables that change between solves
        self.variable_at: dict[int, Any] = {}  # by position in `Point.vector`
        before = set(model.component_map())
        with progress_bar("Building the model", unit="blocks") as self._progress:
            self.state_problem()
        self.names = [name for name in model.component_map() if name not in before]
        del self._progress  # it could not be copied with the model
        self.define_quantities()

    def define_quantities(self) -> None:
        self.model.units.define(self._units_in_dwellings)
        self.model.new_units.define(self._new_in_dwellings)
        self.model.located.define(self._located_in_dwellings)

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
        return self.kept(option) + sum(map(self.new, self.offers_of[option]))

    def kept(self, option: Option) -> Any:
        return self.stock[option] / (1 + pyo.exp(self.log_odds(option)) if option in self.worth else 1)

    def population(self, agent: str) -> Any:
        """After any migration."""
        return self.count[agent] * pyo.exp(self.growth(agent, self.model.level[agent]))

    def growth(self, agent: str, level: Any) -> Any:
        return self.elasticity[agent] * (self.outside[agent] - level) if self.elasticity[agent] else 0

    def attachment(self, axis: int, label: str, agent: str) -> Any:
        """What the nests of a zone (axis 0) or a type (axis 1) add to a bid."""
        nests = self.nests_of.get((axis, label, agent), ())
        return sum(-self.strength[nest] * self.model.log_share[nest] for nest in nests)

    def surcharge(self, option: Option) -> Any:
        """What rising costs add to the cost of its last unit."""
        return self.slopes[option] * sum(map(self.new, self.offers_of[option]))

    def bid(self, agent: str, option: Option) -> Any:
        """With ln H and ln phi, as in `auction`."""
        bid = self.fixed_bids[option][agent] + self.subsidy(agent, option) + self.zone_bid(agent, option[0])
        return bid + self.option_bid(agent, option) + self._log_chance(agent, option)

    def zone_bid(self, agent: str, zone: str) -> Any:
        """The part of a bid that is unknown and the same for all of a zone's types."""
        level = self.model.level[agent]
        return level + self.neighbourhood_value(agent, zone) + self.attachment(0, zone, agent)

    def neighbourhood_value(self, agent: str, zone: str) -> Any:
        h, attribute = self.agents[agent], self.model.attribute
        tastes = self.economy.tastes[h].tolist()
        value = sum(tastes[m] * attribute[name, zone] for name, m in self.attributes.items() if tastes[m])
        return value + self._zone_terms[self.zones[zone], 0, h]

    def option_bid(self, agent: str, option: Option) -> Any:
        """The rest of the unknown part: terms by type, less a cap's gap and prices of limits on agents."""
        weights = self.limits_on_bid.get((agent, *option), {})
        bid = sum(-w / self.economy.ratio * self.model.gamma[key] for key, w in weights.items())
        bid -= self.model.gamma[self.caps[option]] if option in self.caps else 0
        return bid + self.type_term(agent, option) + self.attachment(1, option[1], agent)

    def type_term(self, agent: str, option: Option) -> Any:
        return self._type_terms[*self.options[option], self.agents[agent]]

    def _log_chance(self, agent: str, option: Option) -> Any:
        """In the form that does not overflow near the start."""
        cutoffs, place = self.economy.cutoffs, self.options[option]
        if cutoffs is None or (ceiling := float(cutoffs.ceilings[*place, self.agents[agent]])) == np.inf:
            return 0
        excess = (self.model.rent[option] - self.subsidy(agent, option) - ceiling) / cutoffs.softness
        if self.start.rents[place] > ceiling:
            return -excess - pyo.log(1 + pyo.exp(-excess))
        return -pyo.log(1 + pyo.exp(excess))

    def chance(self, agent: str, option: Option) -> Any:
        return pyo.exp(self.bid(agent, option) - self.model.rent[option])

    def vacancy_rate(self, option: Option, rent: Any) -> Any:
        return pyo.exp(self.reserve[option] - rent) if option in self.reserve else 0

    def net_cost(self, offer: Offer) -> Any:
        return self.cost(offer) + self._cost_terms[self.offers[offer]]

    def log_supply(self, offer: Offer) -> Any:
        option = offer[1:]
        if offer in self.demolitions:
            return log(self.stock[option]) - log_add_exp(0.0, -self.log_odds(option))
        charge = self._charge(offer) + (self.model.rho[self.group_of[offer[0]]] if self.groups else 0)
        charge += self.surcharge(option) if option in self.slopes else 0
        return self.economy.ratio * self.model.rent[option] - self.net_cost(offer) - charge

    def log_odds(self, option: Option) -> Any:
        """ln(gone / kept)."""
        lost = self.economy.ratio * self.model.rent[option] + self._charge((DEMOLITION, *option))
        return self.sharpness * (self.site_value(option) - lost)

    def site_value(self, option: Option) -> Any:
        return self.worth[option]

    def _charge(self, offer: Offer) -> Any:
        return sum(w * self.model.gamma[key] for key, w in self.limits_on_offer.get(offer, {}).items())

    def weighted(self, key: LimitKey) -> list[tuple[float, Any]]:
        """The weights and quantities that a limit adds up."""
        limit = self.limits[key]
        units = [(weight, self.new(offer)) for offer, weight in limit.per_unit.items()]
        return units + [(weight, self.located(bid[0], bid[1:])) for bid, weight in limit.per_agent.items()]

    def located(self, agent: str, option: Option) -> Any:
        return self.units(option) * self.chance(agent, option)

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

    # Variables

    def add_variable(self, name: str, values: dict[Any, float], doc: str, **bounds: Any) -> Any:
        """A variable over the keys of its starting values."""
        variable = pyo.Var(list(values), initialize=values, doc=doc, **bounds)
        self.model.add_component(name, variable)
        self.variable_at |= {int(at): variable[key] for key, at in self.positions.get(name, {}).items()}
        self._progress.update()
        return variable

    def add_prices(self) -> None:
        """Bid levels, rho and shadow prices, and the nests' shares, which act like prices."""
        first, limits = self.by_unknown(self.start.point), self.economy.joint_limits
        self.add_variable("level", first["level"], "bid level")
        self.add_variable("rho", first["rho"], "holds suppliers to their shares")
        if self.nests:
            self.add_variable("log_share", first["log_share"], "ln of a cluster's share in a nest")
        free = {key for key, position in self.joint_limits.items() if limits.equality[position]}
        prices = {key: price if key in free else max(price, 0.0) for key, price in first["gamma"].items()}
        self.add_variable("gamma", prices, "shadow price")
        for key in prices.keys() - free:
            self.model.gamma[key].setlb(0)

    def add_feedback(self, *, frozen: bool = False) -> None:
        """Attributes and terms: unknowns, or parameters that an outer loop sets."""
        first, economy = self.by_unknown(self.start.point), self.economy
        docs = {"attribute": "endogenous attribute", "term": "what mechanisms add to a bid or a cost"}
        variables = [self.add_variable(name, first[name], doc) for name, doc in docs.items()]
        terms = np.zeros(self.start.point.terms.shape, object)
        for key, position in self.terms.items():
            terms[position] = self.model.term[key]
        hooks, none = economy.terms, np.zeros((), object)
        on_bids, by_type = hooks.on_bids(terms) if hooks.of_bids.size else none, hooks.of_bids.shape[1] > 1
        self._zone_terms = np.broadcast_to(none if by_type else on_bids, economy.bids.shape)
        self._type_terms = np.broadcast_to(on_bids if by_type else none, economy.bids.shape)
        on_costs = hooks.on_costs(terms) if hooks.of_costs.size else none
        self._cost_terms = np.broadcast_to(on_costs, economy.costs.shape)
        self.parameters = variables if frozen else []
        for variable in self.parameters:
            variable.fix()

    def add_rents(self) -> None:
        self.add_variable("rent", self.keyed(self.start.rents, self.options), "highest bid")

    def add_slacks(self) -> None:
        """Slacks, and the objective that drives each slack or its shadow price to zero."""
        model, slacks = self.model, self.by_limit(self.start.residuals)
        slacks = {key: max(slacks[key], 0.0) for key, price in model.gamma.items() if price.has_lb()}
        self.add_variable("headroom", slacks, "room left in a limit", bounds=(0, None))
        products = sum(model.gamma[key] * model.headroom[key] for key in slacks)
        model.complementarity = pyo.Objective(expr=products)

    def add_shares(self) -> None:
        @self.model.Constraint(list(self.groups))
        def suppliers_build_their_share(m: Any, group: str) -> Any:
            output = sum(self.new(offer) for offer in self.offers if self.group_of[offer[0]] == group)
            return output / float(self.economy.totals[self.groups[group]]) == 1

    def set_feedback(self, point: Point) -> None:
        values = self.by_unknown(point)
        for variable in self.parameters:
            variable.set_values(values[variable.name])

    # Results

    def unknowns(self) -> Array:
        """Like `Point.vector`, with the model's variables, and the start's values for those that it lacks."""
        vector = self.start.point.vector().astype(object)
        for position, variable in self.variable_at.items():
            vector[position] = variable
        return vector

    def point(self, solution: Solution) -> Point:
        """The unknowns as the model now has them."""
        return self.start.point.like(np.array([getattr(one, "value", one) for one in self.unknowns()], float))

    def own_error(self, state: State) -> float:
        """The error in the conditions that the model states. It takes frozen feedback as given."""
        if self.parameters:
            point = state.point
            state = State(state.economy.lagging(1.0, point.attributes, point.terms), point, state.auction)
        return state.error

    def state(self, solution: Solution) -> State:
        """Everything that follows from the solver's point."""
        return State(self.economy, self.point(solution)).completed()
