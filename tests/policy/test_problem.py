import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from rbsm_opt.policy import PolicyProblem, trade_off
from rbsm_opt.report.tradeoff import trade_off_figure
from tests.components import assert_holds, varied_town
from tests.land.cities import table, town
from tests.policy.policies import FORMULATIONS, VOUCHERS, mixing, residents, theil


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_users_own_objective_and_constraints_give_what_the_policy_file_does(prototype, mixed, formulation):
    problem = PolicyProblem(prototype, {"subsidy": VOUCHERS}, formulation=formulation)
    model = problem.model
    poor = {zone: sum(model.located["poor", zone, :]) for zone in model.zones}
    model.cost = pyo.Objective(expr=sum(model.decision["voucher", zone] * poor[zone] for zone in model.zones))
    model.mix = pyo.Constraint(model.zones, rule=lambda m, z: poor[z] / sum(m.units[z, :]) >= 0.45)
    own, stated = problem.solve(starts=1), mixed
    assert own.objective == approx(stated.objective)
    assert own.shadow_price("mix", "east") == approx(stated.shadow_price("mixing", "east"), rel=1e-4)
    assert pyo.value(model.rent["east", "flat"]) == approx(own.optimum.rents.loc["east", "flat"])
    assert pyo.value(model.welfare) == approx(own.optimum.welfare)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_every_component_holds_the_result(formulation):
    policy = {
        "maximize": {"outcome": "share", "agent": "poor", "zone": "centre"},
        "subsidy": VOUCHERS,
        "construction_subsidy": [
            {"name": "grant", "type": "flat", "bounds": [0.1, 0.2]},
            {"name": "fee", "by": ["type", "zone"], "bounds": [-0.1, 0]},
        ],
        "constraint": [
            {"name": "budget", "outcome": "outlay", "at_most": 9},
            {"name": "fair", "outcome": "benefit", "by": "agent", "at_least": -20},
        ],
    }
    problem = PolicyProblem(varied_town(), policy, formulation=formulation)
    model, early = problem.model, problem.outcome("located", by=["zone", "agent"])
    best = problem.solve(starts=1)
    optimum, benefit = best.optimum, best.optimum.benefit(best.baseline)
    assert_holds(model, optimum)
    rents = optimum.rents.stack().dropna()
    assert {key: model.rent[key]() for key in rents.index} == approx(rents.to_dict())
    assert values(model.benefit) == approx(benefit.to_dict())
    assert model.welfare() == approx(optimum.welfare)
    assert model.objective() == approx(best.objective)
    assert values(early) == approx(optimum.location.groupby(["zone", "agent"]).sum()[list(early)].to_dict())
    assert values(problem.outcome("benefit", by="agent")) == approx(benefit.drop("nobody").to_dict())
    assert problem.outcome("benefit", agent="rich")() == approx(benefit["rich"])

    decided, paid = best.decisions.set_index(["instrument", "type", "zone"])["value"], 0.0
    for (name, kind, zone), value in decided.items():
        assert model.decision[name, *filter(None, (kind, zone))]() == approx(value)
        if name == "voucher":
            paid += value * optimum.location["poor", zone].sum()
        else:
            paid += value * optimum.new_units[:, zone or slice(None), kind or "flat"].sum()
    assert len(model.decision) == len(decided)
    assert model.decision["grant"]() == approx(decided["grant", "", ""])
    assert sum(model.decision["voucher", :])() == approx(decided["voucher"].sum())
    assert model.outlay() == approx(paid)
    rules = {key: pyo.value(row.body) for key, row in model.rule.items()}
    assert rules == approx(
        {"budget": paid, ("fair", "rich"): benefit["rich"], ("fair", "poor"): benefit["poor"]}
    )
    assert model.rule["budget"] is model.rule["budget",]


def values(expressions):
    return {key: pyo.value(expression) for key, expression in expressions.items()}


