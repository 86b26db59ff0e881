"""The options of `calibrate`, checked."""

from collections.abc import Iterable
from typing import Annotated, Literal, TypeVar

from pydantic import BeforeValidator, Field

from rbsm_opt.tables.sections import Section, Whole

T = TypeVar("T")


def _distinct(given: object) -> object:
    names = [given] if isinstance(given, str) else given
    return list(dict.fromkeys(map(str, names))) if isinstance(names, Iterable) else given


Names = Annotated[list[T], BeforeValidator(_distinct)]  # or a lone one


class Specification(Section):
    estimate: Names[Literal["mu", "lambda"]] = Field([])
    costs: Names[str] = Field([])
    ignore: Names[Literal["rents", "supply", "attributes"]] = Field([])
    reference: Names[str] = Field([])
    instruments: Names[str] = Field([])
    constants: bool = False
    keep_common: bool = False
    sample_size: float | None = Field(None, ge=1)
    max_iterations: Whole = Field(200, ge=0)
    vacancy: float | None = Field(None, ge=0, le=0.9)

    @property
    def needs_supply(self) -> bool:
        return bool(self.costs) or "lambda" in self.estimate

    def but(self, **changes: object) -> "Specification":
        return self.model_copy(update=changes)
