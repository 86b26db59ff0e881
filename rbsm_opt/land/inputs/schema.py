"""The tables of a land model. After a change, run `docs/generate.py` to update the manual."""

from rbsm_opt.land.inputs.settings import MONEY, PER_UNIT, Economies, LandSettings
from rbsm_opt.tables.schema import Key, Name, Number, Schema, TableSchema, Text, ValueTable

AGENT, ZONE, TYPE, SUPPLIER = (
    Key(f"Blank for all {table}", of=table, default=None)
    for table in ("agents", "zones", "types", "suppliers")
)
BY_AGENT = {"zone": ZONE, "type": TYPE, "agent": AGENT}
BY_SUPPLIER = {"zone": ZONE, "type": TYPE, "supplier": SUPPLIER}
ECONOMIES = tuple(Economies.model_fields)
# What else people call these columns.
MARKET = ("market", "segment", "market_segment")
STOCK = (
    *("units", "count", "dwellings", "homes", "housing_units", "dwelling_units", "du", "supply", "inventory"),
    *("existing", "existing_units", "existing_dwellings", "existing_homes", "current_units", "base_units"),
    *("viviendas", "logements", "wohnungen", "bestand"),
)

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
    "bids": ValueTable.over(BY_AGENT, Number("Added to the bid", unit=MONEY)),
    "subsidies": ValueTable.over(
        BY_AGENT,
        Number("Added to the bid, and a transfer in welfare. Negative for a tax", unit=MONEY),
        synonyms=("subsidy",),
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
            **{
                name: Number(f"In place of `economies.{name}`", unit=PER_UNIT, default=None)
                for name in ECONOMIES
            },
        },
    ),
    "costs": ValueTable.over(
        BY_SUPPLIER,
        Number("The cost of a new unit", unit=MONEY),
        synonyms=("construction_cost", "building_cost", "unit_cost"),
    ),
    "construction_subsidies": ValueTable.over(
        BY_SUPPLIER,
        Number("Paid for each new unit, and a transfer in welfare. Negative for a fee", unit=MONEY),
    ),
    "reserve_rents": ValueTable.over(
        {"zone": ZONE, "type": TYPE},
        Number(
            "The rent at which a unit stays empty. `reserve_rent` is for options without a row", unit=MONEY
        ),
    ),
    "fading_bids": ValueTable.over(
        BY_AGENT, Number("The part of `bids` that fades in a forecast", unit=MONEY)
    ),
    "fading_costs": ValueTable.over(
        BY_SUPPLIER, Number("The part of `costs` that fades in a forecast", unit=MONEY)
    ),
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

SCHEMA = Schema(TABLES, LandSettings)
