"""The tables of an assignment model. After a change, run `docs/generate.py` to update the manual."""

from rbsm_opt.assignment.settings import AssignmentSettings
from rbsm_opt.tables.schema import Key, Name, Number, Schema, TableSchema, ValueTable

MOST = 10**12  # buyers or units in one row, so that every total is exact
LARGEST = 1e100  # sum of money or value, so that products of them are finite
PARAMETERS = ("alpha", "scale", "shift", "exponent")
HOW_MANY = ("n", "number", "quantity", "qty", "copies")
IGNORED = "any others of text"


def _quantity(meaning: str, least: int, *synonyms: str) -> Number:
    return Number(
        meaning,
        default=1.0,
        minimum=least,
        maximum=MOST,
        whole=True,
        adds_up=True,
        synonyms=HOW_MANY + synonyms,
    )


def _amount(meaning: str, unit: str, *synonyms: str) -> Number:
    return Number(meaning, unit=unit, default=0.0, minimum=-LARGEST, maximum=LARGEST, synonyms=synonyms)


TABLES = {
    "buyers": TableSchema(
        "Each takes at most one good",
        {
            "buyer": Name("The buyer"),
            "wealth": Number(
                "Needed unless utility is linear, where a blank means no budget",
                unit="money",
                default=None,
                synonyms=("income", "budget", "money"),
            ),
            "outside": _amount(
                "The value of buying nothing", "utility", "reservation", "reservation_utility"
            ),
            "count": _quantity("How many buyers are alike", 0, "units", "households", "buyers"),
            **{name: Number(f"In place of `utility.{name}`", default=None) for name in PARAMETERS},
        },
        required=True,
        others=IGNORED,
        all_numbers_count=True,
    ),
    "goods": TableSchema(
        "What is for sale",
        {
            "good": Name("The good"),
            "reserve": _amount("The lowest price", "money", "price", "cost", "min_price", "asking_price"),
            "units": _quantity("How many there are", 1, "count", "stock", "supply", "capacity", "dwellings"),
        },
        required=True,
        others=IGNORED,
        all_numbers_count=True,
    ),
    "values": ValueTable.over(
        {name: Key(f"Blank for all {name}s", of=f"{name}s", default=None) for name in ("buyer", "good")},
        Number("What a good is worth to a buyer. A pair that no row covers cannot trade", unit="utility"),
        required=True,
    ),
}

SCHEMA = Schema(TABLES, AssignmentSettings)
