"""Cells with their origin, so that every complaint can name its file and line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.column import Column, as_text, mask, tidy
from rbsm_opt.tables.names import KEY_COLUMNS, column_key, quoted
from rbsm_opt.tables.numerals import Flaw, Notation, Numerals, broken_rules

_REASONS = np.array(
    ["", "blank", "not a number", "not finite", "ambiguous decimal mark", "wrong decimal mark"], object
)


@dataclass(frozen=True)
class Origin:
    """Where a table's header and rows stand in their source."""

    name: str
    lines: np.ndarray
    unit: str = "line"
    header: int | None = None


class Table:
    """A table that is never changed. Column names match whatever their case, spaces or hyphens."""

    def __init__(
        self, headers: Sequence[str], cells: Sequence[Column], origin: Origin, notation: Notation
    ) -> None:
        self.name = origin.name
        self._origin = origin
        self._notation = notation
        self._headers: dict[str, str] = {}
        self._cells: dict[str, Column] = {}
        self._numerals: dict[str, Numerals] = {}
        rows = np.flatnonzero(~np.logical_and.reduce([column.blank for column in cells]) if cells else [])
        self._lines = origin.lines[rows]
        for position, (header, column) in enumerate(zip(headers, cells, strict=True)):
            self._add(position, tidy(header), column if len(rows) == len(origin.lines) else column.take(rows))

    @classmethod
    def of(cls, source: pd.DataFrame | Table, name: str) -> Table:
        """A copy of a DataFrame, in which named index levels are columns. A Table passes through."""
        if isinstance(source, Table):
            return source
        if isinstance(source, pd.Series) and source.name is not None:
            source = source.to_frame()
        if not isinstance(source, pd.DataFrame):
            raise InputError(f"{name}: expected a table, not {type(source).__name__}. Pass a DataFrame.")
        headers = [as_text(header) for header in source.columns]
        cells = [Column.of_series(source.iloc[:, i]) for i in range(len(headers))]
        index = source.index
        for level, header in reversed(list(enumerate(index.names))):
            if header is not None and header not in headers:
                headers.insert(0, as_text(header))
                cells.insert(0, Column.of_series(pd.Series(index.get_level_values(level))))
        numbered = index.names == [None] and pd.api.types.is_integer_dtype(index) and index.is_unique
        if not numbered and [column_key(header) for header in headers] == ["value"] and len(source):
            raise InputError(f"{name}: the index has no name. Name it, as in rename_axis('zone').")
        rows = index.to_numpy() if numbered else np.arange(len(source))
        return cls(headers, cells, Origin(name, rows, "row"), Notation())

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, column: object) -> bool:
        return column_key(column) in self._cells

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self):,} rows of {', '.join(self.columns)}>"

    @property
    def columns(self) -> list[str]:
        return list(self._headers.values())

    def place(self, row: int) -> str:
        """Where the row at this position stands in the source, such as 'line 14'."""
        return f"{self._origin.unit} {self._lines[row]}"

    def row(self, row: int) -> list[str]:
        """The cells of the row at this position, as text."""
        return [column.take(np.array([row])).text[0].as_py() for column in self._cells.values()]

    def error(self, row: int | None, message: str) -> InputError:
        """An error about the row at this position, or with None about the whole table."""
        return InputError(f"{self.name}{'' if row is None else ', ' + self.place(row)}: {message}")

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self:
                raise self._missing(column)

    def only(self, *columns: str) -> None:
        for header in self.others(*columns):
            raise self._header_error(f"unknown column {quoted(header)}. {suggestion(header, columns)}")

    def others(self, *columns: str) -> list[str]:
        keys = {column_key(column) for column in columns}
        return [header for key, header in self._headers.items() if key not in keys]

    def unique(self, *columns: str) -> None:
        """Refuse two rows that agree in all of these columns. Absent columns count as blank."""
        if len(self) < 2:
            return
        present = [column for column in columns if column in self]
        codes = pd.DataFrame({i: self._column(column).coded[1] for i, column in enumerate(present)})
        repeats = np.flatnonzero(codes.duplicated()) if present else np.arange(1, len(self))
        if len(repeats):
            row = int(repeats[0])
            first = int(np.argmax((codes == codes.iloc[row]).all(axis=1))) if present else 0
            keys = [f"{name} {quoted(self._cell(name, row))}" for name in present if self._cell(name, row)]
            raise self.error(
                row,
                f"{', '.join(keys) or 'a row without keys'} is already on {self.place(first)}. "
                "Remove one of the two rows, or merge them.",
            )

    def labels(self, column: str, *, blank_ok: bool = False) -> np.ndarray:
        """The cells as text, with '' for blanks."""
        distinct, codes = self._coded(column, blank_ok)
        return distinct[codes]

    def index(self, column: str) -> pd.Index:
        """The labels that this table defines, in its order."""
        labels = self.labels(column)
        if not len(self):
            raise self.error(None, f"the table has no rows. Add a row for each {column}.")
        self.unique(column)
        return pd.Index(labels, name=column)

    def positions(self, column: str, known: pd.Index, *, blank_ok: bool = False) -> np.ndarray:
        """Each label's position in `known`, with -1 for blanks."""
        distinct, codes = self._coded(column, blank_ok)
        found = np.asarray(known.get_indexer(pd.Index(distinct)), np.intp)
        for row in np.flatnonzero(((found < 0) & (distinct != ""))[codes])[:1]:
            label = distinct[codes[row]]
            raise self.error(row, f"no {column} {quoted(label)}. {suggestion(label, known)}")
        return found[codes]

    def numbers(
        self,
        column: str,
        *,
        default: float | None = None,
        minimum: float | None = None,
        above: float | None = None,
        maximum: float | None = None,
        whole: bool = False,
    ) -> np.ndarray:
        """The cells as finite numbers. Blanks and an absent column take `default`, which is not checked."""
        if default is not None and column not in self:
            return np.full(len(self), float(default))
        values, flaws = self._read(column)
        blank = flaws == Flaw.BLANK
        for row in np.flatnonzero((flaws != Flaw.NONE) & (~blank | (default is None)))[:1]:
            raise self.error(row, self._complaint(column, row, Flaw(flaws[row])))
        for wrong, rule in broken_rules(values, minimum, above, maximum, whole):
            for row in np.flatnonzero(wrong)[:1]:
                raise self.error(row, f"{column} is {self._cell(column, row)}. It must be {rule}.")
        values[blank] = default
        return values

    def lenient_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """For raw data: the numbers, NaN where a cell is unusable, and the reasons ('' where it is usable).

        An ambiguous decimal mark is still an error, as dropping those rows would bias the rest.
        """
        values, flaws = self._read(column)
        for row in np.flatnonzero(flaws == Flaw.AMBIGUOUS)[:1]:
            raise self.error(row, self._complaint(column, row, Flaw.AMBIGUOUS))
        return values, _REASONS[flaws]

    def frame(self, labels: Iterable[str] = ()) -> pd.DataFrame:
        """A new DataFrame: `labels` as text under these names, other columns as numbers if they all are."""
        names = {column_key(label): label for label in labels}
        return pd.DataFrame(
            {
                names.get(key, header): self.labels(key, blank_ok=True) if key in names else self._plain(key)
                for key, header in self._headers.items()
            }
        )

    def _add(self, position: int, header: str, column: Column) -> None:
        key = column_key(header)
        if key in self._cells:
            raise self._header_error(f"two columns are called {quoted(header)}. Rename or remove one.")
        if key:
            self._headers[key], self._cells[key] = header, column
        elif not (column.blank.all() or (position == 0 and _numbers_rows(column))):
            row = int(np.argmin(column.blank))
            raise self.error(
                row,
                f"{quoted(column.text[row].as_py())} stands in column {position + 1}, which has no name. "
                "Name the column in the header, or clear it.",
            )

    def _missing(self, column: str) -> InputError:
        found = ", ".join(quoted(header) for header in self.columns[:12]) or "no columns"
        return self._header_error(
            f"no column '{column}'. Add it, or rename one; the header has {found}"
            f"{', ...' if len(self.columns) > 12 else '.'}"
        )

    def _header_error(self, message: str) -> InputError:
        line = "" if self._origin.header is None else f", {self._origin.unit} {self._origin.header}"
        return InputError(f"{self.name}{line}: {message}")

    def _column(self, column: str) -> Column:
        self.require(column)
        return self._cells[column_key(column)]

    def _cell(self, column: str, row: int) -> str:
        return str(self._column(column).text[row].as_py())

    def _coded(self, column: str, blank_ok: bool) -> tuple[np.ndarray, np.ndarray]:
        if blank_ok and column not in self:
            return np.array([""], object), np.zeros(len(self), int)
        cells = self._column(column)
        if not blank_ok and cells.blank.any():
            raise self.error(int(np.argmax(cells.blank)), f"{column} is blank. Fill it in or remove the row.")
        return cells.coded

    def _numerals_of(self, column: str) -> Numerals:
        key = column_key(column)
        if key not in self._numerals:
            self._numerals[key] = Numerals(self._column(column))
        return self._numerals[key]

    def _read(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        numerals = self._numerals_of(column)
        votes = numerals.votes
        if not votes and self._notation.decimal is None and numerals.ambiguous.any():
            others = [self._numerals_of(header) for header in self.others(*KEY_COLUMNS)]
            votes = sum((other.votes for other in others if (other.legible | other.blank).all()), Counter())
        return numerals.read(self._notation, votes)

    def _complaint(self, column: str, row: int, flaw: Flaw) -> str:
        cell = f"{column} {quoted(self._cell(column, row))}"
        point, comma = (as_text(float(self._numerals_of(column).under[mark][row])) for mark in ".,")
        source = "the setting gives" if self._notation.decimal else "the rest of the column has"
        return {
            Flaw.BLANK: f"{column} is blank or missing. Enter a number.",
            Flaw.TEXT: f"{cell} is not a number. Enter a plain number, without units or remarks.",
            Flaw.INFINITE: f"{cell} is not finite. Enter a finite number.",
            Flaw.AMBIGUOUS: f"{cell} is ambiguous: it is {point} if the decimal mark is a point and {comma} "
            f"if it is a comma. {self._notation.remedy}",
            Flaw.OTHER_MARK: f"{cell} does not fit the decimal {'point' if comma else 'comma'} that "
            f"{source}. Write all numbers one way.",
        }[flaw]

    def _plain(self, column: str) -> np.ndarray:
        """Numbers if all cells are; else text that means the same without this table's notation."""
        values, flaws = self._read(column)
        cells = self._column(column)
        if np.isin(flaws, (Flaw.NONE, Flaw.BLANK)).all() and not _holds_identifiers(cells):
            return values
        text = self.labels(column, blank_ok=True)
        marked = mask(pc.match_substring_regex(cells.text, "[.,]"))
        respelled = marked & (flaws == Flaw.NONE) & (values != self._numerals_of(column).under["."])
        respelled |= (flaws == Flaw.NONE) & mask(pc.match_substring(cells.text, ","))
        text[respelled] = [as_text(value) for value in values[respelled].tolist()]
        text[np.isin(flaws, (Flaw.AMBIGUOUS, Flaw.OTHER_MARK))] += "?"
        return text


@cache
def empty_table(name: str, headers: tuple[str, ...]) -> Table:
    return Table(headers, [Column.of_text([]) for _ in headers], Origin(name, np.zeros(0, int)), Notation())


def _holds_identifiers(column: Column) -> bool:
    """Codes such as 007, or with more digits than a float keeps, would not survive as numbers."""
    if column.stored is not None and (np.abs(column.stored[~column.blank]) < 2**53).all():
        return False
    return bool(mask(pc.match_substring_regex(column.text, r"^(0\d+|\d{16,})$")).any())


def _numbers_rows(column: Column) -> bool:
    """Whether these are the row numbers that pandas and R write under an empty header."""
    return bool(mask(pc.ascii_is_decimal(column.text)).all()) and len(column.coded[0]) == len(column.blank)
