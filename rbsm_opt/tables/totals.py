"""A spreadsheet's row of totals, which read as data would double the city."""

from contextlib import suppress

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.tables.table import Table

_WORDS = {"total", "totals", "grand_total", "sum", "suma", "summe", "gesamt", "totale", "合計", "計", "総計"}


def refuse_total_row(table: Table) -> None:
    """A last row is a total if it says so and one of its numbers is the sum of those above."""
    last = len(table) - 1
    words = [cell for cell in table.row(last) if column_key(cell).rstrip(":") in _WORDS] if last > 0 else []
    for column in table.columns if words else ():
        values = np.array([])
        with suppress(InputError):
            values = table.lenient_numbers(column)[0]
        if ends_in_its_sum(values):
            raise table.error(
                last,
                f"{quoted(words[0])} is the sum of the rows above. Remove it, or rename it if it is data.",
            )


def ends_in_its_sum(values: np.ndarray) -> bool:
    """Whether the last value is the sum of two or more others, allowing for rounding."""
    above = values[:-1][np.isfinite(values[:-1])]
    with np.errstate(over="ignore"):
        return bool(np.count_nonzero(above) > 1 and abs(above.sum() - values[-1]) < 1e-3 * abs(values[-1]))
