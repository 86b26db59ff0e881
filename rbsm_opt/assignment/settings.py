"""The settings of an assignment model. After a change, run `docs/generate.py` to update the manual."""

from collections.abc import Callable
from typing import Literal

from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from rbsm_opt.tables.sections import Section, Whole, setting


class Utility(Section):
    form: Literal["linear", "log", "exponential", "power"] = setting("The form of g", "linear")
    alpha: float | None = setting("Needed by `exponential`", None, unit="per money", gt=0)
    exponent: float | None = setting("Needed by `power`", None)
    scale: float = setting("For `power`. It has the sign of `exponent`", 1.0)
    shift: float = setting("For `power`", 0.0, unit="money")


class AssignmentSettings(Section):
    utility: Utility | SkipJsonSchema[Callable[..., float]] = setting("The utility of money", {})


class Arguments(Section):
    """Those of the package's calls. A name has the same rule in each."""

    formulation: Literal["auto", "game", "lp"] = "auto"
    prices: Literal["min", "max", "both"] = "both"
    trace: bool = False
    max_iterations: Whole | None = Field(None, ge=0)
    size: Whole | None = Field(None, ge=1)
    seed: Whole = Field(0, ge=0)
    buyers: Whole | None = Field(None, ge=1)
    goods: Whole | None = Field(None, ge=1)
