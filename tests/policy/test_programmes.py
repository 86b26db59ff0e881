"""Programmes, against ordinary forecasts whose scenario makes the same changes, and their appraisal."""

import json
import re
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.policy import over_time
from rbsm_opt.policy.over_time import search
from tests.land.cities import table, town

GROWTH = {"table": "agents", "column": "count", "grow": 0.02}
SCENARIO = {"periods": [0, 2, 5], "movers": 0.3, "change": [GROWTH]}
BUDGET = {"name": "budget", "outcome": "outlay", "at_most": 6.0}
FLATS = {"name": "flats", "type": "flat", "by": "period"}
POLICY = {
    "scenario": SCENARIO,
    "discount": 0.1,
    "maximize": {"outcome": "benefit", "agent": "poor"},
    "construction_subsidy": FLATS | {"bounds": [0, 2]},
    "constraint": BUDGET,
}


@cache
def city(**changes):
    responses = {
        "options": table("zone,type,stock; centre,flat,35; centre,house,10; north,flat,25; south,house,30"),
        "supply": {"entry": "free"},
        "costs": table("type,value; house,2.5; flat,2"),
        "reserve_rent": -0.5,
        "cost_slopes": table("value; 0.1"),
        "demolition_rents": table("value; -3"),
        "demolition": {"scale": 1.0},
        "owner_taxes": table("type,value; house,0.1"),
        "migration": {"rate": 0.2, "outside": 0.0},
    }
    return town(**responses | changes)


@cache
def baseline(market):
    return rb.forecast(market, SCENARIO, formulation="newton")


def appraised(market, early, late, **change):
    """A scenario's changes last, so the second is the difference."""
    change = change or {"table": "construction_subsidies", "where": {"type": "flat"}}
    scenario = SCENARIO | {"change": [GROWTH, change | {"add": [float(early), float(late - early)]}]}
    against = baseline(market) if "migration" in market.settings else None
    changed = rb.forecast(market, scenario, baseline=against, formulation="newton")
    return rb.appraise(baseline(market), changed, discount=0.1)


def benefit_and_outlay(appraisal):
    whole = appraisal.whole_path
    return whole.by("agent").loc[("poor", "benefit"), "change"], whole.overall.loc[("", "outlay"), "change"]


@pytest.fixture(scope="module")
def best():
    reported = [
        {"outcome": name, "at_least": -1e6} for name in ("welfare", "new_units", "rent", "land_value")
    ]
    return rb.optimize(city(), POLICY | {"constraint": [BUDGET, *reported]})


def test_outcomes_mean_what_they_mean_in_the_appraisal_of_the_same_changes(best):
    appraisal = appraised(city(), *best.decisions["value"])
    found, whole = best.constraints["optimum"].droplevel([1, 2]), appraisal.whole_path.overall["changed"][""]
    assert (best.objective, found["budget"]) == approx(benefit_and_outlay(appraisal), rel=1e-5)
    assert found[["welfare", "new_units", "rent", "land_value"]].tolist() == approx(
        whole[["welfare", "built", "rent", "land_value"]].tolist()
    )
    for name, column in ("welfare", "changed"), ("outlay", "change"):
        yearly = appraisal.overall[column].xs(name, level="measure").tolist()[1:]
        assert best.outcomes.loc[name, "optimum"].tolist() == approx(yearly, rel=1e-5)
    assert best.optimum.totals.loc[5, "households"] > best.baseline.totals.loc[5, "households"] + 0.1


def test_no_other_split_of_a_total_budget_does_better(best):
    early, late = best.decisions["value"]
    assert min(early, late) > 0.05
    for shift in -0.03, 0.03:
        # Outlay is nearly quadratic in the later subsidy, so three forecasts give the one that spends it all.
        tried = [benefit_and_outlay(appraised(city(), early + shift, late + more)) for more in (-0.1, 0, 0.1)]
        benefits, outlays = np.transpose(tried)
        assert outlays[0] < 6 < outlays[2]
        assert 0.98 * best.objective < np.polyval(np.polyfit(outlays, benefits, 2), 6) < best.objective
        price = (benefits[2] - benefits[0]) / (outlays[2] - outlays[0])
        assert best.constraints["shadow_price"].iloc[0] == approx(price, rel=0.2)


