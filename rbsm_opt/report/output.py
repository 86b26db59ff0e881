"""From a result to its figures, its page and its files."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rbsm_opt.core import Result, stored_files, workbook_of, write_result
from rbsm_opt.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rbsm_opt.tables.shapes import Shapes, Source

NO_SHAPES = (
    "GeoJSON needs the zones' shapes. Put zones.geojson in the model's folder, name another file under "
    "[files.shapes] in model.toml, or in Python pass 'shapes'."
)


class MapInput(NamedTuple):
    """The zones' shapes if they could be read, and what to warn of."""

    shapes: Shapes | None = None
    warnings: tuple[str, ...] = ()


def figures(result: Result, *, shapes: Source | None = None) -> dict[str, Figure]:
    """The plots of a result's report, and still maps.

    Parameters
    ----------
    result
        Of any market or study.
    shapes
        The zones' shapes, for maps: a GeoJSON file, a shapefile or a GeoPackage; a model folder; GeoJSON's
        content; a GeoDataFrame; or the settings of `[files.shapes]`, as in `{"file": "taz.shp", "zone":
        "TAZ"}`. By default, those in the folder that the model came from.

    Returns
    -------
    dict
        New matplotlib figures by name, which pyplot knows nothing of.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> list(rb.report.figures(rb.load("models/prototype").solve("newton")))
    ['location', 'rents', 'shadow_prices', 'convergence', 'map']
    """
    from rbsm_opt.report.maps import outlines, still
    from rbsm_opt.report.page import Plot
    from rbsm_opt.report.pages import page_of
    from rbsm_opt.report.style import local_fonts, png, styled

    page, found = page_of(result), _map_input(result, shapes)
    with styled(local_fonts()):
        parts = [part for section in page.sections for part in section(result)]
        drawn = {part.name: part.figure for part in parts if isinstance(part, Plot)}
        if found.shapes and (atlas := page.atlas_of(result)):
            areas = outlines(found.shapes, atlas.zones)
            drawn |= {name: still(atlas, layers, areas) for name, layers in atlas.stills.items() if layers}
    for figure in drawn.values():  # without pyplot, a notebook shows a figure only if the figure says how
        figure._repr_png_ = partial(png, figure)  # type: ignore[attr-defined]
    return drawn


def html(result: Result, *, shapes: Source | None = None) -> str:
    """The report, as one page that needs no network.

    Parameters
    ----------
    result
        Of any market or study.
    shapes
        The zones' shapes, for maps, as in `figures`.

    Returns
    -------
    str
        The page's HTML.
    """
    return _html(result, _map_input(result, shapes))


def geojson(result: Result, *, shapes: Source | None = None) -> dict[str, Any]:
    """Every figure of the report's map, with the zones' shapes in longitude and latitude.

    Parameters
    ----------
    result
        Of a land model: an equilibrium, policy, forecast, appraisal, calibration, backcast or sweep.
    shapes
        The zones' shapes, as in `figures`.

    Returns
    -------
    dict
        A GeoJSON FeatureCollection with a feature for each zone.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> zones = rb.report.geojson(rb.load("models/region").solve("newton"))
    >>> first = zones["features"][0]["properties"]
    >>> first["zone"], first["county"], "rent_homes" in first
    ('core-01', 'core', True)
    """
    return _geojson(result, _map_input(result, shapes))


def save(
    result: Result,
    out: str | PathLike[str],
    *,
    shapes: Source | None = None,
    geojson: bool = False,
    workbook: bool = False,
) -> None:
    """Write a result's tables as CSV files, `summary.json`, and `report.html` with its plots and maps.

    Parameters
    ----------
    result
        Of any market or study.
    out
        The folder to write to. It is made if need be.
    shapes
        The zones' shapes, for maps: a GeoJSON file, a shapefile or a GeoPackage, or any other source that
        `figures` takes. By default, those in the folder that the model came from.
    geojson
        Whether to write `results.geojson` too, with the figures of each zone.
    workbook
        Whether to write `results.xlsx` too, with a sheet for each table.

    Examples
    --------
    >>> import os, tempfile
    >>> import rbsm_opt as rb
    >>> with tempfile.TemporaryDirectory() as out:
    ...     rb.report.save(rb.load("models/sea-view").solve(), out)
    ...     {"prices.csv", "report.html"} <= set(os.listdir(out))
    True
    """
    found = _map_input(result, shapes)
    extra = (geojson_file(result, found) if geojson else {}) | (workbook_of(result) if workbook else {})
    write_result(result, out, files(result, found) | extra)


