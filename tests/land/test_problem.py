"""Pyomo models handed to the user."""

from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.special import softmax

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.solvers.ipopt import solve_nlp
from tests.components import assert_holds, varied_town
from tests.land.cities import in_space, random_city, table, town

MODELS = "clearing", "reduced", "entropy", "dual"
each_model = pytest.mark.parametrize("formulation", MODELS)
TOWN = town()
plain_answer = cache(partial(TOWN.solve, "newton"))


def solved(city, formulation, rule):
    problem = city.build(formulation)
    problem.model.quota = pyo.Constraint(expr=rule(problem.model))
    return problem.solve()


def test_a_constraint_on_units_is_a_regulation(models):
    city = rb.load(models / "prototype")
    expected = city.with_limit("dwellings", "south", 15).solve("newton")
    assert expected.shadow_price("dwellings", "south") > 0
    for formulation in MODELS:
        result = solved(city, formulation, lambda m: sum(m.units["south", :]) <= 15)
        assert result.distance(expected) < 1e-7
        assert result.shadow_price("quota") == approx(expected.shadow_price("dwellings", "south"))


@pytest.mark.parametrize(
    ("rule", "bound", "sign"),
    [
        (lambda m, b: sum(m.located["poor", "centre", :]) >= b, 45, -1),
        (lambda m, b: m.located["rich", "north", "house"] == b, 12, 1),
        (lambda m, b: -m.units["north", "house"] == b, -5, 1),
        (lambda m, b: (b, m.new_units["all", "south", "flat"], 60), 20, -1),
        (lambda m, b: sum(m.located["rich", "centre", :]) - 0.2 * sum(m.units["centre", :]) <= b, 0, 1),
    ],
)
def test_a_constraints_shadow_price_is_the_gain_from_loosening_it(rule, bound, sign):
    city = town(mu=2.0, lambda_=0.7)
    looser = solved(city, "dual", lambda m: rule(m, bound + 1e-3 * sign))
    tighter = solved(city, "dual", lambda m: rule(m, bound - 1e-3 * sign))
    gain = (looser.welfare - tighter.welfare) / 2e-3
    prices = [solved(city, name, lambda m: rule(m, bound)).shadow_price("quota") for name in MODELS]
    assert prices == approx([gain] * 4, rel=1e-4)
    assert abs(gain) > 0.05


@each_model
def test_indexed_constraints_come_back_by_label_and_the_model_holds_the_answer(formulation):
    problem = TOWN.build(formulation)
    model = problem.model
    model.cap = pyo.Constraint(model.zones, rule=lambda m, zone: sum(m.located["rich", zone, :]) <= 15)
    result = problem.solve()
    assert (result.shadow_price("cap") > 0).to_dict() == {"centre": True, "north": False, "south": False}
    assert pyo.value(model.cap["centre"].body) == approx(15)
    assert [pyo.value(model.located[key]) for key in result.location.index] == approx(
        result.location.tolist()
    )
    model.cap.deactivate()
    assert problem.solve().distance(plain_answer()) < 1e-7


def test_a_constraint_that_leaves_no_room_bars_the_bids():
    expected = town(barred=table("agent,zone; rich,centre")).solve("newton")
    for formulation in MODELS:
        result = solved(TOWN, formulation, lambda m: sum(m.located["rich", "centre", :]) <= 0)
        assert result.distance(expected) < 1e-7
        assert result.shadow_price("quota") == np.inf


@each_model
def test_constraints_that_the_market_meets_anyway_change_nothing(formulation):
    city = town(suppliers=table("supplier,share; a,0.3; b,0.7"))
    problem = city.build(formulation)
    model = problem.model
    model.anyway = pyo.ConstraintList()
    model.anyway.add(sum(model.units[:, :]) == 100)
    model.anyway.add(sum(model.located["poor", :, :]) == 70)
    model.anyway.add(sum(model.new_units["a", :, :]) >= 30)
    model.anyway.add(sum(model.located[:, "north", "flat"]) <= model.units["north", "flat"])
    result = problem.solve()
    assert result.distance(city.solve("newton")) < 1e-7
    assert result.shadow_price("anyway").tolist() == [0, 0, 0, 0]


def test_the_same_mix_in_every_zone_has_one_answer_though_the_last_zone_is_implied():
    def mixed(formulation, zones):
        problem = TOWN.build(formulation)
        problem.model.mix = pyo.Constraint(
            zones, rule=lambda m, zone: sum(m.located["rich", zone, :]) == 0.3 * sum(m.units[zone, :])
        )
        return problem.solve()

    expected = mixed("dual", ["centre", "north"])
    for formulation in MODELS:
        result = mixed(formulation, ["centre", "north", "south"])
        assert result.distance(expected) < 1e-7
        assert result.shadow_price("mix").tolist() == approx([*expected.shadow_price("mix"), 0])


