"""Bugs planted on the solvers' side are caught, because the certificate shares none of their equations."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rbsm_opt import ConvergenceError
from rbsm_opt.assignment import certificate, custom
from rbsm_opt.assignment.data import Data
from tests.assignment.markets import FORMS, market_of, random_case

VALUES = [[12, 4, 2], [8, 7, 6], [7, 5, 2]]


def test_the_certificate_imports_only_the_input_the_answer_and_their_labels():
    trees = [ast.parse(file.read_text()) for file in Path(certificate.__file__).parent.glob("*.py")]
    modules = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    ours = {name.split(".")[2] for name in modules if name.startswith("rbsm_opt.assignment")}
    assert ours == {"certificate", "inputs", "answer", "labels"}


@pytest.mark.parametrize("extreme", ["min", "max"])
@pytest.mark.parametrize("form", FORMS)
def test_a_wrong_formula_for_bids_is_caught(form, extreme, monkeypatch):
    case = random_case(6, form, most=6, least=4)
    case.reserve *= 0
    kind = type(Data.of(case.market()._inputs).utility)
    for name in ("bid", "one_bid")[kind is custom.Custom :]:
        right = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, right=right: right(*given[:-1], 1.0001 * given[-1]))
    with pytest.raises(ConvergenceError, match="fail the certificate"):
        case.market().solve(prices=extreme)


def closed(data):
    return data.without(data.values == 12)


@pytest.mark.parametrize("formulation", ["game", "lp"])
@pytest.mark.parametrize(
    "bug",
    [
        closed,
        lambda data: replace(data, reserves=data.reserves + np.array([5, 5, 5, 0])),
        lambda data: replace(data, units=data.units + 1),
        lambda data: replace(data, counts=data.counts - [0, 0, 1]),
        lambda data: replace(data, values=data.values[::-1]),
    ],
    ids=["a pair closed", "reserves raised", "units added", "a buyer lost", "buyers swapped"],
)
def test_a_market_that_the_solvers_misread_is_caught(bug, formulation, monkeypatch):
    right = Data.of
    monkeypatch.setattr(Data, "of", lambda market: bug(right(market)))
    with pytest.raises(ConvergenceError, match="fail the certificate"):
        market_of(VALUES).solve(formulation, prices="min")
