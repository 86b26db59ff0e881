"""The settings and tables of an assignment model, and how they become validated arrays.

After changing a setting or a table, run `docs/generate.py` to update the manual.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from rbsm_opt.assignment.data import Array, AssignmentData, Indices, Pairs
from rbsm_opt.errors import InputError
from rbsm_opt.extremes import CommonArguments
from rbsm_opt.tables import Table, limits
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.schema import DeclaredTable, Key, Name, Number, Schema, TableSchema, ValueTable
from rbsm_opt.tables.sections import Section, Whole, setting

MOST = 10**12  # buyers or units in one row, so that every total is exact
LARGEST = 1e100  # sum of money or value, so that products of them are finite
FORMS = {"linear": (), "log": (), "exponential": ("alpha",), "power": ("scale", "shift", "exponent")}
FEW_CELLS = 250_000  # buyers times goods, up to which values are read as any other value table


class Utility(Section):
    form: Literal["linear", "log", "exponential", "power"] = setting("The form of g", "linear")
    alpha: float | None = setting("Needed by `exponential`", None, unit="per money", gt=0)
    exponent: float | None = setting("Needed by `power`", None)
    scale: float = setting("For `power`. It has the sign of `exponent`", 1.0)
    shift: float = setting("For `power`", 0.0, unit="money")


class AssignmentSettings(Section):
    utility: Utility | SkipJsonSchema[Callable[..., float]] = setting("The utility of money", {})


class Arguments(CommonArguments):
    formulation: Literal["auto", "game", "lp"] = "auto"
    trace: bool = False
    size: Whole | None = Field(None, ge=1)
    buyers: Whole | None = Field(None, ge=1)
    goods: Whole | None = Field(None, ge=1)


_quantity = partial(Number, default=1.0, maximum=MOST, whole=True, adds_up=True)
_amount = partial(Number, default=0.0, minimum=-LARGEST, maximum=LARGEST)
_side = partial(TableSchema, required=True, others="any others of text", all_numbers_count=True)
_HOW_MANY = ("n", "number", "quantity", "qty", "copies")
_COUNT = (*_HOW_MANY, "units", "households", "buyers")
_UNITS = (*_HOW_MANY, "count", "stock", "supply", "capacity", "dwellings")
_RESERVE = ("price", "cost", "min_price", "asking_price")
_OUTSIDE = ("reservation", "reservation_utility")

_BUYERS = {
    "buyer": Name("The buyer"),
    "wealth": Number(
        "Needed unless utility is linear, where a blank means no budget",
        unit="money",
        default=None,
        synonyms=("income", "budget", "money"),
    ),
    "outside": _amount("The value of buying nothing", unit="utility", synonyms=_OUTSIDE),
    "count": _quantity("How many buyers are alike", minimum=0, synonyms=_COUNT),
    **{name: Number(f"In place of `utility.{name}`", default=None) for name in chain(*FORMS.values())},
}
_GOODS = {
    "good": Name("The good"),
    "reserve": _amount("The lowest price", unit="money", synonyms=_RESERVE),
    "units": _quantity("How many there are", minimum=1, synonyms=_UNITS),
}
_PAIR = {name: Key(f"Blank for all {name}s", of=f"{name}s", default=None) for name in ("buyer", "good")}
_VALUE = Number("What a good is worth to a buyer. A pair that no row covers cannot trade", unit="utility")

TABLES = {
    "buyers": _side("Each takes at most one good", _BUYERS),
    "goods": _side("What is for sale", _GOODS),
    "values": ValueTable.over(_PAIR, _VALUE, required=True),
}

SCHEMA = Schema(TABLES, AssignmentSettings)


def read(inputs: Inputs) -> AssignmentData:
    buyers, goods, values = inputs["buyers"], inputs["goods"], inputs["values"]
    keys = {"buyer": inputs.labels("buyers"), "good": inputs.labels("goods")}
    counts, units = buyers["count"].astype(np.int64), goods["units"].astype(np.int64)
    reserves = np.append(goods["reserve"], 0.0)
    pairs = _pairs(values, keys, buyers["outside"])
    if not max(pairs.value.max(), -pairs.value.min()) <= LARGEST:
        raise values.error(None, f"a value is beyond {LARGEST:g}. To bar a pair, leave its row out.")
    if not counts.all():
        pairs = pairs[(counts > 0)[pairs.buyer] | (pairs.good == len(units))]
    g = inputs.settings.utility
    if callable(g) or g.form != "linear":
        wealth = buyers.numbers("wealth", above=0, maximum=LARGEST)
    else:
        wealth = buyers.numbers("wealth", default=np.inf, minimum=0)
    market = partial(AssignmentData, keys["buyer"], keys["good"], counts, units, reserves, wealth, pairs)
    if callable(g):
        return _increasing(market("function", {}, g, _takes_labels(g)))
    return market(g.form, _parameters(buyers, g, wealth))


def by_good(data: AssignmentData, given: pd.Series | Mapping[str, float], argument: str, name: str) -> Array:
    """A number for every good, matched by label, and 0 for buying nothing."""
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(f"{argument}: give a Series or a dictionary by good, not {type(given).__name__}.")
    table = Table.of(pd.DataFrame(list(given.items()), columns=["good", name]), argument)
    positions = table.positions("good", data.goods)
    table.unique("good")
    for good in data.goods.delete(positions)[:1]:
        raise table.error(None, f"good '{good}' has no {name}. Give one for every good.")
    numbers = np.zeros(data.null + 1)
    numbers[positions] = table.numbers(name, minimum=-LARGEST, maximum=LARGEST)
    return numbers


def _pairs(table: DeclaredTable, keys: Mapping[str, pd.Index], outside: Array) -> Pairs:
    """The pairs that the table covers, and everyone's outside option."""
    height, width = map(len, keys.values())
    is_long = table.array is None and not table.others(*keys, "value")
    if is_long and height * width > max(FEW_CELLS, len(table)):
        buyer, good = (table.positions(key, known, blank_ok=True) for key, known in keys.items())
        if not ((buyer < 0) & (good < 0)).any():
            table.unique(*keys)
            size = len(table) + int((good < 0).sum()) * (width - 1) + int((buyer < 0).sum()) * (height - 1)
            limits.check_size(table.name, min(size, height * width), limits.CELLS, "pairs that can trade")
            return _listed(buyer, good, table.numbers("value"), outside, width)
    value = np.column_stack([table.values(), outside])
    trades = np.column_stack([table.covered(), np.ones(height, bool)])
    value = value[trades]  # which frees the matrix before more is made
    cells = np.broadcast_arrays(*np.indices(trades.shape, np.int32, sparse=True))
    return Pairs(cells[0][trades], cells[1][trades], value)


