"""`reduced`: `clearing` in the unknowns of `system` alone, with the auction as a grey box.

In a large market nearly all of those belong to zones, and IPOPT's time would go into their derivatives. There
it chooses only the bid levels, rho and the prices of joint limits, c. Given those, each zone's attributes,
terms and shadow prices z settle apart from all others. The box finds them, and returns the city's conditions:

    F(c, z(c)) = 0,    where G(c, z(c)) = 0,    and so    dF/dc = F_c - F_z G_z^-1 G_c

F is flat wherever every zone is full. If that stops the search, it begins again with all the unknowns.
"""

from contextlib import suppress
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
from rbsm_opt.land.formulations.newton import Steps, as_equations, improved
from rbsm_opt.land.formulations.statement import InAlgebra, Statement
from rbsm_opt.land.jacobian import REGULARISER, Colouring, Jacobian, Linearisation, jacobian
from rbsm_opt.land.system import OF_ZONES, Point, State, inequalities
from rbsm_opt.solvers.program import Solution

MANY = 200  # unknowns of zones, above which the box solves for them
STEPS = 80  # of Newton's method on the zones, in one run of IPOPT


class AuctionBox(ExternalGreyBoxModel):
    """The inputs are the entries `unknowns` of `Point.vector`, and the outputs are their residuals."""

    def __init__(self, start: State, unknowns: Positions) -> None:
        self.state, self.unknowns = start, unknowns
        position = np.full(len(start.point.vector()), -1, np.int32)
        position[unknowns] = np.arange(len(unknowns))
        *pattern, possible = Colouring(start.economy).pattern()
        places = position[np.array(pattern)]
        self.kept = possible & (places >= 0).all(axis=0)
        self.places = tuple(places[:, self.kept])

    def input_names(self) -> list[str]:
        return list(map(str, self.unknowns))

    output_names = input_names

    def set_input_values(self, values: Array) -> None:
        vector = self.state.point.vector()
        vector[self.unknowns] = values
        self.state = State(self.state.economy, self.state.point.like(vector))

    def evaluate_outputs(self) -> Array:
        return self.state.residuals.vector()[self.unknowns]

    def evaluate_jacobian_outputs(self) -> sparse.coo_array:
        entries = Linearisation(self.state).arrow.entries()[self.kept]
        return sparse.coo_array((entries, self.places), (len(self.unknowns),) * 2)


class SettledZones(AuctionBox):
    """The city's residuals once the zones have settled, or NaN. The `unknowns` are the city's."""

    target, steps_left = TARGET, STEPS

    def __init__(self, start: State, unknowns: Positions) -> None:
        self.state, self.unknowns = start, unknowns
        self.iterate = start  # IPOPT's last, from which the zones set out
        self.slopes: Jacobian | None = None  # at the iterate
        self.is_city = np.isin(np.arange(len(start.point.vector())), unknowns)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"slopes": None}  # operators cannot be copied

    def set_input_values(self, values: Array) -> None:
        self.state = self.iterate
        super().set_input_values(values)

    def evaluate_outputs(self) -> Array:
        steps = Steps(self.state, self.is_city, self.slopes)
        while self.steps_left > 0:
            self.state = steps.state
            error = np.abs(as_equations(self.state)[0][self.unknowns]).max()
            # The zones need be only a little more exact than the city is.
            if steps.merits[-1] <= max(self.target, 1e-2 * min(error, 1.0)):
                return super().evaluate_outputs()
            self.steps_left -= 1
            if not steps.advance():
                break
        return np.full(len(self.unknowns), np.nan)

    @quietly
    def evaluate_jacobian_outputs(self) -> sparse.coo_array:
        self.iterate, self.slopes = self.state, jacobian(self.state)
        _, on_residual, on_price = as_equations(self.state)
        on_price = (on_price + REGULARISER * inequalities(self.state.economy)) * ~self.is_city
        matrix: Any = self.slopes.combined(np.where(self.is_city, 1.0, on_residual), on_price)
        slopes = sparse.coo_array(np.full((len(self.unknowns),) * 2, np.nan))
        with suppress(np.linalg.LinAlgError):
            slopes.data = (matrix if isinstance(matrix, Arrow) else matrix.arrow).complement.ravel()
        return slopes


class ReducedConditions(Statement):
    """The box gives no second derivatives, so IPOPT's steps are Newton's on the conditions themselves."""

    box_class = AuctionBox

    def state_problem(self) -> None:
        model, self.nests = self.model, {}  # an outer loop sets their shares
        self.add_prices()
        self.add_feedback()
        model.zero, model.from_box = pyo.Var(), pyo.VarList(doc="quantities that were read")
        model.zero.fix(0.0)
        slacks = bare(self.add_slacks(self.start.residuals.vector()))
        inputs = bare(self.algebra.point.vector())
        unknowns = np.flatnonzero([not isinstance(one, float) for one in inputs])
        outputs = [model.zero if isinstance(slack, float) else slack for slack in slacks[unknowns]]
        self.box: Any = self.box_class(self.start, unknowns)
        model.auction = ExternalGreyBoxBlock()
        model.auction.set_external_model(self.box, list(inputs[unknowns]), outputs)
        self.latest = self.start

    def define_quantities(self) -> None:
        """The box works out the quantities, so those that a user reads are held at their `latest` values."""
        self.algebra = algebra = InAlgebra(self.economy, self.algebra.point)
        algebra.new, algebra.units, algebra.winners = self.latest.new, self.latest.units, self.latest.winners
        super().define_quantities()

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
        guess = state = State(economy, start).balanced()
        terms_reach = not economy.holds_terms and guess.error < np.inf and Linearisation(guess).terms_reach
        if not (terms_reach or economy.has_spillovers or economy.nests):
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
        self.statement.latest = state
        self.statement.define_quantities()
        return state

    @classmethod
    def memory(cls, economy: Economy) -> float:
        return 4 * Formulation.memory(economy)
