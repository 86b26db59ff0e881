"""Tables with a column for each label of one key, such as zones by types, turned into a row for each cell."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.tables import missing
from rbsm_opt.tables.column import Column
from rbsm_opt.tables.labels import matched
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.totals import TOTAL


def long_form(
    table: Table, keys: Mapping[str, pd.Index], value: str, *, strict: bool, doubt_blanks: bool = False
) -> Table:
    """The table with a column `value`, if it is a matrix. A blank cell gives no row.

    Unless `strict`, columns that are named after no label are left out. `doubt_blanks` is for a
    value with a default, which a blank could mean just as well.
    """
    if value in table:
        return table
    beside = [(header, cells) for header, cells in table._named if column_key(header) in keys]
    rest = [(header, cells) for header, cells in table._named if column_key(header) not in keys]
    found = across(table, keys, value, [header for header, _ in rest])
    if found is None:
        return table
    key, positions = found
    for (header, cells), position in zip(rest, positions, strict=True):
        spare = is_note(header) or cells.blank.all() or Column.of_text([header]).matches(TOTAL)[0]
        needed = column_key(header) in table._mapped if table._mapped else strict and not spare
        if position < 0 and needed:
            raise table._header_error(
                f"the other columns are named after each {key}, and there is no {key} {quoted(header)}. "
                f"{suggestion(header, keys[key])}"
            )
        if position >= 0 and (positions == position).sum() > 1:
            raise table._header_error(f"two columns are named after the {key} {quoted(header)}. Keep one.")
        if position >= 0 and cells.fault:
            raise table.error(None, cells.fault)
    used = np.flatnonzero(positions >= 0)
    stacked = Column.joined([rest[i][1] for i in used])
    filled = (~stacked.blank & ~missing.words_in(stacked)).reshape(len(used), len(table))
    rows, columns = np.nonzero(filled.T)
    if (words := ~filled & ~stacked.blank.reshape(filled.shape)).any():
        column, row = np.argwhere(words)[0]
        word = rest[used[column]][1].text[row].as_py()
        table._warn(int(row), f"{quoted(word)} is read as a blank cell, here and wherever else it stands.")
    for column, row in np.argwhere(~filled)[:1] if doubt_blanks else ():
        table._warn(
            int(row),
            f"the blank under {quoted(rest[used[column]][0])} is read as a pair that does not exist, "
            f"like any other blank. If it exists, enter its {value}, even if that is 0.",
        )
    labels = Column.of_text([str(label) for label in keys[key][positions[used]]])
    named = [(header, cells.take(rows)) for header, cells in beside]
    named += [(key, labels.take(columns)), (value, stacked.take(columns * len(table) + rows))]
    long = table._derive(beside, rows)._derive(named)
    long._ignored = [*table._ignored, *(rest[i][0] for i in np.flatnonzero(positions < 0))]
    long._headed = {value: np.array([rest[i][0] for i in used], object)[columns]}
    long._layout = f"{len(table):,} rows with a column for each {key}"
    return long


def across(
    table: Table, keys: Mapping[str, pd.Index], value: str, headers: list[str]
) -> tuple[str, np.ndarray] | None:
    """The absent key that most of these headers are labels of, and each one's position among its labels."""
    found = {key: _positions(headers, key, value, known) for key, known in keys.items() if key not in table}
    counts = {key: int((positions >= 0).sum()) for key, positions in found.items()}
    best = [key for key, count in counts.items() if count and count == max(counts.values())]
    if len(best) > 1:
        example = headers[int(np.argmax(found[best[0]] >= 0))]
        raise table._header_error(
            f"the columns could be named after each {best[0]} or each {best[1]}. "
            f"Put the key before each label, as in {quoted(f'{best[0]} {example}')}."
        )
    return (best[0], found[best[0]]) if best else None


def _positions(headers: list[str], key: str, value: str, known: pd.Index) -> np.ndarray:
    """A header is a label, in any case, perhaps after the key's or the value's name or R's X."""
    positions = matched(np.array(headers, object), known)
    if (positions < 0).any():
        spellings = pd.Series(np.arange(len(known)), [column_key(label) for label in known])
        spellings = spellings[~spellings.index.duplicated(keep=False)]
        for i in np.flatnonzero(positions < 0):
            header = column_key(headers[i])
            bare = re.sub(rf"^(({key}|{value})[_.:=]*|x(?=\d))", "", header)
            positions[i] = spellings.get(header, spellings.get(bare, -1))
    return positions
