"""A market's tables and settings, read as its schema declares them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.tables.schema import DeclaredSettings, Labels, Name, Schema, TableSchema, ValueTable, explained
from rbsm_opt.tables.settings import REQUIRED, Settings
from rbsm_opt.tables.table import Table, empty_table
from rbsm_opt.tables.values import covered, value_table


class DeclaredTable(Table):
    """A table in which `table[column]` gives the checked cells, with the default in blank ones."""

    def __init__(self, source: Table, schema: TableSchema, labels: Labels) -> None:
        vars(self).update(vars(source))
        self.schema, self._labels = schema, labels
        if isinstance(schema, ValueTable):
            return
        for name, entry in schema.columns.items():
            if not entry.optional and name not in self:
                raise InputError(f"{self._missing(name)} {explained(entry)}")
        if schema.others is None:
            self.only(*schema.columns)
        if schema.unique:
            self.unique(*schema.unique)

    def __getitem__(self, column: str) -> Any:
        return self.schema.columns[column].column(self, column, self._labels)

    def required(self, column: str) -> Any:
        """The cells of a column that may have no blanks here."""
        return replace(self.schema.columns[column], default=REQUIRED).column(self, column, self._labels)

    def values(self) -> np.ndarray:
        """The array of a value table, with an axis for each key."""
        if not len(self) and "value" in self:
            self.only(*self.schema.columns)
            return np.zeros([len(axis) for axis in self._axes().values()])
        values = value_table(self, self._axes())
        self["value"]  # for its bounds
        return values

    def covered(self) -> np.ndarray:
        """Whether some row covers each combination of the keys."""
        return covered(self, self._axes())

    def _axes(self) -> dict[str, pd.Index]:
        return {name: self._labels(key.of) for name, key in self.schema.keys.items()}


class Inputs:
    """`tables` holds the tables that were given. `inputs[name]` is any table, without rows if absent."""

    def __init__(self, schema: Schema, sources: Mapping[str, Any], settings: Settings) -> None:
        self.schema = schema
        self.tables: dict[str, DeclaredTable] = {}
        self._defined: dict[str, pd.Index] = {}
        for name, declared in schema.tables.items():
            if sources.get(name) is not None:
                self.tables[name] = DeclaredTable(Table.of(sources[name], name), declared, self.labels)
            elif declared.required:
                raise InputError(f"The table '{name}' is missing. Pass a DataFrame.")
        self.settings = DeclaredSettings(settings, schema.settings, self.labels)

    def __getitem__(self, name: str) -> DeclaredTable:
        if name in self.tables:
            return self.tables[name]
        schema = self.schema.tables[name]
        return DeclaredTable(empty_table(name, tuple(schema.columns)), schema, self.labels)

    def labels(self, name: str) -> pd.Index:
        """The labels that a table defines, named as their column."""
        if name not in self._defined:
            columns = self.schema.tables[name].columns
            column = next(column for column, entry in columns.items() if isinstance(entry, Name))
            given = self.tables[name][column] if name in self.tables else [columns[column].default]
            self._defined[name] = pd.Index(given, name=column)
        return self._defined[name]

    def frame(self, name: str) -> pd.DataFrame:
        """A copy of a table, with labels as text and numbers as numbers."""
        return self[name].frame(self.schema.tables[name].labels)
