"""Size limits, well above real use, and the refusals for input past them."""

import os
import re
from pathlib import Path

from rbsm_opt.core.sources import note_read
from rbsm_opt.errors import InputError, one_line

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
