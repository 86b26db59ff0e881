"""`reduced`: a search in the decisions alone, by sequential quadratic programs within a trust region.

Each step replaces every market by its `Expansion`: outcomes that are linear in the decisions, and the
curvature of their priced sum. IPOPT solves the planner's problem on those, which takes no pass through a
market. The markets are then solved at its answer, and the step stands if they bear out enough of its gain.

A step may cross the kinks of any number of limits. Those that a step like the last could reach get their
price and slack as variables, so the search can come to rest on them.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice, repeat
from typing import Any, cast

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.land.system import ACCEPTED, State
from rbsm_opt.policy.curvature import hessian
from rbsm_opt.policy.program import Trial
from rbsm_opt.policy.response import Derivatives, Response, kinks_of
from rbsm_opt.policy.subproblem import Candidate, Effort, Subproblem
from rbsm_opt.policy.variables import assign, values_of
from rbsm_opt.solvers.expressions import value_of
from rbsm_opt.solvers.program import Solution

MOST_ENTRIES = 20_000_000
MOST_STEPS = 100
CROSSINGS = 3  # solutions in one step, between which limits change sides
MISJUDGED = 6  # a short step that gains too little casts as much doubt as so many others
NOISE = 1e-9  # in a value
SHORTEST, LONG = 1e-7, 0.1  # steps, in scaled decisions
ON_FOLD = 1e-4  # a step so short loses the equilibrium only at a tipping point
JUMP = 10.0  # an error of so many times the expected change is no curvature
STATIONARY = 1e-8  # the slope that may be left, relative to the terms that it sums


class LinearRows(ExternalGreyBoxModel):
    """matrix @ (inputs - their present values) = 0. Pyomo's algebra would be slow to state so many terms."""

    def __init__(self, matrix: sparse.coo_array, inputs: list[Any]) -> None:
        self._matrix, self._start = matrix, values_of(inputs)

    def input_names(self) -> list[str]:
        return list(map(str, range(self._matrix.shape[1])))

    def equality_constraint_names(self) -> list[str]:
        return list(map(str, range(self._matrix.shape[0])))

    def set_input_values(self, values: Array) -> None:
        self._move = values - self._start

    def evaluate_equality_constraints(self) -> Array:
        return np.atleast_1d(self._matrix @ self._move)

    def evaluate_jacobian_equality_constraints(self) -> sparse.coo_array:
        return self._matrix


