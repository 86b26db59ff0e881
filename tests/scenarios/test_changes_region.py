"""Changes by groups and to travel, and what a sweep then says of gains and rents."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.cli import main
from rbsm_opt.land.market import data_of
from rbsm_opt.scenarios.changes import changed
from rbsm_opt.scenarios.plan import read_plan
from tests.land.cities import table

MINUTES = np.array([[2, 10, 20], [12, 3, np.nan], [30, 8, 4]])
TRAVEL = {"table": "travel"}
REGION = Path(__file__).parents[2] / "models" / "region"


def region(**others):
    given = {
        "agents": table("agent,count,tenure; a,60,own; b,40,rent"),
        "zones": table("zone,county,parks; p,1,1; q,1,0; r,2,3"),
        "types": table("type; house"),
        "options": table("zone,type,stock; p,house,30; q,house,30; r,house,30"),
        "tastes": table("agent,green; a,1; b,0.2"),
        "attributes": {
            "green": {"of": "parks", "over": "zones", "as": "total", "across": "minutes", "decay": 0.1}
        },
        "travel": MINUTES,
        "supply": {"entry": "free"},
        "groups": ["county"],
        "subsidies": table("county,agent,value; 1,,0.5; ,b,0.1"),
        "reserve_rents": table("zone,value; p,-1; r,-2"),
        "regulations": table("regulation,zone,county,limit; cap,p,,50; cap,r,,51; belt,,1,90; belt,,2,91"),
    }
    return rb.LandMarket(**given | others)


def after(*changes, market=None):
    market = market or region()
    plan = read_plan({"scenario": [{"name": "it", "change": list(changes)}]}, market)
    return changed(market, plan.cases[0].changes)


def run(market, plan, **options):
    with ThreadPoolExecutor(1) as pool:
        return rb.sweep(market, plan, executor=pool, formulation="newton", **options)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"where": {"county": 2}, "add": 1}, [[0.5, 0.6], [0.5, 0.6], [1, 1.1]]),
        ({"where": {"zone": "p"}, "times": 2}, [[1, 1.2], [0.5, 0.6], [0, 0.1]]),
        ({"where": {"county": 1, "tenure": "rent"}, "set": 3}, [[0.5, 3], [0.5, 3], [0, 0.1]]),
        ({"where": {"county": 1, "zone": ["q", "r"]}, "set": 0}, [[0.5, 0.6], [0, 0], [0, 0.1]]),
        ({"where": {"county": 1}, "remove": True}, [[0, 0.1]] * 3),
        (
            {"rows": [{"county": 1, "value": 2}, {"tenure": "own", "value": 1}]},
            [[3, 2.1], [3, 2.1], [1, 0.1]],
        ),
    ],
)
def test_groups_in_a_value_table(change, expected):
    assert data_of(after({"table": "subsidies"} | change)).subsidies[:, 0] == approx(np.array(expected))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"column": "limit", "where": {"county": 1}, "add": 5}, [55, 51, 95, 91]),
        ({"column": "limit", "where": {"county": 2, "regulation": "cap"}, "add": 5}, [50, 56, 90, 91]),
        ({"rows": [{"regulation": "belt", "county": 2, "limit": 70}]}, [50, 51, 90, 70]),
    ],
)
def test_groups_in_regulations(change, expected):
    assert list(data_of(after({"table": "regulations"} | change)).regulations.limit) == expected


def test_a_table_that_did_not_change_follows_its_zones_into_other_groups():
    data = data_of(after({"table": "zones", "column": "county", "where": {"zone": "q"}, "set": 2}))
    assert list(data.subsidies[:, 0, 0]) == [0.5, 0, 0]
    assert data.regulations.weights.toarray()[2:].tolist() == [[1, 0, 0], [0, 1, 1]]


def test_groups_in_options_and_the_new_settings():
    data = data_of(
        after(
            {"table": "options", "column": "stock", "where": {"county": 1}, "add": 2},
            {"setting": "supply.years", "set": 3},
            {"setting": "attributes.green.decay", "times": 0},
        )
    )
    assert list(data.stock[:, 0]) == [32, 32, 30]
    assert list(data.sizes[:, 0]) == [3, 3, 3]
    assert list(data.bids[:, 0, 0]) == approx([4, 1, 4])


@pytest.mark.parametrize(("common", "middle"), [(None, -np.inf), (-5, -4)])
def test_adding_to_reserve_rents_gives_none_to_an_option_without(common, middle):
    market = after({"table": "reserve_rents", "add": 1}, market=region(reserve_rent=common))
    assert list(data_of(market).reserves[:, 0]) == [0, middle, -1]


@pytest.mark.parametrize(
    ("change", "cells"),
    [
        ({"where": {"from": "p", "to": "r"}, "set": 5}, {(0, 2): 5}),
        (
            {"where": {"from_county": 1, "to": "r"}, "times": 0.5, "both_ways": True},
            {(0, 2): 10, (2, 0): 15, (2, 1): 4},
        ),
        ({"where": {"from": {"county": 1}, "to": {"county": 2}}, "set": 6}, {(0, 2): 6, (1, 2): 6}),
        (
            {"where": {"county": 1}, "add": 1, "both_ways": True},
            {(0, 0): 3, (0, 1): 11, (1, 0): 13, (1, 1): 4},
        ),
        ({"where": {"from": "r", "to": "q"}, "remove": True}, {(2, 1): np.nan}),
        ({"rows": [{"from": "q", "to": "r", "minutes": 7}], "both_ways": True}, {(1, 2): 7, (2, 1): 7}),
        ({"rows": pd.DataFrame([[9]], ["p"], ["q"])}, {(0, 1): 9}),
    ],
)
def test_changes_to_travel(change, cells):
    expected = MINUTES.copy()
    for pair, minutes in cells.items():
        expected[pair] = minutes
    np.testing.assert_array_equal(after(TRAVEL | change).travel_matrix("minutes"), expected)


def test_travel_from_a_file_and_a_checkpoint_that_sees_its_content(tmp_path):
    (tmp_path / "long.csv").write_text("from,to,minutes,km\np,r,5,4\n")
    (tmp_path / "square.csv").write_text(",p,r\np,,5\nr,30,\n")
    expected = np.where(MINUTES == 20, 5, MINUTES)
    with h5py.File(tmp_path / "rail.omx", "w") as file:
        file["data/AM"], file["lookup/zone"] = expected, np.array([b"p", b"q", b"r"])
    for name, more in (
        ("long.csv", {}),
        ("square.csv", {}),
        ("rail.omx", {"column": "minutes", "matrix": "AM"}),
    ):
        market = after(TRAVEL | {"file": str(tmp_path / name)} | more)
        np.testing.assert_array_equal(market.travel_matrix("minutes"), expected)
    plan = {"scenario": [{"name": "rail", "change": [TRAVEL | {"file": str(tmp_path / "long.csv")}]}]}
    first, second = (run(region(), plan, checkpoint=tmp_path / "kept") for _ in range(2))
    pd.testing.assert_frame_equal(first.results["benefits"], second.results["benefits"])
    (tmp_path / "long.csv").write_text("from,to,minutes\np,r,6\n")
    assert (second.resumed, run(region(), plan, checkpoint=tmp_path / "kept").resumed) == (1, 0)


def test_a_forecast_opens_a_line_in_its_year(tmp_path):
    (tmp_path / "rail.csv").write_text("period,from,to,minutes\n2,p,r,5\n")
    scenario = {"periods": [0, 1, 2, 3], "change": [TRAVEL | {"file": str(tmp_path / "rail.csv")}]}
    path = rb.forecast(region(), scenario, formulation="newton")
    assert [p.model.travel_matrix("minutes").loc["p", "r"] for p in path.periods.values()] == [20, 20, 5, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"where": {"from": "s"}, "set": 1}, "no zone 's'"),
        ({"where": {"from_conty": 1}, "set": 1}, "Did you mean 'from_county'"),
        ({"column": "minuts", "set": 1}, "Did you mean 'minutes'"),
        ({"add": -3}, "0 or more"),
        ({"where": {"from": "q", "to": "r"}, "times": 0.5}, "no trips here"),
        ({"rows": [{"from": "q", "to": "s", "minutes": 7}]}, "no zone 's'"),
        ({"rows": [{"from": "q", "to": "r", "minuts": 7}]}, "Did you mean 'minutes'"),
        ({"rows": [{"from": "q", "to": "r", "minutes": "soon"}]}, "not a number"),
    ],
)
def test_a_wrong_change_to_travel_is_refused(change, message):
    with pytest.raises(rb.InputError, match=message):
        after(TRAVEL | change)


def test_a_sweep_says_who_gains_and_where_rents_rise():
    market = region()
    found = run(market, {"vary": [TRAVEL | {"where": {"from": "p", "to": "r"}, "set": [20, 5]}]})
    old, new = market.solve("newton"), region(travel=np.where(MINUTES == 20, 5, MINUTES)).solve("newton")
    gains = [60, 40] * (old.levels - new.levels)
    assert list(found.results["benefits"]["benefit"]) == approx([0, 0, *gains])
    rises, tenants = (new.rents - old.rents)["house"], old.location.groupby("zone").sum()
    assert list(found.results["rent_changes_by_zone"]["rent_change"]) == approx([0, 0, 0, *rises])
    counties = [np.average(rises[:2], weights=tenants[:2]), rises["r"]]
    assert list(found.results["rent_changes_by_county"]["rent_change"]) == approx([0, 0, *counties])
    assert rises["p"] > 0 > rises["r"]
    assert "Change in rent by county" in str(found)
    assert "Benefit of each agent" in report.html(found)


@pytest.mark.parametrize(
    "varied",
    [{"setting": "mu", "set": [1, 2]}, {"table": "tastes", "column": "green", "times": [1, 2]}],
    ids=["mu", "tastes"],
)
def test_a_sweep_gives_no_benefits_between_unlike_preferences(varied):
    found = run(region(), {"vary": [varied]})
    assert list(found.results["benefits"]["benefit"]) == approx([0, 0, np.nan, np.nan], nan_ok=True)
    assert found.results["rent_changes"]["rent_change"].notna().all()
    assert "Benefits are blank in scenario 2" in str(found)


def test_a_held_rent_is_said_beside_the_effects():
    found = run(
        region(supply=None, reserve_rents=None, rent_level={"mean": 5}), {"vary": [TRAVEL | {"times": [0.5]}]}
    )
    assert set(found.results["benefits"]["rent_basis"]) == {"held"}
    assert 'entry = "free"' in str(found)


def test_a_sweep_begins_at_its_start():
    market, plan = region(), {"vary": [{"setting": "mu", "set": [1]}]}
    result = market.solve("newton")
    warm, own, cold = (
        run(given, plan, start=start).table.loc[1, "iterations"]
        for given, start in (
            (market, result),
            (market.replace(start=result), None),
            (market.replace(start=result), False),
        )
    )
    assert warm == own < cold == result.run.iterations


def test_the_rail_line_raises_rents_in_the_county_that_it_serves(tmp_path, monkeypatch):
    monkeypatch.setattr("rbsm_opt.scenarios.runner.processes", ThreadPoolExecutor)
    plan = REGION / "scenarios" / "rail.toml"
    options = ["--formulation", "newton", "--workers", "1", "--cold", "--out", str(tmp_path)]
    main(["sweep", str(REGION), str(plan), *options])
    rises = pd.read_csv(tmp_path / "rent_changes_by_county.csv").query("submarket == 'homes'")
    assert set(rises.query("rent_change > 0")["county"]) >= {"east"}
    assert (rises.query("county == 'west'")["rent_change"] < 0).all()
    assert "<h2>Map</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")
