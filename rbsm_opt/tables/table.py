"""Cells with their origin, so that every complaint can name its file and line."""

from __future__ import annotations

import numbers
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import dropwhile
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.core.formats import as_text
from rbsm_opt.core.writing import is_unchanged
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.cells import (
    KEY_COLUMNS,
    Numerals,
    ambiguity,
    broken_rules,
    census_codes,
    column_key,
    matched,
    other_codes,
    quoted,
    read_numerals,
    remedy_for,
    tidy,
)

UNNAMED = re.compile(r"unnamed:_\d+|\.\.\.\d+")  # a column without a name, as we, pandas and R call it
FRAME_AS_IS = 'give a DataFrame with attrs["as_is"] = True'
Columns = Iterable[tuple[str, pd.Series]]  # headers, each with its cells


class InputWarning(UserWarning):
    """A stored table holds something that would be refused in a table written by hand."""


@dataclass
class Origin:
    """Where a table came from, and what is known of how it is written."""

    name: str
    unit: str = "row"
    header: int | None = None  # its line
    decimal: str | None = None  # the user's setting
    usual: str | None = "."  # the decimal mark that goes with its separator
    where: str | None = None  # where a file's reading options are set; None for a DataFrame
    path: Path | None = None
    as_is: bool = False  # nothing in it is doubted
    is_computed: bool = False  # nor is it while its market is first made
    by_r: bool = False  # R wrote it, with the rows' names under an empty header
    keeps_codes: bool = False  # it has numbers that would be taken for codes, but for the option `missing`
    has_codes: bool = True  # a number may be a code for "missing", as no setting lists those
    mapped: Mapping[str, str] = field(default_factory=dict)  # the source's own names for columns
    faults: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be used

    @property
    def is_stored(self) -> bool:
        """Whether we wrote it. It then means what it meant, and has decimal points."""
        return self.path is not None and is_unchanged(self.path)

    @property
    def is_vouched(self) -> bool:
        """Whether a copy of the table, which has none of its reading options, is to be read as it is."""
        return bool(self.as_is or self.keeps_codes)

    def doubt(self, error: InputError) -> None:
        """Raise this, unless the user has vouched for the table, or it was computed or stored."""
        if not (self.as_is or self.is_computed):
            way = f"set as_is = true {self.where}" if self.where else FRAME_AS_IS
            if not self.is_stored:
                raise InputError(f"{error} If the table is right as it is, {way}.")
            warnings.warn(f"{error} It is read as it was stored.", InputWarning, stacklevel=2)
        self.as_is = True  # and so it stays when it is edited


