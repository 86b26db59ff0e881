"""The cells of an Excel workbook, by calamine, and the two things about them that calamine does not tell."""

import io
import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from rbsm_opt.tables import limits

# A cell that holds something: its column, row, other attributes and content.
_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"([^>/]*)>(.+?)</(?:\w+:)?c>', re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_RESULT = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_OFF = "0", "false"


class Workbook:
    """The sheets of an .xlsx file."""

    def __init__(self, data: bytes, name: str) -> None:
        from python_calamine import CalamineWorkbook, SheetVisibleEnum

        self.name, self._archive = name, zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(member.file_size for member in self._archive.infolist())
        limits.check_size(name, unpacked, limits.FILE_BYTES, "unpacked bytes")
        self.parts = self.parts_of(self._archive)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = (one.name for one in self._book.sheets_metadata if one.visible == SheetVisibleEnum.Visible)
        self.visible = [title for title in shown if title in self.parts]
        self._cells: dict[str, list[tuple[bytes, ...]]] = {}

    @staticmethod
    def parts_of(archive: zipfile.ZipFile) -> dict[str, str]:
        """The name in the archive of each worksheet, by its title."""
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): "xl/" + link.attrib["Target"].removeprefix("/xl/") for link in links}
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        found = {s.attrib["name"]: targets[v] for s in sheets for k, v in s.items() if k.endswith("}id")}
        return {title: part for title, part in found.items() if "chartsheet" not in part}

    def grid(self, title: str, rows: int | None = None) -> pd.DataFrame:
        """Indexed by row. A merged cell belongs to each of its rows, and a merged number to each column."""
        cells = self._filled(title)
        width = max((_position(column) + 1 for column in {cell[0] for cell in cells}), default=0)
        limits.check_shape(self.name, int(cells[-1][1]) if cells else 0, width)  # calamine fills in blanks
        sheet = self._book.get_sheet_by_name(title, load_merged_cells=True)
        grid = np.array(sheet.to_python(False, rows, preserve_errors=True) or [[]], object)
        in_use = np.flatnonzero((grid != "").any(axis=1))
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            if top in in_use and left < grid.shape[1]:
                right = right if isinstance(cell := grid[top, left], float) else left
                grid[in_use[(in_use >= top) & (in_use <= bottom)], left : right + 1] = cell
        return pd.DataFrame(grid[in_use], 1 + in_use, dtype=object)

    def flaws(self, title: str) -> tuple[dict[int, list[int]], list[int]]:
        """By column, the rows whose formulas were never calculated; and the rows with a cell struck through.

        Libraries that write formulas save 0 or nothing for each, and ask the next program to calculate.
        """
        asks = re.search(rb'fullCalcOnLoad="(1|true)"', self._archive.read("xl/workbook.xml"))
        struck_styles, uncalculated, struck = self._struck_styles(), dict[int, list[int]](), []
        for column, row, attributes, content in self._filled(title):
            if _FORMULA.search(content):
                result = _RESULT.search(content)
                if (asks and result[1] == b"0") if result else (asks or b't="str"' not in attributes):
                    uncalculated.setdefault(_position(column), []).append(int(row))
            if any(style in attributes for style in struck_styles):
                struck.append(int(row))
        return uncalculated, struck

    def _filled(self, title: str) -> list[tuple[bytes, ...]]:
        if title not in self._cells:
            self._cells[title] = _CELL.findall(self._archive.read(self.parts[title]))
        return self._cells[title]

    def _struck_styles(self) -> list[bytes]:
        if "xl/styles.xml" not in self._archive.namelist():
            return []
        styles = ElementTree.fromstring(self._archive.read("xl/styles.xml"))
        strikes = [font.find("{*}strike") for font in styles.iterfind("{*}fonts/*")]
        fonts = {str(n) for n, s in enumerate(strikes) if s is not None and s.get("val") not in _OFF}
        formats = styles.iterfind("{*}cellXfs/*")
        return [b' s="%d"' % n for n, style in enumerate(formats) if style.get("fontId") in fonts]


def _position(column: bytes) -> int:
    """0 for the column A."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(column))) - 1
