"""Text tables, separated by commas, semicolons, tabs or bars."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rbsm_opt.errors import InputError
from rbsm_opt.tables import limits
from rbsm_opt.tables.column import Column, whole
from rbsm_opt.tables.header import SAMPLE_ROWS, filled, find_header, is_all_numbers, names_a_key
from rbsm_opt.tables.names import NOTE
from rbsm_opt.tables.numerals import Notation
from rbsm_opt.tables.table import Origin, Table

DELIMITERS = ",;\t|"
GUARDED = r"^'('*[=+\-@])"  # the apostrophe that keeps a label from running as a spreadsheet formula

Record = tuple[int, int, list[str]]  # first line, offset of its end, cells


def read_delimited(text: str, name: str, delimiter: str | None, decimal: str | None, remedy: str) -> Table:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel's own way to name the delimiter
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or max(DELIMITERS, key=lambda candidate: _fit(text, name, candidate))
    sample = list(islice(_records(text, name, delimiter), SAMPLE_ROWS))
    position = find_header([cells for _, _, cells in sample])
    if position is None:
        raise InputError(f"{name}: the file is empty. Start it with a header that names the columns.")
    line, end, headers = sample[position]
    body, first = text[end:].rstrip("\n"), text.count("\n", 0, end) + 1
    count = body.count("\n") + 1
    limits.check_shape(name, count, len(headers))
    cells, lines = _regular(body, delimiter, len(headers), count), first + np.arange(count)
    if cells is None:
        cells, lines = _irregular(body, name, delimiter, len(headers), first)
    if '="' in body:  # ="007" is how exports stop a spreadsheet from dropping the zeros
        cells = [pc.replace_substring_regex(column, r'^="([^"]*)"$', r"\1") for column in cells]
    if "'" in body:
        cells = [pc.replace_substring_regex(column, GUARDED, r"\1") for column in cells]
    header = text[:end].rstrip("\n").rpartition("\n")[2]
    if (
        "NA" in body
        and '"NA"' not in body
        and header.count('"') >= 2 * len(headers)
        and _quotes_text(body, cells)
    ):
        cells = [pc.if_else(pc.equal(column, "NA"), "", column) for column in cells]  # as R writes a blank
    headers[0] = re.sub(r"^#\s+", "", headers[0]) if names_a_key([headers[0].lstrip("# ")]) else headers[0]
    return Table(
        [re.sub(GUARDED, r"\1", header) for header in headers],
        [Column.of_text(column) for column in cells],
        Origin(name, lines, "line", line),
        Notation(decimal, delimiter == "," or len(headers) == 1, remedy),
    )


def _quotes_text(body: str, cells: list[pa.Array]) -> bool:
    """Whether the words in the rows are in quotes, so that a bare NA is not one of them."""
    texts = [column.filter(pc.match_substring_regex(column, r"^\pL")) for column in cells]
    words = {word for text in texts for word in pc.unique(text)[:4].to_pylist()} - {"NA", "TRUE", "FALSE"}
    return all(f'"{word}"' in body for word in words if '"' not in word)


def _fit(text: str, name: str, delimiter: str) -> tuple[int, ...]:
    """How well a delimiter explains the first rows; larger is better."""
    rows = []
    try:
        for _, _, cells in islice(_records(text, name, delimiter), SAMPLE_ROWS):
            rows.append(cells)
    except InputError:  # reported when the file is read with the best delimiter
        pass
    position = find_header(rows)
    if position is None:
        return ()
    header = rows[position]
    regular = sum(len(row) == len(header) for row in rows[position:])
    return names_a_key(header), not is_all_numbers(header), len(header) > 1, regular, len(header)


def _records(text: str, name: str, delimiter: str, first: int = 1) -> Iterator[Record]:
    end, exhausted = 0, False

    def lines() -> Iterator[str]:
        nonlocal end, exhausted
        for match in re.finditer(r"[^\n]*\n|[^\n]+", text):
            end = match.end()
            yield match[0]
        exhausted = True

    csv.field_size_limit(max(csv.field_size_limit(), limits.CELL_CHARACTERS))  # room for zone shapes
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if exhausted:
                raise InputError(
                    f"{name}, line {line}: a quotation mark is never closed. Close or remove it."
                )
            yield line, end, cells
            line = first + reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a cell is longer than {csv.field_size_limit():,} characters. "
            "Look for a quotation mark that is never closed, or remove the column."
        ) from None


def _regular(body: str, delimiter: str, width: int, count: int) -> list[pa.Array] | None:
    """The fast way, for when every line is one full row. None if that is not so."""
    if '"' in body and (' "' in body or body.count('"') % 2):
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [whole(column) for column in table.columns] if table.num_rows == count else None


def _irregular(
    body: str, name: str, delimiter: str, width: int, first: int
) -> tuple[list[pa.Array], np.ndarray]:
    """Rows may span lines, end early or trail empty cells."""
    cells: list[str] = []
    lines = []
    for line, _, row in _records(body, name, delimiter, first):
        if len(row) > width and (row[0].startswith("# ") or re.match(NOTE, row[0])):
            row = [delimiter.join(row)] if filled(row[width:]) else row  # prose has commas
        if len(row) > width and filled(row[width:]):
            raise InputError(
                f"{name}, line {line}: the row has {len(row)} cells but the header has {width}. "
                f"Remove the extra cells, or put quotation marks around a cell that holds {delimiter!r}."
            )
        cells += row[:width] + [""] * (width - len(row))
        lines.append(line)
    return [pa.array(cells[i::width], pa.string()) for i in range(width)], np.array(lines, int)
