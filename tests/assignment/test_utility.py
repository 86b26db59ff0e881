import math

import numpy as np
import pytest
from pytest import approx

from rbsm_opt import ConvergenceError, InputError
from tests.assignment.markets import FORMS, market_of, random_case

LOG = {"form": "log"}


@pytest.mark.parametrize("form", FORMS)
def test_a_bid_leaves_the_buyer_as_well_off(form):
    case = random_case(0, form, least=3)
    case.values, case.reserve = np.nan_to_num(case.values), np.zeros(3)
    bids = case.market()._bids
    for buyer, held, good in np.ndindex(3, 3, 3):
        expected = case.bid(buyer, good, case.level(buyer, held, 1.5))
        own, other = bids.market.pairs.find(buyer, np.array([held, good]))
        assert bids.bid(own, 1.5, other) == approx(expected)
        assert bids.one_bid(own, 1.5, other) == approx(expected)


@pytest.mark.parametrize("scale", [1e-12, 1e15])
@pytest.mark.parametrize(("form", "degree"), [("linear", 1), ("log", 0), ("crra", -1)])
def test_the_unit_of_money_does_not_matter(form, degree, scale):
    case = random_case(6, form, most=8, least=5)
    expected = case.market().solve().prices.to_numpy()
    case.wealth, case.reserve = scale * case.wealth, scale * case.reserve
    case.values, case.outside = scale**degree * case.values, scale**degree * case.outside
    assert case.market().solve().prices.to_numpy() / scale == approx(expected)


def test_exponential_utility_survives_wealth_whose_exponential_overflows():
    market = market_of([[0.5], [0.25]], {"form": "exponential", "alpha": 1}, wealth=[5000, 3000])
    assert market.solve().prices.iloc[0].tolist() == approx([3000 + math.log(0.25), 5000 + math.log(0.5)])


def test_a_buyer_too_rich_to_feel_prices_still_takes_the_cheaper_of_two_equal_goods():
    market = market_of([[0.5, 0.5]], {"form": "exponential", "alpha": 1}, wealth=5000, reserve=[2, 1])
    result = market.solve(trace=True)
    assert result.prices.to_numpy().tolist() == [[2, 1 + 1], [1, 2]]
    assert set(result.allocation["good"]) == {"g1"}


def test_huge_values_under_log_utility_price_goods_at_the_wealth_of_marginal_buyers():
    result = market_of([[300, 600], [200, 400], [100, 200]], LOG, wealth=[30, 20, 10]).solve()
    assert result.prices.to_numpy() == approx(np.array([[10, 20], [20, 30]]))


@pytest.mark.parametrize("values", [[[40], [90]], [[90], [40]], [[50, 1], [60, 1]]])
def test_bids_that_rounding_cannot_rank_are_refused(values):
    with pytest.raises(ConvergenceError, match="whether buyer 'b0' or buyer 'b1' should have it"):
        market_of(values, LOG, wealth=100).solve()
    richer = market_of(values, LOG, wealth=[101, 100]).solve().allocation
    assert set(richer.query("good == 'g0'")["buyer"]) == {"b0"}


@pytest.mark.parametrize("function", [math.log, np.log, lambda buyer, good, money: math.log(money)])
def test_a_function_gives_the_prices_of_the_form_that_it_spells(function):
    market = random_case(6, "log", most=6, least=4).read()
    assert market.replace(utility=function).solve().prices.to_numpy() == approx(
        market.solve().prices.to_numpy()
    )


def test_a_function_may_make_money_worth_more_in_one_good_than_in_another():
    def utility(buyer, good, money):
        return {None: 1, "g0": 2, "g1": 4}[good] * money

    market = market_of(np.zeros((3, 2)), utility, wealth=[8, 16, 32])
    assert market.solve().prices.to_numpy() == approx(np.array([[4, 8], [10, 20]]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda money: -money, "does not increase"),
        (lambda money: math.nan, "gave NaN"),
        (lambda money: {}[money], "raised KeyError"),
        (lambda buyer, money: money, r"must take \(money\)"),
    ],
)
def test_a_bad_function_is_an_input_error(function, message):
    with pytest.raises(InputError, match=message):
        market_of([[1]], function, wealth=10).solve()


def test_a_buyer_who_loses_one_good_at_their_limit_still_bids_for_another():
    result = market_of([[207, 3], [54, 47], [209, 128], [67, 169]], LOG, wealth=[146, 110, 125, 97]).solve()
    assert result.prices["min_price"].tolist() == approx([125, 110])
