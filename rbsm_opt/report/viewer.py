"""The page's map: its outlines, menus and figures. `map.js` makes it answer to the reader."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from html import escape
from itertools import accumulate
from math import ceil
from typing import TypeVar

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rbsm_opt.report.atlas import CHANGE, Atlas, Layer, Measure, View
from rbsm_opt.report.classes import Classes, classes_of
from rbsm_opt.report.maps import BLANK, NAMED
from rbsm_opt.report.outlines import framed, label_point, outlines
from rbsm_opt.report.text import label, number, of_all, plain
from rbsm_opt.tables.shapes import Shapes

GRID = 60_000  # steps across the map
MOST_VALUES = 450_000  # which take about 2.5 MB

Key = TypeVar("Key")

SECTION = """<section id="map"><h2>Map</h2><p class="caption">{caption}</p>
<form hidden><label>Measure <select name="measure"></select></label>
<label>Show <select name="view"></select></label>
<label>{periods} <select name="period"></select></label>
<label>Find a zone <input name="zone" type="search" list="zone-names" size="12"></label>
<datalist id="zone-names"></datalist></form>
<div class="atlas"><div class="frame">
<svg viewBox="{box}" role="img" aria-label="Map of the zones" tabindex="0">
<g class="zones">{zones}</g><path class="chosen"/><path class="pointed"/>{names}</svg>
<div class="zoom" hidden><button title="Zoom in">+</button><button title="Zoom out">−</button>
<button title="Show all zones">All</button></div><div class="tip" hidden></div></div>
<div class="side"><h3 class="shown">{title}</h3>{legends}<div class="figures"></div></div></div>
<script type="application/json">{data}</script></section>"""


def viewer(atlas: Atlas, shapes: Shapes) -> str:
    """Without its script, it shows the opening layer."""
    areas, size = _on_grid(outlines(framed(shapes, atlas.zones)))
    layers, left_out = _fitting(atlas, MOST_VALUES // len(areas))
    values = {layer: _rounded(layer.values.reindex(list(areas)).to_numpy(float)) for layer in layers}
    alike: dict[tuple[Measure, bool], list[np.ndarray]] = {}  # all years and cases share their colours
    for layer in layers:
        alike.setdefault((layer.measure, layer.signed), []).append(values[layer])
    scales = {key: classes_of(np.concatenate(arrays), key[1]) for key, arrays in alike.items()}
    measures = _places(layer.measure for layer in layers)
    views = _places(view.title for view in sorted((layer.view for layer in layers), key=_rank))
    periods, places = _places(layer.period for layer in layers), _places(scales)
    groups = atlas.groups.reindex(list(areas)).fillna("")
    names_view = len(views) > 1 or atlas.opening.view.name == CHANGE
    data = {
        "zones": [plain(zone) for zone in areas],
        "groups": [[plain(name), [plain(cell) for cell in cells]] for name, cells in groups.items()],
        "blank": BLANK,
        "measure": [[plain(measure), plain(measure.heading)] for measure in measures],
        "view": list(views) if names_view else [""],
        "period": [plain(atlas.period_title(period)) for period in periods],
        "scales": [{"breaks": scale.breaks, "colours": scale.colours} for scale in scales.values()],
        "opening": layers.index(atlas.opening),
        "layers": [
            {
                "measure": measures[layer.measure],
                "view": views[layer.view.title],
                "period": periods[layer.period],
                "scale": places[layer.measure, layer.signed],
                "values": " ".join("" if np.isnan(x) else f"{x:.15g}" for x in values[layer].tolist()),
            }
            for layer in layers
        ],
    }
    first = atlas.opening
    shown = scales[first.measure, first.signed]
    title = [str(first.measure), first.view.title * names_view, atlas.period_title(first.period)]
    return SECTION.format(
        caption=escape(plain(f"{atlas.caption}{left_out}".strip())),
        periods=atlas.periods,
        box=f"0 0 {size[0]} {size[1]}",
        zones="".join(
            _zone(*zone, value, shown) for zone, value in zip(areas.items(), values[first], strict=True)
        ),
        names="".join(_name(zone, area) for zone, area in areas.items()) if len(areas) <= NAMED else "",
        title=escape(plain(" · ".join(filter(None, title)))),
        legends="".join(
            _legend(scale, scale is shown, np.isnan(alike[key]).any()) for key, scale in scales.items()
        ),
        data=json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c"),
    )


def _rank(view: View) -> int:
    """The base, the result itself, then their difference."""
    return {"": 1, CHANGE: 2}.get(view.name, 0)


def _places(keys: Iterable[Key]) -> dict[Key, int]:
    return {key: n for n, key in enumerate(dict.fromkeys(keys))}


def _fitting(atlas: Atlas, room: int) -> tuple[list[Layer], str]:
    """At most `room` layers, and sentences on what is left out: periods first, and then the last measures."""
    periods = list(_places(layer.period for layer in atlas.layers))
    for count in range(len(periods), 0, -1):
        even = np.linspace(0, len(periods) - 1, max(count, 2)).round().astype(int)
        kept = {atlas.opening.period, *(periods[n] for n in even)}
        if len(layers := [layer for layer in atlas.layers if layer.period in kept]) <= room:
            break
    sizes = Counter(layer.measure for layer in [atlas.opening, *layers])
    sizes[atlas.opening.measure] -= 1
    totals = zip(sizes, accumulate(sizes.values()), strict=True)
    measures = {atlas.opening.measure, *(measure for measure, total in totals if total <= room)}
    notes = of_all(len(kept), len(periods), f"evenly chosen, in the menu '{atlas.periods}'")
    notes += of_all(len(measures), len(sizes), "the first measures")
    notes += " The GeoJSON and the CSV files have everything." * bool(notes)
    return [layer for layer in layers if layer.measure in measures], notes


def _rounded(values: np.ndarray) -> np.ndarray:
    """As `number` shows them, so that a zone's colour agrees with its figure and the legend."""
    return np.array([round(x, 0) if abs(x) >= 1000 else float(f"{x:.4g}") for x in values.tolist()]) + 0.0


