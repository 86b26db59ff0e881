"""Supply and persistence from several dates, and forecasts in which the constants fade."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import softmax

import rbsm_opt as rb
from tests.calibration.test_calibrate import warned
from tests.land.cities import table, town

ZONES = [f"z{n}" for n in range(150)]
GENERATOR = np.random.default_rng(0)
LAND, STEEP, RENTS = GENERATOR.uniform(1, 9, 150), GENERATOR.random(150), GENERATOR.uniform(4, 6, 150)
MEAN = LAND * np.exp(0.7 * RENTS - 1.5 * STEEP)  # of building in a decade


def census(homes, status):
    households = homes[:, None] * softmax(status[:, None] * [0, 1], axis=1)
    return {
        "location": pd.DataFrame({"zone": ZONES, "low": households[:, 0], "high": households[:, 1]}),
        "rents": pd.DataFrame({"zone": ZONES, "type": "home", "rent": RENTS}),
    }


def calibrated(dates, **options):
    model = rb.LandMarket(
        agents=dates[max(dates)]["location"][["low", "high"]].sum().rename_axis("agent").rename("count"),
        zones=pd.DataFrame({"zone": ZONES, "land": LAND, "steep": STEEP}),
        types=table("type; home"),
        supply={"entry": "free", "size": "land"},
    )
    return rb.calibrate(model, dates, **options)


def gain(found):
    """In units, in the base year."""
    return found.equilibrium.new_units.to_numpy() - found.equilibrium.demolished["home"].to_numpy()


@pytest.fixture(scope="module")
def status():
    random = np.random.default_rng(1)
    first = random.normal(0, 0.5, 150)
    return first, 0.7 * first + random.normal(0, 0.1, 150)


@pytest.fixture(scope="module")
def homes():
    return np.random.default_rng(2).uniform(2000, 6000, 150)


@pytest.fixture(scope="module")
def found(homes, status):
    dates = {2000: census(homes, status[0]), 2010: census(homes + MEAN, status[1])}
    return calibrated(dates, estimate="lambda", costs="steep", vacancy=0.05)


def test_what_was_built_gives_size_costs_and_lambda(found):
    slopes = found.estimates["estimate"].xs("building").droplevel("agent")
    assert slopes[["ln size", "ln density", "rent", "steep"]].tolist() == approx([1, 0, 0.7, -1.5], abs=0.01)
    assert found.market.settings["lambda"] == approx(0.7, abs=0.01)
    assert gain(found) == approx(MEAN / 10 / 0.95, rel=0.01)
    assert found.fit["largest_gap"] < 1e-6


def test_a_forecast_lets_the_mix_fade_at_the_estimated_rate(found, homes, status, tmp_path):
    row = found.estimates.loc["persistence", "bids, over 10 years", ""]
    rate = np.polyfit(*status, 1)[0]
    weighted, news = homes * status[0], status[1] - rate * status[0]
    assert row["estimate"] == approx(rate, abs=0.01)
    assert row["std_error"] == approx(np.linalg.norm(weighted * news) / (weighted @ status[0]), rel=0.1)
    found.save(tmp_path / "out")
    path = rb.forecast(rb.load(tmp_path / "out/model"), {"periods": [2010, 2020, 2030]}, formulation="newton")
    for year, kept in {2010: 1, 2020: rate, 2030: rate**2}.items():
        counts = path.periods[year].location
        assert np.polyfit(status[1], np.log(counts["high"] / counts["low"]), 1)[0] == approx(kept, abs=0.03)


def test_a_third_date_tells_how_far_cost_constants_last(homes, status):
    random, rows = np.random.default_rng(3), []
    for luck in random.gamma(4, 0.25, (8, 2, 150)):
        second = homes + MEAN * luck[0]
        third = second + MEAN * (0.4 * luck[0] + 0.6 * luck[1])
        dates = {
            1990: census(homes, status[0]),
            2000: census(second, status[0]),
            2010: census(third, status[0]),
        }
        estimates = calibrated(dates, costs="steep", responses=False).estimates
        rows.append(estimates.loc["persistence", "costs, over 10 years", ""])
    found = pd.DataFrame(rows)
    assert found["estimate"].mean() == approx(0.4, abs=0.06)
    assert found["estimate"].std() == approx(found["std_error"].mean(), rel=0.6)


def test_homes_that_were_given_up_are_gone_and_a_falling_slope_is_no_lambda(homes, status):
    change = np.where(np.arange(150) < 10, -300, 3000 / RENTS**2)
    dates = {2000: census(homes, status[0]), 2010: census(homes + change, status[1])}
    found = calibrated(dates, estimate="lambda", vacancy=0.05)
    base = found.equilibrium
    assert base.vacant["home"].to_numpy() == approx((homes + change) * 0.05 / 0.95)
    lost = 0.003 + 0.95**15 * (change < 0) * 30 / homes  # their pace, faded to ten years on
    assert (base.demolished["home"] / (base.units["home"] - base.new_units.to_numpy())).tolist() == approx(
        lost
    )
    assert found.market.settings["lambda"] == approx(10 / np.median(RENTS))
    assert warned(found, "lambda is not identified")


def test_building_is_a_weighted_mean_of_that_with_and_without_the_fading_costs():
    """Building goes 4 to 1 with the constant, and 1 to 1 without. Half lasts to the middle of the period."""
    constant = pd.DataFrame({"zone": ["a", "b"], "value": [-np.log(4), 0]})
    city = rb.LandMarket(
        agents=table("agent,count; all,100"),
        zones=table("zone; a; b"),
        types=table("type; home"),
        costs=constant,
        fading_costs=constant,
        persistence={"costs": 0.5},
    )
    scenario = {"periods": [2020, 2022], "change": [{"table": "agents", "column": "count", "add": 35}]}
    assert rb.forecast(city, scenario, formulation="newton").stock["built"].tolist() == approx(
        [80, 20, 25, 10]
    )


def test_several_dates_need_free_entry():
    seen = town().solve("newton").location
    with pytest.raises(rb.InputError, match='Several dates need entry = "free"'):
        rb.calibrate(town(), {2000: seen, 2010: seen})


def test_units_that_seem_to_move_between_zones_are_refused(homes, status):
    moved = np.where(np.arange(150) % 2, 600.0, -600.0)  # as when addresses are given to other zones
    dates = {2000: census(homes, status[0]), 2005: census(homes + moved, status[0])}
    with pytest.raises(rb.InputError, match="gain 50,000 units of 'home' while others lose 50,000"):
        calibrated(dates, vacancy=0.1)  # 75 x 600 / 0.9


@pytest.mark.parametrize("year", [2000, 2010])
def test_a_zone_that_one_census_lacks_is_refused(homes, status, year):
    dates = {2000: census(homes, status[0]), 2010: census(homes + MEAN, status[0])}
    dates[year]["location"] = dates[year]["location"].drop([3, 4])
    with pytest.raises(rb.InputError, match=f"In {year}: .* no row for 'z3' and 'z4'"):
        calibrated(dates)


def test_a_cluster_that_one_census_lacks_is_refused(homes, status):
    dates = {2000: census(homes, status[0]), 2010: census(homes + MEAN, status[0])}
    dates[2000]["location"] = pd.DataFrame({"zone": ZONES, "agent": "low", "count": homes / 2})
    with pytest.raises(rb.InputError, match=r"In 2000: .* no row for 'high'"):
        calibrated(dates)


def test_a_blank_rent_does_not_enter_the_regression_of_building(homes, status):
    dates = {2000: census(homes, status[0]), 2010: census(homes + MEAN, status[0])}
    dates[2000]["rents"].loc[RENTS > 5.5, "rent"] = np.nan
    found = calibrated(dates, estimate="lambda", costs="steep", responses=False)
    assert found.market.settings["lambda"] == approx(0.7, abs=0.01)


def test_vacancies_that_only_the_later_census_counts_are_not_building(homes, status):
    dates = {2000: census(homes, status[0]), 2010: census(homes + MEAN, status[0])}
    dates[2010]["units"] = pd.DataFrame({"zone": ZONES, "type": "home", "units": (homes + MEAN) / 0.9})
    found = calibrated(dates, costs="steep")
    assert gain(found) == approx(MEAN / 10 / 0.9, rel=0.01)
