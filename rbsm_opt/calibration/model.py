"""The model that a calibration writes: estimates, and constants that make the base year an equilibrium.

For the constants in bids, costs and reserve rents, eq. 2 and 8 are inverted cell by cell, once thin cells are
shrunk towards the fitted model. What a ban keeps empty says nothing of bids or costs, and gets the constants
of an average option.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rbsm_opt.calibration.counts import (
    TINY,
    balanced,
    in_zone,
    mean_of,
    shrunk,
    submarkets_of,
    total_of,
)
from rbsm_opt.calibration.estimation import Estimation
from rbsm_opt.calibration.likelihood import CrossSection, FittedAuctions
from rbsm_opt.errors import InfeasibleError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, RentLevel, by_agent, by_supplier
from rbsm_opt.land.limits import TIGHT, Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.anticipation import foreseen_rents, net_costs
from rbsm_opt.land.mechanisms.neighbours import Mix, bids_at
from rbsm_opt.land.mechanisms.vacancy import rents_when_let
from rbsm_opt.land.starts import WarmStart
from rbsm_opt.land.submarkets import Layout, RentGroup, layout_of, rent_groups, target
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import finite_table, with_limits, with_options
from rbsm_opt.tables import column_key
from rbsm_opt.tables.table import vouched

TRACE = 1e-10  # of a household: keeps a logarithm finite where the fitted model too expects nobody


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
        changes["reserve_rents"] = finite_table(data, np.where(lacking, reserves, data.reserves))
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


# Constants


@dataclass(frozen=True, eq=False)
class BaseYear:
    """The observed city, with thin cells shrunk, and scaled to the model's counts, stock and shares."""

    located: Array  # [zone, type, agent]
    new_units: Array  # [zone, type, supplier]
    units: Array  # [zone, type]
    rents: Array  # [zone, type]
    reserves: Array  # [zone, type]
    thin: int  # cells that were shrunk

    def is_like(self, located: Array) -> bool:
        return bool(np.abs(located - self.located).max() <= 1e-6 * self.located.max())


@dataclass(frozen=True, eq=False)
class Constants:
    market: LandMarket  # with the constants added, and the base year as its start
    base: BaseYear
    bids: Array  # [zone, type, agent]
    costs: Array  # [zone, type, supplier]
    start: WarmStart
    warnings: tuple[str, ...]


def with_constants(market: LandMarket, auctions: FittedAuctions, shadow_prices: Array) -> Constants:
    """`market` holds the estimates that `auctions` were fitted with."""
    section = auctions.section
    base = _base_year(data_of(market), auctions, shadow_prices)
    market, prices = _admitting(market, base, shadow_prices)
    layout = layout_of(data := data_of(market))
    values = Mix.of(data, base.located, base.units, 0 * base.new_units).attributes
    in_bids, levels = bid_constants(data, base.located, base.units, base.rents, values)
    costs = _cost_constants(data, layout, base, values, prices)
    given = reader_of(market).inputs["bids"].values()
    start = WarmStart(
        pd.Series(levels, data.agents),
        pd.DataFrame(values, data.zones, data.attributes.names),
        pd.Series(prices, data.regulations.index),
    )
    changes: dict[str, Any] = {"bids": by_agent(data, given + in_bids, "value"), "start": start}
    if layout.builds.any():
        changes["costs"] = cost_table(data, data.costs + costs)
    if not np.array_equal(base.reserves, data.reserves):
        changes["reserve_rents"] = finite_table(data, base.reserves)
    sized, warnings = _without_building(market, section)
    return Constants(market.replace(**changes, **sized), base, in_bids, costs, start, warnings)


