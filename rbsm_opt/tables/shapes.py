"""Zone shapes: reading them, matching them to a model's zones, and measuring them in kilometres.

GeoJSON is read by shapely, and a shapefile or a GeoPackage by pyogrio, which is an extra. Import this module
where it is needed. It imports pyproj, which is slow, only once there are shapes.
"""

import json
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import mapping, shape
from shapely.geometry.base import BaseGeometry

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.cells import column_key, quoted, tidy, without_decimals
from rbsm_opt.tables.reading import ShapeOptions
from rbsm_opt.tables.shape_files import COMPANIONS, SECTION, UNREAD, ShapeFile, find_shapes, packed_shapes
from rbsm_opt.words import counted, listing, names

MOST_BYTES = 200_000_000
DEGREES = "OGC:CRS84"  # longitude and latitude, which GeoJSON has unless it says otherwise
# GDAL goes by content, and knows formats that point to other files and hosts. It is given only these two.
FOR_GDAL = {"zones.shp": ("shapefile", b"\0\0\x27\x0a"), "zones.gpkg": ("GeoPackage", b"SQLite format 3\0")}

# What a file holds: the features' properties by column, their geometries, and the system that it names.
Features = tuple[Mapping[str, Any], Any, str | None]


Source = str | PathLike[str] | Mapping[str, Any] | ShapeFile  # or anything with `__geo_interface__`


class Shapes(NamedTuple):
    """Made by `read_shapes`."""

    name: str  # of the file, for messages
    areas: dict[str, BaseGeometry]  # valid polygons by label, those of no zone included
    crs: Any  # their coordinate reference system, as pyproj has it; None if it is not known
    degrees: bool  # whether they are drawn as longitudes and latitudes
    files: dict[str, bytes]  # that give a model folder these shapes, without any setting
    warnings: tuple[str, ...]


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
        source = find_shapes(path) or ShapeFile(path / "zones.geojson") if path.is_dir() else ShapeFile(path)
    elif isinstance(source, Mapping) and source.get("file") and "features" not in source:
        source = ShapeFile(Path(source["file"]), ShapeOptions.checked({**source, "file": None}, "shapes"))
    if isinstance(source, ShapeFile):
        return _shapes(source, contents(source.path), zones)
    if not isinstance(document := getattr(source, "__geo_interface__", source), Mapping):
        raise InputError(f"shapes: cannot use {type(source).__name__}. Give a GeoJSON file or its content.")
    crs = getattr(source, "crs", None)  # a GeoDataFrame leaves it out of its GeoJSON
    return _shapes(ShapeFile(Path("The GeoJSON")), _geojson(document, crs), zones)


def contents(path: Path) -> dict[str, bytes]:
    """Of the file and its companions, unpacked. Any suffix that is not known is taken for GeoJSON."""
    if (suffix := path.suffix.lower()) in UNREAD:
        raise InputError(f"{path.name}: shapes in this format are not read. Export the zones as GeoJSON.")
    with limits.read_as("shapes", path.name):
        if suffix != ".zip":
            parts = _parts(path, path.parent.glob("*")) if suffix in COMPANIONS else {"zones.geojson": path}
            return {name: limits.checked_file(part, MOST_BYTES).read_bytes() for name, part in parts.items()}
        with ZipFile(limits.checked_file(path, MOST_BYTES)) as archive:
            if len(found := packed_shapes(archive)) != 1:
                raise InputError(f"{path.name}: it holds {names(found) or 'no shapes'}. Give just one.")
            entries = {PurePath(one.filename): one for one in archive.infolist()}
            for part in (parts := _parts(found[0], entries)).values():
                limits.check_size(f"{path.name}, {part.name}", entries[part].file_size, MOST_BYTES, "bytes")
            return {name: archive.read(entries[part]) for name, part in parts.items()}


def _parts(main: PurePath, beside: Any) -> dict[str, Any]:
    """The file and its companions, by the names that a model folder gives them."""
    own = [str(main.with_suffix(suffix)).lower() for suffix in COMPANIONS[main.suffix.lower()]]
    paths = [main, *(path for path in beside if str(path).lower() in own)]
    return {f"zones{path.suffix.lower()}": path for path in paths}


