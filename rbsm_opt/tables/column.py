"""One column of cells, each of them text, a number or blank."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Collection, Sequence
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rbsm_opt.core.formats import as_text, whole

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
FEW = 2_000  # distinct texts, which take less time to search than a pattern takes to compile


class Column:
    """Cells as `text`, and as `stored` numbers where the source keeps numbers (NaN elsewhere)."""

    def __init__(self, text: pa.Array | None, stored: np.ndarray | None = None) -> None:
        self._text = text
        self.stored = stored
        self.fault: str | None = None  # why the column cannot be used, should anything read it

    @classmethod
    def of_text(cls, cells: pa.Array | Sequence[str]) -> Column:
        text = cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())
        return cls(_tidy(text))

    @classmethod
    def of_objects(cls, cells: Sequence[Any]) -> Column:
        stored = np.array([float(cell) if _is_number(cell) else np.nan for cell in cells], float)
        return cls(_tidy(pa.array([as_text(cell) for cell in cells], pa.string())), stored)

    @classmethod
    def of_series(cls, series: pd.Series) -> Column:
        kinds = pd.api.types
        if isinstance(series.dtype, pd.SparseDtype):
            series = pd.Series(np.asarray(series))
        if kinds.is_float_dtype(series):
            return cls(None, series.to_numpy(float, na_value=np.nan, copy=True))
        if kinds.is_integer_dtype(series):  # identifiers may have more digits than a float
            return cls(_texts(series), series.to_numpy(float, na_value=np.nan, copy=True))
        if kinds.infer_dtype(series) == "string":
            return cls.of_text(_texts(series))
        return cls.of_objects(series.tolist())

    @classmethod
    def joined(cls, columns: Sequence[Column]) -> Column:
        """One below the other."""
        stored = np.concatenate(
            [np.full(len(c.blank), np.nan) if c.stored is None else c.stored for c in columns]
        )
        if all(column._text is None for column in columns):
            return cls(None, stored)
        return cls(pa.concat_arrays([column.text for column in columns]), stored)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the source keeps every cell as a number."""
        return self.stored is not None and bool((self.blank | ~np.isnan(self.stored)).all())

    @property
    def text(self) -> pa.Array:
        if self._text is None:
            assert self.stored is not None
            distinct, where = np.unique(self.stored, return_inverse=True)
            self._text = pa.array([as_text(x) for x in distinct.tolist()], pa.string()).take(where)
        return self._text

    @cached_property
    def blank(self) -> np.ndarray:
        if self._text is None and self.stored is not None:
            return np.isnan(self.stored)
        return mask(pc.equal(self.text, ""))

    @cached_property
    def coded(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct texts in order of appearance, and each cell's position among them."""
        texts, codes = self._dictionary
        return texts.to_numpy(zero_copy_only=False), codes

    @cached_property
    def _dictionary(self) -> tuple[pa.Array, np.ndarray]:
        coded = self.text.dictionary_encode()
        return coded.dictionary, coded.indices.to_numpy()

    def matches(self, pattern: str, *, numbers: bool = False) -> np.ndarray:
        """Where a regular expression, in RE2's syntax, is found. Stored numbers count only if asked."""
        if self.is_numeric and not numbers:
            return np.zeros(len(self.blank), bool)
        texts, codes = self._dictionary
        return matching(texts, pattern)[codes]

    def among(self, words: Collection[str]) -> np.ndarray:
        """Which cells are one of these lower-case words, in any case."""
        if self.is_numeric:
            return np.zeros(len(self.blank), bool)
        texts, codes = self._dictionary
        if len(texts) <= FEW:
            return np.array([text in words for text in self._lower], bool)[codes]
        return mask(pc.is_in(pc.utf8_lower(texts), pa.array(list(words), pa.string())))[codes]

    @cached_property
    def _lower(self) -> list[str]:
        return pc.utf8_lower(self._dictionary[0]).to_pylist()

    def take(self, rows: np.ndarray) -> Column:
        taken = Column(
            None if self._text is None else self._text.take(rows),
            None if self.stored is None else self.stored[rows],
        )
        taken.fault = self.fault
        return taken

    def blanked(self, cells: np.ndarray) -> Column:
        if not cells.any():
            return self
        stored = None if self.stored is None else np.where(cells, np.nan, self.stored)
        blanked = Column(pc.if_else(cells, "", self.text), stored)
        blanked.fault = self.fault
        return blanked


def tidy(text: str) -> str:
    """Text without the differences that nobody can see: outer spaces, and two spellings of 'é'."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def mask(flags: pa.Array) -> np.ndarray:
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def matching(texts: pa.Array, pattern: str) -> np.ndarray:
    """Where a regular expression, in RE2's syntax, is found. The array may be shared: do not change it."""
    if len(texts) <= FEW:
        return _matches(pattern, tuple(texts.to_pylist()))
    return mask(pc.match_substring_regex(texts, pattern))


@lru_cache(maxsize=512)
def _matches(pattern: str, texts: tuple[str, ...]) -> np.ndarray:
    """Remembered, since Arrow compiles the pattern at each call and `replace` reads the same labels again."""
    return mask(pc.match_substring_regex(pa.array(texts, pa.string()), pattern))


def _texts(series: pd.Series) -> pa.Array:
    text = whole(pa.array(series)).cast(pa.string())
    return text.fill_null("") if text.null_count else text


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float | int | Decimal | numbers.Real) and not isinstance(cell, bool)


def _tidy(text: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return pc.ascii_trim_whitespace(text)
    coded = text.dictionary_encode()
    return pa.array([tidy(cell) for cell in coded.dictionary.to_pylist()], pa.string()).take(coded.indices)
