"""After a market has read its tables: the columns that it left, and the account that `rbsm check` gives."""

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from itertools import islice

import numpy as np

from rbsm_opt.tables.declared import DeclaredTable
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.schema import Number, Schema
from rbsm_opt.tables.table import is_blank
from rbsm_opt.words import amount, counted, listing

_FILLERS = ("n", "no", "num", "number", "of", "total", "tot", "county", "country")  # never a slip for 'count'


def refuse_unused(name: str, tables: Mapping[str, DeclaredTable], schema: Schema) -> None:
    """A column that nothing read must not pass for one that the model lacks, here or in a related table."""
    table = tables[name]
    for header in () if table._origin.mapped else _unused(table):  # an agency's table has many others
        if column_key(header) not in schema.tables[name].columns:
            for meaning in islice(_meanings(header, name, tables, schema), 1):
                cause = f"the column {quoted(header)} is not read, but may be meant as {meaning}"
                table.doubt(None, f"{cause}, or list it in the option 'ignore'.")


def _meanings(header: str, name: str, tables: Mapping[str, DeclaredTable], schema: Schema) -> Iterator[str]:
    table, declared, key = tables[name], schema.tables[name], column_key(header)
    words = re.findall(r"[^\W\d_]+", column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)))
    words = [word for word in words if word not in _FILLERS] or [
        w for w in words if not w.startswith("count")
    ]
    legible, joined = ~np.isnan(table._numerals(key).values), "".join(words)

    def is_among(*names: str) -> bool:
        return joined.rstrip("s") in (name.replace("_", "").rstrip("s") for name in names)

    absent = {column: entry for column, entry in declared.columns.items() if column not in table}
    for column, entry in absent.items():
        is_number, plain = isinstance(entry, Number), column.replace("_", "")
        # A word within the header is enough only where a default would count in silence.
        within = (entry.default is not None or not is_number) and get_close_matches(plain, words, cutoff=0.85)
        is_like = within or is_among(*entry.synonyms) or get_close_matches(plain, [joined], cutoff=0.75)
        if is_like and (legible.any() or not is_number):
            yield f"the column '{column}'. Rename it"
    shared = {name, *(entry.of for entry in declared.keys.values())}
    for other, related in schema.tables.items():
        if other != name and shared & {other, *(entry.of for entry in related.keys.values())}:
            own = related.columns.get(key) if related.others and key not in tables.get(other, ()) else None
            if (own and own.optional and key not in related.keys) or (
                other not in tables and is_among(other, *related.synonyms)
            ):
                yield f"part of the table '{other}'. Move it there"
    twin = re.sub(r"\.+\d+$", "", key)  # as pandas and R rename a second column of one name
    if twin in table._used and not table._cells[key].equals(table._cells[twin]):
        yield f"a second '{twin}'. Keep one"
    if declared.all_numbers_count and legible.all() and not is_note(header):
        yield f"one of {listing(list(map(repr, absent)))}. Rename it"


def _unused(table: DeclaredTable) -> list[str]:
    return [header for header in table.columns if column_key(header) not in table._used]


def account(tables: Mapping[str, DeclaredTable], absent: Iterable[str]) -> str:
    """Each table's source and rows, the total or range of each column that is used, and the other columns."""
    lines = []
    for name, table in tables.items():
        layout = "" if table._across is None else " of a matrix"
        lines.append(f"{name}: {counted(len(table), 'cell' if layout else 'row')}{layout}, from {table.name}")
        if used := [_column(table, header) for header in table.columns if column_key(header) in table._used]:
            lines.append(f"  used: {'; '.join(used)}")
        if ignored := _unused(table) + table._ignored:
            lines.append(f"  ignored: {listing(ignored, most=60)}")
    if others := list(absent):
        lines.append(f"Not given: {listing(others, most=30)}.")
    return "\n".join(lines)


def _column(table: DeclaredTable, header: str) -> str:
    key = column_key(header)
    facts = [f"from {table._origin.mapped[key]}"] if key in table._origin.mapped else []
    values = table._numerals(key).values if key in table._numeric else np.zeros(0)
    if len(values := values[np.isfinite(values)]):
        if getattr(table.schema.columns.get(key), "adds_up", False):
            facts.append(f"total {amount(values.sum())}")
        facts.append(" to ".join(map(amount, np.unique([values.min(), values.max()]))))
    else:
        facts.append(counted(int((table._coded(key)[1] != "").sum()), "label"))
    if blanks := int(is_blank(table._cells[key]).sum()):
        facts.append(f"{blanks:,} blank")
    return f"{header} ({', '.join(facts)})"
