"""From a result to its figures, its page and its files.

Whatever draws is imported late, so that a command that writes no report does not wait for matplotlib.
"""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rbsm_opt.core import Result, home_of, stored_files, workbook_of, write_result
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
        New matplotlib figures by name, which pyplot knows nothing of. Money is in the model's currency.

    Notes
    -----
    A figure with nothing to show is absent, such as `shadow_prices` where no limit binds. That of a later
    submarket has its name too, as in `location: work`. These are the names:

    - Land: `location`, `rents`, `shadow_prices`, `roads`, `convergence` and `map`. Several equilibria have
      `location` and `map`, with the best four side by side.
    - Assignment: `prices`, `chains_min` and `chains_max`.
    - Rental: `prices`, `occupancy` and `fit`; `changes` after a what-if; `predictions`; `held_out`.
    - An appraisal: `incidence`, `map`, `map of building` and `map of land values`.
    - A policy: those, `decisions: NAME`, `location` and `map of decisions`. A stress test has `ranges`, and a
      trade-off `trade_off`.
    - A calibration: `fit`, `estimates` and `map`.
    - A forecast: `households`, `zones` and `map`. A backcast has `scores`, `fit` and `map`.
    - A sweep: one for each measure that varies, such as `welfare`, and `map`.
    - A comparison: `convergence` and `time`. A suite has `profiles`, `times` and `success`.
    - A replication: the papers' figures, by title.

    Labels are never read as mathematics, and a long one is cut in the middle. For Japanese, a figure takes
    the first font that matplotlib lists of Noto Sans CJK, Source Han Sans, IPA Gothic and a few others.
    After installing one, such as Debian's `fonts-noto-cjk`, delete matplotlib's cache.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> list(rb.report.figures(rb.load("models/prototype").solve("newton")))
    ['location', 'rents', 'shadow_prices', 'convergence', 'map']
    """
    from rbsm_opt.report.charts import figure_of, styled
    from rbsm_opt.report.maps import outlines, still
    from rbsm_opt.report.page import Plot
    from rbsm_opt.report.pages import atlas_of, page_of

    found, page = _map_input(result, shapes), page_of(result)
    with styled():
        parts = [part for section in (*page.sections, *page.unpaged) for part in section(result)]
        drawn = {part.name: figure_of(part.chart) for part in parts if isinstance(part, Plot)}
        if found.shapes and (atlas := atlas_of(result)):
            areas = outlines(found.shapes, atlas.zones)
            drawn |= {name: still(layers, areas) for name, layers in atlas.stills.items() if layers}
    return drawn


def html(result: Result, *, shapes: Source | None = None, title: str = "") -> str:
    """The report, as one page that needs no network.

    Parameters
    ----------
    result
        Of any market or study.
    shapes
        The zones' shapes, for maps, as in `figures`.
    title
        The page's heading, such as "Upzoning the east". By default, the result's verdict.

    Returns
    -------
    str
        The page's HTML.

    Notes
    -----
    Tables give five digits. Where a model states its currency, they give whole numbers from 100, and cents.

    A caption says what a large model's page leaves out. Beyond 24 zones, plots group them by rent. Beyond 7
    clusters, they group those by income, or name the largest. A table shows its first 30,000 cells. The map
    holds 450,000 figures, and drops clusters and then years to keep to that. Outlines are smoothed to 80,000
    points, and more than 1,000 marks become a picture.

    A plot that cannot be drawn is left out with a warning. Where scripts are blocked, the map shows its first
    measure and the tables do not sort.
    """
    from rbsm_opt.report.pages import report_files

    return report_files(result, *_map_input(result, shapes), title)["report.html"]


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

    Notes
    -----
    Its properties are the columns of `figures_by_zone.csv`: `zone`, the zone's groups, and its figures. Those
    are unrounded, but a change within the solver's noise is 0. One that is unknown or infinite is null. Their
    names have up to four parts, joined by `_`, and where two differ only in case the later gets another `_`:

    1. `baseline` (of a policy), `base` (of an appraisal) or `change`. The result's own figure has none.
    2. The measure.
    3. Its submarket if there are several; or its cluster, attribute, regulation or instrument.
    4. The year, or the number of the scenario or the equilibrium.

    Money is the model's own, and shares are percentages. The measures are:

    - `rent`, `income`: the mean of the zone's agents. `burden` is rent less subsidy, as a share of income.
    - `agents`, `units`: those in the market, without a model's `stayers`.
    - `built`, `vacancy`, `outlay`: absent where there is none. A forecast's building is that of one period.
    - `land_value`: what accrues to land, under free entry.
    - `benefit`: the mean gain of the agents who were in the zone before the change.
    - `count`, `share`: a cluster's agents, and their share of their submarket's.
    - `attribute`, `shadow_price`, `decision`: one that concerns a group of zones is given to each of them.
    - `misplaced`: of a calibration, the share of agents in another cell than was observed.
    - `observed`, `forecast`, `error`, `percent_error`: of a backcast.

    A sweep has only the changes in `units` and in `rent`, which it weights by the baseline's units.

    A zone without a shape has no geometry. Shapes with no known coordinate system keep their coordinates,
    with a warning.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> zones = rb.report.geojson(rb.load("models/region").solve("newton"))
    >>> first = zones["features"][0]["properties"]
    >>> first["zone"], first["county"], "rent_homes" in first
    ('core-01', 'core', True)
    """
    from rbsm_opt.report.atlas import feature_collection
    from rbsm_opt.report.pages import atlas_of

    found = _map_input(result, shapes)
    if (atlas := atlas_of(result)) is None:
        raise InputError(f"GeoJSON needs figures by zone, and this {type(result).__name__} has none.")
    if found.shapes is None:
        raise InputError(NO_SHAPES)
    return feature_collection(atlas, found.shapes)


