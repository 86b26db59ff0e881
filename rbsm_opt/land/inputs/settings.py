"""The settings of a land model. After a change, run `docs/generate.py` to update the manual."""

from typing import Annotated, Literal

from pydantic import Field

from rbsm_opt.tables.sections import Label, Many, Section, Whole, setting

MONEY = "money"  # of rents, and for their period
PER_UNIT = "money per unit"
Among = dict[str, Many[Label]]
AMONG = "Only those with this label, or one of these, in the column NAME count"


class Attribute(Section):
    of: Label = setting("A column of `agents`; for supply, of `types` or `options`; or of `zones`")
    over: Literal["agents", "supply", "zones"] = setting(
        "What is counted. An attribute over zones is exogenous"
    )
    as_: Literal["mean", "total"] = setting(
        "Without `among`, a mean is per unit of one submarket, vacant ones included", alias="as"
    )
    among: Among = setting(AMONG, {})
    across: Label | None = setting(
        "A column of `travel`, or `distance` for the straight line: other zones count too", None
    )
    decay: float | None = setting(
        "A zone counts by exp(-decay travel)", None, unit="per unit of travel", ge=0
    )
    log: bool = setting("Whether the attribute is the logarithm of the mean or total", False)


class Supply(Section):
    entry: Literal["needed", "free"] = setting(
        "Builders build exactly what is lacking, or whatever pays", "needed"
    )
    size: Label | None = setting(
        "A column of `zones`, `types` or `options` that building is proportional to", None
    )
    years: float = setting(
        "How long builders have under free entry. A forecast sets it to the length of each period",
        1.0,
        unit="years",
        gt=0,
    )


class Budget(Section):
    share: Annotated[float, Field(gt=0)] | Label = setting("The part of income that can go on rent")
    softness: float = setting("How gradually agents drop out around that rent", unit=MONEY, gt=0)
    among: Among = setting(AMONG, {})


class Persistence(Section):
    bids: float = setting("The share of `fading_bids` that a year leaves", 1.0, ge=0, le=1)
    costs: float = setting("The share of `fading_costs` that a year leaves", 1.0, ge=0, le=1)


class RentLevel(Section):
    mean: float | None = setting("The mean rent, weighted by units", None, unit=MONEY)
    agent: Label | None = setting("The mean holds only in this cluster's submarket", None)
    at_units: float | None = setting("What investors hold at the rent `mean`", None, unit="units", gt=0)
    elasticity: float | None = setting("The elasticity of those units to the rent", None, gt=0)
    zone: Label | None = setting("The zone of the option whose rent is given", None)
    type: Label | None = setting("The type of that option", None)
    rent: float | None = setting("The rent of that option", None, unit=MONEY)


class Economies(Section):
    scale: float = setting("For a new unit in the same option", 0.0, unit=PER_UNIT)
    scope_zone: float = setting("For a new unit in the zone's other types", 0.0, unit=PER_UNIT)
    scope_type: float = setting("For a new unit of the same type in other zones", 0.0, unit=PER_UNIT)


class LandSettings(Section):
    mu: float = setting("The scale of bids: the higher, the less random", 1.0, unit="per money", gt=0)
    lambda_: float = setting("The scale of profits", 1.0, unit="per money", gt=0, alias="lambda")
    attributes: dict[str, Attribute] = setting("Endogenous attributes of zones", {})
    supply: Supply = setting("How much is built", {})
    budget: Budget | None = setting("What agents can afford. It needs absolute rents", None)
    persistence: Persistence = setting("How far calibrated constants last in a forecast", {})
    groups: Many[Label] = setting(
        "Columns of `zones`, `types` or `agents` whose numbers are codes, such as those of counties", []
    )
    rent_level: Many[RentLevel] = setting("What fixes absolute rents, unless entry is free", [])
    reserve_rent: float | None = setting(
        "The rent at which a unit stays empty. Needed where stock exceeds demand", None, unit=MONEY
    )
    economies: Economies = setting(
        "The fall in a unit's cost for each new unit of the same supplier. Negative for diseconomies", {}
    )
    anticipation: float = setting(
        "How far suppliers foresee their effect on their own costs and rents", 0.0, ge=0, le=1
    )


class Search(Section):
    """The arguments of a search for several equilibria."""

    starts: Whole = Field(ge=1)
    seed: Whole = Field(ge=0)