def _geojson(document: Mapping[str, Any], crs: object) -> dict[str, bytes]:
    def plain(item: Any) -> Any:
        return mapping(item) if isinstance(item, BaseGeometry) else getattr(item, "tolist", item.__str__)()

    member = {"crs": {"type": "name", "properties": {"name": str(crs)}}} if crs else {}
    return {"zones.geojson": json.dumps({**document, **member}, default=plain).encode()}


def _by_json(files: Mapping[str, bytes], name: str, options: ShapeOptions) -> Features:
    """The features of RFC 7946, and the `crs` of the specification before it."""
    content = files["zones.geojson"]
    with limits.read_as("a GeoJSON FeatureCollection", name):
        text = content.decode(options.encoding).lstrip("\ufeff") if options.encoding else content
        document = json.loads(text, object_hook=_with_arrays)
        features = [document] if document.get("type") == "Feature" else document["features"]
        given = crs.get("properties") or {} if isinstance(crs := document.get("crs") or DEGREES, dict) else {}
        crs = f"EPSG:{given['code']}" if "code" in given else str(given.get("name", crs))
        properties = pd.DataFrame([dict(one.get("properties") or {}) for one in features], dtype=object)
        return dict(properties), [one.get("geometry") for one in features], crs


def _with_arrays(member: dict[str, Any]) -> dict[str, Any]:
    """Rings become arrays of x and y as they are read. Millions of lists would slow the garbage collector."""
    with suppress(LookupError, TypeError, ValueError, OverflowError):  # shapely judges what is left
        for rings in [member["coordinates"]] if member["type"] == "Polygon" else member["coordinates"]:
            rings[:] = [np.array(list(zip(*ring, strict=False))[:2], float).T for ring in rings]
    return member


def _by_gdal(files: Mapping[str, bytes], name: str, options: ShapeOptions) -> Features:
    kind, signature = FOR_GDAL[main := next(iter(files))]
    try:
        import pyogrio
    except ImportError:
        raise InputError(f"{name}: a {kind} needs the extra 'gis'. Run: pip install pyogrio") from None
    if not files[main].startswith(signature):
        raise InputError(f"{name}: this is not a {kind}. Export the zones again.")
    if kind == "shapefile" and (lacking := [s for s in (".shx", ".dbf") if f"zones{s}" not in files]):
        raise InputError(f"{name}: a shapefile needs its {listing(lacking)} beside it. Copy all its files.")
    # A copy, since SQLite may write beside a GeoPackage and GDAL reads some paths as addresses.
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, warnings.catch_warnings(action="ignore"):
        for part, content in files.items():
            Path(folder, part).write_bytes(content)
        # Where a shapefile names no encoding, GDAL takes Latin-1, which would accept any bytes.
        for encoding in [options.encoding] if options.encoding else ["UTF-8", None]:
            with limits.read_as(f"a {kind}", name), suppress(UnicodeError):
                layer = _layer(dict(pyogrio.list_layers(path := Path(folder, main))), name, options.layer)
                read = partial(pyogrio.raw.read, force_2d=True, return_fids=True, datetime_as_string=True)
                about, keys, shapes, values = read(path, layer, encoding)
                columns = dict(zip(about["fields"], values, strict=True))
                if key := pyogrio.read_info(path, layer, encoding)["fid_column"]:  # a GeoPackage's own
                    columns[key] = keys
                return columns, shapely.from_wkb(shapes, on_invalid="fix"), about["crs"]
    raise InputError(f"{name}: its text is in another encoding. Set 'encoding' {SECTION}.")


def _layer(kinds: Mapping[str, str | None], name: str, wanted: str | None) -> str:
    """The layer that was asked for, the only one that may hold areas, or the one called `zones`."""
    areas = [layer for layer, kind in kinds.items() if kind and "Point" not in kind and "Line" not in kind]
    if wanted and wanted not in kinds:
        raise InputError(f"{name}: it has no layer '{wanted}'. {suggestion(wanted, kinds)}")
    if len(chosen := [wanted] if wanted else [one for one in areas if one.lower() == "zones"] or areas) > 1:
        raise InputError(f"{name}: it has the layers {names(chosen)}. Choose one with 'layer' {SECTION}.")
    if not chosen:
        raise InputError(f"{name}: no layer has areas. Export the zones as polygons.")
    return chosen[0]


