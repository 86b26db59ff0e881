"""A grey box for values that take a solve to find, and whose first derivatives come from adjoints.

Second derivatives are differences of gradients. With few inputs the Hessian is whole. With many, inputs come
in groups that interact little, so a few probes with random signs estimate each group's block. The estimate
is then made exact along IPOPT's last steps, which is where its error would slow the search.
"""

from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse
from scipy.linalg import orth

Array = NDArray[np.float64]
STEP = 1e-7  # between the two gradients whose difference is a product with the Hessian
FEW = 16  # inputs, up to which each has its own difference
MANY = 3_000  # inputs, above which a dense Hessian is too large, and IPOPT's own estimate serves
MEMORY = 2  # steps


class Implicit(Protocol):
    def solve(self, x: Array) -> tuple[Any, Array] | None:
        """A solution and its values, or None where there is none."""

    def derivatives(self, solution: Any, x: Array) -> Any:
        """They give the Jacobian `matrix()`, a gradient `row(weights)`, and the same `after(move)`."""


class ImplicitBox(ExternalGreyBoxModel):
    """The rows are f(x) - v, and the inputs x, then v. `groups` has one for each x, or -1 if it is of all."""

    def __init__(self, function: Implicit, groups: NDArray[np.intp], height: int) -> None:
        self.function, self.height, self.width = function, height, len(groups)
        self.groups = groups if len(groups) > FEW else np.full(len(groups), -1)
        self.solver_options: dict[str, Any] = {}
        if self.width > MANY:
            self.solver_options = {
                "hessian_approximation": "limited-memory",
                "limited_memory_max_history": 30,
            }
        self._visited: list[Array] = []
        self._solved: tuple[Any, Array] | None = None
        self._derivatives: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Derivatives may hold closures, which cannot be pickled."""
        return {**vars(self), "_derivatives": None}

    def input_names(self) -> list[str]:
        return [str(column) for column in range(self.width + self.height)]

    def equality_constraint_names(self) -> list[str]:
        return [str(row) for row in range(self.height)]

    def set_input_values(self, values: Array) -> None:
        self._x, self._v = np.split(values, [self.width])
        self._solved, self._derivatives = self.function.solve(self._x), None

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
        lower = np.tril_indices(self.width if self.width <= MANY else 0)
        entries = self._hessian()[lower] if self._solved and len(lower[0]) else np.zeros(len(lower[0]))
        return sparse.coo_matrix((entries, lower), (self.width + self.height,) * 2)

    def _here(self) -> Any:
        """The derivatives and their Jacobian."""
        if self._derivatives is None and self._solved:
            here = self.function.derivatives(self._solved[0], self._x)
            self._derivatives = here, here.matrix()
        return self._derivatives

    def _hessian(self) -> Array:
        (here, slopes), groups, shared = self._here(), self.groups, self.groups < 0
        gradient, estimate = self._weights @ slopes, np.zeros((self.width, self.width))

        def times(direction: Array) -> Array:
            return (here.after(STEP * direction).row(self._weights) - gradient) / STEP

        ranks = pd.Series(groups).groupby(groups).cumcount().to_numpy()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.width)
        for rank in np.unique(ranks[~shared]):
            probe = signs * (ranks == rank) * ~shared
            estimate += np.outer(times(probe), probe)
        estimate = (estimate + estimate.T) / 2 * (groups[:, None] == groups)

        # A symmetric update of low rank (block SR1) makes the estimate exact in these directions.
        self._visited = [*self._visited, self._x][-MEMORY - 1 :]
        steps = [
            step / np.linalg.norm(step) for step in np.diff(self._visited, axis=0) * ~shared if step.any()
        ]
        exact = np.hstack(
            [np.eye(self.width)[:, shared], *([orth(np.transpose(steps), 1e-6)] if steps else [])]
        )
        errors = np.reshape([times(one) for one in exact.T], exact.T.shape).T - estimate @ exact
        if shared.all():
            return (errors + errors.T) / 2
        inner = exact.T @ errors
        return estimate + errors @ np.linalg.pinv((inner + inner.T) / 2, 1e-8, hermitian=True) @ errors.T
