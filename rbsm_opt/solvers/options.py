"""IPOPT's options: our defaults, and the user's checked by IPOPT itself."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.solvers import HAS_CYIPOPT, IPOPT_NAME

_SILENT = {"print_level": 0, "sb": "yes", "option_file_name": ""}
WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-8,
    "warm_start_bound_frac": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_slack_bound_frac": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}


def load_ipopt() -> ModuleType:
    """cyipopt if it is installed, and otherwise the same interface to CasADi's IPOPT."""
    try:
        return import_module("cyipopt" if HAS_CYIPOPT else "rbsm_opt.solvers.casadi_ipopt")
    except (ImportError, OSError) as error:
        raise RbsmError(
            f"{IPOPT_NAME} cannot be loaded ({error}). Install the package again in a new environment, "
            "or use the conda environment in environment.yml."
        ) from error


@cache
def defaults() -> Mapping[str, Any]:
    options = {**_SILENT, "bound_relax_factor": 0.0, "acceptable_iter": 0}
    if _takes("mumps_pivot_order", 6):  # not every build has MUMPS
        options["mumps_pivot_order"] = 6  # QAMD; the automatic choice fills in badly around dense rows
    return options


def checked(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options with each value in the type that IPOPT wants."""
    if not isinstance(options, Mapping | None):
        raise InputError("options must be a dictionary, such as {'tol': 1e-10}.")
    accepted = {str(name).lower(): _accepted(str(name), value) for name, value in (options or {}).items()}
    if (file := accepted.get("option_file_name")) and not Path(file).is_file():  # IPOPT would carry on
        raise InputError(f"IPOPT's option_file_name '{file}' does not exist. Check the path.")
    if accepted.get("obj_scaling_factor", 1) <= 0:
        raise InputError(
            "IPOPT's obj_scaling_factor must be positive. To maximise, set the objective's sense."
        )
    return accepted


def _takes(name: str, value: Any) -> bool:
    try:
        _quiet_problem().add_option(name, value)
    except (TypeError, OverflowError):
        return False
    return True


def _accepted(name: str, value: Any) -> Any:
    for spelling in _spellings(value):
        if _takes(name, spelling):
            return spelling
    manual = _manual()
    if name.lower() not in manual:
        raise InputError(f"IPOPT has no option '{name}'. {suggestion(name, manual)}")
    raise InputError(f"IPOPT's option '{name}' cannot be {value!r}. It takes {manual[name.lower()]}.")


def _spellings(value: Any) -> list[Any]:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    if isinstance(value, int | float) and (abs(value) <= sys.float_info.max or value in (np.inf, -np.inf)):
        return [float(value), int(value)] if float(value).is_integer() else [value]
    return [str(value)] if isinstance(value, str | Path) else []


def _trivial_run(options: Mapping[str, Any]) -> Any:
    flat = SimpleNamespace(objective=lambda x: 0.0, gradient=np.zeros_like, intermediate=lambda *_: True)
    flat.constraints = flat.jacobian = flat.hessian = lambda *_: np.zeros(0)
    flat.jacobianstructure = flat.hessianstructure = lambda: np.zeros((2, 0), int)
    problem = load_ipopt().Problem(1, 0, flat, [-np.inf], [np.inf], [], [])
    for name, value in {**_SILENT, **options}.items():
        problem.add_option(name, value)
    problem.solve(np.zeros(1))
    return problem


@cache
def _quiet_problem() -> Any:
    """A problem to try options on. IPOPT prints its complaints until a solve has applied `print_level`."""
    return _trivial_run({})


@cache
def _manual() -> dict[str, str]:
    """What each option takes, read from the list that this build of IPOPT prints."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "options.txt")
        listing = {"print_options_documentation": "yes", "output_file": str(path), "file_print_level": 5}
        if load_ipopt().IPOPT_VERSION >= (3, 14):
            listing["print_advanced_options"] = "yes"
        _trivial_run(listing).close()
        text = path.read_text(errors="replace")
    manual = {"sb": "one of yes, no"}  # IPOPT does not list the banner's switch
    for name, default, body in re.findall(r"^([a-z]\w+) +(.*\(.*\).*)\n((?: .*\n)*)", text, re.MULTILINE):
        if default.startswith('("'):
            choices = re.findall(r"^ +- (\S+)", body, re.MULTILINE) or ["yes", "no"]
            manual[name] = "text" if choices == ["*"] else "one of " + ", ".join(choices)
        else:
            manual[name] = "a number: " + " ".join(re.sub(r"\(.*\)", name, default).split())
    return manual
