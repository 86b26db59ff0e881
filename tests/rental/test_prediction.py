from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.rental.cross_validation import best_guesses, regressed_rents
from rbsm_opt.report import figures
from tests.rental.markets import from_listings, ladder

LINEAR = {"utility": {"form": "linear"}}


@pytest.fixture(scope="module")
def sides():
    """A flat lets for 10 + h, and for 8 more in the south, where a quarter of them are."""
    market = ladder([0, 20, 40], [3, 3, 2], **LINEAR)
    return market.replace(
        categories=market.categories.assign(side=["north", "north", "south"]),
        attributes={"h": {"coefficient": 1}, "side": {"effects": {"north": 0, "south": 8}}},
    )


def test_a_listing_like_a_category_gets_its_rent(tokyo):
    assert tokyo.predict(tokyo.categories).rents.to_dict() == approx(tokyo.solve().rents.to_dict())


def test_rents_between_and_beyond_the_categories_follow_straight_lines_and_stay_above_0():
    market = ladder([0, 1, 2], [2, 2, 2])
    a, b, c = market.solve().rents
    found = market.predict(pd.DataFrame({"h": [0.25, 1.5, 3, -1e-6, -1]}))
    expected = [a + (b - a) / 4, (b + c) / 2, 2 * c - b, a - 1e-6 * (b - a), a * np.exp(1 - b / a)]
    assert found.rents.tolist() == approx(expected, rel=1e-9)
    assert found.table["caveat"].str[:6].tolist() == ["", "", "better", "worse ", "worse "]
    assert found.warnings == ()


def test_a_combination_that_no_category_has_is_priced_by_its_parts(sides):
    assert sides.predict(pd.DataFrame({"h": [5, 40], "side": ["south", "north"]})).rents.tolist() == [23, 50]


def test_every_row_keeps_its_place_and_gets_a_rent_or_a_reason(sides):
    flats = pd.DataFrame(
        {"h": [5, None, None, 5, 5, 900], "side": ["north", None, "north", "", "Soth", "north"]},
        list("uvwxyz"),
    )
    found = sides.predict(flats)
    assert found.rents.dropna().to_dict() == approx({"u": 15})
    assert found.table["caveat"][["v", "x"]].tolist() == ["h: blank, so no rent", "side: blank, so no rent"]
    assert "It lacks 'Soth'. Did you mean 'south'?" in found.warnings[-2]
    assert "Check that the attributes are in the model's units" in found.warnings[-1]
    assert list(flats) == ["h", "side"]


def test_a_value_beyond_the_end_of_a_curve_gets_no_rent():
    market = ladder(
        [0, 5, 8], [2] * 3, attributes={"h": {"coefficient": 1, "limit": 9, "exponent": 0.5}}, **LINEAR
    )
    found = market.predict(pd.DataFrame({"h": [9, 12]}))
    assert found.rents.tolist() == approx([10 * np.exp(-0.1), np.nan], nan_ok=True)
    assert found.warnings == (
        "1 listing, the first on row 1: h: beyond 9, where its curve ends, so no rent.",
    )


def test_a_category_that_stands_empty_sets_no_rent():
    market = ladder([40, 20, 0], [2, 2, 2], households=4, **LINEAR)
    costs = pd.DataFrame({"category": ["b"], "units": [2], "cost": [90]})
    assert market.replace(costs=costs).predict(pd.DataFrame({"h": [20]})).rents.item() == approx(30)


@pytest.mark.parametrize(
    ("changes", "flats", "message"),
    [
        ({}, {"h": [1]}, "no column 'side'"),
        ({}, {"h": ["big"], "side": ["north"]}, "row 0: h 'big' is not a number"),
        ({}, {"h": [], "side": []}, "no listing gets a rent"),
        ({"lowest_rent": "free"}, {}, "estimate them with `rbsm fit`"),
        ({"households": 1}, {}, "do not differ in quality"),
        ({"tastes": pd.DataFrame({"group": ["x"], "share": [1]})}, {}, "Taste groups"),
    ],
)
def test_what_cannot_be_predicted_is_explained(sides, changes, flats, message):
    with pytest.raises(rb.InputError, match=message):
        sides.replace(**changes).predict(pd.DataFrame(flats))


