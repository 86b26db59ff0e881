"""From a table as people lay it out to a row for each record, with a name for each column.

Every row and column is data, is plainly not, or is refused.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.tables.cells import TOTAL, column_key, is_note, matched, quoted
from rbsm_opt.tables.table import UNNAMED, Table, cells_of, is_blank

Keys = Mapping[str, pd.Index]  # the labels that each key may have

_CORNER = re.compile(r"index|x|level_\d|row_labels|rownames?|.*\w_?[/\\]_?\w.*")  # as in "zone \ type"
_REMARK = re.compile(
    r"(?i)(#+|//|\*+|%|--)\s|©|※|copyright\b|[(\[]?((data )?sources?|(foot)?notes?|fuentes?|notas?"
    r"|fonte|quellen?|anmerkung(en)?|remarques?|出典|出所|資料|注|備考)\s*\d?\s*[:：)）]"
)
_COMMENT_MARKS = "#", "//", "--", "%", ";", "*", "__"
_HEADING = re.compile(r"(?i)geography|geo_?id|id2?|label|name|code|description|nombre|código")
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?totals?|suma?|somme|ensemble|all|overall|average|mean|median|promedio|平均|合計"
)


def with_index_as_keys(table: Table, keys: Keys, own: str | None, value: str | None, closed: bool) -> Table:
    """Name the leading columns that pandas and R leave unnamed, by the absent key whose labels they hold.

    Row numbers are dropped. `own` is the column of labels that the table defines, and `value` the one that
    a matrix would lack. If the table is `closed`, a header such as 'index' is no name either.
    """
    columns, absent = table._items(), {key: known for key, known in keys.items() if key not in table}
    headers = [header for header, _ in columns]
    is_matrix = value is not None and value not in table
    across = {key for key, known in absent.items() if is_matrix and (matched(headers, known) >= 0).any()}
    for position, header in enumerate(headers):
        key = column_key(header)
        is_corner = closed and not position and _CORNER.fullmatch(key) and key not in table._origin.mapped
        if not (UNNAMED.fullmatch(key) or is_corner) or any(header in known for known in absent.values()):
            break
        labels = [label for label in table._coded(key)[1] if label]
        fits = [k for k, known in absent.items() if k not in across and (matched(labels, known) >= 0).all()]
        fits = [k for k in fits if k == re.split(r"_?[/\\]", key)[0]] or fits  # the corner may tell
        is_frame, counts = table._origin.where is None, table._numbers_rows(key)
        has_other_keys = len(absent) < len(keys)
        is_long = has_other_keys and not is_matrix  # it makes sense without this column
        from_one = table._origin.by_r and labels == [str(n + 1) for n in range(len(table))]
        are_row_numbers = counts and (not fits or (is_long and (is_frame or from_one)))
        if own is not None and own not in table and (not counts or not (is_frame or "0" in labels)):
            fits, own = [own], None
        elif are_row_numbers or (is_frame and (has_other_keys or not keys) and not holds_any(labels, absent)):
            fits = [""]
        elif counts and len(labels) == len(table) and (is_long or (from_one and len(table) == 1)):
            raise table._unnamed_error(key)  # they could be either
        if len(fits) != 1:
            raise table._unnamed_error(key)
        columns[position] = fits[0], columns[position][1]
        absent.pop(fits[0], None)
    is_same = headers == [header for header, _ in columns]
    return table if is_same else table._derive([pair for pair in columns if pair[0]])


def holds_any(labels: Collection[str], keys: Keys) -> bool:
    return any((matched(labels, known) >= 0).any() for known in keys.values())


def data_rows(table: Table, keys: Keys) -> Table:
    """Without remarks on rows of their own, repeats of the header, and data.census.gov's second header."""
    if not len(table) or not table.columns:
        return table
    if table._cells[first := column_key(table.columns[0])].dtype == float:
        return table
    known = set(keys.get(first, ()))
    remarks = table._where(first, lambda cell: cell not in known and _REMARK.match(cell))
    repeats = table._where(first, table.columns[0].__eq__) & (len(table.columns) > 1)
    marked = table._where(first, lambda cell: cell not in known and cell.startswith(_COMMENT_MARKS))
    for row in np.flatnonzero(repeats).tolist():
        repeats[row] = table.row(row) == table.columns
    if not {"Geography", "Geographic Area Name"}.isdisjoint(table.row(0)):
        repeats[0] = not _has_numbers(table._derive(rows=np.zeros(1, int)), first).any()
    if (marked := marked | remarks).any():
        remarks &= ~_has_numbers(table, first)
        for row in np.flatnonzero(marked & ~remarks & ~marked.all())[:1]:  # unless all are numbered so
            table.doubt(
                row, f"the row {quoted(table.row(row)[0])} looks commented out, or like a remark. Remove it."
            )
    if not (remarks | repeats).any() or table._origin.is_stored:
        return table
    return table._derive(rows=np.flatnonzero(~(remarks | repeats)))


