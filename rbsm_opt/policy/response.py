"""The market's response to a policy, and its derivatives: for the search, the proof and sensitivities.

With the market's conditions F(y, p) = 0, an outcome O(y, p) moves by O_p - O_y F_y^-1 F_p. F_y is land's
Jacobian and autograd gives the rest, so nothing here knows a mechanism.

The response has a kink wherever a limit only just binds. So near one, the limit's shadow price counts as one
more coordinate and its slack as one more value, and in those terms everything is smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np

from rbsm_opt.land.interface import (
    ACCEPTED,
    REGULARISER,
    Array,
    Mask,
    Point,
    Positions,
    State,
    inequalities,
    jacobian,
    quietly,
)
from rbsm_opt.policy.instruments import DecisionSpace
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.solvers.criteria import TOLERANCE

EXACT = 1e-12  # IPOPT takes differences of outcomes, so equilibria are solved almost to rounding


@dataclass(frozen=True, eq=False)
class Response:
    """From coordinates (decisions, then the kinks' prices) to values (outcomes, then the kinks' slacks)."""

    space: DecisionSpace
    outcomes: Callable[[Quantities], Array]
    kinks: Positions = field(default_factory=lambda: np.zeros(0, np.intp))  # in `Point.vector`
    smoothing: float = 0.0  # the product of each other limit's shadow price and its slack

    def values(self, state: State, decisions: Array) -> Array:
        outcomes = self.outcomes(Quantities.at(self.space, state, decisions))
        return np.append(outcomes, state.residuals.vector()[self.kinks])

    @quietly
    def equilibrium(self, coordinates: Array, start: Point) -> State | None:
        """By Newton's method from a point nearby, with the kinks' prices as given."""
        decisions, prices = np.split(coordinates, [len(self.space.scale)])
        economy, unknowns, limit = (
            self.space.economy_at(decisions),
            start.vector(),
            inequalities(self.space.economy),
        )
        unknowns[self.kinks] = prices
        state, matrix = State(economy, start.like(unknowns)).balanced(), None
        for _ in range(30):
            errors, *slopes = self._conditions(state, limit)
            if not EXACT < (error := np.linalg.norm(errors)) < np.inf:
                break
            matrix = matrix or jacobian(state).combined(*slopes)
            try:
                step = matrix.solve(-errors)
            except np.linalg.LinAlgError:
                return None
            for length in 0.4 ** np.arange(10 if error > ACCEPTED else 1):
                trial = State(economy, start.like(state.point.vector() + length * step)).balanced()
                if (left := np.linalg.norm(self._conditions(trial, limit)[0])) < error:
                    break
            else:
                break
            state, matrix = (
                trial,
                matrix if left < error / 100 else None,
            )  # factors serve while they gain digits
        return state if error <= ACCEPTED else None

    def _conditions(self, state: State, limit: Mask) -> tuple[Array, Array, Array]:
        """Residuals, with Fischer and Burmeister's smoothed function for limits, and its two slopes."""
        price, slack = state.point.vector(), state.residuals.vector()
        length = np.sqrt(price**2 + slack**2 + 2 * self.smoothing + 1e-300)
        rows = np.where(
            limit, [price + slack - length, 1 - slack / length, 1 - price / length + REGULARISER], 0.0
        )
        rows[0, ~limit], rows[1, ~limit], rows[:, self.kinks] = slack[~limit], 1.0, np.c_[[0.0, 0.0, 1.0]]
        return rows[0], rows[1], rows[2]


