"""Maps of an atlas: the page's, which `templates/map.js` makes answer to the reader, and still ones.

The two colour their zones differently. On the page the colours follow the zones' ranks, so that any of
hundreds of layers can be read at once, however skewed. A still map stands alone in a paper, where small
differences must not look large, so its scale is continuous.
"""

from bisect import bisect
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
import shapely
from markupsafe import Markup
from matplotlib.collections import PathCollection
from matplotlib.colors import Colormap, Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.path import Path
from shapely.geometry.base import BaseGeometry

from rbsm_opt.core.units import Units
from rbsm_opt.report import charts
from rbsm_opt.report.atlas import CHANGE, LEVEL, Atlas, Layer
from rbsm_opt.report.labels import CLUSTERS, label, number, of_all, plain
from rbsm_opt.report.page import render
from rbsm_opt.tables.shapes import Shapes, in_kilometres

RISING, SIGNED = mpl.colormaps["YlGnBu"], mpl.colormaps["RdBu"]
ZERO, BLANK = "#f2f0eb", "#d0d4d8"  # the latter is of a zone without a value
CLASSES = 7  # of colour, that the eye tells apart
A_SIDE = 4  # of them on each side of 0, where both signs are common
LEAST = float(np.finfo(float).tiny)  # the class from 0 to this holds 0 alone
MARGIN = 0.1  # around the zones, as a share of their extent
MOST_POINTS = 80_000  # in a map, which then takes about 600 kB of the page
UPRIGHT = {"east", "north"}  # the axes of a projection that is drawn as it is
NAMED = 12  # zones that a map has room to name
BORDERED = 100  # zones that it has room to draw borders for, without hiding the small ones
TAG = {"color": "white", "alpha": 0.7, "pad": 1}  # behind a name
GRID = 60_000  # steps across the page's map
MOST_VALUES = 450_000  # on it, which take about 2.5 MB


# Outlines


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
    for steps in (32_000, 16_000, 8000, 4000, 2000, 1000):  # ever coarser, until the points fit
        if shapely.get_num_coordinates(kept).sum() > MOST_POINTS:
            kept = shapely.simplify(areas, span / steps, preserve_topology=False)
            kept = np.where(shapely.is_empty(kept), areas, kept)  # small islands may vanish, but never a zone
    return dict(zip(near, kept, strict=True))


def rings(area: BaseGeometry) -> list[np.ndarray]:
    """Holes are wound against their outlines, or matplotlib would fill them."""
    found = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return [shapely.get_coordinates(ring) for ring in found]


def name_tags(areas: Mapping[str, BaseGeometry], units: Units) -> list[tuple[str, shapely.Point]]:
    """Each name at its zone's centroid, unless that lies outside. None if there is no room for all."""
    few = [(label(units.name("zone", z), 16), a) for z, a in areas.items()] if len(areas) <= NAMED else []
    return [(name, a.centroid if a.contains(a.centroid) else a.point_on_surface()) for name, a in few]


# Still maps


def still(layers: Sequence[Layer], areas: Mapping[str, BaseGeometry]) -> Figure:
    """Maps side by side. Those of one measure share a scale."""
    paths = [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings(a))) for a in areas.values()]
    west, south, east, north = shapely.total_bounds(list(areas.values()))
    slot, by_period = charts.WIDTH / len(layers), len({layer.period for layer in layers}) > 1
    height = np.clip(0.92 * slot * (north - south) / (east - west), 1.2, 3.5)
    figure, row = charts.canvas(height + 1.0, len(layers))
    figure.set_layout_engine("compressed")
    for axes, layer in zip(row, layers, strict=True):
        signed, alike = layer.scale[1], pd.concat([one.shown for one in layers if one.scale == layer.scale])
        (scale, beyond), edges = _scale(alike, signed), "#7d868e" if len(paths) <= BORDERED else "face"
        palette = (SIGNED if signed else RISING).with_extremes(bad=BLANK)
        zones = PathCollection(paths, cmap=palette, norm=scale, ec=edges, lw=0.3, clip_on=False)
        zones.set_array(np.ma.masked_invalid(layer.shown.reindex(list(areas)).to_numpy(float)))
        axes.add_collection(zones, autolim=False)
        axes.set(xlim=(west, east), ylim=(south, north), aspect="equal", title=" ")  # room for `figure.texts`
        axes.set_axis_off()
        title = layer.period.title if by_period else str(layer.measure)
        title = f"Change in {title[0].lower()}{title[1:]}" if layer.view.name == CHANGE else title
        figure.text(0.5, 1.03, label(title, int(12 * slot)), transform=axes.transAxes, ha="center", size=10)
        for name, point in name_tags(areas, layer.measure.units):
            axes.text(point.x, point.y, name, ha="center", va="center", size=8.5, bbox=TAG)
        key = figure.colorbar(zones, location="bottom", extend=beyond, shrink=0.6, label=layer.unit).ax
        if signed and alike.any():  # the key leaves out a sign that no zone has
            key.set_xlim(*np.array(key.get_xlim()) * [(alike < 0).any(), (alike > 0).any()])
        charts.numbered(key.xaxis, 5 if len(layers) < 3 else 3)
    return figure


