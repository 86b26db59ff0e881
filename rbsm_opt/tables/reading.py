"""One table from one file, whatever its format, and the options `[files]` that say how to read it.

Libraries find the encoding and the separator, and give a grid of cells. What is left to do here is to find
the header below any title.

The encodings that are detected are `limits.ENCODINGS`. Any other is mistaken for one of them, and so can be
that of a very short file. Stata's labelled values are read as their labels.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, zip_longest
from os import PathLike
from pathlib import Path, PurePosixPath
from statistics import median_low
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow
from pydantic import AfterValidator, ConfigDict

from rbsm_opt.core.formats import as_text, whole
from rbsm_opt.core.writing import note_read
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.cells import KEY_COLUMNS, TEXT, Column, column_key, first, is_note, quoted
from rbsm_opt.tables.layout import data_rows
from rbsm_opt.tables.sections import Label, Many, Section
from rbsm_opt.tables.table import Origin, Table, from_columns, from_frame
from rbsm_opt.tables.workbooks import Grid, Workbook, worksheets
from rbsm_opt.words import names

WORKBOOKS = (".xlsx", ".xlsm")
FRAMES = (".parquet", ".feather", ".arrow", ".dta")
READ_SUFFIXES = (".csv", ".tsv", *WORKBOOKS, *FRAMES)
UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".sav", ".sas7bdat", ".rds", ".rdata", ".omx")
STREAMS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
SAMPLE_ROWS = 30  # which show the separator and the header
_LABELS = KEY_COLUMNS | {"from", "to"}
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_PADDED = re.compile(r"0\d")  # as only an identifier begins


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        usual = ("utf-8", "utf-16", "windows-1252", "shift-jis", "latin-1")
        raise ValueError(f"no encoding {quoted(name)}. {suggestion(name, usual)}") from None
    return "cp932" if codecs.lookup(name).name == "shift_jis" else name  # what Windows calls Shift-JIS


def _one_character(text: str) -> str:
    if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
        raise ValueError(f'delimiter is {quoted(text)}. It must be one character, such as ";" or "\\t".')
    return text


class ReadingOptions(Section):
    """How to read one file."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Annotated[str, AfterValidator(_one_character)] | None = None
    sheet: Label | None = None  # of a workbook, or the file in a .zip
    as_is: bool = False


class SharedOptions(ReadingOptions):
    missing: Many[float | str] | None = None  # cells to read as blank
    ignore: Many[Label] = []  # noqa: RUF012  # columns of a table; files and sheets of the folder


class TableOptions(SharedOptions):
    """`[files.NAME]`"""

    file: Label | None = None
    columns: dict[str, Many[Label]] = {}  # noqa: RUF012  # by our name: the file's column, or several to add up
    mapping: Label | None = None  # of an OMX file


class ShapeOptions(Section):
    """`[files.shapes]`"""

    file: Label | None = None
    zone: Label | None = None  # the column that holds the zones' labels
    layer: Label | None = None
    crs: Label | None = None
    encoding: Label | None = None


