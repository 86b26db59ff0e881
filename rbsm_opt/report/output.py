"""From a result to its figures, its page and its files."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Any

from rbsm_opt.core import Result, stored_files, workbook_of, write_result
from rbsm_opt.errors import InputError
from rbsm_opt.report.parts import Alert, Contents, MapInput, Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rbsm_opt.tables.shapes import Source

NO_SHAPES = (
    "GeoJSON needs the zones' shapes. Put zones.geojson in the model's folder, name another file under "
    "[files.shapes] in model.toml, or in Python pass 'shapes'."
)


def no_shapes(model: str | PathLike[str] | None) -> InputError:
    """Why a command on this model cannot write GeoJSON."""
    from rbsm_opt.report.shapes import model_folder
    from rbsm_opt.tables import Folder

    if model is not None and (kind := Folder(model_folder(model)).kind) != "land":
        return InputError(
            f"GeoJSON holds figures by zone, and {kind} models have no zones. Leave out --geojson."
        )
    return InputError(NO_SHAPES)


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
    from rbsm_opt.report.maps import maps
    from rbsm_opt.report.outlines import framed
    from rbsm_opt.report.style import for_notebook, local_fonts, styled

    contents, found = _contents(result), _map_input(result, shapes)
    with styled(local_fonts()):
        parts = [part for section in contents.sections for part in section(result)]
        drawn = {part.name: part.figure for part in parts if isinstance(part, Plot)}
        if found.shapes and contents.atlas:
            atlas = contents.atlas(result)
            near = framed(found.shapes, atlas.zones)
            drawn |= {name: maps(near, layers) for name, layers in atlas.stills.items() if layers}
    return {name: for_notebook(figure) for name, figure in drawn.items()}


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
    return _page(result, _map_input(result, shapes))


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
    extra = (geojson_of(result, found) if geojson else {}) | (workbook_of(result) if workbook else {})
    write_result(result, out, files(result, found) | extra)


def geojson_of(result: Result, found: MapInput) -> dict[str, str]:
    """The file `results.geojson`."""
    content = _geojson(result, found)
    return {
        "results.geojson": json.dumps(content, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    }


def files(result: Result, found: MapInput, *, report: bool = True) -> dict[str, Any]:
    """The result's files with the page, and with the zone shapes in any `model/`. Drawing cannot fail it."""
    written = stored_files(result)
    if "model/model.toml" in written and found.files:
        written = {
            name: file for name, file in written.items() if not re.match(r"model/zones\.(?!csv)", name)
        }
        written |= {f"model/{name}": content for name, content in found.files.items()}
    if found.warnings and "summary.json" in written:
        summary = written["summary.json"]
        written["summary.json"] = summary | {"warnings": [*summary.get("warnings", ()), *found.warnings]}
    if report and "model.toml" not in written:  # a model folder is input, and has nothing to report
        try:
            written["report.html"] = _page(result, found)
        except Exception as error:
            warnings.warn(f"report.html could not be made ({error!r}). The results are whole.", stacklevel=2)
    return written


def _page(result: Result, found: MapInput) -> str:
    from rbsm_opt.report.page import block, page
    from rbsm_opt.report.pages.general import by_zone
    from rbsm_opt.report.style import styled

    contents, alerts, blocks, zone_map = _contents(result), [*result.warnings, *found.warnings], [], ""

    @contextmanager
    def failing_alone(subject: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            alerts.append(f"The report leaves out '{subject}', which could not be drawn ({error!r}).")
            warnings.warn(alerts[-1], stacklevel=5)

    with styled():
        for section in contents.sections:
            with failing_alone(section.__name__.strip("_").replace("_", " ")):
                parts = list(section(result))
                alerts += [part.text for part in parts if isinstance(part, Alert)]
                blocks += [block(part) for part in parts if not isinstance(part, Alert)]
    if contents.atlas:
        with failing_alone("map"):
            atlas = contents.atlas(result)
            blocks += map(block, by_zone(atlas))
            if found.shapes:
                from rbsm_opt.report.viewer import viewer

                zone_map = viewer(atlas, found.shapes)
    return page(result.overview(), alerts, blocks, zone_map)


def _geojson(result: Result, found: MapInput) -> dict[str, Any]:
    from rbsm_opt.report.features import feature_collection

    if (atlas := _contents(result).atlas) is None:
        raise InputError(f"GeoJSON needs figures by zone, and this {type(result).__name__} has none.")
    if found.shapes is None:
        raise InputError(NO_SHAPES)
    return feature_collection(atlas(result), found.shapes)


def _contents(result: Result) -> Contents:
    from rbsm_opt.report.pages import contents_of

    if not isinstance(result, Result):
        remedy = "Solve a market first; for formulations side by side, use studies.compare.comparison."
        raise InputError(f"A report needs a result, not {type(result).__name__}. {remedy}")
    return contents_of(result)


def _map_input(result: Result, source: Source | None) -> MapInput:
    """Shapes that were asked for must be good. Those that merely lie in the model folder only warn."""
    market = _contents(result).mapped
    if market is None:
        if source is not None:
            raise InputError(f"The report of {type(result).__name__} has no map. Leave out 'shapes'.")
        return MapInput()
    from rbsm_opt.report.shapes import given_shapes, own_shapes

    found = own_shapes(market) if source is None else given_shapes(source, market.zone_labels)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=3)
    return found
