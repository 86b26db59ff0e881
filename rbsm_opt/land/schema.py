"""The tables and settings of a land model. After a change, run `docs/generate.py` to update the manual."""

from typing import Any, Literal

from pydantic import create_model

from rbsm_opt.land.mechanisms import BUILT_IN, economies
from rbsm_opt.land.reader import AGENT, MONEY, SUPPLIER, TYPE, ZONE
from rbsm_opt.tables.schema import Key, Name, Number, Schema, TableSchema, Text, ValueTable
from rbsm_opt.tables.sections import Label, Many, Section, setting

BY_AGENT = {"zone": ZONE, "type": TYPE, "agent": AGENT}
BY_SUPPLIER = {"zone": ZONE, "type": TYPE, "supplier": SUPPLIER}
MARKET = ("market", "segment", "market_segment")
STOCK = (
    *("units", "count", "dwellings", "homes", "housing_units", "dwelling_units", "du", "supply", "inventory"),
    *("existing", "existing_units", "existing_dwellings", "existing_homes", "current_units", "base_units"),
    *("viviendas", "logements", "wohnungen", "bestand"),
)


def money_table(keys: dict[str, Key], meaning: str, **options: Any) -> TableSchema:
    return ValueTable.over(keys, Number(meaning, unit=MONEY), **options)


TABLES = {
    "agents": TableSchema(
        "Clusters of households or firms",
        {
            "agent": Name("The cluster"),
            "count": Number("How many agents it has", unit="agents", minimum=0, adds_up=True),
            "income": Number("The income of each", unit=MONEY, default=None, synonyms=("wealth", "earnings")),
            "submarket": Text("The only submarket in which it bids", default=None, synonyms=MARKET),
        },
        required=True,
        others="attributes",
    ),
    "zones": TableSchema(
        "The parts of the city", {"zone": Name("The zone")}, required=True, others="attributes"
    ),
    "types": TableSchema(
        "Types of dwelling or premises",
        {
            "type": Name("The type"),
            "submarket": Text("The submarket of its options", default=None, synonyms=MARKET),
        },
        required=True,
        others="attributes",
    ),
    "options": TableSchema(
        "The pairs of zone and type that exist. Without it, all do",
        {
            "zone": Key("The option's zone", of="zones"),
            "type": Key("The option's type", of="types"),
            "stock": Number(
                "Units that stand already", unit="units", minimum=0, default=0.0, adds_up=True, synonyms=STOCK
            ),
            "submarket": Text("In place of its type's", default=None, synonyms=MARKET),
        },
        unique=("zone", "type"),
        wide="stock",
        others="attributes",
    ),
    "tastes": TableSchema(
        "Hedonic prices of attributes of zones, types or options, or of endogenous ones. "
        "An absent agent has none",
        {"agent": Key("The cluster", of="agents")},
        unique=("agent",),
        others="a column for each attribute",
        numeric=True,
    ),
    "bids": money_table(BY_AGENT, "Added to the bid"),
    "subsidies": money_table(
        BY_AGENT, "Added to the bid, and a transfer in welfare. Negative for a tax", synonyms=("subsidy",)
    ),
    "barred": TableSchema("Who may not bid where. A blank or absent key means all", BY_AGENT, grouped=True),
    "stayers": ValueTable.over(
        BY_AGENT,
        Number(
            "Residents outside the market, beside `count` and `stock`. "
            "They count in attributes and limits only",
            unit="agents",
            minimum=0,
            adds_up=True,
        ),
    ),
    "suppliers": TableSchema(
        "Builders. Without the table there is one, `all`",
        {
            "supplier": Name("The builder", default="all"),
            "share": Number("Its share of new units. Shares add up to 1", minimum=0, default=None),
            **economies.OWN,
        },
    ),
    "costs": money_table(
        BY_SUPPLIER, "The cost of a new unit", synonyms=("construction_cost", "building_cost", "unit_cost")
    ),
    "construction_subsidies": money_table(
        BY_SUPPLIER, "Paid for each new unit, and a transfer in welfare. Negative for a fee"
    ),
    "fading_bids": money_table(BY_AGENT, "The part of `bids` that fades in a forecast"),
    "fading_costs": money_table(BY_SUPPLIER, "The part of `costs` that fades in a forecast"),
    "travel": TableSchema(
        "Travel between zones, for attributes with `across`. An absent pair has no weight. "
        "It may be a square matrix or an OMX file",
        {
            "from": Key("The zone whose attribute it is", of="zones"),
            "to": Key("The zone that counts in it", of="zones"),
        },
        unique=("from", "to"),
        others="a column for each measure",
        matrices=True,
    ),
    "regulations": TableSchema(
        "Limits on the weighted sum of stock and new units",
        {
            "regulation": Text("The regulation's name"),
            "zone": Key("Blank for the whole city", of="zones", default=None),
            "limit": Number("The bound on the sum", unit="units times weight"),
            "weight": Text("A column of `types` or `options`. Blank for a weight of 1", default=None),
            "sense": Text("Whether the limit is a ceiling or a floor", choices=("max", "min"), default="max"),
        },
        unique=("regulation", "zone"),
        grouped=True,
        synonyms=("limit", "cap", "capacity", "max_units", "max_dwellings"),
        hint="To limit only some types, give as `weight` a column of `types` that is 1 for them and else 0.",
    ),
}


