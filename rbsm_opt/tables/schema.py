"""The terms in which a kind of market declares its tables, and a table that is read by such a declaration.

An entry gives a column's type, default, unit and meaning. Reading, `replace`, the error messages and the
manual's tables all come from it.

In a value table, a key that is blank or absent means "all", and rows that cover the same cell add up.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import layout, limits
from rbsm_opt.tables.cells import Column, column_key, first, is_note, matched, quoted, without_decimals
from rbsm_opt.tables.layout import Keys
from rbsm_opt.tables.numerals import broken_rules
from rbsm_opt.tables.sections import Section
from rbsm_opt.tables.table import Origin, Table
from rbsm_opt.words import listing

Labels = Callable[[str], pd.Index]  # those that the table of this name defines
Groups = Mapping[str, "Grouping"]  # a table's columns that stand for keys

REQUIRED: Any = ...  # in place of a default; it is still itself after pickling
_MISSING = {"NA", "NaN", "nan", "NULL", "#N/A", "N/A", "<NA>"}  # as programs write a label that is missing


@dataclass(frozen=True)
class Entry:
    """A column. Without a `default` it is required; with None it may be left out."""

    meaning: str
    _: KW_ONLY
    default: Any = REQUIRED
    unit: str = ""
    synonyms: tuple[str, ...] = ()  # if a column is absent, an unused one with such a name is refused

    @property
    def optional(self) -> bool:
        return self.default is not REQUIRED


@dataclass(frozen=True, kw_only=True)
class Number(Entry):
    """A finite number. A default of None reads as NaN."""

    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    whole: bool = False
    adds_up: bool = False  # a count, whose total `rbsm check` gives

    @property
    def bounds(self) -> dict[str, Any]:
        return {"minimum": self.minimum, "above": self.above, "maximum": self.maximum, "whole": self.whole}

    @property
    def type(self) -> str:
        """In the manual's words."""
        # A bound beyond a billion merely guards the arithmetic.
        low, high = (None if x is None or abs(x) > 1e9 else x for x in (self.minimum, self.maximum))
        bounds = [rule for _, rule in broken_rules(np.zeros(0), low, self.above, high)]
        return ", ".join(["whole number" if self.whole else "number", *bounds])


@dataclass(frozen=True, kw_only=True)
class Text(Entry):
    """Any text, or one of `choices`. A default of None reads as ''."""

    choices: tuple[str, ...] = ()

    @property
    def type(self) -> str:
        """In the manual's words."""
        return " or ".join(f"`{choice}`" for choice in self.choices) or "text"


class Name(Entry):
    """The column whose labels a table defines. If the table is absent, `default` is the only label."""

    optional = False


@dataclass(frozen=True, kw_only=True)
class Key(Entry):
    """A label that the table `of` defines, read as its position there. A blank cell is -1."""

    of: str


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

    @cached_property
    def labels(self) -> list[str]:
        """The columns that hold text."""
        return [name for name, entry in self.columns.items() if not isinstance(entry, Number)]

    @cached_property
    def own(self) -> str | None:
        """The column whose labels this table defines."""
        return next((name for name, entry in self.columns.items() if isinstance(entry, Name)), None)

    @cached_property
    def default_labels(self) -> pd.Index:
        """Those that it defines if it is absent."""
        return pd.Index([self.columns[str(self.own)].default], name=self.own)

    @cached_property
    def keys(self) -> dict[str, Key]:
        return {name: entry for name, entry in self.columns.items() if isinstance(entry, Key)}


class ValueTable(TableSchema):
    """A column `value` over its keys."""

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

    @property
    def cells(self) -> np.ndarray:
        """Each member's label, or ''."""
        return np.append(self.labels.to_numpy(object), "")[self.codes]


