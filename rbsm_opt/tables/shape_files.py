"""Finding a file of zone shapes, and reading its features: GeoJSON, a shapefile or a GeoPackage."""

import json
import warnings
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd
import shapely

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.folder import Folder
from rbsm_opt.tables.limits import check_file, check_size
from rbsm_opt.tables.options import ShapeOptions
from rbsm_opt.tables.text import read_bytes
from rbsm_opt.words import listing, names

MOST_BYTES = 200_000_000
DEGREES = "OGC:CRS84"  # longitude and latitude, which GeoJSON has unless it says otherwise
SECTION = "under [files.shapes] in model.toml"

SUFFIXES = ".geojson", ".gpkg", ".shp", ".zip", ".json"  # in the order of preference
UNREAD = ".fgb", ".gdb", ".geojsonl", ".geoparquet", ".gml", ".kml", ".kmz", ".mif", ".topojson"
COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",), ".geojson": ()}
# GDAL goes by content, and knows formats that point to other files and hosts. It is given only these two.
FOR_GDAL = {"zones.shp": ("shapefile", b"\0\0\x27\x0a"), "zones.gpkg": ("GeoPackage", b"SQLite format 3\0")}
READING = {"force_2d": True, "return_fids": True, "datetime_as_string": True}

# What a file holds: each feature's properties and geometry, and the coordinate system that it names.
Features = tuple[list[dict[Any, Any]], list[Any], str | None]


class ShapeFile(NamedTuple):
    path: Path
    options: ShapeOptions = ShapeOptions()
    warnings: tuple[str, ...] = ()  # of other files that were passed over


def find_shapes(folder: Path) -> ShapeFile | None:
    """The file that `[files.shapes]` names, or else `zones` with a known suffix, if there is one."""
    paths = {path.name.lower(): path for path in sorted(folder.glob("[!.~]*"))}
    options = Folder(folder)._options.shapes if "model.toml" in paths else ShapeOptions()
    if options.file:
        return ShapeFile(folder / options.file, options)
    found = {name: path.name for name, path in paths.items() if _holds_shapes(path)}
    wanted = (stem + suffix for suffix in SUFFIXES + UNREAD for stem in ("zones", "zones.shp"))
    if named := [found[name] for name in wanted if name in found]:
        passed = f"Not read: {listing(named[1:])}. The shapes are those of {named[0]}. Move the others away."
        return ShapeFile(folder / named[0], options, (passed,) if named[1:] else ())
    for name in found.values():
        remedy = f"If it holds the zones, call it 'zones' with its format's suffix, or set 'file' {SECTION}."
        raise InputError(f"{name}: shapes under this name are not read. {remedy}")
    if options.to_dict():
        raise options.error(None, "the folder has no shapes. Name their file with 'file'.")
    return None


def _holds_shapes(path: Path) -> bool:
    """By its suffixes, as in `zones.geojson.txt`. JSON and archives hold other things too."""
    name = PurePath(path.name.lower().removesuffix(".txt").removesuffix(".gz"))
    with suppress(OSError, BadZipFile):
        if name.suffix == ".zip":
            with ZipFile(path) as archive:
                return bool(_packed_shapes(archive))
        if name.suffix == ".json" and path.is_file():
            with path.open("rb") as file:
                return name.stem == "zones" or b'"FeatureCollection"' in file.read(1000)
    return name.suffix in (*COMPANIONS, *UNREAD)


def _packed_shapes(archive: ZipFile) -> list[PurePath]:
    paths = map(PurePath, archive.namelist())
    return [path for path in paths if path.suffix.lower() in COMPANIONS and not path.name.startswith(".")]


def _parts(main: PurePath, beside: Iterable[Any]) -> dict[str, Any]:
    """The file and its companions, by the names that a model folder gives them."""
    own = [str(main.with_suffix(suffix)).lower() for suffix in COMPANIONS[main.suffix.lower()]]
    paths = [main, *(path for path in beside if str(path).lower() in own)]
    return {f"zones{path.suffix.lower()}": path for path in paths}


