import json
from pathlib import Path

import pandas as pd
from pytest import approx

import rbsm_opt as rb

STREETEASY = """
format = 1
kind = "rental"
listings = '{file}'

[attributes]
size_sqft = {{ quantiles = 8 }}
building_age_yrs = {{ quantiles = 3 }}
borough = {{}}

[income]
distribution = "lognormal"
median = 15000
sigma = 0.6
low = 4000
"""


def read(path):
    return json.loads(Path(path).read_text()) if path.endswith(".json") else pd.read_csv(path, index_col=0)


def model(text):
    Path("m").mkdir()
    Path("m/model.toml").write_text(text)
    return "m"


def test_games_dual_search_on_a_tenth_of_tokyo_gives_the_lemmas_rents(rbsm, models):
    tokyo = rb.load(models / "tokyo")
    categories = tokyo.tables["categories"].assign(count=lambda table: table["count"] // 10)
    tokyo.replace(categories=categories).save("m")
    assert rbsm("solve", "m", "--out", "lemma", "--no-report")[0] == 0
    assert (
        rbsm("solve", "m", "--formulation", "game", "--prices", "max", "--out", "game", "--no-report")[0] == 0
    )
    lemma, game = read("lemma/prices.csv"), read("game/prices.csv")
    assert list(lemma) == ["min_price", "max_price"]
    assert game["max_price"].tolist() == approx(lemma["max_price"].tolist(), abs=1e-6, rel=0)
    assert read("game/occupancy.csv")["households"].sum() == categories["count"].sum()
    assert read("game/summary.json")["formulation"] == "game"


def test_fit_writes_eta_and_a_model_that_solves_to_the_same_rents(rbsm, models):
    status, out, _ = rbsm("fit", models / "tokyo", "--starts", 2, "--out", "fit")
    assert status == 0
    assert out.startswith("Fitted with eta 1.0316 ")
    assert rbsm("solve", "fit/model", "--out", "again", "--no-report")[0] == 0
    assert read("fit/summary.json")["eta"] == read("again/summary.json")["eta"] == approx(1.0316, abs=5e-5)
    assert read("fit/prices.csv").equals(read("again/prices.csv"))
    assert read("fit/fit.csv")["share"].idxmax() == "Nakano 5-25"


def test_compare_sets_the_two_methods_side_by_side(rbsm, models):
    assert rbsm("compare", models / "tokyo", "--out", "both", "--no-report")[0] == 0
    summary = read("both/summary.json")
    assert summary["status"] == {"ipopt": "solved", "grid": "solved"}
    assert summary["agree"]


def test_listings_go_from_a_file_elsewhere_to_estimates(rbsm, tokyo):
    rows = tokyo.solve().simulate(sd=3).rename(columns={"rent": "Yen"})
    Path("listings 2005.csv").write_text(rows.to_csv(sep=";", decimal=",", index=False) + "x;18;15;\n")
    folder = model(
        'format = 1\nkind = "rental"\nlistings = "../listings 2005.csv"\nrent = "yen"\n'
        "[attributes]\ntime = {}\nsize = { bins = [5, 25, 45, 65] }\n[income]\nlow = 100\nhigh = 850\n"
    )
    assert "ready for `rbsm fit`" in rbsm("check", folder)[1]
    assert "There is no value yet for time.coefficient" in rbsm("solve", folder)[2]
    assert rbsm("fit", folder, "--method", "grid", "--starts", 1, "--out", "fit", "--no-report")[0] == 0
    assert read("fit/parameters.csv")["estimate"].tolist() == approx([-0.022, 0.04, 48], rel=0.01)
    assert read("fit/left_out.csv")["reason"].to_dict() == {"line 8959": "yen: blank"}
    assert rbsm("solve", "fit/model")[0] == 0


def test_streeteasy_fits_better_than_the_linear_benchmark(rbsm, shared):
    folder = model(STREETEASY.format(file=shared / "data/streeteasy.csv"))
    assert rbsm("fit", folder, "--starts", 2, "--out", "fit", "--no-report")[0] == 0
    summary = read("fit/summary.json")
    assert 1 < summary["eta"] < summary["linear"]["eta"]
    assert read("fit/fit.csv")["count"].sum() + summary["left_out"] == 5000
    assert rbsm("solve", "fit/model")[0] == 0


def test_a_missing_listings_file_is_bad_input(rbsm):
    status, _, error = rbsm("fit", model(STREETEASY.format(file="nowhere.csv")))
    assert status == 2
    assert "nowhere.csv" in error


def test_fit_refuses_a_land_market(rbsm, models):
    status, _, error = rbsm("fit", models / "prototype")
    assert status == 2
    assert "needs a rental one" in error


def test_a_fit_that_does_not_converge_writes_nothing(rbsm, models):
    assert rbsm("fit", models / "tokyo", "--starts", 1, "--max-iterations", 0, "--out", "fit")[0] == 4
    assert not Path("fit").exists()
