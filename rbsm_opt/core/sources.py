"""Which files were read, so that no output replaces one of them, however it was named."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
_logs: ContextVar[tuple[list[Path], ...]] = ContextVar("logs", default=())


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """A list that grows with each file that is read inside this block."""
    read: list[Path] = []
    token = _logs.set((*_logs.get(), read))
    try:
        yield read
    finally:
        _logs.reset(token)


def sparing_inputs(study: Callable[P, R]) -> Callable[P, R]:
    """The study's result remembers the files that it read, and is never saved over them."""

    @wraps(study)
    def run(*args: P.args, **options: P.kwargs) -> R:
        with files_read() as read:
            result = study(*args, **options)
        vars(result)["_read"] = tuple(read)  # results may be frozen
        return result

    return run


def note_read(path: Path) -> None:
    for read in _logs.get():
        read.append(path.resolve())
