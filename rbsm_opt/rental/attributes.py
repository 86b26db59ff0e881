"""Whether an attribute's column holds quantities, which get a slope, or labels, which get an effect each."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Settings, Table

RESERVED = ("category", "count", "mean", "sd", "markup", "income", "utility")


def require_column(table: Table, settings: Settings, key: str, column: str) -> None:
    if column not in table:
        raise settings.error(
            key, f"{table.name} has no column '{column}'. {suggestion(column, table.columns)}"
        )


def holds_labels(table: Table, attributes: Settings, name: str) -> bool:
    """As its settings say. Without any: numbers are quantities, and words or codes such as 02134 labels."""
    require_column(table, attributes, name, name)
    section = attributes.section(name).without("split")
    if len(section):
        return "effects" in section
    cells = [cell for cell in pd.unique(table.labels(name, blank_ok=True)) if cell]
    if any(cell.isdecimal() and len(cell) > 2 and cell.startswith("0") for cell in cells):
        return True
    try:
        table.numbers(name, default=np.nan)
    except InputError as error:
        if 2 * sum(cell[0].isalpha() for cell in cells) > len(cells):
            return True
        raise InputError(f"{error} If the column holds labels, give '{name}' effects = \"free\".") from None
    return False
