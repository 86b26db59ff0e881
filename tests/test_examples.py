"""The scripts in examples/, run beside a copy of the models."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.loading import model_files

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted(script.name for script in ROOT.glob("examples/*.py"))
NEED_PUBLIC_DATA = ["bay_area.py", "census.py"]  # tests/studies runs them
TESTED_BELOW = ["council.py", "invent_censuses.py", "region.py"]


@pytest.fixture
def run(beside_models, monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        return runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")

    return run


@pytest.mark.parametrize("script", [name for name in EXAMPLES if name not in NEED_PUBLIC_DATA + TESTED_BELOW])
def test_an_example_runs_and_prints_its_result(script, run, capsys):
    run(script)
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("script", NEED_PUBLIC_DATA)
def test_an_example_that_needs_data_says_so(script, run):
    with pytest.raises(SystemExit, match=r"^usage:"):
        run(script)


def test_the_manual_lists_every_example():
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    assert [name for name in [*EXAMPLES, "tour.ipynb"] if f"(../examples/{name})" not in page] == []


def test_the_bundled_censuses_are_what_their_script_invents(run):
    run("invent_censuses.py", "--out", "again")
    bundled, again = model_files(Path("models/censuses")), model_files(Path("again"))
    shapes = [shapely.from_geojson(files.pop("zones.geojson")) for files in (bundled, again)]
    assert shapely.equals_exact(*shapes, tolerance=2e-4)
    assert list(again) == [name for name in bundled if name != "README.md"]
    assert all(again[name].splitlines() == bundled[name].splitlines() for name in again)


def test_a_copy_of_the_censuses_is_forecast_and_scored(run, capsys):
    assert main(["example"]) == 0
    assert "censuses   Three invented censuses" in capsys.readouterr().out
    assert main(["example", "censuses", "--out", "new/copy"]) == 0
    scores = run("region.py", "new/copy", "--until", "2010")["results"]["backcast"].scores.loc[2020]
    assert scores["misplaced"].tolist() == approx([0.0761, 0.0786, 0.0723], abs=5e-5)


def test_the_councils_questions_have_the_answers_in_the_manual(run):
    found, text = (
        run("council.py")["results"],
        " ".join((ROOT / "docs/questions.md").read_text("utf-8").split()),
    )
    built = {
        name: best.appraisal.overall["change"].xs("built", level="measure").sum()
        for name, best in found.items()
    }
    gains = {name: best.incidence.groupby("party")["gain"].sum().abs() for name, best in found.items()}
    factors, rail = found["upzoning"].decision("upzoning") - 1, found["rail"]
    for phrase in [
        f"{factors['inner']:.1%} more in the inner ring, {factors['middle']:.1%} in the middle",
        f"{built['upzoning']:,.0f} more new homes",
        "gain {renters:.0f},000 dollars and landlords lose {landlords:.0f},000".format(**gains["upzoning"]),
        "Landlords lose {landlords:.0f},000".format(**gains["rent_cap"]),
        f"{-built['rent_cap']:.0f} fewer homes are built",
        f"{-built['inclusion']:.0f} fewer homes are built",
        f"poorest gain {found['inclusion'].gain:.0f},000",
        f"build {-built['social_housing']:.0f} fewer",
        f"poorest gain {found['social_housing'].gain:.0f},000",
        f"saves {rail.decision('minutes saved'):.0f} minutes",
        f"a levy of {1000 * rail.decision('levy'):.0f} dollars",
    ]:
        assert phrase in text
    assert (found["rent_cap"].decision("cap"), found["inclusion"].decision("allowance")) == (0.5, -2)


def test_the_region_example_says_why_it_has_no_forecast(run, capsys):
    assert list(run("region.py")["results"]) == ["calibration"]
    assert "Nothing to forecast: totals.csv ends in 2020" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], f"there is no {Path('nowhere/zones.csv')}"),
        (["--until", "1990"], "the first census is of 2000"),
        (["models/region"], "no folder is named for a census's year"),
    ],
)
def test_the_region_example_names_what_is_missing(arguments, message, run, capsys):
    with pytest.raises(SystemExit):
        run("region.py", *arguments)
    assert message in capsys.readouterr().err


def test_a_bundled_model_that_is_not_here_can_be_fetched_as_the_error_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rb.InputError, match=r"no such folder.*`rbsm example tokyo --out models/tokyo`"):
        rb.load("models/tokyo")
    with pytest.raises(rb.InputError, match=r"Give the path of the folder that holds the tables\.$"):
        rb.load("models/mine")
    assert main(["example", "tokyo", "--out", "models/tokyo"]) == 0
    assert rb.load("models/tokyo").kind == "rental"


def test_the_census_example_names_what_is_missing_and_where_it_is_published(run):
    with pytest.raises(SystemExit, match=r"(?s)^There is no file absent\.csv.*census\.gov"):
        run("census.py", "absent.csv")
    Path("people.csv").write_text("ST,PUMA,YBL,GRNTP\n06,00101,01,900\n")
    with pytest.raises(SystemExit, match=r"^people\.csv lacks the columns BLD, HINCP"):
        run("census.py", "people.csv")


def test_the_census_example_reads_the_bureaus_codes(run):
    """In the data dictionary, BLD 02 and 03 are houses, 07 has 10 to 19 flats and 08 has 20 to 49."""
    random, n = np.random.default_rng(0), 300
    types = {"01": "house", "02": "house", "3": "house", "10": "house", "04": "small block"}
    types |= {"7": "small block", "08": "large block", "09": "large block"}
    codes = {"ST": ["06"], "PUMA": ["00101", "03701", "05902"], "BLD": list(types), "YBL": ["01", "10"]}
    units = pd.DataFrame({column: random.choice(values, n) for column, values in codes.items()})
    units.loc[(units["BLD"].map(types) == "house") & (random.random(n) < 0.6), "PUMA"] = "00101"  # a suburb
    units = units.assign(HINCP=random.integers(9_000, 200_000, n), GRNTP=random.integers(500, 2_000, n))
    units.to_csv("units.csv", index=False)
    names = run("census.py", "units.csv")
    assert names["households"]["type"].tolist() == units["BLD"].map(types).tolist()
    assert names["prewar"].tolist() == (units["YBL"] == "01").tolist()
