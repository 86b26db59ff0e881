import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land.mechanisms.economies import Economies
from rbsm_opt.scenarios.changes import Change, ChangeSettings, changed
from rbsm_opt.tables.market import inputs_of
from tests.land.cities import table, town
from tests.rental.markets import ladder

ZONES, TYPES = ["centre", "north", "south"], ["house", "flat"]


def after(market, *changes, folder=Path()):
    return changed(
        market, [Change.read(ChangeSettings.checked(change, "change"), folder) for change in changes]
    )


def test_changes_apply_in_order_to_the_selected_rows_and_leave_the_market_alone():
    market, access = town(), {"table": "zones", "column": "Access"}
    new = after(
        market,
        access | {"where": {"zone": ["north", "south"]}, "add": 1},
        access | {"times": 2},
        access | {"where": {"zone": "centre"}, "set": 7},
    )
    assert new.tables["zones"]["access"].tolist() == approx([7, 2.8, 2])
    assert market.tables["zones"]["access"].tolist() == [1, 0.4, 0]


def test_rows_can_be_selected_by_a_column_of_numbers():
    new = after(town(), {"table": "agents", "column": "count", "where": {"income": 10}, "set": 5})
    assert new.tables["agents"]["count"].tolist() == [30, 5]


STEP = st.tuples(
    st.sampled_from(["set", "add", "times"]),
    st.sampled_from([-1.5, 0.0, 2.0]),
    st.lists(st.sampled_from(ZONES), max_size=2),
    st.lists(st.sampled_from(TYPES), max_size=1),
)


@settings(max_examples=15)
@given(st.lists(STEP, min_size=1, max_size=3))
def test_a_value_table_changes_cell_by_cell_however_its_rows_overlap(steps):
    market = town(costs=table("zone,type,value; ,,0.25; ,house,0.9; north,,0.1; south,flat,0.4"))
    expected, changes = pd.DataFrame(market._data.costs[..., 0], ZONES, TYPES, copy=True), []
    for verb, value, zones, types in steps:
        old = expected.loc[sorted(set(zones)) or ZONES, types or TYPES]
        expected.update({"set": old * 0 + value, "add": old + value, "times": old * value}[verb])
        where = {key: labels for key, labels in {"zone": zones, "type": types}.items() if labels}
        changes.append({"table": "costs", "where": where, verb: value})
    assert after(market, *changes)._data.costs[..., 0] == approx(expected.to_numpy())


def test_a_value_table_that_the_model_lacks_starts_from_zero():
    new = after(town(), {"table": "subsidies", "where": {"agent": "poor", "zone": "north"}, "add": 0.5})
    assert new._data.subsidies[1, :, 1].tolist() == [0.5, 0.5]
    assert new._data.subsidies.sum() == 1


@pytest.mark.parametrize("name", ["bids", "fading_bids"])
def test_every_value_table_changes_by_cell_even_if_it_was_an_array(name):
    market = town(**{name: np.ones((3, 2, 2))})
    new = after(market, {"table": name, "where": {"zone": "north"}, "times": 3}, {"table": name, "add": 1})
    assert inputs_of(new)[name].values().mean(axis=(1, 2)).tolist() == [2, 4, 2]


def test_adding_to_values_opens_no_pair_that_could_not_trade_but_setting_does():
    market = rb.AssignmentMarket(
        buyers=table("buyer; ann; bo"), goods=table("good; x; y"), values=table("buyer,good,value; ,x,2")
    )
    raised = after(market, {"table": "values", "where": {"buyer": "ann"}, "add": 1})
    assert raised.tables["values"].to_numpy().tolist() == [["ann", "x", 3], ["bo", "x", 2]]
    opened = after(market, {"table": "values", "where": {"buyer": "ann", "good": "y"}, "set": 5})
    assert opened.solve().prices["max_price"].tolist() == [2, 5]
    reserved = after(market, {"table": "goods", "column": "reserve", "add": 0.5})
    assert reserved.tables["goods"]["reserve"].tolist() == [0.5, 0.5]


def test_rows_overwrite_by_key_and_new_keys_are_added(tmp_path):
    (tmp_path / "limits.csv").write_text("Zone;Regulation;Limit;weight\nsouth;land;7,5;land\nnorth;cap;50;\n")
    market = town(regulations=table("regulation,zone,limit; cap,centre,40; cap,north,45"))
    new = after(
        market,
        {"table": "regulations", "file": "limits.csv"},
        {"table": "agents", "rows": [{"agent": "poor", "income": 12}, {"agent": "rich", "count": 20}]},
        folder=tmp_path,
    )
    assert new.tables["regulations"][["zone", "limit", "weight"]].to_numpy().tolist() == [
        ["centre", 40, ""],
        ["north", 50, ""],
        ["south", 7.5, "land"],
    ]
    assert new.tables["agents"].to_numpy().tolist() == [["rich", 20, 30], ["poor", 70, 12]]


def test_a_table_without_keys_is_replaced_by_its_rows(models):
    market = rb.load(models / "tokyo").replace(income=None, incomes=pd.DataFrame({"income": [200, 800]}))
    new = after(market, {"table": "incomes", "rows": pd.DataFrame({"income": [300, 400, 900]})})
    assert new.tables["incomes"]["income"].tolist() == [300, 400, 900]
    with pytest.raises(rb.InputError, match="would replace all 2 of the table"):
        after(market, {"table": "incomes", "rows": [{"income": 200}]})


