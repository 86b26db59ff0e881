"""Where a search begins: cold, at random, or at an earlier result."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from rbsm_opt.errors import InputError
from rbsm_opt.land.inputs.start import WarmStart
from rbsm_opt.land.model.arithmetic import quietly
from rbsm_opt.land.numerics.economy import Economy
from rbsm_opt.land.numerics.point import Point
from rbsm_opt.land.numerics.state import State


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
    if economy.cutoffs is not None:  # each cluster bids so much more as to win as often as without a budget
        free = State(replace(economy, cutoffs=None), point).balanced()
        won = free.auction.winners * free.units[..., None]
        kept = logsumexp(economy.cutoffs.log_chances(free.rents), (0, 1), won / won.sum(axis=(0, 1)))
        point = replace(point, levels=point.levels - np.nan_to_num(kept))
    return point


def random_start(economy: Economy, generator: np.random.Generator) -> Point:
    """The attributes and costs of a city with lopsided random bids and supply."""
    cold = cold_start(economy)
    n_zones, n_types, n_agents = economy.bids.shape
    shaken = replace(
        economy,
        bids=economy.bids + generator.normal(0, 3, (n_zones, 1, n_agents)),
        costs=economy.costs + generator.normal(0, 2, (n_zones, n_types, len(economy.members))),
        ratio=0.0,
    )
    attributes, adjustments = State(shaken, cold).balanced().feedback
    return replace(cold, attributes=attributes, adjustments=adjustments)


def warm_start(economy: Economy, start: object) -> Point:
    """Labels that the market lacks are passed over, and those that the start lacks begin cold."""
    data, scaling, cold, start = economy.data, economy.scaling, cold_start(economy), WarmStart.of(start)
    levels = data.mu * (start.levels.reindex(data.agents).to_numpy()[scaling.agents] - scaling.level_origin)
    if np.isnan(levels).all():
        raise InputError(
            "The start has no cluster in common with this market. Start from one of its results."
        )
    levels -= np.where(economy.anchor >= 0, levels[economy.anchor], 0.0)
    values = start.attributes.reindex(index=data.zones, columns=data.attributes.names).to_numpy(float)
    gamma = np.zeros(len(scaling.heaviest) + 1)  # the last is for unused slots
    gamma[: len(data.regulations.limit)] = start.prices_of(data.regulations.index)
    gamma[:-1] = np.nan_to_num(gamma[:-1], posinf=0.0) * data.lambda_ * scaling.heaviest
    point = replace(
        cold,
        levels=np.where(np.isnan(levels), cold.levels, levels),
        attributes=np.nan_to_num(values / scaling.attribute_scale - economy.neighbourhoods.origin),
        zone_prices=gamma[economy.zone_limits.limits],
        joint_prices=gamma[economy.joint_limits.limits],
    )
    several = economy.totals.size and economy.layout.builds.sum() > 1
    for _ in range(20 if economy.adjusts_costs or several else 0):  # results record neither of these
        point = _aligned(economy, point) if several else point
        point = replace(point, adjustments=State(economy, point).balanced().feedback[1])
    return point


def _aligned(economy: Economy, point: Point) -> Point:
    """The point with the levels of each submarket that builds moved so that it gets what it lacks."""
    layout, state = economy.layout, State(economy, point).balanced()
    parts, rise = layout.submarket[economy.scaling.agents], np.zeros(len(layout.builds))
    for part in np.flatnonzero(layout.builds):
        built = logsumexp(state.log_new[layout.option_submarket == part])
        rise[part] = (np.log(layout.shortage[part] / economy.scaling.unit) - built) / economy.ratio
    moves = layout.builds[parts]
    fixed = (
        economy.rent_members.any(axis=1) if economy.holds_rents else economy.anchor == np.arange(len(parts))
    )
    return replace(state.point, levels=point.levels + moves * (rise[parts] - rise[parts[moves & fixed][0]]))
