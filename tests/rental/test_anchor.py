"""What a change does to the level of rents, and what is said of it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.rental.markets import from_listings, ladder, varied

INCOME = {"distribution": "lognormal", "median": 3000, "sigma": 0.5, "low": 1000}


@pytest.fixture(scope="module")
def town():
    """Five rooms, a, lie far below a thousand flats."""
    return ladder([0, 3, 4, 5, 6], [5, 250, 250, 250, 250], income=INCOME, lowest_rent=300)


def mean_change(result):
    return result.summary()["mean_rent_change"][result.summary()["anchor"]]


def test_the_papers_anchor_jumps_when_five_rooms_empty_but_the_default_does_not(town):
    def changes(**anchor):
        results = (town.what_if(extra_units={"c": extra}, **anchor).solve() for extra in range(9))
        return np.diff([mean_change(result) for result in results])

    assert changes(anchor="lowest-rent").min() < -0.2
    assert "The change empties 1 category" in str(town.what_if(extra_units={"c": 6}).solve())
    steps = changes()
    assert (steps < 0).all()
    assert steps.min() > -0.005


@pytest.mark.parametrize("formulation", ["lemma", "flow", "game"])
def test_the_poorest_tenant_is_as_well_off_as_before(formulation):
    changed = ladder([2, 1, 0], [4, 4, 2]).what_if(extra_units={"a": 3}, attributes={"h": {"b": 1.5}})
    result = changed.solve(formulation)
    assert 1.5 + (100 - result.rents["b"]) ** 0.5 == approx(0 + (100 - 10) ** 0.5)
    assert result.rents["c"] == approx(10)


@pytest.mark.parametrize("seed", range(16))
def test_no_change_moves_no_rent_and_more_supply_raises_none(seed):
    market = varied(seed)
    before = market.solve().rents
    assert market.what_if().solve().rents.tolist() == approx(before.tolist())
    more = market.what_if(new_categories=pd.DataFrame({"category": ["new"], "count": 3, "x": 3, "y": 3}))
    assert (more.solve().rents.drop("new") <= before + 1e-9).all()


def test_better_rooms_move_every_rent_under_the_papers_anchor_and_hardly_any_other_by_default(town):
    paper, utility = (
        town.what_if(attributes={"h": {"a": 2}}, anchor=anchor).solve().changes["change"]
        for anchor in ("lowest-rent", "utility")
    )
    assert paper["a"] == 0
    assert (paper.drop("a") < -90).all()
    assert utility["a"] > 90
    assert utility.drop("a").abs().max() < 0.05 * utility["a"]


def test_a_gain_everywhere_goes_to_tenants_under_one_anchor_and_to_landlords_under_the_other():
    market, better = ladder([20, 0], [5, 5], utility={"form": "linear"}), {"h": lambda h: h + 7}
    assert mean_change(market.what_if(attributes=better, anchor="lowest-rent").solve()) == 0
    result = market.what_if(attributes=better).solve()
    assert result.changes["change"].tolist() == approx([7, 7])
    assert mean_change(result) == approx(7 / 20)


def test_the_anchors_agree_and_nothing_is_warned_of_while_the_poor_stay_in_the_worst_category():
    market = ladder([2, 1, 0], [30, 30, 40])
    paper, utility = (
        market.what_if(extra_units={"a": 5}, income_factor=1.1, anchor=anchor).solve()
        for anchor in ("lowest-rent", "utility")
    )
    assert paper.distance(utility) < 1e-14
    assert paper.warnings == utility.warnings == ()


def test_chained_changes_are_measured_from_the_first_market(town):
    first = town.what_if(extra_units={"c": 6}, anchor="utility")
    for anchor in "utility", "lowest-rent":
        chained, once = (
            first.what_if(extra_units={"c": 4}, anchor=anchor),
            town.what_if(extra_units={"c": 10}, anchor=anchor),
        )
        pd.testing.assert_frame_equal(chained.solve().changes, once.solve().changes)


def test_landlords_do_not_pay_tenants_to_stay():
    worse = ladder([20, 0], [5, 5], utility={"form": "linear"}).what_if(attributes={"h": lambda h: h - 50})
    assert worse.solve().rents.tolist() == approx([20, 0])


def test_a_market_that_was_not_made_by_what_if_also_says_when_its_anchor_matters():
    (vacant,) = ladder([20, 5, 0], [2, 2, 2], utility={"form": "linear"}, households=3).solve().warnings
    assert "'c' stands empty. 'b' lets for the lowest rent, 10" in vacant
    (crowded,) = ladder([1, 0], [2, 2], households=7).solve().warnings
    assert "3 households more than its listed units" in crowded
    with pytest.raises(rb.InputError, match="Make the market with what_if"):
        _ = ladder([1, 0], [2, 2]).solve().changes


def test_a_new_category_like_an_old_one_acts_as_extra_units(town):
    twin = pd.DataFrame({"category": ["new"], "count": [3], "h": [5]})
    built, extended = town.what_if(new_categories=twin).solve(), town.what_if(extra_units={"d": 3}).solve()
    assert built.rents.tolist() == approx([*extended.rents, extended.rents["d"]])
    assert built.changes.loc["new", ["households_before", "households"]].tolist() == [0, 3]
    with pytest.raises(rb.InputError, match="already has 'd'"):
        town.what_if(new_categories=twin.assign(category="d"))


def test_a_fitted_model_keeps_its_households_when_a_count_is_edited(tmp_path):
    rows = {"rent": [100, 110, 200, 210, 320, 330], "size": [1, 1, 2, 2, 3, 3]}
    from_listings(rows, {"size": {}}).fit("grid", starts=1).save(tmp_path / "fit")
    fitted = rb.load(tmp_path / "fit/model")
    edited = fitted.replace(categories=fitted.categories.assign(count=[2, 2, 3]))
    assert edited.solve().distance(fitted.what_if(extra_units={"size 3": 1}).solve()) == 0
    more = pd.concat([pd.DataFrame(rows)] * 5, ignore_index=True)
    assert fitted.replace(categories=None, listings=more).solve().occupancy["households"].sum() == 30


def test_the_command_makes_the_same_changes_and_writes_the_changed_model(rbsm, models, tokyo):
    tower = pd.DataFrame({"category": ["tower"], "count": [50], "time": [10], "size": [70]})
    tower.to_csv("tower.csv", index=False)
    status, out, warned = rbsm(
        *(
            "what-if",
            models / "tokyo",
            "--extra-units",
            "Mitaka 25-45",
            500,
            "--extra-units",
            "Nakano 5-25",
            -20,
        ),
        *("--times", "time", 0.5, "--set", "time", "Takao 5-25", 60, "--income-factor", 1.1),
        *("--new-categories", "tower.csv", "--anchor", "utility", "--out", "out", "--no-report"),
    )
    expected = tokyo.what_if(
        extra_units={"Mitaka 25-45": 500, "Nakano 5-25": -20},
        attributes={"time": lambda time: {**(time / 2), "Takao 5-25": 60}},
        income_factor=1.1,
        new_categories=tower,
        anchor="utility",
    ).solve()
    assert status == 0
    assert "(anchor 'utility')" in out
    assert "Warning" not in warned
    pd.testing.assert_frame_equal(
        pd.read_csv("out/changes.csv", index_col=0), expected.changes, check_index_type=False
    )
    assert json.loads(Path("out/summary.json").read_text())["anchor"] == "utility"
    assert rb.load("out/model").solve().distance(expected) < 1e-12


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Nothing is changed"),
        (["--extra-units", "500", "Takao 5-25"], "'Takao 5-25' is not a number"),
        (["--extra-units", "Takao 5-25", "0.5"], "whole number"),
        (["--times", "tme", "2"], "Did you mean 'time'"),
        (["--set", "time", "Takoa 5-25", "2"], "Did you mean 'Takao 5-25'"),
        (["--income-factor", "nan"], "income_factor"),
    ],
)
def test_a_bad_change_on_the_command_line_is_explained(rbsm, models, words, message):
    status, _, error = rbsm("what-if", models / "tokyo", *words)
    assert status == 2
    assert message in error
