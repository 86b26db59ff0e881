"""A user's mechanism in policy, forecasts, appraisals and sweeps, with no edit of the package."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import Mechanism
from rbsm_opt.policy import sensitivities, stress
from tests.land.cities import table, town
from tests.land.mechanisms import Attachment, Congestion, Crowding, ScarceLabour, Snobbery, Traffic

FEES = {"maximize": "welfare", "construction_subsidy": {"by": "zone", "bounds": [-3, 3]}}


@pytest.mark.parametrize("formulation", ["reduced", "clearing"])
def test_the_best_fees_are_the_external_costs_of_congestion(formulation):
    """A zone's cost is k n^3, of which a builder pays k n^2 for a unit. Pigou's fee is the other 2 k n^2."""
    best = rb.optimize(town(mechanisms=[Congestion()]), FEES, formulation=formulation, starts=1)
    fees, built = -best.decisions["value"].to_numpy(), best.optimum.units.sum(axis=1).to_numpy()
    assert np.ptp(fees - 2 * 0.0005 * built**2) < 1e-3
    assert best.optimum.welfare > best.baseline.welfare + 0.1


@pytest.mark.parametrize("formulation", ["reduced", "clearing"])
def test_no_subsidy_improves_on_terms_that_are_marginal(formulation):
    market = town(mechanisms=[Attachment(), ScarceLabour()])
    best = rb.optimize(market, FEES, formulation=formulation, starts=1)
    assert best.optimum.welfare == approx(best.baseline.welfare, abs=1e-6)
    assert np.ptp(best.decisions["value"]) < 1e-3


@pytest.mark.parametrize("kind", [Crowding, Congestion, Snobbery, Traffic, Attachment, ScarceLabour])
def test_sensitivities_match_finite_differences(models, kind):
    market = rb.load(models / "prototype").replace(mechanisms=[kind()])
    result = market.solve("newton")
    for parameter, name in ("subsidy", "subsidies"), ("construction_subsidy", "construction_subsidies"):
        changes = ({name: pd.DataFrame({"zone": ["south"], "value": [step]})} for step in (1e-4, -1e-4))
        up, down = (market.replace(**change).solve("newton", start=result) for change in changes)
        to, gain = {"parameter": parameter, "zone": "south"}, (up.welfare - down.welfare) / 2e-4
        assert sensitivities(result, "welfare", to).iloc[0, 0] == approx(gain, abs=1e-4)
        rents = sensitivities(result, {"outcome": "rent", "by": "zone"}, to).to_numpy().ravel()
        rises = (up.totals("zone")["rent"] - down.totals("zone")["rent"]).to_numpy() / 2e-4
        assert rents == approx(rises, abs=1e-5)


def lasting(*own):
    return town(
        options=table("zone,type,stock; centre,flat,50; north,flat,30; south,house,30"),
        supply={"entry": "free"},
        costs=table("value; 12"),
        reserve_rent=0.5,
        mechanisms=own,
    )


def test_a_city_at_rest_stays_so_when_only_some_move_since_the_stayers_crowd_it_too(tmp_path):
    path = rb.forecast(lasting(Crowding()), {"periods": [2020, 2021, 2022], "movers": 0.2})
    first, last = path.periods[2020], path.periods[2022]
    assert last.rents.to_numpy() == approx(first.rents.to_numpy(), abs=0.01, nan_ok=True)
    assert last.location.to_numpy() == approx(first.location.to_numpy(), abs=0.05)
    assert (first.location - lasting().solve().location).abs().max() > 1
    path.save(tmp_path)
    assert not list(tmp_path.rglob("model.toml"))


@pytest.mark.parametrize("kind", [Crowding, Congestion, Attachment])
def test_an_appraisal_counts_the_term(kind, tmp_path):
    base = lasting(kind()).replace(costs=table("value; 2"))
    changed = base.replace(subsidies=table("zone,value; south,0.5"))
    before, after = base.solve(), changed.solve()
    gains = rb.appraise(before, after).incidence["gain"]
    assert gains.sum() == approx(after.welfare - before.welfare)
    before.save(tmp_path / "before")
    after.save(tmp_path / "after")
    stored = rb.appraise(tmp_path / "before", tmp_path / "after").incidence["gain"]
    assert stored[:2].to_numpy() == approx(after.benefit(before).to_numpy())


def test_a_sweep_and_its_checkpoint_keep_the_mechanism(threads, tmp_path):
    plan = {"scenario": [{"name": "sharper", "change": [{"setting": "mu", "set": 2}]}]}
    for own in [], [Crowding()]:
        market = town(mechanisms=own)
        found = rb.sweep(market, plan, executor=threads, checkpoint=tmp_path).table
        assert found["welfare"].iloc[-1] == approx(market.replace(mu=2).solve().welfare)


def test_a_policy_under_a_mechanism_is_saved(tmp_path):
    rb.report.save(rb.optimize(town(mechanisms=[Traffic()]), FEES, starts=1), tmp_path)
    assert (tmp_path / "report.html").exists()
    assert "No folder can hold your Traffic" in rb.appraise(town(), tmp_path).warnings[-1]
    assert not list(tmp_path.rglob("model.toml"))


def test_calibration_refuses_it_by_name():
    with pytest.raises(rb.InputError, match="your Crowding"):
        rb.calibrate(town(mechanisms=[Crowding()]), {"location": town().solve().location.reset_index()})


def test_levels_projects_and_scenarios_count_the_term(threads):
    def welfare(mu, fee, park):
        fees, bids = (table(f"zone,value; centre,{value}") for value in (fee, 0.3 * park))
        changed = town(mechanisms=[Congestion()], mu=mu, construction_subsidies=fees, bids=bids)
        return changed.solve("newton").welfare - 9 * park

    gains = {
        (fee, park): [welfare(mu, fee, park) - welfare(mu, 0, 0) for mu in (1, 2)]
        for fee in (0, -0.5, -2)
        for park in (0, 1)
    }
    chosen, sharper = max(gains, key=lambda one: min(gains[one])), {"vary": {"setting": "mu", "set": [2]}}
    park = {"table": "bids", "where": {"zone": "centre"}, "add": 0.3}
    policy = {
        "maximize": "welfare",
        "construction_subsidy": {"zone": "centre", "levels": [0, -0.5, -2]},
        "project": {"name": "park", "cost": 9, "change": park},
        "robust": {"scenarios": sharper, "aim": "worst"},
    }
    best = rb.optimize(town(mechanisms=[Congestion()], mu=1), policy)
    assert tuple(best.decisions["value"]) == chosen != (0, 0)
    assert list(best.scenarios["gain"]) == approx(gains[chosen])
    tried = stress(best, sharper, executor=threads)
    assert tried.values.loc[(1, "welfare", ""), "change"] == approx(gains[chosen][1])


@pytest.mark.parametrize("kind", [Crowding, Congestion, Attachment])
def test_the_sensitivity_to_a_count_matches_finite_differences(kind):
    market = town(mechanisms=[kind()])
    agents = market.tables["agents"]
    more, fewer = (
        market.replace(agents=agents.assign(count=agents["count"] + step * (agents["agent"] == "poor")))
        .solve("newton")
        .units.sum(axis=1)
        for step in (1e-3, -1e-3)
    )
    of, to = {"outcome": "units", "by": "zone"}, {"parameter": "count", "agent": "poor"}
    slopes = sensitivities(market.solve("newton"), of, to).to_numpy().ravel()
    assert slopes == approx((more - fewer).to_numpy() / 2e-3, abs=1e-5)


class Stigma(Mechanism):
    """Everyone bids less for a zone where much is paid in vouchers."""

    def bid(self, city):
        return -0.02 * (city.located * city.data.subsidies).sum(axis=(1, 2), keepdims=True)


@pytest.mark.parametrize("formulation", ["reduced", "clearing"])
def test_a_term_that_reads_the_subsidies_answers_to_the_policy(formulation):
    def solved(voucher):
        subsidies = pd.DataFrame({"agent": ["poor"], "zone": "centre", "value": voucher})
        return town(mechanisms=[Stigma()], subsidies=subsidies).solve("newton")

    def poor(voucher):
        return solved(voucher).location["poor", "centre"].sum()

    voucher = {"agent": "poor", "zone": "centre"}
    goal = {"outcome": "located"} | voucher
    slope = sensitivities(solved(0.5), goal, {"parameter": "subsidy"} | voucher).iloc[0, 0]
    assert slope == approx((poor(0.501) - poor(0.499)) / 0.002, rel=1e-5)
    policy = {
        "minimize": "outlay",
        "subsidy": voucher | {"bounds": [0, 1]},
        "constraint": goal | {"at_least": poor(0.2)},
    }
    best = rb.optimize(solved(0).market, policy, formulation=formulation, starts=1)
    assert best.decision("subsidy") == approx(0.2, abs=1e-6)
