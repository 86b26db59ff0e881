"""`newton`: the system by a semismooth Newton method. Users' own methods get the same equations.

A limit's two inequalities become one equation, by Fischer and Burmeister's function:

    gamma + slack - hypot(gamma, slack) = 0      exactly where both are >= 0 and one is 0

Most steps go into learning which limits bind, while the market's own derivatives hardly change. So those are
kept for as long as they foretell the residuals, and only this function's two slopes are new at each step.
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
from rbsm_opt.land.formulations.formulation import TARGET, Formulation
from rbsm_opt.land.jacobian import REGULARISER, Jacobian, jacobian
from rbsm_opt.land.system import ACCEPTED, Point, State, inequalities
from rbsm_opt.progress import progress_bar

MEMORY = 3  # a step must beat the worst of this many earlier points
STALE = 0.05  # derivatives are renewed once they misjudge a step by this part of the residuals


@quietly
def as_equations(state: State, held: Mask | None = None) -> tuple[Array, Array, Array]:
    """The residuals, with Fischer and Burmeister's function for each limit, and its two slopes."""
    price, residual, limit = state.point.vector(), state.residuals.vector(), inequalities(state.economy)
    length = np.maximum(np.hypot(price, residual), 1e-300)
    is_free = 1.0 if held is None else ~held
    return (
        np.where(limit, price + residual - length, residual) * is_free,
        np.where(limit, 1 - residual / length, 1.0) * is_free,
        np.where(is_free, limit * (1 - price / length), 1.0),
    )


class Steps:
    """Newton's steps from a state. Unknowns that are `held` stand still, whatever their conditions."""

    def __init__(self, state: State, held: Mask | None = None, slopes: Jacobian | None = None) -> None:
        self.state, self.slopes, self.held = state, slopes, held
        self.limit = inequalities(state.economy)
        self.merits = [self._merit(state)]

    @quietly
    def advance(self) -> bool:
        """Take one step, shortened until the residuals fall. False if they will not."""
        better = self.slopes and self._step(self.slopes, tries=1)
        if not better:
            self.slopes = jacobian(self.state)
            better = self._step(self.slopes, tries=12)
        if not better:
            return False
        assert self.slopes is not None
        foretold = self.slopes @ (better.point.vector() - self.state.point.vector())
        surprise = better.residuals.vector() - self.state.residuals.vector() - foretold
        if not np.linalg.norm(surprise) <= STALE * self.merits[-1]:
            self.slopes = None
        self.state = better
        self.merits.append(self._merit(better))
        return True

    def _merit(self, state: State) -> float:
        return float(np.linalg.norm(as_equations(state, self.held)[0]))

    def _step(self, slopes: Jacobian, tries: int) -> State | None:
        state, (residuals, on_residual, on_price) = self.state, as_equations(self.state, self.held)
        error = np.abs(residuals).max()
        # Binding limits may nearly repeat one another. This keeps the step between their prices near 10.
        matrix = slopes.combined(on_residual, on_price + np.clip(0.1 * error, REGULARISER, 1e-4) * self.limit)
        if isinstance(matrix, Coupled):  # a step need be no more exact than the next one can make up for
            matrix = replace(matrix, tolerance=float(np.clip(0.1 * error, 1e-5, 1e-2)))
        try:
            direction = matrix.solve(-residuals)
        except np.linalg.LinAlgError:
            return None
        origin, to_beat = state.point.vector(), max(self.merits[-MEMORY:])
        for length in 0.4 ** np.arange(tries):
            trial = origin + length * direction
            candidate = State(state.economy, state.point.like(np.where(self.limit, trial.clip(0), trial)))
            candidate = candidate.balanced() if self.held is None else candidate
            if self._merit(candidate) <= (1 - 1e-4 * length) * to_beat:
                return candidate
        return None


class Newton(Formulation):
    allowance = 20_000
    patience = 40
    stage_target = 1e-3

    def attempt(self, economy: Economy, start: Point) -> State:
        steps = Steps(state := State(economy, start).balanced())
        self.variables = self.constraints = len(steps.limit)
        self.status = "no progress"
        with progress_bar("Newton") as bar:
            for _ in range(min(self.patience, self.remaining)):
                self.history.append(state.error)
                if not self.target < state.error < np.inf:
                    break
                self.iterations += 1
                bar.update()
                if not steps.advance() or (state.error <= ACCEPTED and steps.state.error > state.error / 2):
                    break
                state = steps.state
        return state


def improved(state: State) -> State:
    """The next guess of an outer loop: a few of Newton's steps, or else one period of the feedback."""
    steps = Steps(state)
    for _ in range(12 if state.economy.nests else 6):
        if steps.state.error < 1e-12 or not steps.advance():
            break
    return steps.state if steps.merits[-1] < steps.merits[0] else State(state.economy, state.brought_about)


class Equations:
    """A land market as n equations in n unknowns, all near 1 in size, for `register_formulation`.

    The unknowns are bid levels, attributes, mechanisms' terms and shadow prices. A limit's complementarity is
    one equation.

    Parameters
    ----------
    state
        The market where the search begins.
    tol
        What the search aims at.

    Attributes
    ----------
    start : array
        The unknowns there.
    evaluations : int
        How often `residuals` has been called. A verdict counts these as iterations.
    tol : float
        The largest residual that an answer may have.
    """

    def __init__(self, state: State, tol: float = TARGET) -> None:
        self._first, self.start, self.evaluations, self.tol = state, state.point.vector(), 0, tol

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
        return as_equations(self._at(unknowns))[0]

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
        return jacobian(state).combined(*as_equations(state)[1:]) @ np.eye(len(self.start))

    def _at(self, unknowns: Array) -> State:
        if np.shape(unknowns) != self.start.shape:
            raise InputError(f"The formulation must give a vector of {len(self.start)} unknowns, like start.")
        return State(self._first.economy, self._first.point.like(np.array(unknowns, float)))


class OwnMethod(Formulation):
    """A user's function of the `Equations`."""

    solver_name = "your own"
    allowance = 100_000
    method: ClassVar[Callable[[Equations], Array]]

    def attempt(self, economy: Economy, start: Point) -> State:
        equations = Equations(State(economy, start).balanced(), self.target)
        state = equations._at(type(self).method(equations))
        self.variables = self.constraints = len(equations.start)
        self.iterations += max(equations.evaluations, 1)
        self.status = "it stopped short of an equilibrium"
        return state
