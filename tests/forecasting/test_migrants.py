"""Forecasts of a region that responds: control totals, a baseline, costs that rise for good, demolition."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.land.cities import table
from tests.land.test_reference_cases import CASES

GROWTH = {"periods": [2020, 2025, 2030], "change": [{"table": "agents", "column": "count", "grow": 0.01}]}
DYNAMICS = [{}, {"movers": 0.1, "redevelopment": 0.002}, {"movers": 0.2, "building_delay": 5, "lagged": True}]


def forecast(model, scenario=GROWTH, **options):
    return rb.forecast(model, scenario, formulation="newton", **options)


@pytest.fixture(scope="module")
def region():
    return rb.load(CASES / "region-that-responds/model").replace(regulations=None)


@pytest.fixture(scope="module")
def cheaper(region):
    return region.replace(construction_subsidies=table("type,value; flat,0.5"))


@pytest.fixture(scope="module")
def first(region):
    return forecast(region)


@pytest.fixture(scope="module")
def moved(cheaper, first):
    return forecast(cheaper, baseline=first)


def test_a_forecast_is_a_chain_of_solves_that_meet_the_counts(region, first):
    model, tables = region.replace(migration=None), region.tables
    slopes = tables["cost_slopes"].set_index(["zone", "type"])["value"]
    costs, result = tables["costs"].set_index(["zone", "type"])["value"], model.solve("newton")
    for year in 2025, 2030:
        costs = costs + slopes * result.new_units["all"]
        result = model.replace(
            agents=tables["agents"].eval(f"count = count * 1.01 ** {year - 2020}"),
            options=result.units.stack().rename("stock"),
            costs=costs.rename("value"),
            supply={**model.settings["supply"], "years": 5},
        ).solve("newton")
        assert first.rents.loc[year].to_numpy() == approx(result.rents.to_numpy())
        assert first.stock["demolished"].xs(year).sum() == approx(result.demolished.sum().sum())
        assert first.households.loc[year, "outside"].tolist() == approx(result.levels.tolist())
        assert first.periods[year].model.solve("newton").distance(result) < 1e-7


def test_a_periods_market_lets_people_move_if_it_is_changed(first):
    free = first.periods[2030].equilibrium
    helped = free.market.replace(subsidies=table("agent,value; high,0.5")).solve("newton")
    assert helped.counts["high"] > 1.01 * free.counts["high"]


@pytest.mark.parametrize("dynamics", DYNAMICS, ids=str)
def test_people_move_only_because_of_the_change(region, cheaper, first, moved, dynamics):
    scenario = GROWTH | dynamics
    base = forecast(region, scenario) if dynamics else first
    assert forecast(region, scenario, baseline=base).location.to_numpy() == approx(base.location.to_numpy())
    moved, usual = forecast(cheaper, scenario, baseline=base) if dynamics else moved, base.households
    rates = region.tables["agents"].set_index("agent")["mobility"]
    gain = moved.households["surplus"] - usual["surplus"]
    assert np.log(moved.households["count"] / usual["count"]).tolist() == approx(
        gain.mul(rates, level="agent").tolist(), abs=1e-7
    )
    assert moved.households["count"][2030].sum() > usual["count"][2030].sum() + 3


def test_a_region_at_rest_stays_so_however_few_move():
    """Building just replaces what is pulled down."""
    model = rb.LandMarket(
        agents=table("agent,count; all,900"),
        zones=table("zone,sites; a,4; b,6"),
        types=table("type; home"),
        options=table("zone,type,stock; a,home,400; b,home,600"),
        bids=pd.DataFrame({"zone": ["a", "b"], "value": 0.3 * np.log([4, 6])}),
        supply={"entry": "free", "size": "sites"},
        reserve_rent=float(np.log(0.1)),
        attachment={"by": "zone", "strength": 0.3},
        demolition={"scale": 1.0},
        demolition_rents=pd.DataFrame({"value": [-np.log(99)]}),
    )
    path = forecast(model, {"periods": [0, 1, 2, 3], "movers": 0.1})
    assert path.rents.to_numpy() == approx(0, abs=1e-7)
    assert path.totals["demolished"].tolist() == approx([10] * 4)


def test_an_appraisal_lets_people_move_and_its_gains_add_up(region, cheaper, first, moved, tmp_path):
    found = rb.appraise(region, cheaper, scenario=GROWTH)
    first.save(tmp_path / "base")
    moved.save(tmp_path / "moved")
    for other in rb.appraise(first, moved), rb.appraise(tmp_path / "base", tmp_path / "moved"):
        assert other.incidence["gain"].tolist() == approx(found.incidence["gain"].tolist(), abs=1e-4)
    gains = found.whole_path.incidence.set_index("party")["gain"]
    assert gains["newcomers"] > 0
    assert gains.sum() == approx(found.summary()["welfare_change"])
    assert "Nobody moves" in rb.appraise(first, forecast(cheaper)).warnings[0]


def test_the_command_takes_a_baseline(cheaper, first, moved, tmp_path):
    cheaper.save(tmp_path / "model")
    first.save(tmp_path / "base")
    (tmp_path / "s.toml").write_text(
        "format = 1\nperiods = [2020, 2025]\n[[change]]\ntable = 'agents'\ncolumn = 'count'\ngrow = 0.01\n"
    )
    paths = [str(tmp_path / name) for name in ("model", "s.toml", "base", "out")]
    assert main(["forecast", *paths[:2], "--baseline", paths[2], "--out", paths[3], "--no-report"]) == 0
    expected = moved.households["count"].loc[:2025]
    assert pd.read_csv(tmp_path / "out/households.csv")["count"].tolist() == approx(expected.tolist())


def test_a_baseline_that_does_not_fit_is_refused(region, first):
    closed = region.replace(migration=None)
    for model, scenario, baseline, message in [
        (closed, GROWTH, first, "this model has no"),
        (region, GROWTH, forecast(closed), "its model has no"),
        (region, {"periods": [2020, 2030]}, first, "other periods"),
        (region, GROWTH, region, "Give a forecast"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            forecast(model, scenario, baseline=baseline)
