"""Finding a file of zone shapes, and reading its features: GeoJSON, a shapefile or a GeoPackage."""

from __future__ import annotations

import gc
import json
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.folder import Folder
from rbsm_opt.tables.limits import check_file, check_size
from rbsm_opt.tables.names import column_key
from rbsm_opt.tables.settings import Settings
from rbsm_opt.tables.text import read_bytes
from rbsm_opt.words import listing, names

MOST_BYTES = 200_000_000
DEGREES = "OGC:CRS84"  # longitude and latitude, which GeoJSON has unless it says otherwise
SECTION = "under [files.shapes] in model.toml"

SUFFIXES = (".geojson", ".gpkg", ".shp", ".zip", ".json")  # in the order of preference
OTHER_SUFFIXES = {".fgb", ".gdb", ".geojsonl", ".geoparquet", ".gml", ".kml", ".kmz", ".mif", ".topojson"}
COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}
# GDAL goes by content, and knows formats that point to other files and hosts. It is given only these two.
SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}


@dataclass(frozen=True)
class Features:
    """What a file holds, whatever its format."""

    properties: list[dict[str, Any]]
    geometries: list[Any]  # shapely's, GeoJSON's or None
    crs: str | None  # the coordinate reference system, as the file names it


@dataclass(frozen=True)
class ShapeFile:
    """A file of shapes, and the options of `[files.shapes]` that say how to read it."""

    path: Path
    zone: str | None = None  # the column that holds the zones' labels
    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    warnings: tuple[str, ...] = ()  # of other files that were passed over

    @property
    def has_options(self) -> bool:
        return any((self.zone, self.layer, self.crs, self.encoding))

    @cached_property
    def files(self) -> dict[str, bytes]:
        """The file and its companions, unpacked, under the names that a model folder gives them."""
        suffix = self.path.suffix.lower()
        if suffix == ".zip":
            return _unzipped(self.path)
        if suffix in OTHER_SUFFIXES:
            remedy = "Export the zones as GeoJSON, a GeoPackage or a shapefile."
            raise InputError(f"{self.path.name}: shapes in this format are not read. {remedy}")
        if suffix not in COMPANIONS:
            return {"zones.geojson": read_bytes(self.path, MOST_BYTES)}
        beside = [path for path in self.path.parent.glob("*") if _accompanies(path, self.path)]
        return {f"zones{path.suffix.lower()}": read_bytes(path, MOST_BYTES) for path in (self.path, *beside)}

    def features(self) -> Features:
        if "zones.geojson" in self.files:
            return geojson_features(self.files["zones.geojson"], self.path.name, self.encoding)
        return _gdal_features(self)


def shape_options(section: Settings) -> dict[str, Any]:
    section.only("file", "zone", "layer", "crs", "encoding")
    return {key: section.text(key) for key in section}


def find_shapes(folder: Path) -> ShapeFile | None:
    """The file that `[files.shapes]` names, or else `zones` with a known suffix, if there is one."""
    paths = [path for path in sorted(folder.glob("*")) if not path.name.startswith((".", "~$"))]
    section = Settings({}, "model.toml")
    if any(path.name.lower() == "model.toml" for path in paths):
        section = Settings(Folder(folder)._options.shapes.to_dict(), "model.toml", None, ("files", "shapes"))
    options = shape_options(section)
    if "file" in options:
        return ShapeFile(folder / options.pop("file"), **options)
    found = [path for path in paths if _holds_shapes(path)]
    named = [
        path
        for suffix in (*SUFFIXES, *sorted(OTHER_SUFFIXES))
        for path in found
        if path.name.lower() in (f"zones{suffix}", f"zones.shp{suffix}")
    ]
    if named:
        first, *rest = (path.name for path in named)
        passed = (
            f"Not read: {listing(rest)}. The shapes are those of {first}. Move the others to a subfolder."
        )
        return ShapeFile(named[0], **options, warnings=(passed,) if rest else ())
    if found:
        remedy = f"If it holds the zones, call it 'zones' with its format's suffix, or set 'file' {SECTION}."
        raise InputError(f"{found[0].name}: shapes under this name are not read. {remedy}")
    if options:
        raise section.error(None, "the folder has no shapes. Name their file with 'file'.")
    return None


