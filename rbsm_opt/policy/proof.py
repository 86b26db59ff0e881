"""The proof of a candidate.

The market, given the policy as tables, must come to the same equilibrium, and checked equilibria around it
must bear out that it is a local optimum.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import passes_check
from rbsm_opt.policy.examination import Evaluation, Examination, NotOptimalError
from rbsm_opt.policy.program import THRIFT, Program, Trial
from rbsm_opt.policy.response import Derivatives, kinks_of
from rbsm_opt.policy.result import Optimality
from rbsm_opt.policy.search import Candidate, Search
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.worlds import PATIENCE
from rbsm_opt.words import amount, counted

MANY_BIDS = 50_000
RESTARTS = 4
ALIKE = 1e-6  # the difference in merit within which two starts reach the same optimum
STEEP = 1e3  # a shadow price without units, which may stand for an infinite one
ASTRAY = "the equilibrium is unstable, or not the one that the market comes to from the baseline"
TIPPING = "Keep the bounds on one side of the tipping point, or give the instruments `levels`."
NEAR = 1e-2  # a limit is near its kink if its scaled shadow price and its slack are both below this


class Proved(NamedTuple):
    """Each scenario's market, solved again with the policy in its tables."""

    results: list[LandResult]
    distance: float  # the greatest from the planner's own equilibria
    table: Array


def prove(program: Program, trial: Trial) -> Proved:
    values, pairs = program.menu.values(trial.choices), zip(trial.worlds, trial.states, strict=True)
    try:
        results, distances = zip(*(world.proved(values, state) for world, state in pairs), strict=True)
    except InfeasibleError as error:
        raise ConvergenceError(
            f"The best limits leave the market no room to spare. Narrow their bounds.\n{error}"
        ) from None
    return Proved(
        list(results), max(distances), program.table(trial.choices, program.read(trial.worlds, results))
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
    search: Search, found: list[Candidate], seed: int
) -> tuple[list[Candidate], Array, Optimality]:
    """The candidates from the best that proves a local optimum downwards, its prices and the evidence.

    One that fails is replaced by what the search finds from a better policy nearby, or else dropped.
    """
    found, restarts, reasons = list(found), RESTARTS, []
    first = max(found, key=lambda candidate: candidate.merit)
    while found:
        found.sort(key=lambda candidate: -candidate.merit)
        best = found.pop(0)
        if (elsewhere := _elsewhere(search.program, best)) is not None:
            reasons.append(ASTRAY)
            if restarts and search.remaining > 0:
                restarts -= 1
                found += filter(None, [search.run(elsewhere)])
            continue
        try:
            problem = LocalProblem(search.program, best)
            prices, optimality = problem.examine(seed)
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            reasons.append(
                str(error) if isinstance(error, ConvergenceError) else "its equilibrium is singular"
            )
            if isinstance(error, NotOptimalError) and error.restart and restarts and search.remaining > 0:
                restarts -= 1
                found += filter(None, [search.run(error.restart.state)])
        else:
            if first.merit - best.merit > ALIKE:
                search.warnings.append(
                    "A start reached a policy that seemed better, but was set aside as it fails its proof "
                    f"as a local optimum: {reasons[0]}. More starts may find a better one."
                )
            return [best, *found], prices, optimality
    if reasons[0] == ASTRAY:
        raise ConvergenceError(f"The policy found fails its proof: {ASTRAY}. {TIPPING}")
    # A fault in the equilibrium itself comes first.
    prove(search.program, first)
    raise ConvergenceError(
        f"The policy found fails its proof as a local optimum: {reasons[0]}. Try more starts, narrower "
        "bounds or the other formulation, and keep your own objective and constraints smooth.",
        iterations=search.iterations,
    )


def _elsewhere(program: Program, trial: Trial) -> Trial | None:
    """The same policy with the equilibria that are reached from the baselines, if any is another."""
    values, pairs = program.menu.values(trial.choices), list(zip(trial.worlds, trial.states, strict=True))
    others = [world.elsewhere(values, state) for world, state in pairs]
    states = [other or state for other, state in zip(others, trial.states, strict=True)]
    return Trial(trial.choices, trial.worlds, states) if any(others) else None


class ScenarioSlopes(NamedTuple):
    """One scenario's response, and its places in a `LocalProblem`."""

    derivatives: Derivatives
    matrix: Array
    coordinates: Positions
    values: Positions  # among all readings, and then all slacks