@np.errstate(divide="ignore", invalid="ignore")  # options without units have no share that is let
def _base_year(data: LandData, auctions: FittedAuctions, prices: Array) -> BaseYear:
    section, observed = auctions.section, auctions.section.observed
    layout = _with_bans(data, section.compliance.broken)
    building, trace = layout.buildable.any(axis=2), TRACE * min(1.0, data.counts.sum() / layout.bidding.sum())
    units = data.stock + building * np.maximum(_built(data, layout, auctions, prices), trace)
    located, thin = _located(data, layout, auctions, units, trace)

    let = located.sum(axis=2)
    built = building * np.maximum(np.where(layout.has_vacancies, units, let) - data.stock, trace)
    new = np.maximum(observed.new_by_supplier(data, layout), trace) * layout.buildable
    if data.shares is None:
        new *= ratio(built, new.sum(axis=2))[..., None]
    else:
        new = balanced(new, built, built, data.shares * built.sum())
    fitted = np.fmin(np.fmax(auctions.rents, observed.rent_codes[..., 0]), observed.rent_codes[..., 1])
    units, rents = data.stock + built, np.where(np.isnan(observed.rents), fitted, observed.rents)
    rents, reserves = _rents_and_reserves(data, layout, section.has_rent, rents, let / units)
    return BaseYear(located, new, units, rents, reserves, thin)


def _built(data: LandData, layout: Layout, auctions: FittedAuctions, prices: Array) -> Array:
    """New units, [zone, type], with thin counts shrunk towards eq. 8."""
    observed, parts = auctions.section.observed, layout.option_submarket
    building = layout.buildable.any(axis=2)
    seen = building * (auctions.section.units - data.stock).clip(0)
    logs = logsumexp(log_building(data, layout, auctions.rents, prices), axis=2)
    expected = np.where(building, np.exp(logs - logs.max()) + TINY, 0.0)
    expected = total_of(seen, parts) * ratio(expected, total_of(expected, parts))
    if observed.new_units is None:
        return shrunk(seen, expected, observed.fraction, observed.is_whole)
    return shrunk(seen, expected, 1.0, bool((seen % 1 == 0).all()))


def _located(
    data: LandData, layout: Layout, auctions: FittedAuctions, units: Array, trace: float
) -> tuple[Array, int]:
    """Households that fit the model's counts and these units, and how many thin cells were shrunk."""
    observed, bidding = auctions.section.observed, layout.bidding & layout.active[..., None]
    empties, parts = layout.has_vacancies, layout.option_submarket
    grows = np.logical_and(layout.buildable.any(axis=2), ~empties)  # each household there is a unit
    evidence, seen = (observed.fraction, observed.is_whole), auctions.households / observed.fraction
    let = seen.sum(axis=2)
    let = np.where(let > 0, let + grows * (units - auctions.section.units.clip(data.stock)), units)
    cells = np.maximum(shrunk(seen, let[..., None] * auctions.winners * bidding, *evidence), trace) * bidding
    thin = int((np.abs(cells - seen) > 2 * trace).sum())
    cells *= np.where(empties & ~seen.any(axis=2), 1.0, ratio(let, cells.sum(axis=2)))[..., None]

    least = np.where(layout.active & ~empties, data.stock, 0.0)
    most = np.where(grows, np.inf, units * np.where(empties, 1 - TRACE, 1.0))
    if observed.new_units is not None and (observed.is_sample or thin):  # building is then the better known
        built, has_room = grows * (units - data.stock), total_of(1.0 * empties, parts) > 0
        scale = np.where(has_room, 1.0, ratio(layout.shortage[parts], total_of(built, parts)))
        least = least + built * scale * (1 - 1e-12)
    located = balanced(cells, least, most, data.counts)

    # No vacancy among a few units is ordinary, and must not pass for a rent far above the reserve.
    vacant = (units - located.sum(axis=2)) * empties
    usual = units * empties * ratio(total_of(vacant, parts), total_of(units * empties, parts))
    kept = np.maximum(shrunk(vacant * (vacant > 2 * TRACE * units), usual, *evidence, np.inf, 1.0), vacant)
    if lifted := int((kept > vacant).sum()):
        let = units - kept * ratio(total_of(vacant, parts), total_of(kept, parts))
        located = balanced(located, np.where(empties, let, least), np.where(empties, let, most), data.counts)
    return located, thin + lifted


def _with_bans(data: LandData, broken: Mask) -> Layout:
    """What may be built under the limits that the observed city keeps."""
    rules = data.regulations
    limits = np.where(broken, 1e300 * rules.sign, rules.limit)
    return layout_of(replace(data, regulations=replace(rules, limit=limits)))


