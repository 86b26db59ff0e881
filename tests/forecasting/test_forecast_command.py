import json

import pandas as pd
import pytest

from rbsm_opt.cli import main

BOOM = 'format = 1\nperiods = [2025, 2030, 2035]\n[[change]]\ntable = "agents"\nfile = "people.csv"\n'


@pytest.fixture
def forecast(models, tmp_path, monkeypatch, capsys):
    """Runs a scenario in which the poor number so many in 2035."""
    monkeypatch.chdir(tmp_path)

    def run(poor, *flags, model="prototype"):
        (tmp_path / "boom.toml").write_text(BOOM)
        (tmp_path / "people.csv").write_text(f"period,agent,count\n2030,poor,60\n2035,poor,{poor}\n")
        line = ["forecast", str(models / model), "boom.toml", "--out", "out", "--formulation", "newton"]
        return main([*line, *flags]), *capsys.readouterr()

    return run


def test_a_forecast_writes_every_period(forecast):
    status, out, _ = forecast(70)
    assert status == 0
    assert out.startswith("Forecast complete: 3 periods solved, 2025 to 2035")
    households = pd.read_csv("out/location.csv").groupby("period")["count"].sum()
    assert households.to_dict() == pytest.approx({2025: 100, 2030: 110, 2035: 120})


def test_a_failed_period_keeps_the_earlier_ones_on_disk_with_its_own_exit_status(forecast, tmp_path):
    forecast(70)
    status, out, err = forecast(500)
    assert status == 3
    assert out.startswith("Forecast stopped in 2035: 2 periods solved")
    assert "In 2035: The regulations allow" in err
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["converged"], summary["periods"]) == (False, [2025, 2030])
    assert summary["failure"]["period"] == 2035
    assert set(pd.read_csv("out/rents.csv")["period"]) == {2025, 2030}


def test_a_failed_base_year_writes_nothing(forecast, tmp_path):
    status, _, err = forecast(70, "--max-iterations", "0")
    assert (status, (tmp_path / "out").exists()) == (4, False)
    assert err.startswith("In 2025: No equilibrium found")


def test_only_a_land_model_is_forecast(forecast):
    status, _, err = forecast(70, model="tokyo")
    assert status == 2
    assert "use a sweep" in err
