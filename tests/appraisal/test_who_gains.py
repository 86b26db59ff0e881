"""Owner-occupiers, renters and land values, against closed forms and the results' own tables."""

import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.policy import sensitivities
from rbsm_opt.report.pages import atlas_of
from tests.appraisal.test_appraise import LASTING, YEARS, helped
from tests.land.cities import table
from tests.policy.policies import FORMULATIONS, added
from tests.policy.test_region import HELD, region

TYPES = region().tables["types"].assign(Tenure=["Owned", "rented", "RENTED"])
RESPONDING = {
    "cost_slopes": table("value; 0.05"),
    "demolition": {"scale": 1},
    "demolition_rents": table("type,value; house,0; flat,-1"),
}


def gains_of(appraisal):
    return appraisal.incidence.groupby("party")["gain"].sum()


def village(**changes):
    """Nothing is built, and the rent of houses is held."""
    parts = {
        "agents": table("agent,count; all,100"),
        "zones": table("zone; here"),
        "types": table("type,tenure; house,owned; flat,rented"),
        "options": table("zone,type,stock; here,house,60; here,flat,40"),
        "rent_level": {"zone": "here", "type": "house", "rent": 3},
    }
    return rb.LandMarket(**parts | changes)


def test_dearer_homes_cost_renters_and_leave_owners_as_they_were():
    dearer = village(rent_level={"zone": "here", "type": "house", "rent": 5})
    found = rb.appraise(village(), dearer)
    expected = {"renters": -80, "owner-occupiers": 0, "landlords": 80, "builders": 0, "public purse": 0}
    assert gains_of(found).to_dict() == approx(expected, abs=1e-7)
    assert "renters lose 80, about 2 each." in str(found)


def test_a_better_house_is_its_owners_gain_and_no_renters():
    flats = {"rent_level": {"zone": "here", "type": "flat", "rent": 3}}
    found = rb.appraise(village(**flats), village(**flats, bids=table("type,value; house,0.5")))
    each = found.incidence.set_index("party")["gain_per_agent"].dropna()
    assert each.to_dict() == approx({"renters": 0, "owner-occupiers": 0.5}, abs=1e-7)


def test_the_split_between_tenures_is_that_of_simulated_households():
    """Each keeps its own tastes, and takes the best home before and after."""
    market = village(
        agents=table("agent,count; poor,50; rich,50"), bids=table("agent,type,value; rich,house,1")
    )
    before, after = market.solve(), market.replace(subsidies=table("agent,type,value; poor,flat,2")).solve()
    found = rb.appraise(before, after).incidence.set_index(["party", "agent"])["gain_per_agent"]
    rise = (after.rents - before.rents).loc["here"].to_numpy()
    tastes = np.log(before.city.located[0, :, 0]) + np.random.default_rng(0).gumbel(size=(400_000, 2))
    gains, owns = (
        (tastes + np.array([0, 2]) - rise).max(axis=1) - tastes.max(axis=1),
        tastes.argmax(axis=1) == 0,
    )
    assert found["renters", "poor"] == approx(gains[~owns].mean(), abs=5e-3)
    assert found["owner-occupiers", "poor"] == approx(gains[owns].mean() + rise[0], abs=5e-3)


@pytest.mark.parametrize("changes", [RESPONDING, HELD], ids=["free entry", "held rents"])
def test_tenure_moves_the_rise_in_their_homes_from_owners_to_residents(changes):
    before, after = (
        one.solve("newton")
        for one in (region(types=TYPES, **changes), helped(region(types=TYPES, **changes)))
    )
    gains, plain = (
        gains_of(rb.appraise(before, after)),
        gains_of(rb.appraise(region(**changes), helped(region(**changes)))),
    )
    assert gains.sum() == approx(after.welfare - before.welfare)
    if changes is HELD:
        homes = (before.city.data.stock * (after.city.rent - before.city.rent))[:, 0].sum()
        assert gains[["renters", "owner-occupiers"]].sum() == approx(plain["cluster"] + homes)
    else:
        assert gains["builders"] == approx(plain["builders"])


def test_in_a_forecast_owners_landlords_and_builders_share_the_rise_in_land_values():
    markets = [
        region(types=types, **LASTING, **RESPONDING) for types in (TYPES, TYPES.drop(columns="Tenure"))
    ]
    found, plain = (rb.appraise(one, helped(one), scenario=YEARS).whole_path for one in markets)
    gains, land = gains_of(found), found.by("zone")["change"][:, :, "land_value"].sum()
    assert gains.sum() == approx(found.summary()["welfare_change"])
    assert gains.drop(["public purse", "stayers"]).sum() - gains_of(plain)["cluster"] == approx(land)


