"""Zone shapes, matched to a model's zones by label and measured in kilometres.

Import this where it is needed, so that a model without shapes does not wait for shapely.
"""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.names import column_key, quoted, tidy
from rbsm_opt.tables.settings import Settings
from rbsm_opt.tables.shape_files import (
    DEGREES,
    SECTION,
    Features,
    ShapeFile,
    find_shapes,
    geojson_features,
    polygons_of,
    shape_options,
)
from rbsm_opt.words import counted, names

if TYPE_CHECKING:
    from pyproj import CRS

Source = str | PathLike[str] | Mapping[str, Any] | ShapeFile  # or anything with `__geo_interface__`


@dataclass(frozen=True, eq=False)
class Shapes:
    """Made by `read_shapes`."""

    name: str  # of the file, for messages
    areas: dict[str, BaseGeometry]  # valid polygons by label, those of no zone included
    crs: str | None  # their coordinate reference system; None if it is not known
    degrees: bool  # whether they are drawn as longitudes and latitudes
    files: dict[str, bytes]  # that give a model folder these shapes, without any setting
    warnings: tuple[str, ...]

    @property
    def north_is_up(self) -> bool:
        """Whether x runs east and y north in like units, or nothing says otherwise."""
        if self.degrees or self.crs is None:
            return True
        crs = _parsed(self.crs)
        return not crs.is_geographic and {axis.direction for axis in crs.axis_info[:2]} == {"east", "north"}


def read_shapes(source: Source, zones: Collection[str]) -> Shapes:
    """Read zone shapes in any projection.

    Parameters
    ----------
    source
        A GeoJSON file, a shapefile or a GeoPackage; a folder, read as its `[files.shapes]` says; a dictionary
        of those settings; GeoJSON's content; or an object with `__geo_interface__`, such as a GeoDataFrame.
    zones
        The model's labels. The column `zone` of the shapes is matched to them.

    Returns
    -------
    Shapes
        Its `warnings` name the zones and the shapes that have no partner. Other faults raise `InputError`.
    """
    if isinstance(source, str | PathLike):
        path = Path(source)
        source = (
            (find_shapes(path) or ShapeFile(path / "zones.geojson")) if path.is_dir() else ShapeFile(path)
        )
    elif isinstance(source, Mapping) and source.get("file") and "features" not in source:
        path = source["file"]
        named = {**source, "file": fspath(path) if isinstance(path, PathLike) else path}
        options = shape_options(Settings(named, "shapes"))
        source = ShapeFile(Path(options.pop("file")), **options)
    if isinstance(source, ShapeFile):
        shapes = _matched(source.features(), source, zones, source.files)
        return replace(shapes, files={"zones.geojson": _geojson(shapes)}) if source.has_options else shapes
    document = getattr(source, "__geo_interface__", source)
    if not isinstance(document, Mapping):
        raise InputError(f"shapes: cannot use {type(source).__name__}. Give a GeoJSON file or its content.")
    if (crs := getattr(source, "crs", None)) is not None:  # a GeoDataFrame leaves it out of its GeoJSON
        document = {**document, "crs": _crs_member(str(crs))}
    content = json.dumps(
        dict(document), default=lambda item: getattr(item, "tolist", item.__str__)()
    ).encode()
    file = ShapeFile(Path("The GeoJSON"))
    return _matched(geojson_features(content, file.path.name), file, zones, {"zones.geojson": content})


def files_in(folder: Path, zones: Collection[str]) -> dict[str, bytes]:
    """What gives another folder the shapes of this one."""
    try:
        file = find_shapes(folder)
        return {} if file is None else read_shapes(file, zones).files if file.has_options else file.files
    except InputError as error:
        warnings.warn(f"{error} The model is saved without shapes.", stacklevel=2)
        return {}


def centroids(shapes: Shapes, zones: Collection[str]) -> pd.DataFrame:
    """Each zone's centre of gravity in kilometres, whatever the projection of the shapes.

    Parameters
    ----------
    shapes
        From `read_shapes`. Their coordinate system must be known.
    zones
        The labels of the rows. Each must have a shape.

    Returns
    -------
    pandas.DataFrame
        `x` (east) and `y` (north) of the middle of these zones. The straight line between two rows is
        their distance on the ground, to 0.1% within 450 km of the middle.

    Examples
    --------
    >>> ring = [[0, 0], [1, 0], [1, 1], [0, 1]]
    >>> zone = {"properties": {"zone": "a"}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    >>> centroids(read_shapes({"features": [zone]}, ["a"]), ["a"]).shape
    (1, 2)
    """
    if bare := [zone for zone in zones if zone not in shapes.areas]:
        raise InputError(f"{shapes.name} has no shape for {names(bare)}. Distances need one for every zone.")
    points = shapely.get_coordinates(shapely.centroid(in_kilometres(shapes, zones)))
    return pd.DataFrame(points, pd.Index(list(zones), name="zone"), ["x", "y"])


