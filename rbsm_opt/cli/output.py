"""Results go to standard output and to `--out`; everything else goes to standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from os import PathLike
from typing import TextIO

from rbsm_opt.core import Result


def deliver(
    args: Namespace, work: Callable[[], Result], inputs: Iterable[str | PathLike[str] | None] = ()
) -> None:
    """Do a command's work, then save its result with a report, and print it.

    Before the work, a bad `--out` is refused and bad zone shapes are warned of.
    """
    from rbsm_opt.report.output import files
    from rbsm_opt.report.parts import MapInput
    from rbsm_opt.tables import check_out, write_folder

    inputs, shapes = list(inputs), MapInput()
    if args.out is not None:
        check_out(args.out, inputs)
        if "model" in args:
            from rbsm_opt.report.shapes import folder_shapes

            shapes = folder_shapes(args.model, read=not args.no_report)
        for warning in shapes.warnings:
            warn(warning)
    result = work()
    if args.out is not None:
        write_folder(args.out, files(result, shapes, report=not args.no_report), inputs=inputs)
    say(result)
    for warning in result.warnings:
        warn(warning)
    if args.out is not None:
        note(f"Results are in {args.out}")


def say(text: object) -> None:
    _print(text, sys.stdout)


def note(text: object) -> None:
    _print(text, sys.stderr)


def warn(text: object) -> None:
    note(f"Warning: {text}")


def _print(text: object, stream: TextIO | None) -> None:
    """Print whatever the terminal's encoding, and whether or not anyone still reads the stream."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(str(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # Python flushes again at exit
