"""What a paper prints, what we find, and the one rule that turns the two into a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any, ClassVar, TypeVar

from rbsm_opt.core import Result
from rbsm_opt.errors import RbsmError
from rbsm_opt.scenarios.common import reason

REPRODUCED, MISPRINT = "reproduced", "misprint"
NOT_REPRODUCED, UNPUBLISHED = "not reproduced", "inputs not published"
MEANINGS = {
    REPRODUCED: "ours is within the tolerance of the printed figure",
    MISPRINT: "ours differs, and the rest of the paper sides with ours",
    NOT_REPRODUCED: "ours differs without such evidence, or could not be computed",
    UNPUBLISHED: "we had to assume inputs, so ours neither confirms nor refutes it",
}
VERDICTS = tuple(MEANINGS)
FAILED = "The computation failed"
R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Printed:
    """The paper's statement, and the numbers from `low` to `high` that bear it out."""

    text: str
    low: float
    high: float
    tolerance: float = 0.0

    def gap(self, value: float) -> float:
        """How far a value lies beyond what is admitted."""
        return max(self.low - self.tolerance - value, value - (self.high + self.tolerance))

    def admits(self, value: float) -> bool:
        return bool(self.gap(value) <= 0)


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


SMALL = Printed("small", -math.inf, math.inf, math.nan)  # words, with no figure to hold ours against


class Found:
    """Our figure, with the parts of its note.

    `slack` is how far the rounding of printed inputs can move it, which is noted but never allowed for.
    It is `corroborated` if the rest of the paper was found to side with it.
    """

    def __init__(self, value: Any, *note: str, slack: float = 0.0, corroborated: bool = False) -> None:
        self.value, self.note, self.slack, self.corroborated = value, " ".join(note), slack, corroborated


@dataclass(frozen=True)
class Claim:
    source: str
    item: str
    printed: Printed
    measure: Callable[[Any], Found]
    unpublished: bool = False  # the figure depends on inputs that the paper leaves out
    slow: bool = False

    def row(self, study: Study) -> dict[str, Any]:
        try:
            found = self.measure(study)
            if not math.isfinite(found.value):
                raise RbsmError(f"it gave {found.value}.")
        except Exception as error:  # one broken computation must not cost the other rows
            found = Found(math.nan, f"{FAILED}: {reason(error)}")
        verdict, note = MISPRINT if found.corroborated else NOT_REPRODUCED, found.note
        if self.unpublished and not math.isnan(found.value):
            verdict = UNPUBLISHED
        elif self.printed.admits(found.value):
            verdict = REPRODUCED
        if 0 < self.printed.gap(found.value) <= found.slack:
            note += f" Rounded inputs could move ours by {found.slack:.2g}, and so close the gap."
        stated = {"source": self.source, "item": self.item, "printed": self.printed.text}
        ours = {"ours": float(found.value), "tolerance": self.printed.tolerance}
        return stated | ours | {"verdict": verdict, "note": note.strip(), "failed": verdict == NOT_REPRODUCED}


class Study:
    """One paper's claims. An instance holds the computations that they share, for one run."""

    title: ClassVar[str]
    claims: ClassVar[list[Claim]]
    residual, iterations = 0.0, 0

    def __init_subclass__(cls, title: str) -> None:
        cls.title, cls.claims = title, []

    @classmethod
    def claim(cls, source: str, item: str, printed: Printed | Mapping, **flags: bool) -> Callable:
        """A decorator that makes a measurement the next row of the table, with the `flags` of `Claim`.

        Several figures by name make a row each. The name goes to the measurement, and into `item` at {}.
        """

        def add(measure: Callable[..., Found]) -> Callable[..., Found]:
            if isinstance(printed, Printed):
                cls.claims.append(Claim(source, item, printed, measure, **flags))
            else:
                for name, one in printed.items():
                    cls.claims.append(Claim(source, item.format(name), one, partial(measure, name), **flags))
            return measure

        return add

    def record(self, result: R) -> R:
        self.residual = max(self.residual, result.residual)
        self.iterations += result.run.iterations
        return result