def _scale(values: pd.Series, signed: bool) -> tuple[Normalize, str]:
    """Neither rounding errors nor a few extreme zones make the pattern. The word says which end is cut."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else pd.Series([0.0])
    least, most, varied = finite.min(), finite.max(), finite[finite != 0]
    low, high = varied.quantile([0.02, 0.98]) if len(varied) > BORDERED else (least, most)
    size = max(abs(low), abs(high))
    low = min(low, 0.0) if (finite == 0).any() else low
    if signed:
        low, high = -(size or 1.0), size or 1.0
    elif high - low <= 1e-6 * size:  # all zones are alike, and get the middle colour
        low, high = low - 0.1 * size, high + (0.1 * size or 1.0)
    return Normalize(low, high), ("neither", "min", "max", "both")[int(least < low) + 2 * int(most > high)]


# The page's map


def viewer(atlas: Atlas, shapes: Shapes) -> Markup:
    """The opening layer as it is drawn without scripts, and as data for `map.js` all that fit."""
    areas, first, units = outlines(shapes, atlas.zones), atlas.opening, atlas.opening.measure.units
    west, south, east, north = shapely.total_bounds(list(areas.values()))
    step = max(east - west, north - south) / GRID
    on_grid = shapely.transform(list(areas.values()), lambda xy: (xy - (west, north)) / (step, -step))
    areas = dict(zip(areas, on_grid, strict=True))
    groups = units.named(atlas.groups.reindex(pd.Index(areas, name="zone")).fillna(""))
    layers = _fitting(atlas, MOST_VALUES // len(areas))
    left_out = of_all(len(layers), len(atlas.layers), "the maps that fit. figures_by_zone.csv has them all")
    values = {layer: _rounded(layer.shown.reindex(list(areas)).to_numpy(float)) for layer in layers}

    # A layer refers to its measure, view, period and scale by their places in the page's lists.
    places = {key: _places(getattr(layer, key) for layer in layers) for key in ("measure", "period", "scale")}
    views = sorted((layer.view for layer in layers), key=lambda view: (view.name == CHANGE, not view.name))
    places["view"] = _places(views)  # the base, the result itself, then their difference
    # All years and cases of a measure share their colours.
    alike = {scale: [layer for layer in layers if layer.scale == scale] for scale in places["scale"]}
    scales = {key: classes_of(np.array([values[one] for one in own]), key[1]) for key, own in alike.items()}
    data: dict[str, Any] = {
        "labels": list(map(plain, areas)),
        "zones": list(map(plain, groups.index)),
        "symbol": plain(units.symbol),
        "groups": [[plain(name), list(map(plain, cells))] for name, cells in groups.items()],
        "blank": BLANK,
        "measure": [[plain(one), one.heading, plain(one.unit)] for one in places["measure"]],
        "view": [view.title for view in places["view"]] if set(views) != {LEVEL} else [""],
        "period": [plain(period.title) for period in places["period"]],
        "scales": [{**own._asdict(), "unit": plain(alike[key][0].unit)} for key, own in scales.items()],
        "opening": layers.index(first),
        "layers": [{key: places[key][getattr(layer, key)] for key in places} for layer in layers],
        "values": [" ".join(f"{x:.15g}" for x in values[layer]).replace("nan", "") for layer in layers],
    }
    shown, zones = scales[first.scale], zip(groups.index, areas.values(), values[first], strict=True)
    drawn = [(label(zone, 80), _svg_path(area), shown.colour(x), number(x)) for zone, area, x in zones]
    size, names = [ceil((east - west) / step), ceil((north - south) / step)], name_tags(areas, units)
    return render("map.html", atlas=atlas, left_out=left_out, size=size, zones=drawn, names=names, data=data)


def _places(keys: Iterable[Any]) -> dict[Any, int]:
    return {key: n for n, key in enumerate(dict.fromkeys(keys))}


def _fitting(atlas: Atlas, room: int) -> list[Layer]:
    """At most `room` layers, in their order. Those of clusters are dropped first, then the middle years."""
    ends = atlas.layers[0].period, atlas.layers[-1].period

    def lateness(layer: Layer) -> tuple[bool, ...]:
        return layer is not atlas.opening, layer.measure.heading == CLUSTERS, layer.period not in ends

    kept = set(sorted(atlas.layers, key=lateness)[:room])
    return [layer for layer in atlas.layers if layer in kept]


def _svg_path(area: BaseGeometry) -> str:
    """In short numbers, each point from the one before."""
    steps = (np.diff(ring[:-1].round().astype(int), axis=0, prepend=0).flat for ring in rings(area))
    return "".join(f"M{x} {y}l{' '.join(map(str, rest))}z" for x, y, *rest in steps).replace(" -", "-")


# The classes of value that the page's map gives a colour each


class Classes(NamedTuple):
    """A value's class is the number of `breaks` that it reaches."""

    breaks: list[float]
    colours: list[str]
    legend: list[tuple[str, str]]  # each colour and its range, the highest first

    def colour(self, value: float) -> str:
        return BLANK if np.isnan(value) else self.colours[bisect(self.breaks, value)]


