import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import forecasting
from rbsm_opt.forecasting import markets
from tests.land.cities import random_city, table, town

COUNT = {"table": "agents", "column": "count"}
GROWTH = COUNT | {"times": 1.2}
MEAN_INCOME = {
    "attributes": {"mean_income": {"of": "income", "over": "agents", "as": "mean"}},
    "tastes": table("agent,access,space,mean_income; rich,1.5,2,0.06; poor,0.8,0.5,0.01"),
}
ONE_CLUSTER = {"agents": table("agent,count; all,100"), "tastes": table("agent,access,space; all,1,2")}
CAP = table("regulation,zone,limit; cap,centre,30")


def run(market, *changes, between=None, **scenario):
    scenario = {"periods": [0, 1, 2], "change": list(changes)} | scenario
    return rb.forecast(market, scenario, between=between, formulation="newton")


def logit(profits):
    return np.exp(profits) / np.exp(profits).sum()


def profits(access):
    """Of the town with one cluster, up to a constant: its bid less the cost."""
    return np.array(access)[:, None] + 2 * np.array([1, 0.5]) - [0.9, 0.4]


def values(frame):
    return approx(frame.to_numpy(), abs=1e-7)


def test_the_base_year_is_the_models_own_equilibrium(models):
    market = rb.load(models / "prototype")
    found = rb.forecast(market, models / "prototype/scenarios/growth.toml", formulation="newton")
    assert found.location[2025].to_numpy() == values(market.solve("newton").location)
    assert found.totals["households"].tolist() == approx([100 * 1.01**n for n in (0, 5, 10, 15)])


def test_new_units_become_stock_and_each_vintage_is_a_logit_of_its_own_profits():
    railway = {"table": "zones", "column": "access", "where": {"zone": "south"}, "set": 2, "at": 2}
    found = run(town(**ONE_CLUSTER), GROWTH, railway)
    expected = 120 * logit(profits([1, 0.4, 0])) + 24 * logit(profits([1, 0.4, 2]))
    assert found.periods[2].units.to_numpy() == approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_city_without_change_stays_at_rest(seed):
    dynamics = {"movers": [1, 0.1][seed % 2], "lagged": seed % 4 < 2, "building_delay": seed % 3}
    found = run(random_city(seed), **dynamics)
    assert found.location[2].to_numpy() == approx(found.location[0].to_numpy(), abs=1e-5)
    assert found.totals["built"][[1, 2]].tolist() == [0, 0]


@pytest.mark.parametrize("delay", [0, 1])
def test_redevelopment_frees_room_under_a_full_limit_and_rebuilds_the_same_city(models, delay):
    found = run(rb.load(models / "prototype"), redevelopment=0.1, movers=0.2, building_delay=delay)
    first, last = found.periods[0], found.periods[2]
    assert last.new_units.to_numpy() == values(0.1 * first.new_units)
    assert last.rents.to_numpy() == values(first.rents)
    assert last.regulations.to_numpy() == values(first.regulations)
    assert last.households["movers"].sum() == approx(100 * (1 - 0.9 * 0.8))


@pytest.mark.parametrize("seed", range(8, 12))
def test_households_and_units_balance_in_a_random_city(seed):
    changes = [COUNT | {"where": {"agent": "a1"}, "times": [0.9, 1.1]}, {"setting": "reserve_rent", "set": 0}]
    city = random_city(seed).replace(regulations=None)
    tables = run(city, *changes, movers=0.3, redevelopment=0.02, building_delay=seed % 2).tables()
    stock = tables["rents"].set_index(["period", "zone", "type"])
    people = tables["households"].set_index(["period", "agent"])
    located = tables["location"].set_index(["period", "agent", "zone", "type"])["count"]
    for year in (1, 2):
        now, flows = stock.loc[year], people.loc[year]
        assert now.eval("units + demolished - added - built").to_numpy() == values(stock.loc[year - 1].units)
        assert located[year].groupby(["zone", "type"], sort=False).sum().to_numpy() == values(
            now.eval("units - vacant")
        )
        assert located[year].groupby("agent", sort=False).sum().to_numpy() == values(flows["count"])
        assert flows.eval("stayers + movers + departures").to_numpy() == values(people.loc[year - 1]["count"])


def test_a_period_that_loses_units_is_refused(monkeypatch):
    options = markets.with_options
    monkeypatch.setattr(markets, "with_options", lambda market, stock: options(market, stock=0.999 * stock))
    with pytest.raises(rb.ConvergenceError, match="In 1: The unit balance is off"):
        run(town(), GROWTH)


