"""Standard errors, draws and the intervals of what-ifs, against closed forms and simulated truth."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import rbsm_opt as rb
from rbsm_opt.rental import search, uncertainty
from tests.rental.markets import from_listings, hedonic_city

ERRORS = ["std_error", "low", "high"]
MORE = {"extra_units": {"Mitaka 25-45": 500}, "income_factor": 1.05}
UNSPLIT = {"size": {"quantiles": 6}, "age": {"split": False}, "zone": {"split": False}}


def quick(market, **options):
    return market.fit("gauss-newton", starts=1, **options)


@pytest.fixture(scope="module")
def drawn(tokyo):
    return quick(tokyo, bootstrap=40)


@pytest.mark.parametrize("misfit", [0, 0.04])
def test_95_percent_intervals_cover_the_truth_whether_or_not_categories_have_a_charm_of_their_own(
    tokyo, misfit
):
    """Each sample is a whole city. They go straight to the search, as reading a market takes longer."""
    rents, table, random = tokyo.solve().rents.to_numpy(), tokyo.categories, np.random.default_rng(0)
    problem, truth, covered = search.EstimationProblem(tokyo._data), np.array([-2.2, 4.0]), []
    for _ in range(100):
        problem.means = random.normal(
            rents * random.normal(1, misfit, 18), table["sd"] / table["count"] ** 0.5
        )
        point = search.gauss_newton(problem, truth, 2).point
        found = uncertainty.assessed(problem, search.gauss_newton, point, [])[0]
        covered.append((found["low"] < truth) & (truth < found["high"]))
    assert 0.91 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("misfit", [0, 0.1])
def test_the_error_of_a_mean_is_that_of_sampling_or_else_students(misfit):
    """Only the lowest rent is free, so its estimate is the mean gap of ten like categories."""
    gaps = misfit * np.array([-3, -2, -1, -1, 0, 0, 1, 1, 2, 3])
    table = pd.DataFrame({"h": np.arange(10), "count": 400, "mean": 1e4 + np.arange(10) + gaps, "sd": 1.0})
    market = rb.RentalMarket(
        categories=table.rename_axis("category"),
        attributes={"h": {"coefficient": 1}},
        utility={"form": "linear"},
        income={"low": 2e4, "high": 3e4},
    )
    expected = stats.ttest_1samp(1e4 + gaps, 0).confidence_interval() if misfit else None
    reach = expected.high - 1e4 if misfit else 1.96 / 4000**0.5
    assert (quick(market).table.loc["lowest_rent", ["low", "high"]] - 1e4).tolist() == approx(
        [-reach, reach], 1e-3
    )


def test_listings_have_the_errors_of_least_squares_and_a_lone_label_is_not_certain():
    rows = hedonic_city(300)
    rows.loc[0, "zone"] = "D"
    market = from_listings(rows, UNSPLIT, utility={"form": "linear"})
    x = pd.get_dummies(rows[["size", "age", "zone"]], drop_first=True, dtype=float).assign(one=1)
    expected = 20 * np.sqrt(np.diag(np.linalg.inv(x.T @ x)))[:-1]
    assert quick(market).table["std_error"].iloc[:-1].tolist() == approx(expected, rel=0.2)
    assert quick(market, bootstrap=40).table["std_error"].iloc[:-1].tolist() == approx(expected, rel=0.35)


def test_tokyos_errors_are_those_of_18_categories_and_not_of_8957_listings(tokyo, drawn):
    """Against a jackknife over the categories, of the regression on the slopes of the solved rents."""
    table, estimate = tokyo.categories, quick(tokyo)
    (time, size), root = estimate.parameters, table["count"].to_numpy() ** 0.5
    nudged = (
        {"time": {"coefficient": time + a}, "size": {"coefficient": size + b}} for a, b in np.eye(2) / 1e4
    )
    rents = np.array([tokyo.replace(attributes=attributes).solve().rents for attributes in nudged])
    x = (1e4 * (rents - estimate.equilibrium.rents.to_numpy()) * root).T
    y = (table["mean"] - estimate.equilibrium.rents).to_numpy() * root
    jackknife = (
        np.std([np.linalg.lstsq(x[rest], y[rest])[0] for rest in ~np.eye(18, dtype=bool)], 0) * 17**0.5
    )
    assert estimate.table["std_error"].tolist() == approx(jackknife.tolist(), rel=0.3)
    assert drawn.table["std_error"].tolist() == approx(estimate.table["std_error"].tolist(), rel=0.3)
    assert np.diag(drawn.covariance) ** 0.5 == approx(drawn.draws.std().to_numpy())


@pytest.mark.parametrize("bootstrap", [None, 20])
@pytest.mark.parametrize(
    ("changes", "name", "status"),
    [
        (
            {"attributes": {"time": {}, "size": {"coefficient": {"bounds": [1, 3]}}}},
            "size.coefficient",
            "at bound",
        ),
        ({"utility": {"scale": {"value": 100, "free": True}}}, "utility.scale", "not identified"),
    ],
)
def test_a_value_that_the_data_do_not_decide_has_no_error(tokyo, changes, name, status, bootstrap):
    estimate = quick(tokyo.replace(**changes), bootstrap=bootstrap)
    assert estimate.table.loc[name, "status"] == status
    assert estimate.table.loc[name, ERRORS].isna().all()
    assert name not in estimate.covariance
    assert "low" not in estimate.market.what_if(**MORE).solve().changes
    assert ("What-ifs get no intervals" in estimate.warnings[-1]) == bool(bootstrap)


def test_no_value_has_an_error_where_incomes_bound_the_fit_or_no_rent_is_to_spare(tokyo):
    poor = tokyo.replace(lowest_rent="free", income={"low": "free", "high": 8000}).fit(starts=1)
    assert set(poor.table["status"]) == {"at bound"}
    exact = quick(
        tokyo.replace(categories=tokyo.categories.iloc[[0, 1, 6]], lowest_rent="free"), bootstrap=20
    )
    for estimate in poor, exact, tokyo.fit("ex-post"):
        assert estimate.table[ERRORS].isna().all(axis=None)


def test_a_curved_valley_gets_its_interval_from_the_bootstrap_alone(tokyo):
    """The formula's would let commuting be a pleasure."""
    market = tokyo.replace(lowest_rent="free", utility={"scale": 100, "exponent": "free"})
    assert quick(market).table.loc["time.coefficient", "status"] == "weakly identified"
    low, estimate, high = quick(market, bootstrap=20).table.loc[
        "time.coefficient", ["low", "estimate", "high"]
    ]
    assert low - estimate < estimate - high
    assert high < 0


