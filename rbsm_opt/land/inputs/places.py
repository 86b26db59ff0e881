"""Where the zones are, for the straight line between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from rbsm_opt.tables import Table

LONGITUDES, LATITUDES = ("longitude", "lon", "lng", "long"), ("latitude", "lat")
EQUATORIAL_RADIUS, ECCENTRICITY_SQUARED, MEAN_RADIUS = 6378.137, 6.69437999014e-3, 6371.0088  # WGS 84, in km


@dataclass(frozen=True, eq=False)
class Centroids:
    """Those of a model folder's shapes. They are read when first needed, and then kept."""

    folder: Path | None = None
    points: pd.DataFrame | None = None  # x and y in kilometres, by zone
    files: Mapping[str, bytes] = field(default_factory=dict)  # that give a saved model the shapes

    def covering(self, zones: pd.Index) -> Centroids:
        """`LookupError` says what is wrong."""
        if self.points is not None and zones.isin(self.points.index).all():
            return self
        from rbsm_opt.tables.shapes import centroids, find_shapes, read_shapes

        if self.folder is None or (file := find_shapes(self.folder)) is None:
            raise LookupError(
                "the straight line needs the columns 'x' and 'y' in zones, or 'longitude' and 'latitude', "
                "or the zones' shapes in the model's folder. Add one of these."
            )
        shapes = read_shapes(file, list(zones))
        return Centroids(self.folder, centroids(shapes, list(zones)), shapes.files)

    def distances(self, zones: pd.Index) -> np.ndarray:
        assert self.points is not None
        points = self.points.loc[zones].to_numpy()
        return cdist(points, points)


def distances_in(zones: Table) -> np.ndarray | None:
    """In the unit of `x` and `y`, or else in kilometres from degrees. None without such columns."""
    if "x" in zones and "y" in zones:
        points = np.column_stack([zones.numbers("x"), zones.numbers("y")])
        middle, width = np.abs(points.mean(axis=0)), np.ptp(points, axis=0).max()
        if 0 < width < 5 and 10 < middle.max() <= 180 and middle.min() <= 90 and (points % 1).any():
            zones.doubt(
                None, "x and y look like degrees, not distances. Call them 'longitude' and 'latitude'."
            )
        return cdist(points, points)
    east, north = (next((name for name in names if name in zones), None) for names in (LONGITUDES, LATITUDES))
    if east is None or north is None:
        return None
    longitude = np.radians(zones.numbers(east, minimum=-180, maximum=360))
    latitude = np.radians(zones.numbers(north, minimum=-90, maximum=90))
    radius = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ring, height = radius * np.cos(latitude), radius * (1 - ECCENTRICITY_SQUARED) * np.sin(latitude)
    points = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height])
    return (
        2 * MEAN_RADIUS * np.arcsin((cdist(points, points) / (2 * MEAN_RADIUS)).clip(max=1))
    )  # chord to arc
