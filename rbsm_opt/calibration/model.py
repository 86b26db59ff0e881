"""The model that a calibration writes: its estimates, and the level of its rents or costs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rbsm_opt.calibration.counts import submarkets_of
from rbsm_opt.calibration.estimation import Estimation
from rbsm_opt.calibration.parameters import with_tastes
from rbsm_opt.calibration.section import CrossSection
from rbsm_opt.land import City, LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, by_supplier
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.anticipation import net_costs
from rbsm_opt.land.submarkets import Layout, layout_of, rent_groups, target
from rbsm_opt.scenarios.markets import finite_table
from rbsm_opt.tables.table import vouched


def with_estimates(estimation: Estimation) -> LandMarket:
    """A cluster that was never observed keeps its difference from the reference; an empty one, its tastes."""
    p, theta, section = estimation.parameters, estimation.theta.copy(), estimation.section
    data, auctions, unseen = section.data, estimation.auctions(), p.differences[estimation.unseen]
    theta[unseen] = p.at_start(theta)[unseen]
    given = {"mu": data.mu, "lambda": data.lambda_}
    changes: dict[str, Any] = {name: given[name] * theta[k] for name, k in p.scales.items() if theta[k] != 1}
    tastes = np.where(data.counts[:, None] > 0, p.tastes(theta), p.start)
    if p.cost_names:
        changes["costs"] = cost_table(data, data.costs + p.cost_terms @ p.cost_coefficients(theta))
    if (lacking := section.layout.has_vacancies & ~section.has_reserve).any():
        # Each option then has its submarket's vacancy rate at its fitted rent.
        reserves = auctions.rents + np.log(1 - section.let_share + 1e-9) / auctions.mu
        changes["reserve_rents"] = finite_table(data, np.where(lacking, reserves, data.reserves))
    return with_tastes(section.market, dict(zip(p.terms, tastes.T, strict=True)), **changes)


def cost_table(data: LandData, costs: Array) -> pd.DataFrame:
    table = by_supplier(data, costs, "value").reset_index()
    return vouched(table if len(data.suppliers) > 1 else table.drop(columns="supplier"))


def log_building(data: LandData, layout: Layout, rents: Array, prices: Array, new: Array) -> Array:
    """Eq. 8 without rho, in logarithms, [zone, type, supplier]. Economies are those of `new` units."""
    profits = rents[..., None] - net_costs(data, new) - (layout.limits.per_unit.T @ prices).reshape(new.shape)
    sizes = np.where(data.sizes > 0, data.sizes, 1.0)[..., None]
    return np.where(layout.buildable, data.lambda_ * profits + np.log(sizes), -np.inf)


def with_cost_level(market: LandMarket, section: CrossSection, city: City) -> LandMarket:
    """Under free entry the level of costs sets that of rents. It moves where rents or vacancies show it."""
    layout, new, parts = layout_of(data := data_of(market)), section.observed.new, submarkets_of(data)
    logs, shifts = log_building(data, layout, city.rent, city.shadow_prices, new), np.zeros(parts.shape)
    for part in np.unique(parts[section.has_rent | layout.has_vacancies]):
        if layout.buildable[own := parts == part].any() and new[own].any():
            shifts[own] = (logsumexp(logs[own]) - np.log(new[own].sum())) / data.lambda_
    moves = np.abs(data.lambda_ * shifts).max() >= 1e-9
    return market.replace(costs=cost_table(data, data.costs + shifts[..., None])) if moves else market


def with_rent_level(market: LandMarket, city: City, has_rent: Mask) -> LandMarket:
    """Where rents are observed, each rule keeps its form and takes the city's level."""
    data, rules = data_of(market), list[dict[str, Any]]()
    groups = rent_groups(data, layout := layout_of(data))
    if not any(has_rent[group.options].any() for group in groups):
        return market
    for group in groups:
        rule, level = group.rule, float(group.level(city.rent, city.units))
        own: dict[str, Any] = {"agent": data.agents[group.agents][0]} if len(layout.builds) > 1 else {}
        if not has_rent[group.options].any():
            level = target(rule, city.units[group.options].sum()) if rule else 0.0
        if rule and rule.option is not None:
            zone, kind = rule.option
            rules.append({"zone": data.zones[zone], "type": data.types[kind], "rent": level})
        elif rule and rule.supply_curve and level > 0:
            mean = level / target(rule, city.units[group.options].sum())
            at_units, elasticity = rule.supply_curve
            rules.append({"mean": mean * rule.rent, "at_units": at_units, "elasticity": elasticity, **own})
        elif rule or abs(data.mu * level) > 1e-7:  # observed rents with a mean of 0 are relative ones
            rules.append({"mean": level, **own})
    return market.replace(rent_level=rules[0] if len(rules) == 1 else rules or None)
