"""A solver's point in the user's own units, with absolute rents."""

import numpy as np

from rbsm_opt.land.check import Answer
from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model import vacancy
from rbsm_opt.land.model.arithmetic import quietly
from rbsm_opt.land.numerics.state import State


@quietly
def answer_of(state: State) -> Answer:
    economy, point = state.economy, state.point
    data, layout, scaling = economy.data, economy.layout, economy.scaling
    units = scaling.unit * state.units
    located = state.auction.winners * units[..., None]
    if len(scaling.agents) < len(data.agents):
        located, live = np.zeros(data.bids.shape), located
        located[..., scaling.agents] = live
    vacant = data.stock * ~layout.active
    if economy.reserve is not None:
        vacant = vacant + units * vacancy.rates(economy.reserve, state.auction.rents)
    rents = np.where(layout.active, economy.rents(state.auction.rents), np.nan)
    levels = np.full(len(data.agents), np.nan)
    levels[scaling.agents] = economy.levels(point.levels)
    for group in economy.rent_groups:
        b3 = group.gap(rents, units) * group.neutral
        rents[group.options] += b3
        levels[group.agents] += b3
    attributes = economy.attributes(point.attributes)
    return Answer(located, scaling.unit * state.new, vacant, rents, levels, attributes, shadow_prices(state))


def shadow_prices(state: State) -> Array:
    """Every limit's shadow price, in money. A limit with slack loses the trace that IPOPT leaves on it."""
    economy, prices = state.economy, np.where(state.economy.layout.closing, np.inf, 0.0)
    for limits, unknown in ((economy.zone_limits, "zone_prices"), (economy.joint_limits, "joint_prices")):
        gamma, slack, used = getattr(state.point, unknown), state.condition(unknown), limits.limits >= 0
        trace = (gamma < 1e-8) & (gamma <= np.maximum(slack, 1e-11)) & ~limits.equality
        prices[limits.limits[used]] = np.where(trace, 0.0, gamma)[used]
    return _shared_among_twins(economy.data, prices / economy.data.lambda_ / economy.scaling.heaviest)


def _shared_among_twins(data: LandData, prices: Array) -> Array:
    """Only the sum of the prices of identical regulations is determined. Each gets an equal part."""
    rules = data.regulations
    keys = np.column_stack([rules.zone, rules.sign * rules.limit])
    order = np.lexsort(keys.T)
    alike = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    twins: dict[bytes, list[int]] = {}
    for k in np.union1d(order[1:][alike], order[:-1][alike]):
        row = slice(*rules.weights.indptr[k : k + 2])
        key = np.concatenate([keys[k], rules.weights.indices[row], rules.sign[k] * rules.weights.data[row]])
        twins.setdefault(key.tobytes(), []).append(k)
    for group in twins.values():
        prices[group] = prices[group].mean()
    return prices