def test_levels_give_the_best_of_all_forecasts():
    market, levels = city(migration=None), [0.1, 0.3]
    found = rb.optimize(market, POLICY | {"construction_subsidy": FLATS | {"levels": levels}})
    tried = {pair: benefit_and_outlay(appraised(market, *pair)) for pair in product(levels, levels)}
    allowed = {pair: benefit for pair, (benefit, outlay) in tried.items() if outlay <= 6}
    assert 1 < len(allowed) < 4
    assert tuple(found.decisions["value"]) == max(allowed, key=allowed.get)
    assert found.objective == approx(max(allowed.values()))


def test_a_yearly_budget_pays_for_earlier_units_too_and_the_command_saves_both_forecasts(tmp_path, capsys):
    city(migration=None, owner_taxes=None).save(tmp_path / "model")
    (tmp_path / "growth.toml").write_text(
        'format = 1\nperiods = [0, 2, 5]\nchange = { table = "agents", column = "count", grow = 0.02 }'
    )
    (tmp_path / "policy.toml").write_text(
        'format = 1\nscenario = "growth.toml"\ndiscount = 0.1\nmaximize = "new_units"\n'
        'construction_subsidy = { by = "period", bounds = [0, 2] }\n'
        'constraint = { outcome = "outlay", by = "period", at_most = 2 }'
    )
    model, policy, out = (str(tmp_path / name) for name in ("model", "policy.toml", "out"))
    assert main(["optimize", model, policy, "--out", out]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("Programme found")
    assert "In 5, 'construction_subsidy' pays" in printed.out
    assert "leaves out" not in printed.err
    assert json.loads((tmp_path / "out/summary.json").read_text())["kind"] == "programme"
    subsidies = pd.read_csv(f"{out}/decisions.csv").set_index("period")["value"]
    built = pd.read_csv(f"{out}/optimum/periods.csv").set_index("period")["built"]
    assert (subsidies * built)[[2, 5]].cumsum().max() == approx(2, rel=1e-4)
    stored = rb.appraise(f"{out}/baseline", f"{out}/optimum", discount=0.1).overall["change"]
    assert stored[5, "", "outlay"] == approx(2, rel=1e-4)


def test_a_decision_holds_only_in_the_periods_of_its_filter():
    voucher = {"agent": "poor", "period": 2, "levels": [0.1]}
    found = rb.optimize(
        city(migration=None), POLICY | {"construction_subsidy": [], "subsidy": voucher, "constraint": []}
    )
    assert found.outcomes.loc["outlay", "optimum"].tolist() == approx([0.1 * 70 * 1.02**2, 0], abs=1e-6)


def test_without_by_period_one_value_holds_in_all_periods():
    market = city(migration=None).replace(regulations=table("regulation,zone,limit; cap,centre,47"))
    limit = {"regulation": "cap", "bounds": [0, 3]}
    policy = {"scenario": SCENARIO, "discount": 0.1, "maximize": "welfare", "limit": limit}
    found = rb.optimize(market, policy)
    assert found.decisions[["period", "value"]].to_numpy().tolist() == [["", approx(3)]]
    assert found.optimum.regulations["limit"].tolist() == approx([47, 50, 50])


def test_public_homes_stay_and_so_does_their_cost_while_a_factor_on_costs_does_not():
    homes = {"table": "options", "column": "stock", "where": {"zone": "north", "type": "flat"}}
    decisions = [
        homes | {"period": 2, "levels": [3], "cost": 0.5},
        {"table": "costs", "operation": "times", "where": {"period": 2}, "levels": [0.9], "cost": -2},
    ]
    market = city(migration=None, owner_taxes=None)
    found = rb.optimize(
        market, POLICY | {"construction_subsidy": [], "decision": decisions, "constraint": []}
    )
    changes = [GROWTH, homes | {"add": 3, "at": 2}, {"table": "costs", "times": [0.9, 1 / 0.9]}]
    same = rb.forecast(market, SCENARIO | {"change": changes}, formulation="newton")
    assert found.optimum.units.to_numpy() == approx(same.units.to_numpy())
    assert found.decisions["value"].tolist() == [3, 0.9]
    assert found.outcomes.loc["outlay", "optimum"].tolist() == approx([1.7, 1.5])
    welfare = found.appraisal.overall["changed"].xs("welfare", level="measure").tolist()[1:]
    assert found.outcomes.loc["welfare", "optimum"].tolist() == approx(welfare)


def test_the_cap_that_costs_least_welfare_is_the_highest_that_meets_a_target():
    where = {"zone": "centre", "type": "flat"}
    cap = {"table": "rent_caps", "operation": "set", "where": where, "period": 5, "bounds": [1, 9]}
    rule = {"outcome": "rent", "change": True, "at_most": -0.2, **where}
    policy = {
        "scenario": SCENARIO,
        "discount": 0.1,
        "maximize": "welfare",
        "decision": cap,
        "constraint": rule,
    }
    found = rb.optimize(city(migration=None, owner_taxes=None), policy)
    assert found.decisions["value"][0] == approx(found.baseline.rents.loc[(5, "centre"), "flat"] - 0.2)


def test_a_search_that_stops_short_is_refused(monkeypatch):
    monkeypatch.setattr(search, "_step", lambda *_: (None, 0.0))
    with pytest.raises(rb.ConvergenceError, match="a direction still gains"):
        rb.optimize(city(migration=None), POLICY)


def test_a_programme_that_a_new_forecast_does_not_repeat_is_refused(monkeypatch):
    def dearer(market, scenario, **options):
        market = market.replace(reserve_rent=-0.49) if scenario.measures else market
        return rb.forecast(market, scenario, **options)

    monkeypatch.setattr(over_time, "forecast", dearer)
    with pytest.raises(rb.ConvergenceError, match="does not repeat"):
        rb.optimize(city(migration=None), POLICY | {"construction_subsidy": {"levels": [0.01]}})


def test_a_constraint_that_cannot_be_met_is_named_with_its_period():
    rule = {"name": "target", "outcome": "new_units", "by": "period", "period": 5, "at_least": 500}
    with pytest.raises(rb.InfeasibleError, match="'target' in 5 asks for at least 500 units"):
        rb.optimize(city(migration=None), POLICY | {"constraint": rule})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount": None}, "a programme needs a discount rate"),
        ({"discount": 3}, "0.03 for 3%"),
        ({"scenario": None}, "only a programme has years to discount"),
        ({"scenario": None, "discount": None}, "construction_subsidy.1: 'period' needs a scenario"),
        ({"constraint": BUDGET | {"period": 3}}, "3 is not a period after the base year. They are 2 and 5."),
        ({"maximize": {"outcome": "welfare", "by": "period"}}, "an objective is one number"),
        ({"subsidy": {"levels": [0, 1]}}, "cannot mix levels and bounds"),
        (
            {
                "maximize": {"outcome": "total", "of": "access"},
                "decision": {"table": "zones", "column": "access", "bounds": [0, 1]},
            },
            "a decision changes 'access'",
        ),
        ({"project": {"name": "park", "cost": 1}}, "a programme cannot have 'project'"),
        ({"robust": {"aim": "worst"}}, "a programme cannot have 'robust'"),
        ({"trade_off": {"minimize": "outlay"}}, "a programme cannot have 'trade_off'"),
    ],
)
def test_a_wrong_programme_is_refused(changes, message):
    policy = {key: value for key, value in (POLICY | changes).items() if value is not None}
    with pytest.raises(rb.InputError, match=re.escape(message)):
        rb.optimize(city(migration=None), policy)


def test_what_cannot_take_a_programme_refuses_it():
    with pytest.raises(rb.InputError, match="takes no 'starts'"):
        rb.optimize(city(), POLICY, starts=5)
    with pytest.raises(rb.InputError, match="scenario"):
        rb.policy.PolicyProblem(city(), POLICY)


def test_a_rent_is_that_of_the_last_period_and_is_not_printed_as_a_present_value():
    market = city().replace(money={"symbol": "$", "scale": 1000, "period": "month"})
    policy = {"scenario": SCENARIO, "discount": 0.1, "minimize": "rent"}
    best = rb.optimize(market, policy | {"construction_subsidy": {"levels": [0, 1]}})
    before = best.baseline.totals["mean_rent"][5]
    assert f"Minimize rent: ${1000 * before:,.0f} a month at the baseline" in str(best)
