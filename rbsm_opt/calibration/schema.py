"""The tables of an observed city. Each may come with a column for every cluster or type."""

from rbsm_opt.tables.schema import Key, Number, Schema, TableSchema

ZONE, TYPE = Key("The zone", of="zones"), Key("The type", of="types")
COUNTS = ("n", "households", "hh", "freq", "frequency", "number")
WEIGHTS = ("wt", "wgt", "wgtp", "hhwt", "survey_weight", "sample_weight", "expansion_factor")
UNUSED = "any others, which are not read"

TABLES = {
    "location": TableSchema(
        "Where each cluster lives",
        {
            "agent": Key("The cluster", of="agents"),
            "zone": ZONE,
            "type": Key("The type", of="types", default=None),
            "count": Number("Households in the cell", default=None, adds_up=True, synonyms=COUNTS),
            "weight": Number("The survey weight of one household", default=None, synonyms=WEIGHTS),
        },
        required=True,
        others=UNUSED,
        wide="count",
    ),
    "rents": TableSchema(
        "Rents of options or of single dwellings",
        {
            "zone": ZONE,
            "type": TYPE,
            "rent": Number("The rent. A blank is skipped", unit="money", default=None),
            "units": Number("Stock and new units", default=None, synonyms=("dwellings", "stock", "homes")),
        },
        others=UNUSED,
        wide="rent",
    ),
    "units": TableSchema(
        "All dwellings, vacant ones included",
        {
            "zone": ZONE,
            "type": TYPE,
            "units": Number("How many", unit="units", default=None, adds_up=True),
            "count": Number("The same, by another name", unit="units", default=None, adds_up=True),
        },
        others=UNUSED,
        wide="units",
    ),
    "supply": TableSchema(
        "What was built",
        {
            "zone": ZONE,
            "type": TYPE,
            "supplier": Key("The builder", of="suppliers", default=None, synonyms=("builder", "developer")),
            "new_units": Number("Units beyond the model's stock", unit="units", adds_up=True),
        },
        others=UNUSED,
        wide="new_units",
    ),
    "attributes": TableSchema(
        "True values of endogenous attributes", {"zone": ZONE}, others="endogenous attributes", numeric=True
    ),
}

SCHEMA = Schema(TABLES)