def test_stayers_keep_their_homes_while_movers_answer_a_shock():
    market = town(agents=table("agent,count,mobility; rich,30,0; poor,35,0.5; young,35,0.2"))
    shock = {"table": "subsidies", "where": {"agent": "poor", "zone": "south"}, "set": 30}
    found = run(market, shock, periods=[0, 2], movers="mobility")
    before, now = found.location[0], found.location[2]
    assert now["rich"].to_numpy() == values(before["rich"])
    assert found.periods[2].households["movers"].tolist() == approx([0, 35 * 0.75, 35 * 0.36])
    assert now["young"]["south"].to_numpy() == values(0.64 * before["young"]["south"])  # all outbid


def test_stayers_count_in_attributes_with_the_models_own():
    market = town(**MEAN_INCOME, stayers=table("agent,zone,type,value; rich,south,house,9"))
    period = run(market, COUNT | {"where": {"agent": "poor"}, "add": 30}, movers=0.2).periods[2]
    rich, poor = (period.location[agent]["south"].sum() for agent in ("rich", "poor"))
    expected = (30 * (rich + 9) + 10 * poor) / (rich + 9 + poor)
    assert period.attributes.loc["south", "mean_income"] == approx(expected)
    assert period.equilibrium.attributes.loc["south", "mean_income"] == approx(expected)


def test_a_shrinking_cluster_leaves_its_homes_to_a_growing_one_and_may_vanish():
    swap = COUNT | {"where": {"agent": "rich"}, "set": [10, 0]}
    found = run(town(), swap, COUNT | {"where": {"agent": "poor"}, "set": [90, 100]}, movers=0.05)
    assert found.totals["departures"].tolist() == [0, 20, 10]
    assert found.location[2]["poor"].to_numpy() == approx(found.periods[0].units.to_numpy().ravel())


def test_a_shrinking_city_needs_a_reserve_rent_and_then_has_vacancies_that_growth_fills_first():
    decline = COUNT | {"times": [0.8, 1.5]}
    with pytest.raises(rb.InfeasibleError, match=r"In 1: The stock exceeds .* Set reserve_rent"):
        run(town(), decline)
    found = run(town(reserve_rent=0.5, rent_level={"mean": 3}), decline)
    assert found.totals["vacant"].tolist() == approx([0, 20, 0])
    assert found.totals["built"].tolist() == approx([100, 0, 20])
    slump = found.periods[1]
    assert (slump.vacant / slump.units).to_numpy() == values(np.exp(0.5 - slump.rents))
    assert found.rent_basis.tolist() == ["held", "market", "held"]
    assert not found.warnings


def test_a_rent_level_holds_until_vacancies_bring_rents_below_it():
    """With one option, vacancies alone would give a rent of reserve - ln(vacant share) / mu."""
    market = town(options=table("zone,type,stock; centre,house,100"), reserve_rent=1, rent_level={"mean": 3})
    found = run(market, COUNT | {"times": [0.99, 0.8 / 0.99]}, movers=0.1)
    assert found.totals["mean_rent"].tolist() == approx([3, 3, 1 + np.log(5)])
    relative = run(market.replace(rent_level=None), COUNT | {"times": 0.9}, movers=0.1)
    assert relative.totals["mean_rent"].tolist() == approx([0, 0, 0], abs=1e-8)
    assert relative.periods[2].equilibrium.relative_rents


@pytest.mark.parametrize("redevelopment", [0, 0.05])
def test_clusters_that_move_at_different_rates_keep_their_rents(redevelopment):
    market = town(agents=table("agent,count,moves; rich,30,0.02; poor,70,0.4"), rent_level={"mean": 3})
    found = run(market, movers="moves", redevelopment=redevelopment)
    assert found.periods[2].rents.to_numpy() == values(found.periods[0].rents)
    assert found.households["level"][2].to_numpy() == values(found.households["level"][0])


def test_what_newcomers_do_to_the_surplus_of_others_does_not_depend_on_how_many_move():
    market = town(**ONE_CLUSTER, rent_level={"mean": 3})
    few, everyone = (run(market, GROWTH, movers=share).households["surplus"] for share in (0.1, 1))
    assert few.to_numpy() == values(everyone)


def test_rent_rules_speak_of_the_whole_city_however_few_move():
    curve = town(rent_level={"mean": 2, "at_units": 100, "elasticity": 0.5})
    assert run(curve, GROWTH, movers=0.1).totals["mean_rent"].tolist() == approx([2, 2 * 1.2**2, 2 * 1.44**2])
    stock = table("zone,type,stock; centre,house,125")
    empty = run(town(options=stock, reserve_rent=1), movers=0.1)
    assert empty.totals["mean_rent"].tolist() == approx([1 + np.log(5)] * 3)


