"""What a change does to the level of rents, and what is said of it."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.rental.markets import from_listings, ladder

INCOME = {"distribution": "lognormal", "median": 3000, "sigma": 0.5, "low": 1000}


@pytest.fixture(scope="module")
def town():
    """Five rooms, a, lie far below a thousand flats."""
    return ladder([0, 3, 4, 5, 6], [5, 250, 250, 250, 250], income=INCOME, lowest_rent=300)


def mean_change(result):
    return result.summary()["mean_rent_change"][result.summary()["anchor"]]


def test_the_papers_anchor_jumps_when_five_rooms_empty_and_says_so(town):
    five, six = (town.what_if(extra_units={"c": extra}).solve() for extra in (5, 6))
    assert mean_change(five) > -0.02
    assert mean_change(six) < -0.2
    assert six.rents["b"] == 300
    assert "'a' stands empty, so the anchor moves: its rent of 300 passes to 'b'" in six.warnings[0]
    assert all("The anchor decides much of this result" in result.warnings[-1] for result in (five, six))
    assert "The change empties 1 category" in str(six)


@pytest.mark.parametrize("extra", [4, 5, 6, 10, 40])
def test_the_utility_anchor_gives_the_same_with_and_without_the_five_rooms(town, extra):
    flats = town.replace(categories=town.categories.drop("a"), lowest_rent=town.solve().rents["b"])
    whole, rest = (
        market.what_if(extra_units={"c": extra}, anchor="utility").solve() for market in (town, flats)
    )
    assert mean_change(whole) == approx(mean_change(rest), abs=1e-4)  # the paper's differ by up to 0.2
    assert -0.0003 * extra < mean_change(whole) < 0


def test_better_rooms_move_every_rent_under_one_anchor_and_only_their_own_under_the_other(town):
    paper, utility = (
        town.what_if(attributes={"h": {"a": 2}}, anchor=anchor).solve().changes["change"]
        for anchor in ("lowest-rent", "utility")
    )
    assert paper["a"] == 0
    assert (paper.drop("a") < -90).all()
    assert utility["a"] > 90
    assert utility.drop("a").tolist() == approx([0] * 4, abs=1e-6)


def test_a_gain_everywhere_goes_to_tenants_under_one_anchor_and_to_landlords_under_the_other():
    market, better = ladder([20, 0], [5, 5], utility={"form": "linear"}), {"h": lambda h: h + 7}
    assert market.what_if(attributes=better).solve().changes["change"].tolist() == [0, 0]
    result = market.what_if(attributes=better, anchor="utility").solve()
    assert result.changes["change"].tolist() == approx([7, 7])
    assert result.summary()["mean_rent_change"] == approx({"utility": 7 / 20, "lowest-rent": 0})


def test_the_anchors_agree_and_nothing_is_warned_of_while_the_poor_stay_in_the_worst_category():
    market = ladder([2, 1, 0], [30, 30, 40])
    paper, utility = (
        market.what_if(extra_units={"a": 5}, income_factor=1.1, anchor=anchor).solve()
        for anchor in ("lowest-rent", "utility")
    )
    assert paper.distance(utility) == 0
    assert paper.warnings == utility.warnings == ()


def test_the_utility_anchor_holds_with_taste_groups(town):
    tastes = pd.DataFrame({"group": ["keen", "cool"], "share": [0.5, 0.5], "h": [1.2, 0.8]})
    result = town.replace(tastes=tastes).what_if(extra_units={"c": 6}, anchor="utility").solve()
    assert -0.002 < mean_change(result) < 0
    assert result.summary()["mean_rent_change"]["lowest-rent"] < -0.15


def test_chained_changes_are_measured_from_the_first_market(town):
    first = town.what_if(extra_units={"c": 6}, anchor="utility")
    for anchor in "utility", "lowest-rent":
        chained, once = (
            first.what_if(extra_units={"c": 4}, anchor=anchor),
            town.what_if(extra_units={"c": 10}, anchor=anchor),
        )
        pd.testing.assert_frame_equal(chained.solve().changes, once.solve().changes)


def test_an_anchor_that_cannot_hold_is_refused_or_named():
    market, worse = ladder([20, 0], [5, 5], utility={"form": "linear"}), {"h": lambda h: h - 50}
    with pytest.raises(rb.InfeasibleError, match="No lowest rent of 0 or more"):
        market.what_if(attributes=worse, anchor="utility")
    warning = market.what_if(attributes=worse).solve().warnings[0]
    assert "'utility' cannot hold here. " in warning
    assert "No lowest rent of 0 or more" in warning


def test_a_market_that_was_not_made_by_what_if_also_says_when_its_anchor_matters():
    (vacant,) = ladder([20, 5, 0], [2, 2, 2], utility={"form": "linear"}, households=3).solve().warnings
    assert "its rent of 10 passes to 'b', whose poorest tenant would pay 15" in vacant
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
        *("--new-categories", "tower.csv", "--anchor", "utility", "--out", "out"),
    )
    expected = tokyo.what_if(
        extra_units={"Mitaka 25-45": 500, "Nakano 5-25": -20},
        attributes={"time": lambda time: {**(time / 2), "Takao 5-25": 60}},
        income_factor=1.1,
        new_categories=tower,
        anchor="utility",
    ).solve()
    assert status == 0
    assert "with the anchor 'utility'" in out
    assert "The anchor decides much" in warned
    assert "could not be" not in warned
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
