"""Categories of dwellings: their attributes, and the summary of their listed rents."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.parameters import Array
from rbsm_opt.tables import Settings, Table, column_key

COLUMNS = ("category", "count", "mean", "sd")


@dataclass(frozen=True)
class Categories:
    """Arrays by category. An attribute holds numbers, or labels as objects."""

    index: pd.Index
    counts: Array
    attributes: Mapping[str, Array]
    means: Array | None = None
    deviations: Array | None = None  # of a sample: the sum of squares is divided by count - 1

    def observed(self) -> tuple[Array, Array]:
        """The mean rents, and each category's sum of squares around its mean."""
        if self.means is None or self.deviations is None:
            raise InputError(
                "This market has no observed rents. Add the columns 'mean' and 'sd' to its categories, "
                "or give it listings."
            )
        return self.means, (self.counts - 1) * self.deviations**2

    def series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.index, name=name, copy=True)

    def frame(self) -> pd.DataFrame:
        """The table `categories`, indexed by category."""
        rents = {} if self.means is None else {"mean": self.means, "sd": self.deviations}
        return pd.DataFrame({**self.attributes, "count": self.counts, **rents}, self.index, copy=True)


def read_categories(table: Table, attributes: Settings) -> Categories:
    """Summaries as the user gives them. Columns that no attribute names are remarks."""
    index = table.index("category")
    counts = table.numbers("count", minimum=1, maximum=1e12, whole=True).astype(np.int64)
    columns = {
        name: table.labels(name) if holds_labels(table, attributes, name) else table.numbers(name)
        for name in attributes
    }
    if "mean" not in table and "sd" not in table:
        return Categories(index, counts, columns)
    deviations = table.numbers("sd", minimum=0, maximum=1e100)
    return Categories(index, counts, columns, table.numbers("mean", above=0, maximum=1e100), deviations)


def holds_labels(table: Table, attributes: Settings, name: str) -> bool:
    """Whether an attribute names places or kinds: it has `effects`, or no settings and mostly text."""
    if column_key(name) in (*COLUMNS, "income", "utility"):
        raise attributes.error(name, f"an attribute cannot be called '{name}'. Rename its column.")
    require_column(table, attributes, name, name)
    section = attributes.section(name)
    if len(section):
        return "effects" in section
    numbers, reasons = table.lenient_numbers(name)
    return bool((reasons == "not a number").sum() > np.isfinite(numbers).sum())


def require_column(table: Table, settings: Settings, key: str, column: str) -> None:
    if column not in table:
        raise settings.error(
            key, f"{table.name} has no column '{column}'. {suggestion(column, table.columns)}"
        )
