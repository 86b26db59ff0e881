"""A table as people keep it, brought into the form that its schema declares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suffixed
from rbsm_opt.tables import layout
from rbsm_opt.tables.names import column_key, is_note, matched, quoted, without_decimals
from rbsm_opt.tables.schema import REQUIRED, Key, Labels, Name, TableSchema, ValueTable, explained
from rbsm_opt.tables.table import Table, is_blank
from rbsm_opt.tables.values import Grouping, grouped_cover, grouped_values
from rbsm_opt.words import listing

GROUP = "group:"  # before a column's name, in place of the name of a table that defines labels
_MISSING = {"NA", "NaN", "nan", "NULL", "#N/A", "N/A", "<NA>"}


class DeclaredTable(Table):
    """A table in which `table[column]` gives the checked cells, with the default in blank ones."""

    def __init__(
        self, source: Table, schema: TableSchema, labels: Labels, groups: Mapping[str, Grouping] | None = None
    ) -> None:
        self.groups = groups = dict(groups or {})  # its columns that stand for keys, and now count as keys
        own = {name: Key("A group", of=GROUP + name, default=None) for name in groups}
        unique = (*schema.unique, *groups) if schema.unique else ()
        self.schema = schema = replace(schema, columns={**schema.columns, **own}, unique=unique)
        self._defined = partial(_labels_or_groups, labels, groups)
        if not isinstance(source, DeclaredTable) and (len(source) or source.others(*schema.columns)):
            source = self._conformed(source)
        # It shares the source's cells and what is known of them, but keeps its own record of those in use.
        vars(self).update(vars(source) | vars(self), _used=set(), _numeric=set())
        if isinstance(schema, ValueTable):
            self._refuse_others()
        for name, entry in schema.columns.items():
            if not entry.optional and name not in self:
                with suffixed(f" {explained(entry)}"):
                    self.require(name)
        if schema.others is None:
            self._refuse_others()
        if schema.unique:
            self.unique(*schema.unique)
        self._refuse_strangers()

    def __getitem__(self, column: str) -> Any:
        return self.schema.columns[column].column(self, column, self._defined)

    def required(self, column: str) -> Any:
        """The cells of a column that may have no blanks here."""
        return replace(self.schema.columns[column], default=REQUIRED).column(self, column, self._defined)

    def values(self, needed: np.ndarray | None = None) -> np.ndarray:
        """The array of a value table, with an axis for each key. `needed` cells must have a row."""
        if needed is not None and (lacking := needed & ~self.covered()).any():
            self._refuse_gaps(lacking)
        if not len(self):
            return np.zeros(self._shape)
        values = grouped_values(self, self._axes(), self.groups)
        self["value"]  # for its bounds
        return values

    def covered(self) -> np.ndarray:
        """Whether some row covers each combination of the keys."""
        if not len(self):
            return np.zeros(self._shape, bool)
        return grouped_cover(self, self._axes(), self.groups)

    def _axes(self) -> dict[str, pd.Index]:
        return {name: self._defined(key.of) for name, key in self.schema.keys.items()}

    @property
    def _shape(self) -> list[int]:
        return [len(axis) for key, axis in self._axes().items() if key not in self.groups]

    def _refuse_others(self) -> None:
        try:
            self.only(*self.schema.columns)
        except InputError as error:
            if not self.others(*self.schema.columns) or str(error).endswith("?"):
                raise
            homes = " or ".join(f"`{key.of}`" for key in self.schema.keys.values() if GROUP not in key.of)
            groups = f"To name a group, use a column that {homes} has too." if self.schema.grouped else ""
            raise InputError(" ".join(filter(None, [str(error), groups, self.schema.hint]))) from None

    def _refuse_strangers(self) -> None:
        """A row that names a member and a group that it is not in would cover nothing."""
        for name, group in self.groups.items():
            if group.key in self:
                members, chosen = self[group.key], self[name]
                for row in np.flatnonzero((members >= 0) & (chosen >= 0) & (group.codes[members] != chosen)):
                    member, label = self._cell(group.key, int(row)), self._cell(name, int(row))
                    cause = f"{group.key} {quoted(member)} is not in {name} {quoted(label)}"
                    raise self.error(int(row), f"{cause}. Correct one of them, or leave it blank.")

    def _refuse_gaps(self, lacking: np.ndarray) -> None:
        """Name the cells by the keys that tell them from the others."""
        axes = {key: axis for key, axis in self._axes().items() if key not in self.groups}
        alike = tuple(i for i in range(lacking.ndim) if (lacking == lacking.any(i, keepdims=True)).all())
        cells = np.argwhere(lacking.any(alike, keepdims=True))
        telling = [(i, key) for i, key in enumerate(axes) if i not in alike]
        shown = [
            " with ".join(f"{key} {quoted(axes[key][cell[i]])}" for i, key in telling) for cell in cells[:3]
        ]
        more = [f"{len(cells) - 3:,} more"] if len(cells) > 3 else []
        remedy = "Add the rows; or, if 0 is meant, one row with blank keys and the value 0."
        self.doubt(None, f"no row covers {listing([*shown, *more]) or 'anything'}. {remedy}")

    def _conformed(self, table: Table) -> Table:
        schema, axes = self.schema, self._axes()
        own = schema.own
        table = layout.with_index_as_keys(table, axes, own, schema.wide, closed=schema.others is None)
        table = layout.data_rows(table, axes)
        if own is not None and own in table:
            counts = [name for name, entry in schema.columns.items() if getattr(entry, "adds_up", False)]
            layout.refuse_odd_labels(table, own, counts)
        elif not schema.labels:
            layout.refuse_summaries(table)
        if schema.wide is not None:
            blank_ok = not isinstance(schema.columns[schema.wide].default, float)
            wide, strict = table, schema.others is None
            table = layout.long_form(wide, axes, schema.wide, strict=strict, blank_ok=blank_ok)
            layout.refuse_misnamed(wide, table, axes)
            if not blank_ok and schema.wide in table:
                for row in np.flatnonzero(table._numerals(schema.wide).blank)[:1]:
                    table.doubt(
                        row, f"{schema.wide} is blank, which could mean 0 or unknown. Enter a number."
                    )
        if notes := [header for header in table.others(*schema.columns) if self._is_note(table, header)]:
            table = table._without(notes)
            table._ignored = [*table._ignored, *notes]
        spelt = {name: self._spelt(table, name) for name in schema.labels if name in table}
        changed = {name: cells for name, cells in spelt.items() if cells is not None}
        return table._with(changed) if changed else table

    def _is_note(self, table: Table, header: str) -> bool:
        """Whether to leave a column out, where every other column has to mean something."""
        schema, key = self.schema, column_key(header)
        if (schema.others is not None and not schema.numeric) or key in table._origin.mapped:
            return False
        if schema.numeric:
            return is_note(header) and np.isnan(table._numerals(key).values).all()
        absent = {name: known for name, known in self._axes().items() if name not in table}
        labels = table._coded(key)[1]
        if (
            table._origin.mapped
        ):  # an agency's amounts may be the numbers of zones by chance, unlike its words
            words = [label for label in labels if not label[:1].isdigit()]
            return not (any(words) and any((matched(words, known) >= 0).all() for known in absent.values()))
        is_empty = len(table) and is_blank(table._cells[key]).all()
        return bool(is_empty or (is_note(header) and not layout.holds_any(labels, absent)))

    def _spelt(self, table: Table, name: str) -> pd.Series | None:
        """A column of labels as the other tables spell them: 1 for 1.0, and a blank for R's NA."""
        entry, (codes, written) = self.schema.columns[name], table._coded(name)
        labels = written.copy()
        if isinstance(entry, Key):
            found = matched(written, known := self._defined(entry.of))
            labels[found >= 0] = known.to_numpy(object)[found[found >= 0]]
            labels[(found < 0) & (written == "NA") & entry.optional] = ""
        elif isinstance(entry, Name):
            are_floats = all(label != without_decimals(label) for label in written)
            if are_floats and table._origin.where is not None and not table._origin.is_stored:
                labels[:] = [without_decimals(label) for label in written]
        elif entry.optional and table._origin.where is not None and "NA" in written:
            labels[(written == "NA") & (not table._origin.is_stored)] = ""
        if not isinstance(entry, Key) and table._origin.has_codes:
            for row in np.flatnonzero(np.array([label in _MISSING for label in labels], bool)[codes])[:1]:
                cause = f'{name} {quoted(labels[codes[row]])} looks like a word for "missing"'
                table.doubt(row, f"{cause}. Clear it.")
        return None if (labels == written).all() else pd.Series(labels[codes], dtype=str)


def _labels_or_groups(labels: Labels, groups: Mapping[str, Grouping], name: str) -> pd.Index:
    return groups[name.removeprefix(GROUP)].labels if name.startswith(GROUP) else labels(name)
