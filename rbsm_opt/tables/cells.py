"""How names and labels are compared and quoted."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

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


def is_note(name: str) -> bool:
    """Whether the name of a column, a sheet or a file says that it is for people to read."""
    return bool(_NOTE.search(column_key(name)))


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


def tidy(text: str) -> str:
    """Text without the differences that nobody can see: outer spaces, and two spellings of 'é'."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, on one line and short."""
    shown = one_line(str(text)[:61])
    return f"'{shown[:60]}...'" if len(shown) > 60 else f"'{shown}'"


def matched(labels: Iterable[str], known: pd.Index) -> np.ndarray:
    """Each label's position in `known`, or -1. Where only one label can be meant, 1.0 matches 1."""
    places = {label: i for i, label in enumerate(known.tolist())}
    if any(label not in places and label[-1:].isdigit() for label in labels):
        plain = {without_decimals(str(label)): i for label, i in places.items()}
        if len(plain) == len(places):
            return np.array([plain.get(without_decimals(label), -1) for label in labels], np.intp)
    return np.array([places.get(label, -1) for label in labels], np.intp)


def without_decimals(label: str) -> str:
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", label)


def remedy_for(label: str, known: pd.Index) -> str:
    """For a label that is not known."""
    if label.isdecimal() and (twins := [k for k in known if str(k).lstrip("0") == label.lstrip("0")]):
        return (
            f"There is {quoted(twins[0])}, but leading zeros count. A spreadsheet drops them, or shows them "
            "only as a cell's format: keep such labels as text in every table."
        )
    return "If the row is a total, remove it." if TOTAL.search(label) else suggestion(label, known)


MISSING = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", ".", "..", "(x)"}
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
_YEARLY = " a year"
_ASCII = str.maketrans("−▲△’", "---'")
_NINES = [float("9" * n + decimals) for n in range(2, 13) for decimals in ("", ".9", ".99")]
_EITHER_SIGN = [*_NINES, 2**15 - 1, 2**15, 2**31 - 1, 2**31]
_CODES = [-1, -8, -9, -777, -888, -7777, -8888, *_EITHER_SIGN, *(-code for code in _EITHER_SIGN)]
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Numerals:
    """A column as numbers."""

    values: np.ndarray  # NaN where a cell is blank or is no number
    blank: np.ndarray  # words for "missing" included
    shown: str | None = None  # the decimal mark, if some cell leaves no doubt of it
    assumed: str | None = None  # the decimal mark, if no cell shows it and it matters
    fault: tuple[int, str] | None = None  # a row that keeps the whole column from being read, and why


def read_numerals(cells: pd.Series, decimal: str | None, usual: str | None) -> Numerals:
    """`decimal` is the user's setting, and `usual` the mark that goes with the file's separator."""
    if cells.dtype == float:
        return Numerals(cells.to_numpy(), np.isnan(cells.to_numpy()))
    kept = np.zeros(len(cells), bool)  # the cells that a workbook or a DataFrame keeps as numbers
    if cells.dtype == object:
        kept = np.array([isinstance(cell, float) for cell in cells], bool)
        stored, cells = cells[kept], cells.mask(kept, "")
    text = whole(pa.array(cells, pa.string()))
    if (plain := _plain(text)) is not None and decimal in (None, plain.shown):
        return plain
    text, units = _bare(text)
    blank = _where(pc.equal(text, ""))
    point, comma = _parsed(text, ".", ","), _parsed(text, ",", ".")
    only = {".": ~np.isnan(point) & np.isnan(comma), ",": np.isnan(point) & ~np.isnan(comma)}
    shown = max(only, key=lambda mark: only[mark].sum()) if any(map(np.any, only.values())) else None
    mark, assumed, fault = decimal or shown, None, None
    if mark is None and (either := np.abs(point - comma) > 0).any():
        row, is_money = int(np.argmax(either)), any(re.match(_CURRENCY, unit) for unit in units)
        written = "." if abs(point[row]) < abs(comma[row]) else ","
        mark = assumed = _settled(written, usual, is_money or bool((np.abs(point[~either]) >= 100).any()))
        if mark is None or len(np.unique((np.abs(point) < np.abs(comma))[either])) > 1:
            fault = row, ambiguity(point[row], comma[row])
    values = comma if mark == "," else point
    for row in np.flatnonzero(only["." if mark == "," else ","])[:1]:
        source = "the setting gives" if decimal else "the rest of the column has"
        fault = row, f"does not fit the decimal {'comma' if mark == ',' else 'point'} that {source}."
    if kept.any():
        values[kept], blank[kept] = stored, False
    scales = [rows for unit, rows in units.items() if unit == "%" or unit.endswith(_YEARLY)]
    if len(units) > 1 or any((~rows & ~np.isnan(values)).any() for rows in scales):
        row = int(np.argmax(list(units.values())[-1]))
        fault = row, "has a unit that the column's other numbers have not. Write them all one way."
    return Numerals(values / 100 if "%" in units else values, blank, shown, assumed, fault)


def _plain(text: pa.Array) -> Numerals | None:
    """The quick way for most columns: no blank, no unit, and at most one mark, which the first cells show."""
    marks = [mark for mark in ".," if mark.encode() in bytes(text.buffers()[2] or b"")]
    shows = re.search(r"(?m)[.,](?!\d{3}\b)|^-?0[.,]", "\n".join(text[:30].to_pylist()))
    if len(marks) > 1 or (marks and not shows):
        return None
    with suppress(pa.ArrowInvalid):
        pointed = pc.replace_substring(text, ",", ".") if "," in marks else text
        values = pointed.cast(pa.float64()).to_numpy()
        if np.isfinite(values).all():
            return Numerals(values.copy(), np.zeros(len(values), bool), marks[0] if marks else None)
    return None


