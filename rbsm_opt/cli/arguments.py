"""How a command is declared, and the flags that several share.

A command is a function under `@command`, with a decorator for each of its flags. Its docstring is its help:
one sentence, then an example. It is called with the parsed arguments, which `deliver` reads, and with a
keyword for each other flag that was given. So the defaults stand in one place, where the work is done.
"""

from argparse import ArgumentParser, ArgumentTypeError
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

Run = TypeVar("Run", bound=Callable[..., None])

COMMANDS: dict[str, Any] = {}
EITHER = ArgumentParser.add_mutually_exclusive_group  # a flag's `group` makes its place in a parser
ONE_OF = partial(EITHER, required=True)


class Flags(dict[str, dict[str, Any]]):
    """As a decorator, it gives a command these arguments: each name's keywords for `add_argument`."""

    def __call__(self, run: Run) -> Run:
        vars(run)["flags"] = self | vars(run).get("flags", {})
        return run


def command(manual: str) -> Callable[[Run], Run]:
    """`import_muland` becomes `rbsm import-muland`. Its help names this page of the manual."""

    def register(run: Run) -> Run:
        COMMANDS[run.__name__.replace("_", "-")], vars(run)["manual"] = run, manual
        return run

    return register


def flag(usage: str, help: str, **options: Any) -> Flags:
    """`--log` is a switch, `--starts N` takes a value, and `model MODEL` is positional."""
    name, *words = usage.split()
    if len(words) > 1:
        options |= {"metavar": tuple(words), "nargs": len(words)}
    elif words:
        options["metavar"] = words[0]
    elif "choices" not in options:
        options = {"action": "store_true", "default": None} | options
    return Flags({name: {"help": help, **options}})


def repeated(usage: str, help: str, **options: Any) -> Flags:
    return flag(usage, f"{help}; may be repeated", action="append", **options)


def shared(*names: str, **changes: Any) -> Flags:
    return Flags({name: SHARED[name] | changes for name in names})


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def at_least(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise ArgumentTypeError(f"'{text}' is not a whole number of at least {minimum}")
        return int(text)

    return parse


def _solver_option(text: str) -> tuple[str, int | float | str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not key or not value:
        raise ArgumentTypeError(f"'{text}' is not of the form KEY=VALUE, such as tol=1e-10")
    for kind in (int, float):
        with suppress(ValueError):
            return key, kind(value)
    return key, value


number, count = partial(flag, type=float), partial(flag, type=at_least(1))

SHARED = ChainMap(
    flag("model MODEL", "a model folder, or its model.toml"),
    flag(
        "policy POLICY.toml",
        "a file of the subsidies and limits to choose, the objective and any constraints",
    ),
    flag("--out DIR", "write the results to this folder (default: only print a summary)"),
    flag("--no-report", "write no report.html with the results"),
    flag("--workbook", "also write the tables as results.xlsx"),
    flag("--geojson", "also write each zone's shape and figures as results.geojson, for a GIS (land models)"),
    flag(
        "--max-iterations N", "give up after N iterations (default: the method's own limit)", type=at_least(0)
    ),
    repeated(
        "--solver-option KEY=VALUE",
        "an option for the solver itself, such as IPOPT's tol=1e-10",
        dest="solver_options",
        type=_solver_option,
    ),
    flag("--log", "show the solver's log"),
    flag(
        "--start DIR",
        "begin a land model's search at the results of an earlier run "
        "(default: at the model's folder start/, if it has one)",
        group=EITHER,
    ),
    flag("--cold", "ignore the model's folder start/", dest="start", action="store_false", group=EITHER),
    count("--starts N", "search for the estimates from N starting points (default: 8)"),
    flag("--seed S", "the random seed of the starts (default: 0)", type=at_least(0)),
    flag(
        "--prices",
        "find the lowest equilibrium prices of an assignment or rental model, or the highest (default: both)",
        choices=("min", "max", "both"),
    ),
    flag(
        "--executor NAME",
        "where to solve: in processes on this machine, in a local dask cluster, or at a Dask "
        "scheduler's address such as tcp://host:8786 (default: processes)",
    ),
    count("--workers N", "how many processes (default: one for each core)"),
)
RESULTS = "--out", "--no-report", "--workbook"
SOLVER = "--max-iterations", "--solver-option", "--log"
START = "--start", "--cold"
WORKERS = "--executor", "--workers"
