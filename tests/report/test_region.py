"""The page of a region with households and firms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.policy import stress, trade_off
from rbsm_opt.report.page import Table
from rbsm_opt.report.pages import land, page_of
from tests.land.cities import table
from tests.land.test_region import WITH_FIRMS, region
from tests.report.pages import Page, in_a_row
from tests.report.test_plots import bars, legend, lengths, mapped, rows


def stills(result):
    figure = report.figures(result, shapes=in_a_row(result.rents.index))["map"]
    return {text.get_text(): mapped(axes) for text, axes in zip(figure.texts, figure.axes, strict=False)}


@pytest.mark.parametrize("of_firms", ["0", ""])
def test_a_zones_mean_income_is_that_of_its_households(of_firms):
    agents = table(f"agent,count,income,submarket; families,50,30,homes; shops,55,{of_firms},work")
    result = region(**WITH_FIRMS | {"agents": agents, "tastes": None}).solve("newton")
    assert stills(result)["Mean income: homes"] == approx(np.full(3, 30))


def test_homes_and_premises_have_maps_of_their_own():
    result = region(**WITH_FIRMS).solve("newton")
    maps = stills(result)
    assert list(maps) == ["Mean rent: homes", "Mean rent: work", "Mean income: homes"]
    assert maps["Mean rent: work"] == approx(result.rents["flat"].to_numpy())
    assert list(stills(region().solve("newton"))) == ["Mean rent", "Mean income"]


def test_many_zones_are_grouped_by_rent_and_by_county_with_firms_apart(solved):
    result, figures = solved, report.figures(solved)
    households = ["low", "modest", "middle", "high"]
    assert legend(figures["location"]) == [f"{name}-income households" for name in households]
    assert legend(figures["location: work"]) == ["shops", "office firms"]

    axes, people = figures["location by county"].axes[0], result.totals("county", "agent")["agents"].unstack()
    shares = 100 * people["low"] / people[households].sum(axis=1)
    assert lengths(axes.collections[0]) == approx(shares[rows(axes)].tolist())

    axes, homes = figures["location"].axes[0], ["house", "flat"]
    let = (result.units - result.vacant)[homes]
    rents = 1000 * (result.rents * let).sum(axis=1) / let.sum(axis=1)
    dearest = rents.index[rents > float(rows(axes)[-1].split()[0].replace(",", "")) - 0.5]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Households, %", "Mean rent, $ a year")
    people = result.location.groupby(["zone", "agent"]).sum().unstack().loc[dearest, households].sum()
    assert len(rows(axes)) == 10
    assert people.sum() == approx(result.location[households].sum() / 10, rel=0.2)
    assert [lengths(bars)[-1] for bars in axes.collections] == approx((100 * people / people.sum()).tolist())


def test_the_page_has_the_rent_burden_of_households():
    result = region(**WITH_FIRMS).solve("newton")
    (part,) = land.rent_burden(result)
    assert part.frame["Rent burden, %"].to_dict() == approx(
        (100 * result.rent_burden["burden"]).dropna().to_dict()
    )
    assert list(part.frame.index) == ["poor", "rich"]


def tables(result):
    parts = (part for section in page_of(result).sections for part in section(result))
    return {part.title: part.frame for part in parts if isinstance(part, Table)}


@pytest.fixture(scope="module")
def worded():
    return region(**WITH_FIRMS).replace(
        groups=["county"],
        money={"symbol": "£", "scale": 100, "period": "month"},
        nouns={"agents": {"homes": "households", "work": "jobs"}},
        names={"zone": {"north": "Ashby"}, "agent": {"poor": "poorer households"}},
    )


@pytest.fixture(scope="module")
def path(worded):
    return rb.forecast(worded, {"periods": [2020, 2021]}, formulation="newton")


def test_the_pages_totals_by_county_are_those_of_the_result(worded):
    result = worded.solve("newton")
    own, shown = result.totals("submarket", "county").loc["homes"], tables(result)["Totals by county: homes"]
    assert shown["Households"].to_dict() == approx(own["agents"].to_dict())
    assert shown["Mean rent, £ a month"].to_dict() == approx((100 * own["rent"]).to_dict())


def test_a_forecast_never_counts_jobs_as_households_or_takes_a_mean_over_both(path):
    shown, counts = tables(path), path.households["count"].unstack()
    assert list(shown["Periods: homes"]["Households"]) == approx(list(counts["poor"] + counts["rich"]))
    assert list(shown["Periods: work"]["Jobs"]) == approx(list(counts["shops"]))
    rents = path.totals_by("type")["rent"][:, "flat"]
    assert list(shown["Periods: work"]["Mean rent, £ a month"]) == approx(list(100 * rents))


def test_a_backcast_opens_with_its_scores_and_plots_the_best_naive_rule(path):
    def census(*counts):
        return pd.DataFrame({"agent": "poor", "zone": path.market.zone_labels, "count": counts})

    start = path.location[2020]["poor"].groupby("zone", sort=False).sum().to_numpy()
    ahead = pd.concat([census(*start).assign(period=2020), census(*start + 2).assign(period=2030)])
    seen = {
        2010: census(*start - (1, 0, 0)),
        2020: census(*start),
        2030: census(*start + np.array([5, 1, 0])),
    }
    scored = rb.backcast(ahead, seen)
    figures = report.figures(scored)
    assert list(figures) == ["scores", "fit"]
    assert list(bars(figures["scores"]).values()) == approx(list(100 * scored.scores["misplaced"]))
    assert figures["fit"].axes[0].lines[1].get_ydata() == approx(start + np.array([6, 0, 0]))


def test_money_is_scaled_and_labels_are_named_on_the_page_but_not_in_its_file(worded, tmp_path):
    result = worded.solve("newton")
    report.save(result, tmp_path / "r", shapes=in_a_row(worded.zone_labels))
    page = Page((tmp_path / "r/report.html").read_text(encoding="utf-8"))
    rent = result.totals("zone", "submarket")["rent"]["north", "homes"]
    assert f"Ashby: {100 * rent:,.4g} £ a month" in page.texts["title"]
    assert {"Ashby", "poorer households"} <= set(page.texts["td"]) & set(page.texts["span"])
    assert not {"north", "poor"} & {*page.texts["td"], *page.texts["span"]}
    zones = pd.read_csv(tmp_path / "r/figures_by_zone.csv", index_col="zone")
    assert zones.loc["north", "rent_homes"] == approx(rent)
    assert list(zones["share_poor"] + zones["share_rich"]) == approx([100] * 3)


def test_gains_over_a_path_are_present_values_in_the_currency(worded, path):
    gifted = worded.replace(bids=table("agent,value; poor,0.25"))
    found = rb.appraise(
        path, rb.forecast(gifted, {"periods": [2020, 2021]}, formulation="newton"), discount=0
    )
    welfare = tables(found)["Appraisal: whole city"]["change"]["Welfare, £ in present value"]
    assert welfare == approx(0.25 * 100 * 24 * path.households["count"][2020, "poor"])


POLICY = {
    "maximize": {"outcome": "benefit", "agent": "poor"},
    "subsidy": [{"name": "voucher", "agent": "poor", "zone": "north", "bounds": [0, 1]}],
    "constraint": [
        {"name": "budget", "outcome": "outlay", "at_most": 12},
        {"name": "mix", "outcome": "share", "agent": "poor", "by": "zone", "at_most": 0.99},
    ],
}


@pytest.fixture(scope="module")
def best(worded):
    return rb.optimize(worded, POLICY, starts=1)


def test_each_constraint_is_in_its_own_unit_and_its_places_have_their_names(best):
    shown = tables(best)["Constraints"]
    budget, mix = shown.loc["budget", "", "£ a month"], shown.loc["mix", "Ashby", "%"]
    assert list(budget[["at most", "with the policy"]]) == approx([1200, 1200])
    assert budget["shadow price"] == f"£{100 * best.shadow_price('budget'):.0f} a month for each £100 a month"
    share = best.constraints.loc[("mix", "north"), "optimum"]
    assert list(mix[["at most", "with the policy"]]) == approx([99, 100 * share])
    assert "-∞" not in Page(report.html(best)).texts["td"]


def test_an_appraisals_tables_give_each_submarket_its_own_nouns(best):
    shown, changes = tables(best), best.appraisal.by("county")["change"].xs("agents", level="measure")
    assert shown["Changes by county: homes"]["Households"].to_dict() == approx(changes["homes"].to_dict())
    assert set(shown["Changes by group: homes"].index) == {"poorer households", "rich"}
    assert "Households and jobs" not in report.html(best)


def test_a_stress_test_is_in_the_models_units(best):
    with ThreadPoolExecutor(1) as here:
        tested = stress(best, {"vary": {"setting": "mu", "times": [0.9, 1.1]}}, executor=here)
    shown, own = tables(tested), tested.constraints["most"]
    assert shown["Constraints"]["most"]["budget", "", "£ a month"] == approx(100 * own["budget", ""])
    assert shown["Constraints"]["most"]["mix", "Ashby", "%"] == approx(100 * own["mix", "north"])
    effect = shown["The policy's effect"]["median"]["Benefit, £ a month", "poorer households"]
    assert effect == approx(100 * tested.effects["median"]["benefit by agent", "poor"])
    texts, least = Page(report.html(tested)).texts["p"], tested.effects["least"]["objective", ""]
    assert texts[0].startswith("Benefit (poorer households) is the policy's aim.")
    assert f"by £{100 * least:,.0f} a month at the least" in texts[0]
    assert not [text for text in texts if text.endswith(":")]


def test_a_robust_policys_aim_is_in_the_currency_and_its_scenarios_keep_their_labels(worded):
    levels = {"subsidy": [POLICY["subsidy"][0] | {"levels": [0, 0.1]}], "constraint": []}
    del levels["subsidy"][0]["bounds"]
    robust = {"scenarios": {"vary": {"setting": "mu", "times": [1.1]}}}
    found = rb.optimize(worded, POLICY | levels | {"robust": robust})
    shown = tables(found)["Scenarios"]
    assert list(shown["mu"]) == ["", "1.1"]
    assert list(shown["gain"]) == approx(list(100 * found.scenarios["gain"]))


def test_a_trade_off_has_units_where_its_aims_have_them_and_says_what_each_point_does(worded):
    mixed = [{"outcome": "outlay"}, {"outcome": "rent_burden", "agent": "rich"}]  # of money and a share
    policy = POLICY | {"constraint": [], "trade_off": {"minimize": mixed, "points": 2}}
    curve = trade_off(worded, policy, starts=1)
    shown, axes = tables(curve)["Points"], report.figures(curve)["trade_off"].axes[0]
    assert list(shown["Benefit (poorer households), £ a month"]) == approx([0, *100 * curve.table["first"]])
    assert axes.lines[0].get_xydata() == approx(curve.table[["second", "first"]].to_numpy() * [1, 100])
    assert ("£" in axes.get_xlabel(), "£" in axes.get_ylabel()) == (False, True)
    page, most = Page(report.html(curve)), 100 * curve.table["first"][1]
    assert "'voucher' pays £100 a month." in page.texts["td"]
    assert page.texts["p"][0].startswith(f"Benefit (poorer households) is £{most:,.0f} a month at the first")


def test_an_edit_of_money_is_in_the_currency_and_a_project_is_funded_or_not(worded):
    rise = {"name": "wages", "table": "agents", "column": "income", "where": {"agent": "poor"}}
    gift = {"name": "grant", "cost": 0, "change": {"table": "agents", "column": "income", "add": 1}}
    gift["change"]["where"] = rise["where"]
    aim = {"outcome": "rent_burden", "agent": "poor"}
    policy = {"minimize": aim, "decision": [rise | {"levels": [0, 2]}], "project": [gift]}
    shown = tables(rb.optimize(worded, policy))
    assert list(shown["Decisions: wages"]["Amount added, £"]) == [200]
    assert list(shown["Projects"]["funded"].xs("grant", level="project")) == [True]


def test_estimates_of_money_are_in_the_currency_and_scales_are_not(prototype, tmp_path):
    prototype.save(tmp_path)
    found = rb.calibrate(
        prototype.market.replace(money={"symbol": "$", "scale": 1000}), tmp_path, estimate=["mu"]
    )
    shown, columns = tables(found), ["estimate", "low", "high"]
    for row, factor in (("taste", "space", "rich"), 1000), (("mu", "", ""), 1):
        own = factor * found.estimates.loc[row, columns]
        assert list(shown["Table of estimates"].loc[row, columns]) == approx(list(own))
    assert shown["Regulations"]["shadow price"].max() == approx(
        1000 * found.regulations["shadow_price"].max()
    )


def test_a_sweep_says_whose_mean_rent_it_shows(worded):
    plan = {"vary": [{"table": "agents", "column": "count", "times": [1.0125, 1.02]}]}
    with ThreadPoolExecutor(1) as here:
        swept = rb.sweep(worded, plan, executor=here, formulation="newton")
    shown = tables(swept)["Scenarios"].loc[1]
    assert shown["Mean rent of homes, £ a month"] == approx(100 * swept.table["mean_rent"][1])
    page, low = Page(report.html(swept)), worded.units.flow(swept.table["mean_rent"].min())
    assert "1.0125" in page.texts["td"]
    assert any(text.startswith(f"Mean rent of homes: from {low} (Scenario ") for text in page.texts["p"])


def test_a_sweep_opens_with_who_gains(worded, threads):
    plan = {"tables": ["benefits"], "vary": [{"table": "subsidies", "add": [0.1, 0.2]}]}
    swept = rb.sweep(worded, plan, executor=threads, formulation="newton")
    first = swept.results["benefits"].iloc[0]
    who, gain = worded.units.cluster(first["agent"]), worded.units.flow(first["benefit_each"])
    opening = next(text for text in Page(report.html(swept)).texts["p"] if text.startswith("Gain for each"))
    assert opening.startswith(f"Gain for each of the {who}: from ")
    assert f"{gain} (Scenario 1" in opening


def test_a_sweep_without_an_axis_of_numbers_has_a_named_row_for_each_scenario(worded):
    changes = {name: [{"setting": "mu", "times": x}] for name, x in {"<sharp>": 2, "dull": 0.5}.items()}
    plan = {"scenario": [{"name": name, "change": change} for name, change in changes.items()]}
    with ThreadPoolExecutor(1) as here:
        swept = rb.sweep(worded, plan, executor=here, formulation="newton")
    axes = report.figures(swept)["welfare"].axes[0]
    assert rows(axes) == ["Scenario 1: <sharp>", "Scenario 2: dull"]
    assert list(axes.lines[0].get_xdata()) == approx(list(100 * swept.table["welfare"]))


def test_the_region_has_whole_homes_and_its_attribute_of_income_in_dollars(solved):
    page = Page(report.html(solved))
    built = solved.totals("submarket", "county")["new_units"]["homes", "west"]
    assert f"{built:.0f}" in page.texts["td"]
    assert f"{1000 * solved.attributes['mean_income']['core-15']:,.0f}" in page.texts["td"]
    assert {"Attribute: mean_income, $ a year", "Attribute: jobs_nearby"} <= set(page.texts["th"])
