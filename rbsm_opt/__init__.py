"""Land and housing market equilibrium.

Read a model folder with `load`, or build a `LandMarket`, an `AssignmentMarket` or a `RentalMarket` from
DataFrames. Its `solve` gives a checked result, and `report.save` writes that as tables and a web page.

For a land market, `calibrate` estimates tastes, `optimize` finds the best policy, and `appraise` says who
gains from a change. `forecast` follows it through time, and `backcast` scores the forecast. For any market,
`sweep` solves many scenarios, and `compare` tries every way of solving one.

The examples in `help()` read the folder `models/` of a checkout. Elsewhere, copy a model first:

    rbsm example prototype --out models/prototype
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rbsm_opt.core import VERSION
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, RbsmError

if TYPE_CHECKING:
    from rbsm_opt import report
    from rbsm_opt.appraisal import appraise
    from rbsm_opt.assignment import AssignmentMarket
    from rbsm_opt.calibration import calibrate
    from rbsm_opt.forecasting import forecast
    from rbsm_opt.forecasting.backcast import backcast
    from rbsm_opt.land import LandMarket
    from rbsm_opt.loading import load
    from rbsm_opt.muland import import_muland
    from rbsm_opt.policy import optimize
    from rbsm_opt.rental import RentalMarket
    from rbsm_opt.scenarios.sweep import sweep
    from rbsm_opt.studies.compare import compare
    from rbsm_opt.studies.replicate import replicate

__version__ = VERSION
__all__ = [
    "AssignmentMarket",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "LandMarket",
    "RbsmError",
    "RentalMarket",
    "appraise",
    "backcast",
    "calibrate",
    "compare",
    "forecast",
    "import_muland",
    "load",
    "optimize",
    "replicate",
    "report",
    "sweep",
]

# Imported on first use, so that `rbsm --help` does not wait for the solvers.
_HOMES = {
    "AssignmentMarket": "assignment",
    "LandMarket": "land",
    "RentalMarket": "rental",
    "compare": "studies.compare",
    "load": "loading",
    "appraise": "appraisal",
    "backcast": "forecasting.backcast",
    "calibrate": "calibration",
    "forecast": "forecasting",
    "import_muland": "muland",
    "optimize": "policy",
    "replicate": "studies.replicate",
    "sweep": "scenarios.sweep",
}


def __getattr__(name: str) -> Any:
    if name in ("report", "roads"):
        return import_module(f"rbsm_opt.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rbsm_opt' has no attribute '{name}'")
    return getattr(import_module(f"rbsm_opt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
