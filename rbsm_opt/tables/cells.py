"""A column of cells, and how names and labels are compared."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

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
TEXT = pa.large_string()  # as pandas keeps it
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}


@lru_cache(maxsize=4096, typed=True)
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
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", str(name)).strip().casefold())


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
    listed = pa.array(known.array).tolist()  # far quicker than the index's own `tolist`
    places = {label: i for i, label in enumerate(listed)}
    if any(label not in places and label[-1:].isdigit() for label in labels):
        plain = {without_decimals(str(label)): i for label, i in places.items()}
        if len(plain) == len(places):
            places, labels = plain, list(map(without_decimals, labels))
    return np.array([places.get(label, -1) for label in labels], np.intp)


def without_decimals(label: str) -> str:
    """'7' for 7.0, which is how pandas writes a column of whole numbers that has a blank."""
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", label)


def first(wrong: np.ndarray) -> list[int]:
    """The first position where this holds, if there is one. `for row in first(...)` complains just once."""
    return wrong.nonzero()[0][:1].tolist()


def repeated(positions: np.ndarray) -> list[int]:
    """The first position that `matched` found twice, if there is one."""
    return first(np.bincount(positions[positions >= 0]) > 1)


def remedy_for(label: str, known: pd.Index) -> str:
    """For a label that is not known."""
    if label.isdecimal() and (twins := [k for k in known if str(k).lstrip("0") == label.lstrip("0")]):
        remedy = "A spreadsheet drops them, or only shows them: keep such labels as text in every table."
        return f"There is {quoted(twins[0])}, but leading zeros count. {remedy}"
    return "If the row is a total, remove it." if TOTAL.search(label) else suggestion(label, known)


@dataclass(frozen=True, eq=False)
class Column:
    """Cells that never change, so that what is found out about them is kept."""

    numbers: np.ndarray  # those that the source keeps as numbers, and NaN for the other cells
    text: pa.Array | None = None  # every cell, with '' for a blank; None if there are only numbers

    @classmethod
    def of(cls, cells: pa.Array | pd.Series | pd.Index) -> Column:
        """A tidy copy of a column of text, of numbers, or of both, as a workbook may have them."""
        is_arrow = isinstance(cells, pa.Array)
        if (kind := "string" if is_arrow else pd.api.types.infer_dtype(cells)) == "string":
            text = whole(cells if is_arrow else pa.array(cells.array, TEXT, from_pandas=True))
            text = pc.ascii_trim_whitespace(text.fill_null("") if text.null_count else text)
            if not text.buffers()[2].to_pybytes().isascii():
                coded = text.dictionary_encode()
                text = pa.array(map(tidy, coded.dictionary.tolist()), TEXT).take(coded.indices)
            return cls(np.full(len(text), np.nan), text)
        if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
            numbers = cells.to_numpy(float, na_value=np.nan, copy=True)
            if kind != "integer" or not (np.abs(numbers) >= 2**53).any():  # identifiers may have more digits
                return cls(numbers)
        items = [float(cell) if _is_number(cell) else tidy(cell) for cell in cells.tolist()]
        numbers = np.array([np.nan if isinstance(item, str) else item for item in items], float)
        has_text = any(item and isinstance(item, str) for item in items)
        return cls(numbers, pa.array(map(as_text, items), TEXT) if has_text else None)

    @classmethod
    def joined(cls, parts: Sequence[Column]) -> Column:
        numbers = np.concatenate([part.numbers for part in parts])
        if all(part.text is None for part in parts):
            return cls(numbers)
        return cls(numbers, pa.concat_arrays([part.text or pa.array(part.labels, TEXT) for part in parts]))

    @cached_property
    def coded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's position among the distinct labels, and those in order of appearance."""
        coded = (self.text or pa.array(self.numbers + 0.0)).dictionary_encode()  # no negative zero
        return coded.indices.to_numpy(), np.array(list(map(as_text, coded.dictionary.tolist())), object)

    @property
    def labels(self) -> np.ndarray:
        codes, distinct = self.coded
        return distinct[codes]

    @cached_property
    def blank(self) -> np.ndarray:
        return np.isnan(self.numbers) if self.text is None else pc.binary_length(self.text).to_numpy() == 0

    def __getitem__(self, row: int) -> str:
        return as_text(self.numbers[row]) if self.text is None else self.text[row].as_py()

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """The rows whose label passes a test."""
        codes, distinct = self.coded
        return np.array([bool(test(label)) for label in distinct], bool)[codes]

    def take(self, rows: np.ndarray) -> Column:
        return Column(self.numbers[rows], self.text and self.text.take(rows))

    def blanked(self, rows: np.ndarray) -> Column:
        return Column(np.where(rows, np.nan, self.numbers), self.text and pc.if_else(rows, "", self.text))


def _is_number(cell: Any) -> bool:
    is_exact = isinstance(cell, float | Decimal) or (isinstance(cell, Real) and abs(cell) < 2**53)  # type: ignore[operator]
    return is_exact and not isinstance(cell, bool) and not pd.isna(cell)
