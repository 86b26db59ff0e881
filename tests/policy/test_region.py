"""Policies under free entry, groups, attributes across zones and budgets, against solving again."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from rbsm_opt.policy import sensitivities
from tests.land.cities import table, town
from tests.policy.policies import FORMULATIONS, added, residents, theil

both = pytest.mark.parametrize("formulation", FORMULATIONS)
HOMES = {"submarket": "homes"}
BUDGET = {"share": 0.3, "softness": 0.5, "among": HOMES}
LEVELS = [{"agent": "rich", "mean": 3}, {"agent": "firm", "mean": 4}]
HELD = {"supply": {"size": "sites"}, "reserve_rents": None, "rent_level": LEVELS}
KINDS = {
    "free entry": {},
    "budgets": {"budget": BUDGET},
    "budgets and a held mean": {"budget": BUDGET, **HELD},
}


def region(**changes):
    near = {"as": "total", "across": "distance", "decay": 0.5}
    tables = {
        "agents": table(
            "agent,count,income,jobs,submarket,class; rich,30,30,0,homes,upper; poor,40,10,0,homes,lower; "
            "modest,30,14,0,homes,lower; firm,20,0,5,work,"
        ),
        "zones": table(
            "zone,county,code,x,y,sites,parks; a,east,1,0,0,1,3; b,east,1,1,0,2,0; c,west,2,2,1,3,1; "
            "d,west,2,3,0,1,0"
        ),
        "types": table("type,space,home,submarket; house,1,1,homes; flat,0.5,1,homes; shop,0,0,work"),
        "options": table(
            "zone,type,stock; a,flat,20; a,shop,10; b,flat,10; b,house,10; c,house,20; c,shop,5; d,house,15"
        ),
        "tastes": table(
            "agent,space,green,access,mean_income; rich,2,0.2,0.4,0.02; poor,0.5,0,0.6,0; "
            "modest,1,0.1,0.5,0.01; firm,0,0,0.2,0"
        ),
        "costs": table("type,value; house,2; flat,1.5; shop,2"),
        "subsidies": table("agent,county,value; modest,west,0.2"),
        "reserve_rents": table("type,value; house,0.5; flat,0.2"),
        "regulations": table("regulation,zone,county,limit,weight; cap,a,,22,home; belt,,west,45,home"),
        "supply": {"entry": "free", "size": "sites"},
        "attributes": {
            "green": near | {"of": "parks", "over": "zones"},
            "access": near | {"of": "jobs", "over": "agents", "log": True},
            "mean_income": {"of": "income", "over": "agents", "as": "mean", "among": HOMES},
        },
    }
    return rb.LandMarket(**tables | changes)


def measured(result, baseline):
    """Outcomes from a result's public tables, each beside its name in a policy."""
    homes, zones = residents(result).drop(columns="firm"), result.location.groupby("zone").sum()
    lower = homes[["poor", "modest"]].sum(axis=1)
    return [
        ("welfare", result.welfare),
        ({"outcome": "benefit", "by": "agent"}, result.benefit(baseline)),
        (
            {"outcome": "rent", "by": ["county", "submarket"]},
            result.totals("county", "submarket")["rent"].sort_index(),
        ),
        ({"outcome": "rent_burden", "agent": "poor"}, result.rent_burden.loc["poor", "burden"]),
        ({"outcome": "new_units", "code": 2}, result.totals("county").loc["west", "new_units"]),
        ({"outcome": "total", "of": "green"}, zones @ result.market.attribute("green")["flat"]),
        ({"outcome": "total", "of": "access"}, zones @ result.attributes["access"]),
        ({"outcome": "segregation", "among": HOMES}, theil(homes)),
        ({"outcome": "share", "class": "lower", "among": HOMES, "by": "zone"}, lower / homes.sum(axis=1)),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_sensitivities_match_solving_again(kind):
    market = region(**KINDS[kind])
    result, agents, tastes = market.solve("newton"), market.tables["agents"], market.tables["tastes"]
    assert result.shadow_price("belt", "west") > 0
    moves = [
        (
            {"parameter": "subsidy", "agent": "poor", "county": "east"},
            lambda h: added(market, "subsidies", agent="poor", county="east", value=h),
        ),
        ({"parameter": "limit", "county": "west"}, lambda h: market.with_limit("belt", "west", 45 + h)),
        (
            {"parameter": "count", "class": "upper"},
            lambda h: market.replace(agents=agents.assign(count=agents["count"] + [h, 0, 0, 0])),
        ),
        (
            {"parameter": "taste", "agent": "rich", "of": "green"},
            lambda h: market.replace(tastes=tastes.assign(green=tastes["green"] + [h, 0, 0, 0])),
        ),
    ]
    for to, move in moves:
        up, down = (measured(move(h).solve("newton", start=result), result) for h in (1e-3, -1e-3))
        for (of, more), (_, less) in zip(up, down, strict=True):
            slopes = sensitivities(result, of, to)["subsidy" if "east" in to.values() else to["parameter"]]
            pair = of if isinstance(of, str) else of["outcome"], to["parameter"]
            if pair in [("welfare", "count"), ("welfare", "taste"), ("benefit", "taste")]:
                assert slopes.isna().all()
                continue
            assert slopes.to_numpy() == approx(np.ravel(more - less) / 2e-3, rel=1e-4, abs=1e-5), (of, to)
    assert ("note" in sensitivities(result, {"outcome": "rent"} | HOMES, "subsidy").attrs) == ("held" in kind)


@both
@pytest.mark.parametrize("kind", KINDS)
def test_the_least_voucher_for_a_benefit_is_what_solving_again_finds(kind, formulation):
    market, poor = region(**KINDS[kind]), {"agent": "poor"}
    policy = {
        "minimize": "outlay",
        "subsidy": {**poor, "county": "east", "bounds": [0, 2]},
        "constraint": {"outcome": "benefit", **poor, "at_least": 5},
    }
    best = rb.optimize(market, policy, formulation=formulation, starts=1)
    again = added(market, "subsidies", **poor, county="east", value=best.decision("subsidy")).solve("newton")
    assert again.benefit(best.baseline)["poor"] == approx(5)
    assert best.incidence["gain"].sum() == approx(again.welfare - best.baseline.welfare)
    assert ('entry = "free"' in str(best)) == ("the rent level held" in str(best)) == ("held" in kind)
    if "held" not in kind:
        stock = market.tables["options"].set_index(["zone", "type"])["stock"]
        owners = ((again.rents - best.baseline.rents).stack() * stock).sum()
        assert best.incidence.set_index("party").loc["owners", "gain"] == approx(owners)


@both
def test_permits_are_shared_between_a_zone_and_a_county_so_that_rents_fall(formulation):
    market = region(subsidies=None, tastes=region().tables["tastes"].drop(columns=["access", "mean_income"]))
    policy = {
        "maximize": "welfare",
        "limit": {"by": "county", "bounds": [0, 10]},
        "constraint": {"outcome": "limit_change", "at_most": 3},
    }
    best = rb.optimize(market, policy, formulation=formulation, starts=1)

    def gap(east):
        moved = market.with_limit("cap", "a", 22 + east).with_limit("belt", "west", 48 - east)
        return moved.solve("newton").shadow_prices @ [1, -1]

    east = brentq(gap, 0, 3, xtol=1e-5)
    assert best.decision("limit").to_dict() == approx({"east": east, "west": 3 - east}, abs=1e-3)
    assert (best.optimum.rents - best.baseline.rents)[["house", "flat"]].max(axis=None) < 0


def test_a_decision_for_a_group_reaches_its_members_and_no_others():
    policy = {
        "maximize": "outlay",
        "subsidy": {"by": ["class", "code"], "zone": ["a", "b", "c"], "bounds": [0, 1]},
    }
    best = rb.optimize(region(), policy, starts=1)
    assert list(best.decision("subsidy").index) == [(c, n) for c in ("upper", "lower") for n in "12"]
    given = best.optimum._data.subsidies - best.baseline._data.subsidies
    assert given[:, 0] == approx(np.outer([1, 1, 1, 0], [1, 1, 1, 0]))
    with pytest.raises(rb.InputError, match="no county 'wast'"):
        sensitivities(best.baseline, {"outcome": "rent", "county": "wast"}, "subsidy")


def test_a_policy_begins_at_the_start_and_its_model_keeps_it():
    market = town(
        tastes=table("agent,mean_income; rich,0.5; poor,0"),
        attributes={"mean_income": {"of": "income", "over": "agents", "as": "mean"}},
    )
    cold = market.solve("newton")
    other = next(one for one in market.equilibria(4) if one.distance(cold) > 0.1)
    policy = {"maximize": "outlay", "subsidy": {"agent": "poor", "bounds": [0, 0.01]}}
    started = market.replace(start=other)
    for model, start, wanted in (market, other, other), (started, None, other), (started, False, cold):
        best = rb.optimize(model, policy, start=start, starts=1)
        assert best.baseline.distance(wanted) < 1e-6
        pd.testing.assert_series_equal(best.market.solve("newton").location, wanted.location, atol=1e-5)


def test_a_group_of_agents_cannot_be_added_up():
    agents = region().tables["agents"].assign(band=[1, 2, 3, 4])
    result = region(agents=agents, groups=["band"]).solve("newton")
    with pytest.raises(rb.InputError, match="'band' is listed in groups"):
        sensitivities(result, {"outcome": "total", "of": "band"}, "subsidy")
