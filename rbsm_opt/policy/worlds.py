"""The markets in which a policy takes effect: one scenario, with some projects built.

A policy is read again in each, and its decisions and outcomes are matched by their labels with those in the
model as it is. Where a market has several equilibria, the one that counts is the stable one that Newton's
method comes to from the baseline.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.arithmetic import product, quietly
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import equilibrium_near, passes_check
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State
from rbsm_opt.policy.instruments import (
    SLIVER,
    keys_of,
    read_instruments,
    split,
    with_policy,
)
from rbsm_opt.policy.menu import MARGIN, Menu, Project, with_projects
from rbsm_opt.policy.outcomes import ABSOLUTE, OF_COST, Outcome, Outcomes
from rbsm_opt.policy.response import Response
from rbsm_opt.policy.selection import label_tuples, picking, positions_in
from rbsm_opt.policy.space import DecisionSpace
from rbsm_opt.policy.variables import PartsOf, Readings

FORMULATION = "newton"
AGREEMENT = 1e-6  # the greatest distance between the planner's equilibrium and the market's
QUICK = 60  # Newton's iterations, after which it is time to ask whether there is an equilibrium at all
PATIENCE = 300  # Newton's iterations from one start


def require_stable(result: LandResult) -> LandResult:
    if not result.stable:
        raise InputError(
            "The equilibrium is unstable, so the city would leave it, and its responses to a policy can have "
            "the wrong sign. It was kept only because it is the start. Solve with `--cold` or `start=False`, "
            "or weaken the tastes for endogenous attributes."
        )
    return result


def reached(market: LandMarket, baseline: LandResult) -> LandResult:
    """Of a changed market's equilibria, the stable one that it comes to from the baseline."""
    result = market.solve(FORMULATION, start=baseline)
    return result if result.stable else require_stable(market.solve(FORMULATION))