def _shapes(file: ShapeFile, files: dict[str, bytes], zones: Collection[str]) -> Shapes:
    name, parts = file.path.name, dict[str, list[Any]]()
    read = _by_json if "zones.geojson" in files else _by_gdal
    columns, geometries, stated = read(files, name, file.options)
    for n, (zone, geometry) in enumerate(zip(_labels(columns, file, zones), geometries, strict=True), 1):
        parts.setdefault(zone, []).extend(_polygons(geometry, f"{name}, feature {n} (zone '{zone}')"))
    areas = np.array([shapely.MultiPolygon(polygons) for polygons in parts.values()])
    crs, degrees = _coordinate_system(stated, file.options, areas)
    areas = shapely.transform(areas, _across_the_antimeridian) if degrees else areas
    faulty = ~shapely.is_valid(areas)  # outlines that cross, or parts that overlap or share an edge
    areas[faulty] = shapely.make_valid(areas[faulty], method="structure", keep_collapsed=False)
    if not (found := {zone: area for zone, area in zip(parts, areas, strict=True) if area.area > 0}):
        raise InputError(f"{name}: no feature has an area. Export the zones as polygons.")
    if file.has_options:  # a saved model has none
        features = [{"type": "Feature", "properties": {"zone": z}, "geometry": found[z]} for z in found]
        files = _geojson({"type": "FeatureCollection", "features": features}, crs or "not known")
    notes = [*file.warnings, *_unmatched(found, zones, name)]
    if degrees and crs is None:
        cause = "names no known coordinate system, and is drawn as longitude and latitude"
        notes.append(f"{name} {cause}. Set 'crs' {SECTION}.")
    return Shapes(name, found, crs, degrees, files, tuple(notes))


def _polygons(geometry: Any, place: str) -> list[shapely.Polygon]:
    """A feature's polygons, without heights. Clipping leaves stray lines and points in a collection."""
    cause = "its coordinates are not rings of at least three [x, y] points"
    with suppress(Exception), np.errstate(invalid="ignore"):  # shapely passes on whatever a bad list raises
        parts = np.array([shapely.force_2d(shape(geometry))] if geometry else [], object)
        kind = parts[0].geom_type if geometry else "Polygon"
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts = shapely.get_parts(parts)
        if kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
            cause = f"its geometry is {kind}"
        elif (abs(shapely.get_coordinates(parts)) < 1e100).all():
            return [part for part in parts if isinstance(part, shapely.Polygon)]
    raise InputError(f"{place}: {cause}. Give a valid Polygon or MultiPolygon.")


def _labels(columns: Mapping[str, Any], file: ShapeFile, zones: Collection[str]) -> list[str]:
    """Each feature's zone. Another column is suggested but never taken: a row number can pass for a zone's.

    Labels are read as in a table. '1.0' and '1' are one zone, unless the model has both.
    """
    known = {without_decimals(zone): zone for zone in zones} | {zone: zone for zone in zones}

    def read(key: str) -> list[str]:
        texts = map(tidy, columns[key].tolist())
        return [known.get(text) or known.get(without_decimals(text), text) for text in texts]

    wanted = file.options.zone or "zone"
    for key in (key for key in columns if column_key(key) == column_key(wanted)):
        return read(key)
    hits = {key: len(set(zones) & set(read(key))) for key in columns}
    remedy = "Give each feature one, with its label from the table of zones."
    if best := [key for key in hits if hits[key] == max(hits.values()) > 0]:
        remedy = f"Rename '{best[0]}' to 'zone' if it holds the labels, or set zone = \"{best[0]}\" {SECTION}"
        remedy += f". As many labels match in {names(best[1:])}." if best[1:] else "."
    raise InputError(f"{file.path.name}: no feature has the property '{wanted}'. {remedy}")


