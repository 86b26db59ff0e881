"""Levels and projects, against solving every combination by hand."""

import pickle
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.policy import PolicyProblem
from tests.land.cities import table
from tests.policy.policies import added, residents, theil
from tests.policy.test_region import region

PLAIN = {
    "tastes": table("agent,space,green; rich,2,0.2; poor,0.5,0; modest,1,0.1; firm,0,0"),
    "subsidies": None,
}
PARK = {
    "name": "park",
    "cost": 3,
    "change": {"table": "zones", "column": "parks", "where": {"zone": "d"}, "add": 2},
}
BLOCK = {
    "name": "block",
    "cost": 4,
    "change": {"table": "options", "column": "stock", "where": {"zone": "b", "type": "flat"}, "add": 5},
}
MALL = {
    "name": "mall",
    "cost": 2,
    "change": {"table": "bids", "where": {"agent": "firm", "zone": "c"}, "add": 0.4},
}


def built(market, names):
    zones, options = market.tables["zones"], market.tables["options"]
    in_block = (options["zone"] == "b") & (options["type"] == "flat")
    return market.replace(
        zones=zones.assign(parks=zones["parks"] + 2 * ("park" in names) * (zones["zone"] == "d")),
        options=options.assign(stock=options["stock"] + 5 * ("block" in names) * in_block),
        bids=table("agent,zone,value; firm,c,0.4; ,,0") if "mall" in names else None,
    )


def taken(best, name):
    values = best.decision(name)
    return set(values.index[values != 0])


@pytest.mark.parametrize("seed", range(2))
def test_the_search_finds_the_best_vouchers_within_a_budget(seed):
    market, budget = (
        synthetic_city(2, 1, 5, externality=0, seed=seed).replace(attributes=None, tastes=None),
        150,
    )
    zones, found = list(market.zone_labels), {}
    for values in product((0, 0.4), repeat=5):
        result = market.replace(
            subsidies=pd.DataFrame({"agent": "a1", "zone": zones, "value": values})
        ).solve("newton")
        if residents(result)["a1"] @ values <= budget:
            found[values] = theil(residents(result))
    policy = {
        "minimize": "segregation",
        "subsidy": {"agent": "a1", "by": "zone", "levels": [0, 0.4]},
        "constraint": {"outcome": "outlay", "at_most": budget},
        "search": {"method": "search", "combinations": 15},
    }
    best = rb.optimize(market, policy)
    assert tuple(best.decision("subsidy")) == min(found, key=found.get)
    assert best.gain > 0
    assert best.objective == approx(min(found.values()))
    assert best.summary()["optimum"] == "best found"
    assert f"{best.optimality.tried} of 32 combinations" in str(best)


def test_few_combinations_are_all_tried_and_a_closed_zone_can_be_opened():
    limits = table("regulation,zone,limit,weight; cap,a,20,home; cap,b,32,home; cap,c,28,home; cap,d,24,home")
    market = region(**PLAIN, regulations=(limits := limits.astype({"limit": float})))
    welfare = {
        zones: market.replace(
            regulations=limits.assign(limit=limits["limit"] + 3 * limits["zone"].isin(zones))
        )
        .solve("newton")
        .welfare
        for zones in combinations("abcd", 2)
    }
    best = rb.optimize(
        market, {"maximize": "welfare", "limit": {"by": "zone", "levels": [-20, 0, 3], "choose": 2}}
    )
    assert taken(best, "limit") == set(max(welfare, key=welfare.get))
    assert best.objective == approx(max(welfare.values()), abs=1e-7)
    assert best.optimality.combinations == 1 + 4 + 6  # -20 would be below the stock
    assert str(best).startswith("Optimum found")
    assert best.summary()["optimum"] == "global"


@cache
def welfare_with(names):
    return built(region(**PLAIN), names).solve("newton").welfare


