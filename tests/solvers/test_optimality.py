"""What IPOPT calls optimal is judged again, and a problem that misled it is solved all the same."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from rbsm_opt.solvers import attempts
from rbsm_opt.solvers.ipopt import Nlp, solve_nlp


def on_a_line(repeats=1, sign=1):
    """The point of x + y = 4.5 nearest to (3, 5) is (1.25, 3.25). A longer line gains 3.5 per unit."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=4), pyo.Var(bounds=(0, 10), initialize=0.5)
    m.line = pyo.Constraint(range(1, repeats + 1), rule=lambda m, k: k * m.x + k * m.y == k * 4.5)
    m.distance = pyo.Objective(expr=sign * ((m.x - 3) ** 2 + (m.y - 5) ** 2), sense=sign)
    return m


@pytest.fixture
def runs(monkeypatch):
    """The calls of IPOPT so far."""
    calls, run = [], attempts.run_ipopt
    monkeypatch.setattr(attempts, "run_ipopt", lambda *given: calls.append(given) or run(*given))
    return calls


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("repeats", [2, 3, 40])
def test_a_repeated_equality_changes_neither_the_optimum_nor_its_price(repeats, sign):
    m = on_a_line(repeats, sign)
    solution = solve_nlp(m)
    assert (solution.status, solution.objective) == ("optimal", approx(sign * 6.125))
    prices = np.array([solution.multiplier(row) for row in m.line.values()])
    assert prices @ list(m.line) == approx(sign * -3.5)
    assert np.abs(prices).max() < 3.6
    assert len(solution.history) == solution.iterations + 1


@pytest.mark.parametrize("hold", [lambda z: z.fix(1), lambda z: setattr(z, "bounds", (1, 1))])
def test_an_equality_among_held_variables_takes_no_freedom(hold):
    m = on_a_line()
    m.z = pyo.Var(initialize=1)
    m.idle = pyo.Constraint(expr=m.z**2 == 1)
    hold(m.z)
    solution = solve_nlp(m)
    assert (solution.objective, solution.multiplier(m.line[1])) == approx((6.125, -3.5))
    assert solution.converged


