"""A candidate counts only once the market, given the policy as tables, comes to the same equilibrium."""

from typing import Any

from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.answer import answer_of
from rbsm_opt.policy.gauges import Gauges
from rbsm_opt.policy.instruments import with_policy
from rbsm_opt.policy.levers import Levers
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.search import Candidate
from rbsm_opt.words import amount, counted

FORMULATION = "newton"
AGREEMENT = 1e-6  # the greatest distance between the planner's equilibrium and the market's
MANY_BIDS = 50_000
PATIENCE = 300  # Newton's iterations from one start


def quantities_of(result: LandResult) -> Quantities:
    return Quantities.at(Levers(result._state.economy), result._state)


def prove(baseline: LandResult, candidate: Candidate, model: Any, gauges: Gauges) -> tuple[LandResult, float]:
    """The checked equilibrium and its distance from the planner's. The model takes its values."""
    market = with_policy(baseline.market, candidate.levers.by_instrument(candidate.decisions))
    planned = LandResult(market, baseline.run, {}, candidate.state, answer_of(candidate.state))
    try:
        result = _solved(market, planned)
    except InfeasibleError as error:
        raise ConvergenceError(
            f"The best limits leave the market no room to spare. Narrow their bounds.\n{error}"
        ) from None
    if not (distance := result.distance(planned)) <= AGREEMENT:
        raise ConvergenceError(
            f"The policy found fails its proof: solved again, the market ends {distance:.1e} from the "
            "planner's equilibrium. Try the other formulation, or narrower bounds.",
            residuals={"agreement": distance},
        )
    load(model, candidate.decisions, candidate.values)
    gauges.show(quantities_of(result))
    return result, distance


def load(model: Any, decisions: Array, values: list[tuple[Any, float]]) -> None:
    for variable, value in [*values, *zip(model.scaled_decision.values(), decisions.tolist(), strict=True)]:
        variable.set_value(value, skip_validation=True)


def _solved(market: LandMarket, planned: LandResult) -> LandResult:
    """From a cold start, unless that leads to another equilibrium or to none."""
    try:
        if (cold := market.solve(FORMULATION, max_iterations=PATIENCE)).distance(planned) <= AGREEMENT:
            return cold
    except ConvergenceError:
        pass
    return market.solve(FORMULATION, start=planned, max_iterations=PATIENCE)


def doubts(baseline: LandResult, optimum: LandResult, seed: int) -> list[str]:
    before = [
        f"At the baseline: {warning}" for warning in baseline.warnings if warning not in optimum.warnings
    ]
    return [*before, *optimum.warnings, *_rival_equilibria(optimum, seed)]


def _rival_equilibria(result: LandResult, seed: int) -> list[str]:
    """A warning if the policy admits other equilibria. Without feedback it cannot."""
    economy = result._state.economy
    if not (economy.tastes.any() or economy.adjusts_costs):
        return []
    try:
        found = result.market.equilibria(
            3 if economy.bids.size > MANY_BIDS else 8, seed=seed, max_iterations=PATIENCE
        )
    except ConvergenceError:
        return ["The search for other equilibria under this policy did not converge, so there may be some."]
    changes = [other.welfare - result.welfare for other in found if other.distance(result) > DISTINCT]
    if not changes:
        return [f"In the search for other equilibria under this policy, {lost}" for lost in found.warnings]
    worst = min(changes)
    return [
        f"This policy admits {counted(len(changes), 'other equilibrium', 'other equilibria')}, with welfare "
        f"{amount(abs(worst))} {'lower' if worst < 0 else 'higher'} in the worst, and nothing "
        "makes the market choose the planner's. To reach that one, solve with these results as the start."
    ]
