"""Numbers written with a decimal point or comma and thousands separators, read without guessing."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.tables.column import Column, mask

_SPACERS = " '’\u2009\u202f"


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

    def __init__(self, column: Column) -> None:
        self.blank = column.blank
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

    def read(self, notation: Notation, votes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
        """Values and flaws. The setting decides the mark, or else the `votes` if they are unanimous."""
        mark = notation.decimal or ("," if votes[","] > votes["."] else ".")
        values = self.under[mark].copy()
        flaws = np.zeros(len(values), np.int8)
        flaws[np.isnan(values)] = Flaw.OTHER_MARK
        flaws[~self.legible] = Flaw.TEXT
        flaws[self.blank] = Flaw.BLANK
        flaws[np.isinf(values)] = Flaw.INFINITE
        if notation.decimal is None:
            has_point = np.abs(self.under["."]) < np.abs(self.under[","])
            if len(votes) != 1:
                usual = notation.point_is_usual and not self.votes[","]
                flaws[self.ambiguous & ~(has_point & usual)] = Flaw.AMBIGUOUS
            elif mark == "," and notation.point_is_usual and not self.votes:
                flaws[has_point] = Flaw.AMBIGUOUS  # the delimiter and the other columns disagree
        values[flaws != Flaw.NONE] = np.nan
        return values, flaws


def _read(column: Column) -> dict[str, np.ndarray]:
    values = np.full(len(column.blank), np.nan) if column.stored is None else column.stored
    under = {".": values.copy(), ",": values.copy()}
    rows = np.flatnonzero(np.isnan(values) & ~column.blank)
    if len(rows):
        text = column.text if len(rows) == len(values) else column.text.take(rows)
        if not pc.all(pc.string_is_ascii(text)).as_py():  # full-width digits, and the true minus sign
            text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
        if pc.all(pc.ascii_is_decimal(text)).as_py():
            under["."][rows] = under[","][rows] = text.cast(pa.float64()).to_numpy()
        else:
            under["."][rows] = _parse(text, ".", ",")
            under[","][rows] = _parse(text, ",", ".")
    return under


def _parse(text: pa.Array, mark: str, separator: str) -> np.ndarray:
    """Thousands come in threes, or as in India (12,34,567)."""
    values = np.full(len(text), np.nan)
    between = f"[{separator}{_SPACERS}]"
    plain = mask(pc.match_substring_regex(text, rf"^[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?$"))
    values[plain] = _floats(text.filter(plain), mark)
    if not plain.all():
        groups = rf"[1-9]\d?(\d?({between}\d\d\d)+|([{separator}]\d\d)+[{separator}]\d\d\d)"
        grouped = mask(pc.match_substring_regex(text, rf"^[+-]?{groups}([{mark}]\d*)?$"))
        values[grouped] = _floats(pc.replace_substring_regex(text.filter(grouped), between, ""), mark)
    return values


def _floats(text: pa.Array, mark: str) -> np.ndarray:
    pointed = text if mark == "." else pc.replace_substring(text, mark, ".")
    return np.asarray(pointed.cast(pa.float64()).to_numpy(), float)
