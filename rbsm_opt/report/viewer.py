"""The page's map: its outlines, menus and figures. `templates/map.js` makes it answer to the reader."""

from collections import Counter
from collections.abc import Iterable
from itertools import accumulate
from math import ceil
from typing import Any

import numpy as np
import shapely
from markupsafe import Markup
from shapely.geometry.base import BaseGeometry

from rbsm_opt.report.atlas import CHANGE, Atlas, Layer, Measure
from rbsm_opt.report.classes import classes_of
from rbsm_opt.report.maps import name_tags, outlines, rings
from rbsm_opt.report.page import render
from rbsm_opt.report.style import BLANK
from rbsm_opt.report.text import label, number, of_all, plain
from rbsm_opt.tables.shapes import Shapes

GRID = 60_000  # steps across the map
MOST_VALUES = 450_000  # which take about 2.5 MB
ORDER = {"": 1, CHANGE: 2}  # of views: the base, the result itself, then their difference


def viewer(atlas: Atlas, shapes: Shapes) -> Markup:
    areas, first = outlines(shapes, atlas.zones), atlas.opening
    west, south, east, north = shapely.total_bounds(list(areas.values()))
    step = max(east - west, north - south) / GRID
    on_grid = shapely.transform(list(areas.values()), lambda xy: (xy - (west, north)) / (step, -step))
    areas, groups = dict(zip(areas, on_grid, strict=True)), atlas.groups.reindex(list(areas)).fillna("")
    layers, left_out = _fitting(atlas, MOST_VALUES // len(areas))
    values = {layer: _rounded(layer.values.reindex(list(areas)).to_numpy(float)) for layer in layers}
    alike: dict[tuple[Measure, bool], list[float]] = {}  # all years and cases share their colours
    for layer in layers:
        alike.setdefault((layer.measure, layer.signed), []).extend(values[layer])
    scales = {key: classes_of(np.array(pooled), signed=key[1]) for key, pooled in alike.items()}
    measures, periods = _places(one.measure for one in layers), _places(one.period for one in layers)
    views = _places(sorted((layer.view for layer in layers), key=lambda view: ORDER.get(view.name, 0)))
    places, shown = _places(scales), scales[first.measure, first.signed]
    data: dict[str, Any] = {
        "zones": [plain(zone) for zone in areas],
        "groups": [[plain(name), list(map(plain, cells))] for name, cells in groups.items()],
        "blank": BLANK,
        "measure": [[plain(measure), plain(measure.heading)] for measure in measures],
        "view": [view.title for view in views] if len(views) > 1 or first.view.name == CHANGE else [""],
        "period": [plain(atlas.titles.get(period, period)) for period in periods],
        "scales": [{"breaks": scale.breaks, "colours": scale.colours} for scale in scales.values()],
        "opening": layers.index(first),
        "layers": [
            {
                "measure": measures[layer.measure],
                "view": views[layer.view],
                "period": periods[layer.period],
                "scale": places[layer.measure, layer.signed],
                "values": " ".join(f"{value:.15g}" for value in values[layer]).replace("nan", ""),
            }
            for layer in layers
        ],
    }
    zones = zip(areas.items(), values[first], strict=True)
    return render(
        "map.html",
        caption=atlas.caption + left_out,
        periods=atlas.periods,
        size=[ceil((east - west) / step), ceil((north - south) / step)],
        zones=[(label(zone, 80), _path(area), shown.colour(x), number(x)) for (zone, area), x in zones],
        names=name_tags(areas),
        title=[str(first.measure), data["view"][views[first.view]], data["period"][periods[first.period]]],
        scales=scales.values(),
        shown=shown,
        data=data,
    )


def _places(keys: Iterable[Any]) -> dict[Any, int]:
    return {key: n for n, key in enumerate(dict.fromkeys(keys))}


def _fitting(atlas: Atlas, room: int) -> tuple[list[Layer], str]:
    """At most `room` layers, and sentences on what is left out: periods first, and then the last measures."""
    periods = list(_places(layer.period for layer in atlas.layers))
    for count in range(len(periods), 0, -1):
        even = np.linspace(0, len(periods) - 1, max(count, 2)).round().astype(int)
        kept = {atlas.opening.period, *(periods[n] for n in even)}
        if len(layers := [layer for layer in atlas.layers if layer.period in kept]) <= room:
            break
    sizes = Counter({atlas.opening.measure: 0})  # which comes first
    sizes.update(layer.measure for layer in layers)
    measures = set(list(sizes)[: max(sum(total <= room for total in accumulate(sizes.values())), 1)])
    notes = of_all(len(kept), len(periods), f"evenly chosen, in the menu '{atlas.periods}'")
    notes += of_all(len(measures), len(sizes), "the first measures")
    notes += " The GeoJSON and the CSV files have everything." if notes else ""
    return [layer for layer in layers if layer.measure in measures], notes


def _rounded(values: np.ndarray) -> list[float]:
    """As `number` shows them, so that a zone's colour agrees with its figure and the legend."""
    return [round(x, 0) if abs(x) >= 1000 else float(f"{x:.4g}") + 0 for x in values.tolist()]


def _path(area: BaseGeometry) -> str:
    """In short numbers, each point from the one before."""
    steps = (np.diff(ring[:-1].round().astype(int), axis=0, prepend=0).flat for ring in rings(area))
    return "".join(f"M{x} {y}l{' '.join(map(str, rest))}z" for x, y, *rest in steps).replace(" -", "-")
