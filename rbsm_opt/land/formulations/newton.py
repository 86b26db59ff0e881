"""`newton`: the system by a semismooth Newton method. Users' own methods get the same equations.

A limit's two inequalities become one equation, by Fischer and Burmeister's function:

    gamma + slack - hypot(gamma, slack) = 0      exactly where both are >= 0 and one is 0
"""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.arrow import Coupled
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.formulations.formulation import Formulation
from rbsm_opt.land.jacobian import REGULARISER, Jacobian, jacobian
from rbsm_opt.land.system import ACCEPTED, Point, State, inequalities
from rbsm_opt.progress import progress_bar

TARGET = 1e-10
NEAR = 1e-4
MEMORY = 3  # a step must beat the worst of this many earlier points


class Newton(Formulation):
    solver = "NumPy"
    allowance = 20_000
    patience = 40

    @quietly
    def attempt(self, economy: Economy, start: Point) -> State:
        limit, state = inequalities(economy), State(economy, start).balanced()
        self.variables = self.constraints = len(limit)
        self.status, merits, matrix = "no progress", [_merit(state, limit)], None
        with progress_bar("Newton") as bar:
            for _ in range(min(self.patience, self.remaining)):
                self.history.append(state.error)
                if not TARGET < state.error < np.inf:
                    break
                self.iterations += 1
                bar.update()
                # Close to the answer, the last factors serve as long as they keep gaining digits.
                if matrix is None or state.error > NEAR or merits[-1] > merits[-2] / 30:
                    matrix = _matrix(state, limit)
                better = _step(state, limit, matrix, max(merits[-MEMORY:]))
                if better is None or (state.error <= ACCEPTED and better.error > state.error / 2):
                    break
                state = better
                merits.append(_merit(state, limit))
        return state


def _equations(state: State, limit: Mask) -> tuple[Array, Array, Array]:
    """The residuals, with Fischer and Burmeister's function for each limit, and its two slopes."""
    price, residual = state.point.vector(), state.residuals.vector()
    length = np.maximum(np.hypot(price, residual), 1e-300)
    return (
        np.where(limit, price + residual - length, residual),
        np.where(limit, 1 - residual / length, 1.0),
        np.where(limit, 1 - price / length, 0.0),
    )


def _merit(state: State, limit: Mask) -> float:
    return float(np.linalg.norm(_equations(state, limit)[0]))


def _matrix(state: State, limit: Mask) -> Jacobian:
    _, on_residual, on_price = _equations(state, limit)
    # Binding limits may nearly repeat one another. This keeps the step between their prices near 10.
    damping = np.clip(0.1 * state.error, REGULARISER, 1e-4)
    matrix = jacobian(state).combined(on_residual, on_price + damping * limit)
    if isinstance(matrix, Coupled):  # a step need be no more exact than the next one can make up for
        return replace(matrix, tolerance=float(np.clip(0.1 * state.error, 1e-5, 1e-2)))
    return matrix


def _step(state: State, limit: Mask, matrix: Jacobian, to_beat: float) -> State | None:
    """Newton's step, shortened until the residuals fall. None if they will not."""
    try:
        direction = matrix.solve(-_equations(state, limit)[0])
    except np.linalg.LinAlgError:
        return None
    length, origin = 1.0, state.point.vector()
    for _ in range(12):
        trial = origin + length * direction
        candidate = State(state.economy, state.point.like(np.where(limit, trial.clip(0), trial))).balanced()
        if _merit(candidate, limit) <= (1 - 1e-4 * length) * to_beat:
            return candidate
        length *= 0.4
    return None


@quietly
def improved(state: State) -> State:
    """The next guess of an outer loop: a few of Newton's steps, or else one period of the feedback."""
    limit, guess = inequalities(state.economy), state
    for _ in range(10 if state.economy.nests else 4):
        if guess.error < 1e-12 or not (
            better := _step(guess, limit, _matrix(guess, limit), _merit(guess, limit))
        ):
            break
        guess = better
    return State(state.economy, state.brought_about) if guess is state else guess


class Equations:
    """A land market as n equations in n unknowns, all near 1 in size, for `register_formulation`.

    The unknowns are bid levels, attributes, mechanisms' terms and shadow prices. A limit's complementarity is
    one equation. An answer must bring every residual below about 1e-9.

    Parameters
    ----------
    state
        The market where the search begins.

    Attributes
    ----------
    start : array
        The unknowns there.
    evaluations : int
        How often `residuals` has been called. A verdict counts these as iterations.
    """

    def __init__(self, state: State) -> None:
        self._first, self._limit = state, inequalities(state.economy)
        self.start, self.evaluations = state.point.vector(), 0

    def residuals(self, unknowns: Array) -> Array:
        """How far each equation is from holding.

        Parameters
        ----------
        unknowns
            A vector like `start`.

        Returns
        -------
        array
        """
        self.evaluations += 1
        return _equations(self._at(unknowns), self._limit)[0]

    def jacobian(self, unknowns: Array) -> Array:
        """The exact derivatives, as a dense matrix with a row for each residual.

        Parameters
        ----------
        unknowns
            A vector like `start`.

        Returns
        -------
        array
        """
        state = self._at(unknowns)
        return jacobian(state).combined(*_equations(state, self._limit)[1:]) @ np.eye(len(self.start))

    def _at(self, unknowns: Array) -> State:
        if np.shape(unknowns) != self.start.shape:
            raise InputError(f"The formulation must give a vector of {len(self.start)} unknowns, like start.")
        return State(self._first.economy, self._first.point.like(np.array(unknowns, float)))


class OwnMethod(Formulation):
    """A user's function of the `Equations`."""

    solver = "your own"
    allowance = 100_000
    method: ClassVar[Callable[[Equations], Array]]

    def attempt(self, economy: Economy, start: Point) -> State:
        equations = Equations(State(economy, start).balanced())
        state = equations._at(type(self).method(equations))
        self.variables = self.constraints = len(equations.start)
        self.iterations += max(equations.evaluations, 1)
        self.status = "it stopped short of an equilibrium"
        return state
