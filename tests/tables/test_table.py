import numpy as np
import pandas as pd
import pytest

from rbsm_opt import InputError
from rbsm_opt.tables import Table, read_table, write_folder

ZONES = pd.Index(["north", "centre"])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda t: t.positions("zone", ZONES), "line 3: no zone 'centr'. Did you mean 'centre'?"),
        (lambda t: t.index("zone"), "line 4: zone 'north' is already on line 2."),
        (lambda t: t.labels("type"), "line 3: type is blank."),
        (lambda t: t.require("count"), "line 1: no column 'count'."),
        (lambda t: t.only("zone", "type", "sizes"), "line 1: unknown column 'Size'. Did you mean 'sizes'?"),
        (lambda t: t.numbers("size"), "line 4: size is blank"),
        (lambda t: t.numbers("size", default=0, minimum=0), "line 3: size is -1.5. It must be at least 0."),
        (lambda t: t.numbers("size", default=0, above=2), "line 2: size is 2. It must be above 2."),
        (lambda t: t.numbers("size", default=0, maximum=1), "line 2: size is 2. It must be at most 1."),
        (lambda t: t.numbers("size", default=0, whole=True), "line 3: size is -1.5. It must be a whole"),
    ],
)
def test_an_error_names_file_line_and_cause(saved, action, message):
    with pytest.raises(InputError) as caught:
        action(saved("zone,type,Size\nnorth,flat,2\ncentr,,-1.5\nnorth,house,\n"))
    assert str(caught.value).startswith(f"costs.csv, {message}")


def test_blank_cells_and_absent_columns_take_their_defaults(saved):
    table = saved("zone,size\ncentre,\n,2\n")
    assert table.positions("zone", ZONES, blank_ok=True).tolist() == [1, -1]
    assert table.positions("type", ZONES, blank_ok=True).tolist() == [-1, -1]
    assert table.labels("type", blank_ok=True).tolist() == ["", ""]
    assert table.numbers("stock", default=3).tolist() == [3, 3]
    np.testing.assert_array_equal(table.numbers("size", default=np.nan, above=0), [np.nan, 2])


def test_a_table_without_rows_defines_no_labels(saved):
    with pytest.raises(InputError, match="no rows"):
        saved("zone\n").index("zone")


@pytest.mark.parametrize("dtype", [float, object, "Int64", "Float64", "category", "int64[pyarrow]"])
def test_numbers_used_as_labels_become_text(dtype):
    frame = pd.DataFrame({"zone": pd.Series([7, None], dtype=dtype), "value": [1, 2]})
    assert Table.of(frame, "costs").labels("zone", blank_ok=True).tolist() == ["7", ""]


def test_a_frame_is_copied_with_its_named_index():
    frame = pd.DataFrame({"value": [1.0, 2.0]}, pd.MultiIndex.from_product([["a"], [1, 2]], names=["x", "y"]))
    table = Table.of(frame, "costs")
    frame.iloc[0, 0] = 9
    table.numbers("value")[1] = 9
    assert table.frame(["x", "y"]).to_dict("list") == {"x": ["a", "a"], "y": ["1", "2"], "value": [1, 2]}


def test_a_row_of_a_frame_is_named_as_pandas_prints_it():
    frame = pd.DataFrame({"value": [1.0, 2.0, 3.0, np.inf]})[2:]
    with pytest.raises(InputError, match=r"^costs, row 3: value 'inf' is not finite"):
        Table.of(frame, "costs").numbers("value")


@pytest.mark.parametrize(
    ("source", "message"),
    [([1], "Pass a DataFrame"), (pd.DataFrame({"value": [1]}, ["north"]), "the index has no name")],
)
def test_what_is_not_a_labelled_frame_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        Table.of(source, "costs").frame()


def test_a_frame_and_its_saved_file_mean_what_the_table_meant(saved, tmp_path):
    table = saved("Zone;size;code;rent\n1;1.500;007;1.234\n2;0,5;12;ask\n3;;3;2,5\n")
    frame = table.frame(["zone"])
    assert frame["zone"].tolist() == ["1", "2", "3"]
    assert frame["size"].dtype == float
    write_folder(tmp_path / "out", {"t.csv": frame})
    for copy in (table, Table.of(frame, "t"), read_table(tmp_path / "out/t.csv")):
        assert copy.labels("code").tolist() == ["007", "12", "3"]
        np.testing.assert_array_equal(copy.numbers("size", default=np.nan), [1500, 0.5, np.nan])
        np.testing.assert_array_equal(copy.lenient_numbers("rent")[0], [1234, np.nan, 2.5])


def test_an_ambiguous_number_stays_unusable_in_a_frame(saved):
    with pytest.raises(InputError, match="not a number"):
        Table.of(saved("zone;size\na;1.234").frame(), "zones").numbers("size")


def test_a_suggested_label_with_a_line_break_stays_on_one_line(saved):
    with pytest.raises(InputError, match=r"Choose from 'old\\ntown'"):
        saved("zone\nx\n").positions("zone", pd.Index(["old\ntown"]))