def _has_numbers(table: Table, beside: str) -> np.ndarray:
    found = [~np.isnan(table._numerals(column).values) for column in table.others(beside)]
    return np.any([np.zeros(len(table), bool), *found], axis=0)


def refuse_summaries(table: Table) -> None:
    """In a list of records, such as listings, a row that begins with Total or Average."""
    for column in table.columns[:1] if len(table) > 1 else ():
        for row in np.flatnonzero(table._where(column, _SUMMARY.fullmatch))[:1]:
            table.doubt(row, f"the row {quoted(table.row(row)[0])} looks like a summary. Remove it.")


def refuse_odd_labels(table: Table, name: str, counts: list[str]) -> None:
    """Where any text makes a zone or a cluster: a total, a second header or a footnote."""
    if len(table) < 2:
        return
    labels, row = table.text(name), np.arange(len(table))
    columns = {column: table._numerals(column) for column in table.others(name)}
    numeric = {c: read for c, read in columns.items() if 2 * np.isnan(read.values).sum() < len(table)}
    hinted, totals = table._where(name, _SUMMARY.fullmatch), table._where(name, TOTAL.search)
    sums, bare, worded = np.zeros(len(table), bool), ~_has_numbers(table, name), np.zeros(len(table), bool)
    has_count = any(column_key(column) in counts for column in numeric)
    for column, read in numeric.items():
        is_count = column_key(column) in counts
        found = _sums(read.values, hinted, is_count)
        sums |= found & hinted if has_count and not is_count else found  # a total adds up the count
        worded |= ~read.blank
    words = np.array([len(label.split()) for label in labels])
    is_numbered = 2 * sum(label[-1:].isdigit() for label in labels) > len(table)
    prose = words > np.median(words) + (0 if numeric or is_numbered else 2)
    heading = (row == 0) & any(map(_HEADING.fullmatch, table.row(0)))
    stray = bare & (worded | heading | (prose & (bool(numeric) | (row == row[-1]))))
    stray[0] |= column_key(labels[0]) == name  # the header's cell was merged with the one below
    for rows, what in (
        (totals & ~totals.all(), "a total"),
        (sums, "the sum or the mean of other rows"),
        (stray, "a second header or a footnote"),
    ):
        for first in np.flatnonzero(rows)[:1]:
            cause = f"the row {quoted(labels[first])} looks like {what}"
            table.doubt(first, f"{cause}. If it is no {name}, remove it.")


def _sums(values: np.ndarray, hinted: np.ndarray, is_count: bool) -> np.ndarray:
    """Which values are the sum of all the others; or in a count, of all above or all below.

    Clusters of 1800, 1200 and 600 are data: the rounder the numbers, the likelier is a sum by chance. Where
    a label has `hinted` at it, any sum will do, and so will a last row near the mean.
    """
    known = np.nan_to_num(values, posinf=0, neginf=0).clip(-1e15, 1e15)
    above, parts = np.cumsum(known) - known, np.cumsum(known != 0) - 1
    below = known.sum() - known - above
    is_sum = np.isclose(known, above + below, rtol=1e-9, atol=0) & (parts[-1] > 1)
    found = hinted & is_sum
    found[-1] |= hinted[-1] and abs(known[-1] - known[:-1].mean()) < 0.03 * np.ptp(known[:-1])
    thousandths = (known.clip(-1e12, 1e12) * 1000).round()
    if known.min() < 0 or not thousandths.any():
        return found
    unit = np.gcd.reduce(thousandths.astype(np.int64)) / 1000
    steps, others = known / unit, parts[-1]  # 1800, 1200 and 600 are 3, 2 and 1 steps
    is_sum |= (abs(known - above - below) <= unit * others / 2) & (steps >= 1000 * others)  # of rounded parts
    is_part = (np.isclose(known, above, 1e-9) & (parts > 1)) | (
        np.isclose(known, below, 1e-9) & (others > parts + 1)
    )
    return np.asarray(
        found | (is_sum & (steps * (others - 1) ** 2 >= 50)) | (is_part & is_count & (steps >= 100))
    )


