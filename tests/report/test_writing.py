"""The report among a command's files. It never costs the results."""

import json
import re
import shutil

import pytest
from shapely import box

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.cli import main
from rbsm_opt.land import LandMarket
from rbsm_opt.report import page
from rbsm_opt.report.pages import land
from rbsm_opt.tables.shapes import centroids, read_shapes
from tests.report.pages import Page, write_layer


@pytest.fixture
def rbsm(models, tmp_path, monkeypatch, capsys):
    """Runs a command beside the prototype, `m`, and gives its exit status and standard error."""
    shutil.copytree(models / "prototype", tmp_path / "m")
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), capsys.readouterr().err)


def read(path):
    return Page(path.read_text(encoding="utf-8"))


def broken(*_):
    raise RuntimeError("no ink")


def test_a_run_without_a_report_removes_the_earlier_runs(rbsm, tmp_path):
    assert rbsm("solve m/model.toml --out r") == (0, "Results are in r\n")
    assert "Map" in read(tmp_path / "r/report.html").texts["h2"]
    before = {path.name for path in (tmp_path / "r").iterdir()}
    assert rbsm("solve m --out r --no-report")[0] == 0
    assert {path.name for path in (tmp_path / "r").iterdir()} == before - {
        "report.html",
        "figures_by_zone.csv",
    }


def test_faulty_shapes_are_warned_of_before_the_solve_and_cost_only_the_map(rbsm, tmp_path, monkeypatch):
    (tmp_path / "m/zones.geojson").write_text("{")
    assert rbsm("solve m --out r")[0] == 0
    written = read(tmp_path / "r/report.html")
    assert re.match("zones.geojson: cannot be read.*line 1", written.texts["li"][0])
    assert "Rents" in written.texts["h2"]
    assert "Map" not in written.texts["h2"]

    def fail(*_):
        raise rb.ConvergenceError("Stopped.")

    monkeypatch.setattr(LandMarket, "solve", fail)
    status, errors = rbsm("solve m --out r")
    assert status == 4
    assert errors.startswith("Warning: zones.geojson: cannot be read")


def test_a_plot_that_fails_is_named_and_the_others_stay(rbsm, tmp_path, monkeypatch):
    monkeypatch.setattr(land, "bars", broken)
    status, errors = rbsm("solve m --out r")
    written = read(tmp_path / "r/report.html")
    assert status == 0
    assert "leaves out 'shadow prices'" in errors
    assert "no ink" in written.texts["li"][0]
    assert written.count("figure") == 2


def test_a_page_that_fails_leaves_the_results_whole(rbsm, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "page", broken)
    status, errors = rbsm("solve m --out r")
    assert status == 0
    assert "report.html could not be made" in errors
    assert (tmp_path / "r/summary.json").exists()


@pytest.mark.parametrize(
    "line", ["optimize m m/policies/mixing.toml --starts 1", "calibrate m --observed seen --no-report"]
)
def test_a_model_that_is_written_keeps_the_zone_shapes(rbsm, prototype, tmp_path, line):
    prototype.save("seen")
    assert rbsm(f"{line} --out r")[0] == 0
    assert (tmp_path / "r/model/zones.geojson").read_bytes() == (tmp_path / "m/zones.geojson").read_bytes()
    if line.startswith("optimize"):
        assert read(tmp_path / "r/report.html").texts["b"][:2] == ["m", "mixing"]


def test_a_calibration_that_fits_opens_on_rents_and_not_on_rounding(prototype, tmp_path):
    prototype.save(tmp_path / "seen")
    assert Page(report.html(rb.calibrate(prototype.market, tmp_path / "seen"))).texts["h3"] == ["Mean rent"]


def test_shapes_that_are_not_read_are_named_with_the_results(rbsm, tmp_path):
    (tmp_path / "m/zones.geojson").rename(tmp_path / "m/zones.kml")
    status, errors = rbsm("solve m --out r --formulation newton")
    (warning,) = json.loads((tmp_path / "r/summary.json").read_text())["warnings"]
    assert status == 0
    assert warning.startswith("zones.kml: shapes in this format are not read.")
    assert errors.count(warning) == 1
    assert warning in rbsm("check m")[1]
    assert read(tmp_path / "r/report.html").texts["li"] == [warning]


@pytest.mark.parametrize("name", ["zones.shp", "zones.gpkg", "zones.shp.zip", "zones.zip"])
def test_shapes_beside_the_table_of_zones_are_not_taken_for_a_table(rbsm, prototype, tmp_path, name):
    (tmp_path / "m/zones.geojson").unlink()
    areas = {zone: box(n, 0, n + 1, 1) for n, zone in enumerate(prototype.rents.index)}
    written = write_layer(tmp_path / "m" / name.replace("zones.zip", "zones.shp.zip"), areas)
    written.rename(tmp_path / "m" / name)
    assert rbsm("check m") == (0, "")
    assert list(read_shapes("m", areas).areas) == list(areas)


def test_a_model_that_is_written_needs_no_settings_for_an_agencys_shapes(rbsm, prototype, tmp_path):
    prototype.save("seen")
    (tmp_path / "m/zones.geojson").unlink()
    zones = list(prototype.rents.index)
    areas = {zone: box(1000 * n, 0, 1000 * (n + 1), 1000) for n, zone in enumerate(zones)}
    write_layer(tmp_path / "m/taz.shp", areas, key="TAZ")
    with (tmp_path / "m/model.toml").open("a") as file:
        file.write('\n[files.shapes]\nfile = "taz.shp"\nzone = "TAZ"\n')
    assert rbsm("calibrate m --observed seen --no-report --out r")[0] == 0
    before, after = (centroids(read_shapes(folder, zones), zones) for folder in ("m", "r/model"))
    assert after.equals(before)
    assert "map" in report.figures(rb.load("m").solve("newton"))


def test_a_forecast_that_stops_says_why_at_the_top(rbsm, tmp_path):
    plan = 'format = 1\nperiods = [2025, 2030]\n[[change]]\ntable = "agents"\ncolumn = "count"\ntimes = 9\n'
    (tmp_path / "boom.toml").write_text(plan)
    assert rbsm("forecast m boom.toml --out r")[0] == 3
    written = read(tmp_path / "r/report.html")
    assert written.texts["h1"][0].startswith("Forecast stopped in 2030")
    assert any("are needed" in text for text in written.texts["li"])
