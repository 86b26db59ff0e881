"""Size limits, well above real use, and the way from a file to its bytes and its text within them."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from string import printable

from rbsm_opt.core.writing import note_read
from rbsm_opt.errors import InputError, one_line

FILE_BYTES = 1_000_000_000  # of a table, unpacked if it is a workbook
SETTINGS_BYTES = 10_000_000
KEY_PARTS = 32  # of a dotted key in TOML, whose parser takes time and memory by their square
ROWS = 20_000_000
COLUMNS = 10_000
CELLS = 200_000_000  # of a table, or of the array that a value table fills

BACKSLASH = "Write / for each backslash in the path: between double quotes, TOML takes \\n for an escape."
_UNICODE = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
# Without Windows-1250, for which chardet often takes names such as Peñalolén in Windows-1252.
ENCODINGS = *_UNICODE, "cp1252", "cp1251", "cp932", "cp949", "gb18030", "mac-roman"


def check_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        cause = f"{size:,} {unit} are more than the limit of {limit:,}"
        raise InputError(f"{name}: {cause}. Keep only what the model needs, or aggregate.")


def check_shape(name: str, rows: int, columns: int) -> None:
    check_size(name, rows, ROWS, "rows")
    check_size(name, columns, COLUMNS, "columns")
    check_size(name, rows * columns, CELLS, "cells")


def checked_file(path: Path, limit: int) -> Path:
    """The path, once it is known to be a file of at most `limit` bytes. No output will replace it."""
    if not os.path.isfile(path):
        cause = "this is not a file" if os.path.exists(path) else "no such file"
        has_escape = re.search(r"[\x00-\x1f\\]", path.as_posix())
        raise InputError(f"{one_line(path)}: {cause}. {BACKSLASH if has_escape else 'Check the path.'}")
    check_size(path.name, path.stat().st_size, limit, "bytes")
    note_read(path)
    return path


@contextmanager
def read_as(form: str, name: str) -> Iterator[None]:
    """Each library has errors of its own for a broken file. In this block they name the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        remedy = "Check that it opens, and save or export it again, without a password."
        raise InputError(f"{name}: cannot be read as {form} ({error}). {remedy}") from None


def decoded(data: bytes, name: str, encoding: str | None, remedy: str) -> str:
    """Text with Unix line ends."""
    if encoding is None and data.translate(None, printable.encode()):
        import chardet  # slow to import, and plain ASCII does not need it

        encoding = chardet.detect(data, include_encodings=ENCODINGS, max_bytes=len(data) + 1)["encoding"]
        data = data if encoding else b"\0"  # it is no text
    try:
        text = data.decode(encoding or "ascii")
    except UnicodeError as error:
        raise InputError(f"{name}: this is not {encoding} text ({error}). {remedy}") from None
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file. Check its suffix. {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
