"""Arguments that several commands share."""

import inspect
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rbsm_opt.errors import InputError


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model folder, or its model.toml")


def add_out(parser: ArgumentParser, *, report: bool = True, zones: bool = False) -> None:
    """The arguments that `deliver` reads. `zones` is for a command whose results may have figures by zone."""
    parser.add_argument(
        "--out", metavar="DIR", help="write the results to this folder (default: only print a summary)"
    )
    if report:
        parser.add_argument("--no-report", action="store_true", help="write no report.html with the results")
        parser.add_argument("--workbook", action="store_true", help="also write the tables as results.xlsx")
    else:
        parser.set_defaults(no_report=True, workbook=False)
    if zones:
        parser.add_argument(
            "--geojson",
            action="store_true",
            help="also write each zone's shape and figures as results.geojson, for a GIS (land models)",
        )
    else:
        parser.set_defaults(geojson=False)


def add_solver(parser: ArgumentParser) -> None:
    """The options `max_iterations`, `solver_options` and `log`."""
    parser.add_argument(
        "--max-iterations",
        type=whole_number(0),
        metavar="N",
        help="give up after N iterations (default: the method's own limit)",
    )
    parser.add_argument(
        "--solver-option",
        dest="solver_options",
        action="append",
        type=_solver_option,
        metavar="KEY=VALUE",
        help="an option for the solver itself, such as IPOPT's tol=1e-10; may be repeated",
    )
    add_switch(parser, "--log", "show the solver's log")


def add_start(parser: ArgumentParser) -> None:
    """The option `start`: a folder, or False."""
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--start",
        metavar="DIR",
        help="begin a land model's search at the results of an earlier run "
        "(default: at the model's folder start/, if it has one)",
    )
    either.add_argument(
        "--cold", dest="start", action="store_false", default=None, help="ignore the model's folder start/"
    )


def add_formulation(parser: ArgumentParser, *, of: str) -> None:
    """The option `formulation`, for a command that solves many times."""
    parser.add_argument(
        "--formulation",
        metavar="NAME",
        help=f"how to solve {of}; `rbsm solve --help` has the names (default: auto)",
    )


def add_prices(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--prices",
        choices=("min", "max", "both"),
        help="find the lowest equilibrium prices of an assignment or rental model, or the highest "
        "(default: both)",
    )


def add_policy(parser: ArgumentParser) -> None:
    parser.add_argument(
        "policy",
        metavar="POLICY.toml",
        help="a file of the subsidies and limits to choose, the objective and any constraints",
    )


def add_seed(parser: ArgumentParser, *, of: str) -> None:
    parser.add_argument(
        "--seed", type=whole_number(0), metavar="S", help=f"the random seed of {of} (default: 0)"
    )


def add_workers(parser: _ActionsContainer) -> None:
    """The options `executor` and `workers`."""
    parser.add_argument(
        "--executor",
        metavar="NAME",
        help="where to solve: in processes on this machine, in a local dask cluster, or at a Dask "
        "scheduler's address such as tcp://host:8786 (default: processes)",
    )
    parser.add_argument(
        "--workers", type=whole_number(1), metavar="N", help="how many processes (default: one for each core)"
    )


def add_switch(parser: ArgumentParser, flag: str, help: str) -> None:
    """A flag that `given` passes as True, or not at all."""
    parser.add_argument(flag, action="store_true", default=None, help=help)


def given(args: Namespace, *wanted: str) -> dict[str, Any]:
    """Those of the options that are on the command line, so that the defaults stand in one place."""
    options = {name: getattr(args, name) for name in wanted if getattr(args, name) is not None}
    if "solver_options" in options:
        options["solver_options"] = dict(options["solver_options"])
    return options


def call(function: Callable[..., Any], options: dict[str, Any], subject: str) -> Any:
    """Call with the options as keywords, refusing by its flag one that the function does not take."""
    parameters = inspect.signature(function).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in options:
            if name not in parameters:
                flag = "solver-option" if name == "solver_options" else name.replace("_", "-")
                raise InputError(f"--{flag} does not apply to {subject}. Leave it out.")
    return function(**options)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def whole_number(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise ArgumentTypeError(f"'{text}' is not a whole number of at least {minimum}")
        return int(text)

    return parse


def _solver_option(text: str) -> tuple[str, int | float | str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not key or not value:
        raise ArgumentTypeError(f"'{text}' is not of the form KEY=VALUE, such as tol=1e-10")
    for number in (int, float):
        with suppress(ValueError):
            return key, number(value)
    return key, value
