"""How names and labels are compared and quoted."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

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
