"""Whether an attribute's column holds quantities, which get a slope, or labels, which get an effect each."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.settings import Attribute
from rbsm_opt.tables import Table

RESERVED = ("category", "count", "mean", "sd", "markup", "income", "utility")


def holds_labels(table: Table, section: Attribute, name: str) -> bool:
    """As its settings say. Without any: numbers are quantities, and words or codes such as 02134 labels."""
    if name not in table:
        raise section.error(None, f"{table.name} has no column '{name}'. {suggestion(name, table.columns)}")
    if section.model_fields_set - {"split"}:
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
