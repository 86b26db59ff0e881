"""Policies over several scenarios, against solving each scenario by hand."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import synthetic_city
from rbsm_opt.land.market import data_of
from rbsm_opt.policy import draws, stress
from rbsm_opt.scenarios.runner import _ON_LOOPBACK
from tests.policy.policies import added, residents
from tests.policy.test_choices import BLOCK, PLAIN, built
from tests.policy.test_region import region

MUS = (0.7, 1.0, 1.5)
SCENARIOS = {"vary": {"setting": "mu", "set": list(MUS)}}
VOUCHER = {"agent": "poor", "zone": "c", "bounds": [0, 3]}
MOVED = {"name": "moved", "outcome": "located", "agent": "poor", "zone": "c", "change": True, "at_least": 2}


@cache
def poor_in_c(market, value):
    return residents(added(market, "subsidies", agent="poor", zone="c", value=value).solve("newton"))["poor"][
        "c"
    ]


@pytest.fixture(scope="module")
def markets():
    return [region(**PLAIN, mu=mu) for mu in MUS]


@pytest.mark.parametrize(("aim", "over"), [("mean", np.mean), ("worst", max)])
def test_a_constraint_holds_in_every_scenario_from_its_own_baseline(markets, aim, over):
    before = [poor_in_c(one, 0) for one in markets]
    needed = brentq(lambda value: poor_in_c(markets[0], value) - before[0] - 2, 0, 3, xtol=1e-8)
    outlays = [needed * poor_in_c(one, needed) for one in markets]
    robust = {"scenarios": SCENARIOS, "aim": aim}
    best = rb.optimize(
        markets[1],
        {"minimize": "outlay", "subsidy": VOUCHER, "constraint": MOVED, "robust": robust},
        starts=1,
    )
    assert (best.decision("subsidy"), best.objective) == approx((needed, over(outlays)), rel=1e-5)
    assert list(best.scenarios["optimum"]) == approx(outlays, rel=1e-5)
    assert best.constraints.loc[("moved", ""), "scenario"] == 1
    assert not best.warnings


def test_the_mean_and_the_worst_case_choose_differently():
    """A bet is worth -1 or 5 before its cost, and 0 in the model as it is. A sure thing is worth 1."""
    market = region(**PLAIN)
    tastes, zones = market.tables["tastes"].assign(bet=0.0, sure=[0, 0, 0, 0.05]), market.tables["zones"]
    market = market.replace(tastes=tastes, zones=zones.assign(bet=0.0, sure=0.0))
    projects = [
        {"name": name, "cost": 0.5, "change": {"table": "zones", "column": name, "set": 1.0}}
        for name in ("bet", "sure")
    ]
    scenarios = {
        "vary": {"table": "tastes", "column": "bet", "where": {"agent": "firm"}, "set": [-0.05, 0.25]}
    }
    policy = {"maximize": "welfare", "project": projects, "constraint": {"outcome": "outlay", "at_most": 0.5}}
    for aim, name, gain in ("mean", "bet", 4 / 3 - 0.5), ("worst", "sure", 0.5):
        best = rb.optimize(market, policy | {"robust": {"scenarios": scenarios, "aim": aim}})
        assert best.decision("project").idxmax() == name
        assert best.gain == approx(gain)


def test_a_stress_test_gives_each_scenarios_own_figures(markets, threads):
    policy = {
        "minimize": "outlay",
        "subsidy": VOUCHER | {"bounds": None, "levels": 0.3},
        "project": BLOCK | {"cost": -1},
    }
    moved = [poor_in_c(built(one, ["block"]), 0.3) - poor_in_c(one, 0) for one in markets]
    best = rb.optimize(markets[1], policy | {"constraint": MOVED | {"at_least": np.mean(moved[:2])}})
    found = stress(best, {"vary": {"setting": "mu", "set": [*MUS, -1]}}, executor=threads)
    row = found.constraints.loc["moved", ""]
    assert list(row[["least", "median", "most", "mean"]]) == approx([*sorted(moved), np.mean(moved)])
    assert row["holds"] == 2 / 4
    assert "'moved' holds in 50% of the scenarios." in str(found)
    assert list(found.scenarios["all_hold"]) == [False, True, True, False]
    assert found.scenarios["status"][4] == "invalid"
    assert "Scenario 4" in found.warnings[0]
    assert found.values.loc[(2, "objective", ""), "with_policy"] == approx(best.objective)
    assert found.values.loc[(2, "welfare", ""), "change"] == approx(best.outcomes["change"]["welfare"])


def test_a_stress_test_on_dask_gives_the_same_figures(markets):
    distributed = pytest.importorskip("distributed")
    best = rb.optimize(
        markets[1], {"minimize": "outlay", "subsidy": VOUCHER | {"bounds": None, "levels": 0.3}}
    )
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **_ON_LOOPBACK) as cluster:
        found = stress(best, SCENARIOS, executor=cluster.scheduler_address)
    outlays = found.values.xs("objective", level="outcome")["with_policy"]
    assert list(outlays) == approx([0.3 * poor_in_c(one, 0.3) for one in markets])


@pytest.fixture(scope="module")
def calibrated():
    city = synthetic_city(2, 2, 6, seed=1).replace(regulations=None, rent_level={"mean": 5})
    seen = city.solve("newton")
    noise = np.random.default_rng(0).normal(0, 0.05, 12)
    observed = {
        "location": seen.location.round(),
        "rents": (seen.rents.stack() + noise).rename("rent").reset_index(),
    }
    return rb.calibrate(city, observed, estimate=["mu", "lambda"], constants=True)


def test_draws_have_the_calibrations_covariance_and_keep_its_base_year(calibrated, tmp_path):
    covariance = calibrated.covariance
    assert np.sqrt(np.diag(covariance)) == approx(
        calibrated.estimates["std_error"][covariance.index].to_numpy()
    )
    errors = pd.DataFrame([one.apply.keywords["errors"] for one in draws(calibrated, 4000)])
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert np.abs((errors.cov() - covariance) / scale).max(axis=None) < 0.08

    calibrated.save(tmp_path)
    drawn = draws(tmp_path, 1)[0].apply(calibrated.market)
    assert drawn.mu != calibrated.market.mu
    change = drawn.tables["tastes"].set_index("agent") - calibrated.tastes
    assert change["access"]["a1"] == approx(errors["taste", "access", "a1"][0])
    assert drawn.solve("newton", start=False).distance(calibrated.market.solve("newton")) < 1e-6


def test_the_command_tries_a_policy_on_draws_in_other_processes(calibrated, tmp_path):
    calibrated.save(tmp_path / "fit")
    policy = 'format = 1\nmaximize = "outlay"\n[[subsidy]]\nagent = "a1"\nzone = "z1"\nlevels = [0.5]\n'
    (tmp_path / "policy.toml").write_text(policy)
    command = ["stress", "fit/model", "policy.toml", "--calibration", "fit", "--out", "out"]
    command = [word if word.startswith(("-", "stress")) else str(tmp_path / word) for word in command]
    assert main([*command, "--draws", "3", "--workers", "1"]) == 0
    outlays = []
    for one in draws(calibrated, 3):
        result = added(one.apply(calibrated.market), "subsidies", agent="a1", zone="z1", value=0.5).solve(
            "newton"
        )
        outlays.append(0.5 * residents(result)["a1"]["z1"])
    row = (
        pd.read_csv(tmp_path / "out/outcomes.csv").query("outcome == 'objective' and of == 'change'").iloc[0]
    )
    assert list(row[["least", "median", "most"]]) == approx(sorted(outlays))
    assert row["least"] < row["most"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Winners and losers" in page
    assert "could not be drawn" not in page


def test_a_lone_scenario_finds_the_kink_where_a_limit_stops_binding():
    """Each permit costs a little, so the best limit is close to what would be built without one."""
    market = region(**PLAIN)
    policy = {
        "maximize": [
            {"outcome": "new_units", "zone": "a", "type": "flat"},
            {"outcome": "limit_change", "weight": -0.1},
        ],
        "limit": {"regulation": "cap", "bounds": [0, 30]},
        "robust": {"scenarios": {"scenario": {"name": "as it is"}}},
    }
    best = rb.optimize(market, policy, starts=1)
    unlimited = market.with_limit("cap", "a", 99).solve("newton").units.loc["a", "flat"]
    assert 22 + best.decision("limit") == approx(unlimited, abs=1e-3)
    assert str(best).startswith("Local optimum found")


def test_draws_move_a_countys_costs_and_keep_a_base_year_with_vacancies():
    model = rb.load(Path(__file__).parents[1] / "stable/format-1/region/model").replace(budget=None)
    solved = model.solve("newton").tables()
    observed = {name: solved[name] for name in ("location", "rents", "supply")}
    plain = rb.calibrate(model, observed, costs=["county", "type"])
    (one,) = draws(plain, 1)
    before, after = (data_of(market).costs[:, 0, 0] for market in (plain.market, one.apply(plain.market)))
    moves = pd.Series(after - before, model.tables["zones"]["county"]).groupby(level=0).agg(["min", "max"])
    assert moves["min"].tolist() == approx(moves["max"].tolist())
    error = one.apply.keywords["errors"]["cost", "county=north", ""]
    assert moves["min"]["north"] - moves["min"]["west"] == approx(error)

    pivot = rb.calibrate(model, observed, costs=["county"], estimate=["mu"], constants=True)
    drawn = draws(pivot, 1)[0].apply(pivot.market)
    assert drawn.mu != pivot.market.mu
    assert drawn.solve("newton").units.to_numpy() == approx(pivot.equilibrium.units.to_numpy())
    assert drawn.solve("newton").location.to_numpy() == approx(pivot.equilibrium.location.to_numpy())
