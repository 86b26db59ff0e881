"""Zones coloured by a value."""

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from shapely.geometry.base import BaseGeometry

from rbsm_opt.report.charts import MOST_MARKS, numbered
from rbsm_opt.report.outlines import label_point, outlines, path_of
from rbsm_opt.report.style import INK, WIDTH
from rbsm_opt.report.text import label, number
from rbsm_opt.tables.shapes import Shapes

NAMED = 12  # zones that a map has room to name
BLANK = "#d0d4d8"  # a zone without a value


class Zones(PathCollection):
    """`tips` are what the page shows when the pointer rests on each zone."""

    tips: list[str]


def maps(
    shapes: Shapes, values: Mapping[str, pd.Series], *, signed: bool = False, alike: bool = False
) -> Figure:
    """Maps side by side, by title. `signed` ones are white at 0, and those `alike` share a scale."""
    areas = outlines(shapes)
    paths = [path_of(area) for area in areas.values()]
    corner, opposite = shapely.total_bounds(list(areas.values())).reshape(2, 2)
    size, slot = opposite - corner, WIDTH / len(values)
    height = float(np.clip(0.92 * slot * size[1] / size[0], 1.2, 3.5))
    figure = Figure(figsize=(WIDTH, total := height + 0.85))
    for n, (title, series) in enumerate(values.items()):
        left, width = n / len(values), 1 / len(values)
        axes = figure.add_axes((left + 0.04 * width, 0.52 / total, 0.92 * width, height / total))
        zones = _zones(paths, series.reindex(list(areas)).astype(float), signed)
        zones.set_norm(_scale(pd.concat(values.values()) if alike else series, signed))
        axes.add_collection(zones, autolim=False)
        axes.set(xlim=(corner[0], corner[0] + size[0]), ylim=(corner[1], corner[1] + size[1]), aspect="equal")
        axes.set_axis_off()
        figure.text(left + width / 2, 1 - 0.22 / total, label(title, int(12 * slot)), ha="center", size=10)
        if len(paths) <= NAMED:
            _name(axes, zones, areas)
        key = figure.add_axes((left + 0.2 * width, 0.3 / total, 0.6 * width, 0.1 / total))
        figure.colorbar(zones, key, orientation="horizontal").outline.set_visible(False)
        key.tick_params(labelsize=8.5, length=2, color=INK)
        numbered(key.xaxis, 5 if len(values) < 3 else 3)
    return figure


def _zones(paths: list[Path], values: pd.Series, signed: bool) -> Zones:
    zones = Zones(
        paths,
        cmap=mpl.colormaps["RdBu" if signed else "viridis"].with_extremes(bad=BLANK),
        edgecolors="#7d868e" if signed else "white",
        linewidths=0.8 if len(paths) < 50 else 0.25 if len(paths) < MOST_MARKS else 0,
        rasterized=len(paths) > MOST_MARKS,
        clip_on=False,
    )
    zones.set_array(np.ma.masked_invalid(values.to_numpy()))
    zones.tips = [f"{label(zone, 80)}: {number(value) or 'no value'}" for zone, value in values.items()]
    return zones


def _scale(values: pd.Series, signed: bool) -> Normalize:
    """Wide enough that rounding errors do not show as a pattern."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if signed:
        return Normalize(-(size or 1.0), size or 1.0)
    room = 0.0 if high - low > 1e-6 * size else 0.1 * size
    return Normalize(low - room, high + (room if size else 1.0))


def _name(axes: Axes, zones: Zones, areas: Mapping[str, BaseGeometry]) -> None:
    shades: Any = zones.to_rgba(zones.get_array())  # type: ignore[arg-type]
    for (zone, area), light in zip(areas.items(), shades[:, :3] @ (0.3, 0.6, 0.1), strict=True):
        point = label_point(area)
        colour = "black" if light > 0.5 else "white"
        axes.text(point.x, point.y, label(zone, 16), ha="center", va="center", size=8.5, color=colour)
