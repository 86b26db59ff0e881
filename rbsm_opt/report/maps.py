"""Zone shapes as a map draws them, and still maps as matplotlib figures."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import shapely
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from shapely.geometry.base import BaseGeometry

from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, Atlas, Layer
from rbsm_opt.report.style import BLANK, RISING, SIGNED, WIDTH
from rbsm_opt.report.text import label
from rbsm_opt.tables.shapes import Shapes, in_kilometres

MARGIN = 0.1  # around the zones, as a share of their extent
MOST_POINTS = 80_000  # in a map, which then takes about 600 kB of the page
UPRIGHT = {"east", "north"}  # the axes of a projection that is drawn as it is
NAMED = 12  # zones that a map has room to name
BORDERED = 100  # zones that it has room to draw borders for, without hiding the small ones


def outlines(shapes: Shapes, zones: Collection[str]) -> dict[str, BaseGeometry]:
    """The zones' shapes and what lies close around them: on a plane, with the detail that a page can show."""
    own = [area for zone, area in shapes.areas.items() if zone in zones] or list(shapes.areas.values())
    corners = shapely.total_bounds(own).reshape(2, 2)
    frame = shapely.box(*(corners + MARGIN * np.ptp(corners, axis=0) * [[-1], [1]]).ravel())
    cut = {zone: one if frame.covers(one) else (one & frame).buffer(0) for zone, one in shapes.areas.items()}
    near = {zone: area for zone, area in cut.items() if area.area > 0}
    areas = np.array(list(near.values()))
    if shapes.degrees:  # longitudes shrink to their length at the city's latitude
        areas = shapely.transform(areas, lambda xy: xy * (np.cos(np.radians(corners[:, 1].mean())), 1.0))
    elif (crs := shapes.crs) and (crs.is_geographic or {a.direction for a in crs.axis_info[:2]} != UPRIGHT):
        areas = in_kilometres(shapes._replace(areas=near), near)
    kept, span = areas, np.ptp(shapely.total_bounds(areas).reshape(2, 2), axis=0).max()
    for steps in (32_000, 16_000, 8000, 4000, 2000, 1000):
        if shapely.get_num_coordinates(kept).sum() > MOST_POINTS:
            kept = shapely.simplify(areas, span / steps, preserve_topology=False)
            lost = shapely.is_empty(kept)  # small islands and holes may vanish, but never a zone
            kept[lost] = shapely.simplify(areas[lost], span / steps, preserve_topology=True)
    return dict(zip(near, kept, strict=True))


def rings(area: BaseGeometry) -> list[np.ndarray]:
    """Holes are wound against their outlines, or matplotlib would fill them."""
    found = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return [shapely.get_coordinates(ring) for ring in found]


def name_tags(areas: Mapping[str, BaseGeometry]) -> list[tuple[str, shapely.Point]]:
    """Each name at its zone's centroid, unless that lies outside. None if there is no room for all."""
    few = [(label(zone, 16), area) for zone, area in areas.items() if len(areas) <= NAMED]
    return [(name, a.centroid if a.contains(a.centroid) else a.point_on_surface()) for name, a in few]


def still(atlas: Atlas, layers: Sequence[Layer], areas: Mapping[str, BaseGeometry]) -> Figure:
    """Maps side by side. Those of one measure share a scale."""
    paths = [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings(a))) for a in areas.values()]
    west, south, east, north = shapely.total_bounds(list(areas.values()))
    slot, by_period = WIDTH / len(layers), len({layer.period for layer in layers}) > 1
    height = np.clip(0.92 * slot * (north - south) / (east - west), 1.2, 3.5)
    figure, row = charts.canvas(height + 0.85, len(layers))
    figure.set_layout_engine("compressed")
    edges, width = ("#7d868e", 0.4) if len(paths) <= BORDERED else ("face", 0.15)
    for axes, layer in zip(row, layers, strict=True):
        alike = pd.concat([other.values for other in layers if other.measure == layer.measure])
        scale, beyond = _scale(alike, layer.signed)
        palette = (SIGNED if layer.signed else RISING).with_extremes(bad=BLANK)
        zones = PathCollection(paths, cmap=palette, norm=scale, ec=edges, lw=width, clip_on=False)
        zones.set_array(values := np.ma.masked_invalid(layer.values.reindex(list(areas)).to_numpy(float)))
        axes.add_collection(zones, autolim=False)
        axes.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        axes.set_axis_off()
        title = atlas.titles[layer.period] if by_period else str(layer.measure)
        title = f"Change in {title[0].lower()}{title[1:]}" if layer.view.name == CHANGE else title
        axes.set_title(" ")  # room for one of `figure.texts`, by which users retitle the maps
        figure.text(0.5, 1.03, label(title, int(12 * slot)), transform=axes.transAxes, ha="center", size=10)
        for (name, point), shade in zip(name_tags(areas), palette(scale(values)), strict=False):
            ink = "black" if shade[:3] @ (0.3, 0.6, 0.1) > 0.5 else "white"
            axes.text(point.x, point.y, name, ha="center", va="center", size=8.5, color=ink)
        key = figure.colorbar(zones, location="bottom", extend=beyond, shrink=0.6, aspect=5 * slot).ax
        if layer.signed and alike.any():  # the key leaves out a sign that no zone has
            key.set_xlim(*np.array(key.get_xlim()) * [(alike < 0).any(), (alike > 0).any()])
        charts.numbered(key.xaxis, 5 if len(layers) < 3 else 3)
    return figure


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