def ambiguity(point: float, comma: float) -> str:
    return (
        f"is ambiguous: it is {as_text(float(point))} if the decimal mark is a point and "
        f"{as_text(float(comma))} if it is a comma."
    )


def _settled(written: str, usual: str | None, like_thousands: bool) -> str | None:
    """The decimal mark of a column such as 1,234 or 7.995, whose cells have the mark `written`.

    A currency sign, or a neighbour such as 880, speaks for thousands. The separator speaks for its usual
    mark, except that points between semicolons are too common to be taken for thousands on that alone.
    If the two disagree, or neither speaks, there is no answer.
    """
    if written == usual:
        return None if like_thousands else usual
    return {".": ",", ",": "."}[written] if like_thousands or usual == "." else None


def _bare(text: pa.Array) -> tuple[pa.Array, dict[str, np.ndarray]]:
    """The cells without their units, and where each unit stood."""
    odd = pc.match_substring_regex(text, r"[^\d.,eE+-]|^[.-]+$")
    if not pc.any(odd).as_py():
        return text, {}
    codes, distinct = pd.factorize(text.filter(odd).to_numpy(zero_copy_only=False))
    cells, units = (np.array(part, object)[codes] for part in zip(*map(_undecorated, distinct), strict=True))
    if {cell.casefold() for cell in pc.unique(text)[:4].to_pylist()} <= {*_TRUTH, ""}:
        cells = np.array([_TRUTH[cell.casefold()] for cell in cells], object)
    of_rows = np.full(len(text), "", object)
    of_rows[_where(odd)] = units
    found = {unit: of_rows == unit for unit in pd.unique(units) if unit}
    return pc.replace_with_mask(text, odd, pa.array(cells, pa.string())), found


def _undecorated(cell: str) -> tuple[str, str]:
    cell = re.sub(r"(?<=\d)[¹²³⁰-⁹]", "?", cell)  # a footnote's mark is no digit
    cell = unicodedata.normalize("NFKC", cell).translate(_ASCII)
    if cell.casefold() in MISSING:
        return "", ""
    if _NIL.fullmatch(cell):
        return "0", ""
    if len(cell) >= 60 or not (parts := _DECORATED.fullmatch(cell)):
        return cell, ""
    sign, before, digits, after, yearly, bracket = parts.groups("")
    if ("(" in cell) != bool(bracket):
        return cell, ""
    return (sign + digits).replace("(", "-"), before + after + (_YEARLY if yearly else "")


def _parsed(text: pa.Array, mark: str, separator: str) -> np.ndarray:
    """Thousands come in threes, or as in India (12,34,567)."""
    groups = "|".join(rf"\d?([{s}]\d\d\d)+|([{s}]\d\d)+[{s}]\d\d\d" for s in separator + " '")
    pattern = rf"^[+-]?((\d+|[1-9]\d?({groups}))([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"
    legible, values = pc.match_substring_regex(text, pattern), np.full(len(text), np.nan)
    numbers = text.filter(legible)
    present = bytes(numbers.buffers()[2] or b"")
    for old, new in (separator, ""), (" ", ""), ("'", ""), (mark, "."):
        if old != new and old.encode() in present:
            numbers = pc.replace_substring(numbers, old, new)
    values[_where(legible)] = numbers.cast(pa.float64()).to_numpy()
    return values


def _where(flags: pa.Array) -> np.ndarray:
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def census_codes(values: np.ndarray) -> np.ndarray:
    """The United States census writes these for an estimate that it cannot give."""
    return np.isin(values, -111_111_111.0 * np.array([2, 3, 5, 6, 8, 9]))


def other_codes(values: np.ndarray, more: Iterable[float] = ()) -> np.ndarray:
    """Which values look like a code for "missing", such as -999 or 99999, and lie far from the rest."""
    sizes, shaped = np.abs(values), (values <= -1) | (values >= 999)
    if not shaped.any():
        return shaped
    is_raster = (sizes[shaped] > 1e38) & (sizes[shaped] < 1e39)  # its "no data"
    shaped[shaped] = np.isin(values[shaped], [*_CODES, *more]) | is_raster
    others = values[~shaped & ~np.isnan(values)]
    if not len(others):
        return shaped & (values <= -999)
    far = (sizes > 3 * np.abs(others).max()) & (sizes >= 99)
    out_of_sign = (values < 0) & (others.min() >= np.where(sizes < 99, 20, 0))  # a tax of 1 is ordinary
    return shaped & (far | out_of_sign)


def broken_rules(
    values: np.ndarray, minimum: float | None, above: float | None, maximum: float | None, whole: bool = False
) -> list[tuple[np.ndarray, str]]:
    """For each bound that is given: where the values break it, and the bound in words."""
    bounds = (np.less, "at least", minimum), (np.less_equal, "above", above), (np.greater, "at most", maximum)
    rules = [(breaks(values, x), f"{words} {as_text(x)}") for breaks, words, x in bounds if x is not None]
    return [*rules, (values > np.floor(values), "a whole number")] if whole else rules