class Derivatives:
    """Of a response's values by its coordinates, at an equilibrium. Limits with `slack` keep a price of 0."""

    @quietly
    def __init__(self, response: Response, state: State, decisions: Array, slack: Mask | None = None) -> None:
        self.response, self.state, self.decisions = response, state, decisions
        prices, slacks, limit = state.point.vector(), state.residuals.vector(), inequalities(state.economy)
        self._slack = prices <= slacks if slack is None else slack
        on_price = limit * 1.0 * self._slack
        if response.smoothing:
            on_price = np.where(limit, slacks / (prices + slacks), 0.0)
        on_price[response.kinks] = 1.0
        self._unknowns, self._jacobian, self._responds = prices, jacobian(state), 1 - on_price
        self._matrix = self._jacobian.combined(self._responds, np.maximum(on_price, REGULARISER * limit))

    def matrix(self) -> Array:
        """[value, coordinate]: a solve for each row (the adjoint), or for each column if those are fewer."""
        n_kinks = len(self.response.kinks)
        height, width = len(self._back_from_outcomes[1]) + n_kinks, len(self.decisions) + n_kinks
        if height <= 2 * width:  # a column costs about two rows
            return np.reshape([self.row(np.eye(1, height, n)[0]) for n in range(height)], (height, width))
        return np.transpose([self.column(np.eye(1, width, n)[0]) for n in range(width)])

    @quietly
    def row(self, weights: Array) -> Array:
        """The gradient of `weights @ values`."""
        kinks, n = self.response.kinks, len(self._unknowns)
        on_outcomes, on_slacks = weights[: len(weights) - len(kinks)], np.zeros(n)
        on_slacks[kinks], direct = weights[len(on_outcomes) :], np.zeros(n + len(self.decisions))
        if on_outcomes.any():
            direct = self._back_from_outcomes[0](on_outcomes)
        adjoint = self._transposed.solve(direct[:n] + self._jacobian.T @ on_slacks)
        return np.append(
            direct[n:] + self._back_from_residuals(on_slacks - self._responds * adjoint), adjoint[kinks]
        )

    def column(self, move: Array) -> Array:
        """How the values change with a move of the coordinates."""
        shift, forcing = self.along(move)
        slacks = (self._jacobian @ shift + forcing)[self.response.kinks]
        return np.append(self.of_outcomes(shift, move[: len(self.decisions)]), slacks)

    @quietly
    def along(self, move: Array) -> tuple[Array, Array]:
        """How a move of the coordinates shifts the unknowns, and the residuals at given unknowns."""
        decisions, prices = np.split(move, [len(self.decisions)])
        forcing = autograd.make_jvp(self._residuals)(self.decisions)(decisions)[1]
        return self.shift(forcing, prices), forcing

    def shift(self, forcing: Array, prices: Array | float = 0.0) -> Array:
        """The change in the unknowns that undoes one in the residuals, as the kinks' prices move."""
        wanted = -self._responds * forcing
        wanted[self.response.kinks] = prices
        return self._matrix.solve(wanted)

    @quietly
    def of_outcomes(self, shift: Array, decisions: Array) -> Array:
        """How the outcomes change with the unknowns and the decisions."""
        here = np.append(self._unknowns, self.decisions)
        return autograd.make_jvp(self._outcomes)(here)(np.append(shift, decisions))[1]

    def after(self, move: Array) -> "Derivatives":
        """A very short move away, where the first order will do for the equilibrium."""
        decisions = self.decisions + move[: len(self.decisions)]
        state = self._state(self._unknowns + self.along(move)[0], decisions)
        return Derivatives(self.response, state, decisions, self._slack)

    def _state(self, unknowns: Array, decisions: Array) -> State:
        return State(self.response.space.economy_at(decisions), self.state.point.like(unknowns))

    def _residuals(self, decisions: Array) -> Array:
        return self._state(self._unknowns, decisions).residuals.vector()

    def _outcomes(self, both: Array) -> Array:
        unknowns, decisions = both[: len(self._unknowns)], both[len(self._unknowns) :]
        quantities = Quantities.at(self.response.space, self._state(unknowns, decisions), decisions)
        return anp.concatenate([self.response.outcomes(quantities), both[:0]])  # traced even if constant

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T

    @cached_property
    def _back_from_residuals(self) -> Callable[[Array], Array]:
        return autograd.make_vjp(self._residuals)(self.decisions)[0]

    @cached_property
    def _back_from_outcomes(self) -> tuple[Callable[[Array], Array], Array]:
        return autograd.make_vjp(self._outcomes)(np.append(self._unknowns, self.decisions))


def kinks_of(space: DecisionSpace, state: State, decisions: Array, near: float) -> Positions:
    """Limits whose price and slack are both `near` 0, and binding twins that a decision can part."""
    prices, slacks, limit = state.point.vector(), state.residuals.vector(), inequalities(state.economy)
    kinks = np.maximum(prices, slacks) < near
    if space.on_room.nnz:
        derivatives = Derivatives(Response(space, lambda q: q.paid), state, decisions, slacks > TOLERANCE)
        shift, _ = derivatives.along(np.random.default_rng(0).normal(size=len(decisions)))
        kinks |= np.abs(shift) > 1e-3 / REGULARISER
    return np.flatnonzero(limit & kinks)
