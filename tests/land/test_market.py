"""Input, options and files."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import synthetic_city
from rbsm_opt.land.schema import SCHEMA
from tests.land.cities import FORMULATIONS, random_city, solved_city, table, town


@pytest.fixture
def folder(models, tmp_path):
    return shutil.copytree(models / "prototype", tmp_path / "model")


def run(folder, capsys, *flags):
    status = main(["solve", str(folder), "--out", str(folder.parent / "out"), *flags])
    assert (folder.parent / "out").exists() == (status == 0)
    return status, capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "costs.csv",
            "centre,flat",
            "centr,flat",
            "costs.csv, line 3: no zone 'centr'. Did you mean 'centre'?",
        ),
        (
            "costs.csv",
            "centre,flat",
            "centre,house",
            "costs.csv, line 3: zone 'centre', type 'house' is already",
        ),
        ("agents.csv", "count", "number", "agents.csv, line 1: no column 'count'"),
        ("agents.csv", "rich,10", "rich,ten", "agents.csv, line 2: count 'ten' is not a number"),
        ("agents.csv", "rich,10", "rich,-10", "agents.csv, line 2: count is -10"),
        ("zones.csv", "0.6", "NaN", "zones.csv, line 3: access is blank or missing"),
        (
            "tastes.csv",
            "green",
            "gren",
            "tastes.csv: no column 'gren' in zones.csv or types.csv. Did you mean 'green'?",
        ),
        ("tastes.csv", "mean_income", "mean_incom", "Did you mean 'mean_income'?"),
        ("regulations.csv", "20,land", "20,lnd", "regulations.csv, line 8: no column 'lnd'"),
        ("regulations.csv", "20,land", "-2,land", "regulations.csv, line 8: the limit is -2"),
        ("model.toml", "mu = 4.0", "mu = 0", "model.toml, mu: "),
        ("model.toml", "lambda", "lamda", "unknown setting 'lamda'. Did you mean 'lambda'?"),
        (
            "model.toml",
            '"income"',
            '"incom"',
            "model.toml, attributes.mean_income.of: no column 'incom' in agents.csv",
        ),
        ("model.toml", "mean = 0.6", "mean = 0.6\nrent = 1", "'mean' does not go with"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(folder, capsys, file, old, new, message):
    (folder / file).write_text((folder / file).read_text("utf-8").replace(old, new, 1), "utf-8")
    status, error = run(folder, capsys)
    assert (status, error.count("\n")) == (2, 1)
    assert message in error


def test_a_missing_table_is_named(folder, capsys):
    (folder / "zones.csv").unlink()
    status, error = run(folder, capsys)
    assert status == 2
    assert "zones.csv is missing" in error


def test_an_infeasible_model_exits_with_3(folder, capsys):
    (folder / "regulations.csv").write_text("regulation,zone,limit\ncap,,90\n")
    status, error = run(folder, capsys)
    assert status == main(["check", str(folder)]) == 3
    assert "10 missing" in error


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_an_iteration_limit_exits_with_4(folder, capsys, formulation):
    status, error = run(folder, capsys, "--formulation", formulation, "--max-iterations", "2")
    assert status == 4
    assert "2 iterations): iteration limit reached" in error


def test_a_failure_carries_its_last_point_and_residuals():
    with pytest.raises(rb.ConvergenceError) as failure:
        town().solve(solver_options={"max_iter": 1})
    assert failure.value.residuals["housed"] > 1e-8
    assert failure.value.point.located.shape == (3, 2, 2)


def test_results_have_the_documented_columns(folder, capsys):
    assert run(folder, capsys)[0] == 0
    out = folder.parent / "out"
    columns = {
        "location": "agent,zone,type,count",
        "rents": "zone,type,units,rent",
        "supply": "supplier,zone,type,new_units,profit",
        "bid_levels": "agent,level",
        "shadow_prices": "regulation,zone,limit,used,shadow_price",
        "attributes": "zone,mean_income,mean_floors",
    }
    assert {name: (out / f"{name}.csv").read_text().splitlines()[0] for name in columns} == columns
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["formulation"], summary["converged"]) == ("clearing", True)
    assert summary["residual"] < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_a_saved_market_loads_the_same_and_its_results_are_a_warm_start(tmp_path, seed):
    city = random_city(seed)
    city.save(tmp_path / "m")
    cold, loaded = solved_city(seed), rb.load(tmp_path / "m")
    cold.save(tmp_path / "r")
    for start in (cold, tmp_path / "r"):
        warm = loaded.solve("newton", start=start)
        assert warm.distance(cold) < 1e-8
        assert warm.run.iterations < max(cold.run.iterations, 1)


def test_labels_stay_text_and_the_market_never_changes():
    zones = pd.DataFrame({"zone": ["007", "7", "新宿"], "access": [1.0, 0.4, 0.0]})
    city = town(zones=zones)
    zones["access"] = 0.0
    copy = city.tables["zones"]
    copy.loc[0, "access"] = 9.0
    result = city.replace().solve()
    rents = result.rents
    rents.iloc[0, 0] = np.nan
    assert result.rents.index.tolist() == ["007", "7", "新宿"]
    assert result.rents.to_numpy() == pytest.approx(town().solve().rents.to_numpy())


def test_auto_chooses_by_size_and_says_so():
    assert "auto chose clearing" in str(town().solve())
    assert "auto chose reduced" in str(synthetic_city(10, 5, 50).solve())


def test_a_formulation_that_would_not_fit_names_one_that_does(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2e8))
    with pytest.raises(rb.InputError, match=r"clearing needs about .* Use reduced or newton"):
        synthetic_city(30, 12, 200).solve("clearing")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: town().solve("newtn"), "Did you mean 'newton'"),
        (lambda: town().solve("newton", log=True), "applies to clearing, reduced, entropy and dual"),
        (lambda: town().solve(one_per_zone=True), "applies to fixed-point"),
        (lambda: town().solve(max_iterations=-1), "whole number"),
        (lambda: town().solve(start=Path(__file__).parent), "results of a land model"),
        (lambda: town().replace(cost=None), "Did you mean 'costs'"),
        (lambda: town().with_limit("cap", "north", 1), "no regulation 'cap' in 'north'"),
        (lambda: town(agents=table("agent,count; rich,0; poor,0")), "every count is 0"),
        (lambda: town(suppliers=table("supplier,share; a,0.5; b,0.4")), "add up to 0.9"),
        (lambda: town(types=table("type,space,access; house,1,1; flat,1,1")), "column of both"),
        (lambda: town(agents=table("agent,count,submarket; rich,1,firms; poor,1,")), "no submarket 'firms'"),
        (lambda: town(barred=table("agent,value; rich,1")), "unknown column 'value'"),
        (lambda: town(rent_level=[{"mean": 1}, {"mean": 2}]).check(), "2 rules fix"),
        (lambda: town().solve().shadow_price("cap"), "no regulation or constraint 'cap'"),
    ],
)
def test_misuse_gets_a_remedy(call, message):
    with pytest.raises(rb.InputError, match=message):
        call()


def test_the_constructor_takes_every_table_and_setting_of_the_schema():
    explained = {line.strip().rstrip("_") for line in rb.LandMarket.__doc__.splitlines()}
    assert explained >= {*SCHEMA.tables, *SCHEMA.settings.names()}
    assert rb.LandMarket(**town().tables, rent_level={"mean": 2}).settings["rent_level"] == {"mean": 2}
    with pytest.raises(rb.InputError, match="Did you mean 'budget'"):
        rb.LandMarket(**town().tables, budgte={})


def test_a_limit_by_type_is_pointed_to_weights_and_groups():
    with pytest.raises(rb.InputError, match=r"unknown column 'type'.* a group.* give as `weight`"):
        town(regulations=table("regulation,type,limit; cap,flat,30"))
