"""`[[decision]]`: any number of the model, against solves of the changed model."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import rbsm_opt as rb
from rbsm_opt.errors import InputError
from rbsm_opt.policy import PolicyProblem, sensitivities
from rbsm_opt.scenarios.changes import Change, ChangeSettings, changed

CASES = Path(__file__).parents[1] / "land" / "cases"
RENT = {"outcome": "rent", "submarket": "homes"}
CAP = {
    "name": "cap",
    "table": "rent_caps",
    "where": {"type": "flat"},
    "operation": "set",
    "bounds": [1.3, 3.0],
}


@cache
def case(name):
    return rb.load(CASES / name / "model")


@pytest.fixture(scope="module")
def region():
    """Without the mechanisms that only make these searches slow."""
    market = case("region-with-caps")
    tastes = market.tables["tastes"].drop(columns="mean_income")
    return market.replace(rent_caps=None, attachment=None, attributes=None, tastes=tastes)


def solved(market, decision, value):
    """By the language of sweeps, which knows nothing of decisions."""
    change = {key: one for key, one in decision.items() if key in ChangeSettings.names()}
    change[decision.get("operation", "add")] = float(value)
    return changed(market, [Change.read(ChangeSettings.checked(change, "change"), Path())]).solve("newton")


def mean_rent(result):
    """Of homes."""
    homes = result.rents.columns != "floor"
    return float(np.average(result.city.rent[:, homes], weights=result.city.located.sum(axis=2)[:, homes]))


@pytest.mark.parametrize(
    ("name", "table", "column"),
    [
        ("region-with-caps", "rent_caps", "value"),
        ("region-with-caps", "owner_taxes", "value"),
        ("region-with-caps", "options", "stock"),
        ("region-with-caps", "zones", "acres"),
        ("region-with-caps", "types", "home"),
        ("region-with-caps", "regulations", "limit"),
        ("region-in-space", "travel", "minutes"),
        ("region-with-budgets", "agents", "income"),
        ("full-city", "options", "stock"),
    ],
)
def test_slopes_are_those_of_the_changed_model(name, table, column):
    market, to = case(name), {"table": table, "column": column, "operation": "times"}
    if column == "income":
        to["where"] = {"submarket": "homes"}
    base, up, down = market.solve("newton"), solved(market, to, 1 + 1e-5), solved(market, to, 1 - 1e-5)
    rent = "rent" if name == "full-city" else RENT
    for outcome, measure in ("welfare", lambda one: one.welfare), (rent, mean_rent):
        slope = (measure(up) - measure(down)) / 2e-5
        assert sensitivities(base, outcome, to).iloc[0, 0] == approx(slope, rel=1e-5, abs=1e-6)


def test_a_decision_for_each_group_moves_that_group_alone(region):
    to = {"table": "costs", "where": {"type": "flat"}}
    slopes = sensitivities(region.solve("newton"), RENT, to | {"by": "county"}).iloc[0]
    assert set(slopes.index) == set(region.tables["zones"]["county"])
    for county, slope in slopes.items():
        own = to | {"where": {"type": "flat", "county": county}}
        assert slope == approx(
            (mean_rent(solved(region, own, 1e-5)) - mean_rent(solved(region, own, -1e-5))) / 2e-5, rel=1e-5
        )


def test_trips_may_get_shorter_than_those_within_a_zone():
    market, trip = (
        case("region-in-space"),
        {"table": "travel", "where": {"from": "z0", "to": "z1"}, "operation": "set"},
    )
    best = rb.optimize(market, {"maximize": "welfare", "decision": trip | {"bounds": [1, 30]}}, starts=1)
    found = minimize_scalar(
        lambda x: -solved(market, trip, x).welfare, bounds=(1, 30), options={"xatol": 0.01}
    )
    assert best.decision("decision") == approx(found.x, abs=0.05)


def test_the_best_travel_time_pays_for_itself_at_the_margin():
    market = case("region-in-space").replace(subsidies=None)
    line = {
        "name": "line",
        "table": "travel",
        "where": {"from": "z0"},
        "both_ways": True,
        "operation": "times",
    }
    worth = [solved(market, line, factor).welfare for factor in (0.6, 0.8, 1.0)]
    best = rb.optimize(
        market,
        {
            "maximize": "welfare",
            "decision": line | {"bounds": [0.5, 1], "cost": -1.0},
            "constraint": {"outcome": "outlay", "at_most": 0.2},
        },
        starts=1,
    )
    assert worth[0] - 0.4 > worth[1] - 0.2 > worth[2]  # so the budget binds
    assert best.decision("line") == approx(0.8)
    assert best.objective == approx(worth[1] - 0.2)
    assert best.appraisal.summary()["outlay_change"] == approx(0.2, abs=1e-6)


def test_the_lowest_cap_that_keeps_most_tenants(region):
    def tenants(cap):
        return solved(region, CAP, cap).totals("type").loc["flat", "agents"]

    floor = 0.95 * region.solve("newton").totals("type").loc["flat", "agents"]
    policy = {
        "minimize": {"outcome": "rent", "type": "flat"},
        "decision": CAP,
        "constraint": {"outcome": "located", "type": "flat", "at_least": floor},
    }
    best = rb.optimize(region, policy, starts=1)
    assert best.decision("cap") == approx(brentq(lambda cap: tenants(cap) - floor, 1.3, 3.0), rel=1e-6)
    assert best.optimum.city.rent[:, 1].max() == approx(best.decision("cap"))


def test_an_optimum_at_the_kink_of_a_cap_is_proved(region):
    """The lowest cap that costs no welfare worth speaking of is the one that only just binds."""
    cap = CAP | {"where": {"type": "flat", "zone": "z3"}}
    problem = PolicyProblem(region, {"decision": cap})
    tenants = problem.outcome("located", zone="z3", type="flat")
    problem.model.aim = pyo.Objective(expr=tenants - 0.5 * problem.model.decision["cap"], sense=pyo.maximize)
    best = problem.solve(starts=1)
    assert best.decision("cap") == approx(best.baseline.rents.loc["z3", "flat"], rel=1e-6)


def test_public_homes_are_built_until_the_last_is_worth_its_cost(region):
    homes = {"name": "homes", "table": "options", "column": "stock", "where": {"zone": "z3", "type": "flat"}}
    cost = (solved(region, homes, 41).welfare - solved(region, homes, 39).welfare) / 2
    best = rb.optimize(
        region, {"maximize": "welfare", "decision": homes | {"bounds": [0, 80], "cost": cost}}, starts=1
    )
    found = minimize_scalar(
        lambda n: cost * n - solved(region, homes, n).welfare, bounds=(0, 80), options={"xatol": 0.01}
    )
    assert best.decision("homes") == approx(found.x, abs=0.05)
    assert best.objective == approx(-found.fun)
    assert best.incidence["gain"].sum() == approx(best.gain)


def test_levels_are_the_best_of_all_combinations(region):
    tax = {"name": "tax", "table": "owner_taxes", "where": {"type": "house"}, "levels": [0, 0.3, 0.6]}
    cheaper = {"name": "costs", "table": "costs", "operation": "times", "levels": [0.9, 1], "cost": -700.0}
    policy = {
        "minimize": RENT,
        "decision": [tax, cheaper],
        "constraint": {"outcome": "outlay", "at_most": 0},
    }
    best, base = rb.optimize(region, policy), region.solve("newton")
    rents = {}
    for level in tax["levels"]:
        for factor in cheaper["levels"]:
            result = solved(solved(region, tax, level).market, cheaper, factor)
            if rb.appraise(base, result).summary()["outlay_change"] + 700 * (1 - factor) <= 1e-6:
                rents[level, factor] = mean_rent(result)
    assert 1 < len(rents) < 6
    assert (best.decision("tax"), best.decision("costs")) == min(rents, key=rents.get)


@pytest.mark.parametrize("formulation", ["clearing", "reduced"])
def test_a_limit_is_raised_by_a_percentage(formulation):
    region = case("region-with-caps")
    factor = {
        "table": "regulations",
        "column": "limit",
        "where": {"regulation": "homes"},
        "operation": "times",
    }
    policy = {
        "maximize": "welfare",
        "decision": factor | {"name": "upzoning", "bounds": [1, 1.5]},
        "constraint": {"outcome": "limit_change", "at_most": 10},
    }
    best, limits = (
        rb.optimize(region, policy, starts=1, formulation=formulation),
        region.tables["regulations"],
    )
    assert best.decision("upzoning") == approx(1 + 10 / limits.query("regulation == 'homes'")["limit"].sum())
    assert best.objective == approx(solved(region, factor, best.decision("upzoning")).welfare)


def test_a_short_form_gives_the_same_policy(region):
    policy = {
        "maximize": {"outcome": "benefit", "agent": "low"},
        "constraint": {"outcome": "outlay", "at_most": 50},
    }
    shared = {"name": "voucher", "by": "type", "bounds": [0, 1]}
    short = rb.optimize(region, policy | {"subsidy": shared | {"agent": "low"}}, starts=1)
    long = rb.optimize(
        region, policy | {"decision": shared | {"table": "subsidies", "where": {"agent": "low"}}}, starts=1
    )
    pd.testing.assert_frame_equal(short.decisions, long.decisions)


def test_a_decision_may_open_an_option(region):
    options = region.tables["options"]
    market = region.replace(options=options.assign(stock=options["stock"] * (options["zone"] != "z3")))
    homes = {"name": "homes", "table": "options", "column": "stock", "where": {"zone": "z3", "type": "flat"}}
    for cost, levels, built in (100.0, [0, 20], 0), (0.0, [0, 20], 20):
        best = rb.optimize(
            market, {"maximize": "welfare", "decision": homes | {"levels": levels, "cost": cost}}
        )
        assert best.decision("homes") == built
    best = rb.optimize(
        market, {"maximize": "welfare", "decision": homes | {"bounds": [0, 20], "cost": 100.0}}, starts=1
    )
    assert best.decision("homes") == approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ({"table": "zones", "column": "county", "operation": "set"}, "'county' holds labels"),
        (CAP | {"bounds": [0.1, 2]}, "refused at 0.1.*not above its reserve rent"),
        (CAP | {"operation": "add"}, "has no values here. Use 'set'"),
        (CAP | {"cost": 1.0}, "cost counts a change"),
        (CAP | {"by": "colour"}, "by cannot be 'colour'"),
        (CAP | {"where": {"type": "flats"}}, "Did you mean 'flat'"),
        ({"table": "agents", "column": "count"}, "cannot change the clusters or their counts"),
        ({"table": "agents", "column": "jobs"}, "no effect on the market"),
        ({"table": "cost"}, "Did you mean 'costs'"),
        ({"table": "costs", "operation": "times", "bounds": [-1, 1]}, "cannot be below 0"),
        ([CAP, CAP | {"name": "again"}], "no effect|depends on another decision"),
        (
            [
                {"table": "costs", "bounds": [0, 1]},
                {"table": "costs", "operation": "times", "bounds": [1, 2]},
            ],
            "depends on another decision",
        ),
    ],
)
def test_a_decision_that_cannot_be_made_is_refused(region, decision, message):
    decisions = decision if isinstance(decision, list) else {"bounds": [0, 1]} | decision
    with pytest.raises(InputError, match=message):
        rb.optimize(region, {"maximize": "welfare", "decision": decisions})


def test_clearing_refuses_what_it_cannot_state(region):
    with pytest.raises(InputError, match="Use 'reduced'"):
        rb.optimize(region, {"maximize": "welfare", "decision": CAP}, formulation="clearing")


def test_a_total_of_a_column_that_is_decided_is_refused(region):
    policy = {
        "maximize": {"outcome": "total", "of": "access"},
        "decision": {"table": "zones", "column": "access", "bounds": [0, 1]},
    }
    with pytest.raises(InputError, match="a decision changes 'access'"):
        rb.optimize(region, policy)


def test_two_caps_on_one_option_are_refused(region):
    with pytest.raises(InputError, match="'flat' in 'z3' has two caps"):
        region.replace(rent_caps=pd.DataFrame({"zone": ["", "z3"], "type": "flat", "value": [1.9, 1.7]}))