class FileOptions(SharedOptions):
    """`[files]`: options for all tables, and a section for any one of them."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, TableOptions]
    workbook: Label | None = None
    shapes: ShapeOptions = ShapeOptions()


def read_table(path: str | PathLike[str], *, where: str = "in read_table", **options: Any) -> Table:
    """Read one table: text, a workbook, Parquet, Feather or Stata, compressed or not.

    Parameters
    ----------
    path
        The file, or the folder of a Parquet dataset.
    where
        Tells the user, in messages, where the options are set.
    **options
        Those of `[files.NAME]` in `model.toml`:

        - `encoding`, `decimal`, `delimiter`: Of a text file. By default each is found from the file.
        - `sheet`: The sheet of a workbook, or the file in a .zip.
        - `missing`: Cells to read as blank. With any list, no other number is taken for a code.
        - `columns`, `ignore`: The file's own name for each of our columns, and columns to leave out.
        - `as_is`: Whether to accept what is possible but probably a slip, such as -999.

    Returns
    -------
    Table
        Cells that know their line. `frame()` gives a DataFrame.
    """
    return read_file(Path(path), TableOptions.checked(options, Path(path).name), where)


def read_file(path: Path, options: TableOptions, where: str) -> Table:
    """`where` tells the user where the options are set."""
    origin = Origin(path.name, decimal=options.decimal, where=where, path=path, as_is=options.as_is)
    origin.has_codes = options.missing is None
    with limits.read_as("a table", path.name):
        table = _parsed(path, options, origin)
    if options.missing is not None:
        table = table._with({key: _without_missing(table, key, options) for key in table._cells})
    if options.columns:
        table = _mapped(data_rows(table, {}), options)  # while the columns are in the file's order
    return table._ignoring([name for name in options.ignore if column_key(name) not in table._origin.mapped])


def _without_missing(table: Table, key: str, options: TableOptions) -> Column:
    """Among labels, 0 or 999 may well be a zone, and a blank would mean every zone."""
    names = [name for name, sources in options.columns.items() if key in map(column_key, sources)] or [key]
    holds_labels = not _LABELS.isdisjoint(map(column_key, names))
    marks = [as_text(mark).strip() for mark in options.missing or ()]
    marks = [re.escape(mark) for mark in marks if not (holds_labels and mark.isdecimal())]
    pattern = "|".join(rf"{mark}([.,]0+)?" if mark[-1:].isdigit() else mark for mark in marks)
    return table._cells[key].blanked(table._cells[key].where(re.compile(pattern).fullmatch))


def _mapped(table: Table, options: TableOptions) -> Table:
    """An agency's table, with the `columns` under our names and before the rest."""
    named, origin = {}, table._origin
    for name, sources in options.columns.items():
        key, setting = column_key(name), f"columns.{name}"
        for source in (source for source in sources or [""] if source not in table):
            remedy = suggestion(source, table.columns)
            raise options.error(setting, f"{table.name} has no column {quoted(source)}. {remedy}")
        if len(sources) == 1:
            named[key] = table._use(sources[0])
        elif key in _LABELS or any(table._column(source).where(_PADDED.match).any() for source in sources):
            cause = f"a list adds columns up, and {name} holds labels"
            raise options.error(setting, f"{cause}. Join them into one column of the file, as text.")
        else:
            named[key] = Column(np.sum([table.numbers(source) for source in sources], axis=0))
    rest = {key: cells for key, cells in table._cells.items() if key not in {*named, *table._used}}
    origin.headers |= {column_key(name): name for name in options.columns}
    origin.mapped = {column_key(name): " + ".join(sources) for name, sources in options.columns.items()}
    return Table(named | rest, table._lines, origin)


