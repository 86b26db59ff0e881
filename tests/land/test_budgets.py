"""Rents that agents cannot afford."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import fsolve
from scipy.special import expit

import rbsm_opt as rb
from tests.land.cities import random_region, table, town
from tests.land.test_equilibrium import BIDS, COSTS, stocked

ABLE = ("clearing", "reduced", "newton")
each_formulation = pytest.mark.parametrize("formulation", ABLE)
FREE = {"supply": {"entry": "free"}, "reserve_rent": 1.0}
BUDGET = {"share": 0.3, "softness": 0.4}
VOUCHER = table("agent,zone,value; poor,centre,0.5")


@each_formulation
def test_the_equations_solved_directly_give_the_same_city(formulation):
    mu, counts, subsidy = 1.3, np.array([30, 70])[:, None, None], np.zeros((2, 3, 1))
    subsidy[1, 0] = 0.5

    def city_at(x):
        levels, rents = x[:2, None, None], x[2:].reshape(3, 2)
        can_pay = expit((0.3 * np.array([30, 10])[:, None, None] + subsidy - rents) / 0.4)
        chances = counts * can_pay * np.exp(mu * (levels + BIDS + subsidy - rents) + np.euler_gamma)
        return np.exp(rents - COSTS) * chances, chances.sum(axis=0) + np.exp(mu * (1 - rents))

    def conditions(x):
        located, total = city_at(x)
        return np.log(np.append(located.sum(axis=(1, 2)) / [30, 70], total))

    solution = fsolve(conditions, [-2, -1, *[3.5] * 6], xtol=1e-12)
    result = town(**FREE, budget=BUDGET, subsidies=VOUCHER, mu=mu).solve(formulation)
    located, rents = city_at(solution)[0], solution[2:].reshape(3, 2)
    assert result.location.to_numpy() == approx(located.ravel())
    assert result.rents.to_numpy() == approx(rents)
    poor, paid = result.rent_burden.loc["poor"], rents - subsidy[1]
    assert poor["burden"] == approx((located[1] * paid).sum() / 70 / 10)
    assert 0 < poor["above_limit"] < 1
    assert poor["above_limit"] == approx(located[1][paid > 3].sum() / 70)
    assert f"{poor['above_limit']:.0%} of agents in 'poor'" in str(result)


@each_formulation
@pytest.mark.parametrize("level", [FREE, {"rent_level": {"mean": 3}}])
def test_a_very_large_share_gives_the_model_without_budgets(formulation, level):
    rich = town(**level, budget={"share": 1e6, "softness": 0.4}).solve(formulation)
    assert rich.distance(town(**level).solve("newton")) < 1e-8


@each_formulation
@pytest.mark.parametrize("rule", [{"mean": 3.2}, {"zone": "south", "type": "flat", "rent": 2.0}])
def test_a_rent_level_is_held_although_it_is_no_longer_neutral(formulation, rule):
    result = town(rent_level=rule, budget=BUDGET).solve(formulation)
    mean = (result.rents * result.units).sum().sum() / 100
    assert (mean if "mean" in rule else result.rents.loc["south", "flat"]) == approx(rule.get("mean", 2.0))
    assert result.distance(town(rent_level=rule).solve("newton")) > 0.01


def test_those_who_can_afford_little_crowd_into_the_cheapest_options_until_a_voucher_lets_them_bid():
    free, bound = town(**FREE).solve(), town(**FREE, budget=BUDGET).solve()
    assert bound.location["poor", "south", "flat"] > 1.3 * free.location["poor", "south", "flat"]
    everywhere = table("agent,value; poor,20")
    assert town(**FREE, subsidies=everywhere).solve().location.to_numpy() == approx(free.location.to_numpy())
    helped = town(**FREE, subsidies=everywhere, budget=BUDGET | {"among": {"agent": "poor"}}).solve()
    assert helped.location.to_numpy() == approx(free.location.to_numpy())


def test_a_benefit_is_the_change_in_what_dwellings_are_worth_less_their_rent():
    def surplus(result, subsidy):
        located = result.location.to_numpy().reshape(2, 3, 2)
        odds = located / result.units.to_numpy() / np.array([30, 70])[:, None, None]
        return (located * (BIDS + subsidy - result.rents.to_numpy() - np.log(odds))).sum(axis=(1, 2))

    city = town(**FREE, budget=BUDGET, options=stocked([10] * 6))
    before, after = (city.replace(subsidies=given).solve() for given in (None, VOUCHER))
    subsidy = np.array([[0, 0, 0], [0.5, 0, 0]])[..., None]
    assert after.benefit(before).to_numpy() == approx(surplus(after, subsidy) - surplus(before, 0))
    builders, outlay = (
        after.new_units.sum() - before.new_units.sum(),
        0.5 * after.location["poor", "centre"].sum(),
    )
    owners = 10 * (after.rents - before.rents).sum().sum()
    assert after.welfare - before.welfare == approx(after.benefit(before).sum() + builders + owners - outlay)


@each_formulation
@pytest.mark.parametrize(("share", "softness"), [(0.3, 0.005), (0.01, 0.1), (0.3, 100)])
def test_sharp_and_hopeless_budgets_still_house_everyone(formulation, share, softness):
    result = town(**FREE, budget={"share": share, "softness": softness}).solve(formulation)
    assert result.location.groupby("agent", sort=False).sum().to_numpy() == approx([30, 70])


@pytest.mark.parametrize("seed", range(4))
def test_formulations_agree_on_random_regions(seed):
    city = random_region(seed, (4, 3, 12)).replace(budget=BUDGET | {"among": {"submarket": "homes"}})
    for formulation in "clearing", "reduced":
        assert city.solve(formulation).distance(city.solve("newton")) < 1e-6


@pytest.mark.parametrize("formulation", ["clearing", "reduced"])
def test_a_constraint_of_ones_own_holds_under_budgets(formulation):
    problem = town(**FREE, budget=BUDGET).build(formulation)
    poor = sum(problem.model.located["poor", "centre", :])
    problem.model.mix = pyo.Constraint(expr=poor >= 30)
    result = problem.solve()
    assert result.shadow_price("mix") > 0
    assert [pyo.value(poor), result.location["poor", "centre"].sum()] == approx([30, 30])


def test_each_cluster_may_have_its_own_share():
    agents = table("agent,count,income,part; rich,30,90,0.1; poor,70,5,0.6")
    own = town(**FREE, agents=agents, budget=BUDGET | {"share": "part"}).solve()
    assert own.distance(town(**FREE, budget=BUDGET).solve()) < 1e-8


@pytest.mark.parametrize(
    ("changes", "formulation", "message"),
    [
        ({}, "newton", "needs absolute rents"),
        (FREE, "entropy", "entropy does not support budgets. Use one of clearing, reduced and newton"),
        (FREE, "fixed-point", "does not support budgets"),
        (
            FREE | {"agents": table("agent,count,income; rich,30,30; poor,70,0")},
            "auto",
            "unlike those of 'poor'",
        ),
        (FREE | {"budget": {"share": 0.3}}, "auto", "'softness' is missing"),
        (FREE | {"budget": BUDGET | {"share": "incom"}}, "auto", "Did you mean 'income'"),
    ],
)
def test_what_cannot_be_is_refused_by_name(changes, formulation, message):
    with pytest.raises(rb.InputError, match=message):
        town(**{"budget": BUDGET} | changes).solve(formulation)


def test_a_budget_that_binds_nobody_names_no_cluster():
    result = town(**FREE, budget={"share": 1e6, "softness": 0.4}).solve("newton")
    assert "Under 1% of each cluster pay more than their budget." in str(result)


def test_a_share_may_be_a_whole_number():
    city = town(rent_level={"mean": 9}, budget={"share": 1, "softness": 1})
    assert city.solve("newton").rent_burden["limit"].tolist() == [30, 10]
