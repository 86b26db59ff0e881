"""Wrong points, slopes and prices are caught, and constraints that repeat others do no harm."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.policy import PolicyProblem, trade_off
from rbsm_opt.policy.examination import Cone
from rbsm_opt.policy.response import Derivatives
from rbsm_opt.policy.search import Search
from rbsm_opt.policy.subproblem import Candidate
from tests.land.cities import table, town
from tests.policy.policies import FORMULATIONS, VOUCHERS

both = pytest.mark.parametrize("formulation", FORMULATIONS)
VOUCHER = {"name": "voucher", "agent": "poor", "zone": "centre", "bounds": [0, 1]}
POOR_IN_CENTRE = {"outcome": "located", "agent": "poor", "zone": "centre"}
BUDGET = {"name": "budget", "outcome": "outlay", "at_most": 3}
HOUSING = {"maximize": POOR_IN_CENTRE, "subsidy": VOUCHERS, "constraint": [BUDGET]}


def mix(**keys):
    return {"name": "mix", "outcome": "share", "agent": "poor", "by": "zone"} | keys


def stop_at_the_start(monkeypatch, times=np.inf):
    """A search that calls its start optimal, so many times."""
    run, calls = Search.run, []

    def lazy(search, start, excused=()):
        calls.append(start)
        if len(calls) > times:
            return run(search, start, excused)
        return Candidate(start.choices, start.worlds, start.states, 0.0, np.zeros(0))

    monkeypatch.setattr(Search, "run", lazy)


@cache
def cheapest(formulation, **rule):
    policy = {"minimize": "outlay", "subsidy": VOUCHERS[0] | {"bounds": [0, 2]}, "constraint": mix(**rule)}
    return rb.optimize(town(), policy, formulation=formulation, starts=1)


@pytest.fixture(scope="module")
def right():
    return rb.optimize(town(), HOUSING, starts=1)


@both
@pytest.mark.parametrize("bound", ["equals", "at_least"])
def test_the_last_zones_mix_follows_from_the_others(formulation, bound):
    """The poor are 70% of the town, so in both forms they must be exactly that in every zone."""
    every, two = (
        cheapest(formulation, **{bound: 0.7}),
        cheapest("clearing", equals=0.7, zone=("centre", "north")),
    )
    assert every.objective == approx(two.objective, rel=1e-6)
    assert every.decision("voucher").min() == approx(0, abs=1e-6)
    assert every.constraints["shadow_price"]["mix"][["centre", "north"]].isna().all()
    assert "prices of 'mix' are blank" in every.warnings[0]
    assert not two.warnings


@both
@pytest.mark.parametrize("bound", ["at_most", "equals"])
def test_twin_budgets_have_no_one_price_and_a_fixed_total_has_none(formulation, bound, right):
    rules = [{"name": name, "outcome": "outlay", bound: 3} for name in ("one", "other")]
    rules.append({"name": "all", "outcome": "located", bound: 100})
    twins = rb.optimize(town(), HOUSING | {"constraint": rules}, formulation=formulation, starts=1)
    assert twins.objective == approx(right.objective)
    assert twins.constraints["shadow_price"].tolist() == approx([np.nan, np.nan, 0], nan_ok=True)
    assert twins.optimality.dependent == ("one", "other", "all")


@both
def test_a_constraint_that_repeats_a_bound_gains_nothing_from_loosening_alone(formulation):
    problem = PolicyProblem(town(), {"maximize": POOR_IN_CENTRE, "subsidy": VOUCHER}, formulation=formulation)
    problem.model.cap = pyo.Constraint(expr=problem.model.decision["voucher",] <= 1)
    best = problem.solve(starts=1)
    assert (best.decision("voucher"), best.shadow_price("cap")) == approx((1, 0))
    assert best.optimality.dependent == ("cap",)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_variable_of_the_users_own_may_be_in_any_unit(unit, right):
    problem = PolicyProblem(town(), {"subsidy": VOUCHER, "constraint": BUDGET})
    model = problem.model
    model.own = pyo.Var()
    model.link = pyo.Constraint(
        expr=model.own
        <= unit * model.located["poor", "centre", "flat"] + unit * model.located["poor", "centre", "house"]
    )
    model.goal = pyo.Objective(expr=model.own, sense=pyo.maximize)
    best = problem.solve(starts=1)
    assert best.objective / unit == approx(right.objective)
    assert best.shadow_price("budget") / unit == approx(right.shadow_price("budget"), rel=1e-4)


def test_a_trade_off_is_the_same_with_a_needless_equality():
    policy = {
        "maximize": POOR_IN_CENTRE,
        "subsidy": VOUCHER,
        "trade_off": {"minimize": "outlay", "points": 3},
    }
    plain, other = (
        trade_off(town(), policy | extra, starts=1).table[["first", "second", "price"]].to_numpy()
        for extra in ({}, {"constraint": {"outcome": "located", "equals": 100}})
    )
    assert other == approx(plain, rel=1e-5, abs=1e-6, nan_ok=True)


def test_a_constraint_that_leaves_no_room_has_no_finite_price():
    """Segregation is least at 0, so the saving from allowing a little grows as its square root."""
    policy = {
        "minimize": "outlay",
        "subsidy": VOUCHERS,
        "constraint": {"outcome": "segregation", "at_most": 0},
    }
    best = rb.optimize(town(), policy, starts=1)
    assert best.objective == approx(cheapest("clearing", equals=0.7).objective, rel=1e-2)
    assert np.isnan(best.shadow_price("segregation"))


def test_a_point_that_is_only_feasible_is_improved_or_refused(monkeypatch, right):
    stop_at_the_start(monkeypatch, times=1)
    assert rb.optimize(town(), HOUSING, starts=1).objective == approx(right.objective)
    stop_at_the_start(monkeypatch)
    with pytest.raises(rb.ConvergenceError, match="still gains in a feasible direction"):
        rb.optimize(
            town(),
            HOUSING | {"subsidy": VOUCHER | {"bounds": [0, 50]}, "maximize": "outlay", "constraint": []},
            starts=1,
        )


def test_a_point_that_misses_a_constraint_is_refused(monkeypatch):
    stop_at_the_start(monkeypatch)
    with pytest.raises(rb.ConvergenceError, match="misses 'mix'"):
        rb.optimize(town(), HOUSING | {"constraint": mix(at_least=0.69)}, starts=1)


@pytest.mark.parametrize(
    ("shape", "bounds", "most"),
    [
        (lambda x, y, z: x**2 - y**2 - z**2, [-1, 1], 1),  # a saddle
        (lambda x, y, z: x**2 + y**2 + z**2, [-1, 1], 3),  # a minimum
        (lambda x, y, z: x**3 - y**2 - z**2, [-1, 1], 1),  # an inflection
        (lambda x, y, z: 3 * x * y - x**2 - y**2 - z**2, [0, 1], 1),  # in a corner, rising along no edge
    ],
)
def test_a_point_without_a_slope_is_not_taken_for_a_maximum(shape, bounds, most, monkeypatch):
    stop_at_the_start(monkeypatch, times=1)
    problem = PolicyProblem(town(), {"subsidy": VOUCHERS[0] | {"bounds": bounds}})
    problem.model.goal = pyo.Objective(expr=shape(*problem.model.decision.values()), sense=pyo.maximize)
    assert problem.solve(starts=1).objective == approx(most, abs=1e-6)


@pytest.mark.parametrize(
    ("shape", "bounds", "most"),
    [
        (lambda x, y, z: x - x**2 + y**2 - z**2, [-1, 1], 1.25),  # the way up ends at a saddle
        (lambda x, y, z: 3 * x * y - x**2 - y**2 - z**2, [0, 1], 1),
    ],
)
def test_a_search_over_scenarios_leaves_a_saddle(shape, bounds, most):
    robust = {"scenarios": {"scenario": {"name": "as it is"}}}
    problem = PolicyProblem(town(), {"subsidy": VOUCHERS[0] | {"bounds": bounds}, "robust": robust})
    problem.model.goal = pyo.Objective(expr=shape(*problem.model.decision.values()), sense=pyo.maximize)
    assert problem.solve(starts=1).objective == approx(most, abs=1e-6)


def test_the_tie_break_does_not_hold_a_policy_at_a_minimum(monkeypatch):
    """It is at its strongest for a subsidy that a whole city takes."""
    stop_at_the_start(monkeypatch, times=1)
    problem = PolicyProblem(synthetic_city(1, 8, 20), {"subsidy": {"bounds": [0, 1]}})
    problem.model.goal = pyo.Objective(expr=problem.model.decision["subsidy"] ** 2, sense=pyo.maximize)
    assert problem.solve(starts=1).objective == approx(1)


def test_one_rising_direction_among_many_is_found_along_a_curved_constraint(monkeypatch):
    """The objective falls in every straight line, but rises as x[0]^2 along the constraint."""
    stop_at_the_start(monkeypatch, times=1)
    problem = PolicyProblem(town(), {"subsidy": VOUCHER})
    model = problem.model
    model.x, model.y = pyo.Var(range(200), bounds=(-1, 1), initialize=0), pyo.Var(initialize=0)
    model.curve = pyo.Constraint(expr=model.y <= 2 * model.x[0] ** 2)
    loss = sum((1 + n / 50) * x**2 for n, x in model.x.items())
    model.goal = pyo.Objective(expr=model.y - loss, sense=pyo.maximize)
    assert problem.solve(starts=1).objective == approx(1, abs=1e-6)


def test_a_kink_is_left_by_the_side_that_gains(monkeypatch):
    """The cap only just binds. A higher one does nothing, and a lower one is what is wanted."""
    north = town().solve("newton").units.sum(axis=1)["north"]
    market = town(regulations=table(f"regulation,zone,limit; cap,north,{north:.17g}"))
    stop_at_the_start(monkeypatch, times=1)
    policy = {"minimize": {"outcome": "units", "zone": "north"}, "limit": {"bounds": [-5, 5]}}
    assert rb.optimize(market, policy, starts=1).decision("limit") == approx(-5)


@pytest.mark.parametrize("moved", ["one", "other"])
@pytest.mark.parametrize(("sense", "best"), [("minimize", 25), ("maximize", 30)])
def test_either_of_two_equal_limits_can_take_over(moved, sense, best, monkeypatch):
    market = town(regulations=table("regulation,zone,limit; one,centre,30; other,centre,30"))
    stop_at_the_start(monkeypatch, times=1)
    policy = {
        sense: {"outcome": "units", "zone": "centre"},
        "limit": {"regulation": moved, "bounds": [-5, 5]},
    }
    assert rb.optimize(market, policy, starts=1).objective == approx(best)


def test_an_optimum_of_wrong_derivatives_is_refused(monkeypatch):
    matrix = Derivatives.matrix

    def wrong(self):
        rows = matrix(self)
        return rows * np.append(np.ones(rows.shape[1] - 1), 1.01)  # by the last decision

    monkeypatch.setattr(Derivatives, "matrix", wrong)
    policy = {"maximize": "welfare", "subsidy": VOUCHERS, "constraint": POOR_IN_CENTRE | {"at_least": 50}}
    with pytest.raises(rb.ConvergenceError, match=r"slopes of .* from the market's differences"):
        rb.optimize(town(), policy, starts=1)


def test_the_solvers_prices_are_not_used_and_wrong_ones_are_refused(monkeypatch, right):
    run, split = Search.run, Cone.split
    monkeypatch.setattr(Search, "run", lambda *given: replace(run(*given), prices=np.array([1e17])))
    assert rb.optimize(town(), HOUSING, starts=1).shadow_price("budget") == right.shadow_price("budget")
    monkeypatch.setattr(Cone, "split", lambda *given: (split(*given)[0], 1.001 * split(*given)[1]))
    with pytest.raises(rb.ConvergenceError, match="fails its proof"):
        rb.optimize(town(), HOUSING, starts=1)


def test_the_result_says_what_was_shown():
    best = rb.optimize(
        town(), {"maximize": "welfare", "subsidy": VOUCHERS[0] | {"bounds": [-1, 1]}}, starts=1
    )
    shown = best.summary()["proof"]
    assert shown["equilibria"] > shown["neighbours"] > 0
    assert 0 < shown["slope_error"] < 1e-6
    assert f"{shown['neighbours']} policies nearby did no better" in str(best)


def test_a_gradient_has_an_ascent_exactly_where_a_linear_program_finds_one():
    for seed in range(100):
        random = np.random.default_rng(seed)
        m, n = random.integers(1, 7, 2)
        normals, gradient = 1.0 * random.integers(-1, 2, (m, n)), random.normal(size=n)
        cone = Cone(normals, *(random.random((2, m + n)) < 0.45))
        direction, multipliers = cone.split(gradient)
        rows = np.vstack([normals, np.eye(n)])
        walls = np.vstack([rows[cone.no_rise], -rows[cone.no_fall], np.zeros(n)])
        most = -linprog(-gradient, walls, np.zeros(len(walls)), bounds=(-1, 1)).fun
        assert (np.abs(direction).max() > 1e-6) == (most > 1e-6)
        assert (walls @ direction).max() < 1e-6
        assert direction + multipliers @ rows == approx(gradient)
