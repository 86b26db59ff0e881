"""Files from earlier releases keep working. Add to `stable/`; never edit what is in it."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main

STABLE = Path(__file__).parent / "stable"
COMMANDS = {
    "results": ["solve"],
    "optimum": ["optimize", "policy.toml"],
    "forecast": ["forecast", "scenario.toml"],
}
STORED = sorted(path for name in COMMANDS for path in STABLE.glob(f"format-*/*/{name}"))
OF_THE_SEARCH = ["iterations", "residual"]  # columns that a better method may change


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.relative_to(STABLE).as_posix())
def test_a_stored_model_gives_its_stored_results(stored, tmp_path):
    command, *files = COMMANDS[stored.name]
    inputs = [str(stored.parent / name) for name in ("model", *files)]
    assert main([command, *inputs, "--out", str(tmp_path / "r"), "--no-report"]) == 0
    tables = list(stored.glob("*.csv"))
    assert tables
    for path in tables:
        then, now = pd.read_csv(path), pd.read_csv(tmp_path / "r" / path.name)
        then = then.drop(columns=OF_THE_SEARCH, errors="ignore")
        pd.testing.assert_frame_equal(now[then.columns], then, check_dtype=False, rtol=1e-6, atol=1e-7)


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
