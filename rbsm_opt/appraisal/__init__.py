"""What a change does, to whom and where: two solved models or forecasts side by side."""

from rbsm_opt.appraisal.result import Appraisal
from rbsm_opt.appraisal.sources import appraisal_of as appraisal_of
from rbsm_opt.appraisal.sources import appraise

__all__ = ["Appraisal", "appraise"]
