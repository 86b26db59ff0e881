"""From a table as people lay it out to a row for each record, with a name for each column.

Every row and column is data, is plainly not, or is refused. In a matrix a blank cell is like an omitted row,
except where a default would then count in silence.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from statistics import median
from typing import Literal

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.tables.cells import TOTAL, Column, column_key, first, is_note, matched, quoted, repeated
from rbsm_opt.tables.table import UNNAMED, Table

Keys = Mapping[str, pd.Index]  # the labels that each key may have
Others = Literal["refused", "doubted", "ignored"]

_CORNER = re.compile(r"index|x|level_\d|row_labels|rownames?|.*\w_?[/\\]_?\w.*")  # as in "zone \ type"
_REMARK = re.compile(
    r"(?i)(#+|//|\*+|%|--)\s|©|※|```|copyright\b|[(\[]?((data )?sources?|(foot)?notes?|fuentes?|notas?"
    r"|fonte|quellen?|anmerkung(en)?|remarques?|出典|出所|資料|注|備考)\s*\d?\s*[:：)）]"
)
_COMMENT = re.compile(r"[#%;*]|//|--|__")
_HEADING = re.compile(r"(?i)geography|geo_?id|id2?|label|name|code|description|nombre|código")
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?totals?|suma?|somme|ensemble|(over)?all|average|me(di)?an|promedio|平均|合計"
)


def with_index_as_keys(table: Table, keys: Keys, own: str | None, value: str | None, closed: bool) -> Table:
    """Name the leading columns that pandas and R leave unnamed, by the absent key whose labels they hold.

    Row numbers are dropped, and numbers that could be either are refused. `own` is the column of labels that
    the table defines, and `value` the one that a matrix would lack. If the table is `closed` to other
    columns, a header such as 'index' is no name either.
    """
    is_matrix, is_frame = value is not None and value not in table, table._origin.where is None
    for position, column in enumerate(list(table._cells)):
        absent = {key: known for key, known in keys.items() if key not in table}
        may_be_corner = closed and not position and column not in table._origin.mapped
        is_corner = may_be_corner and _CORNER.fullmatch(column) and not holding(table.columns[:1], absent)
        if not (is_corner or UNNAMED.fullmatch(column)):
            break
        labels = [label for label in table._cells[column].coded[1] if label]
        across = holding(table.columns, absent) if is_matrix else []
        # The names that the column could take. It takes one only if that is the only one.
        fits = [key for key in absent if key not in across and (matched(labels, absent[key]) >= 0).all()]
        fits = [key for key in fits if key == re.split(r"_?[/\\]", column)[0]] or fits  # the corner may tell
        is_numbering = table._numbers_rows(column)
        has_other_keys = len(absent) < len(keys)
        is_long = has_other_keys and not is_matrix  # it makes sense without this column
        as_in_r = table._origin.by_r and labels == [str(n + 1) for n in range(len(table))]
        are_row_numbers = is_numbering and (not fits or (is_long and (is_frame or as_in_r)))
        if own is not None and own not in table and not (is_numbering and (is_frame or "0" in labels)):
            fits = [own]
        elif are_row_numbers or (is_frame and (has_other_keys or not keys) and not holding(labels, absent)):
            fits = [""]  # it is dropped
        elif is_numbering and len(labels) == len(table) and (is_long or (as_in_r and len(table) == 1)):
            fits = []  # 1, 2 and 3 could be rows or zones
        if len(fits) != 1:
            raise table._unnamed_error(column)
        table = table._renamed({column: fits[0]})
    return table


def holding(labels: Collection[str], keys: Keys) -> list[str]:
    """The keys that have some of these labels."""
    return [key for key, known in keys.items() if (matched(labels, known) >= 0).any()]


def data_rows(table: Table, keys: Keys) -> Table:
    """Without remarks on rows of their own, repeats of the header, and data.census.gov's second header."""
    if not table.columns or not len(table) or table._column(leading := table.columns[0]).text is None:
        return table
    cells = table._column(leading)
    # A remark with no number beside it is skipped. Any other marked row is doubted, unless it is a label.
    spare = cells.where(_REMARK.match)
    if (marked := spare | cells.where(_COMMENT.match)).any():
        marked &= ~cells.where(set(keys.get(column_key(leading), ())).__contains__)
        spare &= marked & ~_has_numbers(table, leading)
        if not marked.all():  # or else that is how the rows are numbered
            _doubt_rows(table, marked & ~spare, leading, "commented out, or like a remark")
    for row in np.flatnonzero(cells.where(leading.__eq__)).tolist() if len(table.columns) > 1 else ():
        spare[row] |= table.row(row) == table.columns
    if not {"Geography", "Geographic Area Name"}.isdisjoint(table.row(0)):
        spare[0] = not _has_numbers(table._rows(np.zeros(1, int)), leading).any()
    return table._rows(np.flatnonzero(~spare)) if spare.any() and not table._origin.is_stored else table


