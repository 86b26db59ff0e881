"""`newton`: the reduced system by a semismooth Newton method."""

from dataclasses import replace

import numpy as np

from rbsm_opt.land.formulations.formulation import Formulation
from rbsm_opt.land.inputs.data import Array, Mask
from rbsm_opt.land.model.arithmetic import quietly
from rbsm_opt.land.numerics import ACCEPTED, Economy, Point, State, inequalities
from rbsm_opt.land.numerics.jacobian import REGULARISER, Jacobian, jacobian
from rbsm_opt.progress import progress_bar

TARGET = 1e-10
NEAR = 1e-4
MEMORY = 3  # a step must beat the worst of this many earlier points


class Newton(Formulation):
    solver = "NumPy"
    supports = ("space", "budgets")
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
    """The residuals, with Fischer and Burmeister's function for each limit, and its two slopes.

    gamma + slack - hypot(gamma, slack) is zero exactly where both are >= 0 and one is 0.
    """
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
    return jacobian(state).combined(on_residual, on_price + damping * limit)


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
    for _ in range(4):
        if guess.error < 1e-12 or not (
            better := _step(guess, limit, _matrix(guess, limit), _merit(guess, limit))
        ):
            break
        guess = better
    if guess is not state:
        return guess
    attributes, adjustments = state.feedback
    return State(state.economy, replace(state.point, attributes=attributes, adjustments=adjustments))
