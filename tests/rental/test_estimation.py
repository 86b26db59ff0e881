import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.rental import RentalMarket

METHODS = ["ipopt", "grid"]
PLAIN = {"time": {}, "size": {}}


def exact(market):
    """The categories, with the market's own rents as their means."""
    return market.categories.assign(mean=market.solve().rents, sd=5.0)


@pytest.mark.parametrize("method", METHODS)
def test_known_parameters_are_recovered_from_simulated_listings(tokyo, method):
    listings = tokyo.solve().simulate(sd=2, seed=3)
    market = tokyo.replace(
        categories=None,
        listings=listings,
        attributes=PLAIN,
        lowest_rent="free",
        income={"low": 100, "high": "free"},
    )
    assert market.fit(method, starts=1).parameters.tolist() == approx([-2.2, 4, 48, 850], rel=0.03)


@pytest.mark.parametrize(
    ("income", "free"),
    [
        ({"distribution": "lognormal", "median": 400, "sigma": 0.4, "low": 90}, "sigma"),
        ({"distribution": "normal", "mean": 300, "sd": 200, "low": 90, "high": 900}, "high"),
    ],
)
def test_curvature_labels_and_incomes_are_recovered_exactly_without_noise(tokyo, income, free):
    table = tokyo.categories.assign(side=["north", "south"] * 9)
    attributes = {
        "time": {"coefficient": -0.002},
        "size": {"coefficient": 0.02, "exponent": 0.7},
        "side": {"effects": {"north": 0, "south": 0.01}},
    }
    truth = tokyo.replace(categories=table, attributes=attributes, income=income, utility={"form": "log"})
    unknown = {"time": {}, "size": {"exponent": "free"}, "side": {"effects": {"north": 0}}}
    market = truth.replace(categories=exact(truth), attributes=unknown, income=income | {free: "free"})
    assert market.fit(starts=1).parameters.tolist() == approx(
        [-0.002, 0.02, 0.7, 0.01, income[free]], rel=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_start_with_the_ranking_upside_down_reaches_the_optimum(tokyo, method):
    upside_down = {
        "time": {"coefficient": {"value": 1, "free": True}},
        "size": tokyo.settings["attributes"]["size"],
    }
    estimate = tokyo.replace(attributes=upside_down).fit(method, starts=1)
    assert estimate.parameters.tolist() == approx([-2.168, 4.013], abs=5e-4)


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_on_a_kink_between_two_rankings_is_found(method):
    """b and c swap where the coefficient of y is 1, and eta rises in proportion on both sides."""
    categories = pd.DataFrame(
        {"category": list("abcd"), "x": [3, 2, 1, 0], "y": [0, 0, 1, 0], "count": [5, 5, 5, 5]}
    ).assign(mean=[90, 60, 60, 10], sd=1)
    market = RentalMarket(
        categories=categories,
        attributes={"x": {"coefficient": 1}, "y": {"coefficient": {"value": 0.5, "free": True}}},
        income={"low": 100, "high": 900},
        lowest_rent=10,
    )

    def eta(y):
        return market.replace(attributes={"x": {"coefficient": 1}, "y": {"coefficient": y}}).solve().eta

    assert min(eta(1 - 1e-6), eta(1 + 1e-6)) > eta(1) + 1e-6
    assert market.fit(method, starts=1).parameters.item() == approx(1, abs=1e-7)


def test_linear_utility_is_linear_regression(tokyo):  # Theorem 6.4
    estimate = tokyo.replace(attributes=PLAIN, utility={"form": "linear"}, lowest_rent="free").fit(starts=1)
    assert estimate.equilibrium.rents.tolist() == approx(estimate.regression.rents.tolist())
    assert estimate.parameters.tolist()[:2] == approx(estimate.regression.coefficients.tolist())


@pytest.mark.parametrize("method", METHODS)
def test_a_bound_that_holds_is_reported_and_kept_in_the_fitted_model(tokyo, method):
    estimate = tokyo.replace(attributes={"time": {}, "size": {"coefficient": {"bounds": [1, 3]}}}).fit(
        method, starts=1
    )
    assert estimate.warnings == (
        "size.coefficient sits on its upper bound, 3, so the bound decides its value.",
    )
    assert estimate.market.settings["attributes"]["size"]["coefficient"] == {
        "value": approx(3),
        "bounds": [1, 3],
    }


def test_a_shift_of_consumption_cannot_be_told_from_a_shift_of_all_incomes(tokyo):
    free = {key: {"value": value, "free": True} for key, value in (("low", 200), ("high", 850))}
    truth = tokyo.replace(income=free, utility={"scale": 100, "shift": {"value": 0, "free": True}})
    estimate = truth.replace(categories=exact(truth)).fit(starts=1)
    assert list(estimate.table.query("not identified").index) == [
        "utility.shift",
        "income.low",
        "income.high",
    ]
    assert "left blank: utility.shift, income.low and income.high." in " ".join(estimate.warnings)
    assert estimate.parameters.isna().tolist() == (~estimate.table["identified"]).tolist()


def test_incomes_that_cannot_pay_the_listed_rents_are_refused(tokyo):
    with pytest.raises(InputError, match="more than households of its rank can pay"):
        tokyo.replace(income={"low": 10, "high": 85}, lowest_rent="free").fit(starts=1)


def test_as_many_parameters_as_categories_fit_perfectly_with_a_warning(tokyo):
    estimate = tokyo.replace(categories=tokyo.categories.iloc[[0, 1, 6]], lowest_rent="free").fit(starts=1)
    assert estimate.eta == approx(1)
    assert "3 parameters for 3 rents" in estimate.warnings[-1]


@pytest.mark.parametrize("utility", [{"form": "log"}, {"exponent": 0.2}])
def test_theorem_6_1_explains_the_mean_rents_whatever_the_utility_of_consumption(tokyo, utility):
    estimate = tokyo.replace(utility=utility).fit("ex-post")
    assert estimate.market.solve().rents.tolist() == approx(tokyo.categories["mean"].tolist())
    assert len(estimate.parameters) == 18
    assert "Theorem 6.1" in estimate.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_search_that_is_cut_short_gives_no_estimate(tokyo, method):
    with pytest.raises(ConvergenceError, match="nearby values still fit better") as caught:
        tokyo.fit(method, starts=1, max_iterations=0)
    assert caught.value.point.tolist() == [-2.2, 4]


def test_incomes_in_the_wrong_money_are_infeasible(tokyo):
    with pytest.raises(InfeasibleError, match="money and period of the rents"):
        tokyo.replace(income={"low": 1, "high": 8.5}).fit(starts=1)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"attributes": {"size": {"coefficient": 1}}}, {}, "nothing to fit"),
        ({"households": 9000}, {}, "a household for each listing"),
        ({"tastes": pd.DataFrame({"group": ["x"], "share": [1]})}, {}, "common tastes"),
        ({}, {"method": "grid", "log": True}, "has no option 'log'"),
        ({}, {"method": "gird"}, "Did you mean 'grid'"),
        ({}, {"bootstrap": 3}, "at least 20"),
        ({}, {"bootstrap": 10**9}, "at most 10000"),
        ({}, {"starts": 10**9}, "at most 1000"),
        ({}, {"solver_options": {"toll": 1}}, "IPOPT has no option 'toll'"),
    ],
)
def test_what_cannot_be_fitted_is_explained(tokyo, changes, options, message):
    with pytest.raises(InputError, match=message):
        tokyo.replace(**changes).fit(**options)
