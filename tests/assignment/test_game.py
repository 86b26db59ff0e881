import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linear_sum_assignment

from rbsm_opt import ConvergenceError
from rbsm_opt.assignment import affine, bracketed, game, solving
from tests.assignment.markets import FORMS, brute_force, market_of, random_case

LOG, ROOT = {"form": "log"}, {"form": "power", "exponent": 0.5}


pytestmark = pytest.mark.usefixtures("no_second_attempt")


def extremes(market, **options):
    return market.solve(**options).prices.to_numpy().T


@pytest.mark.parametrize("formulation", ["game", "lp"])
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([[12, 4, 2], [8, 7, 6], [7, 5, 2]], [[3, 1, 0], [12, 5, 4]]),
        ([[30, 60], [20, 40], [10, 20]], [[10, 30], [20, 50]]),
        ([[5] * 4] * 4, [[0] * 4, [5] * 4]),
        ([[5] * 3] * 4, [[5] * 3, [5] * 3]),
        ([[5] * 4] * 3, [[0] * 4, [0] * 4]),
        ([[-1, -2]], [[0, 0], [0, 0]]),
    ],
)
def test_whole_values_give_exactly_the_known_prices(values, expected, formulation):
    assert extremes(market_of(values), formulation=formulation).tolist() == expected
    assert extremes(market_of(values), trace=True).tolist() == expected  # nothing is pooled


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6))
def test_prices_are_the_extremes_over_all_structures(form, seed):
    case = random_case(seed, form)
    assert extremes(case.market()) == approx(np.array(brute_force(case)), abs=1e-9)


