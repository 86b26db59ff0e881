"""The model that a calibration writes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import Array, LandData, Mask, RentLevel, data_of, labels, layout_of, rent_level
from rbsm_opt.studies.calibrate.estimation import Estimation


def with_estimates(estimation: Estimation) -> LandMarket:
    """A cluster that was never observed keeps its difference from the reference; an empty one, its tastes."""
    p, theta, data = estimation.parameters, estimation.theta.copy(), estimation.section.data
    unseen = p.differences[estimation.unseen]
    theta[unseen] = p.at_start(theta)[unseen]
    changes: dict[str, Any] = {}
    if p.terms:
        tastes = np.where(data.counts[:, None] > 0, p.tastes(theta), p.start)
        changes["tastes"] = pd.DataFrame(tastes, data.agents, p.terms).reset_index()
    if p.cost_names:
        changes["costs"] = cost_table(data, data.costs + p.cost_terms @ p.cost_coefficients(theta))
    for name, position, given in (("mu", p.mu, data.mu), ("lambda_", p.lambda_, data.lambda_)):
        if theta[position] != 1:
            changes[name] = float(given * theta[position])
    return estimation.section.market.replace(**changes)


def cost_table(data: LandData, costs: Array) -> pd.DataFrame:
    table = labels.by_supplier(data, costs, "value").reset_index()
    return table if len(data.suppliers) > 1 else table.drop(columns="supplier")


def with_rent_level(market: LandMarket, rents: Array, units: Array, has_rent: Mask) -> LandMarket:
    """Where rents are observed, each rule keeps its form and takes the level of `rents`."""
    data = data_of(market)
    groups = rent_level.rent_groups(data, layout_of(data))
    if not any(has_rent[group.options].any() for group in groups):
        return market
    sections = [
        _section(data, rule, data.agents[group.agents][0] if len(groups) > 1 else None)
        for group in groups
        if (rule := _levelled(data, group, rents, units) if has_rent[group.options].any() else group.rule)
    ]
    return market.replace(rent_level=sections[0] if len(sections) == 1 else sections or None)


def _levelled(data: LandData, group: rent_level.RentGroup, rents: Array, units: Array) -> RentLevel | None:
    rule, level = group.rule, float(group.level(rents, units))
    if rule is None:  # observed rents with a mean of 0 are relative ones
        return RentLevel(level) if abs(data.mu * level) > 1e-7 else None
    if rule.supply_curve and level > 0:
        return replace(rule, rent=level * rule.rent / rent_level.target(rule, units[group.options].sum()))
    return RentLevel(level, rule.option)


def _section(data: LandData, rule: RentLevel, agent: str | None) -> dict[str, Any]:
    if rule.option is not None:
        return {"zone": data.zones[rule.option[0]], "type": data.types[rule.option[1]], "rent": rule.rent}
    curve = dict(zip(("at_units", "elasticity"), rule.supply_curve or (), strict=False))
    return {"mean": rule.rent, **curve, **({} if agent is None else {"agent": agent})}
