"""From a result to its figures, its page and its files."""

from __future__ import annotations

import warnings
from os import PathLike
from typing import TYPE_CHECKING, Any

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError
from rbsm_opt.report.parts import Alert, Contents, Part, Plot
from rbsm_opt.report.shapes import FILE, Source, Survey, read_shapes, survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures(result: Result, *, shapes: Source | None = None) -> dict[str, Figure]:
    """The plots of a result's report by name, as new matplotlib figures that pyplot knows nothing of.

    `shapes` gives maps: a GeoJSON file, its folder, its content or a GeoDataFrame. By default it is the
    `zones.geojson` beside the market that was loaded and solved.
    """
    from rbsm_opt.report.style import for_notebook, local_fonts, styled

    sections, found = _contents(result).sections, _survey(result, shapes)
    with styled(local_fonts()):
        parts = [part for section in sections for part in section(result, found.shapes)]
    return {part.name: for_notebook(part.figure) for part in parts if isinstance(part, Plot)}


def html(result: Result, *, shapes: Source | None = None) -> str:
    """The report, as one page that needs no network and no script. `shapes` is as in `figures`."""
    return _page(result, _survey(result, shapes))


def save(result: Result, out: str | PathLike[str], *, shapes: Source | None = None) -> None:
    """Write what `result.save` does, and `report.html`. `shapes` is as in `figures`."""
    from rbsm_opt.tables import write_folder

    found = _survey(result, shapes)
    write_folder(out, files(result, found))


def files(result: Result, found: Survey, *, report: bool = True) -> dict[str, Any]:
    """The result's files with the page, and with the zone shapes in any `model/`. Drawing cannot fail it."""
    written = result.files()
    if found.content is not None and "model/model.toml" in written:
        written[f"model/{FILE}"] = found.content
    if report and "model.toml" not in written:  # a model folder is input, and has nothing to report
        try:
            written["report.html"] = _page(result, found)
        except Exception as error:
            warnings.warn(f"report.html could not be made ({error!r}). The results are whole.", stacklevel=2)
    return written


def _page(result: Result, found: Survey) -> str:
    from rbsm_opt.report.page import block, page
    from rbsm_opt.report.style import styled

    alerts, blocks = [*result.warnings, *found.remarks], []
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


def _survey(result: Result, source: Source | None) -> Survey:
    """Shapes that were asked for must be good. Those that merely lie in the model folder only warn."""
    market = _contents(result).mapped
    if market is None:
        if source is not None:
            raise InputError(f"The report of {type(result).__name__} has no map. Leave out 'shapes'.")
        return Survey()
    if source is None:
        found = survey(market.folder, market.zone_labels) if market.folder else Survey()
    else:
        shapes = read_shapes(source, market.zone_labels)
        found = Survey(shapes, shapes.content, shapes.remarks)
    for remark in found.remarks:
        warnings.warn(remark, stacklevel=3)
    return found