class DeclaredTable(Table):
    """A table in which `table[column]` gives the checked cells, with the default in blank ones.

    Its `groups` count as keys. What it has worked out is kept, and goes with it to the next market as long as
    the labels and the groups to which it refers are the same.
    """

    array: np.ndarray | None = None  # of an `ArrayTable`

    def __init__(self, source: Table, schema: TableSchema, labels: Labels, groups: Groups) -> None:
        self.schema, self.groups, self._declaration, self._found = schema, groups, schema, dict[Any, Any]()
        self._keys = {name: labels(key.of) for name, key in schema.keys.items()}
        for name, group in groups.items():
            self._keys[name], entry = group.labels, Key("A group", of="", default=None)
            self.schema = replace(self.schema, columns={**self.schema.columns, name: entry})
        if not isinstance(source, DeclaredTable) and (len(source) or source.others(*self.schema.columns)):
            source = _conformed(source, self.schema, self._keys)
        super().__init__(source._cells, source._lines, source._origin)
        self._check_columns()
        if schema.unique and len(self):
            self.unique(*schema.unique, *groups)
        for name, group in groups.items():  # a member, and a group that it is not in, would cover nothing
            members, chosen = self[key := group.key], self[name]
            for row in first((members >= 0) & (chosen >= 0) & (group.codes[members] != chosen)):
                member, label = quoted(self._column(key)[row]), quoted(self._column(name)[row])
                raise self.error(row, f"{key} {member} is not in {name} {label}. Correct one, or clear it.")

    def fits(self, schema: TableSchema, labels: Labels, groups: Groups) -> bool:
        """Whether it was read by this declaration, with these labels in this order, and with these groups."""
        same = (self._keys[name].equals(labels(key.of)) for name, key in schema.keys.items())
        return self._declaration == schema and self.groups == groups and all(same)

    def __getitem__(self, column: str) -> Any:
        found = self._kept(column, lambda: self._checked(column, self.schema.columns[column]))
        return found.copy() if isinstance(found, np.ndarray) else found

    def required(self, column: str) -> Any:
        """The cells of a column that may have no blanks here."""
        return self._checked(column, replace(self.schema.columns[column], default=REQUIRED))

    def values(self, needed: np.ndarray | None = None) -> np.ndarray:
        """The array of a value table, with an axis for each key. `needed` cells must have a row."""
        self._refuse_gaps(needed)
        return self._kept("sums", lambda: self._spread(self["value"])).copy()

    def covered(self) -> np.ndarray:
        """Whether some row covers each combination of the keys."""
        return self.coverage() > 0

    def coverage(self) -> np.ndarray:
        """How many rows cover each. The array is read-only."""
        return self._kept("counts", self._spread)

    def grouping(self, column: str) -> Grouping:
        """A column as groups of the labels that this table defines."""
        return self._kept(("groups", key := column_key(column)), lambda: self._grouping(key))

    def multi_index(self, *columns: str) -> pd.MultiIndex:
        """The rows' labels in these columns. A group's level is named as in the table that defines it."""
        if columns not in self._found:  # `from_arrays` would be slower
            found = (np.unique(self.labels(name, blank_ok=True), return_inverse=True) for name in columns)
            names = [self._keys[name].name if name in self.groups else name for name in columns]
            levels, codes = zip(*found, strict=True)
            self._found[columns] = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
        return self._found[columns]

    def _kept(self, name: object, work: Callable[[], Any]) -> Any:
        if name not in self._found:
            self._found[name] = work()
        return self._found[name]

    def _grouping(self, key: str) -> Grouping:
        """The codes 1.0 and 2.0, which pandas writes beside a blank, are the labels 1 and 2."""
        own, cells = str(self.schema.own), self.labels(key, blank_ok=True)
        if key not in self.schema.columns and all(re.fullmatch(r"(\d+\.0)?", cell) for cell in cells):
            cells = np.array([cell.removesuffix(".0") for cell in cells], object)
        name = own if key == own else self._origin.headers.get(key, key)
        labels = pd.Index(pd.unique(cells[cells != ""]), name=name)
        return Grouping(own, labels, matched(cells, labels))

    @np.errstate(over="ignore", invalid="ignore")
    def _spread(self, values: np.ndarray | None = None) -> np.ndarray:
        """The sum of the rows' `values` in each cell that they cover, or else the number of those rows.

        A group chooses members of another key, and has no axis. The array is a read-only view, which takes no
        memory along an axis that no row names.
        """
        keys, total = self._keys, np.zeros(())
        shape = [len(known) for key, known in keys.items() if key not in self.groups]
        if not len(self):
            return np.broadcast_to(total, shape)
        limits.check_size(self.name, prod(shape), limits.CELLS, "combinations of keys")
        positions = np.array([self._checked(key, self.schema.columns[key]) for key in keys])
        self.unique(*keys)
        members = dict(zip(keys, np.indices(shape, sparse=True), strict=False))
        members |= {name: group.codes[members[group.key]] for name, group in self.groups.items()}
        # Rows that leave the same keys blank cannot overlap, so each such pattern is one broadcast.
        patterns = 2 ** np.arange(len(keys)) @ (positions < 0)
        for pattern in (kinds := np.flatnonzero(np.bincount(patterns))):
            rows, given = patterns == pattern, [key for n, key in enumerate(keys) if not pattern >> n & 1]
            part = np.zeros([1, *(len(keys[key]) + 1 for key in given)])  # the last is for no group's members
            cells = 0 * patterns[rows], *positions[[key in given for key in keys]][:, rows]
            part[cells] = 1 if values is None else values[rows]
            total = total + part[0, *(members[key] for key in given)]
        if not np.isfinite(total).all():
            raise self.error(None, "the values add up to more than a number can hold. Use larger units.")
        if values is not None and len(kinds) > 1 and self._origin.where is not None:
            layout.refuse_totals(self, positions, values)
        return np.broadcast_to(total, shape)

    def _checked(self, column: str, entry: Entry) -> Any:
        if isinstance(entry, Name):
            return self.index(column)
        if isinstance(entry, Key):
            return self.positions(column, self._keys[column], blank_ok=entry.optional)
        if isinstance(entry, Number):
            default = np.nan if entry.default is None else entry.default
            return self.numbers(column, default=default if entry.optional else None, **entry.bounds)
        if isinstance(entry, Text) and entry.choices and column in self:
            self.positions(column, pd.Index(entry.choices), blank_ok=entry.optional)
        cells = self.labels(column, blank_ok=entry.optional)
        return np.where(cells == "", entry.default or "", cells) if entry.optional else cells

    def _check_columns(self) -> None:
        schema = self.schema
        for name, entry in schema.columns.items():
            if not entry.optional and name not in self:
                meaning = entry.meaning[0].lower() + entry.meaning[1:].split(". ")[0].replace("`", "'")
                unit = f" ({entry.unit})" if entry.unit else ""
                raise self._absence(name, f" Meaning: {meaning}{unit}.")
        if schema.others is not None:
            return
        for header in self.others(*schema.columns):
            homes = " or ".join(f"`{key.of}`" for key in schema.keys.values() if key.of)
            groups = f"To name a group, use a column that {homes} has too." if schema.grouped else ""
            if not (remedy := suggestion(header, schema.columns)).startswith("Did you mean"):
                remedy = " ".join(filter(None, [remedy, groups, schema.hint]))
            raise self._header_error(f"unknown column {quoted(header)}. {remedy}")
        self.only(*schema.columns)  # which leaves those without a name

    def _refuse_gaps(self, needed: np.ndarray | None) -> None:
        """Name the cells by the keys that tell them from the others."""
        if needed is None or not (lacking := needed & ~self.covered()).any():
            return
        alike = tuple(i for i in range(lacking.ndim) if (lacking == lacking.any(i, keepdims=True)).all())
        telling = [(i, key) for i, key in enumerate(self._keys) if i not in alike and key not in self.groups]
        cells = np.argwhere(lacking.any(alike, keepdims=True))
        named = [[f"{key} {quoted(self._keys[key][cell[i]])}" for i, key in telling] for cell in cells[:3]]
        more = [f"{len(cells) - 3:,} more"] if len(cells) > 3 else []
        shown = listing([*map(" with ".join, named), *more]) or "anything"
        remedy = "Add the rows; or, if 0 is meant, one row with blank keys and the value 0."
        self.doubt(None, f"no row covers {shown}. {remedy}")