def test_hs055_ends_on_a_local_optimum():
    """Its six equalities have rank five. They leave a segment, and both its ends are local optima."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(1, 7), bounds=(0, None), initialize=dict(enumerate([1, 2, 0, 0, 0, 2], 1)))
    x[1].setub(1)
    x[4].setub(1)
    m.cost = pyo.Objective(expr=x[1] + 2 * x[2] + 4 * x[5] + pyo.exp(x[1] * x[4]))
    sums = [x[1] + 2 * x[2] + 5 * x[5], x[1] + x[2] + x[3], x[4] + x[5] + x[6]]
    sums += [x[1] + x[4], x[2] + x[5], x[3] + x[6]]
    m.rows = pyo.Constraint(range(6), rule=lambda m, k: sums[k] == [6, 3, 2, 1, 2, 2][k])
    solution = solve_nlp(m)
    assert solution.converged
    assert solution.objective in (approx(19 / 3), approx(20 / 3))
    assert max(abs(solution.multiplier(row)) for row in m.rows.values()) < 20


@pytest.mark.parametrize("seed", range(12))
def test_an_identity_that_holds_only_at_feasible_points_is_found(seed):
    """On the unit circle (x^2 + y^2)^2 = 1 says nothing new, but its gradient is parallel everywhere.

    exp(x) (x^2 + y^2 - 1) = 0 is parallel only on the circle itself.
    """
    m = pyo.ConcreteModel()
    x, y = np.random.default_rng(seed).uniform(0.2, 1.5, 2)
    m.x, m.y = pyo.Var(initialize=x), pyo.Var(initialize=y)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    m.again = pyo.Constraint(expr=pyo.exp(m.x) * (m.x**2 + m.y**2 - 1) == 0)
    m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    solution = solve_nlp(m)
    assert (solution.status, m.x.value, m.y.value) == ("optimal", approx(0.6), approx(0.8))
    assert solution.multiplier(m.circle) + np.exp(0.6) * solution.multiplier(m.again) == approx(2.5)
    assert abs(solution.multiplier(m.circle)) < 10


def test_huge_multipliers_excuse_no_point_that_is_not_optimal(monkeypatch):
    """With enough of them, rounding swamps the gradient anywhere on a circle that is stated twice."""
    run, x = attempts.run_ipopt, np.array([0.8, 0.6])
    lie = {"exit": attempts.Exit.SOLVED, "x": x, "prices": np.array([2e13, -1e13])}
    monkeypatch.setattr(attempts, "run_ipopt", lambda *given: replace(run(*given), **lie))
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.8), pyo.Var(initialize=0.6)
    m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    m.again = pyo.Constraint(expr=(m.x**2 + m.y**2) ** 2 == 1)
    assert not solve_nlp(m, options={"max_iter": 20}).converged


def test_an_equality_written_as_two_inequalities_has_moderate_prices():
    m = on_a_line(0)
    m.most, m.least = pyo.Constraint(expr=m.x + m.y <= 4.5), pyo.Constraint(expr=m.x + m.y >= 4.5)
    solution = solve_nlp(m)
    assert (solution.status, solution.objective) == ("optimal", approx(6.125))
    assert (solution.multiplier(m.most), solution.multiplier(m.least)) == approx((-3.5, 0), abs=1e-5)


@pytest.mark.parametrize("repeats", [1, 2])
def test_equalities_that_contradict_each_other_are_infeasible(repeats):
    m = on_a_line(repeats)
    m.other = pyo.Constraint(expr=m.x + m.y == 5)
    solution = solve_nlp(m)
    assert (solution.converged, solution.infeasible) == (False, True)


def test_a_row_that_stops_being_redundant_is_noticed_in_a_warm_solve(runs):
    m = on_a_line()
    m.slope = pyo.Param(initialize=1, mutable=True)
    m.other = pyo.Constraint(expr=m.slope * (m.x - 4) + m.y == 0.5)
    nlp = Nlp(m, parameters=[m.slope])
    nlp.solve()
    runs.clear()
    assert (nlp.solve(warm=True).objective, len(runs)) == (approx(6.125), 1)
    m.slope = 2
    assert (nlp.solve(warm=True).converged, m.x.value) == (True, approx(4))


@pytest.mark.parametrize("with_objective", [True, False])
def test_a_system_that_is_really_square_takes_one_run(with_objective, runs):
    m = on_a_line()
    m.product = pyo.Constraint(expr=m.x * m.y == 3.5)
    if not with_objective:
        m.distance.deactivate()
    assert (solve_nlp(m).converged, m.x.value, len(runs)) == (True, approx(3.5), 1)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_rows_that_nearly_repeat_each_other_both_count(gap):
    m = on_a_line()
    m.close = pyo.Constraint(expr=m.x + (1 + gap) * m.y == 4.5 + 2 * gap)
    assert (solve_nlp(m).converged, m.y.value) == (True, approx(2, abs=1e-10 / gap))  # the row holds to 1e-10


def test_a_tiny_row_that_cannot_hold_is_infeasible():
    m = on_a_line(0)
    m.floor = pyo.Constraint(expr=1e-12 * m.x >= 2e-11)
    assert solve_nlp(m).infeasible


def test_the_runs_share_one_limit_on_iterations():
    solution = solve_nlp(on_a_line(2), options={"max_iter": 3})
    assert (solution.status, solution.iterations) == ("iteration limit reached", 3)


@pytest.mark.parametrize(
    ("of_objective", "of_row"),
    [
        *product([1e-14, 1e-7, 1], [1e-14, 1e-9, 1, 1e12, 1e20]),
        *product([1e12, 1e22], [1, 1e12, 1e20]),
        (1e12, 1e-9),
        (1e22, 1e-14),  # so far apart that the first run ends at IPOPT's limit on iterations
    ],
)
def test_the_units_of_the_objective_and_of_a_row_change_nothing_real(of_objective, of_row):
    m = on_a_line(0)
    m.cap = pyo.Constraint(expr=of_row * m.x + of_row * m.y <= of_row * 4.5)
    m.distance.expr *= of_objective
    solution = solve_nlp(m)
    assert (solution.status, m.x.value, m.y.value) == ("optimal", approx(1.25, 1e-5), approx(3.25, 1e-5))
    assert solution.multiplier(m.cap) * of_row / of_objective == approx(-3.5, 1e-5)


@pytest.mark.parametrize("income", [1e-9, 1e6, 1e12])
def test_cobb_douglas_shares_hold_at_any_income(income):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 3], bounds=(0, None), initialize=1)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= income)
    m.utility = pyo.Objective(expr=sum(k * pyo.log(m.x[k]) for k in m.x), sense=pyo.maximize)
    solution = solve_nlp(m)
    assert (solution.status, m.x[1].value / income) == ("optimal", approx(0.25, 1e-5))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bound", [1e19, 3e25])
def test_a_bound_that_ipopt_takes_for_infinite_holds(bound, sign):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=sorted([0, sign * bound]), initialize=sign)
    m.most = pyo.Objective(expr=sign * m.x, sense=pyo.maximize)
    solution = solve_nlp(m)
    assert (solution.status, solution.objective) == ("optimal", approx(bound))


def test_a_huge_bound_that_stands_for_none_costs_nothing(runs):
    m = on_a_line()
    m.x.bounds = -1e20, 1e30
    assert (solve_nlp(m).objective, len(runs)) == (approx(6.125), 1)


def test_a_slope_that_fades_is_no_optimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, None))
    m.utility = pyo.Objective(expr=pyo.log(m.x), sense=pyo.maximize)
    assert not solve_nlp(m).converged


@pytest.mark.parametrize(
    "options", [{"obj_scaling_factor": 1e-12}, {"mu_target": 0.1}, {"tol": 1e3, "compl_inf_tol": 1e3}]
)
def test_no_option_makes_another_point_optimal(options):
    m = on_a_line()
    assert (solve_nlp(m, options=options).converged, m.x.value) == (True, approx(1.25, abs=1e-2))


@pytest.mark.parametrize(
    ("x", "price", "status"),
    [
        ([1.5, 3.5], -3.0, "feasibility fails at 'cap'"),
        ([2.0, 2.5], -3.5, "stationarity fails at '"),
        ([1.0, 3.0], -4.0, "complementarity fails at 'cap'"),
        ([1.25, 3.25], np.nan, "stationarity fails at '"),
    ],
)
def test_a_false_claim_of_ipopts_is_caught_and_named(x, price, status, monkeypatch):
    run = attempts.run_ipopt
    lie = {"exit": attempts.Exit.SOLVED, "x": np.array(x), "prices": np.array([price])}
    monkeypatch.setattr(attempts, "run_ipopt", lambda *given: replace(run(*given), **lie))
    m = on_a_line(0)
    m.cap = pyo.Constraint(expr=m.x + m.y <= 4.5)
    solution = solve_nlp(m)
    assert not solution.converged
    assert status in solution.status
