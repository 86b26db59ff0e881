"""What a paper prints, what we find, and the one rule that turns the two into a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial
from typing import Any, Generic, TypeVar

from rbsm_opt.core import Result
from rbsm_opt.scenarios.common import reason

VERDICTS = REPRODUCED, MISPRINT, NOT_REPRODUCED, UNPUBLISHED = (
    "reproduced",
    "misprint",
    "not reproduced",
    "inputs not published",
)
FAILED = "The computation failed"


@dataclass(frozen=True)
class Printed:
    """The paper's statement, and the numbers from `low` to `high` that bear it out."""

    text: str
    low: float
    high: float
    tolerance: float = 0.0

    def admits(self, value: float) -> bool:
        return bool(self.low - self.tolerance <= value <= self.high + self.tolerance)

    def gap(self, value: float) -> float:
        """How far a value lies beyond what is admitted."""
        return max(self.low - value, value - self.high) - self.tolerance


def rounded(text: str) -> Printed:
    """A figure, to half a unit of its last digit."""
    figure = Decimal(text.replace(",", ""))
    return Printed(text, float(figure), float(figure), float(f"5e{int(figure.as_tuple().exponent) - 1}"))


def exactly(value: float, tolerance: float = 0.0) -> Printed:
    return Printed(f"{value:,g}", value, value, tolerance)


def above(value: float, text: str = "") -> Printed:
    return Printed(text or f"above {value:g}", math.nextafter(value, math.inf), math.inf)


def below(value: float, text: str = "") -> Printed:
    return Printed(text or f"below {value:g}", -math.inf, math.nextafter(value, -math.inf))


def in_words(text: str) -> Printed:
    """A statement with no figure to hold ours against."""
    return Printed(text, -math.inf, math.inf, math.nan)


@dataclass(frozen=True)
class Found:
    value: float
    note: str = ""
    slack: float = 0.0  # how far the rounding of printed inputs can move it; noted, never allowed for
    corroborated: bool = False  # whether the rest of the paper was found to side with this value


@dataclass(frozen=True)
class Claim:
    source: str
    item: str
    printed: Printed
    measure: Callable[[Any], Found]
    unpublished: bool = False  # the figure depends on inputs that the paper leaves out
    slow: bool = False

    def verdict(self, found: Found) -> str:
        if not math.isfinite(found.value):
            return NOT_REPRODUCED
        if self.unpublished:
            return UNPUBLISHED
        if self.printed.admits(found.value):
            return REPRODUCED
        return MISPRINT if found.corroborated else NOT_REPRODUCED

    def row(self, study: Study) -> dict[str, Any]:
        try:
            found = self.measure(study)
        except Exception as error:  # one broken computation must not cost the other rows
            found = Found(math.nan, f"{FAILED}: {reason(error)}")
        if not math.isfinite(found.value) and not found.note.startswith(FAILED):
            found = Found(math.nan, f"{FAILED}: it gave {found.value}.")
        if 0 < self.printed.gap(found.value) <= found.slack:
            excuse = f"Rounded inputs could move ours by {found.slack:.2g}, and so close the gap."
            found = replace(found, note=f"{found.note} {excuse}".strip())
        return {
            "source": self.source,
            "item": self.item,
            "printed": self.printed.text,
            "ours": float(found.value),
            "tolerance": self.printed.tolerance,
            "verdict": self.verdict(found),
            "note": found.note,
        }


R = TypeVar("R", bound=Result)


class Study:
    """The computations that one paper's claims share, for one run."""

    def __init__(self) -> None:
        self.residual, self.iterations = 0.0, 0

    def record(self, result: R) -> R:
        self.residual = max(self.residual, result.residual)
        self.iterations += result.run.iterations
        return result

    def exhibits(self) -> dict[str, Any]:
        """What the figures are drawn from, by its name in `Replication`, as far as it was computed."""
        return {}


S = TypeVar("S", bound=Study)


@dataclass(frozen=True)
class Paper(Generic[S]):
    title: str
    study: type[S]
    claims: list[Claim] = field(default_factory=list)

    def claim(
        self, source: str, item: str, printed: Printed, *, unpublished: bool = False, slow: bool = False
    ) -> Callable[[Callable[[S], Found]], Callable[[S], Found]]:
        """A decorator that makes a measurement the next row of the table."""

        def add(measure: Callable[[S], Found]) -> Callable[[S], Found]:
            self.claims.append(Claim(source, item, printed, measure, unpublished, slow))
            return measure

        return add

    def claim_each(
        self, source: str, item: str, figures: Mapping[str, str], *, unpublished: bool = False
    ) -> Callable[[Callable[[str, S], Found]], Callable[[str, S], Found]]:
        """The same for several rounded figures. Each name goes to the measurement, and into `item` at {}."""

        def add(measure: Callable[[str, S], Found]) -> Callable[[str, S], Found]:
            for name, figure in figures.items():
                self.claim(source, item.format(name), rounded(figure), unpublished=unpublished)(
                    partial(measure, name)
                )
            return measure

        return add
