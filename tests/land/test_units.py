"""A model states its money, nouns and names. They change its words, and never its numbers."""

import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.core import units_of
from rbsm_opt.core.units import Units

DOLLARS = Units("$", 1000, "year")
STATED = {
    "money": {"symbol": "€", "scale": 100, "period": "month"},
    "nouns": {"agents": "families"},
    "names": {"zone": "town", "agent": {"poor": "the poorest"}},
}
TOWNS = ["Old Town", "Northfield", "Eastgate", "", "Westbury"]


@pytest.fixture(scope="module")
def city(models):
    return rb.load(models / "prototype")


@pytest.fixture(scope="module")
def named(city):
    return city.replace(zones=city.tables["zones"].assign(town=TOWNS), **STATED)


@pytest.mark.parametrize(
    ("units", "value", "words"),
    [
        (DOLLARS, 5612.3, "$5.6 million a year"),
        (DOLLARS, -22.6394, "-$22,639 a year"),
        (DOLLARS, 999.9999, "$1 million a year"),
        (DOLLARS, 2.34e6, "$2.3 billion a year"),
        (DOLLARS, 0.0477, "$48 a year"),
        (DOLLARS, 0.0048, "$4.80 a year"),
        (DOLLARS, 0.0000123, "$0.0123 a year"),
        (DOLLARS, -0.0, "$0 a year"),
        (Units("CHF"), 1250, "CHF 1,250"),
        (Units(), 0.61234, "0.612"),
        (Units(), 22639.4, "22,639"),
    ],
)
def test_money_is_written_as_people_say_it(units, value, words):
    assert units.flow(value) == words


def test_a_share_is_a_percentage_and_a_small_one_is_not_zero():
    shares = [Units.share(x) for x in (0.0523, 1, -0.00034, -0.0, 12.5)]
    assert shares == ["5.2%", "100%", "-0.034%", "0%", "1,250%"]


def test_each_submarket_has_its_noun_and_their_sum_has_both(models):
    region = rb.load(models / "region")
    assert [region.units.noun(part) for part in ("homes", "work", "")] == [
        "households",
        "firms",
        "households and firms",
    ]
    partly = region.replace(nouns={"agents": {"homes": "households"}}, names=None).units
    assert [partly.noun(part) for part in ("homes", "work", "")] == ["households", "agents", "agents"]
    assert (partly.cluster("low"), partly.count(1, "work", "units")) == ("households in 'low'", "1 unit")


def test_names_come_from_a_column_or_by_label_and_leave_the_tables_alone(city, named):
    result = named.solve("newton")
    assert list(named.units.named(result.rents).index) == [*TOWNS[:3], "south", "Westbury"]
    assert named.units.named(result.tables()["bid_levels"])["agent"].iloc[-1] == "the poorest"
    assert named.units.named(result.location.unstack("agent")).columns.isin(["the poorest"]).any()
    assert (named.units.count(1), named.units.count(1234.4)) == ("1 family", "1,234 families")
    for name, table in city.solve("newton").tables().items():
        pd.testing.assert_frame_equal(result.tables()[name], table)


def test_two_labels_never_share_a_name(city):
    units = city.replace(names={"zone": {"north": "Hill", "east": "Hill", "west": "south"}}).units
    assert list(units.names["zone"].values()) == ["Hill (north)", "Hill (east)", "south (west)"]


def test_a_name_is_one_line_of_plain_text(city):
    assert city.replace(names={"zone": {"north": "North\r\nEnd"}}).units.name("zone", "north") == "North End"


def test_a_column_is_no_name_until_the_model_says_so(city):
    zones = city.tables["zones"].assign(name=TOWNS, names=1.0, money=2.0, nouns=TOWNS)
    assert city.replace(zones=zones).units == city.units


def test_saving_calibration_and_forecasts_carry_them(named, tmp_path):
    named.save(tmp_path / "model")
    seen = named.solve("newton").location.reset_index()
    calibrated = rb.calibrate(named, {"location": seen}, constants=True).market
    path = rb.forecast(named, {"periods": [2020, 2021]}, formulation="newton")
    path.save(tmp_path / "path")
    for market in rb.load(tmp_path / "model"), named.replace(mu=2), calibrated, path.periods[2021].model:
        assert market.units == named.units
    assert units_of(path) == units_of(rb.backcast(tmp_path / "path", {2020: seen, 2021: seen})) == named.units


def test_a_name_goes_with_its_label_or_its_column(city, named, tmp_path):
    renamed = {name: named.tables[name].replace("poor", "needy") for name in ("agents", "tastes")}
    named.replace(zones=city.tables["zones"], **renamed).save(tmp_path)
    assert not any(rb.load(tmp_path).units.names.values())


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"names": {"agent": {"por": "x"}}}, "names.agent: no agent 'por'. Did you mean 'poor'?"),
        ({"names": {"zones": "town"}}, "names.zones: no table has labels of 'zones'. Did you mean 'zone'?"),
        ({"names": {"zone": "town"}}, "no table has names in a column 'town' beside 'zone'"),
        ({"nouns": {"agents": {"homes": "households"}}}, "Give one noun for all"),
        ({"money": {"scale": 0}}, "money.scale: scale is 0. It must be above 0"),
        ({"money": {"period": "monthly"}}, "Did you mean 'month'?"),
    ],
)
def test_a_slip_is_refused(city, stated, message):
    with pytest.raises(rb.InputError) as refusal:
        city.replace(**stated)
    assert message in str(refusal.value)
