"""A user's Pyomo constraints, read as weights on new units and located agents."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import LandData, Quota


class UserConstraint:
    """A constraint restated over stand-in variables, one for each quantity that it may mention."""

    def __init__(self, constraint: Any, stand_ins: "StandIns") -> None:
        self.constraint, self.stand_ins = constraint, stand_ins
        self.body = replace_expressions(constraint.body, stand_ins.substitutes, remove_named_expressions=True)
        self._require_values()
        variables = list(identify_variables(self.body, include_fixed=False))
        self.quantities = [variable for variable in variables if id(variable) in stand_ins.meaning]
        self.others = [variable for variable in variables if id(variable) not in stand_ins.meaning]
        self.is_linear = not self.others and self.body_degree() in (0, 1)

    def _require_values(self) -> None:
        parts = [self.body, self.constraint.lower, self.constraint.upper]
        for part in (part for part in parts if part is not None):
            fixed = (variable for variable in identify_variables(part) if variable.fixed)
            for given in (*identify_mutable_parameters(part), *fixed):
                if given(exception=False) is None:
                    raise InputError(
                        f"The constraint '{self.constraint.name}' uses '{given.name}', which has no value. "
                        "Give it one."
                    )

    @property
    def memory(self) -> float:
        """Bytes for its weights, which are held for the whole city, and for its part in the Jacobian."""
        data, meaning = self.stand_ins.data, self.stand_ins.meaning
        on_agents = any(meaning[id(v)].parent_component().local_name == "located" for v in self.quantities)
        sides = 1 if self.constraint.equality else self.constraint.has_lb() + self.constraint.has_ub()
        return sides * (24.0 * data.bids.size * on_agents + 400.0 * data.costs.size)

    def body_degree(self) -> int | None:
        return 0 if isinstance(self.body, int | float) else self.body.polynomial_degree()

    def quotas(self) -> list[tuple[float, Quota]]:
        """Each side with its sign. A nonlinear constraint gives its tangent at the model's values."""
        if self.is_linear:
            linear = generate_standard_repn(self.body)
            variables, slopes, constant = linear.linear_vars, linear.linear_coefs, linear.constant
        else:
            variables = self.quantities
            for variable in variables:
                variable.value = pyo.value(self.stand_ins.meaning[id(variable)])
            slopes = (
                differentiate(self.body, wrt_list=variables, mode=Modes.reverse_numeric) if variables else []
            )
            constant = pyo.value(self.body) - sum(s * v.value for s, v in zip(slopes, variables, strict=True))

        if self.is_linear and not np.isfinite([constant, *slopes]).all():
            raise InputError(
                f"The constraint '{self.constraint.name}' holds a number that is NaN or infinite. Replace it."
            )
        data = self.stand_ins.data
        on_new, on_located = np.zeros(data.costs.shape), np.zeros(data.bids.shape)
        for variable, slope in zip(variables, slopes, strict=True):
            member = self.stand_ins.meaning[id(variable)]
            quantity, (*first, zone, kind) = member.parent_component().local_name, member.index()
            z, v = data.zones.get_loc(zone), data.types.get_loc(kind)
            if quantity == "located":
                on_located[z, v, data.agents.get_loc(first[0])] += slope
            elif quantity == "new_units":
                on_new[z, v, data.suppliers.get_loc(first[0])] += slope
            else:
                on_new[z, v] += slope
                constant += slope * data.stock[z, v]

        row = self.constraint
        equality = row.equality or (self.is_linear and row.lb == row.ub)
        sides = [(1.0, row.ub)] if equality else [(1.0, row.ub), (-1.0, row.lb)]
        sides = [(sign, bound) for sign, bound in sides if bound is not None]
        quotas = []
        for sign, bound in sides:
            name = row.name + ("" if len(sides) == 1 else " (upper)" if sign > 0 else " (lower)")
            room = 0.0 if np.isclose(bound, constant, rtol=1e-12, atol=0) else sign * (bound - constant)
            if equality and room == 0 and max(on_new.max(), on_located.max()) <= 0:
                sign = -1.0  # -x == 0 rules x out, as x == 0 does
            located = sign * on_located if on_located.any() else None
            quotas.append((sign, Quota(name, sign * on_new, located, float(room), equality)))
        return quotas


class StandIns:
    """A variable for each member of `units`, `new_units` and `located` that is in use."""

    def __init__(self, model: Any, data: LandData) -> None:
        self.data = data
        members = [
            m for quantity in (model.units, model.new_units, model.located) for m in quantity.made().values()
        ]
        self._variables = pyo.Var(range(len(members)))
        self._variables.construct()
        pairs = list(zip(members, self._variables.values(), strict=True))
        self.substitutes = {id(member): variable for member, variable in pairs}
        self.meaning = {id(variable): member for member, variable in pairs}
