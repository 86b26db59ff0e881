"""Land and housing market equilibrium.

Read a model folder with `load`, or build a `LandMarket`, an `AssignmentMarket` or a `RentalMarket` from
DataFrames. Its `solve` gives a checked result, and `report.save` writes that as tables and a web page.

For a land market, `calibrate` estimates tastes, `optimize` finds the best policy, and `appraise` says who
gains from a change. `forecast` follows it through time, and `backcast` scores the forecast. For any market,
`sweep` solves many scenarios, and `compare` tries every way of solving one. `check` tests a land market's
answer that was found elsewhere.

The examples in `help()` read the folder `models/` of a checkout. Elsewhere, copy a model first:

    rbsm example prototype --out models/prototype
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rbsm_opt.core import VERSION
from rbsm_opt.errors import ConvergenceError as ConvergenceError
from rbsm_opt.errors import InfeasibleError as InfeasibleError
from rbsm_opt.errors import InputError as InputError
from rbsm_opt.errors import RbsmError as RbsmError

if TYPE_CHECKING:
    from rbsm_opt import report as report
    from rbsm_opt.appraisal import appraise as appraise
    from rbsm_opt.assignment import AssignmentMarket as AssignmentMarket
    from rbsm_opt.calibration import calibrate as calibrate
    from rbsm_opt.forecasting import forecast as forecast
    from rbsm_opt.forecasting.backcast import backcast as backcast
    from rbsm_opt.land import LandMarket as LandMarket
    from rbsm_opt.land.answers import check as check
    from rbsm_opt.loading import load as load
    from rbsm_opt.muland import import_muland as import_muland
    from rbsm_opt.policy import optimize as optimize
    from rbsm_opt.rental import RentalMarket as RentalMarket
    from rbsm_opt.scenarios.sweep import sweep as sweep
    from rbsm_opt.studies.compare import compare as compare
    from rbsm_opt.studies.replicate import replicate as replicate

# Imported on first use, so that `rbsm --help` does not wait for the solvers.
_HOMES = {
    "AssignmentMarket": "assignment",
    "LandMarket": "land",
    "RentalMarket": "rental",
    "appraise": "appraisal",
    "backcast": "forecasting.backcast",
    "calibrate": "calibration",
    "check": "land.answers",
    "compare": "studies.compare",
    "forecast": "forecasting",
    "import_muland": "muland",
    "load": "loading",
    "optimize": "policy",
    "replicate": "studies.replicate",
    "sweep": "scenarios.sweep",
}
__version__ = VERSION
__all__ = sorted([*_HOMES, "report", "ConvergenceError", "InfeasibleError", "InputError", "RbsmError"])


def __getattr__(name: str) -> Any:
    if name in ("report", "roads"):
        return import_module(f"rbsm_opt.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rbsm_opt' has no attribute '{name}'")
    return getattr(import_module(f"rbsm_opt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
