"""How a command is declared, and the flags that several share.

A command is a function under `@command`, with a decorator for each flag of its own. Its docstring is its
help: one sentence, then an example. It is called with the parsed arguments, which `deliver` reads, and with a
keyword for each other flag that was given. So the defaults stand in one place, where the work is done.
The argument `model` reaches it loaded, as `market`.

A flag takes the keywords of `add_argument`, and two more. `group` makes its place in the parser, and `needs`
names another flag without which it is refused.
"""

from argparse import ArgumentParser, ArgumentTypeError
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

COMMANDS: dict[str, Any] = {}
EITHER = ArgumentParser.add_mutually_exclusive_group
ONE_OF = partial(EITHER, required=True)


class Flags(dict[str, dict[str, Any]]):
    """The keywords of each flag, by its name. As a decorator, it gives a command these flags."""

    def __call__(self, run: Any) -> Any:
        run.flags = self | getattr(run, "flags", {})
        return run


def command(manual: str, *names: str, kind: str | None = None) -> Callable[[Any], Any]:
    """`import_muland` becomes `rbsm import-muland`, with these shared flags.

    Its help names this page of the manual. With a `kind`, it refuses other models.
    """

    def register(run: Any) -> Any:
        positional = shared(*(name for name in names if not name.startswith("--")))
        run.flags = positional | getattr(run, "flags", {}) | shared(*names)  # in the order of its help
        run.manual, run.kind = manual, kind
        COMMANDS[run.__name__.replace("_", "-")] = run
        return run

    return register


def flag(usage: str, help: str, **options: Any) -> Flags:
    """A flag as its usage shows it.

    `--log` is a switch, `--starts N` takes a value, `--prices min|max` a choice. `model MODEL` has no dashes,
    and is positional.
    """
    name, *words = usage.split()
    if not words:
        options = {"action": "store_true", "default": None} | options
    elif len(words) > 1:
        options |= {"metavar": tuple(words), "nargs": len(words)}
    else:
        options |= {"choices": words[0].split("|")} if "|" in words[0] else {"metavar": words[0]}
    return Flags({name: {"help": help, **options}})


def shared(*names: str, **changes: Any) -> Flags:
    return Flags({name: SHARED[name] | changes for name in names})


def whole(usage: str, help: str, least: int = 1, **options: Any) -> Flags:
    """A flag that takes a whole number."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"'{text}' is not a whole number of at least {least}")
        return int(text)

    return flag(usage, help, type=parse, **options)


def repeated(usage: str, help: str, **options: Any) -> Flags:
    return flag(usage, f"{help}; may be repeated", action="append", **options)


def listed(usage: str, help: str, **options: Any) -> Flags:
    """A flag that takes several names."""
    help += "; repeat the flag or separate the names with commas"
    return flag(usage, help, type=split, action="extend", **options)


def split(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def pair(text: str) -> tuple[str, Any]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not key or not value:
        raise ArgumentTypeError(f"'{text}' is not of the form KEY=VALUE")
    return key, _typed(value)


def levels(text: str) -> tuple[str, list[Any]]:
    """As in mu=1,4 or size=6x3x12,20x6x60."""
    factor, values = pair(text)
    return factor, [list(map(_typed, x.split("x"))) if "x" in x else _typed(x) for x in split(str(values))]


def _typed(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


number = partial(flag, type=float)
several = partial(flag, nargs="+", action="extend")  # as words, since labels may hold commas

SHARED = ChainMap(
    flag("model MODEL", "a model folder, or its model.toml"),
    flag("policy POLICY.toml", "a file of the subsidies and limits to choose, the objective and constraints"),
    flag("--out DIR", "write the results to this folder (default: only print a summary)"),
    flag("--no-report", "write no report.html with the results"),
    flag("--workbook", "also write the tables as results.xlsx", needs="--out"),
    flag("--geojson", "also write each zone's shape and figures as results.geojson (land)", needs="--out"),
    flag("--formulation NAME", "how to solve; `rbsm solve --help` has the names (default: auto)"),
    flag("--solver NAME", "any Pyomo solver, for a land model (default: the built-in IPOPT)"),
    whole("--max-iterations N", "give up a search after N iterations (default: the method's own limit)", 0),
    number("--tol X", "the largest residual that the check of a land model may find (default: aim at 1e-10)"),
    repeated("--solver-option KEY=VALUE", "an option for the solver", dest="solver_options", type=pair),
    flag("--log", "show the solver's log"),
    flag("--start DIR", "begin at these results of a land model (default: its folder start/)", group=EITHER),
    flag("--cold", "ignore the model's folder start/", dest="start", action="store_false", group=EITHER),
    whole("--starts N", "search for the estimates from N starting points (default: 8)"),
    whole("--seed S", "the seed of all that the command draws at random (default: 0)", 0),
    flag("--prices min|max|both", "the lowest or highest prices (default: both)"),
    flag("--executor NAME", "where to solve: processes (the default), dask, or a Dask scheduler's address"),
    whole("--workers N", "how many processes, up to 256 (default: one for each core)"),
)
RESULTS = "--out", "--no-report", "--workbook"
MAPPED = *RESULTS, "--geojson"  # for results with figures by zone
SOLVER = "--max-iterations", "--solver-option", "--log"
START = "--start", "--cold"
WORKERS = "--executor", "--workers"
