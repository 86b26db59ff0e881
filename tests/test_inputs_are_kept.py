"""In Python, as on the command line, a study's results never replace what it read."""

from pathlib import Path

import pytest

import rbsm_opt as rb

CHANGE = [{"table": "agents", "file": "earlier/solved/agents.csv"}]
STUDIES = {
    "calibrate": lambda city: rb.calibrate(city, "earlier"),
    "appraise": lambda city: rb.appraise(city, "earlier"),
    "forecast": lambda city: rb.forecast(
        city, {"periods": [2025, 2030], "change": CHANGE}, formulation="newton"
    ),
    "sweep": lambda city: rb.sweep(city, {"scenario": [{"name": "a", "change": CHANGE}]}, workers=1),
    "optimize": lambda city: rb.optimize(
        city, {"maximize": "welfare", "project": [{"name": "a", "cost": 0, "change": CHANGE}]}
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_is_not_saved_over_what_it_read(study, models, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    city = rb.load(models / "prototype")
    city.solve("newton").save("earlier")
    result = STUDIES[study](city)
    with pytest.raises(rb.InputError, match="holds the input"):
        result.save("earlier")
    result.save("earlier/study")
    assert Path("earlier/bid_levels.csv").exists()
