"""The level of rents from one period to the next.

A `rent_level` speaks of all of a submarket's units U, and a period's market has only some of them. So that
market is given the level at which

    sum U r / sum U = the rule's mean

Vacancies alone would put r at reserve - ln(vacant share) / mu, which has no bound as the last ones fill. So
the rule is a ceiling: it holds until so many units are empty that rents fall below it. Rents that began as
relative keep a mean of 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import FREE_ENTRY, in_place_of, state_of
from rbsm_opt.land.starts import WarmStart
from rbsm_opt.land.submarkets import RentGroup, layout_of, rent_groups
from rbsm_opt.scenarios.markets import with_reserves

ROUNDS, CLOSE = 50, 1e-8  # the second is of mu times a rent


@dataclass(frozen=True, eq=False)
class Level:
    """By option, [zone, type]."""

    rents: Array  # where none is let, the latest that is known
    bases: Array  # "market", "held" or "relative"; "" where nothing was ever let


def with_own_levels(model: LandMarket, options: Mapping[str, Any]) -> LandMarket:
    """One mean for several submarkets that build describes the base year. After it, each keeps its own level.

    They share that mean so that builders earn as much in one as in another, as in the paper. That is
    found from relative rents, which will not do for budgets or a user's terms: `solve` then asks for a
    level for each submarket.
    """
    data, layout = data_of(model), layout_of(data_of(model))
    rules = [(rule.agent, rule.option, rule.supply_curve) for rule in data.rent_levels]
    if rules != [(None, None, None)] or layout.builds.sum() < 2 or data.cutoffs or model.mechanisms:
        return model
    relative = model.replace(rent_level=None).solve(**options)
    state, units = state_of(relative), relative.units.to_numpy()
    rents = np.where(layout.active, state.economy.rents(state.auction.rents), 0.0)
    groups = [one for one in state.economy.rent_groups if layout.builds[layout.submarket[one.agents]].any()]
    means = np.array([group.level(rents, units) for group in groups])
    means += data.rent_levels[0].rent - np.average(means, weights=[group.units for group in groups])
    own = [_rule(data, group, mean) for group, mean in zip(groups, means, strict=True)]
    others = [{"mean": data.rent_levels[0].rent}] if len(groups) < len(state.economy.rent_groups) else []
    return model.replace(rent_level=[*own, *others])


def _rule(data: LandData, group: RentGroup, mean: Any) -> dict[str, Any]:
    """A `rent_level` for one submarket, which any of its clusters names."""
    return {"agent": data.agents[group.agents][0], "mean": float(mean)}


def as_solved(result: LandResult, last: Level | None = None) -> Level:
    """In the base year, or else under free entry, where a rule holds only the rents that builders planned."""
    rents = result.rents.to_numpy()
    bases = np.where(np.isnan(rents), "", "market").astype(object)
    for group in state_of(result).economy.rent_groups:
        bases[group.options] = "relative" if group.rule is None else "market" if last else "held"
    return Level(rents, bases) if last is None else _following(last, data_of(result), rents, bases)


def anchored(market: LandMarket, rents: Array, units: Array, reserves: Array) -> LandMarket:
    """A submarket without vacancies gets the mean of these rents as its rule, any other these reserves."""
    data = replace(data_of(market), rent_levels=(), cutoffs=None, reserves=reserves)
    layout, rents, weights = layout_of(data), np.nan_to_num(rents), units + 1e-100
    rules = [_rule(data, group, group.level(rents, weights)) for group in rent_groups(data, layout)]
    reserves = np.where(layout.has_vacancies, reserves, -np.inf)
    return market.replace(rent_level=rules or None, **with_reserves(data, reserves))


def held(first: LandResult, data: LandData, staying: Array, last: Level) -> tuple[LandResult, Level]:
    """The period's equilibrium at the level that the rules of the whole city give.

    It takes more than one round only where bids or costs follow the level, as budgets do.
    """
    result, empty = first, state_of(first).economy.layout.has_vacancies
    lowered, bases = np.zeros(staying.shape), np.full(staying.shape, "", object)
    groups = _submarkets(data, first.units.to_numpy() + staying)
    for _ in range(ROUNDS):
        rents, offered = result.rents.to_numpy(copy=True), result.units.to_numpy()
        units, gaps = offered + staying, np.zeros(staying.shape)
        for group in groups:
            own, let = group.options, group.options & ~np.isnan(rents)
            if not let.any():
                continue
            # An option in which nothing is let follows the mean change of the others.
            drift = np.average(np.nan_to_num(rents - last.rents)[let], weights=units[let])
            rents[own & ~let] = last.rents[own & ~let] + drift
            gap, basis = group.gap(rents, units), "held" if group.rule else "relative"
            # With vacancies the rule only lowers the reserves, and never lifts them above the model's.
            room = -lowered[own].min()
            if empty[own].any() and "relative" not in last.bases[own] and (group.rule is None or gap > room):
                gap, basis = room, "market"
            gaps[own], bases[own] = gap, basis
        if data.mu * np.abs(gaps).max() <= CLOSE:
            return in_place_of(first, result, "relative" in bases), _following(last, data, rents, bases)
        lowered += gaps
        market = anchored(first.market, rents + gaps, offered, data_of(first).reserves + lowered)
        levels = result.levels + sum(group.agents * gaps[group.options].max() for group in groups)
        # Few vacancies fix rents only roughly, so the search starts at the answer and not merely near it.
        result = market.replace(start=replace(WarmStart.of(result), levels=levels)).solve("newton")
    raise ConvergenceError(f"Rents do not settle at their rent_level. {FREE_ENTRY}")


def _submarkets(data: LandData, units: Array) -> list[RentGroup]:
    """Those of the whole city, each with its rule whether or not it has vacancies."""
    data = replace(data, stock=units, sizes=0 * units, cutoffs=None)
    layout = layout_of(data)
    full = replace(layout, shortage=0 * layout.shortage, builds=np.zeros(len(layout.builds), bool))
    # Investors hold the vacant units too.
    groups = [replace(one, units=units[one.options].sum()) for one in rent_groups(data, full)]
    shared = [group for group in groups if group.rule and [one.rule for one in groups].count(group.rule) > 1]
    exempt = [group for group in shared if group.reserves_exceed_rule(data.reserves, units)]
    return [replace(group, rule=None) if group in exempt else group for group in groups]


def _following(last: Level, data: LandData, rents: Array, bases: Array) -> Level:
    """Rents that are relative in only some periods could not be compared, and are refused."""
    switched = (last.bases != "") & (bases != "") & ((last.bases == "relative") != (bases == "relative"))
    for zone, kind in np.argwhere(switched):
        rent = f"rent of '{data.types[kind]}' in '{data.zones[zone]}'"
        if bases[zone, kind] != "relative":
            raise InputError(f"The {rent} was only relative until now. Give it a level from the start.")
        by_rule = f"Let a change set a rent_level. {FREE_ENTRY}"
        remedy = "Give it a reserve rent." if data.free_entry else by_rule
        raise InputError(f"Nothing sets the {rent}, as it has no vacancies left. {remedy}")
    return Level(np.where(np.isnan(rents), last.rents, rents), np.where(bases == "", last.bases, bases))
