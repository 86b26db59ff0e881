"""Many scenarios of one model, solved in parallel, in one table."""

from rbsm_opt.studies.sweep.result import Sweep
from rbsm_opt.studies.sweep.running import sweep

__all__ = ["Sweep", "sweep"]
