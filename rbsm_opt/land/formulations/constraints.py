"""A user's Pyomo constraints, read as weights on new units and located agents."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions
from scipy import sparse
from scipy.sparse.linalg import norm, splu

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array, LandData, Positions, Quota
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
        self._pairs = list(zip(mentioned, self._stand_ins.values(), strict=True))
        self._meaning = {id(variable): member for member, variable in self._pairs}
        body = replace_expressions(constraint.body, {id(member): x for member, x in self._pairs})
        self._tangent = Tangents([name], [body])
        self.has_own_variables = any(id(one) not in self._meaning for one in self._tangent.variables)
        self.is_linear = not (self.has_own_variables or self.given) and pyo.polynomial_degree(body) in (0, 1)
        if self.given and not (self.members or self.has_own_variables):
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

    def tangent(self) -> tuple[float, list[tuple[Any, float]]]:
        """The value, and the slope in each member and variable. If nonlinear, at the model's values."""
        tangent = self._tangent
        if not self.is_linear:
            for member, variable in self._pairs:
                variable.value = value_of(member)
            tangent.require_defined()
        (value,), slopes = tangent.at(tangent.start())
        meanings = [self._meaning.get(id(variable), variable) for variable in tangent.variables]
        return value, list(zip(meanings, slopes.toarray()[0].tolist(), strict=True))

    def quotas(self) -> list[tuple[float, Quota]]:
        """Each side with its sign. A nonlinear one gives its tangent, at given rents and attributes."""
        data, row, (constant, slopes) = self.data, self.constraint, self.tangent()
        of_units: list[tuple[tuple[int, ...], float]] = []
        of_agents: list[tuple[tuple[int, ...], float]] = []
        per_stock = np.zeros(data.stock.shape)
        for member, slope in slopes:
            if not isinstance(member, Member) or name_of(member) in GIVEN:
                continue
            constant -= 0.0 if self.is_linear else slope * value_of(member)
            place = place_of(member, data)
            if name_of(member) == "units":
                of_units += [((*place, j), slope) for j in range(len(data.suppliers))]
                constant += slope * data.stock[place]
                per_stock[place] += slope
            else:
                (of_agents if name_of(member) == "located" else of_units).append((place, slope))
        per_unit, per_agent = _row(of_units, data.costs), _row(of_agents, data.bids)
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


def _row(weights: list[tuple[tuple[int, ...], float]], like: Array) -> sparse.csr_array:
    """[1, like.size]. Weights in one place add up."""
    places = np.array([place for place, _ in weights], np.intp).reshape(-1, 3)
    columns = np.ravel_multi_index(tuple(places.T), like.shape)
    row = sparse.csr_array(([weight for _, weight in weights], (0 * columns, columns)), (1, like.size), float)
    row.eliminate_zeros()
    return row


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
    limits, quotas = layout.limits, slice(len(data.regulations.limit), None)
    cells = np.flatnonzero(layout.bidding & layout.active[..., None])
    parts = limits.per_unit[quotas][:, np.flatnonzero(layout.buildable)], limits.per_agent[quotas][:, cells]
    gone = limits.per_gone[quotas][:, _at_risk(data)]
    weights, balances = sparse.hstack([*parts, gone], format="csr"), _balances(data, layout)
    lengths = norm(weights, axis=1)
    weights = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ weights
    ridge = 1e-12 * sparse.eye_array(balances.shape[0])  # some balances are empty, or follow from the rest
    overlap = (balances @ weights.T).toarray()
    normal = splu((balances @ balances.T + ridge).tocsc(), "NATURAL", diag_pivot_thresh=0)
    return (weights @ weights.T).toarray() - overlap.T @ normal.solve(overlap)


def _balances(data: LandData, layout: Layout) -> sparse.csr_array:
    """Rows are options without vacancies, clusters and shares. Columns are new units, agents, demolitions."""
    full = sparse.diags_array(1.0 * ~layout.has_vacancies.ravel(), format="csc")
    fixed = np.ones(len(data.agents)) if data.mobile is None else 1.0 * ~data.mobile
    clusters = sparse.diags_array(fixed, format="csc")
    shares = sparse.eye_array(len(data.suppliers), format="csc") * (data.shares is not None)
    built, supplier = np.nonzero(layout.buildable.reshape(layout.active.size, -1))
    lived_in, agent = np.nonzero((layout.bidding & layout.active[..., None]).reshape(layout.active.size, -1))
    of_options = [-full[:, built], full[:, lived_in], full[:, _at_risk(data)]]
    blocks: Any = [of_options, [None, clusters[:, agent], None], [shares[:, supplier], None, None]]
    return sparse.csr_array(sparse.block_array(blocks))


def _at_risk(data: LandData) -> Positions:
    return np.flatnonzero(False if data.at_risk is None else data.at_risk)
