from itertools import product

import numpy as np
import pytest
from pytest import approx

from rbsm_opt import InputError
from rbsm_opt.assignment import count_structures
from rbsm_opt.assignment.certificate import certify
from rbsm_opt.assignment.data import ExtremePrices, Holdings
from tests.assignment.markets import is_equilibrium, market_of, random_case

VALUES = [[12, 4, 2], [8, 7, 6], [7, 5, 2]]
BEST = [(0, 0, 1), (1, 2, 1), (2, 1, 1)]


def named(prices):
    return {f"g{i}": price for i, price in enumerate(prices)}


@pytest.mark.parametrize(
    ("prices", "rows", "extreme", "failures"),
    [
        ((3, 1, 0), BEST, "min", []),
        ((12, 5, 4), BEST, "max", []),
        ((3, 1, 0), BEST, "max", ["chains"]),
        ((4, 2, 1), BEST, "min", ["chains"]),
        ((3 + 1e-7, 1, 0), BEST, "min", ["chains"]),
        ((3 - 1e-7, 1, 0), BEST, "min", ["buyers", "chains"]),
        ((2, 0, -1), BEST, "min", ["sellers"]),
        ((12, 5, 4), [(0, 3, 1), *BEST[1:]], "max", ["sellers"]),
        ((3, 1, 0), [*BEST[:2], (2, 0, 1)], "min", ["clearing", "sellers", "chains"]),
        ((3, 1, np.nan), BEST, "min", ["clearing", "budgets", "buyers", "sellers", "chains"]),
    ],
)
def test_the_certificate_names_each_condition_that_fails(prices, rows, extreme, failures):
    found = certify(
        market_of(VALUES)._data, ExtremePrices.at(np.array([*prices, 0.0]), Holdings.of(rows)), extreme
    )
    assert found.failures == failures


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7])
def test_verify_agrees_with_trying_every_allocation_and_shows_a_true_imbalance(seed):
    case = random_case(seed, "linear", least=2)
    market, (m, n) = case.market(), case.values.shape
    allocations = [
        held for held in product([None, *range(n)], repeat=m) if all(held.count(k) < 2 for k in range(n))
    ]
    low = market.solve().prices["min_price"].to_numpy()
    for change in product([-1, 0, 1], repeat=n):
        prices = np.maximum(low + change, case.reserve)
        verdict = market.verify(named(prices))
        assert bool(verdict) == any(is_equilibrium(case, prices, held) for held in allocations)
        over, under = verdict.overdemanded, verdict.underdemanded
        assert bool(verdict) == (over is None and under is None)
        assert over is None or over.count > over.units
        assert under is None or under.count < under.units


def test_verify_names_the_goods_and_buyers():
    market = market_of(VALUES)
    cheap, dear = market.verify(named([0, 0, 0])), market.verify(named([13, 5, 4]))
    assert (cheap.overdemanded.goods, cheap.overdemanded.buyers) == (("g0",), ("b0", "b1", "b2"))
    assert "Underdemanded: 'g0', with 1 unit for 0 buyers" in str(dear)
    assert market.verify(named([3, 1, -1])).below_reserve == ("g2",)
    assert market.verify(named([5, 2, 1])).allocation["good"].tolist() == ["g0", "g2", "g1"]


def test_verify_counts_units_in_millions():
    market = market_of([[5], [3]], count=[2_000_000, 1], units=2_000_000)
    assert market.verify({"g0": 4})
    assert market.verify({"g0": 2}).overdemanded.count == 2_000_001


@pytest.mark.parametrize("form", ["linear", "log", "crra"])
@pytest.mark.parametrize("seed", range(4))
def test_samples_are_equilibria_between_the_extremes(form, seed):
    case = random_case(seed, form, most=5, least=3)
    result = case.market().solve()
    samples = result.sample(3, seed=seed)
    for _, prices in samples.iterrows():
        found = result.between(prices)
        held = dict(zip(found.allocation["buyer"], found.allocation["good"].str[1:].map(int), strict=True))
        assert is_equilibrium(case, prices.to_numpy(), [held.get(f"b{a}") for a in range(len(case.wealth))])
        assert found.prices.to_numpy() == approx(prices.to_numpy())


def test_raising_one_reserve_lifts_the_prices_that_hang_from_it():
    result = market_of(VALUES).solve()
    assert result.between(named([3, 1, 2])).prices.tolist() == [5, 3, 2]
    assert result.sample(2, seed=1).equals(result.sample(2, seed=1))
    assert not result.sample(2, seed=0).equals(result.sample(2, seed=1))
    with pytest.raises(InputError, match=r"good 'g2' .* Choose from 0 to 4"):
        result.between(named([3, 1, 5]))


def test_the_count_of_structures_is_the_paper_s():
    assert count_structures(10, 10) == approx(8.5e15, rel=0.01)
    assert 10**5564 < count_structures(1000, 1000) < 10**5566


def test_the_enumeration_has_as_many_structures_as_the_formula():
    structures = market_of(np.ones((3, 4))).structures()
    assert sum(None not in s.allocation.values() for s in structures) == count_structures(3, 4) == 384


@pytest.mark.parametrize("form", ["linear", "log", "power"])
@pytest.mark.parametrize("seed", range(3))
def test_every_structure_that_satisfies_theorem_3_has_the_minimum_prices(form, seed):
    market = random_case(seed, form, least=2).market()
    found = np.array([s.prices for s in market.structures() if s.is_equilibrium])
    assert len(found)
    assert np.abs(found - market.solve().prices["min_price"].to_numpy()).max() < 1e-9


def test_only_tiny_markets_are_enumerated():
    with pytest.raises(InputError, match="up to 5 buyers"):
        market_of(np.ones((6, 2))).structures()
