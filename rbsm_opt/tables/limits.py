"""Size limits, well above real use, and the refusals for input past them."""

import os
from pathlib import Path

from rbsm_opt.errors import InputError

FILE_BYTES = 1_000_000_000  # of a table, unpacked if it is a workbook
SETTINGS_BYTES = 10_000_000
ROWS = 20_000_000
COLUMNS = 10_000
CELL_CHARACTERS = 10_000_000
CELLS = 200_000_000  # of a table, or of the array that a value table fills


def check_file(path: Path, limit: int) -> None:
    """Refuse what is not a file of at most `limit` bytes, without reading it."""
    if not os.path.isfile(path):
        cause = "this is not a file" if os.path.exists(path) else "no such file"
        raise InputError(f"{path}: {cause}. Check the path.")
    check_size(path.name, path.stat().st_size, limit, "bytes")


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