@pytest.mark.parametrize("error", [-1e-9, 0, 1e-9])
def test_a_limit_that_is_full_within_the_solvers_tolerance_closes_its_zone(error):
    nudge = {"table": "regulations", "column": "limit", "times": 1 + error, "at": 1}
    found = run(town(regulations=CAP), GROWTH, nudge, movers=0.3)
    assert found.new_units[2]["all"]["centre"].tolist() == [0, 0]
    assert found.regulations.loc[(2, "cap", "centre"), "shadow_price"] == np.inf
    assert not found.warnings


def test_stock_above_a_lowered_limit_stays_only_on_request_and_is_not_rebuilt():
    downzoning = {"table": "regulations", "column": "limit", "set": 25}
    with pytest.raises(rb.InfeasibleError, match="In 1: The existing stock already breaks 'cap'"):
        run(town(regulations=CAP), downzoning, redevelopment=0.1)
    found = run(town(regulations=CAP), downzoning, redevelopment=0.1, grandfather=True)
    assert found.regulations["used"].tolist() == approx([30, 27, 25])
    assert found.warnings == (
        "In 1: Older stock breaks 'cap' in 'centre', and stays because of grandfather.",
    )


def test_a_scenario_adds_and_demolishes_stock_and_redevelops_by_type():
    stock = {"table": "options", "column": "stock"}
    project = stock | {"where": {"zone": "south", "type": "flat"}, "add": 4, "at": 1}
    clearance = stock | {"where": {"zone": "north"}, "set": 0, "at": 2}
    types = table("type,space,wear; house,1,0.1; flat,0.5,0")
    found = run(town(types=types), project, clearance, redevelopment="wear", movers=0.1)
    houses = found.periods[0].units["house"].sum()
    assert found.totals.loc[1, ["added", "demolished", "built"]].tolist() == approx(
        [4, 0.1 * houses, 0.1 * houses - 4]
    )
    assert found.stock.loc[(2, "north"), "demolished"].to_numpy() == values(found.units.loc[1, "north"])


def test_lagged_bids_see_last_periods_attributes_and_an_empty_zone_is_like_the_city():
    closed = town(**MEAN_INCOME, regulations=table("regulation,zone,limit; belt,south,0"))
    opening = {"table": "regulations", "remove": True}
    found = run(closed, GROWTH, opening, periods=[0, 1], lagged=["mean_income"])
    known = found.periods[0].attributes["mean_income"]
    assert np.isnan(known["south"])
    by_hand = town(
        agents=table("agent,count,income; rich,36,30; poor,84,10"),
        zones=closed.tables["zones"].assign(mean_income=known.fillna(16).to_numpy()),
        options=found.periods[0].units.stack().rename("stock").reset_index(),
        tastes=MEAN_INCOME["tastes"],
    )
    assert found.location[1].to_numpy() == values(by_hand.solve("newton").location)
    assert found.periods[1].attributes.loc["south", "mean_income"] != approx(16, abs=0.1)


def test_delayed_building_answers_the_rents_of_the_period_in_which_it_was_decided():
    railway = {"table": "zones", "column": "access", "where": {"zone": "south"}, "set": 2, "at": 1}
    found = run(town(**ONE_CLUSTER), COUNT | {"add": 10}, railway, periods=[0, 1, 2, 3], building_delay=2)
    for year, decided in {1: 0, 2: 0, 3: 1}.items():
        expected = 10 * logit(found.periods[decided].rents.to_numpy() - [0.9, 0.4])
        assert found.new_units[year].to_numpy() == approx(expected.ravel())
    assert found.periods[1].rents.loc["south", "flat"] > found.periods[1].rents.loc["centre", "flat"]


def test_builders_who_follow_the_trend_build_too_little_in_a_boom_and_too_much_after_it():
    boom = COUNT | {"set": [120, 125]}
    market = town(**ONE_CLUSTER, reserve_rent=0)
    totals = run(market, boom, building_delay=1, expectations="trend", movers=0.5).totals
    assert totals[["planned", "built", "vacant"]].to_numpy() == approx(
        np.array([[0, 100, 0], [0, 20, 0], [20, 20, 15]])
    )


@pytest.mark.parametrize("delay", [0, 1])
def test_one_submarket_builds_while_another_empties(delay):
    market = town(
        agents=table("agent,count,submarket; rich,30,houses; poor,70,flats"),
        types=table("type,space,submarket; house,1,houses; flat,0.5,flats"),
        reserve_rent=0,
    )
    changes = [COUNT | {"where": {"agent": agent}, "add": n} for agent, n in {"rich": 5, "poor": -5}.items()]
    period = run(market, *changes, movers=0.2, building_delay=delay).periods[2]
    assert period.units.sum().tolist() == approx([40, 70])
    assert period.vacant.sum().tolist() == approx([0, 10])