def test_an_interval_holds_95_percent_of_new_draws_and_is_blank_if_too_many_failed():
    draws = pd.DataFrame(np.random.default_rng(0).random((39, 500)))
    draws.iloc[:2, 0] = np.nan
    found = uncertainty.spread(draws)
    assert (found["high"] - found["low"]).mean() == approx(0.95, abs=0.005)
    assert found.isna().any(axis=1).tolist() == [True] + [False] * 499


@pytest.mark.parametrize("anchor", ["utility", "lowest-rent"])
def test_a_what_ifs_interval_is_that_of_whole_models_made_from_the_draws(drawn, anchor):
    draws, changes, means = drawn.draws.iloc[:20], [], []
    for time, size in draws.itertuples(index=False):
        market = drawn.market.replace(
            attributes={"time": {"coefficient": time}, "size": {"coefficient": size}}, draws=None
        )
        result = market.what_if(**MORE, anchor=anchor).solve(prices="max")
        changes.append(result.changes["change"])
        means.append(result.summary()["mean_rent_change"][anchor])
    fewer = drawn.market.replace(draws=drawn.market.tables["draws"].iloc[:40])
    half = fewer.what_if(extra_units={"Mitaka 25-45": 200}, income_factor=1.05, anchor=anchor)
    found = half.what_if(extra_units={"Mitaka 25-45": 300}, anchor=anchor).solve()
    expected = pd.DataFrame(changes).agg(["std", "min", "max"]).T
    assert found.changes[ERRORS].to_numpy() == approx(expected.to_numpy(), nan_ok=True, abs=1e-9)
    assert found.changes.loc["Takao 5-25", ERRORS].isna().all()
    assert found.summary()["mean_rent_change"]["high"] == approx(max(means))


def test_draws_of_other_values_are_refused(drawn):
    moved = drawn.market.settings["attributes"] | {"time": {"coefficient": {"value": -1, "free": True}}}
    for attributes in moved, {"size": moved["size"]}:
        with pytest.raises(rb.InputError, match="Fit the model again with a bootstrap"):
            drawn.market.replace(attributes=attributes).what_if(**MORE).solve()
    assert "draws" not in quick(drawn.market).market.tables


def test_the_commands_carry_the_draws_from_a_fit_to_a_what_if(rbsm, models):
    assert (
        rbsm("fit", models / "tokyo", "--starts", 1, "--bootstrap", 20, "--out", "fit", "--no-report")[0] == 0
    )
    table, draws = pd.read_csv("fit/parameters.csv", index_col=0), pd.read_csv("fit/draws.csv")
    assert draws.groupby("parameter")["value"].std().to_dict() == approx(table["std_error"].to_dict())
    assert list(pd.read_csv("fit/covariance.csv")) == ["parameter", "1", "2"]
    _, out, _ = rbsm("what-if", "fit/model", "--times", "time", 0.8, "--out", "faster", "--no-report")
    change = json.loads(Path("faster/summary.json").read_text())["mean_rent_change"]
    assert change["low"] < change["utility"] < change["high"]
    assert f"interval is {change['low']:+.2%} to {change['high']:+.2%}" in out