def _rents_and_reserves(
    data: LandData, layout: Layout, has_rent: Mask, rents: Array, let: Array
) -> tuple[Array, Array]:
    """reserve = rent + ln(vacancy rate) / mu. It gives the reserve, unless nothing else tells the rent."""
    empties, parts = layout.has_vacancies, layout.option_submarket
    own = empties & (data.free_entry | (total_of(1.0 * has_rent, parts) > 0))
    rents = np.where(empties & ~own, rents_when_let(data, let), rents)
    reserves = np.where(own, rents + np.log1p(-let) / data.mu, data.reserves)
    types = np.arange(len(data.types))
    unbuilt = ~layout.active & (total_of(1.0 * own, types) > 0)
    return rents, np.where(unbuilt, mean_of(reserves, 1.0 * own, types), reserves)


def _admitting(market: LandMarket, base: BaseYear, prices: Array) -> tuple[LandMarket, Array]:
    """Limits that the base year breaks move to its use. Those that it fills keep their shadow prices."""
    rules, compliance = data_of(market).regulations, Compliance.of(data_of(market), base.units)
    admitted = with_limits(market, np.where(compliance.broken, compliance.used, rules.limit))
    try:
        admitted.check()
    except InfeasibleError:  # logit supply needs some slack
        loose = compliance.used + 100 * TIGHT * rules.sign * compliance.size
        full = compliance.tight & ~layout_of(data_of(admitted)).closing
        return with_limits(market, np.where(full, loose, data_of(admitted).regulations.limit)), 0 * prices
    return admitted, prices * compliance.tight


def bid_constants(
    data: LandData, located: Array, units: Array, rents: Array, values: Array
) -> tuple[Array, Array]:
    """With a mean of 0 over each cluster's households; and the bid levels, which take the rest."""
    held = located > 0
    winners = np.where(held, ratio(located, units[..., None]), 1.0)
    constants = held * (rents[..., None] + np.log(winners) / data.mu - bids_at(data, values))
    counts = np.where(data.counts > 0, located.sum(axis=(0, 1)), np.nan)
    mean = (constants * located).sum(axis=(0, 1)) / counts
    return np.where(held, constants - mean, 0.0), mean - (np.log(counts) + np.euler_gamma) / data.mu


def _cost_constants(data: LandData, layout: Layout, base: BaseYear, values: Array, prices: Array) -> Array:
    """With a mean of 0 over the new units that share a rho. Under free entry they hold the level too."""
    new, built = base.new_units, layout.buildable & (base.new_units > 0)
    foreseen = foreseen_rents(data, base.located, new, values)
    logs = log_building(data, layout, base.rents, prices, new) + data.lambda_ * foreseen
    constants = np.where(built, logs - np.log(np.where(built, new, 1.0)), 0.0) / data.lambda_
    if data.free_entry:
        return np.where(built, constants, mean_of(constants, new, submarkets_of(data)[..., None]))
    groups = np.arange(len(data.suppliers)) * (data.shares is not None)
    return built * (constants - mean_of(constants, new, groups))


def _without_building(market: LandMarket, section: CrossSection) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Without costs or a size, an airport would get as many new homes as a town."""
    data, inputs = data_of(market), reader_of(market).inputs
    if section.layout.builds.any() or data.free_entry:
        return {}, ()
    warning = "Nothing is built in the base year, so it says nothing of costs."
    if section.layout.has_vacancies.any():
        warning += ' Nor will anything be until every vacancy is filled, unless [supply] has entry = "free".'
    if "costs" in inputs.tables or inputs.settings.supply.size is not None:
        return {}, (f"{warning} Forecasts rest on the model's own costs and size.",)
    changes = {
        "options": with_options(market, zone_size=total_of(data.stock, in_zone(submarkets_of(data)))),
        "supply": market.settings.get("supply", {}) | {"size": "zone_size"},
    }
    return changes, (
        f"{warning} Later building is made proportional to each zone's stock, in the column 'zone_size'. "
        "Set size under [supply] to the land that is left, if you know it.",
    )
