"""Attachment, migration, rising costs and demolition, against closed forms and one another's formulations."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from rbsm_opt.land import check
from rbsm_opt.land.jacobian import jacobian
from rbsm_opt.policy import sensitivities
from rbsm_opt.solvers.ipopt import solve_nlp
from tests.land.cities import in_space, random_region, responding, table
from tests.land.mechanisms import Crowding
from tests.land.test_jacobian import differences, random_state
from tests.land.test_reference_cases import CASES

PYOMO = ("clearing", "reduced", "entropy", "dual")


def village(**more):
    """One cluster of 100, and two zones with 40 and 60 homes in which nothing can be built."""
    given = {
        "agents": table("agent,count,income; all,100,9"),
        "zones": table("zone,sites; a,0; b,0"),
        "types": table("type; home"),
        "options": table("zone,type,stock; a,home,40; b,home,60"),
        "supply": {"entry": "free", "size": "sites"},
        "mu": 2.0,
    }
    return rb.LandMarket(**given | more)


@pytest.fixture(scope="module")
def region():
    """With all four mechanisms and binding limits, and no externality."""
    model = rb.load(CASES / "region-that-responds/model")
    return model.replace(
        attributes=None, tastes=model.tables["tastes"].drop(columns="mean_income"), subsidies=None
    )


@pytest.fixture(scope="module")
def base(region):
    return region.solve("newton")


def test_attachment_sets_the_gap_in_rents_by_the_ratio_of_homes():
    rents = village(attachment={"by": "zone", "strength": 0.7}).solve().rents["home"]
    assert rents["a"] - rents["b"] == approx(0.7 * np.log(60 / 40))


@pytest.mark.parametrize("formulation", ["newton", *PYOMO])
def test_migration_fills_the_homes_and_so_sets_the_level(formulation):
    model = village(agents=table("agent,count; all,80"), migration={"rate": 0.5, "outside": 1.0})
    result = model.solve(formulation)
    assert result.counts["all"] == approx(100)
    assert result.levels["all"] == approx(level := 1 - np.log(100 / 80) / 0.5)
    assert result.rents["home"].tolist() == approx([level + (np.log(100) + np.euler_gamma) / 2] * 2)
    assert not result.relative_rents


def test_costs_rise_with_what_all_suppliers_build():
    model = village(
        agents=table("agent,count; all,130"),
        zones=table("zone,sites; a,2; b,0"),
        suppliers=table("supplier; one; two"),
        costs=table("value; 1"),
        cost_slopes=table("zone,value; a,0.1"),
    )
    result = model.solve()
    assert result.rents["home"]["a"] == approx(1 + 0.1 * 30 + np.log(15 / 2))
    assert result.profits.dropna().tolist() == approx([np.log(15 / 2)] * 2)


def test_demolition_removes_the_spare_homes_and_so_sets_rents():
    model = village(
        agents=table("agent,count; all,90"),
        supply={"entry": "free", "size": "sites", "years": 5},
        demolition={"scale": 3.0},
        demolition_rents=table("zone,value; b,1"),
    )
    result = model.solve()
    assert result.demolished["home"].tolist() == approx([0, 10])
    assert result.rents["home"]["b"] == approx(1 - np.log(10 / 50 / 5) / 3)
    assert result.tables()["demolition"]["demolished"].sum() == approx(10)


def test_a_full_limit_lets_builders_replace_what_is_pulled_down():
    model = village(
        zones=table("zone,sites; a,1; b,0"),
        agents=table("agent,count; all,90"),
        reserve_rent=0.0,
        regulations=table("regulation,zone,limit; cap,a,40"),
        demolition={"scale": 1.0},
        demolition_rents=table("zone,value; a,-4"),
    )
    result, rent = model.solve(), -np.log(0.1) / 2
    net = brentq(lambda net: np.exp(net) - 40 / (1 + np.exp(net + 4)), -9, 9)
    assert result.new_units.sum() == approx(np.exp(net))
    assert result.shadow_price("cap", "a") == approx(rent - net)
    assert not result.warnings
    assert "must pull units down" in model.with_limit("cap", "a", 35).solve().warnings[0]
    with pytest.raises(rb.InfeasibleError, match="10 missing"):
        model.with_limit("cap", "a", 20).solve()


@pytest.mark.parametrize("seed", range(10))
def test_the_jacobian_matches_finite_differences(seed):
    """Beside spillovers, budgets, several suppliers, a user's mechanism and constraints on agents."""
    model = responding(in_space(random_region(seed, (4, 3, 5)), seed), seed)
    if seed % 3 == 0:
        model = model.replace(budget={"share": 0.3, "softness": 0.5, "among": {"submarket": "homes"}})
    if seed % 4 == 1:
        model = model.replace(
            mechanisms=[Crowding()], suppliers=table("supplier; a; b"), economies={"scale": 1e-4}
        )
    state = random_state(seed, model)
    matrix, expected = jacobian(state), differences(state)
    identity, scale = np.eye(len(expected)), np.random.default_rng(seed).uniform(1, 2, len(expected))
    np.testing.assert_allclose(matrix @ identity, expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(matrix.T @ identity, expected.T, rtol=1e-6, atol=1e-7)
    matrix, expected = matrix.combined(scale, 5 * scale), scale[:, None] * expected + np.diag(5 * scale)
    assert matrix.T.solve(scale) == approx(np.linalg.solve(expected.T, scale), rel=1e-5, abs=1e-7)
    assert matrix.solve(identity) == approx(np.linalg.inv(expected), rel=1e-5, abs=1e-7)
    assert matrix.T.solve(identity) == approx(np.linalg.inv(expected.T), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_all_formulations_agree(seed):
    model = responding(random_region(seed, (4, 3, 6)), seed)
    if seed % 2:
        model = model.replace(stayers=table("zone,type,agent,value; z0,t0,a0,30"), regulations=None)
    reference = model.solve("newton")
    assert [model.solve(name).distance(reference) for name in PYOMO] == approx([0] * 4, abs=1e-6)


def test_clearing_agrees_in_the_form_that_it_has_for_large_cities(region, base, monkeypatch):
    monkeypatch.setattr("rbsm_opt.land.formulations.clearing.LARGEST_PLAIN", 0)
    assert region.solve("clearing").distance(base) < 1e-6


@pytest.mark.parametrize("formulation", ["entropy", "dual", "clearing"])
def test_an_export_holds_the_mechanisms_and_needs_no_outer_loop(region, base, formulation):
    model = region.build(formulation).export(cold=True)
    assert "fixed" not in model.doc
    solve_nlp(model, options={"tol": 1e-10, "compl_inf_tol": 1e-12})
    assert model.units.extract_values() == approx(base.units.stack().to_dict(), rel=1e-5)


@pytest.mark.parametrize("name", ["attachment", "migration", "cost_slopes", "demolition_rents"])
def test_the_check_rejects_the_answer_of_a_market_without_one_of_them(region, name):
    gone = {name: None} | ({"demolition": None} if name == "demolition_rents" else {})
    city = region.replace(**gone).solve("newton").city
    assert check.failures(check.residuals(type(city)(region._data, *list(vars(city).values())[1:8])))


@pytest.mark.parametrize("formulation", ["entropy", "clearing"])
@pytest.mark.parametrize("power", [1, 2])
def test_a_constraint_on_units_acts_like_a_regulation(region, base, formulation, power):
    limit = base.units.loc["z1", "house"] - 3
    rules = pd.DataFrame({"regulation": ["own"], "zone": "z1", "limit": limit, "weight": "is_house"})
    regulated = region.replace(
        types=region.tables["types"].eval("is_house = 1.0 * (type == 'house')"),
        regulations=pd.concat([region.tables["regulations"], rules]),
    )
    problem = region.build(formulation)
    problem.model.own = pyo.Constraint(expr=problem.model.units["z1", "house"] ** power <= limit**power)
    assert problem.solve().distance(regulated.solve("newton")) < 1e-6


def test_a_constraint_on_a_clusters_number_binds_if_it_can_migrate(region, base):
    problem, most = region.build("entropy"), base.counts["low"] - 20
    problem.model.few = pyo.Constraint(
        expr=sum(problem.model.located["low", *at] for at in problem.model.options) <= most
    )
    result = problem.solve()
    assert result.counts["low"] == approx(most)
    assert result.shadow_price("few") > 0


@pytest.mark.parametrize(
    "change",
    [
        {"subsidies": "agent,value; low,{}"},
        {"subsidies": "zone,type,value; z1,flat,{}"},
        {"construction_subsidies": "value; {}"},
    ],
)
def test_the_market_maximises_welfare_and_the_gains_add_up_to_it(region, base, change):
    ((name, rows),) = change.items()
    up, down = (region.replace(**{name: table(rows.format(x))}).solve("newton") for x in (0.01, -0.01))
    assert max(up.welfare, down.welfare) < base.welfare
    assert abs(up.welfare - down.welfare) < 0.05 * (base.welfare - up.welfare)
    gains = rb.appraise(base, up).incidence.groupby("party")["gain"].sum()
    assert gains.sum() == approx(up.welfare - base.welfare, rel=1e-4)
    falls, rates = base.levels - up.levels, region.tables["agents"].set_index("agent")["mobility"]
    assert gains["cluster"] == approx(base.counts @ falls) == up.benefit(base).sum()
    assert gains["newcomers"] == approx((base.counts * rates * falls**2).sum() / 2, rel=0.01)


@pytest.mark.parametrize(
    "outcome",
    [
        "welfare",
        {"outcome": "rent", "by": "zone", "submarket": "homes"},
        {"outcome": "segregation", "agent": "low"},
    ],
)
def test_sensitivities_match_solving_again(region, outcome):
    def solved(value):
        return region.replace(subsidies=table(f"zone,value; z2,{0.2 + value}")).solve("newton")

    def measured(result):
        homes = (
            result.totals("zone", "agent")["agents"]
            .unstack()
            .drop(columns=["shops", "offices"], errors="ignore")
        )
        if outcome == "welfare":
            return result.welfare
        if outcome["outcome"] == "rent":
            return result.totals("submarket", "zone")["rent"]["homes"]
        return rb.land.measures.segregation(np.c_[homes["low"], homes.sum(axis=1) - homes["low"]])

    slopes = sensitivities(solved(0), outcome, {"parameter": "subsidy", "zone": "z2"})
    expected = (measured(solved(1e-4)) - measured(solved(-1e-4))) / 2e-4
    assert slopes.to_numpy().ravel() == approx(np.ravel(expected), rel=1e-4, abs=1e-7)


def test_both_planners_find_the_same_policy(region):
    policy = {
        "maximize": {"outcome": "benefit", "agent": "low"},
        "subsidy": {"agent": "low", "by": "county", "bounds": [0, 1]},
        "construction_subsidy": {"type": "flat", "bounds": [0, 1]},
        "limit": {"regulation": "homes", "bounds": [0, 5]},
        "constraint": [{"outcome": "outlay", "at_most": 100}, {"outcome": "welfare", "at_least": 0}],
    }
    reduced, clearing = (
        rb.optimize(region, policy, starts=1, formulation=name) for name in ("reduced", "clearing")
    )
    assert reduced.objective == approx(clearing.objective, rel=1e-6)
    assert reduced.objective == approx(reduced.optimum.benefit(reduced.baseline)["low"])


def test_attachment_steadies_a_city_that_would_tip():
    """Two equal zones are unstable once mu taste var(income) exceeds 1 + mu strength."""
    model = village(
        agents=table("agent,count,income; poor,50,-1; rich,50,1"),
        options=table("zone,type,stock; a,home,50; b,home,50"),
        attributes={"mix": {"of": "income", "over": "agents", "as": "mean"}},
        tastes=table("agent,mix; poor,-1.5; rich,1.5"),
    )
    steady, tipped = (
        model.replace(attachment={"by": "zone", "strength": s}).solve("newton") for s in (1.5, 0.75)
    )
    assert steady.stability.spectral_radius == approx(3 / 4)
    assert steady.location.tolist() == approx([25] * 4)
    assert tipped.location.max() > 35


def test_responses_match_their_closed_forms():
    """With nothing built or vacant, rents alone must draw the people for 1% more homes."""
    model = village(
        options=table("zone,type,stock; a,home,50; b,home,50"),
        attachment={"by": "zone", "strength": 0.6},
        migration={"rate": 0.5, "outside": 1.0},
    )
    result = model.solve()
    found, rent = result.responses(), result.rents["home"]["a"]
    expected = {
        "local_rent": -0.6 / rent,
        "regional_rent": -(1 / 0.5 - 1 / 2) / rent,
        "supply": 0,
        "local_supply": 0,
        "voucher": 1,
    }
    assert found["model"].to_dict() == approx(expected, rel=2e-3, abs=1e-6)
    assert found["basis"]["local_rent"] == "assumed, through attachment"
    assert found["basis"]["supply"] == "the model has no rising costs"


def test_responses_are_blank_where_rents_have_no_level(models):
    found = rb.load(models / "prototype").replace(rent_level=None).solve("newton").responses()
    assert found["model"].isna().all()
    assert found["basis"].str.contains("relative").all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"supply": None, "attachment": {"by": "zone", "strength": 1}}, "attachment.*needs free entry"),
        ({"supply": None, "migration": {"rate": 1, "outside": 0}}, "migration.*needs free entry"),
        ({"supply": None, "cost_slopes": table("value; 1")}, "cost_slopes.*needs free entry"),
        ({"supply": None, "demolition": {"scale": 1}}, "demolition.*needs free entry"),
        ({"attachment": {"by": "zoen", "strength": 1}}, "Did you mean 'zone'"),
        ({"attachment": {"by": "zone", "strength": -1}}, "at least 0"),
        ({"attachment": {"by": "zone", "strength": "ties"}}, "no column 'ties'"),
        ({"attachment": [{"by": "zone", "strength": 1}] * 2}, "two attachments"),
        ({"migration": {"rate": 2, "outside": 0}}, "not below mu"),
        ({"migration": {"rate": 1}}, "'outside' is missing"),
        ({"cost_slopes": table("value; -1")}, "cost_slopes"),
        ({"demolition": {"scale": 1}}, "needs the table demolition_rents"),
        ({"demolition_rents": table("value; 1")}, "needs a scale"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(rb.InputError, match=message):
        village(**change)


def test_what_cannot_hold_them_says_so(region, base):
    with pytest.raises(rb.InputError, match="fixed-point does not support attachment"):
        region.solve("fixed-point")
    with pytest.raises(rb.InputError, match="cost_slopes, demolition"):
        region.supply_problem(base.rents)
