"""Cells that are read as they stand, but may mean something else."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rbsm_opt.tables import missing
from rbsm_opt.tables.column import as_text
from rbsm_opt.tables.names import column_key, quoted

if TYPE_CHECKING:
    from rbsm_opt.tables.table import Table

UNBOUNDED = ("value", "limit")  # in which a huge number is a way to say "never" or "no limit"


def doubt_words(table: Table, column: str, words: np.ndarray) -> None:
    for row in np.flatnonzero(words & (not table._missing_is_known))[:1]:
        table._warn(row, f"{column} {quoted(table._cell(column, row))} is read as a label. {missing.REMEDY}")


def doubt_codes(table: Table, column: str, values: np.ndarray) -> None:
    if table._missing_is_known:
        return
    codes = missing.codes_in(values) | (column_key(column) not in UNBOUNDED and missing.outliers_in(values))
    for row in np.flatnonzero(codes)[:1]:
        cell = f"{column} {table._cell(column, row)}"
        table._warn(row, f"{cell} is far from the rest, and looks like a code. {missing.REMEDY}", column)


def doubt_decimal_mark(table: Table, column: str) -> None:
    """Warn of 1.234 where its own column does not say which number it is, and the others may mislead."""
    numerals = table._numerals_of(column)
    if table._notation.decimal or numerals.votes or not (ambiguous := numerals.ambiguous).any():
        return
    values, row = table._values(column), int(np.argmax(ambiguous))
    if np.isnan(values[row]):  # which is an error
        return
    other = next(x for mark in ".," if (x := numerals.under[mark][row]) != values[row])
    witnesses = table._witnesses()
    used = table._used_as_numbers & witnesses.keys()
    beside_hundreds = abs(other) > abs(values[row]) and (np.abs(values[~ambiguous]) >= 100).any()
    if used:  # they settle it, unless this column alone has three decimals throughout
        alike = any(table._column(key).matches(r"[.,]\d{3}").any() for key in used)
        doubtful = abs(other) > abs(values[row]) and ambiguous.sum() >= 10 and not alike
    else:
        padded = (table._column(column).matches(r"\.\d\d0(\D|$)") & ambiguous).any()
        like_thousands = ambiguous.sum() > 2 or padded or column_key(column) in table._counts
        doubtful = like_thousands or not table._notation.point_is_usual
    if doubtful or beside_hundreds:
        by = [f", going by the unused column {quoted(table._headers[key])}" for key in witnesses if not used]
        table._warn(
            row,
            f"{column} {quoted(table._cell(column, row))} is read as {as_text(float(values[row]))}"
            f"{''.join(by[:1])}, but with the other decimal mark it is {as_text(float(other))}. "
            f"{table._notation.remedy}",
        )
