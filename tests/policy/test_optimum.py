import re
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.policy import trade_off
from rbsm_opt.policy.examination import Examination
from rbsm_opt.policy.proof import doubts
from rbsm_opt.policy.search import Search
from tests.land.cities import random_city, table, town
from tests.policy.policies import FORMULATIONS, FREE, VOUCHERS, added, mixing, residents, theil

both = pytest.mark.parametrize("formulation", FORMULATIONS)


def direct_optimum(market):
    """The prototype's welfare if a planner places every agent, from the tables alone, by SLSQP."""
    tables, mu = market.tables, market.settings["mu"]
    agents, zones, types, tastes = (tables[name] for name in ("agents", "zones", "types", "tastes"))
    counts, income = agents["count"].to_numpy(), agents["income"].to_numpy()
    costs = tables["costs"]["value"].to_numpy().reshape(5, 2)
    limits = tables["regulations"]["limit"].to_numpy()
    of_zone = zones[["access", "green"]].to_numpy() @ tastes[["access", "green"]].to_numpy().T
    fixed = of_zone[:, None] + np.outer(types["space"], tastes["space"])

    def welfare(x):
        located = x.reshape(5, 2, 4)
        units = located.sum(axis=2)
        means = np.c_[located.sum(axis=1) @ income, units @ types["floors"]] / units.sum(axis=1)[:, None]
        bids = fixed + (means @ tastes[["mean_income", "mean_floors"]].to_numpy().T)[:, None]
        sorting = (located * np.log(located / counts / units[..., None])).sum() / mu
        variety = (units * (np.log(units) - 1)).sum() / market.settings["lambda"]
        return (located * bids).sum() - (units * costs).sum() - sorting - variety

    def room(x):
        units = x.reshape(5, 2, 4).sum(axis=2)
        return limits - np.append(units.sum(axis=1), units @ types["land"])

    housed = {"type": "eq", "fun": lambda x: x.reshape(10, 4).sum(axis=0) - counts}
    found = minimize(
        lambda x: -welfare(x),
        np.tile(counts / 10, 10),
        method="SLSQP",
        bounds=[(1e-6, None)] * 40,
        constraints=[housed, {"type": "ineq", "fun": room}],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert found.success
    return -found.fun


def test_without_externalities_the_best_policy_is_none(prototype):
    tastes = prototype.tables["tastes"].drop(columns=["mean_income", "mean_floors"])
    best = rb.optimize(prototype.replace(tastes=tastes), FREE, starts=1)
    assert best.gain == approx(0, abs=1e-8)
    assert best.decisions["value"].abs().max() < 1e-4


def test_free_subsidies_reach_the_planners_direct_optimum(prototype):
    best = rb.optimize(prototype, FREE, starts=1)
    possible = direct_optimum(prototype) - best.baseline.welfare
    assert possible > 0.1
    assert best.gain == approx(possible, rel=1e-5)


def test_flat_directions_do_not_make_the_answer_depend_on_the_currency(prototype):
    tables = prototype.tables
    cents = prototype.replace(
        tastes=tables["tastes"].set_index("agent").mul(100).reset_index(),
        costs=tables["costs"].assign(value=lambda t: 100 * t["value"] + 5e4),
        mu=0.04,
        lambda_=0.04,
        rent_level={"mean": 5e4},
    )
    values = [
        rb.optimize(
            market, {"maximize": "welfare", "subsidy": {"by": ["agent", "zone"], "bounds": [-b, b]}}, starts=1
        )
        .decision("subsidy")
        .to_numpy()
        / b
        for market, b in ((prototype, 1), (cents, 100))
    ]
    assert values[0] == approx(values[1], abs=1e-4)


def test_two_instruments_match_a_grid_on_which_a_regulation_switches():
    """The grant to builders in the north fills that zone, after which it only costs money."""
    market = town(regulations=table("regulation,zone,limit; cap,north,38"))
    policy = {
        "maximize": [
            {"outcome": "located", "zone": "north"},
            {"outcome": "located", "agent": "poor", "zone": "centre", "weight": 0.3},
            {"outcome": "outlay", "weight": -0.1},
        ],
        "subsidy": {"agent": "poor", "zone": "centre", "bounds": [0, 1]},
        "construction_subsidy": {"zone": "north", "bounds": [0, 1]},
    }

    @cache
    def outcome(voucher, grant):
        subsidies, grants = (
            table(f"agent,zone,value; poor,centre,{voucher}"),
            table(f"zone,value; north,{grant}"),
        )
        result = market.replace(subsidies=subsidies, construction_subsidies=grants).solve("newton")
        located = result.city.located
        north, poor = located[1].sum(), located[0, :, 1].sum()
        return north + 0.3 * poor - 0.1 * (voucher * poor + grant * north), result.city.shadow_prices[0] > 0

    centre, states = np.array([0.5, 0.5]), set()
    for width in 0.5, 0.25, 0.12, 0.06, 0.03, 0.01:
        points = [
            (centre + width * np.array(step)).clip(0, 1) for step in product(np.linspace(-1, 1, 5), repeat=2)
        ]
        values, binding = zip(*(outcome(*point) for point in points), strict=True)
        centre, states = points[np.argmax(values)], set(binding)
    assert states == {True, False}
    for formulation in FORMULATIONS:
        best = rb.optimize(market, policy, formulation=formulation, starts=1)
        assert max(values) - 1e-9 <= best.objective <= max(values) + 0.01
        assert best.decisions["value"].to_numpy() == approx(centre, abs=0.04)
        assert outcome(*best.decisions["value"])[0] == approx(best.objective)
        assert best.optimum.regulations.iloc[0].tolist() == approx([38, 38, 0], abs=1e-5)  # on the kink


def test_two_limits_under_a_total_match_a_grid(prototype):
    limit = {"regulation": "dwellings", "zone": ["centre", "north"], "by": "zone", "bounds": [0, 1]}
    policy = {"maximize": "welfare", "limit": limit, "constraint": {"outcome": "limit_change", "equals": 1}}
    best, shares = rb.optimize(prototype, policy, starts=1), np.linspace(0, 1, 21)
    markets = (
        prototype.with_limit("dwellings", "centre", 21 + x).with_limit("dwellings", "north", 25 - x)
        for x in shares
    )
    values = [market.solve("newton").welfare for market in markets]
    assert max(values) - 1e-9 <= best.objective <= max(values) + 5e-5
    assert best.decision("limit")["centre"] == approx(shares[np.argmax(values)], abs=0.026)


@both
def test_a_higher_limit_opens_a_closed_zone(formulation):
    market = town(regulations=table("regulation,zone,limit; cap,centre,0; cap,south,0"))
    policy = {
        "maximize": "welfare",
        "limit": {"by": "zone", "bounds": [-5, 50]},
        "constraint": {"outcome": "limit_change", "at_most": 20},
    }
    best = rb.optimize(market, policy, formulation=formulation, starts=1)
    assert best.optimum.units.sum(axis=1)[["centre", "south"]].sum() == approx(20)
    assert best.optimum.shadow_prices.to_numpy() == approx(best.shadow_price("limit_change"), rel=1e-3)


@both
@pytest.mark.parametrize("rule", ["floor,south,40,,min", "footprint,,60,land,max"])
def test_a_minimum_or_a_city_wide_limit_is_loosened_until_it_only_just_binds(rule, formulation):
    market, free = (
        town(regulations=table(f"regulation,zone,limit,weight,sense; {rule}")),
        town().solve("newton"),
    )
    best = rb.optimize(
        market, {"maximize": "welfare", "limit": {"bounds": [-39, 39]}}, formulation=formulation, starts=1
    )
    assert best.gain > 0.1
    assert best.objective == approx(free.welfare, abs=1e-5)
    limit = best.optimum.regulations.iloc[0]
    assert limit["limit"] == approx(limit["used"], rel=1e-3)


def test_the_least_budget_meets_the_target_and_its_price_is_the_cost_of_more(prototype, mixed):
    best, more = mixed, rb.optimize(prototype, mixing(0.45001), starts=1)
    people = residents(best.optimum)
    assert (people["poor"] / people.sum(axis=1)).min() == approx(0.45)
    assert best.objective == approx(people["poor"] @ best.decision("voucher"))
    assert best.shadow_price("mixing").sum() == approx((more.objective - best.objective) / 1e-5, rel=1e-3)
    assert best.shadow_price("mixing", "centre") == 0


def test_the_price_of_a_budget_is_the_gain_from_a_larger_one(prototype):
    def best(**bound):
        rule = {"name": "budget", "outcome": "outlay", **bound}
        policy = {"minimize": "segregation", "subsidy": VOUCHERS, "constraint": rule}
        return rb.optimize(prototype, policy, starts=1)

    less, more = best(at_most=0.5), best(equals=0.5001)
    assert less.objective == approx(theil(residents(less.optimum)))
    for one in less, more:
        assert one.shadow_price("budget") == approx((more.gain - less.gain) / 1e-4, rel=1e-3)


def test_nobody_loses_and_rents_are_capped_where_that_is_asked(prototype):
    rules = [
        {"outcome": "benefit", "by": "agent", "at_least": 0},
        {"outcome": "rent", "by": ["zone", "type"], "change": True, "at_most": 0.01},
        {"outcome": "outlay", "at_most": 2},
    ]
    goal = {"outcome": "benefit", "weights": {"poor": 3, "rich": 0}}
    best = rb.optimize(
        prototype,
        {"maximize": goal, "subsidy": {"by": ["agent", "zone"], "bounds": [-1, 1]}, "constraint": rules},
        starts=1,
    )
    benefit = best.optimum.benefit(best.baseline)
    assert benefit.min() == approx(0, abs=1e-6)
    assert best.objective == approx(benefit @ [0, 1, 1, 3])
    assert (best.optimum.rents - best.baseline.rents).max(axis=None) == approx(0.01)
    assert best.incidence["gain"].sum() == approx(best.optimum.welfare - best.baseline.welfare)
    assert "The optimum and the gains assume that the mean rent stays at 0.6" in str(best)


def test_an_existing_subsidy_is_undone_and_its_cost_saved():
    market = added(town(), "subsidies", agent="poor", zone="south", value=0.5)
    subsidy = {"agent": "poor", "zone": "south", "bounds": [-1, 1]}
    best = rb.optimize(market, {"maximize": "welfare", "subsidy": subsidy}, starts=1)
    assert best.decision("subsidy") == approx(-0.5, abs=1e-4)
    assert best.market.tables["subsidies"]["value"].tolist() == approx([0], abs=1e-4)
    paid = 0.5 * residents(best.baseline).loc["south", "poor"]
    assert best.outcomes.loc["outlay", "change"] == approx(-paid, rel=1e-3)


@pytest.mark.parametrize("seed", [10, 16, 26])
def test_the_formulations_agree_on_cities_with_every_feature(seed):
    market = random_city(seed)
    budget = {"outcome": "outlay", "at_most": 0.02 * market.tables["agents"]["count"].sum()}
    policy = {
        "maximize": [
            {"outcome": "welfare"},
            {"outcome": "total", "of": "access", "agent": "a1", "weight": 0.3},
        ],
        "subsidy": {"agent": "a1", "by": "zone", "bounds": [-1, 1]},
        "constraint": budget,
    }
    one, other = (rb.optimize(market, policy, formulation=name, starts=1) for name in FORMULATIONS)
    assert one.gain > 0
    assert one.gain == approx(other.gain, rel=1e-6)
    assert one.optimum.distance(other.optimum) < 1e-4


def test_the_steps_of_reduced_come_to_rest_on_the_kinks_that_clearing_finds():
    market = synthetic_city(3, 2, 16, seed=1)
    policy = {
        "maximize": "welfare",
        "subsidy": {"by": "zone", "bounds": [0, 2]},
        "constraint": {"outcome": "outlay", "at_most": 0.03 * market.tables["agents"]["count"].sum()},
    }
    one, other = (rb.optimize(market, policy, formulation=name, starts=1) for name in FORMULATIONS)
    rules = other.optimum.regulations
    assert ((rules["used"] > (1 - 1e-7) * rules["limit"]) & (rules["shadow_price"] < 1e-7)).any()
    assert other.gain == approx(one.gain, rel=1e-7)
    assert other.decision("subsidy").to_numpy() == approx(one.decision("subsidy").to_numpy(), abs=1e-6)


def test_a_policy_with_several_equilibria_gets_a_warning(prototype, mixed):
    tastes = prototype.tables["tastes"].assign(mean_income=lambda t: 8 * t["mean_income"])
    policy = {"maximize": "welfare", "subsidy": {"agent": "poor", "zone": "west", "bounds": [0, 0.01]}}
    assert any(
        "other stable equilibri" in w
        for w in rb.optimize(prototype.replace(tastes=tastes), policy, starts=1).warnings
    )
    assert not doubts(mixed.baseline, mixed.optimum, seed=0)


def test_a_policy_that_the_market_does_not_bear_out_is_refused(prototype, monkeypatch):
    monkeypatch.setattr("rbsm_opt.policy.worlds.with_policy", lambda market, values: market)
    with pytest.raises(rb.ConvergenceError, match="fails its proof"):
        rb.optimize(prototype, mixing(0.45), starts=1)


def test_a_better_policy_that_is_set_aside_is_mentioned(prototype, monkeypatch):
    run, examine, doubted = Search.run, Examination.run, []

    def flattering(search, start):
        doubted.append(found := run(search, start))
        return replace(found, merit=found.merit + (len(doubted) == 1))

    def failing_once(examination):
        monkeypatch.setattr(Examination, "run", examine)
        raise np.linalg.LinAlgError

    monkeypatch.setattr(Search, "run", flattering)
    monkeypatch.setattr(Examination, "run", failing_once)
    best = rb.optimize(prototype, mixing(0.45), starts=2)
    assert re.search("seemed better.*is singular", "\n".join(best.warnings))


def test_auto_means_clearing_for_another_solver_however_large_the_market(monkeypatch):
    pytest.importorskip("pyomo_pounce")
    monkeypatch.setattr("rbsm_opt.land.solving.LARGEST_FOR_CLEARING", 0)
    market, policy = town(), {"maximize": "welfare", "subsidy": VOUCHERS}
    curve = policy | {"trade_off": {"minimize": "segregation", "points": 2}}
    for solver, chosen in ("rbsm.ipopt", "reduced"), ("pounce", "clearing"):
        assert market.solve(solver=solver).run.formulation == chosen
        assert rb.optimize(market, policy, starts=1, solver=solver).run.formulation == chosen
    assert trade_off(market, curve, starts=1, solver="pounce").run.formulation == "clearing"


def test_an_impossible_target_comes_with_the_closest_that_can_be_had(prototype):
    """The poor are half of the city, so they cannot be more than half of every zone."""
    with pytest.raises(
        rb.InfeasibleError, match=r"'mixing' asks for at least 60%, and the closest is 50%,"
    ) as caught:
        rb.optimize(prototype, mixing(0.6), starts=1)
    assert caught.value.details["closest"].tolist() == approx([0.5], abs=1e-6)


def test_constraints_in_conflict_are_each_named_with_what_would_do(prototype, mixed):
    others = {"name": "budget", "outcome": "outlay", "at_most": 1}, {"outcome": "segregation", "at_most": 1}
    with pytest.raises(rb.InfeasibleError, match="'mixing' and 'budget' together") as caught:
        rb.optimize(prototype, mixing(0.45, *others), starts=1)
    closest = caught.value.details.set_index("constraint")["closest"]
    assert closest["budget"] == approx(mixed.objective, rel=1e-4)
    assert rb.optimize(prototype, mixing(closest["mixing"]), starts=1).objective == approx(1, rel=1e-4)
