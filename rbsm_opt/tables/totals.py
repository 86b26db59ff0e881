"""Rows of totals, which read as data would double the city."""

from collections.abc import Iterator, Sequence

import numpy as np

from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.tables.table import Table

_WORDS = {"total", "totals", "grand_total", "sum", "suma", "summe", "gesamt", "totale", "合計", "計", "総計"}
TOTAL = (  # in a label, it marks a total
    r"(?i)(^|[^\pL])((sub)?tota(l|ls|les|le|al|ux|is)|sum|summe|suma|soma|somme|gesamt\w*|insgesamt|итого|всего"
    r"|razem|ogółem|celkem|toplam)($|[^\pL])|合計|総計|総数|小計|^計$|合计|总计|합계"
)
SUMMARY = (  # it marks one only if the numbers agree
    r"(?i)(^|[^\pL])(all|overall|everyone|whole|entire|combined|citywide|average|avg|mean|todos|todas|promedio"
    r"|alle|tous|ensemble|moyenne|city|region|región|regional|county|metro|state|nation|national|province"
    r"|ciudad|stadt)($|[^\pL])|全体|平均|全国"
)
AVERAGE = r"(?i)(^|[^\pL])(all|overall|average|avg|mean|promedio|moyenne)($|[^\pL])|平均"
REMEDY = "Remove it, or rename it if it is data."
ROUNDING = 1e-3
STALE = 0.01  # how far off a total may be, if its name speaks for it


def refuse_total_row(table: Table) -> None:
    """A last row is a total if it says so and one of its numbers is the sum of those above."""
    last = len(table) - 1
    words = [cell for cell in table.row(last) if _is_plain_total(cell)] if last > 0 else []
    if words and any(_sums(table._values(column))[last] for column in table.columns):
        raise table.error(last, f"{quoted(words[0])} is the sum of the rows above. {REMEDY}")


@np.errstate(over="ignore", invalid="ignore")
def check_totals(table: Table, label: str, *, by_numbers: bool, counts: Sequence[str]) -> None:
    """Warn of each row that its `label` marks as a total and, `by_numbers`, of one under any name.

    Where the table has `counts`, only a sum of those gives away a row whose name does not.
    """
    cells = table._column(label)
    named = cells.matches(TOTAL) | cells.among({"all", f"all {label}s", "all households", "overall"})
    if len(table) < 2 or not (by_numbers or named.any()):
        return
    columns = {name: table._values(name) for name in table.others(label)}
    columns = {name: values for name, values in columns.items() if np.isfinite(values).sum() > 1}
    found: dict[int, str] = {}
    for name, values in columns.items():
        for row in map(int, np.flatnonzero(_sums(values))) if by_numbers else ():
            if _is_plain_total(text := table._cell(label, row)):
                raise table.error(row, f"{quoted(text)} is the sum of the other rows. {REMEDY}")
        clues = {"the sum of the other rows": np.flatnonzero(named & _sums(values, STALE)).tolist()}
        if by_numbers and (not counts or column_key(name) in counts):
            others = [other for other in columns.values() if other is not values]
            clues["the sum of the other rows"] += [
                *np.flatnonzero(cells.matches(SUMMARY) & _sums(values, STALE)).tolist(),
                *(
                    row
                    for row in np.flatnonzero(_sums(values)).tolist()
                    if _is_no_accident(row, values, others)
                ),
            ]
            clues["the sum of the rows next to it"] = _subtotals(values) + _lone_subtotals(values) * bool(
                counts
            )
        if by_numbers:
            averages = np.flatnonzero(cells.matches(AVERAGE))[:20].tolist()
            clues["the mean of the other rows"] = [row for row in averages if _is_mean(row, values, None)]
        for clue, rows in clues.items():
            found = {int(row): f"its {name} is {clue}" for row in rows} | found
    if by_numbers and not named.all():  # unless it is in every label, as in 'total units'
        found = dict.fromkeys(np.flatnonzero(named).tolist(), "its name says so") | found
    for row in sorted(found)[:1]:
        more = f", as do {len(found) - 1:,} more" * (len(found) > 1)
        table._warn(
            row,
            f"{quoted(table._cell(label, row))} is read as data, but looks like a total{more}: {found[row]}. "
            "If it is one, remove it.",
        )


