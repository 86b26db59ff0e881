from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.land.feasibility import first_stage
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import layout_of
from tests.land.cities import FORMULATIONS, grid, random_city, table, town


def refusal(city):
    with pytest.raises(rb.InfeasibleError) as caught:
        city.check()
    return caught.value


def relaxed(city, diagnosis):
    limits = city.tables["regulations"].merge(diagnosis.relaxation, how="left").fillna({"change": 0})
    limits["limit"] += limits.pop("change")
    return city.replace(regulations=limits)


def caps(*limits):
    return table(
        "regulation,zone,limit;"
        + ";".join(f"cap,{z},{n}" for z, n in zip(("centre", "north", "south"), limits, strict=True))
    )


def test_the_interior_supply_is_positive_and_within_every_limit():
    supply = town(regulations=caps(50, 50, 1)).check().new_units
    assert supply.sum() == approx(100)
    assert supply.min() > 0
    assert (supply.groupby("zone").sum() < [50, 50, 1]).all()


def test_a_minimum_where_nothing_can_be_built_is_lowered_to_zero_and_no_further():
    rules = table("regulation,zone,limit,sense; floor,south,14,min")
    city = town(regulations=rules, barred=table("zone; south"))
    error = refusal(city)
    assert "Nothing that the market can build would meet 'floor' in 'south'" in str(error)
    assert error.details.relaxation["change"].tolist() == [-14]
    assert relaxed(city, error.details).check().margin > 0


def test_a_cluster_that_is_short_amid_spare_stock_is_told_why_nothing_is_built():
    stock = table("zone,type,stock; centre,house,10; north,flat,120")
    error = refusal(town(options=stock, barred=table("agent,type; rich,flat"), reserve_rent=1.0))
    assert "20 dwellings missing. Nothing is built for them" in str(error)


def test_a_shortage_is_counted_and_the_cheapest_limit_is_relaxed():
    rules = "regulation,zone,limit,weight; land,centre,10,land; cap,centre,99,; cap,north,30,; cap,south,0,"
    error = refusal(town(regulations=table(rules)))
    assert "allow 70 dwellings but 100 are needed: 30 missing" in str(error)
    assert "Raising 'land' in 'centre' by 7.501 would be enough." in str(error)
    assert error.details.causes.to_numpy().tolist() == [
        ["land", "centre"],
        ["cap", "north"],
        ["cap", "south"],
    ]


def test_limits_that_allow_exactly_the_demand_have_no_interior():
    city = town(regulations=caps(50, 30, 20))
    error = refusal(city)
    assert "room to spare" in str(error)
    assert error.details.missing == 0
    assert relaxed(city, error.details).solve().units.sum(axis=1).to_numpy() == approx([50, 30, 20], abs=0.01)


def test_a_zone_that_must_open_is_given_slack():
    city = town(
        regulations=table("regulation,zone,limit,sense; cap,north,0,; floor,north,5,min; no,south,1e30,")
    )
    assert relaxed(city, refusal(city).details).solve().units.loc["north"].sum() == approx(5, abs=0.002)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_an_enormous_limit_is_no_limit(formulation):
    assert town(regulations=caps(1e30, 1e12, 1e6)).solve(formulation).distance(town().solve()) < 1e-7


def test_a_city_that_is_all_closed_is_refused():
    assert refusal(town(regulations=caps(0, 0, 0))).details.missing == approx(100)


@pytest.mark.parametrize("gap", [9e-11, -9e-11, -1e-9, -1e-6])
def test_stock_that_misses_demand_by_rounding_is_feasible(gap):
    city = synthetic_city(5, 3, 60).replace(regulations=None)
    keys = {"zone": city.tables["zones"]["zone"], "type": city.tables["types"]["type"]}
    each = city.tables["agents"]["count"].sum() / 180
    options = grid(np.full(180, each * (1 + gap)), **keys).rename(columns={"value": "stock"})
    assert city.replace(options=options).solve("newton").units.to_numpy() == approx(each, rel=1e-4)


