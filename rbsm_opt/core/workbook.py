"""Tables as the sheets of one Excel workbook."""

import io
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

SHEET_ROWS = 1_048_575  # Excel's limit, less the header
_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """A table that is too long for one sheet goes on in `name 2`. Text never becomes a formula."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, table in tables.items():
        for part, start in enumerate(range(0, max(len(table), 1), SHEET_ROWS), 1):
            title = re.sub(r"[][\\/*?:]", "_", name)[:28]
            sheet = book.create_sheet(title if part == 1 else f"{title} {part}")
            sheet.freeze_panes = "A2"
            sheet.append([_cell(sheet, str(header)) for header in table.columns])
            for row in table.iloc[start : start + SHEET_ROWS].astype(object).itertuples(index=False):
                sheet.append([_cell(sheet, value) for value in row])
    book.save(file := io.BytesIO())
    return file.getvalue()


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if pd.isna(value) is True or value == "":
        return None
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    cell = WriteOnlyCell(sheet, _FORBIDDEN.sub("\ufffd", str(value)))
    cell.data_type = "s"
    return cell
