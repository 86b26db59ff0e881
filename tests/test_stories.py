"""Printouts open with plain sentences in the model's own words, and keep homes apart from workplaces."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.forecasting.test_backcast import OBSERVED, PATH, city
from tests.land.cities import table

WORDS = {
    "money": {"symbol": "$", "scale": 1000, "period": "month"},
    "nouns": {
        "agents": {"homes": "households", "work": "jobs"},
        "units": {"homes": "homes", "work": "desks"},
    },
    "names": {"agent": {"low": "low-income households"}, "zone": {"a": "Ashby", "b": "Burton"}},
}
YEARS = {"periods": [2020, 2021], "change": {"table": "agents", "column": "count", "grow": 0.1}}


def town(**changes):
    """Jobs come first. Each submarket's rents are held, and Ashby's are higher by 0.2."""
    parts = {
        "agents": table("agent,count,submarket; office,30000,work; low,10000,homes; high,5000,homes"),
        "zones": table("zone; a; b"),
        "types": table("type,submarket; desk,work; house,homes"),
        "options": table("zone,type,stock; a,desk,15000; b,desk,15000; a,house,7500; b,house,7500"),
        "bids": table("zone,value; a,0.2"),
        "rent_level": [{"agent": "low", "mean": 2}, {"agent": "office", "mean": 0.5}],
    }
    return rb.LandMarket(**parts | WORDS | changes)


@pytest.fixture(scope="module")
def solved():
    return town().solve("newton")


@pytest.fixture(scope="module")
def path():
    return rb.forecast(town(), YEARS, formulation="newton")


def test_an_equilibrium_tells_of_each_submarket_in_its_own_words(solved):
    assert solved.story[3:5] == [
        "Households pay a mean rent of $2,000 a month.",
        "Households pay most in Ashby and least in Burton, where rents are $200 a month lower.",
    ]
    assert str(solved).splitlines()[1:7] == solved.story
    assert "30,000 jobs and 15,000 households in 2 zones" in str(solved)


def test_homes_and_workplaces_that_are_pulled_down_are_counted_apart(models):
    region = rb.load(models / "region").solve("newton")
    homes = region.demolished[["house", "flat"]].sum(axis=None)
    assert f"Owners pull down {homes:,.0f} homes." in region.story


def test_submarkets_without_nouns_are_told_apart_by_name():
    bare = town(money=None, nouns=None, names=None).solve("newton")
    assert "Agents in 'homes' pay a mean rent of 2." in bare.story


def test_a_total_over_homes_and_workplaces_has_no_mean_rent(solved, path):
    for totals in solved.totals, path.periods[2020].totals:
        assert totals("zone")["rent"].isna().all()
        assert totals("zone", "submarket")["rent"]["a"].to_dict() == approx({"work": 0.6, "homes": 2.1})
        assert totals("agent")["rent"].tolist() == approx([0.5, 2, 2])


def test_a_forecasts_households_and_their_rent_leave_out_jobs(path):
    periods = path.tables()["periods"]
    assert periods["households"].tolist() == approx([15_000, 16_500])
    assert periods["agents"].tolist() == approx([45_000, 49_500])
    assert periods["mean_rent"].tolist() == approx([2, 2])
    work = path.by_submarket.loc["work", 2021]
    assert work[["agents", "built", "mean_rent"]].tolist() == approx([33_000, 3_000, 0.5])
    assert "In 2021 there are 16,500 households, against 15,000 households in 2020." in path.story
    assert "After 2020, builders add 1,500 homes." in path.story
    assert "49,500" not in str(path)


def test_an_appraisal_says_who_gains_in_all_and_for_each(solved):
    """All of a cluster get the voucher wherever they live, and rents are held, so it is a pure transfer."""
    found = rb.appraise(solved, town(subsidies=table("agent,value; low,0.56")))
    assert found.story == [
        "Low-income households gain $5.6 million a month, about $560 each.",
        "Taxpayers lose $5.6 million a month.",
        "In all, gains and losses cancel out.",
    ]
    assert found.incidence["gain"].max() == approx(5600)  # the tables keep the model's money


def test_a_present_value_in_words_counts_twelve_monthly_rents(path):
    aided = rb.forecast(town(subsidies=table("agent,value; low,0.1")), YEARS, formulation="newton")
    found = rb.appraise(path, aided, discount=0.1)
    assert "Low-income households gain $24 million" in found.story[1]  # 12 x $100 x (10,000 + 11,000 / 1.1)
    assert found.whole_path.incidence["gain"].max() == approx(2000)
    assert "multiply by 12" in found.span
    assert "multiply" not in str(found)


def test_the_sentences_on_many_clusters_are_few_and_add_up():
    agents = pd.DataFrame({"agent": [f"c{n}" for n in range(12)], "count": 100})
    market = rb.LandMarket(
        agents=agents, zones=table("zone; a"), types=table("type; flat"), money={"symbol": "$"}
    )
    gifts = agents[["agent"]].assign(value=np.arange(1.0, 13))
    story = rb.appraise(market, market.replace(bids=gifts)).story
    *gains, welfare = (int(re.search(r"\$([\d,]+)", line)[1].replace(",", "")) for line in story)
    assert (len(story), sum(gains), welfare) == (8, 7800, 7800)


@pytest.mark.parametrize(
    ("seen", "verdict", "rule"),
    [
        ((40, 30, 20, 30), "beats", "constant_shares"),
        ((40, 40, 20, 20), "does not beat", "past_growth"),
        ((38, 33, 22, 27), "ties with", "constant_shares"),
    ],
)
def test_a_backcast_leads_with_whether_it_beat_the_best_rule(seen, verdict, rule):
    """The forecast is 40, 30, 20, 30. Constant shares give 36, 36, 24, 24, and past growth 40, 40, 20, 20."""
    found = rb.backcast(PATH, OBSERVED | {2020: city(*seen)})
    assert str(found).startswith(f"The forecast {verdict} the best naive rule in 2020")
    assert verdict in found.story[0]
    assert found.best_rule == rule
    assert found.zones[found.best_rule].tolist() == approx([80, 40] if rule == "past_growth" else [72, 48])


def test_a_backcast_names_what_it_scores(path):
    seen = {year: path.location[year].reset_index() for year in path.periods}
    homes = {year: one[one["agent"] != "office"] for year, one in seen.items()}
    assert "of households in the wrong" in rb.backcast(path, homes).story[1]
    assert "of jobs and households in the wrong" in rb.backcast(path, seen).story[1]
