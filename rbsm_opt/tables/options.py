"""The section `[files]` of a model: how its tables are read."""

import codecs
import re
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, ConfigDict

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import suggestion
from rbsm_opt.tables.layout import data_rows
from rbsm_opt.tables.names import KEY_COLUMNS, column_key, quoted
from rbsm_opt.tables.sections import Label, Many, Section
from rbsm_opt.tables.table import Table

_LABELS = KEY_COLUMNS | {"from", "to"}


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        usual = ("utf-8", "utf-16", "windows-1252", "shift-jis", "latin-1")
        raise ValueError(f"no encoding {quoted(name)}. {suggestion(name, usual)}") from None
    return "cp932" if codecs.lookup(name).name == "shift_jis" else name  # what Windows calls Shift-JIS


def _delimiter(text: str) -> str:
    if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
        raise ValueError(f'delimiter is {quoted(text)}. It must be one character, such as ";" or "\\t".')
    return text


class ReadingOptions(Section):
    """How to read one file."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    sheet: Label | None = None  # of a workbook, or the file in a .zip
    as_is: bool = False


class SharedOptions(ReadingOptions):
    missing: Many[float | str] | None = None  # cells to read as blank
    ignore: Many[Label] = []  # noqa: RUF012  # columns of a table; files and sheets of the folder


class TableOptions(SharedOptions):
    """`[files.NAME]`"""

    file: Label | None = None
    columns: dict[str, Many[Label]] = {}  # noqa: RUF012  # by our name: the file's column, or several to add up
    mapping: Label | None = None  # of an OMX file

    def applied(self, table: Table) -> Table:
        """The table with `missing` cells blank, `columns` named anew, and none that it is to `ignore`."""
        if self.missing is not None:
            table = table._with({key: self._blanked(table, key) for key in table._cells})
            table._origin = replace(table._origin, has_codes=False)
        if not self.columns and not self.ignore:
            return table
        if self.columns:
            table = data_rows(
                table, {}
            )  # while its columns are in the file's order, and before any are added up
        named = [(name, self._column(table, name)) for name in self.columns]
        table = table._without([*self.columns, *self.sources, *self.ignore], first=named)
        mapped = {column_key(name): " + ".join(sources) for name, sources in self.columns.items()}
        table._origin, table._ignored = replace(table._origin, mapped=mapped), list(self.ignore)
        return table

    @property
    def sources(self) -> list[str]:
        """The file's own names for the columns."""
        return [source for sources in self.columns.values() for source in sources]

    @property
    def markers(self) -> list[str]:
        return [as_text(marker).strip() for marker in self.missing or ()]

    def _blanked(self, table: Table, key: str) -> pd.Series:
        """Among labels, 0 or 999 may well be a zone, and a blank would mean every zone."""
        names = [name for name, sources in self.columns.items() if key in map(column_key, sources)] or [key]
        holds_labels = not _LABELS.isdisjoint(map(column_key, names))
        marks = [re.escape(mark) for mark in self.markers if not (holds_labels and mark.isdecimal())]
        pattern = "|".join(rf"{mark}([.,]0+)?" if mark[-1:].isdigit() else mark for mark in marks)
        cells = table._cells[key]
        return cells.mask(
            table._where(key, re.compile(pattern).fullmatch), np.nan if cells.dtype == float else ""
        )

    def _column(self, table: Table, name: str) -> pd.Series:
        for source in (source for source in self.columns[name] or [""] if source not in table):
            remedy = suggestion(source, table.columns)
            raise self.error(f"columns.{name}", f"{table.name} has no column {quoted(source)}. {remedy}")
        if len(sources := self.columns[name]) == 1:
            return table._use(sources[0])
        has_zeros = any(re.match(r"0\d", cell) for source in sources for cell in table._coded(source)[1])
        if column_key(name) in _LABELS or has_zeros:
            cause = f"a list adds columns up, and {name} holds labels"
            raise self.error(f"columns.{name}", f"{cause}. Join them into one column of the file, as text.")
        return pd.Series(np.sum([table.numbers(source) for source in sources], axis=0))


class ShapeOptions(Section):
    """`[files.shapes]`"""

    file: Label | None = None
    zone: Label | None = None  # the column that holds the zones' labels
    layer: Label | None = None
    crs: Label | None = None
    encoding: Label | None = None


class FileOptions(SharedOptions):
    """`[files]`: options for all tables, and a section for any one of them."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, TableOptions]
    workbook: Label | None = None
    shapes: ShapeOptions = ShapeOptions()

    @classmethod
    def _is_free(cls, value: object) -> bool:
        return isinstance(value, dict)
