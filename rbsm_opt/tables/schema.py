"""The terms in which a kind of market declares its tables, columns and settings.

An entry gives a type, a default, a unit and a meaning. Reading, `replace`, the error messages and the
manual's tables all come from it. A new type of entry is a subclass of `Entry`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.tables.names import quoted
from rbsm_opt.tables.numerals import broken_rules
from rbsm_opt.tables.settings import REQUIRED, Settings
from rbsm_opt.tables.table import Table

Labels = Callable[[str], pd.Index]  # the labels that the table of this name defines


@dataclass(frozen=True)
class Entry:
    """A column or a setting. Without a `default` it is required; with None it may be left out."""

    meaning: str
    _: KW_ONLY
    default: Any = REQUIRED
    unit: str = ""
    synonyms: tuple[str, ...] = ()  # if a column is absent, an unused one with such a name earns a warning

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

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        """The checked value of this setting."""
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
        low, high = (
            None if x is None or abs(x) > 1e9 else x for x in (self.minimum, self.maximum)
        )  # mere guards
        bounds = [rule for _, rule in broken_rules(np.zeros(0), low, self.above, high)]
        return ", ".join(["whole number" if self.whole else "number", *bounds])

    def column(self, table: Table, name: str, labels: Labels) -> np.ndarray:
        default = None if not self.optional else np.nan if self.default is None else self.default
        table._counts |= {name} if self.adds_up else set()
        return table.numbers(name, default=default, whole=self.whole, **self._bounds)

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        return (settings.integer if self.whole else settings.number)(key, self.default, **self._bounds)

    @property
    def _bounds(self) -> dict[str, Any]:
        return {"minimum": self.minimum, "above": self.above, "maximum": self.maximum}


@dataclass(frozen=True, kw_only=True)
class Text(Entry):
    """Any text, or one of `choices`. In a column, a default of None reads as ''."""

    choices: tuple[str, ...] | None = None
    refers: bool = False  # it names a column of another table, or a label in that table's column of this name

    @property
    def type(self) -> str:
        return " or ".join(f"`{choice}`" for choice in self.choices) if self.choices else "text"

    def column(self, table: Table, name: str, labels: Labels) -> np.ndarray:
        if self.choices:
            table.positions(name, pd.Index(self.choices), blank_ok=self.optional)
        cells = table.labels(name, blank_ok=self.optional)
        return np.where(cells == "", self.default or "", cells) if self.optional else cells

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        return settings.text(key, self.default, choices=self.choices)


@dataclass(frozen=True, kw_only=True)
class NumberOrColumn(Number):
    """A setting that is one number for all, or the name of a column that has one for each."""

    @property
    def type(self) -> str:
        return f"{super().type}, or a column"

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        is_column = isinstance(settings.value(key, None), str)
        return settings.text(key) if is_column else super().setting(settings, key, labels)


@dataclass(frozen=True)
class Texts(Entry):
    """A setting that is a list of texts, or a single one."""

    type = "text, or a list"

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        return settings.texts(key, self.default)


@dataclass(frozen=True)
class Flag(Entry):
    """A setting that is true or false."""

    type = "`true` or `false`"

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        return settings.flag(key, self.default)


@dataclass(frozen=True, kw_only=True)
class Unchecked(Entry):
    """A setting of several forms, which its market checks as it reads it."""

    default: Any = None
    type = "see below"

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        return settings.value(key, self.default)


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

    def setting(self, settings: Settings, key: str, labels: Labels) -> int | None:
        label, known = settings.text(key, self.default), labels(self.of)
        if label is not None and label not in known:
            raise settings.error(key, f"no {known.name} {quoted(label)}. {suggestion(label, known)}")
        return None if label is None else list(known).index(label)


@dataclass(frozen=True)
class Section(Entry):
    """Settings under one heading. With `repeated` it reads as a list: none, one, or an array of them."""

    entries: Mapping[str, Entry] = field(default_factory=dict)
    _: KW_ONLY
    default: Any = None
    repeated: bool = False

    @property
    def type(self) -> str:
        return "one or more sections" if self.repeated else "section"

    def setting(self, settings: Settings, key: str, labels: Labels) -> Any:
        if self.repeated:
            return [DeclaredSettings(each, self.entries, labels) for each in settings.sections(key)]
        return DeclaredSettings(settings.section(key), self.entries, labels)


@dataclass(frozen=True, kw_only=True)
class Named(Entry):
    """A section whose keys the user chooses. It reads as a dictionary, with `each` for every value."""

    each: Entry
    default: Any = None
    type = "section"

    def setting(self, settings: Settings, key: str, labels: Labels) -> dict[str, Any]:
        section = settings.section(key)
        return {name: self.each.setting(section, name, labels) for name in section}


class DeclaredSettings(Settings):
    """Settings in which `settings[key]` is the checked value or its default. Unknown keys are refused."""

    def __init__(self, source: Settings, entries: Mapping[str, Entry], labels: Labels) -> None:
        vars(self).update(vars(source))
        self._entries = entries
        self.only(*entries)
        self._read = {
            key: entry.setting(self, key, labels) if entry.optional or key in self else self.required(key)
            for key, entry in entries.items()
        }

    def __getitem__(self, key: str) -> Any:
        return self._read[key]

    def required(self, key: str) -> Any:
        """The value of a setting that cannot be left out here."""
        if key not in self:
            raise self.error(None, f"the setting '{key}' is missing. Add it. {explained(self._entries[key])}")
        return self[key]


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
    matrices: bool = False  # in a folder it may be an OMX file
    named_by_setting: bool = False  # in a folder, a setting of the table's name may give its file
    wide: str | None = None  # the column whose values may come as a matrix, with one key across the top
    synonyms: tuple[str, ...] = ()  # if it is absent, an unused column with such a name earns a warning
    hint: str = ""  # for a column that it cannot have

    @property
    def labels(self) -> list[str]:
        """The columns that hold text."""
        return [name for name, entry in self.columns.items() if not isinstance(entry, Number)]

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
    settings: Mapping[str, Entry]
