"""Rent caps and taxes on owners, against closed forms, the textbook, and solving again."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from rbsm_opt.land import check, measures
from rbsm_opt.land.jacobian import jacobian
from rbsm_opt.policy import sensitivities
from rbsm_opt.solvers.ipopt import solve_nlp
from tests.land.cities import FORMULATIONS, in_space, random_region, responding, table
from tests.land.test_jacobian import differences, random_state
from tests.land.test_reference_cases import CASES
from tests.land.test_responding import village

WITH_CAPS = ("clearing", "reduced", "newton")
BUDGET = {"share": 0.3, "softness": 0.5, "among": {"submarket": "homes"}}


def growing(**more):
    """The village with 130 agents. Each zone builds 5 exp(rent - 1)."""
    given = {"agents": table("agent,count,income; all,130,9"), "zones": table("zone,sites; a,5; b,5")}
    return village(**given | {"costs": table("value; 1")} | more)


def regulated(model, seed):
    """With taxes, and with caps on some options, of which most bind."""
    random, options = np.random.default_rng(seed), model.tables["options"][["zone", "type"]]
    rents = model.solve("newton").city.rent - random.uniform(-0.3, 1, model._data.stock.shape) / model.mu
    caps = options.assign(value=np.maximum(rents, model._data.reserves + 0.3 / model.mu).ravel())
    taxes = options.assign(value=random.uniform(0, 0.3, len(options)) / model.mu)
    return model.replace(rent_caps=caps.sample(frac=0.4, random_state=seed), owner_taxes=taxes)


@pytest.fixture(scope="module")
def region():
    return rb.load(CASES / "region-with-caps/model")


@pytest.fixture(scope="module")
def capped(region):
    return region.solve("newton")


@pytest.mark.parametrize("formulation", WITH_CAPS)
def test_a_cap_moves_building_to_the_other_zone_and_raises_its_rent(formulation):
    result = growing(rent_caps=table("zone,value; a,1")).solve(formulation)
    outside = 1 + np.log(25 / 5)
    assert result.units["home"].tolist() == approx([45, 85])
    assert result.rents["home"].tolist() == approx([1, outside])
    assert result.capped_rents.loc["a", "home"].tolist() == approx([1, 1, 45, outside - 1])
    assert measures.tenancy_values(result.city).ravel() == approx([45 * (outside - 1), 0])
    assert "at their cap in 1 of 1 capped option, with 45 tenants" in str(result)


@pytest.mark.parametrize("formulation", WITH_CAPS)
def test_a_cap_above_the_rent_changes_nothing(formulation):
    result, free = growing(rent_caps=table("value; 3")).solve(formulation), growing().solve("newton")
    assert result.distance(free) < 1e-8
    assert result.capped_rents["gap"].tolist() == [0, 0]
    assert free.capped_rents.empty


def test_a_cap_shrinks_the_capped_stock_and_raises_rents_outside_it(region, capped):
    free, binds = region.replace(rent_caps=None).solve("newton"), capped.city.cap_gaps > 0
    outside = ~binds & (capped.rents.columns != "floor")
    assert binds.any()
    assert (capped.city.new < free.city.new)[binds].all()
    assert (capped.city.kept < free.city.kept)[binds].all()
    assert (capped.city.vacant > free.city.vacant)[binds].all()
    assert (capped.city.rent > free.city.rent)[outside].all()


def test_a_budget_is_set_against_the_capped_rent():
    """Rich and poor bid alike, so the odds of the poor in a zone are those of their still bidding there."""
    model = growing(
        agents=table("agent,count,income; poor,65,4; rich,65,400"),
        budget={"share": 0.5, "softness": 0.5},
        rent_caps=table("zone,value; a,1"),
    )
    city = model.solve().city
    odds = city.located[:, 0, 0] / city.located[:, 0, 1]
    staying = 1 / (1 + np.exp((np.array([1, 1 + np.log(5)]) - 2) / 0.5))
    assert odds[0] / odds[1] == approx(staying[0] / staying[1])


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_tenants_bear_a_tax_as_far_as_it_can_deter_building(formulation):
    """30 units must be built: 5 exp(rent - 1) (exp(-tax in a) + exp(-tax in b)) = 30."""
    result = growing(owner_taxes=table("zone,value; a,0.7; b,0.1")).solve(formulation)
    rent = 1 + np.log(6 / (np.exp(-0.7) + np.exp(-0.1)))
    assert result.rents["home"].tolist() == approx([rent] * 2)
    assert result.profits.tolist() == approx([rent - 1.7, rent - 1.1])
    assert measures.outlay(result.city) == approx(-result.units["home"] @ [0.7, 0.1])


def test_owners_bear_a_tax_on_a_fixed_stock():
    model = village(migration={"rate": 0.5, "outside": 1.0})
    assert model.replace(owner_taxes=table("zone,value; a,0.7")).solve().distance(model.solve()) < 1e-8


@pytest.mark.parametrize("formulation", ["newton", "entropy", "dual"])
def test_a_tax_has_owners_pull_units_down(formulation):
    model = growing(
        demolition={"scale": 2.0},
        demolition_rents=table("zone,value; b,1"),
        owner_taxes=table("zone,value; b,1"),
    )

    def spare(rent):
        return 40 + 5 * np.exp(rent - 1) + 5 * np.exp(rent - 2) + 60 / (1 + np.exp(2 * (2 - rent))) - 130

    assert model.solve(formulation).rents["home"].tolist() == approx([brentq(spare, 0, 9)] * 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_matches_finite_differences(seed):
    model = responding(in_space(random_region(seed, (4, 3, 5)), seed), seed)
    state = random_state(seed, regulated(model.replace(budget=BUDGET) if seed < 2 else model, seed))
    expected = differences(state)
    np.testing.assert_allclose(jacobian(state) @ np.eye(len(expected)), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_formulations_agree(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr("rbsm_opt.land.formulations.clearing.LARGEST_PLAIN", 0)
    model = responding(random_region(seed, (4, 3, 6)), seed)
    model = regulated(model if seed else model.replace(budget=BUDGET), seed)
    clearing, reduced, newton = map(model.solve, WITH_CAPS)
    assert newton.capped_rents["gap"].any()
    assert [clearing.distance(newton), reduced.distance(newton)] == approx([0, 0], abs=1e-6)


def test_an_export_holds_the_caps(region, capped):
    model = region.build("clearing").export(cold=True)
    solve_nlp(model, options={"tol": 1e-10, "compl_inf_tol": 1e-12})
    assert model.units.extract_values() == approx(capped.units.stack().to_dict(), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "condition"),
    [
        ({"rent_caps": None}, "rent caps"),
        ({"rent_caps": table("zone,type,value; z0,flat,1.8; z1,flat,1.8; z3,flat,1.8")}, "rent caps"),
        ({"owner_taxes": None}, "supply"),
        ({"owner_taxes": None}, "demolition"),
    ],
)
def test_the_check_rejects_the_answer_of_another_market(region, change, condition):
    city = region.replace(**change).solve("newton").city
    assert condition in check.failures(check.residuals(replace(city, data=region._data)))


def test_the_gains_add_up_to_welfare(region, capped):
    city, data = capped.city, region._data
    owners = city.units * city.rent - measures.owner_taxes(city) + measures.site_values(city)
    builders = (city.new_units * data.construction_subsidies).sum() - measures.building_cost(city)
    tenants = measures.agents_gain(city) + measures.tenancy_values(city).sum()
    assert owners.sum() + builders + tenants - measures.outlay(city) == approx(capped.welfare, rel=1e-9)


def test_sensitivities_match_solving_again(region):
    def solved(value):
        return region.replace(subsidies=table(f"zone,value; z2,{0.2 + value}")).solve("newton")

    here, up, down = map(solved, (0, 1e-4, -1e-4))
    for outcome, measure in {
        "welfare": lambda result: result.welfare,
        "outlay": lambda result: measures.outlay(result.city),
    }.items():
        slope = sensitivities(here, outcome, {"parameter": "subsidy", "zone": "z2"})
        assert slope.to_numpy().item() == approx((measure(up) - measure(down)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("formulation", ["reduced", "clearing"])
def test_a_planner_finds_the_kink_of_a_cap(formulation):
    """A subsidy draws units to a zone until its rent is at the cap. More only lengthens the queue."""
    policy = {
        "maximize": [{"outcome": "units", "zone": "a"}, {"outcome": "outlay", "weight": -0.01}],
        "subsidy": {"zone": "a", "bounds": [0, 2]},
    }
    best = rb.optimize(
        growing(rent_caps=table("zone,value; a,2.5")), policy, starts=1, formulation=formulation
    )
    outside = 1 + np.log(6 - np.exp(1.5))
    assert best.optimum.rents["home"].tolist() == approx([2.5, outside], abs=1e-5)
    assert best.optimum.city.data.subsidies.max() == approx(2.5 - outside, abs=1e-5)


def test_a_saved_market_starts_from_its_stored_result(region, capped, tmp_path):
    region.save(tmp_path / "model")
    capped.save(tmp_path / "result")
    assert rb.load(tmp_path / "model").solve("newton", start=tmp_path / "result").distance(capped) < 1e-8
    assert region.solve("newton", start=capped).run.iterations == 0
    stored = pd.read_csv(tmp_path / "result/capped_rents.csv", index_col=["zone", "type"])
    assert stored["gap"].to_dict() == approx(capped.capped_rents["gap"].to_dict())


def test_caps_that_leave_too_few_homes_are_refused_unless_agents_can_leave():
    model = growing(rent_caps=table("value; 1"))
    with pytest.raises(
        rb.InfeasibleError, match=r"at most 110 units to 'all', who need 130.*Raise the rent caps"
    ):
        model.solve()
    result = model.replace(migration={"rate": 0.5, "outside": 0}).solve()
    assert result.counts["all"] == approx(110)
    found = result.responses()["model"][["supply", "local_supply", "voucher"]]
    assert found.tolist() == approx([0, np.nan, 0], abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"supply": None, "rent_caps": table("value; 1")}, "rent_caps.*needs free entry"),
        ({"supply": None, "owner_taxes": table("value; 0")}, "owner_taxes.*needs free entry"),
        (
            {"reserve_rent": 1, "rent_caps": table("zone,value; b,1")},
            "'home' in 'b' is not above its reserve",
        ),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(rb.InputError, match=message):
        village(**change)


def test_what_cannot_hold_a_cap_refuses_it_by_name(region, capped):
    for formulation in "entropy", "dual", "fixed-point":
        with pytest.raises(rb.InputError, match=f"{formulation} does not support rent caps. Use one of"):
            growing(rent_caps=table("zone,value; a,1")).solve(formulation)
    with pytest.raises(rb.InputError, match="Remove anticipation"):
        region.replace(anticipation=1)
    for name, other in ("rent_caps", "owner_taxes"), ("owner_taxes", "rent_caps"):
        with pytest.raises(rb.InputError, match=f"Calibration does not support {name.replace('_', ' ')}"):
            rb.calibrate(region.replace(**{other: None}), {"location": capped.location.reset_index()})