def geojson_file(result: Result, found: MapInput) -> dict[str, str]:
    text = json.dumps(_geojson(result, found), ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return {"results.geojson": text}


def files(result: Result, found: MapInput, *, report: bool = True) -> dict[str, Any]:
    """The result's files with the page. Drawing cannot fail it."""
    written = stored_files(result)
    if found.shapes and "model/model.toml" in written:  # they may not be the model's own
        written = {name: written[name] for name in written if not re.match(r"model/zones\.(?!csv)", name)}
        written |= {f"model/{name}": content for name, content in found.shapes.files.items()}
    if found.warnings and (summary := written.get("summary.json")):
        written["summary.json"] = summary | {"warnings": [*summary.get("warnings", ()), *found.warnings]}
    if report and "model.toml" not in written:  # a model folder is input, and has nothing to report
        try:
            written["report.html"] = _html(result, found)
        except Exception as error:
            warnings.warn(f"report.html could not be made ({error!r}). The results are whole.", stacklevel=2)
    return written


def _html(result: Result, found: MapInput) -> str:
    from rbsm_opt.report.page import page
    from rbsm_opt.report.pages import page_of
    from rbsm_opt.report.pages.general import by_zone
    from rbsm_opt.report.style import styled

    own, alerts, sections, zone_map = page_of(result), [*result.warnings, *found.warnings], list[Any](), ""
    if failure := getattr(result, "failure", None):
        alerts.append(f"The forecast stopped in {failure[0]}: {failure[1]}")

    @contextmanager
    def failing_alone(subject: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            alerts.append(f"The report leaves out '{subject}', which could not be drawn ({error!r}).")
            warnings.warn(alerts[-1], stacklevel=5)

    for section in own.sections:
        with styled(), failing_alone(section.__name__.replace("_", " ")):
            sections.extend(part.html() for part in section(result))
    with failing_alone("map"):
        if atlas := own.atlas_of(result):
            sections += [table.html() for table in by_zone(atlas)]
            if found.shapes:
                from rbsm_opt.report.viewer import viewer

                zone_map = viewer(atlas, found.shapes)
    return page(result.overview(), alerts, sections, zone_map)


def _geojson(result: Result, found: MapInput) -> dict[str, Any]:
    from rbsm_opt.report.atlas import feature_collection
    from rbsm_opt.report.pages import page_of

    if (atlas := page_of(result).atlas_of(result)) is None:
        raise InputError(f"GeoJSON needs figures by zone, and this {type(result).__name__} has none.")
    if found.shapes is None:
        raise InputError(NO_SHAPES)
    return feature_collection(atlas, found.shapes)


def _map_input(result: Result, source: Source | None) -> MapInput:
    """The shapes that were given, or else those of the folder that the result's market came from."""
    from rbsm_opt.report.pages import page_of

    page = page_of(result)
    mapped: Any = page.atlas and page.mapped(result)
    if not hasattr(mapped, "zone_labels"):
        if source is not None:
            raise InputError(f"The report of {type(result).__name__} has no map. Leave out 'shapes'.")
        return MapInput()
    if source is None:
        found = folder_shapes(getattr(mapped, "_home", mapped.folder), mapped.zone_labels)
    else:
        found = given_shapes(source, mapped.zone_labels)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=3)
    return found


def given_shapes(source: Source, zones: Collection[str]) -> MapInput:
    from rbsm_opt.tables.shapes import read_shapes

    return MapInput(shapes := read_shapes(source, zones), shapes.warnings)


def folder_shapes(folder: str | PathLike[str] | None, zones: Collection[str]) -> MapInput:
    """Shapes that were asked for must be good. A fault in those that merely lie here costs only the map."""
    from rbsm_opt.tables.shapes import find_shapes

    try:
        return given_shapes(file, zones) if folder and (file := find_shapes(Path(folder))) else MapInput()
    except InputError as error:
        return MapInput(None, (f"{error} Until then the report has no map.",))
