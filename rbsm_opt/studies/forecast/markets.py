"""The land markets that a period solves: that of the movers, and that which builders expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import (
    Array,
    answer_in,
    bids,
    data_of,
    labels,
    layout_of,
    reader_of,
    rent_level,
    state_of,
)
from rbsm_opt.studies.city import Compliance, with_columns, with_limits
from rbsm_opt.studies.forecast import thinness
from rbsm_opt.studies.forecast.period import Turnover

FULL = 2e-7  # a limit that standing units meet to this share is full: the rest is the solver's tolerance


def with_years(model: LandMarket, years: int) -> dict[str, Any]:
    """The setting that gives builders the length of a period, under free entry."""
    return {"supply": {**model.settings["supply"], "years": years}} if data_of(model).free_entry else {}


def with_stock(market: LandMarket, stock: Array, **others: Any) -> LandMarket:
    return market.replace(options=_options(market, stock), **others)


def of_movers(
    model: LandMarket, flows: Turnover, built: Array, lagged: Mapping[str, Array], plan: LandResult | None
) -> LandMarket:
    """The model for those who bid and the units that they may take. Lagged attributes become exogenous.

    `built` is what is expected to be built, unless a `plan` has settled that.
    """
    data, stock = data_of(model), flows.offered
    if plan is not None:
        built = _completed(plan)
        stock = stock + built
    changes = _on_the_market(model, flows.bidders, stock, flows.staying)
    if flows.staying.any() and thinness.by_option(model):
        own = reader_of(model).inputs["bids"].values()
        changes |= thinness.restated(model, flows, built, own, data.reserves)
    if lagged:
        attributes = model.settings["attributes"]
        changes["attributes"] = {name: rule for name, rule in attributes.items() if name not in lagged}
        changes["zones"] = with_columns(model, "zones", **lagged)
    if plan is None or not data.free_entry:
        return model.replace(**changes)
    changes |= {"supply": {**model.settings["supply"], "entry": "needed"}, "rent_level": {"mean": 0.0}}
    return _at_planned_rents(model.replace(**changes), plan)


def expected(
    model: LandMarket, flows: Turnover, built: Array, bidders: Array, then: LandMarket, attributes: Array
) -> LandMarket:
    """The market that builders expect, on the bids and costs of an earlier period and with its attributes."""
    known, changes = data_of(then), _on_the_market(model, bidders, flows.offered, flows.staying)
    values = bids.valuations(known, attributes)
    changes |= {
        "bids": labels.by_agent(known, values, "value"),
        "subsidies": labels.by_agent(known, known.subsidies, "value"),
        "costs": labels.by_supplier(known, known.costs, "value"),
        "construction_subsidies": labels.by_supplier(known, known.construction_subsidies, "value"),
        **dict.fromkeys(("tastes", "attributes")),
    }
    if thinness.by_option(model):
        changes |= thinness.restated(model, flows, built, values, known.reserves)
    if not data_of(model).free_entry and data_of(model).budget is None:  # the level of rents is neutral
        changes |= {"rent_level": None, "reserve_rent": 0.0}  # the second for submarkets that build nothing
    return model.replace(**changes)


def _on_the_market(model: LandMarket, bidders: Array, stock: Array, staying: Array) -> dict[str, Any]:
    data = data_of(model)
    agents = with_columns(model, "agents", count=bidders)
    changes: dict[str, Any] = {"agents": agents, "options": _options(model, stock)}
    if staying.any():
        stayers = staying if data.stayers is None else staying + data.stayers
        changes["stayers"] = labels.by_agent(data, stayers, "value")
        changes |= _rent_rules(model, bidders.sum(), stock.sum(), staying.sum())
    return changes


def _completed(plan: LandResult) -> Array:
    """The plan's new units, scaled so that a submarket without vacancies gets exactly what it was to lack."""
    new, layout = answer_in(plan).new_units.sum(axis=2), state_of(plan).economy.layout
    for part in np.flatnonzero(layout.builds):
        options = layout.option_submarket == part
        if not layout.has_vacancies[options].any():
            new[options] *= layout.shortage[part] / new[options].sum()
    return new


def _at_planned_rents(market: LandMarket, plan: LandResult) -> LandMarket:
    """Once building is settled only vacancies fix rents. Where there are none, the plan's mean holds."""
    data, rules = data_of(market), []
    rents, units = plan.rents.to_numpy(), plan.units.to_numpy()
    for group in rent_level.rent_groups(data, layout_of(data)):
        if (let := group.options & ~np.isnan(rents)).any():
            mean = np.average(rents[let], weights=units[let])
            rules.append({"agent": data.agents[group.agents][0], "mean": float(mean)})
    return market.replace(rent_level=rules or None)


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
