"""A user's mechanism in policy, forecasts, appraisals and sweeps, with no edit of the package."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.policy import sensitivities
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
@pytest.mark.parametrize("parameter", ["subsidy", "construction_subsidy"])
def test_sensitivities_match_finite_differences(models, kind, parameter):
    market = rb.load(models / "prototype").replace(mechanisms=[kind()])
    name = "subsidies" if parameter == "subsidy" else "construction_subsidies"
    up, down = (
        market.replace(**{name: pd.DataFrame({"zone": ["south"], "value": [step]})}).solve("newton")
        for step in (1e-4, -1e-4)
    )
    result, to = market.solve("newton"), {"parameter": parameter, "zone": "south"}
    assert sensitivities(result, "welfare", to).iloc[0, 0] == approx(
        (up.welfare - down.welfare) / 2e-4, abs=1e-4
    )
    rents = sensitivities(result, {"outcome": "rent", "by": "zone"}, to).to_numpy().ravel()
    assert rents == approx(
        (up.totals("zone")["rent"] - down.totals("zone")["rent"]).to_numpy() / 2e-4, abs=1e-5
    )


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
