"""Small things that several studies do alike."""

from collections.abc import Collection, Iterable, Sequence
from inspect import signature
from os import PathLike
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from rbsm_opt.core import Market, Result, Run
from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.tables import column_key
from rbsm_opt.tables.cells import quoted
from rbsm_opt.tables.sections import Section, Whole
from rbsm_opt.tables.table import vouched

MAX_SCENARIOS = 100_000
M = TypeVar("M", bound=Market)
Start = Result | str | PathLike[str] | Literal[False] | None


class Arguments(Section):
    """The rule for each plain argument of a study."""

    workers: Whole | None = Field(None, ge=1, le=256)
    repeats: Whole | None = Field(None, ge=1, le=100)
    count: Whole | None = Field(None, ge=1, le=MAX_SCENARIOS)
    tol: float | None = Field(None, ge=1e-14, le=1e-2)
    seed: Whole | None = Field(None, ge=0)
    max_iterations: Whole | None = Field(None, ge=0)
    prices: Literal["min", "max", "both"] | None = None
    time_limit: float | None = Field(None, gt=0)
    memory_limit: float | None = Field(None, gt=0)
    cost: float | None = None
    discount: float | None = Field(None, ge=0)


def arguments(caller: str, **given: Any) -> Arguments:
    return Arguments.checked(given, caller)


def with_computed(market: M, **changes: Any) -> M:
    """`market.replace`, with tables that are not to be doubted, since no user could confirm or mend them."""
    tables = {name: vouched(new) for name, new in changes.items() if hasattr(new, "attrs")}
    return market.replace(**changes | tables)


def chosen(given: str | Iterable[str] | None, known: Collection[str], noun: str, verb: str) -> list[str]:
    """The names that a user gave, one or several, checked. None stands for all."""
    if given is None:
        return list(known)
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise InputError(f"The list of {noun}s is empty. {suggestion('', known)}")
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"There is no {noun} '{name}' to {verb}. {suggestion(name, known)}")
    return list(dict.fromkeys(names))


def solve_options(market: Market, **given: Any) -> dict[str, Any]:
    """Those that are not None. A wrong one is refused here, or it would fail every solve in turn."""
    options = {name: value for name, value in given.items() if value is not None}
    known, subject = signature(market.solve).parameters, f"{market.kind} models"
    for name in sorted(options.keys() - known.keys()):
        raise InputError(f"The option {name} does not apply to {subject}. {suggestion(name, known)}")
    arguments("options", **{name: options.get(name) for name in ("tol", "prices", "max_iterations")})
    return options


def among(section: Section, key: str, known: Collection[str]) -> list[str]:
    """The labels under a key, each once and each of them known."""
    for label in (labels := getattr(section, key)):
        if label not in known:
            raise section.error(key, f"{key} cannot be {quoted(label)}. {suggestion(label, known)}")
    return list(dict.fromkeys(labels))


def starting_from(market: M, start: Start) -> M:
    """The market with another start of its own, or for False with none. None leaves it as it is."""
    if start is None:
        return market
    if market.kind != "land":
        raise InputError(f"Only land models have a start, and this is a {market.kind} model. Leave it out.")
    return market.replace(start=None if start is False else start)


def reason(error: BaseException) -> str:
    """An error on one line, for a cell of a table."""
    text = str(error) if isinstance(error, RbsmError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())


def total_run(formulation: str, solver: str, runs: Sequence[Run], seconds: float) -> Run:
    iterations, building = sum(run.iterations for run in runs), sum(run.build_seconds for run in runs)
    return Run(formulation, solver, iterations, seconds, building)


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """0 where the whole is."""
    return part / np.where(whole > 0, whole, np.inf)


def spelling(table: pd.DataFrame) -> dict[str, str]:
    """A table's own name for each column, by the form in which names are compared."""
    return {column_key(name): name for name in table.columns}
