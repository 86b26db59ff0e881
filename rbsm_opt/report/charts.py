"""The plots that matplotlib draws: their look, and the kinds that the pages share.

A chart takes labelled tables and knows no economics. Matplotlib's settings are changed only while one is
drawn, inside `styled`.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from io import BytesIO, StringIO
from itertools import cycle
from math import ceil
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from rbsm_opt.report import rows
from rbsm_opt.report.labels import label, number, plain
from rbsm_opt.report.page import ROWS, TEMPLATES
from rbsm_opt.report.rows import COLOURS, FAINT, GREY, INK, MARKERS, Rows

WIDTH = 8.0  # inches
DPI = 170  # of marks too many to draw one by one
MOST_MARKS = 1000  # beyond which marks become a picture, while the text around them stays text

# Families with Japanese glyphs on Linux, macOS and Windows.
FAMILIES = (
    *("Noto Sans CJK JP", "Noto Sans JP", "Source Han Sans JP", "IPAexGothic", "IPAGothic", "TakaoGothic"),
    *("Hiragino Sans", "Arial Unicode MS", "Yu Gothic", "Meiryo", "MS Gothic", "Droid Sans Fallback"),
)

Panels = Mapping[str, Any]  # a table for each, by its title

_drawing = RLock()  # matplotlib's settings are shared by all threads


@contextmanager
def styled() -> Iterator[None]:
    """Our settings over matplotlib's defaults, whatever the user's are."""
    own = {"font.family": ["DejaVu Sans", *local_fonts()]}
    with _drawing, matplotlib.style.context(["default", TEMPLATES / "plots.mplstyle", own]):
        yield


@cache
def local_fonts() -> list[str]:
    """A font of this machine for the glyphs that matplotlib's own lacks, if there is one."""
    names = {font.name for font in fontManager.ttflist if Path(font.fname).exists()}
    return [family for family in FAMILIES if family in names][:1]


class Chart(Figure):
    """A figure that a notebook can show, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def html(self, title: str) -> Markup:
        """The labels in the SVG have < and > escaped, so no pattern here can match in one."""
        self.set_dpi(DPI)
        with styled(), warnings.catch_warnings(), matplotlib.rc_context({"svg.hashsalt": plain(title)}):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            FigureCanvasSVG(self).print_svg(svg := StringIO())  # unlike savefig, this draws only once
        ((box, marks),) = re.findall(r'(?s)viewBox="([^"]*)".*?(<g id="figure_1">.*)</svg>', svg.getvalue())
        marks = re.sub(r'<g id="[^"]*"', "<g", marks)  # the same in every figure, and an id must be unique
        return Markup(f'<svg viewBox="{box}" role="img" aria-label="{escape(plain(title))}">{marks}</svg>')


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


def legend(figure: Figure, handles: Sequence[Any], keys: Iterable[Any], title: str | None = None) -> Figure:
    """The figure, grown to hold a legend above the chart."""
    texts = [label(key, 44) for key in keys]
    widest = max(len(text.encode()) for text in texts)  # in bytes, so that wide letters count for more
    tiers = ceil(len(texts) / max(2, 100 // (6 + widest)))
    columns, title = ceil(len(texts) / tiers), title and label(title, 80)
    made = figure.legend(handles, texts, loc="outside upper center", ncols=columns, title=title)
    for mark in made.get_lines():
        mark.set(markersize=max(mark.get_markersize(), 5), markeredgewidth=1)  # even in a crowded chart
    figure.set_figheight(figure.get_figheight() + 0.22 * (tiers + bool(title)) + 0.1)
    return figure


# Charts with a named row for each key


def figure_of(chart: Rows | Figure) -> Figure:
    """One collection of bars draws many times faster than `barh`."""
    if isinstance(chart, Figure):
        return chart
    keys, handles = chart.first[0].ends.index, dict[Any, Any]()
    figure, row = named_rows(keys, chart.measure, len(chart.panels))
    for axes, (title, panel) in zip(row, chart.panels.items(), strict=True):
        for ends, starts, colour, height, name, marker in panel:
            if marker:
                (handles[name],) = axes.plot(ends.to_numpy(), range(len(keys)), marker, color=colour)
                continue
            spans, half = enumerate(zip(starts, ends, strict=True)), height / 2
            corners = [[(a, y - half), (b, y - half), (b, y + half), (a, y + half)] for y, (a, b) in spans]
            handles[name] = axes.add_collection(PolyCollection(corners, facecolors=colour, linewidths=0))
        axes.set(title=title, xlim=chart.limits)
    for y, x in enumerate(chart.first[0].ends if chart.numbered else ()):
        axes.text(x, y, f"\xa0{number(x, 3)}\xa0", ha="right" if x < 0 else "left", va="center", fontsize=8.5)
    row[0].set_ylabel(label(chart.side))
    handles.pop("", None)
    return legend(figure, list(handles.values()), handles, chart.legend or None) if handles else figure


def named_rows(keys: Sequence[Any] | pd.Index, measure: str, panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure, row = canvas((0.8 if panels == 1 else 1.05) + 0.23 * max(len(keys), 3), panels, sharey=True)
    row[0].set_yticks(range(len(keys)), [label(key, 44) for key in keys])
    for axes in row:
        axes.set(xlabel=label(measure, 90), ylim=(len(keys) - 0.4, -0.6))
        axes.grid(axis="x")
        axes.spines["left"].set_visible(False)
    return figure, row


def ranges(table: pd.DataFrame, measure: str, plural: str) -> Rows | Figure:
    """From the first column to the last. Too many rows to name are drawn by rank, the highest first."""
    if len(table) <= ROWS:
        return rows.ranges(table, measure)
    figure, (axes,) = canvas(3.0)
    ends = table.sort_values(list(table.columns[::-1]), ascending=False).to_numpy().T
    rank, many = np.arange(1, len(table) + 1), len(table) > MOST_MARKS
    axes.fill_between(rank, ends[0], ends[-1], color=FAINT, step="mid", linewidth=0, rasterized=many)
    for n, (end, marker) in enumerate(zip(ends, MARKERS, strict=False)):
        axes.plot(rank, end, marker, color=COLOURS[n], ms=3.4 - 1.2 * n, mew=0, rasterized=many)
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
        for n, marker in zip(range(table.shape[1] - 1), MARKERS, strict=False):
            points = table.iloc[:, [0, n + 1]].dropna().to_numpy(float)
            size = 1.5 if (many := len(points) > MOST_MARKS) else 6.0 if len(points) < 150 else 3.0
            style: dict[str, Any] = {"mfc": "none", "mew": size / 6, "zorder": 1.9} if n else {"mew": 0}
            axes.plot(*points.T, marker, color=COLOURS[n], ms=size, rasterized=many, **style)
        span = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
        axes.plot(span, span, color=GREY, linewidth=0.9, zorder=1)  # a perfect fit
        axes.set(xlim=span, ylim=span, xlabel=f"Observed {measure}", ylabel=f"Model's {measure}")
        axes.grid()
    return legend(figure, axes.lines[:-1], table.columns[1:])