class World:
    """Gains are measured from `baseline`, the scenario's equilibrium without any project.

    `values` are those of the menu's decisions, in the user's units. Any that follow them are passed over.
    """

    def __init__(self, menu: Menu, baseline: LandResult, projects: Sequence[Project] = ()) -> None:
        self.baseline, self.market = baseline, with_projects(baseline.market, projects)
        self._instruments, economy = menu.instruments, menu.space.economy
        if projects or baseline is not menu.baseline:
            economy = prepare(data_of(self.market)) if projects else state_of(baseline).economy
            self._instruments, economy = read_instruments(menu.settings, self.market, economy, menu.openings)
        places = positions_in(keys := keys_of(self._instruments), menu.keys)
        self._to_own = picking(places, len(keys)).T
        self.space = DecisionSpace.of(economy, self._instruments).picked(places, menu.space.scale)
        wide = menu.openings.widened(economy)
        self.outcomes = Outcomes(self.market, wide, baseline.city, self._instruments)
        self._shift = menu.baseline.welfare - baseline.welfare  # its level differs between scenarios
        self._is_relative = any(group.rule is None for group in economy.rent_groups)
        self.start = warm_start(economy, baseline)
        self._read: dict[Outcome, tuple[Outcome, sparse.csr_array]] = {}

    # Outcomes that were read for another market

    def _own(self, outcome: Outcome) -> tuple[Outcome, sparse.csr_array]:
        """The same outcome here, and the matrix that picks the other's groups from its own."""
        if outcome not in self._read:
            own = outcome.read_in(self.outcomes)
            groups, wanted = label_tuples(own.labels), label_tuples(outcome.labels)
            for group in sorted(set(groups) - set(wanted)):
                raise InputError(
                    f"'{outcome.title}' does not cover '{', '.join(group)}', which only a scenario or some "
                    "projects together bring about. Add that to the model, or leave it out with a filter."
                )
            if outcome.kind in ABSOLUTE and self.baseline.relative_rents != self._is_relative:
                raise InputError(
                    f"'{outcome.title}' cannot be compared: a project decides whether vacancies set the "
                    'level of rents, and nothing else does. Set entry = "free" under [supply].'
                )
            self._read[outcome] = own, picking(positions_in(groups, wanted), len(groups))
        return self._read[outcome]

    def parts(self, city: City, outcome: Outcome) -> list[Array]:
        """A group that is absent here has 0."""
        own, picker = self._own(outcome)
        parts = [product(picker, part) for part in own.parts(city)]
        return [parts[0] + self._shift] if own.kind == "welfare" else parts

    def parts_in(self, city: City) -> PartsOf:
        return partial(self.parts, city)

    def response(self, readings: Readings, space: DecisionSpace) -> Response:
        """Of these readings, to the decisions of `space`."""
        owns = {outcome: self._own(outcome) for outcome in readings.outcomes}
        zones = {outcome: picker @ (own.zones + 1) - 1 for outcome, (own, picker) in owns.items()}
        of_each = np.array([zones[one.outcome][one.group] for one in readings.meanings], np.intp)
        return Response(space, lambda city: readings(self.parts_in(city)), zones=of_each)

    @quietly
    def values(self, city: City, outcome: Outcome, cost: float = 0.0) -> Array:
        """With the `cost` of the policy."""
        top, *bottom = self.parts(city, outcome)
        return top / bottom[0] if bottom else top + OF_COST.get(outcome.kind, 0.0) * cost

    # Equilibria

    def with_policy(self, values: Array) -> LandMarket:
        own = self._to_own @ values[: len(self.space.scale)]
        return with_policy(self.market, split(self._instruments, own))

    def equilibrium(self, values: Array, near: State | None = None) -> State:
        """The checked equilibrium that is `reached`. From one `near` it, feedback could lead to another."""
        decisions, beyond = self._within_bounds(values)
        if beyond > MARGIN:
            raise InfeasibleError("The policy takes a limit below the stock.")
        economy = self.space.economy_at(decisions)
        state = equilibrium_near(economy, near.point if near else self.start, QUICK)
        if state and passes_check(state) and (near or self._as_result(self.market, state).stable):
            return state
        result = reached(self.with_policy(values), self.baseline)
        state = equilibrium_near(economy, warm_start(economy, result))
        if state is None or not passes_check(state):
            raise ConvergenceError("No equilibrium was found under the policy.")
        return state

    def reached(self, values: Array, state: State) -> State:
        """The equilibrium that the market comes to: this very state, unless it is another."""
        if state.economy.has_feedback:
            with suppress(InfeasibleError):  # `proved` explains this
                result = reached(market := self.with_policy(values), self.baseline)
                if result.distance(self._as_result(market, state)) > DISTINCT:
                    return State(state.economy, warm_start(state.economy, result))
        return state

    def proved(self, values: Array, state: State) -> tuple[LandResult, float]:
        """The market solved again with the policy in its tables, and its distance from this state."""
        market, distance = self.with_policy(values), np.inf
        planned = self._as_result(market, state)
        # At a level beyond the bounds, the state has a sliver of room where the market has none.
        tolerance = AGREEMENT * (100 if self._within_bounds(values)[1] > SLIVER / 100 else 1)
        for start in None, planned:
            try:
                result = market.solve(FORMULATION, start=start, max_iterations=PATIENCE)
            except ConvergenceError:
                continue
            except InfeasibleError as error:
                cause = "The best limits leave the market no room to spare"
                raise ConvergenceError(f"{cause}. Narrow their bounds.\n{error}") from None
            if (distance := result.distance(planned)) <= tolerance and result.stable:
                return result, distance
        raise ConvergenceError(
            f"The policy found fails its proof: solved again, the market ends {distance:.1e} from the "
            "planner's equilibrium. Try narrower bounds, or the other formulation.",
            residuals={"agreement": distance},
        )

    def _within_bounds(self, values: Array) -> tuple[Array, float]:
        """The scaled decisions, and how far the farthest had to be drawn in."""
        wanted = values[: len(self.space.scale)] / self.space.scale
        decisions = self.space.within_bounds(wanted)
        return decisions, np.abs(decisions - wanted).max(initial=0.0)

    def _as_result(self, market: LandMarket, state: State) -> LandResult:
        return LandResult(market, self.baseline.run, {}, state.answer(), state)
