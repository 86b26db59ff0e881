import numpy as np
import pandas as pd
import pytest

from rbsm_opt import InputError
from rbsm_opt.tables import Table


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("zone,value\na,1.234", 1.234),
        ("value\n1.234", 1.234),
        ("zone;value\na;0,234", 0.234),
        ("zone;value\na;1234,567", 1234.567),
        ("zone;value\na;1 234,567", 1234.567),
        ("zone;value\na;1.234.567", 1234567),
        ('zone,value\na,"12,34,567.5"', 1234567.5),
        ("zone;value\na;1,234\nb;0,5", 1.234),
        ("zone;value\na;1,234\nb;0.5", 1234),
        ("zone;value\na;1.234\nb;0,5", 1234),
        ("zone;value\na;1,234", 1.234),
        ("zone;value\n101.02;1,234", 1.234),
        ('zone,value\na,"1,234"', 1234),
        ("zone;value\na;1.234\nb;880", 1234),
        ("zone\tvalue\na\t$1,234", 1234),
        ("zone,value\na,+1e+3", 1000),
        ("zone,value\na,5.", 5),
        ("zone,value\na,TRUE\nb,FALSE", 1),
    ],
)
def test_the_file_itself_settles_the_decimal_mark(saved, content, expected):
    assert saved(content).numbers("value")[0] == expected


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("zone;value\na;7.995", 7.995, 7995),
        ("zone;size;value\na;0,5;7.995", 7.995, 7995),
        ("zone;size;value\na;0.5;7.995", 7.995, 7995),
        ("zone;size;value\na;0.5;1,234", 1234, 1.234),
        ("zone,value\na,1.950\nb,880", 1.95, 1950),
        ("zone,value\na,$1.950", 1.95, 1950),
        ("zone\tvalue\na\t-1.234", -1.234, -1234),
        ('zone,size,value\na,"0,5",1.234', 1.234, 1234),
        ("size;age;value\n0,5;0.5;1.234", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_is_refused_until_the_setting_decides(saved, content, point, comma):
    for read in (saved(content).numbers, saved(content).lenient_numbers):
        with pytest.raises(InputError, match=f"line 2: .* ambiguous: it is {point} .* {comma} .* decimal ="):
            read("value")
    assert saved(content, decimal=".").numbers("value")[0] == point
    assert saved(content, decimal=",").numbers("value")[0] == comma


def test_a_column_may_not_mix_decimal_marks(saved):
    with pytest.raises(InputError, match=r"line 4: value '2\.5' does not fit the decimal comma"):
        saved("zone;value\na;0,5\nb;1,5\nc;2.5").numbers("value")
    with pytest.raises(
        InputError, match="line 2: value '0,5' does not fit the decimal point that the setting"
    ):
        saved("zone;value\na;0,5", decimal=".").numbers("value")


@pytest.mark.parametrize(
    "cell", ["inf", "1e999", "#REF!", "2200+", "1_000", "1 2", "1.2.3", "0x10", "5²", "TRUE"]
)
def test_what_is_not_a_finite_number_is_refused_even_with_a_default(saved, cell):
    with pytest.raises(InputError, match=r"line 3: value '.*' is not (a number|finite)"):
        saved(f"zone,value\na,1\nb,{cell}").numbers("value", default=0)


def test_percentages_do_not_mix_with_plain_numbers(saved):
    with pytest.raises(InputError, match="line 3: value '12%' has a unit"):
        saved("zone,value\na,1\nb,12%").numbers("value")


def test_nor_with_those_that_are_kept_as_numbers():
    with pytest.raises(InputError, match="row 1: value '12%' has a unit"):
        Table.of(pd.DataFrame({"value": [5, "12%"]}), "costs").numbers("value")


def test_a_census_marks_its_top_and_bottom_codes(saved):
    table = saved('zone,rent\na,"2,200+"\nb,950\nc,-\nd,100-')
    np.testing.assert_array_equal(
        table.numbers("rent", default=np.nan, top_codes=True), [2200, 950, np.nan, 100]
    )
    assert table.top_coded("rent").tolist() == [True, False, False, True]


def test_lenient_reading_says_why_a_cell_is_unusable(saved):
    values, reasons = saved("id,rent\n1,2.5\n2,\n3,ask\n4,1e999").lenient_numbers("rent")
    np.testing.assert_array_equal(values, [2.5, np.nan, np.nan, np.nan])
    assert reasons.tolist() == ["", "blank", "not a number", "not finite"]
