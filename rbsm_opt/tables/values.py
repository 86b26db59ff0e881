"""Value tables: a key that is blank or absent means "all", and rows that cover the same cell add up."""

from collections.abc import Mapping
from math import prod

import numpy as np
import pandas as pd

from rbsm_opt.tables import limits
from rbsm_opt.tables.groups import Grouping
from rbsm_opt.tables.matrix import long_form
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.totals import agree


def value_table(table: Table, keys: Mapping[str, pd.Index]) -> np.ndarray:
    """The sum of the rows that cover each cell, with one axis per key in the order given.

    Parameters
    ----------
    table
        `value`, and a column for any of the keys. A key that is blank or absent means all.
    keys
        The labels of each key, by its name.

    Returns
    -------
    ndarray
    """
    return grouped_values(table, keys, {})


def covered(table: Table, keys: Mapping[str, pd.Index]) -> np.ndarray:
    """Whether some row covers each cell. A `value` column is allowed and not read.

    Parameters
    ----------
    table
        A column for any of the keys. A key that is blank or absent means all.
    keys
        The labels of each key, by its name.

    Returns
    -------
    ndarray of bool
        With one axis per key, in the order given.
    """
    return grouped_cover(table, keys, {})


def grouped_values(table: Table, keys: Mapping[str, pd.Index], groups: Mapping[str, Grouping]) -> np.ndarray:
    """Those of the `keys` that are `groups` choose members of another key, and have no axis."""
    table = long_form(table, keys, "value", strict=True)
    table.only(*keys, "value")
    table.require("value")
    positions = _positions(table, keys, groups)
    values = table.numbers("value")
    with np.errstate(over="ignore", invalid="ignore"):
        total = _spread(positions, values, keys, groups)
    if not np.isfinite(total).all():
        raise table.error(None, "the values add up to more than a number can hold. Use larger units.")
    _doubt_totals(table, positions, values, keys)
    return total


def grouped_cover(table: Table, keys: Mapping[str, pd.Index], groups: Mapping[str, Grouping]) -> np.ndarray:
    table = long_form(table, keys, "value", strict=True)
    table.only(*keys, *(["value"] if "value" in table else []))
    return _spread(_positions(table, keys, groups), np.ones(len(table)), keys, groups) > 0


@np.errstate(over="ignore", invalid="ignore")
def _doubt_totals(
    table: Table, positions: np.ndarray, values: np.ndarray, keys: Mapping[str, pd.Index]
) -> None:
    """A spreadsheet's totals leave keys blank, and would then be added to the very rows that they sum."""
    blank = positions < 0
    detailed = blank.sum(axis=0) == blank.sum(axis=0).min(initial=len(keys))
    if detailed.all():
        return
    for pattern in np.unique(blank[:, ~detailed], axis=1).T:
        rows = (blank == pattern[:, None]).all(axis=0)
        parts = detailed & ~blank[~pattern].any(axis=0) & (values != 0)
        groups = np.ravel_multi_index(
            tuple((positions + 1) * ~pattern[:, None]), [len(k) + 1 for k in keys.values()]
        )
        groups = np.unique(groups, return_inverse=True)[1]
        sums, counts = (np.bincount(groups, w * parts)[groups[rows]] for w in (values, 1.0))
        is_mean = counts.min() > 2 and np.ptp(values[parts]) > 0 and agree(values[rows], sums / counts).all()
        if counts.max() > 1 and (is_mean or agree(values[rows], sums).all()):
            lacks = (
                "keys"
                if pattern.all()
                else " or ".join(k for k, b in zip(keys, pattern, strict=True) if b and k in table)
            )
            table._warn(
                int(np.argmax(rows)),
                f"this row has no {lacks}, so it is added to the rows of which it is the "
                f"{'mean' if is_mean else 'sum'}. If it is a total, remove it.",
            )


def _positions(table: Table, keys: Mapping[str, pd.Index], groups: Mapping[str, Grouping]) -> np.ndarray:
    cells = prod(len(known) for key, known in keys.items() if key not in groups)
    limits.check_size(table.name, cells, limits.CELLS, "combinations of keys")
    positions = [table.positions(key, known, blank_ok=True) for key, known in keys.items()]
    table.unique(*keys)
    return np.array(positions)


def _spread(
    positions: np.ndarray, values: np.ndarray, keys: Mapping[str, pd.Index], groups: Mapping[str, Grouping]
) -> np.ndarray:
    """Rows that leave the same keys blank cannot overlap, so each such pattern is one broadcast."""
    axes = [key for key in keys if key not in groups]
    total = np.zeros([len(keys[key]) for key in axes])
    members: dict[str, np.ndarray] = dict(zip(axes, np.indices(total.shape, sparse=True), strict=True))
    members |= {name: group.codes[members[group.key]] for name, group in groups.items()}
    patterns = 2 ** np.arange(len(keys)) @ (positions < 0)
    for pattern in np.unique(patterns):
        rows, given = patterns == pattern, [key for n, key in enumerate(keys) if not pattern >> n & 1]
        part = np.zeros([1, *(len(keys[key]) + 1 for key in given)])  # the last is for members of no group
        part[0 * patterns[rows], *positions[[key in given for key in keys]][:, rows]] = values[rows]
        total += part[0, *(members[key] for key in given)]
    return total
