"""Numbers written with a decimal point or comma and thousands separators, read without guessing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.tables.column import Column, as_text, mask, matching

_SPACERS = " '"
_ASCII = str.maketrans("０１２３４５６７８９．，＋－−’\u2009\u202f", "0123456789.,+--'  ")
_TRUE_OR_FALSE = pa.array(["TRUE", "FALSE", "True", "False", "true", "false"])


class Flaw(IntEnum):
    """Why a cell gives no number."""

    NONE = 0
    BLANK = 1
    TEXT = 2
    INFINITE = 3
    AMBIGUOUS = 4
    OTHER_MARK = 5


@dataclass(frozen=True)
class Notation:
    """What is known of a table's decimal mark before its cells are read."""

    decimal: str | None = None  # the user's setting
    point_is_usual: bool = True  # 1.234 has a decimal point unless decimal commas are in sight
    remedy: str = "Convert the column to numbers."


class Numerals:
    """A column read under each decimal mark, with NaN where a cell is no number under that mark."""

    def __init__(self, column: Column, blank: np.ndarray | None = None) -> None:
        self.blank = column.blank if blank is None else blank
        self.under = _read(column)

    @cached_property
    def votes(self) -> Counter[str]:
        """How many cells are a number under one mark only, such as 0,5 or 1,234.5."""
        point, comma = (~np.isnan(self.under[mark]) for mark in ".,")
        return +Counter({".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())})

    @cached_property
    def ambiguous(self) -> np.ndarray:
        return (self.under["."] < self.under[","]) | (self.under["."] > self.under[","])

    @cached_property
    def legible(self) -> np.ndarray:
        return ~(np.isnan(self.under["."]) & np.isnan(self.under[","]))

    def as_thousands(self) -> Numerals:
        """With 1,234 and 1.234 both read as 1234."""
        point, comma = self.under["."], self.under[","]
        return Numerals(Column(None, np.where(np.abs(comma) > np.abs(point), comma, point)), self.blank)

    def read(self, notation: Notation, votes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
        """Values and flaws, given the `votes` of this column or, if it has none, of the others."""
        mark = notation.decimal or ("," if votes[","] > votes["."] else ".")
        values = self.under[mark].copy()
        flaws = np.zeros(len(values), np.int8)
        flaws[np.isnan(values)] = Flaw.OTHER_MARK
        flaws[~self.legible] = Flaw.TEXT
        flaws[self.blank] = Flaw.BLANK
        flaws[np.isinf(values)] = Flaw.INFINITE
        if notation.decimal is None:
            flaws[self._undecided(notation, votes)] = Flaw.AMBIGUOUS
        values[flaws != Flaw.NONE] = np.nan
        return values, flaws

    def _undecided(self, notation: Notation, votes: Counter[str]) -> np.ndarray:
        """The cells such as 1,234 and 1.234 that the evidence does not settle."""
        has_point = np.abs(self.under["."]) < np.abs(self.under[","])
        if not votes:
            return self.ambiguous & ~(has_point & notation.point_is_usual)
        if len(votes) > 1:
            return self.ambiguous
        # Between commas, it takes the column's own cells to make 1.234 more than a thousand.
        return has_point & (notation.point_is_usual and "," in votes and not self.votes)


def broken_rules(
    values: np.ndarray, minimum: float | None, above: float | None, maximum: float | None, whole: bool = False
) -> Iterable[tuple[np.ndarray, str]]:
    """For each bound that is given: where the values break it, and the bound in words."""
    if minimum is not None:
        yield values < minimum, f"at least {as_text(minimum)}"
    if above is not None:
        yield values <= above, f"above {as_text(above)}"
    if maximum is not None:
        yield values > maximum, f"at most {as_text(maximum)}"
    if whole:
        yield values > np.floor(values), "a whole number"


def _read(column: Column) -> dict[str, np.ndarray]:
    values = np.full(len(column.blank), np.nan) if column.stored is None else column.stored
    under = {".": values.copy(), ",": values.copy()}
    rows = np.flatnonzero(np.isnan(values) & ~column.blank)
    if len(rows):
        text = column.text if len(rows) == len(values) else column.text.take(rows)
        if not pc.all(pc.string_is_ascii(text)).as_py():
            coded = text.dictionary_encode()
            text = pa.array([cell.translate(_ASCII) for cell in coded.dictionary.to_pylist()]).take(
                coded.indices
            )
        if pc.all(pc.ascii_is_decimal(text)).as_py():
            under["."][rows] = under[","][rows] = text.cast(pa.float64()).to_numpy()
        elif len(rows) == (~column.blank).sum() and pc.all(pc.is_in(text, _TRUE_OR_FALSE)).as_py():
            under["."][rows] = under[","][rows] = mask(pc.equal(pc.ascii_lower(text), "true"))
        else:
            under["."][rows] = _parse(text, ".", ",")
            under[","][rows] = _parse(text, ",", ".")
    return under


def _parse(text: pa.Array, mark: str, separator: str) -> np.ndarray:
    """Thousands come in threes, or as in India (12,34,567)."""
    values = np.full(len(text), np.nan)
    between = f"[{separator}{_SPACERS}]"
    plain = matching(text, rf"^[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?$")
    if plain.any():
        values[plain] = _floats(text.filter(plain), mark)
    if not plain.all():
        groups = "|".join(rf"\d?([{s}]\d\d\d)+|([{s}]\d\d)+[{s}]\d\d\d" for s in separator + _SPACERS)
        grouped = matching(text, rf"^[+-]?[1-9]\d?({groups})([{mark}]\d*)?$")
        if grouped.any():
            values[grouped] = _floats(pc.replace_substring_regex(text.filter(grouped), between, ""), mark)
    return values


def _floats(text: pa.Array, mark: str) -> np.ndarray:
    pointed = text if mark == "." else pc.replace_substring(text, mark, ".")
    return np.asarray(pointed.cast(pa.float64()).to_numpy(), float)
