"""Traffic on a road network: the flows at which no driver has a cheaper path (Wardrop's user equilibrium)."""

from rbsm_opt.roads.network import Network, Traffic
from rbsm_opt.roads.tntp import read_tntp

__all__ = ["Network", "Traffic", "read_tntp"]
