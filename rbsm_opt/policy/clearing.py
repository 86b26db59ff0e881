"""`clearing`: the market's conditions in full algebra, with the planner's decisions in them.

The product of each shadow price and its slack is held below a bound that tightens (Scholtes's relaxation),
until the limits can be declared binding or slack.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.arithmetic import Symbolic, bare
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array
from rbsm_opt.land.formulations.clearing import Conditions
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.system import ACCEPTED, State
from rbsm_opt.policy.program import Trial
from rbsm_opt.policy.response import Response
from rbsm_opt.policy.subproblem import Candidate, Effort, Subproblem
from rbsm_opt.solvers.program import Solution

RELAXATIONS = (1e-2, 1e-4, 1e-6, 1e-8)
ROUGH = {"tol": 1e-5, "compl_inf_tol": 1e-6}


class PolicyConditions(Conditions):
    """The constants are those at the start, and each decision enters by its move from there.

    The variables `decisions` must hold the policy of `state`, and `readings` get the response's outcomes.
    """

    rooms_move = True

    def __init__(
        self, model: Any, response: Response, state: State, decisions: list[Any], readings: Any
    ) -> None:
        space, mu, decided = response.space, state.economy.data.mu, np.fromiter(decisions, object)
        moves = decided - [variable.value for variable in decisions]
        effects: Any = map(Symbolic, space.effects(moves))
        self._space, moved = space, state.economy.with_policy(*effects)
        self._data = space.economy.data.with_policy(*space.effects(decided))
        super().__init__(model, state.economy, state.point, moved)
        model.del_component("complementarity")

        # With b3 as a variable, one rent's expression does not hold all the others.
        first = {group: mu * float(gap) for group, gap in enumerate(state.rent_gaps)}
        model.b3 = pyo.Var(list(first), initialize=first, doc="sets the rent level")
        algebra = self.algebra
        gaps = [mu * bare(gap).item() for gap in algebra.rent_gaps]
        algebra.rent_gaps = [Symbolic(np.fromiter([b3 / mu], object)) for b3 in model.b3.values()]
        values = [*gaps, *response.outcomes(self._under_policy(algebra.city))]
        model.outcomes_follow_the_market = pyo.ConstraintList()
        for variable, value in zip([*model.b3.values(), *readings], values, strict=True):
            model.outcomes_follow_the_market.add(value - variable == 0)

    def reached(self, decisions: Array, solution: Solution) -> State:
        """The equilibrium near where the solver has left the market, or else that point itself."""
        state = State(self._space.economy_at(decisions), self.point(solution)).completed()
        return exact if (exact := Newton().run(state.economy, state.point)).error <= ACCEPTED else state

    def sides(self, state: State) -> list[list[Any]]:
        """Each limit's price and slack, led by the one that is 0 in this state."""
        prices, slacks, gamma = self.by_limit(state.point), self.by_limit(state.residuals), self.model.gamma
        pairs = self.model.headroom.items()
        return [[slack, gamma[k]] if prices[k] > slacks[k] else [gamma[k], slack] for k, slack in pairs]

    def city(self, block: Any = None) -> City:
        return self._under_policy(super().city(block))

    def _under_policy(self, city: City) -> City:
        city.data = self._data
        return city


def relaxed(effort: Effort, start: Trial, penalty: float, excused: Collection[str]) -> Candidate | None:
    """The best policy near the start. Without continuous decisions, no market is stated."""
    program, problem, markets = effort.program, Subproblem(effort.program, start, penalty, excused), []
    block, decisions = problem.block, list(program.choices[program.moving])
    for n, response in enumerate(program.responses(start)):
        block.add_component(f"market_{n}", model := new_model(start.states[n].economy.data, "clearing"))
        markets.append(PolicyConditions(model, response, start.states[n], decisions, program.readings[n]))
    block.bound, block.relaxed = pyo.Param(initialize=1.0, mutable=True), pyo.ConstraintList()
    for market in markets:
        for key, slack in market.model.headroom.items():
            block.relaxed.add(market.model.gamma[key] * slack <= block.bound)
    problem.compile(effort)

    def states(solution: Solution) -> list[State]:
        return [one.reached(problem.choices()[program.moving], solution) for one in markets] or start.states

    def settled(pairs: list[list[Any]]) -> Candidate | None:
        block.bound, best = 1.0, None
        for solution in problem.settled(effort, pairs, warm=bool(pairs)):
            best = problem.candidate(solution, states(solution))
        return best

    if not len(block.relaxed):
        return settled([])
    for stage, block.bound in enumerate(RELAXATIONS):
        solution = problem.solve(effort, ROUGH, warm=stage > 0)
        if stage:
            sides = map(PolicyConditions.sides, markets, states(solution))
            if found := settled([pair for pairs in sides for pair in pairs]):
                return found
        elif not solution.converged:
            break
    return None
