"""The look of every plot, and the kinds of chart that the pages share.

A chart takes labelled tables and knows no economics. Matplotlib's settings are changed only while one is
drawn, inside `styled`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from io import BytesIO
from itertools import cycle
from math import ceil
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts, fontManager
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from rbsm_opt.report.page import ROWS, TEMPLATES, label, number

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#f0e442", "#22282e"
BLUE, ORANGE, GREEN, RED, SKY, PINK, YELLOW, INK = COLOURS
GREY, FAINT = "#9aa3ab", "#e4e7ea"
MARKERS = "osD^vPX*"
WIDTH = 8.0  # inches
MOST_MARKS = 1000  # beyond which marks become a picture, while the text around them stays text

# Families with Japanese glyphs on Linux, macOS and Windows, and how their files are named.
FAMILIES = (
    *("Noto Sans CJK JP", "Noto Sans JP", "Source Han Sans JP", "IPAexGothic", "IPAGothic", "TakaoGothic"),
    *("Hiragino Sans", "Arial Unicode MS", "Yu Gothic", "Meiryo", "MS Gothic", "Droid Sans Fallback"),
)
FONT_FILES = re.compile("NotoSans(CJK|JP).*Regular|SourceHanSans.*Regular|ipa(ex)?g|TakaoGothic")

Panels = Mapping[str, Any]  # a table for each, by its title

_drawing = RLock()  # matplotlib's settings are shared by all threads


@contextmanager
def styled(fonts: Sequence[str] = ()) -> Iterator[None]:
    """Our settings over matplotlib's defaults, whatever the user's are."""
    own = {"font.family": ["DejaVu Sans", *fonts]}
    with _drawing, matplotlib.style.context(["default", TEMPLATES / "plots.mplstyle", own]):
        yield


@cache
def local_fonts() -> list[str]:
    """A font of this machine for the glyphs that matplotlib's own lacks, if there is one."""
    if not _listed_fonts():  # matplotlib lists the fonts once, and misses those installed since
        for path in (path for path in findSystemFonts() if FONT_FILES.match(Path(path).name)):
            with suppress(OSError, RuntimeError):
                fontManager.addfont(path)
    return _listed_fonts()[:1]


def _listed_fonts() -> list[str]:
    names = {font.name for font in fontManager.ttflist if Path(font.fname).exists()}
    return [family for family in FAMILIES if family in names]


class Chart(Figure):
    """A figure that a notebook can show, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 110) -> bytes:
    figure.savefig(image := BytesIO(), format="png", dpi=dpi)
    return image.getvalue()


def canvas(height: float, panels: int = 1, tiers: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Chart(figsize=(WIDTH, height), layout="constrained")
    for axes in figure.subplots(tiers, panels, squeeze=False, **options).flat:
        axes.tick_params(length=0, pad=5, labelsize=9, labelcolor=INK)
        for axis in axes.xaxis, axes.yaxis:
            numbered(axis, 6 if panels == 1 else 4)
    return figure, figure.axes


def numbered(axis: Axis, most: int = 6, whole: bool = False) -> None:
    """Ticks with thousands separators, and never a factor at the end of the axis."""
    fewest = 1 if whole else 2  # or a short axis of whole numbers would get fractions
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=fewest))
    axis.set_major_formatter(lambda value, _: f"{value:,.11g}" if abs(value) > 1e-15 else "0")


def _in_powers(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis. Matplotlib's own powers and minor ticks are slow to draw."""
    low, high = axis.get_data_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:,.11g}")


def spaced(items: Any, most: int) -> Any:
    """The first, and every so many after it."""
    return items[:: ceil(len(items) / most)]


def largest(values: pd.Series, most: int = ROWS) -> pd.Series:
    """The values furthest from 0, in their own order."""
    return values.iloc[np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:most])]


