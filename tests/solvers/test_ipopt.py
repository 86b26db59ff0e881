import math
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from rbsm_opt.errors import InputError, RbsmError
from rbsm_opt.solvers.ipopt import Nlp, solve_nlp

both_senses = pytest.mark.parametrize("sign", [1, -1], ids=["minimize", "maximize"])
TIGHT = {"tol": 1e-11}


def hs071(sign=1, product=25.0, squares=40.0, floor=1.0):
    """Problem 71 of Hock and Schittkowski."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    x[0].setlb(floor)
    m.cost = pyo.Objective(expr=sign * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sign)
    m.product = pyo.Constraint(expr=pyo.prod(x.values()) >= product)
    m.squares = pyo.Constraint(expr=sum(v**2 for v in x.values()) == squares)
    return m


def nearest_to(target, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**keywords)
    m.target = pyo.Var()
    m.target.fix(target)
    m.distance = pyo.Objective(expr=(m.x - m.target) ** 2)
    return m


@both_senses
def test_hs071_has_its_known_optimum(sign):
    m = hs071(sign)
    solution = solve_nlp(m)
    assert (solution.converged, solution.status, solution.infeasible) == (True, "optimal", False)
    assert solution.objective == pytest.approx(sign * 17.0140173, abs=1e-6)
    assert [v.value for v in m.x.values()] == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert len(solution.history) == solution.iterations + 1
    assert solution.history[-1] < 1e-7 < solution.history[0]


@both_senses
def test_multipliers_are_derivatives_of_the_optimum_with_respect_to_bounds(sign):
    def slope(name, at):
        up, down = (solve_nlp(hs071(sign, **{name: at + h}), options=TIGHT) for h in (1e-4, -1e-4))
        return pytest.approx((up.objective - down.objective) / 2e-4, abs=1e-6)

    m = hs071(sign)
    solution = solve_nlp(m)
    assert solution.multiplier(m.product) == slope("product", 25)
    assert solution.multiplier(m.squares) == slope("squares", 40)
    assert solution.bound_multiplier(m.x[0]) == slope("floor", 1)
    assert solution.bound_multiplier(m.x[1]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("target", "x", "price"), [(5, 2, -6), (-5, 1, 12), (1.5, 1.5, 0)])
def test_a_range_and_a_bound_price_the_side_that_holds(target, x, price):
    ranged, bounded = nearest_to(target), nearest_to(target, bounds=(1, 2))
    ranged.band = pyo.Constraint(expr=pyo.inequality(4, ranged.x + 3, 5))
    assert solve_nlp(ranged).multiplier(ranged.band) == pytest.approx(price, abs=1e-6)
    assert solve_nlp(bounded).bound_multiplier(bounded.x) == pytest.approx(price, abs=1e-6)
    assert (ranged.x.value, bounded.x.value) == pytest.approx((x, x), abs=1e-6)


@pytest.mark.parametrize("relation", [lambda a, b: a <= b, lambda a, b: b >= a, lambda a, b: a == b])
def test_variables_on_both_sides_are_priced_as_the_smaller_minus_the_larger(relation):
    m = nearest_to(5)
    m.cap = pyo.Var()
    m.cap.fix(2)
    m.c = pyo.Constraint(expr=relation(m.x, m.cap))
    assert solve_nlp(m).multiplier(m.c) == pytest.approx(-6)


def test_a_variable_with_equal_bounds_has_a_price():
    m = nearest_to(5, bounds=(2, 2))
    m.y = pyo.Var()
    m.distance.expr += (m.y - 1) ** 2
    assert solve_nlp(m).bound_multiplier(m.x) == pytest.approx(-6)


def test_a_square_system_has_multipliers():
    m = nearest_to(5, initialize=1)
    m.square = pyo.Constraint(expr=m.x**2 == 4)
    assert solve_nlp(m).multiplier(m.square) == pytest.approx(-6 / 4)


def test_entropy_gives_logit_shares_with_blocks_named_expressions_params_and_odd_labels():
    tastes = {"a b": 1.0, "c,'d'\n": 2.0, "東京[1]": -0.5, "007": 0.0}
    m = pyo.ConcreteModel()
    m.taste = pyo.Param(list(tastes), initialize=tastes, mutable=True)
    m.inner = pyo.Block()
    m.inner.x = x = pyo.Var(list(tastes), within=pyo.NonNegativeReals)
    m.gain = pyo.Expression(list(tastes), rule=lambda m, k: x[k] * (m.taste[k] + 1 - pyo.log(x[k])))
    m.inner.total = pyo.Constraint(expr=sum(x.values()) == 1)
    m.off = pyo.Block()
    m.off.impossible = pyo.Constraint(expr=x["007"] == 9)
    m.off.deactivate()
    m.welfare = pyo.Objective(expr=sum(m.gain.values()), sense=pyo.maximize)
    solution = solve_nlp(m)
    weights = np.exp(list(tastes.values()))
    assert [v.value for v in x.values()] == pytest.approx(weights / weights.sum(), abs=1e-7)
    assert solution.multiplier(m.inner.total) == pytest.approx(math.log(weights.sum()))
    with pytest.raises(InputError, match=r"off\.impossible"):
        solution.multiplier(m.off.impossible)
    with pytest.raises(InputError, match="indexed"):
        solution.bound_multiplier(x)


def test_equations_are_solved_without_an_objective():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.equation = pyo.Constraint(expr=pyo.exp(m.x) == 3)
    solution = solve_nlp(m)
    assert (solution.converged, solution.objective, m.x.value) == (True, 0, pytest.approx(math.log(3)))


def test_parameters_and_bounds_are_read_again_without_compiling():
    m = nearest_to(1)
    m.cap = pyo.Param(initialize=10, mutable=True)
    m.capped = pyo.Constraint(expr=m.x <= m.cap)
    nlp = Nlp(m, parameters=[m.target])
    built = nlp.build_seconds
    assert (nlp.variables, nlp.constraints) == (1, 1)
    for change, x in (lambda: m.target.fix(7), 7), (lambda: m.cap.set_value(4), 4), (lambda: m.x.setub(3), 3):
        change()
        assert nlp.solve().converged
        assert m.x.value == pytest.approx(x)
    assert nlp.build_seconds == built


def test_other_changes_of_fixed_values_are_never_ignored():
    m = nearest_to(1)
    nlp = Nlp(m)
    m.target.fix(7)
    nlp.solve()
    assert m.x.value == pytest.approx(7)
    m.x.fix(2)
    assert nlp.solve().objective == 25
    m.target.unfix()
    nlp.solve()
    assert m.target.value == pytest.approx(2)


def test_an_edited_model_is_compiled_again():
    m = nearest_to(0)
    m.floor = pyo.Expression(expr=3)
    nlp = Nlp(m)
    edits = [
        (lambda: m.add_component("c", pyo.Constraint(expr=m.x >= 2)), 2),
        (lambda: m.c.set_value(m.x >= m.floor), 3),
        (lambda: m.floor.set_value(4), 4),
        (lambda: m.c.deactivate(), 0),
        (lambda: m.distance.set_value((m.x - 5) ** 2), 5),
    ]
    for edit, x in edits:
        edit()
        assert nlp.solve().converged
        assert m.x.value == pytest.approx(x, abs=1e-7)


def test_indexed_params_can_be_parameters():
    m = nearest_to(0)
    m.p = pyo.Param([0, 1], initialize=1, mutable=True)
    m.c = pyo.Constraint(expr=m.p[0] * m.x >= m.p[1])
    nlp = Nlp(m, parameters=[m.p])
    built = nlp.build_seconds
    m.p.store_values({0: 2, 1: 6})
    assert nlp.solve().multiplier(m.c) == pytest.approx(3)  # the slope of (bound / 2)^2 at 6
    assert nlp.build_seconds == built


def test_a_warm_start_saves_iterations():
    m = hs071()
    nlp = Nlp(m)
    nlp.solve(warm=True)  # there is nothing to reuse yet
    m.x[0].setlb(1.01)
    warm, cold = nlp.solve(warm=True), nlp.solve()
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.iterations <= 3 < cold.iterations


def test_the_iteration_limit_is_returned_with_the_last_point():
    m = hs071()
    solution = solve_nlp(m, options={"max_iter": 2})
    assert (solution.converged, solution.status, solution.iterations) == (False, "iteration limit reached", 2)
    assert m.x[1].value != 5
    assert solution.objective == pytest.approx(pyo.value(m.cost))


def test_acceptable_is_not_converged():
    solution = solve_nlp(hs071(), options={"tol": 1e-30, "acceptable_iter": 1})
    assert not solution.converged
    assert "acceptable" in solution.status


def test_an_infeasible_model_is_reported():
    solution = solve_nlp(hs071(squares=3))
    assert (solution.converged, solution.infeasible) == (False, True)


def test_crossed_bounds_are_infeasible_by_name():
    solution = solve_nlp(nearest_to(0, bounds=(2, 1)))
    assert solution.infeasible
    assert "'x'" in solution.status


@pytest.mark.parametrize("free", [True, False])
def test_a_constant_constraint_is_checked_at_every_solve(free):
    m = nearest_to(2, initialize=2)
    m.x.fixed = not free
    m.constant = pyo.Constraint(expr=m.target**2 == 4)
    nlp = Nlp(m, parameters=m.target)
    solution = nlp.solve()
    assert (solution.converged, solution.multiplier(m.constant)) == (True, 0)
    m.target.fix(3)
    solution = nlp.solve()
    assert (solution.infeasible, solution.status) == (True, "infeasible: 'constant' cannot hold")


@pytest.mark.filterwarnings("error")
def test_a_step_into_undefined_ground_is_shortened_in_silence(capfd):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=10)  # Newton's first step leads to -80
    m.cost = pyo.Objective(expr=m.x - pyo.log(m.x))
    assert solve_nlp(m).converged
    assert m.x.value == pytest.approx(1)
    m.x.value = -1
    solution = solve_nlp(m)
    assert (solution.converged, solution.status) == (
        False,
        "a function or derivative is not finite in 'cost'",
    )
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: setattr(m.x, "domain", pyo.Binary), "'x' is an integer variable"),
        (lambda m: m.target.fix(None), "'target' is fixed"),
        (lambda m: m.x.set_value(math.nan), "'x' starts at nan"),
        (lambda m: m.add_component("again", pyo.Objective(expr=m.x)), "several active objectives"),
        (lambda m: m.add_component("c", pyo.Constraint(expr=m.x / m.target <= 1)), "'c' cannot be evaluated"),
        (lambda m: m.add_component("c", pyo.Constraint(expr=math.inf * m.x <= 1)), "'c' holds a number"),
        (lambda m: m.distance.set_value(pyo.exp(m.x + math.nan * m.x**2)), "'distance' holds a number"),
        (lambda m: m.add_component("c", pyo.Constraint(expr=m.x <= math.nan)), "'c' has a bound"),
        (lambda m: m.add_component("c", pyo.Constraint(expr=(m.x, m.x**2, 5))), "'c'"),
        (lambda m: m.add_component("c", pyo.LogicalConstraint(expr=pyo.lnot(m.x >= 1))), "'c' is a Logical"),
    ],
)
def test_a_model_that_cannot_be_solved_is_refused_by_name(spoil, message):
    m = nearest_to(0)
    spoil(m)
    with pytest.raises(InputError, match=message):
        solve_nlp(m)


def test_a_parameter_must_be_fixed():
    m = nearest_to(0)
    with pytest.raises(InputError, match="'x' is not a fixed"):
        Nlp(m, parameters=[m.x])


def test_a_broken_cyipopt_is_explained_and_not_replaced(monkeypatch):
    monkeypatch.setattr("rbsm_opt.solvers.run.HAS_CYIPOPT", True)
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(RbsmError, match=r"cannot be loaded .* environment\.yml"):
        solve_nlp(hs071())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_itr": 3}, "no option 'max_itr'"),
        ({"max_iter": 2.5}, "'max_iter', or it cannot be 2.5"),
        ({"tol": -1}, "'tol', or it cannot be -1.*OPTIONS.html"),
        ({"option_file_name": "absent.opt"}, "'absent.opt' does not exist"),
        ({"tol": None}, "'tol', or it cannot be None"),
        ({"mu_strategy": "quick"}, "cannot be 'quick'"),
        ({"linear_solver": "ma57", "hsllib": "absent"}, "linear_solver"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_printed(options, message, capfd):
    with pytest.raises(InputError, match=message):
        solve_nlp(hs071(), options=options)
    assert capfd.readouterr() == ("", "")


def test_options_take_any_type_that_says_the_same():
    options = {
        "tol": 1,
        "max_iter": np.float64(1),
        "mu_init": np.float32(0.5),
        "expect_infeasible_problem": False,
    }
    assert solve_nlp(hs071(), options=options).iterations == 1


def test_a_stray_options_file_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    monkeypatch.chdir(tmp_path)
    assert solve_nlp(hs071()).converged
    assert solve_nlp(hs071(), options={"option_file_name": "ipopt.opt"}).iterations == 1


@pytest.mark.parametrize("request_", [{"log": True}, {"options": {"print_level": 5}}])
def test_the_log_goes_to_standard_error(request_, capfd):
    solve_nlp(hs071(), **request_)
    out, err = capfd.readouterr()
    assert out == ""
    assert "inf_pr" in err
    assert "EXIT: Optimal Solution Found" in err
