"""Labels, numbers and the names of measures, as a reader sees them."""

import re
from dataclasses import dataclass, field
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
MONEY = *SUMS, "rent", "mean_rent", "income", "subsidy", "shadow_price", "scarcity_rent", "total_profit"
SHARES = "burden", "rent_burden", "above_limit", "vacancy", "share", "dissimilarity"
ERRORS = "misplaced", "misplaced_by_zone", "percent_error"  # which are shares too
COUNTS = {"agents": "{agents}", "units": "{units}", "new_units": "{units} built", "count": "number"}
COUNTS |= {name: f"{{units}} {name}" for name in ("built", "demolished", "vacant")}
COUNTS |= {name: f"{name} {{agents}}" for name in ("observed", "forecast", "misplaced")}
MEANS = {"rent": "mean rent", "mean_rent": "mean rent", "income": "mean income"}
TITLES = (
    COUNTS
    | MEANS
    | {"burden": "rent burden", "gain_per_agent": "gain for each", "error": "error in {agents}"}
)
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
    """So many digits, or all before the point."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "-∞"
    if value == 0 or 1e-4 <= abs(value) < 1e15:
        return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value + 0:,.{digits}g}"
    return f"{value:.1e}"


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return number(value, 5 if abs(float(value)) >= 1 else 4)
    return "" if value is None or value is pd.NA else plain(value)


def of_all(shown: int, size: int, which: str) -> str:
    """The sentence that admits to a selection, as ' Shown: 15 of 212, the highest.'"""
    return f" Shown: {shown:,} of {size:,}, {which}." if shown < size else ""


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """With spaces in the headings, which must be ours and not the user's."""
    return table.rename(columns=lambda name: name.replace("_", " "))


@dataclass(frozen=True)
class Measure:
    """Something that a land model has numbers for. They are in the model's money, and shares are of 1."""

    name: str  # in files: "rent". A policy's outcome may have details: "rent_burden (low)"
    units: Units = field(compare=False)
    of: str = ""  # the submarket; or under a heading, the cluster, regulation or instrument
    heading: str = ""  # under which a menu lists it
    like: str = ""  # the measure whose title and unit it takes
    whole_path: bool = False  # whether sums of money are present values, which count one rent a year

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
        details = re.sub(r"(?<=\().*(?=\))", lambda found: self.units.name("agent", found[0]), details)
        return text[:1].upper() + text[1:] + details

    @property
    def unit(self) -> str:
        """Such as "$ a year". A count has none, as its title says what is counted."""
        if self.whole_path and self.kind in SUMS:
            return joined(" in ", self.units.symbol, "present value")
        return "%" if self.kind in SHARES + ERRORS else self.units.heading if self.kind in MONEY else ""

    @property
    def factor(self) -> float:
        """From the model's numbers to the `unit`."""
        rents = A_YEAR[self.units.period or "year"] if self.whole_path and self.kind in SUMS else 1
        return 100.0 if self.unit == "%" else rents * self.units.scale if self.kind in MONEY else 1.0

    @property
    def stated(self) -> str:
        """For an axis or a column: "Mean rent, $ a year"."""
        return joined(", ", self.title, self.unit)

    def __str__(self) -> str:
        """For a menu: "Mean rent: homes", but not "Households: homes"."""
        key = {"": "submarket", CLUSTERS: "agent"}.get(self.heading, "")
        is_named = not self.heading and self.title != Measure(self.name, self.units, like=self.like).title
        return joined(": ", self.title, "" if is_named else self.units.name(key, self.of))


def stated(table: pd.DataFrame, units: Units, of: str = "", whole_path: bool = False) -> pd.DataFrame:
    """A table with a column for each measure `of` a submarket: in their units, and with readable names."""
    measures = [Measure(name, units, of, whole_path=whole_path) for name in table.columns]
    scaled = table * [one.factor for one in measures]
    return units.named(scaled.set_axis([one.stated for one in measures], axis=1))


def stated_rows(table: pd.DataFrame, units: Units, of: str = "", whole_path: bool = False) -> pd.DataFrame:
    """As `stated`, for a table whose rows have the measure as their first label."""
    measures = [Measure(name, units, of, whole_path=whole_path) for name in table.index.get_level_values(0)]
    scaled = table.mul([one.factor for one in measures], axis=0)
    return scaled.rename(index={one.name: one.stated for one in measures}, level=0)
