"""The geometry of zone shapes: reading rings, laying them flat, and dropping detail."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbsm_opt.errors import InputError

Ring = NDArray[np.float64]  # points by x and y, without the first repeated at the end

MOST_POINTS = 12_000  # in a map, which then takes about 150 kB of the page


def rings_of(geometry: Any, place: str) -> list[Ring]:
    """Outlines anticlockwise and holes clockwise, whichever way the file winds them."""
    if geometry is None:
        return []
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        raise InputError(f"{place}: its geometry is {kind or 'unknown'}. Give a Polygon or a MultiPolygon.")
    try:
        if kind == "GeometryCollection":  # clipping leaves stray lines and points beside the areas
            areas = [part for part in geometry["geometries"] if "Polygon" in part["type"]]
            polygons = [polygon for area in areas for polygon in _polygons(area)]
        else:
            polygons = _polygons(geometry)
        rings = [_ring(points, hole=n > 0) for polygon in polygons for n, points in enumerate(polygon)]
    except (KeyError, IndexError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{place}: its coordinates are not rings of at least three [x, y] points. Repair the geometry."
        ) from None
    return [ring for ring in rings if area(ring)]


def _polygons(geometry: Mapping[str, Any]) -> Any:
    return [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]


def _ring(points: Any, hole: bool) -> Ring:
    ring = np.array(points, dtype=float)[:, [0, 1]]
    ring = ring[:-1] if (ring[0] == ring[-1]).all() else ring
    if ring.ndim != 2 or len(ring) < 3 or not (abs(ring) < 1e100).all():
        raise ValueError
    return ring[::-1] if (area(ring) > 0) == hole else ring


def area(ring: Ring) -> float:
    """Positive if anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def centre(ring: Ring) -> Ring:
    """The centre of gravity."""
    points = ring - ring[0]
    weights = points[:-1, 0] * points[1:, 1] - points[1:, 0] * points[:-1, 1]
    return ring[0] + weights @ (points[:-1] + points[1:]) / (3 * weights.sum() or 1.0)


def flattened(rings: Mapping[str, list[Ring]]) -> dict[str, list[Ring]]:
    """Longitudes shrunk to their length at the city's latitude, and joined across the 180th meridian."""
    points = np.concatenate([ring for own in rings.values() for ring in own])
    shrink = np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2))
    wraps = np.ptp(points[:, 0]) > 180 > np.ptp(points[:, 0] % 360)

    def flat(ring: Ring) -> Ring:
        return np.column_stack([(ring[:, 0] % 360 if wraps else ring[:, 0]) * shrink, ring[:, 1]])

    return {zone: [flat(ring) for ring in own] for zone, own in rings.items()}


def thinned(rings: Mapping[str, list[Ring]]) -> dict[str, list[Ring]]:
    """One point for each cell of a grid that a ring passes, on a grid coarse enough for `MOST_POINTS`."""
    points = np.concatenate([ring for own in rings.values() for ring in own])
    kept, span = dict(rings), np.ptp(points, axis=0).max()
    for cells in (1000, 600, 350, 200, 120):
        if sum(len(ring) for own in kept.values() for ring in own) > MOST_POINTS:
            kept = {zone: _coarse(own, span / cells) for zone, own in kept.items()}
    return kept


def _coarse(rings: list[Ring], cell: float) -> list[Ring]:
    """Islands and holes within a cell vanish, but a zone never does."""
    kept = []
    for ring in rings:
        cells = np.floor(ring / cell)
        moved = (cells[1:] != cells[:-1]).any(axis=1)
        if moved.sum() >= 3:
            kept.append(ring[np.concatenate([[True], moved])])
    if any(area(ring) > 0 for ring in kept):
        return kept
    largest = max(rings, key=area)
    return [largest[:: max(len(largest) // 4, 1)]]
