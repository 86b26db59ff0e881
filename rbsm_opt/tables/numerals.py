"""How a column of text becomes numbers, and which numbers look like codes for "missing".

A column's cells may share a currency sign, a percent sign or a unit of measure: 12% is 0.12, an accountant's
($5) is -5, and $- is 0. Thousands may be set apart by the other mark, a space or an apostrophe. The cells
have one decimal mark, which is the setting's, or the only one that fits them all. That leaves columns such as
1,234 and 7.995, which fit both: see `_likely_mark`. Another column can cast doubt on that choice, but never
changes a value.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.core.formats import as_text
from rbsm_opt.tables.cells import Column

Bound = float | None

_MISSING = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", ".", "..", "(x)"}
_CURRENCY = (  # in Shift-JIS the yen sign has the backslash's place
    r"[A-Z]{0,2}\$|[€£¥₹₩₪₫₱₺₽฿₦₴円元원\\]|[Kk]r\.?|S?Fr\.|zł|Kč|Ft"
    r"|USD|EUR|GBP|JPY|CHF|CLP|UF|MXN|BRL|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|CNY|INR|KRW|ZAR|COP|ARS"
)
_MEASURE = r"%|k?m2|qm|平米|sq\.? ?(?:m|ft)\.?|ft2|sf|ha|acres?|km|miles?|mins?|minutes?|分|years?|年"
_DECORATED = re.compile(  # an accountant's brackets are a minus sign
    rf"(\(?[-+]?) ?({_CURRENCY})? ?(\(?[-+]?[.,]?\d(?:[\d.,' ]*\d)?)(?:[.,]-)? ?({_CURRENCY}|{_MEASURE})?"
    r"(?: ?(?:/ ?|per )(?:mo|month|(year|yr))| ?pcm)?(\)?)"
)
_NIL = re.compile(rf"({_CURRENCY}) *-|- *({_CURRENCY})")  # an accountant's 0
_ASCII = str.maketrans("−▲△’", "---'")
_TRUTH = {"true": "1", "false": "0"}
_OTHER_MARK = {".": ",", ",": "."}

CENSUS_CODES = [-111_111_111.0 * n for n in (2, 3, 5, 6, 8, 9)]  # the United States', for no estimate
_NINES = [float("9" * n + decimals) for n in range(2, 13) for decimals in ("", ".9", ".99")]
_LARGE = np.array([*_NINES, 2**15 - 1, 2**15, 2**31 - 1, 2**31])
_CODES = np.array([-1, -8, -9, -777, -888, -7777, -8888, *-_LARGE, *_LARGE[_LARGE >= 999]])


class Numerals(NamedTuple):
    """A column as numbers."""

    values: np.ndarray  # NaN where a cell is blank or is no number
    blank: np.ndarray  # words for "missing" included
    shown: str | None = None  # the decimal mark, if some cell leaves no doubt of it
    fault: tuple[int, str] | None = None  # a row that keeps the whole column from being read, and why

    @property
    def legible(self) -> np.ndarray:
        return ~np.isnan(self.values)


def read_numerals(
    cells: Column, decimal: str | None, usual: str | None, confirmed: Callable[[str | None], str | None]
) -> Numerals:
    """`decimal` is the user's setting, and `usual` the mark that goes with the file's separator.

    Where no cell shows the mark, `confirmed` is given the likely one and has the last word.
    """
    if cells.text is None:
        return Numerals(cells.numbers, cells.blank)
    kept = ~np.isnan(cells.numbers)  # by a workbook or a DataFrame
    text = cells.blanked(kept).text if kept.any() else cells.text
    if (plain := _plain(text)) is not None and decimal in (None, plain.shown):
        return plain
    text, units = _bare(text)
    point, comma = _parsed(text, "."), _parsed(text, ",")
    only = {".": ~np.isnan(point) & np.isnan(comma), ",": np.isnan(point) & ~np.isnan(comma)}
    shown = max(only, key=lambda mark: only[mark].sum()) if any(map(np.any, only.values())) else None
    mark, fault = decimal or shown, None
    if mark is None and (either := (point < comma) | (point > comma)).any():
        mark = confirmed(_likely_mark(point, comma, usual, any(re.match(_CURRENCY, unit) for unit in units)))
        if mark is None:
            row = int(np.argmax(either))
            readings = f"{as_text(point[row])} if the decimal mark is a point and {as_text(comma[row])}"
            fault = row, f"is ambiguous: it is {readings} if it is a comma."
    values = np.where(kept, cells.numbers, comma if mark == "," else point)
    for row in np.flatnonzero(only[_OTHER_MARK[mark or "."]])[:1]:
        source = "the setting gives" if decimal else "the rest of the column has"
        fault = row, f"does not fit the decimal {'comma' if mark == ',' else 'point'} that {source}."
    scales = [rows for unit, rows in units.items() if unit == "%" or unit.endswith(" a year")]
    if len(units) > 1 or any((~rows & ~np.isnan(values)).any() for rows in scales):
        row = int(np.argmax(list(units.values())[-1]))
        fault = row, "has a unit that the column's other numbers have not. Write them all one way."
    blank = np.asarray(pc.equal(text, ""), bool) & ~kept
    return Numerals(values / 100 if "%" in units else values, blank, shown, fault)


def _plain(text: pa.Array) -> Numerals | None:
    """The quick way for most columns: no blank, no unit, and at most one mark, which the first cells show."""
    marks = [mark for mark in ".," if mark.encode() in bytes(text.buffers()[2] or b"")]
    shows = re.search(r"(?m)[.,](?!\d{3}\b)|^-?0[.,]", "\n".join(text[:30].to_pylist()))
    if not marks or (len(marks) == 1 and shows):
        with suppress(pa.ArrowInvalid):
            pointed = pc.replace_substring(text, ",", ".") if "," in marks else text
            if np.isfinite(values := pointed.cast(pa.float64()).to_numpy()).all():
                return Numerals(values, np.zeros(len(values), bool), marks[0] if marks else None)
    return None


def _likely_mark(point: np.ndarray, comma: np.ndarray, usual: str | None, is_money: bool) -> str | None:
    """The decimal mark of a column such as 1,234 or 7.995, given its two readings.

    A currency sign, or a neighbour such as 880, speaks for thousands. The separator speaks for its usual
    mark, except that points between semicolons are too common to be taken for thousands on that alone.
    If the two disagree, or neither speaks, or the cells have both marks, there is no answer.
    """
    has_point, has_comma = np.abs(point) < np.abs(comma), np.abs(point) > np.abs(comma)
    if has_point.any() and has_comma.any():
        return None
    written = "." if has_point.any() else ","
    like_thousands = is_money or (np.abs(point[point == comma]) >= 100).any()
    if written == usual:
        return None if like_thousands else usual
    return _OTHER_MARK[written] if like_thousands or usual == "." else None


def _bare(text: pa.Array) -> tuple[pa.Array, dict[str, np.ndarray]]:
    """The cells without their units, and where each unit stood."""
    odd = np.asarray(pc.match_substring_regex(text, r"[^\d.,eE+-]|^[.-]+$"), bool)
    if not odd.any():
        return text, {}
    codes, distinct = pd.factorize(np.asarray(text.filter(odd)))
    cells, units = (np.array(part, object)[codes] for part in zip(*map(_undecorated, distinct), strict=True))
    if {cell.casefold() for cell in pc.unique(text)[:4].to_pylist()} <= {*_TRUTH, ""}:
        cells = np.array([_TRUTH[cell.casefold()] for cell in cells], object)
    of_rows = np.full(len(text), "", object)
    of_rows[odd] = units
    found = {unit: of_rows == unit for unit in pd.unique(units) if unit}
    return pc.replace_with_mask(text, odd, pa.array(cells, text.type)), found


def _undecorated(cell: str) -> tuple[str, str]:
    """The number in a cell, and its unit."""
    cell = re.sub(r"(?<=\d)[¹²³⁰-⁹]", "?", cell)  # a footnote's mark is no digit
    cell = unicodedata.normalize("NFKC", cell).translate(_ASCII)
    if cell.casefold() in _MISSING:
        return "", ""
    if _NIL.fullmatch(cell):
        return "0", ""
    parts = _DECORATED.fullmatch(cell) if len(cell) < 60 else None
    if parts is None or ("(" in cell) != cell.endswith(")"):
        return cell, ""
    sign, before, digits, after, yearly, _ = parts.groups("")
    return (sign + digits).replace("(", "-"), before + after + (" a year" if yearly else "")


def _parsed(text: pa.Array, mark: str) -> np.ndarray:
    """The numbers under this decimal mark. Thousands come in threes, or as in India (12,34,567)."""
    separators = _OTHER_MARK[mark] + " '"
    groups = "|".join(rf"\d?([{s}]\d\d\d)+|([{s}]\d\d)+[{s}]\d\d\d" for s in separators)
    pattern = rf"^[+-]?((\d+|[1-9]\d?({groups}))([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"
    legible = pc.if_else(pc.match_substring_regex(text, pattern), text, None)
    present = bytes(legible.buffers()[2] or b"")
    for old, new in (dict.fromkeys(separators, "") | {mark: "."}).items():
        if old != new and old.encode() in present:  # each replacement copies the column
            legible = pc.replace_substring(legible, old, new)
    return np.array(legible.cast(pa.float64()))


def among(values: np.ndarray, codes: Sequence[float] | np.ndarray) -> np.ndarray:
    """As `np.isin`, in a fraction of its time and memory."""
    return np.asarray(pc.is_in(values.ravel(), pa.array(codes, pa.float64()))).reshape(values.shape)


def like_codes(values: np.ndarray, more: Sequence[float] = ()) -> np.ndarray:
    """Which values look like a code for "missing", such as -999 or 99999, and lie far from the rest."""
    is_raster = ((values > 1e38) & (values < 1e39)) | ((values < -1e38) & (values > -1e39))  # its "no data"
    if not (shaped := among(values, np.append(_CODES, more)) | is_raster).any():
        return shaped
    sizes, others = np.abs(values), values[~shaped & ~np.isnan(values)]
    if not len(others):
        return shaped & (values <= -999)
    far = (sizes / 3 > np.abs(others).max()) & (sizes >= 99)
    out_of_sign = (values < 0) & (others.min() >= np.where(sizes < 99, 20, 0))  # a tax of 1 is ordinary
    return shaped & (far | out_of_sign)


def broken_rules(
    values: np.ndarray, minimum: Bound = None, above: Bound = None, maximum: Bound = None, whole: bool = False
) -> list[tuple[np.ndarray, str]]:
    """For each bound that is given: where the values break it, and the bound in words."""
    bounds = (np.less, "at least", minimum), (np.less_equal, "above", above), (np.greater, "at most", maximum)
    rules = [(breaks(values, x), f"{words} {as_text(x)}") for breaks, words, x in bounds if x is not None]
    return [*rules, (values > np.floor(values), "a whole number")] if whole else rules
