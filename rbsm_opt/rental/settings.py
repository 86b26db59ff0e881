"""The settings of a rental model. After a change, run `docs/generate.py` to update the manual."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    WithJsonSchema,
    model_validator,
)

from rbsm_opt.rental.parameters import FREE, Given
from rbsm_opt.tables.sections import Label, Many, Section, Whole, setting

MONEY = "money"  # of rents, and for their period
CURVE = ("exponent", "shift", "limit")
BINNING = ("bins", "quantiles", "split", "range")
OF_LISTINGS = ("rent", "rent_range", "min_count")
STARTS = 8


def _rising(edges: list[float]) -> list[float]:
    if len(edges) < 2 or any(low >= high for low, high in pairwise(edges)):
        raise ValueError("it must be a list of rising numbers, such as [5, 25], from edge to edge.")
    return edges


Count = Annotated[Whole, Field(ge=1)]
Edges = Annotated[Many[float], AfterValidator(_rising), WithJsonSchema({"type": "rising numbers"})]

PARAMETER = WithJsonSchema({"type": "[parameter](#fixed-and-free-parameters)"})
Real = Annotated[Given[float], PARAMETER]
Positive = Annotated[Given[PositiveFloat], PARAMETER]
Rent = Annotated[Given[NonNegativeFloat], PARAMETER]
Exponent = Annotated[Given[Annotated[float, Field(ge=-10, le=10)]], PARAMETER]
ConcaveExponent = Annotated[Given[Annotated[float, Field(gt=0, le=1)]], PARAMETER]
Effects = Annotated[dict[str, Real], BeforeValidator(lambda given: {} if given == FREE else given)]


class Attribute(Section):
    coefficient: Real = setting("What a unit of a quantity adds to quality", FREE)
    exponent: Exponent = setting("From −10 to 10", 1.0)
    shift: Real = setting("Added to x under the exponent", 0.0)
    limit: Real | None = setting("For a nuisance such as commuting: limit − x replaces x + shift", None)
    effects: Effects = setting("What a label adds. If none is fixed, the commonest has 0", FREE)
    bins: Edges | None = setting("A bin holds its lower edge, and the last holds both", None)
    quantiles: Count | None = setting("A number of bins with about equal counts", None)
    range: Edges | None = setting("`[lowest, highest]` value of a listing that is used", None, max_length=2)
    split: bool = setting("Whether it makes categories. At least one attribute must", True)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        of_quantities = [("effects", key) for key in sorted(self.model_fields_set - {"effects", "split"})]
        for one, other in ("shift", "limit"), ("bins", "quantiles"), *of_quantities:
            if one in self and other in self:
                raise ValueError(f"it has both {one} and {other}. Keep one of them.")
        if not self.split and (self.bins or self.quantiles):
            raise ValueError("it does not split, so it has no bins. Remove one setting.")
        return self


class Utility(Section):
    form: Literal["power", "log", "linear"] = setting("The form of g. Only `power` has parameters", "power")
    scale: Positive = setting("Above 0", 1.0)
    exponent: ConcaveExponent = setting("Above 0, and at most 1", 0.5)
    shift: Real = setting("Added to the money that is left", 0.0, unit=MONEY)


class Income(Section):
    distribution: Literal["uniform", "normal", "lognormal", "table"] | None = setting("See below", None)
    low: Positive | None = setting("The lowest income", None, unit=MONEY)
    high: Positive | None = setting("The highest income", None, unit=MONEY)
    mean: Positive | None = setting("Of the normal, before it is truncated", None, unit=MONEY)
    sd: Positive | None = setting("Its standard deviation", None, unit=MONEY)
    median: Positive | None = setting("Of the lognormal, before it is truncated", None, unit=MONEY)
    sigma: Positive | None = setting("The standard deviation of its logarithm", None)
    scale: Positive = setting("Multiplies every income, as from a year to a month", 1.0)


class RentalSettings(Section):
    rent: Label = setting("The listings' column of rents", "rent")
    rent_range: Edges | None = setting("`[lowest, highest]` rent to use", None, unit=MONEY, max_length=2)
    min_count: Whole = setting("A category with fewer listings is *thin*, and is left out", 5, ge=2)
    lowest_rent: Rent = setting("The rent of the worst category", FREE, unit=MONEY)
    households: Count | None = setting("By default, the sum of `count`", None, le=10**15)
    outside: float | None = setting("The quality of not renting. By default everybody rents", None)
    attributes: dict[str, Attribute] = setting("A column that counts towards quality", {})
    utility: Utility = setting("The utility of money", {})
    income: Income = setting("The distribution of incomes, all above 0", {})


class Arguments(Section):
    """Those of the methods of a market and its results. A name has the same rule in each."""

    formulation: Literal["auto", "lemma", "flow", "game"] = "auto"
    prices: Literal["min", "max", "both"] = "both"
    max_iterations: Whole | None = Field(None, ge=0)
    method: Literal["auto", "ipopt", "grid", "gauss-newton", "ex-post"] = "auto"
    starts: Count = STARTS
    bootstrap: Whole | None = Field(None, ge=20)
    solver_options: dict[str, Any] | None = None
    log: bool = False
    folds: Whole = Field(5, ge=2)
    anchor: Literal["utility", "lowest-rent"] = "utility"
    income_factor: PositiveFloat = 1.0
    extra_units: dict[str, Whole] = Field({})
    seed: Whole = Field(0, ge=0)
    draws: Whole = Field(10_000, ge=20, le=10**8)
    sd: NonNegativeFloat | None = None
    sizes: Many[Count] = Field([1, 10, 25, 100])
