from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import InfeasibleError, InputError
from rbsm_opt.assignment import affine, bracketed, solving
from rbsm_opt.assignment.certificate import certify
from rbsm_opt.assignment.data import ExtremePrices, Holdings, PriceBound
from tests.assignment.markets import (
    BOUNDED,
    JUST_ABOVE,
    brute_force_with_budgets,
    budget_case,
    is_equilibrium,
    market_of,
)

pytestmark = pytest.mark.usefixtures("no_second_attempt")
NAN = np.nan


def two_buyers():
    return market_of([[310], [300]], wealth=[240, 280], reserve=200)


def held(result):
    """Each buyer's good at the minimum prices, and at the maximum."""
    goods = {(at, buyer): int(good[1:]) for at, buyer, good, _ in result.allocation.to_numpy()}
    return [[goods.get((at, buyer)) for buyer in result.market._data.buyers] for at in ("min", "max")]


def outcome(market, **options):
    try:
        result = market.solve(**options)
        return np.column_stack([result.prices, result.min_attained.to_numpy(bool)])
    except InfeasibleError:
        return None


def test_one_buyer_pays_from_the_reserve_to_the_budget():
    result = market_of([[300]], wealth=280, reserve=200).solve()
    assert result.tables()["prices"].to_numpy().tolist() == [["g0", 200, 280, True]]
    assert result.chains.loc["max", "against"].tolist() == ["budget:b0"]


