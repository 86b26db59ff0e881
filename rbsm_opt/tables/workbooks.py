"""The sheets of an .xlsx file as grids of cells.

calamine reads the cells, with each formula's saved result. The sheet's own XML is asked for the two things
that calamine does not tell: which formulas were never calculated, and which cells are struck through.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import cache
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from rbsm_opt.tables import limits

Grid = tuple[list[Any], np.ndarray]  # its columns, as Series or Arrow's arrays, and the line of each row

# A workbook's cell that holds something: its column, row, other attributes and content.
_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"([^>/]*)>(.+?)</(?:\w+:)?c>', re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_RESULT = re.compile(rb"<(?:\w+:)?v>([^<]+)<")


class Workbook:
    """The sheets of an .xlsx file."""

    def __init__(self, data: bytes, name: str) -> None:
        from python_calamine import CalamineWorkbook, SheetVisibleEnum

        self._name, self._archive = name, zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(member.file_size for member in self._archive.infolist())
        limits.check_size(name, unpacked, limits.FILE_BYTES, "unpacked bytes")
        self.parts = worksheets(self._archive)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = (one.name for one in self._book.sheets_metadata if one.visible == SheetVisibleEnum.Visible)
        self.visible = [title for title in shown if title in self.parts]
        self._filled = cache(lambda title: _CELL.findall(self._archive.read(self.parts[title])))

    def grid(self, title: str, rows: int | None = None) -> Grid:
        """The filled rows. A merged cell belongs to each of its rows, and a merged number to each column."""
        cells = self._filled(title)
        width = max((_position(column) + 1 for column in {cell[0] for cell in cells}), default=0)
        limits.check_shape(self._name, int(cells[-1][1]) if cells else 0, width)  # calamine fills in blanks
        sheet = self._book.get_sheet_by_name(title, load_merged_cells=True)
        grid = np.array(sheet.to_python(False, rows, preserve_errors=True) or [[]], object)
        in_use = np.flatnonzero((grid != "").any(axis=1))
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            if top in in_use and left < grid.shape[1]:
                right = right if isinstance(cell := grid[top, left], float) else left
                grid[in_use[(in_use >= top) & (in_use <= bottom)], left : right + 1] = cell
        return [pd.Series(cells, dtype=object) for cells in grid[in_use].T], 1 + in_use

    def uncalculated(self, title: str) -> Iterator[tuple[int, int]]:
        """The row and the column's position of each formula that was never calculated.

        Libraries that write formulas save 0 or nothing for each, and ask the next program to calculate.
        """
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', self._archive.read("xl/workbook.xml"))
        for column, row, attributes, content in self._filled(title):
            if _FORMULA.search(content):
                result = _RESULT.search(content)
                if (asks and result[1] == b"0") if result else (asks or b't="str"' not in attributes):
                    yield int(row), _position(column)

    def struck(self, title: str) -> list[int]:
        """The rows that have a cell struck through."""
        if "xl/styles.xml" not in self._archive.namelist():
            return []
        styles = ElementTree.fromstring(self._archive.read("xl/styles.xml"))
        strikes = enumerate(font.find("{*}strike") for font in styles.iterfind("{*}fonts/*"))
        fonts = {str(n) for n, s in strikes if s is not None and s.get("val") not in ("0", "false")}
        formats = enumerate(styles.iterfind("{*}cellXfs/*"))
        marks = [b' s="%d"' % n for n, style in formats if style.get("fontId") in fonts]
        return [int(row) for mark in marks for _, row, styled, _ in self._filled(title) if mark in styled]


def worksheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """The name in the archive of each worksheet, by its title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): "xl/" + link.attrib["Target"].removeprefix("/xl/") for link in links}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    found = {s.attrib["name"]: targets[v] for s in sheets for k, v in s.items() if k.endswith("}id")}
    return {title: part for title, part in found.items() if "chartsheet" not in part}


def _position(column: bytes) -> int:
    """0 for the column A."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(column))) - 1
