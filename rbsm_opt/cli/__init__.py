"""The command `rbsm`. It parses and prints, and imports the numerics only when it needs them."""

import argparse
import logging
import pkgutil
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from rbsm_opt import __version__
from rbsm_opt.cli import commands
from rbsm_opt.cli.output import note, showing_warnings
from rbsm_opt.core.sources import files_read
from rbsm_opt.errors import InputError, RbsmError

__all__ = ["main"]

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    Parameters
    ----------
    argv
        The words after `rbsm`. By default, those of the command line.

    Returns
    -------
    int
        0 for success, 2 for wrong input, 3 for an infeasible model, and 4 for a search that failed.
    """
    logging.getLogger("pyomo.core").addFilter(_not_interrupted)
    try:
        with showing_warnings():
            _run(argv)
    except SystemExit as stop:  # after --help or --version
        return int(stop.code or 0)
    except RbsmError as error:
        note(error)
        return error.exit_status
    except KeyboardInterrupt:
        note("Interrupted.")
        return INTERRUPTED
    except MemoryError:
        note("Out of memory. Use a smaller model, another formulation or a larger machine.")
        return RbsmError.exit_status
    return 0


def _not_interrupted(_: logging.LogRecord) -> bool:
    """Pyomo logs a Ctrl-C as an error in the component that it was building."""
    return not isinstance(sys.exception(), KeyboardInterrupt)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See `{self.prog} --help`.")


def _run(argv: Sequence[str] | None) -> None:
    parser = _parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        args.parser.error(f"cannot use '{unknown[0]}'")
    if args.run is None:
        parser.print_help()
    else:
        with files_read() as args.read:
            args.run(args)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rbsm",
        description="Land and housing market equilibrium.",
        epilog="Try: rbsm example prototype --out model && rbsm solve model --out results\n"
        "`rbsm COMMAND --help` explains a command and gives an example.\n"
        "Exit status: 0 solved, 2 bad input, 3 infeasible, 4 not converged.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"rbsm {__version__}")
    parser.set_defaults(run=None, parser=parser)
    choices = parser.add_subparsers(title="commands", metavar="COMMAND")
    for found in pkgutil.iter_modules(commands.__path__):
        if not found.name.startswith("_"):
            command = import_module(f"{commands.__name__}.{found.name}")
            name = found.name.replace("_", "-")
            own = choices.add_parser(
                name,
                help=command.HELP,
                description=textwrap.fill(command.HELP, 78),
                epilog=f"example:{textwrap.indent(command.EXAMPLE, '  ')}\nIn the manual: {command.MANUAL}",
                formatter_class=argparse.RawDescriptionHelpFormatter,
                allow_abbrev=False,
            )
            command.configure(own)
            own.set_defaults(run=command.run, parser=own, command=name)
    return parser