def long_form(table: Table, keys: Keys, value: str, *, strict: bool, blank_ok: bool = True) -> Table:
    """The table with a column `value`, if it is a matrix: one with a key's labels across the top.

    A blank cell gives no row. Unless `strict`, columns that are named after no label are left out.
    """
    if value in table:
        return table
    beside = [(header, cells) for header, cells in table._items() if column_key(header) in keys]
    headers, mapped = table.others(*keys), table._origin.mapped
    found = {key: _positions(headers, key, value, known) for key, known in keys.items() if key not in table}
    counts = {key: int((positions >= 0).sum()) for key, positions in found.items()}
    if not (best := [key for key, count in counts.items() if count and count == max(counts.values())]):
        return table
    key, positions = best[0], found[best[0]]
    if len(best) > 1:
        example = quoted(f"{key} {headers[int(np.argmax(positions >= 0))]}")
        cause = f"the columns could be named after each {key} or each {best[1]}"
        raise table._header_error(f"{cause}. Put the key before each label, as in {example}.")
    for header in (headers[i] for i in np.flatnonzero(positions < 0)):
        is_spare = is_note(header) or TOTAL.search(header) or is_blank(table._cells[column_key(header)]).all()
        if column_key(header) in mapped if mapped else strict and not is_spare:
            cause = f"the other columns are named after each {key}, and there is no {key} {quoted(header)}"
            raise table._header_error(f"{cause}. {suggestion(header, keys[key])}")
    for position in np.flatnonzero(np.bincount(positions[positions >= 0]) > 1).tolist():
        cause = f"two columns are named after the {key} {quoted(keys[key][position])}"
        raise table._header_error(f"{cause}. Keep one.")
    used = np.array(headers, object)[positions >= 0]
    parts = [table._use(header) for header in used]
    stacked = pd.concat(parts, ignore_index=True)
    stacked = stacked if all(part.dtype == parts[0].dtype for part in parts) else cells_of(stacked)
    filled = ~table._derive([(value, stacked)])._numerals(value).blank.reshape(len(used), len(table))
    for row, column in () if blank_ok else np.argwhere(~filled.T)[:1]:
        cause = f"{value} is blank under {quoted(used[column])}, which could mean 0, or no such pair"
        table.doubt(row, f"{cause}. Enter 0; or list the pairs that exist, with a row for each.")
    rows, columns = np.nonzero(filled.T)
    long, labels = table._derive(beside, rows), pd.Series(keys[key][positions[positions >= 0]], dtype=str)
    cells = (key, labels.iloc[columns]), (value, stacked.iloc[columns * len(table) + rows])
    long = long._derive([*long._items(), *((name, each.reset_index(drop=True)) for name, each in cells)])
    long._ignored, long._across = [*table._ignored, *table.others(*keys, *used)], used[columns]
    return long


def refuse_misnamed(wide: Table, long: Table, keys: Keys) -> None:
    """A matrix may have other columns of numbers only if none of its labels lacks a column."""
    for key in (key for key in keys if key in long and key not in wide and not wide._origin.mapped):
        found = _positions(wide.others(*keys), key, long.columns[-1], keys[key])
        lacking = keys[key].delete(found[found >= 0])
        for header in (header for header in long._ignored if len(lacking) and header in wide):
            if not (is_note(header) or TOTAL.search(header) or np.isnan(wide._numerals(header).values).all()):
                cause = (
                    f"the column {quoted(header)} is not read, and the {key} {quoted(lacking[0])} has none"
                )
                wide.doubt(None, f"{cause}. Rename it, or list it in the option 'ignore'.")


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
