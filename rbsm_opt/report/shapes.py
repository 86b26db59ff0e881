"""Zone shapes from GeoJSON (RFC 7946), matched to a model's zones by the property `zone`."""

from __future__ import annotations

import gc
import json
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.report.outlines import Ring, flattened, rings_of, thinned
from rbsm_opt.tables import Folder, column_key
from rbsm_opt.tables.limits import check_file
from rbsm_opt.words import counted, names

FILE = "zones.geojson"
MOST_BYTES = 200_000_000

Source = str | PathLike[str] | Mapping[str, Any]  # or anything with `__geo_interface__`


@dataclass(frozen=True, eq=False)
class Shapes:
    rings: dict[str, list[Ring]]  # by zone: outlines anticlockwise, holes clockwise
    degrees: bool  # whether the coordinates are longitudes and latitudes
    content: bytes
    remarks: tuple[str, ...]  # on zones and shapes without a partner

    @cached_property
    def outlines(self) -> dict[str, list[Ring]]:
        """The rings on a plane, with no more detail than a plot can show."""
        return thinned(flattened(self.rings) if self.degrees else self.rings)


@dataclass(frozen=True)
class Survey:
    """What a model folder offers a map."""

    shapes: Shapes | None = None
    content: bytes | None = None  # of the file, even a faulty one
    remarks: tuple[str, ...] = ()


def survey(model: str | PathLike[str], zones: Collection[str] | None = None, *, read: bool = True) -> Survey:
    """The shapes beside a `model.toml`, if any; unless `read`, only their file. A fault is only a remark."""
    folder, content = Path(model).parent if Path(model).is_file() else Path(model), None
    try:
        if (path := _file_in(folder)) is None:
            return Survey()
        content = _read(path)
        if not read or (zones is None and (zones := _zones_in(folder)) is None):
            return Survey(None, content)
        shapes = _parse(content, path.name, zones)
    except InputError as error:
        return Survey(None, content, (f"{error} Until then the report has no map.",))
    return Survey(shapes, content, shapes.remarks)


def read_shapes(source: Source, zones: Collection[str]) -> Shapes:
    if isinstance(source, str | PathLike):
        path = Path(source)
        path = (_file_in(path) or path / FILE) if path.is_dir() else path
        return _parse(_read(path), path.name, zones)
    document = getattr(source, "__geo_interface__", source)
    if not isinstance(document, Mapping):
        raise InputError(f"shapes: cannot use {type(source).__name__}. Give a GeoJSON file or its content.")
    text = json.dumps(dict(document), default=lambda item: getattr(item, "tolist", item.__str__)())
    return _parse(text.encode(), "The GeoJSON", zones)


def _file_in(folder: Path) -> Path | None:
    return next((path for path in sorted(folder.glob("*")) if path.name.lower() == FILE), None)


def _zones_in(folder: Path) -> Collection[str] | None:
    with warnings.catch_warnings(action="ignore"):  # they were given when the model was loaded
        model = Folder(folder)
        return model.table("zones").index("zone") if model.kind == "land" else None


def _read(path: Path) -> bytes:
    check_file(path, MOST_BYTES)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


@contextmanager
def _uncollected() -> Iterator[None]:
    """Each point is a list, and collecting garbage among them would take most of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_uncollected()
def _parse(content: bytes, name: str, zones: Collection[str]) -> Shapes:
    document = _document(content, name)
    features = [feature if isinstance(feature, dict) else {} for feature in document["features"]]
    properties = [found if isinstance(found := one.get("properties"), dict) else {} for one in features]
    key = _key(properties, name, zones)
    rings: dict[str, list[Ring]] = {}
    for number, (feature, own) in enumerate(zip(features, properties, strict=True), 1):
        zone = _label(own.get(key))
        if found := rings_of(feature.get("geometry"), f"{name}, feature {number} (zone '{zone}')"):
            rings.setdefault(zone, []).extend(found)
    if not rings:
        raise InputError(f"{name}: no feature has an area. Export the zones as polygons.")
    remarks = _unmatched(rings, zones, name)
    return Shapes(rings, _in_degrees(rings, document.get("crs")), content, remarks)


def _document(content: bytes, name: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno}: this is not JSON ({error.msg})"
        raise InputError(f"{name}, {cause}. Export the zones again as GeoJSON.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name}: this is not JSON in UTF-8. Export the zones again as GeoJSON.") from None
    if isinstance(document, dict) and document.get("type") == "Feature":
        return {"features": [document]}
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{name}: this is not a FeatureCollection. Export the zones again as GeoJSON.")
    return document


def _key(properties: list[dict[str, Any]], name: str, zones: Collection[str]) -> str:
    """Another property is suggested but never taken: a row number can pass for a zone's."""
    keys = list(dict.fromkeys(key for own in properties for key in own))
    if key := next((key for key in keys if column_key(key) == "zone"), None):
        return key
    known = set(zones)
    hits = {key: len(known & {_label(own.get(key)) for own in properties}) for key in keys}
    remedy = "Give each feature one, with its label from the table of zones."
    if any(hits.values()):
        remedy = f"Rename '{max(hits, key=hits.__getitem__)}' to 'zone' if it holds the labels."
    raise InputError(f"{name}: no feature has the property 'zone'. {remedy}")


def _label(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return "" if value is None else str(int(value) if whole else value).strip()


def _unmatched(shaped: Collection[str], zones: Collection[str], name: str) -> tuple[str, ...]:
    known = set(zones)
    bare, stray = [zone for zone in zones if zone not in shaped], [z for z in shaped if z not in known]
    if len(bare) == len(known):
        raise InputError(
            f"{name}: no shape is of a zone of the model, such as {names(bare[:1])}. "
            f"They are of {names(stray)}. Use the same labels in both."
        )
    remarks = []
    if bare:
        remarks.append(
            f"{name} has no shape for {counted(len(bare), 'zone')}, which maps leave out: {names(bare)}."
        )
    if stray:
        hint = suggestion(stray[0], bare)
        remarks.append(
            f"{name} has {counted(len(stray), 'shape')} of no zone here, shown in grey: {names(stray)}."
            + f" {hint}" * hint.startswith("Did")
        )
    return tuple(remarks)


def _in_degrees(rings: Mapping[str, list[Ring]], crs: Any) -> bool:
    """Older files name a projection in `crs`, and some hold metres without saying so."""
    if crs and not any(mark in str(crs) for mark in ("CRS84", ":4")):  # EPSG's geographic codes are 4xxx
        return False
    return all((abs(ring).max(axis=0) <= (360, 90)).all() for own in rings.values() for ring in own)
