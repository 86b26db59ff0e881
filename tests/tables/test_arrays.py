"""A value table may be given as an array, which is kept as one."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.assignment.schema import SCHEMA
from rbsm_opt.tables import limits
from rbsm_opt.tables.market import Inputs, inputs_of

VALUES = np.array([[9, 5], [8, 7], [4, np.nan]])


def sides(buyers, goods):
    return {
        "buyers": pd.DataFrame({"buyer": [f"b{n}" for n in range(buyers)]}),
        "goods": pd.DataFrame({"good": [f"g{n}" for n in range(goods)]}),
    }


def test_reading_makes_one_copy_and_no_rows():
    values, tables = np.random.default_rng(0).normal(0, 5000, (1000, 1000)), sides(1000, 1000)
    tracemalloc.start()
    table = Inputs(SCHEMA, tables | {"values": values})["values"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * values.nbytes
    assert np.array_equal(table.array, values)
    assert not np.shares_memory(table.array, values)


def test_it_is_saved_as_rows_and_follows_its_labels_when_they_move(tmp_path):
    market = rb.AssignmentMarket(**sides(3, 2), values=np.ma.masked_equal(np.nan_to_num(VALUES), 0))
    assert inputs_of(market.replace())["values"].array is inputs_of(market)["values"].array
    assert "values: 5 rows" in str(inputs_of(market))
    market.save(tmp_path)
    for each in market, rb.load(tmp_path), market.replace(buyers=market.tables["buyers"][::-1]):
        assert each.tables["values"].to_numpy().tolist()[-2:] == [["b1", "g1", 7], ["b2", "g0", 4]]
        assert each.solve().prices[["min_price", "max_price"]].to_numpy().tolist() == [[4, 9], [0, 7]]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (np.inf, "values, buyer 'b1' with good 'g0': value 'inf' is not finite"),
        (-999, "buyer 'b1' with good 'g0': value -999 is far from the rest"),
        ("ask", "Give an array of numbers"),
    ],
)
def test_a_wrong_cell_is_named_by_its_labels(cell, message):
    with pytest.raises(rb.InputError, match=message):
        rb.AssignmentMarket(**sides(3, 2), values=np.array([[9, 5], [cell, 7], [4, 1]], object))


def test_too_many_pairs_are_refused_before_they_are_copied():
    side = int(limits.CELLS**0.5) + 1
    with pytest.raises(rb.InputError, match="more than the limit of 200,000,000"):
        rb.AssignmentMarket(**sides(side, side), values=np.broadcast_to(1.0, (side, side)))
