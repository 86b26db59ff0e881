"""Labels and numbers as a reader sees them."""

import re
from itertools import accumulate
from numbers import Real
from typing import Any
from unicodedata import east_asian_width

import numpy as np
import pandas as pd

# Control characters, those that reverse the text after them, and those that no file can hold.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def plain(text: object) -> str:
    """One line, with what cannot be printed spelled out."""
    line = re.sub("[\t\r\n]+", " ", str(text))
    return UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), line)


def joined(between: str, *parts: object) -> str:
    """Without the parts that are blank."""
    return between.join(filter(None, map(str, parts)))


def label(key: object, most: int = 34) -> str:
    """A label, or the labels of one row, cut in the middle to the width of `most` letters."""
    text = plain(joined(", ", *key) if isinstance(key, tuple) else key)
    widths = [2 if east_asian_width(letter) in "WF" else 1 for letter in text]
    if sum(widths) <= most:
        return text
    head, tail = (sum(width < most / 2 for width in accumulate(side)) for side in (widths, widths[::-1]))
    return f"{text[:head]}…{text[len(text) - tail :]}"


def number(value: Any) -> str:
    """Four digits, or all before the point."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if value == 0 or 1e-4 <= abs(value) < 1e15:
        return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value + 0:,.4g}"
    return f"{value:.1e}"


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return number(value)
    return "" if value is None or value is pd.NA else plain(value)


def cells(column: pd.Series) -> list[str]:
    """Numbers of a like size get the same decimals, so that their points line up."""
    if column.dtype.kind == "f":
        values = column.astype(float)
        sizes = values[np.isfinite(values) & (values != 0)].abs()
        if 1e-3 <= sizes.max() < min(1e15, 1e3 * sizes.min()):
            shown = sizes.round(most := max(4 - int(np.floor(np.log10(sizes.max()))), 0))
            digits = next((n for n in range(most) if shown.equals(shown.round(n))), most)
            return [f"{value + 0:,.{digits}f}" if np.isfinite(value) else number(value) for value in values]
    return [cell(value) for value in column]


def of_all(shown: int, size: int, which: str) -> str:
    """The sentence that admits to a selection, as ' Shown: 15 of 212, the highest.'"""
    return f" Shown: {shown:,} of {size:,}, {which}." if shown < size else ""
