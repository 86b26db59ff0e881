"""Finding the file of a folder's zone shapes. A model without one need not wait for shapely's import."""

from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

from rbsm_opt.errors import InputError
from rbsm_opt.tables.folder import Folder
from rbsm_opt.tables.reading import ShapeOptions
from rbsm_opt.words import listing

SECTION = "under [files.shapes] in model.toml"

SUFFIXES = ".geojson", ".gpkg", ".shp", ".zip", ".json"  # in the order of preference
UNREAD = ".fgb", ".gdb", ".geojsonl", ".geoparquet", ".gml", ".kml", ".kmz", ".mif", ".topojson"
COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",), ".geojson": ()}


class ShapeFile(NamedTuple):
    path: Path
    options: ShapeOptions = ShapeOptions()
    warnings: tuple[str, ...] = ()  # of other files that were passed over

    @property
    def has_options(self) -> bool:
        return bool(self.options.to_dict().keys() - {"file"})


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
                return bool(packed_shapes(archive))
        if name.suffix == ".json":
            with path.open("rb") as file:
                return name.stem == "zones" or b'"FeatureCollection"' in file.read(1000)
    return name.suffix in (*COMPANIONS, *UNREAD)


def packed_shapes(archive: ZipFile) -> list[PurePath]:
    paths = map(PurePath, archive.namelist())
    return [path for path in paths if path.suffix.lower() in COMPANIONS and not path.name.startswith(".")]
