"""The planner's problem with the market solved out: objective and constraints as functions of the choices.

The choices are the scaled decisions and the user's own variables. The market's response to them has a kink
wherever a limit only just binds. So near one, the limit's shadow price counts as one more coordinate and its
slack as one more function, and in those terms everything is smooth.
"""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy import sparse

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.inputs.data import Array, Mask
from rbsm_opt.land.numerics.arrow import Arrow
from rbsm_opt.land.numerics.jacobian import REGULARISER, jacobian
from rbsm_opt.land.numerics.point import inequalities
from rbsm_opt.land.numerics.state import State
from rbsm_opt.land.solving import conclude
from rbsm_opt.policy.demands import TOLERANCE
from rbsm_opt.policy.derivatives import Chain, Derivatives
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.search import Candidate, Search
from rbsm_opt.policy.starts import Start
from rbsm_opt.policy.vectors import Matrix, Seeds, numbers, picking, pulled
from rbsm_opt.solvers.editable import Tangents, value_of

NEAR = 1e-2  # a limit is near its kink if its scaled shadow price and its slack are both below this


@dataclass(frozen=True, eq=False)
class Sample:
    """A checked equilibrium."""

    state: State
    point: Array  # the choices in their `units`, then the shadow prices of the limits near a kink
    values: Array  # the objective and the constraints without units, then the slacks of those limits


