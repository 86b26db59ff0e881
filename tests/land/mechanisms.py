"""Mechanisms as users would write them, and a market in which such a term is frozen."""

import numpy as np

from rbsm_opt.land import Mechanism
from rbsm_opt.land.market import data_of
from tests.land.cities import grid


class Crowding(Mechanism):
    def bid(self, city):
        in_zone = city.located.sum(axis=(1, 2), keepdims=True)
        return -0.4 * (in_zone / (city.data.stock.size * 3)) ** 3


class Congestion(Mechanism):
    def cost(self, city):
        return 0.0005 * city.new.sum(axis=1, keepdims=True) ** 2


class OwnKind(Mechanism):
    """Differs by zone, type and cluster, and is not finite where a bid is barred."""

    def bid(self, city):
        return 0.05 * np.log(city.located / city.located.sum(axis=2, keepdims=True))


class Snobbery(Mechanism):
    """Follows absolute rents, whose level is the whole city's."""

    def bid(self, city):
        return 0.1 * np.tanh(city.rent)[..., None] * np.linspace(1, -1, city.located.shape[2])

    def cost(self, city):
        return 0.2 * city.rent


class Traffic(Mechanism):
    """Reaches across zones."""

    def bid(self, city):
        shares = np.sum(city.located, axis=(1, 2)) / city.located.sum()
        steps = np.arange(len(shares))
        nearby = np.exp(-np.abs(steps[:, None] - steps - 1)) @ shares
        return -np.sqrt(nearby + 0.1 * np.roll(shares, 1))[:, None, None]


class ScarceLabour(Mechanism):
    """A marginal cost, the same for the whole city, and kinked."""

    def cost(self, city):
        return 0.004 * np.maximum(city.new[:, 0].sum() - 5, 0) * np.eye(city.new.shape[1])[:1]

    def welfare(self, city):
        return -0.002 * np.maximum(city.new[:, 0].sum() - 5, 0) ** 2


class Attachment(Mechanism):
    """A marginal bid, by zone and cluster."""

    def bid(self, city):
        here = city.located.sum(axis=1, keepdims=True)
        return np.where(here > 0, -0.3 * np.log1p(here), 0.0)

    def welfare(self, city):
        here = 1 + city.located.sum(axis=1)
        return -0.3 * np.sum(here * np.log(here) - here)


ALL = Crowding, Congestion, OwnKind, Snobbery, Traffic, ScarceLabour, Attachment


def frozen(result):
    """The plain market whose tables have the mechanisms' terms as they are in this result."""
    market, city, data = result.market, result.city, result.city.data
    with np.errstate(all="ignore"):
        bid = sum(one.bid(city) for one in market.mechanisms) + np.zeros(city.located.shape)
        cost = sum(one.cost(city) for one in market.mechanisms) + np.zeros(city.new.shape)
    bids = data_of(market.replace(mechanisms=None, tastes=None)).bids
    return market.replace(
        mechanisms=None,
        bids=grid(
            bids + np.where(city.located > 0, bid, 0), zone=data.zones, type=data.types, agent=data.agents
        ),
        costs=grid(data.costs + cost[..., None], zone=data.zones, type=data.types, supplier=data.suppliers),
    )