def _has_numbers(table: Table, beside: str) -> np.ndarray:
    legible = [table._numerals(column).legible for column in table.others(beside)]
    return np.any([np.zeros(len(table), bool), *legible], axis=0)


def _doubt_rows(table: Table, rows: np.ndarray, column: str, looks: str) -> None:
    for row in first(rows):
        table.doubt(row, f"the row {quoted(table._column(column)[row])} looks {looks}. If so, remove it.")


def refuse_summaries(table: Table) -> None:
    """In a list of records, such as listings, a row that begins with Total or Average."""
    for column in table.columns[:1] if len(table) > 1 else ():
        _doubt_rows(table, table._column(column).where(_SUMMARY.fullmatch), column, "like a summary")


def refuse_odd_labels(table: Table, name: str, counts: list[str]) -> None:
    """Where any text makes a zone or a cluster: a total, a second header or a footnote."""
    if len(table) < 2:
        return
    cells = table._column(name)
    totals, hinted = cells.where(TOTAL.search), cells.where(_SUMMARY.fullmatch)
    _doubt_rows(table, totals & ~totals.all(), name, "like a total")

    # A total under another name, such as the city's, shows in its numbers.
    columns = {column_key(column): table._numerals(column) for column in table.others(name)}
    numeric = {column: read for column, read in columns.items() if 2 * read.legible.sum() > len(table)}
    for column, read in numeric.items():
        is_telling = column in counts or numeric.keys().isdisjoint(counts)  # a total adds up the count too
        if is_telling or hinted.any():
            sums = _sums(read.values, hinted, column in counts) & (is_telling | hinted)
            _doubt_rows(table, sums, name, "like the sum or the mean of other rows")

    # A stray row has no numbers, and has words in their place, or a heading, or a longer label than most.
    labels, row = cells.labels, np.arange(len(table))
    worded = np.any([~read.blank for read in numeric.values()], axis=0)
    heading = (row == 0) & any(map(_HEADING.fullmatch, table.row(0)))
    words = [len(label.split()) for label in labels]
    is_numbered = 2 * sum(label[-1:].isdigit() for label in labels) > len(labels)
    prose = np.array(words) > median(words) + (0 if numeric or is_numbered else 2)
    stray = ~_has_numbers(table, name) & (worded | heading | (prose & (bool(numeric) | (row == row[-1]))))
    stray[0] |= column_key(labels[0]) == name  # the header's cell was merged with the one below
    _doubt_rows(table, stray, name, "like a second header or a footnote, as none of its cells is a number")


def _sums(values: np.ndarray, hinted: np.ndarray, is_count: bool) -> np.ndarray:
    """Which values are the sum of all the others; or in a count, of all above or all below.

    Clusters of 1800, 1200 and 600 are data: the rounder the numbers, the likelier is a sum by chance. Where
    a label has `hinted` at it, any sum will do, and so will a last row near the mean.
    """
    known = np.where(np.abs(values) < 1e15, values, 0)
    above, parts = known.cumsum() - known, (known != 0).cumsum() - 1
    below, others, rounding = known.sum() - known - above, parts[-1], 1e-9 * np.abs(known)
    is_sum = (np.abs(known - above - below) <= rounding) & (others > 1)
    found = hinted & is_sum
    found[-1] |= hinted[-1] and abs(known[-1] - known[:-1].mean()) < 0.03 * np.ptp(known[:-1])
    if known.min() < 0 or not (unit := np.gcd.reduce((known * 1000).round().astype(np.int64)) / 1000):
        return found
    steps = known / unit  # 1800, 1200 and 600 are 3, 2 and 1 steps
    is_sum |= (abs(known - above - below) <= unit * others / 2) & (steps >= 1000 * others)  # of rounded parts
    is_subtotal = (np.abs(known - above) <= rounding) & (parts > 1)
    is_subtotal |= (np.abs(known - below) <= rounding) & (others > parts + 1)
    return found | (is_sum & (steps * (others - 1) ** 2 >= 50)) | (is_subtotal & is_count & (steps >= 100))