@pytest.mark.parametrize(("form", "seed"), [("log", 174), ("own-alpha", 1443), ("crra", 1374)])
def test_prices_are_right_where_buyers_change_places(form, seed):
    case = random_case(seed, form, most=4, least=3)
    assert (case.market().solve(trace=True).trace["case"] == 3).any()
    assert extremes(case.market()) == approx(np.array(brute_force(case)), abs=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_buyers_and_goods_changes_no_price(form, seed):
    case = random_case(seed, form, most=8, least=4)
    market = case.read()
    shuffled = {name: table.sample(frac=1, random_state=seed) for name, table in market.tables.items()}
    prices = case.market().solve().prices
    assert market.replace(**shuffled).solve().prices.loc[prices.index].to_numpy() == approx(prices.to_numpy())


@pytest.mark.parametrize("form", ["linear", "log", "own-power"])
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_stages_changes_no_price(form, seed, monkeypatch):
    market, order = random_case(seed, form, most=12, least=6).market(), game._order
    expected = extremes(market)
    monkeypatch.setattr(game, "_order", lambda *arguments: order(*arguments)[::-1])
    assert extremes(market) == approx(expected, abs=1e-9)


@pytest.mark.parametrize("form", ["linear", "log", "exponential", "power", "own-alpha"])
@pytest.mark.parametrize("seed", range(6))
def test_counts_and_units_are_the_same_as_copies(form, seed):
    case, rng = random_case(seed, form, most=4, least=2), np.random.default_rng(seed)
    count, units = (rng.integers(1, 4, size) for size in case.values.shape)
    buyers = {"wealth": case.wealth, "outside": case.outside, **case.columns}
    copies = market_of(
        case.values.repeat(count, 0).repeat(units, 1),
        case.utility,
        reserve=case.reserve.repeat(units),
        **{name: column.repeat(count) for name, column in buyers.items()},
    )
    expected = extremes(case.market(count=count, units=units)).repeat(units, 1)
    assert extremes(copies) == approx(expected, abs=1e-9)
    assert extremes(copies, trace=True) == approx(expected, abs=1e-9)  # nothing is pooled


@pytest.mark.parametrize("form", ["linear", "log", "power"])
def test_a_market_a_billion_times_as_large_has_the_same_prices_and_steps(form):
    case = random_case(3, form, most=8, least=6)
    small, large = case.market().solve(), case.market(count=10**9, units=10**9).solve()
    assert large.prices.to_numpy() == approx(small.prices.to_numpy())
    assert large.run.iterations == small.run.iterations
    assert (large.allocation["count"] == 10**9).all()


@pytest.mark.parametrize("form", ["linear", "log", "exponential"])
@pytest.mark.parametrize("seed", range(9))
def test_closed_forms_agree_with_bracketing_on_short_lists_of_candidates(form, seed, monkeypatch):
    case, rng = random_case(seed, form, most=14, least=7), np.random.default_rng(seed)
    count, units = (rng.integers(1, 5, size) for size in case.values.shape)
    market = case.market(count=count, units=units)
    monkeypatch.setattr(affine, "LENGTH", 2)
    monkeypatch.setattr(affine, "MATRIX", 0)
    expected = extremes(market)
    monkeypatch.setattr(solving, "closed_form", lambda bids: None)
    monkeypatch.setattr(bracketed, "FEW", 0)
    assert extremes(market) == approx(expected, abs=1e-9)


def test_linear_prices_are_each_side_s_contribution_to_the_surplus():
    values = np.random.default_rng(0).integers(0, 30, (25, 20))

    def surplus(table):
        return table[linear_sum_assignment(table, maximize=True)].sum()

    low = [surplus(np.column_stack([values, values[:, k]])) - surplus(values) for k in range(20)]
    high = [surplus(values) - surplus(np.delete(values, k, 1)) for k in range(20)]
    assert extremes(market_of(values)).tolist() == [low, high]


def test_ranked_flats_have_the_differential_rents_of_their_marginal_households():
    quality, wealth = np.array([3.0, 2.0, 0.5]), np.linspace(850, 100, 400)
    market = market_of(np.tile(quality, (400, 1)), ROOT, wealth=wealth, units=[100, 100, 300], reserve=20)
    for prices, first in zip(extremes(market), (100, 99), strict=True):
        rents = [20.0]
        for income, gain in ((wealth[first + 100], 1.5), (wealth[first], 1.0)):
            rents.insert(0, income - ((income - rents[0]) ** 0.5 - gain) ** 2)
        assert prices == approx(rents, rel=1e-12)


def test_identical_goods_sell_in_order_of_reserve_at_one_price():
    market = market_of(np.ones((5, 4)), ROOT, wealth=[100, 90, 80, 70, 60], reserve=[9, 1, 30, 5], units=2)
    result = market.solve()
    assert approx(np.array([[9, 9, 30, 9]] * 2)) == result.prices.to_numpy().T
    sold = result.allocation.query("equilibrium == 'min'").groupby("good")["count"].sum()
    assert sold.to_dict() == {"g0": 1, "g1": 2, "g3": 2}


def test_all_three_cases_occur_in_both_searches_under_log_utility():
    rng = np.random.default_rng(1)
    values = 2 * rng.random(40) + 0.5 * rng.random((40, 40))
    trace = market_of(values, LOG, wealth=rng.uniform(5, 10, 40)).solve(trace=True).trace
    for _, steps in trace.groupby("equilibrium"):
        assert {1, 2, 3} <= set(steps["case"])
        assert steps["stage"].nunique() == steps["entrant"].nunique() == 40
        assert steps.loc[steps["case"] == 3, "switch"].all()


@pytest.mark.parametrize("utility", [None, {"form": "exponential", "alpha": 0.1}])
@pytest.mark.parametrize("closed", [False, True], ids=["bracketed", "closed form"])
def test_nobody_switches_within_the_tree_under_property_ns(utility, closed, monkeypatch):
    monkeypatch.setattr(solving, "CROWD", 25 * closed)
    rng = np.random.default_rng(0)
    market = market_of(0.3 * rng.random((25, 25)), utility, wealth=rng.uniform(5, 15, 25))
    trace = market.solve(trace=True).trace
    assert (trace["case"] == 2).any()
    assert not trace["switch"].any()


def test_the_trace_of_a_second_price_auction():
    trace = market_of([[3], [5]]).solve(prices="min", trace=True).trace
    assert trace[["stage", "case", "buyer", "good", "moved"]].to_numpy().tolist() == [
        [1, 1, "b1", "g0", 1],
        [2, 2, "b0", "g0", 0],
        [2, 0, "b0", "", 1],
    ]


@pytest.mark.parametrize("formulation", ["game", "lp"])
def test_the_iteration_limit_gives_an_error_and_no_prices(formulation):
    with pytest.raises(ConvergenceError, match="Raise max_iterations"):
        market_of([[12, 4, 2], [8, 7, 6], [7, 5, 2]]).solve(formulation, max_iterations=1)
