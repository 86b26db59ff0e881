"""A user's limits that are nonlinear, or that hold rents, attributes or variables of the user's own.

    g[k](q, y, r) <= R[k],    gamma[k] >= 0,    one of the two tight
    charge[q] = sum_k gamma[k] dg[k]/dq,        sum_k gamma[k] dg[k]/dy = 0 within the bounds of y

Whoever adds to a quantity q pays its charge, and takes rents and attributes r as given. The user's variables
y go where the limits cost least. In `entropy` these are IPOPT's own conditions. `clearing` writes them out.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name

from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import Symbolic
from rbsm_opt.land.economy import Economy, economy_of
from rbsm_opt.land.formulations.clearing import Conditions
from rbsm_opt.land.formulations.constraints import UserConstraint, name_of, place_of
from rbsm_opt.land.formulations.formulation import converge
from rbsm_opt.land.formulations.ipopt import NEAR, PyomoFormulation
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.land.system import ACCEPTED, Point, State
from rbsm_opt.solvers.expressions import Tangents, bounds_of, gradient, value_of
from rbsm_opt.solvers.program import read_bounds

TOLERANCE = 1e-6  # in scaled units, for what the market's own check cannot see
SHORTEST = 1e-3  # step in tightening the limits, as a share of the whole way


class NonlinearLimits:
    """The limits, and the `gains` in welfare from raising each one's bound by 1, once they are solved."""

    def __init__(self, limits: list[UserConstraint], own: ComponentSet) -> None:
        self.limits, self.own = limits, own
        self.gains = dict.fromkeys(limits, 0.0)
        self.sizes = dict.fromkeys(limits, 1.0)  # what each is divided by, so that its units do not matter

    def measure(self) -> Tangents:
        rows = [limit.constraint for limit in self.limits]
        tangents = Tangents([row.name for row in rows], [row.body for row in rows])
        self.sizes = dict(zip(self.limits, tangents.sizes(self.own).tolist(), strict=True))
        return tangents

    def started(self) -> list[Any]:
        """The user's free variables, moved within their bounds, to a start at which all has a value."""
        own = [y for y in self.own if not y.fixed]
        inside = read_bounds(own).inside(np.array([y.value or 0.0 for y in own]))
        for y, first in zip(own, inside.tolist(), strict=True):
            y.set_value(first, skip_validation=True)
        for limit in self.limits:
            for member in (member for member in limit.given if np.isnan(value_of(member))):
                cause = f"uses '{member.name}', which has no value, since nothing is let there"
                raise InputError(f"'{limit.constraint.name}' {cause}. Leave it out.")
        self.measure().require_defined()
        return own

    def solve_as_constraints(self, method: PyomoFormulation, economy: Economy, start: Point) -> State:
        """For `entropy`, whose multipliers are the gains."""

        def interpret(state: State) -> State:
            for limit, size in self.sizes.items():
                multiplier = method.solution.multiplier(scaled[limit.constraint.name]) / size
                self.gains[limit] = multiplier * economy.scaling.unit / economy.data.mu
            return self.with_tangents(state)

        self.measure()
        model, method.continues, method.interpret = method.statement.model, False, interpret
        model.add_component(unique_component_name(model, "scaled"), scaled := pyo.Constraint(pyo.Any))
        try:
            for limit, size in self.sizes.items():
                row = limit.constraint
                lower, upper = (None if bound is None else bound / size for bound in (row.lb, row.ub))
                scaled[row.name] = lower, row.body / size, upper
            return converge(method, economy, start)
        finally:
            model.del_component(scaled)

    def solve_as_conditions(self, method: PyomoFormulation, economy: Economy, start: Point) -> State | None:
        """For `clearing`. From the equilibrium without the limits, tighten them at once or by steps."""
        if (free := converge(method, economy, start)).error > ACCEPTED:
            method.status = f"even without them, {method.status}"
            return None
        charges = Charges(method, economy, free.point, self)
        method.compile()
        variables = list(method.statement.model.component_data_objects(pyo.Var))
        done, step, method.interpret = 0.0, 1.0, lambda state: state
        while done < 1 and step >= SHORTEST and method.remaining > 0:
            before, goal = [variable.value for variable in variables], min(1.0, done + step)
            charges.block.eased = 1 - goal
            state = method.call_ipopt(NEAR if step < 1 else {})
            if method.solution.converged and abs(method.solution.objective) < TOLERANCE:
                done, step = goal, 2 * step
                continue
            step = (goal - done) / 4
            for variable, value in zip(variables, before, strict=True):
                variable.set_value(value, skip_validation=True)
        charges.block.eased = 0.0
        if done < 1:
            method.status = f"they could be tightened only {done:.0%} of the way"
            return None
        self.gains = {limit: value_of(charges.gains[limit]) for limit in self.limits}
        return self.with_tangents(state)

    def with_tangents(self, state: State) -> State:
        """The same point in a market that has each limit's tangent as a linear limit, at its price."""
        data, quotas, prices = state.economy.data, [], list(state.city.shadow_prices)
        for limit, gain in self.gains.items():
            tangents = limit.quotas()
            for sign, quota in tangents if limit.members else ():
                quotas.append(quota)
                prices.append(sign * gain if quota.equality else max(sign * gain, 0.0))
        data = replace(data, quotas=(*data.quotas, *quotas))
        economy = economy_of(data, layout_of(data))
        joint = (np.array(prices) * data.lambda_ * economy.scaling.heaviest)[economy.joint_limits.limits]
        return State(economy, replace(state.point, joint_prices=joint)).completed()

    def error(self, state: State) -> float:
        """What the check of the tangents cannot see: that they touch at the answer, and all about y."""
        economy, found = state.economy, state.city
        data, unit = economy.data, economy.scaling.unit
        answers: dict[str, tuple[Any, Any]] = {  # the values, and a size for their errors
            "units": (found.units, unit),
            "new_units": (found.new_units, unit),
            "located": (found.located, unit),
            "market_rent": (found.rents, 1 / data.mu),
            "zone_attribute": (found.attributes, economy.scaling.attribute_scale),
        }
        errors, pulls = [0.0], ComponentMap((y, []) for y in self.own)
        for limit, size in self.sizes.items():
            for member in *limit.members, *limit.given:
                (values, scale), place = answers[name_of(member)], place_of(member, data)
                scale = np.broadcast_to(scale, values.shape)[place]
                errors.append(abs(value_of(member) - values[place]) / scale)
            (value, slopes), price = limit.tangent(), self.gains[limit] * size * data.mu / unit
            errors.append(_complementarity(value / size, bounds_of([limit.constraint])[0] / size, price))
            for y, slope in slopes.items():
                if y in pulls:
                    pulls[y].append((price, slope / size))
        for y, terms in pulls.items():
            prices, weights = np.reshape(terms, (-1, 2)).T
            if heaviest := np.abs(weights).max(initial=0.0):
                gain = -prices @ weights / heaviest / max(1.0, np.abs(prices).max())
                errors.append(_complementarity(y.value * heaviest, bounds_of([y])[0] * heaviest, gain))
        return float(np.max(errors))


