"""The land markets that a period solves: that of the movers, and that which builders expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbsm_opt.forecasting import thinness
from rbsm_opt.forecasting.period import Turnover
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, by_agent, by_supplier
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.neighbours import valuations
from rbsm_opt.land.result import state_of
from rbsm_opt.scenarios.common import with_computed
from rbsm_opt.scenarios.markets import with_columns, with_limits, with_options

FULL = 2e-7  # a limit that standing units meet to this share is full: the rest is the solver's tolerance


def with_years(model: LandMarket, years: int) -> LandMarket:
    """Under free entry, builders have the length of the period."""
    if not data_of(model).free_entry or model.settings["supply"].get("years", 1) == years:
        return model
    return model.replace(supply={**model.settings["supply"], "years": years})


def with_stock(market: LandMarket, stock: Array) -> LandMarket:
    return market.replace(options=with_options(market, stock=stock))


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
    if flows.staying.any():
        own = reader_of(model).inputs["bids"].values()
        changes |= thinness.restated(model, flows, built, own, data.reserves)
    if lagged:
        attributes = model.settings["attributes"]
        changes["attributes"] = {name: rule for name, rule in attributes.items() if name not in lagged}
        changes["zones"] = with_columns(model, "zones", **lagged)
    if plan is not None and data.free_entry:  # building is settled
        changes["supply"] = {**model.settings["supply"], "entry": "needed"}
    return with_computed(model, **changes)


def expected(
    model: LandMarket, flows: Turnover, built: Array, bidders: Array, then: LandMarket, attributes: Array
) -> LandMarket:
    """The market that builders expect, on the bids and costs of an earlier period and with its attributes."""
    known, changes = data_of(then), _on_the_market(model, bidders, flows.offered, flows.staying)
    values = valuations(known, attributes)
    changes |= {
        "bids": by_agent(known, values, "value"),
        "subsidies": by_agent(known, known.subsidies, "value"),
        "costs": by_supplier(known, known.costs, "value"),
        "construction_subsidies": by_supplier(known, known.construction_subsidies, "value"),
        **dict.fromkeys(("tastes", "attributes")),
    }
    reserves = known.reserves
    if not data_of(model).free_entry:  # a submarket that is expected to shrink builds nothing, at any rent
        reserves = np.where(np.isfinite(reserves), reserves, 0.0)
    return with_computed(model, **changes | thinness.restated(model, flows, built, values, reserves))


def _on_the_market(model: LandMarket, bidders: Array, stock: Array, staying: Array) -> dict[str, Any]:
    data = data_of(model)
    agents = with_columns(model, "agents", count=bidders)
    changes: dict[str, Any] = {"agents": agents, "options": with_options(model, stock=stock)}
    if staying.any():
        stayers = staying if data.stayers is None else staying + data.stayers
        changes["stayers"] = by_agent(data, stayers, "value")
    return changes


def _completed(plan: LandResult) -> Array:
    """The plan's new units, scaled so that a submarket without vacancies gets exactly what it was to lack."""
    new, layout = plan.city.new_units.sum(axis=2), state_of(plan).economy.layout
    for part in np.flatnonzero(layout.builds):
        options = layout.option_submarket == part
        if not layout.has_vacancies[options].any():
            new[options] *= layout.shortage[part] / new[options].sum()
    return new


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