def test_edits_to_the_policys_objective_and_rules_take_effect():
    subsidy = {"name": "voucher", "agent": "poor", "zone": "south", "bounds": [-1, 1]}
    goal = {"outcome": "located", "agent": "poor", "zone": "south"}
    rule = {"name": "budget", "outcome": "outlay", "at_most": 2}
    problem = PolicyProblem(town(), {"maximize": goal, "subsidy": subsidy, "constraint": rule})
    model = problem.model

    def voucher():
        return problem.solve(starts=1).decisions["value"].item()

    model.rule["budget"] = model.decision["voucher"] <= 0.7
    assert voucher() == approx(0.7)
    del model.rule["budget"]
    assert voucher() == approx(1)
    model.objective.sense = pyo.minimize
    assert voucher() == approx(-1)
    model.objective.expr = (model.decision["voucher"] - 0.3) ** 2
    assert voucher() == approx(0.3, abs=1e-4)
    del model.rule
    model.rule = pyo.Constraint(expr=model.benefit["poor"] <= -1)
    assert problem.solve(starts=1).incidence.set_index("agent").loc["poor", "gain"] == approx(-1)


def test_a_name_that_is_taken_is_refused():
    rule = {"name": "budget", "outcome": "outlay", "at_most": 2}
    problem = PolicyProblem(town(), {"maximize": "welfare", "subsidy": VOUCHERS, "constraint": rule})
    problem.model.budget = pyo.Constraint(expr=problem.model.outlay <= 1)
    with pytest.raises(rb.InputError, match="name 'budget'"):
        problem.solve()


def test_a_variable_of_the_users_own_states_a_maximin(prototype):
    problem = PolicyProblem(prototype, {"subsidy": VOUCHERS})
    model, shares = problem.model, problem.outcome("share", agent="poor", by="zone")
    model.least = pyo.Var()
    model.floor = pyo.Constraint(model.zones, rule=lambda m, zone: shares[zone] >= m.least)
    model.goal = pyo.Objective(expr=model.least, sense=pyo.maximize)
    best = problem.solve(starts=1)
    assert best.objective == approx(0.5, abs=1e-6)
    assert best.shadow_price("floor").sum() == approx(1, rel=1e-4)


@pytest.mark.parametrize("menu", [{}, {"subsidy": VOUCHERS[0] | {"bounds": None, "levels": [0, 1]}}])
def test_what_the_search_would_leave_out_is_refused(prototype, menu):
    problem = PolicyProblem(prototype, mixing(0.45) | menu)
    model = problem.model
    model.x = pyo.Var(range(2), bounds=(0, 1))
    model.one = pyo.SOSConstraint(var=model.x, sos=1)
    with pytest.raises(rb.InputError, match="'one' is a SOSConstraint"):
        problem.solve()
    model.one.deactivate()
    model.x.domain, model.cap = pyo.Binary, pyo.Constraint(expr=model.outlay <= 9 * model.x[0])
    with pytest.raises(rb.InputError, match="integer variable"):
        problem.solve()


def test_an_empty_cluster_and_relative_rents_are_no_obstacle():
    market = town(agents=table("agent,count,income; rich,30,30; none,0,5; poor,70,10"))
    subsidy = {"agent": ["poor", "none"], "by": "agent", "bounds": [0, 1]}
    rule = {"outcome": "outlay", "at_most": 7}
    best = rb.optimize(market, {"maximize": "benefit", "subsidy": subsidy, "constraint": rule}, starts=1)
    assert best.decision("subsidy").to_dict() == approx({"poor": 0.1})
    assert best.rent_level == "the mean rent does not change"


