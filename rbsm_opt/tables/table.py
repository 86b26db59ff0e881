"""Cells with their origin, so that every complaint can name its file and line."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from rbsm_opt.core.input_warnings import warn_of
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import missing
from rbsm_opt.tables.column import Column, as_text, mask, matching, tidy
from rbsm_opt.tables.doubts import doubt_codes, doubt_decimal_mark, doubt_words
from rbsm_opt.tables.labels import matched, remedy_for
from rbsm_opt.tables.names import KEY_COLUMNS, column_key, quoted
from rbsm_opt.tables.numerals import Flaw, Notation, Numerals, broken_rules
from rbsm_opt.tables.units import shared_unit

Named = list[tuple[str, Column]]

_UNNAMED = re.compile(r"unnamed:_\d+|\.\.\.\d+")  # what pandas and R call a column that had no name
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
    """A table that is never changed. Column names match whatever their case, spaces or hyphens.

    Get one from `read_table` or `Table.of`.

    Parameters
    ----------
    headers
        The columns' names.
    cells
        The cells of each column.
    origin
        Where the header and the rows stand in their source, for errors.
    notation
        What is known of the decimal mark.

    Attributes
    ----------
    name : str
        What errors call it, such as "zones.csv".
    """

    def __init__(
        self, headers: Sequence[str], cells: Sequence[Column], origin: Origin, notation: Notation
    ) -> None:
        self.name = origin.name
        self._origin = origin
        self._notation = notation
        rows = np.flatnonzero(~np.logical_and.reduce([column.blank for column in cells]) if cells else [])
        self._lines = origin.lines[rows]
        self._index: list[Column] = []  # leading columns without a name: row numbers, or perhaps keys
        self._index_is_cells = True  # so it must be accounted for, unlike a DataFrame's
        self._ignored: list[str] = []  # columns of the source that were left out
        self._mapped: dict[str, str] = {}  # for columns that a setting names, the source's own names
        self._headed: dict[str, np.ndarray] = {}  # of a matrix's values, each one's header in the source
        self._layout = ""  # the source's shape, if it was a matrix
        self._missing_is_known = False  # a setting lists the marks for "missing"
        self._is_reviewed = False  # its reader weighs the columns that it used once it has read them all
        self._warned: set[str] = set()
        named: Named = []
        last = max((i for i, header in enumerate(headers) if column_key(tidy(header))), default=-1)
        for position, (header, column) in enumerate(zip(map(tidy, headers), cells, strict=True)):
            column = column if len(rows) == len(origin.lines) else column.take(rows)
            if not named and _UNNAMED.fullmatch(column_key(header)):
                self._index, self._index_is_cells = [*self._index, column], False
            elif column_key(header):
                named.append((header, column))
            elif not column.blank.all():
                self._place_unnamed(
                    position, column, leads=not named and last > position, trails=position > last >= 0
                )
        self._hold(named)
        if "value" in self._doubled:  # of any other name, two columns matter only if they are used
            self._column("value")

    @classmethod
    def of(cls, source: pd.DataFrame | Table, name: str) -> Table:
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
        table = table_of(source, name)
        if (
            table is not source
            and list(table._cells) == ["value"]
            and not all(map(numbers_rows, table._index))
        ):
            raise InputError(f"{name}: the index has no name. Name it, as in rename_axis('zone').")
        return table

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, column: object) -> bool:
        return column_key(column) in self._cells

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self):,} rows of {', '.join(self.columns)}>"

    @property
    def columns(self) -> list[str]:
        """The columns' names, in order."""
        return list(self._headers.values())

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
        return [column.take(np.array([row])).text[0].as_py() for column in self._cells.values()]

    def error(self, row: int | None, message: str) -> InputError:
        """An error that names a place in the table.

        Parameters
        ----------
        row
            The row's position, from 0, or None for the whole table.
        message
            The cause and the remedy.

        Returns
        -------
        InputError
            For the caller to raise.
        """
        return InputError(f"{self.name}{'' if row is None else ', ' + self.place(row)}: {message}")

    def require(self, *columns: str) -> None:
        """Refuse a table that lacks any of these columns.

        Parameters
        ----------
        *columns
            Their names.
        """
        for column in columns:
            if column not in self:
                raise self._missing(column)

    def only(self, *columns: str) -> None:
        """Refuse any column but these.

        Parameters
        ----------
        *columns
            The columns that are allowed.
        """
        self._refuse_index()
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
        keys = {column_key(column) for column in columns}
        return [header for key, header in self._headers.items() if key not in keys]

    def unique(self, *columns: str) -> None:
        """Refuse two rows that agree in all of these columns. Absent columns count as blank.

        Parameters
        ----------
        *columns
            Their names.
        """
        if len(self) < 2:
            return
        present = [column for column in columns if column in self]
        codes = np.zeros(len(self), np.int64)
        for column in present:
            distinct, own = self._column(column).coded
            codes = pd.factorize(codes * len(distinct) + own)[0]
        if codes.max() + 1 < len(self):
            row = int(np.argmax(codes != np.arange(len(self))))  # codes count up until one repeats
            first = int(codes[row])
            keys = [f"{name} {quoted(self._cell(name, row))}" for name in present if self._cell(name, row)]
            raise self.error(
                row,
                f"{', '.join(keys) or 'a row without keys'} is already on {self.place(first)}. "
                "Remove one of the two rows, or merge them.",
            )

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
        distinct, codes = self._coded(column, blank_ok)
        if blank_ok and column in self:
            doubt_words(self, column, missing.words_in(self._column(column), none=False))
        return distinct[codes]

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
        distinct, codes = self._coded(column, blank_ok)
        found = matched(distinct, known)
        for row in np.flatnonzero(((found < 0) & (distinct != ""))[codes])[:1]:
            label = distinct[codes[row]]
            raise self.error(row, f"no {column} {quoted(label)}. {remedy_for(label, known)}")
        for position in np.flatnonzero(np.bincount(found[found >= 0]) > 1)[:1]:
            earlier, twin = np.flatnonzero(found == position)[:2]
            first = distinct[earlier]
            raise self.error(
                int(np.argmax(codes == twin)),
                f"{column} is {quoted(distinct[twin])} here and {quoted(first)} above. Spell it one way.",
            )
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

        Returns
        -------
        ndarray
        """
        if (default is not None and column not in self) or (column in self and not len(self)):
            return np.full(len(self), float(default or 0))
        values, flaws = self._use_as_numbers(column, raw=False)
        blank = flaws == Flaw.BLANK
        for row in np.flatnonzero((flaws != Flaw.NONE) & (~blank | (default is None)))[:1]:
            raise self._cell_error(column, row, self._complaint(column, row, Flaw(flaws[row])))
        for wrong, rule in broken_rules(values, minimum, above, maximum, whole):
            for row in np.flatnonzero(wrong)[:1]:
                raise self._cell_error(
                    column, row, f"{column} is {self._cell(column, row)}. It must be {rule}."
                )
        for row in np.flatnonzero(missing.census_codes_in(values))[:1]:
            cell = f"{column} is {self._cell(column, row)}"
            raise self._cell_error(
                column, row, f'{cell}, the census code for "no estimate". Enter a number, or remove the row.'
            )
        doubt_codes(self, column, values)
        values[blank] = default
        return values

    def lenient_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """For raw data: the numbers, NaN where a cell is unusable, and the reasons ('' where it is usable).

        An ambiguous decimal mark is still an error, as dropping those rows would bias the rest.

        Parameters
        ----------
        column
            The column's name.

        Returns
        -------
        tuple of ndarray
            The numbers and the reasons, one of each for every row.
        """
        values, flaws = self._use_as_numbers(column, raw=True)
        for row in np.flatnonzero(flaws == Flaw.AMBIGUOUS)[:1]:
            raise self._cell_error(column, row, self._complaint(column, row, Flaw.AMBIGUOUS))
        reasons, coded = _REASONS[flaws], missing.census_codes_in(values)
        values[coded], reasons[coded] = np.nan, "the census code for no estimate"
        doubt_codes(self, column, values)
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
        self._refuse_index()
        names = {column_key(label): label for label in labels}
        for key in self._doubled & names.keys():
            self._column(key)
        if "value" in self and self._index_is_cells and not all(map(_counts_up, self._index)):
            self._warn(None, "the first column has no name, and is skipped. If it holds keys, name it.")
        for key in self._cells.keys() & {"value", "limit", "count", "stock"} if type(self) is Table else ():
            doubt_decimal_mark(self, key)  # as the frame's numbers no longer show it
        return pd.DataFrame(
            {
                names.get(key, header): self._labels_of(key) if key in names else self._plain(key)
                for key, header in self._headers.items()
                if key not in self._doubled
            }
        )

    def _hold(self, named: Named) -> None:
        self._named = named
        self._headers: dict[str, str] = {}
        self._cells: dict[str, Column] = {}
        self._doubled: set[str] = set()  # names of several columns that differ
        self._numerals: dict[str, Numerals] = {}
        self._used: set[str] = set()
        self._used_as_numbers: set[str] = set()
        self._counts: set[str] = set()  # columns known to count things
        for header, column in named:
            self._headers.setdefault(key := column_key(header), header)
            first = self._cells.setdefault(key, column)
            if first is not column and not first.text.equals(column.text):
                self._doubled.add(key)

    def _derive(self, named: Named | None = None, rows: np.ndarray | None = None) -> Table:
        """A table from the same source, with other columns or with only these rows."""
        table, named = copy(self), self._named if named is None else named
        if rows is not None:
            named = [(header, column.take(rows)) for header, column in named]
            table._lines, table._index = self._lines[rows], [column.take(rows) for column in self._index]
            table._headed = {key: headers[rows] for key, headers in self._headed.items()}
        table._hold(named)
        return table

    def _place_unnamed(self, position: int, column: Column, *, leads: bool, trails: bool) -> None:
        row = int(np.argmin(column.blank))
        cell = f"{quoted(column.text[row].as_py())} stands in column {position + 1}, which has no name."
        if leads:
            self._index.append(column)
        elif trails and not Numerals(column).legible.any():
            self._warn(row, f"{cell} The column is taken for notes, and is not read. Call it 'note'.")
        else:
            raise self.error(row, f"{cell} Name the column in the header, or clear it.")

    def _refuse_index(self) -> None:
        for position, column in enumerate(self._index if self._index_is_cells else []):
            if not numbers_rows(column):
                self._place_unnamed(position, column, leads=False, trails=False)

    def _unused(self) -> list[str]:
        return [header for key, header in self._headers.items() if key not in self._used] + self._ignored

    def _warn(self, row: int | None, message: str, column: str = "") -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn_of(str(self.error(row, message) if row is None else self._cell_error(column, row, message)))

    def _cell_error(self, column: str, row: int, message: str) -> InputError:
        """It names the source's column too, if that is called otherwise."""
        header = self._headed[key][row] if (key := column_key(column)) in self._headed else column
        if column_key(header := self._mapped.get(column_key(header), header)) == key:
            return self.error(row, message)
        return InputError(f"{self.name}, {self.place(row)}, column {quoted(header)}: {message}")

    def _missing(self, column: str) -> InputError:
        found = ", ".join(quoted(header) for header in self.columns[:12]) or "no columns"
        return self._header_error(
            f"no column '{column}'. Add it, or rename one; the header has {found}"
            f"{', ...' if len(self.columns) > 12 else '.'}"
            f"{' The first column has no name.' * bool(self._index)}"
        )

    def _header_error(self, message: str) -> InputError:
        line = "" if self._origin.header is None else f", {self._origin.unit} {self._origin.header}"
        return InputError(f"{self.name}{line}: {message}")

    def _column(self, column: str) -> Column:
        self.require(column)
        if (key := column_key(column)) in self._doubled:
            header = [header for header, _ in self._named if column_key(header) == key][-1]
            raise self._header_error(f"two columns are called {quoted(header)}. Rename or remove one.")
        return self._cells[key]

    def _use(self, column: str) -> Column:
        cells = self._column(column)
        if cells.fault:
            raise self.error(None, cells.fault)
        self._used.add(column_key(column))
        return cells

    def _use_as_numbers(self, column: str, *, raw: bool) -> tuple[np.ndarray, np.ndarray]:
        cells, key = self._use(column), column_key(column)
        if not self._numerals_of(key).legible.any() and (unit := shared_unit(cells, raw=raw)):
            self._numerals[key] = numerals = Numerals(unit.numbers)
            doubtful = numerals.ambiguous.any() or not unit.is_money
            row = int(np.argmax(numerals.ambiguous if numerals.ambiguous.any() else numerals.legible))
            if unit.is_money and self._notation.decimal is None and not numerals.votes:
                numerals = self._numerals[key] = numerals.as_thousands()
            if unit.text == "%":
                numerals.under = {mark: values / 100 for mark, values in numerals.under.items()}
            if doubtful and not np.isnan(value := float(self._read(key)[0][row])):
                cell = f"{column} {quoted(self._cell(column, row))}"
                self._warn(row, f"{cell} is read as {as_text(value)}, and the column's other cells likewise.")
        if self._numerals_of(key).legible.any():
            self._used_as_numbers.add(key)
        if not self._is_reviewed:
            doubt_decimal_mark(self, column)
        return self._read(column)

    def _labels_of(self, column: str) -> np.ndarray:
        distinct, codes = self._cells[column_key(column)].coded
        return distinct[codes]

    def _values(self, column: str) -> np.ndarray:
        """A look at a column's numbers, with NaN for any other cell, that does not count as using it."""
        return self._read(column)[0]

    def _cell(self, column: str, row: int) -> str:
        return str(self._column(column).text[row].as_py())

    def _coded(self, column: str, blank_ok: bool) -> tuple[np.ndarray, np.ndarray]:
        if blank_ok and column not in self:
            return np.array([""], object), np.zeros(len(self), int)
        cells = self._use(column)
        if not blank_ok and cells.blank.any():
            raise self.error(int(np.argmax(cells.blank)), f"{column} is blank. Fill it in or remove the row.")
        return cells.coded

    def _numerals_of(self, column: str) -> Numerals:
        key = column_key(column)
        if key not in self._numerals:
            self._numerals[key] = Numerals(self._cells[key])
        return self._numerals[key]

    def _read(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        numerals = self._numerals_of(column)
        votes = numerals.votes
        if not votes and self._notation.decimal is None and numerals.ambiguous.any():
            votes = sum(self._witnesses().values(), Counter())
        return numerals.read(self._notation, votes)

    def _witnesses(self) -> dict[str, Counter[str]]:
        """The columns of numbers that show a decimal mark, with their votes."""
        columns = {key: self._numerals_of(key) for key in self._cells if key not in KEY_COLUMNS}
        return {
            key: each.votes
            for key, each in columns.items()
            if each.votes and (each.legible | each.blank).all()
        }

    def _complaint(self, column: str, row: int, flaw: Flaw) -> str:
        cell = f"{column} {quoted(self._cell(column, row))}"
        point, comma = (as_text(float(self._numerals_of(column).under[mark][row])) for mark in ".,")
        source = "the setting gives" if self._notation.decimal else "the rest of the column has"
        if flaw == Flaw.TEXT and missing.is_word(self._cell(column, row)):
            return f'{cell} is not a number, but a word for "missing". Enter a number.'
        if flaw == Flaw.TEXT and self._cell(column, row).startswith("="):
            return f"{cell} is not a number, but a formula that was never calculated. Enter its result."
        return {
            Flaw.BLANK: f"{column} is blank or missing. Enter a number.",
            Flaw.TEXT: f"{cell} is not a number. Enter a plain number, without units or remarks."
            + " If the row is a second header, remove it." * (not row and self._origin.header is not None),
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
        text = self._labels_of(column)
        marked = matching(cells.text, "[.,]")
        respelled = marked & (flaws == Flaw.NONE) & (values != self._numerals_of(column).under["."])
        respelled |= (flaws == Flaw.NONE) & mask(pc.match_substring(cells.text, ","))
        text[respelled] = [as_text(value) for value in values[respelled].tolist()]
        text[np.isin(flaws, (Flaw.AMBIGUOUS, Flaw.OTHER_MARK))] += "?"
        return text


def table_of(source: pd.DataFrame | pd.Series | Table, name: str) -> Table:
    """As `Table.of`, for a reader that knows the keys which an unnamed index may hold."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.Series) and source.name is not None:
        source = source.to_frame()
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"{name}: expected a table, not {type(source).__name__}. Pass a DataFrame.")
    index = source.index
    numbered = index.names == [None] and pd.api.types.is_integer_dtype(index) and index.is_unique
    rows = index.to_numpy() if numbered else np.arange(len(source))
    return from_frame(source, Origin(name, rows, "row"), Notation())


def from_frame(frame: pd.DataFrame, origin: Origin, notation: Notation) -> Table:
    headers = [as_text(header) for header in frame.columns]
    cells = [Column.of_series(series) for _, series in frame.items()]
    unnamed: list[Column] = []
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        for level, header in reversed(list(enumerate(frame.index.names))):
            column = Column.of_series(pd.Series(frame.index.get_level_values(level)))
            if header is None:
                unnamed.insert(0, column)
            elif header not in headers:
                headers.insert(0, as_text(header))
                cells.insert(0, column)
    table = Table(headers, cells, origin, notation)
    if unnamed and not table._index:
        rows = np.flatnonzero(np.isin(origin.lines, table._lines))
        table._index, table._index_is_cells = [column.take(rows) for column in unnamed], False
    return table


@cache
def empty_table(name: str, headers: tuple[str, ...]) -> Table:
    return Table(headers, [Column.of_text([]) for _ in headers], Origin(name, np.zeros(0, int)), Notation())


def _holds_identifiers(column: Column) -> bool:
    """Codes such as 007, or with more digits than a float keeps, would not survive as numbers."""
    if column.stored is not None and (np.abs(column.stored[~column.blank]) < 2**53).all():
        return False
    return bool(matching(column.text, r"^(0\d+|\d{16,})$").any())


def numbers_rows(column: Column) -> bool:
    """Whether these could be the row numbers that pandas and R write under an empty header."""
    return bool(mask(pc.ascii_is_decimal(column.text)).all()) and len(column.coded[0]) == len(column.blank)


def _counts_up(column: Column) -> bool:
    texts = column.coded[0].tolist()
    return any(texts == [str(first + i) for i in range(len(texts))] for first in (0, 1))