def test_with_vacancies_a_cap_on_occupants_is_not_taken_for_a_balance():
    city = town(options=table("zone,type,stock; north,flat,60; south,flat,60"), reserve_rent=1.0)
    result = solved(city, "clearing", lambda m: sum(m.located[:, "north", "flat"]) <= 45)
    assert result.vacant["flat"][["north", "south"]].tolist() == approx([15, 5])


def test_under_free_entry_a_cap_on_units_is_not_taken_for_a_balance():
    city = town(supply={"entry": "free"}, reserve_rent=1.0)
    result = solved(city, "reduced", lambda m: sum(m.units["centre", :]) <= 20)
    expected = city.replace(regulations=table("regulation,zone,limit; cap,centre,20")).solve("newton")
    assert result.shadow_price("quota") == approx(expected.shadow_price("cap", "centre"))
    assert result.shadow_price("quota") > 0


def test_a_slice_has_the_members_that_pyomo_would_find():
    model = TOWN.build("reduced").model
    assert model.located["rich", :, "flat"].index() == [("rich", zone, "flat") for zone in model.zones]
    assert model.located[..., "house"].index() == [key for key in model.located if key[2] == "house"]
    assert model.units[:, :].index() == list(model.options)
    assert list(pyo.Reference(model.located[:, "north", "flat"])) == ["rich", "poor"]


def test_a_range_whose_parameters_meet_is_an_equality_until_they_part():
    problem = TOWN.build("clearing")
    model = problem.model
    model.most = pyo.Param(initialize=8, mutable=True)
    model.quota = pyo.Constraint(expr=(8, model.units["north", "flat"], model.most))
    assert problem.solve().units.loc["north", "flat"] == approx(8)
    model.most = 100
    assert problem.solve().distance(plain_answer()) < 1e-7


def test_a_constraint_without_proper_numbers_is_named():
    with pytest.raises(rb.InputError, match="'quota' holds a number that is not finite"):
        solved(TOWN, "clearing", lambda m: np.nan * m.units["north", "flat"] <= 9)
    problem = TOWN.build("clearing")
    model = problem.model
    model.most = pyo.Param(mutable=True)
    model.quota = pyo.Constraint(expr=model.units["north", "flat"] <= model.most)
    with pytest.raises(rb.InputError, match="'quota' uses 'most', which has no value"):
        problem.solve()


def test_constraints_that_would_not_fit_in_memory_are_refused(monkeypatch):
    problem = synthetic_city(10, 4, 300).build("reduced")
    model = problem.model
    model.cap = pyo.Constraint(model.zones, rule=lambda m, zone: m.located["a1", zone, "t1"] <= 1e6)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1e8))
    with pytest.raises(rb.InputError, match="Add fewer constraints"):
        problem.solve()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_equality_at_zero_closes_an_option_whatever_its_sign(sign):
    result = solved(TOWN, "clearing", lambda m: sign * m.units["north", "house"] == 0)
    assert result.distance(town(barred=table("zone,type; north,house")).solve()) < 1e-7


def test_an_impossible_constraint_is_named():
    with pytest.raises(rb.InfeasibleError, match="the constraint 'quota'"):
        solved(TOWN, "clearing", lambda m: sum(m.units[:, :]) == 99)
    with pytest.raises(rb.InfeasibleError, match=r"(?s)No supply meets the limits\. .*'quota' by 10\.001"):
        solved(TOWN, "clearing", lambda m: sum(m.located["rich", :, :]) >= 40)


def test_a_constraint_that_bars_a_cluster_everywhere_is_named():
    with pytest.raises(rb.InfeasibleError, match=r"(?s)once you add 'quota'.*no room for 'rich'"):
        solved(TOWN, "clearing", lambda m: sum(m.located["rich", :, :]) <= 0)


def test_two_formulations_take_nonlinear_constraints_and_new_variables(models):
    city = rb.load(models / "prototype")
    with pytest.raises(rb.InputError, match="Build 'entropy' or 'clearing'"):
        solved(city, "dual", lambda m: m.units["south", "house"] ** 2 <= 36)
    linear = solved(city, "entropy", lambda m: m.units["south", "house"] <= 6)
    for formulation in "entropy", "clearing":
        squared = solved(city, formulation, lambda m: m.units["south", "house"] ** 2 <= 36)
        assert squared.distance(linear) < 1e-7
        assert 12 * squared.shadow_price("quota") == approx(linear.shadow_price("quota"))
        problem = city.build(formulation)
        problem.model.houses = pyo.Var(initialize=1)
        problem.model.link = pyo.Constraint(
            expr=problem.model.houses == problem.model.units["south", "house"]
        )
        problem.model.quota = pyo.Constraint(expr=problem.model.houses <= 6)
        assert problem.solve(tol=1e-4).shadow_price("quota") == approx(linear.shadow_price("quota"))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=m.market_rent["north", "flat"] <= 9)),
            "'c' limits only rents",
        ),
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=m.rent["north", "flat"] <= 9)),
            "solver's own units",
        ),
        (lambda m: m.add_component("o", pyo.Objective(expr=m.level["rich"])), "remove 'o'"),
        (lambda m: m.level["rich"].fix(1), "'level' was fixed"),
        (lambda m: m.everyone_is_housed.deactivate(), "'everyone_is_housed' was"),
    ],
)
def test_edits_that_would_be_lost_are_refused(edit, message):
    problem = TOWN.build("clearing")
    edit(problem.model)
    with pytest.raises(rb.InputError, match=message):
        problem.solve()


