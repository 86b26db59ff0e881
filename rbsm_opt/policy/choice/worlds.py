"""One scenario with some projects built: the market in which the other decisions take effect."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import equilibrium_near, passes_check
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State
from rbsm_opt.policy import proof, reading
from rbsm_opt.policy.choice.menu import margin
from rbsm_opt.policy.choice.projects import Project, with_projects
from rbsm_opt.policy.instruments import with_policy
from rbsm_opt.policy.outcomes import ABSOLUTE, OF_COST, Outcome, Outcomes
from rbsm_opt.policy.quantities import Quantities, quantities_of
from rbsm_opt.policy.response import Derivatives, Response
from rbsm_opt.policy.selection import label_tuples, picking
from rbsm_opt.policy.variables import OutcomeRows, PartsOf

Key = tuple[str, ...]
QUICK = 60  # Newton's iterations, after which it is time to ask whether there is an equilibrium at all


class World:
    """The policy is read again here, and matched by its labels with the frame's decisions.

    Gains are measured from `baseline`, which is the scenario's equilibrium without any project.
    """

    def __init__(self, frame: reading.Frame, baseline: LandResult, projects: Sequence[Project]) -> None:
        self.baseline, self.market = baseline, with_projects(baseline.market, projects)
        self.cost = sum(project.cost for project in projects)
        economy = prepare(data_of(self.market)) if projects else state_of(baseline).economy
        self.space = reading.read_decisions(frame.policy, self.market, economy, frame.openings)
        self.outcomes = Outcomes(
            self.market, frame.openings.widened(self.space.economy), quantities_of(baseline)
        )
        self._to_own = _matching(self.space.keys, frame.keys)
        self._shift = frame.welfare - baseline.welfare  # its level means nothing from one scenario to another
        self._is_relative = any(group.rule is None for group in economy.rent_groups)
        self._start = warm_start(self.space.economy, baseline)
        self._read: dict[Outcome, tuple[Outcome, sparse.csr_array]] = {}

    def parts(self, quantities: Quantities, outcome: Outcome) -> list[Array]:
        """The parts of an outcome that was read for another market. A group that is absent here has 0."""
        if outcome not in self._read:
            own = outcome.read_in(self.outcomes)
            self._read[outcome] = own, _matching(label_tuples(outcome.labels), label_tuples(own.labels))
            for group in sorted(set(label_tuples(own.labels)) - set(label_tuples(outcome.labels))):
                raise InputError(
                    f"'{outcome.title}' does not cover '{', '.join(group)}', which only a scenario or some "
                    "projects together bring about. Add that to the model, or leave it out with a filter."
                )
            if outcome.kind in ABSOLUTE and self.baseline.relative_rents != self._is_relative:
                raise InputError(
                    f"'{outcome.title}' cannot be compared: a project decides whether vacancies set the "
                    'level of rents, and nothing else does. Set entry = "free" under [supply].'
                )
        own, matching = self._read[outcome]
        return [
            product(matching, part) + self._shift * (own.kind == "welfare") for part in own.parts(quantities)
        ]

    def parts_in(self, result: LandResult) -> PartsOf:
        return partial(self.parts, quantities_of(result))

    @np.errstate(all="ignore")
    def values(self, quantities: Quantities, outcome: Outcome) -> Array:
        """With the cost of the projects."""
        top, *bottom = self.parts(quantities, outcome)
        return top / bottom[0] if bottom else top + OF_COST.get(outcome.kind, 0.0) * self.cost

    def equilibrium(self, values: Array, near: State | None = None) -> State:
        """The checked equilibrium that is `reached` under decisions in the user's units."""
        space, wanted = self.space, self._scaled(values)
        decisions = self._within_bounds(wanted)
        if (np.abs(decisions - wanted) * space.scale > margin(space)).any():
            raise InfeasibleError("The policy takes a limit below the stock.")
        economy, data = space.economy_at(decisions), space.data_at(decisions)
        # With feedback, a start from another policy could lead to another equilibrium.
        start = near.point if near and not economy.has_feedback else self._start
        state = equilibrium_near(economy, start, QUICK)
        if state and passes_check(data, state) and proof.as_result(self.market, self.baseline, state).stable:
            return state
        result = proof.reached(self.with_policy(values), self.baseline)
        state = equilibrium_near(economy, warm_start(economy, result))
        if state is None or not passes_check(data, state):
            raise ConvergenceError("No equilibrium was found under the policy.")
        return state

    def readings(self, rows: OutcomeRows, state: State, values: Array) -> Array:
        return self._readings(rows, Quantities.at(self.space, state, self._scaled(values)))

    def slopes(self, rows: OutcomeRows, state: State, values: Array) -> Array:
        """[reading, decision], in the user's units."""
        if not (rows.variables and self.space.instruments):
            return np.zeros((len(rows.variables), len(values)))
        response = Response(self.space, partial(self._readings, rows))
        slopes = Derivatives(response, state, self._within_bounds(self._scaled(values))).matrix()
        return slopes / self.space.scale @ self._to_own

    def with_policy(self, values: Array) -> LandMarket:
        return with_policy(self.market, self.space.split(self._to_own @ values))

    def proved(self, values: Array, state: State) -> tuple[LandResult, float]:
        """The market solved again with the policy in its tables, and its distance from this state."""
        # The state has a sliver of room where the market has none.
        exact = np.array_equal(self._within_bounds(self._scaled(values)), self._scaled(values))
        tolerance = proof.AGREEMENT * (1 if exact else 100)
        return proof.solved_again(self.with_policy(values), self.baseline, state, tolerance)

    def _readings(self, rows: OutcomeRows, quantities: Quantities) -> Array:
        return rows.picked(partial(self.parts, quantities))

    def _scaled(self, values: Array) -> Array:
        return self._to_own @ values / self.space.scale

    def _within_bounds(self, decisions: Array) -> Array:
        matched = self._to_own.sum(axis=1) > 0
        return np.where(matched, decisions.clip(self.space.lower, self.space.upper), decisions)


def _matching(wanted: Sequence[Key], given: Sequence[Key]) -> sparse.csr_array:
    """[wanted, given]: 1 where the labels are the same."""
    positions = {key: n for n, key in enumerate(given)}
    return picking(np.array([positions.get(key, -1) for key in wanted], np.intp), len(given))
