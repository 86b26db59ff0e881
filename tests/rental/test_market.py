import pickle
import re

import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.rental.schema import SCHEMA, Attribute, Income, Utility
from tests.rental.markets import ladder


def test_more_supply_lowers_rents_in_its_category_and_above_and_raises_none(tokyo):
    before = tokyo.solve()
    after = tokyo.what_if(extra_units={"Mitaka 25-45": 500}).solve()
    change = after.rents - before.rents
    assert (change[before.quality >= before.quality["Mitaka 25-45"]] < 0).all()
    assert (change <= 0).all()
    assert after.occupancy["households"].sum() == 8957
    assert after.occupancy.loc["Takao 5-25", "households"] == 0


def test_a_shorter_commute_raises_the_rent_where_it_is_shorter(tokyo):
    after = tokyo.what_if(attributes={"time": {"Mitaka 45-65": 25}}).solve().rents
    change = after - tokyo.solve().rents
    assert change["Mitaka 45-65"] > 6
    assert change["Mitaka 5-25"] == 0


def test_a_faster_line_is_the_same_as_minding_time_less(tokyo):
    faster = tokyo.what_if(attributes={"time": lambda time: time / 2}, anchor="lowest-rent")
    patient = tokyo.replace(attributes={"time": {"coefficient": -1.1}, "size": {"coefficient": 4}})
    assert faster.solve().distance(patient.solve()) < 1e-14


def test_higher_incomes_raise_every_rent_but_the_lowest(tokyo):
    richer = tokyo.what_if(income_factor=2).what_if(income_factor=0.6).solve()
    assert richer.distance(tokyo.replace(income={"low": 120, "high": 1020}).solve()) < 1e-14
    assert (richer.rents > tokyo.solve().rents).sum() == 17


def test_a_changed_market_is_not_compared_with_the_old_listings(tokyo):
    with pytest.raises(rb.InputError, match="no observed rents"):
        _ = tokyo.what_if(income_factor=2).solve().eta


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"extra_units": {"Mitaka 25-54": 5}}, "Did you mean 'Mitaka 25-45'"),
        ({"extra_units": {"Takao 5-25": -103}}, "at least -102"),
        ({"extra_units": 5}, "give a dictionary"),
        ({"attributes": {"tme": {}}}, "Did you mean 'time'"),
        ({"attributes": {"time": lambda time: [1, 2]}}, "or a Series by category, not list"),
        ({"income_factor": 0}, "above 0"),
    ],
)
def test_a_bad_change_is_explained(tokyo, change, message):
    with pytest.raises(rb.InputError, match=message):
        tokyo.what_if(**change)


def test_a_market_is_not_changed_through_what_it_hands_out(tokyo):
    before = tokyo.solve().rents
    table, settings = tokyo.categories, tokyo.settings
    table.iloc[:, :] = 1
    settings["income"]["low"] = 800
    assert tokyo.replace().solve().rents.equals(before)
    assert tokyo.solve().rents.equals(before)


def test_settings_stay_as_written_even_through_a_pickle():
    written = {"lowest_rent": {"value": 7, "free": True}, "utility": {"exponent": 1, "shift": "free"}}
    market = pickle.loads(pickle.dumps(ladder([1, 0], [2, 2], **written)))
    assert {key: market.settings[key] for key in written} == written


def test_each_way_of_writing_a_value_solves_alike():
    rents = [
        ladder([1, 0], [2, 2], lowest_rent=given).solve().rents["a"]
        for given in (7, {"value": 7}, {"value": 7, "free": True}, {"value": 7, "bounds": [1, 9]})
    ]
    assert rents == approx([300 - (293**0.5 - 1) ** 2] * 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lowest_rent": "fre"}, 'or "free"'),
        ({"lowest_rent": "free"}, "no value yet for lowest_rent"),
        ({"lowest_rent": {"value": 5, "bounds": [6, 9]}}, "outside its bounds"),
        ({"lowest_rent": {"bounds": [9, 6]}}, "leave no room"),
        ({"utility": {"exponent": 1.2}}, "at most 1"),
        ({"utility": {"form": "log", "shift": 1}}, "utility.shift: the form 'log' has no shift"),
        ({"lowest_rent": {"free": False}}, "lowest_rent: the setting 'value' is missing"),
        ({"lowest_rent": True}, "lowest_rent is true. It must be a number"),
        ({"utility": {"scale": {"bounds": [0, 9]}}}, "utility.scale.bounds: .* above 0"),
        ({"attributes": {"h": {"effects": "free", "shift": 1}}}, "attributes.h: .* both effects and shift"),
        ({"attributes": {}}, "no attributes"),
        ({"attributes": {"count": {}}}, "cannot be called 'count'"),
        ({"attributes": {"h": {"coeficient": 1}}}, "Did you mean 'coefficient'"),
        ({"attributes": {"h": {"exponent": 500}}}, "at most 10"),
        ({"attributes": {"h": {"limit": 0.5}}}, "a limit above 1"),
        ({"attributes": {"h": {"exponent": "free"}}}, "a shift above 0"),
        ({"attributes": {"h": {"quantiles": 2}}}, "applies to listings"),
        ({"listings": pd.DataFrame({"rent": [1]})}, "Keep one of them"),
        ({"tastes": pd.DataFrame({"group": ["x"], "share": [0.5]})}, "add up to 0.5"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(rb.InputError, match=message):
        ladder([1, 0], [2, 2], **settings).solve()


def test_a_market_gives_the_value_of_every_parameter():
    parameters = ladder([1, 0], [2, 2], lowest_rent="free").parameters
    assert parameters[["h.coefficient", "utility.exponent", "income.high"]].tolist() == [1, 0.5, 400]
    assert list(parameters.index[parameters.isna()]) == ["lowest_rent"]


def test_the_reference_names_every_table_column_and_setting(models):
    text, settings = (models.parent / "docs/reference/rental.md").read_text("utf-8"), SCHEMA.settings
    names = [name for table, own in SCHEMA.tables.items() for name in (table, *own.columns)]
    names += [name for section in (settings, Attribute, Utility, Income) for name in section.names()]
    assert [name for name in names if not re.search(rf"[`.]{name}[`.]", text)] == []