@np.errstate(over="ignore", invalid="ignore")
def check_records(table: Table) -> None:
    """The same for rows that have no label, such as listings, once it is known which numbers are used."""
    words = {*_WORDS, "grand total", "subtotal", "average", "mean", "median", "promedio", "平均"}
    for header in table.columns[:1] if len(table) > 2 else ():
        for row in np.flatnonzero(table._cells[column_key(header)].among(words))[:1].tolist():
            table._warn(
                row, f"the row {quoted(table.row(row)[0])} looks like a summary. If it is one, remove it."
            )
    for column in sorted(table._used_as_numbers):
        if np.count_nonzero((values := table._values(column)) > 0) > 8 and np.nanmin(values) >= 0:
            for row in np.flatnonzero(_sums(values))[:1].tolist():
                table._warn(row, f"{column} is the sum of the other rows. If the row is a total, remove it.")


def agree(values: np.ndarray, sums: np.ndarray, tolerance: float = ROUNDING) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.abs(values - sums) < tolerance * np.abs(values))


def _is_plain_total(label: str) -> bool:
    return column_key(label[:20]).rstrip(":") in _WORDS


def _sums(values: np.ndarray, tolerance: float = ROUNDING) -> np.ndarray:
    """Which values are the sum of all the others, of which two or more are not 0."""
    if np.count_nonzero(np.abs(values) > 0) <= 2:
        return np.zeros(len(values), bool)
    known = np.nan_to_num(values)
    with np.errstate(over="ignore", invalid="ignore"):
        return agree(values, known.sum() - known, tolerance)


def _is_mean(row: int, values: np.ndarray, weights: np.ndarray | None) -> bool:
    rest = np.isfinite(values) & (np.arange(len(values)) != row)
    if rest.sum() < 2 or not np.ptp(values[rest]):
        return False
    means = [values[rest].mean()]
    if weights is not None and (own := np.nan_to_num(weights[rest])).sum() > 0:
        means.append(own @ values[rest] / own.sum())
    return bool((np.abs(np.array(means) - values[row]) <= 0.03 * np.ptp(values[rest])).any())


def _is_no_accident(row: int, values: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    """Clusters of 1800, 1200 and 600 are data. The fewer the rows, the more the other columns must agree."""
    if np.nanmin(values) < 0:
        return False
    parts, at_an_end = np.count_nonzero(np.nan_to_num(values)) - 1, row in (0, len(values) - 1)
    if parts < 5 and (np.nanmax(values) < 10 or parts < len(values) - 2):  # as in 3 = 2 + 1 + 0 + 0
        return False
    support = against = 0
    for other in others:
        rest = np.delete(other, row)
        if np.isnan(other[row]) or _sums(other)[row] or _is_mean(row, other, values):
            support += 1
        elif not np.nanmin(rest) <= other[row] <= np.nanmax(rest):
            against += 1
    needed = (2 if support else 3) if at_an_end else (3 if support else 5)
    needed = 2 if _steps(values, row) >= 20 else needed
    return bool(parts >= 8 or (parts >= needed and against <= support / 2))


def _steps(values: np.ndarray, row: int) -> float:
    """A value in steps of the column's roundness. The more there are, the less likely is a sum by chance."""
    known = np.nan_to_num(values)
    if (known % 1).any() or known.max() > 1e15:
        return 0.0
    return float(values[row] / np.gcd.reduce(known.astype(np.int64)))


def _lone_subtotals(values: np.ndarray) -> list[int]:
    """Rows that are exactly the sum of all above or of all below, in the middle of a column."""
    known = np.nan_to_num(values)
    above, parts = np.cumsum(known) - known, np.cumsum(known > 0) - 1
    sums = ((known == above) & (parts > 1)) | (
        (known == known.sum() - known - above) & (parts < parts[-1] - 1)
    )
    return [row for row in (1 + np.flatnonzero(sums[1:-1])).tolist() if _steps(values, row) >= 100]


def _subtotals(values: np.ndarray) -> list[int]:
    """The rows of sums, if the whole column is groups that each end, or each begin, with their sum."""
    if len(values) < 6 or not (values >= 0).all() or len(np.unique(values[:200])) < 5:
        return []
    for order in np.arange(len(values)), np.arange(len(values))[::-1]:
        for rows in order, order[:-1], order[1:]:  # without a grand total
            ends = list(_group_ends(values[rows]))
            if ends and ends[-1] == len(rows) - 1 and (np.diff(ends, prepend=-1) > 2).sum() > 1:
                return [int(row) for row in rows[ends]]
    return []


def _group_ends(values: np.ndarray) -> Iterator[int]:
    start = 0
    while start < len(values) - 1:
        group = values[start : start + 5000]
        ends = np.flatnonzero(agree(group[1:], np.cumsum(group)[:-1])) + 1
        if not len(ends):
            return
        start += int(ends[1] if ends[0] == 1 and len(ends) > 1 and ends[1] == 2 else ends[0]) + 1
        yield start - 1
