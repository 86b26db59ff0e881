"""The tables and settings of a land model. After a change, run `docs/generate.py` to update the manual."""

from rbsm_opt.tables.schema import (
    Flag,
    Key,
    Name,
    Named,
    Number,
    NumberOrColumn,
    Schema,
    Section,
    TableSchema,
    Text,
    Texts,
    ValueTable,
)

MONEY = "money"  # of rents, and for their period

AGENT, ZONE, TYPE, SUPPLIER = (
    Key(f"Blank for all {table}", of=table, default=None)
    for table in ("agents", "zones", "types", "suppliers")
)
BY_AGENT = {"zone": ZONE, "type": TYPE, "agent": AGENT}
BY_SUPPLIER = {"zone": ZONE, "type": TYPE, "supplier": SUPPLIER}
ECONOMIES = {
    "scale": "in the same option",
    "scope_zone": "in the zone's other types",
    "scope_type": "of the same type in other zones",
}
PER_UNIT = "money per unit"
AMONG = Texts("Only those with this label, or one of these, in the column NAME count")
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
            "submarket": Text(
                "The only submarket in which it bids", default=None, synonyms=MARKET, refers=True
            ),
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
            "weight": Text(
                "A column of `types` or `options`. Blank for a weight of 1", default=None, refers=True
            ),
            "sense": Text("Whether the limit is a ceiling or a floor", choices=("max", "min"), default="max"),
        },
        unique=("regulation", "zone"),
        grouped=True,
        synonyms=("limit", "cap", "capacity", "max_units", "max_dwellings"),
        hint="To limit only some types, give as `weight` a column of `types` that is 1 for them and else 0.",
    ),
}

SETTINGS = {
    "mu": Number("The scale of bids: the higher, the less random", unit="per money", above=0, default=1.0),
    "lambda": Number("The scale of profits", unit="per money", above=0, default=1.0),
    "attributes": Named(
        "Endogenous attributes of zones",
        each=Section(
            "An endogenous attribute of zones",
            {
                "of": Text("A column of `agents`; for supply, of `types` or `options`; or of `zones`"),
                "over": Text(
                    "What is counted. An attribute over zones is exogenous",
                    choices=("agents", "supply", "zones"),
                ),
                "as": Text(
                    "Without `among`, a mean is per unit of one submarket, vacant ones included",
                    choices=("mean", "total"),
                ),
                "among": Named("The agents or options that count", each=AMONG),
                "across": Text(
                    "A column of `travel`, or `distance` for the straight line: other zones count too",
                    default=None,
                ),
                "decay": Number(
                    "A zone counts by exp(-decay travel)", unit="per unit of travel", minimum=0, default=None
                ),
                "log": Flag("Whether the attribute is the logarithm of the mean or total", default=False),
            },
        ),
    ),
    "supply": Section(
        "How much is built",
        {
            "entry": Text(
                "Builders build exactly what is lacking, or whatever pays",
                choices=("needed", "free"),
                default="needed",
            ),
            "size": Text(
                "A column of `zones`, `types` or `options` that building is proportional to", default=None
            ),
            "years": Number(
                "How long builders have under free entry. A forecast sets it to the length of each period",
                unit="years",
                above=0,
                default=1.0,
            ),
        },
    ),
    "budget": Section(
        "What agents can afford. It needs absolute rents",
        {
            "share": NumberOrColumn("The part of income that can go on rent", above=0, default=None),
            "softness": Number(
                "How gradually agents drop out around that rent", unit=MONEY, above=0, default=None
            ),
            "among": Named("The agents who have a budget", each=AMONG),
        },
    ),
    "persistence": Section(
        "How far calibrated constants last in a forecast",
        {
            name: Number(
                f"The share of `fading_{name}` that a year leaves", minimum=0, maximum=1, default=1.0
            )
            for name in ("bids", "costs")
        },
    ),
    "groups": Texts(
        "Columns of `zones`, `types` or `agents` whose numbers are codes, such as those of counties",
        default=None,
    ),
    "rent_level": Section(
        "What fixes absolute rents, unless entry is free",
        {
            "mean": Number("The mean rent, weighted by units", unit=MONEY, default=None),
            "agent": Key("The mean holds only in this cluster's submarket", of="agents", default=None),
            "at_units": Number("What investors hold at the rent `mean`", unit="units", above=0, default=None),
            "elasticity": Number("The elasticity of those units to the rent", above=0, default=None),
            "zone": Key("The zone of the option whose rent is given", of="zones", default=None),
            "type": Key("The type of that option", of="types", default=None),
            "rent": Number("The rent of that option", unit=MONEY, default=None),
        },
        repeated=True,
    ),
    "reserve_rent": Number(
        "The rent at which a unit stays empty. Needed where stock exceeds demand", unit=MONEY, default=None
    ),
    "economies": Section(
        "The fall in a unit's cost for each new unit of the same supplier. Negative for diseconomies",
        {
            name: Number(f"For a new unit {where}", unit=PER_UNIT, default=0.0)
            for name, where in ECONOMIES.items()
        },
    ),
    "anticipation": Number(
        "How far suppliers foresee their effect on their own costs and rents",
        minimum=0,
        maximum=1,
        default=0.0,
    ),
}

SCHEMA = Schema(TABLES, SETTINGS)