def test_a_callback_sees_the_scenarios_changes_and_its_own_last():
    seen = []

    def transport(year, model, last):
        zones = model.tables["zones"]
        seen.append((year, last.year, model.tables["agents"]["count"].sum(), zones["access"][0]))
        return model.replace(zones=zones.assign(access=zones["access"] / 2))

    found = run(town(), GROWTH, between=transport)
    assert seen == [(1, 0, 120, 1), (2, 1, 144, 0.5)]
    stated = run(town(), GROWTH, {"table": "zones", "column": "access", "times": 0.5})
    assert found.location.to_numpy() == values(stated.location)


@pytest.mark.parametrize(
    ("callback", "kind", "message"),
    [
        (lambda *_: town(), rb.InputError, "base year's stock"),
        (lambda *_: pd.DataFrame(), rb.InputError, "returned a DataFrame"),
        (lambda *_: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_faulty_callback_keeps_the_earlier_periods(callback, kind, message):
    with pytest.raises(kind, match=message) as raised:
        run(town(), between=callback)
    assert list(raised.value.forecast.periods) == [0]


def test_changes_are_timed_by_period_by_range_and_by_a_column():
    rows = [{"period": 2020, "agent": "rich", "income": 1}, {"period": 2031, "agent": "rich", "income": 2}]
    found = run(
        town(),
        COUNT | {"where": {"agent": "rich"}, "grow": [0.1, 0.2], "from": 2022},
        COUNT | {"where": {"agent": "poor"}, "add": 1, "until": 2030},
        {"table": "agents", "rows": rows},
        periods=[2020, 2021, 2030, 2031],
    )
    counts = found.households["count"].unstack()
    assert counts["rich"].tolist() == approx([30, 30, 30 * 1.1**9, 36 * 1.1**9])
    assert counts["poor"].tolist() == [70, 71, 72, 72]
    assert [period.model.tables["agents"]["income"][0] for period in found.periods.values()] == [1, 1, 1, 2]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"periods": [2030, 2020]}, "rising whole numbers"),
        ({"mover": 0.1}, "Did you mean 'movers'"),
        ({"movers": 10}, "movers is 10"),
        ({"movers": "mobility"}, "no column 'mobility'"),
        ({"movers": "income"}, "'income' is a share a year"),
        ({"redevelopment": "age"}, "no column 'age'"),
        ({"lagged": ["income"]}, "lagged cannot be 'income'"),
        ({"expectations": "trend"}, "only with a building_delay"),
        ({"change": [GROWTH | {"at": 5}]}, "5 is not a period"),
        ({"change": [GROWTH | {"from": 5}]}, "falls in no period"),
        ({"change": [COUNT | {"set": [1, 2, 3]}]}, "3 values for 1 and 2"),
        ({"change": [COUNT | {"grow": 1.02}]}, "For 2%, write 0.02"),
        ({"periods": [2020, 20300], "change": [COUNT | {"grow": 0.05}]}, "Check the periods"),
        ({"change": [COUNT | {"grow": 0.1, "at": 0}]}, "nothing grows in the base year"),
        ({"change": [GROWTH, COUNT | {"set": 50}]}, "undoes the earlier change to agents.count"),
        ({"change": [COUNT | {"set": 50, "at": 2}, COUNT | {"grow": 0.1}]}, "gives agents.count for 2"),
        (
            {"change": [{"table": "agents", "rows": [{"agent": "rich", "count": 9}]}, COUNT | {"grow": 0.1}]},
            "gives agents.count for 1",
        ),
        ({"change": [{"setting": "supply.years", "set": 3}]}, "the years between periods"),
        ({"change": [GROWTH | {"where": {"agent": "x"}, "at": 2}]}, "no agent 'x'"),
    ],
)
def test_a_wrong_scenario_is_refused_before_anything_is_solved(scenario, message, monkeypatch):
    monkeypatch.setattr(forecasting.Simulation, "_solve", None)
    with pytest.raises(rb.InputError, match=re.escape(message)):
        run(town(), **scenario)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"movers": 0}, "In 1: Nobody moves or arrives"),
        ({"change": [COUNT | {"add": -20}]}, r"In 2: .* count is -10"),
        (
            {"change": [{"table": "zones", "rows": [{"zone": "new", "access": 1}]}]},
            "zones are not those of 0",
        ),
    ],
)
def test_a_period_that_cannot_be_stated_is_named(scenario, message):
    with pytest.raises(rb.InputError, match=message):
        run(town(reserve_rent=0), **scenario)


def test_a_count_that_looks_like_a_code_by_chance_is_not_doubted():
    change = {"table": "agents", "column": "count", "where": {"agent": "poor"}, "add": 9929}
    path = rb.forecast(town(), {"periods": [2020, 2021], "change": change}, formulation="newton")
    assert path.households.loc[(2021, "poor"), "count"] == 9999
