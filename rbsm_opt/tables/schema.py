"""The terms in which a kind of market declares its tables, columns and settings.

An entry gives a type, a default, a unit and a meaning. Reading, `replace`, the error messages and the
manual's tables all come from it. A new type of entry is a subclass of `Entry`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.tables.numerals import broken_rules
from rbsm_opt.tables.sections import Section
from rbsm_opt.tables.table import Table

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
