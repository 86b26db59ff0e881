"""A table whose cells know their origin, so that every complaint can name its file and line.

A cell can be wrong in two ways. What cannot be meant is an `error`. What is possible but probably a slip,
such as -999, is a `doubt`: an error too, unless the user has vouched for the table, or we made it.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import dropwhile
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from rbsm_opt.core.formats import as_text
from rbsm_opt.core.writing import is_unchanged
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.cells import (
    KEY_COLUMNS,
    Column,
    column_key,
    first,
    matched,
    quoted,
    remedy_for,
    repeated,
    tidy,
)
from rbsm_opt.tables.numerals import CENSUS_CODES, Numerals, among, broken_rules, like_codes, read_numerals
from rbsm_opt.words import listing

UNNAMED = re.compile(r"unnamed:_\d+|\.\.\.\d+")  # a column without a name, as we, pandas and R call it
_CODE = r"^(0\d+|\d{16,})$"  # digits that a float would spoil
_FLAWS = np.array(["", "blank", "not finite", "not a number", "the census code for no estimate"], object)
FRAME_AS_IS = 'give a DataFrame with attrs["as_is"] = True'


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
    across: np.ndarray | None = None  # of a matrix in long form, the header that stood above each value
    ignored: Sequence[str] = ()  # columns of the source that were left out
    # These three go by `column_key`.
    headers: dict[str, str] = field(default_factory=dict)  # each column's name as it was spelt
    mapped: dict[str, str] = field(default_factory=dict)  # an agency's own names, from the option `columns`
    faults: dict[str, str] = field(default_factory=dict)  # why a column cannot be used

    @property
    def is_stored(self) -> bool:
        """Whether we wrote it. It then means what it meant, and has decimal points."""
        return self.path is not None and is_unchanged(self.path)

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
    cells
        The columns by `column_key`: each is numbers or text.
    lines
        Where each row stands in the source.
    origin
        What is known of the source.

    Attributes
    ----------
    name : str
        What errors call it, such as "zones.csv".
    """

    def __init__(self, cells: Mapping[str, Column], lines: np.ndarray, origin: Origin) -> None:
        self.name, self._origin, self._cells, self._lines = origin.name, origin, dict(cells), lines
        self._read: dict[str, Numerals] = {}  # what `_numerals` has found
        self._used: dict[str, Any] = {}  # the columns that were asked for, with the numbers if those were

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

    @cached_property
    def columns(self) -> list[str]:
        """The columns' names, in order."""
        return [self._origin.headers.get(key, key) for key in self._cells if not UNNAMED.fullmatch(key)]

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
        return [self._column(column)[row] for column in self.columns]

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
        place = self.name if row is None else f"{self.name}, {self.place(row)}"
        mapped, across = self._origin.mapped, self._origin.across
        header = mapped.get(column_key(column))
        if row is not None and across is not None and column_key(column) == list(self._cells)[-1]:
            header = mapped.get(column_key(across[row]), across[row])
        return InputError(f"{place}, column {quoted(header)}: {message}" if header else f"{place}: {message}")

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
        for column in columns:
            if column not in self:
                raise self._absence(column)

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
        # Each combination is numbered as it first appears, so up to a repeat the numbers are the rows' own.
        present, earliest = [name for name in columns if name in self], np.zeros(len(self), np.int64)
        for name in present:
            earliest = pd.factorize(earliest * len(self) + self._column(name).coded[0])[0]
        for row in first(earliest != np.arange(len(self))):
            keys = [f"{name} {quoted(cell)}" for name in present if (cell := self._column(name)[row])]
            cause = f"{', '.join(keys) or 'a row without keys'} is already on {self.place(earliest[row])}"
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
        return self._labels(column, blank_ok).labels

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
        if blank_ok and column not in self:
            return np.full(len(self), -1)
        cells = self._labels(column, blank_ok)
        codes, distinct = cells.coded
        found = matched(distinct, known)
        for row in first(((found < 0) & (distinct != ""))[codes]):
            raise self.error(row, f"no {column} {quoted(cells[row])}. {remedy_for(cells[row], known)}")
        for position in repeated(found):
            one, twin = np.flatnonzero(found == position)[:2]
            cause = f"{column} is {quoted(distinct[twin])} here and {quoted(distinct[one])} above"
            raise self.error(int(np.argmax(codes == twin)), f"{cause}. Spell it one way.")
        return np.asarray(found[codes])

    def numbers(
        self, column: str, *, default: float | None = None, top_codes: bool = False, **bounds: Any
    ) -> np.ndarray:
        """The cells as finite numbers.

        Parameters
        ----------
        column
            The column's name.
        default
            What blanks and an absent column take, unchecked. Without it they are errors.
        top_codes
            Whether a cell such as 2,200+ is read as its number. `top_coded` says which those are.
        **bounds
            `minimum`, `above` and `maximum` for at least, more than and at most, and `whole` to refuse
            fractions.

        Returns
        -------
        ndarray
        """
        if (default is not None and column not in self) or (column in self and not len(self)):
            return np.full(len(self), float(default or 0))
        table = self
        if top_codes and self.top_coded(column).any():
            table = self._with({column_key(column): Column.of(pc.ascii_rtrim(self._use(column).text, "+-"))})
        values = table._bounded(column, default is not None, bounds)
        return np.where(np.isnan(values), default or 0.0, values)

    def _bounded(self, column: str, blank_ok: bool, bounds: Mapping[str, Any]) -> np.ndarray:
        """The column's own array, with NaN for blanks, once it is seen to keep the rules."""
        values, blank, cells = self._usable(column), self._numerals(column).blank, self._column(column)
        for row in () if blank_ok else first(blank):
            raise self.error(row, f"{column} is blank or missing. Enter a number.", column)
        for row in first(np.isnan(values) & ~blank):
            cause = f"{column} {quoted(cells[row])} is {self.lenient_numbers(column)[1][row]}"
            raise self.error(row, f"{cause}. Enter a plain number, without units or remarks.", column)
        for wrong, rule in broken_rules(values, **bounds):
            for row in first(wrong):
                raise self.error(row, f"{column} is {cells[row]}. It must be {rule}.", column)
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
        return self._column(column).where(re.compile(r"\d[+-]$").search)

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
        values, read = self._usable(column), self._numerals(column)
        flaws = np.select([read.blank, np.isinf(read.values), ~read.legible, np.isnan(values)], [1, 2, 3, 4])
        return values.copy(), _FLAWS[flaws]

    def _usable(self, column: str) -> np.ndarray:
        """The numbers, with NaN for any other cell, once nothing speaks against the column as a whole."""
        cells, read, origin = self._use(column), self._numerals(column), self._origin
        if self._used[key := column_key(column)] is not None:
            return self._used[key]
        if read.fault is not None:
            row, cause = read.fault
            if origin.where and "decimal" in cause:
                cause += f' Set decimal = "." or decimal = "," {origin.where}.'
            raise self.error(row, f"{column} {quoted(cells[row])} {cause}", column)
        values = read.values
        if ((values <= -1) | (values >= 999)).any():  # as any code is
            unusable = np.isinf(values) | among(values, CENSUS_CODES)
            values = np.where(unusable, np.nan, values) if unusable.any() else values
            # In these two, a huge number is a way to say "no limit", and a tax may be 1.
            codes = like_codes(values) & ((values <= -99) | (key not in ("limit", "value")))
            origin.keeps_codes |= bool(codes.any()) and not origin.has_codes
            for row in first(codes & origin.has_codes):
                cause = f'{column} {cells[row]} is far from the rest, like a code for "missing"'
                self.doubt(row, f"{cause}. Clear the cell, or list the code in the option 'missing'.", column)
        self._used[key] = values
        return values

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
        names, columns = {column_key(label): label for label in labels}, {}
        for header in self.columns:
            if (key := column_key(header)) in self._origin.faults.keys() & names.keys():
                raise self._header_error(self._origin.faults[key])
            columns[names.get(key, header)] = self.text(key) if key in names else self._plain(key)
        frame = pd.DataFrame(columns, copy=False)
        return vouched(frame, "as_is") if self._origin.as_is or self._origin.keeps_codes else frame

    def _rows(self, rows: np.ndarray) -> Table:
        """The table with only the rows at these positions."""
        cells = {key: column.take(rows) for key, column in self._cells.items()}
        return Table(cells, self._lines[rows], self._origin)

    def _with(self, changed: Mapping[str, Column]) -> Table:
        return Table({**self._cells, **changed}, self._lines, self._origin)

    def _renamed(self, names: Mapping[str, str]) -> Table:
        """Columns are given by their keys. One that is renamed to '' is dropped."""
        cells = {names.get(key, key): column for key, column in self._cells.items() if names.get(key, key)}
        return Table(cells, self._lines, self._origin)

    def _ignoring(self, headers: Sequence[str]) -> Table:
        """Without these columns, which `rbsm check` lists."""
        if not headers:
            return self
        cells = self._renamed(dict.fromkeys(map(column_key, headers), ""))._cells
        return Table(cells, self._lines, replace(self._origin, ignored=[*self._origin.ignored, *headers]))

    def _header_error(self, message: str) -> InputError:
        line = "" if self._origin.header is None else f", {self._origin.unit} {self._origin.header}"
        return InputError(f"{self.name}{line}: {message}")

    def _absence(self, column: str, more: str = "") -> InputError:
        has = listing(list(map(quoted, self.columns)), most=12) or "no columns"
        return self._header_error(f"no column '{column}'. Add it, or rename one; the header has {has}.{more}")

    def _unnamed_error(self, key: str) -> InputError:
        if self._origin.where is None:
            return self.error(None, "the index has no name. Name it, as in rename_axis('zone'), or drop it.")
        row = int(np.argmin(self._cells[key].blank))
        cell = f"{quoted(self._cells[key][row])} stands in column {list(self._cells).index(key) + 1}"
        return self.error(row, f"{cell}, which has no name. Name the column in the header, or clear it.")

    def _numbers_rows(self, key: str) -> bool:
        """Whether a column could be the row numbers that pandas and R write under an empty header."""
        distinct = self._cells[key].coded[1]
        is_distinct = len(distinct) == len(self) or self._origin.where is None  # joined frames repeat theirs
        return is_distinct and all(map(str.isdecimal, distinct))

    def _use(self, column: str) -> Column:
        self.require(column)
        if (key := column_key(column)) in self._origin.faults:
            raise self._header_error(self._origin.faults[key])
        self._used.setdefault(key, None)
        return self._cells[key]

    def _column(self, column: str) -> Column:
        """A look at a column, which does not count as using it."""
        return self._cells[column_key(column)]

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
        return self._column(column).labels

    def _labels(self, column: str, blank_ok: bool) -> Column:
        if blank_ok and column not in self:
            return Column(np.full(len(self), np.nan))
        cells = self._use(column)
        for row in () if blank_ok else first(cells.blank):
            raise self.error(row, f"{column} is blank. Fill it in or remove the row.")
        return cells

    def _numerals(self, column: str) -> Numerals:
        """A look at a column's numbers, which does not count as using it."""
        if (key := column_key(column)) not in self._read:
            origin = self._origin
            self._read[key] = read_numerals(self._cells[key], origin.decimal, origin.usual, self._confirmed)
        return self._read[key]

    def _confirmed(self, mark: str | None) -> str | None:
        """A column's likely decimal mark, unless a column of numbers plainly has the other one."""
        if self._origin.is_stored:
            return "."
        for key in self._cells.keys() - KEY_COLUMNS if mark else ():
            other = read_numerals(self._cells[key], None, None, lambda _: None)
            if other.shown not in (None, mark) and (other.blank | other.legible).all():
                return None
        return mark

    def _plain(self, key: str) -> np.ndarray:
        """Numbers if all cells are; else text that means the same without this table's notation."""
        cells, read = self._cells[key], self._numerals(key)
        if read.fault is not None or key in self._origin.faults:  # the mark keeps it unusable
            return np.where(read.blank & (key not in self._origin.faults), "", self.text(key) + "?")
        is_numeric = (read.legible | read.blank).all() and (read.legible.any() or cells.blank.all())
        if cells.text is None or (is_numeric and not pc.match_substring_regex(cells.text, _CODE).true_count):
            return read.values.copy()
        text = self.text(key)
        respelt = read.legible & (read.values != pd.to_numeric(text, errors="coerce"))
        text[respelt] = [as_text(value) for value in read.values[respelt].tolist()]
        return text


