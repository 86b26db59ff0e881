"""Zone shapes as a map draws them: on a plane, with no more detail than a page has room for."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import shapely
from matplotlib.path import Path
from shapely.geometry.base import BaseGeometry

from rbsm_opt.tables.shapes import Shapes, in_kilometres

MARGIN = 0.1  # around the zones, as a share of their extent
MOST_POINTS = 80_000  # in a map, which then takes about 600 kB of the page


def framed(shapes: Shapes, zones: Collection[str]) -> Shapes:
    """The zones' shapes, with only as much of any others as lies close around them."""
    if not (own := [area for zone, area in shapes.areas.items() if zone in zones]):
        return shapes
    corners = shapely.total_bounds(own).reshape(2, 2)
    frame = shapely.box(*(corners + MARGIN * np.ptp(corners, axis=0) * [[-1], [1]]).ravel())
    areas = {}
    for zone, area in shapes.areas.items():
        if frame.covers(area):
            areas[zone] = area
        elif parts := [part for part in shapely.get_parts(area & frame) if part.area > 0]:
            areas[zone] = shapely.MultiPolygon(parts)
    return replace(shapes, areas=areas)


def outlines(shapes: Shapes) -> dict[str, BaseGeometry]:
    areas = np.array(list(shapes.areas.values()))
    if shapes.degrees:  # longitudes shrink to their length at the city's latitude
        shrink = np.cos(np.radians(shapely.total_bounds(areas)[1::2].mean()))
        areas = shapely.transform(areas, lambda points: points * (shrink, 1.0))
    elif not shapes.north_is_up:
        areas = in_kilometres(shapes, shapes.areas)
    return dict(zip(shapes.areas, _simplified(areas), strict=True))


def _simplified(areas: np.ndarray) -> np.ndarray:
    """Small islands and holes vanish, but a zone never does."""
    kept, span = areas, np.ptp(shapely.total_bounds(areas).reshape(2, 2), axis=0).max()
    for steps in (32_000, 16_000, 8000, 4000, 2000, 1000):
        if shapely.get_num_coordinates(kept).sum() > MOST_POINTS:
            kept = shapely.simplify(areas, span / steps, preserve_topology=False)
            lost = shapely.is_empty(kept)
            kept[lost] = shapely.simplify(areas[lost], span / steps, preserve_topology=True)
    return kept


def path_of(area: BaseGeometry) -> Path:
    """Matplotlib leaves a hole empty only if it is wound against its outline."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def label_point(area: BaseGeometry) -> shapely.Point:
    """The centroid, unless it lies outside, as between two islands."""
    return area.centroid if area.contains(area.centroid) else area.point_on_surface()
