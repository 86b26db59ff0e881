import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from rbsm_opt import InputError
from tests.rental.markets import ladder

SPACED, MIDDLE = np.linspace(1, 0, 5), np.linspace(0.9, 0.1, 5)


def incomes(**settings):
    """Of five households, from the richest down."""
    market = ladder(np.arange(5)[::-1] / 10, [1] * 5, **settings)
    return market.solve().occupancy["lowest_income"].to_numpy()


@pytest.mark.parametrize(
    ("income", "expected"),
    [
        ({"low": 100, "high": 500, "scale": 2}, [1000, 800, 600, 400, 200]),
        (
            {"distribution": "normal", "mean": 300, "sd": 100, "low": 100, "high": 800},
            stats.truncnorm(-2, 5, 300, 100).ppf(SPACED),
        ),
        (
            {"distribution": "normal", "mean": 10, "sd": 2, "low": 110, "high": 130},
            stats.truncnorm(50, 60, 10, 2).ppf(SPACED),
        ),
        (
            {"distribution": "lognormal", "median": 300, "sigma": 0.5},
            stats.lognorm(0.5, scale=300).ppf(MIDDLE),
        ),
        (
            {"distribution": "lognormal", "median": 300, "sigma": 0.5, "low": 300},
            stats.lognorm(0.5, scale=300).ppf(0.5 + MIDDLE / 2),
        ),
    ],
)
def test_incomes_are_the_quantiles_of_their_distribution(income, expected):
    assert incomes(income=income) == approx(expected)


def test_as_many_observed_incomes_as_households_are_used_as_they_are():
    table = pd.DataFrame({"income": [200, 900, 150, 77], "count": [3, 1, 1, 0]})
    assert incomes(incomes=table).tolist() == [900, 200, 200, 200, 150]


def test_brackets_are_filled_evenly():
    table = pd.DataFrame({"low": [500, 100], "high": [900, 400], "count": [40, 60]})
    assert incomes(incomes=table) == approx([800, 600, 350, 250, 150])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"income": {}}, "no incomes"),
        ({"income": {"low": 5, "high": 2}}, "Swap low and high"),
        ({"income": {"distribution": "lognormal", "mean": 3}}, "income.mean: .* no mean. It takes median"),
        ({"income": {"distribution": "table"}}, "Add incomes.csv"),
        ({"incomes": pd.DataFrame({"low": [1, 5], "high": [6, 9]})}, "row 1: this bracket overlaps"),
        ({"incomes": pd.DataFrame({"income": [50], "count": [0]})}, "holds no households"),
    ],
)
def test_bad_incomes_are_explained(settings, message):
    with pytest.raises(InputError, match=message):
        incomes(**settings)
