"""Columns of labels, such as the county of each zone, which may stand wherever their table's key may."""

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
    def of(cls, table: Table, key: str, column: str) -> Self:
        cells = table.labels(column, blank_ok=True)
        labels = pd.Index(pd.unique(cells[cells != ""]), name=column)
        return cls(key, labels, labels.get_indexer(pd.Index(cells)))

    @property
    def cells(self) -> np.ndarray:
        """Each member's label, or ''."""
        return np.append(self.labels.to_numpy(object), "")[self.codes]
