"""Bridges to IPOPT and HiGHS. Import from `ipopt`, `highs` or `linear`: each loads only what it needs.

`program` reads a Pyomo model into rows and columns, and `evaluator` differentiates them. `run` calls IPOPT
once, and `attempts` restates the problem until an answer passes the check in `optimality`. `ipopt` and
`plugin` offer that to callers. `editable`, `expressions` and `external` serve the models handed to users.
"""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from rbsm_opt.errors import InputError

OWN_SOLVER = "rbsm.ipopt"  # the name by which Pyomo knows the bridge to IPOPT
HAS_CYIPOPT = find_spec("cyipopt") is not None
IPOPT_NAME = "IPOPT" if HAS_CYIPOPT else "IPOPT from CasADi"  # as a verdict names it


def as_options(options: Mapping[str, Any] | None, argument: str = "options") -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise InputError(f"{argument} must be a dictionary of the solver's options, by their names.")
    return dict(options or {})
