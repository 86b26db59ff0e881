"""Many scenarios of one model, solved in parallel, in one table."""

from rbsm_opt.scenarios.sweep.result import Sweep
from rbsm_opt.scenarios.sweep.running import sweep

__all__ = ["Sweep", "sweep"]