def _holds_shapes(path: Path) -> bool:
    """By its suffixes, as in `zones.geojson.txt`. JSON and archives hold other things too."""
    if path.suffix.lower() == ".zip":
        with suppress(OSError, BadZipFile), ZipFile(path) as archive:
            return bool(_packed_shapes(archive))
    if path.suffix.lower() == ".json" and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return path.stem.lower() == "zones" or b'"FeatureCollection"' in file.read(1000)
    suffixes = Path(path.name.lower().removesuffix(".txt").removesuffix(".gz")).suffixes
    return any(suffix in {".geojson", *COMPANIONS, *OTHER_SUFFIXES} for suffix in suffixes[-1:])


def _accompanies(other: Path | PurePosixPath, main: Path | PurePosixPath) -> bool:
    same = other.parent == main.parent and other.stem.lower() == main.stem.lower()
    return same and other.suffix.lower() in COMPANIONS.get(main.suffix.lower(), ())


def _packed_shapes(archive: ZipFile) -> list[PurePosixPath]:
    paths = map(PurePosixPath, archive.namelist())
    return [p for p in paths if p.suffix.lower() in (".geojson", *COMPANIONS) and not p.name.startswith(".")]


def _unzipped(path: Path) -> dict[str, bytes]:
    check_file(path, MOST_BYTES)
    try:
        with ZipFile(path) as archive:
            if len(found := _packed_shapes(archive)) != 1:
                held = names(found) if found else "no shapes"
                raise InputError(f"{path.name}: it holds {held}. Give one file of shapes, unpacked.")
            files = {}
            for entry in archive.infolist():
                if (inner := PurePosixPath(entry.filename)) == found[0] or _accompanies(inner, found[0]):
                    check_size(f"{path.name}, {inner.name}", entry.file_size, MOST_BYTES, "bytes")
                    files[f"zones{inner.suffix.lower()}"] = archive.read(entry)
            return files
    except (BadZipFile, EOFError, OSError, RuntimeError, zlib.error) as error:
        raise InputError(f"{path.name}: it cannot be unpacked ({error}). Give the files in it.") from None


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Each point of GeoJSON is a list, and collecting garbage among them would take most of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def geojson_features(content: bytes, name: str, encoding: str | None = None) -> Features:
    """The features of RFC 7946, and the `crs` of the specification before it."""
    again = "Export the zones again as GeoJSON."
    try:
        with _without_garbage_collection():
            document = json.loads(content.decode(encoding).lstrip("\ufeff") if encoding else content)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: this is not JSON ({error.msg}). {again}") from None
    except (ValueError, LookupError, RecursionError):
        raise InputError(f"{name}: this is not JSON in {encoding or 'UTF-8'}. {again}") from None
    if isinstance(document, dict) and document.get("type") == "Feature":
        document = {"features": [document], "crs": document.get("crs")}
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{name}: this is not a FeatureCollection. {again}")
    features = [_members(feature) for feature in document["features"]]
    crs = document.get("crs") or DEGREES
    given = _members(_members(crs).get("properties"))
    return Features(
        [_members(feature.get("properties")) for feature in features],
        [feature.get("geometry") for feature in features],
        f"EPSG:{given['code']}" if "code" in given else str(given.get("name", crs)),
    )


def _members(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def polygons_of(geometry: Any, place: str) -> list[shapely.Polygon]:
    """A feature's polygons, without heights. Clipping leaves stray lines and points in a collection."""
    if geometry is None:
        return []
    kind = geometry.geom_type if isinstance(geometry, BaseGeometry) else _members(geometry).get("type")
    if kind not in ("Polygon", "MultiPolygon", "GeometryCollection"):
        raise InputError(f"{place}: its geometry is {kind or 'unknown'}. Give a Polygon or a MultiPolygon.")
    try:
        with np.errstate(invalid="ignore"):
            polygons = list(_polygons(geometry))
        if (abs(shapely.get_coordinates(polygons)) < 1e100).all():
            return polygons
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError, shapely.errors.GEOSException):
        pass
    raise InputError(
        f"{place}: its coordinates are not rings of at least three [x, y] points. Repair the geometry."
    )


