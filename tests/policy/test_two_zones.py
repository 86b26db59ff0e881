"""Cities of two zones, whose right answers can be worked out on paper."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.special import expit

import rbsm_opt as rb
from rbsm_opt.policy import PolicyProblem, sensitivities, stress
from tests.land.cities import table

VOUCHER = {"agent": "poor", "zone": "north", "bounds": [0, 9]}
POOR_IN_NORTH = {"outcome": "share", "agent": "poor", "zone": "north"}
MUS = {"vary": {"setting": "mu", "times": [2, 3]}}
FLATS = {"table": "options", "rows": [{"zone": "north", "type": "flat"}]}
TOWERS = {"maximize": "welfare", "project": {"name": "towers", "cost": 1, "change": FLATS}}
EACH = {"by": ["zone", "type"]}


def city(**changes):
    parts = {
        "agents": table("agent,count; poor,50; rich,50"),
        "zones": table("zone; north; south"),
        "types": table("type; house"),
        "options": table("zone,type,stock; north,house,50; south,house,50"),
    }
    return rb.LandMarket(**parts | changes)


def share(voucher, mu=1):
    """Of the poor in the north of `city`."""
    return expit(mu * voucher / 2)


def site():
    """Flats in the north would take 100 e^3 / (2 + e^3) = 90.9 of the households."""
    return city(
        agents=table("agent,count; all,100"),
        types=table("type,view; house,0; flat,1"),
        options=table("zone,type; north,house; south,house"),
        tastes=table("agent,view; all,3"),
    )


@pytest.mark.parametrize(
    ("rule", "cost", "funded"),
    [
        ({"outcome": "units", "at_most": 60} | EACH, 1, 0),
        ({"outcome": "units", "at_most": 95} | EACH, 1, 1),
        ({"outcome": "new_units", "at_most": 60, "type": "flat"}, 1, 0),
        ({"outcome": "located", "at_least": 1} | EACH, 1000, 0),
        ({"outcome": "located", "at_least": 1, "type": "flat"}, 1000, 1),
        ({"outcome": "rent", "at_most": 0.1} | EACH, 1, 0),
        ({"outcome": "rent", "at_most": 0.1, "change": True} | EACH, 1, 1),
    ],
)
def test_a_constraint_covers_an_option_once_a_project_opens_it(rule, cost, funded):
    best = rb.optimize(site(), TOWERS | {"project": TOWERS["project"] | {"cost": cost}, "constraint": rule})
    assert best.decision("project")["towers"] == funded
    assert best.summary()["optimum"] == "global"


@pytest.mark.parametrize("cost", [1, 1000])
def test_an_option_that_a_project_opens_gets_its_own_decision(cost, threads):
    policy = TOWERS | {
        "project": TOWERS["project"] | {"cost": cost},
        "construction_subsidy": {"type": "flat", "bounds": [-3, 0]} | EACH,
        "constraint": {"outcome": "units", "at_most": 60} | EACH,
    }
    best = rb.optimize(site(), policy, starts=1)
    assert best.decision("construction_subsidy").item() == approx((np.log(3) - 3) * (cost == 1), abs=1e-5)
    tried = stress(best, {"vary": {"setting": "lambda", "set": [1, 2]}}, executor=threads)
    assert tried.constraints.loc[("units", "north, flat"), "holds"] == (0.5 if cost == 1 else 1)


def test_a_constraint_covers_an_option_that_a_scenario_opens():
    policy = {
        "minimize": {"outcome": "outlay", "weight": -1},
        "construction_subsidy": {"type": "flat", "levels": [-3, -0.1]},
        "constraint": {"outcome": "units", "at_most": 60} | EACH,
        "robust": {"scenarios": {"scenario": {"name": "towers", "change": FLATS}}},
    }
    assert rb.optimize(site(), policy).decision("construction_subsidy") == -3


def test_a_project_cannot_change_what_gains_are_measured_in():
    project = {"name": "advert", "cost": 1, "change": {"table": "tastes", "column": "view", "add": 1}}
    with pytest.raises(rb.InputError, match="cannot change tastes"):
        rb.optimize(site(), {"maximize": "welfare", "project": project})


def test_benefits_are_blank_if_only_a_project_gives_rents_a_level():
    project = {"name": "more", "cost": 1, "change": {"table": "options", "column": "stock", "add": 5}}
    best = rb.optimize(city(reserve_rent=0.5), {"maximize": "welfare", "project": project})
    assert best.incidence.query("party == 'cluster'")["gain"].isna().all()
    with pytest.raises(rb.InputError, match="'benefit' cannot be compared"):
        rb.optimize(city(reserve_rent=0.5), {"maximize": "benefit", "project": project})


def test_a_robust_policy_holds_in_the_model_as_it_is():
    policy = {"minimize": "outlay", "subsidy": VOUCHER, "constraint": POOR_IN_NORTH | {"at_least": 0.6}}
    best = rb.optimize(city(), policy | {"robust": {"scenarios": MUS}}, starts=1)
    assert best.decision("subsidy") == approx(voucher := 2 * np.log(1.5))
    assert best.scenarios["optimum"].to_dict() == approx(
        {n: 50 * voucher * share(voucher, n + 1) for n in range(3)}
    )
    assert best.constraints["scenario"].item() == 0


@pytest.mark.parametrize("formulation", ["clearing", "reduced"])
def test_a_constraint_that_is_the_same_in_every_scenario_has_one_price(formulation):
    """The worst scenario is the one with the least mu, where the share rises by s (1 - s) / 2."""
    robust = {"scenarios": MUS, "aim": "worst"}
    policy = {"maximize": POOR_IN_NORTH, "subsidy": VOUCHER, "robust": robust}
    problem = PolicyProblem(city(), policy, formulation=formulation)
    problem.model.cap = pyo.Constraint(expr=problem.model.decision["subsidy"] <= 0.8)
    best = problem.solve(starts=1)
    assert best.objective == approx(share(0.8))
    assert best.shadow_price("cap") == approx(share(0.8) * (1 - share(0.8)) / 2, rel=1e-3)
    assert (best.run.formulation, best.optimality.slope_error < 1e-6) == (formulation, True)


def test_an_impossible_target_is_named_with_its_scenario():
    policy = {"minimize": "outlay", "subsidy": VOUCHER | {"bounds": [0, 1]}, "robust": {"scenarios": MUS}}
    with pytest.raises(rb.InfeasibleError, match=r"closest is 62\.2%, in the model as it is"):
        rb.optimize(city(), policy | {"constraint": POOR_IN_NORTH | {"at_least": 0.7}}, starts=1)


def test_bounds_that_leave_no_choice_give_that_policy():
    best = rb.optimize(city(), {"maximize": POOR_IN_NORTH, "subsidy": VOUCHER | {"bounds": [1, 1]}})
    assert (best.objective, best.summary()["optimum"]) == (approx(share(1)), "global")


def test_twin_constraints_over_scenarios_have_no_one_price():
    rules = [POOR_IN_NORTH | {"at_least": 0.6}] * 2
    policy = {"minimize": "outlay", "subsidy": VOUCHER, "constraint": rules, "robust": {"scenarios": MUS}}
    assert rb.optimize(city(), policy, starts=1).constraints["shadow_price"].isna().all()


@pytest.mark.parametrize("as_levels", [False, True])
def test_the_search_finds_what_pays_only_together(as_levels):
    market = city(
        agents=table("agent,count; all,100"),
        options=None,
        bids=table("zone,value; north,3; south,0"),
        regulations=table("regulation,zone,limit; water,north,10; sewer,north,10; road,north,10"),
    )
    lift = {"table": "regulations", "column": "limit", "add": 80}
    projects = [
        {"name": name, "cost": 5, "change": lift | {"where": {"regulation": name}}}
        for name in ("water", "sewer", "road")
    ] * (not as_levels)
    # Each of these gains a little alone, so the way up leads away from the three.
    for n in range(4):
        change = {"table": "bids", "where": {"zone": "south"}, "add": 0.02}
        projects.append({"name": f"p{n}", "cost": 1, "change": change, "excludes": ["p0"] * (n == 1)})
    policy = {"maximize": "welfare", "project": projects, "search": {"method": "search", "combinations": 14}}
    limits = {"limit": {"by": "regulation", "levels": [0, 80]}} if as_levels else {}
    assert rb.optimize(market, policy | limits).gain == approx(3 * 80 - 15 * (not as_levels))


@pytest.mark.parametrize("declared", [True, False])
def test_a_share_counts_its_own_submarket(declared):
    agents = table("agent,count,submarket; poor,50,homes; rich,50,homes; shops,100,work")
    barred = table("agent,type; poor,shop; rich,shop; shops,house")
    market = city(
        agents=agents if declared else agents.drop(columns="submarket"),
        types=table("type,submarket; house,homes; shop,work" if declared else "type; house; shop"),
        options=table("zone,type,stock; north,house,50; south,house,50; north,shop,20; south,shop,80"),
        barred=None if declared else barred,
    )

    def best(rule):
        policy = {"minimize": "outlay", "subsidy": VOUCHER | {"bounds": None, "levels": [0, 1]}}
        return (
            rb.optimize(market, policy | {"constraint": rule | {"at_least": -1}})
            .constraints["optimum"]
            .item()
        )

    assert best(POOR_IN_NORTH) == approx(0.5)
    assert best(POOR_IN_NORTH | {"among": {"agent": ["poor", "rich", "shops"]}}) == approx(25 / 70)
    assert best({"outcome": "segregation", "agent": "poor"}) == approx(0, abs=1e-9)
    for rule in {"outcome": "segregation"}, POOR_IN_NORTH | {"agent": "shops"}:
        with pytest.raises(rb.InputError, match="Say who is counted"):
            best(rule)


def near_to(target, **policy):
    """The least |share - target| with a voucher of up to 1, by a variable and two constraints."""
    problem = PolicyProblem(city(), {"subsidy": VOUCHER | {"bounds": [0, 1]}, **policy})
    model, gap = problem.model, problem.outcome("share", agent="poor", zone="north") - target
    model.t = pyo.Var(initialize=0.7)
    model.up, model.down = pyo.Constraint(expr=model.t >= gap), pyo.Constraint(expr=model.t >= -gap)
    model.goal = pyo.Objective(expr=model.t)
    return problem


def test_the_users_own_variables_are_at_their_best_at_the_baseline_too():
    problem = near_to(0.7)
    for _ in range(2):
        best = problem.solve(starts=1)
        assert (best.baseline_objective, best.gain) == approx((0.2, share(1) - 0.5), abs=1e-6)
    problem.model.t.setub(0.1)
    best = problem.solve(starts=1)
    assert np.isnan(best.baseline_objective)
    assert "no value at the baseline" in str(best)


@pytest.mark.parametrize(("aim", "over"), [("mean", np.mean), ("worst", max)])
def test_each_scenario_has_its_own_of_the_users_variables(aim, over):
    best = near_to(0.9, robust={"scenarios": MUS, "aim": aim}).solve(starts=1)
    gaps = [0.9 - share(1, mu) for mu in (1, 2, 3)]
    assert list(best.scenarios["optimum"]) == approx(gaps, abs=1e-6)
    assert (best.baseline_objective, best.objective) == approx((0.4, over(gaps)), abs=1e-6)


def test_a_stress_test_keeps_what_was_written_in_pyomo(threads):
    rules = [{"name": name, "outcome": "outlay", "at_most": 100} for name in ("kept", "edited", "dropped")]
    problem = near_to(0.7, constraint=rules)
    model = problem.model
    model.most = pyo.Param(initialize=0.75, mutable=True)
    model.cap = pyo.Constraint(expr=model.located["poor", "north", "house"] <= 50 * model.most)
    model.rule["edited"].set_value(model.outlay <= 35)
    model.rule["dropped"].deactivate()
    best = problem.solve(starts=1)
    model.most = 0.0  # too late to reach the result
    tried = stress(pickle.loads(pickle.dumps(best)), MUS, executor=threads)
    objective = tried.values.xs("objective", level="outcome")
    assert list(objective["baseline"]) == approx([0.2, 0.2], abs=1e-6)
    assert list(objective["with_policy"]) == approx([share(1, 2) - 0.7, share(1, 3) - 0.7], abs=1e-6)
    holds = tried.constraints["holds"].droplevel("where").to_dict()
    assert holds == {"kept": 1, "edited": 0, "up": 1, "down": 1, "cap": 0.5}


def tipping():
    """The rich like rich neighbours, so they gather in either zone. An even mix is unstable."""
    return city(
        agents=table("agent,count,income; poor,50,1; rich,50,2"),
        tastes=table("agent,mean_income; poor,0; rich,6"),
        attributes={"mean_income": {"of": "income", "over": "agents", "as": "mean"}},
    )


def test_nothing_is_built_on_an_unstable_start():
    even = tipping().solve("newton", start=tipping().equilibria(8)[-1])
    assert even.location.to_numpy() == approx(25)
    with pytest.raises(rb.InputError, match=r"unstable.*--cold"):
        sensitivities(even, "rent", "subsidy")
    with pytest.raises(rb.InputError, match=r"unstable.*--cold"):
        rb.optimize(tipping(), {"maximize": "welfare", "subsidy": VOUCHER}, start=even)


def test_a_policy_gets_the_side_of_a_tipping_point_that_the_city_comes_to():
    """The share s of the poor solves logit s = (voucher + 6 (2 s - 1)) / 2. It tips at a voucher of 0.83."""
    market = tipping()
    zone = market.solve("newton").location["poor"].idxmin()[0]
    voucher, wanted = VOUCHER | {"zone": zone}, POOR_IN_NORTH | {"zone": zone, "at_least": 0.5}
    policy = {"minimize": "outlay", "subsidy": voucher, "constraint": wanted}
    best = rb.optimize(market, policy | {"subsidy": voucher | {"bounds": None, "levels": [0, 0.7, 1.5, 2]}})
    (s,) = best.constraints["optimum"]
    assert (best.decision("subsidy"), s) == approx((1.5, share(1.5 + 6 * (2 * s - 1))))
    with pytest.raises(rb.ConvergenceError, match="tipping point"):  # and not 0, in another equilibrium
        rb.optimize(market, policy, starts=1)
    with pytest.raises(rb.ConvergenceError, match="tipping point"):
        rb.optimize(market, policy, starts=1, formulation="reduced")


def test_a_sensitivity_is_blank_where_a_rise_and_a_fall_differ():
    result = city(options=None, regulations=table("regulation,zone,limit; cap,north,50")).solve("newton")
    north = {"outcome": "units", "zone": "north"}
    slopes = sensitivities(result, north, {"parameter": "construction_subsidy", "zone": "north"})
    assert slopes.isna().all(axis=None)
    assert "only just binds" in slopes.attrs["note"]
    assert sensitivities(result, north, "construction_subsidy").iloc[0, 0] == approx(0, abs=1e-9)