class Expansion:
    """A response around an equilibrium. The limits within `reach` of their kinks have coordinates.

    `priced` is what the planner would pay for each outcome, and then for the slack of each of the market's
    conditions. One step leaves it to the next.
    """

    def __init__(
        self, response: Response, state: State, decisions: Array, reach: Array, priced: Array
    ) -> None:
        kinks = kinks_of(response.space, state, decisions, reach, most=len(decisions) + 10)
        self.response, self.state, self.priced = replace(response, kinks=kinks), state, priced
        self.x, self.values = np.append(decisions, state.point.vector()[kinks]), self.response.values(state)
        self._count = len(self.values) - len(kinks)  # of outcomes
        self._places = np.append(np.arange(self._count), self._count + kinks)
        if (entries := len(self.x) * len(self.values)) > MOST_ENTRIES:
            cause = f"This problem has about {entries:,} derivatives, and the limit is {MOST_ENTRIES:,}"
            raise InputError(f"{cause}. Group or filter the decisions or the constraints.")
        self.derivatives = Derivatives(self.response, state, decisions)
        self.slopes, self.weights = self.derivatives.matrix(), priced[self._places]

    def state_in(self, block: Any, decisions: Array, readings: Array, step: Array, doubt: int) -> Any:
        """Tie the readings to the decisions. Returns the term that the curvature adds to the objective."""
        self._block, prices, slacks = block, self.x[len(decisions) :], self.values[self._count :]
        block.price, block.slack = (pyo.Var(range(len(prices)), bounds=(0, None)) for _ in range(2))
        assign([*block.price.values(), *block.slack.values()], np.append(prices, slacks).clip(0))
        pairs = zip(block.price.values(), block.slack.values(), prices > slacks, strict=True)
        self.pairs = [[slack, price] if binds else [price, slack] for price, slack, binds in pairs]
        self._hessian = hessian(self.derivatives, self.weights, self.slopes, step, doubt)
        blocks, left, right = self._hessian

        # Whatever has a low rank passes through a few sums of the inputs, so that no matrix is dense.
        direct, by_city, city = self.derivatives.factors(self.slopes)
        by_inputs = np.vstack([direct, city, left.T, right.T])
        block.sum = pyo.Var(range(len(by_inputs) - len(direct)), initialize=0.0)
        self._inputs = np.fromiter([*decisions, *block.price.values()], object)
        if len(by_inputs):
            variables = [*self._inputs, *readings, *block.slack.values(), *block.sum.values()]
            (row, column), eye = np.nonzero(by_city), sparse.eye_array(len(by_inputs))
            own = sparse.coo_array((by_city[row, column], (row, len(direct) + column)), eye.shape) - eye
            rows = LinearRows(sparse.hstack([sparse.coo_array(by_inputs), own], format="coo"), variables)
            block.market = ExternalGreyBoxBlock()
            block.market.set_external_model(rows, inputs=variables)
        moves, lower = self._inputs - self.x, sparse.tril(blocks, format="coo")
        halves = lower.data * np.where(lower.row == lower.col, 0.5, 1.0)
        one, other = np.split(np.fromiter(block.sum.values(), object)[len(city) :], 2)
        return sum(halves * (moves[lower.row] * moves[lower.col])) + sum(one * other)

    def take(self, solution: Solution, unit: float) -> None:
        """Keep where IPOPT has moved to, and the prices there."""
        self._target, self.priced[:] = values_of(self._inputs), 0.0
        if len(self.values):
            multipliers = solution.box_multipliers(self._block.market)
            self.weights = self.priced[self._places] = -unit * multipliers[: len(self.values)]

    def equilibrium(self) -> State:
        """After the step."""
        n = len(self.derivatives.decisions)
        return self.derivatives.equilibrium(self._target[:n], (self._target - self.x)[n:])

    def surprise(self, state: State) -> float:
        """What the priced values gain there beyond the expansion.

        It is -inf if an outcome is far from its line, and NaN if the equilibrium was lost or has jumped.
        """
        decisions, prices = self._target[: len(self.response.space.scale)], state.point.vector()
        move = np.append(decisions, prices[self.response.kinks]) - self.x
        errors = self.response.values(state) - self.values - self.slopes @ move
        sizes = np.maximum(np.abs(self.slopes) @ np.abs(move), np.abs(move).max()) + 20 * NOISE
        worst = (np.abs(errors) / sizes)[: self._count].max(initial=0.0)
        if state.error > ACCEPTED or worst > 0.5:
            return np.nan if state.error > ACCEPTED or worst > JUMP else -np.inf
        return self.weights @ errors + NOISE * np.abs(self.weights).sum() - move @ self._bend(move) / 2

    def foresaw(self, later: "Expansion", unit: float) -> bool:
        """Whether its values and priced slopes are as expected, so that the step ended at the optimum."""
        if not np.array_equal(self.response.kinks, later.response.kinks):
            return False
        move, size = later.x - self.x, (np.abs(self.weights) @ np.abs(self.slopes)).max(initial=unit)
        drift = self.weights @ (later.slopes - self.slopes) - self._bend(move)
        errors = later.values - self.values - self.slopes @ move
        return bool(np.abs(drift).max() <= STATIONARY * size and (np.abs(errors) <= NOISE).all())

    def _bend(self, move: Array) -> Array:
        blocks, left, right = self._hessian
        return blocks @ move + left @ (move @ right) + right @ (move @ left)