def refuse_totals(table: Table, positions: np.ndarray, values: np.ndarray) -> None:
    """In a value table a spreadsheet's totals leave keys blank, and would be added to the rows that they sum.

    `positions` has a row for each key, with -1 for a blank.
    """
    blank = positions < 0
    detailed = blank.sum(axis=0) == blank.sum(axis=0).min()
    parts = detailed & (values != 0)
    for pattern in np.unique(blank[:, ~detailed], axis=1).T:
        rows = (blank == pattern[:, None]).all(axis=0)
        groups = np.unique(positions * ~pattern[:, None], axis=1, return_inverse=True)[1].ravel()
        sums, counts = (np.bincount(groups, weights * parts)[groups[rows]] for weights in (values, 1.0))
        if counts.max() > 1 and np.allclose(values[rows], sums, rtol=1e-3, atol=0):
            cause = "this row has blank keys, so it would be added to the rows of which it is the sum"
            table.doubt(int(np.argmax(rows)), f"{cause}. If it is a total, remove it.")


def long_form(table: Table, keys: Keys, value: str, others: Others, blank_ok: bool = True) -> Table:
    """The table with a column `value`, if it is a matrix: one with a key's labels across the top.

    A blank cell gives no row. Notes, totals and empty columns are left out. `others` is for the remaining
    columns that are named after no label. To be "doubted", one must hold numbers while a label has no column.
    """
    if value in table or (top := _across(table, keys, value)) is None:
        return table
    key, labels = top
    spare, mapped = table.others(*keys, *labels), table._origin.mapped
    lacking = keys[key].difference(list(labels.values()), sort=False)
    for header in spare:
        is_plain = is_note(header) or TOTAL.search(header) or table._column(header).blank.all()
        rule = "ignored" if is_plain or mapped else others  # an agency's table has many others
        if rule == "refused" or column_key(header) in mapped:
            cause = f"the other columns are named after each {key}, and there is no {key} {quoted(header)}"
            raise table._header_error(f"{cause}. {suggestion(header, keys[key])}")
        if rule == "doubted" and len(lacking) and table._numerals(header).legible.any():
            cause = f"the column {quoted(header)} is not read, and the {key} {quoted(lacking[0])} has none"
            table.doubt(None, f"{cause}. Rename it, or list it in the option 'ignore'.")

    # The cells are read as one column, so that they share a decimal mark and a unit.
    stacked = Column.joined([table._use(header) for header in labels])
    blank = Table({value: stacked}, table._lines, table._origin)._numerals(value).blank
    blank, headers = blank.reshape(len(labels), len(table)).T, np.array(list(labels), object)
    for row, column in () if blank_ok else np.argwhere(blank)[:1]:
        cause = f"{value} is blank under {quoted(headers[column])}, which could mean 0, or no such pair"
        table.doubt(row, f"{cause}. Enter 0; or list the pairs that exist, with a row for each.")
    rows, columns = np.nonzero(~blank)
    cells = {name: column.take(rows) for name, column in table._cells.items() if name in keys}
    cells[key] = Column.of(pd.Index(labels.values())).take(columns)
    cells[value] = stacked.take(columns * len(table) + rows)
    origin = replace(table._origin, across=headers[columns], ignored=[*table._origin.ignored, *spare])
    return Table(cells, table._lines[rows], origin)


def _across(table: Table, keys: Keys, value: str) -> tuple[str, dict[str, str]] | None:
    """The absent key that has the most labels among the headers, and the label of each such header."""
    headers = table.others(*keys)
    found = {key: _positions(headers, key, value, known) for key, known in keys.items() if key not in table}
    counts = {key: int((positions >= 0).sum()) for key, positions in found.items()}
    if not (best := [key for key, count in counts.items() if count and count == max(counts.values())]):
        return None
    key = best[0]
    labels = {header: keys[key][at] for header, at in zip(headers, found[key], strict=True) if at >= 0}
    if len(best) > 1:
        cause = f"the columns could be named after each {key} or each {best[1]}"
        raise table._header_error(f"{cause}. Put the key before each label, as in '{key} {min(labels)}'.")
    for at in repeated(found[key]):
        raise table._header_error(f"two columns are named after the {key} {quoted(keys[key][at])}. Keep one.")
    return key, labels


def _positions(headers: list[str], key: str, value: str, known: pd.Index) -> np.ndarray:
    """A header is a label, in any case, perhaps after the key's or the value's name or R's X."""
    positions = matched(headers, known)
    spellings = pd.Series(np.arange(len(known)), [column_key(label) for label in known])
    single = spellings[~spellings.index.duplicated(keep=False)].to_dict()
    for i in np.flatnonzero(positions < 0):
        header = column_key(headers[i])
        bare = re.sub(rf"^(({key}|{value})[_.:=]*|x(?=\d))", "", header)
        positions[i] = single.get(header, single.get(bare, -1))
    return positions
