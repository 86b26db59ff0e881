"""Value tables: a key that is blank or absent means "all", and rows that cover the same cell add up."""

import warnings
from collections.abc import Mapping
from math import prod

import numpy as np
import pandas as pd

from rbsm_opt.tables import limits
from rbsm_opt.tables.names import quoted
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.text import InputWarning
from rbsm_opt.tables.totals import ends_in_its_sum


def value_table(table: Table, keys: Mapping[str, pd.Index]) -> np.ndarray:
    """The sum of the rows that cover each cell, with one axis per key in the order given."""
    _refuse_matrix(table, keys)
    table.only(*keys, "value")
    table.require("value")
    positions = _positions(table, keys)
    values = table.numbers("value")
    with np.errstate(over="ignore", invalid="ignore"):
        total = _spread(positions, values, keys)
    if not np.isfinite(total).all():
        raise table.error(None, "the values add up to more than a number can hold. Use larger units.")
    if ends_in_its_sum(values) and (positions[:, -1] < 0).all():
        doubt = "this row has no keys, so it is added to every cell. If it is a total, remove it."
        warnings.warn(str(table.error(len(table) - 1, doubt)), InputWarning, stacklevel=2)
    return total


def covered(table: Table, keys: Mapping[str, pd.Index]) -> np.ndarray:
    """Whether some row covers each cell. A `value` column is allowed and not read."""
    table.only(*keys, *(["value"] if "value" in table else []))
    return _spread(_positions(table, keys), np.ones(len(table)), keys) > 0


def _refuse_matrix(table: Table, keys: Mapping[str, pd.Index]) -> None:
    """A spreadsheet often has one key down the side and another across the top."""
    for header in table.others(*keys, "value"):
        for key, known in keys.items():
            if key not in table and header in known:
                raise table.error(
                    None,
                    f"the column {quoted(header)} is named after one {key}. "
                    f"Give each value a row, with the columns '{key}' and 'value'.",
                )


def _positions(table: Table, keys: Mapping[str, pd.Index]) -> np.ndarray:
    limits.check_size(table.name, prod(map(len, keys.values())), limits.CELLS, "combinations of keys")
    positions = [table.positions(key, known, blank_ok=True) for key, known in keys.items()]
    table.unique(*keys)
    return np.array(positions)


def _spread(positions: np.ndarray, values: np.ndarray, keys: Mapping[str, pd.Index]) -> np.ndarray:
    """Rows that leave the same keys blank cannot overlap, so each such group is one broadcast."""
    total = np.zeros([len(known) for known in keys.values()])
    patterns = 2 ** np.arange(len(keys)) @ (positions < 0)
    for pattern in np.unique(patterns):
        rows = patterns == pattern
        part = np.zeros([1 if pattern >> axis & 1 else size for axis, size in enumerate(total.shape)])
        part[tuple(np.maximum(positions[:, rows], 0))] = values[rows]
        total += part
    return total
