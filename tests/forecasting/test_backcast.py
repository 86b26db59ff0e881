"""Forecasts scored against later years, and the example that goes from a region's folder to its score."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.calibration.regions import write_region

EXAMPLE = Path(__file__).parents[2] / "examples/region.py"


def city(*counts):
    keys = {"zone": ["north", "north", "south", "south"], "agent": ["low", "high"] * 2}
    return pd.DataFrame({**keys, "count": counts})


PATH = pd.concat([city(30, 30, 20, 20).assign(period=2010), city(40, 30, 20, 30).assign(period=2020)])
OBSERVED = {2000: city(20, 20, 25, 25), 2010: city(30, 30, 20, 20), 2020: city(45, 35, 15, 25)}


def run_example(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["region.py", *map(str, arguments)])
    return runpy.run_path(str(EXAMPLE), run_name="__main__")["results"]


def test_the_scores_are_those_worked_by_hand():
    """Constant shares give 36, 36, 24, 24. Past growth puts all 20 in the north: 40, 40, 20, 20."""
    scores = rb.backcast(PATH, OBSERVED).scores.loc[2020]
    assert scores.index.tolist() == ["forecast", "constant_shares", "past_growth"]
    assert scores["misplaced"].tolist() == approx([20 / 240, 20 / 240, 20 / 240])
    assert scores["misplaced_by_zone"].tolist() == approx([20 / 240, 16 / 240, 0], abs=1e-8)
    assert scores["mean_zone_error"].tolist() == approx([10, 8, 0], abs=1e-6)


def test_without_an_earlier_year_one_rule_is_left_out_and_that_is_said():
    found = rb.backcast(PATH, {2020: OBSERVED[2020]})
    assert "past_growth" not in found.location
    assert "No year before 2010" in found.warnings[0]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({2015: OBSERVED[2020]}, "No observed year is a later period"),
        ({2020: city(1, 1, 1, 1).replace("north", "nroth")}, "Did you mean 'north'"),
        ({2020: OBSERVED[2020][:2]}, "In 2020: .* no row for 'south'"),
        ({**OBSERVED, 2000: OBSERVED[2000][2:]}, "In 2000: .* no row for 'north'"),
        ({2010: OBSERVED[2000], 2020: city(36, 36, 24, 24)}, "calibrated on 2020 cannot be scored on it"),
    ],
)
def test_bad_input_is_explained(observed, message):
    with pytest.raises(rb.InputError, match=message):
        rb.backcast(PATH, observed)


def test_a_start_that_copies_the_scored_year_is_refused_without_the_base_years_census():
    later = pd.DataFrame({"agent": "all", "zone": range(30), "count": range(100, 130)})
    path = pd.concat([later.assign(period=2010, count=0.9 * later["count"]), later.assign(period=2020)])
    with pytest.raises(rb.InputError, match="2010 is too like the observed 2020"):
        rb.backcast(path, {2020: later})


def test_the_command_writes_scores_and_a_map(tmp_path):
    for name, table in {
        "path/location": PATH,
        **{f"seen/{y}/households": t for y, t in OBSERVED.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    squares = [
        {
            "type": "Feature",
            "properties": {"zone": zone},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[0, y], [1, y], [1, y + 1], [0, y + 1], [0, y]]],
            },
        }
        for y, zone in enumerate(["south", "north"])
    ]
    (tmp_path / "seen/zones.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": squares})
    )
    path, seen, out = (str(tmp_path / name) for name in ("path", "seen", "out"))
    assert main(["backcast", path, "--observed", seen, "--out", out]) == 0
    assert pd.read_csv(f"{out}/errors_by_zone.csv")["error"].tolist() == [-10, 10]
    assert "<h2>Map</h2>" in Path(out, "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("growth", [(0.25, 0.3), (0.08, 0.0), (0.0, 0.0), (-0.04, -0.1)], ids=str)
def test_the_example_beats_both_rules_in_growth_stagnation_and_decline(growth, tmp_path, monkeypatch):
    results = run_example(monkeypatch, write_region(tmp_path / "region", growth, seed=0), "--until", 2000)
    assert results["backcast"].scores["misplaced"][2018].idxmin() == "forecast"


def test_a_calibrated_region_rests_without_growth_and_an_effect_hardly_depends_on_the_periods(
    tmp_path, monkeypatch
):
    region = write_region(tmp_path / "region", (0.25, 0.3), seed=2, zones=30)
    model, effects = run_example(monkeypatch, region, "--until", 2000)["calibration"].market, []
    path = rb.forecast(model, {"periods": [0, 10, 20]}, formulation="newton")
    assert (path.stock["vacant"] / path.stock["units"]).max() < 0.15
    cheaper = model.replace(construction_subsidies=pd.DataFrame({"value": [0.1]}))
    for step in 20, 4:
        scenario = {
            "periods": range(0, 21, step),
            "change": {"table": "agents", "column": "count", "grow": 0.015},
        }
        rents = [
            rb.forecast(one, scenario, formulation="newton").totals["mean_rent"][20]
            for one in (model, cheaper)
        ]
        effects.append(rents[0] - rents[1])
    assert effects[0] == approx(effects[1], rel=0.1)


def test_the_example_learns_nothing_from_the_year_that_it_forecasts(tmp_path, monkeypatch):
    region = write_region(tmp_path / "region", (0.1, 0.1), seed=1, zones=20)
    scored = run_example(monkeypatch, region, "--until", 2000)["."].location
    shutil.rmtree(region / "2018")
    run_example(monkeypatch, region, "--out", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/location.csv")["count"].to_numpy() == approx(scored.to_numpy())


@pytest.mark.parametrize(
    ("name", "most", "naive"), [("atlanta", 0.096, [0.124, 0.104]), ("denver", 0.103, [0.132, 0.111])]
)
def test_the_example_forecasts_real_regions(shared, monkeypatch, name, most, naive):
    results = run_example(monkeypatch, shared / "data/regions" / name, "--until", 2000)
    own, *rules = results["backcast"].scores["misplaced"]
    assert own <= most
    assert rules == approx(naive, abs=5e-4)
    rents = results["."].totals["mean_rent"]
    assert 1 < rents[2018] / rents[2000] < 1.3
    assert results["calibration"].equilibrium.rent_burden["burden"].between(0.1, 0.5).all()


def test_the_bay_area_reaches_2050_with_plausible_rents_and_vacancies(shared, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["bay_area.py", str(shared / "data/bay-area")])
    names = runpy.run_path(str(EXAMPLE.with_name("bay_area.py")), run_name="__main__")
    stock = names["path"].stock
    first, last = stock.loc[2015], stock.loc[2050]
    assert (last["units"] / first["units"]).dropna().between(1, 2).all()
    assert (last["rent"] / first["rent"]).dropna().between(1, 1.4).all()
    assert (
        (last["vacant"].groupby("type").sum() / last["units"].groupby("type").sum())
        .between(0.015, 0.12)
        .all()
    )
    assert names["scored"]["households"].scores["misplaced"][2020].idxmin() == "forecast"


@pytest.mark.parametrize(
    ("start", "doubt"),
    [
        ((50, 50), None),
        ((52, 48), None),
        ((55, 55), "off by +10.0%"),
    ],
)
def test_a_forecast_that_does_not_start_from_the_observed_past_is_doubted(start, doubt):
    def zones(north, south):
        return pd.DataFrame({"agent": "all", "zone": ["north", "south"], "count": [north, south]})

    path = pd.concat([zones(*start).assign(period=2010), zones(70, 50).assign(period=2020)])
    scored = rb.backcast(path, {2000: zones(40, 45), 2010: zones(50, 50), 2020: zones(72, 48)})
    assert [doubt in warning for warning in scored.warnings] == [True] * bool(doubt)