class Response:
    """Around one candidate. Every method leaves its own values in the model's variables."""

    def __init__(self, market: LandMarket, search: Search, candidate: Candidate) -> None:
        self.market, self.levers, demands = market, candidate.levers, search.demands
        self.solves = 0
        self._panel = search.gauges.among(demands.variables)
        decisions = list(search.model.scaled_decision.values())
        known = ComponentSet([*decisions, *self._panel.variables])
        own = [(v, value) for v, value in candidate.values if v not in known and not v.fixed]
        self.choices = [*decisions, *(variable for variable, _ in own)]
        self.units = np.array([demands.units.get(variable, 1.0) for variable in self.choices])
        self._functions = [
            search.merit(self.levers) / search.n_options,
            *(row.body / row.size for row in demands.rows),
        ]
        self._tangents = Tangents(["objective", *(row.name for row in demands.rows)], self._functions)
        columns = ComponentMap((v, n) for n, v in enumerate([*self.choices, *self._panel.variables]))
        self._to_columns = picking(np.array([columns[v] for v in self._tangents.variables]), len(columns))
        self._to_columns.data *= [demands.units.get(v, 1.0) for v in self._tangents.variables]
        self._chain, self._start = Chain(self.levers, candidate.state), candidate.state.point
        self.kinks = np.zeros(0, np.intp)
        self._held = np.zeros(self.levers.unknowns.stop, bool)  # shadow prices that do not respond

        centre = self.at(np.append(candidate.decisions, [value for _, value in own]) / self.units)
        if centre is None:
            raise ConvergenceError("the market has no equilibrium there that passes its check")
        self._start = centre.state.point
        self._find_kinks(centre.state)
        self.centre = self._sample(centre.state, centre.point)
        self._matrix, self._forcing, _ = self._linearised(centre.state)

    def at(self, point: Array) -> Sample | None:
        """The equilibrium under the choices in `point`, if one passes the check and all is defined in it."""
        decisions, newton = point[: len(self.levers.scale)], Newton(40)
        state = newton.run(self.levers.economy_at(decisions), self._start)
        stated = replace(state.economy, data=self.levers.data_at(decisions))
        self.solves += 1
        try:
            conclude(
                self.market, "newton", newton, State(stated, state.point, state.auction), perf_counter(), []
            )
        except ConvergenceError:
            return None
        sample = self._sample(state, point)
        return sample if np.isfinite(sample.values).all() else None

    def start_at(self, sample: Sample) -> Start:
        """A start for the search, which reads the user's own variables from the model."""
        self._load(sample.state, sample.point)
        return Start(self.levers, sample.point[: len(self.levers.scale)], sample.state)

    @property
    def reach(self) -> Array:
        """For each coordinate, a move over which the market stays smooth: 1, or a limit's room if less."""
        economy, places = self.centre.state.economy, self.levers.places
        room = np.ones(self.levers.unknowns.stop)
        room[places.zone_prices], room[places.joint_prices] = (
            economy.zone_limits.room,
            economy.joint_limits.room,
        )
        reach, moved = np.ones(len(self.centre.point)), self.levers.on_room.tocoo()
        with np.errstate(all="ignore"):
            np.fmin.at(reach, moved.col, np.abs(room[moved.row] / moved.data))
        return reach

    def slopes(self) -> Array:
        """[value, coordinate] at the centre, by implicit differentiation. They are a claim to be tested."""
        each = sparse.eye_array(len(self.centre.values), format="csr")
        return self._slopes(self.centre.state, self.centre.point, each)

    def gradient(self, weights: Array, move: Array) -> Array:
        """The slopes of `weights @ values`, a very short `move` from the centre."""
        point, state = self.centre.point + move, self.centre.state
        unknowns = state.point.vector() - self._matrix.solve(self._forcing @ move)
        moved = State(self.levers.economy_at(point[: len(self.levers.scale)]), state.point.like(unknowns))
        return self._slopes(moved, point, sparse.csr_array(weights[None]))[0]

    def _find_kinks(self, state: State) -> None:
        """Two binding limits that repeat each other also make a kink, if a decision can part them."""
        prices, slacks, limit = state.point.vector(), state.residuals.vector(), inequalities(state.economy)
        kinks: Mask = limit & (np.maximum(prices, slacks) < NEAR)
        if self.levers.on_room.nnz:
            self._held = limit & (slacks > TOLERANCE)
            matrix, forcing, _ = self._linearised(state)
            shifts = matrix.solve(forcing @ np.random.default_rng(0).normal(size=forcing.shape[1]))
            kinks |= limit & (np.abs(shifts) > 1e-3 / REGULARISER)
        self.kinks, self._held = np.flatnonzero(kinks), kinks | limit & (prices <= slacks)

    def _load(self, state: State, point: Array) -> tuple[Quantities, list[Any]]:
        quantities = Quantities.at(self.levers, state, point[: len(self.levers.scale)])
        readings = self._panel.readings(quantities)
        values = np.concatenate([point[: len(self.choices)] * self.units, *map(numbers, readings)])
        for variable, value in zip([*self.choices, *self._panel.variables], values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return quantities, readings

    def _sample(self, state: State, point: Array) -> Sample:
        self._load(state, point)
        return Sample(
            state,
            np.append(point[: len(self.choices)], state.point.vector()[self.kinks]),
            np.append([value_of(one) for one in self._functions], state.residuals.vector()[self.kinks]),
        )

    def _linearised(self, state: State) -> tuple[Arrow, sparse.csr_array, sparse.csr_array]:
        """F_y and F_p of the market's conditions F(y, p) = 0, and the kinks' slacks by `Levers`' columns."""
        arrow, held, height = jacobian(state), self._held, len(self._held)
        by_decisions = Derivatives(self._chain, state).residuals_by_decisions()
        own = sparse.csr_array((height, len(self.choices) - len(self.levers.scale)))
        forcing = sparse.hstack([by_decisions * ~held[:, None], own, -picking(self.kinks, height).T])
        by_unknowns = sparse.csr_array(
            (arrow.entries(), arrow.pattern()), (height, self.levers.decisions.start)
        )
        slacks = sparse.csr_array(sparse.hstack([by_unknowns, by_decisions]))[self.kinks]
        diagonal = np.where(held, 1.0, REGULARISER * inequalities(state.economy))
        return arrow.combined(1.0 - held, diagonal), sparse.csr_array(forcing), slacks

    def _slopes(self, state: State, point: Array, weights: sparse.csr_array) -> Array:
        """O_p - O_y F_y^-1 F_p, with the rent level held to its rule."""
        levers, n_choices, n_functions = self.levers, len(self.choices), len(self._functions)
        quantities, readings = self._load(state, point)
        matrix, forcing, slacks = self._linearised(state)
        partials = weights[:, :n_functions] @ self._tangents.at(self._tangents.start())[1] @ self._to_columns
        seed = sparse.block_diag([partials[:, n_choices:], sparse.eye_array(len(levers.rent_rules))], "csr")
        seeds: Seeds = pulled([*readings, quantities.rent_gap], sparse.csr_array(seed), {})
        rows = Derivatives(self._chain, state).of(seeds)
        on_slacks = weights[:, n_functions:] @ slacks
        on_slacks.resize(rows.shape)
        rows = sparse.csr_array(rows + on_slacks)
        slopes = -through_market(rows[:, levers.unknowns], matrix, forcing)
        slopes[:, : len(levers.scale)] += rows[:, levers.decisions].toarray()
        slopes, b3 = np.split(slopes, [weights.shape[0]])
        slopes += rows[: len(slopes), levers.b3] @ b3
        slopes[:, :n_choices] += partials[:, :n_choices].toarray()
        return slopes


def through_market(rows: Matrix, matrix: Arrow, forcing: Matrix) -> Array:
    """rows @ matrix^-1 @ forcing: one solve for each row (the adjoint), or each column if those are fewer."""
    if rows.shape[0] <= forcing.shape[1]:
        transposed = matrix.T
        return np.reshape([transposed.solve(row) for row in rows.toarray()], rows.shape) @ forcing
    return rows @ np.transpose([matrix.solve(column) for column in forcing.T.toarray()])
