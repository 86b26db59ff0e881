"""The demand side in numbers: who wins each option, at what rent, and the neighbourhoods that result."""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.land.data import Array
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point


@dataclass(frozen=True, eq=False)
class Auction:
    winners: Array  # [zone, type, agent]: P_h|vi
    rents: Array  # [zone, type]


def zone_bids(economy: Economy, point: Point) -> Array:
    """The part of each bid that is unknown, with ln H_h, [zone, agent]."""
    return np.log(economy.counts) + point.levels + point.attributes @ economy.tastes.T


def auction(economy: Economy, point: Point) -> Auction:
    """Each cluster's chance of the highest bid (eq. 2), and that bid's expected value (eq. 5)."""
    bids = economy.bids + zone_bids(economy, point)[:, None, :]
    for c, span in economy.limits.spans.items():
        bids[span] -= point.wide_prices[c] / economy.ratio * economy.limits.wide_on_located[c][span]
    highest = bids.max(axis=2)
    if economy.reserve is not None:
        highest = np.maximum(highest, economy.reserve)
    bids -= highest[..., None]
    winners = np.exp(bids, out=bids)
    total = winners @ np.ones(len(economy.counts))
    if economy.reserve is not None:
        total += np.exp(economy.reserve - highest)
    winners /= total[..., None]
    return Auction(winners, highest + np.log(total))


@dataclass(frozen=True, eq=False)
class Mix:
    """What each zone is made of."""

    log_units: Array  # [zone]
    shares: Array  # [zone, type]: of the zone's units
    new_shares: Array  # [zone, type, supplier]
    sizes: Array  # [zone, attribute]: 1 for a mean, the zone's units for a total
    attributes: Array  # [zone, attribute]
    marginal: (
        Array  # [zone, type, attribute]: the attribute's rise with one more unit, times the zone's units
    )


def zone_mix(economy: Economy, winners: Array, log_new: Array) -> Mix:
    """The endogenous attributes (eq. 21), in logarithms so that an almost empty zone keeps its mean."""
    hoods = economy.neighbourhoods
    standing = economy.stock.sum(axis=1) + hoods.off_market
    with np.errstate(divide="ignore"):
        log_standing = np.log(standing)
    largest = np.maximum(log_new.max(axis=(1, 2)), log_standing)
    largest[np.isneginf(largest)] = 0.0  # an empty zone
    new = np.exp(log_new - largest[:, None, None])
    total = np.maximum(new.sum(axis=(1, 2)) + np.exp(log_standing - largest), 1.0)
    log_units, new_shares = largest + np.log(total), new / total[:, None, None]
    per_standing = np.exp(log_standing - log_units) / np.where(standing > 0, standing, 1.0)
    shares = new_shares.sum(axis=2) + economy.stock * per_standing[:, None]

    per_unit = option_means(winners, hoods.of_agents) + hoods.of_options
    means = (shares[:, None] @ per_unit)[:, 0] + (hoods.off_market * per_standing)[
        :, None
    ] * hoods.off_market_mean
    sizes = np.where(hoods.is_mean, 1.0, np.exp(log_units)[:, None])
    marginal = sizes[:, None] * (per_unit - (hoods.is_mean * means)[:, None])
    return Mix(log_units, shares, new_shares, sizes, sizes * means - hoods.origin, marginal)


def option_means(winners: Array, of_agents: Array) -> Array:
    """The expected value of some columns [agent, n] for the winner of each option, [zone, type, n]."""
    n_zones, n_types, n_agents = winners.shape
    return (winners.reshape(n_zones * n_types, n_agents) @ of_agents).reshape(
        n_zones, n_types, of_agents.shape[1]
    )