def save(
    result: Result,
    out: str | PathLike[str],
    *,
    shapes: Source | None = None,
    title: str = "",
    geojson: bool = False,
    workbook: bool = False,
) -> None:
    """Write a result's tables as CSV files, `summary.json`, and `report.html` with its plots and maps.

    A land model's report also has `figures_by_zone.csv`, with every figure of its map.

    Parameters
    ----------
    result
        Of any market or study.
    out
        The folder to write to. It is made if need be.
    shapes
        The zones' shapes, for maps: a GeoJSON file, a shapefile or a GeoPackage, or any other source that
        `figures` takes. By default, those in the folder that the model came from.
    title
        The page's heading. By default, the result's verdict.
    geojson
        Whether to write `results.geojson` too, with the figures of each zone.
    workbook
        Whether to write `results.xlsx` too, with a sheet for each table.

    Notes
    -----
    Shapes are Polygons and MultiPolygons, and outlines that cross themselves are repaired. Several may share
    a zone. Labels match as text, so the number 7 is the zone `7` and not `007`. A column of labels that is
    not called `zone` is never taken unasked, since row numbers can pass for zones. Without a named system,
    coordinates are longitude and latitude if they stay within ±360 and ±90.

    Of several files called `zones`, GeoJSON is read before a GeoPackage, and that before a shapefile. A fault
    in the folder's shapes costs only the map, with a warning. One in `shapes` is an `InputError`. The
    `model/` that a policy or a calibration writes keeps the shapes.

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
    write_result(result, out, files(result, found, title=title) | extra)


def geojson_file(result: Result, found: Any) -> dict[str, str]:
    zones = geojson(result, shapes=found)
    return {"results.geojson": json.dumps(zones, ensure_ascii=False, allow_nan=False, separators=(",", ":"))}


def files(result: Result, found: Any, *, report: bool = True, title: str = "") -> dict[str, Any]:
    """The result's files with the page. Drawing cannot fail it."""
    from rbsm_opt.report.pages import report_files

    written = stored_files(result)
    if found.shapes and "model/model.toml" in written:  # they may not be the model's own
        written = {name: written[name] for name in written if not re.match(r"model/zones\.(?!csv)", name)}
        written |= {f"model/{name}": content for name, content in found.shapes.files.items()}
    if found.warnings and (summary := written.get("summary.json")):
        written["summary.json"] = summary | {"warnings": [*summary.get("warnings", ()), *found.warnings]}
    if report and "model.toml" not in written:  # a model folder is input, and has nothing to report
        try:
            written |= report_files(result, found.shapes, found.warnings, title)
        except Exception as error:
            warnings.warn(f"report.html could not be made ({error!r}). The results are whole.", stacklevel=2)
    return written


def _map_input(result: Result, source: Source | None) -> MapInput:
    """The shapes that were given, or else those of the folder that the result's market came from."""
    from rbsm_opt.report.pages import page_of

    if isinstance(source, MapInput):  # already read, and warned of
        return source
    page = page_of(result)
    mapped: Any = page.atlas and page.mapped(result)
    if not hasattr(mapped, "zone_labels"):
        if source is not None:
            raise InputError(f"The report of {type(result).__name__} has no map. Leave out 'shapes'.")
        return MapInput()
    zones = mapped.zone_labels
    found = folder_shapes(home_of(mapped), zones) if source is None else given_shapes(source, zones)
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
