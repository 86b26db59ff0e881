"""The proof of a candidate.

The market, given the policy as tables, must come to the same equilibrium, and checked equilibria around it
must bear out that it is a local optimum.
"""

import numpy as np

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.result import state_of
from rbsm_opt.policy.examination import Examination, NotOptimalError
from rbsm_opt.policy.program import Program, Trial
from rbsm_opt.policy.result import Optimality
from rbsm_opt.policy.search import Search
from rbsm_opt.policy.subproblem import Candidate
from rbsm_opt.policy.worlds import PATIENCE
from rbsm_opt.words import amount, counted

MANY_BIDS = 50_000
RESTARTS = 4
ALIKE = 1e-6  # the difference in merit within which two starts reach the same optimum
ASTRAY = "the equilibrium is unstable, or not the one that the market comes to from the baseline"
TIPPING = "Keep the bounds on one side of the tipping point, or give the instruments `levels`."


def doubts(baseline: LandResult, optimum: LandResult, seed: int) -> list[str]:
    before = [f"At the baseline: {one}" for one in baseline.warnings if one not in optimum.warnings]
    return [*before, *optimum.warnings, *_rival_equilibria(optimum, seed)]


def _rival_equilibria(result: LandResult, seed: int) -> list[str]:
    """A warning if the policy admits other equilibria. Without feedback it cannot."""
    economy = state_of(result).economy
    if not (economy.tastes.any() or economy.terms.width):
        return []
    try:
        starts = 3 if economy.bids.size > MANY_BIDS else 8
        found = result.market.equilibria(starts, seed=seed, max_iterations=PATIENCE)
    except ConvergenceError:
        return ["The search for other equilibria under this policy did not converge, so there may be some."]
    changes = [
        one.welfare - result.welfare for one in found if one.stable and one.distance(result) > DISTINCT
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
    program, restarts, reasons = search.program, RESTARTS, list[str]()
    first = max(found, key=lambda candidate: candidate.merit)
    while found := sorted(found, key=lambda candidate: -candidate.merit):
        best, *found = found
        try:
            _require_reached(program, best)
            prices, optimality = Examination(program, best, seed).run()
        except NotOptimalError as error:
            reasons.append(str(error))
            if error.restart and restarts and search.remaining > 0:
                restarts -= 1
                found += filter(None, [search.run(error.restart)])
        except np.linalg.LinAlgError:
            reasons.append("its equilibrium is singular")
        else:
            if first.merit - best.merit > ALIKE:
                search.warnings.append(
                    "A start reached a policy that seemed better, but was set aside as it fails its proof "
                    f"as a local optimum: {reasons[0]}. More starts may find a better one."
                )
            return [best, *found], prices, optimality
    if reasons[0] == ASTRAY:
        raise ConvergenceError(f"The policy found fails its proof: {ASTRAY}. {TIPPING}")
    program.solved_again(first)  # a fault in the equilibrium itself comes first
    raise ConvergenceError(
        f"The policy found fails its proof as a local optimum: {reasons[0]}. Try more starts, narrower "
        "bounds or the other formulation, and keep your own objective and constraints smooth.",
        iterations=search.iterations,
    )


def _require_reached(program: Program, trial: Trial) -> None:
    """Otherwise the search may go on from the equilibria that are reached from the baselines."""
    values = program.menu.values(trial.choices)
    states = [world.reached(values, state) for world, state in zip(trial.worlds, trial.states, strict=True)]
    if states != trial.states:
        raise NotOptimalError(ASTRAY, Trial(trial.choices, trial.worlds, states))
