"""From an assignment model's tables and settings to validated arrays."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches

import numpy as np
import pandas as pd

from rbsm_opt.assignment.custom import Custom
from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.utility import Array, Exponential, Indices, Linear, Log, Power, Utility
from rbsm_opt.errors import InputError
from rbsm_opt.tables import Settings, Table, column_key, covered, value_table

# Each table, with its columns of labels.
TABLES = {"buyers": ("buyer",), "goods": ("good",), "values": ("buyer", "good")}
# Each form, with its parameters and their defaults.
FORMS: dict[str, dict[str, float | None]] = {
    "linear": {},
    "log": {},
    "exponential": {"alpha": None},
    "power": {"scale": 1.0, "shift": 0.0, "exponent": None},
}
MOST = 10**12  # buyers or units in one row, so that every total is exact
LARGEST = 1e100  # sum of money or value, so that products of them are finite

Preferences = Settings | Callable[..., float]


def read(tables: Mapping[str, Table], preferences: Preferences) -> Data:
    buyers, goods, values = (tables[name] for name in TABLES)
    keys = {"buyer": buyers.index("buyer"), "good": goods.index("good")}
    _refuse_misspelt(buyers, "buyer", "wealth", "outside", "count", "alpha", *FORMS["power"])
    _refuse_misspelt(goods, "good", "reserve", "units")
    counts, units = _quantities(buyers, "count", 0), _quantities(goods, "units", 1)
    reserves = np.append(_amounts(goods, "reserve"), 0.0)
    worth = value_table(values, keys)
    if np.abs(worth).max() > LARGEST:
        raise values.error(None, f"a value is beyond {LARGEST:g}. To bar a pair, leave its row out.")
    if isinstance(preferences, Settings):
        utility = _form(buyers, preferences)
    else:
        labels = list(keys["buyer"]), [*keys["good"], None]
        utility = Custom(_wealth(buyers), preferences, *labels)
    tradable = covered(values, keys) & (counts > 0)[:, None]
    worth = np.column_stack([np.where(tradable, worth, -np.inf), _amounts(buyers, "outside")])
    if isinstance(utility, Custom):
        utility.check(worth > -np.inf)
    data = Data(keys["buyer"], keys["good"], counts, units, reserves, worth, utility)
    if (hopeless := data.overspenders & ~data.affordable(reserves)).any():
        data = data.without(hopeless)
    if not data.scale < np.inf:
        raise InputError("What buyers would pay is more than a number can hold. Use larger units of money.")
    return data


def by_good(data: Data, given: pd.Series | Mapping[str, float], name: str) -> Array:
    """A number for every good, matched by label, and 0 for buying nothing."""
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(f"{name}s: expected a Series or a dictionary by good, not {type(given).__name__}.")
    table = Table.of(pd.DataFrame(list(given.items()), columns=["good", name]), f"{name}s")
    positions = table.positions("good", data.goods)
    table.unique("good")
    for good in data.goods.delete(positions)[:1]:
        raise table.error(None, f"good '{good}' has no {name}. Give one for every good.")
    numbers = np.zeros(data.null + 1)
    numbers[positions] = table.numbers(name, minimum=-LARGEST, maximum=LARGEST)
    return numbers


def _refuse_misspelt(table: Table, *known: str) -> None:
    """Other columns may stay as notes, unless they look like a missing one, whose default would apply."""
    absent = [name for name in known if name not in table]
    for header in table.others(*known):
        key = column_key(header)
        for name in absent:
            if name in key.split("_") or get_close_matches(key, [name], cutoff=0.75):
                raise table.error(None, f"unknown column '{header}'. Did you mean '{name}'? Rename it.")


def _quantities(table: Table, column: str, least: int) -> Indices:
    return table.numbers(column, default=1, minimum=least, maximum=MOST, whole=True).astype(np.int64)


def _amounts(table: Table, column: str) -> Array:
    return table.numbers(column, default=0, minimum=-LARGEST, maximum=LARGEST)


def _wealth(buyers: Table) -> Array:
    return buyers.numbers("wealth", above=0, maximum=LARGEST)


def _form(buyers: Table, settings: Settings) -> Utility:
    form = settings.text("form", choices=FORMS) if len(settings) else "linear"
    settings.only("form", *FORMS[form])
    if form == "linear":
        return Linear(buyers.numbers("wealth", default=np.inf, minimum=0))
    wealth = _wealth(buyers)
    if form == "log":
        return Log(wealth)
    if form == "exponential":
        return Exponential(wealth, _parameter(buyers, settings, "alpha", None, above=0))
    scale, shift, exponent = (_parameter(buyers, settings, *item) for item in FORMS[form].items())
    for row in np.flatnonzero(scale * exponent <= 0)[:1]:
        raise buyers.error(
            row,
            f"with scale {scale[row]:g} and exponent {exponent[row]:g}, utility does not increase with "
            "money. Make both positive, or both negative.",
        )
    for row in np.flatnonzero(wealth + shift <= 0)[:1]:
        raise buyers.error(row, f"wealth plus the shift of {shift[row]:g} is not positive. Raise either.")
    return Power(wealth, scale, shift, exponent)


def _parameter(
    buyers: Table, settings: Settings, name: str, default: float | None, above: float | None = None
) -> Array:
    """A buyer's own cell in the column of this name, or else the setting."""
    common = settings.number(name, default, above=above)
    if common is None and name not in buyers:
        raise settings.error(None, f"'{name}' is missing. Set it for all, or as a column of {buyers.name}.")
    return buyers.numbers(name, default=common, above=above)
