"""The equilibrium as a square system in scaled units: its unknowns, residuals and derivatives."""

# ruff: noqa: F401
from rbsm_opt.land.numerics.economy import Economy
from rbsm_opt.land.numerics.point import Point, inequalities
from rbsm_opt.land.numerics.scaling import economy_of
from rbsm_opt.land.numerics.starts import cold_start, random_start, warm_start
from rbsm_opt.land.numerics.state import ACCEPTED, State