def without_rows(name: str, schema: TableSchema) -> Table:
    """What stands for a table that was not given."""
    return Table(dict.fromkeys(schema.columns, Column(np.zeros(0))), np.zeros(0), Origin(name))


class ArrayTable(DeclaredTable):
    """A value table that was given as an array, with an axis for each key and NaN where there is no row.

    It costs one copy, `array`, which is read-only. Only `frame` makes the rows.
    """

    array: np.ndarray = np.zeros(0)

    def __init__(self, source: np.ndarray, name: str, schema: TableSchema, labels: Labels) -> None:
        super().__init__(without_rows(name, schema), schema, labels, {})
        if source.shape != (shape := tuple(map(len, self._keys.values()))):
            axes = " by ".join(self._keys)
            raise InputError(f"{name}: the array's shape is {source.shape}. It must be {shape}: {axes}.")
        limits.check_size(name, source.size, limits.CELLS, "combinations of keys")
        try:
            self.array = np.ma.filled(source.astype(float, order="C"), np.nan).view(np.ndarray)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {error}. Give an array of numbers, with NaN for no value.") from None
        self.array.flags.writeable = False
        Table.__init__(self, {"value": Column(self.array.ravel())}, self._lines, self._origin)
        self._bounded("value", True, cast(Number, schema.columns["value"]).bounds)

    def __len__(self) -> int:
        return int(self.covered().sum())

    def place(self, row: int) -> str:
        cell = zip(self._keys.items(), np.unravel_index(row, self.array.shape), strict=True)
        return " with ".join(f"{key} {quoted(known[int(at)])}" for (key, known), at in cell)

    def values(self, needed: np.ndarray | None = None) -> np.ndarray:
        self._refuse_gaps(needed)
        return np.where(self.covered(), self.array, 0.0)

    def coverage(self) -> np.ndarray:
        return ~np.isnan(self.array)

    def frame(self, labels: Iterable[str] = ()) -> pd.DataFrame:
        cells = np.nonzero(self.covered())
        keys = {key: known.take(at) for (key, known), at in zip(self._keys.items(), cells, strict=True)}
        return pd.DataFrame({**keys, "value": self.array[cells]}, copy=False)


