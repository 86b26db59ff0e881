"""The settings `columns` and `missing`, with which an agency's table is used as it is."""

import re

import numpy as np

from rbsm_opt.errors import suggestion
from rbsm_opt.tables.column import Column
from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.tables.settings import Settings
from rbsm_opt.tables.table import Table


def with_missing(table: Table, markers: list[str]) -> Table:
    """The table with these cells blank. No other word or code is then doubted."""
    spellings = "|".join(re.escape(marker) + r"([.,]0+)?" * marker[-1:].isdigit() for marker in markers)
    named = [
        (header, cells.blanked(cells.matches(f"^({spellings})$", numbers=True)))
        for header, cells in table._named
    ]
    derived = table._derive(named)
    derived._missing_is_known = True
    return derived


def with_columns(table: Table, columns: Settings) -> Table:
    """Each key of `columns` names one of the file's columns anew, or the sum of a list of them."""
    renamed, taken = [], set(map(column_key, columns))
    for name in columns:
        sources = columns.texts(name)
        for source in sources or [""]:
            if source not in table:
                remedy = suggestion(source, table.columns)
                raise columns.error(name, f"{table.name} has no column {quoted(source)}. {remedy}")
        if len(sources) == 1:
            renamed.append((name, table._column(sources[0])))
        else:
            renamed.append((name, Column(None, np.sum([table.numbers(each) for each in sources], axis=0))))
        taken |= set(map(column_key, sources))
    derived = table._derive([*renamed, *(pair for pair in table._named if column_key(pair[0]) not in taken)])
    derived._mapped = {column_key(name): " + ".join(columns.texts(name)) for name in columns}
    return derived
