"""What lies in a folder: which file or sheet is each table, and what would be passed over."""

import re
import zipfile
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from pathlib import Path, PurePath
from xml.etree.ElementTree import ParseError

from rbsm_opt.core.formats import SUFFIXES
from rbsm_opt.errors import InputError
from rbsm_opt.tables.archives import ARCHIVES, members
from rbsm_opt.tables.names import column_key
from rbsm_opt.tables.reading import READ_SUFFIXES, UNREAD_SUFFIXES, WORKBOOKS
from rbsm_opt.tables.workbook import sheet_titles

NEAR = 0.75  # the likeness of "subsidy" to "subsidies"
_OTHER_DATA = (
    ".xls",
    ".xlsb",
    ".ods",
    ".numbers",
    ".sav",
    ".sas7bdat",
    ".rds",
    ".rdata",
    ".pkl",
    ".h5",
    ".dat",
)
_NEVER_DATA = (".py", ".r", ".do", ".ipynb", ".md", ".png", ".jpg", ".svg", ".log", ".toml")


def entries(folder: Path) -> list[Path]:
    """The folder's files and subfolders, without hidden ones and the lock files of open workbooks."""
    try:
        paths = sorted(folder.iterdir())
    except FileNotFoundError:
        raise InputError(f"{folder}: no such folder. Check the path.") from None
    except NotADirectoryError:
        raise InputError(f"{folder}: this is a file. Give the folder that holds the tables.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from None
    return [path for path in paths if not path.name.startswith((".", "~$"))]


def table_name(file: str | PurePath) -> str:
    """'costs' for Costs.csv and for costs.csv.gz."""
    path = PurePath(file)
    if path.suffix.lower() in ARCHIVES and PurePath(path.stem).suffix.lower() in (*READ_SUFFIXES, ".txt"):
        path = PurePath(path.stem)
    return column_key(path.stem)


def is_plain(path: Path) -> bool:
    """Whether it is in one of the usual formats, which come before any other of the same name."""
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def is_readable(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".parquet" if path.is_dir() else suffix in (*READ_SUFFIXES, *ARCHIVES, ".omx")


def file_of(name: str, paths: Collection[Path]) -> Path | None:
    """The file that is this table. It may be in a format that is refused when it is read."""
    named = [path for path in paths if table_name(path) == column_key(name)]
    found = [path for path in named if is_plain(path)] or [path for path in named if _holds_a_table(path)]
    if len(found) > 1:
        raise InputError(
            f"{found[0].parent}: both {found[0].name} and {found[1].name} could be the table '{name}'. "
            "Move one of them out of the folder."
        )
    refused = (path for path in named if path.suffix.lower() in (*UNREAD_SUFFIXES, ".zip") and path.is_file())
    return found[0] if found else next(refused, None)


def sheets_of(path: Path) -> dict[str, str]:
    """The sheets of a workbook, or the tables in a .zip, by the names of the tables that they would be."""
    if path.suffix.lower() not in (*WORKBOOKS, ".zip") or not path.is_file():
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            if path.suffix.lower() == ".zip":
                return {table_name(member): member for member in members(archive, READ_SUFFIXES)}
            return {column_key(title): title for title in sheet_titles(archive)}
    except (OSError, KeyError, RuntimeError, ParseError, zipfile.BadZipFile):
        return {}  # the cause is given if the file is read


def meant_as(name: str, absent: Collection[str]) -> str | None:
    """The absent table that a file or a sheet is nearly named as."""
    stem = re.sub(r"\..*|_?\(\d+\)$", "", name)  # as in costs.csv.txt and costs (1).csv
    return next(iter(get_close_matches(stem, absent, n=1, cutoff=NEAR)), None)


def passed_over(paths: Collection[Path], absent: Collection[str]) -> Iterator[tuple[Path, str]]:
    """Files and subfolders in no usual format, each with the absent table that it seems to be."""
    for path in paths:
        name = column_key(path.name.partition(".")[0])
        maybe = is_data(path) or path.suffix.lower() in (".json", ".jsonl", ".xml", ".zip", ".sqlite", ".db")
        if is_plain(path) or path.suffix.lower() in _NEVER_DATA:
            continue
        if path.is_dir() and not path.suffix:
            if name in absent and any(is_readable(inner) for inner in path.glob("*")):
                yield path, name
        elif name in absent or (maybe and (name := meant_as(name, absent) or "")):
            yield path, name


def is_data(path: Path) -> bool:
    """Whether it can hold nothing but a table. A .zip, .json or .dbf may hold the zones' shapes."""
    return _holds_a_table(path) or (path.suffix.lower() in _OTHER_DATA and path.is_file())


def _holds_a_table(path: Path) -> bool:
    if path.suffix.lower() == ".zip":
        return bool(sheets_of(path)) or PurePath(path.stem).suffix.lower() in (*READ_SUFFIXES, ".txt")
    inner = PurePath(path.stem).suffix.lower() if path.suffix.lower() in ARCHIVES else ""
    return is_readable(path) and inner in (*READ_SUFFIXES, ".txt", "")
