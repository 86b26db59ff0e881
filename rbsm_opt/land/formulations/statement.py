"""A formulation on a Pyomo model: arrays of variables and constraints, and the algebra that all share.

A formulation makes some quantities of `system` its variables. The others follow from those by the equations
of `system` itself, which here work on arrays of expressions. A barred bid is -inf, and so leaves no term.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import Symbolic, bare, constant, quietly
from rbsm_opt.land.auction import log_chances
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.labels import Labels, Members
from rbsm_opt.land.limits import ScaledLimits
from rbsm_opt.land.system import Point, State, bid_rises, inequalities
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.program import Solution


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


class InAlgebra(State):
    """The state whose arrays hold expressions. A statement sets the quantities that are its variables."""

    def __init__(self, economy: Economy, point: Point) -> None:
        self.economy, self.point = economy, point

    def rises(self) -> tuple[Any, Any]:
        """The parts of a bid that are unknown: alike for all types of a zone, and not."""
        parts = bid_rises(self.economy, self.point)
        return sum(x for x in parts if x.shape[1] == 1), sum(x for x in parts if x.shape[1] > 1)

    @cached_property
    def bids(self) -> Array:
        """With ln H and ln phi, as in `auction`."""
        economy = self.economy
        bids = economy.bids + np.log(economy.counts) + sum(self.rises())
        return bids + log_chances(economy.cutoffs, self.rents) if economy.cutoffs else bids

    @cached_property
    def winners(self) -> Array:  # type: ignore[override]
        return np.exp(self.bids - self.rents[..., None])

    @cached_property
    def located(self) -> Array:
        return self.units[..., None] * self.winners


class Statement(Labels, ABC):
    """Creating one adds it to the model, and `withdraw` takes it off. Variables start at `start`.

    `moved` is the economy with expressions for some of its constants, such as a planner's subsidies.
    """

    @quietly
    def __init__(self, model: Any, economy: Economy, start: Point, moved: Economy | None = None) -> None:
        super().__init__(economy)
        self.model, self.start = model, State(economy, start).balanced()
        self.algebra: Any = InAlgebra(moved or economy, Point.zeros(economy))
        self.reserve = np.full(economy.stock.shape, -np.inf) if economy.reserve is None else economy.reserve
        self.parameters: list[Any] = []  # fixed variables that change between solves
        before = set(model.component_map())
        with progress_bar("Building the model", unit="blocks") as self._progress:
            self.state_problem()
        self.names = [name for name in model.component_map() if name not in before]
        del self._progress  # it could not be copied with the model
        self.define_quantities()

    @abstractmethod
    def state_problem(self) -> None:
        """Add variables, constraints and the objective."""

    def withdraw(self) -> None:
        for name in reversed(self.names):
            self.model.del_component(name)

    # Arrays of variables and constraints

    def add_variable(
        self, name: str, members: Members, first: Array, doc: str, rest: Any = 0.0, **bounds: Any
    ) -> Any:
        """An array like `first`: a variable that starts there for each member, and `rest` elsewhere."""
        self.model.add_component(name, variable := pyo.Var(list(members), doc=doc, **bounds))
        array = np.full(first.shape, rest, object)
        for one, at in zip(variable.values(), members.values(), strict=True):
            one.set_value(first.item(at), skip_validation=True)
            array[at] = one
        self._progress.update()
        return Symbolic(array)

    def require(self, name: str, members: Members, left: Any, right: Any) -> None:
        """The constraint `left == right`, at each member's place."""
        self.model.add_component(name, rows := pyo.Constraint(list(members)))
        left, right = np.broadcast_arrays(bare(left), bare(right))
        for label, at in members.items():
            rows[label] = left.item(at) == right.item(at)

    # The unknowns of `system`

    def add_prices(self) -> None:
        """Shadow prices, bid levels and rho, and the nests' shares, which act like prices."""
        first, is_signed = self.start.point.vector(), inequalities(self.economy)
        first = np.where(is_signed, first.clip(0), first)
        gamma = self.add_variable("gamma", self.limits | self.caps, first, "shadow price", rest=first)
        self.signed = {key: at for key, at in (self.limits | self.caps).items() if is_signed[at]}
        for key in self.signed:
            self.model.gamma[key].setlb(0)
        self.algebra.point = self.start.point.like(gamma)
        self._add_unknown("levels", "level", self.agents, "bid level")
        self._add_unknown("rho", "rho", self.groups, "holds suppliers to their shares")
        self._add_unknown("nests", "log_share", self.nests, "ln of a cluster's share in a nest")

    def add_feedback(self) -> None:
        self._add_unknown("attributes", "attribute", self.attributes, "endogenous attribute")
        self._add_unknown("terms", "term", self.terms, "what mechanisms add to a bid or a cost")

    def add_frozen_feedback(self) -> None:
        """Attributes and terms as parameters, which an outer loop sets."""
        self.add_feedback()
        self.parameters = [self.model.attribute, self.model.term]
        for variable in self.parameters:
            variable.fix()

    def set_feedback(self, point: Point) -> None:
        for field in "attributes", "terms":
            variables, values = bare(getattr(self.algebra.point, field)), getattr(point, field)
            for at in getattr(self, field).values():
                variables[at].value = values.item(at)

    def _add_unknown(self, field: str, name: str, members: Members, doc: str) -> None:
        """Where there is no member, as in a zone without a market, it keeps its starting value."""
        first = getattr(self.start.point, field)
        variables = self.add_variable(name, members, first, doc, rest=first)
        self.algebra.point = replace(self.algebra.point, **{field: variables})

    def add_rents(self) -> Any:
        self.algebra.rents = self.add_variable("rent", self.options, self.start.rents, "highest bid")
        return self.algebra.rents

    def add_slacks(self, first: Array) -> Any:
        """Slacks like `Point.vector`, and the objective that drives each or its shadow price to zero."""
        model, doc = self.model, "room left in a limit"
        slacks = self.add_variable("headroom", self.signed, first.clip(0), doc, bounds=(0, None))
        products = sum(model.gamma[key] * model.headroom[key] for key in self.signed)
        model.complementarity = pyo.Objective(expr=products)
        return slacks

    # What several formulations state alike

    def add_shares(self) -> None:
        outputs = self.algebra.new.sum(axis=(0, 1)) @ self.economy.members
        self.require("suppliers_build_their_share", self.groups, outputs / self.economy.totals, 1)

    def usage(self, limits: ScaledLimits, sign: int) -> Any:
        """What is used of each limit (+1), or added to it by quantities of negative weight (-1)."""
        flows = self.algebra.flows.reshape(len(limits.occupants), 1, -1)
        in_slots = (np.maximum(sign * limits.per_unit, 0) * flows).sum(axis=2)
        if limits.weighs_agents:
            located = self.algebra.located.reshape(len(flows), 1, -1)
            in_slots = in_slots + (np.maximum(sign * limits.per_agent, 0) * located).sum(axis=2)
        return limits.by_limit(in_slots)

    def like_prices(self, zone_prices: Any, joint_prices: Any, **others: Any) -> Any:
        """Values of the limits, at the places of their prices in `Point.vector`."""
        zeros = Point.zeros(self.economy)
        return replace(zeros, zone_prices=zone_prices, joint_prices=joint_prices, **others).vector()

    # Quantities in dwellings, which are worked out only once a user reads one

    def define_quantities(self) -> None:
        self.model.units.define(self._units)
        self.model.new_units.define(self._new_units)
        self.model.located.define(self._located)

    @quietly
    def in_dwellings(self, quantity: str, at: Any) -> Any:
        return float(self.economy.scaling.unit) * bare(getattr(self.algebra, quantity)).item(at)

    def _units(self, zone: str, kind: str) -> Any:
        if at := self.options.get((zone, kind)):
            return self.in_dwellings("units", at)
        return float(self.economy.data.stock[self._zones.index(zone), self._types.index(kind)])

    def _new_units(self, *offer: str) -> Any:
        return self.in_dwellings("new", self.offers[offer]) if offer in self.offers else 0.0

    def _located(self, agent: str, *option: str) -> Any:
        if agent in self.agents and option in self.options:
            return self.in_dwellings("located", (*self.options[option], self.agents[agent]))
        return 0.0

    # Results

    def by_limit(self, point: Point) -> dict[Any, float]:
        values = point.vector()
        return {key: float(values[at]) for key, at in (self.limits | self.caps).items()}

    def point(self, solution: Solution) -> Point:
        """The unknowns as the model now has them."""
        return self.start.point.like(constant(self.algebra.point.vector()))

    def own_error(self, state: State) -> float:
        """The error in the conditions that the model states. It takes frozen feedback as given."""
        if self.parameters:
            point = state.point
            state = State(state.economy.lagging(1.0, point.attributes, point.terms), point, state.auction)
        return state.error

    def state(self, solution: Solution) -> State:
        """Everything that follows from the solver's point."""
        return State(self.economy, self.point(solution)).completed()
