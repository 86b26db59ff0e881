"""What cells mean: how names and labels are compared, and how a column of text becomes numbers.

A column is kept as a Series of floats; or of text, with '' for a blank; or of objects of both kinds.

There is one rule for numbers. A column's cells may share a currency sign, a percent sign or a unit of
measure. They have one decimal mark, which is the setting's, or the only one that fits them all. That leaves
columns such as 1,234 and 7.995, which fit both: see `_likely_mark`. Another column can cast doubt on that
choice, but never changes a value.
"""

import numbers
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.core.formats import as_text, whole
from rbsm_opt.errors import one_line, suggestion

# Columns that hold labels in every table of format 1. They tell a header from a title above it.
KEY_COLUMNS = frozenset({"agent", "buyer", "category", "good", "regulation", "supplier", "type", "zone"})
TOTAL = re.compile(
    r"(?i)\b((sub|grand ?)?tota(l|ls|les|le|al|ux|is)|summe|gesamt\w*|insgesamt|итого|всего|razem|celkem)\b"
    r"|^all (zone|area|agent|household|type|group)s$|合計|総計|総数|小計|^計$|合计|总计|합계"
)
_NOTE = re.compile(
    r"(?<![a-z])((foot)?note|comment|remark|source|description|desc|reference|ref|citation|explanation|memo"
    r"|url|link|author|name|label|title|nota|comentario|observacione?|fuente|fonte|nombre|bemerkung(en)?"
    r"|anmerkung(en)?|kommentar|quelle|remarque|commentaire|read_?me|about|info)s?(?![a-z])|備考|注記|出典|メモ"
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}


def column_key(name: object) -> str:
    """The form in which column names are compared: 'Mean Income' and 'mean-income' are 'mean_income'.

    Parameters
    ----------
    name
        A column's name.

    Returns
    -------
    str
    """
    return _key(str(name))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def is_note(name: str) -> bool:
    """Whether the name of a column, a sheet or a file says that it is for people to read."""
    return bool(_NOTE.search(column_key(name)))


def tidy(cell: object) -> str:
    """As text, without the differences that nobody can see: outer spaces, and two spellings of 'é'."""
    return unicodedata.normalize("NFC", as_text(cell).translate(_INVISIBLE)).strip()


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, on one line and short."""
    shown = one_line(str(text)[:61])
    return f"'{shown[:60]}...'" if len(shown) > 60 else f"'{shown}'"


def matched(labels: Collection[str] | np.ndarray, known: pd.Index) -> np.ndarray:
    """Each label's position in `known`, or -1. Where only one label can be meant, 1.0 matches 1."""
    places = {label: i for i, label in enumerate(known.tolist())}
    if any(label not in places and label[-1:].isdigit() for label in labels):
        plain = {without_decimals(str(label)): i for label, i in places.items()}
        if len(plain) == len(places):
            return np.array([plain.get(without_decimals(label), -1) for label in labels], np.intp)
    return np.array([places.get(label, -1) for label in labels], np.intp)


def without_decimals(label: str) -> str:
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", label)


def repeated(positions: np.ndarray) -> list[int]:
    """The first position that `matched` found twice, if there is one."""
    return list(np.flatnonzero(np.bincount(positions[positions >= 0]) > 1)[:1])


def remedy_for(label: str, known: pd.Index) -> str:
    """For a label that is not known."""
    if label.isdecimal() and (twins := [k for k in known if str(k).lstrip("0") == label.lstrip("0")]):
        remedy = "A spreadsheet drops them, or only shows them: keep such labels as text in every table."
        return f"There is {quoted(twins[0])}, but leading zeros count. {remedy}"
    return "If the row is a total, remove it." if TOTAL.search(label) else suggestion(label, known)


def cells_of(series: Any) -> pd.Series:
    """A copy of any column, in one of our three forms."""
    kind = pd.api.types.infer_dtype(series)
    if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
        values = series.to_numpy(float, na_value=np.nan, copy=True)
        if kind != "integer" or not (np.abs(values) >= 2**53).any():  # identifiers may have more digits
            return pd.Series(values)
    if kind == "string":
        text = pa.array(series, pa.large_string(), from_pandas=True).fill_null("")
        if pc.all(pc.string_is_ascii(text)).as_py():
            return pd.Series(pc.ascii_trim_whitespace(text), dtype=str)
        codes, distinct = pd.factorize(text.to_pandas())
        return pd.Series(pa.array(map(tidy, distinct), pa.large_string()).take(codes), dtype=str)
    cells = [float(cell) if _is_number(cell) else tidy(cell) for cell in series.tolist()]
    if all(isinstance(cell, float) or not cell for cell in cells):
        return pd.Series([np.nan if cell == "" else cell for cell in cells], dtype=float)
    return pd.Series(cells)


