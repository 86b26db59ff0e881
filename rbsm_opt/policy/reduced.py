"""`reduced`: a problem in the decisions alone. A grey box solves the market for each policy tried.

IPOPT sees the outcomes as variables, so its line search believes whatever gain their slopes promise. The box
therefore keeps a trust region of its own: it has no values where its quadratic model is far off, and IPOPT
then shortens its step.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.land.jacobian import Jacobian
from rbsm_opt.land.system import Point, State, inequalities
from rbsm_opt.policy.curvature import hessian
from rbsm_opt.policy.response import Derivatives, Response

MOST_ENTRIES = 20_000_000
ON_KINK = 1e-4  # the price and slack at which a limit without variables of its own would stall the search
ON_FOLD = 1e-4  # a step so short loses the equilibrium only at a tipping point
TRUST = 0.3  # the error that a step may have, relative to the terms of the quadratic model
NEARBY = 1e-4  # a Hessian still serves after so small a change in the inputs and the multipliers
NOISE = 1e-10  # in a value
MANY = 3_000  # inputs, above which a dense Hessian is too large, and IPOPT's own estimate serves
ESTIMATE = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}


class KinkReachedError(Exception):
    """The search must go on from these decisions, with variables for more limits."""

    def __init__(self, decisions: Array) -> None:
        self.decisions = decisions


class FoldReachedError(Exception):
    """The equilibrium that the search follows ends here, and IPOPT would creep towards its end for ever."""


class Quadratic(NamedTuple):
    """`weights @ values` around `x`."""

    x: Array
    values: Array
    weights: Array
    gradient: Array
    hessian: Array

    def is_near(self, x: Array, weights: Array) -> bool:
        change = np.abs(weights - self.weights).max() / np.abs(weights).max()
        return bool(max(np.abs(x - self.x).max(), change) < NEARBY)

    def foresees(self, x: Array, values: Array) -> bool:
        step = x - self.x
        first, second = self.gradient @ step, step @ self.hessian @ step / 2
        error = self.weights @ (values - self.values) - first - second
        return bool(abs(error) <= TRUST * (abs(first) + abs(second)) + NOISE * np.abs(self.weights).sum())


class PolicyResponse(ExternalGreyBoxModel):
    """The rows are f(x) - v, where x are the response's coordinates and v its values.

    The prices and slacks of the response's kinks become the variables `gamma` and `headroom` of the model.
    Until `begin`, the Hessian is only a pattern.
    """

    def __init__(
        self, model: Any, response: Response, state: State, decisions: list[Any], readings: list[Any]
    ) -> None:
        self.model, self.response, space = model, response, response.space
        for name, point in ("gamma", state.point), ("headroom", state.residuals):
            first = {k: max(value, 0.0) for k, value in self.by_limit(point).items()}
            model.add_component(name, pyo.Var(list(first), initialize=first, bounds=(0, None)))
        self._inputs, outputs = [*decisions, *model.gamma.values()], [*readings, *model.headroom.values()]
        self.width, self.height = len(self._inputs), len(outputs)
        if (entries := self.width * self.height) > MOST_ENTRIES:
            raise InputError(
                f"This problem has about {entries:,} derivatives, and the limit is {MOST_ENTRIES:,}. "
                "Group the decisions or the constraints by fewer keys, or narrow them with filters."
            )
        zones = space.of_prices(
            np.indices(state.point.zone_prices.shape)[0], 0 * state.point.joint_prices - 1, -1
        )
        self._zones = np.append(space.zones, zones[response.kinks]).astype(np.intp)
        self._lower = np.tril_indices(self.width if self.width <= MANY else 0)
        self.solver_options = ESTIMATE if self.width > MANY else {}
        self.pull = 0.0  # the sum of the sizes of all slopes, weighed by the last multipliers
        self._begun = self._is_exact = False
        self._quadratic: Quadratic | None = None
        self._last_steps, self._last = 0, np.zeros(self.width)
        # The last point tried, with its equilibrium and its values if it has any.
        self._x = np.zeros(self.width)
        self._solved: tuple[State, Array] | None = None
        self._derivatives: tuple[Derivatives, Array] | None = None
        # The last point to which IPOPT moved, from whose unknowns and Jacobian later equilibria start.
        self._here, self.last_point = np.full(self.width, np.inf), state.point
        self._slopes: Jacobian | None = None
        if outputs:
            model.auction = ExternalGreyBoxBlock()
            model.auction.set_external_model(self, inputs=[*self._inputs, *outputs])

    def begin(self, is_exact: bool) -> None:
        """Before each call of IPOPT, which may start anywhere."""
        self._begun, self._is_exact, self._quadratic = True, is_exact, None

    def by_limit(self, point: Point) -> dict[int, float]:
        return dict(enumerate(point.vector()[self.response.kinks].tolist()))

    def point(self, _: object = None) -> Point:
        """The market's unknowns at the model's present values, or the last that were found."""
        x = np.array([variable.value for variable in self._inputs])
        state = self.response.equilibrium(x, self.last_point, self._slopes)
        return state.point if state else self.last_point

    def input_names(self) -> list[str]:
        return [str(column) for column in range(self.width + self.height)]

    def equality_constraint_names(self) -> list[str]:
        return [str(row) for row in range(self.height)]

    def set_input_values(self, values: Array) -> None:
        x, self._v = np.split(values, [self.width])
        if self._solved and np.array_equal(x, self._x):
            return
        state = self.response.equilibrium(x, self.last_point, self._slopes)
        if not state and self.response.space.economy.has_feedback and max(abs(x - self._here)) < ON_FOLD:
            raise FoldReachedError
        self._x, self._derivatives = x, None
        self._solved = (state, self.response.values(state)) if state else None
        if self._solved and self._quadratic and not self._quadratic.foresees(x, self._solved[1]):
            self._solved = None

    def set_equality_constraint_multipliers(self, multipliers: Array) -> None:
        self._weights = multipliers

    def evaluate_equality_constraints(self) -> Array:
        return (self._solved[1] if self._solved else np.nan) - self._v

    def evaluate_jacobian_equality_constraints(self) -> sparse.coo_matrix:
        slopes = (
            self._moved_to(self._solved[0])[1] if self._solved else np.full((self.height, self.width), np.nan)
        )
        (rows, columns), own = np.indices(slopes.shape), np.arange(self.height)
        places = np.append(rows, own), np.append(columns, self.width + own)
        return sparse.coo_matrix((np.append(slopes, -np.ones(self.height)), places))

    def evaluate_hessian_equality_constraints(self) -> sparse.coo_matrix:
        entries = np.zeros(len(self._lower[0]))
        if self._solved and self._begun and len(entries) and self._weights.any():
            (here, slopes), last = self._moved_to(self._solved[0]), self._quadratic
            self.pull = float(np.abs(self._weights) @ np.abs(slopes).sum(axis=1))
            if not (last and last.is_near(self._x, self._weights)):
                gradient, step, self._last = self._weights @ slopes, self._x - self._last, self._x
                self._last_steps += self._is_exact
                bend = hessian(here, self._weights, self._zones, step, gradient, self._last_steps)
                self._quadratic = last = Quadratic(self._x, self._solved[1], self._weights, gradient, bend)
            entries = last.hessian[self._lower]
        return sparse.coo_matrix((entries, self._lower), (self.width + self.height,) * 2)

    def _moved_to(self, state: State) -> tuple[Derivatives, Array]:
        """The derivatives and their matrix, which IPOPT asks for only where it has moved to."""
        if self._derivatives is None:
            response, decisions = self.response, self._x[: len(self.response.space.scale)]
            self._here, self.last_point = self._x, state.point
            near = np.maximum(state.point.vector(), state.residuals.vector()) < ON_KINK
            near[response.kinks] = False
            if self._begun and not response.smoothing and (near & inequalities(state.economy)).any():
                raise KinkReachedError(decisions)
            found = Derivatives(response, state, decisions)
            self._slopes, self._derivatives = found.jacobian, (found, found.matrix())
        return self._derivatives
