"""Constants that reproduce the observed city, and its standing with the regulations."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from tests.calibration.test_calibrate import from_zeros, gap, sample, tastes, warned
from tests.land.cities import random_city, table, town


@pytest.fixture
def census():
    """The town's 100 households, with empty cells, an empty option and an empty zone."""
    return table(
        "agent,zone,type,count; rich,centre,house,20; rich,centre,flat,4; rich,north,house,6; "
        "poor,centre,house,15; poor,centre,flat,35; poor,north,house,20"
    )


@pytest.mark.parametrize("formulation", ["auto", "newton"])
def test_constants_reproduce_rents_and_leave_an_empty_cell_less_than_a_household(census, formulation):
    rents = table("zone,type,rent; centre,house,3; centre,flat,2.2; north,house,1.4")
    census = census.assign(count=100 * census["count"].astype(int))
    city = town(agents=table("agent,count; rich,3000; poor,7000"))
    found = rb.calibrate(city, {"location": census, "rents": rents}, constants=True)
    base, seen = found.market.solve(formulation), found.location["observed"]
    assert (seen == 0).sum() == 6
    assert base.location[seen == 0].between(0.001, 1).all()
    assert base.location[seen > 0].to_numpy() == approx(seen[seen > 0].to_numpy(), rel=1e-3)
    assert warned(found, "6 thin or empty cells")
    assert [*base.rents.loc["centre"], base.rents.loc["north", "house"]] == approx([3, 2.2, 1.4])


def test_constants_vanish_where_the_model_is_right():
    city = synthetic_city(3, 2, 12)
    tables = rb.calibrate(from_zeros(city), city.solve("newton").tables(), constants=True).tables()
    assert tables["bid_constants"]["value"].abs().max() < 1e-7
    assert tables["cost_constants"]["value"].abs().max() < 1e-7


@pytest.mark.parametrize("seed", [*range(9), 50])
def test_constants_reproduce_a_city_that_the_model_does_not_describe(seed, tmp_path):
    city = random_city(seed)
    truth = city.solve("newton")
    found = rb.calibrate(from_zeros(city).replace(bids=None), truth.tables(), constants=True)
    found.save(tmp_path / "out")
    base = rb.load(tmp_path / "out/model").solve("newton", start=tmp_path / "out/start")
    assert gap(base, truth) < 1e-6


def test_a_sample_is_scaled_to_the_counts_and_the_stock():
    stock = pd.merge(table("zone; centre; north; south"), table("type,stock; house,20; flat,40"), how="cross")
    city = town(agents=table("agent,count; rich,60; poor,120"), options=stock)
    seen = sample(city.solve("newton").location, 900, np.random.default_rng(0))
    found = rb.calibrate(city, seen, constants=True)
    ratio = np.log(found.equilibrium.location / seen).to_numpy().reshape(2, 6)
    assert ratio[0] - ratio[1] == approx(np.full(6, ratio[0, 0] - ratio[1, 0]))  # every odds ratio is kept
    assert warned(found, "is scaled to the model's counts and stock")


def test_a_broken_regulation_is_reported_and_kept(census):
    limits = table("regulation,zone,limit; cap,centre,60; cap,north,50")
    found = rb.calibrate(town(regulations=limits), census)
    assert found.regulations["status"].tolist() == ["broken", "slack"]
    assert warned(found, "'cap' in 'centre' (74 against 60)")
    assert found.market.tables["regulations"]["limit"].tolist() == [60, 50]


@pytest.mark.parametrize("limits", ["cap,centre,6000", "cap,centre,6000; cap,north,0; cap,south,0"])
def test_constants_move_a_broken_limit_to_its_observed_use(census, limits):
    city = town(
        agents=table("agent,count; rich,3000; poor,7000"),
        regulations=table(f"regulation,zone,limit; {limits}"),
    )
    found = rb.calibrate(city, census.assign(count=100 * census["count"].astype(int)), constants=True)
    used = found.equilibrium.units.loc["centre"].sum()
    assert found.regulations["new_limit"]["cap", "centre"] == approx(used, rel=2e-5)
    assert used == approx(7400, abs=3)  # each of three empty options draws at most one household
    assert warned(found, "new limit")


def test_a_limit_exceeded_within_sampling_error_is_not_called_broken():
    city = town(regulations=table("regulation,zone,limit; cap,centre,40"))
    seen = (city.solve("newton").location * 20).round()
    seen["poor", "centre", "flat"] += 20
    row = rb.calibrate(city, seen).regulations.loc["cap", "centre"]
    assert row["used"] > 40
    assert row["status"] == "tight"


def test_estimates_are_kept_where_the_model_has_no_equilibrium(census):
    found = rb.calibrate(town(regulations=table("regulation,limit; cap,80")), census)
    assert found.equilibrium is None
    assert warned(found, "20 missing")
    assert found.estimates.loc["difference", "space", "rich"]["estimate"] == approx(2 * np.log(35 / 3))


@pytest.mark.parametrize("costs", [None, "type,value; t1,0.2; t2,0.5"])
def test_a_common_taste_is_not_read_from_building_that_the_costs_do_not_explain(costs):
    """The model lacks the costs that make zones differ in size, so their size would seem to attract."""
    city = synthetic_city(3, 2, 15, externality=0.0).replace(regulations=None)
    seen = city.solve("newton").location
    start = city.replace(
        costs=costs and table(costs),
        attributes={"crowd": {"of": "income", "over": "agents", "as": "total"}},
        tastes=city.tables["tastes"][["agent", "size", "access"]].assign(crowd=0.0),
    )
    found = rb.calibrate(start, seen)
    assert warned(found, "Supply cannot show the common part")
    assert found.tastes.to_numpy() == approx(tastes(start).to_numpy(), abs=1e-7)


def test_the_story_says_how_near_the_model_comes_and_whether_that_is_a_test(census):
    plain, matched = (rb.calibrate(town(), census, constants=constants) for constants in (False, True))
    moved = (plain.equilibrium.location - plain.location["observed"]).clip(lower=0).sum()  # of 100
    assert plain.story == [
        f"The calibrated model puts {moved:.1f}% of agents elsewhere than they were observed."
    ]
    assert "no test of it" in matched.story[-1]


def test_no_shadow_price_is_read_from_building_that_the_costs_do_not_explain():
    city = synthetic_city(3, 2, 15, externality=0.0)
    truth = city.solve("newton")
    found = rb.calibrate(from_zeros(city).replace(costs=None), truth.location)
    assert warned(found, "Supply cannot show the common part")
    binding = found.regulations[truth.shadow_prices > 1e-6]
    assert len(binding) > 0
    assert binding[["shadow_price", "std_error"]].isna().all(axis=None)
    assert "are not identified" in str(found)