def vouched(frame: pd.DataFrame, because: Literal["computed", "as_is"] = "computed") -> pd.DataFrame:
    """The same table, not to be doubted. A user can neither confirm nor mend one that was computed."""
    frame = frame.copy(deep=False)
    frame.attrs[because] = True
    return frame


def from_columns(headers: Sequence[object], cells: Sequence[Any], lines: np.ndarray, origin: Origin) -> Table:
    """Without empty rows, and without columns that have neither a name nor a cell."""
    table, filled = Table({}, lines, origin), np.zeros(len(lines), bool)
    for position, (name, column) in enumerate(zip(map(tidy, headers), map(Column.of, cells), strict=True)):
        key = column_key(name or f"Unnamed: {position}")
        if key in table and (table.text(key) != column.labels).any():
            origin.faults[key] = f"two columns are called {quoted(name)}. Rename or remove one."
        elif key not in table and (name or not column.blank.all()):
            table._cells[key], origin.headers[key] = column, name
        if name or origin.where:  # a frame's index alone does not make a row
            filled |= ~column.blank
    for key in filter(UNNAMED.fullmatch, dropwhile(UNNAMED.fullmatch, table._cells)):  # an index comes first
        raise table._unnamed_error(key)
    return table if filled.all() else table._rows(np.flatnonzero(filled))


def from_frame(frame: pd.DataFrame, lines: np.ndarray, origin: Origin) -> Table:
    """The levels of the index are the first columns, unless they merely count the rows."""
    index = frame.index
    counts = index.names == [None] and index.equals(pd.RangeIndex(len(frame)))
    levels = [] if counts else [i for i, name in enumerate(index.names) if name is None or name not in frame]
    headers = [*(index.names[i] for i in levels), *frame.columns.tolist()]
    cells = [index.get_level_values(i) for i in levels] + [series for _, series in frame.items()]
    return from_columns(headers, cells, lines, origin)
