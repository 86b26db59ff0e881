"""`reduced`: `clearing` in the unknowns of `system` alone, with the auction as a grey box."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.formulation import Formulation
from rbsm_opt.land.formulations.ipopt import COLD, ROUGH, PyomoFormulation
from rbsm_opt.land.formulations.newton import improved
from rbsm_opt.land.formulations.statement import Offer, Option, Statement
from rbsm_opt.land.jacobian import Colouring, Linearisation
from rbsm_opt.land.system import ACCEPTED, Point, State
from rbsm_opt.solvers.ipopt import Nlp
from rbsm_opt.solvers.program import Solution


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
        self.matrix.data[: self.matrix.nnz - len(self.slacks)] = Linearisation(self.state).arrow.entries()[
            self.kept
        ]
        return self.matrix


class ReducedConditions(Statement):
    """The box gives no second derivatives, so IPOPT's steps are Newton's on the conditions themselves."""

    long_quantities = True
    states_nests = False

    def state_problem(self) -> None:
        model, positions = self.model, self.positions
        self.add_prices()
        self.add_feedback()
        self.add_slacks()
        self._rents: dict[Option, Any] = {}
        for name, values in self._from_box(self.start).items():
            model.add_component(
                name, pyo.Param(list(values), initialize=values, mutable=True, doc="the box's last")
            )
        inputs = {
            int(at): model.component(name)[key]
            for name, keyed in positions.items()
            for key, at in keyed.items()
        }
        unknowns = np.array(sorted(inputs))
        slack_rows = np.searchsorted(unknowns, [positions["gamma"][key] for key in model.headroom])
        model.auction = ExternalGreyBoxBlock()
        model.auction.set_external_model(
            AuctionBox(self.start, unknowns, slack_rows),
            inputs=[*map(inputs.get, unknowns), *model.headroom.values()],
        )

    def rent(self, option: Option) -> Any:
        """Written out only if a user asks for a quantity."""
        if option not in self._rents:
            self._rents[option] = self.logsum(option)
        return self._rents[option]

    def asked_rent(self, option: Option) -> Any:
        return self.model.asked_rent[option]

    def surcharge(self, option: Option) -> Any:
        return self.model.surcharge[option]

    def attachment(self, axis: int, label: str, agent: str) -> Any:
        if axis not in self._attachments:
            return 0
        place = (self.economy.data.zones, self.economy.data.types)[axis].get_loc(label)
        return float(self._attachments[axis][place, self.agents[agent]])

    @cached_property
    def _attachments(self) -> dict[int, Array]:
        """The nests' shares stand still at the start's."""
        return self.economy.nests.on_bids(self.start.point.nests) if self.economy.nests else {}

    def _from_box(self, state: State) -> dict[str, dict[Option, float]]:
        """Parameters for what only the box solves for, so that a user's quantities can be written out."""
        values = {"surcharge": self.surcharges_in(state)} if self.slopes else {}
        if self.economy.cutoffs is not None:
            values["asked_rent"] = self.keyed(np.nan_to_num(state.rents), self.options)
        return values

    def state(self, solution: Solution) -> State:
        for name, values in self._from_box(state := super().state(solution)).items():
            self.model.component(name).store_values(values)
        return state

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.log_supply(offer))


class Reduced(PyomoFormulation):
    statement_class = ReducedConditions
    options = ("solver_options", "log")  # no other solver can call the grey box
    patience = 60
    rounds = 12
    is_rough = False

    def attempt(self, economy: Economy, start: Point) -> State:
        """Links and nests would make IPOPT's matrix dense. So they are given, and Newton updates them."""
        linked = economy.has_spillovers or economy.nests is not None
        if economy.holds_terms and not linked:
            return super().attempt(economy, start)
        guess = state = State(economy, start).balanced()
        terms_reach = (
            not economy.holds_terms and np.isfinite(guess.error) and Linearisation(guess).terms_reach
        )
        if not (terms_reach or linked):
            return super().attempt(economy, start)
        for turn in range(self.rounds):
            self.is_rough = turn == 0 and guess.error > 0.1  # since another round must follow
            spill = guess.mix.spill if economy.has_spillovers else None
            terms = guess.point.terms if terms_reach else None
            given = super().attempt(
                replace(economy, spill=spill, given_terms=terms, holds_nests=True), guess.point
            )
            state = State(economy, given.point, given.auction).completed()
            solved = given.error <= (1.0 if self.is_rough else ACCEPTED)
            if not solved or state.error <= ACCEPTED / 10 or self.remaining <= 0:
                break
            guess = improved(state)
        self.is_rough = False
        return state

    def finish(self, statement: Statement, nlp: Nlp, *, near: bool) -> State:
        return (
            self.call_ipopt(statement, nlp, COLD | ROUGH)
            if self.is_rough
            else super().finish(statement, nlp, near=near)
        )

    @classmethod
    def memory(cls, economy: Economy) -> float:
        return 4 * Formulation.memory(economy)
