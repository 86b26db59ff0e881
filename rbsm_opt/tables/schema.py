"""The terms in which a kind of market declares its tables, columns and settings.

An entry gives a type, a default, a unit and a meaning. Reading, `replace`, the error messages and the
manual's tables all come from it. A new type of entry is a subclass of `Entry`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suffixed
from rbsm_opt.tables import layout, limits
from rbsm_opt.tables.cells import broken_rules, column_key, is_note, matched, quoted, without_decimals
from rbsm_opt.tables.layout import long_form
from rbsm_opt.tables.sections import Section
from rbsm_opt.tables.table import Table, is_blank
from rbsm_opt.words import listing

REQUIRED: Any = ...  # in place of a default; it is still itself after pickling
Labels = Callable[[str], pd.Index]  # the labels that the table of this name defines


@dataclass(frozen=True)
class Entry:
    """A column. Without a `default` it is required; with None it may be left out."""

    meaning: str
    _: KW_ONLY
    default: Any = REQUIRED
    unit: str = ""
    synonyms: tuple[str, ...] = ()  # if a column is absent, an unused one with such a name is refused

    @property
    def type(self) -> str:
        """The type, in the manual's words."""
        raise NotImplementedError

    @property
    def optional(self) -> bool:
        return self.default is not REQUIRED

    def column(self, table: Table, name: str, labels: Labels) -> Any:
        """The checked cells of this column."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Number(Entry):
    """A finite number. In a column, a default of None reads as NaN."""

    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    whole: bool = False
    adds_up: bool = False  # a count, whose total `rbsm check` gives

    @property
    def type(self) -> str:
        # A bound beyond a billion merely guards the arithmetic.
        low, high = (None if x is None or abs(x) > 1e9 else x for x in (self.minimum, self.maximum))
        bounds = [rule for _, rule in broken_rules(np.zeros(0), low, self.above, high)]
        return ", ".join(["whole number" if self.whole else "number", *bounds])

    def column(self, table: Table, name: str, labels: Labels) -> np.ndarray:
        default = None if not self.optional else np.nan if self.default is None else self.default
        rules: dict[str, Any] = {"minimum": self.minimum, "above": self.above, "maximum": self.maximum}
        return table.numbers(name, default=default, whole=self.whole, **rules)


@dataclass(frozen=True, kw_only=True)
class Text(Entry):
    """Any text, or one of `choices`. In a column, a default of None reads as ''."""

    choices: tuple[str, ...] | None = None

    @property
    def type(self) -> str:
        return " or ".join(f"`{choice}`" for choice in self.choices) if self.choices else "text"

    def column(self, table: Table, name: str, labels: Labels) -> np.ndarray:
        if self.choices:
            table.positions(name, pd.Index(self.choices), blank_ok=self.optional)
        cells = table.labels(name, blank_ok=self.optional)
        return np.where(cells == "", self.default or "", cells) if self.optional else cells


@dataclass(frozen=True)
class Name(Entry):
    """The column whose labels a table defines. If the table is absent, `default` is the only label."""

    type = "label"
    optional = False

    def column(self, table: Table, name: str, labels: Labels) -> pd.Index:
        return table.index(name)


@dataclass(frozen=True, kw_only=True)
class Key(Entry):
    """A label that the table `of` defines, read as its position there. A blank cell is -1."""

    of: str

    @property
    def type(self) -> str:
        return f"label in `{self.of}`"

    def column(self, table: Table, name: str, labels: Labels) -> np.ndarray:
        return table.positions(name, labels(self.of), blank_ok=self.optional)


def explained(entry: Entry) -> str:
    """An entry's meaning and unit, as a sentence of a message."""
    meaning = entry.meaning.split(". ")[0].replace("`", "'")
    return f"Meaning: {meaning[0].lower()}{meaning[1:]}{f' ({entry.unit})' if entry.unit else ''}."


@dataclass(frozen=True)
class TableSchema:
    """A table. `others` says what further columns mean; without it they are refused."""

    meaning: str
    columns: Mapping[str, Entry]
    _: KW_ONLY
    required: bool = False
    unique: tuple[str, ...] = ()  # columns in which no two rows agree
    others: str | None = None
    grouped: bool = False  # a column of labels in the table that defines a key may stand for that key
    numeric: bool = False  # the others are all read as numbers, so a column of text is a note
    all_numbers_count: bool = False  # another column of numbers is refused, as it would change nothing
    matrices: bool = False  # in a folder it may be an OMX file
    named_by_setting: bool = False  # in a folder, a setting of the table's name may give its file
    wide: str | None = None  # the column whose values may come as a matrix, with one key across the top
    synonyms: tuple[str, ...] = ()  # if it is absent, an unused column with such a name is refused
    hint: str = ""  # for a column that it cannot have

    @property
    def labels(self) -> list[str]:
        """The columns that hold text."""
        return [name for name, entry in self.columns.items() if not isinstance(entry, Number)]

    @property
    def own(self) -> str | None:
        """The column whose labels this table defines."""
        return next((name for name, entry in self.columns.items() if isinstance(entry, Name)), None)

    @property
    def keys(self) -> dict[str, Key]:
        return {name: entry for name, entry in self.columns.items() if isinstance(entry, Key)}


@dataclass(frozen=True)
class ValueTable(TableSchema):
    """A column `value` over its keys. A blank or absent key means "all", and rows that overlap add up."""

    @classmethod
    def over(cls, keys: Mapping[str, Key], value: Number, **options: Any) -> ValueTable:
        """The keys are the axes of its array, in order."""
        return cls(value.meaning, {**keys, "value": value}, wide="value", grouped=True, **options)


@dataclass(frozen=True)
class Schema:
    """All that a kind of market is given."""

    tables: Mapping[str, TableSchema]
    settings: type[Section] = Section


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
