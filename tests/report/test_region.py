"""The page of a region with households and firms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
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


def test_many_zones_are_grouped_by_rent_and_by_county_with_firms_apart(models):
    result = rb.load(models / "region").solve("newton")
    figures = report.figures(result)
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