def test_a_useless_subsidy_ends_on_its_bound_in_silence(caplog):
    subsidies = [{"by": "zone", "bounds": [0, 1]}, {"name": "everyone", "bounds": [0.5, 1]}]
    best = rb.optimize(town(), {"maximize": "welfare", "subsidy": subsidies}, starts=1)
    assert best.decisions["value"].tolist() == approx([0, 0, 0, 0.5], abs=1e-7)
    assert not caplog.records


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_each_submarket_keeps_its_own_rent_level(formulation):
    market = town(
        agents=table("agent,count,income,submarket; rich,30,30,home; poor,70,10,home; firm,30,50,work"),
        types=table("type,space,submarket; house,1,home; flat,0.5,home; office,1,work"),
        options=table("zone,type,stock; centre,flat,5; south,house,3; centre,office,20; north,office,10"),
        costs=table("type,value; house,0.9; flat,0.4; office,0"),
        rent_level=[{"zone": "south", "type": "house", "rent": 3}, {"mean": 9, "agent": "firm"}],
    )
    subsidy = {"agent": "firm", "zone": "north", "bounds": [-1, 1]}
    goal = {"outcome": "rent", "zone": "centre", "type": "office"}
    best = rb.optimize(market, {"minimize": goal, "subsidy": subsidy}, formulation=formulation, starts=1)
    assert best.gain == approx(1 / 3)  # the north's third of the offices rises by 1, around a fixed mean
    assert "'firm' stays at 9 and the rent of 'house' in 'south' stays at 3" in best.rent_level


def test_the_trade_off_runs_between_the_two_optima_at_its_prices(prototype):
    policy = {
        "maximize": "welfare",
        "subsidy": [{"agent": "poor", "by": "zone", "bounds": [-1, 1]}],
        "trade_off": {"minimize": "segregation", "points": 4},
    }
    curve = trade_off(prototype, policy, starts=1)
    rows = curve.table
    assert rows.loc[1, "first"] == approx(rb.optimize(prototype, policy, starts=1).objective, abs=1e-5)
    assert rows["second"].tolist() == approx([theil(residents(r.optimum)) for r in curve.results.values()])
    slopes = np.diff(rows["first"]) / np.diff(rows["second"])
    assert (slopes[:-1] < rows["price"][1:-1]).all()
    assert (rows["price"][1:-1] < slopes[1:]).all()
    assert trade_off_figure(curve).axes[0].lines[0].get_ydata() == approx(rows["first"].to_numpy())


SUBSIDY = {"by": "zone", "bounds": [0, 1]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maximize": "wellfare"}, "Did you mean 'welfare'"),
        ({"maximize": None}, "no objective"),
        ({"minimize": "outlay"}, "also maximize"),
        ({"maximize": {"outcome": "rent", "by": "zone"}}, "one number"),
        ({"maximize": {"outcome": "total", "of": "acess"}}, "Did you mean 'access'"),
        ({"maximize": {"outcome": "benefit", "weights": {"por": 2}}}, "Did you mean 'poor'"),
        ({"maximize": "rent_burden"}, r"needs a column 'income' in agents, and \[rent_level\]"),
        ({"maximize": "share"}, "needs its clusters"),
        ({"subsidy": None}, "no instrument"),
        ({"subsidy": {"by": "zone"}}, "'bounds' is missing"),
        ({"subsidy": SUBSIDY | {"bounds": [1, 0]}}, "lower one first"),
        ({"subsidy": SUBSIDY | {"zone": "nort"}}, "Did you mean 'north'"),
        ({"subsidy": SUBSIDY | {"by": "supplier"}}, "by cannot be 'supplier'"),
        ({"subsidy": SUBSIDY | {"agent": []}}, "covers nothing"),
        ({"subsidy": [SUBSIDY | {"name": "a"}] * 2}, "is taken"),
        ({"limit": [{"regulation": "cap", "bounds": [0, 1]}] * 2}, "two instruments move 'cap' in 'north'"),
        ({"limit": {"regulation": "cap", "bounds": [-50, -45]}}, "existing stock or below"),
        ({"limit": {"regulation": "mix", "bounds": [0, 1]}}, "both signs"),
        ({"constraint": {"outcome": "outlay"}}, "at_least, at_most"),
        ({"constraint": {"outcome": "outlay", "at_least": 2, "at_most": 1}}, "Swap them"),
        ({"constraints": []}, "Did you mean 'constraint'"),
        ({"subsidy": [SUBSIDY, {"bound": [0, 1.5]}]}, "policy, subsidy.2.bound: .* Did you mean 'bounds'"),
        ({"subsidy": SUBSIDY | {"bounds": 1}}, "subsidy.bounds: .* a list of at least 2"),
        ({"subsidy": SUBSIDY | {"minimize": "outlay"}}, "above the first section"),
        ({"constraint": [{"outcome": "outlay", "at_most": "1"}]}, "constraint.1.at_most: .* without quotes"),
        ({"maximize": {"outcome": "welfare", "of": "access"}}, "unknown setting 'of'"),
        ({"maximize": "total"}, "'of' is missing"),
        ({"trade_off": {"points": 10**10}}, "trade_off.points: .* 1,?000"),
        ({"search": {"combinations": 10**10}}, "search.combinations: .* at most"),
    ],
)
def test_a_bad_policy_is_refused_with_its_cause(changes, message):
    market = town(
        types=table("type,space,tilt; house,1,-0.9; flat,0.5,0.1"),
        regulations=table("regulation,zone,limit,weight; cap,north,40,; mix,south,0,tilt"),
    )
    with pytest.raises(rb.InputError, match=message):
        rb.optimize(market, {"maximize": "welfare", "subsidy": SUBSIDY} | changes)


