"""From a result to its figures, its page and its files."""

from __future__ import annotations

import warnings
from os import PathLike
from typing import TYPE_CHECKING, Any

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError
from rbsm_opt.report.parts import Alert, Contents, MapInput, Part, Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rbsm_opt.tables.shapes import Source


def figures(result: Result, *, shapes: Source | None = None) -> dict[str, Figure]:
    """The plots of a result's report.

    Parameters
    ----------
    result
        Of any market or study.
    shapes
        The zones' shapes, for maps: a GeoJSON file, a shapefile or a GeoPackage; a model folder; GeoJSON's
        content; or a GeoDataFrame. By default, those in the folder that the market was loaded from.

    Returns
    -------
    dict
        New matplotlib figures by name, which pyplot knows nothing of.
    """
    from rbsm_opt.report.style import for_notebook, local_fonts, styled

    sections, found = _contents(result).sections, _map_input(result, shapes)
    with styled(local_fonts()):
        parts = [part for section in sections for part in section(result, found.shapes)]
    return {part.name: for_notebook(part.figure) for part in parts if isinstance(part, Plot)}


def html(result: Result, *, shapes: Source | None = None) -> str:
    """The report, as one page that needs no network and no script.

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


def save(result: Result, out: str | PathLike[str], *, shapes: Source | None = None) -> None:
    """Write what `result.save` does, and `report.html`.

    Parameters
    ----------
    result
        Of any market or study.
    out
        The folder.
    shapes
        The zones' shapes, for maps, as in `figures`.
    """
    from rbsm_opt.tables import write_folder

    found = _map_input(result, shapes)
    write_folder(out, files(result, found))


def files(result: Result, found: MapInput, *, report: bool = True) -> dict[str, Any]:
    """The result's files with the page, and with the zone shapes in any `model/`. Drawing cannot fail it."""
    written = result.files()
    if "model/model.toml" in written:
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
    from rbsm_opt.report.style import styled

    alerts, blocks = [*result.warnings, *found.warnings], []
    with styled():
        for section in _contents(result).sections:
            try:
                parts: list[Part] = list(section(result, found.shapes))
                alerts += [part.text for part in parts if isinstance(part, Alert)]
                blocks += [block(part) for part in parts if not isinstance(part, Alert)]
            except Exception as error:
                subject = section.__name__.strip("_").replace("_", " ")
                alerts.append(f"The report leaves out '{subject}', which could not be drawn ({error!r}).")
                warnings.warn(alerts[-1], stacklevel=3)
    return page(result.overview(), alerts, blocks)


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
    from rbsm_opt.report.shapes import folder_shapes, given_shapes

    if source is None:
        found = folder_shapes(market.folder, market.zone_labels) if market.folder else MapInput()
    else:
        found = given_shapes(source, market.zone_labels)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=3)
    return found