def _listed(buyer: Indices, good: Indices, value: Array, outside: Array, width: int) -> Pairs:
    """Add up rows in which a buyer or a good of -1 stands for all, without an array of all the cells."""
    own, rows, columns = (buyer >= 0) & (good >= 0), good < 0, buyer < 0
    firsts = np.arange(len(outside)) * (width + 1)  # each buyer's first cell
    spread = firsts[buyer[rows], None] + np.arange(width), good[columns, None] + firsts
    cells = np.concatenate([firsts[buyer[own]] + good[own], *spread, firsts + width], axis=None)
    sums = value[own], value[rows].repeat(width), value[columns].repeat(len(firsts)), outside
    cells, places = np.unique(cells, return_inverse=True)
    buyer, good = np.array(np.divmod(cells, width + 1), np.int32)
    return Pairs(buyer, good, np.bincount(places, np.concatenate(sums)).astype(float))


def _takes_labels(function: Callable[..., float]) -> bool:
    try:
        signature = inspect.signature(function)
    except ValueError:  # built in, as math.log
        return False
    for arguments in (1, 3):
        with suppress(TypeError):
            signature.bind(*range(arguments))
            return arguments == 3
    raise InputError("utility: the function must take (money) or (buyer, good, money). Change it.")


def _increasing(market: AssignmentData) -> AssignmentData:
    """The same market, unless its function is seen to break Assumption A1."""
    tried = market.pairs if market.labelled else market.pairs[market.pairs.outside]
    for buyer, good in zip(tried.buyer, tried.good, strict=True):
        levels = [market.call(buyer, good, share * market.wealth[buyer]) for share in (0.01, 0.3, 0.7, 1)]
        if not (np.diff(levels) > 0).all():
            cause = f"the function does not increase with money for buyer '{market.buyers[buyer]}'"
            raise InputError(f"utility: {cause}. It must be continuous and strictly increasing.")
    return market


def _parameters(buyers: Table, g: Utility, wealth: Array) -> dict[str, Array]:
    """By buyer: their own cell in the column of a parameter's name, or else the setting."""
    for name in sorted(g.model_fields_set - {"form", *FORMS[g.form]}):
        raise g.error(name, f"the form '{g.form}' has no {name}. Remove it, or set another form.")
    found = {}
    for name in FORMS[g.form]:
        if getattr(g, name) is None and name not in buyers:
            raise g.error(None, f"'{name}' is missing. Set it for all, or as a column of {buyers.name}.")
        found[name] = buyers.numbers(name, default=getattr(g, name), above=0 if name == "alpha" else None)
    if g.form == "power":
        scale, shift, exponent = found.values()
        for row in np.flatnonzero(scale * exponent <= 0)[:1]:
            cause = f"with scale {scale[row]:g} and exponent {exponent[row]:g}, utility does not increase"
            raise buyers.error(row, f"{cause} with money. Make both positive, or both negative.")
        for row in np.flatnonzero(wealth + shift <= 0)[:1]:
            raise buyers.error(row, f"wealth plus the shift of {shift[row]:g} is not positive. Raise either.")
    return found