def test_too_many_starts_or_decisions_are_refused_at_once():
    policy = {"maximize": "welfare", "subsidy": SUBSIDY, "trade_off": {"minimize": "outlay"}}
    for call in rb.optimize, trade_off:
        with pytest.raises(rb.InputError, match=r"starts is .* 1,?000"):
            call(town(), policy, starts=10**10)
    each = {"table": "bids", "by": ["agent", "zone", "type"], "bounds": [0, 1]}
    with pytest.raises(rb.InputError, match=r"by: this makes 2,100 decisions, and the limit is 2,000"):
        rb.optimize(synthetic_city(10, 3, 70), {"maximize": "welfare", "decision": each})


def test_a_decision_that_looks_like_a_code_for_missing_is_not_doubted():
    values = {"north": 0.5, "south": -999, "centre": 0.25}
    subsidies = [{"zone": zone, "levels": value} for zone, value in values.items()]
    market = town(mu=0.001)
    best = rb.optimize(market, {"maximize": "welfare", "subsidy": subsidies})
    assert best.market.tables["subsidies"].set_index("zone")["value"].to_dict() == values
    by_hand = best.market.tables["subsidies"].copy()
    by_hand.attrs = {}
    with pytest.raises(rb.InputError, match="right as it is"):
        market.replace(subsidies=by_hand)


def test_the_story_says_what_each_instrument_does_and_where():
    market = synthetic_city(2, 2, 3).replace(
        zones=table("zone,access; z1,0; z2,1; z3,2").assign(district=[1, 1, 2]),
        groups=["district"],
        money={"symbol": "$", "scale": 100, "period": "month"},
        nouns={"units": "homes"},
    )
    policy = {
        "maximize": "welfare",
        "subsidy": {"name": "tax", "agent": "a1", "district": "2", "by": "district", "bounds": [-0.5, -0.5]},
        "construction_subsidy": {"name": "grant", "by": "type", "bounds": [0, 0]},
        "limit": [
            {"name": "permits", "regulation": "dwellings", "by": "zone", "bounds": [20, 20]},
            {"name": "plots", "regulation": "land", "zone": "z1", "bounds": [-3, -3]},
        ],
    }
    assert set(rb.optimize(market, policy, starts=1).story[:4]) == {
        "'tax' charges $50 a month in district 2.",
        "'grant' is not used.",
        "20 more homes are allowed in each of 3 zones (z1, z2 and z3).",
        "'plots' takes away 3.",
    }
