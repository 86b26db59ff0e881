"""How names are compared and quoted."""

import re
import unicodedata
from functools import lru_cache

from rbsm_opt.errors import one_line

# Columns that hold labels in every table of format 1. They help to find the header below a title,
# and a label such as census tract 101.02 says nothing about the file's decimal mark.
KEY_COLUMNS = frozenset({"agent", "buyer", "category", "good", "regulation", "supplier", "type", "zone"})
# How a row that is a comment or a note begins, in the syntax that both `re` and RE2 read.
COMMENT = r"^(#|//|/\*|--|%|\*|!|;|REM\s|<!--)"
NOTE_WORDS = (
    r"(data )?sources?|(foot)?notes?|n\.?b\.?|remarks?|comments?|fuentes?|notas?|fonte|quellen?"
    r"|anmerkung(en)?|hinweis|remarques?|bron|(last )?updated|出典|出所|資料|注|備考"
)
NOTE = rf"(?i)^([(\[]?({NOTE_WORDS})\s*\d?\s*[:：)）]|©|※|copyright\b)"
_NOTE_COLUMN = re.compile(
    r"(?<![a-z])((foot)?note|comment|remark|source|description|desc|reference|ref|citation|explanation|memo"
    r"|url|link|author|name|label|title|nota|comentario|observacione?|fuente|fonte|nombre|bemerkung(en)?"
    r"|anmerkung(en)?|kommentar|quelle|remarque|commentaire)s?(?![a-z])|備考|注記|出典|メモ"
)


def is_note(header: str) -> bool:
    """Whether a column's name says that it is for people to read."""
    return bool(_NOTE_COLUMN.search(column_key(header)))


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


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, on one line and short."""
    shown = one_line(str(text)[:61])
    return f"'{shown[:60]}...'" if len(shown) > 60 else f"'{shown}'"
