"""Files from earlier releases keep working. Add to `stable/`; never edit what is in it."""

import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.policy import draws
from rbsm_opt.tables import InputWarning

STABLE = Path(__file__).parent / "stable"
TOWN, LISTINGS = STABLE / "format-1/town", STABLE / "format-1/listings"
COMMANDS = {
    "results": ["solve"],
    "optimum": ["optimize", "policy.toml"],
    "forecast": ["forecast", "scenario.toml"],
}
STORED = sorted(path for name in COMMANDS for path in STABLE.glob(f"format-*/*/{name}"))
OF_THE_SEARCH = [
    "formulation",
    "solver",
    "iterations",
    "residual",
    "seconds",
]  # a better method may change these


def assert_same(now, path):
    """`now` has every column of the stored table, with its values."""
    then = pd.read_csv(path).drop(columns=OF_THE_SEARCH, errors="ignore")
    now = pd.read_csv(io.StringIO(now.to_csv(index=False)))
    if path.name == "periods.csv":  # its mean rent was weighted by units, and is now by those who pay it
        options = (
            pd.read_csv(path.with_name("rents.csv")).eval("let = units - vacant").eval("paid = let * rent")
        )
        then["mean_rent"] = options.groupby("period")[["paid", "let"]].sum().eval("paid / let").to_numpy()
    if "measure" in then:  # an appraisal may have gained measures, as a table may gain columns
        now = now[now["measure"].isin(then["measure"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(now[then.columns], then, check_dtype=False, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.relative_to(STABLE).as_posix())
def test_a_stored_model_gives_its_stored_results(stored, tmp_path):
    command, *files = COMMANDS[stored.name]
    inputs = [str(stored.parent / name) for name in ("model", *files)]
    assert main([command, *inputs, "--out", str(tmp_path / "r"), "--no-report"]) == 0
    tables = list(stored.glob("*.csv"))
    assert tables
    for path in tables:
        assert_same(pd.read_csv(tmp_path / "r" / path.name), path)


def test_a_stored_model_that_would_be_refused_if_written_by_hand_still_takes_changes(tmp_path):
    with pytest.warns(InputWarning, match="It is read as it was stored"):
        market = rb.load(STABLE / "format-1/doubtful/model")
    grown = {"periods": [2020, 2030], "change": {"table": "agents", "column": "count", "grow": 0.01}}
    assert list(rb.forecast(market, grown).periods) == [2020, 2030]
    by_hand = shutil.copytree(market.folder, tmp_path / "m", ignore=shutil.ignore_patterns(".*"))
    with pytest.raises(rb.InputError):
        rb.load(by_hand)


def test_stored_results_are_a_warm_start():
    stored = STABLE / "format-1/land"
    assert rb.load(stored / "model").solve("newton", start=stored / "results").run.iterations <= 2


def test_a_stored_optimum_is_its_own_models_equilibrium_and_can_be_appraised(tmp_path):
    stored = STABLE / "format-1/region/optimum"
    assert rb.load(stored / "model").solve("newton", start=stored).run.iterations <= 2
    gains = pd.read_csv(stored / "incidence.csv")["gain"]
    assert rb.appraise(stored.parent / "model", stored).incidence["gain"].tolist() == pytest.approx(
        gains.tolist()
    )
    bare = shutil.copytree(stored, tmp_path / "bare", ignore=shutil.ignore_patterns("model"))
    for folder in stored, bare:
        assert rb.appraise(stored / "baseline", folder).summary()["welfare_change"] == pytest.approx(
            gains.sum()
        )


def test_a_stored_forecast_can_be_scored():
    stored = STABLE / "format-1/calibrated/forecast"
    later = pd.read_csv(stored / "location.csv").query("period == 2030").drop(columns="period")
    scores = rb.backcast(stored, {2030: later}).scores["misplaced"][2030]
    assert scores["forecast"] == pytest.approx(0, abs=1e-12)
    assert scores["constant_shares"] > 1e-3


def test_a_stored_forecast_with_redevelopment_can_be_scored():
    later = pd.read_csv(TOWN / "path/location.csv", dtype={"zone": str}).query("period == 2030")
    scores = rb.backcast(TOWN / "path", {2030: later.drop(columns="period")}).scores["misplaced"][2030]
    assert scores["forecast"] == pytest.approx(0, abs=1e-12)


def test_a_stored_policy_has_its_optimum_and_the_stored_one_its_gains():
    found = rb.optimize(rb.load(TOWN / "model"), TOWN / "policy.toml", starts=1).tables()
    for name in "decisions", "location", "rents":
        assert_same(found[name], TOWN / f"vouchers/{name}.csv")
    gains = rb.appraise(TOWN / "model", TOWN / "vouchers").incidence["gain"]
    assert gains.tolist() == pytest.approx(pd.read_csv(TOWN / "vouchers/incidence.csv")["gain"].tolist())


def test_a_sweep_from_a_stored_checkpoint_gives_the_stored_tables(tmp_path, threads):
    checkpoint = shutil.copytree(TOWN / "checkpoint", tmp_path / "checkpoint")
    found = rb.sweep(rb.load(TOWN / "model"), TOWN / "sweep.toml", checkpoint=checkpoint, executor=threads)
    for name in "scenarios", "rents", "shadow_prices":
        assert_same(found.tables()[name], TOWN / f"sweep/{name}.csv")


@pytest.mark.parametrize("name", ["town", "censuses"])
def test_a_stored_calibration_has_the_equilibrium_that_it_reported(name):
    stored = STABLE / "format-1" / name / "calibration"
    result = rb.load(stored / "model").solve("newton")
    for file, found in ("location_fit", result.location), ("rent_fit", result.rents.stack()):
        then = pd.read_csv(stored / f"{file}.csv", dtype={"zone": str})
        keys = [key for key in ("agent", "zone", "type") if key in then]
        expected = then.set_index(keys)["equilibrium"].to_dict()
        assert found.groupby(keys).sum().to_dict() == pytest.approx(expected)


def test_draws_from_a_stored_calibration_have_its_estimates_and_errors():
    market = rb.load(TOWN / "calibration/model")
    tastes = pd.concat(draw.apply(market).tables["tastes"] for draw in draws(TOWN / "calibration", 40))
    drawn = tastes.melt("agent", var_name="term").groupby(["term", "agent"])["value"]
    then = pd.read_csv(TOWN / "calibration/estimates.csv", index_col=[0, 1, 2]).sort_index().loc["taste"]
    assert (abs(drawn.mean() - then["estimate"]) < 3 * then["std_error"] / 40**0.5).all()
    assert drawn.std().to_dict() == pytest.approx(then["std_error"].to_dict(), rel=3 / 80**0.5)


def test_a_stored_fit_gives_its_rents_and_predictions(tmp_path):
    model = LISTINGS / "fit/model"
    assert_same(rb.load(model).solve().tables()["prices"], LISTINGS / "fit/prices.csv")
    assert (
        main(["predict", str(model), str(LISTINGS / "flats.csv"), "--out", str(tmp_path), "--no-report"]) == 0
    )
    now, then = (pd.read_csv(folder / "predictions.csv") for folder in (tmp_path, LISTINGS / "predicted"))
    assert now["predicted_rent"].tolist() == pytest.approx(then["predicted_rent"].tolist())


def test_stored_listings_fall_into_the_same_categories():
    columns = ["category", "count", "mean", "sd"]
    now = rb.load(LISTINGS / "model").fit(starts=1).tables()["fit"]
    then = pd.read_csv(LISTINGS / "fit/fit.csv")
    pd.testing.assert_frame_equal(now[columns], then[columns], check_dtype=False)


def test_the_shapes_of_a_stored_model_reach_its_results(tmp_path):
    model = STABLE / "format-1/budgets/model"
    assert main(["solve", str(model), "--out", str(tmp_path), "--geojson", "--no-report"]) == 0
    features = json.loads(next(tmp_path.glob("*.geojson")).read_text())["features"]
    assert [feature["properties"]["zone"] for feature in features] == ["01", "02", "03", "04"]
