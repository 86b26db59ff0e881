"""What the page of each kind of result holds, and how it is put together.

The files here import a market's package only inside the functions that need it, so that no report waits for
another market's solvers. That is also why `PAGES` goes by the names of the results' classes.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError
from rbsm_opt.report import page
from rbsm_opt.report.atlas import Atlas, zone_tables
from rbsm_opt.report.charts import styled
from rbsm_opt.report.page import Parts, Table, listed
from rbsm_opt.report.pages import housing, land, studies
from rbsm_opt.scenarios.markets import groups_of


class Page(NamedTuple):
    """Each function takes the result."""

    sections: Sequence[Callable[[Any], Parts]]  # each may fail alone
    atlas: Callable[[Any], Atlas | None] | None = None  # what its maps show
    mapped: Callable[[Any], Any] = attrgetter("market")  # whose zones those are


def check(result: Any) -> Parts:
    table = listed(result.residuals, "condition", "largest error")
    yield Table("The check", table, "Computed apart from the solver, from the result alone.")


def tables(result: Result) -> Parts:
    return (Table(name.replace("_", " ").capitalize(), table) for name, table in result.tables().items())


PAGES = {
    "LandResult": Page([*land.EQUILIBRIUM, studies.convergence, check], land.equilibrium_atlas),
    "Equilibria": Page([land.equilibria], land.equilibria_atlas, lambda found: found[0].market),
    "Calibration": Page([studies.fit, studies.estimates], studies.calibration_atlas),
    "Forecast": Page([studies.city, studies.by_zone, studies.totals], studies.forecast_atlas, studies.base),
    "Backcast": Page([studies.scores], studies.backcast_atlas, lambda backcast: backcast),
    "Sweep": Page([studies.measures, studies.scenarios], studies.sweep_atlas),
    "Appraisal": Page([land.appraisal, land.winners_and_losers], land.appraisal_atlas),
    "PolicyResult": Page(land.POLICY, land.policy_atlas),
    "StressTest": Page([land.stress_test]),
    "TradeOff": Page([land.trade_off]),
    "AssignmentResult": Page([housing.prices, housing.chains, housing.allocation, check]),
    "RentalResult": Page([housing.changes, housing.rents, housing.fit, housing.categories]),
    "Estimate": Page([housing.parameters, housing.fit, housing.rents]),
    "Prediction": Page([housing.predictions]),
    "CrossValidation": Page([housing.held_out]),
    "Comparison": Page([studies.formulations]),
    "SuiteComparison": Page([studies.profiles, studies.times, studies.success, studies.failures]),
    "Replication": Page([studies.verdicts, studies.figures_of_the_papers, studies.claims]),
    "Result": Page([studies.convergence, tables]),
}


def page_of(result: Result) -> Page:
    """That of its class, or of the nearest of ours that it inherits from."""
    if not isinstance(result, Result):
        remedy = "Solve a market first; for formulations side by side, use studies.compare.comparison."
        raise InputError(f"A report needs a result, not {type(result).__name__}. {remedy}")
    ours = (kind.__name__ for kind in type(result).__mro__ if kind.__module__.startswith("rbsm_opt."))
    return next(PAGES[name] for name in ours if name in PAGES)


def atlas_of(result: Result) -> Atlas | None:
    own = page_of(result)
    atlas = own.atlas(result) if own.atlas else None
    return atlas and replace(atlas, groups=groups_of(own.mapped(result)))


def whole_page(result: Result, shapes: Any, shape_warnings: Sequence[str]) -> str:
    """The page's HTML. A section that cannot be drawn is left out, with a warning."""
    alerts, sections = [*result.warnings, *shape_warnings], list[Any]()
    if failure := getattr(result, "failure", None):
        alerts.append(f"The forecast stopped in {failure[0]}: {failure[1]}")

    @contextmanager
    def failing_alone(subject: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            alerts.append(f"The report leaves out '{subject}', which could not be drawn ({error!r}).")
            warnings.warn(alerts[-1], stacklevel=5)

    for section in page_of(result).sections:
        with styled(), failing_alone(section.__name__.replace("_", " ")):
            sections.extend(part.html() for part in section(result))
    with failing_alone("map"):
        if atlas := atlas_of(result):
            sections.extend(table.html() for table in zone_tables(atlas))
            if shapes:
                from rbsm_opt.report.maps import viewer  # late, as it waits for pyproj

                sections.insert(0, viewer(atlas, shapes))
    return page.page(result.overview(), alerts, sections)
