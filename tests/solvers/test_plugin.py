import math

import pyomo.environ as pyo
import pytest
from pytest import approx

import rbsm_opt.solvers.ipopt  # noqa: F401 - registers the solver
from rbsm_opt.errors import InputError

Ending = pyo.TerminationCondition


def household(sign=1):
    """Space is capped at 2 and saving is 0, which leaves 6 for goods: income is worth 1/6."""
    m = pyo.ConcreteModel()
    m.space, m.goods = pyo.Var(bounds=(0, 2), initialize=1), pyo.Var(bounds=(0, None), initialize=1)
    m.saving = pyo.Var(bounds=(0, None))
    m.budget = pyo.Constraint(expr=2 * m.space + m.goods + m.saving <= 10)
    m.utility = pyo.Objective(expr=sign * (pyo.log(m.space) + pyo.log(m.goods)), sense=-sign)
    for name in "dual", "rc", "ipopt_zL_out", "ipopt_zU_out":
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.fixture
def solver():
    with pyo.SolverFactory("rbsm.ipopt") as solver:
        yield solver


@pytest.mark.parametrize("sign", [1, -1])
def test_suffixes_are_derivatives_of_the_optimum_as_in_pyomos_own_interface(solver, sign, capfd):
    m = household(sign)
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    assert (m.space.value, m.goods.value, m.dual[m.budget]) == approx((2, 6, sign / 6))
    assert (m.ipopt_zL_out[m.space], m.ipopt_zU_out[m.space]) == approx((0, sign * (1 / 2 - 2 / 6)))
    assert (m.ipopt_zL_out[m.saving], m.ipopt_zU_out[m.saving]) == approx((-sign / 6, 0))
    assert m.rc[m.saving] == approx(-sign / 6)
    bound = results.problem.lower_bound if sign > 0 else results.problem.upper_bound
    assert bound == approx(sign * math.log(12))
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (3, 1)
    assert capfd.readouterr() == ("", "")
    assert "Termination condition: optimal" in str(results)


def test_it_is_available_and_has_a_version(solver):
    assert solver.available()
    assert solver.version() >= (3, 11)


def test_without_load_solutions_the_model_waits_for_load_from(solver):
    m = household()
    results = solver.solve(m, load_solutions=False)
    assert (m.goods.value, m.saving.value, len(m.dual)) == (1, None, 0)
    m.solutions.load_from(results)
    assert (m.goods.value, m.dual[m.budget], m.goods.stale) == (approx(6), approx(1 / 6), False)


def test_results_can_be_stored_by_name(solver):
    m = household()
    results = solver.solve(m, symbolic_solver_labels=True, keepfiles=False)
    m.solutions.store_to(results)
    assert results.solution(0).variable["goods"]["Value"] == approx(6)


def test_one_block_can_be_solved(solver):
    m = pyo.ConcreteModel()
    m.home = pyo.Block([1, 2], rule=lambda b, _: b.transfer_attributes_from(household()))
    solver.solve(m.home[1])
    assert (m.home[1].goods.value, m.home[2].goods.value) == approx((6, 1))
    assert m.home[1].dual[m.home[1].budget] == approx(1 / 6)


def test_options_of_one_solve_override_the_solvers_and_do_not_last():
    solver = pyo.SolverFactory("rbsm.ipopt", options={"max_iter": 1})
    assert solver.solve(household(), options={"max_iter": 2}).solver.iterations == 2
    assert solver.solve(household(), options_string="max_iter=3").solver.iterations == 3
    assert solver.solve(household()).solver.iterations == 1
    solver.options["OF_max_iter"] = 4
    assert solver.solve(household()).solver.iterations == 4


def unbounded(m):
    m.budget.deactivate()
    m.utility.set_value(m.goods**2)


@pytest.mark.parametrize(
    ("edit", "keywords", "status", "ending"),
    [
        (lambda m: m.goods.setlb(11), {}, "warning", Ending.infeasible),
        (unbounded, {}, "warning", Ending.unbounded),
        (id, {"options": {"max_iter": 1}}, "warning", Ending.maxIterations),
        (id, {"timelimit": 1e-9}, "warning", Ending.maxTimeLimit),
        (id, {"options": {"tol": 1e-30, "acceptable_iter": 1}}, "warning", Ending.other),
        (lambda m: m.utility.set_value(pyo.log(-m.goods)), {}, "error", Ending.internalSolverError),
    ],
)
def test_a_failure_has_pyomos_termination_condition(solver, edit, keywords, status, ending):
    edit(m := household())
    results = solver.solve(m, **keywords)
    assert (results.solver.status, results.solver.termination_condition) == (status, ending)
    assert not pyo.check_optimal_termination(results)
    assert (m.goods.value == 1) == (status == "error" or "timelimit" in keywords)


def test_the_log_goes_to_standard_output_and_to_a_file(solver, capfd, tmp_path):
    solver.solve(household(), tee=True, logfile=tmp_path / "log")
    out, err = capfd.readouterr()
    assert "EXIT: Optimal Solution Found" in out
    assert (err, (tmp_path / "log").read_text()) == ("", out)
    solver.solve(household(), options={"print_level": 5})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"load_solution": False}, "Did you mean 'load_solutions'"),
        ({"options": {"max_itr": 1}}, "no option 'max_itr'"),
        ({"options": {"obj_scaling_factor": -1}}, "set the objective's sense"),
        ({"options": {"tol": 10**400}}, "'tol', or it cannot be"),
        ({"logfile": "absent/log"}, "logfile cannot be written"),
    ],
)
def test_a_bad_argument_is_named(solver, keywords, message):
    with pytest.raises(InputError, match=message):
        solver.solve(household(), **keywords)
