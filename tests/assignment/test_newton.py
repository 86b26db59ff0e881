"""Newton's method, on GAME in closed form, ends at the prices that bracketing finds."""

import numpy as np
import pytest
from pytest import approx

from rbsm_opt.assignment import affine, game, solving
from tests.assignment.markets import budget_case, market_of, random_case

ROOT = {"form": "power", "exponent": 0.5}


def assert_same_without_bracketing(market, monkeypatch):
    expected = market.solve(trace=True)  # which is always bracketed
    monkeypatch.setattr(solving, "FEW", 0)
    monkeypatch.setattr(game, "BracketedScan", None)
    found = market.solve()
    assert found.prices.to_numpy() == approx(expected.prices.to_numpy(), abs=1e-9)
    assert found.min_attained.equals(expected.min_attained)


@pytest.mark.parametrize("form", ["own-alpha", "power", "crra", "own-power", "function"])
@pytest.mark.parametrize("seed", range(3))
def test_every_form_with_ties_and_pools(form, seed, monkeypatch):
    monkeypatch.setattr(affine, "LENGTH", 3)
    assert_same_without_bracketing(random_case(seed, form, most=12, least=8).market(), monkeypatch)


@pytest.mark.parametrize("form", ["exponential", "power", "own-power"])
@pytest.mark.parametrize("seed", [0, 3])
def test_budgets_that_bind(form, seed, monkeypatch):
    assert_same_without_bracketing(budget_case(seed, form, most=12, least=8).market(), monkeypatch)


@pytest.mark.parametrize(("utility", "unit"), [(ROOT, 4), ({**ROOT, "exponent": -2, "scale": -1e5}, 1)])
def test_buyers_who_spend_nearly_all_that_they_have(utility, unit, monkeypatch):
    rng = np.random.default_rng(0)
    values = unit * np.where(rng.random((40, 40)) < 0.2, rng.uniform(1, 5, (40, 40)), np.nan)
    assert_same_without_bracketing(market_of(values, utility, wealth=rng.uniform(100, 600, 40)), monkeypatch)


def test_bracketing_takes_over_where_tangents_lose_their_digits(monkeypatch):
    monkeypatch.setattr(solving, "FEW", 0)
    values = [[207, 3], [54, 47], [209, 128], [67, 169]]
    result = market_of(values, {"form": "log"}, wealth=[146, 110, 125, 97]).solve()
    assert result.prices["min_price"].tolist() == approx([125, 110])