def _is_number(cell: Any) -> bool:
    is_exact = isinstance(cell, float | Decimal) or (isinstance(cell, numbers.Real) and abs(cell) < 2**53)  # type: ignore[operator]
    return is_exact and not isinstance(cell, bool) and not pd.isna(cell)


def is_blank(cells: pd.Series) -> np.ndarray:
    return np.isnan(cells.to_numpy()) if cells.dtype == float else np.asarray(cells.array == "")


def blanked(cells: pd.Series, rows: Any) -> pd.Series:
    return cells.mask(rows, np.nan if cells.dtype == float else "")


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

CENSUS_CODES = -111_111_111.0 * np.array([2, 3, 5, 6, 8, 9])  # the United States', for no estimate
_NINES = [float("9" * n + decimals) for n in range(2, 13) for decimals in ("", ".9", ".99")]
_EITHER_SIGN = [*_NINES, 2**15 - 1, 2**15, 2**31 - 1, 2**31]
_CODES = [-1, -8, -9, -777, -888, -7777, -8888, *_EITHER_SIGN, *(-code for code in _EITHER_SIGN)]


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
    cells: pd.Series, decimal: str | None, usual: str | None, confirmed: Callable[[str | None], str | None]
) -> Numerals:
    """`decimal` is the user's setting, and `usual` the mark that goes with the file's separator.

    Where no cell shows the mark, `confirmed` is given the likely one and has the last word.
    """
    if cells.dtype == float:
        return Numerals(cells.to_numpy(), np.isnan(cells.to_numpy()))
    kept = np.zeros(len(cells), bool)  # the cells that a workbook or a DataFrame keeps as numbers
    if cells.dtype == object:
        kept = np.array([isinstance(cell, float) for cell in cells], bool)
    text = whole(pa.array(blanked(cells, kept) if kept.any() else cells, pa.string()))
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
    values = comma if mark == "," else point
    for row in np.flatnonzero(only[_OTHER_MARK[mark or "."]])[:1]:
        source = "the setting gives" if decimal else "the rest of the column has"
        fault = row, f"does not fit the decimal {'comma' if mark == ',' else 'point'} that {source}."
    if kept.any():
        values[kept] = cells[kept]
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
    return pc.replace_with_mask(text, odd, pa.array(cells, pa.string())), found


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


def like_codes(values: np.ndarray, more: Iterable[float] = ()) -> np.ndarray:
    """Which values look like a code for "missing", such as -999 or 99999, and lie far from the rest."""
    shaped = (values <= -1) | (values >= 999)
    if shaped.any():
        is_raster = ((values > 1e38) & (values < 1e39)) | ((values < -1e38) & (values > -1e39))  # "no data"
        codes = np.sort([*_CODES, *more])
        pieces = np.array_split(values, 1 + values.size // 2**16 if values.ndim == 1 else 1)  # for memory
        shaped = is_raster | np.concatenate([codes[codes[:-1].searchsorted(x)] == x for x in pieces])
    if not shaped.any():
        return shaped
    sizes, others = np.abs(values), values[~shaped & ~np.isnan(values)]
    if not len(others):
        return shaped & (values <= -999)
    far = (sizes / 3 > np.abs(others).max()) & (sizes >= 99)
    out_of_sign = (values < 0) & (others.min() >= np.where(sizes < 99, 20, 0))  # a tax of 1 is ordinary
    return shaped & (far | out_of_sign)


def broken_rules(
    values: np.ndarray, minimum: float | None, above: float | None, maximum: float | None, whole: bool = False
) -> list[tuple[np.ndarray, str]]:
    """For each bound that is given: where the values break it, and the bound in words."""
    bounds = (np.less, "at least", minimum), (np.less_equal, "above", above), (np.greater, "at most", maximum)
    rules = [(breaks(values, x), f"{words} {as_text(x)}") for breaks, words, x in bounds if x is not None]
    return [*rules, (values > np.floor(values), "a whole number")] if whole else rules
