"""Warnings from reading. Each is raised at once, and also kept with the market and with its results."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from rbsm_opt.core import Result

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_raised_before: ContextVar[tuple[str, ...]] = ContextVar("raised_before", default=())
_nested: ContextVar[bool] = ContextVar("nested", default=False)
_derived: ContextVar[bool] = ContextVar("derived", default=False)


class InputWarning(UserWarning):
    """The input was read in a way that the user should confirm."""


def warn_of(message: str) -> None:
    """Raise an `InputWarning`, and keep it whatever Python's filters then do with it."""
    if _derived.get():
        return
    keep(message)
    if gist(message) not in map(gist, _raised_before.get()):
        warnings.warn(message, InputWarning, stacklevel=2)


def keep(message: str) -> None:
    for found in _collectors.get():
        found[:] = distinct([*found, message])


def collected_so_far() -> list[str]:
    return next(iter(_collectors.get()), [])


@contextmanager
def collecting(raised_before: Iterable[str] = ()) -> Iterator[list[str]]:
    """The warnings from reading inside this block. Those `raised_before` are not raised again."""
    found: list[str] = []
    collectors = _collectors.set((*_collectors.get(), found))
    before = _raised_before.set((*_raised_before.get(), *raised_before))
    try:
        yield found
    finally:
        _collectors.reset(collectors)
        _raised_before.reset(before)


@contextmanager
def derived() -> Iterator[None]:
    """Read tables that were computed from checked ones. A user can neither confirm nor mend their rows."""
    token = _derived.set(True)
    try:
        yield
    finally:
        _derived.reset(token)


def gist(message: str) -> str:
    """A warning without its suffix and line, so that it is the same for a file and for a copy of it."""
    return re.sub(r"^(\w+)[.\w]*(, (line|row) \d+)?: ", r"\1: ", message)


def distinct(messages: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for message in messages:
        first.setdefault(gist(message), message)
    return list(first.values())


def attach(result: Result, messages: Iterable[str]) -> None:
    """Put these before the result's own warnings, unless one of those already quotes them."""
    if new := [text for text in distinct(messages) if not any(text in own for own in result.warnings)]:
        object.__setattr__(result, "warnings", (*new, *result.warnings))  # frozen, or a cached property


def keeps_input_warnings(work: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Give the result of `work` the warnings from reading its market, and whatever else it reads.

    Only the outermost such call does, so that a study does not repeat them for each of its solves.
    """

    @wraps(work)
    def keeping(*args: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        if _nested.get():
            return work(*args, **keywords)
        earlier = [text for given in (*args, *keywords.values()) for text in _warnings_of(given)]
        nested = _nested.set(True)
        try:
            with collecting(earlier) as found:
                result = work(*args, **keywords)
        finally:
            _nested.reset(nested)
        if isinstance(result, Result):
            attach(result, [*earlier, *found])
        return result

    return keeping


def _warnings_of(given: object) -> tuple[str, ...]:
    """Those of a market, or of the market behind a problem or a result."""
    state = getattr(given, "__dict__", {})
    behind = state.get("market", state.get("baseline"))
    return tuple(state.get("_input_warnings", ())) if behind is None else _warnings_of(behind)