def test_a_minimum_that_a_rival_could_still_pay_is_only_a_limit(tmp_path):
    market = two_buyers()
    result = market.solve()
    result.save(tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/prices.csv").to_numpy().tolist() == [["g0", 240, 280, False]]
    assert held(result) == [[None, 0]] * 2
    assert result.chains["against"].tolist() == ["budget:b0", "budget:b1"]
    assert "only a limit for 1 good ('g0')" in result.warnings[1]
    verdicts = [bool(market.verify({"g0": price})) for price in (240, 240 + 1e-9, 280, 280 + 1e-9)]
    assert verdicts == [False, True, True, False]
    assert 240 < result.between({"g0": 240}).prices["g0"] < 240 + 1e-6
    assert market.solve(prices="max").min_attained.isna().all()


@pytest.mark.parametrize("form", BOUNDED)
def test_budgets_are_decided_as_by_brute_force(form):
    seen = set()
    for seed in range(45):
        case = budget_case(seed, form)
        if seed % 5 == 0:
            case.wealth[:] = case.wealth[0]
        market, expected = case.market(), brute_force_with_budgets(case)
        if expected is None:
            seen.add("none")
            for extreme in ("min", "max"):
                with pytest.raises(InfeasibleError):
                    market.solve(prices=extreme)
            continue
        result = market.solve()
        (low, high), attained = result.prices.to_numpy().T, result.min_attained.to_numpy(bool)
        seen.add(bool(attained.all()))
        assert high == approx(expected[1], abs=1e-8)
        assert low == approx(expected[0], abs=1e-3)
        assert (np.abs(low - expected[0]) < 1e-10).tolist() == attained.tolist()
        above = low + JUST_ABOVE * ~attained if form == "linear" else result._found["min"].attained[:-1]
        for prices, goods in zip((above, high), held(result), strict=True):
            assert is_equilibrium(case, prices, goods)
    assert seen == {"none", True, False}


@pytest.mark.parametrize("seed", [*range(14), 22, 41, 105])
def test_every_way_of_searching_gives_the_same_answer_in_larger_markets(seed, monkeypatch):
    sizes = {"most": 22, "least": 8} if seed > 100 else {"most": 12}
    case, rng = budget_case(seed, "linear", **sizes), np.random.default_rng(seed)
    count, units = (rng.integers(1, 2 + 2 * (seed % 4 == 0), size) for size in case.values.shape)
    market = case.market(count=count, units=units)
    expected = outcome(market)
    monkeypatch.setattr(affine, "LENGTH", 1)
    others = [outcome(market, trace=True)]  # nothing is pooled
    monkeypatch.setattr(solving, "closed_form", lambda bids: None)
    monkeypatch.setattr(bracketed, "FEW", 0)
    for found in [*others, outcome(market)]:
        assert found is None if expected is None else found == approx(expected, abs=1e-9)


@pytest.mark.parametrize("formulation", ["game", "lp"])
class TestBothFormulations:
    def test_equal_budgets_for_one_good_leave_no_equilibrium(self, formulation):
        with pytest.raises(InfeasibleError, match=r"buyers 'b1' and 'b2' .* on 'g0' at 5\.") as caught:
            market_of([[4, 9], [10, NAN], [11, NAN]], wealth=5).solve(formulation)
        assert caught.value.details["buyers"] == ["b1", "b2"]
        assert caught.value.details["unsold"] == ["g0"]

    def test_a_keen_buyer_who_is_priced_out_does_no_harm(self, formulation):
        result = market_of([[100], [10], [12]], wealth=[5, 50, 50]).solve(formulation)
        assert result.prices.iloc[0].tolist() == [10, 12]
        assert "A2 fails for 1 pair: buyer 'b0'" in result.warnings[0]

    def test_a_reserve_above_wealth_keeps_the_good_unsold(self, formulation):
        result = market_of([[100, 3]], wealth=5, reserve=[6, 0]).solve(formulation)
        assert result.prices.to_numpy().tolist() == [[6, 6], [0, 3]]

    def test_a_maximum_is_held_down_by_the_winner_s_budget(self, formulation):
        result = market_of([[10], [2]], wealth=5).solve(formulation)
        assert result.prices.iloc[0].tolist() == [2, 5]
        assert ("'game' found the maximum" in result.warnings[-1]) == (formulation == "lp")


def test_unequal_budgets_conflict_where_a_third_buyer_ties_their_goods():
    with pytest.raises(InfeasibleError, match="'g0' at 5 and 'g1' at 7") as caught:
        market_of([[20, NAN], [NAN, 20], [10, 12]], wealth=[5, 7, 50]).solve()
    assert caught.value.details["buyers"] == ["b0", "b1"]


def test_a_row_of_identical_buyers_can_conflict_with_itself():
    assert market_of([[10]], wealth=5, count=10**9, units=10**9).solve().prices.iloc[0].tolist() == [0, 5]
    with pytest.raises(InfeasibleError, match="the buyers 'b0'"):
        market_of([[10]], wealth=5, count=10**9 + 1, units=10**9).solve()


def test_a_buyer_who_is_indifferent_at_the_budget_makes_room_for_one_who_is_not():
    for values in ([[5], [9]], [[9], [5]]):
        result = market_of(values, wealth=5).solve()
        assert result.tables()["prices"].to_numpy().tolist() == [["g0", 5, 5, True]]
        assert held(result) == [[0 if v == [9] else None for v in values]] * 2


def test_an_equilibrium_in_which_a_buyer_spends_everything_need_not_be_the_highest():
    market = market_of([[100, 10], [20, 18]], wealth=[5, 50])
    assert market.solve().prices["max_price"].tolist() == [7, 5]
    lower = ExtremePrices.at(np.array([5.0, 3, 0]), Holdings.of([(0, 0, 1), (1, 1, 1)]))
    assert certify(market._data, lower, "max").failures == ["chains"]


class TestWhereOnlyTheWayThereProvesTheMinimum:
    """b0 and b1 are priced out of g0 together, and the rich b2 pulls up the goods that they fall back on."""

    market = market_of([[100, 10, NAN], [100, NAN, 10], [20, 18, 18]], wealth=[5, 5, 50])

    def test_it_is_found(self):
        result = self.market.solve()
        assert result.prices["min_price"].tolist() == [5, 3, 3]
        assert not result.min_attained.any()

    def test_it_is_not_certified_without_its_proof_or_with_a_false_one(self):
        found = self.market.solve()._found["min"]
        unfounded = PriceBound(np.array([0]), np.array([5.0]), np.array([True]), Holdings.of([(0, 0, 1)]))
        twice = unfounded._replace(holdings=Holdings.of([(0, 0, 2)]))
        for proof in ((), (unfounded,), (twice,)):
            assert certify(self.market._data, replace(found, proof=proof), "min").failures == ["chains"]


def test_prices_that_rest_on_a_budget_move_with_it():
    result = market_of([[310, NAN], [300, 100], [NAN, 90]], wealth=[240, 280, 500]).solve()
    assert result.prices.to_numpy().tolist() == [[240, 280], [40, 90]]
    assert result.wealth_effects("b0").tolist() == approx([1, 1])
    assert result.wealth_effects("b1", "max").tolist() == approx([1, 0])
    assert result.value_effects("b1", "g1").tolist() == approx([0, 1])


def test_an_effect_is_refused_where_the_smallest_change_makes_prices_jump():
    result = TestWhereOnlyTheWayThereProvesTheMinimum.market.solve()
    with pytest.raises(InputError, match="no such derivative"):
        result.wealth_effects("b0")


@pytest.mark.parametrize("form", ["linear", "power"])
def test_samples_are_equilibria_where_budgets_bind(form):
    for seed in (0, 3, 6):
        case = budget_case(seed, form, most=5, least=4)
        market = case.market()
        assert all(market.verify(prices) for _, prices in market.solve().sample(3).iterrows())


def test_the_trace_shows_a_budget_as_case_4():
    steps = two_buyers().solve(prices="min", trace=True).trace
    assert steps.query("case == 4")[["buyer", "good"]].to_numpy().tolist() == [["b0", "g0"]]


def test_a_buyer_without_wealth_takes_what_is_free():
    result = market_of([[1 / 3, 2 / 3], [1, 1]], wealth=[0, 5], reserve=[0, -1 / 3]).solve()
    assert result.prices.to_numpy() == approx(np.array([[0, 0], [0, 0]]))
    assert held(result)[1] == [1, 0]


def test_a_limit_below_the_reserve_proves_nothing():
    below = ExtremePrices(
        np.array([5.0, 0]), Holdings.of([(0, 1, 1)]), np.array([True, False]), np.array([5.1, 0])
    )
    found = certify(market_of([[10]], wealth=5, reserve=6)._data, below, "min")
    assert (found.failures, found.proves_none_exists) == (["sellers"], False)


def test_a_maximum_that_only_the_way_there_proves():
    """Priced out of g0 and g1, both b0 and b1 would turn to g2, and the rich b2 can replace only one."""
    market = market_of([[100, NAN, 10], [NAN, 100, 10], [20, 20, 18]], wealth=[5, 5, 50])
    found = market.solve(prices="max")._found["max"]
    assert found.prices.tolist() == [5, 5, 3, 0]
    too_low = tuple(bound._replace(prices=bound.prices - 1) for bound in found.proof)
    for proof in (), too_low:
        assert certify(market._data, replace(found, proof=proof), "max").failures == ["chains"]
