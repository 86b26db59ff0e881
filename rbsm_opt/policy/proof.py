"""The proof of a candidate.

The market, given the policy as tables, must come to the same equilibrium, and checked equilibria around it
must bear out that it is a local optimum.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy.linalg import block_diag

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import passes_check
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State
from rbsm_opt.policy.examination import Evaluation, Examination, NotOptimalError
from rbsm_opt.policy.instruments import with_policy
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.response import Derivatives, Response, kinks_of
from rbsm_opt.policy.result import Optimality
from rbsm_opt.policy.search import THRIFT, Candidate, Search, tie_break
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.policy.variables import OutcomeVariables, assign
from rbsm_opt.solvers.expressions import Tangents, bounds_of, value_of
from rbsm_opt.words import amount, counted

FORMULATION = "newton"
AGREEMENT = 1e-6  # the greatest distance between the planner's equilibrium and the market's
MANY_BIDS = 50_000
PATIENCE = 300  # Newton's iterations from one start
RESTARTS = 4
ALIKE = 1e-6  # the difference in merit, per option, within which two starts reach the same optimum
STEEP = 1e3  # a shadow price without units, which may stand for an infinite one
ASTRAY = "the equilibrium is unstable, or not the one that the market comes to from the baseline"
TIPPING = "Keep the bounds on one side of the tipping point, or give the instruments `levels`."
NEAR = 1e-2  # a limit is near its kink if its scaled shadow price and its slack are both below this


def require_stable(result: LandResult) -> LandResult:
    if not result.stable:
        raise InputError(
            "The equilibrium is unstable, so the city would leave it, and its responses to a policy can have "
            "the wrong sign. It was kept only because it is the start. Solve with `--cold` or `start=False`, "
            "or weaken the tastes for endogenous attributes."
        )
    return result


def as_result(market: LandMarket, baseline: LandResult, state: State) -> LandResult:
    return LandResult(market, baseline.run, {}, state.answer(), state)


def reached(market: LandMarket, baseline: LandResult) -> LandResult:
    """Of a changed market's equilibria, the stable one that it comes to from the baseline."""
    result = market.solve(FORMULATION, start=baseline)
    return result if result.stable else require_stable(market.solve(FORMULATION))


def prove(
    baseline: LandResult, candidate: Candidate, model: Any, outcome_variables: OutcomeVariables
) -> tuple[LandResult, float]:
    """The checked equilibrium and its distance from the planner's. The model takes its values."""
    market = with_policy(baseline.market, candidate.space.by_instrument(candidate.decisions))
    try:
        result, distance = solved_again(market, baseline, candidate.state)
    except InfeasibleError as error:
        raise ConvergenceError(
            f"The best limits leave the market no room to spare. Narrow their bounds.\n{error}"
        ) from None
    load(model, candidate.decisions, candidate.values)
    outcome_variables.show(quantities_of(result))
    return result, distance


def load(model: Any, decisions: Array, values: list[tuple[Any, float]]) -> None:
    for variable, value in [*values, *zip(model.scaled_decision.values(), decisions.tolist(), strict=True)]:
        variable.set_value(value, skip_validation=True)


def solved_again(
    market: LandMarket, baseline: LandResult, state: State, tolerance: float = AGREEMENT
) -> tuple[LandResult, float]:
    """The market's own equilibrium, and its distance from the planner's `state`, from which it may start."""
    planned, distance = as_result(market, baseline, state), np.inf
    for start in None, planned:
        with suppress(ConvergenceError):
            result = market.solve(FORMULATION, start=start, max_iterations=PATIENCE)
            if (distance := result.distance(planned)) <= tolerance and result.stable:
                return result, distance
    raise ConvergenceError(
        f"The policy found fails its proof: solved again, the market ends {distance:.1e} from the "
        "planner's equilibrium. Try narrower bounds, or the other formulation.",
        residuals={"agreement": distance},
    )


def doubts(baseline: LandResult, optimum: LandResult, seed: int) -> list[str]:
    before = [
        f"At the baseline: {warning}" for warning in baseline.warnings if warning not in optimum.warnings
    ]
    return [*before, *optimum.warnings, *_rival_equilibria(optimum, seed)]


