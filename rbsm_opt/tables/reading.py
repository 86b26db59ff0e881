"""One table from one file, whatever its format."""

import codecs
from os import PathLike
from pathlib import Path

import numpy as np
import pyarrow as pa

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.column import Column
from rbsm_opt.tables.delimited import read_delimited
from rbsm_opt.tables.names import quoted
from rbsm_opt.tables.numerals import Notation
from rbsm_opt.tables.table import Origin, Table
from rbsm_opt.tables.text import read_text
from rbsm_opt.tables.workbook import read_workbook

UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".dbf", ".dta", ".gz", ".zip")
OPTIONS = ("encoding", "decimal", "delimiter", "sheet")


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    where: str = "in the call to read_table",
) -> Table:
    """Read a text, .xlsx or Parquet table. `where` tells the user, in errors, where the options are set."""
    path = Path(path)
    for option, value in zip(OPTIONS, (encoding, decimal, delimiter, sheet), strict=True):
        if value is not None and (complaint := option_complaint(option, value)):
            raise InputError(f"{path.name}: {complaint}")
    limits.check_file(path, limits.FILE_BYTES)
    suffix = path.suffix.lower()
    remedy = f'Set decimal = "." or decimal = "," {where}.'
    if suffix in UNREAD_SUFFIXES:
        raise InputError(f"{path.name}: {suffix} files are not read. Save the table as .csv or .xlsx.")
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, sheet, Notation(decimal, False, remedy), f'Set sheet = "..." {where}.')
    if suffix == ".parquet":
        return _read_parquet(path, Notation(decimal, True, remedy))
    encoding_remedy = f'Save the file as UTF-8, or set its encoding, such as encoding = "cp1250", {where}.'
    text = read_text(path, limits.FILE_BYTES, encoding, encoding_remedy)
    return read_delimited(text, path.name, delimiter, decimal, remedy)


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


def _read_parquet(path: Path, notation: Notation) -> Table:
    from pyarrow.parquet import ParquetFile

    try:
        with ParquetFile(path) as file:
            limits.check_shape(path.name, file.metadata.num_rows, file.metadata.num_columns)
            frame = file.read().to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name}: cannot be read as Parquet ({error}). Export it again.") from None
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    cells = [Column.of_series(frame.iloc[:, i]) for i in range(frame.shape[1])]
    origin = Origin(path.name, 1 + np.arange(len(frame)), "row")
    return Table([str(header) for header in frame.columns], cells, origin, notation)
