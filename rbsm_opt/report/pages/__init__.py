"""One file for each kind of result. Each registers the contents of its page for the result's type."""

import sys
from functools import singledispatch
from importlib import import_module

from rbsm_opt.core import Result
from rbsm_opt.report.pages import general
from rbsm_opt.report.parts import Contents

# The pages for each package's results. A package that was never imported has made no result, so its pages
# are left alone, and no report waits for another market's solvers.
PAGES = {
    "rbsm_opt.assignment": ("assignment",),
    "rbsm_opt.land": ("land", "equilibria"),
    "rbsm_opt.policy": ("policy",),
    "rbsm_opt.rental": ("rental",),
    "rbsm_opt.studies.appraise": ("appraisal",),
    "rbsm_opt.studies.backcast": ("backcast",),
    "rbsm_opt.studies.calibrate": ("calibration",),
    "rbsm_opt.studies.compare": ("comparison",),
    "rbsm_opt.studies.forecast": ("forecast",),
    "rbsm_opt.studies.muland": ("muland",),
    "rbsm_opt.studies.replicate": ("replication",),
    "rbsm_opt.studies.suite": ("suite",),
    "rbsm_opt.studies.sweep": ("sweep",),
}


@singledispatch
def contents(result: Result) -> Contents:
    """A result without a page of its own shows its convergence and its tables."""
    return Contents(general.SECTIONS)


def contents_of(result: Result) -> Contents:
    """The contents registered for the result's type, or for the nearest that it inherits from."""
    for package, pages in PAGES.items():
        if package in sys.modules:
            for page in pages:
                import_module(f"{__name__}.{page}")
    return contents(result)