def _rounded(values: np.ndarray) -> list[float]:
    """As `number` shows them, so that a zone's colour agrees with its figure and the legend."""
    return [round(x, 0) if abs(x) >= 1000 else float(f"{x:.4g}") + 0 for x in values.tolist()]


def classes_of(values: np.ndarray, signed: bool) -> Classes:
    """For values [layer, zone]. Signed ones are red below 0 and blue above, and equal sizes are equally dark.

    The classes are those of the largest layer. If they parted all years together, the last year's zones would
    crowd into the darkest.
    """
    largest = max(np.atleast_2d(values), key=lambda row: np.nansum(abs(row) if signed else row))
    if not signed:
        cuts = _cuts(largest, CLASSES)
        return _named(values, cuts, _shades(RISING, np.linspace(0.1, 0.93, len(cuts) + 1)))
    sizes = abs(largest[abs(largest) > 0])
    lopsided = min((largest < 0).sum(), (largest > 0).sum()) < 0.1 * len(sizes)
    cuts = _cuts(sizes, CLASSES if lopsided else A_SIDE)
    depths = np.linspace(0.45, 0.1, len(cuts) + 1)[::-1]
    colours = [*_shades(SIGNED, 0.5 - depths[::-1]), ZERO, *_shades(SIGNED, 0.5 + depths)]
    return _named(values, [*(-cut for cut in cuts[::-1]), 0.0, LEAST, *cuts], colours)


def _cuts(values: np.ndarray, count: int) -> list[float]:
    """Round numbers that part the values into `count` classes, or into as many as there are values.

    The classes at the ends are the smallest, so that the extremes stand out: of seven, each has a twentieth.
    """
    ranked = np.sort(values[np.isfinite(values)])
    if len(distinct := np.unique(ranked)) <= count:
        return [float(value) for value in distinct[1:]]
    if len(rest := ranked[ranked > ranked[0]]) < len(ranked) * (1 - 1 / count):  # as where most are 0
        return [float(rest[0]), *_cuts(rest, count - 1)]
    places, near = np.sin(np.pi / 2 * np.arange(1, count) / count) ** 2, 0.15 / count
    ends = (np.quantile(ranked, places + step, method="inverted_cdf") for step in (-near, near))
    return sorted({_roundest(low, high) for low, high in zip(*ends, strict=True)})


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` to `high`."""
    tried = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in tried if low <= value <= high)


def _shades(palette: Colormap, places: np.ndarray) -> list[str]:
    return [to_hex(tuple(colour)) for colour in palette(places)]


def _named(values: np.ndarray, cuts: list[float], colours: list[str]) -> Classes:
    """Without the classes that are empty. One of a single value is named by that value."""
    lows, legend = list[float](), list[tuple[str, str]]()
    for colour, (low, high) in zip(colours, pairwise([-np.inf, *cuts, np.inf]), strict=True):
        if len(own := values[(values >= low) & ((values < high) | (high == np.inf))]):
            start = (0.0 if low == LEAST else low) if lows else own.min()
            span = [own[0]] if own.min() == own.max() else [start, min(high, np.nanmax(values))]
            lows.append(low)
            legend.append((colour, " to ".join(map(number, span))))
    blank = [(BLANK, "no value")] if np.isnan(values).any() else []
    return Classes(lows[1:], [colour for colour, _ in legend], legend[::-1] + blank)
