"""A city's path over time (Martínez and Henríquez, section 4)."""

from rbsm_opt.forecasting.path import forecast
from rbsm_opt.forecasting.period import Period
from rbsm_opt.forecasting.result import Forecast

__all__ = ["Forecast", "Period", "forecast"]
