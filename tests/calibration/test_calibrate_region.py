"""Calibration of a real region's market, from tables as planners have them."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from tests.calibration.test_calibrate import from_zeros, gap, sample, tastes, warned
from tests.land.cities import table

GROWTH = {"table": "agents", "column": "count", "grow": 0.02}


@pytest.fixture(scope="module")
def region(models):
    """It has free entry, size, reserve rents, `among`, a county's limit and attributes across zones."""
    return rb.load(models / "region")


@pytest.fixture(scope="module")
def truth(region):
    return region.solve("newton")


def village(stock, **more):
    """Three towns, a hamlet and an airport, with 2,000 households."""
    zones = table("zone,access,county; a,1,1; b,0.6,1; c,0.2,2; hamlet,0.1,2; airport,0.5,3")
    given = {
        "agents": table("agent,count; low,1000; high,1000"),
        "zones": zones,
        "types": table("type; home"),
        "options": zones[["zone"]].assign(type="home", stock=stock),
        "tastes": table("agent,access; low,0; high,0"),
    }
    return rb.LandMarket(**given | more)


HOUSEHOLDS = table(
    "agent,zone,count; low,a,300; high,a,400; low,b,340; high,b,340; low,c,350; high,c,250; "
    "low,hamlet,10; high,hamlet,10"
)


def test_a_solved_region_gives_back_its_tastes_and_its_level_of_costs(region, truth):
    dearer = region.tables["costs"].assign(value=lambda costs: costs["value"] + 3)
    found = rb.calibrate(from_zeros(region).replace(costs=dearer), truth.tables())
    assert found.tastes.to_numpy() == approx(tastes(region).to_numpy(), abs=1e-5)
    assert gap(found.equilibrium, truth) < 1e-6
    assert found.fit["largest_rent_gap"] < 1e-5


def test_constants_reproduce_a_region_that_the_model_does_not_describe(region, truth, tmp_path):
    wrong = region.replace(
        tastes=tastes(region)[["rooms"]], costs=None, reserve_rents=None, reserve_rent=-5.0
    )
    rb.calibrate(wrong, truth.tables(), constants=True).save(tmp_path / "out")
    assert (tmp_path / "out/model/start/bid_levels.csv").exists()
    base = rb.load(tmp_path / "out/model").solve("newton")
    assert gap(base, truth) < 1e-6
    for name in ("rents", "vacant", "new_units"):
        assert getattr(base, name).to_numpy() == approx(
            getattr(truth, name).to_numpy(), rel=1e-5, nan_ok=True
        )


@pytest.mark.parametrize("counties", [["east", "east", "west", "west", "north"], [1, 1, 7, 7, 3]])
def test_a_group_is_a_set_of_cost_constants_even_if_its_labels_are_numbers(counties):
    city = village(0, zones=village(0).tables["zones"].assign(county=counties))
    costs = city.tables["zones"][["zone"]].assign(value=[0, 0, 0.5, 0.5, 2.0])
    found = rb.calibrate(city, city.replace(costs=costs).solve("newton").tables(), costs="county")
    expected = {f"county={counties[2]}": 0.5, f"county={counties[4]}": 2.0}
    assert found.estimates["estimate"].xs("cost").droplevel("agent").to_dict() == approx(expected)


def test_a_forecast_from_the_calibrated_model_begins_in_the_observed_year(tmp_path):
    """So strong a taste for neighbours has many equilibria."""
    city = village(
        [700, 680, 600, 20, 0],
        agents=table("agent,count,income; low,1000,0; high,1000,1"),
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
        tastes=table("agent,neighbours; low,0; high,7"),
    )
    seen = table("agent,zone,count; low,a,670; high,a,30; low,b,20; high,b,660; low,c,300; high,c,300")
    seen = pd.concat([seen, HOUSEHOLDS.tail(2)])
    rb.calibrate(city, seen, constants=True).save(tmp_path / "out")
    path = rb.forecast(rb.load(tmp_path / "out/model"), {"periods": [2020, 2025]}, formulation="newton")
    first = path.periods[2020].location.droplevel("type")
    assert first[list(zip(seen["agent"], seen["zone"], strict=True))].to_numpy() == approx(
        seen["count"].astype(int).tolist()
    )


def test_a_fully_let_hamlet_has_an_ordinary_rent_and_gets_its_share_of_building():
    found = rb.calibrate(village([735, 720, 640, 20, 0], reserve_rent=0.0), HOUSEHOLDS, constants=True)
    rents = found.equilibrium.rents["home"]
    assert abs(rents["hamlet"] - rents[["a", "b", "c"]].mean()) < 1
    level = {"setting": "rent_level.mean", "set": rents.mean()}  # growth fills the vacancies that set it
    scenario = {"periods": [2020, 2030], "change": [GROWTH, level]}
    path = rb.forecast(found.market, scenario, formulation="newton")
    built = path.periods[2030].stock["built"].droplevel("type")
    assert 0.003 < built["hamlet"] / built.sum() < 0.03
    assert built["airport"] == 0
    assert warned(found, "says nothing of costs")


