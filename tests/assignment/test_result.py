import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import AssignmentMarket, InputError, compare
from rbsm_opt.cli import main
from tests.assignment.markets import market_of, random_case

VALUES = [[12, 4, 2], [8, 7, 6], [7, 5, 2]]


def test_a_chain_says_who_sets_each_price_against_what():
    result = market_of(VALUES).solve()
    low, high = result.chain("g0"), result.chain("g2", "max")
    assert low.reset_index().to_numpy().tolist() == [
        ["g2", 0, "", "", "g2", 0],
        ["g1", 1, "b1", "g2", "g2", 1],
        ["g0", 3, "b2", "g1", "g2", 2],
    ]
    assert high[["set_by", "against"]].to_numpy().tolist() == [["b2", "outside:b2"], ["b1", "g1"]]


@pytest.mark.parametrize("form", ["linear", "log", "power"])
@pytest.mark.parametrize("seed", range(6))
def test_every_edge_of_the_forest_is_an_indifference_of_a_holder(form, seed):
    case = random_case(seed, form, most=7, least=4)
    result = case.market().solve()
    for extreme in ("min", "max"):
        forest = result.forest(extreme)
        assert nx.is_branching(forest)
        held = {buyer: good for at, buyer, good, _ in result.allocation.to_numpy() if at == extreme}
        for tail, head, buyer in forest.edges.data("buyer"):
            assert held.get(buyer, f"outside:{buyer}") == (tail if extreme == "min" else head)
            levels = [
                case.level(
                    int(buyer[1:]), None if ":" in node else int(node[1:]), forest.nodes[node]["price"]
                )
                for node in (tail, head)
            ]
            assert levels[0] == approx(levels[1])
        roots = [node for node, degree in forest.in_degree if not degree]
        assert all(forest.nodes[node]["price"] == approx(forest.nodes[node]["reserve"]) for node in roots)


@pytest.mark.parametrize("form", ["linear", "log", "power"])
@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_effects_are_what_solving_again_gives_even_with_ties(form, seed):
    case = random_case(seed, form, most=5, least=4)
    result = case.market().solve()
    prices = result.prices.to_numpy()
    for buyer in range(3):
        for array, place, effect in (
            (case.wealth, buyer, lambda b, e: result.wealth_effects(b, e)),
            (case.values, (buyer, 1), lambda b, e: result.value_effects(b, "g1", e)),
        ):
            array[place] += (step := 2.0**-18)
            slopes = (case.market().solve().prices.to_numpy() - prices) / step
            array[place] -= step
            for extreme, expected in zip(("min", "max"), slopes.T, strict=True):
                assert effect(f"b{buyer}", extreme).to_numpy() == approx(expected, abs=1e-3)


def test_only_prices_down_the_chain_move():
    assert market_of(VALUES).solve().value_effects("b2", "g0").tolist() == [1, 0, 0]
    assert market_of(VALUES).solve().value_effects("b2", None, "max").tolist() == [0, -1, -1]


@pytest.mark.parametrize("seed", range(9))
def test_the_linear_program_agrees_with_game(seed):
    case, rng = random_case(seed, "linear", most=9), np.random.default_rng(seed)
    count, units = (rng.integers(1, 10 ** (seed % 7 + 1), size) for size in case.values.shape)
    table = compare(case.read(count=count, units=units))
    assert table["status"].tolist() == ["solved", "solved"]
    assert table["distance"].max() < 1e-12


def test_distance_sees_a_change_in_prices():
    assert market_of([[4], [2]]).solve().distance(market_of([[4], [3]]).solve()) == 0.25


def test_a_result_says_what_it_was_not_asked_for():
    result = market_of(VALUES).solve(prices="max")
    assert result.prices["min_price"].isna().all()
    for ask, message in (
        (lambda: result.sample(1), "no minimum prices"),
        (lambda: result.trace, "trace=True"),
        (lambda: result.chain("g"), "no good 'g'"),
        (lambda: result.forest("low"), "cannot be 'low'"),
    ):
        with pytest.raises(InputError, match=message):
            ask()


def test_the_report_marks_a_limit_and_the_budget_behind_it(tmp_path):
    market_of([[310], [300]], wealth=[240, 280]).save(tmp_path / "m")
    assert main(["solve", str(tmp_path / "m"), "--out", str(tmp_path / "r")]) == 0
    page = (tmp_path / "r/report.html").read_text(encoding="utf-8")
    assert "For 1 good the minimum is only a limit" in page
    assert "Where the line comes from a budget" in page


def test_a_result_survives_pickling_after_its_chains_are_read():
    result = market_of(VALUES).solve()
    effects = result.value_effects("b2", "g0")
    assert pickle.loads(pickle.dumps(result)).value_effects("b2", "g0").equals(effects)


def test_values_in_money_under_log_utility_are_warned_of():
    buyers = pd.DataFrame({"buyer": ["Ann", "Bob"], "wealth": [400, 350]})
    for value, warned in (380, True), (0.7, False):
        tables = {"goods": pd.DataFrame({"good": ["loft"]}), "values": pd.DataFrame({"value": [value]})}
        result = AssignmentMarket(buyers=buyers, **tables, utility={"form": "log"}).solve()
        assert ("whole wealth" in " ".join(result.warnings)) == warned
    with pytest.raises(InputError, match="reserves: good 'loft' has no floor"):
        result.between({})
