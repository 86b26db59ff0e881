"""Figures by zone as GeoJSON (RFC 7946), for a GIS."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import mapping

from rbsm_opt.report.atlas import Atlas
from rbsm_opt.tables.shapes import Shapes, in_degrees

UNPLACED = (
    "The zones' shapes name no coordinate system on the earth, so the GeoJSON keeps their coordinates. "
    "Give the layer its system in your GIS, or set 'crs' under [files.shapes] in model.toml."
)


def feature_collection(atlas: Atlas, shapes: Shapes) -> dict[str, Any]:
    """A feature for each zone, without a geometry if it has no shape."""
    index = atlas.zones
    columns = [
        index.to_series(),
        *(cells.reindex(index) for _, cells in atlas.groups.items()),
        *(layer.values.reindex(index).replace([-np.inf, np.inf], np.nan) + 0.0 for layer in atlas.layers),
    ]
    names = _distinct(["zone", *atlas.groups.columns, *(layer.name for layer in atlas.layers)])
    table = pd.concat(columns, axis=1, keys=names).astype(object)
    if (placed := in_degrees(shapes)) is None:
        warnings.warn(UNPLACED, stacklevel=4)
    areas = {zone: mapping(shapely.orient_polygons(area)) for zone, area in (placed or shapes.areas).items()}
    features = [
        {"type": "Feature", "properties": properties, "geometry": areas.get(zone)}
        for zone, properties in zip(index, table.where(table.notna(), None).to_dict("records"), strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def _distinct(names: Iterable[str]) -> list[str]:
    """A GIS takes two columns for one if they differ only in case. The later one gets an underscore."""
    taken: dict[str, str] = {}
    for name in names:
        while name.casefold() in taken:
            name += "_"
        taken[name.casefold()] = name
    return list(taken.values())
