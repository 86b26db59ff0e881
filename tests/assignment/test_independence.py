"""Bugs planted on the solvers' side are caught, because the certificate shares none of their equations."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rbsm_opt import ConvergenceError
from rbsm_opt.assignment import certificate, forest, game, verdict
from rbsm_opt.assignment.bids import Bids, Custom
from tests.assignment.markets import FORMS, market_of, random_case

VALUES = [[12, 4, 2], [8, 7, 6], [7, 5, 2]]


def test_the_certificate_imports_only_the_input_and_the_answer():
    trees = [ast.parse(Path(module.__file__).read_text()) for module in (certificate, verdict)]
    modules = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    ours = {name.split(".")[2] for name in modules if name.startswith("rbsm_opt.assignment")}
    assert ours == {"certificate", "data"}


@pytest.mark.parametrize("extreme", ["min", "max"])
@pytest.mark.parametrize("form", FORMS)
def test_a_wrong_formula_for_bids_is_caught(form, extreme, monkeypatch):
    case = random_case(6, form, most=6, least=4)
    case.reserve *= 0
    kind = type(case.market()._bids)
    for name in ("indifference", "one_indifference")[kind is Custom :]:
        right = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, right=right: right(*given[:-1], 1.0001 * given[-1]))
    with pytest.raises(ConvergenceError, match="fail the certificate"):
        case.market().solve(prices=extreme)


@pytest.mark.parametrize("formulation", ["game", "lp"])
@pytest.mark.parametrize(
    "bug",
    [
        lambda data: replace(data, pairs=data.pairs[data.pairs.value != 12]),
        lambda data: replace(data, reserves=data.reserves + np.array([5, 5, 5, 0])),
        lambda data: replace(data, units=data.units + 1),
        lambda data: replace(data, counts=data.counts - [0, 0, 1]),
        lambda data: replace(data, pairs=replace(data.pairs, value=1.001 * data.pairs.value)),
    ],
    ids=["a pair closed", "reserves raised", "units added", "a buyer lost", "values off"],
)
def test_a_market_that_the_solvers_misread_is_caught(bug, formulation, monkeypatch):
    right = Bids.of
    monkeypatch.setattr(Bids, "of", lambda market: right(bug(market)))
    with pytest.raises(ConvergenceError, match="fail the certificate"):
        market_of(VALUES).solve(formulation, prices="min")


@pytest.mark.parametrize("extreme", ["min", "max"])
def test_budgets_that_the_search_ignores_are_caught(extreme, monkeypatch):
    monkeypatch.setattr(Bids, "overspending", np.zeros(4, bool))
    with pytest.raises(ConvergenceError, match="budgets"):
        market_of([[310], [300]], wealth=[240, 280]).solve(prices=extreme)


def test_a_limit_that_is_called_attained_is_caught(monkeypatch):
    right = forest.Pricing._set
    monkeypatch.setattr(
        forest.Pricing, "_set", lambda *given: right(*given[:-1], given[-1]._replace(strict=False))
    )
    with pytest.raises(ConvergenceError, match="buyers"):
        market_of([[310], [300]], wealth=[240, 280]).solve(prices="min")


def test_a_false_claim_that_there_is_no_equilibrium_is_caught(monkeypatch):
    right = Bids.of
    monkeypatch.setattr(Bids, "of", lambda market: right(replace(market, wealth=np.array([5.0, 5.0]))))
    for wealth in ([5, 4], [5, 6]):
        with pytest.raises(ConvergenceError, match="fail the certificate"):
            market_of([[10], [11]], wealth=wealth).solve(prices="min")


def test_one_extreme_is_not_lost_because_the_other_fails(monkeypatch):
    right = game.Game.run

    def run(search):
        found = right(search)
        return replace(found, prices=found.prices * 1.01) if search.extreme == "min" else found

    monkeypatch.setattr(game.Game, "run", run)
    result = market_of(VALUES).solve()
    assert result.prices["max_price"].tolist() == [12, 5, 4]
    assert result.prices["min_price"].isna().all()
    assert result.warnings[0].startswith("There are no minimum prices in this result.")
    assert set(result.allocation["equilibrium"]) == {"max"}