def _conformed(table: Table, schema: TableSchema, keys: Keys) -> Table:
    """A table as people keep it, in the form that its schema declares."""
    own, wide, closed = schema.own, schema.wide, schema.others is None
    table = layout.data_rows(layout.with_index_as_keys(table, keys, own, wide, closed), keys)
    if own is not None and own in table:
        counts = [name for name, entry in schema.columns.items() if getattr(entry, "adds_up", False)]
        layout.refuse_odd_labels(table, own, counts)
    elif not schema.labels:
        layout.refuse_summaries(table)
    if wide is not None:
        blank_ok = not isinstance(schema.columns[wide].default, float)  # a blank would take it in silence
        table = layout.long_form(table, keys, wide, "refused" if closed else "doubted", blank_ok)
        for row in first(table._numerals(wide).blank) if wide in table and not blank_ok else ():
            table.doubt(row, f"{wide} is blank, which could mean 0 or unknown. Enter a number.")
    if closed or schema.numeric:  # where every other column has to mean something
        others = table.others(*schema.columns)
        table = table._ignoring([header for header in others if _is_spare(table, header, schema, keys)])
    for name in filter(table.__contains__, schema.labels):
        table = _respelt(table, name, schema.columns[name], keys)
    return table


def _is_spare(table: Table, header: str, schema: TableSchema, keys: Keys) -> bool:
    """Whether a column that the schema lacks is a note, or one of an agency's many others."""
    key, mapped = column_key(header), table._origin.mapped
    if key in mapped:
        return False
    if schema.numeric:
        return is_note(header) and not table._numerals(key).legible.any()
    absent = {name: known for name, known in keys.items() if name not in table}
    labels = list(table._cells[key].coded[1])
    if mapped:  # an agency's amounts may be the numbers of zones by chance, unlike its words
        words = [label for label in labels if not label[:1].isdigit()]
        return not (any(words) and any((matched(words, known) >= 0).all() for known in absent.values()))
    return labels == [""] or (is_note(header) and not layout.holding(labels, absent))


def _respelt(table: Table, name: str, entry: Entry, keys: Keys) -> Table:
    """With a column of labels as the other tables spell them: 1 for 1.0, and a blank for R's NA."""
    origin, (codes, written) = table._origin, table._cells[name].coded
    labels = np.where((written == "NA") & entry.optional, "", written)
    if isinstance(entry, Key):
        found = matched(written, keys[name])
        labels[found >= 0] = keys[name].to_numpy()[found[found >= 0]]
    elif isinstance(entry, Name) and all(label != without_decimals(label) for label in written):
        labels[:] = list(map(without_decimals, written))
    # Apart from keys, a DataFrame's labels are exact, and so are those that we wrote.
    if (labels != written).any() and (isinstance(entry, Key) or (origin.where and not origin.is_stored)):
        table = table._with({name: Column.of(pd.Index(labels)).take(codes)})
    if origin.has_codes and not isinstance(entry, Key):
        for row in first((cells := table._cells[name]).where(_MISSING.__contains__)):
            table.doubt(row, f'{name} {quoted(cells[row])} looks like a word for "missing". Clear it.')
    return table
