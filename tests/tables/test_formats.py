import csv
import json
import tomllib

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from rbsm_opt.core.formats import encode
from rbsm_opt.tables import Table

LABELS = st.text("=+-@'\",;|\t\n .1aé区", min_size=1, max_size=6).filter(str.strip)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(lambda n: n / 1000)


def test_what_is_written_reads_back_exactly(saved):
    @settings(max_examples=120)
    @given(st.lists(st.tuples(LABELS, NUMBERS), min_size=1, max_size=4), st.sampled_from(["zone", "=name"]))
    def check(rows, name):
        frame = pd.DataFrame(rows, columns=[name, "x"])
        table = saved(encode("t.csv", frame))
        assert table.labels(name).tolist() == Table.of(frame, "t").labels(name).tolist()
        assert table.numbers("x").tolist() == frame["x"].tolist()

    check()


def test_a_label_with_a_decimal_comma_leaves_the_numbers_unambiguous(saved):
    frame = pd.DataFrame({"rooms": ["1,5"], "rent": [1.234]})
    assert saved(encode("t.csv", frame)).numbers("rent").tolist() == [1.234]


def test_labels_cannot_run_as_formulas():
    frame = pd.DataFrame({"@zone": ["=1+1", "+a", "-b", "-1"], "rent": [-1.5, np.nan, np.inf, 0.1 + 0.2]})
    assert list(csv.reader(encode("t.csv", frame).decode().splitlines())) == [
        ["'@zone", "rent"],
        ["'=1+1", "-1.5"],
        ["'+a", ""],
        ["'-b", "inf"],
        ["-1", "0.30000000000000004"],
    ]


def test_every_kind_of_column_is_written_plainly():
    columns = {
        "count": pd.array([3, None], "Int64"),
        "binds": [True, False],
        "type": pd.Categorical(["flat", None]),
        "mixed": [0.5, "x"],
    }
    frame = pd.DataFrame(columns, pd.Index(["a", "b"], name="zone"))
    assert encode("t.csv", frame) == b"zone,count,binds,type,mixed\na,3,True,flat,0.5\nb,,False,,x\n"
    assert encode("t.csv", frame[:0]) == b"zone,count,binds,type,mixed\n"
    assert encode("t.csv", pd.DataFrame({"x": [1.5, np.nan]})) == b'x\n1.5\n""\n'


def test_json_is_strict_and_toml_leaves_out_what_is_absent():
    content = {"a": np.float64(0.1), "b": {"c": np.arange(2), "d": None}, "e": np.inf}
    assert json.loads(encode("s.json", content)) == {"a": 0.1, "b": {"c": [0, 1], "d": None}, "e": None}
    assert tomllib.loads(encode("s.toml", content).decode()) == {"a": 0.1, "b": {"c": [0, 1]}, "e": np.inf}