def _parsed(path: Path, options: TableOptions, origin: Origin) -> Table:
    suffix, sheet = path.suffix.lower(), options.sheet
    if suffix == ".parquet" and path.is_dir():
        return _of_frame(_dataset(path), origin)
    limits.checked_file(path, limits.FILE_BYTES)
    if suffix == ".zip":
        member = _chosen(sheet, list(sheets_of(path).values()), origin)
        origin.name, sheet = f"{path.name}, {member}", None
        stream, suffix = zipfile.Path(path, member).open("rb"), PurePosixPath(member).suffix.lower()
    elif suffix in STREAMS:
        stream, suffix = STREAMS[suffix](path), Path(path.stem).suffix.lower()
    else:
        stream = path.open("rb")
    with stream:  # in pieces, and only as far as the limit
        if suffix in UNREAD_SUFFIXES:
            raise InputError(f"{origin.name}: {suffix} is not read here. Save the table as .csv or .xlsx.")
        data = b"".join(islice(iter(lambda: stream.read(2**24), b""), limits.FILE_BYTES // 2**24 + 1))
    limits.check_size(path.name, len(data), limits.FILE_BYTES, "unpacked bytes")
    if suffix in FRAMES:
        return _of_frame(_binary(data, suffix, origin.name), origin)
    expected = [source for sources in options.columns.values() for source in sources]
    if suffix in WORKBOOKS:
        return _of_workbook(Workbook(data, origin.name), sheet, origin, expected)
    remedy = f"Save it as UTF-8, or set 'encoding' {origin.where}."
    return _of_text(limits.decoded(data, origin.name, options.encoding, remedy), options, origin, expected)


def sheets_of(path: Path) -> dict[str, str]:
    """The sheets of a workbook, or the tables in a .zip, by the names of the tables that they would be."""
    if path.suffix.lower() not in (*WORKBOOKS, ".zip") or not zipfile.is_zipfile(path):
        return {}
    with limits.read_as("a table", path.name), zipfile.ZipFile(path) as archive:
        if path.suffix.lower() != ".zip":
            return {column_key(title): title for title in worksheets(archive)}
        files = (PurePosixPath(name) for name in archive.namelist())
        tables = (f for f in files if f.suffix.lower() in READ_SUFFIXES and not f.name.startswith("."))
        return {column_key(file.stem): str(file) for file in tables}


def _chosen(wanted: str | None, found: list[str], origin: Origin) -> str:
    """Of the sheets of a workbook or the files in a .zip: the one that is wanted, or the only one."""
    if wanted is not None:
        alike = [name for name in found if column_key(wanted) in map(column_key, (name, Path(name).stem))]
        if wanted not in found and len(alike) != 1:
            raise InputError(f"{origin.name}: no sheet {quoted(wanted)}. {suggestion(wanted, found)}")
        return wanted if wanted in found else alike[0]
    if len(found) != 1:
        cause = f"the table could be any of {names(found)}" if found else "it holds no table"
        raise InputError(f'{origin.name}: {cause}. Set sheet = "..." {origin.where}.')
    return found[0]


def names_a_key(row: Iterable[object]) -> bool:
    return not {*KEY_COLUMNS, "value", "from"}.isdisjoint(map(column_key, row))


def is_all_numbers(row: Sequence[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row if cell)


def _header(grid: Grid, expected: Sequence[str] = ()) -> int | None:
    """The header's position among the first rows, which may begin with a title.

    Down to the first full row of numbers, it is the first to do best by: having the expected columns, naming
    a key column, being full, having no numbers, and having no empty row below it. A title may hold a date
    or two, so if no row above names a column, one just below may.
    """
    columns, lines = grid
    top = zip(*(cells[:SAMPLE_ROWS].tolist() for cells in columns), strict=True)
    texts = ([as_text(cell).strip() for cell in row] for row in top)
    rows = {i: row for i, row in enumerate(texts) if any(row)}
    reach = {i: max(n for n, cell in enumerate(row, 1) if cell) for i, row in rows.items()}
    # A row is full if it reaches as far to the right as the lower rows usually do.
    usual = median_low(list(reach.values())[len(reach) // 2 :] or [0])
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


def _below_header(grid: Grid, origin: Origin, expected: Sequence[str]) -> Table:
    if (at := _header(grid, expected)) is None:
        raise InputError(f"{origin.name}: it is empty. Start it with a header that names the columns.")
    (columns, lines), headers = grid, _row(grid, at)
    origin.header, headers[0] = int(lines[at]), re.sub(r"^#\s+", "", headers[0])  # as NumPy writes a header
    return from_columns(headers, [cells[at + 1 :] for cells in columns], lines[at + 1 :], origin)


def _row(grid: Grid, position: int) -> list[str]:
    return [as_text(cells[position : position + 1].tolist()[0]) for cells in grid[0]]


def _of_text(text: str, options: TableOptions, origin: Origin, expected: Sequence[str]) -> Table:
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel's own way to name the delimiter
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _delimiter(text)
    if delimiter * 1000 in text:  # a sheet that was formatted to its last column
        text = "\n".join(line.rstrip(delimiter) for line in text.split("\n"))
    columns, lines = _grid(text.rstrip("\n") + "\n", delimiter, origin.name)
    if '"' in text or "'" in text:  # ="007" and '=a keep a spreadsheet from changing a label
        for pattern in r'^\s+"(.*)"\s*$', r'^="(.*)"$', r"^'('*[=+\-@].*)":
            columns = [pc.replace_substring_regex(cells, pattern, r"\1") for cells in columns]
    usual, by_r = {",": ".", ";": ","}.get(delimiter), text.startswith(f'""{delimiter}"')
    return _below_header((columns, lines), replace(origin, unit="line", usual=usual, by_r=by_r), expected)


def _delimiter(text: str) -> str:
    sample = list(islice(filter(str.strip, text[: 2**20].split("\n", 1000)[:1000]), SAMPLE_ROWS))
    if not re.search(r"[;\t|]", "".join(sample)):
        return ","
    from clevercsv import Sniffer  # slow to import, and on long lines

    shown = "\n".join(line[:5000] for line in sample[-6 - 3000 // max(map(len, sample)) :])
    return getattr(Sniffer().sniff(shown, list(",;\t|")), "delimiter", "") or ","


def _grid(text: str, delimiter: str, name: str) -> Grid:
    """Arrow reads a file in which every line is a row of one length, and the slower `csv` any other."""
    csv.field_size_limit(limits.FILE_BYTES)  # a cell may hold a zone's shape
    top = next(csv.reader([text[: text.index("\n")]], delimiter=delimiter))
    limits.check_shape(name, height := text.count("\n"), len(top))
    types = dict.fromkeys(map(str, range(len(top))), TEXT)
    reading = arrow.ReadOptions(column_names=types, use_threads=False, block_size=min(4 * len(text), 2**26))
    parsing = arrow.ParseOptions(delimiter=delimiter, newlines_in_values=True)
    with suppress(pa.ArrowInvalid):
        as_texts = arrow.ConvertOptions(column_types=types)
        table = arrow.read_csv(pa.py_buffer(text.encode()), reading, parsing, as_texts)
        if any(top) and len(table) == height:
            return list(map(whole, table.columns)), np.arange(1, height + 1)
    reader, rows, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), {}, 1
    is_open = text.count('"') % 2
    for row in reader:
        if is_open and reader.line_num > line:
            raise InputError(f"{name}, line {line}: a quotation mark is never closed. Close or remove it.")
        if any(row):
            rows[line] = tuple(row)  # millions of lists would slow the garbage collector
        line = reader.line_num + 1
    limits.check_shape(name, len(rows), max(map(len, rows.values()), default=0))
    columns = zip_longest(*rows.values(), fillvalue="")
    return [pa.array(cells, TEXT) for cells in columns], np.array(list(rows))


def _of_workbook(book: Workbook, sheet: str | None, origin: Origin, expected: Sequence[str]) -> Table:
    """Without `sheet`, it must have just one table. Sheets of notes do not count."""
    if sheet is None:
        tops = {title: book.grid(title, SAMPLE_ROWS) for title in book.visible}
        filled = [title for title in tops if len(tops[title][1])]
        filled = [title for title in filled if not is_note(title)] or filled
        keyed = [title for title in filled if names_a_key(_row(tops[title], _header(tops[title]) or 0))]
        long = [title for title in filled if len(tops[title][1]) > 1]
        sheet = _chosen(None, keyed or long or filled, origin)
    else:
        sheet = _chosen(sheet, list(book.parts), origin)
        origin.name = f"{origin.name}, sheet {sheet}"
    grid, origin.usual = book.grid(sheet), None
    table = _below_header(grid, origin, expected)
    headers = list(map(column_key, _row(grid, list(grid[1]).index(origin.header))))
    for row, column in book.uncalculated(sheet):
        if row >= (origin.header or 0) and column < len(headers):
            cause = f"the formula in row {row}, column {column + 1} was never calculated"
            origin.faults.setdefault(headers[column], f"{cause}. Calculate and save it in a spreadsheet.")
            if headers[column] in {"", "value", *KEY_COLUMNS}:  # whose absence would pass unnoticed
                raise table._header_error(origin.faults[headers[column]])
    for row in first(np.isin(table._lines, book.struck(sheet))):
        table.doubt(row, "a cell is struck through. Remove the row, or the line through it.")
    return table


def _of_frame(frame: pd.DataFrame | pa.Table, origin: Origin) -> Table:
    limits.check_shape(origin.name, *frame.shape)
    if isinstance(frame, pa.Table):
        frame = frame.to_pandas(integer_object_nulls=True, date_as_object=False)
    return from_frame(frame, 1 + np.arange(len(frame)), origin)


def _binary(data: bytes, suffix: str, name: str) -> pd.DataFrame | pa.Table:
    from pyarrow import feather, parquet

    if suffix == ".dta":  # labelled values read as their labels, and 0.7 in single precision as 0.7
        frame = pd.read_stata(io.BytesIO(data))
        singles = dict.fromkeys(frame.select_dtypes("float32"), str)
        return frame.astype(singles).astype(dict.fromkeys(singles, float))
    if suffix != ".parquet":
        return feather.read_table(pa.BufferReader(data))
    with parquet.ParquetFile(pa.BufferReader(data)) as file:
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        return file.read()


def _dataset(folder: Path) -> pa.Table:
    """The names of its subfolders, such as zone=007, are labels."""
    from pyarrow import dataset

    note_read(folder)
    parts = {path.name.partition("=")[0] for path in folder.rglob("*=*") if path.is_dir()}
    labels = dataset.partitioning(pa.schema([(part, pa.string()) for part in sorted(parts)]), flavor="hive")
    found = dataset.dataset(folder, format="parquet", partitioning=labels)
    schemas = [found.schema, *(fragment.physical_schema for fragment in found.get_fragments())]
    found = found.replace_schema(pa.unify_schemas(schemas))  # or only the first file's columns are read
    limits.check_shape(folder.name, found.count_rows(), len(found.schema))
    return found.to_table()
