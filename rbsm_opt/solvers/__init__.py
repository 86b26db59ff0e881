"""Bridges to IPOPT and HiGHS. Import from `ipopt`, `highs` or `linear`: each loads only what it needs."""

OWN_SOLVER = "rbsm.ipopt"  # the name by which Pyomo knows the bridge to IPOPT
