"""The model that a calibration writes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rbsm_opt.calibration.cross_section import CrossSection
from rbsm_opt.calibration.dwellings import reserve_table, submarkets_of
from rbsm_opt.calibration.estimation import Estimation
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, RentLevel, by_supplier
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.anticipation import net_costs
from rbsm_opt.land.submarkets import Layout, RentGroup, layout_of, rent_groups, target
from rbsm_opt.tables import column_key
from rbsm_opt.tables.table import vouched


def with_estimates(estimation: Estimation) -> LandMarket:
    """A cluster that was never observed keeps its difference from the reference; an empty one, its tastes."""
    p, theta, data = estimation.parameters, estimation.theta.copy(), estimation.section.data
    unseen = p.differences[estimation.unseen]
    theta[unseen] = p.at_start(theta)[unseen]
    changes: dict[str, Any] = {}
    if p.terms:
        tastes = np.where(data.counts[:, None] > 0, p.tastes(theta), p.start)
        changes["tastes"] = taste_table(estimation.section.market, dict(zip(p.terms, tastes.T, strict=True)))
    if p.cost_names:
        changes["costs"] = cost_table(data, data.costs + p.cost_terms @ p.cost_coefficients(theta))
    for name, position, given in (("mu", p.mu, data.mu), ("lambda_", p.lambda_, data.lambda_)):
        if theta[position] != 1:
            changes[name] = float(given * theta[position])
    section, auctions = estimation.section, estimation.auctions()
    if (lacking := section.layout.has_vacancies & ~section.has_reserve).any():
        # Each option then has its submarket's vacancy rate at its fitted rent.
        reserves = auctions.rents + np.log(np.where(lacking, 1 - section.let_share, 1.0) + 1e-9) / auctions.mu
        changes["reserve_rents"] = reserve_table(data, np.where(lacking, reserves, data.reserves))
    return estimation.section.market.replace(**changes)


def taste_table(market: LandMarket, columns: dict[str, Array]) -> pd.DataFrame:
    """The market's tastes, with these in place of their namesakes."""
    reader, named = reader_of(market), {column_key(term): values for term, values in columns.items()}
    terms = reader.inputs["tastes"].others("agent")
    tastes = {term: named.get(column_key(term), reader.tastes(term)) for term in terms}
    return vouched(pd.DataFrame(tastes, reader.agents).reset_index())


def log_building(
    data: LandData, layout: Layout, rents: Array, prices: Array, new: Array | None = None
) -> Array:
    """Eq. 8 without rho, in logarithms, [zone, type, supplier]. Economies are those of `new` units."""
    costs = net_costs(data, 0 * data.costs if new is None else new)
    profits = rents[..., None] - costs - (layout.limits.per_unit.T @ prices).reshape(costs.shape)
    sizes = np.where(data.sizes > 0, data.sizes, 1.0)[..., None]
    return np.where(layout.buildable, data.lambda_ * profits + np.log(sizes), -np.inf)


def with_cost_level(market: LandMarket, section: CrossSection, rents: Array, prices: Array) -> LandMarket:
    """Under free entry the level of costs sets that of rents. It moves where rents or vacancies show it."""
    layout = layout_of(data := data_of(market))
    new, parts = section.observed.new_by_supplier(data, layout), submarkets_of(data)
    logs, shifts = log_building(data, layout, rents, prices, new), np.zeros(parts.shape)
    for part in np.unique(parts[section.has_rent | layout.has_vacancies]):
        if layout.buildable[own := parts == part].any() and new[own].any():
            shifts[own] = (logsumexp(logs[own]) - np.log(new[own].sum())) / data.lambda_
    if np.abs(data.lambda_ * shifts).max() < 1e-9:
        return market
    return market.replace(costs=cost_table(data, data.costs + shifts[..., None]))


def cost_table(data: LandData, costs: Array) -> pd.DataFrame:
    table = by_supplier(data, costs, "value").reset_index()
    return table if len(data.suppliers) > 1 else table.drop(columns="supplier")


def with_rent_level(market: LandMarket, rents: Array, units: Array, has_rent: Mask) -> LandMarket:
    """Where rents are observed, each rule keeps its form and takes the level of `rents`."""
    data = data_of(market)
    groups = rent_groups(data, layout := layout_of(data))
    if not any(has_rent[group.options].any() for group in groups):
        return market
    sections = [
        _section(data, rule, data.agents[group.agents][0] if len(layout.builds) > 1 else None)
        for group in groups
        if (rule := _levelled(data, group, rents, units) if has_rent[group.options].any() else group.rule)
    ]
    return market.replace(rent_level=sections[0] if len(sections) == 1 else sections or None)


def _levelled(data: LandData, group: RentGroup, rents: Array, units: Array) -> RentLevel | None:
    rule, level = group.rule, float(group.level(rents, units))
    if rule is None:  # observed rents with a mean of 0 are relative ones
        return RentLevel(level) if abs(data.mu * level) > 1e-7 else None
    if rule.supply_curve and level > 0:
        return replace(rule, rent=level * rule.rent / target(rule, units[group.options].sum()))
    return RentLevel(level, rule.option)


def _section(data: LandData, rule: RentLevel, agent: str | None) -> dict[str, Any]:
    if rule.option is not None:
        return {"zone": data.zones[rule.option[0]], "type": data.types[rule.option[1]], "rent": rule.rent}
    curve = dict(zip(("at_units", "elasticity"), rule.supply_curve or (), strict=False))
    return {"mean": rule.rent, **curve, **({} if agent is None else {"agent": agent})}
