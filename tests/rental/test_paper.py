"""The figures of Kaneko and Ito (2008), and those that replace its misprints."""

import numpy as np
import pytest
from pytest import approx

WITHIN = 2_389_029.28  # eq. 2.5; Table 2.2's rounded deviations give 0.08% less
TABLE_2_2 = [
    *(78.5, 113.9, 154.8, 74.3, 108.6, 149.0, 68.7, 110.6, 140.0),
    *(56.4, 80.7, 116.6, 50.0, 71.0, 104.0, 48.0, 67.2, 98.1),
]
U1 = {"attributes": {"time": {"coefficient": -1}, "size": {"coefficient": 1}}}
U2 = {
    "attributes": {"time": {"coefficient": -2}, "size": {"coefficient": 255, "shift": 1000, "exponent": 0.5}}
}
U3 = {
    "attributes": {"time": {"coefficient": -74}, "size": {"coefficient": 165}},
    "utility": {"scale": 100, "exponent": 1},
}
EQ_5_7 = {
    "attributes": {
        "time": {"coefficient": 3.53, "limit": 140, "exponent": 0.75},
        "size": {"coefficient": 2.68, "shift": 200, "exponent": 0.91},
    },
    "utility": {"scale": 100, "shift": -25, "exponent": 0.4},
    "income": {"low": 94, "high": 1120},
}


def printed_eta(result):
    return 1 + result.discrepancy.theoretical / WITHIN


def test_17_rents_of_table_2_2_agree_and_mitaka_is_a_misprint(tokyo):
    rents = tokyo.solve().rents
    assert list(rents.index[np.abs(rents - TABLE_2_2) > 0.0501]) == ["Mitaka 25-45"]
    assert rents["Mitaka 25-45"] == approx(100.65, abs=0.005)


def test_utility_2_1_has_the_printed_measures_of_fit(tokyo):
    result = tokyo.solve()
    assert result.discrepancy.within == approx(WITHIN, rel=1e-3)
    assert printed_eta(result) == approx(1.0319, abs=5e-5)
    assert result.discrepancy.determination == approx(0.757, abs=5e-4)


def test_the_outside_value_may_lie_between_minus_819_and_minus_373(tokyo):
    assert "between -819.6 and -372.89 " in str(tokyo.check())


@pytest.mark.parametrize("method", ["ipopt", "grid"])
def test_the_best_coefficients_round_to_the_printed_ones(tokyo, method):
    estimate = tokyo.fit(method, starts=2)
    assert estimate.parameters.tolist() == approx([-2.168, 4.013], abs=5e-4)
    assert estimate.eta == approx(1.0316, abs=5e-5)
    assert not estimate.warnings


def test_u1_does_not_give_the_printed_3_259_at_the_lowest_rent_48(tokyo):
    assert printed_eta(tokyo.replace(**U1).solve()) == approx(4.918, abs=5e-4)


@pytest.mark.parametrize(
    ("utility", "lowest_rent", "eta"),
    [(U1, 73.8, 2.6015), (U2, 49.8, 1.0353), (U3, 40.9, 1.1231), (EQ_5_7, 51.3, 1.0248)],
)
def test_the_other_utilities_with_the_lowest_rent_fitted(tokyo, utility, lowest_rent, eta):
    estimate = tokyo.replace(**utility, lowest_rent="free").fit(starts=1)
    assert estimate.parameters["lowest_rent"] == approx(lowest_rent, abs=0.05)
    assert printed_eta(estimate.equilibrium) == approx(eta, abs=1e-4)


def test_the_regression_has_the_printed_slopes_but_intercept_67_9(tokyo):
    linear = tokyo.regression()
    assert linear.coefficients.to_dict() == approx({"time": -0.738, "size": 1.652}, abs=5e-4)
    assert linear.intercept == approx(67.9, abs=0.05)
    assert linear.eta == approx(1.123, abs=5e-4)
    assert linear.rents.min() == approx(41.0, abs=0.05)


def test_the_family_5_6_beats_5_7_and_ends_on_its_bounds(tokyo):
    free = {"coefficient": "free", "exponent": "free"}
    estimate = tokyo.replace(
        attributes={"time": {**free, "limit": "free"}, "size": {**free, "shift": "free"}},
        utility={"scale": 100, "exponent": "free", "shift": "free"},
        lowest_rent="free",
    ).fit(starts=1)
    assert estimate.eta == approx(1.019, abs=5e-4)
    assert estimate.table.loc["utility.exponent", "at_bound"]


def test_the_likelihood_ratio_rejects_5_7(tokyo):
    market, table = tokyo.replace(**EQ_5_7, lowest_rent=51.326), tokyo.categories
    test = market.solve().likelihood_ratio()
    assert test.log_ratio == approx(159.0, abs=0.05)
    as_eq_7_2 = table.assign(sd=table["sd"] * np.sqrt(table["count"] / (table["count"] - 1)))
    assert market.replace(categories=as_eq_7_2).solve().likelihood_ratio().log_ratio == approx(158, abs=0.5)
    assert test.critical_value == approx(14.5, abs=0.3)
    assert test.rejected
