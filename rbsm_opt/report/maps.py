"""Still maps, as matplotlib figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from shapely.geometry.base import BaseGeometry

from rbsm_opt.report.atlas import Layer
from rbsm_opt.report.charts import numbered
from rbsm_opt.report.outlines import label_point, outlines, path_of
from rbsm_opt.report.style import INK, RISING, SIGNED, WIDTH
from rbsm_opt.report.text import label
from rbsm_opt.tables.shapes import Shapes

NAMED = 12  # zones that a map has room to name
BORDERED = 100  # zones that it has room to draw borders for
BLANK = "#d0d4d8"  # a zone without a value


def maps(shapes: Shapes, layers: Mapping[str, Layer]) -> Figure:
    """Maps side by side, by title. Those of one measure share a scale."""
    areas = outlines(shapes)
    paths = [path_of(area) for area in areas.values()]
    corner, opposite = shapely.total_bounds(list(areas.values())).reshape(2, 2)
    size, slot = opposite - corner, WIDTH / len(layers)
    height = float(np.clip(0.92 * slot * size[1] / size[0], 1.2, 3.5))
    figure = Figure(figsize=(WIDTH, total := height + 0.85))
    for n, (title, layer) in enumerate(layers.items()):
        left, width = n / len(layers), 1 / len(layers)
        axes = figure.add_axes((left + 0.04 * width, 0.52 / total, 0.92 * width, height / total))
        zones = _zones(paths, layer.values.reindex(list(areas)).astype(float), layer.signed)
        alike = pd.concat([other.values for other in layers.values() if other.measure == layer.measure])
        scale, beyond = _scale(alike, layer.signed)
        zones.set_norm(scale)
        axes.add_collection(zones, autolim=False)
        axes.set(xlim=(corner[0], corner[0] + size[0]), ylim=(corner[1], corner[1] + size[1]), aspect="equal")
        axes.set_axis_off()
        figure.text(left + width / 2, 1 - 0.22 / total, label(title, int(12 * slot)), ha="center", size=10)
        if len(paths) <= NAMED:
            _name(axes, zones, areas)
        key = figure.add_axes((left + 0.2 * width, 0.3 / total, 0.6 * width, 0.1 / total))
        figure.colorbar(zones, key, orientation="horizontal", extend=beyond).outline.set_visible(False)
        if layer.signed and alike.any():  # the key leaves out a sign that no zone has
            key.set_xlim(*np.array(key.get_xlim()) * [(alike < 0).any(), (alike > 0).any()])
        key.tick_params(labelsize=8.5, length=2, color=INK)
        numbered(key.xaxis, 5 if len(layers) < 3 else 3)
    return figure


def _zones(paths: list[Path], values: pd.Series, signed: bool) -> PathCollection:
    """Among many zones, borders would hide the small ones."""
    zones = PathCollection(
        paths,
        cmap=(SIGNED if signed else RISING).with_extremes(bad=BLANK),
        edgecolors="#7d868e" if len(paths) <= BORDERED else "face",
        linewidths=0.4 if len(paths) <= BORDERED else 0.15,
        clip_on=False,
    )
    zones.set_array(np.ma.masked_invalid(values.to_numpy()))
    return zones


def _scale(values: pd.Series, signed: bool) -> tuple[Normalize, str]:
    """Neither rounding errors nor a few extreme zones make the pattern. The word says which end is cut."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else pd.Series([0.0])
    least, most, varied = finite.min(), finite.max(), finite[finite != 0]
    low, high = varied.quantile([0.02, 0.98]) if len(varied) > BORDERED else (least, most)
    low, size = min(low, 0.0) if (finite == 0).any() else low, max(abs(low), abs(high))
    if signed:
        low, high = -(size or 1.0), size or 1.0
    elif high - low <= 1e-6 * size:
        low, high = low - 0.1 * size, high + (0.1 * size or 1.0)
    return Normalize(low, high), ("neither", "min", "max", "both")[int(least < low) + 2 * int(most > high)]


def _name(axes: Axes, zones: PathCollection, areas: Mapping[str, BaseGeometry]) -> None:
    shades: Any = zones.to_rgba(zones.get_array())  # type: ignore[arg-type]
    for (zone, area), light in zip(areas.items(), shades[:, :3] @ (0.3, 0.6, 0.1), strict=True):
        point = label_point(area)
        colour = "black" if light > 0.5 else "white"
        axes.text(point.x, point.y, label(zone, 16), ha="center", va="center", size=8.5, color=colour)
