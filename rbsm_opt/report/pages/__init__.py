"""What the page of each kind of result holds, and how it is put together.

Each file here has `PAGES`, by the names of the results' classes. Only the one that is needed is imported, so
that no report waits for another market's solvers.

To give a result a page, list its sections there. A section takes the result, and yields each `Plot` and
`Table`. A result with figures by zone also names the function that gives its `Atlas`. One without a page
shows its tables.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from rbsm_opt.core import Market, Result, home_of
from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError
from rbsm_opt.report import page
from rbsm_opt.report.page import Page, Table
from rbsm_opt.words import counted

# The file here with the pages of each package's results. All others are in `studies`.
FILES = {"land": "land", "appraisal": "land", "policy": "policy"}
FILES |= {"assignment": "housing", "rental": "housing"}


def page_of(result: Result) -> Page:
    """That of its class, or of the nearest of ours that it inherits from."""
    if not isinstance(result, Result):
        remedy = "Solve a market first; for formulations side by side, use studies.compare.comparison."
        raise InputError(f"A report needs a result, not {type(result).__name__}. {remedy}")
    ours = (kind for kind in type(result).__mro__ if kind.__module__.startswith("rbsm_opt."))
    return next(filter(None, map(_own_page, ours)))


def _own_page(kind: type) -> Page | None:
    file = FILES.get(kind.__module__.split(".")[1], "studies")
    return import_module(f"{__name__}.{file}").PAGES.get(kind.__name__)


def atlas_of(result: Result) -> Any:
    """The `Atlas` that its maps show, or None."""
    own = page_of(result)
    if not (atlas := own.atlas and own.atlas(result)):
        return None
    from rbsm_opt.scenarios.markets import groups_of

    return replace(atlas, groups=groups_of(own.mapped(result)))


def report_files(result: Result, shapes: Any, shape_warnings: Sequence[str], title: str) -> dict[str, Any]:
    """The page, and the table of its figures by zone. A section that cannot be drawn is left out."""
    alerts, sections, files = [*result.warnings, *shape_warnings], list[Any](), {}
    if failure := getattr(result, "failure", None):
        alerts.append(f"The forecast stopped in {failure[0]}: {failure[1]}")

    @contextmanager
    def failing_alone(subject: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            alerts.append(f"The report leaves out '{subject}', which could not be drawn ({error!r}).")
            warnings.warn(alerts[-1], stacklevel=5)

    own, inputs = page_of(result), {"Title": title, **_inputs(result)}
    digits = 3 if getattr(own.mapped(result), "units", Units()).symbol else 5  # real homes come whole
    for section in own.sections:
        with _style(section), failing_alone(section.__name__.replace("_", " ")):
            for part in section(result):
                sections.append(part.html(digits) if isinstance(part, Table) else part.html())
    with failing_alone("map"):
        if atlas := atlas_of(result):
            from rbsm_opt.report.atlas import zone_tables

            files["figures_by_zone.csv"] = atlas.table()
            sections.extend(table.html(digits) for table in zone_tables(atlas))
            if shapes:
                from rbsm_opt.report.maps import viewer  # late, as it waits for pyproj

                sections.insert(0, viewer(atlas, shapes))
    overview = result.overview()
    with failing_alone("opening"):
        overview = replace(overview, notes=[*own.opening(result), *overview.notes])
    inputs = {role: name for role, name in inputs.items() if name}
    return files | {"report.html": page.page(overview, inputs, alerts, sections)}


def _style(section: Any) -> Any:
    """Matplotlib's settings. Other sections than these mostly do without it, or else set them."""
    if not section.__module__.endswith((".housing", ".studies")):
        return nullcontext()
    from rbsm_opt.report.charts import styled

    return styled()


def _inputs(result: Any) -> dict[str, str]:
    """The names of the model, and of the policy or the scenario that was read."""
    market, read = page_of(result).mapped(result), getattr(getattr(result, "policy", result), "_read", ())
    plans = [path.stem for path in read if path.suffix == ".toml" and path.name != "model.toml"]
    role = "Policy" if type(result).__module__.startswith("rbsm_opt.policy") else "Scenario"
    if role == "Policy" and not plans:  # it was no file
        plans = list(result.tables()["decisions"]["instrument"])
    return {"Model": _name(getattr(market, "market", market)), role: ", ".join(dict.fromkeys(plans))}


def _name(market: Any) -> str:
    """That of its folder; or of the folder of results that holds it; or else what it is."""
    if not isinstance(market, Market):
        return ""
    if folder := home_of(market):
        return Path(re.sub(r"/(model|solved|solved_by_period/\d+)$", "", folder.resolve().as_posix())).name
    zones = f" of {counted(len(market.zone_labels), 'zone')}" if hasattr(market, "zone_labels") else ""
    return f"{market.kind} market{zones}, made in Python"
