"""Faults planted on the solvers' side are caught, however large some input is."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import ConvergenceError
from rbsm_opt.rental import check, equilibrium, search
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.households import Consumption, Incomes, QualityTerm
from tests.rental.markets import ladder


def plant(monkeypatch, owner, name, fault):
    """From now on, what this function returns passes through `fault`."""
    sound = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: fault(sound(*arguments)))


def test_the_check_imports_nothing_of_the_package_but_types():
    statements = ast.parse(Path(check.__file__).read_text()).body
    run = [node for top in statements if not isinstance(top, ast.If) for node in ast.walk(top)]
    assert not [node for node in run if isinstance(node, ast.ImportFrom) and "rbsm_opt" in node.module]


@pytest.mark.parametrize("formulation", ["lemma", "game"])
@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [
        (QualityTerm, "shape", lambda x: x * 1.001),
        (RentalData, "quality", lambda quality: quality + np.array([1e-5, 0, 0])),
        (RentalData, "quality", lambda quality: quality[::-1]),
        (Incomes, "at", lambda incomes: incomes + 0.01),
    ],
)
def test_a_fault_in_an_equation_that_the_formulations_share_is_caught(
    monkeypatch, formulation, owner, name, fault
):
    plant(monkeypatch, owner, name, fault)
    with pytest.raises(ConvergenceError, match="fail the check"):
        ladder([2, 1, 0], [2, 2, 2]).solve(formulation)


@pytest.mark.parametrize(
    ("formulation", "owner", "name", "fault", "condition"),
    [
        ("lemma", Consumption, "utility", lambda utility: 0.999 * utility, "households"),
        ("lemma", Consumption, "shift", lambda shift: shift - 1, "extreme"),
        ("lemma", equilibrium, "boundaries", lambda last: last + np.array([1, 0, 0]), "landlords"),
        ("lemma", equilibrium, "boundaries", lambda last: last - np.array([0, 0, 1]), "balance"),
        ("lemma", equilibrium, "income_ranges", lambda incomes: incomes[:, [0, 0]], "balance"),
        ("game", RentalData, "supply", lambda steps: steps._replace(cost=steps.cost + 5), "landlords"),
        ("game", RentalData, "supply", lambda steps: steps._replace(units=steps.units + 1), "landlords"),
    ],
)
def test_a_fault_in_one_formulation_fails_its_condition(
    monkeypatch, formulation, owner, name, fault, condition
):
    plant(monkeypatch, owner, name, fault)
    with pytest.raises(ConvergenceError, match=condition):
        ladder([2, 1, 0], [2, 2, 2]).solve(formulation, prices="max")


def test_tastes_that_the_solver_ignores_are_caught(monkeypatch):
    sound = RentalData.quality
    monkeypatch.setattr(RentalData, "quality", lambda data, values, weights=None: sound(data, values))
    tastes = pd.DataFrame({"group": ["keen", "cool"], "share": [0.5, 0.5], "h": [2, 0.5]})
    with pytest.raises(ConvergenceError, match="households"):
        ladder([1, 0], [2, 2], tastes=tastes).solve()


@pytest.mark.parametrize(("asked", "given"), [("max", "min"), ("min", "max")])
def test_an_equilibrium_that_is_not_the_extreme_one_is_caught(monkeypatch, asked, given):
    sound = equilibrium.differential_rents
    monkeypatch.setattr(equilibrium, "differential_rents", lambda data, values, _: sound(data, values, given))
    with pytest.raises(ConvergenceError, match=r"\(extreme\)"):
        ladder([2, 1, 0], [2, 2, 2]).solve(prices=asked)


LINEAR, RICH = {"utility": {"form": "linear"}}, {"income": {"low": 1e17, "high": 2e17}}
HUGE = {  # qualities and settings, in each of which category b lets for 15
    "incomes": ([9, 5, 0], LINEAR | RICH),
    "shift": ([9, 5, 0], {"utility": {"exponent": 1, "shift": 1e18}}),
    "outside": ([9, 5, 0], LINEAR | {"outside": -1e18}),
    "one rent": ([1e15, 5, 0], LINEAR | RICH),
    "all qualities": ([1e15 + 9, 1e15 + 5, 1e15], LINEAR),
}


@pytest.mark.parametrize("prices", ["min", "max"])
@pytest.mark.parametrize("huge", HUGE)
def test_no_huge_input_lets_a_wrong_rent_pass(monkeypatch, huge, prices):
    qualities, settings = HUGE[huge]
    market = ladder(qualities, [2, 2, 2], **settings)
    assert market.solve("lemma", prices=prices).rents["b"] == approx(15, abs=1e-12)
    for error in [0, 1e-5, 0], [0, -1e-5, 0], [1, 1, 0], [-1, -1, 0], [1, 1, 1]:
        with monkeypatch.context() as patch:
            plant(patch, equilibrium, "differential_rents", lambda rents, error=error: rents + error)
            with pytest.raises(ConvergenceError):
                market.solve("lemma", prices=prices)


def test_differences_in_quality_that_rounding_swallows_are_refused():
    market = ladder([2, 1, 0], [2, 2, 2])
    attributes = {"h": {"coefficient": 1}, "vast": {"coefficient": 1}}
    with pytest.raises(ConvergenceError, match="very large attributes"):
        market.replace(categories=market.categories.assign(vast=1e18), attributes=attributes).solve()


def test_a_huge_spread_in_one_category_leaves_the_estimate_as_it_is(tokyo):
    table = tokyo.categories
    table.loc["Takao 45-65", "sd"] = 1e12
    assert tokyo.replace(categories=table).fit(starts=1).parameters.tolist() == approx(
        [-2.168, 4.013], abs=5e-4
    )


def test_a_huge_rent_does_not_excuse_a_search_that_stops_short():
    market = ladder([0, 2, 1, 0], [5] * 4, **LINEAR | RICH)
    attributes = {"h": {"coefficient": {"value": 5, "free": True}}, "palace": {"coefficient": 1e9}}
    table = market.categories.assign(palace=[1, 0, 0, 0], mean=[1e9 + 10, 30, 20, 10], sd=1)
    with pytest.raises(ConvergenceError, match="nearby values still fit better"):
        market.replace(categories=table, attributes=attributes).fit("grid", starts=1, max_iterations=0)


def test_a_search_that_minimises_other_squares_is_caught(monkeypatch, tokyo):
    plant(monkeypatch, search.EstimationProblem, "errors", lambda errors: errors / 2)
    with pytest.raises(ConvergenceError, match="the checked rents leave"):
        tokyo.fit("grid", starts=1)
