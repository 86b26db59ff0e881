"""A user's Pyomo constraints, read as weights on new units and located agents."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import replace_expressions
from scipy import sparse
from scipy.sparse.linalg import norm, splu

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array, LandData, Quota
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.solvers.expressions import Member, Tangents, leaves, value_of

GIVEN = "market_rent", "zone_attribute"  # what no single supplier or bidder can move
WIDEST = 1e100  # for a coefficient or its inverse, so that squares and shadow prices stay finite


class UserConstraint:
    """A constraint restated over stand-in variables, one for each quantity or price that it mentions."""

    def __init__(self, constraint: Any, data: LandData) -> None:
        self.constraint, self.data, name = constraint, data, constraint.name
        if (name, *[""] * (data.regulations.index.nlevels - 1)) in data.regulations.index:
            raise InputError(f"The constraint '{name}' has the name of a city-wide regulation. Rename it.")
        mentioned = [leaf for leaf in leaves(constraint.body) if isinstance(leaf, Member)]
        self.members: list[Any] = [one for one in mentioned if name_of(one) not in GIVEN]
        self.given: list[Any] = [one for one in mentioned if name_of(one) in GIVEN]
        self._stand_ins = pyo.Var(range(len(mentioned)))
        self._stand_ins.construct()
        self._meanings = ComponentMap(zip(self._stand_ins.values(), mentioned, strict=True))
        body = replace_expressions(constraint.body, {id(member): x for x, member in self._meanings.items()})
        self._tangent = Tangents([name], [body])
        has_own_variables = any(one not in self._meanings for one in self._tangent.variables)
        self.is_linear = not (has_own_variables or self.given) and pyo.polynomial_degree(body) in (0, 1)
        if self.given and not (self.members or has_own_variables):
            raise InputError(
                f"'{name}' limits only rents or attributes, so nobody would pay its shadow price. Limit "
                "units, new_units or located by them, or steer them with an instrument of `optimize`."
            )

    @property
    def is_equality(self) -> bool:
        return bool(self.constraint.equality or self.constraint.lb == self.constraint.ub)

    def sides(self) -> list[tuple[float, float]]:
        """Each bound, after its sign: +1 for an upper one or an equality."""
        row = self.constraint
        sides = [(1.0, row.ub)] if self.is_equality else [(1.0, row.ub), (-1.0, row.lb)]
        return [(sign, bound) for sign, bound in sides if bound is not None]

    def tangent(self) -> tuple[float, ComponentMap]:
        """The value, and the slope in each member and variable. If nonlinear, at the model's values."""
        tangent = self._tangent
        if not self.is_linear:
            for variable, member in self._meanings.items():
                variable.value = value_of(member)
            tangent.require_defined()
        (value,), slopes = tangent.at(tangent.start())
        meanings = [self._meanings.get(variable, variable) for variable in tangent.variables]
        return value, ComponentMap(zip(meanings, slopes.toarray()[0].tolist(), strict=True))

    def quotas(self) -> list[tuple[float, Quota]]:
        """Each side with its sign. A nonlinear one gives its tangent, at given rents and attributes."""
        data, row, (constant, slopes) = self.data, self.constraint, self.tangent()
        per_stock, per_new = np.zeros(data.stock.shape), np.zeros(data.costs.shape)
        of_agents = sparse.dok_array((1, data.bids.size))
        for member in self.members:
            slope, place = slopes.get(member, 0.0), place_of(member, data)
            constant -= 0.0 if self.is_linear else slope * value_of(member)
            if name_of(member) == "located":
                of_agents[0, np.ravel_multi_index(place, data.bids.shape)] = slope
            else:
                (per_stock if name_of(member) == "units" else per_new)[place] = slope
        constant += (per_stock * data.stock).sum()
        per_unit = sparse.csr_array((per_new + per_stock[..., None]).reshape(1, -1))
        per_agent = of_agents.tocsr()
        weights = np.append(per_unit.data, per_agent.data)
        heaviest = np.abs(weights).max(initial=0.0) or 1.0
        if self.is_linear and not 1 / WIDEST <= heaviest <= WIDEST:
            raise InputError(f"The largest coefficient in '{row.name}' is {heaviest:g}. Rescale it.")

        quotas, sides, equality = [], self.sides(), self.is_equality
        for sign, bound in sides:
            name = row.name + ("" if len(sides) == 1 else " (upper)" if sign > 0 else " (lower)")
            room = 0.0 if np.isclose(bound, constant, rtol=1e-12, atol=0) else sign * (bound - constant)
            if equality and room <= 0 and (weights <= 0).all():
                sign, room = -1.0, abs(room)  # -x == -a is x == a, which rules x out if a is 0
            sided = sign * per_unit, sign * per_agent, float(room), equality
            quotas.append((sign, Quota(name, *sided, per_stock=sign * per_stock.ravel())))
        return quotas


