"""Columns that a schema does not name: keys without a header, notes, and near misses of its own columns."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches

import numpy as np
import pandas as pd

from rbsm_opt.tables.column import Column
from rbsm_opt.tables.labels import matched
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.schema import Key, Name, Number, Schema, TableSchema
from rbsm_opt.tables.table import Table, numbers_rows

_CORNER = re.compile(r"index|x|level_\d|row_labels|rownames?|.*\w_?[/\\]_?\w.*")  # as in "zone \ type"


def with_index_as_keys(table: Table, schema: TableSchema, keys: Mapping[str, pd.Index]) -> Table:
    """Name the leading columns that pandas and R leave unnamed, if they hold the labels of an absent key."""
    absent = {key: known for key, known in keys.items() if key not in table}
    named, index = list(table._named), [(cells, table._index_is_cells) for cells in table._index]
    corner = column_key(named[0][0]) if named else ""
    closed = schema.others is None and corner not in schema.columns and not table._mapped
    if closed and _CORNER.fullmatch(corner) and not any(named[0][0] in known for known in absent.values()):
        index.append((named.pop(0)[1], True))
    if not index or not len(table):
        return table
    headers = np.array([header for header, _ in named], object)
    own = [name for name, entry in schema.columns.items() if isinstance(entry, Name) and name not in table]
    for position, (cells, is_cells) in enumerate(index):
        # The row numbers of DataFrames that were joined repeat.
        counted = numbers_rows(cells) or (not is_cells and cells.matches(r"^\d+$", numbers=True).all())
        texts = cells.coded[0][cells.coded[0] != ""]
        fits = [key for key, known in absent.items() if len(texts) and (matched(texts, known) >= 0).all()]
        fits = [key for key in fits if key == re.split(r"_?[/\\]", corner)[0]] or fits
        fits = [key for key in fits if schema.wide in table or (matched(headers, absent[key]) < 0).all()]
        if own and len(index) == 1 and (not counted or (is_cells and "0" not in texts)):
            table._warn(None, f"the first column has no name, and is read as '{own[0]}'. Name it so.")
            named.insert(0, (own[0], cells))
        elif fits and counted and _stands_without(table, schema, fits[0]):
            table._warn(
                None,
                f"the first column has no name and is skipped as row numbers, so each row applies to every "
                f"{fits[0]}. Its numbers are also labels of {fits[0]}s. If that is meant, name the column "
                f"'{fits[0]}'; if not, remove it.",
            )
        elif len(fits) == 1:
            if numbers_rows(cells) and (schema.wide in table or len(absent) < len(keys)):
                table._warn(None, f"the first column has no name, and is read as '{fits[0]}'. Name it so.")
            named.insert(0, (fits[0], cells))
            del absent[fits[0]]
        elif not counted and (is_cells or fits or (schema.others is None and len(absent) == len(keys) > 0)):
            table._place_unnamed(position, cells, leads=False, trails=False)  # which refuses it
        elif not counted and absent and schema.others is None:
            table._warn(None, "the index has no name, and is skipped. If it holds keys, name it.")
    derived = table._derive(named)
    derived._index = []
    return derived


def _stands_without(table: Table, schema: TableSchema, key: str) -> bool:
    """Whether the table makes sense with no such key: it may be left out, and no two rows would clash."""
    if not schema.columns[key].optional:
        return False
    present = [name for name in schema.unique or schema.keys if name in table]
    if not present:
        return len(table) == 1 and (schema.wide is None or schema.wide in table)
    return not pd.DataFrame({name: table._column(name).coded[1] for name in present}).duplicated().any()


def without_notes(table: Table, schema: TableSchema, keys: Mapping[str, pd.Index]) -> Table:
    """Leave out columns of remarks, where every other column would have to mean something."""
    if schema.others is not None and not schema.numeric:
        return table
    absent = {key: known for key, known in keys.items() if key not in table}
    spare = []
    for header in table.others(*schema.columns):
        cells, key = table._cells[column_key(header)], column_key(header)
        texts = cells.coded[0][cells.coded[0] != ""] if not cells.is_numeric else np.array([], object)
        holds_keys = len(texts) and any((matched(texts, known) >= 0).any() for known in absent.values())
        if key in table._mapped or (
            schema.numeric and table._numerals_of(header).legible.mean() > 0.5
            if len(table)
            else schema.numeric
        ):
            continue
        if table._mapped and not schema.numeric:
            spare.append(header)
        elif holds_keys or (not is_note(header) and _resembled(header, schema, table)):
            continue
        elif is_note(header) or (cells.blank.all() and len(table) and not schema.numeric):
            spare.append(header)
        elif _is_prose(cells):
            table._warn(
                None, f"the column {quoted(header)} is taken for notes, and is not read. Call it 'note'."
            )
            spare.append(header)
    if not spare:
        return table
    dropped = set(map(column_key, spare))
    derived = table._derive([pair for pair in table._named if column_key(pair[0]) not in dropped])
    derived._ignored = [*table._ignored, *spare]
    return derived


def _is_prose(cells: Column) -> bool:
    return bool(2 * cells.matches(r"\pL.*\s\S+\s|\pL{2}\s+\pL{2}.{8}").sum() > (~cells.blank).sum())


def check_unused(name: str, tables: Mapping[str, Table], schema: Schema) -> None:
    """Warn of a column that nothing read, if it seems meant as something that the model then lacks."""
    table, declared = tables[name], schema.tables[name]
    for header in table._unused():
        key = column_key(header)
        twin = re.sub(r"\.+\d+$", "", key)  # as pandas and R rename a second column of the same name
        if key in declared.columns:
            continue
        if meant := _resembled(header, declared, table):
            cause = f"there is no column '{meant}'. If it is that, rename it"
        elif twin != key and twin in table._used and header in table and not _same(table, key, twin):
            cause = f"it differs from '{twin}', which is. Keep the right one"
        elif home := _home(key, name, tables, schema):
            cause = f"the model reads that only from {home}. If it is meant to count, move it there"
        else:
            continue
        table._warn(None, f"the column {quoted(header)} is not read, and {cause}.")


def _same(table: Table, first: str, second: str) -> bool:
    return bool(table._cells[first].text.equals(table._cells[second].text))


def _resembled(header: str, schema: TableSchema, table: Table) -> str | None:
    """The absent column that this header is nearly, or is another word for."""
    for name, entry in schema.columns.items():
        within = not isinstance(entry, Number) or entry.default is not None  # a default that would count
        if name not in table and _is_like(header, [name], entry.synonyms, within):
            return name
    return None


def _is_like(header: str, names: Iterable[str], synonyms: Iterable[str], within: bool = False) -> bool:
    """Whether the header is nearly a name or a synonym, or has the name `within` it."""
    spaced = column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header))
    words = re.findall(r"[^\W\d_]+", spaced)
    words = [word for word in words if word not in ("county", "country")]  # never a slip for 'count'
    joined = "".join(words)
    for name in (name.replace("_", "") for name in names):
        inside = get_close_matches(name, words, cutoff=0.85) or (len(name) > 4 and name in joined)
        if get_close_matches(name, [joined], cutoff=0.75) or (within and inside):
            return True
    core = "".join(word for word in words if word not in ("n", "no", "num", "number", "of", "total", "tot"))
    return any(
        word.replace("_", "").rstrip("s") in (joined.rstrip("s"), core.rstrip("s")) for word in synonyms
    )


def _home(key: str, name: str, tables: Mapping[str, Table], schema: Schema) -> str | None:
    """Where a column of this name would count: in a table that shares labels with this one."""
    shared = {name, *(entry.of for entry in schema.tables[name].keys.values())}
    for other, declared in schema.tables.items():
        if other == name or not shared & {other, *(entry.of for entry in declared.keys.values())}:
            continue
        if other not in tables and _is_like(key, [], [other, *declared.synonyms]):
            return f"the table '{other}'"
        entry = declared.columns.get(key)
        lacking = other not in tables or key not in tables[other]
        if entry and entry.optional and not isinstance(entry, Key) and lacking and declared.others:
            return f"the table '{other}'"
    return None
