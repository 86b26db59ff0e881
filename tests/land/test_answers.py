"""Answers from elsewhere: a right one passes as it stands, a wrong one fails, and a gap in one is named."""

import shutil
import subprocess
import sysconfig

import pyomo.environ as pyo
import pytest

import rbsm_opt as rb
import rbsm_opt.solvers.ipopt
from rbsm_opt.cli import main
from tests.components import varied_town
from tests.land.cities import random_city, table, town
from tests.other_solver import solve_elsewhere

pytestmark = pytest.mark.filterwarnings("ignore:This export of")


def capped():
    return town(
        supply={"entry": "free"}, reserve_rent=1.0, rent_caps=table("zone,type,value; centre,flat,2.5")
    )


def responding():
    return town(
        supply={"entry": "free"},
        options=table("zone,type,stock; centre,house,20; centre,flat,0; north,house,30; south,flat,9"),
        regulations=table("regulation,zone,limit; cap,centre,22; closed,south,9"),
        demolition_rents=table("zone,value; north,1"),
        demolition={"scale": 1.2},
        attachment=[{"by": "zone", "strength": 0.5}],
    )


@pytest.fixture(scope="module")
def prototype(models):
    return rb.load(models / "prototype")


@pytest.fixture(scope="module")
def solved(prototype):
    return prototype.solve("newton")


@pytest.mark.parametrize("city", [varied_town, capped, responding, "commuters", *range(6)])
def test_a_saved_result_passes(models, tmp_path, city):
    city = (
        city() if callable(city) else rb.load(models / city) if isinstance(city, str) else random_city(city)
    )
    (result := city.solve("newton")).save(tmp_path)
    assert (found := rb.check(city, tmp_path))
    assert found.residuals.keys() == result.residuals.keys()


@pytest.mark.parametrize(
    ("name", "column", "condition"),
    [
        ("location", "count", "location"),
        ("rents", "rent", "rents"),
        ("rents", "units", "vacancy"),
        ("supply", "new_units", "supply"),
        ("bid_levels", "level", "location"),
        ("attributes", "mean_income", "attributes"),
        ("shadow_prices", "shadow_price", "supply"),
    ],
)
def test_one_wrong_cell_fails_and_one_absent_cell_is_named(prototype, solved, name, column, condition):
    tables = solved.tables()
    tables[name].loc[0, column] -= 1e-4
    found = rb.check(prototype, tables)
    assert not found
    assert condition in found.failed
    assert rb.check(prototype, tables, tol=1e-2)
    for lacking in tables | {name: tables[name][1:]}, {key: tables[key] for key in tables.keys() - {name}}:
        with pytest.raises(rb.InputError, match=f"lacks .* the table {name}"):
            rb.check(prototype, lacking)


def test_the_answer_of_another_market_fails(prototype, solved):
    assert "limits" in rb.check(prototype.with_limit("land", "centre", 6), solved.tables()).failed
    with pytest.raises(rb.InputError, match="no zone 'east'"):
        rb.check(town(), solved.tables())


@pytest.mark.parametrize(
    ("formulation", "city"),
    [
        *(
            (name, city)
            for name in ("clearing", "dual", "entropy")
            for city in (varied_town, responding, None)
        ),
        ("clearing", capped),
    ],
)
def test_a_solved_export_passes_and_an_unsolved_one_does_not(prototype, formulation, city):
    city = city() if city else prototype
    model = city.build(formulation).export(cold=True)
    if formulation == "entropy":
        with pytest.raises(rb.InputError, match="import suffix `dual`"):
            rb.check(city, model)
    else:
        assert not rb.check(city, model, tol=1e-2)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("rbsm.ipopt").solve(model, options={"tol": 1e-11})
    assert (found := rb.check(city, model, tol=1e-7)), str(found)


@pytest.fixture(scope="module")
def exported(prototype):
    model = prototype.build("clearing").export()
    assert rb.check(prototype, model)
    return model


@pytest.mark.parametrize(
    "name", ["located", "new_units", "units", "market_rent", "zone_attribute", "level", "gamma"]
)
def test_no_variable_of_an_export_is_mended(prototype, exported, name):
    model = exported.clone()
    variable = next(iter(model.component(name).values()))
    variable.set_value(variable.value - 1e-3, skip_validation=True)
    assert not rb.check(prototype, model)


def test_added_constraints_are_checked_with_their_problem(tmp_path):
    problem = town().build("clearing")
    problem.model.few = pyo.Constraint(expr=sum(problem.model.located["rich", "centre", :]) <= 10)
    model = solve_elsewhere(problem.export(cold=True), tmp_path)
    assert rb.check(problem, model, tol=1e-7)
    assert not rb.check(town(), model, tol=1e-2)
    problem.model.curved = pyo.Constraint(expr=problem.model.units["north", "flat"] ** 2 <= 400)
    with pytest.raises(rb.InputError, match="nonlinear"):
        rb.check(problem, model)


POUNCE = shutil.which("pounce", path=sysconfig.get_path("scripts"))


@pytest.mark.skipif(not POUNCE, reason="needs a solver that reads .nl files")
@pytest.mark.parametrize("formulation", ["clearing", "entropy", "dual"])
def test_the_command_checks_a_sol_file(models, tmp_path, capsys, formulation):
    city, sol = str(models / "prototype"), tmp_path / "model.sol"
    main(["export", city, "--cold", "--formulation", formulation, "--out", str(tmp_path)])
    for option, status, verdict in ("tol=1e-11", 0, "an equilibrium"), ("max_iter=2", 4, "no equilibrium"):
        subprocess.run([POUNCE, "model.nl", "-AMPL", option], cwd=tmp_path, capture_output=True)
        capsys.readouterr()
        assert main(["check", city, "--answer", str(sol), "--tol", "1e-6"]) == status
        assert capsys.readouterr().out.startswith(f"The answer is {verdict}")
    (tmp_path / "model.col").write_text("x\n")
    for damage, message in [
        (lambda: None, "not those of the .col"),
        (lambda: sol.write_text(sol.read_text()[:200]), "holds no solution"),
        ((tmp_path / "model.row").unlink, "needs its .col and .row"),
    ]:
        damage()
        assert main(["check", city, "--answer", str(sol)]) == 2
        assert message in capsys.readouterr().err
