"""Labels, numbers and the names of measures, as a reader sees them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import accumulate
from numbers import Real
from typing import Any
from unicodedata import east_asian_width

import numpy as np
import pandas as pd

from rbsm_opt.core.units import A_YEAR, Units

# Control characters, those that reverse the text after them, and those that no file can hold.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")

# The measures of a land model, by the names that results give them. Any other is a bare number.
SUMS = "welfare", "benefit", "gain", "gain_per_agent", "outlay", "land_value", "rent_of_stock"
PRICES = "rent", "mean_rent", "income", "subsidy", "shadow_price", "scarcity_rent", "total_profit"
SHARES = "burden", "rent_burden", "above_limit", "vacancy", "share", "dissimilarity"
FORMS = dict.fromkeys((*SUMS, *PRICES, "rent_rmse", "largest_rent_gap"), "money")
FORMS |= dict.fromkeys((*SHARES, "misplaced", "misplaced_by_zone", "percent_error"), "share")
PRESENT_VALUES = dict.fromkeys(SUMS, "present value")  # the forms of a whole path
TITLES = {"agents": "{agents}", "units": "{units}", "new_units": "{units} built", "count": "number"}
TITLES |= {name: f"{{units}} {name}" for name in ("built", "demolished", "vacant")}
TITLES |= {name: f"{name} {{agents}}" for name in ("observed", "forecast", "misplaced")}
TITLES |= {"rent": "mean rent", "income": "mean income", "burden": "rent burden"}
TITLES |= {"gain_per_agent": "gain for each", "error": "error in {agents}", "binding": "limits that bind"}
TITLES |= {"outlay": "public outlay", "rent_of_stock": "rent of the {units} that stood"}
HEADINGS = {"base": "baseline", "changed": "with the change", "optimum": "with the policy"}
HEADINGS |= {"lower": "at least", "upper": "at most"}
CLUSTERS = "Clusters"  # the heading of the measures that are of one cluster


def plain(text: object) -> str:
    """One line, with what cannot be printed spelled out."""
    line = re.sub("[\t\r\n]+", " ", str(text))
    return UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), line)


def joined(between: str, *parts: object) -> str:
    """Without the parts that are blank."""
    return between.join(filter(None, map(str, parts)))


def label(key: object, most: int = 34) -> str:
    """A label, or the labels of one row, cut in the middle to the width of `most` letters."""
    text = plain(joined(", ", *key) if isinstance(key, tuple) else key)
    widths = [2 if east_asian_width(letter) in "WF" else 1 for letter in text]
    if sum(widths) <= most:
        return text
    head, tail = (sum(width < most / 2 for width in accumulate(side)) for side in (widths, widths[::-1]))
    return f"{text[:head]}…{text[len(text) - tail :]}"


def number(value: Any, digits: int = 4) -> str:
    """So many digits, or all before the point. Only what is as small as a rounding error has an exponent."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if value and not 1e-7 <= abs(value) < 1e15:
        return f"{value:.1e}"
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{Decimal(f'{value + 0.0:.{digits}g}'):,f}"


def cell(value: Any, digits: int = 5) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return number(value, max(digits, 4) if 10 <= abs(float(value)) < 100 else digits)  # with its cents
    return "" if value is None or value is pd.NA else plain(value)


def of_all(shown: int, size: int, which: str) -> str:
    """The sentence that admits to a selection, as ' Shown: 15 of 212, the highest.'"""
    return f" Shown: {shown:,} of {size:,}, {which}." if shown < size else ""


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """With plain words for headings, which must be ours and not the user's."""
    return table.rename(columns=lambda name: HEADINGS.get(name, name.replace("_", " ")))


@dataclass(frozen=True)
class Measure:
    """Something that a land model has numbers for. They are in the model's money, and shares are of 1.

    Its form is "money" that recurs as a rent does, an "amount" that does not, a "present value" or a "share";
    or else what it counts, "agents" or "units". Without one, it is a bare number.
    """

    name: str  # in files: "rent". A policy's outcome may have details: "rent_burden (low)"
    units: Units = field(compare=False)
    of: str = ""  # the submarket; or under a heading, the cluster, regulation or instrument
    heading: str = ""  # under which a menu lists it
    like: str = ""  # the measure whose title and form it takes
    form: str | None = None  # if not that which goes with its name

    @property
    def kind(self) -> str:
        return (self.like or self.name).partition(" ")[0]

    @property
    def title(self) -> str:
        """Such as "Homes built"."""
        submarket = self.units.submarkets.get(self.of, "") if self.heading else self.of
        nouns = {of: self.units.noun(submarket, of) for of in ("agents", "units")}
        text = TITLES[self.kind].format_map(nouns) if self.kind in TITLES else self.kind.replace("_", " ")
        details = (self.like or self.name).removeprefix(self.kind)
        details = re.sub(r"(?<=\()[^()]*(?=\))", lambda found: self.units.name("agent", found[0]), details)
        return text[:1].upper() + text[1:] + details

    def _reading(self) -> tuple[str, float]:
        units, form = self.units, FORMS.get(self.kind, "") if self.form is None else self.form
        if form == "present value":  # which counts one rent a year
            return joined(" in ", units.symbol, form), units.scale * A_YEAR[units.period or "year"]
        if form in ("agents", "units"):
            return units.noun(self.of, form), 1.0
        sums = {"money": (units.heading, units.scale), "amount": (units.symbol, units.scale)}
        return ("%", 100.0) if form == "share" else sums.get(form, ("", 1.0))

    @property
    def unit(self) -> str:
        """Such as "$ a year". There is none where the title says what is counted."""
        return self._reading()[0]

    @property
    def factor(self) -> float:
        """From the model's numbers to the `unit`."""
        return self._reading()[1]

    @property
    def stated(self) -> str:
        """For an axis or a column: "Mean rent, $ a year"."""
        return joined(", ", self.title, self.unit)

    def __str__(self) -> str:
        """For a menu: "Mean rent: homes", but not "Households: homes"."""
        key = {"": "submarket", CLUSTERS: "agent"}.get(self.heading, "")
        is_named = not self.heading and self.title != Measure(self.name, self.units, like=self.like).title
        return joined(": ", self.title, "" if is_named else self.units.name(key, self.of))


def stated(table: pd.DataFrame, units: Units, of: str = "", forms: Mapping[str, str] = {}) -> pd.DataFrame:
    """A table with a column for each measure `of` a submarket: in their units, and with readable names.

    Where the columns have several levels, the measure is the first.
    """
    measures = [Measure(name, units, of, form=forms.get(name)) for name in table.columns.get_level_values(0)]
    scaled = table * [one.factor for one in measures]
    return units.named(scaled.rename(columns={one.name: one.stated for one in measures}, level=0))
