"""A table from one sheet of an Excel workbook."""

import warnings
import zipfile
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.column import Column, as_text
from rbsm_opt.tables.header import SAMPLE_ROWS, filled, find_header, names_a_key
from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.tables.numerals import Notation
from rbsm_opt.tables.table import Origin, Table


def read_workbook(path: Path, sheet: str | None, notation: Notation, sheet_remedy: str) -> Table:
    try:
        rows = _rows(path, sheet, sheet_remedy)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise InputError(
            f"{path.name}: cannot be read as a workbook ({error}). "
            "Save it again as .xlsx, without a password, or as CSV."
        ) from None
    position = find_header([[as_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]])
    if position is None:
        raise InputError(f"{path.name}: the sheet is empty. Start it with a header that names the columns.")
    width = max(map(len, rows[position:]))
    limits.check_shape(path.name, len(rows), width)
    header, *body = (row + [None] * (width - len(row)) for row in rows[position:])
    return Table(
        [as_text(cell) for cell in header],
        [Column.of_objects([row[i] for row in body]) for i in range(width)],
        Origin(path.name, position + 2 + np.arange(len(body)), "row", position + 1),
        notation,
    )


def _rows(path: Path, sheet: str | None, remedy: str) -> list[list[Any]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_size(path.name, unpacked, limits.FILE_BYTES, "unpacked bytes")
        merges = any(b"mergeCell " in archive.read(part) for part in archive.namelist() if "sheets/" in part)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # about styles it drops
        book = load_workbook(file, read_only=True)
        chosen = _choose(book, path, sheet, remedy)
        rows = _cells(chosen)
        if any(_is_formula(cell) for row in rows for cell in row):
            results = load_workbook(file, read_only=True, data_only=True)[chosen.title]
            _fill_in(rows, results, path.name)
        if merges:  # only the slower reader reports them
            _fill_down(rows, load_workbook(file)[chosen.title].merged_cells.ranges)
    return rows


def _choose(book: Any, path: Path, wanted: str | None, remedy: str) -> Any:
    """The sheet in the setting; or the one named as the file; or the only one that holds a table."""
    sheets = {column_key(sheet.title): sheet for sheet in book.worksheets}
    if wanted is not None:
        if column_key(wanted) not in sheets:
            raise InputError(f"{path.name}: no sheet {quoted(wanted)}. {suggestion(wanted, book.sheetnames)}")
        return sheets[column_key(wanted)]
    tops = {key: _top(sheet) for key, sheet in sheets.items() if sheet.sheet_state == "visible"}
    used = {key: top for key, top in tops.items() if any(map(filled, top))}
    keyed = [key for key, top in used.items() if names_a_key(top[find_header(top) or 0])]
    for candidates in ([key for key in used if key == column_key(path.stem)], list(used), keyed):
        if len(candidates) == 1:
            return sheets[candidates[0]]
    if not used:
        return book.worksheets[0]
    titles = ", ".join(quoted(sheets[key].title) for key in used)
    raise InputError(f"{path.name}: the table could be on any of the sheets {titles}. {remedy}")


def _top(sheet: Any) -> list[list[str]]:
    return [[as_text(cell) for cell in row] for row in _cells(sheet, SAMPLE_ROWS)]


def _cells(sheet: Any, count: int = limits.ROWS + 1) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return [list(row) for row in islice(sheet.iter_rows(values_only=True), count)]


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _fill_in(rows: list[list[Any]], results: Any, name: str) -> None:
    """Replace formulas by the results that the spreadsheet saved with them."""
    results.reset_dimensions()
    for number, (row, saved) in enumerate(zip(rows, results.iter_rows(), strict=True), 1):
        for i, cell in enumerate(saved):
            if _is_formula(row[i]) and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{name}, row {number}: the formula in column {i + 1} has no saved result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            row[i] = cell.value


def _fill_down(rows: list[list[Any]], merges: Iterable[Any]) -> None:
    """A cell merged over several rows belongs to each. Left blank, a key would mean "all"."""
    for merge in merges:
        spanned = rows[merge.min_row - 1 : merge.max_row]
        for row in spanned:
            row += [None] * (merge.min_col - len(row))
            row[merge.min_col - 1] = spanned[0][merge.min_col - 1]
