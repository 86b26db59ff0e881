"""Results go to standard output and to `--out`; everything else goes to standard error."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from rbsm_opt.core import Result, workbook_of, write_result
from rbsm_opt.errors import InputError

if TYPE_CHECKING:
    from rbsm_opt.report.output import MapInput

_MAKE_MODELS = ("calibrate", "fit", "import-muland", "optimize", "what-if")
_shown: set[str] = set()  # the warnings that this command has printed


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print each warning once, as it arises."""
    _shown.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: warn(message)
        yield


def deliver(
    args: Namespace, work: Callable[[], Result], inputs: Iterable[Any] = (), shapes: "MapInput | None" = None
) -> Any:
    """Do a command's work, then save its result with a report, print it and return it.

    Before the work, a bad `--out` is refused and bad zone shapes are warned of.
    """
    from rbsm_opt.core.writing import check_out
    from rbsm_opt.report.output import NO_SHAPES, MapInput, files, geojson_of

    inputs, shapes = list(inputs), shapes or MapInput()
    if args.out is None and (args.workbook or args.geojson):
        raise InputError(f"--{'workbook' if args.workbook else 'geojson'} writes a file. Add --out DIR.")
    if args.out is not None:
        before = check_out(args.out, [*inputs, *args.read], by=None if args.command in _MAKE_MODELS else "")
        if getattr(args, "model", None) and (args.geojson or not args.no_report):
            shapes = model_shapes(args.model, needed=args.geojson)
        for warning in shapes.warnings:
            warn(warning)
        if args.geojson and shapes.shapes is None:
            raise InputError(NO_SHAPES)
    result = work()
    if args.out is not None:
        written = files(result, shapes, report=not args.no_report)
        written |= workbook_of(result) if args.workbook else {}
        try:
            written |= geojson_of(result, shapes) if args.geojson else {}
        except InputError as error:  # the work is done, and its results are worth keeping
            warn(f"{error} The other results are written.")
        if write_result(result, args.out, written, [*inputs, *args.read]) not in ({}, before):
            warn(f"Another run wrote to {args.out} while this one worked. Its results are now replaced.")
    say(str(result.overview()))
    for warning in result.warnings:
        warn(warning)
    if args.out is not None:
        note(f"Results are in {args.out}")
    return result


def model_shapes(model: str, *, needed: bool = False) -> "MapInput":
    from rbsm_opt.report.output import MapInput, folder_shapes
    from rbsm_opt.tables import Folder

    if (folder := Folder(model)).kind == "land":
        return folder_shapes(folder.path, folder.table("zones").index("zone"))
    if needed:
        cause = f"GeoJSON holds figures by zone, and {folder.kind} models have no zones"
        raise InputError(f"{cause}. Leave out --geojson.")
    return MapInput()


def say(text: object) -> None:
    _print(text, sys.stdout)


def note(text: object) -> None:
    _print(text, sys.stderr)


def warn(text: object) -> None:
    if str(text) not in _shown:
        _shown.add(str(text))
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