def test_in_a_forecast_the_homes_of_the_base_year_keep_their_owners():
    market = region(types=TYPES.assign(Tenure="rented"), **LASTING)
    base, changed = (
        rb.forecast(one, YEARS | {"redevelopment": 0.1}, formulation="newton")
        for one in (market, helped(market))
    )
    rise = changed.periods[2022].city.rent - base.periods[2022].city.rent
    gains = rb.appraise(base, changed).incidence.set_index(["period", "party"])["gain"].sort_index()
    assert gains[2022, "landlords"].item() == approx(0.81 * (base.periods[2020].city.data.stock * rise).sum())


def test_taxes_go_to_the_purse_and_capped_tenancies_have_their_own_line(tmp_path):
    market = region(types=TYPES, **LASTING, **RESPONDING)
    before = market.solve("newton")
    caps = table(f"zone,type,value; b,flat,{before.rents.loc['b', 'flat'] - 0.3}")
    changed = market.replace(rent_caps=caps, owner_taxes=table("type,value; house,0.2"))
    after = changed.solve("newton")
    found = rb.appraise(before, after)
    gains, capped = gains_of(found), after.capped_rents
    assert gains.sum() == approx(after.welfare - before.welfare)
    assert gains["public purse"] == approx(
        0.2 * after.units["house"].sum() + before.city.subsidies_paid - after.city.subsidies_paid
    )
    assert gains["capped tenancies"] == approx(capped["tenants"] @ capped["gap"])
    assert gains["capped tenancies"] > 1
    plain = gains_of(rb.appraise(market.replace(types=TYPES.drop(columns="Tenure")), after))
    assert found.overall["change"][:, "land_value"].sum() == approx(plain["owners"] + plain["builders"])
    before.save(tmp_path / "before")
    after.save(tmp_path / "after")
    assert gains_of(rb.appraise(tmp_path / "before", tmp_path / "after")).to_dict() == approx(gains.to_dict())
    path = gains_of(rb.appraise(market, changed, scenario={"periods": [2020, 2022], "movers": 1}))
    assert path["stayers"] == approx(0, abs=1e-6)  # as all move, the other lines leave nothing over


def test_an_unknown_tenure_is_not_taken_for_rented():
    market = region(types=TYPES.assign(Tenure=["owned", "social", ""]))
    found = rb.appraise(market, helped(market))
    assert "tenure of 'flat' and 'shop' is not known" in found.warnings[0]
    assert set(found.incidence["party"]) == {"cluster", "owners", "builders", "public purse"}


def test_land_earns_the_rent_of_the_stock_and_what_sites_and_permits_are_worth():
    market = region(cost_slopes=RESPONDING["cost_slopes"])
    result = market.solve("newton")
    city, rules = result.city, result.city.data.regulations
    permits = (city.shadow_prices @ rules.weights).reshape(city.new.shape)
    assert permits.any()
    expected = city.data.stock * city.rent + city.new * (
        1 / city.data.lambda_ + 0.05 * city.new / 2 + permits
    )
    found = rb.appraise(result, helped(market))
    values = found.tables()["appraisal_by_zone"].query("measure == 'land_value'").groupby("zone")
    assert values["base"].sum().tolist() == approx(expected.sum(axis=1))
    assert values["change"].sum().sum() == approx(gains_of(found)[["owners", "builders"]].sum())
    mapped = atlas_of(found).stills["map of land values"][0].values
    assert mapped.to_dict() == approx(found.by("zone")["change"]["homes", :, "land_value"].to_dict())


def test_the_slopes_of_land_values_are_those_of_solving_again():
    market, step = region(**RESPONDING), 1e-4
    down, up = (added(market, "subsidies", agent="poor", county="east", value=x) for x in (-step, step))
    change = (
        rb.appraise(down, up).by("zone")["change"].xs("land_value", level="measure").groupby("zone").sum()
    )
    to = {"parameter": "subsidy", "agent": "poor", "county": "east"}
    slopes = sensitivities(market.solve("newton"), {"outcome": "land_value", "by": "zone"}, to)
    assert slopes.iloc[:, 0].tolist() == approx((change / (2 * step)).tolist(), rel=1e-5)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_policy_can_demand_a_rise_in_land_values(formulation):
    policy = {
        "minimize": "outlay",
        "subsidy": {"agent": "rich", "county": "west", "bounds": [0, 2]},
        "constraint": {"outcome": "land_value", "county": "west", "change": True, "at_least": 3},
    }
    best = rb.optimize(region(**RESPONDING), policy, formulation=formulation, starts=1)
    assert best.appraisal.by("county")["change"][:, "west", "land_value"].sum() == approx(3)
    with pytest.raises(rb.InputError, match="land values need free entry"):
        rb.optimize(region(**HELD), policy)