def in_kilometres(shapes: Shapes, zones: Collection[str]) -> np.ndarray:
    """These zones' areas in the azimuthal equidistant projection about their middle.

    A file's own metres will not do: Web Mercator's are 27% too long at San Francisco.
    """
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    remedy = f'Name the right one {SECTION}, as in crs = "EPSG:26910".'
    if shapes.crs is None:
        raise InputError(f"{shapes.name}: distances need its coordinate system, which is not known. {remedy}")
    crs, areas = _parsed(shapes.crs), np.array([shapes.areas[zone] for zone in zones])
    middle = shapely.total_bounds(areas).reshape(2, 2).mean(axis=0)
    if crs.is_engineering:  # a local grid, with a unit and no place on the earth
        metres = crs.axis_info[0].unit_conversion_factor
        return shapely.transform(areas, lambda points: (points - middle) * metres / 1000)
    if crs.is_projected and (abs(shapely.total_bounds(areas)) <= (180, 90, 180, 90)).all():
        cause = f"its coordinates look like degrees, and would make the city tiny in {quoted(crs.name)}"
        raise InputError(f"{shapes.name}: {cause}. {remedy.replace('26910', '4326')}")
    try:
        to_degrees = Transformer.from_crs(crs, DEGREES, always_xy=True)
        east, north = to_degrees.transform(middle[0], middle[1], errcheck=True)
        local = f"+proj=aeqd +lon_0={east} +lat_0={north} +datum=WGS84 +units=km"
        return _projected(areas, crs, local)
    except ProjError:
        cause = f"its coordinates do not fit its coordinate system, {quoted(crs.name)}"
        raise InputError(f"{shapes.name}: {cause}. {remedy}") from None


def in_degrees(shapes: Shapes) -> dict[str, BaseGeometry] | None:
    """In longitude and latitude, cut at the 180th meridian. None if their place on the earth is unknown."""
    from pyproj.exceptions import ProjError

    areas = np.array(list(shapes.areas.values()))
    if shapes.crs is None and not shapes.degrees:
        return None
    if shapes.crs not in (None, DEGREES):
        try:
            areas = _projected(areas, shapes.crs, DEGREES)
        except ProjError:
            return None
        areas = shapely.transform(areas, _across_the_antimeridian)
    for n in np.flatnonzero(shapely.bounds(areas)[:, 2] > 180):
        east, west = (shapely.clip_by_rect(areas[n], start, -91, start + 360, 91) for start in (-180, 180))
        areas[n] = shapely.union(east, shapely.transform(west, lambda points: points - (360, 0)))
    return dict(zip(shapes.areas, areas, strict=True))


def _projected(areas: np.ndarray, source: CRS | str | None, target: str) -> np.ndarray:
    from pyproj import Transformer

    move = Transformer.from_crs(source, target, always_xy=True).transform
    return shapely.transform(areas, lambda xy: np.column_stack(move(xy[:, 0], xy[:, 1], errcheck=True)))


def _matched(features: Features, file: ShapeFile, zones: Collection[str], files: dict[str, bytes]) -> Shapes:
    name = file.path.name
    key, labels = _zone_column(features.properties, file, zones), _Labels(zones)
    parts: dict[str, list[shapely.Polygon]] = {}
    for number, (own, geometry) in enumerate(zip(features.properties, features.geometries, strict=True), 1):
        zone = labels.of(own.get(key))
        parts.setdefault(zone, []).extend(polygons_of(geometry, f"{name}, feature {number} (zone '{zone}')"))
    areas = np.array([shapely.MultiPolygon(polygons) for polygons in parts.values()])
    crs, degrees, doubts = _coordinate_system(features.crs, file, shapely.get_coordinates(areas))
    if degrees:
        areas = shapely.transform(areas, _across_the_antimeridian)
    faulty = ~shapely.is_valid(areas)  # outlines that cross, or parts that overlap or share an edge
    areas[faulty] = shapely.make_valid(areas[faulty], method="structure", keep_collapsed=False)
    found = {zone: area for zone, area in zip(parts, areas, strict=True) if area.area > 0}
    if not found:
        raise InputError(f"{name}: no feature has an area. Export the zones as polygons.")
    return Shapes(
        name, found, crs, degrees, files, (*file.warnings, *doubts, *_unmatched(found, zones, name))
    )


