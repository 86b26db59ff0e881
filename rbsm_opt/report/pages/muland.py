"""The page of a model imported from mu-Land."""

from rbsm_opt.report.pages import contents, general
from rbsm_opt.report.parts import Contents
from rbsm_opt.studies.muland import Import


@contents.register
def _(result: Import) -> Contents:
    return Contents(general.SECTIONS, result.market)
