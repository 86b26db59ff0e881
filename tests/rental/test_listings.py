import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.rental.markets import from_listings, hedonic_city

MESSY = {
    "rent": [100, 120, 200, 260, 5, None, 0, 150, 150, 150, 990, 300],
    "size": [10, 19, 20, 30, 15, 15, 15, 31, None, 15, 15, 25],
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
        "row 4": "rent: outside rent_range",
        "row 5": "rent: blank",
        "row 6": "rent: outside rent_range",
        "row 7": "size: outside the bins",
        "row 8": "size: blank",
        "row 9": "area: blank",
        "row 10": "rent: outside rent_range",
        "row 11": "category has fewer than 2 listings",
    }
    assert messy.thin_categories.to_dict() == {"size 20 to 30, area S": 1}
    assert "8 of 12 listings are left out" in str(messy.check())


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


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("rent", "on request", "rent 'on request' is not a number"),
        ("size", "big", "size 'big' is not a number"),
        ("zone", "a.", "zone is 'a.' here and 'A' elsewhere"),
        ("rent", 16501795, "rent is 16,501,795, .* rent_range"),
        ("rent", 7200, "rent is 7,200, .* rent_range"),
        ("rent", 2, "rent is 2, .* rent_range"),
        ("size", 6580, "size is 6,580, .* range = "),
    ],
)
def test_one_bad_cell_is_refused_with_its_place(column, cell, message):
    rows = hedonic_city(90).astype(object)
    rows.loc[45, column] = cell
    with pytest.raises(rb.InputError, match=f"row 45: {message}"):
        from_listings(rows, {"size": {"quantiles": 3}, "zone": {"split": False}})


def test_a_rent_with_a_currency_sign_is_used_and_na_is_blank():
    market = from_listings({"rent": ["$1,100", "1200", "NA"], "size": [1, 1, 1]}, {"size": {}})
    assert market.categories["mean"].tolist() == [1150]
    assert market.left_out["reason"].tolist() == ["rent: blank"]


def test_a_rent_of_0_is_left_out_and_counted():
    market = from_listings({"rent": [100, 110, 0], "size": [1, 1, 1]}, {"size": {}})
    assert market.left_out["reason"].tolist() == ["rent: not above 0"]


def test_a_stated_range_leaves_a_stray_out_and_counts_it():
    rows, size = hedonic_city(90), {"quantiles": 3, "range": [10, 200]}
    clean = from_listings(rows.drop([1, 2]), {"size": size})
    rows.loc[1, "rent"], rows.loc[2, "size"] = 16501795, 6580
    market = from_listings(rows, {"size": size}, rent_range=[100, 5000])
    pd.testing.assert_frame_equal(market.categories, clean.categories)
    for printout in market.check(), market.cross_validate(2, method="gauss-newton", starts=1):
        assert "2 of 90 listings are left out" in str(printout)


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
        ({"size": {}}, {"rent": "area"}, "row 0: area 'N' is not a number"),
        ({"size": {"bins": [20, 10]}}, {}, "rising numbers"),
        ({"size": {"bins": [10, 20], "quantiles": 2}}, {}, "both bins and quantiles"),
        ({"size": {}}, {"min_count": 50}, "100% .* fewer than 50"),
        ({"area": {"effects": {"M": 1}}}, {}, "no category has the area 'M'"),
    ],
)
def test_bad_settings_for_listings_are_explained(attributes, settings, message):
    with pytest.raises(rb.InputError, match=message):
        from_listings(MESSY, attributes, **settings)


def test_listings_without_a_column_of_rents_point_to_the_setting():
    with pytest.raises(rb.InputError, match='rent = "NAME"'):
        from_listings({"price": MESSY["rent"], "area": MESSY["area"]}, {"area": {}})