class LocalProblem:
    """The program around a candidate, as an `Examinable` with the markets solved out.

    Its coordinates are the continuous choices, and then the prices at each scenario's kinks.
    """

    def __init__(self, program: Program, candidate: Candidate) -> None:
        self.program, self.solves, self.unit = program, 0, 1 / program.n_options
        self.bounds = np.column_stack(program.bounds(candidate.worlds))[program.unknown]
        decisions = candidate.choices[program.moving]
        self.pulls = 2 * program.thrift * np.abs(decisions + program.signs)
        self._centre: Trial = candidate
        self._responses = program.responses(candidate)
        if (centre := self._checked(candidate.choices)) is None:
            raise ConvergenceError("the market has no equilibrium there that passes its check")
        self._centre, self._readings = centre, program.read(centre.worlds, centre.states)
        self._rows = program.rows_that_can_bind(centre.choices, self._readings)
        self.names, self.row_bounds = [program.names[n] for n in self._rows], program.row_bounds[self._rows]

        self._markets: list[ScenarioSlopes] = []
        self.reach, width = np.ones(len(self.bounds)), self._readings.shape[1]
        for n, (response, state) in enumerate(zip(self._responses, centre.states, strict=False)):
            space, kinks = response.space, kinks_of(response.space, state, decisions, NEAR)
            derivatives = Derivatives(replace(response, kinks=kinks), state, decisions)
            prices = len(self.reach) + np.arange(len(kinks))
            values = np.r_[n * width : (n + 1) * width, self._readings.size - len(self.bounds) + prices]
            self._markets.append(
                ScenarioSlopes(derivatives, derivatives.matrix(), np.r_[: len(decisions), prices], values)
            )
            # A market is smooth over a move of 1, or of a limit's room if that is less.
            room = space.of_prices(state.economy.zone_limits.room, state.economy.joint_limits.room, 1.0)
            self.reach, moved = np.append(self.reach, np.ones(len(kinks))), space.on_room.tocoo()
            with np.errstate(all="ignore"):
                np.fmin.at(self.reach, moved.col, np.abs(room[moved.row] / moved.data))
        self.centre = self._evaluation(centre)

    def examine(self, seed: int) -> tuple[Array, Optimality]:
        """Each constraint's gain from raising its bound by one in every scenario, and what was shown."""
        examination, sizes = Examination(self, seed), self.program.sizes
        prices, slope_error, ascent, neighbours = examination.run()
        prices = np.where(np.abs(prices) > THRIFT / 10 * self.unit, prices, 0.0)  # less is the tie-break's
        slacks = np.full(len(self.reach) - len(self.bounds), -1)
        constraints = sparse.csr_array(picking(np.append(self._rows % len(sizes), slacks), len(sizes)).T)[1:]
        prices, repeats = constraints[:, : len(prices)] @ prices, examination.cone.dependent(constraints)
        prices[repeats & (prices != 0) | (np.abs(prices) > STEEP)] = np.nan  # others fit as well
        dependent = tuple(dict.fromkeys(compress(self.program.names[1:], repeats)))
        shown = Optimality(self.solves, slope_error, ascent, neighbours, dependent)
        return prices * abs(sizes[0]) / sizes[1:], shown

    def at(self, choices: Array) -> Evaluation | None:
        trial = self._checked(self._whole(choices))
        found = trial and self._evaluation(trial)
        return found if found and np.isfinite(found.values).all() else None

    def slopes(self) -> Array:
        slopes, by_markets = self._partials(self._centre.choices, self._readings)
        for market in self._markets:
            slopes[:, market.coordinates] += by_markets[:, market.values] @ market.matrix
        return slopes

    def gradient(self, weights: Array, move: Array) -> Array:
        readings = self._readings.copy()
        for own, market in zip(readings, self._markets, strict=False):
            own += market.matrix[: len(own)] @ move[market.coordinates]
        slopes, by_markets = (
            weights @ one for one in self._partials(self._whole(self.centre.point + move), readings)
        )
        for market in self._markets:
            own = market.coordinates
            slopes[own] += market.derivatives.gradient(by_markets[market.values], move[own])
        return slopes

    def _whole(self, point: Array) -> Array:
        """All of the program's choices."""
        choices = self._centre.choices.copy()
        choices[self.program.unknown] = point[: len(self.bounds)]
        return choices

    def _checked(self, choices: Array) -> Trial | None:
        centre, states = self._centre, []
        for response, near in zip(self._responses, centre.states, strict=False):
            self.solves += 1
            states.append(Newton(40).run(response.space.economy_at(choices[self.program.moving]), near.point))
        return (
            Trial(choices, centre.worlds, states or centre.states) if all(map(passes_check, states)) else None
        )

    def _evaluation(self, trial: Trial) -> Evaluation:
        program, point = self.program, [trial.choices[self.program.unknown]]
        values = [
            program.at(trial.choices, program.read(trial.worlds, trial.states))[0][np.r_[0, 1 + self._rows]]
        ]
        for market, state in zip(self._markets, trial.states, strict=False):
            point.append(state.point.vector()[market.derivatives.response.kinks])
            values.append(state.residuals.vector()[market.derivatives.response.kinks])
        return Evaluation(trial, np.concatenate(point), np.concatenate(values))

    def _partials(self, choices: Array, readings: Array) -> tuple[Array, sparse.csr_array]:
        """The values by the coordinates with the markets held, and by the readings and the kinks' slacks."""
        partials = self.program.at(choices, readings)[1][np.r_[0, 1 + self._rows]]
        kinks = sparse.eye_array(len(self.reach) - len(self.bounds))
        direct = sparse.block_diag([partials[:, self.program.unknown], 0 * kinks]).toarray()
        return direct, sparse.csr_array(sparse.block_diag([partials[:, len(choices) :], kinks]))
