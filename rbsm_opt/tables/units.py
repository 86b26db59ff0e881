"""A currency sign or a unit that a whole column shares, as in $1,950 or 30 m2."""

import re
from collections import Counter
from dataclasses import dataclass

from rbsm_opt.tables.column import Column

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥￥₹₩₪₫₱₺₽฿₦₴円元원]|USD|EUR|GBP|JPY|CHF|CLP|UF|MXN|BRL|COP|ARS|PEN|CAD|AUD|NZD|CNY|INR"
    r"|KRW|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|[Kk]r\.?|Rs\.?|Fr\.|S/\.?|zł|Kč|[Ee]uros?|dollars?|pesos?|yen)"
)
_PERIOD = r"(?:(?:/|per |a )\s?(?:mo|month|mes|Monat|mois|wk|week|yr|year|月)\.?|pcm|pw|p\.?[ma]\.?)"
_MEASURE = (
    r"(?:[ck]?m[2²]?|m\^2|㎡|平米|坪|畳|qm|sq\.? ?(?:m|ft|km|mi)\.?|ft[2²]?|sf"
    r"|square (?:feet|met(?:er|re)s)|ha|acres?|mi|miles?|min\.?|mins|minutes?|分|h|hours?|yrs?|years?|年|%)"
)
_MONEY = re.compile(rf"{_CURRENCY}\s?{_PERIOD}?")
_KNOWN = re.compile(rf".*{_CURRENCY}(?![a-z]{{2}}).*|{_MEASURE}|{_PERIOD}")
_CELL = re.compile(
    rf"([-+−]?)({_CURRENCY}?)\s*([-+−]?[.,]?\d(?:[\d.,'’\s]*\d)?)\s*"
    r"((?:[^\W\d_²³]|[$€£¥￥₹₩₪₫₱₺₽฿₦₴%°/㎡])[^\d]{0,20}(?:(?<=[mt^])[23])?)?"
)


@dataclass(frozen=True)
class Unit:
    """What the cells share, and the column without it."""

    text: str
    numbers: Column

    @property
    def is_money(self) -> bool:
        """Plain money, which has no third decimal, so that $1,950 and 1.950 € are thousands."""
        return bool(_MONEY.fullmatch(self.text))


def shared_unit(column: Column, *, raw: bool) -> Unit | None:
    """The unit of all cells that hold a digit.

    In `raw` data most of them will do, but it must be a known one, since 1BR and 2BR may be labels.
    """
    texts, codes = column.coded
    cells = [_CELL.fullmatch(text) if len(text) < 60 else None for text in texts]
    units = [(cell[2], cell[4] or "") if cell else None for cell in cells]
    has_digit = [any(map(str.isdigit, text[:60])) for text in texts]
    counts = Counter(units[code] for code in codes.tolist() if has_digit[code])
    [(unit, count)] = counts.most_common(1) or [(None, 0)]
    if unit is None or not any(unit) or count < (0.8 if raw else 1) * counts.total():
        return None
    if raw and not _KNOWN.fullmatch(" ".join(unit).strip()):
        return None
    bare = [
        cell[1] + cell[3] if cell and own == unit else text
        for text, cell, own in zip(texts, cells, units, strict=True)
    ]
    return Unit(" ".join(unit).strip(), Column.of_text(bare).take(codes))