def _complementarity(value: float, bounds: Any, gain: float) -> float:
    """0 if the value is within its bounds, and on the one that a `gain` from raising it pushes it to."""
    lower, upper = bounds
    return max(lower - value, value - upper, min(abs(gain), upper - value if gain > 0 else value - lower))


class Charges:
    """Creating one states `clearing` with charges on the quantities in the limits, scaled like profits."""

    def __init__(self, method: Any, economy: Economy, start: Point, limits: NonlinearLimits) -> None:
        self.block = block = pyo.Block(doc="the user's nonlinear limits, and their prices")
        model = method.statement.model
        model.add_component(name := unique_component_name(model, "priced"), block)
        block.charge = pyo.VarList(initialize=0.0)
        members = ComponentSet(member for limit in limits.limits for member in limit.members)
        self.charges = ComponentMap((member, block.charge.add()) for member in members)
        self.statement: Conditions = method.state(economy, start, self._charged(economy))
        self.statement.names.append(name)
        self.statement.define_prices(block)
        self._add_conditions(limits)

    def _charged(self, economy: Economy) -> Economy:
        data = economy.data
        shapes = {"units": data.stock.shape, "new_units": data.costs.shape, "located": data.bids.shape}
        on: dict[str, Any] = {name: Symbolic(np.zeros(shape, object)) for name, shape in shapes.items()}
        for member, charge in self.charges.items():
            on[name_of(member)].values[place_of(member, data)] = charge
        bids = economy.bids - on["located"][..., economy.scaling.agents] / economy.ratio
        costs, sites = economy.costs + on["new_units"] + on["units"][..., None], economy.clearance
        sites = sites and replace(sites, worth=sites.worth + on["units"])
        return replace(economy, bids=bids, costs=costs, clearance=sites)

    def _add_conditions(self, limits: NonlinearLimits) -> None:
        """While `eased` is 1, each bound gives way by as much as the start breaks it."""
        block, economy, own = self.block, self.statement.economy, limits.started()
        unit = float(economy.scaling.unit)
        block.eased = pyo.Param(initialize=0.0, mutable=True)
        self.statement.parameters = [block.eased]
        block.gamma, block.slack = pyo.VarList(initialize=0.0), pyo.VarList(bounds=(0, None))
        block.limits_hold, block.charges_follow_prices = pyo.ConstraintList(), pyo.ConstraintList()
        pulls, products, self.gains = ComponentMap((x, []) for x in (*self.charges, *own)), [], {}
        for limit, size in limits.sizes.items():
            price = 0
            for sign, bound in limit.sides():
                room, gamma = sign * (bound - limit.constraint.body) / size, block.gamma.add()
                price, first = price + sign * gamma / size, value_of(room)
                if limit.is_equality:
                    block.limits_hold.add(room == block.eased * first)
                    continue
                gamma.setlb(0)
                (slack := block.slack.add()).value = max(first, 0.0)
                block.limits_hold.add(room - block.eased * min(first, 0.0) == slack)
                products.append(gamma * slack)
            self.gains[limit] = price * unit / economy.data.lambda_
            for x, slope in gradient(limit.constraint.body, [*limit.members, *own], limit.given).items():
                pulls[x].append(price * slope)
        for member, charge in self.charges.items():
            block.charges_follow_prices.add(charge == unit * sum(pulls.pop(member)))
        for y, terms in pulls.items():
            for sign, bound in (1, y.ub), (-1, y.lb):
                if bound is not None:
                    (gamma := block.gamma.add()).setlb(0)
                    terms.append(sign * gamma)
                    products.append(gamma * sign * (bound - y))
            if not pyo.is_constant(total := sum(terms)):
                block.charges_follow_prices.add(total == 0)
        self.statement.model.complementarity.expr += sum(products)
