"""The land markets that a period solves: that of the movers, and that which builders expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Positions
from rbsm_opt.tables import column_key

FULL = 1e-7  # a limit that standing units meet to this share is full: the rest is the solver's tolerance


def with_stock(market: LandMarket, stock: Array) -> LandMarket:
    return market.replace(options=_options(market, stock))


def on_the_market(
    model: LandMarket,
    bidders: Array,
    stock: Array,
    staying: Array,
    lagged: Mapping[str, Array],
    **others: Any,
) -> LandMarket:
    """The model for those who bid and the units that they may take. Lagged attributes become exogenous."""
    data = model._data
    changes = {"agents": _with(_table(model, "agents"), count=bidders), "options": _options(model, stock)}
    if staying.any():
        stayers = staying if data.stayers is None else staying + data.stayers
        changes["stayers"] = cells(data, stayers, data.agents)
        changes |= _rent_rules(model, bidders.sum(), stock.sum(), staying.sum())
    if lagged:
        attributes = model.settings["attributes"]
        changes["attributes"] = {name: rule for name, rule in attributes.items() if name not in lagged}
        changes["zones"] = _with(_table(model, "zones"), **lagged)
    return model.replace(**changes | others)


def as_known(model: LandMarket, attributes: Array) -> dict[str, Any]:
    """The bids and costs of an earlier period, with its attributes, as changes to a later market."""
    data = model._data
    bids = data.bids + data.subsidies + (attributes @ data.attributes.tastes.T)[:, None]
    return {
        "bids": cells(data, bids, data.agents),
        "costs": cells(data, data.costs, data.suppliers),
        "construction_subsidies": cells(data, data.construction_subsidies, data.suppliers),
        **dict.fromkeys(("tastes", "subsidies", "attributes", "rent_level")),
        "reserve_rent": 0.0,  # only for submarkets that build nothing
    }


def within_limits(market: LandMarket, grandfather: bool) -> LandMarket:
    """The market with every full limit set to exactly what stands.

    With `grandfather` so is every broken limit that building could break further.
    """
    rules = market._data.regulations
    used, room = _use_of_limits(market._data, market._data.standing)
    moved = np.abs(room) <= FULL
    if grandfather:
        signed = rules.weights * rules.sign[:, None]
        moved |= (room < 0) & ((signed > 0).sum(axis=1) > 0)
    if not room[moved].any():
        return market
    limits = np.where(moved, used, rules.limit)
    return market.replace(regulations=_with(_table(market, "regulations"), limit=limits))


def broken_limits(data: LandData, units: Array) -> Positions:
    return np.flatnonzero(_use_of_limits(data, units)[1] < -2 * FULL)


def _use_of_limits(data: LandData, units: Array) -> tuple[Array, Array]:
    """What the standing units use of each limit, and the room that they leave as a share of its size."""
    rules, standing = data.regulations, units.ravel()
    used, size = rules.weights @ standing, np.abs(rules.limit) + abs(rules.weights) @ standing
    return used, rules.sign * (rules.limit - used) / np.where(size > 0, size, 1.0)


def cells(data: LandData, values: Array, last: pd.Index) -> pd.DataFrame:
    """A value table of the cells of [zone, type, `last`] that are not 0."""
    where = np.nonzero(values)
    keys = {index.name: index[at] for index, at in zip((data.zones, data.types, last), where, strict=True)}
    return pd.DataFrame({**keys, "value": values[where]})


def _rent_rules(model: LandMarket, bidders: float, stock: float, stayers: float) -> dict[str, Any]:
    """Rules that speak of all of a city's units, restated for the share of them that is on the market."""
    share = max(bidders, stock) / (max(bidders, stock) + stayers)
    data, rules = model._data, [rule.to_dict() for rule in model._reader.settings.sections("rent_level")]
    for rule in rules:
        if "at_units" in rule:
            rule["at_units"] *= share
    reserve = None if data.reserve_rent is None else data.reserve_rent - np.log(share) / data.mu
    return {"rent_level": rules or None, "reserve_rent": reserve}


def _options(market: LandMarket, stock: Array) -> pd.DataFrame:
    data = market._data
    if "options" in market._reader.tables:
        return _with(_table(market, "options"), stock=stock[market._reader.listed])
    pairs = pd.MultiIndex.from_product([data.zones, data.types]).to_frame(index=False)
    return pairs.assign(stock=stock.ravel())


def _table(market: LandMarket, name: str) -> pd.DataFrame:
    return market._inputs.frame(name)


def _with(table: pd.DataFrame, /, **columns: Array) -> pd.DataFrame:
    """Columns set by name, however the table spells them."""
    spelling = {column_key(name): name for name in table}
    return table.assign(**{spelling.get(column_key(name), name): cells for name, cells in columns.items()})
