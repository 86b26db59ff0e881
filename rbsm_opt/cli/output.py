"""Results go to standard output and to `--out`; everything else goes to standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from typing import Any, TextIO

from rbsm_opt.core import Result, workbook_of, write_result
from rbsm_opt.core.writing import check_out
from rbsm_opt.errors import InputError
from rbsm_opt.report.output import NO_SHAPES, MapInput, files, folder_shapes, geojson_file

MAKE_MODELS = "calibrate", "fit", "import-muland", "optimize", "what-if"  # and so may replace one in --out


def deliver(args: Namespace, work: Callable[[], Result], *inputs: Any, shapes: MapInput | None = None) -> Any:
    """Do a command's work, then save its result with a report, print it and return it.

    Nothing is written over the `inputs`, the model, its start, or any other file that was read.
    """
    result = work() if args.out is None else _saved(args, work, [*inputs, args.start or None], shapes)
    say(result.overview())
    for warning in result.warnings:
        warn(warning)
    if args.out is not None:
        note(f"Results are in {args.out}")
    return result


def _saved(args: Namespace, work: Callable[[], Result], inputs: list[Any], shapes: MapInput | None) -> Result:
    """The work may be long, so a bad `--out` is refused before it, and bad shapes are warned of."""
    before = check_out(args.out, inputs + args.read, by=None if args.command in MAKE_MODELS else "")
    shapes = shapes or (model_shapes(args) if args.geojson or not args.no_report else MapInput())
    for warning in shapes.warnings:
        warn(warning)
    if args.geojson and shapes.shapes is None:
        raise InputError(NO_SHAPES)
    result = work()
    written = files(result, shapes, report=not args.no_report)
    written |= workbook_of(result) if args.workbook else {}
    if args.latex:
        from rbsm_opt.studies.latex import latex_tables

        written |= latex_tables(result)
    try:
        written |= geojson_file(result, shapes) if args.geojson else {}
    except InputError as error:  # the work is done, and its results are worth keeping
        warn(f"{error} The other results are written.")
    if write_result(result, args.out, written, inputs + args.read) not in ({}, before):
        warn(f"Another run wrote to {args.out} while this one worked. Its results are now replaced.")
    return result


def model_shapes(args: Namespace) -> MapInput:
    """Those in the folder of the command's model, if it has one."""
    from rbsm_opt.tables import Folder

    if args.model and (folder := Folder(args.model)).kind == "land":
        return folder_shapes(folder.path, folder.table("zones").index("zone"))
    if args.model and args.geojson:
        raise InputError(f"GeoJSON is by zone, and {folder.kind} models have no zones. Leave out --geojson.")
    return MapInput()


def say(text: object) -> None:
    _print(text, sys.stdout)


def note(text: object) -> None:
    _print(text, sys.stderr)


@cache
def warn(text: str) -> None:
    """Each warning is printed once, though it may arise in the work and again be listed by the result."""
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
