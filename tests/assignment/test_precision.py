"""Numbers on very different scales give the right answer or a refusal, by exact arithmetic."""

from decimal import Decimal, localcontext
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from pytest import approx

from rbsm_opt import ConvergenceError, InputError
from tests.assignment.markets import market_of

pytestmark = pytest.mark.filterwarnings("ignore:.*far from the rest")
VALUES = np.array([[10.5, 7.25, 3.0], [9.75, 8.0, 3.5], [2.0, 6.5, 4.25]])


def surplus(gains):
    """The most that any allocation gains, where each row may also go without."""
    if not len(gains):
        return 0
    buying = (gain + surplus(np.delete(gains[1:], k, 1)) for k, gain in enumerate(gains[0]))
    return max([surplus(gains[1:]), *buying])


def exact(numbers):
    return np.vectorize(Fraction, [object])(np.asarray(numbers, float))


def distorted(kind, size, seed):
    rng = np.random.default_rng(seed)
    shape = [(3, 3), (3, 2), (2, 3)][seed % 3]
    values, outside, reserve = rng.integers(4, 60, shape) / 4, np.zeros(shape[0]), np.zeros(shape[1])
    match kind:
        case "everyone must buy":
            outside -= size
        case "one must buy":
            outside[0] = -size
        case "one buyer on another scale":
            values[0] *= size
        case "one buyer on a tiny scale":
            values[0] /= size
        case "one prize":
            values[:2, 0] = size
        case "one huge reserve":
            reserve[0] = size
        case "sellers pay":
            reserve -= size
        case "a barred pair":
            values[0, 0] = -size
    return values, outside, reserve


@pytest.mark.parametrize(
    "kind",
    [
        *("everyone must buy", "one must buy", "one buyer on another scale", "one buyer on a tiny scale"),
        *("one prize", "one huge reserve", "sellers pay", "a barred pair"),
    ],
)
def test_an_answer_is_right_at_any_scale(kind):
    for seed, size in enumerate([1e3, 1e6, 1e9, 1e13, 1e15, 1e16, 1e18, 1e18, 1e18, 1e90]):
        values, outside, reserve = distorted(kind, size, seed)
        gains = exact(values) - exact(outside)[:, None] - exact(reserve)
        total, goods = surplus(gains), range(len(reserve))
        premiums = {
            "min": [surplus(np.column_stack([gains, gains[:, k]])) - total for k in goods],
            "max": [total - surplus(np.delete(gains, k, 1)) for k in goods],
        }
        market = market_of(values, outside=outside, reserve=reserve)
        for formulation, (extreme, premium) in product(["game", "lp"], premiums.items()):
            try:
                result = market.solve(formulation, prices=extreme)
            except ConvergenceError:
                assert size > 1e6
                continue
            expected = (exact(reserve) + premium).astype(float)
            assert result.prices[f"{extreme}_price"].to_numpy() == approx(expected, rel=1e-8, abs=0)
            assert sum(gains[int(a[1:]), int(k[1:])] for _, a, k, _ in result.allocation.to_numpy()) == total


def test_verify_is_not_blinded_by_a_huge_outside_value():
    market = market_of(VALUES, outside=-1e18)
    assert market.verify({"g0": 4, "g1": 2.25, "g2": 0})
    assert not market.verify({"g0": 3, "g1": 2.25, "g2": 0})
    with pytest.raises(InputError, match="too few digits"):
        market.verify({"g0": 1e18, "g1": 1e18, "g2": 1e18})


def curved(kind, seed):
    """A market with wealth effects and some number far out of scale, and its g with the inverse."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 7, 2)
    values, wealth, outside = rng.random((m, n)), rng.uniform(50, 150, m), np.zeros(m)
    factor, form = 10.0 ** rng.integers(6, 19), rng.choice(["log", "power"])
    match kind:
        case "one is vastly rich":
            wealth[0] *= factor
        case "one is vastly poor":
            wealth[0] /= factor
        case "all are vastly rich":
            wealth *= factor
        case "values are tiny":
            values /= factor
        case "everyone must buy":
            outside -= factor
    utility = {"form": "log"} if form == "log" else {"form": "power", "exponent": 0.5}
    functions = (Decimal.ln, Decimal.exp) if form == "log" else (Decimal.sqrt, lambda level: level**2)
    return market_of(values, utility, wealth=wealth, outside=outside), functions


@pytest.mark.parametrize(
    "kind",
    [
        "one is vastly rich",
        "one is vastly poor",
        "all are vastly rich",
        "values are tiny",
        "everyone must buy",
    ],
)
def test_an_answer_with_wealth_effects_is_right_to_sixty_digits(kind):
    """The chains, priced again with many digits, give the same prices and leave nobody envious."""
    for seed in range(8):
        market, (g, inverse) = curved(kind, seed)
        result, buyers = market.solve(prices="min"), market.tables["buyers"].set_index("buyer").map(Decimal)
        values = market.tables["values"].set_index(["buyer", "good"])["value"].map(Decimal).to_dict()
        values |= {(buyer, None): outside for buyer, outside in buyers["outside"].items()}
        wealth, prices = buyers["wealth"], {None: Decimal(0)}
        held = result.allocation.set_index("buyer")["good"].to_dict()

        def level(buyer, good, values=values, wealth=wealth, prices=prices, g=g):
            left = wealth[buyer] - prices[good]
            return values[buyer, good] + g(left) if left > 0 else Decimal("-inf")

        with localcontext(prec=60):
            for good, link in result.chains.loc["min"].sort_values("depth").iterrows():
                if not (buyer := link["set_by"]):
                    prices[good] = Decimal(0)
                elif link["against"].startswith("budget"):
                    prices[good] = wealth[buyer]
                else:
                    prices[good] = wealth[buyer] - inverse(
                        level(buyer, held.get(buyer)) - values[buyer, good]
                    )
            for buyer, good in values:
                assert level(buyer, good) <= level(buyer, held.get(buyer)) + Decimal("1e-35")
        assert result.prices["min_price"].to_dict() == approx(
            {k: float(p) for k, p in prices.items() if k}, rel=1e-8, abs=0
        )


@pytest.mark.parametrize("seed", [9, 16])
def test_the_tiny_bid_of_a_vastly_poor_buyer_still_beats_a_reserve_of_nothing(seed):
    result = curved("one is vastly poor", seed)[0].solve(prices="max")
    good = result.allocation.set_index("buyer").loc["b0", "good"]
    assert 0 < result.prices.loc[good, "max_price"] < 1e-15


@pytest.mark.parametrize("seed", [28, 196, 210])
def test_several_vastly_poor_buyers_get_their_maximum_prices(seed):
    """Their bids are far below the rounding in the prices of the others, and must still be seen."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(4, 16, 2)
    values, wealth, factor = rng.random((m, n)), rng.uniform(50, 150, m), 10.0 ** rng.integers(4, 19)
    wealth[: rng.integers(1, 4)] /= factor
    values[rng.random((m, n)) < rng.choice([0, 0.5])] = np.nan
    market = market_of(values, {"form": "power", "exponent": -1, "scale": -30}, wealth=wealth)
    prices = market.solve(prices="max").prices["max_price"]
    assert market.verify(prices)
    assert 0 < prices[prices > 0].min() < wealth.min()
