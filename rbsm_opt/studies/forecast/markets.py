"""The land markets that a period solves: that of the movers, and that which builders expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import Array, bids, data_of, labels, reader_of
from rbsm_opt.studies.city import Compliance, with_columns, with_limits

FULL = 2e-7  # a limit that standing units meet to this share is full: the rest is the solver's tolerance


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
    data = data_of(model)
    agents = with_columns(model, "agents", count=bidders)
    changes: dict[str, Any] = {"agents": agents, "options": _options(model, stock)}
    if staying.any():
        stayers = staying if data.stayers is None else staying + data.stayers
        changes["stayers"] = labels.by_agent(data, stayers, "value")
        changes |= _rent_rules(model, bidders.sum(), stock.sum(), staying.sum())
    if lagged:
        attributes = model.settings["attributes"]
        changes["attributes"] = {name: rule for name, rule in attributes.items() if name not in lagged}
        changes["zones"] = with_columns(model, "zones", **lagged)
    return model.replace(**changes | others)


def as_known(model: LandMarket, attributes: Array) -> dict[str, Any]:
    """The bids and costs of an earlier period, with its attributes, as changes to a later market."""
    data = data_of(model)
    return {
        "bids": labels.by_agent(data, bids.bids_at(data, attributes), "value"),
        "costs": labels.by_supplier(data, data.costs, "value"),
        "construction_subsidies": labels.by_supplier(data, data.construction_subsidies, "value"),
        **dict.fromkeys(("tastes", "subsidies", "attributes", "rent_level")),
        "reserve_rent": 0.0,  # only for submarkets that build nothing
    }


def within_limits(market: LandMarket, grandfather: bool) -> LandMarket:
    """The market with every full limit set to exactly what stands.

    With `grandfather` so is every broken limit that building could break further.
    """
    data = data_of(market)
    rules, compliance = data.regulations, Compliance.of(data, data.stock)
    moved = np.abs(compliance.slack) <= FULL * compliance.size
    if grandfather:
        signed = rules.weights * rules.sign[:, None]
        moved |= (compliance.slack < 0) & ((signed > 0).sum(axis=1) > 0)
    return with_limits(market, np.where(moved, compliance.used, rules.limit))


def _rent_rules(model: LandMarket, bidders: float, stock: float, stayers: float) -> dict[str, Any]:
    """Rules that speak of all of a city's units, restated for the share of them that is on the market."""
    share = max(bidders, stock) / (max(bidders, stock) + stayers)
    data, rules = (
        data_of(model),
        [rule.to_dict() for rule in reader_of(model).settings.sections("rent_level")],
    )
    for rule in rules:
        if "at_units" in rule:
            rule["at_units"] *= share
    reserve = None if data.reserve_rent is None else data.reserve_rent - np.log(share) / data.mu
    return {"rent_level": rules or None, "reserve_rent": reserve}


def _options(market: LandMarket, stock: Array) -> pd.DataFrame:
    data = data_of(market)
    if "options" in reader_of(market).tables:
        return with_columns(market, "options", stock=stock[reader_of(market).listed])
    pairs = pd.MultiIndex.from_product([data.zones, data.types]).to_frame(index=False)
    return pairs.assign(stock=stock.ravel())
