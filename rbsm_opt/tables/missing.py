"""The words and the numbers that programs and agencies write where a value is missing."""

import numpy as np

from rbsm_opt.tables.column import Column

WORDS = frozenset(
    {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "nat", "null", "(null)", "\\n", "nil", "missing", "(missing)"}
    | {"(blank)", "(empty)", "undefined", "not available", "not applicable", "no data", "nodata", "(x)"}
    | {"n/d", "s/d", "s/i", "k.a.", "-", "--", "---", "–", "—", ".", "..", "...", "…", "?"}
    | {"#n/a", "#n/d", "#nv", "#na", "#null!", "#ref!", "#value!", "#div/0!", "#name?", "#num!"}
)
NONE = "none"  # Python's word, but also an ordinary label, as for parking
REMEDY = 'If it means "missing", clear it, or list it in missing = [...] under [files] in model.toml.'

# The United States census writes these for an estimate that it cannot give. Nothing else is ever meant.
_CENSUS = -111_111_111.0 * np.array([2, 3, 5, 6, 8])
_REPEATED = [float(digit * n) for digit in "789" for n in range(2, 13)] + [10.0**n - 2 for n in range(3, 13)]
_DECIMALS = [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 99999.9, 99999.99]
_EXTREMES = [2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31]  # of the integer types
_CODES = np.array([sign * x for x in (*_REPEATED, *_DECIMALS, *_EXTREMES) for sign in (1, -1)] + [-9, -8, -1])


def is_word(text: str) -> bool:
    return text.casefold() in WORDS | {NONE}


def words_in(column: Column, *, none: bool = True) -> np.ndarray:
    """Which cells hold a word for "missing"."""
    return column.among(WORDS | {NONE} if none else WORDS)


def census_codes_in(values: np.ndarray) -> np.ndarray:
    return np.isin(values, _CENSUS) if (low := values < -1e8).any() else low


def outliers_in(values: np.ndarray) -> np.ndarray:
    """Which values are a million times any other, where the others are most of the column."""
    if not (large := np.abs(values) >= 1e6).any():
        return large
    sizes = np.nan_to_num(np.abs(values))
    huge = sizes >= max(1e6, sizes.max(initial=0) / 1e3)
    rest = sizes[~huge].max(initial=0)
    return np.asarray(huge & (sizes > 1e6 * rest) & (rest > 0) & (2 * huge.sum() < np.count_nonzero(sizes)))


def codes_in(values: np.ndarray) -> np.ndarray:
    """Which values look like a code such as -999 or 99999, and lie far from all the others."""
    if not (extreme := (values <= -1) | (values >= 77)).any():
        return extreme
    shaped = np.isin(values, _CODES) | (np.abs(np.abs(values) / 3.4028e38 - 1) < 1e-2)  # a raster's "no data"
    others = values[~shaped & ~np.isnan(values)] if shaped.any() else values[:0]
    if not len(others):
        return shaped & (values <= -999)
    size, positive = np.abs(others).max(), others.min() >= 0
    far = np.abs(values) > np.where(values > 0, np.where(values < 999, 10, 3), 3) * size
    small = values > -99  # a tax of 1 is ordinary, and an income of -1 is not
    out_of_sign = positive & (values < 0) & (~small | (np.median(others) >= 20))
    return shaped & ((far & (values != -1)) | out_of_sign)
