"""Bridges to IPOPT and HiGHS. Import from `ipopt`, `highs` or `linear`: each loads only what it needs."""

from importlib.util import find_spec

OWN_SOLVER = "rbsm.ipopt"  # the name by which Pyomo knows the bridge to IPOPT
HAS_CYIPOPT = find_spec("cyipopt") is not None
IPOPT_NAME = "IPOPT" if HAS_CYIPOPT else "IPOPT from CasADi"  # as a verdict names it