def test_stock_above_a_limit_is_named():
    options = table("zone,type,stock; centre,house,40; north,flat,0")
    error = refusal(town(options=options, regulations=table("regulation,zone,limit; cap,centre,30")))
    assert "stock already breaks 'cap' in 'centre'" in str(error)
    assert "so 40 for 'cap' in 'centre' would allow no building" in str(error)
    assert error.details.relaxation["change"].tolist() == approx([10], abs=0.011)


def test_minimums_above_the_demand_must_be_lowered():
    error = refusal(town(regulations=table("regulation,zone,limit,sense; floor,,130,min")))
    assert "Lowering 'floor' in the whole city by 30.01" in str(error)


def test_a_cluster_that_does_not_fit_where_it_may_bid_is_named():
    barred = table("agent,zone; poor,centre; poor,north")
    error = refusal(town(barred=barred, regulations=table("regulation,zone,limit; cap,south,60")))
    assert error.details.missing == approx(10)
    assert "falls on 'poor'" in str(error)
    assert "no room for 'poor' where they may bid: 70 dwellings" in str(
        refusal(town(barred=table("agent; poor")))
    )


@pytest.mark.parametrize(
    ("stock", "cause"),
    [
        ((40, 60), "no room for 'poor' where they may bid: 10 dwellings missing"),
        ((40, 0), "stock of 'house' in 'centre': 10 units cannot be filled"),
        ((30, 70), "the bids there of 'rich' can never win"),
        ((30, 90), "Set reserve_rent"),
    ],
)
def test_stock_that_does_not_match_its_bidders_is_explained(stock, cause):
    options = table("zone,type,stock; centre,house,{}; north,flat,{}".format(*stock))
    assert cause in str(refusal(town(options=options, barred=table("agent,type; poor,house"))))


@pytest.mark.parametrize("seed", range(40))
def test_the_proposed_relaxation_is_enough_and_a_tenth_less_is_not(seed):
    data = data_of(random_city(seed))
    rules = data.regulations

    def check(change=0.0):
        limits = replace(rules, limit=rules.limit * np.where(rules.sign > 0, 0.6, 1.3) + change)
        return first_stage(tight := replace(data, regulations=limits), layout_of(tight))

    with pytest.raises(rb.InfeasibleError) as caught:
        check()
    advice = caught.value.details.relaxation.set_index(rules.index.names)["change"]
    change = advice.reindex(rules.index, fill_value=0.0).to_numpy()
    assert check(change).margin > 0
    with pytest.raises(rb.InfeasibleError):
        check(0.9 * change)


@pytest.mark.parametrize("limit", [1e9, 1e21, 1e300])
def test_a_minimum_beyond_any_city_is_named_and_such_a_maximum_is_harmless(limit):
    with pytest.raises(rb.InfeasibleError, match="'quota' in 'north'") as refusal:
        town(regulations=table(f"regulation,zone,limit,sense; quota,north,{limit},min")).check()
    assert refusal.value.details.relaxation["change"].tolist() == pytest.approx([-limit], rel=1e-3)
    loose = town(regulations=table(f"regulation,zone,limit; cap,north,{limit}")).solve("newton")
    assert loose.distance(town().solve("newton")) < 1e-9


@pytest.mark.parametrize("weight", [1e-30, 1e-12, 1e12, 1e30])
def test_the_units_of_a_regulation_do_not_change_the_diagnosis(weight):
    types = table(f"type,space,land; house,1,{weight}; flat,0.5,{weight / 4}")
    with pytest.raises(rb.InfeasibleError, match="allow 80 dwellings") as refusal:
        town(types=types, regulations=table(f"regulation,limit,weight; land,{20 * weight},land")).check()
    assert refusal.value.details.relaxation["change"].tolist() == pytest.approx([5 * weight], rel=1e-3)


def test_the_supply_that_proves_a_large_city_feasible_meets_every_limit():
    city = synthetic_city(3, 3, 300)
    limits = city.tables["regulations"].set_index(["regulation", "zone"])["limit"]
    supply = city.check().new_units["all"].unstack()
    assert supply.min().min() > 0
    assert supply.sum().sum() == pytest.approx(city.tables["agents"]["count"].sum())
    for name, weights in (("dwellings", 1), ("land", city.attribute("land"))):
        assert ((supply * weights).sum(axis=1) - limits[name]).max() < 0
