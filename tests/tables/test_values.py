import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbsm_opt import InputError
from rbsm_opt.tables import Table
from rbsm_opt.tables.schema import DeclaredTable, Key, Number, ValueTable

KEYS = {"agent": pd.Index(["poor", "rich"]), "zone": pd.Index(["c", "a", "b"]), "type": pd.Index(["flat"])}
ROW_KEYS = st.tuples(*(st.sampled_from(["", *known]) for known in KEYS.values()))
SCHEMA = ValueTable.over({key: Key("The key", of=key, default=None) for key in KEYS}, Number("The value"))


def declared(table):
    return DeclaredTable(table, SCHEMA, KEYS.get, {})


@settings(max_examples=40)
@given(st.dictionaries(ROW_KEYS, st.integers(-9, 9), max_size=8))
def test_each_cell_is_the_sum_of_the_rows_that_cover_it(rows):
    table = Table.of(pd.DataFrame([(*keys, v) for keys, v in rows.items()], columns=[*KEYS, "value"]), "bids")
    values, cover = declared(table).values(), declared(table).covered()
    for cell in np.ndindex(2, 3, 1):
        labels = [known[i] for known, i in zip(KEYS.values(), cell, strict=True)]
        hits = [v for keys, v in rows.items() if all(k in ("", x) for k, x in zip(keys, labels, strict=True))]
        assert (values[cell], cover[cell]) == (sum(hits), bool(hits))


def test_an_absent_key_means_all(saved):
    assert declared(saved("value,zone\n2,a")).values()[:, :, 0].tolist() == [[0, 2, 0], [0, 2, 0]]
    assert (declared(saved("value\n3")).values() == 3).all()
    assert not declared(saved("agent,zone,value\n")).covered().any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("agent,zone,value\n,a,1\npoor,a,1\n,a,2", "line 4: zone 'a' is already on line 2"),
        ("value\n1\n2", "line 3: a row without keys is already on line 2"),
        ("zones,value\na,1", "unknown column 'zones'. Did you mean 'zone'"),
        ("zone\na", "no column 'value'"),
        ("zone,value\na,1e308\n,1e308", "more than a number can hold"),
    ],
)
def test_a_value_table_that_breaks_the_rules_is_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        declared(saved(content)).values()


def test_a_keyless_last_row_that_looks_like_a_total_is_refused(saved):
    with pytest.raises(InputError, match=r"line 4: .*If it is a total"):
        declared(saved("zone,value\na,1.5\nb,2\n,3.5")).values()


def test_a_matrix_has_a_column_for_each_label_of_one_key(saved):
    table = saved("agent,a,b\npoor,1,2\nrich,,3\n")
    assert declared(table).values()[:, :, 0].tolist() == [[0, 1, 2], [0, 0, 3]]
    assert declared(table).covered()[:, :, 0].tolist() == [[False, True, True], [False, False, True]]