def _rival_equilibria(result: LandResult, seed: int) -> list[str]:
    """A warning if the policy admits other equilibria. Without feedback it cannot."""
    economy = state_of(result).economy
    if not (economy.tastes.any() or economy.terms.width):
        return []
    try:
        found = result.market.equilibria(
            3 if economy.bids.size > MANY_BIDS else 8, seed=seed, max_iterations=PATIENCE
        )
    except ConvergenceError:
        return ["The search for other equilibria under this policy did not converge, so there may be some."]
    changes = [
        other.welfare - result.welfare
        for other in found
        if other.stable and other.distance(result) > DISTINCT
    ]
    if not changes:
        return [f"In the search for other equilibria under this policy, {lost}" for lost in found.warnings]
    worst = min(changes)
    return [
        f"This policy admits {counted(len(changes), 'other stable equilibrium', 'other stable equilibria')}, "
        f"with welfare {amount(abs(worst))} {'lower' if worst < 0 else 'higher'} in the worst. The results "
        "are those that the market comes to from the baseline."
    ]


def best_optimum(
    baseline: LandResult, search: Search, found: list[Candidate], seed: int
) -> tuple[list[Candidate], Optimality]:
    """The candidates from the best that is shown to be a local optimum downwards, and what was shown.

    One that fails is replaced by what the search finds from a better policy nearby, or else dropped.
    """
    found, restarts, reasons = list(found), RESTARTS, []
    first = max(found, key=lambda candidate: candidate.merit)
    while found:
        found.sort(key=lambda candidate: -candidate.merit)
        best = found.pop(0)
        if (elsewhere := _elsewhere(baseline, best)) is not None:
            reasons.append(ASTRAY)
            if restarts and search.remaining > 0:
                restarts -= 1
                found += filter(None, [search.run(elsewhere)])
            continue
        try:
            problem = LocalProblem(search, best)
            prices, optimality = problem.examine(seed)
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            reasons.append(
                str(error) if isinstance(error, ConvergenceError) else "its equilibrium is singular"
            )
            if isinstance(error, NotOptimalError) and error.restart and restarts and search.remaining > 0:
                restarts -= 1
                found += filter(None, [search.run(problem.start_at(error.restart))])
        else:
            if first.merit - best.merit > ALIKE * search.n_options:
                search.warnings.append(
                    "A start reached a policy that seemed better, but was set aside as it fails its proof "
                    f"as a local optimum: {reasons[0]}. More starts may find a better one."
                )
            return [replace(best, prices=prices), *found], optimality
    if reasons[0] == ASTRAY:
        raise ConvergenceError(f"The policy found fails its proof: {ASTRAY}. {TIPPING}")
    # A fault in the equilibrium itself comes first.
    prove(baseline, first, search.model, search.outcome_variables)
    raise ConvergenceError(
        f"The policy found fails its proof as a local optimum: {reasons[0]}. Try more starts, narrower "
        "bounds or the other formulation, and keep your own objective and constraints smooth.",
        iterations=search.iterations,
    )


def _elsewhere(baseline: LandResult, candidate: Candidate) -> StartingPolicy | None:
    """The same policy with the equilibrium that is `reached`, if that is another."""
    space, economy = candidate.space, candidate.state.economy
    if economy.has_feedback:
        market = with_policy(baseline.market, space.by_instrument(candidate.decisions))
        with suppress(InfeasibleError):  # `prove` explains this
            result = reached(market, baseline)
            if result.distance(as_result(market, baseline, candidate.state)) > DISTINCT:
                return StartingPolicy(space, candidate.decisions, State(economy, warm_start(economy, result)))
    return None