def _unmatched(shaped: Collection[str], zones: Collection[str], name: str) -> Iterator[str]:
    known = set(zones)
    bare, stray = [zone for zone in zones if zone not in shaped], [z for z in shaped if z not in known]
    if len(stray) == len(shaped):
        cause = f"no shape is of a zone of the model, such as {names(bare[:1])}. They are of {names(stray)}"
        raise InputError(f"{name}: {cause}. Use the same labels in both.")
    if bare:
        yield f"{name} has no shape for {counted(len(bare), 'zone')}, which maps leave out: {names(bare)}."
    if stray:
        text = f"{name} has {counted(len(stray), 'shape')} of no zone here, shown in grey: {names(stray)}."
        yield f"{text} {hint}" if (hint := suggestion(stray[0], bare)).startswith("Did") else text


def _coordinate_system(stated: str | None, options: ShapeOptions, areas: Any) -> tuple[Any, bool]:
    """The system if it is known, and whether to draw degrees. Some files call metres degrees."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    fit_degrees = bool((abs(shapely.get_coordinates(areas)) <= (360, 90)).all())
    try:
        crs = CRS.from_user_input(options.crs or stated or "")
    except (CRSError, UnicodeError):
        if options.crs:
            cause = f"no coordinate system is called {quoted(options.crs)}"
            raise options.error("crs", f'{cause}. Give a code such as "EPSG:26910".') from None
        return None, fit_degrees
    if crs.is_geographic and np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1)):
        return crs if fit_degrees else None, fit_degrees
    return (None, fit_degrees) if crs.name.startswith("Undefined") else (crs, False)  # a GeoPackage's word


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
    remedy = f'Name the right one {SECTION}, as in crs = "EPSG:26910", or "EPSG:4326" for degrees.'
    if shapes.crs is None:
        raise InputError(f"{shapes.name}: distances need its coordinate system, which is not known. {remedy}")
    crs, areas = shapes.crs, np.array([shapes.areas[zone] for zone in zones])
    corners = shapely.total_bounds(areas).reshape(2, 2)
    if crs.is_engineering:  # a local grid, with a unit and no place on the earth
        metres = crs.axis_info[0].unit_conversion_factor
        return shapely.transform(areas, lambda points: (points - corners.mean(axis=0)) * metres / 1000)
    like_degrees = crs.is_projected and (abs(corners) <= (180, 90)).all()  # the city would be tiny
    if not like_degrees and (middle := _projected(shapely.Point(corners.mean(axis=0)), crs, DEGREES)):
        local = f"+proj=aeqd +lon_0={middle.x} +lat_0={middle.y} +datum=WGS84 +units=km"
        if (moved := _projected(areas, crs, local)) is not None:
            return moved
    cause = "look like degrees, and so do not fit" if like_degrees else "do not fit"
    raise InputError(f"{shapes.name}: its coordinates {cause} its system, {quoted(crs.name)}. {remedy}")


def in_degrees(shapes: Shapes) -> dict[str, BaseGeometry] | None:
    """In longitude and latitude, cut at the 180th meridian. None if their place on the earth is unknown."""
    areas = np.array(list(shapes.areas.values()))
    if (areas := _projected(areas, shapes.crs or (DEGREES if shapes.degrees else ""), DEGREES)) is None:
        return None
    areas = shapely.transform(areas, _across_the_antimeridian)
    for n in np.flatnonzero(shapely.bounds(areas)[:, 2] > 180):
        east, west = (shapely.clip_by_rect(areas[n], start, -91, start + 360, 91) for start in (-180, 180))
        areas[n] = shapely.union(east, shapely.transform(west, lambda points: points - (360, 0)))
    return dict(zip(shapes.areas, areas, strict=True))


def _projected(areas: Any, source: Any, target: str) -> Any:
    """None if that cannot be done."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    with suppress(ProjError):
        move: Any = Transformer.from_crs(source, target, always_xy=True).transform
        return shapely.transform(areas, partial(move, errcheck=True), interleaved=False)


def _across_the_antimeridian(points: np.ndarray) -> np.ndarray:
    """Longitudes from 0 to 360, where that brings the two sides of the 180th meridian together."""
    east = points[:, 0]
    wraps = len(east) > 0 and np.ptp(east) > 180 > np.ptp(east % 360)
    return np.column_stack([east % 360, points[:, 1]]) if wraps else points
