"""Charts with a named row for each key: bars, stacked bars, dots and ranges.

They are plain data. A page sets them in HTML, where labels wrap and matplotlib need not be imported, which
takes longer than all the rest of a land market's report. `charts.figure_of` draws them for a paper.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from rbsm_opt.report.labels import label, number
from rbsm_opt.report.page import ROWS, render

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#f0e442", "#22282e"
BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, INK = COLOURS
GREY, FAINT = "#9aa3ab", "#e4e7ea"
MARKERS = dict(zip("osD^vPX*", "●■◆▲▼✚✖★", strict=True))  # matplotlib's, and the page's


class Marks(NamedTuple):
    """A bar in each row; or without `starts`, a dot."""

    ends: pd.Series
    starts: Any
    colour: Any  # one, or one for each row
    height: float = 0.7  # of a row
    name: Any = ""  # in the legend
    marker: str = ""


class Rows(NamedTuple):
    panels: Mapping[str, Sequence[Marks]]  # side by side, by title
    measure: str
    numbered: bool = False  # whether each bar has its number
    legend: str = ""  # what the marks' names are
    side: str = ""  # what the rows' names are

    @property
    def first(self) -> Sequence[Marks]:
        """The panel that gives the rows' names and the legend."""
        return next(iter(self.panels.values()))

    @property
    def limits(self) -> tuple[float, float]:
        """With room for the marks and their numbers. Bars that start at 0 stand on the edge."""
        every = [marks for panel in self.panels.values() for marks in panel]
        values = np.concatenate([np.r_[one.ends, [] if one.marker else one.starts] for one in every])
        low, high = np.nanmin(values), np.nanmax(values)
        room = (0.18 if self.numbered else 0.04) * (high - low or abs(high) or 1.0)
        return low - room if low or self.first[-1].marker else 0.0, high + room

    def html(self, title: str) -> Markup:
        low, high = self.limits
        least = (high - low) / (7 if len(self.panels) == 1 else 4)
        step = next(x for x in 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10]) if x >= least)
        ticks = step * np.arange(np.ceil(low / step), high / step) + 0.0

        def place(value: float) -> str:
            return f"{100 * (value - low) / (high - low):.2f}%"

        tools = {"place": place, "label": label, "number": number, "glyphs": MARKERS}
        return render("rows.html", **tools, chart=self, title=title, ticks=ticks)


def largest(values: pd.Series, most: int = ROWS) -> pd.Series:
    """The values furthest from 0, in their own order."""
    return values.iloc[np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:most])]


def bars(values: pd.Series, measure: str) -> Rows:
    """Blue above 0 and red below, each with its number."""
    return Rows({"": [Marks(values, 0 * values, [BLUE if x >= 0 else RED for x in values])]}, measure, True)


def stacked(table: pd.DataFrame, colours: Sequence[str]) -> list[Marks]:
    """A panel in whose rows the columns lie end to end."""
    ends = table.cumsum(axis=1)
    return [Marks(ends[key], ends[key] - table[key], colours[n], name=key) for n, key in enumerate(table)]


def dots(table: pd.DataFrame, measure: str, *spans: Marks) -> Rows:
    """A mark for each column in each row, over any spans. Columns with names get a legend."""
    styled = zip(table.items(), COLOURS, MARKERS, strict=False)
    marks = [Marks(column, None, colour, name=key, marker=marker) for (key, column), colour, marker in styled]
    return Rows({"": [*spans, *marks]}, measure)


def ranges(table: pd.DataFrame, measure: str) -> Rows:
    """From the least of each row to the most."""
    return dots(table, measure, Marks(table.max(axis=1), table.min(axis=1), "#c5ccd3", 0.25))
