"""Constants in bids and costs that make the observed city an equilibrium.

Eq. 2 and 8 are inverted cell by cell. An empty cell is given a trace of a household, since barring it
could split the market or leave supply no room.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import (
    Array,
    LandData,
    Layout,
    attributes,
    bids,
    data_of,
    economies,
    labels,
    layout_of,
    reader_of,
    vacancy,
)
from rbsm_opt.studies.calibrate.cross_section import CrossSection
from rbsm_opt.studies.calibrate.model import cost_table
from rbsm_opt.studies.city import TIGHT, Compliance, with_limits

TRACE = 1e-10  # of a household, or of the mean cell if that is less


@dataclass(frozen=True, eq=False)
class BaseYear:
    """The observed city, scaled to the model's counts, stock and shares."""

    located: Array  # [zone, type, agent]
    new_units: Array  # [zone, type, supplier]
    units: Array  # [zone, type]
    rents: Array  # [zone, type]

    def is_like(self, located: Array) -> bool:
        return bool(np.abs(located - self.located).max() <= 1e-6 * self.located.max())


@dataclass(frozen=True, eq=False)
class Constants:
    market: LandMarket  # with the constants added
    base: BaseYear
    bids: pd.Series
    costs: pd.Series
    start: dict[str, pd.DataFrame]  # the tables from which `solve` starts at the base year


@np.errstate(divide="ignore", invalid="ignore")  # options without stock have no share that is let
def _base_year(section: CrossSection, rents: Array) -> BaseYear:
    """`rents` are used where none is observed. Beside vacancies, the share that is let fixes the rent."""
    data, layout, observed = section.data, section.layout, section.observed
    bidding, building = layout.bidding & layout.active[..., None], layout.buildable.any(axis=2)
    trace = TRACE * min(1.0, data.counts.sum() / bidding.sum())
    least = np.where(layout.active & ~layout.has_vacancies, data.stock, 0.0)
    most = np.where(building, np.inf, data.stock * np.where(layout.has_vacancies, 1 - TRACE, 1.0))
    if observed.is_sample and observed.new_units is not None:
        new = observed.new_units.sum(axis=2)
        least = least + building * new * layout.new_total / max(new.sum(), trace) * (1 - 1e-9)
    located = _balanced(np.maximum(observed.located, trace) * bidding, least, most, data.counts)

    let = located.sum(axis=2)
    built = building * np.maximum(let - data.stock, trace)
    new = np.maximum(observed.new_by_supplier(data, layout), trace) * layout.buildable
    if data.shares is None:
        new *= (built / np.where(building, new.sum(axis=2), 1.0))[..., None]
    else:
        new = _balanced(new, built, built, data.shares * built.sum())
    rents = np.where(np.isnan(observed.rents), rents, observed.rents)
    rents = np.where(layout.has_vacancies, vacancy.rents_at(data, let / data.stock), rents)
    return BaseYear(located, new, data.stock + built, rents)


def _balanced(cells: Array, least: Array, most: Array, totals: Array) -> Array:
    """Proportional fitting: the nearest cells with these totals whose options hold `least` to `most`."""
    rows = cells.reshape(least.size, -1)
    factors = np.ones(len(totals))
    for _ in range(20_000):
        held = rows @ factors
        scales = np.clip(held, least.ravel(), most.ravel()) / np.where(held > 0, held, 1.0)
        reached = factors * (scales @ rows)
        if np.allclose(reached, totals, rtol=2e-10, atol=0):
            return cells * factors * scales.reshape(*least.shape, 1)
        factors *= totals / np.where(reached > 0, reached, 1.0)
    raise InputError(
        "The observed city cannot be scaled to the model's counts, stock and shares, so no constants "
        "reproduce it. Make those agree with what is observed, or merge zones if the sample is thin."
    )


def with_constants(
    market: LandMarket, section: CrossSection, rents: Array, shadow_prices: Array
) -> Constants:
    base = _base_year(section, rents)
    market, prices = _admitting(market, base, shadow_prices)
    layout = layout_of(data := data_of(market))
    values = np.nan_to_num(attributes.attributes_of(data, base.located, base.units))
    in_bids, levels = _bid_constants(data, base, values)
    costs = _cost_constants(data, layout, base, values, prices)
    given = reader_of(market).inputs["bids"].values()
    changes: dict[str, Any] = {"bids": labels.by_agent(data, given + in_bids, "value")}
    if layout.builds.any():
        changes["costs"] = cost_table(data, data.costs + costs)
    tables = labels.by_agent(data, in_bids, "value"), labels.by_supplier(data, costs, "value")
    start = {
        "bid_levels": pd.DataFrame({"level": levels}, data.agents),
        "attributes": pd.DataFrame(values, data.zones, data.attributes.names),
        "shadow_prices": pd.DataFrame({"shadow_price": prices}, data.regulations.index),
    }
    return Constants(market.replace(**changes), base, *tables, start)


def _admitting(market: LandMarket, base: BaseYear, prices: Array) -> tuple[LandMarket, Array]:
    """Limits that the base year breaks move to its use. Those that it fills keep their shadow prices."""
    rules, compliance = data_of(market).regulations, Compliance.of(data_of(market), base.units)
    admitted = with_limits(market, np.where(compliance.broken, compliance.used, rules.limit))
    try:
        admitted.check()
    except InfeasibleError:  # logit supply needs some slack
        loose = compliance.used + 100 * TIGHT * rules.sign * compliance.size
        return with_limits(market, np.where(compliance.tight, loose, rules.limit)), 0 * prices
    return admitted, prices * compliance.tight


def _bid_constants(data: LandData, base: BaseYear, values: Array) -> tuple[Array, Array]:
    """With a mean of 0 over each cluster's households; and the bid levels, which take the rest."""
    held = base.located > 0
    winners = np.where(held, base.located / np.where(base.units > 0, base.units, 1.0)[..., None], 1.0)
    constants = held * (base.rents[..., None] + np.log(winners) / data.mu - bids.bids_at(data, values))
    counts = np.where(data.counts > 0, data.counts, np.nan)
    mean = (constants * base.located).sum(axis=(0, 1)) / counts
    return np.where(held, constants - mean, 0.0), mean - (np.log(counts) + np.euler_gamma) / data.mu


def _cost_constants(data: LandData, layout: Layout, base: BaseYear, values: Array, prices: Array) -> Array:
    """With a mean of 0 over the new units that share a rho."""
    new, built = base.new_units, layout.buildable & (base.new_units > 0)
    profits = base.rents[..., None] + economies.foreseen_rents(data, base.located, new, values)
    profits -= economies.net_costs(data, new) + (layout.limits.per_unit.T @ prices).reshape(new.shape)
    constants = built * (profits - np.log(np.where(built, new, 1.0)) / data.lambda_)
    over = None if data.shares is None else (0, 1)
    return built * (constants - (constants * new).sum(axis=over) / np.maximum(new.sum(axis=over), 1e-300))
