"""A user's Pyomo constraints, read as weights on new units and located agents."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land.inputs.data import LandData, Quota
from rbsm_opt.solvers.editable import Member, Tangents, leaves, value_of

WIDEST = 1e100  # for a coefficient or its inverse, so that squares and shadow prices stay finite


class UserConstraint:
    """A constraint restated over stand-in variables, one for each quantity that it mentions."""

    def __init__(self, constraint: Any, data: LandData) -> None:
        self.constraint, self.data, name = constraint, data, constraint.name
        if (name, *[""] * (data.regulations.index.nlevels - 1)) in data.regulations.index:
            raise InputError(f"The constraint '{name}' has the name of a city-wide regulation. Rename it.")
        self.members: list[Any] = [leaf for leaf in leaves(constraint.body) if isinstance(leaf, Member)]
        self._stand_ins = pyo.Var(range(len(self.members)))
        self._stand_ins.construct()
        pairs = list(zip(self.members, self._stand_ins.values(), strict=True))
        self._meaning = {id(variable): member for member, variable in pairs}
        body = replace_expressions(constraint.body, {id(member): variable for member, variable in pairs})
        self._tangent = Tangents([name], [body])
        self.has_own_variables = any(id(one) not in self._meaning for one in self._tangent.variables)
        self.is_linear = not self.has_own_variables and pyo.polynomial_degree(body) in (0, 1)

    def quotas(self) -> list[tuple[float, Quota]]:
        """Each side with its sign. A nonlinear constraint gives its tangent at the model's values."""
        data, row, tangent = self.data, self.constraint, self._tangent
        if not self.is_linear:
            for member, variable in zip(self.members, self._stand_ins.values(), strict=True):
                variable.value = value_of(member)
            tangent.require_defined()
        (constant,), slopes = tangent.at(tangent.start())
        of_units, of_agents = np.zeros(data.costs.shape), np.zeros(data.bids.shape)
        for variable, slope in zip(tangent.variables, slopes.toarray()[0], strict=True):
            if (member := self._meaning.get(id(variable))) is None:
                continue
            constant -= slope * (variable.value or 0.0)
            quantity, (*first, zone, kind) = member.parent_component().local_name, member.index()
            z, v = data.zones.get_loc(zone), data.types.get_loc(kind)
            if quantity == "located":
                of_agents[z, v, data.agents.get_loc(first[0])] += slope
            elif quantity == "new_units":
                of_units[z, v, data.suppliers.get_loc(first[0])] += slope
            else:
                of_units[z, v] += slope
                constant += slope * data.stock[z, v]
        per_unit, per_agent = (sparse.csr_array(weights.reshape(1, -1)) for weights in (of_units, of_agents))
        weights = np.append(per_unit.data, per_agent.data)
        heaviest = np.abs(weights).max(initial=0.0) or 1.0
        if self.is_linear and not 1 / WIDEST <= heaviest <= WIDEST:
            raise InputError(
                f"The largest coefficient in '{row.name}' is {heaviest:g}. Scale it nearer to 1."
            )

        equality = row.equality or (self.is_linear and row.lb == row.ub)
        sides = [(1.0, row.ub)] if equality else [(1.0, row.ub), (-1.0, row.lb)]
        sides = [(sign, bound) for sign, bound in sides if bound is not None]
        quotas = []
        for sign, bound in sides:
            name = row.name + ("" if len(sides) == 1 else " (upper)" if sign > 0 else " (lower)")
            room = 0.0 if np.isclose(bound, constant, rtol=1e-12, atol=0) else sign * (bound - constant)
            if equality and room <= 0 and (weights <= 0).all():
                sign, room = -1.0, abs(room)  # -x == -a is x == a, which rules x out if a is 0
            quotas.append((sign, Quota(name, sign * per_unit, sign * per_agent, float(room), equality)))
        return quotas
