"""Small rental markets for the tests."""

from functools import cache

import numpy as np
import pandas as pd

from rbsm_opt.rental import RentalMarket

UTILITIES = [
    {"form": "log"},
    {"form": "linear"},
    {"exponent": 0.3, "shift": -20},
    {"exponent": 0.7, "shift": 50, "scale": 0.2},
]
INCOMES = [
    {"low": 100, "high": 400},
    {"distribution": "lognormal", "median": 250, "sigma": 0.5, "low": 90},
    {"distribution": "normal", "mean": 200, "sd": 90, "low": 100, "high": 500},
]


def ladder(qualities, counts, **settings):
    """Categories a, b, c... with these qualities."""
    labels = list("abcdefghij"[: len(counts)])
    categories = pd.DataFrame({"category": labels, "h": qualities, "count": counts})
    defaults = {"attributes": {"h": {"coefficient": 1}}, "lowest_rent": 10}
    if "incomes" not in settings:
        defaults["income"] = {"low": 100, "high": 400}
    return RentalMarket(categories=categories, **defaults | settings)


@cache
def varied(seed, categories=5, units=4):
    """A random market, often with ties, taste groups, costs, an outside option, vacancies or crowding."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"count": random.integers(1, units + 1, categories)}).rename_axis("category")
    for name in "xy":
        table[name] = random.integers(0, 4, categories) if seed % 5 == 0 else random.uniform(0, 3, categories)
    settings = {"households": max(1, int(table["count"].sum() * random.choice([0.7, 1, 1, 1.2])))}
    if groups := random.integers(0, 4):
        weights = {name: random.choice([-0.5, 0, 0.5, 1, 2], groups) for name in "xy"}
        settings["tastes"] = pd.DataFrame({"group": range(groups), "share": 1 / groups, **weights})
    if random.random() < 0.4:
        settings["outside"] = random.uniform(-0.5, 0.3)
    if random.random() < 0.4:
        worst = (
            ()
            if "outside" in settings
            else table.index[table["x"] + table["y"] < 1e-9 + min(table["x"] + table["y"])]
        )
        if len(steps := np.repeat(table.index.difference(worst)[:2], 2)):
            settings["costs"] = pd.DataFrame(
                {
                    "category": steps,
                    "units": random.integers(1, units + 1, len(steps)),
                    "cost": random.uniform(0, 40, len(steps)),
                }
            )
    return RentalMarket(
        categories=table,
        attributes={name: {"coefficient": 0.1} for name in "xy"},
        utility=UTILITIES[seed % 4],
        income=INCOMES[seed % 3],
        lowest_rent=random.choice([0.0, 10.0, 10.0]),
        **settings,
    )


def hedonic_city(listings):
    """Rent is 200 + 8 size - 2 age, 60 more in zone B and 40 less in C, with a normal error of 20."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"size": random.uniform(25, 90, listings), "age": random.uniform(0, 80, listings)})
    rows["zone"] = random.choice(list("ABC"), listings, p=[0.5, 0.3, 0.2])
    effects = rows["zone"].map({"A": 0, "B": 60, "C": -40})
    return rows.assign(
        rent=200 + 8 * rows["size"] - 2 * rows["age"] + effects + random.normal(0, 20, listings)
    )


def from_listings(columns, attributes, **settings):
    defaults = {"income": {"low": 1000, "high": 4000}, "min_count": 2}
    return RentalMarket(listings=pd.DataFrame(columns), attributes=attributes, **defaults | settings)