def legend(figure: Figure, handles: Sequence[Any], keys: Iterable[Any], title: str | None = None) -> Figure:
    """The figure, grown to hold a legend above the chart."""
    texts = [label(key) for key in keys]
    widest = max(len(text.encode()) for text in texts)  # in bytes, so that wide letters count for more
    tiers = ceil(len(texts) / max(2, 100 // (6 + widest)))
    columns, title = ceil(len(texts) / tiers), title and label(title, 80)
    made = figure.legend(handles, texts, loc="outside upper center", ncols=columns, title=title)
    for mark in made.get_lines():
        mark.set(markersize=max(mark.get_markersize(), 5), markeredgewidth=1)  # even in a crowded chart
    figure.set_figheight(figure.get_figheight() + 0.22 * (tiers + bool(title)) + 0.1)
    return figure


# Charts with a named row for each key


def rows(keys: Sequence[Any] | pd.Index, measure: str, panels: int = 1) -> tuple[Figure, list[Axes]]:
    height = (0.8 if panels == 1 else 1.05) + 0.23 * max(len(keys), 3)
    figure, row = canvas(height, panels, sharex=True, sharey=True)
    row[0].set_yticks(range(len(keys)), [label(key) for key in keys])
    for axes in row:
        axes.set(xlabel=label(measure, 90), ylim=(len(keys) - 0.4, -0.6))
        axes.grid(axis="x")
        axes.spines["left"].set_visible(False)
    return figure, row


def strips(axes: Axes, starts: Any, ends: Any, colour: Any, height: float = 0.7) -> PolyCollection:
    """A bar in each row. One collection draws many times faster than `barh`."""
    spans, half = enumerate(zip(starts, ends, strict=True)), height / 2
    corners = [[(a, y - half), (b, y - half), (b, y + half), (a, y + half)] for y, (a, b) in spans]
    axes.add_collection(made := PolyCollection(corners, facecolors=colour, linewidths=0))
    axes.autoscale_view(scaley=False)
    return made


def bars(values: pd.Series, measure: str) -> Figure:
    """Blue above 0 and red below, each with its number."""
    figure, (axes,) = rows(values.index, measure)
    strips(axes, 0 * values, values, [BLUE if value >= 0 else RED for value in values])
    for row, value in enumerate(values):
        text, side = (f"{number(value)}\xa0", "right") if value < 0 else (f"\xa0{number(value)}", "left")
        axes.text(value, row, text, ha=side, va="center", fontsize=8.5, in_layout=False)
    low, high = min(values.min(), 0), max(values.max(), 0)
    room = 0.18 * (high - low) or 1.0
    axes.set_xlim(low - room if low else 0, high + room)
    axes.axvline(0, color=GREY, linewidth=0.8)
    return figure


def stacked(panels: Panels, measure: str, colours: Any, title: str | None = None) -> Figure:
    """In each row the columns lie end to end."""
    figure, row = rows(next(iter(panels.values())).index, measure, len(panels))
    for axes, (name, table) in zip(row, panels.items(), strict=True):
        ends = table.cumsum(axis=1)
        handles = [strips(axes, ends[key] - table[key], ends[key], colours[n]) for n, key in enumerate(table)]
        axes.set_title(name)
    row[0].set_xlim(left=0)
    return legend(figure, handles, table.columns, title)


def dots(table: pd.DataFrame, measure: str, *spans: tuple[Any, ...]) -> Figure:
    """A mark for each column in each row, over the `strips` of any spans. Columns with names get a legend."""
    figure, (axes,) = rows(table.index, measure)
    for span in spans:
        strips(axes, *span)
    axes.yaxis.grid(not spans)
    for n, (_, column) in enumerate(table.items()):
        axes.plot(column.to_numpy(), range(len(table)), MARKERS[n], color=COLOURS[n], ms=max(7.5 - 2 * n, 5))
    return legend(figure, axes.lines, table.columns) if any(table.columns) else figure


def ranges(table: pd.DataFrame, measure: str, plural: str) -> Figure:
    """From the first column to the last. Too many rows to name are drawn by rank, the highest first."""
    if len(table) <= ROWS:
        return dots(table, measure, (table.min(axis=1), table.max(axis=1), "#c5ccd3", 0.25))
    figure, (axes,) = canvas(3.0)
    ends = table.sort_values(list(table.columns[::-1]), ascending=False).to_numpy().T
    rank, many = np.arange(1, len(table) + 1), len(table) > MOST_MARKS
    axes.fill_between(rank, ends[0], ends[-1], color=FAINT, step="mid", linewidth=0, rasterized=many)
    for n, end in enumerate(ends):
        axes.plot(rank, end, MARKERS[n], color=COLOURS[n], ms=3.4 - 1.2 * n, mew=0, rasterized=many)
    axes.set(xlabel=f"{len(table):,} {plural}, the highest first", ylabel=measure, xlim=(0, len(table) + 1))
    axes.grid(axis="y")
    return legend(figure, axes.lines, table.columns)


# Charts with two axes of numbers


def lines(panels: Panels, colours: Any = COLOURS, title: str | None = None, **settings: Any) -> Figure:
    """A line for each column. A dictionary of Series will do for a table.

    The first panel gives the legend, unless its one line has no name. `settings` go to each `Axes.set`.
    Marks differ in size, so that those which coincide all show.
    """
    figure, row = canvas(2.8, len(panels))
    for axes, (name, curves) in zip(row, panels.items(), strict=True):
        for n, (key, colour, marker) in enumerate(zip(curves, cycle(colours), cycle(MARKERS))):
            curve, dashes = curves[key].astype(float), "-" if n < len(MARKERS) else "--"
            size, every = 4 + 4 * (1 - (n + 1) / len(curves.keys())), max(len(curve) // 12, 1)
            axes.plot(curve, marker + dashes, color=colour, mfc="none", ms=size, markevery=every)
        axes.set(title=name, **settings)
        axes.grid(axis="y")
        for axis in (axis for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
            _in_powers(axis)
    keys = list(next(iter(panels.values())))
    return legend(figure, row[0].lines, keys, title) if any(map(str, keys)) else figure


def against(panels: Panels) -> Figure:
    """For each measure, its table's later columns against the first, which was observed."""
    figure, row = canvas(3.6, len(panels))
    for axes, (measure, table) in zip(row, panels.items(), strict=True):
        for n in range(table.shape[1] - 1):
            points = table.iloc[:, [0, n + 1]].dropna().to_numpy(float)
            size = 1.5 if (many := len(points) > MOST_MARKS) else 6.0 if len(points) < 150 else 3.0
            style: dict[str, Any] = {"mfc": "none", "mew": size / 6, "zorder": 1.9} if n else {"mew": 0}
            axes.plot(*points.T, MARKERS[n], color=COLOURS[n], ms=size, rasterized=many, **style)
        span = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
        axes.plot(span, span, color=GREY, linewidth=0.9, zorder=1)  # a perfect fit
        axes.set(xlim=span, ylim=span, xlabel=f"Observed {measure}", ylabel=f"Model's {measure}")
        axes.grid()
    return legend(figure, axes.lines[:-1], table.columns[1:])
