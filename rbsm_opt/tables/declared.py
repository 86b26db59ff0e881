"""A table as people keep it, brought into the form that its schema declares."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.tables import missing
from rbsm_opt.tables.column import Column, as_text
from rbsm_opt.tables.doubts import doubt_words
from rbsm_opt.tables.groups import Grouping
from rbsm_opt.tables.labels import matched, without_decimals
from rbsm_opt.tables.matrix import long_form
from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.tables.rows import data_rows
from rbsm_opt.tables.schema import Key, Labels, Name, Number, TableSchema, Text, ValueTable, explained
from rbsm_opt.tables.settings import REQUIRED
from rbsm_opt.tables.strays import with_index_as_keys, without_notes
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.values import grouped_cover, grouped_values
from rbsm_opt.words import listing

GROUP = "group:"  # before a column's name, in place of the name of a table that defines labels
Elsewhere = Callable[[str], Iterable[str]]  # for a column, the names that other tables give it to refer to


class DeclaredTable(Table):
    """A table in which `table[column]` gives the checked cells, with the default in blank ones."""

    def __init__(
        self,
        source: Table,
        schema: TableSchema,
        labels: Labels,
        elsewhere: Elsewhere = lambda column: (),
        groups: Mapping[str, Grouping] | None = None,
    ) -> None:
        self.groups = groups = dict(groups or {})  # its columns that stand for keys, and now count as keys
        own = {name: Key("A group", of=GROUP + name, default=None) for name in groups}
        unique = (*schema.unique, *groups) if schema.unique else ()
        self.schema = schema = replace(schema, columns={**schema.columns, **own}, unique=unique)
        self._defined = partial(_labels_or_groups, labels, groups)
        if not isinstance(source, DeclaredTable) and (len(source) or source.others(*schema.columns)):
            source = self._conformed(source, elsewhere)
        vars(self).update(vars(source) | vars(self), _used=set(), _used_as_numbers=set(), _is_reviewed=True)
        if isinstance(schema, ValueTable):
            self._refuse_others()
        for name, entry in schema.columns.items():
            if not entry.optional and name not in self:
                raise InputError(f"{self._missing(name)} {explained(entry)}")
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
        """The array of a value table, with an axis for each key. `needed` cells should have a row."""
        if needed is not None and (lacking := needed & ~self.covered()).any():
            self._warn_of_gaps(lacking)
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
            if not self.others(*self.schema.columns):
                raise
            homes = [f"`{key.of}`" for key in self.schema.keys.values() if not key.of.startswith(GROUP)]
            groups = f"To name a group, use a column that {' or '.join(homes)} has too."
            remedies = [groups * self.schema.grouped, self.schema.hint] * (not str(error).endswith("?"))
            raise InputError(" ".join(filter(None, [str(error), *remedies]))) from None

    def _refuse_strangers(self) -> None:
        """A row that names a member and a group that it is not in would cover nothing."""
        for name, group in self.groups.items():
            if group.key in self:
                members, chosen = self[group.key], self[name]
                for row in np.flatnonzero((members >= 0) & (chosen >= 0) & (group.codes[members] != chosen)):
                    member, label = self._cell(group.key, int(row)), self._cell(name, int(row))
                    cause = f"{group.key} {quoted(member)} is not in {name} {quoted(label)}"
                    raise self.error(int(row), f"{cause}. Correct one of them, or leave it blank.")

    def _warn_of_gaps(self, lacking: np.ndarray) -> None:
        """Name the cells by the keys that tell them from the others."""
        axes = {key: axis for key, axis in self._axes().items() if key not in self.groups}
        alike = tuple(i for i in range(lacking.ndim) if (lacking == lacking.any(i, keepdims=True)).all())
        cells = np.argwhere(lacking.any(alike, keepdims=True))
        shown = [
            " with ".join(
                f"{key} {quoted(axes[key][cell[i]])}" for i, key in enumerate(axes) if i not in alike
            )
            for cell in cells[:3]
        ]
        more = [f"{len(cells) - 3:,} more"] * (len(cells) > 3)
        self._warn(
            None,
            f"no row covers {listing([*shown, *more]) or 'anything'}, so the value there is 0. Add the rows "
            "that are missing; or, if 0 is meant, one row with blank keys and the value 0.",
        )

    def _conformed(self, table: Table, elsewhere: Elsewhere) -> Table:
        schema, axes = self.schema, self._axes()
        table = with_index_as_keys(table, schema, axes)
        table = data_rows(table, schema, self._defined)
        if schema.wide is not None:
            fills = isinstance(schema.columns[schema.wide].default, float)
            table = long_form(table, axes, schema.wide, strict=schema.others is None, doubt_blanks=fills)
        table = without_notes(table, schema, axes)
        changed = {}
        for name, entry in schema.columns.items():
            if name in table:
                cells = self._without_missing_words(table, name, elsewhere)
                if isinstance(entry, Name) and cells.matches(r"^\d+\.0$").all():
                    cells = _as_others_spell(cells, set(elsewhere(name)))
                changed[name] = _respelt(cells, axes[name]) if isinstance(entry, Key) else cells
        if all(cells is table._cells[name] for name, cells in changed.items()):
            return table
        return table._derive(
            [(header, changed.get(column_key(header), cells)) for header, cells in table._named]
        )

    def _without_missing_words(self, table: Table, name: str, elsewhere: Elsewhere) -> Column:
        """Where a blank has a meaning, a word such as NA is a blank unless it can be a label."""
        entry, cells = self.schema.columns[name], table._column(name)
        if not entry.optional or table._missing_is_known or not (words := missing.words_in(cells)).any():
            return cells
        texts = pd.Index(table._labels_of(name))
        if isinstance(entry, Key):
            words &= ~texts.isin(self._defined(entry.of))
        elif isinstance(entry, Text):
            known = entry.choices or (list(elsewhere(name)) if entry.refers else texts)
            doubt_words(table, name, words & texts.isin(known) & (not entry.choices))
            words &= ~texts.isin(known)
        for row in map(int, np.flatnonzero(words)[:1]):
            meaning = ""
            if isinstance(entry, Key):
                meaning = f", which means every {name}"
            elif isinstance(entry, Number | Text) and entry.default is not None:
                meaning = f", which means {as_text(entry.default)}"
            table._warn(
                row, f"{name} {quoted(texts[row])} is read as a blank{meaning}. If that is right, clear it."
            )
        return cells.blanked(words)


def _as_others_spell(cells: Column, keys: set[str]) -> Column:
    """The labels 1.0, 2.0 as 1, 2, if that is how the other tables refer to them."""
    plain = [without_decimals(label) for label in cells.text.to_pylist()]
    return Column.of_text(plain) if keys.intersection(plain) else cells


def _labels_or_groups(labels: Labels, groups: Mapping[str, Grouping], name: str) -> pd.Index:
    return groups[name.removeprefix(GROUP)].labels if name.startswith(GROUP) else labels(name)


def _respelt(cells: Column, known: pd.Index) -> Column:
    """Keys such as 1.0 as the table that defines them spells them."""
    texts, codes = cells.coded
    positions = matched(texts, known)
    spelt = np.where(positions >= 0, known.to_numpy(object)[positions], texts)
    return cells if (spelt == texts).all() else Column.of_text(spelt.tolist()).take(codes)
