"""Every result has the same mean rent, which is what agents pay. Only `rent_level` speaks of units."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.report.pages import atlas_of
from tests.land.cities import table, town

YEARS = {"periods": [2025, 2030], "movers": 0.2}


@pytest.fixture(scope="module")
def region(models):
    """It has homes and workplaces, vacancies in both, and money in thousands of dollars a year."""
    return rb.load(models / "region").solve("newton")


@pytest.fixture(scope="module")
def swept(region):
    plan = {"tables": ["benefits", "rent_changes"], "vary": {"table": "travel", "times": [0.9]}}
    with ThreadPoolExecutor(1) as here:
        return rb.sweep(region.market, plan, formulation="newton", executor=here, start=region)


def paid(solved, types):
    """By hand, from the tables of a result or a period."""
    tenants = solved.location.groupby(["zone", "type"]).sum().unstack()[types]
    return (tenants * solved.rents[types]).sum().sum() / tenants.sum().sum()


def test_a_forecast_its_appraisal_and_its_map_agree_on_what_households_pay(region):
    path = rb.forecast(region.market, YEARS, formulation="newton", start=region)
    homes = [paid(period, ["house", "flat"]) for period in path.periods.values()]
    stock = path.stock.drop("premises", level="type").loc[2025]
    assert homes[0] != approx(np.average(stock["rent"], weights=stock["units"]), rel=1e-4)
    assert list(path.totals["mean_rent"]) == approx(homes)
    assert list(path.totals_by("submarket")["rent"][:, "homes"]) == approx(homes)
    assert list(rb.appraise(path, path).overall["base"][:, "homes", "rent"]) == approx(homes)
    assert path.by_submarket["mean_rent"]["work", 2030] == approx(paid(path.periods[2030], ["premises"]))
    zones = atlas_of(path).table().query("agents_homes_2030 > 0")
    assert np.average(zones["rent_homes_2030"], weights=zones["agents_homes_2030"]) == approx(homes[1])
    first = f"${1000 * homes[0]:,.0f}"
    assert first in region.story[0]
    assert first in path.story[1]


def test_a_sweep_has_the_mean_rents_of_its_results(region, swept):
    faster = region.market.replace(travel={"minutes": 0.9 * region.market.travel_matrix("minutes")})
    assert swept.table["mean_rent"][1] == approx(
        paid(faster.solve("newton", start=region), ["house", "flat"])
    )
    counties = swept.results["rent_changes_by_county"].set_index(["county", "submarket"])
    assert counties["baseline_rent"].to_dict() == approx(
        region.totals("county", "submarket")["rent"].to_dict()
    )


def test_a_sweep_is_printed_in_the_models_money_and_names(swept):
    text, each = str(swept), swept.results["benefits"].set_index("agent")["benefit_each"]
    assert "Money is in $ a year." in text
    assert f" {1000 * swept.table['mean_rent'][1]:,.0f} " in text
    assert f"low-income households {1000 * each['low']:,.5g}" in " ".join(text.split())


def test_a_rent_level_is_a_mean_over_units_even_if_some_are_vacant():
    market = town(
        options=table("zone,type,stock; centre,house,50; south,flat,50"),
        reserve_rent=0,
        rent_level={"mean": 3},
    )
    decline = {"periods": [0, 1], "change": {"table": "agents", "column": "count", "times": 0.99}}
    path = rb.forecast(market, decline, formulation="newton")
    stock = path.stock.loc[1]
    assert (path.rent_basis[1], stock["vacant"].sum()) == ("held", approx(1))
    assert np.average(stock["rent"], weights=stock["units"]) == approx(3)
    assert path.totals["mean_rent"][1] == approx(paid(path.periods[1], ["house", "flat"]))
    assert path.totals["mean_rent"][1] > 3.001  # as the cheap units are the empty ones


def test_where_nothing_is_let_stayers_count_at_the_latest_rent(tmp_path):
    market = town(
        agents=table("agent,count,moves; rich,30,0; poor,70,0.3"),
        barred=table("agent,zone; rich,south; poor,centre"),
        options=table("zone,type,stock; centre,house,30; south,house,70"),
        rent_level=[{"agent": "rich", "mean": 9}, {"agent": "poor", "mean": 3}],
    )
    path = rb.forecast(market, {"periods": [0, 1], "movers": "moves"}, formulation="newton")
    path.save(tmp_path)
    assert np.isnan(path.rents.loc[(1, "centre"), "house"])
    assert list(path.totals_by("agent")["rent"][1]) == approx([9, 3])
    assert list(path.totals["mean_rent"]) == approx([0.3 * 9 + 0.7 * 3] * 2)
    for source in path, tmp_path:
        assert list(rb.appraise(source, source).by("agent")["base"][1, :, "rent"]) == approx([9, 3])
