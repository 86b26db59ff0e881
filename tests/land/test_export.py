"""Models that leave the toolkit, and solvers that come into it."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.components import assert_holds, varied_town
from tests.land.test_problem import TOWN, plain_answer
from tests.other_solver import solve_elsewhere, solve_file

each_export = pytest.mark.parametrize("formulation", ["clearing", "entropy", "dual"])
pytestmark = pytest.mark.filterwarnings("ignore:This export of")


@pytest.fixture(scope="module", params=["clearing", "entropy", "dual"])
def mixed(request):
    """A problem with constraints, one of them nonlinear unless it is `dual`, and its answer."""
    problem = rb.load(Path(__file__).parents[2] / "models" / "prototype").build(request.param)
    m = problem.model
    m.mixing = pyo.Constraint(
        m.zones, rule=lambda m, zone: sum(m.located["poor", zone, :]) >= 0.4 * sum(m.units[zone, :])
    )
    if request.param != "dual":
        m.bulk = pyo.Constraint(expr=m.units["south", "house"] * m.units["east", "house"] <= 40)
    return problem, problem.solve()


@pytest.mark.parametrize("cold", [True, False])
def test_another_solver_finds_the_answer_in_the_export(mixed, tmp_path, cold):
    problem, result = mixed
    model, formulation = problem.export(cold=cold), problem.formulation
    assert result.shadow_price("mixing").max() > 0.01
    assert formulation == "dual" or result.shadow_price("bulk") > 0.01
    assert (model.located.extract_values() == approx(result.location.to_dict(), abs=1e-2)) != cold
    assert ("holds the endogenous attributes" in model.doc) == (formulation != "clearing")
    solve_elsewhere(model, tmp_path)
    assert model.located.extract_values() == approx(result.location.to_dict(), abs=1e-5)
    assert min(row.uslack() for row in model.mixing.values()) == approx(0, abs=1e-5)


@each_export
def test_an_export_has_every_quantity_and_needs_only_pyomo(tmp_path, formulation):
    model = varied_town().build(formulation).export(cold=True)
    assert b"rbsm_opt" not in pickle.dumps(model)
    assert_holds(solve_elsewhere(model, tmp_path), varied_town().solve("newton"))


def test_an_export_says_what_it_holds_fixed_or_what_to_export_instead(models):
    with pytest.warns(UserWarning, match="holds the endogenous attributes"):
        rb.load(models / "prototype").build("dual").export()
    with pytest.raises(rb.InputError, match=r"grey box.*Export 'clearing'"):
        TOWN.build("reduced").export()


def test_the_command_writes_files_that_give_the_answer_by_name(models, tmp_path, capsys):
    assert main(["export", str(models / "prototype"), "--cold", "--out", str(tmp_path)]) == 0
    assert {"model.row", "model.gms", "model.bar", "README.txt"} <= {path.name for path in tmp_path.iterdir()}
    found, result = solve_file(tmp_path / "model.nl"), rb.load(models / "prototype").solve("newton")
    for name, table in ("units", result.units), ("market_rent", result.rents):
        expected = table.stack().to_dict()
        assert {key: found[f"{name}[{','.join(key)}]"] for key in expected} == approx(expected, abs=1e-5)
    assert main(["export", str(models / "tokyo"), "--out", str(tmp_path)]) == 2
    assert "needs a land one" in capsys.readouterr().err


def test_another_solver_gives_the_same_checked_answer(mixed):
    pytest.importorskip("pyomo_pounce")
    problem, expected = mixed
    result = problem.solve(solver="pounce")
    assert result.distance(expected) < 1e-7
    assert result.shadow_price("mixing").tolist() == approx(expected.shadow_price("mixing").tolist())
    assert (result.run.solver, result.warnings) == ("pounce", expected.warnings)
    assert result.run.iterations > 5


def test_the_command_takes_a_solver_and_its_options(models, capsys):
    pytest.importorskip("pyomo_pounce")
    command = ["solve", str(models / "prototype"), "--solver", "pounce"]
    assert main(command) == 0
    assert "(clearing, pounce" in capsys.readouterr().out
    assert main([*command, "--solver-option", "max_iter=2"]) == 4


class Sloppy:
    """Calls its point optimal, after moving one variable."""

    def __init__(self, error):
        self.error = error

    def solve(self, model, **_):
        results = pyo.SolverFactory("rbsm.ipopt").solve(model, options={"tol": 1e-11})
        model.level["rich"].value += self.error
        return results


class WithoutHsl(Sloppy):
    _log = "Exception of type: DYNAMIC_LIBRARY_FAILURE at line 90:\n Exception message: libhsl.so: absent\n"


def test_a_solvers_word_counts_for_nothing_and_its_last_digits_are_owned_up_to():
    with pytest.raises(rb.ConvergenceError, match="Sloppy stopped short of an equilibrium"):
        TOWN.solve(solver=Sloppy(1e-3))
    result = TOWN.solve(solver=Sloppy(1e-6))
    assert result.distance(plain_answer()) < 1e-9
    assert "Newton's method gave the last digits" in result.warnings[0]
    assert not TOWN.solve(solver=Sloppy(0)).warnings


@pytest.mark.parametrize(
    ("formulation", "options", "message"),
    [
        ("clearing", {"solver": "no-such-solver"}, "finds no solver 'no-such-solver'"),
        ("clearing", {"solver": SimpleNamespace(solve=print, available=lambda _: 1 / 0)}, "division by zero"),
        ("clearing", {"solver": WithoutHsl(0)}, "could not run: libhsl.so: absent"),
        ("clearing", {"solver": 3}, "solver is 3"),
        ("clearing", {"solver": "highs"}, "'highs' could not run"),
        ("clearing", {"solver": Sloppy(0), "max_iterations": 5}, "its own limit"),
        ("reduced", {"solver": "highs"}, "applies to clearing, entropy and dual"),
    ],
)
def test_a_solver_that_cannot_be_used_is_refused(formulation, options, message):
    with pytest.raises(rb.InputError, match=message):
        TOWN.solve(formulation, **options)
