"""Columns of labels, such as the county of each zone, which may stand wherever their table's key may."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rbsm_opt.tables.table import Table


@dataclass(frozen=True, eq=False)
class Grouping:
    """A column's labels, in the order of first use, and the position among them of each member's."""

    key: str  # what the members are: "zone"
    labels: pd.Index  # named as the column
    codes: np.ndarray  # -1 for a member with a blank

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
