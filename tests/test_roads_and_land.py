"""Roads as a mechanism of the land market, from a solve to a policy."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize

import rbsm_opt as rb
from rbsm_opt.calibration.draws import draws
from rbsm_opt.land import check
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.policy import sensitivities
from tests.land.cities import table
from tests.land.test_reference_cases import CASES
from tests.policy.test_any_number import RENT, mean_rent, solved
from tests.test_docs import PAGES, ROOT, names_after

TOLL = {"table": "links", "column": "toll"}
CORDON = TOLL | {"where": {"to": "centre"}}


@pytest.fixture(scope="module")
def city(models):
    return rb.load(models / "commuters")


@pytest.fixture(scope="module")
def tolled(city):
    return solved(city, CORDON, 0.003)


@pytest.fixture(scope="module")
def region():
    """In which jobs move too."""
    return rb.load(CASES / "region-with-roads/model").solve("newton")


def fixed(links, **homes):
    """Everyone has one place to live, and works in the zone 'work'. Money is minutes."""
    zones = [*homes, "work"]
    return rb.LandMarket(
        agents=pd.DataFrame({"agent": ["all"], "count": sum(homes.values())}),
        zones=pd.DataFrame({"zone": zones, "jobs": [0] * len(homes) + [1]}),
        types=table("type; home"),
        options=pd.DataFrame({"zone": list(homes), "type": "home", "stock": list(homes.values())}),
        links=table(links),
        roads={
            "trips": 1,
            "destinations": "jobs",
            "decay": 0.1,
            "within": 1,
            "value_of_time": 1,
            "repeats": 1,
        },
    )


BRAESS = (
    "link,from,to,minutes,capacity,b,power; a,home,x,1,0.1,1,1; b,x,work,50,50,1,1; c,home,y,50,50,1,1; "
    "d,y,work,1,0.1,1,1; bridge,x,y,10,10,1,1; back,work,home,1,1,1,1"
)


def test_braess_link_is_closed():
    """With z of six on the bridge, the sides take 84 + 4.5 z minutes and the way across 72 + 11 z."""
    policy = {"maximize": "welfare", "decision": TOLL | {"where": {"link": "bridge"}, "bounds": [0, 20]}}
    best = rb.optimize(fixed(BRAESS, home=6), policy, starts=1)
    assert best.baseline.flows["flow"]["bridge"] == approx(12 / 6.5)
    assert best.optimum.flows["flow"].to_numpy() == approx([3, 3, 3, 3, 0, 0], abs=1e-6)
    assert best.optimum.welfare - best.baseline.welfare == approx(6 * 4.5 * 12 / 6.5)


def test_the_best_tolls_on_all_links_give_the_system_optimum():
    links = (
        "link,from,to,minutes,capacity; a,n,work,10,60; b,n,x,3,80; c,s,x,4,70; d,s,work,12,50; e,x,work,5,90"
    )
    back = "; f,work,n,9,50; g,work,s,9,50"
    free, capacity = table(links)[["minutes", "capacity"]].to_numpy(float).T

    def flows(direct):
        n, s = direct
        return np.array([n, 120 - n, 100 - s, s, 220 - n - s])

    def time(flow):
        return flow @ (free * (1 + 0.15 * (flow / capacity) ** 4))

    least = minimize(lambda direct: time(flows(direct)), [60, 50], method="Nelder-Mead", tol=1e-10)
    policy = {"maximize": "welfare", "decision": TOLL | {"by": "link", "bounds": [0, 30]}}
    best = rb.optimize(fixed(links + back, n=120, s=100), policy, starts=1)
    assert best.optimum.flows["flow"].to_numpy()[:5] == approx(flows(least.x), rel=1e-4)
    saved = time(best.baseline.flows["flow"].to_numpy()[:5]) - least.fun
    assert saved > 1
    assert best.optimum.welfare - best.baseline.welfare == approx(saved)


@pytest.mark.parametrize("column", ["toll", "capacity"])
def test_slopes_are_those_of_the_changed_model(region, column):
    to = {"table": "links", "column": column, "where": {"to": "z0"}, "operation": "times"}
    up, down = (solved(region.market.replace(start=region), to, 1 + step) for step in (1e-4, -1e-4))

    def outlay(result):
        tolls = result.flows["flow"].to_numpy() @ result.market.tables["links"]["toll"].to_numpy()
        return result.city.subsidies_paid - 100 * tolls

    for outcome, measure in ("welfare", lambda one: one.welfare), (RENT, mean_rent), ("outlay", outlay):
        slope = (measure(up) - measure(down)) / 2e-4
        assert sensitivities(region, outcome, to).iloc[0, 0] == approx(slope, rel=1e-4, abs=1e-7)


def test_the_check_covers_both_markets(tolled, monkeypatch):
    access, flows = Roads.of(tolled.city.data).traffic(tolled.city)
    ring = tolled.flows.index.isin(["north-to-east", "east-to-north"])
    for wrong, failing in (flows + ring, "gap"), (flows + np.eye(len(flows))[1], "conservation"):
        monkeypatch.setattr(Roads, "traffic", lambda *_, wrong=wrong: (access, wrong))
        assert any(failing in name for name in check.failures(check.residuals(tolled.city)))


def test_a_solver_that_misjudges_access_is_caught(city, monkeypatch):
    bid = Roads.bid
    monkeypatch.setattr(Roads, "bid", lambda self, seen: 1.0001 * bid(self, seen))
    with pytest.raises(rb.ConvergenceError, match="fails the check"):
        city.solve("newton")


def test_tolls_go_to_the_purse_and_the_gains_add_up(city, tolled, tmp_path):
    base = city.solve("newton")
    gains = rb.appraise(base, tolled).incidence.groupby("party")["gain"].sum()
    flows = tolled.flows["flow"]
    assert gains["public purse"] == approx(460 * 0.003 * flows.filter(like="gate-in").sum())
    assert gains.sum() == approx(tolled.welfare - base.welfare)
    assert set(gains.index) == {"renters", "owner-occupiers", "landlords", "builders", "public purse"}
    base.save(tmp_path / "base"), tolled.save(tmp_path / "tolled")
    stored = rb.appraise(tmp_path / "base", tmp_path / "tolled").incidence.groupby("party")["gain"].sum()
    assert stored.to_numpy() == approx(gains.to_numpy())


def test_stayers_travel_so_a_forecast_has_the_traffic_of_everyone(city, tmp_path):
    path = rb.forecast(city, {"periods": [2025, 2026], "movers": 0.1})
    path.save(tmp_path)
    flows = pd.read_csv(tmp_path / "flows.csv").groupby("period")["flow"].sum()
    assert flows[2026] == approx(flows[2025], rel=0.02)
    assert path.periods[2026].equilibrium.flows["flow"].sum() == approx(flows[2026])


def test_calibration_keeps_the_base_year_and_so_do_its_draws(city, tolled):
    seen = tolled.location * np.random.default_rng(0).uniform(0.9, 1.1, len(tolled.location))
    seen *= 40_000 / seen.groupby("agent").transform("sum")
    observed = {"location": seen.reset_index(), "rents": tolled.rents.stack().rename("rent").reset_index()}
    tastes = city.tables["tastes"][["agent", "rooms"]]
    plain = city.replace(regulations=None, attachment=None, reserve_rents=None, tastes=tastes)
    found = rb.calibrate(plain, observed, constants=True, responses=False, vacancy=0.05)
    (drawn,) = draws(found, 1)
    for result in found.equilibrium, drawn.apply(found.market).solve("newton"):
        assert result.location.to_numpy() == approx(seen.to_numpy())
        assert result.rents.to_numpy() == approx(tolled.rents.to_numpy())
        assert len(result.flows) == 24


def test_calibration_recovers_tastes_net_of_access(tolled):
    estimates = rb.calibrate(tolled.market.replace(regulations=None), tolled.location).estimates["estimate"]
    assert estimates.sort_index()["difference", "rooms"].to_dict() == approx(
        {"low": 0, "middle": 0.6, "high": 1.4}
    )
    assert estimates.sort_index()["difference", "ln_size"].abs().max() < 1e-8


def test_the_guide_reports_what_its_code_finds(city, beside_models, capsys):
    found, text = names_after(ROOT / "docs/roads.md"), PAGES[ROOT / "docs/roads.md"]
    assert capsys.readouterr().out.split() == text.split("```text")[-1].split("```")[0].split()
    base, toll, upzoning = found["base"], found["results"]["toll"], found["results"]["upzoning"]

    def rise(result, links):
        before, after = (one.flows["flow"].filter(like=links).sum() for one in (base, result))
        return after / before - 1

    assert f"takes {-rise(toll, 'gate-in'):.0%} of the traffic" in text
    assert f"adds {rise(toll, '-to-'):.0%} to the ring" in text
    assert f"falls by only {-rise(upzoning, 'gate-in'):.0%}" in text
    assert f"gets {(upzoning.units - base.units).loc['centre'].sum():,.0f} more homes" in text
    best = rb.optimize(city, "models/commuters/policies/cordon.toml", starts=1)
    assert f"finds {1000 * best.decision('toll'):.2f} dollars" in text


def test_a_sweep_changes_links_by_their_names(city, threads):
    wider = {"table": "links", "rows": [{"link": "west-gate-in", "capacity": 7000}]}
    found = rb.sweep(city, {"scenario": [{"name": "wider", "change": [wider]}]}, executor=threads)
    links = city.tables["links"]
    links.loc[links["link"] == "west-gate-in", "capacity"] = 7000
    assert found.table["welfare"].iloc[-1] == approx(city.replace(links=links).solve("newton").welfare)


def test_the_map_draws_the_links_whose_nodes_have_coordinates():
    market = fixed(BRAESS, home=6)
    assert "roads" not in rb.report.figures(market.solve("newton"))
    result = market.replace(road_nodes=table("node,x,y; home,0,0; x,1,1; work,2,0")).solve("newton")
    (lines,) = rb.report.figures(result)["roads"].axes[0].collections
    assert lines.get_array().tolist() == approx([(3 + 6 / 6.5) / 0.1, (3 - 6 / 6.5) / 50, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": None}, "there are no roads"),
        ({"roads": None}, r"Add the section \[roads\]"),
        ({"road_nodes": table("node,x,y; centr,0,0")}, "Did you mean 'centre'"),
        ({"destinations": "work"}, "a column of agents or of zones"),
        ({"destinations": "x"}, "x is -5"),
        ({"within": "inside"}, "no column 'inside'"),
        ({"trips": -1}, "trips"),
        ({"value_of_time": 0}, "value_of_time"),
    ],
)
def test_bad_input_is_refused(city, change, message):
    if change.keys() <= city.settings["roads"].keys():
        change = {"roads": city.settings["roads"] | change}
    with pytest.raises(rb.InputError, match=message):
        city.replace(**change)


def test_a_slope_that_is_not_known_is_refused(tolled):
    with pytest.raises(rb.InputError, match="no slopes by the roads' b"):
        sensitivities(tolled, "welfare", {"table": "links", "column": "b"})


def test_clearing_refuses_roads_by_name(city):
    with pytest.raises(rb.InputError, match="clearing does not support roads"):
        city.solve("clearing")
    with pytest.raises(rb.InputError, match="clearing does not support roads"):
        rb.optimize(city, {"maximize": "welfare", "subsidy": {"bounds": [0, 1]}}, formulation="clearing")


def test_a_periods_tolls_do_not_recur_in_a_programme(models):
    toll = {"name": "toll", "table": "links", "column": "toll", "where": {"to": "centre"}, "period": 2030}
    policy = {
        "scenario": {"periods": [2025, 2030, 2035]},
        "discount": 0.03,
        "minimize": "outlay",
        "decision": toll | {"levels": [0, 0.0025]},
    }
    best = rb.optimize(rb.load(models / "commuters"), policy)
    outlay = best.outcomes.loc["outlay", "optimum"]
    assert outlay["2030"] < 0
    assert outlay["2035"] == approx(0, abs=1e-6)
    assert best.objective == approx(best.appraisal.summary()["outlay_change"])
