"""What was understood of each table, for `rbsm check`."""

from collections.abc import Iterable

import numpy as np

from rbsm_opt.tables.declared import DeclaredTable
from rbsm_opt.tables.names import column_key
from rbsm_opt.tables.schema import Number
from rbsm_opt.words import amount, counted, listing


def account(tables: dict[str, DeclaredTable], absent: Iterable[str]) -> str:
    """Each table's source and rows, the total or range of each column that is used, and the other columns."""
    lines = []
    for name, table in tables.items():
        lines.append(f"{name}: {table._layout or counted(len(table), 'row')}, from {table.name}")
        used = [_column(table, header) for header in table.columns if column_key(header) in table._used]
        lines += [f"  used: {'; '.join(used)}"] * bool(used)
        lines += [f"  ignored: {listing(table._unused(), most=60)}"] * bool(table._unused())
    if others := list(absent):
        lines.append(f"Not given: {listing(others, most=30)}.")
    return "\n".join(lines)


def _column(table: DeclaredTable, header: str) -> str:
    key = column_key(header)
    facts = [f"from {table._mapped[key]}"] if key in table._mapped else []
    if key in table._used_as_numbers and len(values := table._values(key)[np.isfinite(table._values(key))]):
        low, high, entry = values.min(), values.max(), table.schema.columns.get(key)
        facts += [f"total {amount(values.sum())}"] * (isinstance(entry, Number) and entry.adds_up)
        facts.append(amount(low) if low == high else f"{amount(low)} to {amount(high)}")
    elif key not in table._used_as_numbers:
        facts.append(counted(int((table._cells[key].coded[0] != "").sum()), "label"))
    if blanks := int(table._cells[key].blank.sum()):
        facts.append(f"{blanks:,} blank")
    return f"{header} ({', '.join(facts)})" if facts else header
