"""In Python, as on the command line, a study's results never replace what it read."""

from pathlib import Path

import pytest

import rbsm_opt as rb

CHANGE = [{"table": "agents", "file": "earlier/solved/agents.csv"}]
STUDIES = {
    "calibrate": lambda city, _: rb.calibrate(city, "earlier"),
    "appraise": lambda city, _: rb.appraise(city, "earlier"),
    "forecast": lambda city, _: rb.forecast(
        city, {"periods": [2025, 2030], "change": CHANGE}, formulation="newton"
    ),
    "sweep": lambda city, threads: rb.sweep(
        city, {"scenario": [{"name": "a", "change": CHANGE}]}, executor=threads, formulation="newton"
    ),
    "optimize": lambda city, _: rb.optimize(
        city, {"maximize": "welfare", "project": [{"name": "a", "cost": 0, "change": CHANGE}]}
    ),
}


@pytest.fixture(scope="module")
def solved(models):
    return rb.load(models / "prototype").solve("newton")


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_is_not_saved_over_what_it_read(study, solved, threads, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solved.save("earlier")
    result = STUDIES[study](solved.market, threads)
    with pytest.raises(rb.InputError, match="holds the input"):
        result.save("earlier")
    result.save("earlier/study")
    assert Path("earlier/bid_levels.csv").exists()
