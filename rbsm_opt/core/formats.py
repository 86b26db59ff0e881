"""The bytes of a result file: CSV, JSON, TOML or a workbook.

In a CSV file a missing number is blank and infinity is `inf`. In JSON both are `null`.
"""

import io
import math
import re
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import tomli_w
from pydantic_core import to_json

SHEET_ROWS = 1_048_575  # Excel's limit, less the header
_FORMULA = re.compile(r"(?![+-]((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf)\Z)'*[=+\-@]", re.ASCII)  # but no number
_SEPARATOR = re.compile(r'[",;|\t\r\n]')


def encode(name: str, content: Any) -> bytes:
    """Text and bytes are written as they are, and anything else as the file's suffix says."""
    if isinstance(content, str | bytes):
        return content.encode() if isinstance(content, str) else content
    if isinstance(content, pd.DataFrame) and name.endswith(".csv"):
        return _csv(flat(content))
    if isinstance(content, Mapping) and name.endswith(".json"):
        return to_json(plain(content), indent=2, inf_nan_mode="null") + b"\n"
    if isinstance(content, Mapping) and name.endswith(".toml"):
        return tomli_w.dumps(plain(content, nulls=False)).encode()
    if isinstance(content, Mapping) and name.endswith(".xlsx"):
        return _workbook({sheet: flat(frame) for sheet, frame in content.items()})
    raise TypeError(f"A {type(content).__name__} cannot be written as {name}.")


def as_text(cell: Any) -> str:
    """A cell as a label: 7 and 7.0 are '7', and missing values are blank."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return str(cell)


def whole(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def plain(value: Any, nulls: bool = True) -> Any:
    """A deep copy in Python's own dictionaries, lists and numbers.

    Without `nulls`, which TOML lacks, a key whose value is None is left out.
    """
    if isinstance(value, Mapping):
        return {str(key): plain(item, nulls) for key, item in value.items() if nulls or item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), nulls)
    if isinstance(value, list | tuple | range):
        return [plain(item, nulls) for item in value]
    return value


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With the named levels of the index as the first columns."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _csv(frame: pd.DataFrame) -> bytes:
    """Numbers take the fewest digits that read back exactly. Arrow does that far sooner than `to_csv`."""
    header, columns = ",".join(map(_field, frame.columns)), [_cells(series) for _, series in frame.items()]
    if frame.empty:
        return f"{header}\n".encode()
    if len(columns) == 1:  # readers skip an empty line
        columns = [pc.if_else(pc.equal(columns[0], ""), '""', columns[0])]
    rows = pc.binary_join_element_wise(*columns, ",")
    body = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0]
    return b"\n".join([header.encode(), body.as_buffer(), b""])


def _cells(series: pd.Series) -> pa.Array:
    if series.dtype.kind in "fiu":
        # Adding 0 turns -0 into 0.
        numbers = series.to_numpy(float, na_value=np.nan) + 0.0 if series.dtype.kind == "f" else series
        cells = whole(pa.array(numbers, from_pandas=True)).cast(pa.string()).fill_null("")
        # Among its like, a reader could take 1.234 for 1234; never 1.2340.
        is_plain = pc.match_substring_regex(cells[:100], r"^-?(\d*|[1-9]\d?\d?\.\d{3})$").false_count
        return cells if is_plain else pc.replace_substring_regex(cells, r"\.(\d\d\d)$", r".\10")
    if pd.api.types.infer_dtype(series) not in ("string", "categorical"):  # factorize takes True for 1
        series = series.astype(object).map(as_text)
    codes, distinct = series.array.factorize(use_na_sentinel=False)
    return pa.array(map(_field, distinct.tolist()), pa.string()).take(codes)


def _field(cell: Any) -> str:
    """An apostrophe stops a spreadsheet from running a label as a formula; the reader takes it off."""
    text = f"'{cell}" if _FORMULA.match(cell := as_text(cell)) else cell
    return '"' + text.replace('"', '""') + '"' if _SEPARATOR.search(text) else text


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """A table that is too long for one sheet goes on in `name 2`."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def cell(value: Any) -> Any:
        if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", as_text(value)))
        text.data_type = "s"  # and never a formula, as `to_excel` would make it
        return text if text.value else None

    book = Workbook(write_only=True)
    for name, table in tables.items():
        for part, start in enumerate(range(0, max(len(table), 1), SHEET_ROWS), 1):
            title = re.sub(r"[][\\/*?:]", "_", name)[:28]
            sheet = book.create_sheet(title if part == 1 else f"{title} {part}")
            sheet.freeze_panes = "A2"
            rows = table.iloc[start : start + SHEET_ROWS].astype(object).itertuples(index=False)
            for row in chain([map(str, table.columns)], rows):
                sheet.append(list(map(cell, row)))
    book.save(file := io.BytesIO())
    return file.getvalue()
