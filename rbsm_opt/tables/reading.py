"""One table from one file, whatever its format."""

import codecs
import io
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path, PurePath

import numpy as np
import pandas as pd
import pyarrow as pa

from rbsm_opt.core.sources import note_read
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.archives import ARCHIVES, unpacked
from rbsm_opt.tables.delimited import read_delimited
from rbsm_opt.tables.names import quoted
from rbsm_opt.tables.numerals import Notation
from rbsm_opt.tables.table import Origin, Table, from_frame
from rbsm_opt.tables.text import decoded, read_bytes
from rbsm_opt.tables.workbook import read_workbook

WORKBOOKS = (".xlsx", ".xlsm")
UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".dbf")
OPTIONS = ("encoding", "decimal", "delimiter", "sheet")


@dataclass(frozen=True)
class Options:
    """How to read a file. `where` tells the user where these are set."""

    where: str
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | None = None  # of a workbook, or the file in a .zip
    other_tables: Collection[str] = ()  # sheets of these names are the folder's concern

    def notation(self, point_is_usual: bool) -> Notation:
        return Notation(self.decimal, point_is_usual, f'Set decimal = "." or decimal = "," {self.where}.')


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    where: str = "in the call to read_table",
) -> Table:
    """Read one table: text, a workbook, Parquet, Feather or Stata, compressed or not.

    Parameters
    ----------
    path
        The file, or the folder of a Parquet dataset.
    encoding, decimal, delimiter
        Of a text file. Each is found from the file where that leaves no doubt.
    sheet
        The sheet of a workbook, or the file in a .zip.
    where
        Tells the user, in messages, where these options are set.

    Returns
    -------
    Table
        Cells that know their line. `frame()` gives a DataFrame.
    """
    for option, value in zip(OPTIONS, (encoding, decimal, delimiter, sheet), strict=True):
        if value is not None and (complaint := option_complaint(option, value)):
            raise InputError(f"{Path(path).name}: {complaint}")
    return read_file(Path(path), Options(where, encoding, decimal, delimiter, sheet))


def read_file(path: Path, options: Options) -> Table:
    if "\\" in str(path) and not path.exists() and Path(str(path).replace("\\", "/")).exists():
        path = Path(str(path).replace("\\", "/"))  # written on Windows
    name, suffix = path.name, path.suffix.lower()
    if suffix == ".parquet" and path.is_dir():
        note_read(path)
        return _binary(name, "Parquet", lambda: _dataset(path), options)
    if suffix == ".omx":
        raise InputError(f"{name}: only the table 'travel' can be an OMX file. Save this one as .csv.")
    data = read_bytes(path, limits.FILE_BYTES)
    if suffix in ARCHIVES:
        inner, data = unpacked(data, name, options.sheet, READ_SUFFIXES, options.where)
        name = f"{name}, {inner}" if suffix == ".zip" else name
        options = options if suffix != ".zip" else replace(options, sheet=None)
        suffix = PurePath(inner).suffix.lower()
    if suffix in UNREAD_SUFFIXES:
        raise InputError(f"{name}: {suffix} files are not read. Save the table as .csv or .xlsx.")
    if suffix in WORKBOOKS:
        remedy = f'Set sheet = "..." {options.where}.'
        return read_workbook(data, name, options.sheet, options.notation(False), remedy, options.other_tables)
    if suffix in _BINARY:
        kind, read = _BINARY[suffix]
        return _binary(name, kind, lambda: read(data, name), options)
    remedy = f'Save the file as UTF-8, or set its encoding, such as encoding = "cp1250", {options.where}.'
    text = decoded(data, name, options.encoding, remedy)
    return read_delimited(text, name, options.delimiter, options.decimal, options.notation(True).remedy)


def option_complaint(option: str, value: str) -> str | None:
    """What is wrong with a reading option, if anything."""
    if option == "decimal" and value not in (".", ","):
        return f'decimal is {quoted(value)}. It must be "." or ",".'
    if option == "delimiter" and (len(value) != 1 or not value.isascii() or value in '"\r\n\0'):
        return f'delimiter is {quoted(value)}. It must be one character, such as ";" or "\\t".'
    if option == "encoding":
        try:
            "".encode(codecs.lookup(value).name)
        except (LookupError, ValueError):
            usual = ("utf-8", "utf-16", "windows-1252", "shift-jis", "latin-1")
            return f"no encoding {quoted(value)}. {suggestion(value, usual)}"
    return None


def _binary(name: str, kind: str, read: Callable[[], pd.DataFrame], options: Options) -> Table:
    try:
        frame = read()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a broken file
        raise InputError(f"{name}: cannot be read as {kind} ({error}). Export it again.") from None
    limits.check_shape(name, *frame.shape)
    return from_frame(frame, Origin(name, 1 + np.arange(len(frame)), "row"), options.notation(True))


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(pa.BufferReader(data)) as file:
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        return _frame(file.read())


def _dataset(folder: Path) -> pd.DataFrame:
    """The names of its subfolders, such as zone=007, are labels."""
    from pyarrow import dataset

    parts = {path.name.partition("=")[0] for path in folder.rglob("*=*") if path.is_dir()}
    labels = dataset.partitioning(pa.schema([(part, pa.string()) for part in sorted(parts)]), flavor="hive")
    found = dataset.dataset(folder, format="parquet", partitioning=labels)
    if not found.files:
        raise InputError(f"{folder.name}: the folder holds no Parquet files. Export the table again.")
    schemas = [found.schema, *(fragment.physical_schema for fragment in found.get_fragments())]
    found = found.replace_schema(pa.unify_schemas(schemas))  # or only the first file's columns are read
    limits.check_shape(folder.name, found.count_rows(), len(found.schema))
    return _frame(found.to_table())


def _feather(data: bytes, name: str) -> pd.DataFrame:
    from pyarrow import feather

    return _frame(feather.read_table(pa.BufferReader(data)))


def _stata(data: bytes, name: str) -> pd.DataFrame:
    """Labelled values read as their labels, and 0.7 in Stata's single precision as 0.7."""
    frame = pd.read_stata(io.BytesIO(data))
    for column in frame.select_dtypes("float32").columns:
        frame[column] = frame[column].to_numpy().astype(str).astype(float)
    return frame


def _frame(table: pa.Table) -> pd.DataFrame:
    for i, field in enumerate(table.schema):
        if pa.types.is_date(field.type):  # Python's dates end with the year 9999
            with suppress(pa.ArrowException):
                table = table.set_column(i, field.name, table[i].cast(pa.string()))
    frame: pd.DataFrame = table.to_pandas(integer_object_nulls=True)
    return frame


_BINARY = {
    ".parquet": ("Parquet", _parquet),
    ".feather": ("Feather", _feather),
    ".arrow": ("Feather", _feather),
    ".dta": ("a Stata file", _stata),
}
READ_SUFFIXES = (".csv", ".tsv", *WORKBOOKS, *_BINARY)