@pytest.mark.parametrize(
    ("rules", "allowed"),
    [
        ({}, lambda names: True),
        ({"needs": "park"}, lambda names: "block" not in names or "park" in names),
        ({"excludes": ["mall", "park"]}, lambda names: "block" not in names or len(names) == 1),
    ],
)
def test_projects_are_funded_for_their_worth_less_their_cost(rules, allowed):
    market, costs = region(**PLAIN), {"park": 3, "block": 4, "mall": 2}
    worth = {
        names: welfare_with(names) - sum(map(costs.get, names))
        for size in range(3)
        for names in combinations(costs, size)
        if allowed(names) and sum(map(costs.get, names)) <= 6
    }
    budget = {"outcome": "outlay", "at_most": 6}
    best = rb.optimize(
        market, {"maximize": "welfare", "project": [PARK, BLOCK | rules, MALL], "constraint": budget}
    )
    funded = max(worth, key=worth.get)
    assert taken(best, "project") == set(funded)
    assert best.objective == approx(worth[funded])
    assert best.outcomes["optimum"].to_dict() == approx(
        {"welfare": worth[funded], "outlay": sum(map(costs.get, funded))}
    )
    assert pickle.loads(pickle.dumps(best)).incidence["gain"].sum() == approx(best.gain)


def test_a_project_and_a_voucher_share_one_budget():
    market = region(**PLAIN)

    def housed(names, budget):
        after = built(market, names)

        @cache
        def solved(value):
            result = added(after, "subsidies", agent="poor", zone="b", value=value).solve("newton")
            return residents(result).loc["b", "poor"]

        value = brentq(lambda value: value * solved(value) - budget, 0, 3, xtol=1e-8)
        return solved(value), value

    (most, voucher), without = housed(["block"], 11), housed([], 12)
    assert most > without[0]
    policy = {
        "maximize": {"outcome": "located", "agent": "poor", "zone": "b"},
        "subsidy": {"agent": "poor", "zone": "b", "bounds": [0, 3]},
        "project": BLOCK | {"cost": 1},
        "constraint": {"name": "budget", "outcome": "outlay", "at_most": 12},
    }
    best = rb.optimize(market, policy, starts=2)
    assert (best.objective, best.decision("subsidy")) == approx((most, voucher), rel=1e-5)
    assert best.shadow_price("budget") == approx((housed(["block"], 11.01)[0] - most) / 0.01, rel=1e-2)
    assert str(best).startswith("Local optimum found")
    assert best.hits == 2


def test_the_users_own_objective_and_constraints_count():
    market = region(**PLAIN)
    problem = PolicyProblem(market, {"project": [PARK, BLOCK, MALL]})
    model = problem.model
    model.floor = pyo.Var()
    model.goal = pyo.Objective(expr=model.floor, sense=pyo.maximize)
    model.each = pyo.Constraint(["rich", "poor"], rule=lambda m, agent: m.floor <= m.benefit[agent])
    model.one = pyo.Constraint(expr=sum(model.project.values()) <= 1)
    best = problem.solve(starts=1)
    floors = {
        name: built(market, [name]).solve("newton").benefit(best.baseline)[["rich", "poor"]].min()
        for name in ("park", "block", "mall")
    }
    assert taken(best, "project") == {name := max(floors, key=floors.get)}
    assert best.objective == approx(floors[name], rel=1e-5)
    assert model.project[name].value == 1
    assert pyo.value(model.units["b", "flat"]) == approx(best.optimum.units.loc["b", "flat"])


def test_constraints_that_no_combination_meets_are_named():
    policy = {
        "minimize": "outlay",
        "project": [PARK, MALL],
        "constraint": {"outcome": "outlay", "at_least": 6},
    }
    with pytest.raises(
        rb.InfeasibleError, match=r"No combination meets(.|\n)*at least 6.*closest is 5"
    ) as error:
        rb.optimize(region(**PLAIN), policy)
    assert np.allclose(error.value.details["closest"], 5)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"subsidy": {"levels": [0, 1], "bounds": [0, 1]}}, "either bounds or some levels"),
        ({"subsidy": {"levels": []}}, "either bounds or some levels"),
        ({"subsidy": {"bounds": [0, 1], "choose": 2}}, "Give levels, with 0"),
        ({"subsidy": {"bounds": [0, 1]}, "search": {"method": "search"}}, "is for levels and projects"),
        ({"project": [PARK, PARK]}, "two projects are called"),
        ({"project": [PARK | {"needs": "mal"}, MALL]}, "Did you mean 'mall'"),
        ({"project": {"name": "idle", "cost": 1}}, "changes nothing"),
        ({"project": PARK | {"change": {"table": "agents", "column": "count", "add": 1}}}, "cannot change"),
        ({"project": PARK, "robust": {"aim": "worst"}}, "'scenarios' is missing"),
    ],
)
def test_a_faulty_menu_is_refused(parts, message):
    with pytest.raises(rb.InputError, match=message):
        rb.optimize(region(**PLAIN), {"maximize": "welfare", **parts})
