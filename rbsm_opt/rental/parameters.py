"""The numbers of a rental market, each of them fixed, free or bounded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbsm_opt.tables import REQUIRED, Settings

Array = NDArray[Any]
Values = Mapping[str, Any]  # by parameter name: numbers, columns of trial values or Pyomo expressions

FREE = "free"
UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Parameter:
    """A number in the settings. It has `bounds` if it is to be estimated."""

    path: tuple[str, ...]  # where it stands in the settings
    value: float | None
    bounds: tuple[float, float] | None = None
    guess: float = 0.0  # where a search starts if there is no value
    size: float = 0.0  # a change that matters; 0 for a coefficient, whose size depends on the others
    stated_bounds: bool = False

    @property
    def name(self) -> str:
        """Such as 'lowest_rent', 'income.low', 'size.exponent' or 'borough.Queens'."""
        return ".".join(self.path[1::2] if len(self.path) == 4 else self.path[-2:])

    def write(self, settings: dict[str, Any], value: float) -> None:
        """Put a value into the settings, keeping the parameter as free or as bounded as it was."""
        for key in self.path[:-1]:
            if not isinstance(settings.get(key), dict):
                settings[key] = {}
            settings = settings[key]
        freedom = {"bounds": self.bounds} if self.stated_bounds else {FREE: True}
        settings[self.path[-1]] = float(value) if self.bounds is None else {"value": float(value), **freedom}


def read_parameter(
    section: Settings,
    path: tuple[str, ...],
    default: Any = REQUIRED,
    *,
    guess: float = 0.0,
    size: float = 0.0,
    search: tuple[float, float] = UNBOUNDED,
    **rules: float,
) -> Parameter:
    """Read `2.5`, `"free"`, `{ value = 2.5, free = true }` or `{ value = 2.5, bounds = [0, 9] }`.

    `search` bounds a free parameter. The `rules` of `Settings.number` hold for every value and bound.
    """
    key = path[-1]
    given = section.value(key, default)
    if given == FREE:
        return Parameter(path, None, search, float(np.clip(guess, *search)), size)
    if isinstance(given, str):
        raise section.error(key, f"{key} is '{given}'. It must be a number without quotes, or \"free\".")
    if not isinstance(given, dict):
        return Parameter(path, section.number(key, default, **rules))
    own = section.section(key)
    own.only("value", FREE, "bounds")
    value, bounds = own.number("value", None, **rules), own.numbers("bounds", None, length=2, **rules)
    if not own.flag(FREE, bounds is not None):
        return Parameter(path, own.number("value", **rules))
    if bounds is None:
        lower, upper = search if value is None else (min(search[0], value), max(search[1], value))
    else:
        lower, upper = bounds
        if lower >= upper:
            raise own.error("bounds", f"the bounds of {key} leave no room. Put the smaller one first.")
        if value is not None and not lower <= value <= upper:
            raise own.error("value", f"{key} is {value:g}, outside its bounds. Change it, or widen them.")
    start = value if value is not None else guess if lower <= guess <= upper else (lower + upper) / 2
    return Parameter(
        path, value, (lower, upper), float(np.clip(start, lower, upper)), size, bounds is not None
    )


def named(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, which stays short."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
