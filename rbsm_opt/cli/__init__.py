"""The command `rbsm`. It parses and prints, and imports the numerics only when it needs them."""

import argparse
import inspect
import logging
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import rbsm_opt as rb
from rbsm_opt.cli import commands  # noqa: F401
from rbsm_opt.cli.arguments import COMMANDS
from rbsm_opt.cli.output import note, warn
from rbsm_opt.core import VERSION
from rbsm_opt.core.writing import files_read
from rbsm_opt.errors import InputError, RbsmError, is_out_of_memory

__all__ = ["main"]

INTERRUPTED = 130
FOR_OUTPUT = {"out": None, "no_report": True, "workbook": None, "geojson": None, "latex": None}  # if absent
EPILOG = """Try: rbsm example prototype --out model && rbsm solve model --out results
`rbsm COMMAND --help` explains a command and gives an example.
Exit status: 0 solved, 1 out of memory, 2 bad input, 3 infeasible, 4 not converged."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    Parameters
    ----------
    argv
        The words after `rbsm`. By default, those of the command line.

    Returns
    -------
    int
        0 for success, 1 for lack of memory, 2 for wrong input, 3 for an infeasible model, and 4 for a search
        or an answer that failed.
    """
    logging.getLogger("pyomo.core").addFilter(_not_interrupted)
    warn.cache_clear()
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            _run(argv)
    except SystemExit as stop:  # after --help or --version
        return int(stop.code or 0)
    except RbsmError as error:
        note(error)
        return error.exit_status
    except KeyboardInterrupt:
        note("Interrupted.")
        return INTERRUPTED
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        note(f"Out of memory. Use a smaller model, another formulation or a larger machine. {error}".strip())
        return RbsmError.exit_status
    return 0


def _not_interrupted(_: logging.LogRecord) -> bool:
    """Pyomo logs a Ctrl-C as an error in the component that it was building."""
    return not isinstance(sys.exception(), KeyboardInterrupt)


def _run(argv: Sequence[str] | None) -> None:
    args, unknown = _parser().parse_known_args(argv)
    if unknown:  # which `parse_args` would blame on `rbsm`, and not on the command
        args.parser.error(f"cannot use '{unknown[0]}'")
    if args.command is None:
        return args.parser.print_help()
    run = COMMANDS[args.command]
    given = {key: value for key, value in vars(args).items() if value is not None}
    typed = [flag for flag, own in run.flags.items() if own.get("dest", flag[2:].replace("-", "_")) in given]
    for flag in typed:
        if (needed := run.flags[flag].get("needs")) and needed not in typed:
            raise InputError(f"{flag} applies only with {needed}. Add {needed}, or leave {flag} out.")
    given |= {key: dict(given[key]) for key in given.keys() & {"solver_options", "factors"}}
    with files_read() as args.read:
        if "model" in run.flags and "model" in given:
            market = given["market"] = rb.load(given.pop("model"))
            args.read.append(market.folder)
            if run.kind not in (None, market.kind):
                cause = f'{args.model}: this is a model of kind "{market.kind}"'
                raise InputError(f"{cause}. `rbsm {args.command}` needs a {run.kind} one.")
        run(args, **{key: given[key] for key in given if key not in (*FOR_OUTPUT, "command", "parser")})


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)
        self.set_defaults(parser=self)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rbsm", description="Land and housing market equilibrium.", epilog=EPILOG)
    parser.add_argument("--version", action="version", version=f"rbsm {VERSION}")
    parser.set_defaults(model=None, start=None, **FOR_OUTPUT)  # for `deliver`
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    for name, run in sorted(COMMANDS.items()):
        purpose, _, example = (inspect.getdoc(run) or "").partition("\n\n")
        epilog = f"example:\n{textwrap.indent(example, '  ')}\n\nIn the manual: {run.manual}"
        own = choices.add_parser(name, help=purpose, description=textwrap.fill(purpose, 78), epilog=epilog)
        groups = {make: make(own) for make in {each.get("group") for each in run.flags.values()} if make}
        for flag, options in run.flags.items():
            keywords = {key: value for key, value in options.items() if key not in ("group", "needs")}
            groups.get(options.get("group"), own).add_argument(flag, **keywords)
    return parser
