"""A city: who lives where, what is built, and at what prices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.data import Array, LandData, Mask


@dataclass(eq=False)
class City:
    """A land market's quantities and prices as NumPy arrays, in your units. A `Mechanism` is given one.

    Axes follow the rows of the tables `zones`, `types`, `agents` and `suppliers`. A result's is its `city`.

    Attributes
    ----------
    data
        The model's input as arrays. Its `zones`, `types`, `agents` and `suppliers` are the labels.
    located : array
        Agents, by zone, type and agent. A mechanism sees stayers here too, and their homes in `units`.
    new_units : array
        What is built, by zone, type and supplier.
    vacant : array
        Empty units, by zone and type.
    rents : array
        By zone and type, and NaN where there is no market.
    levels : array
        Each cluster's bid level, and NaN for an empty cluster.
    attributes : array
        The endogenous attributes, by zone and attribute. They have no meaning in an empty zone.
    shadow_prices : array
        Of the regulations, and then of any added constraints.
    cap_gaps : array
        What a tenant would pay on top of a capped rent, by zone and type. Without rent caps it is just 0.
    """

    data: LandData
    located: Array
    new_units: Array
    vacant: Array
    rents: Array
    levels: Array
    attributes: Array
    shadow_prices: Array
    cap_gaps: Any = 0.0

    @cached_property
    def new(self) -> Array:
        """What all suppliers build, by zone and type."""
        return self.new_units.sum(axis=2)

    @cached_property
    def units(self) -> Array:
        """Kept stock and new units, let or vacant, by zone and type."""
        return self.located.sum(axis=2) + self.vacant

    @cached_property
    def kept(self) -> Array:
        """The stock that is not pulled down, by zone and type."""
        stock, at_risk = self.data.stock, self.data.at_risk
        return stock if at_risk is None else np.where(at_risk, (self.units - self.new).clip(0, stock), stock)

    @cached_property
    def counts(self) -> Array:
        """Each cluster's agents, after any migration."""
        counts, mobile = self.data.counts, self.data.mobile
        return counts if mobile is None else np.where(mobile, self.located.sum(axis=(0, 1)), counts)

    @cached_property
    def rent(self) -> Array:
        """`rents` with 0 where there is no market, so that they can be added up."""
        return np.nan_to_num(self.rents)

    @cached_property
    def has_rent(self) -> Mask:
        """Where there is a market, by zone and type."""
        return ~np.isnan(self.rents)

    @property
    def movers(self) -> Array:
        """Those who bid, by zone, type and agent: never stayers."""
        return self.located

    @cached_property
    def residents(self) -> Array:
        """Those who bid and stayers together, by zone, type and agent."""
        return self.located if self.data.stayers is None else self.located + self.data.stayers

    @cached_property
    def winners(self) -> Array:
        """The share of an option's units on the market that each cluster takes, by zone, type and agent."""
        return self.located / np.where(self.units > 0, self.units, 1.0)[..., None]

    @cached_property
    def subsidies_paid(self) -> Array:
        """To all agents together, less their taxes."""
        return self.located.reshape(-1) @ self.data.subsidies.reshape(-1)

    @cached_property
    @quietly
    def log_new(self) -> Array:
        """The logarithm of `new_units`, which a solver knows even where they are too few to represent."""
        return np.log(self.new_units)


def mean_by_cluster(city: City, values: Array) -> Array:
    """The mean of values [zone, type, agent] over the homes of each cluster's movers. 0 if it has none."""
    return (city.movers * values).sum(axis=(0, 1)) / (city.counts + (city.data.counts == 0))
