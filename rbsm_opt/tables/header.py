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

    It is the fullest row above the numbers that names a key column, or else the first full row.
    """
    sizes = {i: size for i, row in enumerate(rows) if (size := len(filled(row)))}
    if not sizes:
        return None
    usual = median_low(list(sizes.values())[len(sizes) // 2 :])
    first_full = next(i for i, size in sizes.items() if size >= usual)
    end = next((i for i in sizes if i > first_full and has_numbers(rows[i])), len(rows))
    above_data = has_numbers(rows[first_full])
    keyed = [i for i in sizes if i < end and names_a_key(rows[i])]
    keyed = [i for i in keyed if not _is_first_row_of_data(rows, i, sizes)]
    if keyed := [i for i in keyed if sizes[i] > 1 or usual == 1 or above_data]:
        return max(keyed, key=sizes.__getitem__)
    if first_full and above_data and _has_an_empty_corner(rows[first_full - 1], sizes[first_full]):
        return first_full - 1  # of a matrix, whose labels may be numbers
    above = [i for i in sizes if i < first_full and not has_numbers(rows[i])]
    if above and above_data and (sizes[above[-1]] > 1 or is_all_numbers(rows[first_full])):
        return above[-1]  # a header that leaves a column unnamed
    below = [i for i in sizes if first_full < i < end and sizes[i] >= usual]
    if below and not sizes.get(below[-1] - 1) and end == below[-1] + 1 < len(rows):
        return below[-1]  # under a title as wide as the table, with an empty row between
    return first_full


def _is_first_row_of_data(rows: Sequence[Row], i: int, sizes: dict[int, int]) -> bool:
    """A listing in 'good' condition names no key, if it has numbers and a header stands right above it."""
    above = max((j for j in sizes if j < i), default=None)
    if above is None or not has_numbers(rows[i]) or names_a_key(rows[i][:1]):
        return False
    return sizes[above] >= max(sizes[i] - 1, 2) and not has_numbers(rows[above])


def _has_an_empty_corner(row: Row, width: int) -> bool:
    return len(row) >= width > 2 and not tidy(row[0]) and len(filled(row[:width])) == width - 1


def filled(row: Row) -> list[str]:
    return [cell for cell in map(tidy, row) if cell]


def names_a_key(row: Row) -> bool:
    return any(column_key(cell) in KEY_COLUMNS | {"value"} for cell in filled(row))


def has_numbers(row: Row) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in filled(row))


def is_all_numbers(row: Row) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in filled(row))
