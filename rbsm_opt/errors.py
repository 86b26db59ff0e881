"""The three ways a call can fail. Each has its own exit status in the command line."""

import errno
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

__all__ = ["ConvergenceError", "InfeasibleError", "InputError", "RbsmError"]


class RbsmError(Exception):
    """A failure with a message meant for the user.

    Attributes
    ----------
    exit_status : int
        1, with which a command ends.
    """

    exit_status = 1


class InputError(RbsmError, ValueError):
    """The input is wrong. The message names the place, the cause and the remedy.

    Attributes
    ----------
    exit_status : int
        2, with which a command ends.
    """

    exit_status = 2


class TooLargeError(InputError, MemoryError):
    """Work that is refused because it would not fit in memory. A study gives it the status for that."""


class InfeasibleError(RbsmError):
    """The input is well formed but has no solution.

    Parameters
    ----------
    message
        The cause and the remedy, for a person.
    details
        The diagnosis as data.

    Attributes
    ----------
    details
        For a land market, a `Diagnosis`: what is in the way, and a change that would be enough.
    exit_status : int
        3, with which a command ends.
    """

    exit_status = 3

    def __init__(self, message: str, details: Any = None) -> None:
        super().__init__(message)
        self.details = details


class ConvergenceError(RbsmError):
    """The search ended on a point that is not a solution.

    Parameters
    ----------
    message
        What failed, for a person.
    point
        Where the search ended.
    residuals
        The error there in each condition.
    iterations
        How many the search took.

    Attributes
    ----------
    point, residuals, iterations
        As above. The point has failed the check, and is for diagnosis only.
    exit_status : int
        4, with which a command ends.
    """

    exit_status = 4

    def __init__(
        self,
        message: str,
        point: Any = None,
        residuals: Mapping[str, float] | None = None,
        iterations: int = 0,
    ) -> None:
        super().__init__(message)
        self.point = point
        self.residuals = dict(residuals or {})
        self.iterations = iterations


def is_out_of_memory(error: BaseException) -> bool:
    """As Python says it, or the operating system, or a library in C++."""
    refused = isinstance(error, OSError) and error.errno == errno.ENOMEM
    return refused or isinstance(error, MemoryError) or "std::bad_alloc" in str(error)


@contextmanager
def prefixed(context: str, kind: type[RbsmError] = RbsmError) -> Iterator[None]:
    """Begin the message of a failure in this block with its context."""
    try:
        yield
    except kind as error:
        error.args = (f"{context}{error}",)
        raise


@contextmanager
def looked_up(source: Any, place: str | int | None) -> Iterator[None]:
    """A `LookupError` in this block is the fault of this key or row of the settings or the table."""
    try:
        yield
    except LookupError as problem:
        raise source.error(place, str(problem)) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name, as a sentence: the nearest match, or else the choices."""
    choices = {str(name).casefold(): one_line(name) for name in known}
    if nearest := get_close_matches(str(word).casefold(), choices, n=1):
        return f"Did you mean '{choices[nearest[0]]}'?"
    if not choices:
        return "There are none to choose from."
    shown = ", ".join(f"'{name}'" for name in list(choices.values())[:8])
    return f"Choose from {shown}{', ...' if len(choices) > 8 else '.'}"


def one_line(name: object) -> str:
    """With line breaks and other control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))
