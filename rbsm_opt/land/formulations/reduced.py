"""`reduced`: `clearing` in the unknowns of `system` alone, with the auction as a grey box.

In a large market nearly all of those belong to zones, and IPOPT's time would go into their derivatives. There
it chooses only the bid levels, rho and the prices of joint limits, c. Given those, each zone's attributes,
terms and shadow prices z settle apart from all others. The box finds them, and returns the city's conditions:

    F(c, z(c)) = 0,    where G(c, z(c)) = 0,    and so    dF/dc = F_c - F_z G_z^-1 G_c

F is flat wherever every zone is full. If that stops the search, it begins again with all the unknowns.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from rbsm_opt.land.arithmetic import bare, quietly
from rbsm_opt.land.arrow import Arrow
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.formulation import TARGET, Formulation
from rbsm_opt.land.formulations.ipopt import COLD, ROUGH, PyomoFormulation
from rbsm_opt.land.formulations.newton import Steps, improved
from rbsm_opt.land.formulations.statement import InAlgebra, Statement
from rbsm_opt.land.jacobian import REGULARISER, Colouring, Jacobian, Linearisation, jacobian
from rbsm_opt.land.system import OF_ZONES, Point, State
from rbsm_opt.solvers.program import Solution

MANY = 200  # unknowns of zones, above which the box solves for them
STEPS = 80  # of Newton's method on the zones, in one run of IPOPT


class AuctionBox(ExternalGreyBoxModel):
    """The reduced system's residuals, less the slacks, evaluated on whole arrays.

    The inputs are the entries `unknowns` of `Point.vector`, then a slack for each row in `slack_rows`.
    """

    def __init__(self, start: State, unknowns: Positions, slack_rows: Positions) -> None:
        self.state, self.unknowns, self.slack_rows = start, unknowns, slack_rows
        self.slacks = np.zeros(len(slack_rows))
        position = np.full(len(start.point.vector()), -1, np.int32)
        position[unknowns] = np.arange(len(unknowns))
        *pattern, possible = Colouring(start.economy).pattern()
        rows, columns = position[np.array(pattern)]
        self.kept = possible & (rows >= 0) & (columns >= 0)
        slack_columns = len(unknowns) + np.arange(len(slack_rows))
        places = np.append(rows[self.kept], slack_rows), np.append(columns[self.kept], slack_columns)
        shape = len(unknowns), len(unknowns) + len(slack_rows)
        self.matrix = sparse.coo_matrix((-np.ones(len(places[0])), places), shape)

    def input_names(self) -> list[str]:
        return [str(column) for column in range(self.matrix.shape[1])]

    def equality_constraint_names(self) -> list[str]:
        return [str(row) for row in range(self.matrix.shape[0])]

    def set_input_values(self, values: Array) -> None:
        vector = self.state.point.vector()
        vector[self.unknowns], self.slacks = np.split(values, [len(self.unknowns)])
        self.state = State(self.state.economy, self.state.point.like(vector))

    def evaluate_equality_constraints(self) -> Array:
        residuals = self.state.residuals.vector()[self.unknowns]
        residuals[self.slack_rows] -= self.slacks
        return residuals

    def evaluate_jacobian_equality_constraints(self) -> sparse.coo_matrix:
        entries = Linearisation(self.state).arrow.entries()[self.kept]
        self.matrix.data[: len(entries)] = entries
        return self.matrix


class SettledZones(AuctionBox):
    """The city's residuals once the zones have settled, or NaN. The `unknowns` are the city's."""

    target, steps_left = TARGET, STEPS

    def __init__(self, start: State, unknowns: Positions, slack_rows: Positions) -> None:
        self.state, self.unknowns, self.slack_rows = start, unknowns, slack_rows
        self.iterate = start  # IPOPT's last, from which the zones set out
        self.slopes: Jacobian | None = None  # at the iterate
        self.is_city = np.isin(np.arange(len(start.point.vector())), unknowns)
        whole = np.hstack([np.ones((len(unknowns),) * 2), -np.eye(len(unknowns))[:, slack_rows]])
        self.matrix = sparse.coo_matrix(whole)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"slopes": None}  # operators cannot be copied

    def set_input_values(self, values: Array) -> None:
        self.state = self.iterate
        super().set_input_values(values)

    def evaluate_equality_constraints(self) -> Array:
        steps = Steps(self.state, self.is_city, self.slopes)
        while self.steps_left > 0:
            self.state = steps.state
            residuals = super().evaluate_equality_constraints()
            # The zones need be only a little more exact than the city is.
            if steps.merits[-1] <= max(self.target, 1e-2 * min(np.abs(residuals).max(), 1.0)):
                return residuals
            self.steps_left -= 1
            if not steps.advance():
                break
        return np.full(len(self.unknowns), np.nan)

    @quietly
    def evaluate_jacobian_equality_constraints(self) -> sparse.coo_matrix:
        self.iterate, self.slopes = self.state, jacobian(self.state)
        steps = Steps(self.state)
        _, on_residual, on_price = steps.equations(self.state)
        on_price = (on_price + REGULARISER * steps.limit) * ~self.is_city
        matrix: Any = self.slopes.combined(np.where(self.is_city, 1.0, on_residual), on_price)
        try:
            slopes = (matrix if isinstance(matrix, Arrow) else matrix.arrow).complement.ravel()
        except np.linalg.LinAlgError:
            slopes = np.nan
        self.matrix.data[self.matrix.col < len(self.unknowns)] = slopes
        return self.matrix


class ReducedConditions(Statement):
    """The box gives no second derivatives, so IPOPT's steps are Newton's on the conditions themselves."""

    box_class = AuctionBox

    def state_problem(self) -> None:
        model, self.nests = self.model, {}  # an outer loop sets their shares
        self.add_prices()
        self.add_feedback()
        self.add_slacks(self.start.residuals.vector())
        vector = bare(self.algebra.point.vector())
        unknowns = np.flatnonzero([not isinstance(one, float) for one in vector])
        self.box: Any = self.box_class(
            self.start, unknowns, unknowns.searchsorted(list(self.signed.values()))
        )
        model.auction, model.from_box = ExternalGreyBoxBlock(), pyo.VarList(doc="quantities that were read")
        model.auction.set_external_model(self.box, inputs=[*vector[unknowns], *model.headroom.values()])
        self.hold(self.start)

    def hold(self, state: State) -> None:
        """The box works out the quantities, so those that a user reads are only held at their last values."""
        self.algebra = InAlgebra(self.economy, self.algebra.point)
        self.algebra.new, self.algebra.units, self.algebra.winners = state.new, state.units, state.winners
        self.define_quantities()

    def in_dwellings(self, quantity: str, at: Any) -> Any:
        (variable := self.model.from_box.add()).fix(super().in_dwellings(quantity, at))
        return variable


class CityConditions(ReducedConditions):
    """The zones' unknowns have no variables. They are in the box's last iterate."""

    box_class = SettledZones

    def state_problem(self) -> None:
        self.attributes, self.terms, self.zone_limits, self.caps = {}, {}, {}, {}
        super().state_problem()

    def point(self, solution: Solution) -> Point:
        zones = {name: getattr(self.box.iterate.point, name) for name in OF_ZONES}
        return replace(super().point(solution), **zones)


class Reduced(PyomoFormulation):
    options = ("solver_options", "log")  # no other solver can call the grey box
    patience = 60
    rounds = 12
    is_rough = False
    settles_zones = True  # until that has failed

    def statement_for(self, economy: Economy) -> type[Statement]:
        is_large = Colouring(economy).own * len(economy.stock) > MANY
        return CityConditions if is_large and self.settles_zones else ReducedConditions

    def _attempt(self, economy: Economy, start: Point) -> State:
        state = super().attempt(economy, start)
        if isinstance(self.statement, CityConditions) and not self._is_solved(state):
            self.settles_zones = False
            self.state(economy, start)
            return super().attempt(economy, start)
        return state

    def _is_solved(self, state: State) -> bool:
        return state.error <= 1.0 if self.is_rough else self.accepts(state)

    def attempt(self, economy: Economy, start: Point) -> State:
        """Links and nests would make IPOPT's matrix dense. So they are given, and Newton updates them."""
        linked = economy.has_spillovers or economy.nests is not None
        if economy.holds_terms and not linked:
            return self._attempt(economy, start)
        guess = state = State(economy, start).balanced()
        terms_reach = not economy.holds_terms and guess.error < np.inf and Linearisation(guess).terms_reach
        if not (terms_reach or linked):
            return self._attempt(economy, start)
        for turn in range(self.rounds):
            self.is_rough = turn == 0 and guess.error > 0.1  # since another round must follow
            spill = guess.mix.spill if economy.has_spillovers else None
            terms = guess.point.terms if terms_reach else None
            held = replace(economy, spill=spill, given_terms=terms, holds_nests=True)
            given = self._attempt(held, guess.point)
            state = State(economy, given.point, given.auction).completed()
            if not self._is_solved(given) or state.error <= self.target or self.remaining <= 0:
                break
            guess = improved(state)
        self.is_rough = False
        return state

    def finish(self, *, near: bool) -> State:
        self.statement.box.target, self.statement.box.steps_left = self.target, STEPS
        state = self.call_ipopt(COLD | ROUGH) if self.is_rough else super().finish(near=near)
        self.statement.hold(state)
        return state

    @classmethod
    def memory(cls, economy: Economy) -> float:
        return 4 * Formulation.memory(economy)
