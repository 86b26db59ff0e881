"""The passes that zones share give what a pass for each row and column gives."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.system import inequalities
from rbsm_opt.policy import PolicyProblem, curvature
from rbsm_opt.policy.response import Derivatives
from rbsm_opt.policy.search import starts_for
from tests.land.cities import random_city, random_region
from tests.policy.test_region import KINDS, region

EVERY = {
    "subsidy": [{"by": ["zone", "agent"], "bounds": [0, 1]}, {"bounds": [0, 1]}],
    "construction_subsidy": {"by": ["type", "zone"], "bounds": [0, 1]},
}
OUTCOMES = [("rent", ["zone", "type"]), ("new_units", "zone"), ("benefit", "agent"), ("limit_change", "zone")]


def at_the_start(problem):
    program = problem._program()
    (start,) = starts_for(program, None, 1, 0)
    return program.responses(start)[0], start.states[0], start.choices[program.moving]


@pytest.mark.parametrize("kind", [*KINDS, 6])
def test_slopes_and_curvature_match_differences_of_equilibria(kind, monkeypatch):
    market = region(**KINDS[kind]) if kind in KINDS else random_city(kind)
    limit = {"by": ["regulation", "zone"], "bounds": [0, 1e-3]}
    problem = PolicyProblem(market, EVERY | {"limit": limit}, formulation="reduced")
    outcomes = [one for name, by in OUTCOMES for one in problem.outcome(name, by=by).values()]
    problem.model.goal = pyo.Objective(expr=problem.model.welfare + problem.model.outlay + sum(outcomes))
    response, first, decisions = at_the_start(problem)
    kinks = np.argmax(first.point.vector() * inequalities(first.economy), keepdims=True)  # the dearest limit
    response = replace(response, kinks=kinks)

    def at(change):
        state = Newton().run(response.space.economy_at(decisions + change), first.point)
        coordinates = np.append(decisions + change, state.point.vector()[kinks])
        return Derivatives(response, state, decisions + change), response.values(state), coordinates

    random = np.random.default_rng(0)
    change = 1e-6 * random.normal(size=len(decisions))
    (centre, values, _), (up, more, ahead), (down, less, behind) = at(0), at(change), at(-change)
    move = (ahead - behind) / 2
    slopes, weights = centre.matrix(), random.normal(size=len(values))
    assert slopes @ move == approx((more - less) / 2, rel=1e-4, abs=1e-10)
    bend = weights @ (up.matrix() - down.matrix()) / 2
    assert centre.gradient(weights, move) - weights @ slopes == approx(bend, abs=1e-3 * np.abs(bend).max())
    monkeypatch.setattr("rbsm_opt.policy.response.MOST_COLOURS", 0)
    monkeypatch.setattr("rbsm_opt.policy.response.FEW", np.inf)
    assert at(0)[0].matrix() == approx(slopes, abs=1e-8)


def test_blocks_and_all_of_the_citys_directions_give_the_whole_hessian():
    policy = {"maximize": "welfare", "subsidy": [{"by": "zone", "bounds": [0.1, 1]}, {"bounds": [0, 1]}]}
    problem = PolicyProblem(synthetic_city(3, 2, 12), policy, formulation="reduced")
    here, weights = Derivatives(*at_the_start(problem)), np.ones(1)
    found = (
        curvature.hessian(here, weights, here.matrix(), np.zeros(13), n) for n in (curvature.STALLED, np.inf)
    )
    thorough, whole = (blocks + left @ right.T + right @ left.T for blocks, left, right in found)
    assert thorough == approx(whole, abs=2e-7)  # the rounding in a difference of gradients


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_search_ends_where_only_the_tie_break_curves_the_objective():
    market = random_region(11, (5, 3, 30))
    budget = 0.05 * market.tables["agents"]["count"].sum() / market.mu
    policy = {
        "minimize": "segregation",
        "subsidy": {"by": ["agent", "zone"], "bounds": [-1 / market.mu, 1 / market.mu]},
        "constraint": [
            {"outcome": "outlay", "at_most": budget},
            {"outcome": "benefit", "by": "agent", "at_least": 0},
        ],
    }
    best = rb.optimize(market, policy, formulation="reduced", starts=1, max_iterations=100)
    assert best.gain > 0
    assert best.optimum.benefit(best.baseline).min() > -1e-6 * budget


def test_slopes_within_zones_and_through_the_city_add_up_to_the_whole():
    problem = PolicyProblem(synthetic_city(3, 2, 30), {"subsidy": {"by": "zone", "bounds": [0.1, 1]}})
    problem.model.goal = pyo.Objective(expr=sum(problem.outcome("units", by="zone").values()))
    here = Derivatives(*at_the_start(problem))
    direct, by_city, city = here.factors(whole := here.matrix())
    assert np.array_equal(direct, np.diag(direct.diagonal()))
    assert direct + by_city @ city == approx(whole, abs=1e-11)
