"""`reduced`: `clearing` in the unknowns of `system` alone, with the auction as a grey box."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.formulation import Formulation
from rbsm_opt.land.formulations.ipopt import PyomoFormulation
from rbsm_opt.land.formulations.newton import improved
from rbsm_opt.land.formulations.statement import Offer, Option, Statement
from rbsm_opt.land.jacobian import Colouring, Linearisation
from rbsm_opt.land.system import ACCEPTED, Point, State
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

    def state_problem(self) -> None:
        model, positions = self.model, self.positions
        self.add_prices()
        self.add_feedback()
        self.add_slacks()
        self._rents: dict[Option, Any] = {}
        if self.economy.cutoffs is not None:
            rents = self.keyed(self.start.rents, self.options)
            model.asked_rent = pyo.Param(
                list(rents), initialize=rents, mutable=True, doc="the box's last rents"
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

    def state(self, solution: Solution) -> State:
        state = super().state(solution)
        if self.economy.cutoffs is not None:
            self.model.asked_rent.store_values(self.keyed(np.nan_to_num(state.rents), self.options))
        return state

    def new(self, offer: Offer) -> Any:
        return pyo.exp(self.log_supply(offer))


class Reduced(PyomoFormulation):
    statement_class = ReducedConditions
    options = ("solver_options", "log")  # no other solver can call the grey box
    patience = 60
    rounds = 12

    def attempt(self, economy: Economy, start: Point) -> State:
        """Links between zones would make IPOPT's matrix dense. So they are given, and Newton updates them."""
        if economy.holds_terms and not economy.has_spillovers:
            return super().attempt(economy, start)
        guess = state = State(economy, start).balanced()
        terms_reach = (
            not economy.holds_terms and np.isfinite(guess.error) and Linearisation(guess).terms_reach
        )
        if not (terms_reach or economy.has_spillovers):
            return super().attempt(economy, start)
        for _ in range(self.rounds):
            spill = guess.mix.spill if economy.has_spillovers else None
            terms = guess.point.terms if terms_reach else None
            given = super().attempt(replace(economy, spill=spill, given_terms=terms), guess.point)
            state = State(economy, given.point, given.auction).completed()
            if given.error > ACCEPTED or state.error <= ACCEPTED / 10 or self.remaining <= 0:
                break
            guess = improved(state)
        return state

    @classmethod
    def memory(cls, economy: Economy) -> float:
        return 4 * Formulation.memory(economy)
