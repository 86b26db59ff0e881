"""abs, max, min and the dissimilarity index, against closed forms and brute force."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.special import logit

import rbsm_opt as rb
from rbsm_opt.policy import PolicyProblem, sensitivities, stress
from tests.land.cities import table
from tests.policy.policies import FORMULATIONS, added, residents
from tests.policy.test_region import HOMES, region
from tests.policy.test_two_zones import MUS, VOUCHER, city, share

POOR = {"outcome": "dissimilarity", "agent": "poor"}
VOUCHERS = {"agent": "poor", "zone": ["a", "b"], "by": "zone", "bounds": [0, 3]}


def posed(**policy):
    problem = PolicyProblem(city(), {"subsidy": VOUCHER} | policy)
    return problem, problem.model, problem.outcome("share", agent="poor", zone="north")


@pytest.mark.parametrize(
    ("goal", "sense"),
    [
        (lambda p, x: abs(x - 0.6), pyo.minimize),
        (lambda p, x: -(2 * abs(x - 0.6) / 3) + 0.0 * abs(x), pyo.maximize),
        (lambda p, x: p.max([x - 0.6, 3 * abs(x - 0.6)]), pyo.minimize),
        (lambda p, x: p.min(one for one in (x - 0.6, 0.6 - x, 1)), pyo.maximize),
    ],
)
def test_an_optimum_on_a_convex_kink_is_found(goal, sense):
    problem, model, north = posed()
    model.goal = pyo.Objective(expr=goal(problem, north), sense=sense)
    best = problem.solve(starts=1)
    assert best.decision("subsidy") == approx(2 * logit(0.6), abs=1e-6)
    assert (best.objective, best.baseline_objective) == approx((0, pyo.value(goal(problem, 0.5))), abs=1e-7)
    assert best.constraints.empty
    assert not best.warnings


def test_constraints_with_kinks_show_their_own_values_and_prices():
    problem, model, north = posed()
    model.goal, model.dual = (
        pyo.Objective(expr=model.decision["subsidy"]),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    model.near = pyo.Constraint(expr=abs(north - 0.7) <= 0.1)
    model.loose = pyo.Constraint(expr=abs(north - 0.58) <= 5)
    best = problem.solve(starts=1)
    rows = best.constraints.droplevel("where")
    assert rows["baseline"].to_dict() == approx({"near": 0.2, "loose": 0.08})
    assert rows["optimum"].to_dict() == approx({"near": 0.1, "loose": 0.02}, abs=1e-7)
    assert rows["shadow_price"].to_dict() == approx({"near": 2 / (0.6 * 0.4), "loose": 0}, rel=1e-4)
    assert len(model.dual) == 2
    assert "abs" not in str(problem.export().near.body)
    assert "abs" in str(model.near.body)


def test_a_kink_that_is_not_convex_is_named():
    problem, model, north = posed()
    model.goal = pyo.Objective(expr=abs(north - 0.4), sense=pyo.maximize)
    best = problem.solve(starts=1)
    assert best.objective == approx(share(9) - 0.4)
    assert "'goal' has a kink, from abs()" in best.warnings[0]
    model.goal.set_value(pyo.Expr_if(north >= 0.6, 0.6 - north, north - 0.6))
    with pytest.raises(rb.ConvergenceError, match=r"'goal' has a kink, from Expr_if.* once for each side"):
        problem.solve(starts=1, max_iterations=40)
    with pytest.raises(rb.InputError, match="at least one"):
        problem.max([])


def test_the_worst_of_several_scenarios_is_balanced_across_a_kink():
    problem, model, north = posed(robust={"scenarios": MUS, "aim": "worst"})
    model.goal = pyo.Objective(expr=abs(north - 0.7))
    best = problem.solve(starts=1)
    voucher = best.decision("subsidy")
    assert best.objective == approx(0.7 - share(voucher)) == approx(share(voucher, 3) - 0.7)


def sorted_town():
    return city(
        zones=table("zone; a; b; c"),
        options=table("zone,type,stock; a,house,20; b,house,30; c,house,50"),
        bids=table("agent,zone,value; rich,a,2; rich,b,0.5"),
    )


def index(people):
    """Reardon and Firebaugh's, which for two groups is Duncan's."""
    mix, sizes = people.sum() / people.sum().sum(), people.sum(axis=1)
    gaps = (people.div(sizes, axis=0) - mix).abs().sum(axis=1)
    return sizes @ gaps / (2 * sizes.sum() * mix @ (1 - mix))


@pytest.fixture(scope="module")
def grid():
    """The index and the outlay of many policies. The market is a matrix scaled to its margins."""
    vouchers = np.stack(np.meshgrid(*[np.linspace(0, 3, 601)] * 2, [0.0]), axis=-1).reshape(-1, 3)
    odds, stock = np.exp(vouchers - [2, 0.5, 0]), np.array([20, 30, 50])
    for _ in range(30):
        poor = stock * odds / (1 + odds)
        odds *= 100 / poor.sum(axis=1, keepdims=True) - 1
    return np.abs(poor / 50 - (stock - poor) / 50).sum(axis=1) / 2, (poor * vouchers).sum(axis=1)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_least_dissimilarity_on_a_budget_is_that_of_brute_force(grid, formulation):
    (indices, outlays), budget = grid, {"outcome": "outlay", "at_most": 12}
    policy = {"minimize": POOR, "subsidy": VOUCHERS, "constraint": budget}
    best = rb.optimize(sorted_town(), policy, formulation=formulation, starts=1)
    assert 0 <= indices[outlays <= 12].min() - best.objective < 1e-3
    assert best.outcomes.loc["dissimilarity (poor)", "optimum"] == approx(index(residents(best.optimum)))
    assert best.baseline_objective == approx(indices[0])
    assert pickle.loads(pickle.dumps(best)).objective == approx(index(residents(best.optimum)))


def test_the_cheapest_fall_in_dissimilarity_is_that_of_brute_force(grid, threads):
    (indices, outlays), rule = grid, POOR | {"change": True, "at_most": -0.2}
    policy = {"minimize": "outlay", "subsidy": VOUCHERS, "constraint": rule}
    best = rb.optimize(sorted_town(), policy, starts=1)
    assert 0 <= outlays[indices <= indices[0] - 0.2].min() - best.objective < 0.1
    assert best.constraints["optimum"].tolist() == approx([-0.2])
    tested = stress(best, {"vary": {"setting": "mu", "times": [1]}}, executor=threads)
    assert tested.constraints["holds"].tolist() == [1]
    with pytest.raises(rb.InfeasibleError, match="meets 'dissimilarity'\\.") as refusal:
        rb.optimize(sorted_town(), policy | {"subsidy": VOUCHERS | {"bounds": [0, 0.1]}}, starts=1)
    assert refusal.value.details["closest"].item() == approx(
        indices.reshape(601, 601)[:21, :21].min() - indices[0], abs=1e-4
    )


def test_levels_are_compared_by_the_index_itself(grid):
    levels = VOUCHERS | {"bounds": None, "levels": [0, 1, 3]}
    best = rb.optimize(sorted_town(), {"minimize": POOR, "subsidy": levels})
    assert best.objective == approx(grid[0].reshape(601, 601)[np.ix_(*[[0, 200, 600]] * 2)].min())
    assert not best.warnings


def test_the_slope_of_the_index_of_several_groups_is_that_of_solving_again():
    market, step = region(), 1e-4
    up, down = (
        index(
            residents(added(market, "subsidies", agent="poor", county="east", value=x).solve("newton")).drop(
                columns="firm"
            )
        )
        for x in (step, -step)
    )
    to = {"parameter": "subsidy", "agent": "poor", "county": "east"}
    slope = sensitivities(market.solve("newton"), {"outcome": "dissimilarity", "among": HOMES}, to)
    assert slope.iloc[0, 0] == approx((up - down) / (2 * step), rel=1e-5)


def test_a_search_among_levels_beside_bounds_finds_what_trying_all_does():
    robust = {"scenarios": {"vary": {"setting": "mu", "times": [2]}}, "aim": "worst"}
    subsidies = [VOUCHERS | {"zone": "a"}, {"agent": "poor", "zone": "b", "levels": [0, 0.3, 1]}]
    policy = {"minimize": POOR, "subsidy": subsidies, "robust": robust}
    policy["constraint"] = {"outcome": "outlay", "at_most": 12}
    every, searched = (
        rb.optimize(sorted_town(), policy | {"search": {"method": method}}, starts=1)
        for method in ("enumerate", "search")
    )
    assert searched.objective == approx(every.objective)
