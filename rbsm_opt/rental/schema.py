"""What a rental model consists of: its tables, its settings, and the parameters among them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    model_validator,
)

from rbsm_opt.extremes import CommonArguments
from rbsm_opt.tables.cells import quoted
from rbsm_opt.tables.schema import Name, Number, Schema, TableSchema, Text
from rbsm_opt.tables.sections import Label, Many, Section, Whole, setting

Array = NDArray[Any]
Values = Mapping[str, Any]  # by parameter name: numbers, columns of trial values or Pyomo expressions
Interval = tuple[float, float]
Limited = TypeVar("Limited", bound=float)

FREE = "free"
STARTS = 8  # of a search, by default
MOST_DRAWS = 10_000  # of a bootstrap
UNBOUNDED = (-math.inf, math.inf)
MONEY = "money"  # of rents, and for their period
CURVE = ("exponent", "shift", "limit")  # the settings that bend an attribute's slope
BINNING = ("bins", "quantiles", "split", "range")
OF_LISTINGS = ("rent", "rent_range", "min_count")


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


class Given(Section, Generic[Limited]):
    """A parameter as it is written. The limits of `Limited` hold for its value and its bounds."""

    value: Limited | None = None
    free: bool | None = None
    bounds: list[Limited] | None = Field(None, min_length=2, max_length=2)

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
            return Parameter(self.key_path, self.required("value"))
        if value is not None:
            search = min(search[0], float(value)), max(search[1], float(value))
        lower, upper = bounds or search
        if lower >= upper:
            raise self.error("bounds", "the bounds leave no room. Put the smaller one first.")
        if value is not None and not lower <= value <= upper:
            raise self.error("value", f"{value:g} is outside its bounds. Change it, or widen them.")
        start = value if value is not None else guess if lower <= guess <= upper else (lower + upper) / 2
        return Parameter(self.key_path, value, (lower, upper), float(start), size, bounds is not None)


def _rising(edges: list[float]) -> list[float]:
    if len(edges) < 2 or any(low >= high for low, high in pairwise(edges)):
        raise ValueError("it must be a list of rising numbers, such as [5, 25], from edge to edge.")
    return edges


Count = Annotated[Whole, Field(ge=1)]
Edges = Annotated[Many[float], AfterValidator(_rising), Field(json_schema_extra={"minItems": 2})]
Real = Given[float]
Positive = Given[PositiveFloat]
Rent = Given[NonNegativeFloat]
Exponent = Given[Annotated[float, Field(ge=-10, le=10)]]
ConcaveExponent = Given[Annotated[float, Field(gt=0, le=1)]]
Effects = Annotated[dict[str, Real], BeforeValidator(lambda given: {} if given == FREE else given)]


class Attribute(Section):
    coefficient: Real = setting("What a unit of a quantity adds to quality", FREE)
    exponent: Exponent = setting("Bends the slope", 1.0)
    shift: Real = setting("Added to x under the exponent", 0.0)
    limit: Real | None = setting("For a nuisance such as commuting: limit − x replaces x + shift", None)
    effects: Effects = setting("What a label adds. If none is fixed, the commonest has 0", FREE)
    bins: Edges | None = setting("The edges. A bin holds its lower one. By default each value is a bin", None)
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
    scale: Positive = setting("Multiplies g", 1.0)
    exponent: ConcaveExponent = setting("The power of the money that is left", 0.5)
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
    min_count: Whole = setting("A category with fewer listings is left out", 5, ge=2)
    lowest_rent: Rent = setting("The rent of the worst category", FREE, unit=MONEY)
    households: Count | None = setting("Their number. By default one for each dwelling", None, le=10**15)
    outside: float | None = setting("The quality of not renting. By default everybody rents", None)
    attributes: dict[str, Attribute] = setting("A column that counts towards quality", {})
    utility: Utility = setting("The utility of money", {})
    income: Income = setting("The distribution of incomes, all above 0", {})


class Arguments(CommonArguments):
    formulation: Literal["auto", "lemma", "flow", "game"] = "auto"
    method: Literal["auto", "ipopt", "grid", "gauss-newton", "ex-post"] = "auto"
    starts: Count = Field(STARTS, le=1000)
    bootstrap: Whole | None = Field(None, ge=20, le=MOST_DRAWS)
    solver_options: dict[str, Any] | None = None
    log: bool = False
    folds: Whole = Field(5, ge=2, le=1000)
    anchor: Literal["utility", "lowest-rent"] = "utility"
    income_factor: PositiveFloat = 1.0
    extra_units: dict[str, Whole] = Field({})
    draws: Whole = Field(10_000, ge=20, le=10**7)
    sd: NonNegativeFloat | None = None
    sizes: Many[Count] = Field([1, 10, 25, 100])


_dwellings = partial(Number, unit="dwellings", minimum=1, maximum=1e12, whole=True, adds_up=True)
_money = partial(Number, unit=MONEY, maximum=1e100, default=None)  # whose square must be finite
_MEAN = ("rent", "mean_rent", "rent_mean", "average", "average_rent", "avg_rent")
_SD = ("std", "stdev", "std_dev", "sd_rent", "rent_sd")

_CATEGORIES = {
    "category": Name("The category"),
    "count": _dwellings("Its listings"),
    "mean": _money("The mean rent, for `fit`", above=0, synonyms=_MEAN),
    "sd": _money("The sample standard deviation of the rents, for `fit`", minimum=0, synonyms=_SD),
    "markup": Number("What its landlords ask above `lowest_rent`", unit=MONEY, default=0.0),
}
_LABEL = {"category": Text("The category"), "attribute": Text("The attribute"), "label": Text("Its label")}
_SHARES = {**_LABEL, "share": Number("The label's share of the category", minimum=0)}
_INCOMES = {
    "income": _money("An observed income", above=0),
    "low": _money("In place of `income`: where a bracket begins", minimum=0),
    "high": _money("Where it ends", above=0),
    "count": Number("Households. Only the proportions matter", minimum=0, default=1.0, adds_up=True),
}
_TASTES = {"group": Name("The group"), "share": Number("Its share of households", minimum=0, adds_up=True)}
_COSTS = {
    "category": Text("The category"),
    "units": _dwellings("The step's size"),
    "cost": Number("The cost of letting each", unit=MONEY, minimum=0),
}
_DRAWS = {"draw": Text("The draw"), "parameter": Text("A free parameter"), "value": Number("Its value")}

TABLES = {
    "listings": TableSchema(
        "A row for each dwelling", {}, others="rent and attributes", named_by_setting=True
    ),
    "categories": TableSchema("In place of `listings`", _CATEGORIES, others="the attributes"),
    "shares": TableSchema("The mix of labels in each category", _SHARES, unique=tuple(_LABEL)),
    "incomes": TableSchema("Observed incomes, or brackets that are filled evenly", _INCOMES),
    "tastes": TableSchema("Groups with tastes of their own", _TASTES, others="weights", numeric=True),
    "costs": TableSchema("Steps of marginal cost, which are a category's whole supply", _COSTS),
    "draws": TableSchema("A bootstrap's estimates, for what-ifs", _DRAWS, unique=("draw", "parameter")),
}

SCHEMA = Schema(TABLES, RentalSettings)
