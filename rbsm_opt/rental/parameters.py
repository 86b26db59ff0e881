"""The numbers of a rental market, each of them fixed, free or bounded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from numpy.typing import NDArray
from pydantic import Field, model_validator

from rbsm_opt.tables.cells import quoted
from rbsm_opt.tables.sections import Section

Array = NDArray[Any]
Values = Mapping[str, Any]  # by parameter name: numbers, columns of trial values or Pyomo expressions
Interval = tuple[float, float]
Number = TypeVar("Number", bound=float)

FREE = "free"
UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Parameter:
    """A number in the settings. It has `bounds` if it is to be estimated."""

    path: tuple[str, ...]  # where it stands in the settings
    value: float | None
    bounds: Interval | None = None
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


class Given(Section, Generic[Number]):
    """A parameter as it is written. The limits of `Number` hold for its value and its bounds."""

    value: Number | None = None
    free: bool | None = None
    bounds: list[Number] | None = Field(None, min_length=2, max_length=2)

    @model_validator(mode="before")
    @classmethod
    def _in_full(cls, given: Any) -> Any:
        """`2.5` is short for `{ value = 2.5 }`, and `"free"` for `{ free = true }`."""
        if isinstance(given, str) and given != FREE:
            raise ValueError(f'it is {quoted(given)}. It must be a number without quotes, or "free".')
        return given if isinstance(given, dict) else {FREE: True} if given == FREE else {"value": given}

    def parameter(self, guess: float = 0.0, size: float = 0.0, search: Interval = UNBOUNDED) -> Parameter:
        """`search` bounds a free parameter that has no bounds of its own."""
        value, bounds = self.value, self.bounds
        if not (self.free if FREE in self else bounds):
            return Parameter(self._path, self.required("value"))
        if value is not None:
            search = min(search[0], float(value)), max(search[1], float(value))
        lower, upper = bounds or search
        if lower >= upper:
            raise self.error("bounds", "the bounds leave no room. Put the smaller one first.")
        if value is not None and not lower <= value <= upper:
            raise self.error("value", f"{value:g} is outside its bounds. Change it, or widen them.")
        start = value if value is not None else guess if lower <= guess <= upper else (lower + upper) / 2
        return Parameter(self._path, value, (lower, upper), float(start), size, bounds is not None)


def named(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, which stays short."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
