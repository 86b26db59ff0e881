import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.rental.markets import from_listings, hedonic_city

ATTRIBUTES = {"size": {"quantiles": 6}, "age": {"split": False}, "zone": {"split": False}}
SETTINGS = {"utility": {"form": "linear"}, "min_count": 5}


@pytest.fixture(scope="module")
def scored():
    return from_listings(hedonic_city(240), ATTRIBUTES, **SETTINGS).cross_validate(3, starts=1)


def test_the_true_model_errs_by_its_noise_and_beats_the_regressions(scored):
    errors, table = scored.errors, scored.predictions
    assert errors.loc["equilibrium", "rmse"] == approx(20, rel=0.12)
    assert errors.loc["log-linear", "rmse"] == approx(
        ((table["log-linear"] - table["rent"]) ** 2).mean() ** 0.5
    )
    assert errors.loc["log-log", "mape"] == approx(100 * (table["log-log"] / table["rent"] - 1).abs().mean())
    assert "The market predicts better" in str(scored)


def test_the_standard_error_of_the_gap_matches_a_bootstrap(scored):
    table, random = scored.predictions, np.random.default_rng(0)
    squares = table[["equilibrium", "log-linear"]].sub(table["rent"], axis=0).to_numpy() ** 2
    gaps = np.diff(squares[random.integers(240, size=(2000, 240))].mean(axis=1) ** 0.5)
    assert scored.errors.loc["log-linear", "rmse_gap_se"] == approx(gaps.std(), rel=0.1)


def test_the_log_linear_rival_is_ordinary_least_squares_with_smearing(scored):
    rows, table = hedonic_city(240), scored.predictions
    design, seen = pd.get_dummies(rows.drop(columns="rent"), dtype=float), table["fold"] != 2
    fitted = np.exp(design @ np.linalg.lstsq(design[seen], np.log(rows["rent"][seen]))[0])
    expected = fitted[~seen] * (rows["rent"] / fitted)[seen].mean()
    assert table["log-linear"][~seen].tolist() == approx(expected.tolist())


def test_no_model_sees_the_rents_that_it_is_scored_on(scored):
    rows, before = hedonic_city(240), scored.predictions
    held = before["fold"] == 1
    rows.loc[held, "rent"] *= 1.2
    after = from_listings(rows, ATTRIBUTES, **SETTINGS).cross_validate(3, starts=1).predictions
    same = np.isclose(*(table[scored.errors.index] for table in (before, after)), rtol=1e-12)
    assert same[held].all()
    assert not same[~held].any()


def test_the_regression_wins_where_it_is_the_truth():
    rows = hedonic_city(120).assign(rent=lambda rows: 30 * rows["size"] ** 0.7 * np.exp(-0.005 * rows["age"]))
    found = from_listings(rows, ATTRIBUTES, **SETTINGS).cross_validate(2, starts=1)
    assert found.errors.loc["log-log", "rmse"] == approx(0, abs=1e-8)
    assert "for log-log regression" in str(found)
    assert "The regression predicts better" in str(found)


def test_thin_categories_and_labels_that_a_fold_lacks_are_scored_too():
    rows = hedonic_city(120)
    rows.loc[:4, "zone"], rows.loc[5, "zone"], rows.loc[6, "size"] = "D", "E", np.nan
    attributes = {"size": {"quantiles": 1}, "zone": {"effects": {"A": 0, "D": "free"}}}
    found = from_listings(rows, attributes | {"size": {"split": False}}, **SETTINGS).cross_validate(
        2, starts=1
    )
    assert found.predictions.dropna()["place"].tolist() == [f"row {row}" for row in range(120) if row != 6]


def test_the_log_linear_benchmark_on_categories_is_shown_beside_the_linear(tokyo):
    table, estimate = tokyo.categories, tokyo.fit("gauss-newton", starts=1)
    design, root = table[["time", "size"]].assign(one=1), table["count"] ** 0.5
    rents = np.exp(design @ np.linalg.lstsq(design.mul(root, axis=0), root * np.log(table["mean"]))[0])
    eta = 1 + table["count"] @ (rents - table["mean"]) ** 2 / ((table["count"] - 1) @ table["sd"] ** 2)
    assert estimate.summary()["log_linear"]["eta"] == approx(eta)
    assert estimate.tables()["fit"]["log_linear_rent"].tolist() == approx(rents.tolist())
    assert f"and the log-linear {eta:.4f}" in str(estimate)


def test_what_cannot_be_validated_is_explained(tokyo):
    with pytest.raises(rb.InputError, match="has only categories"):
        tokyo.cross_validate()
    market = from_listings(hedonic_city(30), ATTRIBUTES, **SETTINGS)
    with pytest.raises(rb.InputError, match="at most 30"):
        market.cross_validate(31)
    with pytest.raises(rb.InputError, match=r"Without fold 1 of 2: .* fewer than 5"):
        market.cross_validate(2)


def test_the_command_writes_the_errors_and_each_prediction(rbsm, scored):
    from_listings(hedonic_city(240), ATTRIBUTES, **SETTINGS).save("model")
    status, out, warned = rbsm("cross-validate", "model", "--folds", 3, "--starts", 1, "--out", "out")
    assert (status, out[:13]) == (0, "Held-out RMSE")
    assert "Warning" not in warned
    assert pd.read_csv("out/errors.csv")["rmse"].tolist() == approx(scored.errors["rmse"].tolist())
    assert (
        len(pd.read_csv("out/held_out.csv"))
        == json.loads(Path("out/summary.json").read_text())["listings"]
        == 240
    )
