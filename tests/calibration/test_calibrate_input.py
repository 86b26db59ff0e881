"""Observed tables, the command, and the census example."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.policy import draws
from tests.calibration.test_calibrate import from_zeros, sample, tastes, warned
from tests.land.cities import table, town

CENSUS = Path(__file__).parents[2] / "examples/census.py"
NUMBERS = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def seen():
    return sample(town().solve("newton").location, 2000, np.random.default_rng(0)).reset_index()


def numbers(observed, **options):
    return rb.calibrate(town(), observed, **options).estimates[NUMBERS].to_numpy()


def test_households_counts_weights_and_expanded_counts_agree(seen):
    rows = seen.loc[seen.index.repeat(seen["count"])].drop(columns="count").sample(frac=1, random_state=0)
    expected = approx(numbers(seen))
    assert numbers(rows.assign(serial=range(len(rows)))) == expected
    assert numbers(rows.assign(weight=37.5)) == expected
    assert numbers(seen.assign(count=seen["count"] * 50), sample_size=2000) == expected


def test_unequal_weights_leave_fewer_effective_households(seen):
    rows = seen.loc[seen.index.repeat(seen["count"])].drop(columns="count")
    assert rb.calibrate(town(), rows.assign(weight=[1, 3] * 1000)).fit["households"] == approx(1600)


def test_a_sample_that_is_not_in_proportion_is_weighted_to_the_models_counts(seen):
    assert not rb.calibrate(town(), seen).warnings
    skewed = seen.assign(count=seen["count"] * np.where(seen["agent"] == "rich", 3, 1))
    found = rb.calibrate(town(), skewed)
    assert warned(found, "not in the model's proportions")
    assert found.location["observed"].groupby("agent").sum().to_dict() == approx({"rich": 30, "poor": 70})
    assert found.tastes.to_numpy() == approx(rb.calibrate(town(), seen).tastes.to_numpy(), abs=0.02)


ROW = "agent,zone,type,count; rich,centre,house,5"


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"location": ROW.replace("centre", "centr")}, {}, "row 0: no zone 'centr'. Did you mean 'centre'"),
        ({"location": ROW.replace("5", "-5")}, {}, "count is -5"),
        ({"location": ROW.replace("5", "0")}, {}, "no household is observed"),
        ({"location": ROW.replace("count", "n")}, {}, "no column 'count', but there is 'n'"),
        ({"location": ROW + "; poor,south,flat,1"}, {}, "row 1: the model bars this cluster from 'flat'"),
        ({"location": "period,agent,zone,type; 1,rich,centre,flat; 2,rich,centre,flat"}, {}, "2 dates"),
        ({"rents": "scenario,zone,type,rent; 1,centre,flat,1; 2,centre,flat,2"}, {}, "2 dates"),
        ({"location": "Wave,agent,zone,type; 1,rich,centre,flat; 2,rich,centre,flat"}, {}, "a subfolder"),
        ({"rents": "año,zone,type,rent; 2010,centre,flat,1; 2020,centre,flat,2"}, {}, "'año' divides"),
        ({"rents": "date,zone,flat; 2010-04-01,centre,1; 2020-04-01,centre,2"}, {}, "'date' divides"),
        ({"rent": "zone,type,rent"}, {}, "Did you mean 'rents'"),
        ({"rents": "zone,type,price; centre,flat,1"}, {}, "no column 'rent'"),
        ({"rents": "zone,type,rent,units; centre,flat,1,7"}, {}, "units add up to 7 where the model has 100"),
        ({"supply": "zone,type,new_units; centre,flat,7"}, {}, "new_units add up to 7"),
        ({"attributes": "zone,noise; centre,1"}, {}, "no endogenous attribute 'noise'"),
        ({}, {"estimate": "lamda"}, "Did you mean 'lambda'"),
        ({}, {"costs": "spac"}, "Did you mean 'space'"),
        ({}, {"costs": "space", "ignore": "supply"}, "cannot be ignored"),
        ({}, {"reference": "poor"}, "no household of 'poor'"),
        ({}, {"sample_size": 0}, "sample_size"),
        ({}, {"constants": "no"}, "true or false"),
    ],
)
def test_bad_input_is_explained(tables, options, message):
    observed = {name: table(text) for name, text in ({"location": ROW} | tables).items()}
    with pytest.raises(rb.InputError, match=message):
        rb.calibrate(town(barred=table("agent,zone; poor,south")), observed, **options)


def test_a_model_with_nothing_to_estimate_or_of_another_kind_is_refused(seen, models):
    with pytest.raises(rb.InputError, match="nothing to estimate"):
        rb.calibrate(town(tastes=None), seen)
    with pytest.raises(rb.InputError, match='of kind "assignment"'):
        rb.calibrate(rb.load(models / "sea-view"), seen)


def test_too_many_draws_are_refused_before_anything_is_read():
    with pytest.raises(rb.InputError, match=r"at most 100,?000"):
        draws("no such folder", 10**9)


def test_the_command_turns_a_solved_city_back_into_its_model(models, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    city = rb.load(models / "prototype")
    from_zeros(city).save("start")
    city.solve("newton").save("seen")
    assert main(["calibrate", "start", "--observed", "seen", "--out", "out", "--reference", "rich"]) == 0
    assert capsys.readouterr().out.startswith("Calibrated on location, rents and supply of 100 households")
    assert tastes(rb.load("out/model")).to_numpy() == approx(tastes(city).to_numpy(), abs=1e-6)
    assert json.loads(Path("out/summary.json").read_text())["fit"]["misplaced"] < 1e-8
    assert len(pd.read_csv("out/estimates.csv")) == 40
    assert main(["calibrate", "start", "--observed", "seen", "--ignore", "rents,supply"]) == 0
    assert capsys.readouterr().out.startswith("Calibrated on location of")
    assert main(["calibrate", "start", "--observed", "seen", "--out", "seen"]) == 2
    assert main(["calibrate", "start", "--observed", "start"]) == 2
    assert "location.csv is missing" in capsys.readouterr().err


def run_census(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["census.py", str(path)])
    names = runpy.run_path(str(CENSUS), run_name="__main__")
    assert names["gap"].max() < 3  # households: thin cells are shrunk
    assert names["base"].location.min() > 1e-3
    assert names["rent_gap"] < 1e-6
    assert names["empty"].any()
    assert list(names["path"].periods) == list(range(2016, 2027))
    return names


def test_the_census_example_takes_microdata_to_a_forecast(tmp_path, monkeypatch):
    random, n = np.random.default_rng(0), 400
    income = random.lognormal(11, 0.8, n)
    flats = random.choice(["2 Apartments", "5-9 Apartments", "50 or more apartments"], n)
    states = random.choice(["California/CA", "New York/NY"], n)
    houses = random.lognormal(np.where(states == "New York/NY", 11.7, 10.3), 0.8) < income
    units = pd.DataFrame(
        {
            "ST": states,
            "PUMA": random.choice(["00101", "00102", "03701", "05902", "07300"], n),
            "BLD": np.where(houses, "One-family house detached", flats),
            "YBL": random.choice(["1939 or earlier", "2005"], n),
            "HINCP": ["No household income", "$1 or Break even", "", *(f"{x:09.0f}" for x in income[3:])],
            "GRNTP": [f"{x:04.0f}" if x > 900 else "" for x in random.normal(1000, 200, n)],
        }
    )
    units.to_csv(tmp_path / "units.csv", index=False)
    names = run_census(tmp_path / "units.csv", monkeypatch)
    assert names["calibration"].fit["households"] == n - 1
    assert names["calibration"].estimates.loc["difference", "small", "high"]["high"] < 0


def test_the_census_example_runs_on_the_american_community_survey(shared, monkeypatch):
    names = run_census(shared / "data/acs2016_ca_ny_households.csv", monkeypatch)
    assert names["calibration"].fit["households"] == 7270
