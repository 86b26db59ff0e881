"""One tolerance for every formulation, and what `reduced` does with a large city."""

import pyomo.environ as pyo
import pytest

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.land.formulations import reduced

FORMULATIONS = "clearing", "reduced", "entropy", "dual", "newton", "fixed-point"


@pytest.fixture(scope="module")
def city():
    return synthetic_city(6, 3, 12, externality=1.5, seed=1)


@pytest.fixture(scope="module")
def large():
    return synthetic_city(5, 3, 60)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_looser_tolerance_is_met_sooner(city, formulation):
    loose, tight = (city.solve(formulation, tol=tol) for tol in (1e-2, 1e-12))
    assert 1e-9 < loose.residual <= 1e-2
    assert tight.residual <= 1e-12
    assert loose.run.iterations < tight.run.iterations


@pytest.mark.parametrize("formulation", ["clearing", "newton"])
def test_tol_among_the_solver_options_is_the_same_tolerance(city, formulation):
    assert (
        city.solve(formulation, solver_options={"tol": 1e-3}).residual
        == city.solve(formulation, tol=1e-3).residual
    )


def test_a_point_that_misses_the_tolerance_is_no_result(city):
    steps = city.solve("fixed-point", tol=1e-9).run.iterations
    with pytest.raises(rb.ConvergenceError, match="Residuals above 1e-13"):
        city.solve("fixed-point", tol=1e-13, max_iterations=steps)


@pytest.mark.parametrize("tol", [0, -1e-6, 0.5, 1e-20, float("nan"), "1e-6", True])
def test_a_senseless_tolerance_is_refused(city, tol):
    with pytest.raises(rb.InputError, match="tol is"):
        city.solve(tol=tol)


def test_two_tolerances_are_refused(city):
    with pytest.raises(rb.InputError, match="twice"):
        city.solve(tol=1e-4, solver_options={"tol": 1e-6})


def test_too_many_starts_are_refused_at_once(city):
    with pytest.raises(rb.InputError, match="starts"):
        city.equilibria(starts=10**10)


def test_memory_that_the_linear_solver_cannot_get_is_reported_as_that(large):
    with pytest.raises(MemoryError, match="out of memory"):
        large.solve("clearing", solver_options={"mumps_mem_percent": 2_000_000_000})


def test_ipopt_sees_only_the_clusters_of_a_large_city(large):
    found = large.solve("reduced")
    assert found.run.variables == 5 + 1  # and rho
    assert found.distance(large.solve("newton")) < 1e-8


def test_the_model_of_a_large_city_takes_the_values_of_its_zones_too(large):
    problems = large.build("reduced"), large.build("clearing")
    for problem in problems:
        model = problem.model
        model.few = pyo.Constraint(expr=sum(model.units[zone, "t1"] for zone in model.zones) <= 9_000)
        model.slack = pyo.Constraint(expr=sum(model.located["a1", :, "t1"]) >= 1)
    found, expected = (problem.solve() for problem in problems)
    assert found.run.variables == 5 + 1 + 2 * 2  # each constraint has a price and a slack
    assert expected.shadow_price("few") > 0
    assert found.distance(expected) < 1e-8
    assert pyo.value(problems[0].model.units["z7", "t2"]) == pytest.approx(expected.units.loc["z7", "t2"])


def test_where_the_zones_do_not_settle_ipopt_gets_all_the_unknowns(large, monkeypatch):
    monkeypatch.setattr(reduced, "STEPS", 2)
    found = large.solve("reduced")
    assert found.run.variables > 200
    assert found.distance(large.solve("newton")) < 1e-8
