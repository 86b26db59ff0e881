"""Whether an attribute's column holds quantities, which get a slope, or labels, which get an effect each."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.utility import CURVE
from rbsm_opt.tables import Settings, Table, column_key

RESERVED = ("category", "count", "mean", "sd", "income", "utility")

# Words in a column's name. They decide only whether to warn, and whether leading zeros are mere padding.
_CODE = re.compile(
    r"zip|post_?(code|al|nr|leit)|code(_|$)|(^|_)(geo)?id(_|$)|(^|_)(plz|cp|cap|cep|taz|puma|fips|[lm]soa)\d*(_|$)"
    r"|(^|_)(tract|district|zone|ward|borough|county|city|region|municipality|neighbou?rhood|submarket|bezirk"
    r"|kreis|arrondissement|comuna|commune|type|kind|class)(_?(no|nr|number))?$"
)
_QUANTITY = re.compile(
    r"size|sq_?(ft|m)|m2|year|built|time|minute|distance|met(er|re)|room|floor|income|price|density"
    r"|(^|_)(age|dist|min|km)(_|$)"
)


def require_column(table: Table, settings: Settings, key: str, column: str) -> None:
    if column not in table:
        raise settings.error(
            key, f"{table.name} has no column '{column}'. {suggestion(column, table.columns)}"
        )


def holds_labels(table: Table, attributes: Settings, name: str) -> bool:
    """It has `effects`, or it has no settings of a number and is mostly text, or codes such as 02134."""
    require_column(table, attributes, name, name)
    section = attributes.section(name).without("split")
    if len(section):
        return "effects" in section
    numbers, reasons = table.lenient_numbers(name)
    if (reasons == "not a number").sum() > np.isfinite(numbers).sum():
        return True
    return not _QUANTITY.search(column_key(name)) and _padded_width(table, name) > 2


def _padded_width(table: Table, name: str) -> int:
    """The width of the widest whole number that is written with a leading zero, or 0."""
    cells = pd.Series(pd.unique(table.labels(name, blank_ok=True)), dtype=str)
    return max(map(len, cells[cells.str.fullmatch(r"0\d+")]), default=0)


def code_warning(table: Table, section: Settings, name: str, numbers: Array) -> str | None:
    """For numbers that look like codes, unless the model says outright that they have a slope."""
    distinct, key = np.unique(numbers), column_key(name)
    if len(distinct) < 3 or any(setting in section for setting in ("coefficient", *CURVE)):
        return None  # between two values, a slope is an effect
    digits = np.floor(np.log10(np.maximum(distinct, 1))) + 1
    serial = (distinct % 1 == 0).all() and (distinct % 5 != 0).any()
    long = digits[0] > 3 or digits[0] == digits[-1] == 3
    binned = "bins" in section or "quantiles" in section
    if _QUANTITY.search(key):
        return None
    if not (_CODE.search(key) or (serial and long and not binned) or _padded_width(table, name)):
        return None
    return (
        f"'{name}' is read as a quantity with one slope, but looks like a code "
        f"({', '.join(f'{code:.15g}' for code in distinct[:3])}). For an effect of each code, give it "
        'effects = "free". If it is a quantity, give it coefficient = "free".'
    )