def test_the_command_predicts_from_the_saved_fit_in_the_order_of_the_file(rbsm):
    random = np.random.default_rng(0)
    size = random.uniform(25, 100, 400)
    rows = {"size": size, "rent": 150 + 9 * size + random.normal(0, 20, 400)}
    income = {"distribution": "lognormal", "median": 3000, "sigma": 0.3}
    estimate = from_listings(rows, {"size": {"quantiles": 5}}, income=income).fit(starts=1)
    estimate.save("fit")
    Path("new.csv").write_text("id;Size\n007;97,5\n008;33\n009;\n010;58\n")
    status, out, warned = rbsm("predict", "fit/model", "new.csv", "--out", "out")
    table = pd.read_csv("out/predictions.csv", dtype={"id": str}, index_col="id")
    assert status == 0
    assert out.startswith("Rents predicted for 3 of 4 listings")
    assert "1 listing, the first on line 4: size: blank, so no rent" in warned
    assert "could not be" not in warned
    assert table["predicted_rent"].to_dict() == approx(
        {"007": 1027.5, "008": 447, "009": np.nan, "010": 672}, rel=0.03, nan_ok=True
    )
    assert table["predicted_rent"].tolist() == approx(estimate.predict("new.csv").rents.tolist(), nan_ok=True)


def test_the_reports_draw_predictions_and_changes(tokyo):
    assert list(figures(tokyo.predict(tokyo.categories))) == ["predictions"]
    bars = figures(tokyo.what_if(income_factor=1.1).solve())["changes"].axes[0]
    assert len(bars.texts) == 18


def test_an_ambiguous_decimal_mark_is_settled_by_a_flag(rbsm, models):
    Path("new.csv").write_text("time\tsize\n31\t35,000\n")
    assert "--decimal" in rbsm("predict", models / "tokyo", "new.csv")[2]
    assert "100.65" in rbsm("predict", models / "tokyo", "new.csv", "--decimal", ",")[1]


@pytest.mark.parametrize("split", [True, False])
def test_no_rent_hangs_silently_on_how_an_effect_is_shared_between_a_borough_and_its_districts(
    split, tmp_path
):
    premium = {"a": 0, "b": 20, "c": 100, "d": 140}
    rows = pd.DataFrame([(h, d) for h in (0, 30, 60) for d in "aabbccdd"], columns=["h", "district"])
    rows = rows.assign(borough=np.where(rows["district"] < "c", "east", "west"))
    rows["rent"] = 100 + rows["h"] + rows["district"].map(premium) + np.tile([-1, 1], 12)
    attributes = {"h": {}, "borough": {"split": split}, "district": {"split": False}}
    estimate = from_listings(rows, attributes, **LINEAR).fit(starts=1)
    assert "Remove 'borough' from the attributes." in " ".join(estimate.warnings)
    estimate.save(tmp_path)
    flats = pd.DataFrame({"h": 30, "borough": ["west", "west", "north", "east"]})
    flats["district"] = ["c", "new", "c", "c"]
    model = rb.load(tmp_path / "model")
    moved = model.settings["attributes"]  # an equally good fit
    for effect in "cd":
        moved["district"]["effects"][effect]["value"] += 50
    moved["borough"]["effects"]["west"]["value"] -= 50
    for market in model, model.replace(attributes=moved):
        found = market.predict(flats)
        assert found.rents.tolist() == approx([230, np.nan, np.nan, np.nan], rel=0.03, nan_ok=True)
        scored = best_guesses(market.solve(), rows, flats)[:3]
        assert scored == approx([230, 250, 230], rel=0.03)
        assert scored == approx(best_guesses(estimate.equilibrium, rows, flats)[:3])
        assert found.table["caveat"].str.contains("do not determine").tolist() == [False, False, False, True]
    regressed = regressed_rents(rows, flats, "rent")[0]
    assert regressed[1:3] == approx([250, 230], rel=0.03)


def test_a_quantity_that_the_labels_determine_is_doubted_at_any_other_value():
    market = ladder([0, 10, 20, 30, 40, 50], [2] * 6, **LINEAR)
    free = {"value": 1, "free": True}
    market = market.replace(
        categories=market.categories.assign(side=["n", "s"] * 3, km=[1, 5] * 3),
        attributes={
            "h": {"coefficient": free},
            "km": {"coefficient": free},
            "side": {"effects": {"s": free}},
        },
    )
    found = market.predict(pd.DataFrame({"h": 25, "side": "s", "km": [5, 3]}))
    assert found.table["caveat"].str.contains("do not determine").tolist() == [False, True]