def test_the_model_stands_alone():
    model = TOWN.build("entropy").model
    assert isinstance(model, pyo.ConcreteModel)
    model.quota = pyo.Constraint(expr=sum(model.units["centre", :]) <= 35)
    assert solve_nlp(model).converged
    expected = town(regulations=table("regulation,zone,limit; cap,centre,35")).solve()
    assert pyo.value(model.units["north", "flat"]) == approx(expected.units.loc["north", "flat"])
    with pytest.raises(rb.InputError, match="no Pyomo model"):
        TOWN.build("newton")


@pytest.mark.parametrize("formulation", ["clearing", "reduced", "entropy", "dual", "supply"])
def test_every_component_holds_the_result(formulation):
    city = varied_town()
    result = city.solve("newton")
    problem = city.supply_problem(result.rents) if formulation == "supply" else city.build(formulation)
    problem.solve()
    assert_holds(problem.model, result, agents=formulation != "supply")


def test_a_quantity_of_reduced_that_was_read_before_the_solve_takes_the_answer():
    problem = in_space(random_city(1)).build("reduced")
    members = dict(problem.model.located.items())
    before, location = [pyo.value(one) for one in members.values()], problem.solve().location
    assert [pyo.value(members[key]) for key in location.index] == approx(location.tolist())
    assert [pyo.value(one) for one in members.values()] != approx(before)


def test_clearing_in_factors_has_the_same_components(monkeypatch):
    monkeypatch.setattr("rbsm_opt.land.formulations.clearing.LARGEST_PLAIN", 0)
    problem = varied_town().build("clearing")
    problem.model.quota = pyo.Constraint(expr=problem.model.located["rich", "centre", "house"] <= 2)
    assert_holds(problem.model, problem.solve())


def test_a_tiny_minimum_for_the_whole_city_changes_nothing():
    limit = table("regulation,zone,limit,sense; floor,,1e-10,min")
    assert town(regulations=limit).solve("clearing").distance(plain_answer()) < 1e-7


@pytest.mark.parametrize("formulation", ["entropy", "clearing"])
def test_what_the_check_cannot_see_is_not_taken_on_trust(formulation):
    problem = TOWN.build(formulation)
    model = problem.model
    model.own = pyo.Var()
    model.quota = pyo.Constraint(expr=model.units["north", "flat"] / model.own <= 5)
    with pytest.raises(rb.InputError, match=r"quota.* cannot be evaluated"):
        problem.solve()
    model.own.value, model.small = 0.5, pyo.Constraint(expr=1e-12 * model.own <= 1e-12)
    model.own.setlb(0.1)
    assert problem.solve().units.loc["north", "flat"] == approx(5)
    model.quota.set_value(model.own >= 2)
    with pytest.raises(rb.ConvergenceError, match="'quota' and 'small'"):
        problem.solve(max_iterations=200)


def test_a_constraint_that_would_be_mistaken_or_overflow_is_named():
    with pytest.raises(rb.InputError, match="'quota' has the name of a city-wide regulation"):
        solved(
            town(regulations=table("regulation,zone,limit; quota,,200")),
            "dual",
            lambda m: m.units["north", "flat"] <= 5,
        )
    with pytest.raises(rb.InputError, match="largest coefficient in 'quota' is 1e-200"):
        solved(TOWN, "dual", lambda m: 1e-200 * m.units["north", "flat"] <= 5e-200)


def test_the_supply_problem_without_limits_is_a_logit():
    city = town(lambda_=2.0, mu=5.0)
    rents = city.attribute("access") + city.attribute("space")
    supply, profit = city.supply_problem(rents).solve(), (rents - [0.9, 0.4]).to_numpy().ravel()
    assert supply.new_units.to_numpy() == approx(100 * softmax(2 * profit))
    assert supply.new_units.to_numpy() == approx(np.exp(2 * (profit - supply.rho["all"])))


def test_the_supply_problem_at_equilibrium_rents_gives_the_equilibrium(models):
    city = rb.load(models / "prototype").replace(suppliers=table("supplier,share; a,0.3; b,0.7"))
    result = city.solve()
    supply = city.supply_problem(result.rents.stack()).solve()
    assert supply.new_units.to_numpy() == approx(result.new_units.to_numpy())
    assert supply.shadow_prices.to_numpy() == approx(result.shadow_prices.to_numpy(), abs=1e-7)
    with pytest.raises(rb.InputError, match="'flat' in 'centre' has no rent"):
        city.supply_problem(result.rents[["house"]])