def _polygons(geometry: Any) -> Iterator[shapely.Polygon]:
    """Unlike shapely's readers, this takes rings left open, and heights at only some points."""
    match geometry:
        case shapely.Polygon():
            yield geometry
        case shapely.MultiPolygon(geoms=parts) | shapely.GeometryCollection(geoms=parts):
            for part in parts:
                yield from _polygons(part)
        case {"type": "GeometryCollection"}:
            for part in geometry["geometries"]:
                yield from _polygons(part)
        case {"type": "Polygon" | "MultiPolygon" as kind}:
            for rings in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
                if flat := [np.array([(point[0], point[1]) for point in ring], float) for ring in rings]:
                    yield shapely.Polygon(flat[0], flat[1:])


def _gdal_features(file: ShapeFile) -> Features:
    name, suffix = file.path.name, ".shp" if "zones.shp" in file.files else ".gpkg"
    kind = "shapefile" if suffix == ".shp" else "GeoPackage"
    try:
        import pyogrio
    except ImportError:
        remedy = "Add the extra 'gis', or: pip install pyogrio"
        raise InputError(
            f"{name}: reading a {kind} needs pyogrio, which is not installed. {remedy}."
        ) from None
    if not file.files[f"zones{suffix}"].startswith(SIGNATURES[suffix]):
        raise InputError(f"{name}: this is not a {kind}. Export the zones again.")
    if suffix == ".shp" and (lacking := [s for s in (".shx", ".dbf") if f"zones{s}" not in file.files]):
        raise InputError(f"{name}: a shapefile needs its {listing(lacking)} beside it. Copy all its files.")
    # A copy, since SQLite may write beside a GeoPackage and GDAL reads some paths as addresses.
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, warnings.catch_warnings(action="ignore"):
        for part, content in file.files.items():
            Path(folder, part).write_bytes(content)
        path = Path(folder, f"zones{suffix}")
        try:
            layer = _layer(dict(pyogrio.list_layers(path)), file) if suffix == ".gpkg" else None
            key = pyogrio.read_info(path, layer, file.encoding)["fid_column"]
            about, keys, shapes, values = pyogrio.raw.read(
                path, layer, file.encoding, force_2d=True, return_fids=True, datetime_as_string=True
            )
            if shapes is None:
                raise InputError(f"{name}: no feature has an area. Export the zones as polygons.")
            geometries = list(shapely.from_wkb(shapes, on_invalid="fix"))
        except InputError:
            raise
        except UnicodeError:
            cause = f"its text is not in {file.encoding or 'the encoding that it names'}"
            raise InputError(f"{name}: {cause}. Set 'encoding' {SECTION}.") from None
        except (RuntimeError, ValueError, LookupError, shapely.errors.GEOSException) as error:
            cause = str(error).replace(str(path), name).replace(folder, "").split(";")[0]
            raise InputError(f"{name}: it cannot be read ({cause}). Export the zones again.") from None
    columns = {field: column.tolist() for field, column in zip(about["fields"], values, strict=True)}
    if about["encoding"] == "ISO-8859-1" and not file.encoding:  # GDAL's guess where a file names none
        columns = {field: list(map(_as_utf8, cells)) for field, cells in columns.items()}
    columns |= {key: keys.tolist()} if key else {}  # a GeoPackage's primary key
    properties = [{field: cells[n] for field, cells in columns.items()} for n in range(len(geometries))]
    return Features(properties, geometries, about["crs"])


def _as_utf8(cell: Any) -> Any:
    with suppress(UnicodeError):
        return cell.encode("latin-1").decode() if isinstance(cell, str) else cell
    return cell


def _layer(kinds: Mapping[str, str | None], file: ShapeFile) -> str:
    """The layer that was asked for, the only one that may hold areas, or the one called `zones`."""
    name = file.path.name
    if file.layer is not None:
        if file.layer not in kinds:
            raise InputError(f"{name}: it has no layer '{file.layer}'. {suggestion(file.layer, kinds)}")
        return file.layer
    areas = [layer for layer, kind in kinds.items() if kind and "Point" not in kind and "Line" not in kind]
    if not areas:
        raise InputError(f"{name}: no layer has areas. Export the zones as polygons.")
    if len(chosen := [layer for layer in areas if column_key(layer) == "zones"] or areas) > 1:
        raise InputError(f"{name}: it has the layers {names(chosen)}. Choose one with 'layer' {SECTION}.")
    return chosen[0]