def name_of(member: Any) -> str:
    return str(member.parent_component().local_name)


def place_of(member: Any, data: LandData) -> tuple[Any, ...]:
    """A member's position in its array: [zone, type], with an agent or a supplier, or [zone, attribute]."""
    name, index = name_of(member), member.index()
    if name == "zone_attribute":
        return data.zones.get_loc(index[1]), data.attributes.names.get_loc(index[0])
    third = map((data.agents if name == "located" else data.suppliers).get_loc, index[:-2])
    return data.zones.get_loc(index[-2]), data.types.get_loc(index[-1]), *third


DEPENDENT = 1e-10  # the squared length of a unit row's own part, below which it has none


def with_implied_marked(data: LandData) -> LandData:
    """Such a quota has no price of its own: any would do, and would shift bid levels by as much."""
    own = _free_parts(data, layout_of(data))
    implied = np.zeros(len(own), bool)
    for k in sorted(range(len(own)), key=lambda k: not data.quotas[k].equality):
        implied[k] = own[k, k] < DEPENDENT
        if data.quotas[k].equality and not implied[k]:
            own -= np.outer(own[k], own[k]) / own[k, k]
    quotas = (replace(quota, implied=bool(flag)) for quota, flag in zip(data.quotas, implied, strict=True))
    return replace(data, quotas=tuple(quotas))


def _free_parts(data: LandData, layout: Layout) -> Array:
    """Inner products of the quotas' unit rows, less their projections on the balances."""
    at_risk = np.zeros(data.stock.shape, bool) if data.at_risk is None else data.at_risk
    varies = np.concatenate([layout.buildable, layout.bidding & layout.active[..., None], at_risk], axis=None)
    weights = sparse.hstack(layout.limits.weights, format="csr")[len(data.regulations.limit) :, varies]
    balances = _balances(data, layout)[:, varies]
    lengths = norm(weights, axis=1)
    weights = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ weights
    ridge = 1e-12 * sparse.eye_array(balances.shape[0])  # some balances are empty, or follow from the rest
    overlap = (balances @ weights.T).toarray()
    normal = splu((balances @ balances.T + ridge).tocsc(), "NATURAL", diag_pivot_thresh=0)
    return (weights @ weights.T).toarray() - overlap.T @ normal.solve(overlap)


def _balances(data: LandData, layout: Layout) -> sparse.csr_array:
    """Rows are options without vacancies, clusters and shares. Columns are new units, agents, demolitions."""
    agents, suppliers = len(data.agents), len(data.suppliers)
    options, city = sparse.eye_array(data.stock.size), np.ones((1, data.stock.size))
    blocks: Any = [
        [-sparse.kron(options, np.ones((1, suppliers))), sparse.kron(options, np.ones((1, agents))), options],
        [None, sparse.kron(city, sparse.eye_array(agents)), None],
        [sparse.kron(city, sparse.eye_array(suppliers)), None, None],
    ]
    stays = np.ones(agents, bool) if data.mobile is None else ~data.mobile
    holds = np.r_[~layout.has_vacancies.ravel(), stays, np.full(suppliers, data.shares is not None)]
    return sparse.csr_array(sparse.diags_array(1.0 * holds) @ sparse.block_array(blocks))
