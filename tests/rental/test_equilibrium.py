import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import InfeasibleError, InputError, compare
from tests.rental.markets import UTILITIES, ladder


def costs(*rows):
    return pd.DataFrame(rows, columns=["category", "units", "cost"])


def test_log_utility_gives_rents_in_closed_form():
    prices = ladder([np.log(2), 0], [2, 2], utility={"form": "log"}).solve().prices
    assert prices.loc["a"].tolist() == approx([200 - 190 / 2, 300 - 290 / 2])
    assert prices.loc["b"].tolist() == [10, 10]


def test_the_richest_live_in_the_best_category():
    occupancy = ladder([0, 1], [3, 1]).solve().occupancy
    assert occupancy.to_numpy() == approx(np.array([[3, 100, 300], [1, 400, 400]]))


@pytest.mark.parametrize("seed", range(16))
def test_game_finds_the_lemmas_rents_through_ties_vacancies_and_crowding(seed):
    random = np.random.default_rng(seed)
    counts = random.integers(1, 4, 5)
    households = int(counts.sum() + random.choice([-3, -1, 0, 0, 2]))
    market = ladder(random.integers(0, 4, 5) / 5, counts, utility=UTILITIES[seed % 4], households=households)
    assert market.solve("lemma").distance(market.solve("game")) < 1e-9


def test_shuffling_the_categories_changes_no_rent(tokyo):
    shuffled = tokyo.replace(categories=tokyo.categories.sample(frac=1, random_state=0))
    assert shuffled.solve().distance(tokyo.solve()) < 1e-14


def test_one_category_lets_at_the_lowest_rent():
    assert ladder([1], [1]).solve().prices.loc["a"].tolist() == [10, 10]


def test_rents_that_are_not_asked_for_are_blank(small):
    result = small.solve(prices="min")
    assert result.prices["max_price"].isna().all()
    assert result.rents.tolist() == small.solve().prices["min_price"].tolist()


def test_a_rent_beyond_its_tenants_income_is_infeasible():
    with pytest.raises(InfeasibleError, match=r"Condition \(1\) of Lemma 4.4 fails: .* of 'a'"):
        ladder([30, 0], [2, 2]).solve()


def test_the_poorest_must_afford_the_lowest_rent_unless_they_may_go_without():
    market = ladder([1, 0], [2, 2], lowest_rent=120)
    with pytest.raises(InfeasibleError, match="has 100 and cannot pay the lowest rent, 120"):
        market.solve()
    assert market.replace(outside=-6).solve().occupancy["households"].tolist() == [2, 1]


def test_a_good_outside_option_sends_the_market_to_the_flow_and_says_so():
    market = ladder([1, 0], [2, 2], outside=-0.4)  # the poorest gives up 0.51 for the lowest rent
    with pytest.raises(InputError, match="would rather not rent"):
        market.solve("lemma")
    assert "1 do not rent" in str(market.solve())
    assert "The flow was used" in str(market.solve())


def test_costs_below_the_rent_leave_the_lemma_in_force():
    market = ladder([1, 0], [2, 2])
    result = market.replace(costs=costs(("a", 1, 5), ("a", 1, 20), ("a", 4, 90))).solve()
    assert result.run.formulation == "lemma"
    assert result.distance(market.solve()) == 0


def test_a_cheap_extra_unit_is_let_and_its_cost_holds_the_rent_up():
    market = ladder([20, 0], [2, 2], utility={"form": "linear"}, costs=costs(("a", 2, 5), ("a", 9, 25)))
    result = market.solve()
    assert result.prices.loc["a"].tolist() == approx([25, 25])
    assert result.occupancy["households"].tolist() == [4, 0]


def test_a_unit_that_costs_more_than_its_rent_is_withheld():
    result = ladder([1, 0], [2, 2], costs=costs(("a", 1, 5), ("a", 1, 90))).solve()
    assert result.occupancy["households"].tolist() == [1, 3]
    assert result.rents["a"] == approx(400 - (390**0.5 - 1) ** 2)


def test_costs_for_the_worst_category_need_an_outside_value():
    with pytest.raises(InputError, match="Set outside"):
        ladder([1, 0], [2, 2], costs=costs(("b", 2, 5))).solve()


def test_those_who_care_for_quality_outbid_richer_households_who_do_not():
    tastes = pd.DataFrame({"group": ["keen", "indifferent"], "share": [0.5, 0.5], "h": [2, 0]})
    market = ladder([1, 0], [2, 2], tastes=tastes)
    result = market.solve()
    assert result.occupancy.loc["a", "households"].to_dict() == {"keen": 2, "indifferent": 0}
    assert result.prices.loc["a"].tolist() == approx([10, 100 - (90**0.5 - 2) ** 2])
    assert compare(market)["status"].to_dict() == {"lemma": "refused", "flow": "solved", "game": "solved"}


def test_the_assignment_market_has_every_household_and_a_good_for_each_step(small):
    tables = small.replace(costs=costs(("Nakano 5-25", 8, 1), ("Nakano 5-25", 4, 2))).to_assignment().tables
    assert tables["buyers"]["count"].sum() == small.categories["count"].sum()
    assert tables["goods"]["good"].tolist()[:3] == ["Nakano 5-25 #1", "Nakano 5-25 #2", "Nakano 25-45"]


def test_a_market_too_large_for_game_is_refused():
    with pytest.raises(InputError, match="too many for an assignment market"):
        ladder([1, 0], [10**9, 10**9]).solve("game")
