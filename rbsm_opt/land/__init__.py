"""The random bidding and supply model of Martínez and Henríquez (2007)."""

from rbsm_opt.land.equilibria import Equilibria
from rbsm_opt.land.feasibility.diagnosis import Diagnosis, Feasibility
from rbsm_opt.land.market import LandMarket
from rbsm_opt.land.numerics.stability import Stability
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.synthetic import synthetic_city

__all__ = [
    "Diagnosis",
    "Equilibria",
    "Feasibility",
    "LandMarket",
    "LandResult",
    "Stability",
    "synthetic_city",
]
