import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.rental.markets import from_listings

MESSY = {
    "rent": [100, 120, 200, 260, "call", None, 0, 150, 150, 150, 999, 300],
    "size": [10, 19, 20, 30, 15, 15, 15, 31, "big", 15, 15, 25],
    "area": ["N", "N", "N", "N", "N", "N", "N", "N", "N", "", "N", "S"],
}


@pytest.fixture(scope="module")
def messy():
    return from_listings(MESSY, {"size": {"bins": [10, 20, 30]}, "area": {}}, rent_range=[50, 500])


def test_a_bin_holds_its_lower_edge_and_the_last_holds_both(messy):
    table = messy.categories
    assert list(table.index) == ["size 10 to 20, area N", "size 20 to 30, area N"]
    assert table[["size", "count", "mean"]].to_numpy().tolist() == [[14.5, 2, 110], [25, 2, 230]]
    assert table["sd"].tolist() == approx([200**0.5, 1800**0.5])


def test_every_row_left_out_has_its_place_and_reason(messy):
    assert messy.left_out.set_index("place")["reason"].to_dict() == {
        "row 4": "rent: not a number",
        "row 5": "rent: blank",
        "row 6": "rent: not above 0",
        "row 7": "size: outside the bins",
        "row 8": "size: not a number",
        "row 9": "area: blank",
        "row 10": "rent: outside rent_range",
        "row 11": "category has fewer than 2 listings",
    }
    assert messy.thin_categories.to_dict() == {"size 20 to 30, area S": 1}
    assert "67% of the listings are left out" in messy.check().warnings[0]


def test_a_saved_market_reads_back_with_the_same_categories(messy, tmp_path):
    messy.save(tmp_path / "model")
    pd.testing.assert_frame_equal(rb.load(tmp_path / "model").categories, messy.categories)


def test_quantiles_give_equal_counts():
    market = from_listings(
        {"rent": np.arange(100, 200), "size": np.arange(100) ** 2}, {"size": {"quantiles": 4}}
    )
    assert market.categories["count"].tolist() == [25] * 4


@pytest.mark.parametrize("quantiles", [3, 10**9])
def test_quantiles_never_split_equal_values(quantiles):
    columns = {"rent": np.arange(100, 112), "rooms": [1] * 6 + [2] * 2 + [3] * 2 + [4] * 2}
    counts = from_listings(columns, {"rooms": {"quantiles": quantiles}}).categories["count"]
    assert counts.tolist() == ([8, 4] if quantiles == 3 else [6, 2, 2, 2])


def test_numeric_codes_are_labels_when_they_have_effects():
    columns = {"rent": [100, 110, 200, 210, 220], "zone": ["007", "007", "7", "7", "7"]}
    estimate = from_listings(columns, {"zone": {"effects": "free"}}).fit("grid", starts=1)
    assert list(estimate.parameters.index) == ["zone.007", "lowest_rent"]
    assert estimate.equilibrium.rents.tolist() == approx([105, 210])


def test_labels_that_are_spelt_alike_earn_a_warning():
    columns = {"rent": [100, 110, 200, 210, 220, 230], "area": ["Bern"] * 2 + ["BERN."] * 2 + ["Biel"] * 2}
    (warning,) = from_listings(columns, {"area": {}}).check().warnings
    assert "spelt 'Bern', 'BERN.', which count as different" in warning


def test_labels_that_look_like_numbers_survive_fitting_and_saving(tmp_path):
    columns = {"rent": [100, 110, 200, 210], "tract": ["1.50", "1.50", "1.5", "1.5"]}
    from_listings(columns, {"tract": {"effects": "free"}}).fit("grid", starts=1).save(tmp_path / "fit")
    rents = rb.load(tmp_path / "fit/model").solve().rents
    assert rents.to_dict() == approx({"tract 1.5": 205, "tract 1.50": 105})


def test_too_many_categories_are_refused():
    with pytest.raises(rb.InputError, match="there are 5,001 categories"):
        from_listings({"rent": [100, 110] * 5001, "size": np.arange(10002) // 2}, {"size": {}})


def test_eta_and_the_benchmark_match_sums_over_the_listings_themselves(tokyo):
    result = tokyo.solve()
    rows = result.simulate(seed=1)
    market = tokyo.replace(categories=None, listings=rows)
    predicted, means = rows["category"].map(result.rents), rows.groupby("category")["rent"].transform("mean")
    within = ((rows["rent"] - means) ** 2).sum()
    assert market.solve().eta == approx(((rows["rent"] - predicted) ** 2).sum() / within)
    assert market.solve().discrepancy.determination == approx(
        1 - within / rows["rent"].var(ddof=0) / len(rows)
    )
    solution, squares, *_ = np.linalg.lstsq(rows[["time", "size"]].assign(one=1), rows["rent"])
    linear = market.regression()
    assert [*linear.coefficients, linear.intercept, linear.eta] == approx([*solution, squares[0] / within])


@pytest.mark.parametrize(
    ("attributes", "settings", "message"),
    [
        ({"sise": {}}, {}, "no column 'sise'. Did you mean 'size'"),
        ({"size": {}}, {"rent": "price"}, "no column 'price'"),
        ({"size": {}}, {"rent": "area"}, "no listing can be used. The first, on row 0: area: not a number"),
        ({"size": {"bins": [20, 10]}}, {}, "rising numbers"),
        ({"size": {"bins": [10, 20], "quantiles": 2}}, {}, "both bins and quantiles"),
        ({"size": {}}, {"min_count": 50}, "has 50 listings"),
        ({"area": {"effects": {"M": 1}}}, {}, "no category has the area 'M'"),
    ],
)
def test_bad_settings_for_listings_are_explained(attributes, settings, message):
    with pytest.raises(rb.InputError, match=message):
        from_listings(MESSY, attributes, **settings)


def test_listings_without_a_column_of_rents_point_to_the_setting():
    with pytest.raises(rb.InputError, match='rent = "NAME"'):
        from_listings({"price": MESSY["rent"], "area": MESSY["area"]}, {"area": {}})
