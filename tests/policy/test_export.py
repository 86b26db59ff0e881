"""The planner's problem in the hands of other solvers."""

import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.policy import PolicyProblem
from tests.land.cities import table, town
from tests.other_solver import solve_elsewhere, solve_file

CITY = town(regulations=table("regulation,zone,limit; cap,centre,35; cap,south,90"))
POLICY = {
    "maximize": "welfare",
    "subsidy": {"name": "voucher", "agent": "poor", "by": ["zone"], "bounds": [0, 3]},
}
pytestmark = pytest.mark.filterwarnings("ignore:This export holds")


def planned(bound=24):
    problem = PolicyProblem(CITY, POLICY, formulation="clearing")
    problem.model.mix = pyo.Constraint(expr=sum(problem.model.located["poor", "centre", :]) >= bound)
    return problem


def values(component):
    return {key: pyo.value(member) for key, member in component.items()}


@pytest.mark.parametrize("cold", [True, False])
def test_another_solver_finds_the_optimum_in_the_export(tmp_path, cold):
    problem = planned()
    model = pickle.loads(pickle.dumps(problem.export(cold=cold)))
    assert problem.solve(starts=1).shadow_price("mix") != 0
    assert ("holds fixed which limits bind" in model.doc) != cold
    solve_elsewhere(model, tmp_path, bound_relax_factor=1e-8 * cold)
    for name in "located", "rent", "welfare":
        assert values(model.component(name)) == approx(values(problem.model.component(name)), abs=1e-4)
    assert values(model.decision) == approx(values(problem.model.decision), abs=1e-3)


def test_the_command_exports_a_policy(models, tmp_path):
    policy = models / "prototype/policies/upzoning.toml"
    assert main(["export", str(models / "prototype"), str(policy), "--out", str(tmp_path)]) == 0
    found, problem = solve_file(tmp_path / "model.nl"), PolicyProblem(rb.load(models / "prototype"), policy)
    problem.solve(starts=1)
    assert {one.name: found[one.name] for one in problem.model.units.values()} == approx(
        {one.name: pyo.value(one) for one in problem.model.units.values()}, abs=1e-3
    )


def test_what_is_not_one_algebraic_program_is_refused():
    with pytest.raises(rb.InputError, match="Use 'clearing'"):
        PolicyProblem(CITY, POLICY, formulation="reduced").export()
    with pytest.raises(rb.InputError, match="levels, projects or scenarios"):
        PolicyProblem(CITY, POLICY | {"subsidy": {"name": "s", "zone": "north", "levels": [0, 1]}}).export()


def test_another_solver_proves_the_same_optimum_and_dual_is_its_slope():
    pytest.importorskip("pyomo_pounce")
    problem, higher = planned(), planned(24.01)
    m = problem.model
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert problem.solve(starts=1, solver="pounce").run.solver == "pounce"
    higher.solve(starts=1)
    assert m.dual[m.mix] == approx(pyo.value(higher.model.welfare - m.welfare) / 0.01, rel=1e-2)
