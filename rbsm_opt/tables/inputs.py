"""A market's tables and settings, read as its schema declares them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, looked_up, suggestion
from rbsm_opt.tables.declared import DeclaredTable
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.review import account, refuse_unused
from rbsm_opt.tables.schema import Schema, TableSchema, ValueTable
from rbsm_opt.tables.table import Origin, Table
from rbsm_opt.tables.values import Grouping

_NO_CELLS = pd.Series([], dtype=float)


class Inputs:
    """`tables` holds the tables that were given. `inputs[name]` is any table, without rows if absent.

    `defined` has the labels of tables that these refer to and that belong to another schema.
    """

    def __init__(
        self, schema: Schema, sources: Mapping[str, Any], defined: Mapping[str, pd.Index] | None = None
    ) -> None:
        self.schema = schema
        self.settings: Any = None  # a market's, as its schema's model
        self.tables: dict[str, DeclaredTable] = {}
        self._absent: dict[str, DeclaredTable] = {}
        self._defined = dict(defined or {})
        self.read_apart: dict[str, str] = {}  # what was understood of tables that the market reads itself
        self.groupings: dict[tuple[str, str], Grouping] = {}  # those in use, by table and column
        for name, declared in schema.tables.items():
            if declared.required and sources.get(name) is None:
                raise InputError(f"The table '{name}' is missing. Pass a DataFrame.")
        given = {name: sources[name] for name in schema.tables if sources.get(name) is not None}
        for name in sorted(given, key=lambda name: bool(schema.tables[name].keys)):  # labels before their use
            table, declared = self._table(name, given[name]), schema.tables[name]
            self.tables[name] = DeclaredTable(table, declared, self.labels, self._groups_in(table, declared))
        self.tables = {name: self.tables[name] for name in given}

    def __getitem__(self, name: str) -> DeclaredTable:
        if name not in self.tables and name not in self._absent:
            schema = self.schema.tables[name]
            empty = Table([(column, _NO_CELLS) for column in schema.columns], np.zeros(0, int), Origin(name))
            self._absent[name] = DeclaredTable(empty, schema, self.labels)
        return self.tables[name] if name in self.tables else self._absent[name]

    def labels(self, name: str) -> pd.Index:
        """The labels that a table defines, named as their column."""
        if name not in self._defined:
            columns, column = self.schema.tables[name].columns, str(self.schema.tables[name].own)
            given = self.tables[name][column] if name in self.tables else [columns[column].default]
            self._defined[name] = pd.Index(given, name=column)
        return self._defined[name]

    def grouping(self, column: str, tables: Iterable[str], *, keep: bool = False) -> Grouping:
        """A column of one of these tables, as groups of its labels. `LookupError` says what is wrong.

        A table's own key gives each member a group of its own. With `keep`, the column is noted as labels.
        """
        sources = {name: self.tables[name] for name in tables if name in self.tables}
        found = [name for name, table in sources.items() if column in table]
        if not found:
            known = [other for table in sources.values() for other in table.columns]
            files = " or ".join(table.name for table in sources.values())
            raise LookupError(f"no column {quoted(column)} in {files}. {suggestion(column, known)}")
        if len(found) > 1:
            files = " and ".join(sources[name].name for name in found)
            raise LookupError(f"{quoted(column)} is a column of both {files}. Rename one of them.")
        table, key = sources[found[0]], str(self.labels(found[0]).name)
        spelt = next(header for header in table.columns if column_key(header) == column_key(column))
        is_declared = column_key(column) in table.schema.columns
        group = Grouping.of(table, key, key if column_key(column) == key else spelt, as_written=is_declared)
        return self.groupings.setdefault((found[0], column_key(column)), group) if keep else group

    def frame(self, name: str) -> pd.DataFrame:
        """A copy of a table, with labels as text and numbers as numbers."""
        groups = {str(g.labels.name): g for (table, _), g in self.groupings.items() if table == name}
        frame = self[name].frame([*self[name].schema.labels, *groups])
        return frame.assign(**{column: group.cells for column, group in groups.items()}) if groups else frame

    def review(self) -> None:
        """Once the market has read what it needs, refuse any other column that seems meant to count."""
        for name in self.tables:
            refuse_unused(name, self.tables, self.schema)

    def __str__(self) -> str:
        absent = [name for name in self.schema.tables if name not in {*self.tables, *self.read_apart}]
        apart = [f"{name}: {text}" for name, text in self.read_apart.items()]
        return "\n".join([*apart, account(self.tables, absent)])

    def _groups_in(self, table: Table, schema: TableSchema) -> dict[str, Grouping]:
        """The table's other columns that the tables of its keys have too."""
        homes = [key.of for key in schema.keys.values() if schema.grouped and key.of in self.tables]
        groups = {}
        for header in table.others(*schema.columns) if homes else ():
            if not is_note(header) and any(header in self.tables[home] for home in homes):
                with looked_up(table, None):
                    groups[column_key(header)] = self.grouping(header, homes, keep=True)
        return groups

    def _table(self, name: str, array: Any) -> Table:
        """An array has an axis for each key, in the order of its labels. NaN gives no row."""
        if not (isinstance(array, np.ndarray) and isinstance(self.schema.tables[name], ValueTable)):
            return Table.of(array, name)
        axes = [self.labels(key.of).rename(column) for column, key in self.schema.tables[name].keys.items()]
        if array.shape != (shape := tuple(map(len, axes))):
            keys = " by ".join(str(axis.name) for axis in axes)
            raise InputError(f"{name}: the array's shape is {array.shape}. It must be {shape}: {keys}.")
        cells = pd.Series(array.ravel(), pd.MultiIndex.from_product(axes), name="value")
        return Table.of(cells.dropna(), name)
