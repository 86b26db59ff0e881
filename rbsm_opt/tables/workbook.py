"""A table from one sheet of an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import PurePath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rbsm_opt.core.input_warnings import warn_of
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.column import Column, as_text
from rbsm_opt.tables.header import SAMPLE_ROWS, filled, find_header, names_a_key
from rbsm_opt.tables.names import KEY_COLUMNS, column_key, quoted
from rbsm_opt.tables.numerals import Notation
from rbsm_opt.tables.table import Origin, Table
from rbsm_opt.words import names

Rows = dict[int, list[Any]]  # the rows that hold something, by number, up to the last cell that does
RECALCULATE = "Open the workbook in a spreadsheet program, calculate it and save it again."


def read_workbook(
    data: bytes, name: str, sheet: str | None, notation: Notation, remedy: str, other_tables: Collection[str]
) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that openpyxl drops
            book = _Book(data, name)
            chosen = book.choose(sheet, remedy, other_tables)
            place = name if sheet is None else f"{name}, sheet {chosen.title}"
            table = book.table(chosen, place, notation)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise InputError(
            f"{name}: cannot be read as a workbook ({error}). "
            "Save it again as .xlsx, without a password, or as CSV."
        ) from None
    for doubt in book.doubts:
        warn_of(doubt)
    return table


def sheet_titles(archive: zipfile.ZipFile) -> list[str]:
    """Without opening the sheets."""
    root = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    return [sheet.attrib["name"] for sheet in root.iterfind(".//{*}sheet")]


class _Book:
    def __init__(self, data: bytes, name: str) -> None:
        from openpyxl import load_workbook

        self.name, self.archive = name, zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(member.file_size for member in self.archive.infolist())
        limits.check_size(name, unpacked, limits.FILE_BYTES, "unpacked bytes")
        self.open = lambda **how: load_workbook(io.BytesIO(data), read_only=True, **how)
        self.sheets = self.open().worksheets
        self.doubts: list[str] = []

    def choose(self, wanted: str | None, remedy: str, other_tables: Collection[str]) -> Any:
        """The sheet in the setting; or the one named as the file; or the only one that holds a table."""
        if wanted is not None:
            found = [sheet for sheet in self.sheets if sheet.title == wanted]
            found = found or [sheet for sheet in self.sheets if column_key(sheet.title) == column_key(wanted)]
            if len(found) != 1:
                known = [sheet.title for sheet in found or self.sheets]
                raise InputError(f"{self.name}: no sheet {quoted(wanted)}. {suggestion(wanted, known)}")
            return found[0]
        headers = {sheet: _header(sheet) for sheet in self.sheets if sheet.sheet_state == "visible"}
        used = [sheet for sheet, header in headers.items() if header]
        keyed = [sheet for sheet in used if names_a_key(headers[sheet])]
        named = [sheet for sheet in used if column_key(sheet.title) == column_key(PurePath(self.name).stem)]
        unclaimed = [sheet for sheet in keyed if column_key(sheet.title) not in other_tables]
        chosen = next((each[0] for each in (named, used, keyed, unclaimed) if len(each) == 1), None)
        if not used:
            return self.sheets[0]
        if chosen is None:
            titles = ", ".join(quoted(sheet.title) for sheet in used)
            raise InputError(f"{self.name}: the table could be on any of the sheets {titles}. {remedy}")
        rivals = [sheet for sheet in used if sheet in unclaimed or headers[sheet] == headers[chosen]]
        if others := [s.title for s in rivals if s is not chosen and column_key(s.title) not in other_tables]:
            self.doubts.append(
                f"{self.name}: the sheet {quoted(chosen.title)} is read, and not the table on "
                f"{names(others)}. If that is right: {remedy[0].lower()}{remedy[1:]}"
            )
        return chosen

    def table(self, sheet: Any, place: str, notation: Notation) -> Table:
        rows = dict(_rows(sheet))
        uncalculated = self._fill_in(rows, sheet, place)
        top = _header_row(rows)
        if top is None:
            raise InputError(f"{place}: the sheet is empty. Start it with a header that names the columns.")
        self._spread_merged(rows, sheet, top)
        self._doubt_struck_rows(sheet, place, top)
        numbers = sorted(number for number in rows if number > top)
        header = rows[top]
        width = max(len(rows[number]) for number in (top, *numbers))
        used = range(width)
        if width > 1000:  # a stray cell far to the right
            used = sorted({i for n in (top, *numbers) for i, cell in enumerate(rows[n]) if cell is not None})  # type: ignore[assignment]
        limits.check_shape(place, len(numbers) + 1, len(used))
        headers = [as_text(header[i]) if i < len(header) else "" for i in used]
        columns = []
        for i, name in zip(used, headers, strict=True):
            column = Column.of_objects([rows[n][i] if i < len(rows[n]) else None for n in numbers])
            if row := next((number for number in uncalculated.get(i, ()) if number >= top), None):
                column.fault = f"the formula in row {row}, column {i + 1} was never calculated. {RECALCULATE}"
                if row == top or column_key(name) in KEY_COLUMNS:
                    raise InputError(f"{place}: {column.fault}")
            columns.append(column)
        return Table(headers, columns, Origin(place, np.array(numbers, int), "row", top), notation)

    def _part(self, name: str) -> bytes:
        return self.archive.read(name) if name in self.archive.namelist() else b""

    def _fill_in(self, rows: Rows, sheet: Any, place: str) -> dict[int, list[int]]:
        """Replace formulas by their saved results. Returns, by column, the rows with a placeholder."""
        formulas = {
            n: own for n, row in rows.items() if (own := [i for i, c in enumerate(row) if _is_formula(c)])
        }
        if not formulas:
            return {}
        results = self.open(data_only=True)[sheet.title]
        results.reset_dimensions()
        texts: dict[tuple[int, int], Any] = {}
        for number, saved in enumerate(islice(results.iter_rows(), max(formulas)), 1):
            for i in formulas.get(number, ()):
                if saved[i].value is None and saved[i].data_type != "str":
                    raise InputError(
                        f"{place}, row {number}: the formula in column {i + 1} has no saved result. "
                        + RECALCULATE
                    )
                if saved[i].value != rows[number][i]:  # or else it is text that starts with =
                    texts[number, i], rows[number][i] = rows[number][i], saved[i].value
        # Libraries that write formulas save 0 or nothing for each, and ask the next program to calculate.
        settings = self._part("xl/workbook.xml")
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', settings)
        zeros = [(number, i) for number, i in texts if asks and not rows[number][i]]
        if len(zeros) < len(texts):
            if zeros or re.search(rb'calc(OnSave|Completed)="(0|false)"', settings):
                self.doubts.append(
                    f"{place}: its formulas were saved without being calculated. {RECALCULATE}"
                )
            return {}
        uncalculated: dict[int, list[int]] = {}
        for number, i in zeros:
            uncalculated.setdefault(i, []).append(number)
            rows[number][i] = texts[number, i] if isinstance(texts[number, i], str) else "="
        return uncalculated

    def _spread_merged(self, rows: Rows, sheet: Any, top: int) -> None:
        """A merged cell below the header belongs to each of its rows, and a number to each of its columns."""
        from openpyxl.utils import range_boundaries

        last, width = max(rows), len(rows[top])
        for merge in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', self._part(sheet._worksheet_path)):
            left, first, right, end = range_boundaries(merge.decode())
            cell = next(iter(rows.get(first, [])[left - 1 : left]), None)
            right = max(min(right, width), left) if isinstance(cell, int | float) else left
            for number in range(first, min(end, last) + 1) if first > top and cell is not None else ():
                if row := rows.get(number):
                    row += [None] * (right - len(row))
                    row[left - 1 : right] = [cell] * (right - left + 1)

    def _doubt_struck_rows(self, sheet: Any, place: str, top: int) -> None:
        if re.search(rb'<(\w+:)?strike(?! val="(0|false)")', self._part("xl/styles.xml")):
            for row in sheet.iter_rows(min_row=top + 1):
                for cell in (cell for cell in row if cell.value is not None and cell.font.strike):
                    self.doubts.append(
                        f"{place}, row {cell.row}: {quoted(cell.value)} is struck through, but is read as "
                        "data. If it is not data, remove the row."
                    )
                    return


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()  # some programs state them wrongly, and formatting alone widens them
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if row and (count := len(row) - row.count(None)):
            held = islice((i for i, cell in enumerate(row) if cell is not None), count - 1, None)
            yield number, list(row[: len(row) if row[-1] is not None else next(held) + 1])


def _header_row(rows: Rows) -> int | None:
    start = min(rows, default=1)
    top = [[as_text(cell) for cell in rows.get(start + i, [])] for i in range(SAMPLE_ROWS)]
    while top and not top[-1]:
        top.pop()
    position = find_header(top)
    return None if position is None else start + position


def _header(sheet: Any) -> list[str]:
    rows = dict(islice(_rows(sheet), SAMPLE_ROWS))
    top = _header_row(rows)
    return [] if top is None else filled([as_text(cell) for cell in rows[top]])


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")