def test_rows_of_rental_costs_leave_the_other_categories_alone():
    costs = pd.DataFrame({"category": ["a", "b", "c", "c"], "units": 5, "cost": [90, 20, 10, 15]})
    market = ladder([3, 2, 1, 0], [5, 5, 10, 5], costs=costs)
    new = after(market, {"table": "costs", "rows": [{"category": "b", "cost": 30}]})
    pd.testing.assert_frame_equal(new.tables["costs"], market.tables["costs"].replace(20, 30))
    with pytest.raises(rb.InputError, match="'c' has more steps"):
        after(market, {"table": "costs", "rows": [{"category": "c", "units": 5, "cost": 10}]})


def test_rows_tables_and_settings_can_be_removed(models):
    market = rb.load(models / "prototype")
    new = after(
        market,
        {"table": "regulations", "where": {"regulation": "land"}, "remove": True},
        {"table": "costs", "remove": True},
        {"setting": "rent_level", "remove": True},
    )
    assert set(new.tables["regulations"]["regulation"]) == {"dwellings"}
    assert "costs" not in new.tables
    assert "rent_level" not in new.settings


def test_settings_are_reached_by_dotted_names():
    rules = [{"mean": 1, "agent": "rich"}, {"mean": 2, "agent": "poor"}]
    new = after(
        town(lambda_=2, rent_level=rules),
        {"setting": "lambda", "times": 3},
        {"setting": "economies.scale", "set": 0.01},
        {"setting": "rent_level.2.mean", "add": 1},
    )
    assert (new._data.lambda_, Economies.of(new._data).coefficients[0, 0]) == (6, 0.01)
    assert [rule["mean"] for rule in new.settings["rent_level"]] == [1, 3]


def test_new_numbers_are_not_doubted_for_looking_like_a_total_or_a_code():
    market = town(costs=table("zone,type,value; north,house,0.25; north,flat,0.25; ,,0"))
    assert after(market, {"table": "costs", "add": 0.5})._data.costs[1, :, 0].tolist() == [0.75, 0.75]
    many = after(market, {"table": "agents", "column": "count", "where": {"agent": "poor"}, "set": 9999})
    assert many._data.counts.tolist() == [30, 9999]


def test_a_slip_in_a_change_is_still_doubted_unless_it_is_confirmed(tmp_path):
    market = town(costs=table("zone,value; centre,1; north,2; south,3"))
    zone, dearer = {"table": "zones", "rows": {"zone": "east", "access": 1}}, {"table": "costs", "times": 2}
    with pytest.raises(rb.InputError, match="no row covers zone 'east'"):
        after(market, dearer, zone)
    gap = {"table": "costs", "where": {"zone": "north"}, "remove": True}
    with pytest.raises(rb.InputError, match="add as_is = true to the change"):
        after(market, gap)
    assert after(market, gap | {"as_is": True})._data.costs[:, 0, 0].tolist() == [1, 0, 3]
    (tmp_path / "new.csv").write_text("zone,access\ncentre,1\nnorth,-999\n")
    with pytest.raises(rb.InputError, match=r"new\.csv, line 3"):
        after(market, {"table": "zones", "file": "new.csv"}, folder=tmp_path)


COUNT = {"table": "agents", "column": "count"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (COUNT, "needs one of 'set', 'add'"),
        (COUNT | {"set": 1, "add": 2}, "both 'set' and 'add'"),
        (COUNT | {"time": 2}, "Did you mean 'times'"),
        (COUNT | {"times": "2"}, "a number, without quotes"),
        (COUNT | {"set": np.nan}, "a finite number"),
        (COUNT | {"set": 1, "where": {"agent": "por"}}, "no agent 'por' in 'agents'. Did you mean 'poor'"),
        (COUNT | {"set": 1, "where": {"zone": "north"}}, "no column 'zone' in 'agents'"),
        (COUNT | {"set": 1, "where": {"agent": "poor", "income": 30}}, "no row of 'agents' matches"),
        (COUNT | {"set": 1, "where": {"agent": []}}, "must be a label"),
        (COUNT | {"remove": True}, "'column' does not go with 'remove'"),
        ({"table": "agents", "set": 1}, "name a 'column' of 'agents'"),
        ({"table": "agent", "set": 1}, "no table 'agent'. Did you mean 'agents'"),
        ({"table": "mu", "set": 1}, "no table 'mu'"),
        ({"table": "regulations", "column": "limit", "set": 1}, "has no table 'regulations'"),
        ({"table": "subsidies", "times": 2}, "no values here"),
        ({"table": "costs", "where": {"agent": "poor"}, "add": 2}, "no column 'agent' in 'costs'"),
        ({"table": "zones", "rows": [{"zone": "north", "acess": 1}]}, "Did you mean 'access'"),
        ({"table": "zones", "rows": [{"zone": "north", "access": 1}] * 2}, "two of the rows"),
        ({"table": "zones", "rows": [{"access": 1}]}, "no column 'zone'"),
        ({"table": "zones", "rows": []}, "no rows"),
        ({"table": "zones", "file": "absent.csv"}, "absent.csv"),
        ({"setting": "lamda", "set": 1}, "Did you mean 'lambda'"),
        ({"setting": "reserve_rent", "times": 2}, "does not state 'reserve_rent'"),
        ({"setting": "mu.x", "set": 2}, "'mu' is not one section"),
        ({"setting": "mu", "set": 2, "where": {}}, "'where' does not go with 'setting'"),
    ],
)
def test_a_wrong_change_is_refused_with_its_remedy(change, message):
    with pytest.raises(rb.InputError, match=re.escape(message)):
        after(town(), change)


def test_an_error_names_the_file_and_the_key(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text(
        'format = 1\n[[scenario]]\nname = "a"\n[[scenario.change]]\n'
        'table = "costs"\nwhere = { zone = "nort" }\nadd = 1\n'
    )
    with pytest.raises(rb.InputError, match=r"plan\.toml, scenario\.1\.change\.1\.where: no zone 'nort'"):
        rb.sweep(town(), path)
