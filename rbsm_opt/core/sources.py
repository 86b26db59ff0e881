"""Which files were read, so that no output replaces one of them, however it was named."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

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


def note_read(path: Path) -> None:
    for read in _logs.get():
        read.append(path.resolve())