class LocalProblem:
    """The objective and constraints around a candidate, as an `Examinable` with the market solved out.

    The choices are the scaled decisions, and the user's own variables in their typical units. Every method
    leaves its own values in the model's variables.
    """

    def __init__(self, search: Search, candidate: Candidate) -> None:
        space, criteria, decisions = candidate.space, search.criteria, candidate.decisions
        self.space, self.criteria, self.solves, self.unit = space, criteria, 0, 1 / search.n_options
        outcomes, decided = search.outcome_variables.among(criteria.variables), search.model.scaled_decision
        known = ComponentSet([*decided.values(), *outcomes.variables])
        own = ComponentMap((v, value) for v, value in candidate.values if v not in known and not v.fixed)
        self._variables = [*decided.values(), *own, *outcomes.variables]
        self._units = np.array([criteria.units.get(variable, 1.0) for variable in self._variables])
        units, self.names = self._units[: len(decided) + len(own)], [row.name for row in criteria.rows]
        self.bounds = bounds_of(self._variables[: len(units)]) / units[:, None]
        self.row_bounds = np.reshape([(r.lower / r.size, r.upper / r.size) for r in criteria.rows], (-1, 2))
        weights, signs = tie_break(space, search.baseline)
        self.pulls = 2 * weights * np.abs(decisions + signs)

        self._functions = [search.merit(space) * self.unit, *(row.body / row.size for row in criteria.rows)]
        self._tangents = Tangents(["objective", *self.names], self._functions)
        columns = ComponentMap((v, n) for n, v in enumerate(self._variables))
        self._to_columns = picking(np.array([columns[v] for v in self._tangents.variables]), len(columns))

        self._start = candidate.state.point
        if (state := self._checked(decisions)) is None:
            raise ConvergenceError("the market has no equilibrium there that passes its check")
        self._start, kinks = state.point, kinks_of(space, state, decisions, NEAR)
        self._response = Response(space, outcomes.readings, kinks, zones=outcomes.zones)
        self._derivatives = Derivatives(self._response, state, decisions)
        self._readings, self._matrix = self._response.values(state, decisions), self._derivatives.matrix()
        self.centre = self._evaluation(state, np.append(decisions, list(own.values())) / units)
        self._of_market = np.r_[: len(decisions), len(self.bounds) : len(self.centre.point)]  # coordinates

        # The market is smooth over a move of 1, or of a limit's room if that is less.
        room = space.of_prices(state.economy.zone_limits.room, state.economy.joint_limits.room, 1.0)
        self.reach, moved = np.ones(len(self.centre.point)), space.on_room.tocoo()
        with np.errstate(all="ignore"):
            np.fmin.at(self.reach, moved.col, np.abs(room[moved.row] / moved.data))

    def examine(self, seed: int) -> tuple[Array, Optimality]:
        """Each constraint's gain from raising its bound by one, in the user's units, and what was shown."""
        examination = Examination(self, seed)
        prices, slope_error, ascent, neighbours = examination.run()
        prices = np.where(np.abs(prices) > THRIFT / 10 * self.unit, prices, 0.0)  # less is the tie-break's
        repeats = examination.cone.dependent()[: len(prices)]
        prices[repeats & (prices != 0) | (np.abs(prices) > STEEP)] = np.nan  # others fit as well
        dependent = tuple(dict.fromkeys(compress(self.names, repeats)))
        sizes = np.array([row.size for row in self.criteria.rows])
        shown = Optimality(self.solves, slope_error, ascent, neighbours, dependent)
        return prices * self.criteria.size / sizes, shown

    def at(self, choices: Array) -> Evaluation | None:
        state = self._checked(choices[: len(self.space.scale)])
        found = state and self._evaluation(state, choices)
        return found if found and np.isfinite(found.values).all() else None

    def start_at(self, found: Evaluation) -> StartingPolicy:
        """A start for the search, which reads the user's own variables from the model."""
        self._evaluation(found.state, found.point)
        return StartingPolicy(self.space, found.point[: len(self.space.scale)], found.state)

    def slopes(self) -> Array:
        slopes, by_market = self._partials(self.centre.point, self._readings)
        slopes[:, self._of_market] += by_market @ self._matrix
        return slopes

    def gradient(self, weights: Array, move: Array) -> Array:
        readings = self._readings + self._matrix @ move[self._of_market]
        slopes, by_market = (weights @ one for one in self._partials(self.centre.point + move, readings))
        slopes[self._of_market] += self._derivatives.gradient(by_market, move[self._of_market])
        return slopes

    def _checked(self, decisions: Array) -> State | None:
        self.solves += 1
        state = Newton(40).run(self.space.economy_at(decisions), self._start)
        return state if passes_check(self.space.data_at(decisions), state) else None

    def _evaluation(self, state: State, point: Array) -> Evaluation:
        choices, response = point[: len(self.bounds)], self._response
        readings = response.values(state, choices[: len(self.space.scale)])
        self._load(choices, readings)
        slacks = readings[len(readings) - len(response.kinks) :]
        values = np.append([value_of(one) for one in self._functions], slacks)
        return Evaluation(state, np.append(choices, state.point.vector()[response.kinks]), values)

    def _load(self, point: Array, readings: Array) -> None:
        values = np.append(point[: len(self.bounds)], readings)[: len(self._units)] * self._units
        assign(self._variables, values)

    def _partials(self, point: Array, readings: Array) -> tuple[Array, Array]:
        """The values by the coordinates with the market held, and by the `readings` of its `Response`."""
        self._load(point, readings)
        partials = (self._tangents.at(self._tangents.start())[1] @ self._to_columns).toarray() * self._units
        n, kinks = len(self.bounds), np.eye(len(self._response.kinks))
        return block_diag(partials[:, :n], 0 * kinks), block_diag(partials[:, n:], kinks)
