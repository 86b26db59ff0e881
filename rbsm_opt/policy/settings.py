"""The settings of a policy file, and of the calls that take their like. Labels are checked in a market."""

from math import inf
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from rbsm_opt.core.formats import as_text
from rbsm_opt.scenarios.changes import ChangeSettings
from rbsm_opt.tables.cells import tidy
from rbsm_opt.tables.sections import Label, Many, Section, Whole, setting

KEYS = {  # of each instrument
    "subsidy": ("agent", "zone", "type"),
    "construction_subsidy": ("supplier", "zone", "type"),
    "limit": ("regulation", "zone"),
}
INSTRUMENTS = (*KEYS, "decision")  # the sections of a policy that state decisions
PARAMETERS = {**KEYS, "count": ("agent",), "taste": ("agent", "of")}
CELL = ("agent", "zone", "type", "by")
OPTIONS = {  # of each outcome
    "welfare": (),
    "benefit": ("agent", "by", "weights"),
    "outlay": (),
    "segregation": ("agent", "among"),
    "dissimilarity": ("agent", "among"),
    "land_value": ("zone", "type", "by"),
    "share": (*CELL, "among"),
    "rent": CELL,
    "rent_burden": CELL,
    "total": (*CELL, "of"),
    "located": CELL,
    "units": ("zone", "type", "by"),
    "new_units": ("supplier", "zone", "type", "by"),
    "limit_change": ("regulation", "zone", "by"),
}
OF_SOME = ("by", "of", "among", "weights")  # settings that not every outcome or parameter takes
FilterLabel = Annotated[str, BeforeValidator(lambda x: tidy(as_text(x)))]


class Filtered(Section, extra="allow"):
    """Any other key is a filter, such as `agent = "poor"` or `county = ["east", "west"]`."""

    __pydantic_extra__: dict[str, Many[FilterLabel]]
    by: Many[Label] = setting("The keys and groups that tell one decision or figure from another", [])

    @classmethod
    def _is_free(cls, value: object) -> bool:
        return True

    @property
    def filters(self) -> dict[str, list[str]]:
        return self.__pydantic_extra__


class InstrumentSettings(Filtered):
    name: Label | None = None
    bounds: Many[float] | None = setting("The least and the most", None, min_length=2, max_length=2)
    levels: Many[float] = setting("The only values that a decision may take", [])
    choose: Whole | None = setting("The most decisions that may be other than 0", None, ge=1)


class DecisionSettings(InstrumentSettings):
    table: Label = ""
    column: Label = "value"
    setting: Label | None = None
    where: dict[str, Many[FilterLabel]] = {}  # noqa: RUF012
    both_ways: bool = False
    operation: Literal["add", "times", "set"] = "add"
    cost: float = 0.0  # to the public purse, for each 1 that is added, or by which a factor exceeds 1

    @property
    def filters(self) -> dict[str, list[str]]:
        return self.__pydantic_extra__ | self.where


class ParameterSettings(Filtered):
    parameter: Literal[*PARAMETERS]  # type: ignore[valid-type]
    of: Label | None = None


class OutcomeSettings(Filtered):
    outcome: Literal[*OPTIONS]  # type: ignore[valid-type]
    of: Many[Label] | None = setting("The attributes whose product is added up", None, min_length=1)
    among: dict[str, Many[Label]] = setting("The labels of the clusters that are counted", {})
    weights: dict[str, float] = setting("Of each cluster's benefit", {})


class TermSettings(OutcomeSettings):
    weight: float = 1.0


class ConstraintSettings(OutcomeSettings):
    name: Label | None = None
    change: bool = False  # whether the bounds are on the change from the baseline
    at_least: float | None = None
    at_most: float | None = None
    equals: float | None = None

    def bounds(self) -> tuple[float, float]:
        if ("equals" in self) == ("at_least" in self or "at_most" in self):
            raise self.error(None, "a constraint takes at_least, at_most or both, or else equals. Give one.")
        given = self.to_dict()
        lower, upper = given.get("at_least", -inf), given.get("at_most", inf)
        if lower > upper:
            raise self.error("at_least", f"at_least is {lower:g}, above at_most. Swap them.")
        return (lower, upper) if self.equals is None else (self.equals, self.equals)


class ProjectSettings(Section):
    name: Label
    cost: float
    change: Many[ChangeSettings] = setting("What it does to the model", [])
    needs: Many[Label] = setting("Projects that must be funded with it", [])
    excludes: Many[Label] = setting("Projects that cannot be funded with it", [])


class SearchSettings(Section):
    method: Literal["auto", "enumerate", "search"] = "auto"
    combinations: Whole | None = setting("The most to try", None, ge=1, le=1_000_000)


class RobustSettings(Section):
    scenarios: Any = None  # whatever `variants_of` takes
    aim: Literal["mean", "worst"] = "mean"
    change: bool = False  # whether the aim is taken of the objective's change from each scenario's baseline


Term = Annotated[TermSettings, BeforeValidator(lambda x: {"outcome": x} if isinstance(x, str) else x)]


class Goal(Section):
    maximize: Many[Term] | None = None
    minimize: Many[Term] | None = None


class TradeOffSettings(Goal):
    points: Whole = setting("On the curve, with its two ends", 7, ge=2, le=1_000)


class PolicySettings(Goal):
    subsidy: Many[InstrumentSettings] = setting("Added to bids", [])
    construction_subsidy: Many[InstrumentSettings] = setting("Added to profits", [])
    limit: Many[InstrumentSettings] = setting("Added to the limits of regulations", [])
    decision: Many[DecisionSettings] = setting("Changes to any number of the model", [])
    project: Many[ProjectSettings] = setting("Funded whole or not at all", [])
    constraint: Many[ConstraintSettings] = setting("Bounds on outcomes", [])
    trade_off: TradeOffSettings = setting("A second objective", {})
    search: SearchSettings = setting("How levels and projects are chosen", {})
    robust: RobustSettings = setting("Other scenarios in which the policy must work", {})
    scenario: Any = setting("A forecast's scenario or its file, over whose path the policy is judged", None)
    discount: float | None = setting("The yearly rate for present values over that path", None, ge=0)


class Arguments(Section):
    formulation: Literal["auto", "clearing", "reduced"] = "auto"
    starts: Whole = setting("Policies to search from", 3, ge=1, le=1_000)
    seed: Whole = setting("Of the random starts", 0, ge=0)
    max_iterations: Whole | None = setting("Of all starts together", None, ge=0)


def name_of(settings: InstrumentSettings | ConstraintSettings, kind: str, taken: list[str]) -> str:
    """The section's own name, or else its kind, numbered from the second on."""
    spare = (f"{kind}_{n}" if n > 1 else kind for n in range(1, len(taken) + 2))
    name = settings.name or next(name for name in spare if name not in taken)
    if name in taken:
        raise settings.error("name", f"the name '{name}' is taken. Choose another.")
    taken.append(name)
    return name
