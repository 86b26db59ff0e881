"""A city's path over time (Martínez and Henríquez, section 4)."""

from rbsm_opt.studies.forecast.path import forecast
from rbsm_opt.studies.forecast.period import Period
from rbsm_opt.studies.forecast.result import Forecast

__all__ = ["Forecast", "Period", "forecast"]