def contents(path: Path) -> dict[str, bytes]:
    """Of the file and its companions, unpacked. Any suffix that is not known is taken for GeoJSON."""
    if (suffix := path.suffix.lower()) in UNREAD:
        remedy = "Export the zones as GeoJSON, a GeoPackage or a shapefile."
        raise InputError(f"{path.name}: shapes in this format are not read. {remedy}")
    if suffix != ".zip":
        parts = _parts(path, path.parent.glob("*")) if suffix in COMPANIONS else {"zones.geojson": path}
        return {name: read_bytes(part, MOST_BYTES) for name, part in parts.items()}
    check_file(path, MOST_BYTES)
    try:
        with ZipFile(path) as archive:
            if len(found := _packed_shapes(archive)) != 1:
                raise InputError(f"{path.name}: it holds {names(found) or 'no shapes'}. Give just one.")
            parts = _parts(found[0], entries := {PurePath(one.filename): one for one in archive.infolist()})
            for part in parts.values():
                check_size(f"{path.name}, {part.name}", entries[part].file_size, MOST_BYTES, "bytes")
            return {name: archive.read(entries[part]) for name, part in parts.items()}
    except (BadZipFile, EOFError, OSError, RuntimeError, zlib.error) as error:
        raise InputError(f"{path.name}: it cannot be unpacked ({error}). Give the files in it.") from None


def features(files: Mapping[str, bytes], name: str, options: ShapeOptions) -> Features:
    if "zones.geojson" in files:
        return _by_json(files["zones.geojson"], name, options.encoding)
    return _by_gdal(files, name, options)


def _by_json(content: bytes, name: str, encoding: str | None) -> Features:
    """The features of RFC 7946, and the `crs` of the specification before it."""
    try:
        text = content.decode(encoding).lstrip("\ufeff") if encoding else content
        document = json.loads(text, object_hook=_with_arrays)
        features = [document] if document.get("type") == "Feature" else document["features"]
        given = crs.get("properties") or {} if isinstance(crs := document.get("crs") or DEGREES, dict) else {}
        crs = f"EPSG:{given['code']}" if "code" in given else str(given.get("name", crs))
        rows = [dict(one.get("properties") or {}) for one in features]
        return rows, [one.get("geometry") for one in features], crs
    except json.JSONDecodeError as error:
        cause = f"{name}, line {error.lineno}: this is not JSON ({error.msg})"
    except UnicodeError:
        cause = f"{name}: this is not JSON in {encoding or 'UTF-8'}"
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        cause = f"{name}: this is not a FeatureCollection"
    raise InputError(f"{cause}. Export the zones again as GeoJSON.")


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
            try:
                layer = _layer(dict(pyogrio.list_layers(path := Path(folder, main))), name, options.layer)
                about, keys, shapes, values = pyogrio.raw.read(path, layer, encoding, **READING)
                columns = dict(zip(about["fields"], values, strict=True))
                if key := pyogrio.read_info(path, layer, encoding)["fid_column"]:  # a GeoPackage's own
                    columns[key] = keys
                rows = pd.DataFrame(columns, range(len(keys))).to_dict("records")
                return rows, list(shapely.from_wkb(shapes, on_invalid="fix")), about["crs"]
            except UnicodeError:
                continue
            except InputError:
                raise
            except (RuntimeError, ValueError, LookupError, TypeError, shapely.errors.ShapelyError) as error:
                cause = str(error).replace(str(Path(folder, main)), name).replace(folder, "").split(";")[0]
                raise InputError(f"{name}: it cannot be read ({cause}). Export the zones again.") from None
    raise InputError(f"{name}: its text is in another encoding. Set 'encoding' {SECTION}.")


def _layer(kinds: Mapping[str, str | None], name: str, wanted: str | None) -> str:
    """The layer that was asked for, the only one that may hold areas, or the one called `zones`."""
    if wanted and wanted not in kinds:
        raise InputError(f"{name}: it has no layer '{wanted}'. {suggestion(wanted, kinds)}")
    areas = [layer for layer, kind in kinds.items() if kind and "Point" not in kind and "Line" not in kind]
    if len(chosen := [wanted] if wanted else [one for one in areas if one.lower() == "zones"] or areas) > 1:
        raise InputError(f"{name}: it has the layers {names(chosen)}. Choose one with 'layer' {SECTION}.")
    if not chosen:
        raise InputError(f"{name}: no layer has areas. Export the zones as polygons.")
    return chosen[0]
