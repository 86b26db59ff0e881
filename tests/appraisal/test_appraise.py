"""Appraisals, against sums over the results' own tables and against closed forms."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.report.pages import atlas_of
from tests.land.cities import table
from tests.policy.policies import residents, theil
from tests.policy.test_region import BUDGET, region

HOUSEHOLDS = ["rich", "poor", "modest"]
YEARS = {"periods": [2020, 2021, 2022], "movers": 0.3}
LASTING = {"reserve_rents": table("type,value; house,0.5; flat,0.2; shop,0.1")}


def helped(market):
    subsidies = table("agent,county,value; modest,west,0.2; poor,east,0.5")
    return market.replace(subsidies=subsidies, construction_subsidies=table("type,value; flat,0.3"))


@pytest.fixture(scope="module")
def pair():
    return region().solve("newton"), helped(region()).solve("newton")


def test_the_measures_are_sums_over_the_results_own_tables(pair):
    found = rb.appraise(*pair)
    for side, result in zip(("base", "changed"), pair, strict=True):
        counties, clusters = found.by("county")[side], found.by("agent")[side]
        for (county, submarket), row in result.totals("county", "submarket").iterrows():
            measures = counties[submarket, county][["agents", "rent", "built", "vacant"]]
            assert list(measures) == approx(list(row[["agents", "rent", "new_units", "vacant"]]))
        assert clusters[:, "burden"].to_dict() == approx(result.rent_burden["burden"].dropna().to_dict())
        homes = residents(result)[HOUSEHOLDS]
        assert found.overall[side]["homes", "segregation"] == approx(theil(homes))
        assert counties["homes", "west", "segregation"] == approx(theil(homes.loc[["c", "d"]]))
        apart = pd.DataFrame({"poor": homes["poor"], "rest": homes["rich"] + homes["modest"]})
        assert clusters["poor", "segregation"] == approx(theil(apart))
    after = pair[1]
    east = 0.5 * after.location["poor"][["a", "b"]].sum() + 0.3 * after.new_units[:, :, "flat"].sum()
    assert found.by("county")["changed"]["homes", "east", "outlay"] == approx(east)


@pytest.mark.parametrize("changes", [{}, {"budget": BUDGET}], ids=["plain", "budgets"])
def test_the_gains_add_up_to_welfare_less_the_cost(changes):
    market = region(**changes)
    options = market.tables["options"]
    before = market.solve("newton")
    after = helped(market).replace(options=options.assign(stock=options["stock"] + (options["zone"] == "b")))
    after = after.solve("newton")
    found = rb.appraise(before, after, cost=2)
    gains = found.incidence.groupby("party")["gain"].sum()
    assert gains.sum() == approx(after.welfare - before.welfare - 2) == found.overall["change"]["", "welfare"]
    assert gains["owners of added stock"] == approx(after.rents.loc["b"].sum())
    assert found.by("agent")["change"][:, "benefit"].to_dict() == approx(after.benefit(before).to_dict())
    assert found.by("zone")["change"][:, :, "benefit"].sum() == approx(gains["cluster"])


def test_the_order_of_rows_changes_nothing(pair):
    market = pair[1].market
    shuffled = market.replace(**{name: market.tables[name][::-1] for name in ("zones", "agents", "types")})
    found, expected = rb.appraise(pair[0], shuffled), rb.appraise(*pair)
    for group in expected.groups:
        pd.testing.assert_frame_equal(found.by(group), expected.by(group), atol=1e-7)


def test_a_new_zone_counts_from_nothing_and_other_people_have_no_common_welfare(pair):
    tables = region().tables
    grown = region(
        zones=pd.concat([tables["zones"], table("zone,county,code,x,y,sites,parks; e,west,2,4,0,1,0")]),
        options=pd.concat([tables["options"], table("zone,type,stock; e,house,0")]),
        agents=tables["agents"].assign(count=lambda agents: agents["count"] + 1),
    ).solve("newton")
    found = rb.appraise(pair[0], grown)
    assert found.by("zone")["change"]["homes", "e", "built"] == approx(grown.units.loc["e", "house"])
    assert ("", "welfare") not in found.overall.index
    assert "counts differ" in found.warnings[0]


def test_a_gift_to_all_is_worth_its_amount_in_every_period_of_a_forecast():
    market = region(**LASTING)
    gifted = market.replace(bids=table("agent,value; poor,0.25"))
    both = [rb.forecast(one, YEARS, formulation="newton") for one in (market, gifted)]
    found = rb.appraise(*both)
    assert list(found.overall["change"][:, "", "welfare"]) == approx([0.25 * 40] * 3)
    assert list(found.by("agent")["change"][:, "poor", "benefit"]) == approx([0.25 * 40] * 3)
    assert found.overall["base"][:, :, "built"].groupby("period").sum().to_dict() == approx(
        both[0].totals["built"].to_dict()
    )
    assert "incidence" in rb.report.figures(found)


def test_the_whole_path_adds_up_building_and_discounts_every_years_gain():
    market, scenario = region(**LASTING), {"periods": [2020, 2021, 2025]}
    gift = {"table": "bids", "where": {"agent": "poor"}, "add": [0.1, 0.4]}  # it grows by 0.1 a year
    base, gifted, aided = (
        rb.forecast(model, scenario | changes, formulation="newton")
        for model, changes in ((market, {}), (market, {"change": [gift]}), (helped(market), {}))
    )
    found, factors = rb.appraise(base, gifted, cost=1, discount=0.05), 1.05 ** -np.arange(6)
    gains = found.whole_path.incidence.set_index(["party", "agent"])["gain"]
    assert gains["cluster", "poor"] == approx(40 * 0.1 * np.arange(6) @ factors)
    assert gains["public purse", ""] == approx(-factors.sum())
    assert found.summary()["welfare_change"] == approx(gains.sum())
    assert "present values in 2020, at 5% a year" in str(found)

    found = rb.appraise(base, aided)
    more = aided.totals["built"].sum() - base.totals["built"].sum()
    by_zone = found.tables()["whole_path_appraisal_by_zone"].query("measure == 'built'")
    assert more == approx(by_zone["change"].sum()) == found.summary()["built_change"]
    homes = by_zone.query("submarket == 'homes'")["change"].sum()
    assert f"Builders add {homes:.2g} more units in 'homes'." in found.story
    with pytest.raises(rb.InputError, match="different periods"):
        rb.appraise(base, rb.forecast(market, {"periods": [2020, 2025]}, formulation="newton"))


def test_a_small_subsidy_costs_next_to_no_welfare_while_constants_fade():
    """The market maximises the welfare of the bids and costs that it sees, so the loss is of second order."""
    market = region(
        **LASTING,
        regulations=None,
        subsidies=None,
        tastes=table("agent,space; rich,2; poor,0.5; modest,1; firm,0"),
        fading_bids=table("agent,county,value; poor,east,1"),
        persistence={"bids": 0.5},
    )
    aid = {"table": "subsidies", "where": {"agent": "poor", "county": "east"}, "add": 1e-3}
    both = (
        rb.forecast(market, {"periods": [0, 2]} | changes, formulation="newton")
        for changes in ({}, {"change": [aid]})
    )
    changes = rb.appraise(*both).overall["change"][2][""]
    assert -1e-3 * changes["outlay"] < changes["welfare"] < 0


@pytest.mark.parametrize("dated", [False, True], ids=["solve", "forecast"])
def test_folders_of_results_are_appraised_as_the_results_are(dated, tmp_path):
    market = region(**LASTING, budget=BUDGET, stayers=table("agent,zone,type,value; rich,a,house,2"))
    both = [one.solve("newton") for one in (market, helped(market))]
    if dated:
        aid = {"table": "subsidies", "where": {"agent": "poor"}, "add": 0.1}
        both = [
            rb.forecast(one, YEARS | {"periods": [2020, 2022]} | changes, formulation="newton")
            for one, changes in ((market, {}), (helped(market), {"change": [aid]}))
        ]
    for name, result in zip("ab", both, strict=True):
        result.save(tmp_path / name)
    found, expected = rb.appraise(tmp_path / "a", tmp_path / "b"), rb.appraise(*both)
    assert str(found) == str(expected)
    tables = found.tables()
    for name, whole in expected.tables().items():
        pd.testing.assert_frame_equal(tables[name], whole, atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"mu": 0.5},
        {"lambda_": 0.5},
        {"tastes": table("agent,space; rich,2; poor,0.5; modest,1; firm,0")},
        {"supply": None, "reserve_rents": None, "reserve_rent": None},
    ],
    ids=["mu", "lambda", "tastes", "entry"],
)
def test_gains_between_unlike_preferences_are_blank(pair, changes):
    found = rb.appraise(pair[0], region(**changes))
    assert not {"benefit", "welfare"} & set(found.overall.index.unique("measure"))
    assert found.incidence.dropna(subset="gain")["party"].tolist() == ["public purse"]
    assert found.summary()["welfare_change"] is None
    assert np.isnan(found.overall["change"]["homes", "rent"]) == ("supply" in changes)  # relative rents
    mapped = {layer.measure.name for layer in atlas_of(found).layers if layer.view.name == "change"}
    assert ("rent" in mapped) == ("supply" not in changes)


def test_a_unit_built_earlier_still_bears_its_cost_and_subsidy():
    market = region(
        **LASTING,
        subsidies=None,
        regulations=None,
        tastes=table("agent,space; rich,2; poor,0.5; modest,1; firm,0"),
    )
    aided = market.replace(construction_subsidies=table("type,value; flat,0.3"))
    both = [rb.forecast(one, YEARS | {"movers": 1.0}, formulation="newton") for one in (market, aided)]
    found = rb.appraise(*both).overall["change"]
    flats = both[1].new_units[:, :, :, "flat"].groupby("period").sum()
    assert list(found[:, "", "outlay"]) == approx(list(0.3 * flats.cumsum()))
    own = [[period.equilibrium.welfare for period in one.periods.values()] for one in both]
    first, costs = [one.periods[2020].new_units for one in both], {"house": 2, "flat": 1.5, "shop": 2}
    sites = market.attribute("sites").stack()

    def cost(new):
        new = new[new > 0].droplevel("supplier")
        return (
            new * (new.index.get_level_values("type").map(costs) + np.log(new / sites[new.index]) - 1)
        ).sum()

    assert found[2021, "", "welfare"] == approx(own[1][1] - own[0][1] - cost(first[1]) + cost(first[0]))


def test_results_without_their_model_give_what_they_hold_and_say_what_they_lack(pair, tmp_path):
    for name, result in zip("ab", pair, strict=True):
        result.save(tmp_path / name)
        shutil.rmtree(tmp_path / name / "solved")
    found, whole = rb.appraise(tmp_path / "a", tmp_path / "b"), rb.appraise(*pair)
    assert found.groups == ["agent", "zone"]
    assert "do not hold their model" in found.warnings[0]
    assert set(found.by("agent").index.unique("measure")) == {"agents", "rent", "segregation", "benefit"}
    pd.testing.assert_frame_equal(found.by("agent"), whole.by("agent").loc[found.by("agent").index])
    assert found.overall["change"]["", "welfare"] == approx(pair[1].welfare - pair[0].welfare)
    burdens = rb.appraise(tmp_path / "a", tmp_path / "b", model=pair[0].market).overall.loc["homes", "burden"]
    assert burdens["base"] == approx(whole.overall["base"]["homes", "burden"])
    assert np.isnan(burdens["changed"])  # its subsidies are not those of the model that was lent


def test_results_stored_by_the_first_release_do_not_differ_from_their_model(models):
    stored = models.parent / "tests/stable/format-1/land"
    changes = rb.appraise(stored / "results", stored / "model", model=stored / "model").overall["change"]
    assert changes[""][["rent", "burden", "segregation", "benefit", "welfare"]].abs().max() < 1e-6


def test_a_forecast_stored_without_its_models_is_appraised_as_far_as_it_goes(models):
    stored = models.parent / "tests/stable/format-1/calibrated"
    found = rb.appraise(stored / "forecast", stored / "model", scenario=stored / "scenario.toml")
    assert found.whole_path.overall["change"][""][["rent", "built"]].abs().max() < 1e-3
    assert found.incidence["gain"].isna().all()
    assert rb.appraise(stored / "forecast", stored / "forecast").overall["change"][2030]["", "benefit"] == 0


def test_the_command_appraises_a_policy_as_optimize_did(models, tmp_path):
    model, out = str(models / "prototype"), tmp_path / "appraised"
    policy = {"maximize": "outlay", "subsidy": {"agent": "poor", "zone": "east", "levels": [0, 0.1]}}
    best = rb.optimize(rb.load(model), policy)
    best.save(tmp_path / "best")
    assert main(["appraise", model, str(tmp_path / "best"), "--out", str(out)]) == 0
    for name in "appraisal", "appraisal_by_agent", "appraisal_by_zone", "incidence":
        ours, theirs = (pd.read_csv(folder / f"{name}.csv") for folder in (out, tmp_path / "best"))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-7)
    assert json.loads((out / "summary.json").read_text())["outlay_change"] == approx(best.objective)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Mean rent · Change" in page
    assert "could not be drawn" not in page


def test_what_cannot_be_appraised_is_refused(pair, models, tmp_path):
    pair[0].save(tmp_path / "cut")
    pair[0].tables()["rents"][:-1].to_csv(tmp_path / "cut/rents.csv", index=False)
    cases = {
        "no folder": tmp_path / "absent",
        "no summary.json. Give a land model": tmp_path,
        "rents.csv has no row": tmp_path / "cut",
        "no zone in common": models / "prototype",
        "int cannot be appraised": 3,
        "One is a forecast": rb.forecast(region(**LASTING), {"periods": [2020, 2021]}, formulation="newton"),
    }
    for message, other in cases.items():
        with pytest.raises(rb.InputError, match=message):
            rb.appraise(pair[0], other)
    for rate, message in (3, "write 0.03"), (0.03, "only forecasts"):
        with pytest.raises(rb.InputError, match=message):
            rb.appraise(*pair, discount=rate)
    with pytest.raises(rb.InputError, match="Did you mean 'county'"):
        rb.appraise(*pair).by("conty")


def test_nothing_is_compared_with_an_unstable_equilibrium(tmp_path):
    plain = rb.LandMarket(
        agents=table("agent,count,status; rich,50,1; poor,50,-1"),
        zones=table("zone; east; west"),
        types=table("type; house"),
        options=table("zone,type,stock; east,house,50; west,house,50"),
        attributes={"tone": {"of": "status", "over": "agents", "as": "mean"}},
    )
    market = plain.replace(tastes=table("agent,tone; rich,4; poor,0"))
    evenly = market.replace(start=plain.solve("newton"))
    mixed = evenly.solve("newton")
    mixed.save(tmp_path / "mixed")
    for base in mixed, tmp_path / "mixed":
        with pytest.raises(rb.InputError, match=r"In the base case: .* unstable"):
            rb.appraise(base, market)
    plan = {"tables": ["benefits"], "vary": {"table": "bids", "where": {"zone": "east"}, "add": [0.1]}}
    with ThreadPoolExecutor(1) as here:
        assert "benefits" not in rb.sweep(evenly, plan, executor=here, formulation="newton").results


def test_a_policy_is_appraised_with_the_cost_of_its_projects(models):
    city = rb.load(models / "prototype")
    lifted = {"table": "regulations", "column": "limit", "times": 1.5}
    best = rb.optimize(
        city, {"maximize": "welfare", "project": {"name": "sewers", "cost": 0.01, "change": lifted}}
    )
    gross = best.optimum.welfare - best.baseline.welfare
    there, back = rb.appraise(city, best).summary(), rb.appraise(best, city, cost=1.0).summary()
    assert (there["welfare_change"], there["outlay_change"]) == approx((gross - 0.01, 0.01))
    assert (back["welfare_change"], back["outlay_change"]) == approx((0.01 - gross - 1, 0.99))