def stepped(effort: Effort, start: Trial, penalty: float, excused: Collection[str]) -> Candidate | None:
    """The best policy near the start. Each step counts as one iteration."""
    program, here = effort.program, start
    responses, moving = program.responses(start), program.moving
    reaches = [0 * state.point.vector() for state in start.states]
    readings = program.read(start.worlds, start.states)
    worth = program.at(start.choices, readings)[1][[0], len(start.choices) :].toarray()
    unpriced = np.nan_to_num(worth).reshape(readings.shape) * (not excused)  # as if no constraint bound
    priced = list(map(np.append, unpriced, reaches))
    step, radius, markets, is_inside = np.zeros(len(moving)), 1.0, list[Expansion](), False
    doubt = 0  # of the curvature
    for _ in range(min(MOST_STEPS, effort.remaining)):
        earlier, decisions = markets, here.choices[moving]
        markets = list(map(Expansion, responses, here.states, repeat(decisions), reaches, priced))
        if is_inside and all(map(Expansion.foresaw, earlier, markets, repeat(1 / program.n_options))):
            return cast(Candidate, here)
        problem = Subproblem(program, here, penalty, excused)
        found, gain = _step(problem, effort, markets, radius, step, doubt)
        if found is None:
            return None
        step = found.choices[moving] - decisions
        effort.history.append(length := float(np.abs(step).max()))
        surprise = sum(map(Expansion.surprise, markets, found.states))
        reaches = list(map(_moves, found.states, here.states))
        doubt += MISJUDGED if length < LONG and surprise < -0.3 * gain else 1
        if found.miss > NOISE and length > LONG:  # the prices are the penalty's, and kinks only hinder
            reaches = [0 * reach for reach in reaches]
            priced = list(map(np.append, unpriced, reaches))
        if surprise >= -0.9 * gain:
            here, is_inside = found, length < 0.9 * radius
            if surprise < -0.7 * gain:
                radius = length / 2
            elif surprise >= -0.3 * gain:
                radius = max(radius, 2 * length)
        elif np.isnan(surprise) and length < ON_FOLD and here.states[0].economy.has_feedback:
            effort.status = "the search ended on a tipping point"
            return None
        else:
            radius, is_inside = length / 3, False
        if length < SHORTEST:
            return replace(found, choices=here.choices, states=here.states)
    effort.status = "it reached its limit on iterations"
    return None


def _step(
    problem: Subproblem, effort: Effort, markets: list[Expansion], radius: float, last: Array, doubt: int
) -> tuple[Candidate | None, float]:
    """The best policy on the expansions, with its markets solved, and the gain that they promise.

    A constraint that was missed counts at twice its price.
    """
    program, decisions = problem.program, problem.program.choices[problem.program.moving]
    for n, market in enumerate(markets):
        problem.block.add_component(f"market_{n}", block := pyo.Block())
        problem.aim += market.state_in(block, decisions, program.readings[n], last, doubt)
    for one in decisions:
        one.bounds = max(one.lb, one.value - radius), min(one.ub, one.value + radius)
    aim, misses, found, gain = value_of(problem.aim), problem.misses(), None, 0.0
    problem.compile(effort)
    inner = replace(effort, max_iterations=None, history=[])
    pairs = [pair for one in markets for pair in one.pairs]
    for solution in islice(problem.settled(inner, pairs, warm=False), CROSSINGS):
        found = problem.candidate(solution, [])
        assign(program.choices, found.choices)
        gain = value_of(problem.aim) - aim + 2 * np.abs(found.prices) @ (misses - problem.misses())
        for market in markets:
            market.take(solution, 1 / program.n_options)
    effort.iterations, effort.status = effort.iterations + 1, inner.status
    return found and replace(found, states=[one.equilibrium() for one in markets]), max(gain, 0.0)


def _moves(new: State, old: State) -> Array:
    """How far each limit's price less its slack has moved."""
    return np.abs(new.point.vector() - new.residuals.vector() - old.point.vector() + old.residuals.vector())
