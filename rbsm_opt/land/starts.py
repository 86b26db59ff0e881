"""Where a search begins: cold, at random, or at an earlier result."""

from dataclasses import dataclass, fields, replace
from operator import attrgetter
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.auction import auction, log_chances
from rbsm_opt.land.city import City
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.system import Point, State, scaled_bids
from rbsm_opt.tables import Files, column_key


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The three tables of a result from which all else follows, and its city if that is at hand."""

    levels: pd.Series
    attributes: pd.DataFrame
    shadow_prices: pd.Series
    city: City | None = None

    @classmethod
    def of(cls, source: Any) -> "WarmStart":
        """From a land result, or the folder of one."""
        if all(hasattr(source, field.name) for field in fields(cls)):
            return cls(source.levels, source.attributes, source.shadow_prices, source.city)
        if not isinstance(source, str | PathLike):
            raise InputError(f"start is a {type(source).__name__}. Give a land result, or the folder of one.")
        if (files := Files(source)).optional("bid_levels") is None:
            raise InputError(f"{source}: there is no bid_levels.csv. Start from the results of a land model.")
        levels, attributes, prices = map(files.table, ("bid_levels", "attributes", "shadow_prices"))
        keys = ["regulation", "zone", *prices.others("regulation", "zone", "limit", "used", "shadow_price")]
        prices.unique(*keys)
        limits = pd.MultiIndex.from_arrays([prices.labels(key, blank_ok=True) for key in keys], names=keys)
        columns = {name: attributes.numbers(name, default=np.nan) for name in attributes.others("zone")}
        by_agent = pd.Series(levels.numbers("level", default=np.nan), levels.index("agent"))
        by_limit = pd.Series(prices.lenient_numbers("shadow_price")[0], limits)
        return cls(by_agent, pd.DataFrame(columns, attributes.index("zone")), by_limit)

    def prices_of(self, limits: pd.MultiIndex) -> np.ndarray:
        """nan for a limit that the start lacks. Either may have columns for groups that the other has not."""

        def places(index: pd.Index) -> list[frozenset]:
            keys = [column_key(name) for name in index.names]
            return [frozenset(pair for pair in zip(keys, labels, strict=True) if pair[1]) for labels in index]

        known = dict(zip(places(self.shadow_prices.index), self.shadow_prices, strict=True))
        return np.array([known.get(place, np.nan) for place in places(limits)], float)

    def files(self) -> dict[str, pd.DataFrame]:
        return {
            "bid_levels.csv": self.levels.rename("level").rename_axis("agent").reset_index(),
            "attributes.csv": self.attributes.rename_axis(index="zone", columns=None).reset_index(),
            "shadow_prices.csv": self.shadow_prices.rename("shadow_price").reset_index(),
        }


@quietly
def cold_start(economy: Economy) -> Point:
    """Equal levels, average neighbourhoods and no shadow prices. Vacancies start at their overall rate."""
    layout, point = economy.layout, Point.zeros(economy)
    shortage = layout.shortage[layout.submarket[economy.scaling.agents]] / economy.scaling.unit
    if not economy.data.free_entry:  # under free entry, scaled levels are measured from those that clear
        point.levels[shortage < 0] = -np.log(-shortage[shortage < 0])
    hoods = economy.neighbourhoods
    if hoods.reaches or hoods.is_log.any():  # these differ much between zones, whoever lives there
        own = hoods.is_log | np.isin(np.arange(len(hoods.is_log)), list(hoods.reaches))
        point = replace(point, attributes=own * State(economy, point).balanced().mix.attributes)
    if economy.cutoffs is not None:  # each cluster bids so much more as to win as often as without a cutoff
        free = State(replace(economy, cutoffs=None), point).balanced()
        won = free.winners * free.units[..., None]
        kept = logsumexp(log_chances(economy.cutoffs, free.rents), (0, 1), won / won.sum(axis=(0, 1)))
        point = replace(point, levels=point.levels - np.nan_to_num(kept))
    return _with_gaps(economy, point)


@quietly
def _with_gaps(economy: Economy, point: Point) -> Point:
    """The point with the gaps that bring its rents down to their caps."""
    if not (caps := economy.caps):
        return point
    bids = scaled_bids(economy, replace(point, cap_gaps=0 * point.cap_gaps))
    offered = auction(bids + (log_chances(economy.cutoffs, caps.rents) if economy.cutoffs else 0.0)).rents
    let = 1.0 if economy.reserve is None else -np.expm1(economy.reserve - caps.rents)
    gaps = np.where(caps.capped, offered - caps.rents - np.log(let), 0.0)
    return replace(point, cap_gaps=gaps[:, caps.types].clip(0))


def random_start(economy: Economy, generator: np.random.Generator) -> Point:
    """The attributes and terms of a city with lopsided random bids and supply."""
    cold = cold_start(economy)
    n_zones, n_types, n_agents = economy.bids.shape
    bids = economy.bids + generator.normal(0, 3, (n_zones, 1, n_agents))
    costs = economy.costs + generator.normal(0, 2, (n_zones, n_types, len(economy.members)))
    shaken = replace(economy, bids=bids, costs=costs, ratio=0.0)
    return replace(State(shaken, cold).balanced().brought_about, rho=cold.rho)


def warm_start(economy: Economy, start: object) -> Point:
    """Labels that the market lacks are passed over, and those that the start lacks begin cold."""
    data, scaling, cold, start = economy.data, economy.scaling, cold_start(economy), WarmStart.of(start)
    levels = data.mu * (start.levels.reindex(data.agents).to_numpy()[scaling.agents] - scaling.level_origin)
    if np.isnan(levels).all():
        raise InputError("The start has no cluster in common with this market. Start from its own results.")
    levels = economy.mobility.in_auction(levels)
    levels -= np.where(economy.anchor >= 0, levels[economy.anchor], 0.0)
    values = start.attributes.reindex(index=data.zones, columns=data.attributes.names).to_numpy(float)
    gamma = np.zeros(len(scaling.heaviest) + 1)  # the last is for unused slots
    gamma[: len(data.regulations.limit)] = start.prices_of(data.regulations.index)
    gamma[:-1] = np.nan_to_num(gamma[:-1], posinf=0.0) * data.lambda_ * scaling.heaviest
    levels = np.where(np.isnan(levels), cold.levels, levels)
    attributes = np.nan_to_num(values / scaling.attribute_scale - economy.neighbourhoods.origin)
    zone, joint = gamma[economy.zone_limits.limits], gamma[economy.joint_limits.limits]
    point = replace(cold, levels=levels, attributes=attributes, zone_prices=zone, joint_prices=joint)
    if economy.terms.width or economy.nests:
        point = _with_terms(economy, point, start.city)
    if economy.totals.size and economy.layout.builds.sum() > 1:
        for _ in range(20):  # a result has only the sum of each submarket's levels and its b3
            point = _aligned(economy, point)
    return _with_gaps(economy, point)


def _aligned(economy: Economy, point: Point) -> Point:
    """The point with the levels of each submarket that builds moved so that it gets what it lacks."""
    layout, state = economy.layout, State(economy, point).balanced()
    parts, rise = layout.submarket[economy.scaling.agents], np.zeros(len(layout.builds))
    for part in np.flatnonzero(layout.builds):
        built = logsumexp(state.log_new[layout.option_submarket == part])
        rise[part] = (np.log(layout.shortage[part] / economy.scaling.unit) - built) / economy.ratio
    moves, is_anchor = layout.builds[parts], economy.anchor == np.arange(len(parts))
    fixed = economy.rent_members.any(axis=1) if economy.holds_rents else is_anchor
    return replace(state.point, levels=point.levels + moves * (rise[parts] - rise[parts[moves & fixed][0]]))


@quietly
def _with_terms(economy: Economy, point: Point, city: City | None) -> Point:
    """The terms and nests that this market makes of the start's city, or failing that of its prices."""
    data, labels = economy.data, ("zones", "types", "agents", "suppliers")
    alike = city is not None and city.attributes.shape == point.attributes.shape
    if city and alike and all(getattr(city.data, name).equals(getattr(data, name)) for name in labels):
        known = replace(city, data=replace(data, stock=city.data.stock, stayers=city.data.stayers))
        if economy.nests:
            residents = city.residents[..., economy.scaling.agents]
            point = replace(point, nests=economy.nests.log_shares(residents, point.nests))
        if economy.terms.width:
            point = replace(point, terms=np.nan_to_num(economy.terms.values(known), posinf=0.0, neginf=0.0))
        return point
    state = best = State(economy, point).balanced()
    for _ in range(20):  # steep terms make this diverge, so the best is kept
        moved = replace(point, terms=state.brought_about.terms, nests=state.relaxed(1).point.nests)
        state = State(economy, _with_gaps(economy, moved)).balanced()
        best = min(best, state, key=attrgetter("error"))
    return best.point
