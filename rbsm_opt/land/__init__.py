"""The random bidding and supply model of Martínez and Henríquez (2007)."""

from rbsm_opt.land.city import City
from rbsm_opt.land.equilibria import Equilibria
from rbsm_opt.land.feasibility import Diagnosis, Feasibility
from rbsm_opt.land.formulations.newton import Equations
from rbsm_opt.land.market import LandMarket, register_formulation
from rbsm_opt.land.mechanisms.base import Mechanism
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.stability import Stability
from rbsm_opt.land.synthetic import synthetic_city

__all__ = [
    "City",
    "Diagnosis",
    "Equations",
    "Equilibria",
    "Feasibility",
    "LandMarket",
    "LandResult",
    "Mechanism",
    "Stability",
    "register_formulation",
    "synthetic_city",
]
