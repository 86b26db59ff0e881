"""The shapes that a report maps. A fault in those of a model folder costs only the map."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rbsm_opt.errors import InputError
from rbsm_opt.report.parts import MapInput
from rbsm_opt.tables import Folder
from rbsm_opt.tables.shape_files import find_shapes
from rbsm_opt.tables.shapes import Source, read_shapes

if TYPE_CHECKING:
    from rbsm_opt.land import LandMarket
    from rbsm_opt.studies.backcast import Backcast


def given_shapes(source: Source, zones: Collection[str]) -> MapInput:
    shapes = read_shapes(source, zones)
    return MapInput(shapes, shapes.files, shapes.warnings)


def own_shapes(mapped: LandMarket | Backcast) -> MapInput:
    """Those of the folder that a market, or the one that it was made from, was loaded from."""
    from rbsm_opt.land.interface import LandMarket, reader_of

    folder = reader_of(mapped).travel.centroids.folder if isinstance(mapped, LandMarket) else mapped.folder
    return folder_shapes(folder, mapped.zone_labels) if folder else MapInput()


def model_folder(model: str | PathLike[str]) -> Path:
    return Path(model).parent if Path(model).is_file() else Path(model)


def folder_shapes(
    model: str | PathLike[str], zones: Collection[str] | None = None, *, read: bool = True
) -> MapInput:
    """The shapes beside a land model's `model.toml`, if any. Unless `read`, their files may be enough."""
    folder, files = model_folder(model), {}
    try:
        if (zones is None and Folder(folder).kind != "land") or (file := find_shapes(folder)) is None:
            return MapInput()
        files = file.files
        if read or file.has_options:
            return given_shapes(file, _zones_in(folder) if zones is None else zones)
    except InputError as error:
        return MapInput(None, files, (f"{error} Until then the report has no map.",))
    return MapInput(None, files)


def _zones_in(folder: Path) -> Collection[str]:
    with warnings.catch_warnings(action="ignore"):  # they were given when the model was loaded
        return Folder(folder).table("zones").index("zone")