def _on_grid(areas: Mapping[str, BaseGeometry]) -> tuple[dict[str, BaseGeometry], list[int]]:
    """In steps from the top left corner, with the map's width and height."""
    west, south, east, north = shapely.total_bounds(shapes := list(areas.values()))
    step = max(east - west, north - south) / GRID
    moved = shapely.transform(shapes, lambda points: (points - (west, north)) / (step, -step))
    return dict(zip(areas, moved, strict=True)), [ceil((east - west) / step), ceil((north - south) / step)]


def _zone(zone: str, area: BaseGeometry, value: float, scale: Classes) -> str:
    path = ""
    for ring in shapely.get_rings(shapely.get_parts(area)):
        points = shapely.get_coordinates(ring).round().astype(int)
        steps = np.diff(points[:-1], axis=0, prepend=[[0, 0]])  # short numbers, each from the point before
        path += f"M{steps[0, 0]} {steps[0, 1]}l{' '.join(map(str, steps[1:].ravel().tolist()))}z"
    fill = BLANK if np.isnan(value) else scale.colour(value)
    tip = escape(f"{label(zone, 80)}: {number(value) or 'no value'}")
    return f'<path fill="{fill}" d="{path.replace(" -", "-")}"><title>{tip}</title></path>'


def _name(zone: str, area: BaseGeometry) -> str:
    point = label_point(area)
    return f'<text x="{point.x:.0f}" y="{point.y:.0f}">{escape(label(zone, 16))}</text>'


def _legend(scale: Classes, shown: bool, blank: np.bool_) -> str:
    entries = [
        *zip(scale.colours[::-1], scale.names[::-1], strict=True),
        *[(BLANK, "no value")] * bool(blank),
    ]
    items = "".join(f'<li><i style="background:{colour}"></i>{name}</li>' for colour, name in entries)
    return f'<ul class="legend"{"" if shown else " hidden"}>{items}</ul>'
