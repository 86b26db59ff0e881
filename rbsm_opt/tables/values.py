"""Value tables: a key that is blank or absent means "all", and rows that cover the same cell add up."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np
import pandas as pd

from rbsm_opt.tables import limits
from rbsm_opt.tables.layout import long_form
from rbsm_opt.tables.table import Table


@dataclass(frozen=True, eq=False)
class Grouping:
    """A column of labels, such as the county of each zone, which may stand wherever its table's key may."""

    key: str  # what the members are: "zone"
    labels: pd.Index  # in the order of first use, and named as the column
    codes: np.ndarray  # each member's position among them; -1 for a blank

    @classmethod
    def of(cls, table: Table, key: str, column: str, *, as_written: bool) -> Self:
        """Otherwise the codes 1.0 and 2.0, which pandas writes beside a blank, are the labels 1 and 2."""
        cells = table.labels(column, blank_ok=True)
        if not as_written and all(re.fullmatch(r"(\d+\.0)?", cell) for cell in cells):
            cells = np.array([cell.removesuffix(".0") for cell in cells], object)
        labels = pd.Index(pd.unique(cells[cells != ""]), name=column)
        return cls(key, labels, labels.get_indexer(pd.Index(cells)))

    @property
    def cells(self) -> np.ndarray:
        """Each member's label, or ''."""
        return np.append(self.labels.to_numpy(object), "")[self.codes]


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
    if table._origin.where is not None:
        _refuse_totals(table, positions, values)
    return total


def grouped_cover(table: Table, keys: Mapping[str, pd.Index], groups: Mapping[str, Grouping]) -> np.ndarray:
    table = long_form(table, keys, "value", strict=True)
    table.only(*keys, *(["value"] if "value" in table else []))
    return _spread(_positions(table, keys, groups), np.ones(len(table)), keys, groups) > 0


def _refuse_totals(table: Table, positions: np.ndarray, values: np.ndarray) -> None:
    """A spreadsheet's totals leave keys blank, and would be added to the very rows that they sum."""
    blank = positions < 0
    detailed = blank.sum(axis=0) == blank.sum(axis=0).min(initial=len(blank))
    for pattern in np.unique(blank[:, ~detailed], axis=1).T:
        rows = (blank == pattern[:, None]).all(axis=0)
        groups = np.unique(positions * ~pattern[:, None], axis=1, return_inverse=True)[1].ravel()
        parts = detailed & (values != 0)
        sums, counts = (np.bincount(groups, weights * parts)[groups[rows]] for weights in (values, 1.0))
        if counts.max() > 1 and np.allclose(values[rows], sums, rtol=1e-3, atol=0):
            cause = "this row has blank keys, so it would be added to the rows of which it is the sum"
            table.doubt(int(np.argmax(rows)), f"{cause}. If it is a total, remove it.")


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
