"""One table from one file, whatever its format. Libraries find the encoding and the separator."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path, PurePosixPath
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow

from rbsm_opt.core.formats import as_text
from rbsm_opt.core.sources import note_read
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.names import KEY_COLUMNS, column_key, is_note, quoted
from rbsm_opt.tables.options import ReadingOptions
from rbsm_opt.tables.table import Origin, Table, from_columns, from_frame
from rbsm_opt.tables.text import decoded
from rbsm_opt.tables.workbook import Workbook
from rbsm_opt.words import names

WORKBOOKS = (".xlsx", ".xlsm")
STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
READ_SUFFIXES = (".csv", ".tsv", *WORKBOOKS, ".parquet", ".feather", ".arrow", ".dta")
UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".sav", ".sas7bdat", ".rds", ".rdata")
SAMPLE_ROWS = 30  # which show the separator and the header
_KEYS = KEY_COLUMNS | {"value", "from"}
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    as_is: bool = False,
    where: str = "in the call to read_table",
) -> Table:
    """Read one table: text, a workbook, Parquet, Feather or Stata, compressed or not.

    Parameters
    ----------
    path
        The file, or the folder of a Parquet dataset.
    encoding, decimal, delimiter
        Of a text file. By default each is found from the file.
    sheet
        The sheet of a workbook, or the file in a .zip.
    as_is
        Whether to accept what is possible but probably a slip, such as -999 or a row called Total.
    where
        Tells the user, in messages, where these options are set.

    Returns
    -------
    Table
        Cells that know their line. `frame()` gives a DataFrame.
    """
    given = {"encoding": encoding, "decimal": decimal, "delimiter": delimiter, "sheet": sheet, "as_is": as_is}
    return read_file(Path(path), ReadingOptions.checked(given, Path(path).name), where)


def read_file(path: Path, options: ReadingOptions, where: str, expected: Sequence[str] = ()) -> Table:
    """`where` tells the user where the options are set. The `expected` columns help to find the header."""
    origin = Origin(path.name, decimal=options.decimal, where=where, path=path, as_is=options.as_is)
    suffix, sheet = path.suffix.lower(), options.sheet
    if suffix == ".omx":
        raise InputError(f"{path.name}: only the table 'travel' can be an OMX file. Save this one as .csv.")
    with _explained(path.name):
        if suffix == ".parquet" and path.is_dir():
            return _of_frame(_dataset(path), origin)
        limits.check_file(path, limits.FILE_BYTES)
        if suffix == ".zip":
            member = _chosen(sheet, list(sheets_of(path).values()), origin)
            origin.name, sheet = f"{path.name}, {member}", None
            stream, suffix = zipfile.Path(path, member).open("rb"), PurePosixPath(member).suffix.lower()
        elif suffix in STREAMS:
            stream, suffix = STREAMS[suffix](path), Path(path.stem).suffix.lower()
        else:
            stream = path.open("rb")
        with stream:
            data = b"".join(islice(iter(lambda: stream.read(2**24), b""), limits.FILE_BYTES // 2**24 + 1))
        limits.check_size(path.name, len(data), limits.FILE_BYTES, "unpacked bytes")
        if suffix in UNREAD_SUFFIXES:
            raise InputError(f"{origin.name}: {suffix} files are not read. Save the table as .csv or .xlsx.")
        if suffix in WORKBOOKS:
            return _of_workbook(Workbook(data, origin.name), sheet, origin, expected)
        if suffix in READ_SUFFIXES[4:]:
            return _of_frame(_binary(data, suffix, origin.name), origin)
        text = decoded(data, origin.name, options.encoding, f"Save it as UTF-8, or set 'encoding' {where}.")
        return _of_text(text, options.delimiter, origin, expected)


def sheets_of(path: Path) -> dict[str, str]:
    """The sheets of a workbook, or the tables in a .zip, by the names of the tables that they would be."""
    if path.suffix.lower() not in (*WORKBOOKS, ".zip") or not zipfile.is_zipfile(path):
        return {}
    with _explained(path.name), zipfile.ZipFile(path) as archive:
        if path.suffix.lower() != ".zip":
            return {column_key(title): title for title in Workbook.parts_of(archive)}
        files = (PurePosixPath(name) for name in archive.namelist())
        tables = (f for f in files if f.suffix.lower() in READ_SUFFIXES and not f.name.startswith("."))
        return {column_key(file.stem): str(file) for file in tables}


def names_a_key(row: Sequence[object]) -> bool:
    return not _KEYS.isdisjoint(map(column_key, row))


def is_all_numbers(row: Sequence[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row if cell)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a broken file
        raise InputError(f"{name}: cannot be read ({error}). Save it again, without a password.") from None


def _chosen(wanted: str | None, found: list[str], origin: Origin) -> str:
    """Of the sheets of a workbook or the files in a .zip: the one that is wanted, or the only one."""
    if wanted is not None:
        alike = [name for name in found if column_key(wanted) in map(column_key, (name, Path(name).stem))]
        if len(chosen := [name for name in found if name == wanted] or alike) != 1:
            raise InputError(f"{origin.name}: no sheet {quoted(wanted)}. {suggestion(wanted, found)}")
        return chosen[0]
    if len(found) != 1:
        cause = f"the table could be any of {names(found)}" if found else "it holds no table"
        raise InputError(f'{origin.name}: {cause}. Set sheet = "..." {origin.where}.')
    return found[0]


def _of_workbook(book: Workbook, sheet: str | None, origin: Origin, expected: Sequence[str]) -> Table:
    """Without `sheet`, it must have just one table. Sheets of notes do not count."""
    if sheet is None:
        tops = {title: top for title in book.visible if len(top := book.grid(title, SAMPLE_ROWS))}
        tops = {title: top for title, top in tops.items() if not is_note(title)} or tops
        keyed = [title for title, top in tops.items() if names_a_key(top.iloc[_header(top) or 0].tolist())]
        longer = [title for title, top in tops.items() if len(top) > 1]
        sheet = _chosen(None, keyed or longer or list(tops), origin)
    else:
        sheet = _chosen(sheet, list(book.parts), origin)
        origin.name = f"{origin.name}, sheet {sheet}"
    grid, uncalculated, struck = book.grid(sheet), *book.flaws(sheet)
    table = _below_header(grid, replace(origin, usual=None), uncalculated, expected)
    for row in np.flatnonzero(np.isin(table._lines, struck))[:1]:
        table.doubt(row, "a cell is struck through. Remove the row, or the line through it.")
    return table


def _of_text(text: str, delimiter: str | None, origin: Origin, expected: Sequence[str]) -> Table:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel's own way to name the delimiter
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _delimiter(_sample(text))
    if delimiter * 1000 in text:  # a sheet that was formatted to its last column
        text = "\n".join(line.rstrip(delimiter) for line in text.split("\n"))
    grid = _grid(text, delimiter, origin.name)
    if '"' in text or "'" in text:  # ="007" and '=a keep a spreadsheet from changing a label
        for pattern in r'^\s+"(.*)"\s*$', r'^="(.*)"$', r"^'('*[=+\-@].*)":
            grid = grid.apply(lambda cells, pattern=pattern: cells.str.replace(pattern, r"\1", regex=True))
    usual, by_r = {",": ".", ";": ","}.get(delimiter), text.startswith(f'""{delimiter}"')
    return _below_header(grid, replace(origin, unit="line", usual=usual, by_r=by_r), {}, expected)


def _sample(text: str) -> list[str]:
    return list(islice(filter(str.strip, io.StringIO(text[: 2**20])), SAMPLE_ROWS))


def _delimiter(sample: list[str]) -> str:
    from clevercsv import Sniffer

    few = 6 + 3000 // len(max(sample, key=len, default=" "))  # the sniffer is slow on long lines
    shown = "\n".join(line.rstrip("\n")[:5000] for line in sample[-few:])
    return getattr(Sniffer().sniff(shown, list(",;\t|")), "delimiter", "") or ","


def _grid(text: str, delimiter: str, name: str) -> pd.DataFrame:
    """The filled rows as text, by line. Arrow reads the rows of the usual length, and `csv` the rest."""
    csv.field_size_limit(limits.FILE_BYTES)  # a cell may hold a zone's shape
    lengths = Counter(len(next(csv.reader([line], delimiter=delimiter))) for line in _sample(text))
    columns, ragged = list(map(str, range(max(lengths, key=lengths.__getitem__, default=1)))), {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = next(csv.reader([row.text], delimiter=delimiter, skipinitialspace=True))
        return "skip"

    body = text.rstrip("\n") + "\n"
    limits.check_shape(name, lines := body.count("\n"), len(columns))
    reading = arrow.ReadOptions(column_names=columns, use_threads=False, block_size=min(4 * len(body), 2**26))
    parsing = arrow.ParseOptions(
        delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True, invalid_row_handler=set_aside
    )
    types = arrow.ConvertOptions(column_types=dict.fromkeys(columns, pa.string()))
    grid = arrow.read_csv(pa.BufferReader(body.encode()), reading, parsing, types).to_pandas(
        use_threads=False
    )
    if ragged:
        limits.check_shape(name, len(grid) + len(ragged), max(map(len, ragged.values())))
        grid.index = pd.RangeIndex(1, len(grid) + len(ragged) + 1).difference(list(ragged))
        rest = pd.DataFrame(list(ragged.values()), list(ragged), dtype=str).rename(columns=str)
        grid = pd.concat([grid, rest]).sort_index().fillna("")
    breaks, is_open = np.zeros(len(grid), int), '"' in body and body.count('"') % 2
    if len(grid) < lines or is_open:  # some cell spans lines
        breaks = np.sum([cells.str.count("\n").to_numpy(int) for _, cells in grid.items()], axis=0)
    grid.index = np.arange(1, len(grid) + 1) + np.cumsum(breaks) - breaks
    if breaks.any() and is_open:
        line = grid.index[np.argmax(breaks > 0)]
        raise InputError(f"{name}, line {line}: a quotation mark is never closed. Close or remove it.")
    has_empty_rows = re.search(rf'\n[{re.escape(delimiter)} "]*\n', f"\n{body}")
    return grid[(grid != "").any(axis=1)] if has_empty_rows else grid


def _header(grid: pd.DataFrame, expected: Sequence[str] = ()) -> int | None:
    """The header's position among the first rows, which may begin with a title.

    Down to the first full row of numbers, it is the first to do best by: having the expected columns, naming
    a key column, being full, having no numbers, and having no empty row below it. A title may hold a date
    or two, so if no row above names a column, one just below may.
    """
    top = zip(*(np.asarray(cells.array[:SAMPLE_ROWS]) for _, cells in grid.items()), strict=True)
    texts = ([as_text(cell).strip() for cell in row] for row in top)
    rows = {i: row for i, row in enumerate(texts) if any(row)}
    reach = {i: max(n for n, cell in enumerate(row, 1) if cell) for i, row in rows.items()}
    usual, lines = median_low(list(reach.values())[len(reach) // 2 :] or [0]), grid.index.to_numpy()
    merits: dict[int, tuple[int, ...]] = {}
    wanted, rows_of_numbers = set(map(column_key, expected)), 0
    for i in reach:
        filled, is_full = list(filter(None, rows[i])), reach[i] >= usual
        has_numbers, has_room = any(map(_NUMBER.fullmatch, filled)), len(filled) >= min(usual, 2)
        names = filled[:1] if has_numbers else filled
        if re.search(r"\d", "".join(filled)):  # a listing at $950 may be in good condition
            names = [name for name in names if name.lower() != "good"]
        is_keyed = names_a_key(names) and (has_room or is_full)
        named = len(wanted.intersection(map(column_key, filled))), is_keyed
        if not rows_of_numbers or (any(named) and not has_numbers):
            merits[i] = *named, is_full, not has_numbers, i + 1 in rows and lines[i + 1] == lines[i] + 1
        rows_of_numbers += is_full and has_numbers
        if rows_of_numbers > 2 or (rows_of_numbers and any(max(merits.values())[:2])):
            break
    return max(merits, key=merits.__getitem__, default=None)


def _below_header(
    grid: pd.DataFrame, origin: Origin, uncalculated: dict[int, list[int]], expected: Sequence[str]
) -> Table:
    """`uncalculated` has, by column, the rows whose formulas have no result."""
    position = _header(grid, expected)
    if position is None:
        raise InputError(f"{origin.name}: it is empty. Start it with a header that names the columns.")
    columns, line = [cells.array for _, cells in grid.items()], int(grid.index[position])
    headers, body = [cells[position] for cells in columns], [cells[position + 1 :] for cells in columns]
    headers[0] = re.sub(r"^#\s+", "", as_text(headers[0]))  # as NumPy writes a header
    faults = {
        column_key(header): f"the formula in row {row}, column {column + 1} was never calculated. "
        "Open the workbook in a spreadsheet program, calculate it and save it again."
        for column, header in enumerate(headers)
        for row in [row for row in uncalculated.get(column, ()) if row >= line][:1]
    }
    origin = replace(origin, header=line, faults=faults)
    table = from_columns(headers, body, grid.index.to_numpy()[position + 1 :], origin)
    for key in faults.keys() & {"", "value", *KEY_COLUMNS}:  # whose absence would pass unnoticed
        raise table._header_error(faults[key])
    return table


def _of_frame(frame: pd.DataFrame, origin: Origin) -> Table:
    limits.check_shape(origin.name, *frame.shape)
    return from_frame(frame, 1 + np.arange(len(frame)), origin)


def _binary(data: bytes, suffix: str, name: str) -> pd.DataFrame:
    from pyarrow import feather, parquet

    if suffix == ".dta":  # labelled values read as their labels, and 0.7 in single precision as 0.7
        frame = pd.read_stata(io.BytesIO(data))
        singles = dict.fromkeys(frame.select_dtypes("float32"), str)
        return frame.astype(singles).astype(dict.fromkeys(singles, float))
    if suffix != ".parquet":
        return _of_arrow(feather.read_table(pa.BufferReader(data)))
    with parquet.ParquetFile(pa.BufferReader(data)) as file:
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        return _of_arrow(file.read())


def _dataset(folder: Path) -> pd.DataFrame:
    """The names of its subfolders, such as zone=007, are labels."""
    from pyarrow import dataset

    note_read(folder)
    parts = {path.name.partition("=")[0] for path in folder.rglob("*=*") if path.is_dir()}
    labels = dataset.partitioning(pa.schema([(part, pa.string()) for part in sorted(parts)]), flavor="hive")
    found = dataset.dataset(folder, format="parquet", partitioning=labels)
    schemas = [found.schema, *(fragment.physical_schema for fragment in found.get_fragments())]
    found = found.replace_schema(pa.unify_schemas(schemas))  # or only the first file's columns are read
    limits.check_shape(folder.name, found.count_rows(), len(found.schema))
    return _of_arrow(found.to_table())


def _of_arrow(table: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas(integer_object_nulls=True, date_as_object=False)
    return frame