class Table:
    """A table that is never changed. Column names match whatever their case, spaces or hyphens.

    Get one from `read_table` or `Table.of`.

    Parameters
    ----------
    columns
        Each header with its cells: text, with '' for a blank, or floats.
    lines
        Where each row stands in the source.
    origin
        What is known of the source.

    Attributes
    ----------
    name : str
        What errors call it, such as "zones.csv".
    """

    def __init__(self, columns: Columns, lines: np.ndarray, origin: Origin) -> None:
        self.name, self._origin, self._lines = origin.name, origin, lines
        self._ignored: list[str] = []  # columns of the source that were left out
        self._across: np.ndarray | None = None  # of a matrix, the header above each value
        self._hold(columns)

    @classmethod
    def of(cls, source: pd.DataFrame | pd.Series | Table, name: str) -> Table:
        """A copy of a DataFrame, in which named index levels are columns. A Table passes through.

        Parameters
        ----------
        source
            A DataFrame, or a Table.
        name
            What errors call it.

        Returns
        -------
        Table
        """
        if isinstance(source, Table):
            return source
        if isinstance(source, pd.Series) and source.name is not None:
            source = source.to_frame()
        if not isinstance(source, pd.DataFrame):
            raise InputError(f"{name}: expected a table, not {type(source).__name__}. Pass a DataFrame.")
        index = source.index
        numbered = index.names == [None] and pd.api.types.is_integer_dtype(index) and index.is_unique
        lines = index.to_numpy() if numbered else np.arange(len(source))
        as_is, is_computed = (bool(source.attrs.get(key)) for key in ("as_is", "computed"))
        return from_frame(source, lines, Origin(name, as_is=as_is, is_computed=is_computed))

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, column: object) -> bool:
        return column_key(column) in self._cells

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self):,} rows of {', '.join(self.columns)}>"

    @property
    def columns(self) -> list[str]:
        """The columns' names, in order."""
        return [header for key, header in self._headers.items() if not UNNAMED.fullmatch(key)]

    def place(self, row: int) -> str:
        """Where the row at this position stands in the source, such as 'line 14'.

        Parameters
        ----------
        row
            The position, from 0.

        Returns
        -------
        str
        """
        return f"{self._origin.unit} {self._lines[row]}"

    def row(self, row: int) -> list[str]:
        """The cells of the row at this position, as text.

        Parameters
        ----------
        row
            The position, from 0.

        Returns
        -------
        list of str
        """
        return [self._cell(column, row) for column in self.columns]

    def error(self, row: int | None, message: str, column: str = "") -> InputError:
        """An error that names a place in the table.

        Parameters
        ----------
        row
            The row's position, from 0, or None for the whole table.
        message
            The cause and the remedy.
        column
            The cell's column, which is named if the source calls it otherwise.

        Returns
        -------
        InputError
            For the caller to raise.
        """
        key, place = column_key(column), [self.name] if row is None else [self.name, self.place(row)]
        if row is not None and self._across is not None and key == list(self._cells)[-1]:
            key = column_key(column := self._across[row])
            place.append(f"column {quoted(self._origin.mapped.get(key, column))}")
        elif key in self._origin.mapped:
            place.append(f"column {quoted(self._origin.mapped[key])}")
        return InputError(f"{', '.join(place)}: {message}")

    def doubt(self, row: int | None, message: str, column: str = "") -> None:
        """Refuse what is possible but probably a slip, unless the user has vouched for the table.

        Parameters
        ----------
        row, message, column
            As for `error`.
        """
        self._origin.doubt(self.error(row, message, column))

    def require(self, *columns: str) -> None:
        """Refuse a table that lacks any of these columns.

        Parameters
        ----------
        *columns
            Their names.
        """
        for column in (column for column in columns if column not in self):
            found = ", ".join(map(quoted, self.columns[:12])) or "no columns"
            found += ", ..." if len(self.columns) > 12 else "."
            raise self._header_error(f"no column '{column}'. Add it, or rename one; the header has {found}")

    def only(self, *columns: str) -> None:
        """Refuse any column but these.

        Parameters
        ----------
        *columns
            The columns that are allowed.
        """
        for key in filter(UNNAMED.fullmatch, self._cells):
            if not self._numbers_rows(key) and (self._origin.where or self.columns == ["value"]):
                raise self._unnamed_error(key)
        for header in self.others(*columns):
            raise self._header_error(f"unknown column {quoted(header)}. {suggestion(header, columns)}")

    def others(self, *columns: str) -> list[str]:
        """The names of all columns but these.

        Parameters
        ----------
        *columns
            Those to leave out.

        Returns
        -------
        list of str
        """
        keys = set(map(column_key, columns))
        return [header for header in self.columns if column_key(header) not in keys]

    def unique(self, *columns: str) -> None:
        """Refuse two rows that agree in all of these columns. Absent columns count as blank.

        Parameters
        ----------
        *columns
            Their names.
        """
        present, codes = [column for column in columns if column in self], np.zeros(len(self), np.int64)
        for own, distinct in map(self._coded, present):
            codes = pd.factorize(codes * len(distinct) + own)[0]
        for row in np.flatnonzero(codes != np.arange(len(self)))[:1]:  # codes count up until one repeats
            keys = [f"{name} {quoted(self._cell(name, row))}" for name in present if self._cell(name, row)]
            cause = f"{', '.join(keys) or 'a row without keys'} is already on {self.place(codes[row])}"
            raise self.error(row, f"{cause}. Remove one of the two rows, or merge them.")

    def labels(self, column: str, *, blank_ok: bool = False) -> np.ndarray:
        """The cells as text, with '' for blanks.

        Parameters
        ----------
        column
            The column's name.
        blank_ok
            Whether blank cells are allowed.

        Returns
        -------
        ndarray
        """
        codes, distinct = self._labels(column, blank_ok)
        return np.asarray(distinct[codes])

    def index(self, column: str) -> pd.Index:
        """The labels that this table defines, in its order.

        Parameters
        ----------
        column
            The column of labels. None may be blank or repeated.

        Returns
        -------
        Index
        """
        labels = self.labels(column)
        if not len(self):
            raise self.error(None, f"the table has no rows. Add a row for each {column}.")
        self.unique(column)
        return pd.Index(labels, name=column)

    def positions(self, column: str, known: pd.Index, *, blank_ok: bool = False) -> np.ndarray:
        """Each label's position in `known`, with -1 for blanks.

        Parameters
        ----------
        column
            The column's name.
        known
            The labels that are allowed. Any other is an error.
        blank_ok
            Whether blank cells are allowed.

        Returns
        -------
        ndarray
        """
        codes, distinct = self._labels(column, blank_ok)
        found = matched(distinct, known)
        for row in np.flatnonzero(((found < 0) & (distinct != ""))[codes])[:1]:
            label = distinct[codes[row]]
            raise self.error(row, f"no {column} {quoted(label)}. {remedy_for(label, known)}")
        for position in np.flatnonzero(np.bincount(found[found >= 0]) > 1)[:1]:
            first, twin = np.flatnonzero(found == position)[:2]
            cause = f"{column} is {quoted(distinct[twin])} here and {quoted(distinct[first])} above"
            raise self.error(int(np.argmax(codes == twin)), f"{cause}. Spell it one way.")
        return np.asarray(found[codes])

    def numbers(
        self,
        column: str,
        *,
        default: float | None = None,
        minimum: float | None = None,
        above: float | None = None,
        maximum: float | None = None,
        whole: bool = False,
        top_codes: bool = False,
    ) -> np.ndarray:
        """The cells as finite numbers.

        Parameters
        ----------
        column
            The column's name.
        default
            What blanks and an absent column take, unchecked. Without it they are errors.
        minimum, above, maximum
            Bounds on a number: at least, more than, and at most.
        whole
            Whether fractions are refused.
        top_codes
            Whether a cell such as 2,200+ is read as its number. `top_coded` says which those are.

        Returns
        -------
        ndarray
        """
        if (default is not None and column not in self) or (column in self and not len(self)):
            return np.full(len(self), float(default or 0))
        table = self
        if top_codes and self.top_coded(column).any():
            table = self._with({column_key(column): self._use(column).astype(str).str.rstrip("+-")})
        values, reasons = table.lenient_numbers(column)
        blank = reasons == "blank"
        for row in np.flatnonzero(np.isnan(values) & (~blank | (default is None)))[:1]:
            cause = (
                "is blank or missing"
                if blank[row]
                else f"{quoted(self._cell(column, row))} is {reasons[row]}"
            )
            plain = "a plain number, without units or remarks"
            remedy = plain if reasons[row] == "not a number" else "a number"
            raise self.error(row, f"{column} {cause}. Enter {remedy}.", column)
        for wrong, rule in broken_rules(values, minimum, above, maximum, whole):
            for row in np.flatnonzero(wrong)[:1]:
                raise self.error(row, f"{column} is {self._cell(column, row)}. It must be {rule}.", column)
        values[blank] = default
        return values

    def top_coded(self, column: str) -> np.ndarray:
        """Which cells are open-ended, as a census writes them: 2,200+ at the top, or 100- at the bottom.

        Parameters
        ----------
        column
            The column's name.

        Returns
        -------
        ndarray of bool
        """
        return self._where(column, re.compile(r"\d[+-]$").search)

    def lenient_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """For raw data: the numbers, NaN where a cell is unusable, and the reasons ('' where it is usable).

        A doubt about the whole column is still an error, as dropping those rows would bias the rest.

        Parameters
        ----------
        column
            The column's name.

        Returns
        -------
        tuple of ndarray
            The numbers and the reasons, one of each for every row.
        """
        self._use(column)
        key, read = column_key(column), self._numerals(column)
        if read.fault is not None:
            row, cause = read.fault
            where = self._origin.where if "decimal" in cause else None
            remedy = f' Set decimal = "." or decimal = "," {where}.' if where else ""
            raise self.error(row, f"{column} {quoted(self._cell(column, row))} {cause}{remedy}", column)
        values, reasons = read.values.copy(), np.full(len(self), "", object)
        for rows, reason in (
            (np.isnan(values), "not a number"),
            (read.blank, "blank"),
            (np.isinf(values), "not finite"),
            (census_codes(values), "the census code for no estimate"),
        ):
            values[rows], reasons[rows] = np.nan, reason
        codes = other_codes(values)
        if key in ("limit", "value"):  # where a huge number is a way to say "no limit", and a tax may be 1
            codes &= values <= -99
        self._origin.keeps_codes |= bool(codes.any()) and not self._origin.has_codes
        for row in np.flatnonzero(codes & self._origin.has_codes)[:1]:
            cause = f'{column} {self._cell(column, row)} is far from the rest, like a code for "missing"'
            self.doubt(row, f"{cause}. Clear the cell, or list the code in the option 'missing'.", column)
        self._numeric.add(key)
        return values, reasons

    def frame(self, labels: Iterable[str] = ()) -> pd.DataFrame:
        """A new DataFrame, in which a column is numbers if all of its cells are.

        Parameters
        ----------
        labels
            Columns to keep as text, under these names.

        Returns
        -------
        DataFrame
        """
        self.only(*self.columns)
        names = {column_key(label): label for label in labels}
        for key in self._faults.keys() & names.keys():
            self._use(key)
        columns = {}
        for header in self.columns:
            key = column_key(header)
            columns[names.get(key, header)] = self.text(key) if key in names else self._plain(key)
        frame = pd.DataFrame(columns, copy=False)
        return vouched(frame, "as_is") if self._origin.is_vouched else frame

    def _hold(self, columns: Columns) -> None:
        self._headers: dict[str, str] = {}
        self._cells: dict[str, pd.Series] = {}
        self._faults = dict(self._origin.faults)
        self._codes: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._read: dict[str, Numerals] = {}
        self._used: set[str] = set()
        self._numeric: set[str] = set()  # those that were used as numbers
        for header, cells in columns:
            self._headers.setdefault(key := column_key(header), header)
            if (first := self._cells.setdefault(key, cells)) is not cells and not first.equals(cells):
                self._faults[key] = f"two columns are called {quoted(header)}. Rename or remove one."

    def _items(self) -> list[tuple[str, pd.Series]]:
        return [(self._headers[key], cells) for key, cells in self._cells.items()]

    def _derive(self, columns: Columns | None = None, rows: np.ndarray | None = None) -> Table:
        """A table from the same source, with other columns or with only these rows."""
        table, columns = copy(self), self._items() if columns is None else columns
        if rows is not None:
            columns = [(header, cells.iloc[rows].reset_index(drop=True)) for header, cells in columns]
            table._lines = self._lines[rows]
            table._across = None if self._across is None else self._across[rows]
        table._hold(columns)
        table._faults |= self._faults
        return table

    def _with(self, changed: Mapping[str, pd.Series]) -> Table:
        return self._derive(
            [(self._headers[key], cells) for key, cells in {**self._cells, **changed}.items()]
        )

    def _without(self, headers: Iterable[str], first: Columns = ()) -> Table:
        """With these columns left out, and others put before the rest."""
        gone = set(map(column_key, headers))
        return self._derive([*first, *(pair for pair in self._items() if column_key(pair[0]) not in gone)])

    def _header_error(self, message: str) -> InputError:
        line = "" if self._origin.header is None else f", {self._origin.unit} {self._origin.header}"
        return InputError(f"{self.name}{line}: {message}")

    def _unnamed_error(self, key: str) -> InputError:
        if self._origin.where is None:
            return self.error(None, "the index has no name. Name it, as in rename_axis('zone'), or drop it.")
        row = int(np.argmax(self.text(key) != ""))
        cell = f"{quoted(self._cell(key, row))} stands in column {list(self._cells).index(key) + 1}"
        return self.error(row, f"{cell}, which has no name. Name the column in the header, or clear it.")

    def _numbers_rows(self, key: str) -> bool:
        """Whether a column could be the row numbers that pandas and R write under an empty header."""
        distinct = self._coded(key)[1]
        is_distinct = len(distinct) == len(self) or self._origin.where is None  # joined frames repeat theirs
        return is_distinct and all(map(str.isdecimal, distinct))

    def _use(self, column: str) -> pd.Series:
        self.require(column)
        if (key := column_key(column)) in self._faults:
            raise self._header_error(self._faults[key])
        self._used.add(key)
        return self._cells[key]

    def _cell(self, column: str, row: int) -> str:
        return as_text(self._cells[column_key(column)].array[row])

    def _coded(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's position among the distinct texts, and those in order of appearance."""
        if (key := column_key(column)) not in self._codes:
            codes, distinct = self._cells[key].array.factorize(use_na_sentinel=False)
            again, texts = pd.factorize(
                np.array([as_text(cell) for cell in np.asarray(distinct).tolist()], object)
            )
            self._codes[key] = again[codes], texts
        return self._codes[key]

    def text(self, column: str) -> np.ndarray:
        """A look at the cells as text. Unlike `labels`, it does not count as using the column.

        Parameters
        ----------
        column
            The column's name.

        Returns
        -------
        ndarray
        """
        codes, distinct = self._coded(column)
        return np.asarray(distinct[codes])

    def _where(self, column: str, test: Callable[[str], object]) -> np.ndarray:
        """The rows whose cell passes a test."""
        codes, distinct = self._coded(column)
        return np.array([bool(test(cell)) for cell in distinct], bool)[codes]

    def _labels(self, column: str, blank_ok: bool) -> tuple[np.ndarray, np.ndarray]:
        if blank_ok and column not in self:
            return np.zeros(len(self), int), np.array([""], object)
        self._use(column)
        codes, distinct = self._coded(column)
        for row in () if blank_ok else np.flatnonzero((distinct == "")[codes])[:1]:
            raise self.error(row, f"{column} is blank. Fill it in or remove the row.")
        return codes, distinct

    def _numerals(self, column: str) -> Numerals:
        """A look at a column's numbers, which does not count as using it."""
        if (key := column_key(column)) not in self._read:
            read = read_numerals(self._cells[key], self._origin.decimal, self._origin.usual)
            if (read.fault or read.assumed) and self._origin.is_stored:
                read = read_numerals(self._cells[key], ".", None)
            elif read.assumed and self._shows_other_than(read.assumed):  # another column can only veto
                point, comma = (read_numerals(self._cells[key], mark, None).values for mark in ".,")
                row = int(np.argmax(np.abs(point - comma) > 0))
                read = Numerals(read.values, read.blank, fault=(row, ambiguity(point[row], comma[row])))
            self._read[key] = read
        return self._read[key]

    def _shows_other_than(self, mark: str) -> bool:
        columns = (read_numerals(self._cells[key], None, None) for key in self._cells.keys() - KEY_COLUMNS)
        return any(c.shown not in (None, mark) and (c.blank | ~np.isnan(c.values)).all() for c in columns)

    def _plain(self, column: str) -> np.ndarray:
        """Numbers if all cells are; else text that means the same without this table's notation."""
        cells, read = self._cells[column], self._numerals(column)
        if read.fault is not None or column in self._faults:  # the mark keeps it unusable
            return np.where(read.blank & (column not in self._faults), "", self.text(column) + "?")
        legible = ~np.isnan(read.values)
        is_numeric = (legible | read.blank).all() and (legible.any() or is_blank(cells).all())
        if cells.dtype == float or (is_numeric and not _has_identifiers(cells)):
            return read.values.copy()
        text = self.text(column)
        respelt = legible & (read.values != pd.to_numeric(text, errors="coerce"))
        text[respelt] = [as_text(value) for value in read.values[respelt].tolist()]
        return text


def _has_identifiers(cells: pd.Series) -> bool:
    """Digits that a float would spoil."""
    text = pa.array(cells.astype(str) if cells.dtype == object else cells)
    return bool(pc.any(pc.match_substring_regex(text, r"^(0\d+|\d{16,})$")).as_py())


def cells_of(series: Any) -> pd.Series:
    """Floats, or text with '' for a blank, or objects of both kinds."""
    kind = pd.api.types.infer_dtype(series)
    if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
        values = series.to_numpy(float, na_value=np.nan, copy=True)
        if kind != "integer" or not (np.abs(values) >= 2**53).any():  # identifiers may have more digits
            return pd.Series(values)
    if kind == "string":
        text = pa.array(series, pa.large_string(), from_pandas=True).fill_null("")
        if pc.all(pc.string_is_ascii(text)).as_py():
            return pd.Series(pc.ascii_trim_whitespace(text), dtype=str)
        codes, distinct = pd.factorize(text.to_pandas())
        return pd.Series(pa.array(map(tidy, distinct), pa.large_string()).take(codes), dtype=str)
    cells = [float(cell) if _is_number(cell) else tidy(as_text(cell)) for cell in series.tolist()]
    if all(isinstance(cell, float) or not cell for cell in cells):
        return pd.Series([np.nan if cell == "" else cell for cell in cells], dtype=float)
    return pd.Series(cells)


def _is_number(cell: object) -> bool:
    is_exact = isinstance(cell, float | Decimal) or (isinstance(cell, numbers.Real) and abs(cell) < 2**53)  # type: ignore[operator]
    return is_exact and not isinstance(cell, bool) and not pd.isna(cell)


def vouched(frame: pd.DataFrame, because: Literal["computed", "as_is"] = "computed") -> pd.DataFrame:
    """The same table, not to be doubted. A user can neither confirm nor mend one that was computed."""
    frame = frame.copy(deep=False)
    frame.attrs[because] = True
    return frame


def is_blank(cells: pd.Series) -> np.ndarray:
    return np.isnan(cells.to_numpy()) if cells.dtype == float else np.asarray(cells.array == "")


def from_columns(headers: Sequence[object], cells: Sequence[Any], lines: np.ndarray, origin: Origin) -> Table:
    """Without empty rows, and without columns that have neither a name nor a cell."""
    columns, filled = [], np.zeros(len(lines), bool)
    for position, (header, column) in enumerate(zip(headers, map(cells_of, cells), strict=True)):
        name, blank = tidy(as_text(header)), is_blank(column)
        if name or not blank.all():
            columns.append((name or f"Unnamed: {position}", column))
            filled |= ~blank & bool(name or origin.where)  # an index alone does not make a row
    table = Table(columns, lines, origin)
    for key in filter(UNNAMED.fullmatch, dropwhile(UNNAMED.fullmatch, table._cells)):  # unlike an index
        raise table._unnamed_error(key)
    return table if filled.all() else table._derive(rows=np.flatnonzero(filled))


def from_frame(frame: pd.DataFrame, lines: np.ndarray, origin: Origin) -> Table:
    """The levels of the index are the first columns, unless they merely count the rows."""
    index = frame.index
    counts = index.names == [None] and index.equals(pd.RangeIndex(len(frame)))
    levels = [] if counts else [i for i, name in enumerate(index.names) if name is None or name not in frame]
    headers = [*(index.names[i] for i in levels), *frame.columns]
    cells = [pd.Series(index.get_level_values(i)) for i in levels] + [series for _, series in frame.items()]
    return from_columns(headers, cells, lines, origin)
