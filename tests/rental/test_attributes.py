"""Attributes that do not split the categories, and codes that are no quantities."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.rental.markets import from_listings, hedonic_city

UNSPLIT = {"size": {"quantiles": 6}, "age": {"split": False}, "zone": {"split": False}}
TRUTH = {"size.coefficient": 8, "age.coefficient": -2, "zone.B": 60, "zone.C": -40}


@pytest.fixture(scope="module")
def city():
    return from_listings(hedonic_city(300), UNSPLIT, utility={"form": "linear"}, min_count=5)


@pytest.fixture(scope="module")
def estimate(city):
    return city.fit(starts=2)


def test_every_listing_is_used_where_splitting_would_lose_most(city):
    split = city.replace(attributes={"size": {"quantiles": 6}, "age": {"quantiles": 6}, "zone": {}})
    assert len(split.left_out) > 150
    with pytest.raises(rb.InputError, match="give some split = false, or set min_count"):
        split.replace(min_count=None)
    assert city.categories["count"].tolist() == [50] * 6


def test_a_categorys_quality_is_the_mean_of_its_listings(city):
    rows = hedonic_city(300)
    attributes = {
        "size": {"quantiles": 6, "coefficient": 8},
        "age": {"split": False, "coefficient": -2},
        "zone": {"split": False, "effects": {"A": 0, "B": 60, "C": -40}},
    }
    own = 8 * rows["size"] - 2 * rows["age"] + rows["zone"].map({"A": 0, "B": 60, "C": -40})
    quality = city.replace(attributes=attributes, lowest_rent=300).solve().quality
    assert quality.tolist() == approx(own.groupby(pd.qcut(rows["size"], 6)).mean().tolist())


def test_tastes_are_recovered_from_differences_within_the_categories(estimate):
    assert estimate.run.formulation == "gauss-newton"
    standard_errors = [0.062, 0.05, 2.7, 3.1]  # of least squares on these listings
    assert (abs(estimate.parameters[list(TRUTH)] - pd.Series(TRUTH)) / standard_errors < 3).all()
    assert estimate.warnings == ()


def test_a_curved_market_is_recovered_exactly_from_listings_without_noise():
    rows, zones = hedonic_city(200), {"A": 0, "B": 0.5, "C": -0.3}
    attributes = {
        "size": {"quantiles": 5, "coefficient": 0.3, "exponent": 0.7},
        "age": {"split": False, "coefficient": -0.02},
        "zone": {"split": False, "effects": zones},
    }
    rows["rent"] = from_listings(rows, attributes, lowest_rent=400).predict(rows).rents
    found = from_listings(rows, UNSPLIT | {"size": {"quantiles": 5, "exponent": "free"}}).fit(starts=1)
    assert found.parameters.tolist() == approx([0.3, 0.7, -0.02, 0.5, -0.3, 400], rel=1e-5)


def test_widely_scattered_rents_do_not_pull_the_fit_below_their_mean(city):
    rows = hedonic_city(600)
    rows["rent"] *= np.random.default_rng(1).lognormal(0, 0.6, 600)
    fitted = city.replace(listings=rows).fit(starts=1).predict(rows).rents
    assert fitted.mean() == approx(rows["rent"].mean(), rel=0.005)


def test_the_grid_agrees_with_gauss_newton_and_gauss_newton_with_ipopt(city, estimate, tokyo):
    assert city.fit("grid", starts=1).parameters.tolist() == approx(estimate.parameters.tolist(), rel=1e-3)
    assert tokyo.fit("gauss-newton", starts=1).parameters.tolist() == approx([-2.168, 4.013], abs=5e-4)
    with pytest.raises(rb.ConvergenceError, match="nearby values still fit better"):
        tokyo.fit("gauss-newton", starts=1, max_iterations=0)


def test_the_benchmarks_learn_from_the_listings_too(city):
    rows = hedonic_city(300)
    design = pd.get_dummies(rows[["size", "age", "zone"]], drop_first=True, dtype=float).assign(one=1)
    for log, target in (False, rows["rent"]), (True, np.log(rows["rent"])):
        slopes = np.linalg.lstsq(design, target)[0][:-1]
        assert city.regression(log=log).coefficients.tolist() == approx(slopes.tolist())
    assert city.regression().rents.mean() == approx(rows["rent"].mean())


def test_the_saved_fit_keeps_each_categorys_mix_of_labels(estimate, tmp_path):
    estimate.save(tmp_path / "fit")
    fitted, rows = rb.load(tmp_path / "fit/model"), hedonic_city(300)
    assert fitted.predict(rows).rents.tolist() == approx(estimate.predict(rows).rents.tolist())
    assert fitted.solve("flow").distance(estimate.equilibrium) < 1e-12
    assert (
        fitted.solve().simulate(sd=1)["zone"].value_counts().to_dict()
        == rows["zone"].value_counts().to_dict()
    )
    flat = pd.DataFrame({"category": ["new"], "count": [1], "size": [60], "age": [0], "zone": ["B"]})
    assert fitted.what_if(new_categories=flat).solve().rents["new"] == approx(fitted.predict(flat).rents[0])
    with pytest.raises(rb.InputError, match="has a mix of 'zone'"):
        fitted.what_if(attributes={"zone": {}})
    shares = fitted.tables["shares"]
    with pytest.raises(rb.InputError, match=r"add up to 0\.5"):
        fitted.replace(shares=shares.assign(share=shares["share"] / 2))


@pytest.mark.parametrize(
    ("attributes", "method", "message"),
    [
        ({"age": {"split": False}}, "auto", "no attribute splits"),
        (UNSPLIT | {"age": {"split": False, "quantiles": 2}}, "auto", "so it has no bins"),
        (UNSPLIT | {"age": {"split": "no"}}, "auto", "true or false"),
        (UNSPLIT | {"age": {"split": False, "limit": 70, "exponent": 0.5}}, "auto", "a limit above 7"),
        (UNSPLIT, "ipopt", "use 'gauss-newton' or 'grid'"),
    ],
)
def test_bad_settings_of_split_are_explained(city, attributes, method, message):
    with pytest.raises(rb.InputError, match=message):
        city.replace(attributes=attributes).fit(method)


def coded(name, codes, settings):
    rows = {"rent": [300, 410, 100, 210, 200, 310] * 2, name: [*np.repeat(codes, 2)] * 2, "size": [1, 2] * 6}
    return from_listings(rows, {name: settings, "size": {}})


@pytest.mark.parametrize("settings", [{}, {"split": False}])
def test_numbers_with_leading_zeros_must_be_declared(settings):
    codes = ["02109", "02134", "10001"]
    with pytest.raises(rb.InputError, match="row 0: place '02109' is written like a code"):
        coded("place", codes, settings)
    verdict = coded("place", codes, settings | {"effects": "free"}).check()
    assert "place.02134, place.10001" in str(verdict)
    assert "Read as labels, each with an effect: place." in str(verdict)


@pytest.mark.parametrize("codes", [[2109, 2134, 10001], [1, 2, 3], [101.02, 101.03, 204.0]])
@pytest.mark.parametrize("settings", [{}, {"split": False}, {"quantiles": 2}])
def test_codes_get_no_slope_unless_it_is_asked_for(codes, settings):
    with pytest.raises(rb.InputError, match=r"Rents depend on 'x' .* but not along a slope"):
        coded("x", codes, settings).fit()
    declared = coded("x", codes, settings | {"coefficient": "free"})
    assert "Read as quantities, each with a slope: x and size." in str(declared.check())


def test_codes_are_told_from_quantities_by_the_rents_and_not_by_their_names(city):
    rows = hedonic_city(300).round().rename(columns={"age": "ward"})
    attributes = {"size": {"quantiles": 6}, "ward": {"split": False}, "zone": {"split": False}}
    assert "each with a slope: size and ward." in str(
        city.replace(listings=rows, attributes=attributes).check()
    )
    rows["zone"] = rows["zone"].map({"A": 1, "B": 2, "C": 3})
    with pytest.raises(rb.InputError, match="Rents depend on 'zone'"):
        city.replace(listings=rows, attributes=attributes).cross_validate()


def test_codes_in_a_table_of_categories_are_refused_too(tokyo):
    table = tokyo.categories.assign(size=lambda table: table["size"].map({15: 2, 35: 3, 55: 1}))
    with pytest.raises(rb.InputError, match=r"Rents depend on 'size' \(1, 2 and 3\)"):
        tokyo.replace(categories=table, attributes={"size": {}, "time": {}}).check()
