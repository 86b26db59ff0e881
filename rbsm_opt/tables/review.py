"""After a market has read its tables: the columns that it left, and the account that `rbsm check` gives."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from rbsm_opt.tables.declared import DeclaredTable
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.schema import Key, Schema, Text
from rbsm_opt.tables.table import is_blank
from rbsm_opt.words import amount, counted, listing

_FILLERS = ("n", "no", "num", "number", "of", "total", "tot", "county", "country")  # never a slip for 'count'


def refuse_unused(name: str, tables: Mapping[str, DeclaredTable], schema: Schema) -> None:
    """A column that nothing read must not pass for one that the model lacks, here or in a related table."""
    table, declared = tables[name], schema.tables[name]
    shared = {name, *(key.of for key in declared.keys.values())}
    related = {n: t for n, t in schema.tables.items() if shared & {n, *(key.of for key in t.keys.values())}}
    wanted = [  # a word within a header is enough only where a default would silently count
        (
            f"the column '{column}'. Rename it",
            [column, *own.synonyms],
            own.default is not None or isinstance(own, Text),
        )
        for column, own in declared.columns.items()
        if column not in table
    ]
    for other, entry in related.items():
        if other not in tables:
            wanted.append((f"the table '{other}'. Move it there", ["", other, *entry.synonyms], False))
        for column, own in entry.columns.items() if other != name and entry.others else ():
            if own.optional and not isinstance(own, Key) and column not in tables.get(other, ()):
                wanted.append(
                    (f"the column '{column}' of the table '{other}'. Move it there", ["", column], False)
                )
    for header in () if table._origin.mapped else _unused(table):  # an agency's table has many others
        key = column_key(header)
        meant = [
            meaning for meaning, *like in wanted if key not in declared.columns and _is_like(header, *like)
        ]
        if (twin := re.sub(r"\.+\d+$", "", key)) in table._used:  # as pandas and R rename a second one
            meant += [] if table._cells[key].equals(table._cells[twin]) else [f"a second '{twin}'. Keep one"]
        if (
            declared.all_numbers_count
            and key not in declared.columns
            and not is_note(header)
            and not np.isnan(table._numerals(key).values).any()
        ):
            meant.append(
                f"one of {listing([repr(c) for c in declared.columns if c not in table])}. Rename it"
            )
        for meaning in meant[:1]:
            cause = f"the column {quoted(header)} is not read, but may be meant as {meaning}"
            table.doubt(None, f"{cause}, or list it in the option 'ignore'.")


def _is_like(header: str, names: Any, within: Any) -> bool:
    """Whether a header is one of these names, is nearly the first, or has that `within` it."""
    words = re.findall(r"[^\W\d_]+", column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)))
    words = [word for word in words if word not in _FILLERS] or [
        w for w in words if not w.startswith("count")
    ]
    joined, (first, *others) = "".join(words), (name.replace("_", "") for name in names)
    if joined.rstrip("s") in (other.rstrip("s") for other in others):
        return True
    is_near = get_close_matches(first, [joined], cutoff=0.75)
    return bool(first and (is_near or (within and get_close_matches(first, words, cutoff=0.85))))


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
