"""Rows that are not data: comments, notes, a second header, totals.

A row that cannot be data is left out. One that could be is read as data. Either way the user is told.
"""

import numpy as np
import pandas as pd

from rbsm_opt.tables import missing
from rbsm_opt.tables.labels import matched
from rbsm_opt.tables.names import COMMENT, NOTE, NOTE_WORDS, column_key, quoted
from rbsm_opt.tables.schema import Labels, Name, Number, TableSchema, Text
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.totals import check_totals

_LIKE_A_NOTE = rf"(?i)^(({NOTE_WORDS})$|[(\[]\w[)\]]\s|\d[/)]\s)|^(\S+\s+){{5}}"
_LIKE_A_HEADER = (
    r"(?i)^(geography|geo_?id|id2?|label|(\pL+[ _])?(id|name|code)|nombre|código|description|text|string)$"
)


def data_rows(table: Table, schema: TableSchema, labels: Labels) -> Table:
    """The table without the rows that cannot be data."""
    if not len(table) or not table.columns:
        return table
    table = _without_repeated_header(table)
    first = table._cells[column_key(table.columns[0])]
    is_declared = column_key(table.columns[0]) in schema.columns  # or else it may be free text
    comment = first.matches(COMMENT if is_declared else r"^(#|//)") & ~missing.words_in(first)
    note = first.matches(NOTE) & (is_declared or _alone(table))
    if first.matches(r"^#\d+$" if is_declared else "^#").all():  # numbered labels
        comment[:] = False
    if (marked := comment | note).any():
        if (key := schema.keys.get(column_key(table.columns[0]))) is not None:
            marked &= ~pd.Index(table._labels_of(table.columns[0])).isin(labels(key.of))
        prose = _alone(table) & (note | first.matches(COMMENT + r"+\s"))
        dropped = marked & (prose | _impossible(table, schema, labels))
        _report(table, dropped, "is a comment or a note, and is left out")
        _report(table, marked & ~dropped, "is read as data, though it looks like a comment or a note", True)
        table = table._derive(rows=np.flatnonzero(~dropped))
    names = [name for name, entry in schema.columns.items() if isinstance(entry, Name) and name in table]
    titles = [n for n, e in schema.columns.items() if isinstance(e, Text) and not e.optional and n in table]
    for name in names:
        _check_odd_rows(table, name, schema)
    for name in (names or titles)[:1]:
        counts = [n for n, e in schema.columns.items() if isinstance(e, Number) and e.adds_up and n in table]
        check_totals(table, name, by_numbers=bool(names), counts=counts)
    return table


def _without_repeated_header(table: Table) -> Table:
    """Files that were joined end to end repeat their header."""
    repeats = np.full(len(table), len(table.columns) > 1)
    for header, column in table._named:
        repeats = repeats & column.among({header.casefold()}) if repeats.any() else repeats
    _report(table, repeats, "repeats the header, and is left out")
    return table._derive(rows=np.flatnonzero(~repeats)) if repeats.any() else table


def _alone(table: Table) -> np.ndarray:
    """The rows with nothing beyond their first cell."""
    return np.all([np.ones(len(table), bool), *(column.blank for _, column in table._named[1:])], axis=0)


def _impossible(table: Table, schema: TableSchema, labels: Labels) -> np.ndarray:
    """The rows that lack a required number, or have an unknown key."""
    wrong = np.zeros(len(table), bool)
    for name, entry in schema.columns.items():
        if name in table and isinstance(entry, Number) and not entry.optional:
            wrong |= ~table._column(name).matches(r"^\D{0,4}\d") & ~table._numerals_of(name).legible
        elif name in table and name in schema.keys:
            texts, codes = table._column(name).coded
            wrong |= ((matched(texts, labels(schema.keys[name].of)) < 0) & (texts != ""))[codes]
    return wrong


def _check_odd_rows(table: Table, name: str, schema: TableSchema) -> None:
    """In a table that defines labels, any text makes a zone or a cluster. Warn of rows unlike the rest."""
    label, others = table._column(name), table.others(name)
    if len(table) < 2 or (label.is_numeric and not others):
        return
    has_number, has_text, undeclared = np.zeros((3, len(table)), bool)
    for header in others:
        cells, legible = table._cells[column_key(header)], table._numerals_of(header).legible
        text = ~legible & ~cells.blank & ~missing.words_in(cells)
        if legible.sum() >= max(2, 2 * text.sum()):
            has_number |= legible | missing.words_in(cells)
            has_text |= text
            undeclared |= column_key(header) not in schema.columns
    words = missing.words_in(label, none=False) & (not table._missing_is_known)
    declared = any(isinstance(e, Number) and not e.optional for e in schema.columns.values())
    if declared:  # a row without its required number is refused when that is read
        return _report(table, words, _MISSING, True)
    bare = ~has_number & ~has_text
    numbered = table._numerals_of(name).legible
    lone_text = ~numbered & (numbered.sum() >= max(2, len(table) - 3))
    first = np.arange(len(table)) == 0
    titled = np.any(
        [cells.matches(_LIKE_A_HEADER) | cells.among({h.casefold()}) for h, cells in table._named], 0
    )
    like_header = label.among({name}) | (first & ((titled & (titled.sum() == 1)) | lone_text))
    wordy = label.matches(r"\S\s+\S")
    long = label.matches(r"^(\S+\s+){3}")
    like_note = label.matches(_LIKE_A_NOTE) & _rare(long | label.matches(_LIKE_A_NOTE))
    like_note |= (
        long & (label.matches(r"^(\S+\s+){2}").sum() == 1) & (np.arange(len(table)) == len(table) - 1)
    )
    like_note |= wordy & (lone_text | (_after_a_gap(table) & _rare(wordy)))
    reported = table._cells[column_key(table.columns[0])].matches(f"{COMMENT}|{NOTE}")
    for rows, cause in (
        (words, _MISSING),
        (has_text & ~has_number, "is read as data, but has text where the other rows have numbers"),
        (like_header & ~has_number, "is read as data, but looks like a second header"),
        (like_note & ~has_number, "is read as data, but looks like a note"),
        (bare & undeclared & _rare(bare), "is read as data, but has none of the numbers of the other rows"),
    ):
        _report(table, rows & ~reported, cause, True)
        reported = reported | rows
    return None


_MISSING = 'is read as a label, though it may be a word for "missing"'


def _rare(rows: np.ndarray) -> bool:
    return bool(2 * rows.sum() <= len(rows))


def _after_a_gap(table: Table) -> np.ndarray:
    """The rows below the last empty line."""
    gaps = np.flatnonzero((np.diff(table._lines) > 1) & (table._origin.header is not None))
    return np.arange(len(table)) > (gaps[-1] if 0 < len(gaps) <= 2 else len(table))


def _report(table: Table, rows: np.ndarray, what: str, doubtful: bool = False) -> None:
    for row in map(int, np.flatnonzero(rows)[:1]):
        more = f" The same holds for {rows.sum() - 1:,} more below." * bool(rows.sum() > 1)
        start = quoted(next(filter(None, table.row(row)), ""))
        table._warn(row, f"the row {start} {what}.{more}{' If it is not data, remove it.' * doubtful}")
