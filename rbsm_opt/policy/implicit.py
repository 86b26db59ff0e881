"""A grey box for values that take a solve to find, and whose derivatives come from adjoints.

IPOPT sees the values as variables, so its line search believes whatever gain their slopes promise. The box
therefore keeps a trust region of its own: it has no values where its quadratic model is far off, and IPOPT
then shortens its step.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse

Array = NDArray[np.float64]
TRUST = 0.3  # the error that a step may have, relative to the terms of the quadratic model
NEARBY = 1e-4  # a Hessian still serves after so small a change in the inputs and the multipliers
NOISE = 1e-10  # in a value
MANY = 3_000  # inputs, above which a dense Hessian is too large, and IPOPT's own estimate serves


class Implicit(Protocol):
    def solve(self, x: Array) -> tuple[Any, Array] | None:
        """A solution and its values, or None where there is none."""

    def derivatives(self, solution: Any, x: Array) -> Any:
        """They give the Jacobian `matrix()`."""

    def hessian(self, derivatives: Any, weights: Array, gradient: Array, x: Array) -> Array:
        """Of `weights @ values`, whose slopes are `gradient`. An estimate will do."""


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


class ImplicitBox(ExternalGreyBoxModel):
    """The rows are f(x) - v, and the inputs x, then v. Until `begin`, its Hessian is only a pattern."""

    def __init__(self, function: Implicit, width: int, height: int) -> None:
        self.function, self.height, self.width = function, height, width
        self.solver_options: dict[str, Any] = {}
        if self.width > MANY:
            self.solver_options = {
                "hessian_approximation": "limited-memory",
                "limited_memory_max_history": 30,
            }
        self.pull = 0.0  # the sum of the sizes of all slopes, weighed by the last multipliers
        self.begun = False
        self._lower = np.tril_indices(width if width <= MANY else 0)
        self._quadratic: Quadratic | None = None
        self._x = np.zeros(width)
        self._solved: tuple[Any, Array] | None = None
        self._derivatives: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Derivatives may hold closures, which cannot be pickled."""
        return {**vars(self), "_derivatives": None}

    def begin(self) -> None:
        """A solve may start anywhere."""
        self.begun, self._quadratic = True, None

    def input_names(self) -> list[str]:
        return [str(column) for column in range(self.width + self.height)]

    def equality_constraint_names(self) -> list[str]:
        return [str(row) for row in range(self.height)]

    def set_input_values(self, values: Array) -> None:
        x, self._v = np.split(values, [self.width])
        if self._solved and np.array_equal(x, self._x):
            return
        self._x, self._solved, self._derivatives = x, self.function.solve(x), None
        if self._solved and self._quadratic and not self._quadratic.foresees(self._x, self._solved[1]):
            self._solved = None

    def set_equality_constraint_multipliers(self, multipliers: Array) -> None:
        self._weights = multipliers

    def evaluate_equality_constraints(self) -> Array:
        return (self._solved[1] if self._solved else np.nan) - self._v

    def evaluate_jacobian_equality_constraints(self) -> sparse.coo_matrix:
        slopes = self._here()[1] if self._solved else np.full((self.height, self.width), np.nan)
        (rows, columns), own = np.indices(slopes.shape), np.arange(self.height)
        places = np.append(rows, own), np.append(columns, self.width + own)
        return sparse.coo_matrix((np.append(slopes, -np.ones(self.height)), places))

    def evaluate_hessian_equality_constraints(self) -> sparse.coo_matrix:
        entries = np.zeros(len(self._lower[0]))
        if self._solved and self.begun and len(entries) and self._weights.any():
            (here, slopes), last = self._here(), self._quadratic
            self.pull = float(np.abs(self._weights) @ np.abs(slopes).sum(axis=1))
            if not (last and last.is_near(self._x, self._weights)):
                gradient = self._weights @ slopes
                hessian = self.function.hessian(here, self._weights, gradient, self._x)
                self._quadratic = last = Quadratic(self._x, self._solved[1], self._weights, gradient, hessian)
            entries = last.hessian[self._lower]
        return sparse.coo_matrix((entries, self._lower), (self.width + self.height,) * 2)

    def _here(self) -> Any:
        """The derivatives and their Jacobian."""
        if self._derivatives is None and self._solved:
            here = self.function.derivatives(self._solved[0], self._x)
            self._derivatives = here, here.matrix()
        return self._derivatives
