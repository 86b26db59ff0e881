"""Calibration of a land model on an observed city (Martínez and Henríquez, section 4)."""

from rbsm_opt.calibration.calibration import calibrate
from rbsm_opt.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
