"""Forecasts under free entry, with reserve rents, groups, space and budgets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from tests.land.cities import table, town

REGION = Path(__file__).parents[2] / "models" / "region"
BUDGET = {"share": 0.6, "softness": 1.5, "among": {"submarket": "homes"}}


@pytest.fixture(scope="module")
def region():
    return rb.load(REGION)


def grown(market, rate, periods, start=None, **scenario):
    change = [{"table": "agents", "column": "count", "grow": rate}]
    scenario = {"periods": list(periods), "movers": 0.12, "change": change} | scenario
    return rb.forecast(market, scenario, formulation="newton", start=start)


def village(**others):
    return rb.LandMarket(
        agents=table("agent,count; all,100"),
        zones=table("zone,sites; only,2"),
        types=table("type; house"),
        options=table("zone,type,stock; only,house,105"),
        costs=table("type,value; house,10"),
        supply={"entry": "free", "size": "sites"},
        lambda_=0.5,
        **others,
    )


@pytest.mark.parametrize("rate", [0.02, -0.01])
def test_builders_have_the_whole_period(rate):
    path = grown(village(reserve_rent=7.0), rate, [0, 4], movers=1.0)
    stock = path.totals.loc[0, "units"]

    def built(rent):
        return 4 * 2 * np.exp(0.5 * (rent - 10))

    rent = brentq(lambda r: (stock + built(r)) * (1 - np.exp(7 - r)) - 100 * (1 + rate) ** 4, 7, 30)
    assert list(path.totals.loc[4, ["mean_rent", "built"]]) == approx([rent, built(rent)])
    assert set(path.rent_basis) == {"market"}
    assert not path.rent_note


@pytest.mark.parametrize("others", [{}, {"budget": BUDGET}])
@pytest.mark.parametrize("lagged", [False, True])
def test_a_region_at_rest_keeps_its_rents_and_vacancies(region, others, lagged):
    agents = region.tables["agents"].assign(moves=[0.25, 0.2, 0.1, 0.05, 0.1, 0.02])
    options = region.tables["options"].assign(sites=0)
    still = region.replace(agents=agents, options=options, demolition=None, demolition_rents=None, **others)
    path = grown(still, 0.0, [0, 1, 8], movers="moves", lagged=lagged)
    for year in 1, 8:
        for column in "rent", "vacant":
            assert list(path.periods[year].stock[column]) == approx(
                list(path.periods[0].stock[column]), rel=1e-6
            )
        assert list(path.location[year]) == approx(list(path.location[0]), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("rate", [0.008, -0.005])
def test_ten_short_periods_give_nearly_what_one_long_one_does(region, rate):
    """In a region with free entry alone. test_migrants.py has one that responds."""
    tables = {file.stem: pd.read_csv(file) for file in Path(__file__).parent.glob("free-entry-region/*.csv")}
    responses = "attachment", "migration", "demolition", "demolition_rents", "cost_slopes"
    region = region.replace(lambda_=0.15, **tables, **dict.fromkeys(responses))
    long, short = (grown(region, rate, periods) for periods in ([0, 10], range(11)))
    ends = [path.totals_by("submarket").loc[10] for path in (long, short)]
    assert list(ends[0]["rent"]) == approx(list(ends[1]["rent"]), rel=0.01)
    assert list(ends[0]["vacant"]) == approx(list(ends[1]["vacant"]), rel=0.06)
    assert (short.totals["built"] > 0).all()
    stock = short.stock.loc[10]
    reserves = region.tables["reserve_rents"].set_index(["zone", "type"])["value"][stock.index]
    rates = np.exp(region.mu * (reserves - stock["rent"]))
    assert list(stock["vacant"] / stock["units"]) == approx(list(rates), rel=0.03)


def test_totals_by_county_add_up_and_the_green_belt_holds(region):
    path = grown(region, 0.01, [0, 10, 20])
    county = region.tables["zones"].set_index("zone")["county"]
    homes = path.stock.drop("premises", level="type").reset_index()
    units = homes.groupby(["period", homes["zone"].map(county)])["units"].sum()
    totals = path.tables()["totals_by_county"].set_index(["submarket", "period", "county"]).loc["homes"]
    assert list(totals["units"][units.index]) == approx(list(units))
    assert units[20, "west"] == approx(72_980)


def test_delayed_builders_who_foresee_all_build_what_prompt_ones_would():
    prompt, delayed = (
        grown(village(reserve_rent=7.0), 0.02, [0, 4], movers=1.0, **delay)
        for delay in ({}, {"building_delay": 4})
    )
    columns = ["built", "vacant", "mean_rent"]
    assert list(delayed.totals.loc[4, columns]) == approx(list(prompt.totals.loc[4, columns]))


def test_without_vacancies_a_delay_keeps_the_planned_rent():
    market = village().replace(options=table("zone,type,stock; only,house,98"))
    path = grown(market, 0.02, [0, 4], building_delay=4)
    assert path.totals.loc[4, "mean_rent"] == approx(10 + 2 * np.log(100 * (1.02**4 - 1) / 8))


def test_growth_that_builders_did_not_expect_raises_rents(region):
    paths = [
        grown(region.replace(budget=BUDGET), 0.008, [0, 5], building_delay=5, expectations=kind).totals.loc[5]
        for kind in ("foresight", "trend")
    ]
    assert paths[1]["built"] == approx(paths[1]["planned"])
    assert paths[1]["built"] < paths[0]["built"]
    assert paths[1]["mean_rent"] > paths[0]["mean_rent"]


def test_rents_are_never_relative_in_some_periods_only():
    market = village(reserve_rent=7.0).replace(supply=None)
    with pytest.raises(
        rb.InputError, match=r"In 10: Nothing sets the rent of 'house' in 'only'.* rent_level"
    ):
        grown(market, 0.01, [0, 1, 10])
    changes = [
        {"table": "agents", "column": "count", "grow": 0.01},
        {"setting": "rent_level.mean", "set": 11},
    ]
    rents = grown(market, 0.01, [0, 1, 10], change=changes).totals["mean_rent"]
    assert list(rents) == approx([7 + np.log(105 / 5), 7 + np.log(105 / 4), 11])
    with pytest.raises(rb.InputError, match="was only relative until now"):
        grown(town(), 0.01, [0, 1], change=changes)


def test_a_held_level_and_negative_rents_are_said():
    path = grown(town().replace(rent_level={"mean": 0.01}), 0.01, [0, 1])
    assert "held by rent_level" in str(path)
    assert any("below 0" in warning for warning in path.warnings)


def test_the_base_year_is_the_equilibrium_that_it_starts_from():
    market = rb.LandMarket(
        agents=table("agent,count,income; rich,50,2; poor,50,1"),
        zones=table("zone; east; west"),
        types=table("type; house"),
        options=table("zone,type,stock; east,house,50; west,house,50"),
        tastes=table("agent,mean_income; rich,8; poor,0"),
        attributes={"mean_income": {"of": "income", "over": "agents", "as": "mean"}},
    )
    cold = market.solve("newton").location
    for zone in "east", "west":
        pushed = market.replace(bids=pd.DataFrame({"agent": ["rich"], "zone": zone, "value": 3.0}))
        start = pushed.solve("newton")
        for path in grown(market, 0, [0, 1], start), grown(market.replace(start=start), 0, [0, 1]):
            assert path.location[1, "rich", zone, "house"] > 45
        assert list(grown(market.replace(start=start), 0, [0, 1], False).location[0]) == approx(list(cold))


def test_a_formulation_that_refuses_budgets_is_shown_as_such():
    agents = table("agent,count,income; all,100,30")
    market = village(reserve_rent=7.0).replace(agents=agents, budget={"share": 0.4, "softness": 1})
    found = rb.compare(market, ["newton", "dual"])
    assert list(found["status"]) == ["solved", "refused"]
    assert "budgets" in found.loc["dual", "message"]


@pytest.mark.parametrize("stock", [0, 10])
def test_free_entry_needs_the_stock_that_stands(stock):
    market = village(reserve_rent=7.0).replace(options=table(f"zone,type,stock; only,house,{stock}"))
    with pytest.raises(rb.InputError, match=f"{100 - stock}% of 'all' have no unit .* 'stock' in options"):
        grown(market, 0.02, [0, 4])
