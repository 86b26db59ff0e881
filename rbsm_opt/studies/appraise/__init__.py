"""What a change does, to whom and where: two solved models or forecasts side by side."""

from rbsm_opt.studies.appraise.result import Appraisal
from rbsm_opt.studies.appraise.sources import appraise

__all__ = ["Appraisal", "appraise"]
