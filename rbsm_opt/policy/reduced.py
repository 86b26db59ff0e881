"""`reduced`: a problem in the decisions alone. A grey box solves the market for each policy tried."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.land.jacobian import Jacobian
from rbsm_opt.land.system import Point, State, inequalities
from rbsm_opt.policy.curvature import hessian
from rbsm_opt.policy.implicit import ImplicitBox
from rbsm_opt.policy.response import Derivatives, Response
from rbsm_opt.policy.selection import bid_grid
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.policy.variables import OutcomeRows

MOST_ENTRIES = 20_000_000
ON_KINK = 1e-4  # the price and slack at which a limit without variables of its own would stall the search
ON_FOLD = 1e-4  # a step so short loses the equilibrium only at a tipping point


class KinkReachedError(Exception):
    """The search must go on from `policy`, with variables for more limits."""

    def __init__(self, policy: StartingPolicy) -> None:
        self.policy = policy


class FoldReachedError(Exception):
    """The equilibrium that the search follows ends here, and IPOPT would creep towards its end for ever."""


class PolicyResponse:
    """The model's variables are the decisions, the outcomes, and the prices and slacks of the `kinks`."""

    def __init__(
        self,
        model: Any,
        start: StartingPolicy,
        decisions: list[Any],
        outcomes: OutcomeRows,
        kinks: Sequence[int] = (),
        smoothing: float = 0.0,
    ) -> None:
        space, state = start.space, start.state
        self.model, self.response = (
            model,
            Response(space, outcomes.readings, np.array(kinks, np.intp), smoothing, outcomes.zones),
        )
        model.level = pyo.Var(list(bid_grid(space.economy).axes[2]), doc="bid level, which the market sets")
        for name, point in ("gamma", state.point), ("headroom", state.residuals):
            first = {k: max(value, 0.0) for k, value in self.by_limit(point).items()}
            model.add_component(name, pyo.Var(list(first), initialize=first, bounds=(0, None)))
        self._inputs, outputs = (
            [*decisions, *model.gamma.values()],
            [*outcomes.variables, *model.headroom.values()],
        )
        if (entries := len(self._inputs) * len(outputs)) > MOST_ENTRIES:
            raise InputError(
                f"This problem has about {entries:,} derivatives, and the limit is {MOST_ENTRIES:,}. "
                "Group the decisions or the constraints by fewer keys, or narrow them with filters."
            )
        zone_of = space.of_prices(
            np.indices(state.point.zone_prices.shape)[0], 0 * state.point.joint_prices - 1, -1
        )
        zones = np.concatenate(
            [*(one.selection.zones for one in space.instruments), zone_of[self.response.kinks]]
        )
        self._slopes: Jacobian | None = None  # at `_start`
        self._here = np.full(len(zones), np.inf)  # the coordinates of `_start`
        self._start, box = state.point, ImplicitBox(self, len(zones), len(outputs))
        self._is_exact, self._last_steps = False, 0
        self._zones, self._last = zones.astype(np.intp), np.zeros(len(zones))
        self.box, self.solver_options = box, box.solver_options
        self.point()
        if outputs:
            model.auction = ExternalGreyBoxBlock()
            model.auction.set_external_model(box, inputs=[*self._inputs, *outputs])

    def begin(self, is_exact: bool) -> None:
        """Before each call of IPOPT."""
        self._is_exact = is_exact
        self.box.begin()

    def by_limit(self, point: Point) -> dict[int, float]:
        return dict(enumerate(point.vector()[self.response.kinks].tolist()))

    def point(self, _: object = None) -> Point:
        """The market's unknowns at the model's present values, or the last that were found."""
        state = self.response.equilibrium(
            np.array([one.value for one in self._inputs]), self._start, self._slopes
        )
        point = state.point if state else self._start
        self.model.level.set_values(dict(zip(self.model.level, point.levels.tolist(), strict=True)))
        return point

    def solve(self, coordinates: Array) -> tuple[State, Array] | None:
        state = self.response.equilibrium(coordinates, self._start, self._slopes)
        if (
            not state
            and self.response.space.economy.has_feedback
            and max(abs(coordinates - self._here)) < ON_FOLD
        ):
            raise FoldReachedError
        decisions = coordinates[: len(self.response.space.scale)]
        return (state, self.response.values(state, decisions)) if state else None

    def derivatives(self, state: State, coordinates: Array) -> Derivatives:
        """IPOPT asks for these where it has moved to, so later equilibria start from here."""
        response, decisions = self.response, coordinates[: len(self.response.space.scale)]
        near = np.maximum(state.point.vector(), state.residuals.vector()) < ON_KINK
        near[response.kinks] = False
        if self.box.begun and not response.smoothing and (near & inequalities(state.economy)).any():
            raise KinkReachedError(StartingPolicy(response.space, decisions, state))
        found = Derivatives(response, state, decisions)
        self._start, self._slopes, self._here = state.point, found.jacobian, coordinates
        return found

    def hessian(self, derivatives: Derivatives, weights: Array, gradient: Array, coordinates: Array) -> Array:
        self._last_steps += self._is_exact
        step, self._last = coordinates - self._last, coordinates
        return hessian(derivatives, weights, self._zones, step, gradient, self._last_steps)

    def __getstate__(self) -> dict[str, Any]:
        """A Jacobian may hold closures, which cannot be pickled."""
        return {**vars(self), "_slopes": None}