class SupplySettings(Section):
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


class Persistence(Section):
    bids: float = setting("The share of `fading_bids` that a year leaves", 1.0, ge=0, le=1)
    costs: float = setting("The share of `fading_costs` that a year leaves", 1.0, ge=0, le=1)


class RentLevelSettings(Section):
    mean: float | None = setting("The mean rent, weighted by units", None, unit=MONEY)
    agent: Label | None = setting("The mean holds only in this cluster's submarket", None)
    at_units: float | None = setting("What investors hold at the rent `mean`", None, unit="units", gt=0)
    elasticity: float | None = setting("The elasticity of those units to the rent", None, gt=0)
    zone: Label | None = setting("The zone of the option whose rent is given", None)
    type: Label | None = setting("The type of that option", None)
    rent: float | None = setting("The rent of that option", None, unit=MONEY)


class Money(Section):
    symbol: Label = setting("The currency, such as `$` or `CHF`", "")
    scale: float = setting("How much of it 1 in the tables is: 1000 for thousands", 1.0, gt=0)
    period: Literal["year", "quarter", "month", "week"] | None = setting("What a rent is paid for", None)


class Nouns(Section):
    agents: Label | dict[str, Label] = setting("Such as `households`, or a noun by submarket", "agents")
    units: Label | dict[str, Label] = setting("Such as `homes`, or a noun by submarket", "units")


class CoreSettings(Section):
    mu: float = setting("The scale of bids: the higher, the less random", 1.0, unit="per money", gt=0)
    lambda_: float = setting("The scale of profits", 1.0, unit="per money", gt=0, alias="lambda")
    supply: SupplySettings = setting("How much is built", {})
    persistence: Persistence = setting("How far calibrated constants last in a forecast", {})
    groups: Many[Label] = setting(
        "Columns of `zones`, `types` or `agents` whose numbers are codes, such as those of counties", []
    )
    rent_level: Many[RentLevelSettings] = setting("What fixes absolute rents, unless entry is free", [])
    money: Money = setting("How printouts and reports write money", {})
    nouns: Nouns = setting("What they call the things that are counted, in the plural", {})
    names_: dict[str, Label | dict[str, Label]] = setting(
        "Readable names for the labels of `zone`, `type`, `agent`, `submarket` or a group: "
        "a column that has them, or a name by label",
        {},
        alias="names",
    )


SECTIONS: list[Any] = [CoreSettings, *(one.Settings for one in BUILT_IN if one.Settings)]
LandSettings = create_model("LandSettings", __base__=tuple(SECTIONS[::-1]))  # pydantic lists the last first
SCHEMA = Schema(
    TABLES | {name: table for one in BUILT_IN for name, table in one.tables.items()}, LandSettings
)
