"""Finding the header among a table's first rows, which may begin with a title."""

import re
from collections.abc import Sequence
from statistics import median_low

from rbsm_opt.tables.column import tidy
from rbsm_opt.tables.names import KEY_COLUMNS, column_key

SAMPLE_ROWS = 100
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")

Row = Sequence[str]


def find_header(rows: Sequence[Row]) -> int | None:
    """The position of the header, or None if all rows are empty.

    It is the first row that names a key column, or else the first that is about as full as the rows below.
    """
    sizes = {i: size for i, row in enumerate(rows) if (size := len(filled(row)))}
    if not sizes:
        return None
    usual = median_low(list(sizes.values())[len(sizes) // 2 :])
    first_full = next(i for i, size in sizes.items() if size >= usual)
    for i in sizes:
        if i > first_full and has_numbers(rows[i]):
            break
        if names_a_key(rows[i]) and (sizes[i] > 1 or usual == 1 or has_numbers(rows[first_full])):
            return i
    above = [i for i in sizes if i < first_full and sizes[i] > 1 and not has_numbers(rows[i])]
    return above[-1] if above and has_numbers(rows[first_full]) else first_full


def filled(row: Row) -> list[str]:
    return [cell for cell in map(tidy, row) if cell]


def names_a_key(row: Row) -> bool:
    return any(column_key(cell) in KEY_COLUMNS | {"value"} for cell in filled(row))


def has_numbers(row: Row) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in filled(row))


def is_all_numbers(row: Row) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in filled(row))