@pytest.mark.parametrize("entry", ["needed", "free"])
def test_lifting_a_ban_builds_as_in_any_other_option(entry):
    city = rb.LandMarket(
        agents=table("agent,count; all,1000"),
        zones=table("zone; centre; suburb"),
        types=table("type,flat; house,0; flat,1"),
        regulations=table("regulation,zone,limit,weight; flats,suburb,0,flat"),
        supply={"entry": entry},
    )
    seen = table("agent,zone,type,count; all,centre,flat,400; all,centre,house,100; all,suburb,house,500")
    found = rb.calibrate(city, seen, constants=True)
    assert found.regulations["new_limit"].tolist() == [0]
    assert found.fit["largest_gap"] < 1e-6
    upzoned = found.market.replace(regulations=None).solve("newton")
    assert upzoned.units.loc["suburb", "flat"] == approx(1000 / 4, rel=0.2)


@pytest.mark.parametrize("supply", [None, {"entry": "free"}])
def test_rents_and_vacancies_are_reproduced_together(supply):
    rents = table("zone,type,rent; a,home,3.4; b,home,2.9; c,home,2.4; hamlet,home,2.3")
    city = village([770, 720, 610, 26, 0], reserve_rent=0.0, supply=supply)
    base = rb.calibrate(city, {"location": HOUSEHOLDS, "rents": rents}, constants=True).equilibrium
    assert base.rents["home"].to_numpy()[:4] == approx([3.4, 2.9, 2.4, 2.3])
    assert base.vacant["home"].to_numpy()[:4] == approx([70, 40, 10, 6], abs=0.3)


def test_households_beyond_the_dwellings_and_a_blank_rent_are_mended_and_said():
    observed = {
        "location": HOUSEHOLDS,
        "units": table("zone,type,units; a,home,770; b,home,650; c,home,660; hamlet,home,26"),
        "rents": table("zone,type,rent; a,home,3.4; b,home,; c,home,2.4; hamlet,home,2.3"),
    }
    found = rb.calibrate(village(0, supply={"entry": "free"}), observed, constants=True)
    base = found.equilibrium
    assert base.location.groupby("zone").sum()["b"] == approx(680, abs=0.5)
    assert (base.vacant / base.units).loc["b", "home"] == approx(136 / 2106, rel=0.02)
    assert 2.4 < base.rents.loc["b", "home"] < 3.4
    assert warned(found, "exceed by 30 the dwellings of 1 option, in 'b'")
    assert warned(found, "No rent is observed for 1 option")


def test_occupied_dwellings_get_the_assumed_vacancy_rate():
    found = rb.calibrate(
        village([690, 660, 590, 10, 0], supply={"entry": "free"}), HOUSEHOLDS, constants=True, vacancy=0.05
    )
    rates = (found.equilibrium.vacant / found.equilibrium.units)["home"]
    assert rates[["a", "b", "c", "hamlet"]].to_numpy() == approx(0.05, rel=0.01)
    assert warned(found, "5.0% are assumed")


def margins(truth, location):
    return {
        "location": location.groupby(["agent", "zone"]).sum(),
        "units": truth.units.stack().rename("units"),
    }


def test_margins_give_back_the_tastes_and_with_constants_the_cross_table():
    city = synthetic_city(3, 2, 25, externality=0.0)
    city = city.replace(tastes=tastes(city)[["size", "access"]])
    truth = city.solve("newton")
    found = rb.calibrate(from_zeros(city), margins(truth, truth.location), constants=True)
    assert found.tastes.to_numpy() == approx(tastes(city).to_numpy(), abs=1e-5)
    assert gap(found.equilibrium, truth) < 1e-6


def test_errors_from_margins_are_as_wide_as_the_estimates_spread():
    random, zones = np.random.default_rng(0), [f"z{n}" for n in range(40)]
    houses = random.integers(100, 900, 40)
    stock = pd.DataFrame(
        {"zone": zones * 2, "type": ["house"] * 40 + ["flat"] * 40, "stock": [*houses, *(1000 - houses)]}
    )
    city = rb.LandMarket(
        agents=table("agent,count; low,20000; high,20000"),
        zones=pd.DataFrame({"zone": zones}),
        types=table("type,house; house,1; flat,0"),
        options=stock,
        tastes=table("agent,house; low,0; high,1.5"),
    )
    location, start = city.solve("newton").location, from_zeros(city)
    draws = (sample(location, 8000, random).groupby(["agent", "zone"]).sum() for _ in range(20))
    found = pd.DataFrame(
        rb.calibrate(start, seen, reference="low").estimates.loc["difference", "house", "high"]
        for seen in draws
    )
    scores = (found["estimate"] - 1.5) / found["std_error"]
    assert abs(scores.mean()) < 0.7
    assert 0.6 < scores.std() < 1.5


def test_households_where_the_model_has_no_dwelling_are_refused():
    with pytest.raises(rb.InputError, match="'hamlet' has no stock"):
        rb.calibrate(village([720, 680, 600, 0, 0]), HOUSEHOLDS)


def test_margins_without_dwellings_are_refused():
    city = synthetic_city(2, 2, 3)
    with pytest.raises(rb.InputError, match="give the dwellings of each zone and type"):
        rb.calibrate(city, city.solve("newton").location.groupby(["agent", "zone"]).sum())


def test_the_printout_has_the_models_money_nouns_and_names(models):
    region = rb.load(models / "region")
    found = rb.calibrate(region, region.solve("newton").tables())
    assert "509,100 households and firms" in str(found)
    assert "Tastes and costs are in $ a year" in str(found)
    dollars = 1000 * region.tables["tastes"].set_index("agent").loc["high", "mean_income"]
    assert re.search(rf"mean_income +high-income households +{dollars:.4g} ", str(found))
