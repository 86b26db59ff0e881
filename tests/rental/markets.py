"""Small rental markets for the tests."""

import pandas as pd

from rbsm_opt.rental import RentalMarket


def ladder(qualities, counts, **settings):
    """Categories a, b, c... with these qualities."""
    labels = list("abcdefghij"[: len(counts)])
    categories = pd.DataFrame({"category": labels, "h": qualities, "count": counts})
    defaults = {"attributes": {"h": {"coefficient": 1}}, "lowest_rent": 10}
    if "incomes" not in settings:
        defaults["income"] = {"low": 100, "high": 400}
    return RentalMarket(categories=categories, **defaults | settings)


def from_listings(columns, attributes, **settings):
    defaults = {"income": {"low": 1000, "high": 4000}, "min_count": 2}
    return RentalMarket(listings=pd.DataFrame(columns), attributes=attributes, **defaults | settings)
