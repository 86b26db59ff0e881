"""Size limits, well above real use, and the refusals for input past them."""

import os
import re
from pathlib import Path

from rbsm_opt.core.writing import note_read
from rbsm_opt.errors import InputError, one_line
from rbsm_opt.tables import limits

FILE_BYTES = 1_000_000_000  # of a table, unpacked if it is a workbook
SETTINGS_BYTES = 10_000_000
KEY_PARTS = 32  # of a dotted key in TOML, whose parser takes time and memory by their square
ROWS = 20_000_000
COLUMNS = 10_000
CELL_CHARACTERS = 10_000_000
CELLS = 200_000_000  # of a table, or of the array that a value table fills

BACKSLASH = (
    "Between double quotes in TOML, a backslash starts an escape such as \\n. "
    "Write the path with / in place of each backslash, or between single quotes."
)


def check_file(path: Path, limit: int) -> None:
    """Refuse what is not a file of at most `limit` bytes, without reading it."""
    if not os.path.isfile(path):
        if re.search(r"[\x00-\x1f]", str(path)) or (os.sep == "/" and "\\" in str(path)):
            raise InputError(f"{one_line(path)}: no such file. {BACKSLASH}")
        cause = "this is not a file" if os.path.exists(path) else "no such file"
        raise InputError(f"{path}: {cause}. Check the path.")
    check_size(path.name, path.stat().st_size, limit, "bytes")
    note_read(path)


def check_shape(name: str, rows: int, columns: int) -> None:
    check_size(name, rows, ROWS, "rows")
    check_size(name, columns, COLUMNS, "columns")
    check_size(name, rows * columns, CELLS, "cells")


def check_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{name}: {size:,} {unit} are more than the limit of {limit:,}. "
            "Keep only what the model needs, or aggregate."
        )


_UNICODE = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
# Without Windows-1250, for which chardet often takes names such as Peñalolén in Windows-1252.
ENCODINGS = *_UNICODE, "cp1252", "cp1251", "cp932", "cp949", "gb18030", "mac-roman"


def read_bytes(path: Path, limit: int) -> bytes:
    limits.check_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


def decoded(data: bytes, name: str, encoding: str | None, remedy: str) -> str:
    import chardet

    if encoding is None:
        encoding = chardet.detect(data, include_encodings=ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    try:
        text = data.decode(encoding) if encoding else "\0"
    except UnicodeError as error:
        raise InputError(f"{name}: this is not {encoding} text ({error}). {remedy}") from None
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file. Check its suffix. {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