class _Labels:
    """Labels are read as in a table. '1.0' and '1' are one zone, unless the model has both."""

    def __init__(self, zones: Collection[str]) -> None:
        self.zones = {self._whole(zone): zone for zone in zones} | {zone: zone for zone in zones}

    def of(self, value: Any) -> str:
        text = tidy(as_text(value))
        return self.zones.get(text) or self.zones.get(self._whole(text), text)

    @staticmethod
    def _whole(text: str) -> str:
        return re.sub(r"^(\d+)\.0$", r"\1", text)


def _zone_column(properties: list[dict[str, Any]], file: ShapeFile, zones: Collection[str]) -> str:
    """Another column is suggested but never taken: a row number can pass for a zone's."""
    wanted, keys = file.zone or "zone", list(dict.fromkeys(key for own in properties for key in own))
    if key := next((key for key in keys if column_key(key) == column_key(wanted)), None):
        return key
    known, labels = set(zones), _Labels(zones)
    hits = {key: len(known & {labels.of(own.get(key)) for own in properties}) for key in keys}
    remedy = "Give each feature one, with its label from the table of zones."
    if most := max(hits.values(), default=0):
        best, *rivals = (key for key in keys if hits[key] == most)
        remedy = f"Rename '{best}' to 'zone' if it holds the labels, or set zone = \"{best}\" {SECTION}."
        remedy += f' In Python: shapes={{"file": ..., "zone": "{best}"}}.' * bool(file.path.suffix)
        remedy += f" As many labels match in {names(rivals)}." * bool(rivals)
    raise InputError(f"{file.path.name}: no feature has the property '{wanted}'. {remedy}")


def _unmatched(shaped: Collection[str], zones: Collection[str], name: str) -> list[str]:
    known = set(zones)
    bare, stray = [zone for zone in zones if zone not in shaped], [z for z in shaped if z not in known]
    if len(bare) == len(known):
        raise InputError(
            f"{name}: no shape is of a zone of the model, such as {names(bare[:1])}. "
            f"They are of {names(stray)}. Use the same labels in both."
        )
    found = []
    if bare:
        found.append(
            f"{name} has no shape for {counted(len(bare), 'zone')}, which maps leave out: {names(bare)}."
        )
    if stray:
        hint = suggestion(stray[0], bare)
        found.append(
            f"{name} has {counted(len(stray), 'shape')} of no zone here, shown in grey: {names(stray)}."
            + f" {hint}" * hint.startswith("Did")
        )
    return found


def _coordinate_system(
    stated: str | None, file: ShapeFile, points: np.ndarray
) -> tuple[str | None, bool, list[str]]:
    """The system if it is known, whether to draw degrees, and any doubt. Some files call metres degrees."""
    crs, fits = file.crs or stated, bool((abs(points) <= (360, 90)).all())
    if crs == DEGREES:
        return crs if fits else None, fits, []
    if crs is not None:
        from pyproj.exceptions import CRSError

        try:
            parsed = _parsed(crs)
        except (CRSError, UnicodeError):
            if file.crs:
                remedy = f'Give a code such as crs = "EPSG:26910" {SECTION}.'
                raise InputError(
                    f"{file.path.name}: no coordinate system is called {quoted(crs)}. {remedy}"
                ) from None
        else:
            if parsed.is_geographic and np.isclose(parsed.axis_info[0].unit_conversion_factor, np.radians(1)):
                return crs if fits else None, fits, []
            if not parsed.name.startswith("Undefined"):  # a GeoPackage's word for none
                return crs, False, []
    doubt = (
        f"{file.path.name} names no known coordinate system, and is drawn as longitude and latitude. "
        f"Set 'crs' {SECTION}."
    )
    return None, fits, [doubt] * fits


def _parsed(crs: str) -> CRS:
    from pyproj import CRS

    return CRS.from_user_input(crs)


def _across_the_antimeridian(points: np.ndarray) -> np.ndarray:
    """Longitudes from 0 to 360, where that brings the two sides of the 180th meridian together."""
    east = points[:, 0]
    wraps = len(east) > 0 and np.ptp(east) > 180 > np.ptp(east % 360)
    return np.column_stack([east % 360, points[:, 1]]) if wraps else points


def _crs_member(crs: str) -> dict[str, Any]:
    return {"type": "name", "properties": {"name": crs}}


def _geojson(shapes: Shapes) -> bytes:
    features = [
        {"type": "Feature", "properties": {"zone": zone}, "geometry": json.loads(shapely.to_geojson(area))}
        for zone, area in shapes.areas.items()
    ]
    crs = _crs_member(shapes.crs or "not known")
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}).encode()
