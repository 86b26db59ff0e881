"""The tables of a rental model. After a change, run `docs/generate.py` to update the manual."""

from rbsm_opt.rental.settings import MONEY, RentalSettings
from rbsm_opt.tables.schema import Name, Number, Schema, TableSchema, Text

CATEGORY = Text("The category")

TABLES = {
    "listings": TableSchema(
        "A row for each dwelling. Other columns are ignored",
        {},
        others="its rent and attributes",
        named_by_setting=True,
    ),
    "categories": TableSchema(
        "In place of `listings`. Other columns are ignored",
        {
            "category": Name("The category"),
            "count": Number(
                "Its listings", unit="dwellings", minimum=1, maximum=1e12, whole=True, adds_up=True
            ),
            "mean": Number(
                "The mean rent, for `fit`",
                unit=MONEY,
                above=0,
                maximum=1e100,
                default=None,
                synonyms=("rent", "mean_rent", "rent_mean", "average", "average_rent", "avg_rent"),
            ),
            "sd": Number(
                "The sample standard deviation of the rents, for `fit`",
                unit=MONEY,
                minimum=0,
                maximum=1e100,
                default=None,
                synonyms=("std", "stdev", "std_dev", "sd_rent", "rent_sd"),
            ),
            "markup": Number("What its landlords ask above `lowest_rent`", unit=MONEY, default=0.0),
        },
        others="the attributes",
    ),
    "shares": TableSchema(
        "Beside `categories`, in place of an attribute's column where categories mix its labels. "
        "`fit` writes it for labels with `split = false`",
        {
            "category": CATEGORY,
            "attribute": Text("The attribute"),
            "label": Text("One of its labels"),
            "share": Number("The label's share of the category", minimum=0),
        },
        unique=("category", "attribute", "label"),
    ),
    "incomes": TableSchema(
        "Observed incomes, or brackets that are filled evenly",
        {
            "income": Number("An observed income", unit=MONEY, above=0, default=None),
            "low": Number(
                "In place of `income`: where a bracket begins", unit=MONEY, minimum=0, default=None
            ),
            "high": Number("Where it ends", unit=MONEY, above=0, default=None),
            "count": Number("Households. Only the proportions matter", minimum=0, default=1.0, adds_up=True),
        },
    ),
    "tastes": TableSchema(
        "Groups that weigh the attributes differently. Every group has the same distribution of incomes",
        {"group": Name("The group"), "share": Number("Its share of households", minimum=0, adds_up=True)},
        others="for any attribute a weight (1) on its part of quality",
        numeric=True,
    ),
    "costs": TableSchema(
        "Each row is a step of marginal cost, and a category's rows are its whole supply",
        {
            "category": CATEGORY,
            "units": Number(
                "The step's size", unit="dwellings", minimum=1, maximum=1e12, whole=True, adds_up=True
            ),
            "cost": Number("The cost of letting each", unit=MONEY, minimum=0),
        },
    ),
}

SCHEMA = Schema(TABLES, RentalSettings)
