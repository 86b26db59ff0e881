"""The IPOPT in CasADi's wheel, which serves where there is no cyipopt."""

import re
import runpy
import sys
import tomllib
from pathlib import Path

import pyomo.environ as pyo
import pytest
from packaging.requirements import Requirement
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import InputError, solvers
from rbsm_opt.solvers import run
from rbsm_opt.solvers.ipopt import Nlp, solve_nlp


def test_without_cyipopt_the_rents_are_the_same_and_the_verdict_names_the_solver(models, monkeypatch):
    market = rb.load(models / "prototype")
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    chosen, expected = runpy.run_path(solvers.__file__), market.solve("newton")
    assert chosen["IPOPT_NAME"] == "IPOPT from CasADi"
    monkeypatch.setattr(run, "HAS_CYIPOPT", chosen["HAS_CYIPOPT"])
    for name in "clearing", "entropy", "dual", "reduced":
        result = market.solve(name)
        assert f"({name}, {solvers.IPOPT_NAME}, " in str(result)
        assert result.rents.to_numpy() == approx(expected.rents.to_numpy(), abs=1e-8)


def test_no_module_imports_cyipopt_outright():
    files = Path(rb.__file__).parent.rglob("*.py")
    assert not [file for file in files if re.search("(import|from) cyipopt", file.read_text("utf-8"))]


@pytest.fixture
def household(monkeypatch):
    """It spends 10 on space at a rent of 2, and on at most 4 of goods. CasADi's IPOPT solves it."""
    monkeypatch.setattr(run, "HAS_CYIPOPT", False)
    m = pyo.ConcreteModel()
    m.space, m.goods = pyo.Var(initialize=4), pyo.Var(bounds=(0, 4), initialize=1)
    m.budget = pyo.Constraint(expr=2 * m.space + m.goods <= 10)
    m.utility = pyo.Objective(expr=pyo.log(m.space) + pyo.log(m.goods), sense=pyo.maximize)
    return m


def test_multipliers_are_the_closed_form_and_start_the_next_solve(household):
    nlp = Nlp(household)
    cold, warm = nlp.solve(), nlp.solve(warm=True)
    assert cold.multiplier(household.budget) == approx(1 / 6)
    assert cold.bound_multiplier(household.goods) == approx(1 / 4 - 1 / 6)
    assert warm.converged
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("bad", [{"tol": -1}, {"max_iter": 2**32}, {"mu_strategy": "quick"}, {"toll": 1}])
def test_a_bad_option_is_refused(household, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        solve_nlp(household, options=bad)


def test_an_error_in_a_callback_reaches_the_caller(household, monkeypatch):
    monkeypatch.setattr("rbsm_opt.solvers.evaluator.Evaluator.hessian", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solve_nlp(household)


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_wheel"),
    [
        ("3.11", "linux", "x86_64", True),
        ("3.13", "linux", "aarch64", True),
        ("3.13", "darwin", "arm64", True),
        ("3.13", "win32", "AMD64", True),
        ("3.13", "darwin", "x86_64", False),
        ("3.13", "win32", "ARM64", False),
        ("3.14", "linux", "x86_64", False),
        ("3.14", "win32", "AMD64", False),
    ],
)
def test_pip_asks_for_cyipopt_only_where_it_has_a_wheel(models, python, system, machine, has_wheel):
    needs = tomllib.loads((models.parent / "pyproject.toml").read_text())["project"]["dependencies"]
    (cyipopt,) = (Requirement(need) for need in needs if need.startswith("cyipopt"))
    where = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    assert cyipopt.marker.evaluate(where) == has_wheel


def test_the_conda_environment_has_every_other_dependency(models):
    needs = tomllib.loads((models.parent / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = (models.parent / "environment.yml").read_text().partition("- pip:")[2].split()[1::2]
    assert set(listed) == {need for need in needs if not need.startswith("cyipopt")}
