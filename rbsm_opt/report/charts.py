"""The kinds of chart that the pages share. They take labelled tables and know no economics."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from rbsm_opt.report.style import BLUE, COLOURS, FAINT, GREY, INK, MARKERS, RED, WIDTH
from rbsm_opt.report.text import label, number, plain

ROWS = 24  # that can be named one by one
MOST_MARKS = 1000  # beyond which marks become a picture, while the text around them stays text


class Numbers(ScalarFormatter):
    """Ticks with thousands separators, and never a factor at the end of the axis."""

    def format_ticks(self, values: Any) -> list[str]:
        size = max(map(abs, values), default=0) or 1.0
        return [f"{0 if abs(value) < 1e-12 * size else value:,.11g}" for value in values]

    def get_offset(self) -> str:
        return ""


def canvas(height: float, panels: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False, **options)[0])
    for axes in row:
        axes.tick_params(length=0, pad=5, labelsize=9, labelcolor=INK)
        for axis in axes.xaxis, axes.yaxis:
            numbered(axis, 6 if panels == 1 else 4)
    return figure, row


def numbered(axis: Axis, most: int = 6, whole: bool = False) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole))
    axis.set_major_formatter(Numbers())


def rows(keys: Sequence[Any], measure: str, panels: int = 1, extra: float = 0.0) -> tuple[Figure, list[Axes]]:
    """A chart with a named row for each key, from the top down. `extra` is height for a legend or titles."""
    figure, row = canvas(0.8 + extra + 0.23 * max(len(keys), 3), panels, sharex=True, sharey=True)
    row[0].set_yticks(range(len(keys)), [label(key) for key in keys])
    row[0].set_ylim(len(keys) - 0.4, -0.6)
    for axes in row:
        axes.set_xlabel(label(measure, 90))
        axes.grid(axis="x")
        axes.spines["left"].set_visible(False)
    return figure, row


def legend(figure: Figure, handles: Sequence[Any], keys: Iterable[Any], title: str | None = None) -> None:
    """Above the chart. Labels are set afterwards, since matplotlib may hide one that starts with _."""
    texts = [label(key) for key in keys]
    widest = max(len(text.encode("utf-8")) for text in texts)
    lines = -(-len(texts) // max(2, 100 // (widest + 6)))
    made = figure.legend(
        handles,
        ["M"] * len(texts),
        loc="outside upper center",
        ncols=-(-len(texts) // lines),
        title=title and label(title, 80),
        fontsize=9,
        handlelength=1.4,
        columnspacing=1.4,
    )
    for entry, text in zip(made.get_texts(), texts, strict=True):
        entry.set_text(text)
    for mark in made.get_lines():  # those of a crowded chart are too small to recognise
        mark.set(markersize=max(mark.get_markersize(), 5), markeredgewidth=1)
    figure.set_figheight(figure.get_figheight() + 0.22 * (lines + bool(title)) + 0.1)


def strips(axes: Axes, starts: Any, ends: Any, colour: Any, height: float = 0.7) -> PolyCollection:
    """A bar in each row. One collection draws many times faster than `barh`."""
    starts, ends = np.broadcast_arrays(np.asarray(starts, float), np.asarray(ends, float))
    top, bottom = np.arange(len(ends)) - height / 2, np.arange(len(ends)) + height / 2
    corners = np.array([[starts, top], [ends, top], [ends, bottom], [starts, bottom]]).transpose(2, 0, 1)
    made = PolyCollection(list(corners), facecolors=colour, linewidths=0)
    made.sticky_edges.x.append(0)
    axes.add_collection(made)
    axes.autoscale_view(scaley=False)
    return made


def largest(values: pd.Series, most: int = ROWS) -> pd.Series:
    """The values furthest from 0, in their own order."""
    return values.iloc[np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:most])]


def bars(values: pd.Series, measure: str) -> Figure:
    """Blue above 0 and red below, each with its number."""
    figure, (axes,) = rows(list(values.index), measure)
    strips(axes, 0, values, [BLUE if value >= 0 else RED for value in values])
    for row, value in enumerate(values):
        text, side = (f"{number(value)}\xa0", "right") if value < 0 else (f"\xa0{number(value)}", "left")
        axes.text(value, row, text, ha=side, va="center", fontsize=8.5, in_layout=False)
    low, high = min(values.min(), 0), max(values.max(), 0)
    room = 0.18 * (high - low) or 1.0
    axes.set_xlim(low - room * (low < 0), high + room)
    axes.axvline(0, color=GREY, linewidth=0.8)
    return figure


def stacked(axes: Axes, table: pd.DataFrame, colours: Sequence[Any]) -> list[PolyCollection]:
    """In each row, the columns end to end."""
    ends = table.to_numpy().cumsum(axis=1).T
    starts = ends - table.to_numpy().T
    return [strips(axes, starts[n], ends[n], colours[n]) for n in range(len(ends))]


def dots(table: pd.DataFrame, measure: str, joined: bool = False) -> Figure:
    """A mark for each column in each row, `joined` by a bar from the least to the greatest."""
    figure, (axes,) = rows(list(table.index), measure)
    if joined:
        strips(axes, table.min(axis=1), table.max(axis=1), "#c5ccd3", 0.25).sticky_edges.x.clear()
    else:
        axes.grid(axis="y")
    handles = [
        axes.plot(column.to_numpy(), range(len(table)), marker, color=colour, ms=max(7.5 - 2 * n, 5))[0]
        for n, ((_, column), marker, colour) in enumerate(zip(table.items(), MARKERS, COLOURS, strict=False))
    ]
    legend(figure, handles, table.columns)
    return figure


def ranges(table: pd.DataFrame, measure: str, plural: str) -> Figure:
    """From the first column to the last. Too many rows to name are drawn by rank, the highest first."""
    if len(table) <= ROWS:
        return dots(table, measure, joined=True)
    figure, (axes,) = canvas(3.0)
    ranked, many = table.sort_values(list(table.columns[::-1]), ascending=False), len(table) > MOST_MARKS
    rank, ends = np.arange(1, len(table) + 1), ranked.to_numpy().T
    axes.fill_between(rank, ends[0], ends[-1], color=FAINT, step="mid", linewidth=0, rasterized=many)
    handles = [
        axes.plot(rank, end, marker, color=colour, ms=3.4 - 1.2 * n, mew=0, rasterized=many)[0]
        for n, (end, marker, colour) in enumerate(zip(ends, MARKERS, COLOURS, strict=False))
    ]
    axes.set(xlabel=f"{len(table):,} {plural}, the highest first", ylabel=measure, xlim=(0, len(table) + 1))
    numbered(axes.xaxis, whole=True)
    axes.grid(axis="y")
    legend(figure, handles, table.columns)
    return figure


def line(axes: Axes, values: pd.Series, n: int, colours: Sequence[Any] = COLOURS) -> Any:
    """The nth line of a chart, over an index of numbers."""
    axes.grid(axis="y")
    style = {"marker": MARKERS[n], "color": colours[n], "ms": 4, "markevery": max(len(values) // 12, 1)}
    return axes.plot(values.index, values.to_numpy(float), **style)[0]


def lines(axes: Axes, table: pd.DataFrame, colours: Sequence[Any] = COLOURS) -> list[Any]:
    return [line(axes, column, n, colours) for n, (_, column) in enumerate(table.items())]


def against(axes: Axes, observed: pd.Series, table: pd.DataFrame, measure: str) -> list[Any]:
    """Each column against the observed values, with the line of a perfect fit."""
    handles = []
    for n, (_, column) in enumerate(table.items()):
        points = _distinct(np.column_stack([observed, column]).astype(float))
        size = 6.0 if len(points) < 150 else 3.0 if len(points) < MOST_MARKS else 1.5
        style: dict[str, Any] = {"mfc": "none", "mew": size / 6, "zorder": 1.9} if n else {"mew": 0}
        many = len(points) > MOST_MARKS
        handles += axes.plot(*points.T, MARKERS[n], color=COLOURS[n], ms=size, rasterized=many, **style)
    low, high = np.array([axes.get_xlim(), axes.get_ylim()]).T
    span = low.min(), high.max()
    axes.plot(span, span, color=GREY, linewidth=0.9, zorder=1)
    axes.set(xlim=span, ylim=span, xlabel=f"Observed {plain(measure)}", ylabel=f"Model's {plain(measure)}")
    axes.grid()
    return handles


def _distinct(points: Any) -> Any:
    """The finite points, without those that another hides."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) <= MOST_MARKS:
        return points
    cells = np.round((points - points.min()) / (np.ptp(points) or 1.0) * 600)
    return points[~pd.Index(cells @ (601, 1)).duplicated()]
