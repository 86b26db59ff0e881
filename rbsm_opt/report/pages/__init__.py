"""What the page of each kind of result holds.

The files here import a market's package only inside the functions that need it, so that no report waits for
another market's solvers. That is also why `PAGES` goes by the names of the results' classes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError
from rbsm_opt.report.atlas import Atlas
from rbsm_opt.report.page import Parts
from rbsm_opt.report.pages import general, housing, land, methods, policy, studies, zones


class Page(NamedTuple):
    """Each function takes the result."""

    sections: Sequence[Callable[[Any], Parts]]  # each may fail alone
    atlas: Callable[[Any], Atlas | None] | None = None  # what its maps show
    mapped: Callable[[Any], Any] = attrgetter("market")  # whose zones those are

    def atlas_of(self, result: Result) -> Atlas | None:
        atlas = self.atlas(result) if self.atlas else None
        return atlas and replace(atlas, groups=zones.groups_of(self.mapped(result)))


PAGES = {
    "LandResult": Page(land.EQUILIBRIUM, land.atlas),
    "Equilibria": Page([land.equilibria], land.equilibria_atlas, lambda found: found[0].market),
    "Calibration": Page([studies.fit, studies.estimates], studies.calibration_atlas),
    "Forecast": Page([studies.city, studies.by_zone, studies.totals], studies.forecast_atlas, studies.base),
    "Backcast": Page([studies.scores], studies.backcast_atlas, lambda backcast: backcast),
    "Sweep": Page([studies.measures, studies.scenarios], studies.sweep_atlas),
    "Appraisal": Page([policy.appraisal, policy.winners_and_losers], policy.appraisal_atlas),
    "PolicyResult": Page(policy.BEST, policy.atlas),
    "StressTest": Page([policy.stress_test]),
    "TradeOff": Page([policy.trade_off]),
    "AssignmentResult": Page([housing.prices, housing.chains, housing.allocation, general.check]),
    "RentalResult": Page([housing.changes, housing.rents, housing.fit, housing.categories]),
    "Estimate": Page([housing.parameters, housing.fit, housing.rents]),
    "Prediction": Page([housing.predictions]),
    "CrossValidation": Page([housing.held_out]),
    "Comparison": Page([methods.formulations]),
    "SuiteComparison": Page([methods.profiles, methods.times, methods.success, methods.failures]),
    "Replication": Page([methods.verdicts, methods.figures_of_the_papers, methods.claims]),
    "Result": Page([general.convergence, general.tables]),
}


def page_of(result: Result) -> Page:
    """That of its class, or of the nearest of ours that it inherits from."""
    if not isinstance(result, Result):
        remedy = "Solve a market first; for formulations side by side, use studies.compare.comparison."
        raise InputError(f"A report needs a result, not {type(result).__name__}. {remedy}")
    ours = (kind.__name__ for kind in type(result).__mro__ if kind.__module__.startswith("rbsm_opt."))
    return next(PAGES[name] for name in ours if name in PAGES)
